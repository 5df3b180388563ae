//! The changes to the table that no commit has finished with.

use std::collections::BTreeSet;
use std::ops::Range;

use super::database::{Database, Stored};
use super::memtable::{Key, Memtable};
use crate::catalog::records::{COUNTERS_KEY, HeapCounters, Intent, encode};
use crate::catalog::streams::StreamId;
use crate::locks::Mutex;
use crate::store::JOURNAL_RECORD_BYTES_MAX;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Totals {
    pub counters: HeapCounters,
    /// Bytes promised to files beyond those in use.
    pub reserved: u64,
    /// Those in use that only snapshots hold.
    pub held: u64,
    /// For each stream, the start and end of addresses that it has taken and not yet used.
    pub leases: [(u64, u64); StreamId::COUNT],
}

impl Totals {
    /// The bytes that `df` shows as used.
    pub fn claimed(&self) -> u64 {
        self.counters.used + self.reserved
    }
}

/// One atomic change.
#[derive(Default)]
pub struct Batch {
    pub records: Memtable,
    /// As they are afterwards.
    pub totals: Totals,
    /// Addresses that lost their last reference. They keep their places until the next commit.
    pub freed: Vec<Range<u64>>,
    /// No program can see it.
    pub is_housekeeping: bool,
    /// Its data is at leased addresses, which a journal record has no way to say.
    pub has_leased_data: bool,
}

/// The table at one moment. It holds no lock.
pub struct TableView<'a> {
    pub active: Memtable,
    pub frozen: Memtable,
    pub stored: Stored<'a>,
    pub totals: Totals,
    pub versions: Versions,
    /// The data that a journal record would have to hold, if one could be written.
    pub unlogged_bytes: Option<u64>,
}

#[derive(Clone, Copy, Default)]
pub struct Versions {
    /// Counts changes.
    pub version: u64,
    /// The version of the last change that was not housekeeping.
    pub files_version: u64,
    /// Counts attempts to commit.
    pub freezes: u64,
    /// No change is taken, since none could be saved.
    pub is_closed: bool,
}

/// What one commit is to write.
pub struct Frozen {
    pub records: Memtable,
    pub freed: Vec<Range<u64>>,
    pub versions: Versions,
}

/// What has changed since the last journal record or commit.
struct Unlogged {
    keys: BTreeSet<Key>,
    first_freed: usize,
    first_address: u64,
}

impl Unlogged {
    fn data_bytes(&self, now: &Totals) -> u64 {
        now.counters.next_address.saturating_sub(self.first_address)
    }
}

#[derive(Default)]
struct Uncommitted {
    active: Memtable,
    /// What the commit under way, or the one that failed, is to write.
    frozen: Memtable,
    totals: Totals,
    freed: Vec<Range<u64>>,
    versions: Versions,
    /// `None` once they are too many for the journal.
    unlogged: Option<Unlogged>,
}

#[derive(Default)]
pub struct Table(Mutex<Uncommitted>);

impl Uncommitted {
    fn start_logging(&mut self) -> Option<Unlogged> {
        let (first_freed, first_address) = (self.freed.len(), self.totals.counters.next_address);
        self.unlogged.replace(Unlogged { keys: BTreeSet::new(), first_freed, first_address })
    }
}

impl Table {
    /// redb is asked under the lock, so it has nothing newer than the frozen memtable.
    pub fn view<'a>(&self, database: &'a Database) -> TableView<'a> {
        let Uncommitted { active, frozen, totals, versions, unlogged, .. } = &*self.0.lock();
        TableView {
            active: active.clone(),
            frozen: frozen.clone(),
            stored: database.stored(),
            totals: *totals,
            versions: *versions,
            unlogged_bytes: unlogged.as_ref().map(|unlogged| unlogged.data_bytes(totals)),
        }
    }

    pub fn versions(&self) -> Versions {
        self.0.lock().versions
    }

    pub fn totals(&self) -> Totals {
        self.0.lock().totals
    }

    /// The memory that uncommitted records take.
    pub fn weight(&self) -> u64 {
        let changes = self.0.lock();
        // A freed range becomes a few records when it is committed.
        (changes.active.bytes() + changes.frozen.bytes() + changes.freed.len() * 256) as u64
    }

    /// About how long the next journal record would be, if one could be written, and the bytes that only a
    /// commit can free.
    pub fn backlog(&self) -> (Option<u64>, u64) {
        let changes = self.0.lock();
        let bytes = |unlogged: &Unlogged| unlogged.data_bytes(&changes.totals) + unlogged.keys.len() as u64 * 256;
        (changes.unlogged.as_ref().map(bytes), changes.freed.iter().map(|range| range.end - range.start).sum())
    }

    /// For a mount, which finds them in the table.
    pub fn load_totals(&self, totals: Totals) {
        self.0.lock().totals = totals;
    }

    pub fn set_closed(&self, is_closed: bool) {
        self.0.lock().versions.is_closed = is_closed;
    }

    pub fn apply(&self, batch: Batch) {
        let changes = &mut *self.0.lock();
        if let Some(unlogged) = &mut changes.unlogged {
            unlogged.keys.extend(batch.records.iter().map(|(key, _)| key.clone()));
            if batch.has_leased_data || unlogged.keys.len() > JOURNAL_RECORD_BYTES_MAX / 128 {
                changes.unlogged = None;
            }
        }
        changes.active.absorb(batch.records);
        changes.totals = batch.totals;
        changes.freed.extend(batch.freed.into_iter().filter(|range| !range.is_empty()));
        changes.versions.version += 1;
        if !batch.is_housekeeping {
            changes.versions.files_version = changes.versions.version;
        }
    }

    /// The changes since the last call or freeze, without their data, and the addresses of that.
    pub fn take_unlogged(&self) -> Option<(Intent, Range<u64>)> {
        let changes = &mut *self.0.lock();
        changes.unlogged.as_ref()?;
        let (unlogged, counters) = (changes.start_logging()?, changes.totals.counters);
        let record = |key: &Key| Some((key.to_vec(), changes.active.get(key)?.as_deref().map(<[u8]>::to_vec)));
        let records = unlogged.keys.iter().filter_map(record).collect();
        let intent =
            Intent { records, freed: changes.freed[unlogged.first_freed..].to_vec(), data: Vec::new(), counters };
        Some((intent, unlogged.first_address..counters.next_address))
    }

    /// Freezes every change so far. `committed` is the version that the last root has.
    pub fn freeze(&self, committed: u64) -> Frozen {
        let changes = &mut *self.0.lock();
        if changes.versions.version != committed {
            changes.active.set(COUNTERS_KEY, Some(&encode(&changes.totals.counters)));
        }
        changes.frozen.absorb(std::mem::take(&mut changes.active));
        changes.versions.freezes += 1;
        let freed = std::mem::take(&mut changes.freed);
        changes.start_logging();
        Frozen { records: changes.frozen.clone(), freed, versions: changes.versions }
    }

    /// redb has the frozen records.
    pub fn drop_frozen(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut self.0.lock().frozen);
    }
}
