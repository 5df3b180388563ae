"""A volume's records and heap, with the journal applied."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from election import unlock
from journal import replay
from manifest import Manifest
from redb import read_table
from roots import open_disk
from shards import LostError, Place, Shards
from ssd import replay_log
from wire import Fields, number_at, require, versioned

T = TypeVar("T")


def read_place(f: Fields) -> tuple[int, Place | None]:
    return f.number(), f.optional(lambda: Place(*f.pair(), *f.pair()))


class Catalog:
    def __init__(self, directories: list[Path], *, discard_ssd: bool = False, key_file: bytes | None = None) -> None:
        self.root, self.key, disks = unlock(list(filter(None, map(open_disk, directories))), key_file)
        self.shards = Shards(self.root, disks, self.key)
        self.manifest = Manifest(self.root, self.shards)
        self.records = read_table(self.manifest.page)
        self.counters = self.get(b"N", lambda f: (f.number(), f.number(), f.number())) or (0, 0, 0)
        self.has_base = False
        if self.root.ssd_log is None:
            self.journal = list(replay(self.root, disks, self.key))
        elif replayed := replay_log(self.root.ssd_log, disks, self.shards):
            self.has_base, self.journal = replayed
        else:
            require(discard_ssd, "the latest changes may be only on an SSD that was not given")
            self.journal = []
        for changes in self.journal:
            self.counters = changes.counters
            for key, value in changes.records:
                if value is None:
                    self.records.pop(key, None)
                else:
                    self.records[key] = value
        self._keys = sorted(self.records)
        # From an address to a length, and a place or the bytes themselves.
        self.runs: dict[int, tuple[int, Place | bytes | None]] = {
            number_at(key, 1): versioned(self.records[key], read_place) for key in self.keys(b"P")
        }
        for changes in self.journal:
            self.runs.update(changes.runs)
            for segment in changes.segments:
                earlier = self.manifest.segments.get(segment.number)
                segment.live = earlier.live if earlier else 0
                self.manifest.segments[segment.number] = segment
        self._starts = sorted(self.runs)

    def get(self, key: bytes, read: Callable[[Fields], T]) -> T | None:
        return versioned(self.records[key], read) if key in self.records else None

    def keys(self, prefix: bytes) -> Iterator[bytes]:
        at = bisect_left(self._keys, prefix)
        while at < len(self._keys) and self._keys[at].startswith(prefix):
            yield self._keys[at]
            at += 1

    def read(self, address: int, length: int) -> Iterator[bytes]:
        while length:
            at = bisect_right(self._starts, address)
            require(at, f"address {address} has no place")
            skip = address - self._starts[at - 1]
            run, place = self.runs[self._starts[at - 1]]
            require(skip < run, f"address {address} has no place")
            piece = min(length, run - skip, 1 << 22)
            if place is None:
                raise LostError(f"address {address} was given up")
            if isinstance(place, bytes):
                yield place[skip : skip + piece]
            else:
                yield self.shards.read_place(self.manifest.segment(place.segment), place, skip, piece)
            address, length = address + piece, length - piece
