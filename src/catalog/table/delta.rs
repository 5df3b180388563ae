//! The changes between two records of the journal.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeSet;

use super::memtable::{Key, Memtable};
use crate::catalog::records::{HeapCounters, Intent};
use crate::ranges::length;

/// More changed keys or runs of data than this would seldom fit in a journal record.
const UNLOGGED_MAX: usize = 1 << 15;

/// What has changed since the last cut.
#[derive(Default)]
pub struct Unlogged {
    keys: BTreeSet<Key>,
    freed: Vec<Range<u64>>,
    stored: Vec<Range<u64>>,
}

impl Unlogged {
    /// Stands for these records and addresses.
    pub fn of(records: &Memtable, freed: Vec<Range<u64>>, stored: &RangeSet<u64>) -> Unlogged {
        Unlogged {
            keys: records.iter().map(|(key, _)| key.clone()).collect(),
            freed,
            stored: stored.iter().cloned().collect(),
        }
    }

    /// Returns whether it is still worth keeping.
    pub fn add(&mut self, records: &Memtable, freed: &[Range<u64>], stored: &[Range<u64>]) -> bool {
        self.keys.extend(records.iter().map(|(key, _)| key.clone()));
        for (list, ranges) in [(&mut self.freed, freed), (&mut self.stored, stored)] {
            for range in ranges {
                match list.last_mut() {
                    Some(last) if last.end == range.start => last.end = range.end,
                    _ => list.push(range.clone()),
                }
            }
        }
        self.keys.len().max(self.stored.len()).max(self.freed.len()) <= UNLOGGED_MAX
    }

    /// About how long its record would be.
    pub fn bytes(&self) -> u64 {
        length(&self.stored) + self.keys.len() as u64 * 256
    }
}

/// The changes up to a cut, and the table as it was there.
pub struct Delta {
    pub(super) unlogged: Unlogged,
    pub(super) records: Memtable,
    pub(super) counters: HeapCounters,
    pub version: u64,
    /// Counts the cuts of this mount.
    pub sequence: u64,
}

impl Delta {
    /// The addresses of its new data that is still live.
    pub fn stored(&self) -> RangeSet<u64> {
        let mut stored = RangeSet::from_iter(self.unlogged.stored.iter().cloned());
        self.unlogged.freed.iter().for_each(|range| stored.remove(range.clone()));
        stored
    }

    /// With no data yet.
    pub fn into_intent(self) -> Intent {
        let record = |key: &Key| Some((key.to_vec(), self.records.get(key)?.as_deref().map(<[u8]>::to_vec)));
        let records = self.unlogged.keys.iter().filter_map(record).collect();
        Intent { records, freed: self.unlogged.freed, data: Vec::new(), counters: self.counters }
    }
}
