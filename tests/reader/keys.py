"""The master key, the slots that hold it, and the keys derived from it."""

# The system has these modules, and the linters' own environment does not.
# mypy: disable-error-code="import-not-found"

import hmac
import re
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from argon2.low_level import Type, hash_secret_raw
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from wire import Fields, require

TAG = 16
ZERO_NONCE = bytes(12)
AES, CHACHA = CIPHERS = ("AES-256-GCM", "ChaCha20-Poly1305")


class Purpose(IntEnum):
    SEGMENT = 1
    BASE = 2
    RECORD = 3
    ROOT = 4


class Slot(NamedTuple):
    number: int
    is_recovery: bool
    created: int
    memory: int
    passes: int
    salt: bytes
    wrapped: bytes


def read_slot(f: Fields) -> Slot:
    slot = Slot(f.number(), f.flag(), f.number(), *f.pair(), f.take(16), f.string())
    is_bounded = 8 <= slot.memory <= 1 << 18 and 1 <= slot.passes <= 16 and len(slot.wrapped) == 1 + 32 + TAG
    require(is_bounded, f"slot {slot.number} is malformed")
    return slot


def _words(words: tuple[int, int]) -> bytes:
    return b"".join(word.to_bytes(8, "little") for word in words)


def _decrypt(cipher: str, key: bytes, nonce: bytes, sealed: bytes, associated: bytes) -> bytes | None:
    try:
        return bytes((AESGCM if cipher == AES else ChaCha20Poly1305)(key).decrypt(nonce, sealed, associated))
    except InvalidTag:
        return None


@dataclass(frozen=True)
class MasterKey:
    volume: tuple[int, int]
    # The one that it came from.
    slot: Slot
    cipher: str
    key: bytes = field(repr=False)

    def _derive(self, purpose: Purpose, words: tuple[int, int]) -> bytes:
        info = bytes([purpose]) + _words(self.volume) + _words(words)
        return bytes(HKDFExpand(SHA256(), 32, info).derive(self.key))

    def has_signed(self, message: bytes, signature: bytes) -> bool:
        return hmac.compare_digest(hmac.digest(self._derive(Purpose.ROOT, (0, 0)), message, "sha256"), signature)

    def open_block(self, purpose: Purpose, words: tuple[int, int], column: int, row: int, block: bytes) -> bytes | None:
        nonce = b"".join(part.to_bytes(4, "little") for part in (column, row, 0))
        return _decrypt(self.cipher, self._derive(purpose, words), nonce, block, b"")

    def open_record(self, record_id: tuple[int, int], stamp: bytes, sealed: bytes) -> bytes | None:
        return _decrypt(self.cipher, self._derive(Purpose.RECORD, record_id), ZERO_NONCE, sealed, stamp)


def open_slot(slot: Slot, volume: tuple[int, int], key_file: bytes) -> MasterKey | None:
    secret = re.sub(rb"\r?\n\Z", b"", key_file.removeprefix(b"\xef\xbb\xbf"))
    if slot.is_recovery:
        secret = secret.translate(None, b"- \t\n\f\r").lower()
        if not re.fullmatch(rb"[0-9a-f]{40}", secret):
            return None
    key = hash_secret_raw(secret, slot.salt, slot.passes, slot.memory, 1, 32, Type.ID, version=0x13)
    message = _decrypt(CHACHA, key, ZERO_NONCE, slot.wrapped, _words(volume))
    if message is None:
        return None
    fields = Fields(message)
    return MasterKey(volume, slot, fields.choice(CIPHERS), fields.take(32))
