"""The records that extend a root."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import accumulate, chain
from operator import xor
from typing import NamedTuple

from keys import MasterKey
from manifest import read_segments
from roots import BLOCK, Disk, Root, open_envelope, read_file, whole_blocks
from shards import Place, Segment
from wire import Fields, little, require, versioned

MAGIC = b"BLRCFS-J"
SEALED = 4
SEALED_SLACK = 128

Stamp = tuple[int, int, int]


class Changes(NamedTuple):
    records: list[tuple[bytes, bytes | None]]
    freed: list[tuple[int, int]]
    counters: tuple[int, int, int]
    # From an address to a length, and a place or the bytes themselves.
    runs: dict[int, tuple[int, Place | bytes]]
    segments: list[Segment]


def _read_changes(f: Fields, version: int, segments: list[Segment]) -> Changes:
    records = f.sequence(lambda: (f.string(), f.optional(f.string)))
    freed, data, counters = f.sequence(f.pair), f.string(), (f.number(), f.number(), f.number())
    if version == 3:
        listed = f.sequence(lambda: (*f.pair(), f.optional(lambda: Place(*f.pair(), *f.pair()))))
    else:
        listed = [(counters[0] - len(data), counters[0], None)] if data else []
    runs: dict[int, tuple[int, Place | bytes]] = {}
    for start, end, place in listed:
        runs[start] = (end - start, place or data[: end - start])
        data = data if place else data[end - start :]
    require(not data, "a journal record has data that no run takes")
    return Changes(records, freed, counters, runs, segments)


def rebuilt(data: bytes) -> Iterator[bytes]:
    """What the record at the start could have been, if one of its blocks is lost."""
    blocks = [int.from_bytes(data[at : at + BLOCK]) for at in range(0, len(data), BLOCK)]
    # Each count of blocks, with the XOR of those after the first and of the parity that would follow.
    for count, others in enumerate(accumulate(blocks[1:], xor), 1):
        for lost in range(count):
            first = data[:BLOCK] if lost else others.to_bytes(BLOCK)
            if first[:8] == MAGIC and whole_blocks(20 + little(first, 12, 4)) == count * BLOCK:
                block = (others ^ blocks[0] ^ blocks[lost]).to_bytes(BLOCK)
                yield data[: lost * BLOCK] + block + data[(lost + 1) * BLOCK : count * BLOCK]
            elif lost:
                break


def read_changes(fields: Fields, version: int = 3, *, is_padded: bool = False) -> Changes:
    """All that follows a record's stamp."""
    body, segments = fields.string(), read_segments(fields) if version == 3 else []
    if is_padded:
        padding = fields.rest()
        require(len(padding) < BLOCK and not any(padding), "a sealed record is not padded with the fewest zeros")
    fields.end()
    return versioned(body, partial(_read_changes, version=version, segments=segments))


def _read_stamp(fields: Fields) -> Stamp:
    return *fields.pair(), fields.number()


def _open_sealed(fields: Fields, stamp: bytes, key: MasterKey) -> Changes | None:
    record_id, sealed = fields.pair(), fields.string()
    fields.end()
    message = key.open_record(record_id, stamp, sealed)
    if message is None:
        return None
    require((len(sealed) + SEALED_SLACK) % BLOCK == 0, "a sealed record has a wrong length")
    return read_changes(Fields(message), is_padded=True)


def find_record(stamp: Stamp, candidates: Iterable[bytes], key: MasterKey | None) -> tuple[Changes, int] | None:
    """The changes in the first of these that has this stamp, and its length with any parity."""
    for version, fields, length in filter(None, (open_envelope(data, 0, MAGIC) for data in candidates)):
        found, encoded = fields.with_bytes(partial(_read_stamp, fields))
        if found != stamp or (version == SEALED) != (key is not None):
            continue
        if changes := _open_sealed(fields, encoded, key) if key else read_changes(fields, version):
            return changes, length + (BLOCK if version >= 3 else 0)
    return None


def replay(root: Root, disks: list[Disk], key: MasterKey | None) -> Iterator[Changes]:
    journals, offset = [read_file(disk.path / "journal") for disk in disks], 0
    mount = root.mounts[-1]
    while True:
        rests = [data[offset:] for data in journals]
        found = find_record((mount.id, mount.last, offset), chain(rests, *map(rebuilt, rests)), key)
        if found is None:
            break
        offset += found[1]
        yield found[0]
    for later in range(offset + BLOCK, max(map(len, journals)), BLOCK):
        rests = [data[later:] for data in journals if data.startswith(MAGIC, later)]
        found = find_record((mount.id, mount.last, later), rests, key)
        require(found is None, f"the journal's record at {offset} is lost")
