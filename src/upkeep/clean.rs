//! Moving live data out of segments that are sparse or damaged.

use std::time::Duration;

use super::pace::Pacer;
use super::{RETRY_AFTER, Stop, Upkeep, Work};
use crate::catalog::{Evacuation, OnLoss};
use crate::store::{Floor, Halt};

/// While files are being deleted, a sparse segment may yet empty by itself.
const CLEAN_WHEN_QUIET_FOR: Duration = Duration::from_secs(3);

impl Upkeep {
    /// Moves a segment's live data away. Returns whether all of it went.
    pub(super) fn evacuate(
        &self,
        segment: u64,
        on_loss: OnLoss,
        pace: &mut dyn FnMut(u64) -> Result<(), Halt>,
    ) -> Result<bool, Stop> {
        let mut evacuation = Evacuation::of(segment, on_loss);
        loop {
            match self.catalog.evacuate(&mut evacuation)? {
                0 => return Ok(!evacuation.is_stuck),
                bytes => pace(bytes)?,
            }
        }
    }

    /// Deals with a segment that has rows which cannot be rebuilt: finds out which live data that
    /// costs, and moves the rest to where it is fully protected again.
    pub(super) fn salvage(&self, number: u64, pace: &mut dyn FnMut(u64) -> Result<(), Halt>) -> Result<(), Stop> {
        let (Some(segment), online) = (self.segment(number), self.store.state().online()) else { return Ok(()) };
        let (is_catalog, is_open) = (segment.is_catalog(), segment.is_open());
        let can_move = segment.slots() & !online == 0 && !self.catalog.is_read_only();
        let is_known = self.store.state().is_out_of_reach(&segment);
        drop(segment);
        if is_catalog && !self.catalog.is_read_only() {
            self.store.condemn(number);
            // The second commit drops what the first emptied.
            self.catalog.commit()?;
            self.catalog.commit()?;
        } else if can_move {
            if is_open {
                self.catalog.seal()?;
            }
            match self.evacuate(number, OnLoss::Keep, pace) {
                Err(Stop::Waiting(_)) => self.catalog.survey(number)?,
                other => drop(other?),
            }
        } else if !is_known && !is_catalog {
            self.catalog.survey(number)?;
        }
        Ok(())
    }

    /// Mends one piece of the damage that readers met. Returns whether there was any.
    pub fn mend(&self) -> bool {
        let Some((number, checked)) = self.store.mend_next() else { return false };
        // Readers keep meeting what cannot be mended, and once is enough to look into it.
        let lineup = self.store.state().lineup();
        if checked.unsolved_blocks > 0 && self.board.lock().first_to_salvage(number, lineup) {
            let go_on = &mut |_| if self.is_stopping() { Err(Halt) } else { Ok(()) };
            match self.salvage(number, go_on) {
                Err(Stop::Failed(reason)) => log::warn!("could not move data away from damage: {reason}"),
                Err(Stop::Waiting(wait)) => log::warn!("moving data away from damage must wait for {}", wait.what),
                _ => {}
            }
        }
        true
    }

    pub(super) fn clean(&self, work: &mut Work) -> bool {
        let (now, state) = (self.store.host.uptime(), self.store.state());
        if now < work.clean_at || state.version() == work.clean_version || state.check_writable().is_err() {
            return false;
        }
        let (version, writable) = (state.version(), state.writable_bytes(Floor::Writer));
        // Data that is moved now would lose the column that the absent disk still has.
        let is_degraded = state.columns_away() != 0;
        drop(state);
        let is_tight = writable < self.catalog.space().free / 2;
        if !is_tight && (is_degraded || self.store.was_used_within(CLEAN_WHEN_QUIET_FOR)) {
            return false;
        }
        let Some(segment) = self.catalog.sparsest(if is_tight { 70 } else { 50 }) else {
            (work.clean_at, work.clean_version) = (now + Duration::from_secs(1), version);
            return false;
        };
        let mut pacer = Pacer::new(self, None, now, true);
        let cleaned = self.evacuate(segment, OnLoss::Keep, &mut |bytes| pacer.pace(bytes));
        if cleaned.is_err() {
            (work.clean_at, work.clean_version) = (now + RETRY_AFTER, self.store.state().version());
        }
        cleaned.is_ok()
    }
}
