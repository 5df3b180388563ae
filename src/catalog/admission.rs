//! Holding a change back until there is memory and room for it.
//!
//! What is admitted must fit, because it is never dropped. So a writer that finds the disks short
//! of room does the cleaner's work itself, and hears `Full` only when nothing is left to reclaim.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::RwLockWriteGuard;

use super::front::Front;
use super::heap::Heap;
use super::{Catalog, Need};
use crate::error::{Error, Result};
use crate::status::JobKind;
use crate::store::Floor;

/// How long a search for room that found none is taken as still true.
const FULL_FOR: Duration = Duration::from_millis(250);
/// Time for the kernel to let go of files that were just deleted.
const DELETION_LAG: Duration = Duration::from_millis(50);
const RECORDS_BUDGET_MIN: u64 = 4 << 10;
const REBALANCE_PATIENCE: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Admission {
    /// When room was last sought in vain, with the bytes in use and the lineup then.
    found_full: Option<(Duration, u64, (u64, u64))>,
}

#[derive(PartialEq)]
enum Shortage {
    /// `df` shows too little.
    Promised,
    /// `df` shows enough, but dead data, or data in a bulkier code, is in the way.
    Physical,
}

impl Catalog {
    /// The most memory that uncommitted records may take.
    pub(super) fn records_budget(&self) -> u64 {
        self.records_budget.load(Relaxed)
    }

    fn records_budget_max(&self) -> u64 {
        self.store.options.cache_bytes / 16
    }

    pub(super) fn review_budget(&self) {
        let by_room = self.store.state().records_that_fit().max(RECORDS_BUDGET_MIN);
        self.records_budget.store(by_room.min(self.records_budget_max()), Relaxed);
    }

    pub(super) fn admit(&self, need: Need) -> Result<RwLockWriteGuard<'_, Front>> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let bytes = if let Need::Data(bytes) = need { bytes } else { 0 };
        let has_memory = |front: &Front| {
            let held = front.heap.held_bytes();
            bytes == 0 || held == 0 || held + bytes <= Heap::budget(&self.store)
        };
        let mut is_stuck = false;
        let is_heavy = |front: &Front, is_stuck| {
            front.weight() > if is_stuck { self.records_budget_max() } else { self.records_budget() }
        };
        loop {
            let front = self.front.write();
            self.store.state().check_writable()?;
            if front.is_closed {
                return Err(Error::ReadOnly);
            } else if is_heavy(&front, is_stuck) {
                drop(front);
                match self.commit_if(|front| is_heavy(front, is_stuck)) {
                    // Deleting what could not be stored is what lets the next commit through.
                    Err(Error::Full) if matches!(need, Need::Nothing) && !is_stuck => is_stuck = true,
                    other => other?,
                }
                self.store.purge();
            } else if !has_memory(&front) {
                drop(front);
                self.relieve_memory(has_memory)?;
            } else if self.shortage(&front, need).is_some() {
                drop(front);
                self.make_room(need)?;
            } else {
                return Ok(front);
            }
        }
    }

    fn shortage(&self, front: &Front, need: Need) -> Option<Shortage> {
        let state = self.store.state();
        match need {
            Need::Nothing => None,
            Need::Records => (!state.has_room_for_records(front.weight())).then_some(Shortage::Physical),
            Need::Data(bytes) if front.counters.used + bytes > state.capacity() => Some(Shortage::Promised),
            Need::Data(bytes) => {
                let unsent = front.heap.stream.open_bytes() as u64;
                (state.writable_bytes(Floor::Writer) < unsent + bytes).then_some(Shortage::Physical)
            }
        }
    }

    fn make_room(&self, need: Need) -> Result<()> {
        let mut admission = self.admission.lock();
        let (host, shortage) = (&self.store.host, || self.shortage(&self.front.read(), need));
        let (start, mut used) = (host.uptime(), self.used.load(Relaxed));
        let lineup = self.store.state().lineup();
        let still_holds = |(when, used_then, then)| start < when + FULL_FOR && used >= used_then && lineup == then;
        if shortage().is_none() {
            return Ok(());
        } else if admission.found_full.is_some_and(still_holds) {
            return Err(Error::Full);
        }
        let mut is_sealed = false;
        loop {
            self.free_dead_segments()?;
            if shortage().is_some() {
                self.store.measure();
            }
            let made_progress = match shortage() {
                None => return Ok(()),
                Some(Shortage::Physical) if self.reclaim_one()? => true,
                Some(Shortage::Physical) if !std::mem::replace(&mut is_sealed, true) => self.seal().map(|()| true)?,
                Some(shortage) => {
                    let agenda = self.store.state().agenda().clone();
                    let is_rebalancing =
                        agenda.rebalance && !agenda.paused.contains(&JobKind::Rebalance) && host.is_threaded();
                    host.sleep(DELETION_LAG);
                    let before = std::mem::replace(&mut used, self.used.load(Relaxed));
                    used < before
                        || shortage == Shortage::Physical
                            && is_rebalancing
                            && host.uptime() < start + REBALANCE_PATIENCE
                }
            };
            if !made_progress {
                admission.found_full = Some((host.uptime(), used, lineup));
                return Err(Error::Full);
            }
        }
    }

    /// Commits, and deletes every shard that this frees.
    pub fn free_dead_segments(&self) -> Result<()> {
        self.commit_changes()?;
        while self.store.purge() {}
        Ok(())
    }
}
