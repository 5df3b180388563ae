"""The choice of the root in force."""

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
