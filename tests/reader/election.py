"""The choice of the root in force."""

from dataclasses import replace

from keys import MasterKey, open_slot
from roots import VOTERS, Disk, Mount, Root
from wire import FormatError, require


def _rank(root: Root) -> tuple[int, int]:
    return root.epoch, root.mounts[-1].last


def _has_changes(branch: list[Mount], fork: int, is_forced: bool, reached_other: bool) -> bool:
    unconfirmed = (branch[:-1] if reached_other else branch) if is_forced else []
    return any(it.last_acknowledged > fork for it in branch) or any(it.last_change > fork for it in unconfirmed)


def _sides_with_changes(disk: int, root: Root, other_disk: int, other: Root) -> tuple[bool, bool]:
    ids, other_ids = [mount.id for mount in root.mounts], [mount.id for mount in other.mounts]
    shared = [mount for mount in ids if mount in other_ids]
    if not shared:
        in_doubt = root.ever_lacked_majority or other.ever_lacked_majority
        return in_doubt, in_doubt
    ours, theirs = root.mounts[ids.index(shared[-1]) :], other.mounts[other_ids.index(shared[-1]) :]
    fork = min(ours[0].last, theirs[0].last)
    is_forced = any(mount.lacked_majority for mount in ours[1:] + theirs[1:])
    return (
        _has_changes(ours, fork, is_forced, other_disk in root.sent_to),
        _has_changes(theirs, fork, is_forced, disk in other.sent_to),
    )


def _beats(disk: int, root: Root, other_disk: int, other: Root) -> bool:
    ours, theirs = _sides_with_changes(disk, root, other_disk, other)
    if ours and theirs:
        is_member = any(member.id == other_disk for member in root.members.values())
        votes = any(member.id == other_disk and member.role in VOTERS for member in other.members.values())
        return not (is_member and votes) and _rank(root) > _rank(other)
    return ours if ours != theirs else _rank(root) >= _rank(other)


def choose_root(disks: list[Disk]) -> Root:
    require(len({disk.volume for disk in disks}) == 1, "the directories must hold exactly one volume")
    offers = [(disk.id, disk.root) for disk in disks if disk.root and disk.root.volume == disk.volume]
    require(offers, "no disk has a root")
    for offer in sorted(offers, key=lambda offer: _rank(offer[1]), reverse=True):
        if all(_beats(*offer, *other) for other in offers):
            return offer[1]
    raise FormatError("the histories have forked")


def _master_key(disks: list[Disk], key_file: bytes) -> MasterKey:
    roots = sorted((disk.root for disk in disks if disk.root), key=_rank, reverse=True)
    slots = dict.fromkeys((slot, root.volume) for root in roots if root.encryption for slot in root.encryption.slots)
    require(slots, "a key was given, but no root is encrypted")
    for slot, volume in slots:
        if key := open_slot(slot, volume, key_file):
            return key
    raise FormatError("the key opens no slot")


def _without_forgeries(disk: Disk, key: MasterKey) -> Disk:
    if disk.root is None or disk.root.encryption is None:
        return disk
    return replace(disk, root=next((root for root in disk.ring if root.is_signed_by(key)), None))


def unlock(disks: list[Disk], key_file: bytes | None) -> tuple[Root, MasterKey | None, list[Disk]]:
    """The root in force, the master key if it is encrypted, and the disks that are not left out."""
    if key_file is None:
        root = choose_root(disks)
        require(root.encryption is None, "the volume is encrypted; give --key-file")
        return root, None, disks
    key = _master_key(disks, key_file)
    disks = [_without_forgeries(disk, key) for disk in disks]
    signed = [(disk.id, disk.root) for disk in disks if disk.root and disk.root.encryption]
    require(signed, "no root has a right signature")
    disks = [
        disk
        for disk in disks
        if not disk.root or disk.root.encryption or any(_beats(*offer, disk.id, disk.root) for offer in signed)
    ]
    root = choose_root(disks)
    require(root.encryption and key.slot in root.encryption.slots, "the root in force lacks the key's slot")
    return root, key, disks
