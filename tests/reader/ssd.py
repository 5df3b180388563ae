"""The log on the SSDs: its base, and the records after that."""

import re
from collections import defaultdict
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from journal import MAGIC, Changes, find_record, read_changes, rebuilt
from keys import MasterKey, Purpose
from roots import BLOCK, Disk, SsdLog, open_envelope, read_file, whole_blocks
from shards import Shards
from wire import Fields, FormatError, little, require

RECORD_MAX = 5 << 20


class Replayed(NamedTuple):
    has_base: bool
    changes: list[Changes]


def _bases(log: SsdLog, disk: Disk) -> dict[int, Path]:
    """By their sequence numbers."""
    files = (disk.path / "shards").glob(f"*-{log.id:016x}.base")
    return {int(name[1], 16): file for file in files if (name := re.match(r"([0-9a-f]{10,})-", file.name))}


def _read_base(log: SsdLog, sequence: int, files: list[Path], shards: Shards) -> Changes | None:
    """None if it is lost, or extends another root."""
    rows, words, payloads = max(file.stat().st_size for file in files) // BLOCK // 2, (log.id, sequence, 0), []
    purpose = Purpose.BASE if shards.key else None
    for row in range(rows):
        payload = shards.block(files, words, row, purpose)
        if payload is None:
            payload = shards.block(files, words, rows + row, purpose)
            if payload is None:
                return None
            shards.counts["blocks from a base's second copy"] += 1
        payloads.append(payload)
    found = open_envelope(b"".join(payloads), 0, b"BLRCFS-S")
    return read_changes(found[1]) if found and found[1].number() == log.first else None


def _claimed_sequence(log: SsdLog, block: bytes) -> int | None:
    """That of the log's record which this block seems to begin, sound or not."""
    if not block.startswith(MAGIC):
        return None
    stamp = Fields(block[16:])
    try:
        return stamp.number() if stamp.number() == log.id else None
    except FormatError:
        return None


class Journals:
    """Where the log's records seem to lie in the SSDs' `journal` files."""

    def __init__(self, log: SsdLog, journals: list[bytes], key: MasterKey | None) -> None:
        self._key = key
        self._id = log.id
        self.claimed: defaultdict[int, list[memoryview]] = defaultdict(list)
        # Where a record could lie that has lost its first block.
        self._unclaimed: list[memoryview] = []
        for data in journals:
            view, starts, ends = memoryview(data), set(), {0, len(data) // 2}
            for at in range(0, len(data), BLOCK):
                sequence = _claimed_sequence(log, data[at : at + BLOCK])
                if sequence is not None:
                    length = min(whole_blocks(20 + little(data, at + 12, 4)) + BLOCK, RECORD_MAX)
                    self.claimed[sequence].append(view[at : at + length])
                    starts.add(at)
                    ends.add(at + length)
            self._unclaimed += [view[at : at + RECORD_MAX] for at in sorted(ends - starts)]

    def record(self, sequence: int) -> Changes | None:
        views = self.claimed.get(sequence, [])
        mended = chain.from_iterable(rebuilt(bytes(view)) for view in (*views, *self._unclaimed))
        found = find_record((self._id, sequence, 0), chain(map(bytes, views), mended), self._key)
        return found[0] if found else None


def _has_mark(journal: bytes) -> bool:
    starts = range(0, len(journal) - BLOCK + 1, BLOCK)
    return any(journal.startswith(MAGIC, at) and journal[at + 16] == 0 for at in starts)


def replay_log(log: SsdLog, disks: list[Disk], shards: Shards) -> Replayed | None:
    """None if none of these disks has the log."""
    holders = [(_bases(log, disk), read_file(disk.path / "journal")) for disk in disks if disk.id in log.holders]
    holders = [(bases, journal) for bases, journal in holders if bases and _has_mark(journal)]
    if not holders:
        return None
    newest = max(max(bases) for bases, _ in holders)
    files = [bases[newest] for bases, _ in holders if newest in bases]
    base = _read_base(log, newest, files, shards) if newest >= log.first else None
    changes, sequence = ([base], newest + 1) if base else ([], log.first)
    journals = Journals(log, [journal for _, journal in holders], shards.key)
    while record := journals.record(sequence):
        changes.append(record)
        sequence += 1
    require(newest < sequence, f"the log's base {newest} is lost")
    later = (journals.record(other) for other in (sequence + 1, *journals.claimed) if other > sequence)
    require(not any(later), f"the log's record {sequence} is lost")
    return Replayed(base is not None, changes)
