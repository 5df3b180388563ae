//! When changes that nobody has asked to save are saved.
//!
//! A full commit writes to every disk, some hundreds of KiB in all, however little has changed. So while
//! a program keeps making tiny changes, as a logger does, they go to the journal, and the commit waits
//! until it stops.

use std::time::Duration;

/// Leaves a commit the other half of the five seconds that we promise.
const COMMIT_AFTER: Duration = Duration::from_millis(2500);
/// A journal record is one small write.
const JOURNAL_AFTER: Duration = Duration::from_secs(4);
const COMMIT_PUT_OFF_MAX: Duration = Duration::from_secs(300);

#[derive(Debug, PartialEq)]
pub enum Due {
    Nothing,
    Journal,
    Commit,
}

#[derive(Default)]
pub struct Timer {
    /// The newest version of the table, and when it was first seen.
    seen: (u64, Duration),
    /// When the oldest change was seen that is in no root, and the oldest that is not durable.
    uncommitted: Option<Duration>,
    unsaved: Option<Duration>,
}

impl Timer {
    /// For a table that has changes which are in no root. `is_tiny` says whether the journal would do for them.
    pub fn due(&mut self, version: u64, is_durable: bool, now: Duration, is_tiny: impl FnOnce() -> bool) -> Due {
        if self.seen.0 != version {
            self.seen = (version, now);
        }
        let uncommitted = *self.uncommitted.get_or_insert(now);
        let is_save_due = self.is_save_due(is_durable, now);
        if now < uncommitted + COMMIT_AFTER {
            Due::Nothing
        } else if now >= self.seen.1 + COMMIT_AFTER || now >= uncommitted + COMMIT_PUT_OFF_MAX || !is_tiny() {
            Due::Commit
        } else if is_save_due {
            Due::Journal
        } else {
            Due::Nothing
        }
    }

    /// For changes whose commit has to wait.
    pub fn is_save_due(&mut self, is_durable: bool, now: Duration) -> bool {
        self.uncommitted.get_or_insert(now);
        self.unsaved = (!is_durable).then(|| self.unsaved.unwrap_or(now));
        self.unsaved.is_some_and(|unsaved| now >= unsaved + JOURNAL_AFTER)
    }

    /// The changes up to this moment are on their way to the journal. Later ones will have waited since then.
    pub fn note_journalled(&mut self, now: Duration) {
        self.unsaved = Some(now);
    }

    /// The same for a commit. `has_more` if changes came while it ran.
    pub fn note_commit(&mut self, began: Duration, has_more: bool) {
        (self.uncommitted, self.unsaved) = (has_more.then_some(began), has_more.then_some(began));
    }
}

const PAUSE_MIN: Duration = Duration::from_millis(20);
/// By then the ordinary commit is due.
const DOUBLINGS_MAX: u32 = 7;
const HALVED_EVERY: Duration = Duration::from_secs(4);

/// Saves changes as soon as programs stop making them.
///
/// Older kernels and plain FUSE mounts never tell us of `sync`. But whoever runs it has just finished writing, so we
/// save at the first pause. A program that writes in bursts would make that a commit for each burst. So each early
/// save lengthens the pause that the next one waits for, and time shortens it again. The pause ends up a little above
/// that program's gaps.
#[derive(Default)]
pub struct IdleCommit {
    /// The newest version of the table, and when it was first seen.
    seen: (u64, Duration),
    doublings: u32,
    last_save: Duration,
}

impl IdleCommit {
    /// Whether the changes up to `version` should be saved now.
    pub fn is_due(&mut self, version: u64, now: Duration) -> bool {
        if self.seen.0 != version {
            self.seen = (version, now);
        }
        let halvings = now.saturating_sub(self.last_save).div_duration_f32(HALVED_EVERY) as u32;
        let doublings = self.doublings.saturating_sub(halvings);
        let is_due = now >= self.seen.1 + PAUSE_MIN * (1 << doublings);
        if is_due {
            (self.doublings, self.last_save) = (DOUBLINGS_MAX.min(doublings + if doublings < 2 { 1 } else { 2 }), now);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is done, and at which tenth of a second, for changes made in these tenths.
    fn saves(is_changed_at: impl Fn(u64) -> bool, is_tiny: bool, until: u64) -> Vec<(u64, Due)> {
        let (mut timer, mut version, mut saved, mut committed) = (Timer::default(), 0, 0, 0);
        let step = |tenths: u64| {
            let now = Duration::from_millis(100 * tenths);
            version += u64::from(is_changed_at(tenths));
            let due = (committed < version).then(|| timer.due(version, saved == version, now, || is_tiny))?;
            match due {
                Due::Nothing => return None,
                Due::Journal => timer.note_journalled(now),
                Due::Commit => (timer.note_commit(now, false), committed = version).0,
            }
            saved = version;
            Some((tenths, due))
        };
        (0..until).filter_map(step).collect()
    }

    #[test]
    fn a_logger_is_saved_by_the_journal_in_time_and_committed_once_it_stops() {
        let logger = |tenths| tenths % 10 == 0 && tenths <= 110;
        assert_eq!(saves(logger, true, 999), [(40, Due::Journal), (90, Due::Journal), (135, Due::Commit)]);
        assert_eq!(saves(logger, false, 99), [(25, Due::Commit), (55, Due::Commit), (85, Due::Commit)]);
    }

    #[test]
    fn one_that_never_stops_is_still_committed_now_and_then() {
        let commits = saves(|_| true, true, 7000).into_iter().filter(|(_, due)| *due == Due::Commit);
        assert_eq!(commits.count(), 2);
    }

    /// The times of the early saves, in milliseconds, for changes made at these times.
    fn idle_saves(is_changed_at: impl Fn(u64) -> bool, until: u64) -> Vec<u64> {
        let (mut idle_commit, mut version, mut saved) = (IdleCommit::default(), 0, 0);
        let is_saved_at = |&now: &u64| {
            version += u64::from(is_changed_at(now));
            let is_due = saved < version && idle_commit.is_due(version, Duration::from_millis(now));
            saved = if is_due { version } else { saved };
            is_due
        };
        (0..until).step_by(10).filter(is_saved_at).collect()
    }

    #[test]
    fn a_copy_is_saved_once_just_after_its_end() {
        assert_eq!(idle_saves(|now| now <= 1000, 5000), [1020]);
    }

    #[test]
    fn bursts_cause_few_saves_and_are_soon_forgotten() {
        let saves = idle_saves(|now| now < 60_000 && now % 200 == 0 || now == 90_000, 99_000);
        assert!(saves.len() < 30, "{saves:?}");
        assert_eq!(saves.last(), Some(&90_020));
    }
}
