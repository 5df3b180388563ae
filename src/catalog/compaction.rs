//! Cleaning packed segments without moving any byte to another disk, so that files stay whole.
//!
//! One step empties a sparse segment into a new one of no more rows, and fills the gaps from other sparse
//! segments that have data on the same disks. Those get sparser, until one step empties two. A step is taken
//! only if it frees rows or makes a segment that is not sparse, so the cleaning ends.

use std::cmp::Reverse;
use std::ops::Range;

use super::heap::Heap;
use super::packer::Queues;
use crate::error::Result;
use crate::ranges::length;
use crate::store::{DiskIndex, DiskSet, Packing, Rooms, SegmentNumber};

/// A segment that is fuller than this is never cleaned in this way, and one that a step makes should be.
pub const SPARSE_PERCENT_MAX: u64 = 90;
const VICTIMS_TRIED: usize = 8;
/// No more segments are looked into once this many places are in memory.
const PLACES_MAX: usize = 1 << 17;

/// What is live in a packed segment.
struct Sparse {
    number: SegmentNumber,
    rows: u64,
    /// In the order in which they lie.
    runs: Vec<(DiskIndex, Range<u64>)>,
}

impl Sparse {
    fn bytes_on(&self, disk: DiskIndex) -> u64 {
        length(self.runs.iter().filter(|(on, _)| *on == disk).map(|(_, range)| range))
    }
}

pub struct Step {
    /// The segment that it empties.
    pub victim: SegmentNumber,
    pub queues: Queues,
    pub segment: (Packing, u32),
}

/// `candidates` come sparsest first, each with its rows.
pub fn plan(heap: &Heap, rooms: &Rooms, candidates: &[(SegmentNumber, u32)]) -> Result<Option<Step>> {
    let (mut sparse, mut places_left) = (Vec::new(), PLACES_MAX);
    for &(number, rows) in candidates {
        let mut places = heap.places.read(|places| places.held_by(number, 0, places_left, u64::MAX))?;
        if places.len() >= places_left {
            break;
        }
        places_left -= places.len();
        places.sort_by_key(|(_, span)| span.offset());
        let runs = places.into_iter().filter_map(|(range, span)| Some((span.sole_disk()?, range))).collect();
        sparse.push(Sparse { number, rows: rows.into(), runs });
    }
    Ok((0..sparse.len().min(VICTIMS_TRIED)).find_map(|victim| step_for(rooms, &sparse, victim)))
}

fn step_for(rooms: &Rooms, sparse: &[Sparse], victim: usize) -> Option<Step> {
    let others = sparse.iter().enumerate().filter(|(index, _)| *index != victim).map(|(_, segment)| segment);
    let (victim, mut queues) = (&sparse[victim], Queues::default());
    let sources = Vec::from_iter(std::iter::once(victim).chain(others));
    sources.iter().flat_map(|source| &source.runs).for_each(|(disk, range)| queues.push(*disk, range.clone()));

    let own = DiskSet::from_iter(victim.runs.iter().map(|(disk, _)| *disk));
    let mut order = queues.loads(rooms.geometry.payload).disks();
    order.sort_by_key(|&disk| Reverse(own.contains(disk)));
    let packing = rooms.packing_for(&order).filter(|packing| !own.is_empty() && own.is_subset(packing.data))?;
    let (data, w) = (packing.data, packing.placement.w() as u64);
    let rows_for = |bytes: u64| bytes.div_ceil(rooms.geometry.payload as u64).next_multiple_of(w);
    let needed = rows_for(own.iter().map(|disk| victim.bytes_on(disk)).max()?);
    let fillable = rows_for(data.iter().map(|disk| queues.bytes_on(disk)).min()?);

    let is_worth_it = |&rows: &u64| {
        let (mut left, mut freed) = (Vec::from_iter(data.iter().map(|_| rows * rooms.geometry.payload as u64)), 0);
        for source in &sources {
            let mut is_emptied = source.runs.iter().all(|(disk, _)| data.contains(*disk));
            for (disk, left) in data.iter().zip(&mut left) {
                is_emptied &= source.bytes_on(disk) <= *left;
                *left = left.saturating_sub(source.bytes_on(disk));
            }
            freed += if is_emptied { source.rows } else { 0 };
        }
        let is_dense = left.iter().sum::<u64>() * 100
            < rows * (data.len() * rooms.geometry.payload) as u64 * (100 - SPARSE_PERCENT_MAX);
        rows >= needed && rows <= victim.rows && (is_dense || freed > rows + rows / 16)
    };
    let rows = [fillable.min(victim.rows / w * w), needed, victim.rows / w * w].into_iter().find(is_worth_it)?;
    Some(Step { victim: victim.number, queues, segment: (packing, rows as u32) })
}
