"""Envelopes, labels and roots."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from codes import Code, read_code
from keys import MasterKey, Slot, read_slot
from wire import Fields, crc, little, require

BLOCK = 4096
RING_ENTRY = 128 * 1024
VERSIONS = {b"BLRCFS-L": (1,), b"BLRCFS-R": (1, 2, 3), b"BLRCFS-J": (1, 3, 4), b"BLRCFS-S": (3,)}
FEATURES = ("vector_codes", "snapshots", "whole_files", "recovery", "encryption")
RECOVERY = 1 << FEATURES.index("recovery")
ENCRYPTION = 1 << FEATURES.index("encryption")
ROLES = ("data", "leaving", "spare", "ssd")
VOTERS = ("data", "leaving")
JOBS = ("rebuild", "remove", "recode", "rebalance", "scrub", None, "encrypt")
SIGNATURE = 32


class Position(NamedTuple):
    number: int
    mount: int
    offset: int
    length: int


class Mount(NamedTuple):
    id: int
    lacked_majority: bool
    last: int
    last_change: int
    last_acknowledged: int


class Member(NamedTuple):
    id: int
    role: str
    column: int
    path: bytes
    directory: tuple[int, int, tuple[int, int] | None]
    size: int
    filling: bool
    replaced: list[int]
    errors: tuple[int, int, int]
    erred: bool


class Jobs(NamedTuple):
    scrub: int
    progress: tuple[int, int] | None
    ended: int | None
    schedule: int
    rebalance: bool
    earlier_code: Code | None
    paused: list[str]


class Commit(NamedTuple):
    mount: int
    sequence: int
    time: int
    manifest: Position


class SsdLog(NamedTuple):
    id: int
    holders: list[int]
    first: int


class Recovery(NamedTuple):
    time: int
    earlier: list[Commit]
    abandoned_through: int
    issued: tuple[int, int, int]
    parity_from: int
    written_off: list[int]
    whole_predecessors: list[tuple[int, int]]
    ssd_log: SsdLog | None


class Encryption(NamedTuple):
    sealed_from: int
    converting: bool
    slots: list[Slot]
    signature: bytes


class Root(NamedTuple):
    features: int
    volume: tuple[int, int]
    epoch: int
    mounts: list[Mount]
    ever_lacked_majority: bool
    members: dict[int, Member]
    outgoing: list[int]
    sent_to: list[int]
    code: Code
    manifest: Position | None
    next_segment: int
    jobs: Jobs
    lost_pages: dict[int, int]
    recovery: Recovery | None
    encryption: Encryption | None = None
    # The message of its signature.
    signed: bytes = b""

    @property
    def ssd_log(self) -> SsdLog | None:
        return self.recovery.ssd_log if self.recovery else None

    def has_parity(self, segment: int) -> bool:
        return self.recovery is not None and segment >= self.recovery.parity_from

    def is_sealed(self, segment: int) -> bool:
        return self.encryption is not None and segment >= self.encryption.sealed_from

    def is_signed_by(self, key: MasterKey) -> bool:
        return self.encryption is not None and key.has_signed(self.signed, self.encryption.signature)


@dataclass(frozen=True)
class Disk:
    path: Path
    volume: tuple[int, int]
    id: int
    root: Root | None
    # All that it has, newest first.
    ring: list[Root]


def read_file(path: Path, offset: int = 0, length: int = -1) -> bytes:
    """What cannot be read is as good as absent."""
    try:
        with path.open("rb") as file:
            file.seek(offset)
            return file.read(length)
    except OSError:
        return b""


def whole_blocks(length: int) -> int:
    return -(-length // BLOCK) * BLOCK


def open_envelope(data: bytes, at: int, magic: bytes) -> tuple[int, Fields, int] | None:
    """The version, the body and the offset of the next block, if a sound envelope starts here."""
    if data[at : at + 8] != magic or at + 16 > len(data):
        return None
    version, end = little(data, at + 8, 4), at + 16 + little(data, at + 12, 4)
    if end + 4 > len(data) or crc(data[at:end]) != little(data, end, 4):
        return None
    require(version in VERSIONS[magic], f"format {version} is unknown")
    return version, Fields(data[at + 16 : end]), whole_blocks(end + 4)


def read_position(fields: Fields) -> Position:
    return Position(*fields.pair(), *fields.pair())


def _read_member(f: Fields) -> Member:
    return Member(
        id=f.number(),
        role=f.choice(ROLES),
        column=f.byte(),
        path=f.string(),
        directory=(f.number(), f.number(), f.optional(f.pair)),
        size=f.number(),
        filling=f.flag(),
        replaced=f.sequence(f.number),
        errors=(f.number(), f.number(), f.number()),
        erred=f.flag(),
    )


def _read_job(f: Fields) -> str:
    job = f.choice(JOBS)
    require(job, "a root has a job that is never stored")
    return job or ""


def _read_jobs(f: Fields) -> Jobs:
    return Jobs(
        scrub=f.number(),
        progress=f.optional(f.pair),
        ended=f.optional(f.number),
        schedule=f.number(),
        rebalance=f.flag(),
        earlier_code=f.optional(lambda: read_code(f)),
        paused=f.sequence(lambda: _read_job(f)),
    )


def _read_recovery(f: Fields) -> Recovery:
    return Recovery(
        time=f.number(),
        earlier=f.sequence(lambda: Commit(f.number(), f.number(), f.number(), read_position(f))),
        abandoned_through=f.number(),
        issued=(f.number(), f.number(), f.number()),
        parity_from=f.number(),
        written_off=f.sequence(f.number),
        whole_predecessors=f.sequence(lambda: (f.number(), f.number())),
        ssd_log=f.optional(lambda: SsdLog(f.number(), f.sequence(f.number), f.number())),
    )


def _read_root(f: Fields, features: int) -> Root:
    return Root(
        features=features,
        volume=f.pair(),
        epoch=f.number(),
        mounts=f.sequence(lambda: Mount(f.number(), f.flag(), f.number(), f.number(), f.number())),
        ever_lacked_majority=f.flag(),
        members=dict(f.sequence(lambda: (f.byte(), _read_member(f)))),
        outgoing=f.sequence(f.number),
        sent_to=f.sequence(f.number),
        code=read_code(f),
        manifest=f.optional(lambda: read_position(f)),
        next_segment=f.number(),
        jobs=_read_jobs(f),
        lost_pages=dict(f.sequence(f.pair)),
        recovery=_read_recovery(f) if features & RECOVERY else None,
    )


def _read_signed_root(f: Fields, features: int, mask: bytes) -> Root:
    """With its encryption record, if it has one. `mask` is the encoding of the features."""
    root, encoded = f.with_bytes(lambda: _read_root(f, features))
    if not features & ENCRYPTION:
        return root
    (sealed_from, converting, slots), start = f.with_bytes(
        lambda: (f.number(), f.flag(), f.sequence(lambda: read_slot(f)))
    )
    require(root.recovery and 1 <= len(slots) <= 8, "an encryption record is malformed")
    encryption = Encryption(sealed_from, converting, slots, f.take(SIGNATURE))
    return root._replace(encryption=encryption, signed=mask + encoded + b"\1" + start + bytes(SIGNATURE))


def _read_entry(version: int, fields: Fields) -> tuple[int, int, Root | None]:
    features, mask = fields.with_bytes(fields.number) if version > 1 else (0, b"")
    require(bool(features & RECOVERY) == (version == 3), f"format {version} cannot have the features {features:#x}")
    require(features >> len(FEATURES) == 0, f"the features {features:#x} are unknown")
    disk, serial, _promised = fields.number(), fields.number(), fields.number()
    root = fields.optional(lambda: _read_signed_root(fields, features, mask))
    fields.end()
    return serial, disk, root


def open_disk(path: Path) -> Disk | None:
    ring = read_file(path / "roots")
    label = open_envelope(read_file(path / "label"), 0, b"BLRCFS-L") or open_envelope(ring, 0, b"BLRCFS-L")
    if label is None:
        return None
    volume, disk = label[1].pair(), label[1].number()
    require(label[1].number() == 0, "a label has unknown features")
    label[1].end()
    # The length in a damaged first copy cannot be trusted to find the second, so every block is tried.
    found = (open_envelope(ring, at, b"BLRCFS-R") for at in range(BLOCK, BLOCK + 4 * RING_ENTRY, BLOCK))
    entries = [_read_entry(version, fields) for version, fields, _ in filter(None, found)]
    own = {serial: root for serial, owner, root in entries if owner == disk}
    roots = [own[serial] for serial in sorted(own, reverse=True)]
    return Disk(path, volume, disk, roots[0] if roots else None, [root for root in roots if root])
