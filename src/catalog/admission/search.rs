//! A writer's search for room, which tries the cheapest remedy first.

use std::cell::OnceCell;
use std::mem::replace;
use std::time::Duration;

use super::{Admission, Need, Shortage};
use crate::error::{Error, Result};
use crate::store::MembershipEpoch;

/// How long a search that found no room is taken as still true.
const FULL_FOR: Duration = Duration::from_millis(250);
/// Time for the kernel to let go of files that were just deleted.
const DELETION_LAG: Duration = Duration::from_millis(50);
/// How long a search waits for room that others are about to free.
const PATIENCE: Duration = Duration::from_secs(120);
/// The same, while it could still clean instead.
const BRIEF_PATIENCE: Duration = Duration::from_millis(500);

pub struct FailedSearch {
    shortage: Shortage,
    ended: Duration,
    claimed: u64,
    epoch: MembershipEpoch,
}

pub struct Search<'a> {
    admission: &'a Admission,
    need: Need,
    growth: u64,
    start: Duration,
    epoch: MembershipEpoch,
    /// As last seen. Deletions lower it.
    claimed: u64,
    deadline: OnceCell<Duration>,
    has_sealed: bool,
}

impl<'a> Search<'a> {
    pub fn new(admission: &'a Admission, need: Need, growth: u64) -> Search<'a> {
        let store = &admission.store;
        let (start, claimed, epoch) = (store.context.host.uptime(), admission.claimed(), store.members.epoch());
        Search { admission, need, growth, start, epoch, claimed, deadline: OnceCell::new(), has_sealed: false }
    }

    /// `in_vain` is the last search that found no room, and becomes this one if it finds none.
    pub fn run(mut self, in_vain: &mut Option<FailedSearch>) -> Result<()> {
        let Admission { store, committer, .. } = self.admission;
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
        self.admission.shortage(&self.admission.store.allocator.rooms(), self.need, self.growth)
    }

    fn repeats(&self, last: &FailedSearch, shortage: Shortage) -> bool {
        (last.shortage, last.epoch) == (shortage, self.epoch)
            && self.start < last.ended + FULL_FOR
            && self.claimed >= last.claimed
    }

    /// Returns whether it did anything that may have helped.
    fn take_step(&mut self, shortage: Shortage) -> Result<bool> {
        let Admission { store, mover, .. } = self.admission;
        match shortage {
            Shortage::Physical(_) if self.wait_for_pins(self.start + BRIEF_PATIENCE) || self.clean()? => Ok(true),
            Shortage::Physical(_) if !replace(&mut self.has_sealed, true) => mover.seal().map(|()| true),
            // A hung disk may make these two take long.
            _ if store.slow_disks.recall() => Ok(true),
            Shortage::Physical(_) if self.wait_for_pins(self.deadline()) || mover.make_room(true)? => Ok(true),
            // It moves single shards, which is cheaper than what a writer can do.
            Shortage::Physical(_) if self.admission.is_rebalancing() && self.may_wait(self.deadline()) => {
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
        match self.admission.mover.make_room(false) {
            Err(Error::Full) => Ok(false),
            other => other,
        }
    }

    /// Counted from the first long wait, so that slow cleaning does not use it up.
    fn deadline(&self) -> Duration {
        *self.deadline.get_or_init(|| self.admission.store.context.host.uptime() + PATIENCE)
    }

    fn may_wait(&self, until: Duration) -> bool {
        let context = &self.admission.store.context;
        context.host.is_threaded() && context.host.uptime() < until && !context.is_read_only()
    }

    fn wait_for_pins(&self, until: Duration) -> bool {
        self.may_wait(until) && self.admission.store.purger.wait_for_pins(until)
    }

    /// Returns whether any came.
    fn wait_for_deletions(&mut self) -> bool {
        self.admission.store.context.host.sleep(DELETION_LAG);
        let before = replace(&mut self.claimed, self.admission.claimed());
        self.claimed < before
    }
}
