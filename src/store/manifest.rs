//! The manifest: the table of segments, and where each page of the catalog lies.
//!
//! It is a chain of records in catalog segments. The root points to the newest, each points to
//! the one before, and the oldest is a full copy. So it is found without the catalog, and without
//! itself: a catalog segment is the same file on every disk.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::block::PAYLOAD;
use super::pages::PAGE;
use super::root::{CodeRecord, Position};
use super::segment::{Place, ROWS_MAX, Segment, SegmentId};
use super::state::State;
use super::{Span, Store, mask_of};
use crate::disk::{Lane, record};
use crate::error::{Error, Result};

/// Bounds the reads that a mount makes one after another.
pub const CHAIN_MAX: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageAt {
    pub segment: u64,
    pub offset: u32,
}

#[derive(Default)]
pub struct PageMap {
    /// Pages that were never written are absent, and read as zeros.
    pub pages: BTreeMap<u64, PageAt>,
    /// The length of the catalog's file.
    pub len: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    pub previous: Option<Position>,
    /// The disks that were not sent the rows which hold this record.
    pub lacking: u64,
    schemes: Vec<(CodeRecord, Vec<u64>)>,
    segments: Vec<SegmentRecord>,
    removed: Vec<u64>,
    pub len: u64,
    /// Pages from this number on are dropped, before those below are added.
    pub pages_kept: u64,
    pages: Vec<PageRun>,
}

#[derive(Serialize, Deserialize)]
struct SegmentRecord {
    id: SegmentId,
    /// An index into `schemes`, or `None` for a catalog segment.
    scheme: Option<usize>,
    disks: Vec<u8>,
    rows: u32,
    live: u64,
    behind: Vec<(u8, u32)>,
    scrubbed: u32,
}

/// Consecutive pages that lie one after another.
#[derive(Serialize, Deserialize)]
struct PageRun {
    first: u64,
    count: u16,
    at: PageAt,
}

fn corrupt() -> Error {
    Error::Corrupt("its manifest makes no sense".into())
}

impl Position {
    pub fn end_row(&self) -> u32 {
        (self.offset.saturating_add(self.len.into()).div_ceil(PAYLOAD as u64)).min(ROWS_MAX.into()) as u32
    }
}

/// Bytes of a catalog segment, which is one long cell.
pub fn catalog_place(segment: u64, offset: u64, len: u64) -> Place {
    Place { segment, row: 0, cell_rows: 1, offset, len }
}

impl Record {
    pub fn add_segment(
        &mut self,
        number: u64,
        segment: Option<&Segment>,
        schemes: &mut Vec<Arc<super::segment::Scheme>>,
    ) {
        let Some(segment) = segment else { return self.removed.push(number) };
        let scheme = segment.scheme.as_ref().map(|scheme| {
            schemes.iter().position(|known| Arc::ptr_eq(known, scheme)).unwrap_or_else(|| {
                schemes.push(scheme.clone());
                self.schemes.push((CodeRecord::of(&scheme.code), scheme.rotations.clone()));
                schemes.len() - 1
            })
        });
        let Segment { id, rows, live, scrubbed, .. } = *segment;
        // A catalog segment's disks and live bytes follow from the members and the pages.
        let (disks, live) = if scheme.is_some() { (segment.disks.to_vec(), live) } else { (Vec::new(), 0) };
        self.segments.push(SegmentRecord { id, scheme, disks, rows, live, behind: segment.behind.clone(), scrubbed });
    }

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

    pub fn apply(self, position: Position, state: &mut State, map: &mut PageMap) -> Result<()> {
        let mut schemes = Vec::new();
        for (code, rotations) in self.schemes {
            let code = code.code().ok_or_else(corrupt)?;
            let all = mask_of(0..code.n());
            let is_data =
                |&set: &u64| set & !all == 0 && set.count_ones() as usize == code.k() && code.decodes(all & !set);
            if rotations.is_empty() || !rotations.iter().all(is_data) {
                return Err(corrupt());
            }
            schemes.push(state.intern(&code, rotations));
        }
        for number in self.removed {
            state.remove(number);
        }
        let catalog_disks = state.catalog_disks();
        for SegmentRecord { id, scheme, disks, rows, live, behind, scrubbed } in self.segments {
            let scheme = scheme.map(|index| schemes.get(index).cloned().ok_or_else(corrupt)).transpose()?;
            let disks = if scheme.is_some() { disks.into() } else { catalog_disks.clone() };
            let mut segment = Segment { rows, taken: rows, live, scrubbed, ..Segment::new(id, scheme, disks) };
            let n = segment.code().map_or(catalog_disks.len(), |code| code.n());
            let has_n_disks = segment.disks.len() == n
                && segment.disks.iter().all(|&disk| usize::from(disk) < super::DISKS_MAX)
                && segment.slots().count_ones() as usize == n;
            if !has_n_disks || rows > ROWS_MAX || live > segment.payload_bytes() || id.number >= state.root.next_segment
            {
                return Err(corrupt());
            }
            // An old record may name a disk that has left since.
            for (slot, from) in behind.into_iter().filter(|(slot, _)| segment.disks.contains(slot)).collect::<Vec<_>>()
            {
                segment.set_rows_on(slot.into(), from);
            }
            state.insert(segment);
        }
        state.update(position.segment.number, |segment| segment.extend(position.end_row(), self.lacking));
        map.len = self.len;
        map.pages.split_off(&self.pages_kept);
        for PageRun { first, count, at } in self.pages {
            // Pages must lie in rows that exist, which also bounds how many there can be.
            let bytes = u64::from(at.offset) + u64::from(count) * PAGE as u64;
            let fits = state
                .segment(at.segment)
                .is_some_and(|segment| segment.is_catalog() && bytes <= segment.payload_bytes());
            if !fits || bytes > u32::MAX.into() || first.saturating_add(count.into()) > map.len / PAGE as u64 {
                return Err(corrupt());
            }
            let pages =
                (0..count).map(|at_page| (first + u64::from(at_page), at.offset + u32::from(at_page) * PAGE as u32));
            map.pages.extend(pages.map(|(page, offset)| (page, PageAt { offset, ..at })));
        }
        Ok(())
    }
}

impl Store {
    /// Fills the table of segments and the page map. Returns the chain, oldest first.
    pub(super) fn load_manifest(&self) -> Result<Vec<Position>> {
        let mut records = Vec::new();
        let mut next = self.state().root.manifest;
        while let Some(position) = next {
            if records.len() == CHAIN_MAX {
                return Err(corrupt());
            }
            let record: Record = record::decode(&self.read_record(position)?).ok_or_else(corrupt)?;
            next = record.previous;
            records.push((position, record));
        }
        let (mut map, mut state) = (self.pages.write(), self.state.write());
        let chain = records.iter().rev().map(|(position, _)| *position).collect();
        for (position, record) in records.into_iter().rev() {
            record.apply(position, &mut state, &mut map)?;
        }
        let mut live = BTreeMap::<u64, u64>::new();
        map.pages.values().for_each(|at| *live.entry(at.segment).or_default() += PAGE as u64);
        for (number, bytes) in live {
            state.update(number, |segment| segment.live = bytes);
        }
        let members = mask_of(state.root.members.keys().copied());
        if state.segments().any(|segment| segment.slots() & !members != 0) {
            return Err(corrupt());
        }
        state.changed.clear();
        Ok(chain)
    }

    /// Reads in steps, so that memory is taken only for bytes that really are on a disk.
    fn read_record(&self, position: Position) -> Result<Vec<u8>> {
        let disks = self.state().catalog_disks();
        let segment = Segment { rows: position.end_row(), ..Segment::new(position.segment, None, disks) };
        let whole = catalog_place(position.segment.number, position.offset, position.len.into());
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < whole.len {
            let (done, step) = (bytes.len(), (position.len as usize - bytes.len()).min(4 << 20));
            let span = Span::within(segment.clone(), whole).ok_or_else(corrupt)?.slice(done, step);
            bytes.resize(done + step, 0);
            if !self.read(&[span], &mut bytes[done..], Lane::Read)?.bytes.is_empty() {
                return Err(Error::Unreadable);
            }
        }
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_laid_out_as_the_format_page_says() {
        let id = SegmentId { number: 7, mount: 8 };
        let segment = SegmentRecord {
            id,
            scheme: Some(0),
            disks: vec![9, 10],
            rows: 11,
            live: 12,
            behind: vec![(13, 14)],
            scrubbed: 15,
        };
        let manifest = Record {
            previous: Some(Position { segment: SegmentId { number: 2, mount: 3 }, offset: 4, len: 5 }),
            lacking: 6,
            schemes: Vec::new(),
            segments: vec![segment],
            removed: vec![16],
            len: 17,
            pages_kept: 18,
            pages: vec![PageRun { first: 19, count: 20, at: PageAt { segment: 21, offset: 22 } }],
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
