"""Files whose bytes follow from their name and offset, so that every read can be checked."""

from __future__ import annotations

import io
import os
import tarfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from machine import MIB
from work import NOISE, PAGE

KIB = 1 << 10
RING = memoryview(NOISE * 2)


def content(path: Path, offset: int, size: int) -> memoryview:
    """Each MiB is the same noise, rotated by its own amount. The range must lie within one."""
    index, within = divmod(offset, MIB)
    assert within + size <= MIB
    start = zlib.crc32(f"{path.name} {index}".encode()) % MIB + within
    return RING[start : start + size]


def overwritten_page(path: Path, offset: int) -> memoryview:
    return content(path.with_suffix(".new"), offset, PAGE)


def pieces(start: int, end: int, size: int) -> Iterator[tuple[int, int]]:
    for offset in range(start, end, size):
        yield offset, min(size, end - offset)


def put(file: io.FileIO, data: memoryview, offset: int) -> None:
    if os.pwrite(file.fileno(), data, offset) != len(data):
        raise SystemExit(f"a write to {file.name} fell short at {offset}")


def write(path: Path, size: int, sync: bool = True) -> None:
    with path.open("wb", buffering=0) as file:
        for offset, length in pieces(0, size, MIB):
            put(file, content(path, offset, length), offset)
        if sync:
            os.fsync(file.fileno())


def append_and_sync(path: Path, size: int, count: int) -> None:
    with path.open("wb", buffering=0) as file:
        for offset, length in pieces(0, size * count, size):
            put(file, content(path, offset, length), offset)
            os.fsync(file.fileno())


def read_pieces(path: Path, wanted: Iterable[tuple[int, int]], overwritten: Sequence[int] = ()) -> None:
    """`overwritten` has the offsets of the pages that hold `overwritten_page` instead."""
    buffer = bytearray()
    with path.open("rb", buffering=0) as file:
        for offset, length in wanted:
            if len(buffer) != length:
                buffer = bytearray(length)
            expected: memoryview | bytearray = content(path, offset, length)
            if pages := [page for page in overwritten if offset <= page < offset + length]:
                expected = bytearray(expected)
                for page in pages:
                    expected[page - offset : page - offset + PAGE] = overwritten_page(path, page)
            if os.preadv(file.fileno(), [buffer], offset) != length or buffer != expected:
                raise SystemExit(f"{path} read back wrong in the {length} bytes at {offset}")


def read(path: Path, size: int, overwritten: Sequence[int] = ()) -> None:
    read_pieces(path, pieces(0, size, MIB), overwritten)
    if path.stat().st_size != size:
        raise SystemExit(f"{path} does not have the {size} bytes that were written")


def at_once(action: Callable[[Path, int], None], sizes: Mapping[Path, int]) -> None:
    with ThreadPoolExecutor(len(sizes)) as pool:
        list(pool.map(action, sizes.keys(), sizes.values()))


def in_turn(action: Callable[[Path, int], None], sizes: Mapping[Path, int]) -> None:
    for path, size in sizes.items():
        action(path, size)


def pack(archive: Path, root: Path, sizes: Mapping[Path, int]) -> None:
    """Makes an archive that gives these files when it is unpacked in `root`."""
    with tarfile.open(archive, "w") as tar:
        for path, size in sizes.items():
            entry = tarfile.TarInfo(str(path.relative_to(root)))
            entry.size = size
            tar.addfile(entry, io.BytesIO(content(path, 0, size)))
