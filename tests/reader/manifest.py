"""The chain of manifest records, which gives the segments and the catalog's file."""

from typing import NamedTuple

from codes import read_code
from roots import VOTERS, Position, Root, read_position
from shards import TRAILER_ROWS, LostError, Scheme, Segment, Shards
from wire import Fields, bits, require, versioned

PAGE = 4096
CHAIN_MAX = 128


class Record(NamedTuple):
    previous: Position | None
    lacking: int
    segments: list[Segment]
    removed: list[int]
    length: int
    pages_kept: int
    pages: list[tuple[int, int, int, int]]


def _read_segment(f: Fields, schemes: list[Scheme]) -> Segment:
    number, mount, scheme = f.number(), f.number(), f.optional(f.number)
    return Segment(
        number,
        mount,
        scheme=None if scheme is None else schemes[scheme],
        disks=f.string(),
        rows=f.number(),
        live=f.number(),
        lacks=dict(f.sequence(lambda: (f.byte(), f.number()))),
        scrub=f.number(),
    )


def read_segments(f: Fields) -> list[Segment]:
    schemes = f.sequence(lambda: Scheme(read_code(f), f.sequence(f.number)))
    return f.sequence(lambda: _read_segment(f, schemes))


def _read_record(f: Fields) -> Record:
    previous, lacking = f.optional(lambda: read_position(f)), f.number()
    return Record(
        previous,
        lacking,
        segments=read_segments(f),
        removed=f.sequence(f.number),
        length=f.number(),
        pages_kept=f.number(),
        pages=f.sequence(lambda: (*f.pair(), *f.pair())),
    )


class Manifest:
    def __init__(self, root: Root, shards: Shards) -> None:
        self._root = root
        self._shards = shards
        self._pages: dict[int, tuple[int, int]] = {}
        self.segments: dict[int, Segment] = {}
        self.length = 0
        chain, position = [], root.manifest
        while position:
            chain.append((position, versioned(self._read(position), _read_record)))
            require(len(chain) <= CHAIN_MAX, "the manifest's chain is too long")
            position = chain[-1][1].previous
        for position, record in reversed(chain):
            self._apply(position, record)

    def _offsets(self, position: Position) -> list[int]:
        """Of the record, and of its copy if it has one."""
        size = self._shards.payload_bytes(position.number)
        copy = (-(-(position.offset + position.length) // size) + TRAILER_ROWS) * size
        return [position.offset, copy] if self._root.has_parity(position.number) else [position.offset]

    def _read(self, position: Position) -> bytes:
        segment, offsets, data = Segment(position.number, position.mount), self._offsets(position), b""
        size = self._shards.payload_bytes(position.number)
        while len(data) < position.length:
            length = min(position.length - len(data), size - (position.offset + len(data)) % size)
            try:
                data += self._shards.read(segment, 0, offsets[0] + len(data), length)
            except LostError:
                data += self._shards.read(segment, 0, offsets[-1] + len(data), length)
                self._shards.counts["pieces from a manifest record's copy"] += 1
        return data

    def _apply(self, position: Position, record: Record) -> None:
        for number in record.removed:
            self.segments.pop(number, None)
        self.segments.update((segment.number, segment) for segment in record.segments)
        own = self.segment(position.number)
        voters = [index for index, member in self._root.members.items() if member.role in VOTERS]
        own.lacks = {index: own.rows for index in bits(record.lacking) if index in voters} | own.lacks
        end = self._offsets(position)[-1] + position.length
        own.rows = max(own.rows, -(-end // self._shards.payload_bytes(position.number)))
        self.length = record.length
        self._pages = {page: where for page, where in self._pages.items() if page < record.pages_kept}
        for first, count, number, offset in record.pages:
            self._pages.update((first + page, (number, offset + page * PAGE)) for page in range(count))

    def segment(self, number: int) -> Segment:
        require(number in self.segments, f"the manifest lacks segment {number}")
        return self.segments[number]

    def page(self, page: int) -> bytes:
        require(page * PAGE < self.length, f"page {page} is past the end of the catalog")
        if page not in self._pages:
            return bytes(PAGE)
        number, offset = self._pages[page]
        return self._shards.read(self.segment(number), 0, offset, PAGE)
