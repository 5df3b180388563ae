"""The records that extend a root."""

from collections.abc import Iterator
from typing import NamedTuple

from roots import Disk, Root, open_envelope, read_file
from wire import Fields, versioned


class Changes(NamedTuple):
    records: list[tuple[bytes, bytes | None]]
    freed: list[tuple[int, int]]
    data: bytes
    counters: tuple[int, int, int]


def _read_changes(f: Fields) -> Changes:
    return Changes(
        records=f.sequence(lambda: (f.string(), f.optional(f.string))),
        freed=f.sequence(f.pair),
        data=f.string(),
        counters=(f.number(), f.number(), f.number()),
    )


def replay(root: Root, disks: list[Disk]) -> Iterator[Changes]:
    journals = [read_file(disk.path / "journal") for disk in disks]
    mount, offset = root.mounts[-1], 0
    while True:
        for _, fields, following in filter(None, (open_envelope(data, offset, b"BLRCFS-J") for data in journals)):
            if (*fields.pair(), fields.number()) == (mount.id, mount.last, offset):
                changes, offset = fields.string(), following
                fields.end()
                yield versioned(changes, _read_changes)
                break
        else:
            return
