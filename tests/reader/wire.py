"""Postcard, the two checksums, and zstd."""

from collections.abc import Callable
from typing import TypeVar

import crc32c
import xxhash
import zstandard

T = TypeVar("T")


class FormatError(Exception):
    """The bytes are not what the format pages say."""


def require(holds: object, complaint: str) -> None:
    if not holds:
        raise FormatError(complaint)


def crc(data: bytes) -> int:
    return int(crc32c.crc32c(data))


def xxh3(data: bytes) -> int:
    return int(xxhash.xxh3_128_intdigest(data))


def unpack(frame: bytes, length: int) -> bytes:
    try:
        # A size in the frame's header would override the bound.
        require(zstandard.frame_content_size(frame) in (-1, length), "a frame claims another raw length")
        data = zstandard.ZstdDecompressor().decompress(frame, max_output_size=length, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise FormatError(f"a frame does not unpack: {error}") from error
    require(len(data) == length, "a frame falls short of its raw length")
    return bytes(data)


def little(data: bytes, start: int, width: int) -> int:
    require(start + width <= len(data), "a number is cut short")
    return int.from_bytes(data[start : start + width], "little")


def key_number(number: int) -> bytes:
    return number.to_bytes(8, "big")


def number_at(key: bytes, start: int) -> int:
    require(start + 8 <= len(key), f"the key {key!r} is cut short")
    return int.from_bytes(key[start : start + 8], "big")


def bits(mask: int) -> list[int]:
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


class Fields:
    """Gives the fields of one structure in order."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def take(self, count: int) -> bytes:
        require(self._at + count <= len(self._data), "a structure is cut short")
        self._at += count
        return self._data[self._at - count : self._at]

    def byte(self) -> int:
        return self.take(1)[0]

    def choice(self, choices: tuple[T, ...]) -> T:
        byte = self.byte()
        require(byte < len(choices), f"{byte} is none of {choices}")
        return choices[byte]

    def flag(self) -> bool:
        return self.choice((False, True))

    def number(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            byte = self.byte()
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return number
        raise FormatError("a varint is too long")

    def signed(self) -> int:
        number = self.number()
        return number >> 1 ^ -(number & 1)

    def pair(self) -> tuple[int, int]:
        return self.number(), self.number()

    def time(self) -> tuple[int, int]:
        return self.signed(), self.number()

    def string(self) -> bytes:
        return self.take(self.number())

    def optional(self, read: Callable[[], T]) -> T | None:
        return read() if self.flag() else None

    def sequence(self, read: Callable[[], T]) -> list[T]:
        return [read() for _ in range(self.number())]

    def tail(self, read: Callable[["Fields"], T]) -> T:
        # Zero, absent and empty are each one zero byte, and no tail has this many fields.
        blank = read(Fields(bytes(32)))
        if self.is_at_end():
            return blank
        tail = read(self)
        require(tail != blank, "a tail of zeros is not left out")
        return tail

    def with_bytes(self, read: Callable[[], T]) -> tuple[T, bytes]:
        """A value, and its encoding."""
        start = self._at
        return read(), self._data[start : self._at]

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._at)

    def is_at_end(self) -> bool:
        return self._at == len(self._data)

    def end(self) -> None:
        require(self.is_at_end(), f"{len(self._data) - self._at} bytes follow the last field")


def versioned(data: bytes, read: Callable[[Fields], T]) -> T:
    """Decodes a version byte, the fields, and nothing more."""
    fields = Fields(data)
    require(fields.byte() == 1, "a record has an unknown version")
    value = read(fields)
    fields.end()
    return value
