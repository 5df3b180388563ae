//! The changes to the table that no commit has finished with.

use std::ops::Range;

use rangemap::RangeSet;

use super::database::{Database, Stored};
use super::delta::{Delta, Unlogged};
use super::memtable::Memtable;
use crate::catalog::records::{COUNTERS_KEY, HeapCounters, encode};
use crate::catalog::streams::StreamId;
use crate::locks::Mutex;
use crate::ranges::length;

/// Commits that fail one after another each leave a cut.
const CUTS_MAX: usize = 4;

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
    /// Counts the times that freed data may have lost its places.
    pub freezes: u64,
    /// No change is taken, since none could be saved.
    pub is_closed: bool,
}

/// What one commit is to write.
pub struct Frozen {
    pub records: Memtable,
    pub freed: Vec<Range<u64>>,
    pub versions: Versions,
    /// The sequence number of the first record after it.
    pub next_record: u64,
}

#[derive(Default)]
struct Uncommitted {
    active: Memtable,
    /// What the commit under way, or the one that failed, is to write.
    frozen: Memtable,
    frozen_version: u64,
    totals: Totals,
    /// The live data that has been stored since the last freeze.
    fresh: RangeSet<u64>,
    fresh_bytes: u64,
    /// What has been freed since, of older data and of fresh. No root has the second, so it need not wait for a commit.
    freed: Vec<Range<u64>>,
    short_lived: Vec<Range<u64>>,
    versions: Versions,
    /// `None` once they are too many for the journal.
    unlogged: Option<Unlogged>,
    sequence: u64,
    /// What freezes have cut off, and neither a root nor the SSDs' log has yet.
    cuts: Vec<Delta>,
}

#[derive(Default)]
pub struct Table(Mutex<Uncommitted>);

impl Uncommitted {
    /// Ends a record. `None` if its changes are too many.
    fn cut(&mut self) -> Option<Delta> {
        let (unlogged, sequence) = (self.unlogged.replace(Unlogged::default()), self.sequence);
        self.sequence += 1;
        Some(Delta {
            unlogged: unlogged?,
            records: self.active.clone(),
            counters: self.totals.counters,
            version: self.versions.version,
            sequence,
        })
    }

    fn note_freed(&mut self, addresses: Range<u64>) {
        self.freed.extend(self.fresh.gaps(&addresses));
        for fresh in self.fresh.overlapping(&addresses) {
            let part = self.short_lived.push_mut(fresh.start.max(addresses.start)..fresh.end.min(addresses.end));
            self.fresh_bytes = self.fresh_bytes.saturating_sub(part.end - part.start);
        }
        self.fresh.remove(addresses);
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
        (changes.active.bytes() + changes.frozen.bytes() + (changes.freed.len() + changes.short_lived.len()) * 256)
            as u64
    }

    /// About how long the next journal record would be, if one could be written, and the bytes that only a
    /// commit can free.
    pub fn backlog(&self) -> (Option<u64>, u64) {
        let changes = self.0.lock();
        (changes.unlogged.as_ref().map(Unlogged::bytes), length(changes.freed.iter().chain(&changes.short_lived)))
    }

    /// Whether a program has changed anything since the last freeze.
    pub fn has_file_changes(&self) -> bool {
        let changes = self.0.lock();
        changes.versions.files_version > changes.frozen_version
    }

    /// The live data that no commit has begun with.
    pub fn fresh_bytes(&self) -> u64 {
        self.0.lock().fresh_bytes
    }

    /// For a mount, which finds them in the table.
    pub fn load_totals(&self, totals: Totals) {
        self.0.lock().totals = totals;
    }

    pub fn set_closed(&self, is_closed: bool) {
        self.0.lock().versions.is_closed = is_closed;
    }

    pub fn apply(&self, mut batch: Batch) {
        let changes = &mut *self.0.lock();
        [&mut batch.stored, &mut batch.freed].into_iter().for_each(|list| list.retain(|range| !range.is_empty()));
        changes.unlogged.take_if(|unlogged| !unlogged.add(&batch.records, &batch.freed, &batch.stored));
        changes.active.absorb(batch.records);
        changes.totals = batch.totals;
        changes.fresh_bytes += length(&batch.stored);
        changes.fresh.extend(batch.stored);
        batch.freed.into_iter().for_each(|addresses| changes.note_freed(addresses));
        changes.versions.version += 1;
        if !batch.is_housekeeping {
            changes.versions.files_version = changes.versions.version;
        }
    }

    /// The records that would bring the journal up to date, in order, unless the changes are too many.
    pub fn take_unlogged(&self) -> Option<Vec<Delta>> {
        let changes = &mut *self.0.lock();
        changes.unlogged.as_ref()?;
        let mut deltas = std::mem::take(&mut changes.cuts);
        deltas.extend(changes.cut());
        Some(deltas)
    }

    /// Some that were taken have not been written, so no later record may follow them.
    pub fn note_gap(&self) {
        self.0.lock().unlogged = None;
    }

    /// One record with every change since the last freeze.
    pub fn take_all(&self) -> Delta {
        let mut changes = self.0.lock();
        let (records, freed, fresh) = (changes.active.clone(), changes.freed.clone(), changes.fresh.clone());
        let (counters, version, sequence) = (changes.totals.counters, changes.versions.version, changes.sequence);
        changes.cut();
        drop(changes);
        Delta { unlogged: Unlogged::of(&records, freed, &fresh), records, counters, version, sequence }
    }

    /// How many runs of fresh data have been freed and still have places, and their bytes.
    pub fn short_lived(&self) -> (usize, u64) {
        let changes = self.0.lock();
        (changes.short_lived.len(), length(&changes.short_lived))
    }

    /// The caller takes their places away.
    pub fn take_short_lived(&self) -> Vec<Range<u64>> {
        let changes = &mut *self.0.lock();
        changes.versions.freezes += u64::from(!changes.short_lived.is_empty());
        std::mem::take(&mut changes.short_lived)
    }

    pub fn active(&self) -> Memtable {
        self.0.lock().active.clone()
    }

    /// Freezes every change so far. `committed` is the version that the last root has. If the SSDs' log `goes_on`, it can
    /// still get the changes before the freeze, and then those after.
    pub fn freeze(&self, committed: u64, goes_on: bool) -> Frozen {
        let changes = &mut *self.0.lock();
        let cut = changes.cut().filter(|_| goes_on && changes.cuts.len() < CUTS_MAX);
        changes.cuts.extend(cut);
        if changes.versions.version != committed {
            changes.active.set(COUNTERS_KEY, Some(&encode(&changes.totals.counters)));
        }
        changes.frozen.absorb(std::mem::take(&mut changes.active));
        changes.versions.freezes += 1;
        changes.frozen_version = changes.versions.version;
        let mut freed = std::mem::take(&mut changes.freed);
        freed.append(&mut changes.short_lived);
        (changes.fresh, changes.fresh_bytes) = Default::default();
        Frozen { records: changes.frozen.clone(), freed, versions: changes.versions, next_record: changes.sequence }
    }

    /// A root has all that was frozen.
    pub fn drop_cuts(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut self.0.lock().cuts);
    }

    /// redb has the frozen records.
    pub fn drop_frozen(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut self.0.lock().frozen);
    }
}
