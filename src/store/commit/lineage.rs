//! The commit that a mount shows, and the earlier ones that each root lists.
//!
//! A mount that goes back takes only the manifest of an earlier commit. The history, the members and the
//! next segment number stay those of the root in force. So to the election a recovery is one more mount
//! after that root: a disk that still has the root is merely stale, and its journal extends nothing.

use std::sync::Arc;

use crate::locks::Mutex;
use crate::status;
use crate::store::context::Context;
use crate::store::format::recovery::{Commit, EARLIER_MAX, Issued, RecoveryRecord};
use crate::store::format::root::Root;
use crate::store::members::Membership;
use crate::store::segments::KEPT_FOR;

/// This many of the newest commits are always listed. The rest are spread over the time that shards are kept.
const NEWEST_LISTED: usize = 4;
const ADDRESSES_SHOWN: u64 = 1 << 30;

/// The commits that a mount does without, or the end of the last one's journal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rollback {
    /// That of the root in force.
    pub from: Commit,
    pub to: Commit,
    /// If `to` is the last commit, how many records of its journal are lost, at least.
    pub journal_records: u64,
}

impl Rollback {
    pub fn report(&self) -> status::Rollback {
        let [time, newest_time] = [self.to.time, self.from.time].map(|time| Some(time).filter(|&time| time > 0));
        let commits = self.from.sequence.saturating_sub(self.to.sequence);
        status::Rollback { time, newest_time, commits, journal_records: self.journal_records }
    }
}

/// What a mount found wrong with the commits on the disks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Condition {
    pub rollback: Option<Rollback>,
    /// Some of what the last commits wrote is lost.
    pub is_torn: bool,
    /// Some pages of the catalog are known to be lost, so the mount starts with a salvage.
    pub lacks_pages: bool,
    /// The root names a log that no SSD here has, and the mount does without.
    pub lacks_ssd_log: bool,
}

pub struct Lineage {
    cx: Arc<Context>,
    state: Mutex<State>,
}

struct State {
    /// For the next root. Its earlier commits start with the one that the mount shows.
    record: RecoveryRecord,
    condition: Condition,
}

impl Lineage {
    pub fn new(cx: &Arc<Context>, root: &Root) -> Lineage {
        let state = State { record: root.recovery.clone(), condition: Condition::default() };
        Lineage { cx: cx.clone(), state: Mutex::new(state) }
    }

    /// The mount shows the first of these commits, and the others came before it.
    pub(in crate::store) fn adopt(&self, commits: &[Commit], condition: Condition) {
        let state = &mut *self.state.lock();
        (state.record.earlier, state.condition) = (commits.iter().take(EARLIER_MAX).copied().collect(), condition);
        condition.rollback.inspect(|rollback| state.record.abandoned_through = rollback.from.sequence);
    }

    /// Nothing is wrong once this mount has written a root.
    pub fn condition(&self) -> Condition {
        self.state.lock().condition
    }

    /// When the commit that the mount shows was made, if its format says.
    pub fn time(&self) -> Option<u64> {
        self.state.lock().record.earlier.first().map(|commit| commit.time).filter(|&time| time > 0)
    }

    /// Whether the root that the mount began with names one.
    pub fn has_ssd_log(&self) -> bool {
        self.state.lock().record.ssd_log.is_some()
    }

    pub fn issued(&self) -> Issued {
        self.state.lock().record.issued
    }

    /// Takes note of numbers that have been given out. Zeros change nothing.
    pub fn note_issued(&self, now: Issued) {
        let Issued { address, inode, snapshot } = &mut self.state.lock().record.issued;
        (*address, *inode, *snapshot) = (now.address.max(*address), now.inode.max(*inode), now.snapshot.max(*snapshot));
    }

    pub(super) fn draft(&self, members: &Membership) -> RecoveryRecord {
        let (written_off, whole_predecessors) = (members.written_off(), members.whole_predecessors().clone());
        let time = self.cx.host.seconds_now();
        let mut record = RecoveryRecord { time, written_off, whole_predecessors, ..self.state.lock().record.clone() };
        if members.encryption().is_some() {
            // Anyone can read a root, where exact addresses would tell the sizes of files.
            record.issued.address = record.issued.address.next_multiple_of(ADDRESSES_SHOWN);
        }
        record
    }

    pub(super) fn acknowledge(&self, root: &Root) {
        let state = &mut *self.state.lock();
        root.commit().inspect(|&commit| add(&mut state.record.earlier, commit));
        state.condition = Condition::default();
    }
}

/// A burst of commits must not push out the last one before the burst, since a drive's cache can lose them all.
fn add(commits: &mut Vec<Commit>, newest: Commit) {
    commits.insert(0, newest);
    if commits.len() > EARLIER_MAX {
        let gap_without = |at: &usize| commits[at - 1].time.abs_diff(commits[at + 1].time);
        let is_covered = newest.time.abs_diff(commits[EARLIER_MAX - 1].time) > KEPT_FOR.as_secs();
        let crowded = (NEWEST_LISTED..EARLIER_MAX).min_by_key(gap_without).filter(|_| !is_covered);
        commits.remove(crowded.unwrap_or(EARLIER_MAX));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::format::manifest::Position;
    use crate::store::ids::{SegmentId, SegmentNumber};

    fn listed_after(times: impl Iterator<Item = u64>) -> Vec<Commit> {
        let manifest = Position { segment: SegmentId { number: SegmentNumber(0), mount: 0 }, offset: 0, len: 0 };
        let mut commits = Vec::new();
        times.zip(0..).for_each(|(time, sequence)| add(&mut commits, Commit { mount: 0, sequence, time, manifest }));
        commits
    }

    #[test]
    fn a_burst_leaves_the_newest_commits_and_the_last_one_before_it() {
        let commits = listed_after((0..20).map(|at| 100 * at).chain((0..1000).map(|at| 5000 + at / 100)));
        assert_eq!(Vec::from_iter(commits.iter().take(4).map(|commit| commit.sequence)), [1019, 1018, 1017, 1016]);
        assert_eq!((commits.len(), commits[EARLIER_MAX - 1].time), (EARLIER_MAX, 1900));
    }

    #[test]
    fn a_steady_stream_leaves_commits_all_through_the_time_that_shards_are_kept() {
        let times = Vec::from_iter(listed_after((0..10_000).map(|at| at / 50)).iter().map(|commit| commit.time));
        assert!(times.windows(2).all(|pair| pair[0] - pair[1] <= 6), "{times:?}");
        assert!(times[0] - times[EARLIER_MAX - 1] >= KEPT_FOR.as_secs(), "{times:?}");
    }
}
