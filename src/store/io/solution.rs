//! Verified blocks, and how to make some rows of one shard from them.

use std::ops::Range;
use std::sync::Arc;

use super::fetch::Blocks;
use crate::code::Schedule;
use crate::disk::{BLOCK, Pending};
use crate::store::format::block::{Salt, Salted};
use crate::store::segments::whole_bands;

pub struct Solution {
    pub rows: Range<u32>,
    salt: Salt,
    /// `None` if the one source is the shard itself.
    schedule: Option<Arc<Schedule>>,
    /// Each with the first of its rows that the schedule reads.
    sources: Vec<(Pending<Blocks>, u32)>,
}

impl Solution {
    /// The sources must have arrived, and be sound in all the bands of the schedule that `rows` touches.
    pub fn new(
        rows: Range<u32>,
        salt: Salt,
        schedule: Option<Arc<Schedule>>,
        sources: impl IntoIterator<Item = Pending<Blocks>>,
    ) -> Solution {
        let first_row = whole_bands(&rows, schedule.as_ref().map_or(1, |schedule| schedule.w)).start;
        Solution { rows, salt, schedule, sources: sources.into_iter().map(|blocks| (blocks, first_row)).collect() }
    }

    /// One row, as the XOR of sound blocks from any rows.
    pub fn of_blocks(row: u32, salt: Salt, sources: Vec<(Pending<Blocks>, u32)>) -> Solution {
        Solution { rows: row..row + 1, salt, schedule: Some(Schedule::sum_of(sources.len()).into()), sources }
    }

    /// The blocks themselves, if their own disk had them.
    pub fn direct(&self) -> Option<&[u8]> {
        Some(self.sources.first().filter(|_| self.schedule.is_none())?.0.peek()?.ok()?.rows(&self.rows))
    }

    /// Returns whether the result has the checksums that its sources predict.
    #[must_use]
    pub fn fill(&self, out: &mut [u8]) -> bool {
        let schedule = self.schedule.clone().unwrap_or_else(|| Schedule::sum_of(1).into());
        let bands = whole_bands(&self.rows, schedule.w);
        let sources = Vec::from_iter(self.sources.iter().filter_map(|&(ref blocks, first_row)| {
            let blocks = blocks.peek()?.ok()?;
            let rows = first_row..first_row + bands.len() as u32;
            Some(Salted { salt: blocks.salt(), first_row, blocks: blocks.rows(&rows) })
        }));
        if bands == self.rows {
            self.salt.derive(out, bands.start, &schedule, &sources);
        } else {
            let mut whole = vec![0; bands.len() * BLOCK];
            self.salt.derive(&mut whole, bands.start, &schedule, &sources);
            out.copy_from_slice(&whole[(self.rows.start - bands.start) as usize * BLOCK..][..out.len()]);
        }
        self.salt.verify(out, self.rows.start).all(|sound| sound)
    }
}
