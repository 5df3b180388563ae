//! Saving changes as soon as programs stop making them.
//!
//! Older kernels and plain FUSE mounts never tell us of `sync`. But whoever runs it has just finished writing,
//! so we save at the first pause. A program that writes in bursts would make that a commit for each
//! burst. Each early save therefore doubles the pause that the next one waits for, from the third on
//! twice, and time halves it again: the pause ends up a little above that program's gaps.

use std::time::Duration;

const PAUSE_MIN: Duration = Duration::from_millis(20);
/// By then the ordinary commit is due.
const DOUBLINGS_MAX: u32 = 7;
const HALVED_EVERY: Duration = Duration::from_secs(4);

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

    /// The times of the early saves, in milliseconds, for changes made at these times.
    fn saves(is_changed_at: impl Fn(u64) -> bool, until: u64) -> Vec<u64> {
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
        assert_eq!(saves(|now| now <= 1000, 5000), [1020]);
    }

    #[test]
    fn bursts_cause_few_saves_and_are_soon_forgotten() {
        let saves = saves(|now| now < 60_000 && now % 200 == 0 || now == 90_000, 99_000);
        assert!(saves.len() < 30, "{saves:?}");
        assert_eq!(saves.last(), Some(&90_020));
    }
}
