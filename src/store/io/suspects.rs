//! Rows where readers met damage, which wait for read repair, and those that it had to leave.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::locks::Mutex;
use crate::store::ids::{DiskIndex, SegmentNumber};
use crate::store::segments::CELL_ROWS_MAX;

const SUSPECTS_MAX: usize = 1 << 16;

pub struct Suspect {
    pub segment: SegmentNumber,
    pub disk: DiskIndex,
    pub rows: Range<u32>,
}

/// Those that start in the same run of [`CELL_ROWS_MAX`] rows are merged.
type Neighbourhood = (SegmentNumber, DiskIndex, u32);

#[derive(Default)]
pub struct Suspects(Mutex<BTreeMap<Neighbourhood, Range<u32>>>);

/// Bad rows that have been counted against their disk, and are still bad.
#[derive(Default)]
pub struct Unrepaired(Mutex<BTreeMap<Neighbourhood, [u64; CELL_ROWS_MAX as usize / 64]>>);

impl Unrepaired {
    fn bit((segment, disk): (SegmentNumber, DiskIndex), row: u32) -> (Neighbourhood, usize, u64) {
        ((segment, disk, row / CELL_ROWS_MAX), (row % CELL_ROWS_MAX / 64) as usize, 1 << (row % 64))
    }

    pub fn contains(&self, shard: (SegmentNumber, DiskIndex), row: u32) -> bool {
        let (key, word, bit) = Unrepaired::bit(shard, row);
        self.0.lock().get(&key).is_some_and(|words| words[word] & bit != 0)
    }

    pub fn set(&self, shard: (SegmentNumber, DiskIndex), rows: Range<u32>, is_unrepaired: bool) {
        let mut known = self.0.lock();
        for (key, word, bit) in rows.map(|row| Unrepaired::bit(shard, row)) {
            if known.contains_key(&key) || is_unrepaired && known.len() < SUSPECTS_MAX {
                let word = &mut known.entry(key).or_default()[word];
                *word = if is_unrepaired { *word | bit } else { *word & !bit };
            }
        }
    }
}

impl Suspect {
    fn key(&self) -> Neighbourhood {
        (self.segment, self.disk, self.rows.start / CELL_ROWS_MAX)
    }
}

impl Suspects {
    /// Returns the rows near these that were suspect already.
    pub fn add(&self, suspect: Suspect) -> Option<Range<u32>> {
        let (mut suspects, found) = (self.0.lock(), &suspect.rows);
        let known = suspects.get(&suspect.key()).cloned();
        if known.is_some() || suspects.len() < SUSPECTS_MAX {
            let earlier = known.as_ref().unwrap_or(found);
            suspects.insert(suspect.key(), earlier.start.min(found.start)..earlier.end.max(found.end));
        }
        known
    }

    pub fn first(&self) -> Option<Suspect> {
        self.0.lock().first_key_value().map(|(&(segment, disk, _), rows)| Suspect { segment, disk, rows: rows.clone() })
    }

    /// Leaves it if it has grown meanwhile.
    pub fn remove(&self, suspect: &Suspect) {
        let mut suspects = self.0.lock();
        if suspects.get(&suspect.key()) == Some(&suspect.rows) {
            suspects.remove(&suspect.key());
        }
    }
}
