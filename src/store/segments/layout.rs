//! Where a byte lies in a segment.
//!
//! A stripe is a run of whole bands, cut into one cell for each column. Its bytes fill the cells of its k
//! data columns in turn.

use std::ops::Range;

use super::segment::Segment;
use crate::code::Code;
use crate::disk::BLOCK;
use crate::store::ids::{ColumnSet, DiskIndex, DiskSet, SegmentNumber};

/// The rows of the longest cell, outside packed segments. The data columns also rotate once in this many rows.
pub const CELL_ROWS_MAX: u32 = 256;

/// The bands of `w` rows that these rows touch.
pub fn whole_bands(rows: &Range<u32>, w: usize) -> Range<u32> {
    rows.start - rows.start % w as u32..rows.end.next_multiple_of(w as u32)
}

/// Sets of data columns for a segment's stripes to take in turn, with as few as may be among `avoided`.
///
/// A hard disk takes as long to pass over a cell of parity as to read it. So each set stays for many
/// stripes: a disk then holds long runs of data, and seeks past the long runs of parity. A whole round must
/// still fit in what a reader reads ahead.
pub fn rotations(code: &Code, avoided: ColumnSet) -> Vec<ColumnSet> {
    const ROUND_CELLS: usize = 96;
    const STAY_MAX: usize = 12;
    let sets = code.rotations(avoided.bits());
    let stay = (ROUND_CELLS / (sets.len() * code.k())).clamp(1, STAY_MAX);
    // A single rotation is what marks a packed segment.
    let stay = if sets.len() == 1 { stay.max(2) } else { stay };
    sets.into_iter().flat_map(|set| std::iter::repeat_n(ColumnSet::from_bits(set), stay)).collect()
}

/// The shape of one stripe. Writers and readers agree because both go by this.
#[derive(Clone, Debug)]
pub struct StripeLayout {
    pub rows: Range<u32>,
    /// The columns that hold plain data.
    pub data: ColumnSet,
}

impl StripeLayout {
    pub fn of(segment: &Segment, first_row: u32, cell_rows: u32) -> StripeLayout {
        let number = segment.number().0;
        let data = match &segment.scheme {
            Some(scheme) => {
                let rotation = number.wrapping_add(u64::from(first_row / CELL_ROWS_MAX));
                scheme.rotations[(rotation % scheme.rotations.len() as u64) as usize]
            }
            // Any copy would do, so segments spread their readers.
            None => ColumnSet::from_bits(1 << (number % segment.placement.n() as u64)),
        };
        StripeLayout { rows: first_row..first_row + cell_rows, data }
    }

    /// The rows of the shortest cells that hold `len` bytes.
    pub fn cell_rows_for(len: usize, (k, w, payload): (usize, usize, usize)) -> u32 {
        len.div_ceil(payload * k).next_multiple_of(w) as u32
    }

    pub fn cell_bytes(&self) -> usize {
        self.rows.len() * BLOCK
    }
}

/// Bytes that lie in consecutive stripes of one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub segment: SegmentNumber,
    /// Where the first of those stripes starts.
    pub row: u32,
    pub cell_rows: u32,
    /// Counted in payload bytes from the start of that stripe.
    pub offset: u64,
    pub len: u64,
}

impl Place {
    /// Bytes of a catalog segment, which is one long cell.
    pub fn in_catalog(segment: SegmentNumber, offset: u64, len: u64) -> Place {
        Place { segment, row: 0, cell_rows: 1, offset, len }
    }

    pub fn slice(&self, skip: u64, len: u64) -> Place {
        Place { offset: self.offset + skip, len, ..*self }
    }

    fn fits(&self, segment: &Segment) -> bool {
        let stripe_bytes = u64::from(self.cell_rows) * segment.row_bytes() as u64;
        let stripes = segment.rows.checked_sub(self.row).and_then(|rows| rows.checked_div(self.cell_rows));
        let end = self.offset.checked_add(self.len);
        let is_in_bands = (self.row | self.cell_rows).is_multiple_of(segment.w() as u32);
        is_in_bands && stripes.zip(end).is_some_and(|(stripes, end)| end <= u64::from(stripes) * stripe_bytes)
    }

    /// Whether `next` starts where this ends, in a segment whose rows hold so many bytes.
    pub fn runs_into(&self, next: &Place, row_bytes: usize) -> bool {
        let start = |place: &Place| u128::from(place.row) * row_bytes as u128 + u128::from(place.offset);
        (self.segment, self.cell_rows) == (next.segment, next.cell_rows)
            && self.row.abs_diff(next.row).is_multiple_of(self.cell_rows)
            && start(self) + u128::from(self.len) == start(next)
    }
}

/// A place with its segment pinned, so that it can be read for as long as this lives.
#[derive(Clone)]
pub struct Span {
    segment: Segment,
    place: Place,
}

/// The part of a span that lies in one cell. A packed segment counts as cut into cells of the usual length.
#[derive(Clone, Debug)]
pub struct Piece {
    pub disk: DiskIndex,
    pub stripe: StripeLayout,
    pub rows: Range<u32>,
    /// Payload bytes of the first row that come before it.
    pub skip: usize,
    pub len: usize,
    /// What a block holds.
    pub payload: usize,
}

impl Piece {
    /// How many of its bytes lie before this row.
    pub fn bytes_before(&self, row: u32) -> usize {
        ((row - self.rows.start) as usize * self.payload).saturating_sub(self.skip).min(self.len)
    }
}

impl Span {
    /// `None` unless the place lies within the segment.
    pub fn within(segment: Segment, mut place: Place) -> Option<Span> {
        if segment.is_catalog() {
            place.cell_rows = segment.rows;
        }
        place.fits(&segment).then_some(Span { segment, place })
    }

    pub fn slice(self, skip: usize, len: usize) -> Span {
        Span { place: self.place.slice(skip as u64, len as u64), ..self }
    }

    pub fn len(&self) -> usize {
        self.place.len as usize
    }

    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// Where it starts among the bytes of its segment.
    pub fn offset(&self) -> u64 {
        u64::from(self.place.row) * self.segment.row_bytes() as u64 + self.place.offset
    }

    /// The disk that it lies on, if its segment is packed.
    pub fn sole_disk(&self) -> Option<DiskIndex> {
        self.pieces().next().map(|piece| piece.disk).filter(|_| self.segment.is_packed())
    }

    /// Whether `next` follows it on the disks, at once or from the start of the next stripe.
    pub fn is_followed_by(&self, next: &Span) -> bool {
        let (place, row_bytes) = (&self.place, self.segment.row_bytes());
        let stripes = (place.offset + place.len).div_ceil(u64::from(place.cell_rows) * row_bytes as u64);
        let end_row = u64::from(place.row) + stripes * u64::from(place.cell_rows);
        place.runs_into(&next.place, row_bytes)
            || (place.segment, end_row, 0) == (next.place.segment, next.place.row.into(), next.place.offset)
    }

    pub fn pieces(&self) -> impl Iterator<Item = Piece> {
        let (Span { segment, place }, payload) = (self, self.segment.payload());
        let (cell_bytes, k) = (u64::from(place.cell_rows) * payload as u64, segment.k() as u64);
        let (mut at, end) = (place.offset, place.offset + place.len);
        std::iter::from_fn(move || {
            let (cell, within) = (Some(at).filter(|&at| at < end)? / cell_bytes, at % cell_bytes);
            let top = place.row + (cell / k) as u32 * place.cell_rows;
            let mut stripe = StripeLayout::of(segment, top, place.cell_rows);
            if !segment.is_catalog() {
                let first = top + (within / payload as u64) as u32 / CELL_ROWS_MAX * CELL_ROWS_MAX;
                stripe.rows = first..stripe.rows.end.min(first + CELL_ROWS_MAX);
            }
            let len = (end - at).min(u64::from(stripe.rows.end - top) * payload as u64 - within);
            at += len;
            let rows = within / payload as u64..(within + len).div_ceil(payload as u64);
            Some(Piece {
                disk: segment.placement.disk_of(stripe.data.iter().nth((cell % k) as usize)?),
                stripe,
                rows: top + rows.start as u32..top + rows.end as u32,
                skip: (within % payload as u64) as usize,
                len: len as usize,
                payload,
            })
        })
    }

    /// Its bytes that cannot be had from the disks `present`, going by the records alone. The disks
    /// in `whole` count as lacking nothing.
    pub fn out_of_reach(&self, present: DiskSet, whole: DiskSet) -> Vec<Range<usize>> {
        let (segment, mut at) = (&self.segment, 0);
        let mut lost: Vec<Range<usize>> = Vec::new();
        for piece in self.pieces() {
            let is_lost = |row: u32| {
                let usable = (present - segment.behind_at(row + 1)) | whole;
                segment.placement.repair_set(piece.disk, usable, DiskSet::EMPTY).is_none()
            };
            // Disks lack only the ends of shards, so what is out of reach is the end of a piece.
            let edges = std::iter::once(piece.rows.start).chain(segment.behind.iter().map(|&(_, from)| from));
            if let Some(row) = edges.filter(|&row| piece.rows.contains(&row) && is_lost(row)).min() {
                let start = at + piece.bytes_before(row);
                match lost.last_mut() {
                    Some(last) if last.end == start => last.end = at + piece.len,
                    _ => lost.push(start..at + piece.len),
                }
            }
            at += piece.len;
        }
        lost
    }
}
