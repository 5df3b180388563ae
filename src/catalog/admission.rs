//! Holding a change back until there is memory and room for it.
//!
//! What is admitted must fit, because it is never dropped. So a writer that finds the disks short
//! of room does the cleaner's work itself, and hears `Full` only when nothing is left to reclaim. It
//! does all its waiting without the baton, so it holds up no reader, and no writer that needs less.

use std::sync::Arc;
use std::time::Duration;

use super::commit::Committer;
use super::heap::Heap;
use super::mover::Mover;
use super::room_search::{FailedSearch, Search, Shortage, is_rebalancing};
use super::streams::StreamId;
use super::transactions::Transactions;
use super::txn::{Need, Txn, TxnEnd, WRITE_BYTES_MAX};
use crate::error::{Error, Result};
use crate::locks::{Grip, Turn};
use crate::store::{Floor, Rooms, Store};

/// On each disk. A hard disk writes this in about 30 ms.
const SHORT_QUEUE_BYTES: u64 = 4 << 20;
/// Writers of small files do not make way, and may keep the queues long for ever.
const MAKING_WAY_MAX: Duration = Duration::from_millis(500);
/// A change that others have overtaken this often needs more pages than the cache keeps. It then
/// holds on to the baton, or it might never finish.
const OVERTAKEN_MAX: u32 = 8;

pub struct Admission {
    store: Arc<Store>,
    transactions: Arc<Transactions>,
    heap: Arc<Heap>,
    committer: Arc<Committer>,
    mover: Arc<Mover>,
    /// One writer at a time looks for room. This is the last search that found none.
    in_vain: Turn<Option<FailedSearch>>,
}

impl Admission {
    pub fn new(
        store: &Arc<Store>,
        transactions: &Arc<Transactions>,
        heap: &Arc<Heap>,
        committer: &Arc<Committer>,
        mover: &Arc<Mover>,
    ) -> Admission {
        let (store, transactions, heap) = (store.clone(), transactions.clone(), heap.clone());
        Admission {
            store,
            transactions,
            heap,
            committer: committer.clone(),
            mover: mover.clone(),
            in_vain: Turn::default(),
        }
    }

    /// Admits the change and runs it, as often as it takes.
    pub fn run<'a, T, E: From<Error>>(
        &'a self,
        need: Need,
        mut change: impl FnMut(&mut Txn<'a>) -> Result<T, E>,
    ) -> Result<T, E> {
        let (mut growth, mut overtaken) = (0, 0);
        loop {
            let (mut grip, capacity) = self.store.outage.outlast(|| self.admit(need, growth))?;
            if overtaken >= OVERTAKEN_MAX {
                grip.keep();
            }
            let mut txn = self.transactions.begin(&self.transactions.database, need, capacity);
            let result = change(&mut txn).and_then(|value| Ok(txn.check_pages().map(|()| value)?));
            match txn.finish(result.is_err()) {
                TxnEnd::Unchanged | TxnEnd::Failed => return result,
                TxnEnd::Again { growth: refused } => growth = refused,
                TxnEnd::Ready { version, batch, data } => {
                    match self.transactions.try_apply(&grip, version, batch, data)? {
                        true => return result,
                        false => overtaken += 1,
                    }
                }
            }
        }
    }

    /// `growth` is what the change is known to add to the bytes claimed. Gives the baton, and for a
    /// change that stores data, the capacity that it may claim.
    fn admit(&self, need: Need, growth: u64) -> Result<(Grip<'_>, Option<u64>)> {
        if self.store.context.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let (is_way_out, bytes) = match need {
            Need::Nothing | Need::Housekeeping => (true, 0),
            Need::Commit | Need::Records => (false, 0),
            Need::Data(bytes) | Need::WriteBack(bytes) | Need::Rewrite(bytes) => (false, bytes),
        };
        // While commits fail, a change that was accepted could not be kept.
        if !is_way_out && self.committer.error().is_some() {
            self.committer.commit_changes()?;
        }
        let mut is_stuck = false;
        loop {
            let (grip, table) = (self.transactions.take_baton(), &self.transactions.table);
            let budget = if is_stuck { self.committer.records_budget_max() } else { self.committer.records_budget() };
            // Most changes need no room, and are quicker for not asking.
            let needs_room = growth > 0 || bytes > 0 || matches!(need, Need::Records);
            let rooms = needs_room.then(|| self.store.allocator.rooms());
            rooms.as_ref().map_or_else(|| self.store.allocator.check_writable(), Rooms::check_writable)?;
            if table.versions().is_closed {
                return Err(Error::ReadOnly);
            } else if let (Need::Rewrite(_), Some(rooms)) = (need, &rooms)
                && (rooms.writable_bytes(Floor::Mover) < bytes || self.shortage(rooms, need, growth).is_some())
            {
                // The copy would lack a shard that the data has now, or needs room that its own pins may hold.
                return Err(Error::Full);
            } else if table.weight() > budget {
                drop(grip);
                match self.committer.commit_above(budget) {
                    // Deleting what could not be stored is what lets the next commit through.
                    Err(Error::Full) if is_way_out && !is_stuck => is_stuck = true,
                    other => other?,
                }
                self.store.purger.purge_some();
            } else if bytes > 0 && !self.heap.unplaced.can_take(bytes, self.store.allocator.held_bytes_max()) {
                drop(grip);
                self.committer.relieve_memory(bytes, self.store.allocator.held_bytes_max())?;
            } else if let Some(rooms) = rooms.as_ref().filter(|rooms| self.shortage(rooms, need, growth).is_some()) {
                drop(grip);
                match self.make_room(need, growth) {
                    // A disk came or went during the search, so the next may end otherwise.
                    Err(Error::Full) if self.store.members.epoch() != rooms.epoch() => {}
                    other => other?,
                }
            } else {
                return Ok((grip, rooms.filter(|_| bytes > 0).map(|rooms| rooms.capacity())));
            }
        }
    }

    /// Holds a bulk writer back until little is on its way to the disks, so that others' requests, and the
    /// commit that their `fsync` needs, queue behind little. An error is left for the write to meet.
    pub fn make_way(&self, bytes: u64) {
        let limit = SHORT_QUEUE_BYTES * self.store.members.view().code().k() as u64;
        let (host, unplaced) = (&self.store.context.host, &self.heap.unplaced);
        let deadline = host.uptime() + MAKING_WAY_MAX;
        while !unplaced.can_take(bytes, limit)
            && self.committer.relieve_memory(bytes, limit).is_ok()
            && host.uptime() < deadline
        {}
    }

    /// How many large writers can have a stream of their own, and what a stripe holds. Each stream keeps an
    /// open one in memory.
    pub fn own_streams(&self) -> (usize, u64) {
        let stripe_bytes = self.store.allocator.rooms().stripe_bytes();
        (StreamId::OWN_MAX.min((self.store.allocator.held_bytes_max() / stripe_bytes / 2) as usize), stripe_bytes)
    }

    /// For a job whose [`Need::Rewrite`] was refused, once it has dropped its pins. Returns whether a search
    /// has made room.
    pub fn make_room_to_rewrite(&self) -> Result<bool> {
        let need = Need::Rewrite(WRITE_BYTES_MAX as u64);
        // The search would wait for a rebalance, which needs this thread.
        let may_help = !is_rebalancing(&self.store) && self.shortage(&self.store.allocator.rooms(), need, 0).is_some();
        if may_help { self.make_room(need, 0).map(|()| true) } else { Ok(false) }
    }

    pub fn has_room_for_records(&self) -> bool {
        self.store.allocator.rooms().has_room_for_records(self.transactions.table.weight())
    }

    pub fn has_room_to_write_back(&self, bytes: u64) -> bool {
        bytes == 0 || self.claimed().saturating_add(bytes) <= self.store.allocator.rooms().capacity_above(Floor::Writer)
    }

    fn claimed(&self) -> u64 {
        self.transactions.table.totals().claimed()
    }

    fn shortage(&self, rooms: &Rooms, need: Need, growth: u64) -> Option<Shortage> {
        let for_data = |floor, bytes| {
            (rooms.writable_bytes(floor) < self.heap.unplaced.open_bytes() + bytes).then_some(Shortage::Physical(floor))
        };
        match need {
            _ if growth > 0 && self.claimed().saturating_add(growth) > rooms.capacity() => {
                Some(Shortage::Claimed(Floor::Growth))
            }
            Need::Nothing | Need::Housekeeping | Need::Commit => None,
            Need::Records if self.claimed() > rooms.capacity_above(Floor::Records) => {
                Some(Shortage::Claimed(Floor::Records))
            }
            Need::Records if rooms.has_room_for_records(self.transactions.table.weight()) => None,
            Need::Records => Some(Shortage::Physical(Floor::Mover)),
            Need::Data(bytes) | Need::Rewrite(bytes) => for_data(Floor::Writer, bytes),
            Need::WriteBack(bytes) => for_data(Floor::WriteBack, bytes),
        }
    }

    fn make_room(&self, need: Need, growth: u64) -> Result<()> {
        let mut in_vain = self.in_vain.take();
        let find_shortage = || self.shortage(&self.store.allocator.rooms(), need, growth);
        Search::new(&self.store, &self.transactions.table, &self.committer, &self.mover, &find_shortage)
            .run(&mut in_vain)
    }

    /// Whether a mapping may dirty more pages, which would claim `growth` bytes. It is stopped well above
    /// [`Floor::WriteBack`], since the pages that are dirty already must fit too.
    pub fn has_room_to_map(&self, growth: u64, is_storing: bool) -> bool {
        let (totals, rooms) = (self.transactions.table.totals(), self.store.allocator.rooms());
        let floor = if is_storing { Floor::Growth } else { Floor::Records };
        match growth {
            0 => totals.counters.used <= rooms.capacity_above(Floor::Writer),
            _ => totals.claimed().saturating_add(growth) <= rooms.unpledged_above(floor),
        }
    }
}
