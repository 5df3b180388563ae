"""Checked blocks from shards, rebuilt where they must be, and the data that places refer to."""

from collections import Counter
from dataclasses import dataclass, field
from functools import reduce
from itertools import count
from operator import xor
from pathlib import Path
from typing import NamedTuple

from codes import Code
from keys import TAG, MasterKey, Purpose
from roots import BLOCK, VOTERS, Disk, Root, read_file
from wire import FormatError, bits, crc, little, require

PAYLOAD = BLOCK - 4
SEALED_PAYLOAD = PAYLOAD - TAG
ZEROS_CRC = crc(bytes(PAYLOAD))
TRAILER_ROWS = 2
WORD = 2**64 - 1
FIRST_HELD = 2**60


class LostError(FormatError):
    """The disks given cannot supply these bytes."""


class Scheme(NamedTuple):
    code: Code
    rotations: list[int]


@dataclass
class Segment:
    number: int
    mount: int
    # None for a catalog segment.
    scheme: Scheme | None = None
    disks: bytes = b""
    rows: int = 0
    live: int = 0
    lacks: dict[int, int] = field(default_factory=dict)
    scrub: int = 0


class Place(NamedTuple):
    segment: int
    row: int
    rows: int
    offset: int


def _mix(x: int) -> int:
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & WORD
    x = (x ^ x >> 27) * 0x94D049BB133111EB & WORD
    return x ^ x >> 31


def xor_of(payloads: list[bytes], length: int) -> bytes:
    return reduce(xor, (int.from_bytes(payload) for payload in payloads), 0).to_bytes(length)


class Shards:
    def __init__(self, root: Root, disks: list[Disk], key: MasterKey | None) -> None:
        self.key = key
        self._is_sealed = root.is_sealed
        self._volume = root.volume
        self._has_parity = root.has_parity
        self.counts: Counter[str] = Counter()
        # For each index, the directories of that member and then of those that it replaced.
        self.directories = {
            index: [disk.path for wanted in (member.id, *member.replaced) for disk in disks if disk.id == wanted]
            for index, member in root.members.items()
        }
        # An SSD's copy of the catalog is only a cache.
        voters = [index for index, member in root.members.items() if member.role in VOTERS]
        self.with_catalog = [path for index in voters for path in self.directories[index]]

    def payload_bytes(self, segment: int) -> int:
        return SEALED_PAYLOAD if self._is_sealed(segment) else PAYLOAD

    def stored(self, directories: list[Path], segment: Segment, column: int, row: int) -> bytes | None:
        """The payload of a block, from the first of these directories where it is sound."""
        name = f"{segment.number:010x}-{segment.mount:016x}.{column if segment.scheme else 'catalog'}"
        files, words = [path / "shards" / name for path in directories], (segment.mount, segment.number, column)
        return self.block(files, words, row, Purpose.SEGMENT if self._is_sealed(segment.number) else None)

    def block(self, files: list[Path], words: tuple[int, int, int], row: int, purpose: Purpose | None) -> bytes | None:
        """The same from any file of blocks. The words go into the salt, and with a purpose into the key and nonce."""
        salt = reduce(lambda salt, word: _mix(salt ^ word), (*self._volume, *words), 0)
        for file in files:
            block = read_file(file, row * BLOCK, BLOCK)
            if len(block) < BLOCK:
                continue
            message = self.key.open_block(purpose, words[:2], words[2], row, block) if self.key and purpose else block
            if message is None:
                self.counts["bad tags"] += 1
                continue
            payload = message[:-4]
            checksum = crc(payload.ljust(PAYLOAD, b"\0")) ^ ZEROS_CRC
            if little(message, len(payload), 4) == checksum ^ max(1, _mix(salt ^ row) & 0xFFFFFFFF):
                return payload
            self.counts["bad checksums"] += 1
        return None

    def band(self, segment: Segment, code: Code, first: int) -> list[bytes | None]:
        rows = range(first, first + code.w)
        return [self._on_its_disk(segment, column, row) for column in range(code.n) for row in rows]

    def _on_its_disk(self, segment: Segment, column: int, row: int) -> bytes | None:
        return self.stored(self.directories.get(segment.disks[column], []), segment, column, row)

    def _payload(self, segment: Segment, column: int, row: int) -> bytes:
        if segment.scheme is None:
            everywhere = self.with_catalog
            payload = self.stored(everywhere, segment, 0, row) or self._from_parity(everywhere, segment, row)
        else:
            require(row < segment.rows, f"row {row} of segment {segment.number} is not flushed")
            code = segment.scheme.code
            payload = self._on_its_disk(segment, column, row) or self._rebuild(segment, code, column, row)
        if payload is None:
            raise LostError(f"row {row} of column {column} of segment {segment.number} is lost")
        return payload

    def _from_parity(self, directories: list[Path], segment: Segment, lost: int) -> bytes | None:
        """A block of a catalog segment, from the rest of its batch."""
        if not self._has_parity(segment.number):
            return None
        for footer in count(lost + 1):
            payload = self.stored(directories, segment, 0, footer)
            if payload is None:
                return None
            if payload[:8] == b"BLRCFS-B" and (little(payload, 8, 8), little(payload, 16, 4)) == (
                segment.mount,
                footer,
            ):
                break
        first = little(payload or b"", 20, 4)
        others = [
            self.stored(directories, segment, 0, row) for row in (*range(first, footer), footer + 1) if row != lost
        ]
        if first > lost or None in others:
            return None
        self.counts["blocks from a batch's parity"] += 1
        return xor_of([other or b"" for other in others], self.payload_bytes(segment.number))

    def _rebuild(self, segment: Segment, code: Code, column: int, row: int) -> bytes | None:
        band = self.band(segment, code, row - row % code.w)
        unknown = sum(1 << block for block, payload in enumerate(band) if payload is None)
        sources = code.sources(column * code.w + row % code.w, unknown)
        if sources is None:
            return None
        self.counts[f"blocks rebuilt with w = {code.w}"] += 1
        return xor_of([band[block] or b"" for block in sources], self.payload_bytes(segment.number))

    def read(self, segment: Segment, column: int, offset: int, length: int) -> bytes:
        """Payload bytes of one shard."""
        size = self.payload_bytes(segment.number)
        rows = range(offset // size, -(-(offset + length) // size))
        return b"".join(self._payload(segment, column, row) for row in rows)[offset % size :][:length]

    def read_place(self, segment: Segment, place: Place, skip: int, length: int) -> bytes:
        if segment.scheme is None:
            raise FormatError(f"file data lies in catalog segment {segment.number}")
        code, rotations = segment.scheme
        require(place.rows and place.rows % code.w == place.row % code.w == 0, "a stripe is not whole bands")
        size = self.payload_bytes(segment.number)
        cell_bytes, at, pieces = place.rows * size, place.offset + skip, []
        while length:
            cell, within = divmod(at, cell_bytes)
            stripe, cell = divmod(cell, code.k)
            row = place.row + stripe * place.rows
            column = bits(rotations[(segment.number + row // 256) % len(rotations)])[cell]
            piece = min(length, cell_bytes - within)
            pieces.append(self.read(segment, column, row * size + within, piece))
            at, length = at + piece, length - piece
        return b"".join(pieces)
