//! The one account of space, which both `df` and admission read.
//!
//! It asks two things of a change. Its *claim* must fit: the live data and reservations, with what the change
//! adds, against what the disks would hold once cleaned. That is what `df` shows, and a change that adds nothing
//! always passes. And the disks must have the room *now*, which cleaning can always provide if the claims fit.
//!
//! Some changes cannot be refused when they come, so room is *pledged* to them beforehand. A pledge draws on the
//! reserve down to [`Floor::Overdraft`], and makes `df` smaller by the rest.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::heap::Heap;
use super::transactions::Transactions;
use super::txn::Demand;
use crate::store::{Floor, Rooms, Store};

/// Room for file data, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub total: u64,
    /// With what is reserved.
    pub used: u64,
    pub reserved: u64,
    /// By snapshots alone.
    pub held: u64,
    pub free: u64,
    /// By how much pledges make the total smaller.
    pub pledged: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shortage {
    /// The claims do not fit above this floor.
    Claims(Floor),
    /// Dead data, data in a bulkier code, or uneven disks are in the way.
    Physical,
}

pub struct Account {
    store: Arc<Store>,
    transactions: Arc<Transactions>,
    heap: Arc<Heap>,
    /// For stores to pages that the kernel has cached.
    mapped: AtomicU64,
    /// Deleting what a snapshot has makes its records about twice as large, so that room is pledged too.
    has_snapshots: AtomicBool,
    is_overdrawn: AtomicBool,
}

impl Account {
    pub(super) fn new(store: &Arc<Store>, transactions: &Arc<Transactions>, heap: &Arc<Heap>) -> Account {
        let (store, transactions, heap) = (store.clone(), transactions.clone(), heap.clone());
        Account { store, transactions, heap, mapped: 0.into(), has_snapshots: false.into(), is_overdrawn: false.into() }
    }

    pub fn space(&self) -> Space {
        let (totals, rooms) = (self.transactions.table.totals(), self.store.rooms());
        let (used, limit) = (totals.claimed(), self.limit(&rooms, Floor::Growth));
        let total = limit.max(used);
        let pledged = self.capacity(&rooms, Floor::Growth).saturating_sub(total);
        Space { total, used, reserved: totals.reserved, held: totals.held, free: total - used, pledged }
    }

    pub(super) fn claimed(&self) -> u64 {
        self.transactions.table.totals().claimed()
    }

    fn capacity(&self, rooms: &Rooms, floor: Floor) -> u64 {
        rooms.capacity(floor, self.transactions.table.totals().counters.used)
    }

    fn unclaimed(&self, rooms: &Rooms) -> u64 {
        rooms.capacity_at_most(Floor::Overdraft).saturating_sub(self.claimed())
    }

    /// The most that may be claimed above this floor.
    pub(super) fn limit(&self, rooms: &Rooms, floor: Floor) -> u64 {
        let (members, mut pledged) = (rooms.members(), self.mapped.load(SeqCst));
        if floor > Floor::Overdraft && self.has_snapshots.load(SeqCst) {
            // Every disk has the catalog, and keeps as much again for its dead pages.
            let raw_bytes = 2 * rooms.catalog_live * members.voters().len() as u64;
            pledged += raw_bytes / members.code().n() as u64 * members.code().k() as u64;
        }
        let whole = || rooms.capacity_at_most(Floor::Overdraft).saturating_sub(pledged);
        match (floor, pledged) {
            (Floor::Overdraft, _) => whole(),
            (_, 0) => self.capacity(rooms, floor),
            _ => self.capacity(rooms, floor).min(whole()),
        }
    }

    /// What stands in the way of a change. It may claim up to `granted` whatever the limit is now.
    pub(super) fn shortage(&self, rooms: &Rooms, demand: Demand, granted: u64) -> Option<Shortage> {
        let claimed = self.claimed();
        if demand.data_bytes > 0 {
            self.is_overdrawn.store(claimed > rooms.capacity_at_most(Floor::Overdraft), SeqCst);
        }
        // Records alone can use up all the room, and leave a limit of zero.
        if let Some(floor) = demand.floor
            && claimed.saturating_add(demand.growth.max(1)) > self.limit(rooms, floor).max(granted)
        {
            return Some(Shortage::Claims(floor));
        }
        let has_room = match demand.data_bytes {
            0 => rooms.has_room_for_records(self.transactions.table.weight()),
            bytes => rooms.writable_bytes(Floor::Writer) >= self.heap.unplaced.open_bytes() + bytes,
        };
        (!has_room).then_some(Shortage::Physical)
    }

    /// The most memory that uncommitted records may take. They count only once they are committed, at up to three
    /// times that on every disk, and must not carry the claims far past their limit.
    pub(super) fn records_budget(&self, rooms: &Rooms) -> u64 {
        (self.unclaimed(rooms) / rooms.members().code().k() as u64 / 8).max(rooms.geometry.stock.file_bytes / 2)
    }

    /// Whether a new name could be made without waiting.
    pub fn has_room_for_records(&self) -> bool {
        let demand = Demand { floor: Some(Floor::Records), ..Demand::default() };
        self.shortage(&self.store.rooms(), demand, 0).is_none()
    }

    /// Whether the last write found that the catalog had outgrown its part of the reserve.
    pub fn is_overdrawn(&self) -> bool {
        self.is_overdrawn.load(SeqCst)
    }

    /// The most that could be pledged to mappings.
    pub fn room_for_mappings(&self) -> u64 {
        self.unclaimed(&self.store.rooms())
    }

    /// What pledges can draw on once `df` shows nothing free.
    pub fn overdraft(&self) -> u64 {
        let rooms = self.store.rooms();
        rooms.capacity_at_most(Floor::Overdraft).saturating_sub(rooms.capacity_at_most(Floor::Growth))
    }

    /// Whoever raises it holds the writer lock, and has asked [`Account::room_for_mappings`].
    pub fn pledge_to_mappings(&self, bytes: u64) {
        self.mapped.store(bytes, SeqCst);
    }

    pub fn set_has_snapshots(&self, has_snapshots: bool) {
        self.has_snapshots.store(has_snapshots, SeqCst);
    }
}
