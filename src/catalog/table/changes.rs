//! The changes to the table that no commit has finished with.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeSet;

use super::database::{Database, Stored};
use super::memtable::{Key, Memtable};
use crate::catalog::records::{COUNTERS_KEY, HeapCounters, Intent, encode};
use crate::catalog::streams::StreamId;
use crate::locks::Mutex;
use crate::ranges::length;

/// More changed keys or runs of data than this would seldom fit in a journal record.
const UNLOGGED_MAX: usize = 1 << 15;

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
    /// The addresses of its file data.
    pub stored: Vec<Range<u64>>,
}

/// The table at one moment. It holds no lock.
pub struct TableView<'a> {
    pub active: Memtable,
    pub frozen: Memtable,
    pub stored: Stored<'a>,
    pub totals: Totals,
    pub versions: Versions,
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
#[derive(Default)]
struct Unlogged {
    keys: BTreeSet<Key>,
    first_freed: usize,
    stored: Vec<Range<u64>>,
}

/// The same, for a journal record.
pub struct Delta {
    /// With no data yet.
    pub intent: Intent,
    pub stored: RangeSet<u64>,
    pub version: u64,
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
        self.unlogged.replace(Unlogged { first_freed: self.freed.len(), ..Unlogged::default() })
    }
}

impl Table {
    /// redb is asked under the lock, so it has nothing newer than the frozen memtable.
    pub fn view<'a>(&self, database: &'a Database) -> TableView<'a> {
        let Uncommitted { active, frozen, totals, versions, .. } = &*self.0.lock();
        TableView {
            active: active.clone(),
            frozen: frozen.clone(),
            stored: database.stored(),
            totals: *totals,
            versions: *versions,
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
        let bytes = |unlogged: &Unlogged| length(&unlogged.stored) + unlogged.keys.len() as u64 * 256;
        (changes.unlogged.as_ref().map(bytes), length(&changes.freed))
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
            for range in batch.stored.into_iter().filter(|range| !range.is_empty()) {
                match unlogged.stored.last_mut() {
                    Some(last) if last.end == range.start => last.end = range.end,
                    _ => unlogged.stored.push(range),
                }
            }
            if unlogged.keys.len().max(unlogged.stored.len()) > UNLOGGED_MAX {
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

    /// The changes since the last call or freeze, unless they are too many.
    pub fn take_unlogged(&self) -> Option<Delta> {
        let mut changes = self.0.lock();
        changes.unlogged.as_ref()?;
        let Unlogged { keys, first_freed, stored } = changes.start_logging()?;
        let (active, freed) = (changes.active.clone(), changes.freed[first_freed..].to_vec());
        let (counters, version) = (changes.totals.counters, changes.versions.version);
        drop(changes);
        let record = |key: &Key| Some((key.to_vec(), active.get(key)?.as_deref().map(<[u8]>::to_vec)));
        let intent = Intent { records: keys.iter().filter_map(record).collect(), freed, data: Vec::new(), counters };
        Some(Delta { intent, stored: stored.into_iter().collect(), version })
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
