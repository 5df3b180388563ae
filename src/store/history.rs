//! Which of two roots to believe.
//!
//! A writable mount first gets more than half of the disks to promise its epoch, and only then
//! writes roots. Each root is acknowledged once at least half have it. So a later mount sees every
//! acknowledged root and takes a higher epoch, and the highest (epoch, sequence) is right. Only
//! `-o degraded`, or disks restored from images, can put acknowledged writes on both sides of a
//! fork, and two such histories are never merged.

use serde::{Deserialize, Serialize};

use super::root::Root;
use crate::disk::label::DiskId;

const MOUNTS_KEPT: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    pub epoch: u64,
    /// The latest writable mounts, ending with the one that wrote this root.
    mounts: Vec<Mount>,
    ever_forced: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Mount {
    id: u64,
    /// It wrote without a majority.
    forced: bool,
    /// Sequence numbers: its last root, the last that changed files, and the last of those known
    /// to have been acknowledged.
    last: u64,
    last_change: u64,
    acknowledged_change: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    First,
    Second,
    Diverged,
}

impl History {
    pub fn is_sane(&self) -> bool {
        (1..=MOUNTS_KEPT).contains(&self.mounts.len()) && self.epoch.max(self.sequence()) < 1 << 62
    }

    fn current(&self) -> Mount {
        self.mounts.last().copied().unwrap_or_default()
    }

    pub fn mount(&self) -> u64 {
        self.current().id
    }

    pub fn sequence(&self) -> u64 {
        self.current().last
    }

    pub fn rank(&self) -> (u64, u64) {
        (self.epoch, self.sequence())
    }

    /// Whether the latest root changed files.
    pub fn carries_changes(&self) -> bool {
        self.current().last_change == self.sequence()
    }

    pub fn begin_mount(&mut self, id: u64, epoch: u64, forced: bool) {
        let last = self.sequence();
        self.mounts.push(Mount { id, forced, last, ..Mount::default() });
        self.mounts.drain(..self.mounts.len().saturating_sub(MOUNTS_KEPT));
        self.epoch = epoch;
        self.ever_forced |= forced;
    }

    /// A sequence number is never used twice, even when its root reached no disk.
    pub fn begin_root(&mut self, changes_files: bool) {
        if let Some(mount) = self.mounts.last_mut() {
            mount.last += 1;
            if changes_files {
                mount.last_change = mount.last;
            }
        }
    }

    pub fn acknowledge(&mut self) {
        if let Some(mount) = self.mounts.last_mut() {
            mount.acknowledged_change = mount.last_change;
        }
    }
}

/// Compares two roots, each with the disks that have nothing newer.
pub fn compare(first: (&Root, &[DiskId]), second: (&Root, &[DiskId])) -> Verdict {
    let side = |(root, _): (&Root, _), others: &[DiskId]| {
        (root.history.clone(), others.iter().any(|other| root.sent_to.contains(other)))
    };
    judge(side(first, second.1), side(second, first.1))
}

/// Each history comes with whether its last root was also sent to a disk of the other side.
fn judge(first: (History, bool), second: (History, bool)) -> Verdict {
    let by_rank = if first.0.rank() >= second.0.rank() { Verdict::First } else { Verdict::Second };
    let shared = first
        .0
        .mounts
        .iter()
        .enumerate()
        .rev()
        .find_map(|(at, mount)| Some((at, second.0.mounts.iter().position(|other| other.id == mount.id)?)));
    let Some((at_first, at_second)) = shared else {
        return if first.0.ever_forced || second.0.ever_forced { Verdict::Diverged } else { by_rank };
    };
    let branches = [&first.0.mounts[at_first..], &second.0.mounts[at_second..]];
    let fork = branches[0][0].last.min(branches[1][0].last);
    let forced = branches.iter().any(|branch| branch[1..].iter().any(|mount| mount.forced));
    let has_writes = |branch: &[Mount], sent_to_other: bool| {
        // A root that missed a disk it was sent to is followed by another before it counts as
        // acknowledged. Without a forced mount, a majority has seen all that was acknowledged.
        let may_have = if sent_to_other { &branch[..branch.len() - 1] } else { branch };
        branch.iter().any(|mount| mount.acknowledged_change > fork)
            || forced && may_have.iter().any(|mount| mount.last_change > fork)
    };
    match (has_writes(branches[0], first.1), has_writes(branches[1], second.1)) {
        (true, true) => Verdict::Diverged,
        (true, false) => Verdict::First,
        (false, true) => Verdict::Second,
        (false, false) => by_rank,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A later mount of `from`, with an opening root and then `writes` roots that change files.
    fn mount(from: &History, id: u64, forced: bool, writes: usize) -> History {
        let mut history = from.clone();
        history.begin_mount(id, from.epoch + 1, forced);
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
