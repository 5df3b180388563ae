//! Waiting out a short absence of more disks than the code can spare.
//!
//! An enclosure that resets takes its disks away for seconds. To a program that should look like a
//! slow disk, so a request is held until `disk_timeout` has passed since the last disk left. Disks
//! that were already absent when the volume was mounted are not waited for.

use std::time::Duration;

use super::state::State;
use super::{Store, ones};
use crate::disk::Drive;
use crate::error::{Error, Result};

const LOOK_EVERY: Duration = Duration::from_millis(50);

impl State {
    /// Whether a voter that this mount has used is away now.
    pub fn has_any_voter_left(&self) -> bool {
        let was_here = |slot: usize| self.bays[slot].has_left || self.bays[slot].seat.is_some();
        ones(self.root.voters() & !self.online()).any(was_here)
    }

    /// When a member last left. One that has failed unnoticed is leaving `now`.
    fn last_departure(&self, now: Duration) -> Option<Duration> {
        let is_leaving = |&slot: &usize| {
            let bay = &self.bays[slot];
            bay.seat.is_some() && bay.away_since.is_none() && self.drive(slot).is_none()
        };
        let last = if self.root.members.keys().any(is_leaving) { Some(now) } else { self.left_at };
        last.filter(|_| !self.is_released)
    }
}

impl Store {
    /// Runs `attempt` again for as long as it fails for lack of disks that may be back at once.
    pub fn despite_outage<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let mut held_since = None;
        loop {
            match attempt() {
                Err(Error::TooFewDisks) if self.wait_for_disks(&mut held_since) => {}
                outcome => return outcome,
            }
        }
    }

    /// Sets aside each disk that has gone, without waiting for the next probe.
    pub fn check_disks_now(&self) {
        let state = self.state();
        let drives: Vec<Drive> = ones(state.online()).filter_map(|slot| state.drive(slot).cloned()).collect();
        drop(state);
        let probes: Vec<_> = drives.iter().map(|drive| drive.probe(!self.is_read_only())).collect();
        probes.iter().for_each(|probe| _ = probe.wait_briefly());
    }

    /// Waits a moment, unless the time for that is over. `held_since` starts as `None`.
    pub(super) fn wait_for_disks(&self, held_since: &mut Option<Duration>) -> bool {
        let now = self.host.uptime();
        let held_since = *held_since.get_or_insert(now);
        let Some(left_at) = self.state().last_departure(now) else { return false };
        // With one thread, nobody could take a disk back in meanwhile.
        let is_worth_it =
            self.host.is_threaded() && now < left_at.min(held_since).saturating_add(self.options.disk_timeout);
        if is_worth_it {
            self.host.sleep(LOOK_EVERY);
        }
        is_worth_it
    }
}
