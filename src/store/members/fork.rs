//! Which of two roots to believe.
//!
//! Two roots share their history up to some mount, and *fork* there. Nearly always one side has done
//! nothing since that anybody was told was saved. That side gives way, whatever its epoch. If both
//! have acknowledged changes to files, either choice would lose some, so neither is made. That takes
//! `-o degraded`, or disks restored from images, since two majorities always share a disk.
//!
//! Take eight disks whose halves each decode. Disks 0 to 3 are mounted with `-o degraded`, and a file
//! is saved. If 4 to 7 then come back untouched, they are only stale, and catch up. If they were
//! mounted with `-o degraded` too and only read, they still give way, although their epoch may be
//! higher. If a file was saved there as well, the two have *diverged* and the mount is refused.
//!
//! A root cannot say that it was acknowledged itself, since it is written first. So after a forced
//! mount its changes count, unless it was also sent to a disk of the other side. That disk lacks it,
//! and a root that misses a disk is always followed by another before it is acknowledged.

use crate::disk::label::DiskId;
use crate::store::format::history::{History, MountRecord};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    First,
    Second,
    Diverged,
}

/// One of two roots.
pub struct Side<'a> {
    pub history: &'a History,
    pub sent_to: &'a [DiskId],
    /// The disks that have nothing newer.
    pub disks: &'a [DiskId],
}

pub fn compare(first: Side, second: Side) -> Verdict {
    let reaches = |side: &Side, other: &Side| other.disks.iter().any(|disk| side.sent_to.contains(disk));
    judge((first.history.clone(), reaches(&first, &second)), (second.history.clone(), reaches(&second, &first)))
}

/// Each history comes with whether its last root was also sent to a disk of the other side.
fn judge((first, first_reaches): (History, bool), (second, second_reaches): (History, bool)) -> Verdict {
    let by_rank = if first.rank() >= second.rank() { Verdict::First } else { Verdict::Second };
    let in_second = |mount: &MountRecord| second.mounts.iter().position(|other| other.id == mount.id);
    let shared = first.mounts.iter().enumerate().rev().find_map(|(at, mount)| Some((at, in_second(mount)?)));
    let Some((at_first, at_second)) = shared else {
        return if first.ever_forced || second.ever_forced { Verdict::Diverged } else { by_rank };
    };
    let branches = [&first.mounts[at_first..], &second.mounts[at_second..]];
    let fork = branches[0][0].last.min(branches[1][0].last);
    let forced = branches.iter().any(|branch| branch[1..].iter().any(|mount| mount.forced));
    let has_writes = |branch: &[MountRecord], sent_to_other: bool| {
        // Without a forced mount, a majority has seen all that was acknowledged.
        let may_have = if sent_to_other { &branch[..branch.len() - 1] } else { branch };
        branch.iter().any(|mount| mount.acknowledged_change > fork)
            || forced && may_have.iter().any(|mount| mount.last_change > fork)
    };
    match (has_writes(branches[0], first_reaches), has_writes(branches[1], second_reaches)) {
        (true, true) => Verdict::Diverged,
        (true, false) => Verdict::First,
        (false, true) => Verdict::Second,
        (false, false) => by_rank,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::ids::MountEpoch;

    /// A later mount of `from`, with an opening root and then `writes` roots that change files.
    fn mount(from: &History, id: u64, forced: bool, writes: usize) -> History {
        let mut history = from.clone();
        history.begin_mount(id, MountEpoch(from.epoch.0 + 1), forced);
        history.begin_root(false);
        (0..writes).fold(history, |history, _| write(&history))
    }

    fn write(from: &History) -> History {
        let mut history = from.clone();
        history.acknowledge();
        history.begin_root(true);
        history
    }

    #[test]
    fn each_kind_of_fork_gets_its_verdict() {
        let base = mount(&History::default(), 1, false, 2);
        let ancient = (0..300).fold(base.clone(), |history, id| mount(&history, 100 + id, false, 1));
        let apart = |history: History| (history, false);
        let rows = [
            ("a stale disk", apart(mount(&base, 2, false, 3)), (base.clone(), true), Verdict::First),
            ("a disk stale for ages", apart(ancient), apart(base.clone()), Verdict::First),
            ("a root on one disk", apart(mount(&base, 2, false, 2)), (write(&base), true), Verdict::First),
            ("that, then a forced mount", apart(mount(&base, 2, true, 2)), (write(&base), true), Verdict::First),
            ("one half forced", apart(mount(&base, 2, true, 1)), (base.clone(), true), Verdict::First),
            ("a forced mount that only read", apart(write(&base)), apart(mount(&base, 2, true, 0)), Verdict::First),
            ("both halves forced", apart(mount(&base, 2, true, 1)), apart(mount(&base, 3, true, 1)), Verdict::Diverged),
            ("one went on, one was forced", apart(write(&base)), apart(mount(&base, 2, true, 1)), Verdict::Diverged),
            ("restored images", apart(mount(&base, 2, false, 2)), apart(mount(&base, 3, false, 2)), Verdict::Diverged),
        ];
        for (case, first, second, verdict) in rows {
            assert_eq!(judge(first.clone(), second.clone()), verdict, "{case}");
            let mirrored = if verdict == Verdict::First { Verdict::Second } else { verdict };
            assert_eq!(judge(second, first), mirrored, "{case}, the other way round");
        }
    }
}
