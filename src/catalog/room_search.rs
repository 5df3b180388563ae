//! A writer's search for room, which tries the cheapest remedy first.

use std::cell::OnceCell;
use std::mem::replace;
use std::time::Duration;

use super::account::{Account, Shortage};
use super::mover::Mover;
use super::txn::Demand;
use crate::error::{Error, Result};
use crate::status::JobKind;
use crate::store::{Floor, MembershipEpoch, Store, WRITE_BYTES_MAX};

/// How long a search that found no room is taken as still true.
const FULL_FOR: Duration = Duration::from_millis(250);
/// Time for the kernel to let go of files that were just deleted.
const DELETION_LAG: Duration = Duration::from_millis(50);
/// How long a search waits for room that others are about to free.
const PATIENCE: Duration = Duration::from_secs(120);
/// The same, while it could still clean instead.
const BRIEF_PATIENCE: Duration = Duration::from_millis(500);
/// Other writers can keep the catalog changing for ever.
const TIDYING_COMMITS_MAX: u32 = 64;
const MOVES_IN_VAIN_PER_DISK: usize = 4;

pub struct FailedSearch {
    shortage: Shortage,
    data_bytes: u64,
    ended: Duration,
    claimed: u64,
    epoch: MembershipEpoch,
}

pub struct RoomSearch<'a> {
    store: &'a Store,
    account: &'a Account,
    mover: &'a Mover,
    start: Duration,
    /// As last seen. Deletions lower the one, and a disk that comes or goes changes the other.
    claimed: u64,
    epoch: MembershipEpoch,
    deadline: OnceCell<Duration>,
    has_sealed: bool,
    tidying_commits: u32,
    /// The most that could be written while evening the disks out, and the moves since.
    evening: (u64, usize),
}

impl<'a> RoomSearch<'a> {
    pub fn new(store: &'a Store, account: &'a Account, mover: &'a Mover) -> RoomSearch<'a> {
        RoomSearch {
            store,
            account,
            mover,
            start: store.uptime(),
            claimed: account.claimed(),
            epoch: store.epoch(),
            deadline: OnceCell::new(),
            has_sealed: false,
            tidying_commits: 0,
            evening: (0, 0),
        }
    }

    /// `in_vain` is the last search that found no room, and becomes this one if it finds none.
    pub fn run(
        mut self,
        first: Shortage,
        demand: Demand,
        granted: u64,
        in_vain: &mut Option<FailedSearch>,
    ) -> Result<()> {
        let RoomSearch { store, account, mover, .. } = self;
        let data_bytes = demand.data_bytes;
        let find_shortage = || account.shortage(&store.rooms(), demand, granted);
        if find_shortage().is_none() {
            return Ok(());
        } else if in_vain.as_ref().is_some_and(|last| self.repeats(last, first) && data_bytes >= last.data_bytes) {
            return Err(Error::Full);
        }
        loop {
            store.log.rescanner.delete_new_strays();
            mover.committer.free_dead_segments()?;
            if find_shortage().is_some() {
                store.log.purger.measure_freed();
            }
            let Some(shortage) = find_shortage() else { return Ok(()) };
            // Another thread may have freed room during the last step.
            if !self.take_step(shortage)? && find_shortage().is_some() {
                log::debug!("no room was found: {shortage:?} with {:?}", store.rooms());
                let ended = store.uptime();
                *in_vain = Some(FailedSearch { shortage, data_bytes, ended, claimed: self.claimed, epoch: self.epoch });
                return Err(Error::Full);
            }
        }
    }

    fn repeats(&self, last: &FailedSearch, shortage: Shortage) -> bool {
        (last.shortage, last.epoch) == (shortage, self.epoch)
            && self.start < last.ended + FULL_FOR
            && self.claimed >= last.claimed
    }

    /// Returns whether it did anything that may have helped.
    fn take_step(&mut self, shortage: Shortage) -> Result<bool> {
        let RoomSearch { store, mover, .. } = *self;
        let is_physical = shortage == Shortage::Physical;
        // Cleaning makes commits, which would only add to what is kept.
        Ok(is_physical && self.wait_for_kept(store.geometry().kept_bytes_max)
            || self.tidy_catalog()
            || is_physical && (self.wait_for_pins(self.start + BRIEF_PATIENCE) || mover.make_room(false)?)
            || is_physical && !replace(&mut self.has_sealed, true) && mover.seal().map(|()| true)?
            // A hung disk may make the rest take long.
            || store.log.slow_disks.recall()
            || is_physical && (self.wait_for_pins(self.deadline()) || mover.make_room(true)?)
            || is_physical && (self.wait_for_rebalance() || self.even_out()?)
            || self.wait_for_others()
            || is_physical && (self.wait_for_pins(self.deadline()) || self.wait_for_kept(0)))
    }

    /// Each move frees room on some disks and takes it on others, so only a new high shows that they help.
    fn even_out(&mut self) -> Result<bool> {
        let rooms = self.store.rooms();
        let (writable, (most, in_vain)) = (rooms.writable_bytes(Floor::Mover), &mut self.evening);
        (*most, *in_vain) = if writable > *most { (writable, 0) } else { (*most, *in_vain + 1) };
        Ok(*in_vain <= MOVES_IN_VAIN_PER_DISK * rooms.members().all().len() && self.mover.even_out()?)
    }

    /// The commit that starts the next step does it.
    fn tidy_catalog(&mut self) -> bool {
        let is_due = self.mover.committer.is_tidying() && self.tidying_commits < TIDYING_COMMITS_MAX;
        self.tidying_commits += u32::from(is_due);
        is_due
    }

    /// Counted from the first long wait, so that slow cleaning does not use it up.
    fn deadline(&self) -> Duration {
        *self.deadline.get_or_init(|| self.store.uptime() + PATIENCE)
    }

    fn may_wait(&self, until: Duration) -> bool {
        self.store.host().is_threaded() && self.store.uptime() < until && !self.store.is_read_only()
    }

    fn wait_for_pins(&self, until: Duration) -> bool {
        self.may_wait(until) && self.store.log.purger.wait_for_pins(until)
    }

    /// Waits if a disk that is short of room keeps more than `bytes` of the catalog for earlier roots.
    fn wait_for_kept(&self, bytes: u64) -> bool {
        let rooms = self.store.rooms();
        // No write needs more than this, with its padding and the data in memory before it.
        let short = rooms.short_of(Floor::Writer, 2 * (WRITE_BYTES_MAX as u64 + rooms.geometry.buffered_bytes_max));
        self.store.log.purger.wait_for_kept(short, bytes)
    }

    /// It moves single shards, which is cheaper than what a writer can do.
    fn wait_for_rebalance(&self) -> bool {
        let is_worth_it = is_rebalancing(self.store) && self.may_wait(self.deadline());
        self.store.host().sleep(DELETION_LAG * u32::from(is_worth_it));
        is_worth_it
    }

    /// Returns whether anything was deleted meanwhile, or a disk came or went.
    fn wait_for_others(&mut self) -> bool {
        self.store.host().sleep(DELETION_LAG);
        let (claimed, epoch) = (self.account.claimed(), self.store.epoch());
        (claimed < replace(&mut self.claimed, claimed)) | (epoch != replace(&mut self.epoch, epoch))
    }
}

pub fn is_rebalancing(store: &Store) -> bool {
    let jobs = store.jobs().get();
    jobs.rebalance && !jobs.paused.contains(&JobKind::Rebalance)
}
