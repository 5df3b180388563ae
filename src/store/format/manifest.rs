//! The manifest: the table of segments, and where each page of the catalog lies.
//!
//! It is a chain of records in catalog segments. The root points to the newest, each points to
//! the one before, and the oldest is a full copy. So it is found without the catalog, and without
//! itself: a catalog segment is the same file on every disk.
//!
//! Every file depends on every record of the chain, and a disk that is alone can lose neighbouring blocks
//! together, which is beyond the parity of a batch. So each record is written twice.

use serde::{Deserialize, Serialize};

use super::batch;
use super::code::CodeRecord;
use super::shard::ROWS_MAX;
use crate::store::ids::{ColumnSet, DiskIndex, DiskSet, SegmentId, SegmentNumber};

/// The catalog's unit of change.
pub const PAGE: usize = 4096;
/// Bounds the reads that a mount makes one after another.
pub const CHAIN_MAX: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PageAt {
    pub segment: SegmentNumber,
    pub offset: u32,
}

/// Where a manifest record lies in a catalog segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub segment: SegmentId,
    pub offset: u64,
    pub len: u32,
}

#[derive(Default, Serialize, Deserialize)]
pub struct ManifestRecord {
    pub previous: Option<Position>,
    /// The disks that were not sent the rows which hold this record.
    pub lacking: DiskSet,
    pub changed: SegmentList,
    pub removed: Vec<SegmentNumber>,
    /// The length of the catalog's file.
    pub len: u64,
    /// Pages from this number on are dropped, before those below are added.
    pub pages_kept: u64,
    pub pages: Vec<PageRun>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct SegmentList {
    /// Each is a code, and the sets of columns that take turns at holding plain data.
    pub schemes: Vec<(CodeRecord, Vec<ColumnSet>)>,
    pub segments: Vec<SegmentRecord>,
}

#[derive(Serialize, Deserialize)]
pub struct SegmentRecord {
    pub id: SegmentId,
    /// An index into `schemes`, or `None` for a catalog segment.
    pub scheme: Option<usize>,
    pub disks: Vec<DiskIndex>,
    pub rows: u32,
    pub live: u64,
    pub behind: Vec<(DiskIndex, u32)>,
    pub scrubbed: u32,
}

/// Consecutive pages that lie one after another.
#[derive(Serialize, Deserialize)]
pub struct PageRun {
    pub first: u64,
    pub count: u16,
    pub at: PageAt,
}

impl PageAt {
    pub fn is_followed_by(&self, next: &PageAt) -> bool {
        self.segment == next.segment && next.offset.checked_sub(self.offset) == Some(PAGE as u32)
    }
}

impl Position {
    /// Where the record's copy starts, in a segment whose batches have a trailer. That trailer lies between the two.
    pub fn copy_offset(&self, payload: usize) -> u64 {
        batch::rows_with_trailer(self.offset.saturating_add(self.len.into()), payload).saturating_mul(payload as u64)
    }

    /// The row after all that was written with the record.
    pub fn end_row(&self, has_parity: bool, payload: usize) -> u32 {
        let last = if has_parity { self.copy_offset(payload) } else { self.offset };
        last.saturating_add(self.len.into()).div_ceil(payload as u64).min(ROWS_MAX.into()) as u32
    }
}

impl ManifestRecord {
    pub fn add_page(&mut self, page: u64, at: PageAt) {
        let continues = |run: &&mut PageRun| {
            let next = u64::from(run.at.offset) + u64::from(run.count) * PAGE as u64;
            run.count < u16::MAX
                && (run.first + u64::from(run.count), run.at.segment, next) == (page, at.segment, at.offset.into())
        };
        match self.pages.last_mut().filter(continues) {
            Some(run) => run.count += 1,
            None => self.pages.push(PageRun { first: page, count: 1, at }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::record;
    use crate::store::ids::Element;

    #[test]
    fn a_record_is_laid_out_as_the_format_page_says() {
        let disk = |index| DiskIndex::new(index).unwrap();
        let id = SegmentId { number: SegmentNumber(7), mount: 8 };
        let segment = SegmentRecord {
            id,
            scheme: Some(0),
            disks: vec![disk(9), disk(10)],
            rows: 11,
            live: 12,
            behind: vec![(disk(13), 14)],
            scrubbed: 15,
        };
        let manifest = ManifestRecord {
            previous: Some(Position { segment: SegmentId { number: SegmentNumber(2), mount: 3 }, offset: 4, len: 5 }),
            lacking: DiskSet::from_bits(6),
            changed: SegmentList { schemes: Vec::new(), segments: vec![segment] },
            removed: vec![SegmentNumber(16)],
            len: 17,
            pages_kept: 18,
            pages: vec![PageRun { first: 19, count: 20, at: PageAt { segment: SegmentNumber(21), offset: 22 } }],
        };
        let fields: [&[u8]; 7] = [
            &[1],
            &[1, 2, 3, 4, 5],
            &[6, 0],
            &[1, 7, 8, 1, 0, 2, 9, 10, 11, 12, 1, 13, 14, 15],
            &[1, 16],
            &[17, 18],
            &[1, 19, 20, 21, 22],
        ];
        assert_eq!(record::encode(&manifest), fields.concat());
    }
}
