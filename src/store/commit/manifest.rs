//! The chain of manifest records in force: loading it, and deciding what the next one must say.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::pages::PageMap;
use super::parity;
use super::segment_list::{ListWriter, read_list};
use crate::disk::{Lane, record};
use crate::error::{Error, Result};
use crate::store::format::manifest::{CHAIN_MAX, ManifestRecord, PAGE, PageAt, PageRun, Position};
use crate::store::format::root::Root;
use crate::store::ids::{DiskSet, SegmentNumber};
use crate::store::io::Reader;
use crate::store::members::Membership;
use crate::store::segments::{Place, Placement, Segment, SegmentTable, Span};

/// redb takes memory by the length of its file, which it grows only once the pages so far are in use.
const UNWRITTEN_BYTES_MAX: u64 = 64 << 30;
/// Freed pages past this many stay in the manifest, so that a file which was once huge still passes that test.
pub const DISCARDED_PAGES_MAX: u64 = UNWRITTEN_BYTES_MAX / 2 / PAGE as u64;

#[derive(Default)]
pub struct Chain {
    /// Oldest first.
    records: Vec<Position>,
    /// Pages that have moved since the last record, and the lowest truncation since then.
    unrecorded: BTreeSet<u64>,
    pages_kept: Option<u64>,
    /// The next record must be a full copy.
    must_restart: bool,
    /// Some record lists a plain segment. Once `encrypt` has finished, such a record would make no sense.
    lists_plain: bool,
}

fn corrupt() -> Error {
    Error::Corrupt("its manifest makes no sense".into())
}

impl Chain {
    /// Fills the table of segments and the page map from the manifest that ends with `newest`, which is
    /// that of this root or of an earlier one.
    pub fn load(
        root: &Root,
        newest: Position,
        members: &Membership,
        reader: &Reader,
        table: &SegmentTable,
        map: &PageMap,
    ) -> Result<Chain> {
        let catalog = Arc::new(Placement::mirrored(members.voters()));
        let (mut records, mut next) = (Vec::new(), Some(newest));
        while let Some(position) = next {
            if records.len() == CHAIN_MAX {
                return Err(corrupt());
            }
            let record = read_record(reader, &catalog, map, position)?;
            next = record.previous;
            records.push((position, record));
        }
        let mut listed = records.iter().flat_map(|(_, record)| &record.changed.segments);
        let lists_plain = listed.any(|segment| table.read().key_for(segment.id.number).is_none());
        let chain = Chain {
            records: records.iter().rev().map(|(position, _)| *position).collect(),
            lists_plain,
            ..Chain::default()
        };
        let mut contents = Contents { members, table, map, segments: BTreeMap::new(), pages: BTreeMap::new(), len: 0 };
        records.into_iter().rev().try_for_each(|(position, record)| contents.apply(position, record))?;
        let is_sane =
            |segment: &Segment| segment.disks().is_subset(members.all()) && segment.number() < root.next_segment;
        let len_max = (4 * contents.pages.len() * PAGE) as u64 + UNWRITTEN_BYTES_MAX;
        if !contents.segments.values().all(is_sane) || contents.len > len_max {
            return Err(corrupt());
        }
        for segment in contents.segments.values_mut().filter(|segment| segment.is_catalog()) {
            segment.live = 0;
        }
        table.load(contents.segments.into_values());
        map.set_len(contents.len);
        map.place(&contents.pages);
        Ok(chain)
    }

    pub fn lies_in(&self, segment: SegmentNumber) -> bool {
        self.records.iter().any(|position| position.segment.number == segment)
    }

    pub fn restart(&mut self) {
        self.must_restart = true;
    }

    pub fn note_truncation(&mut self, pages_kept: u64) {
        self.pages_kept = Some(self.pages_kept.unwrap_or(u64::MAX).min(pages_kept));
    }

    pub fn note_moved<'a>(&mut self, pages: impl Iterator<Item = &'a u64>) {
        self.unrecorded.extend(pages);
    }

    /// Starts the next record with the segments, and gives the number of the next segment.
    pub fn draft(&mut self, table: &SegmentTable, lacking: DiskSet) -> (ManifestRecord, SegmentNumber) {
        let deltas: u64 = self.records.iter().skip(1).map(|position| u64::from(position.len)).sum();
        let is_long =
            self.records.len() >= CHAIN_MAX || self.records.first().is_none_or(|full| deltas > full.len.into());
        // The record takes the list of changed segments with it, so until it is safe the next one has
        // to say everything.
        let has_plain = self.lists_plain && table.read().iter().any(|segment| segment.key.is_none());
        let is_full = std::mem::replace(&mut self.must_restart, true) || is_long || self.lists_plain != has_plain;
        self.lists_plain &= !is_full;
        let mut record = ManifestRecord {
            previous: self.records.last().copied().filter(|_| !is_full),
            lacking,
            pages_kept: self.pages_kept.unwrap_or(u64::MAX),
            ..ManifestRecord::default()
        };
        let mut changed = ListWriter::default();
        let next_segment = table.draft(is_full, |number, segment| match segment {
            Some(segment) => {
                self.lists_plain |= segment.key.is_none();
                changed.add(segment)
            }
            None => record.removed.push(number),
        });
        (ManifestRecord { changed: changed.list, ..record }, next_segment)
    }

    /// Completes it with the pages, of which those `placed` are written together with it.
    pub fn add_pages(&self, record: &mut ManifestRecord, map: &PageMap, placed: &BTreeMap<u64, PageAt>) {
        map.list_in(record, record.previous.map(|_| &self.unrecorded), placed);
    }

    /// The record is flushed.
    pub fn push(&mut self, record: &ManifestRecord, position: Position) {
        let mut records = if record.previous.is_some() { std::mem::take(&mut self.records) } else { Vec::new() };
        records.push(position);
        *self = Chain { records, lists_plain: self.lists_plain, ..Chain::default() };
    }
}

/// Where the record before this one lies. Each record ends a state of the volume, so that is an earlier one.
pub fn previous_record(members: &Membership, reader: &Reader, map: &PageMap, position: Position) -> Option<Position> {
    read_record(reader, &Placement::mirrored(members.voters()).into(), map, position).ok()?.previous
}

/// Reads in steps, so that memory is taken only for bytes that really are on a disk.
fn read_record(reader: &Reader, catalog: &Arc<Placement>, map: &PageMap, position: Position) -> Result<ManifestRecord> {
    let has_parity = map.has_parity(position.segment.number);
    let mut segment = Segment::new(position.segment, None, catalog.clone(), 0);
    segment.key = map.cx.segments.read().key_for(segment.number());
    segment.rows = position.end_row(has_parity, segment.payload());
    let span = |offset| {
        let place = Place::in_catalog(position.segment.number, offset, position.len.into());
        Span::within(segment.clone(), place).ok_or_else(corrupt)
    };
    let (whole, mut bytes) = (span(position.offset)?, Vec::new());
    while bytes.len() < whole.len() {
        let (done, step) = (bytes.len(), (whole.len() - bytes.len()).min(4 << 20));
        bytes.resize(done + step, 0);
        for lost in parity::read(reader, &whole.clone().slice(done, step), has_parity, &mut bytes[done..])?.bytes {
            let (start, out) = (done + lost.start, &mut bytes[done..][lost]);
            let is_in_copy = has_parity && {
                let copy = span(position.copy_offset(segment.payload()))?.slice(start, out.len());
                reader.read(&[copy], out, Lane::Read)?.bytes.is_empty()
            };
            if !is_in_copy && !map.rescue_record(&whole.clone().slice(start, out.len()), out) {
                return Err(Error::Unreadable);
            }
        }
    }
    record::decode(&bytes).ok_or_else(corrupt)
}

/// What the records so far add up to.
struct Contents<'a> {
    members: &'a Membership,
    table: &'a SegmentTable,
    map: &'a PageMap,
    segments: BTreeMap<SegmentNumber, Segment>,
    pages: BTreeMap<u64, PageAt>,
    len: u64,
}

impl Contents<'_> {
    fn apply(&mut self, position: Position, record: ManifestRecord) -> Result<()> {
        record.removed.iter().for_each(|number| _ = self.segments.remove(number));
        let is_sealed = |number| self.table.read().key_for(number).is_some();
        for segment in read_list(record.changed, self.members, self.table).ok_or_else(corrupt)? {
            // Anyone could have written a plain record. With another code, a repair would seal other bytes under a used nonce.
            if segment.key.is_some() && !is_sealed(position.segment.number) {
                return Err(corrupt());
            }
            self.segments.insert(segment.number(), segment);
        }
        if let Some(segment) = self.segments.get_mut(&position.segment.number) {
            segment.extend(position.end_row(self.map.has_parity(segment.number()), segment.payload()), record.lacking);
        }
        self.len = record.len;
        self.pages.split_off(&record.pages_kept);
        record.pages.into_iter().try_for_each(|run| self.add_pages(run))
    }

    fn add_pages(&mut self, PageRun { first, count, at }: PageRun) -> Result<()> {
        // Pages must lie in rows that exist, which also bounds how many there can be.
        let bytes = u64::from(at.offset) + u64::from(count) * PAGE as u64;
        let fits = self
            .segments
            .get(&at.segment)
            .is_some_and(|segment| segment.is_catalog() && bytes <= segment.payload_bytes());
        if !fits || bytes > u32::MAX.into() || first.saturating_add(count.into()) > self.len / PAGE as u64 {
            return Err(corrupt());
        }
        let page = |index: u16| {
            (first + u64::from(index), PageAt { offset: at.offset + u32::from(index) * PAGE as u32, ..at })
        };
        self.pages.extend((0..count).map(page));
        Ok(())
    }
}
