//! Holding a change back until there is memory and room for it.
//!
//! A change is worked out first, so that what it takes is known exactly. What is admitted must fit, because it
//! is never dropped. So a writer that finds the disks short of room does the cleaner's work itself, and hears
//! `Full` only when nothing is left to reclaim. It does all its waiting without the writer lock, so it holds up
//! no reader, and no writer that needs less.

use std::sync::Arc;
use std::time::Duration;

use super::account::{Account, Shortage};
use super::commit::Committer;
use super::heap::{Appender, Closing};
use super::mover::Mover;
use super::room_search::{FailedSearch, RoomSearch, is_rebalancing};
use super::streams::StreamId;
use super::transactions::Transactions;
use super::txn::{Demand, Need, Txn, TxnEnd};
use crate::error::{Error, Result};
use crate::locks::JobLock;
use crate::store::{Store, WRITE_BYTES_MAX};

/// On each disk. A hard disk writes this in about 60 ms.
const SHORT_QUEUE_BYTES: u64 = 9 << 20;
/// Writers of small files do not make way, and may keep the queues long for ever.
const MAKING_WAY_MAX: Duration = Duration::from_millis(500);
const HEAD_START_MAX: Duration = Duration::from_millis(200);
const HEAD_START_POLL: Duration = Duration::from_millis(2);
/// A change that others have overtaken this often needs more pages than the cache keeps. It then
/// holds on to the writer lock, or it might never finish.
const OVERTAKEN_MAX: u32 = 8;

pub struct Admission {
    store: Arc<Store>,
    transactions: Arc<Transactions>,
    account: Arc<Account>,
    committer: Arc<Committer>,
    mover: Arc<Mover>,
    /// One writer at a time looks for room. This is the last search that found none.
    pub(super) in_vain: JobLock<Option<FailedSearch>>,
    /// Large writers queue here for memory.
    head_start_until: JobLock<Duration>,
}

/// What a change has to wait for.
#[derive(Clone, Copy)]
enum Obstacle {
    Room(Shortage),
    /// Uncommitted records take more memory than this.
    Records(u64),
    /// Too much data is on its way to the disks.
    Data,
}

impl Admission {
    pub(super) fn new(transactions: &Arc<Transactions>, account: &Arc<Account>, mover: &Arc<Mover>) -> Admission {
        Admission {
            store: transactions.store.clone(),
            transactions: transactions.clone(),
            account: account.clone(),
            committer: mover.committer.clone(),
            mover: mover.clone(),
            in_vain: JobLock::default(),
            head_start_until: JobLock::default(),
        }
    }

    /// Runs the change until it is admitted. `reclaim` is the caller's last chance to lower the claims, and says
    /// whether it may have.
    pub fn run<'a, T, E: From<Error>>(
        &'a self,
        need: Need,
        reclaim: &dyn Fn() -> bool,
        mut change: impl FnMut(&mut Txn<'a>) -> Result<T, E>,
    ) -> Result<T, E> {
        let (mut overtaken, mut granted) = (0, 0);
        loop {
            self.store.log.outage.outlast(|| self.check_open(need))?;
            let mut lock = self.transactions.take_writer_lock();
            if overtaken >= OVERTAKEN_MAX {
                lock.keep();
            }
            let mut txn = self.transactions.begin(&self.transactions.database, need);
            let result = change(&mut txn).and_then(|value| Ok(txn.check_pages().map(|()| value)?));
            let ready = match txn.finish(result.is_err()) {
                TxnEnd::Over => return result,
                TxnEnd::Expired => continue,
                TxnEnd::Ready(ready) => ready,
            };
            lock.regain();
            let demand = ready.demand;
            if !self.transactions.can_apply(&ready) {
                overtaken += 1;
            } else if let Some(obstacle) = self.obstacle(demand, &mut granted) {
                drop((lock, ready));
                match self.store.log.outage.outlast(|| self.overcome(obstacle, need, demand, granted)) {
                    // The next try gets a larger budget: deleting may be what lets a commit through.
                    Err(Error::Full) if need.is_way_out() && self.committer.stretch_budget() => {}
                    Err(Error::Full) if reclaim() => *self.in_vain.take() = None,
                    other => other?,
                }
            } else {
                let appender = self.transactions.apply(ready)?;
                drop(lock);
                appender.into_iter().for_each(Appender::finish);
                return result;
            }
        }
    }

    fn check_open(&self, need: Need) -> Result<()> {
        if self.store.is_read_only() || self.transactions.table.versions().is_closed {
            return Err(Error::ReadOnly);
        }
        // While commits fail, a change that was accepted could not be kept.
        if !need.is_way_out() && self.committer.error().is_some() {
            self.committer.commit_changes()?;
        }
        self.store.check_writable()
    }

    /// `granted` keeps the highest limit that the change has seen. The commit that it waits for takes a little
    /// room, and must not turn away a write that `df` had room for.
    fn obstacle(&self, demand: Demand, granted: &mut u64) -> Option<Obstacle> {
        // Most changes need no room, and are quicker for not asking.
        let rooms = (demand.floor.is_some() || demand.data_bytes > 0).then(|| self.store.rooms());
        let mut budget = self.committer.records_budget();
        if let Some(rooms) = &rooms {
            budget = budget.min(self.account.records_budget(rooms));
            if let Some(floor) = demand.floor {
                *granted = self.account.limit(rooms, floor).max(*granted);
            }
            if let Some(shortage) = self.account.shortage(rooms, demand, *granted) {
                return Some(Obstacle::Room(shortage));
            }
        }
        if self.transactions.table.weight() > budget {
            return Some(Obstacle::Records(budget));
        }
        let limit = rooms.filter(|_| demand.data_bytes > 0)?.geometry.buffered_bytes_max;
        (!self.transactions.heap.unplaced.can_take(demand.data_bytes, limit)).then_some(Obstacle::Data)
    }

    fn overcome(&self, obstacle: Obstacle, need: Need, demand: Demand, granted: u64) -> Result<()> {
        match obstacle {
            // The room that it needs may be held by its own pins.
            Obstacle::Room(_) if need == Need::Rewrite => Err(Error::Full),
            Obstacle::Room(shortage) => self.make_room(shortage, demand, granted),
            Obstacle::Records(budget) => {
                self.committer.commit_above(budget).map(|()| _ = self.store.log.purger.purge_some())
            }
            Obstacle::Data => self.wait_for_memory(demand),
        }
    }

    /// Large writers that have filled the memory go on one at a time, so that a disk gets a long run of one file
    /// where it would seek between several. Each has a head start for as long as it has waited for the disks, or until
    /// the memory is full again. So fast disks hold nobody back for long.
    fn wait_for_memory(&self, Demand { data_bytes, has_own_stream, .. }: Demand) -> Result<()> {
        let (host, limit) = (self.store.host(), self.store.geometry().buffered_bytes_max);
        if !has_own_stream {
            return self.committer.relieve_memory(data_bytes, limit, Closing::None);
        }
        let mut head_start_until = self.head_start_until.take();
        while host.uptime() < *head_start_until && self.transactions.heap.unplaced.can_take(data_bytes, limit) {
            host.sleep(HEAD_START_POLL);
        }
        let began = host.uptime();
        self.committer.relieve_memory(data_bytes, limit, Closing::None)?;
        *head_start_until = host.uptime() + (host.uptime() - began).min(HEAD_START_MAX);
        Ok(())
    }

    fn make_room(&self, first: Shortage, demand: Demand, granted: u64) -> Result<()> {
        let mut in_vain = self.in_vain.take();
        RoomSearch::new(&self.store, &self.account, &self.mover).run(first, demand, granted, &mut in_vain)
    }

    /// For a job whose [`Need::Rewrite`] was refused, once it has dropped its pins. Returns whether a search
    /// has made room.
    pub fn make_room_to_rewrite(&self) -> Result<bool> {
        let demand = Demand { data_bytes: WRITE_BYTES_MAX as u64, ..Demand::default() };
        // The search would wait for a rebalance, which needs this thread.
        match self.account.shortage(&self.store.rooms(), demand, 0).filter(|_| !is_rebalancing(&self.store)) {
            Some(shortage) => self.make_room(shortage, demand, 0).map(|()| true),
            None => Ok(false),
        }
    }

    /// Holds a bulk writer back until little is on its way to the disks, so that others' requests, and the
    /// commit that their `fsync` needs, queue behind little. An error is left for the write to meet.
    pub fn make_way(&self, bytes: u64) {
        let limit = SHORT_QUEUE_BYTES * self.store.members().code().k() as u64;
        let (host, unplaced) = (self.store.host(), &self.transactions.heap.unplaced);
        let deadline = host.uptime() + MAKING_WAY_MAX;
        self.committer.let_others_save();
        while !unplaced.can_take(bytes, limit)
            && self.committer.relieve_memory(bytes, limit, Closing::Long).is_ok()
            && host.uptime() < deadline
        {}
    }

    /// How many large writers can have a stream of their own, and what a stripe holds. Each stream keeps an
    /// open one in memory.
    pub fn own_streams(&self) -> (usize, u64) {
        let geometry = self.store.geometry();
        (
            StreamId::OWN_MAX.min((geometry.buffered_bytes_max / geometry.stripe_bytes / 2) as usize),
            geometry.stripe_bytes,
        )
    }
}
