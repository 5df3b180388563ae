//! A writer's search for room, which tries the cheapest remedy first.

use std::cell::OnceCell;
use std::mem::replace;
use std::time::Duration;

use super::commit::Committer;
use super::mover::Mover;
use super::table::Table;
use crate::error::{Error, Result};
use crate::status::JobKind;
use crate::store::{Floor, MembershipEpoch, Store};

/// How long a search that found no room is taken as still true.
const FULL_FOR: Duration = Duration::from_millis(250);
/// Time for the kernel to let go of files that were just deleted.
const DELETION_LAG: Duration = Duration::from_millis(50);
/// How long a search waits for room that others are about to free.
const PATIENCE: Duration = Duration::from_secs(120);
/// The same, while it could still clean instead.
const BRIEF_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
pub enum Shortage {
    /// Live data and reservations leave too little above this floor.
    Claimed(Floor),
    /// Dead data, data in a bulkier code, or uneven disks are in the way.
    Physical(Floor),
}

pub struct FailedSearch {
    shortage: Shortage,
    ended: Duration,
    claimed: u64,
    epoch: MembershipEpoch,
}

pub struct Search<'a> {
    store: &'a Store,
    table: &'a Table,
    committer: &'a Committer,
    mover: &'a Mover,
    find_shortage: &'a dyn Fn() -> Option<Shortage>,
    start: Duration,
    epoch: MembershipEpoch,
    /// As last seen. Deletions lower it.
    claimed: u64,
    deadline: OnceCell<Duration>,
    has_sealed: bool,
}

impl<'a> Search<'a> {
    pub fn new(
        store: &'a Store,
        table: &'a Table,
        committer: &'a Committer,
        mover: &'a Mover,
        find_shortage: &'a dyn Fn() -> Option<Shortage>,
    ) -> Search<'a> {
        let (start, claimed, epoch) = (store.context.host.uptime(), table.totals().claimed(), store.members.epoch());
        let (deadline, has_sealed) = (OnceCell::new(), false);
        Search { store, table, committer, mover, find_shortage, start, epoch, claimed, deadline, has_sealed }
    }

    /// `in_vain` is the last search that found no room, and becomes this one if it finds none.
    pub fn run(mut self, in_vain: &mut Option<FailedSearch>) -> Result<()> {
        let Search { store, committer, .. } = self;
        let Some(first) = self.shortage() else { return Ok(()) };
        if in_vain.as_ref().is_some_and(|last| self.repeats(last, first)) {
            return Err(Error::Full);
        }
        store.rescanner.delete_new_strays();
        loop {
            committer.free_dead_segments()?;
            if self.shortage().is_some() {
                store.purger.measure_freed();
            }
            let Some(shortage) = self.shortage() else { return Ok(()) };
            match self.take_step(shortage) {
                Ok(true) => {}
                Ok(false) | Err(Error::Full) if self.has_hope(shortage) => {}
                Ok(false) => {
                    let ended = store.context.host.uptime();
                    *in_vain = Some(FailedSearch { shortage, ended, claimed: self.claimed, epoch: self.epoch });
                    return Err(Error::Full);
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn shortage(&self) -> Option<Shortage> {
        (self.find_shortage)()
    }

    fn repeats(&self, last: &FailedSearch, shortage: Shortage) -> bool {
        (last.shortage, last.epoch) == (shortage, self.epoch)
            && self.start < last.ended + FULL_FOR
            && self.claimed >= last.claimed
    }

    /// Returns whether it did anything that may have helped.
    fn take_step(&mut self, shortage: Shortage) -> Result<bool> {
        let Search { store, mover, .. } = *self;
        match shortage {
            Shortage::Physical(_) if self.wait_for_pins(self.start + BRIEF_PATIENCE) || self.clean()? => Ok(true),
            Shortage::Physical(_) if !replace(&mut self.has_sealed, true) => mover.seal().map(|()| true),
            // A hung disk may make these two take long.
            _ if store.slow_disks.recall() => Ok(true),
            Shortage::Physical(_) if self.wait_for_pins(self.deadline()) || mover.make_room(true)? => Ok(true),
            // It moves single shards, which is cheaper than what a writer can do.
            Shortage::Physical(_) if is_rebalancing(store) && self.may_wait(self.deadline()) => {
                store.context.host.sleep(DELETION_LAG);
                Ok(true)
            }
            Shortage::Physical(_) if mover.even_out()? => Ok(true),
            _ => Ok(self.wait_for_deletions()),
        }
    }

    /// Another thread may have emptied a segment during a step that failed.
    fn has_hope(&self, shortage: Shortage) -> bool {
        matches!(shortage, Shortage::Physical(_)) && self.wait_for_pins(self.deadline()) || self.shortage().is_none()
    }

    /// A cleaner that lacks room itself does not end the search, since later steps may give it some.
    fn clean(&self) -> Result<bool> {
        match self.mover.make_room(false) {
            Err(Error::Full) => Ok(false),
            other => other,
        }
    }

    /// Counted from the first long wait, so that slow cleaning does not use it up.
    fn deadline(&self) -> Duration {
        *self.deadline.get_or_init(|| self.store.context.host.uptime() + PATIENCE)
    }

    fn may_wait(&self, until: Duration) -> bool {
        let context = &self.store.context;
        context.host.is_threaded() && context.host.uptime() < until && !context.is_read_only()
    }

    fn wait_for_pins(&self, until: Duration) -> bool {
        self.may_wait(until) && self.store.purger.wait_for_pins(until)
    }

    /// Returns whether any came.
    fn wait_for_deletions(&mut self) -> bool {
        self.store.context.host.sleep(DELETION_LAG);
        let before = replace(&mut self.claimed, self.table.totals().claimed());
        self.claimed < before
    }
}

pub fn is_rebalancing(store: &Store) -> bool {
    let jobs = store.jobs.get();
    jobs.rebalance && !jobs.paused.contains(&JobKind::Rebalance)
}
