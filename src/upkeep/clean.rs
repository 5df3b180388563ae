//! Moving live data out of segments that are sparse or damaged.

use std::time::Duration;

use super::pace::Pacer;
use super::{RETRY_AFTER, Stop, Upkeep, Work};
use crate::catalog::{Evacuation, OnLoss};
use crate::store::{Floor, Halt, SegmentNumber};

/// While files are being deleted, a sparse segment may yet empty by itself.
const CLEAN_WHEN_QUIET_FOR: Duration = Duration::from_secs(3);
/// A segment is cleaned if less than this is live, or the second when room is short.
pub const SPARSE_PERCENT: u64 = 50;
const TIGHT_PERCENT: u64 = 70;

impl Upkeep {
    /// Moves a segment's live data away. Returns whether all of it went.
    pub(super) fn evacuate(
        &self,
        segment: SegmentNumber,
        on_loss: OnLoss,
        pace: &mut dyn FnMut(u64) -> Result<(), Halt>,
    ) -> Result<bool, Stop> {
        let mut evacuation = Evacuation::of(segment, on_loss);
        loop {
            match self.catalog.mover.evacuate(&mut evacuation)? {
                0 => return Ok(!evacuation.is_stuck),
                bytes => pace(bytes)?,
            }
        }
    }

    /// Deals with a segment that has rows which cannot be rebuilt: finds out which live data that
    /// costs, and moves the rest to where it is fully protected again.
    pub(super) fn evacuate_damaged(
        &self,
        number: SegmentNumber,
        pace: &mut dyn FnMut(u64) -> Result<(), Halt>,
    ) -> Result<(), Stop> {
        let (Some(segment), members) = (self.store.segments.pin(number), self.store.members.view()) else {
            return Ok(());
        };
        let (is_catalog, is_open) = (segment.is_catalog(), segment.is_open());
        let can_move = segment.disks().is_subset(members.responsive())
            && self.store.allocator.rooms().is_full_width()
            && !self.catalog.is_read_only();
        let is_known = members.is_out_of_reach(&segment);
        drop(segment);
        if is_catalog && !self.catalog.is_read_only() {
            self.store.pages.evacuate(number);
            // The second commit drops what the first emptied.
            self.catalog.committer.commit()?;
            self.catalog.committer.commit()?;
        } else if can_move {
            if is_open {
                self.catalog.mover.seal()?;
            }
            match self.evacuate(number, OnLoss::Keep, pace) {
                Err(Stop::Waiting(_)) => self.catalog.heap.survey(number)?,
                other => drop(other?),
            }
        } else if !is_known && !is_catalog {
            self.catalog.heap.survey(number)?;
        }
        Ok(())
    }

    /// Repairs one piece of the damage that readers met. Returns whether there was any.
    pub fn repair_next(&self) -> bool {
        let Some((number, checked)) = self.store.repairer.repair_next() else { return false };
        self.count_repairs(0, checked.repaired_blocks);
        // Readers keep meeting what cannot be repaired, and once is enough to look into it.
        let epoch = self.store.members.epoch();
        if checked.unsolved_blocks > 0 && self.registry.lock().is_first_evacuation(number, epoch) {
            let go_on = &mut |_| if self.is_stopping() { Err(Halt) } else { Ok(()) };
            match self.evacuate_damaged(number, go_on) {
                Err(Stop::Failed(reason)) => log::warn!("could not move data away from damage: {reason}"),
                Err(Stop::Waiting(wait)) => log::warn!("moving data away from damage must wait for {}", wait.what),
                _ => {}
            }
        }
        true
    }

    pub(super) fn clean(&self, work: &mut Work) -> bool {
        let (now, version) = (self.store.context.host.uptime(), self.store.segments.read().version());
        if now < work.clean_at
            || version == work.clean_version
            || self.store.allocator.check_writable().is_err()
            || !self.store.sleep.are_all_awake()
        {
            return false;
        }
        let rooms = self.store.allocator.rooms();
        // Data that is moved now would lose the shard that the absent disk still has.
        let (writable, is_degraded) = (rooms.writable_bytes(Floor::Writer), !rooms.is_full_width());
        let is_tight = writable < self.catalog.account.space().free / 2;
        if !is_tight && (is_degraded || self.store.context.was_used_within(CLEAN_WHEN_QUIET_FOR)) {
            return false;
        }
        let (percent, mut pacer) = (if is_tight { TIGHT_PERCENT } else { SPARSE_PERCENT }, Pacer::unasked(self));
        let cleaned = self.clean_one(percent, &mut |bytes| pacer.pace(bytes));
        match cleaned {
            Ok(true) => {}
            Ok(false) => (work.clean_at, work.clean_version) = (now + Duration::from_secs(1), version),
            Err(_) => (work.clean_at, work.clean_version) = (now + RETRY_AFTER, self.store.segments.read().version()),
        }
        matches!(cleaned, Ok(true))
    }

    /// Cleans a segment of which under `percent` is live. Returns whether there was one.
    pub(super) fn clean_one(&self, percent: u64, pace: &mut dyn FnMut(u64) -> Result<(), Halt>) -> Result<bool, Stop> {
        match self.catalog.mover.sparsest(percent) {
            Some(segment) => self.evacuate(segment, OnLoss::Keep, pace).map(|_| true),
            None => Ok(self.catalog.mover.compact(percent, &mut |bytes| pace(bytes).is_ok())?),
        }
    }
}
