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
    /// The last search for room that found none.
    in_vain: Option<Search>,
}

struct Search {
    shortage: Shortage,
    ended: Duration,
    claimed: u64,
    lineup: crate::store::MembershipEpoch,
}

#[derive(Clone, Copy, PartialEq)]
enum Shortage {
    /// Live data and reservations leave too little above this floor.
    Claimed(Floor),
    /// Dead data, or data in a bulkier code, is in the way.
    Physical(Floor),
}

impl Need {
    fn data_bytes(self) -> u64 {
        match self {
            Need::Data(bytes) | Need::WriteBack(bytes) => bytes,
            Need::Nothing | Need::Housekeeping | Need::Commit | Need::Records => 0,
        }
    }
}

impl Catalog {
    /// The most memory that uncommitted records may take.
    pub(super) fn records_budget(&self) -> u64 {
        self.records_budget.load(Relaxed)
    }

    fn records_budget_max(&self) -> u64 {
        self.store.context.options.cache_bytes / 16
    }

    pub(super) fn review_budget(&self) {
        let by_room = self.store.allocator.rooms().records_that_fit().max(RECORDS_BUDGET_MIN);
        self.records_budget.store(by_room.min(self.records_budget_max()), Relaxed);
    }

    /// `growth` is what the change is known to add to the bytes claimed.
    pub(super) fn admit(&self, need: Need, growth: u64) -> Result<RwLockWriteGuard<'_, Front>> {
        if self.is_read_only() {
            return Err(Error::ReadOnly);
        }
        self.store.outage.outlast(|| self.try_admit(need, growth))
    }

    fn try_admit(&self, need: Need, growth: u64) -> Result<RwLockWriteGuard<'_, Front>> {
        // While commits fail, a change that was accepted could not be kept.
        if !matches!(need, Need::Nothing | Need::Housekeeping) && self.commit_error().is_some() {
            self.commit_changes()?;
        }
        let bytes = need.data_bytes();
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
            self.store.allocator.check_writable()?;
            if front.is_closed {
                return Err(Error::ReadOnly);
            } else if is_heavy(&front, is_stuck) {
                drop(front);
                match self.commit_if(|front| is_heavy(front, is_stuck)) {
                    // Deleting what could not be stored is what lets the next commit through.
                    Err(Error::Full) if matches!(need, Need::Nothing | Need::Housekeeping) && !is_stuck => {
                        is_stuck = true
                    }
                    other => other?,
                }
                self.store.purger.purge_some();
            } else if !has_memory(&front) {
                drop(front);
                self.relieve_memory(has_memory)?;
            } else if self.shortage(&front, need, growth).is_some() {
                drop(front);
                self.make_room(need, growth)?;
            } else {
                return Ok(front);
            }
        }
    }

    fn shortage(&self, front: &Front, need: Need, growth: u64) -> Option<Shortage> {
        let state = self.store.allocator.rooms();
        let claims_too_much = |floor, growth| front.claimed().saturating_add(growth) > state.capacity_above(floor);
        let for_data = |floor, bytes| {
            let unsent = front.heap.stream.open_bytes() as u64;
            (state.writable_bytes(floor) < unsent + bytes).then_some(Shortage::Physical(floor))
        };
        match need {
            _ if growth > 0 && claims_too_much(Floor::Growth, growth) => Some(Shortage::Claimed(Floor::Growth)),
            Need::Nothing | Need::Housekeeping | Need::Commit => None,
            Need::Records if claims_too_much(Floor::Records, 0) => Some(Shortage::Claimed(Floor::Records)),
            Need::Records => (!state.has_room_for_records(front.weight())).then_some(Shortage::Physical(Floor::Mover)),
            Need::Data(bytes) => for_data(Floor::Writer, bytes),
            Need::WriteBack(bytes) => for_data(Floor::WriteBack, bytes),
        }
    }

    fn make_room(&self, need: Need, growth: u64) -> Result<()> {
        let mut admission = self.admission.lock();
        let (host, shortage) = (&self.store.context.host, || self.shortage(&self.front.read(), need, growth));
        let (start, mut claimed) = (host.uptime(), self.claimed.load(Relaxed));
        let lineup = self.store.members.epoch();
        let Some(first) = shortage() else { return Ok(()) };
        let still_holds = |last: &Search| {
            (last.shortage, last.lineup) == (first, lineup) && start < last.ended + FULL_FOR && claimed >= last.claimed
        };
        if admission.in_vain.as_ref().is_some_and(still_holds) {
            return Err(Error::Full);
        }
        let mut is_sealed = false;
        loop {
            self.free_dead_segments()?;
            if shortage().is_some() {
                self.store.purger.measure_freed();
            }
            let Some(shortage) = shortage() else { return Ok(()) };
            let made_progress = match shortage {
                Shortage::Physical(_) if self.reclaim_one()? => true,
                Shortage::Physical(_) if !std::mem::replace(&mut is_sealed, true) => self.seal().map(|()| true)?,
                _ => {
                    let agenda = self.store.jobs.get().clone();
                    let is_rebalancing =
                        agenda.rebalance && !agenda.paused.contains(&JobKind::Rebalance) && host.is_threaded();
                    host.sleep(DELETION_LAG);
                    let before = std::mem::replace(&mut claimed, self.claimed.load(Relaxed));
                    claimed < before
                        || matches!(shortage, Shortage::Physical(_))
                            && is_rebalancing
                            && host.uptime() < start + REBALANCE_PATIENCE
                }
            };
            if !made_progress {
                admission.in_vain = Some(Search { shortage, ended: host.uptime(), claimed, lineup });
                return Err(Error::Full);
            }
        }
    }

    /// Whether a mapping may dirty more pages, which would claim `growth` bytes. It is stopped well above
    /// [`Floor::WriteBack`], since the pages that are dirty already must fit too.
    pub fn has_room_to_map(&self, growth: u64, is_storing: bool) -> bool {
        let (space, floor) = (self.space(), if is_storing { Floor::Growth } else { Floor::Records });
        let state = self.store.allocator.rooms();
        match growth {
            0 => space.used.saturating_sub(space.reserved) <= state.capacity_above(Floor::Writer),
            _ => space.used.saturating_add(growth) <= state.capacity_above(floor),
        }
    }

    /// Commits, and deletes every shard that this frees.
    pub fn free_dead_segments(&self) -> Result<()> {
        self.commit_changes()?;
        self.store.purger.purge_all();
        Ok(())
    }
}
