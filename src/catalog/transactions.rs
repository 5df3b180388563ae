//! Keeping the table and the heap in step: views of both, changes to both, and freezing both for a commit.
//!
//! A change is worked out on a view under the writer lock, and applied only if the table is still as that
//! showed it, which it is unless the writer lost the lock. It loses it when it has to wait for a page from a
//! disk. The others then go ahead, and it starts again with that page in the cache.

use std::sync::Arc;

use rangemap::RangeSet;

use super::heap::{Appender, Closing, Heap, PlaceWriter, from_record};
use super::records::{COUNTERS_KEY, HELD_KEY, HeapCounters, Intent, RESERVED_KEY, Runs, corrupt, decode_intent, load};
use super::streams::StreamId;
use super::table::{Batch, Database, Frozen, Table, Totals};
use super::txn::{Need, RESERVED_BYTES_MAX, Ready, Txn};
use super::view::View;
use crate::error::{Error, Result};
use crate::locks::{WriterClaim, WriterLock};
use crate::store::{DiskSet, Store};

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

    /// The caller has held the writer lock since [`Transactions::can_apply`], and finishes the appender once it has
    /// let go of that.
    pub(super) fn apply<'a>(&'a self, Ready { batch, data, .. }: Ready<'a>) -> Result<Option<Appender<'a>>> {
        if !batch.is_housekeeping {
            self.store.note_use();
            if !self.heap.unplaced.is_holding() {
                // Every change ends in a commit, which needs them all.
                self.store.sleep().wake(DiskSet::ALL);
            }
        }
        // The data goes first, so that no view refers to any that cannot be found.
        let appender = data.map(|(stream, pieces)| self.heap.unplaced.begin(stream, pieces)).transpose()?;
        self.table.apply(batch);
        Ok(appender)
    }

    /// Freezes the changes so far, and starts flushing their data. Returns how many flushes hold it. Later changes are
    /// held on the SSDs if it `holds`.
    pub fn freeze(&self, committed: u64, holds: bool) -> (Frozen, usize) {
        let goes_on = self.store.log.ssds.prepare_for_commit();
        let _lock = self.writer_lock.take();
        self.heap.unplaced.set_holding(holds && goes_on);
        (self.table.freeze(committed, goes_on), self.heap.unplaced.flush(Closing::All))
    }

    pub fn set_holding(&self, is_holding: bool) {
        let _lock = self.writer_lock.take();
        self.heap.unplaced.set_holding(is_holding);
    }

    /// Brings the table to where the journal leaves it. Reads every page that it needs first.
    pub fn load(&self, journal: &[Vec<u8>], places: &mut PlaceWriter) -> Result<()> {
        let total =
            |key| self.view(|view| load::<u64>(view, key)).map(|bytes| bytes.unwrap_or(0).min(RESERVED_BYTES_MAX));
        let with_totals =
            |totals| Ok::<_, Error>(Totals { reserved: total(RESERVED_KEY)?, held: total(HELD_KEY)?, ..totals });
        let counters = self.view(|view| load(view, COUNTERS_KEY))?.map(HeapCounters::check).transpose()?;
        self.table.load_totals(with_totals(Totals { counters: counters.unwrap_or_default(), ..Totals::default() })?);
        let mut replayed = RangeSet::new();
        for record in journal {
            self.replay(decode_intent(record)?, &mut replayed, places)?;
        }
        self.table.load_totals(with_totals(self.table.totals())?);
        Ok(())
    }

    /// `replayed` has the addresses of the earlier records' data.
    fn replay(
        &self,
        (intent, runs): (Intent, Runs),
        replayed: &mut RangeSet<u64>,
        places: &mut PlaceWriter,
    ) -> Result<()> {
        let Intent { records, freed, data, counters } = intent;
        let (mut data, mut stored) = (data.as_slice(), Vec::new());
        for run in runs {
            let (addresses, place) = from_record(run)?;
            if addresses.is_empty() || addresses.end > counters.next_address || replayed.overlaps(&addresses) {
                return Err(corrupt());
            }
            replayed.insert(addresses.clone());
            stored.push(addresses.clone());
            if let Some(place) = place {
                self.store
                    .table_of(place.segment)
                    .span(place)
                    .filter(|span| !span.segment().is_catalog())
                    .ok_or_else(corrupt)?;
                places.place([(addresses, place)]);
            } else {
                let bytes = data.split_off(..(addresses.end - addresses.start) as usize).ok_or_else(corrupt)?;
                self.heap.unplaced.begin(StreamId::SHARED, vec![(addresses.start, bytes)])?.finish();
            }
        }
        let totals = Totals { counters: counters.check()?, ..self.table.totals() };
        let mut batch = Batch { totals, freed, stored, ..Batch::default() };
        records.iter().for_each(|(key, value)| batch.records.set(key, value.as_deref()));
        self.table.apply(batch);
        Ok(())
    }
}
