//! Keeping the table and the heap in step: views of both, changes to both, and freezing both for a commit.
//!
//! A change is worked out on a view under the writer lock, and applied only if the table is still as that
//! showed it, which it is unless the writer lost the lock. It loses it when it has to wait for a page from a
//! disk. The others then go ahead, and it starts again with that page in the cache.

use std::sync::Arc;

use super::heap::Heap;
use super::records::{COUNTERS_KEY, HELD_KEY, HeapCounters, Intent, RESERVED_KEY, corrupt, decode, load};
use super::streams::StreamId;
use super::table::{Batch, Database, Frozen, Table, Totals};
use super::txn::{Need, NewData, RESERVED_BYTES_MAX, Ready, Txn};
use super::view::View;
use crate::error::{Error, Result};
use crate::locks::{WriterClaim, WriterLock};
use crate::store::{DiskSet, JOURNAL_RECORD_BYTES_MAX, Store};

pub struct Transactions {
    pub(super) store: Arc<Store>,
    pub(super) database: Arc<Database>,
    pub(super) table: Table,
    pub(super) heap: Arc<Heap>,
    writer_lock: WriterLock,
}

impl Transactions {
    pub fn new(store: &Arc<Store>, database: &Arc<Database>, heap: &Arc<Heap>) -> Transactions {
        let (store, database, heap) = (store.clone(), database.clone(), heap.clone());
        Transactions { store, database, table: Table::default(), heap, writer_lock: WriterLock::default() }
    }

    /// Runs `read` on a view, and again if that expires.
    pub fn view<T>(&self, mut read: impl FnMut(&View) -> T) -> T {
        loop {
            let view = View { table: &self.table, heap: &self.heap, base: self.table.view(&self.database) };
            let outcome = read(&view);
            if !view.is_expired() {
                return outcome;
            }
        }
    }

    pub fn take_writer_lock(&self) -> WriterClaim<'_> {
        self.writer_lock.take()
    }

    pub fn begin<'a>(&'a self, database: &'a Database, need: Need) -> Txn<'a> {
        Txn::new(&self.store, self.table.view(database), need)
    }

    /// False if the table has moved on since the change was worked out, or been closed.
    pub(super) fn can_apply(&self, ready: &Ready) -> bool {
        let versions = self.table.versions();
        versions.version == ready.version && !versions.is_closed
    }

    /// The caller has held the writer lock since [`Transactions::can_apply`].
    pub(super) fn apply(&self, Ready { batch, data, .. }: Ready) -> Result<()> {
        if !batch.is_housekeeping {
            self.store.note_use();
            // Every change ends in a commit, which needs them all.
            self.store.sleep().wake(DiskSet::ALL);
        }
        self.apply_batch(batch, data)
    }

    /// The data goes first, so that no view refers to any that is not there.
    fn apply_batch(&self, batch: Batch, data: NewData) -> Result<()> {
        let appended =
            data.iter().try_for_each(|&(stream, address, bytes)| self.heap.unplaced.append(stream, address, bytes));
        if appended.is_ok() {
            self.table.apply(batch);
        } else {
            // What was appended cannot be taken back, so it is freed instead.
            let mut totals = Totals { leases: batch.totals.leases, ..self.table.totals() };
            totals.counters.next_address = batch.totals.counters.next_address;
            let freed = data.iter().map(|&(_, address, bytes)| address..address + bytes.len() as u64).collect();
            self.table.apply(Batch { totals, freed, is_housekeeping: true, has_leased_data: true, ..Batch::default() });
        }
        appended
    }

    /// Freezes the changes so far, and starts flushing their data. Returns how many flushes hold it.
    pub fn freeze(&self, committed: u64) -> (Frozen, usize) {
        let _lock = self.writer_lock.take();
        (self.table.freeze(committed), self.heap.unplaced.close_and_flush())
    }

    /// The changes since the last call or freeze, unless they are too many for the journal, and the
    /// version that they lead to.
    pub fn take_intent(&self) -> Option<(Intent, u64)> {
        let _lock = self.writer_lock.take();
        let (intent, addresses) = self.table.take_unlogged()?;
        let is_small = addresses.end - addresses.start <= JOURNAL_RECORD_BYTES_MAX as u64;
        let data = is_small.then(|| self.heap.unplaced.copy(&addresses))??;
        Some((Intent { data, ..intent }, self.table.versions().version))
    }

    /// Brings the table to where the journal leaves it. Reads every page that it needs first.
    pub fn load(&self, journal: &[Vec<u8>]) -> Result<()> {
        let total =
            |key| self.view(|view| load::<u64>(view, key)).map(|bytes| bytes.unwrap_or(0).min(RESERVED_BYTES_MAX));
        let with_totals =
            |totals| Ok::<_, Error>(Totals { reserved: total(RESERVED_KEY)?, held: total(HELD_KEY)?, ..totals });
        let counters = self.view(|view| load(view, COUNTERS_KEY))?.map(HeapCounters::check).transpose()?;
        self.table.load_totals(with_totals(Totals { counters: counters.unwrap_or_default(), ..Totals::default() })?);
        for (index, record) in journal.iter().enumerate() {
            self.replay(decode(record)?, index == 0 && counters.is_none())?;
        }
        self.table.load_totals(with_totals(self.table.totals())?);
        Ok(())
    }

    /// `are_counters_lost` lets the record say where its data starts.
    fn replay(&self, Intent { records, freed, data, counters }: Intent, are_counters_lost: bool) -> Result<()> {
        let totals = self.table.totals();
        let start = counters.check()?.next_address.checked_sub(data.len() as u64);
        let start =
            start.filter(|&start| are_counters_lost || start == totals.counters.next_address).ok_or_else(corrupt)?;
        let mut batch = Batch { totals: Totals { counters, ..totals }, freed, ..Batch::default() };
        records.iter().for_each(|(key, value)| batch.records.set(key, value.as_deref()));
        self.apply_batch(batch, vec![(StreamId::SHARED, start, &data)])
    }
}
