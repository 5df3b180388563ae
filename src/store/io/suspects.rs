//! Rows where readers met damage, which wait for read repair.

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
