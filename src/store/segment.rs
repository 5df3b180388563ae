//! Segments, and where a byte lies in one.
//!
//! A segment is one shard file on each of n disks. Blocks in the same row of its shards form a
//! codeword. A stripe is a run of rows, cut into one cell for each column; its bytes fill the
//! cells of its k data columns in turn.

use std::ops::Range;
use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use super::block::{PAYLOAD, Salt};
use super::{mask_of, ones};
use crate::code::Code;
use crate::disk::label::VolumeId;
use crate::disk::{BLOCK, names};

/// The rows of the longest cell. The data columns also rotate once in this many rows.
pub const CELL_ROWS_MAX: u32 = 256;
/// Far above any segment that we write, and low enough that no arithmetic on rows overflows.
pub const ROWS_MAX: u32 = 1 << 22;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentId {
    pub number: u64,
    /// The random id of the mount that made it.
    pub mount: u64,
}

/// A code, and the sets of columns that take turns at holding plain data.
#[derive(Debug, PartialEq)]
pub struct Scheme {
    pub code: Code,
    pub rotations: Vec<u64>,
}

impl Scheme {
    pub fn data_columns(&self, segment: SegmentId, first_row: u32) -> u64 {
        let turn = segment.number.wrapping_add(u64::from(first_row / CELL_ROWS_MAX));
        self.rotations[(turn % self.rotations.len() as u64) as usize]
    }
}

/// While a copy of this lives outside the table, the segment's shards are not deleted.
#[derive(Clone, Debug)]
pub struct Segment {
    pub id: SegmentId,
    /// `None` for a catalog segment, which is a plain copy on every disk.
    pub scheme: Option<Arc<Scheme>>,
    /// The disk of each column.
    pub disks: Arc<[u8]>,
    /// Rows that are flushed.
    pub rows: u32,
    /// Rows that take room, those on their way included.
    pub taken: u32,
    /// Payload bytes in use.
    pub live: u64,
    /// Disks that lack rows, each with the first row that it lacks.
    pub behind: Vec<(u8, u32)>,
    /// The last scrub that needs no more of it.
    pub scrubbed: u32,
    pub(super) pin: Arc<()>,
    /// Held by whoever may still add rows.
    pub(super) lease: Weak<()>,
}

impl Segment {
    pub(super) fn new(id: SegmentId, scheme: Option<Arc<Scheme>>, disks: Arc<[u8]>) -> Segment {
        let (pin, lease) = (Arc::new(()), Weak::new());
        Segment { id, scheme, disks, rows: 0, taken: 0, live: 0, behind: Vec::new(), scrubbed: 0, pin, lease }
    }

    pub fn is_catalog(&self) -> bool {
        self.scheme.is_none()
    }

    pub fn is_open(&self) -> bool {
        self.lease.strong_count() > 0
    }

    /// Whether losing it would matter. A catalog segment may hold the manifest.
    pub fn matters(&self) -> bool {
        self.live > 0 || self.is_catalog() || self.is_open()
    }

    pub fn code(&self) -> Option<&Code> {
        self.scheme.as_ref().map(|scheme| &scheme.code)
    }

    pub fn k(&self) -> usize {
        self.code().map_or(1, Code::k)
    }

    pub fn shard_bytes(&self) -> u64 {
        u64::from(self.rows) * BLOCK as u64
    }

    pub fn payload_bytes(&self) -> u64 {
        u64::from(self.rows) * (self.k() * PAYLOAD) as u64
    }

    pub fn slot(&self, column: usize) -> usize {
        self.disks[column].into()
    }

    pub fn column_on(&self, slot: usize) -> Option<usize> {
        self.disks.iter().position(|&disk| usize::from(disk) == slot)
    }

    pub fn slots(&self) -> u64 {
        mask_of(self.disks.iter().map(|&disk| disk.into()))
    }

    /// The columns that lie on these disks.
    pub fn columns_on(&self, slots: u64) -> u64 {
        mask_of((0..self.disks.len()).filter(|&column| super::has(slots, self.slot(column))))
    }

    /// How many rows the disk has, if it holds a column.
    pub fn rows_on(&self, slot: usize) -> u32 {
        self.behind.iter().find(|(disk, _)| usize::from(*disk) == slot).map_or(self.rows, |&(_, from)| from)
    }

    pub(super) fn set_rows_on(&mut self, slot: usize, rows: u32) {
        self.behind.retain(|(disk, _)| usize::from(*disk) != slot);
        if rows < self.rows {
            self.behind.push((slot as u8, rows));
        }
    }

    /// The disks that lack any row before `end`.
    pub fn slots_behind(&self, end: u32) -> u64 {
        mask_of(self.behind.iter().filter(|(_, from)| *from < end).map(|(disk, _)| usize::from(*disk)))
    }

    /// Records rows up to `end` as flushed, on all its disks but `lacking`.
    pub(super) fn extend(&mut self, end: u32, lacking: u64) {
        let had: Vec<_> = ones(lacking & self.slots()).map(|slot| (slot, self.rows_on(slot))).collect();
        self.rows = self.rows.max(end);
        self.taken = self.taken.max(end);
        for (slot, rows) in had {
            self.set_rows_on(slot, rows);
        }
    }

    /// Further losses that it is certain to survive without these columns.
    pub fn margin(&self, lost: u64) -> Option<usize> {
        match self.code() {
            Some(code) => code.margin(lost),
            None => self.disks.len().checked_sub(lost.count_ones() as usize + 1),
        }
    }

    /// Columns within `usable` whose XOR is `column`, which is itself the best answer.
    pub(super) fn recipe(&self, column: usize, usable: u64, costly: u64) -> Option<u64> {
        match self.code() {
            _ if super::has(usable, column) => Some(1 << column),
            Some(code) => code.recipe(column, usable, costly),
            None => ones(usable & !costly).chain(ones(usable)).next().map(|copy| 1 << copy),
        }
    }

    pub(super) fn salt(&self, volume: VolumeId, column: usize) -> Salt {
        Salt::new(volume, self.id, if self.is_catalog() { 0 } else { column })
    }

    pub(super) fn shard_name(&self, column: usize) -> String {
        shard_name(self.id, self.is_catalog(), column)
    }
}

pub(super) fn shard_name(SegmentId { number, mount }: SegmentId, is_catalog: bool, column: usize) -> String {
    let ending = if is_catalog { "catalog".into() } else { column.to_string() };
    format!("{}/{number:010x}-{mount:016x}.{ending}", names::SHARDS)
}

/// The segment number in the name of one of our shard files.
pub(super) fn number_in_name(name: &str) -> Option<u64> {
    let (number, rest) = name.split_once('-')?;
    let (mount, ending) = rest.split_once('.')?;
    let ours = mount.len() == 16 && u64::from_str_radix(mount, 16).is_ok();
    u64::from_str_radix(number, 16).ok().filter(|_| ours && (ending == "catalog" || ending.parse::<u8>().is_ok()))
}

/// Bytes that lie in consecutive stripes of one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub segment: u64,
    /// Where the first of those stripes starts.
    pub row: u32,
    pub cell_rows: u32,
    /// Counted in payload bytes from the start of that stripe.
    pub offset: u64,
    pub len: u64,
}

/// The part of a place that lies in one cell.
#[derive(Clone, Debug)]
pub(super) struct Piece {
    pub column: usize,
    pub data_columns: u64,
    pub cell: Range<u32>,
    pub rows: Range<u32>,
    /// Payload bytes of the first row that come before it.
    pub skip: usize,
    pub len: usize,
}

impl Place {
    pub fn slice(&self, skip: u64, len: u64) -> Place {
        Place { offset: self.offset + skip, len, ..*self }
    }

    /// Whether it lies within the segment. Nothing else here may be used otherwise.
    pub fn fits(&self, segment: &Segment) -> bool {
        let stripe_bytes = u64::from(self.cell_rows) * (segment.k() * PAYLOAD) as u64;
        let stripes = segment.rows.checked_sub(self.row).and_then(|rows| rows.checked_div(self.cell_rows));
        let end = self.offset.checked_add(self.len);
        stripes.zip(end).is_some_and(|(stripes, end)| end <= u64::from(stripes) * stripe_bytes)
    }

    /// Whether `next` starts where this ends, in a segment with `k` data columns.
    pub fn runs_into(&self, next: &Place, k: usize) -> bool {
        let start = |place: &Place| u128::from(place.row) * (k * PAYLOAD) as u128 + u128::from(place.offset);
        (self.segment, self.cell_rows) == (next.segment, next.cell_rows)
            && self.row.abs_diff(next.row).is_multiple_of(self.cell_rows)
            && start(self) + u128::from(self.len) == start(next)
    }

    pub(super) fn pieces(self, segment: &Segment) -> impl Iterator<Item = Piece> {
        let (cell_bytes, k) = (u64::from(self.cell_rows) * PAYLOAD as u64, segment.k() as u64);
        let (mut at, end) = (self.offset, self.offset + self.len);
        std::iter::from_fn(move || {
            let (cell, within) = (Some(at).filter(|&at| at < end)? / cell_bytes, at % cell_bytes);
            let top = self.row + (cell / k) as u32 * self.cell_rows;
            let data_columns = match &segment.scheme {
                Some(scheme) => scheme.data_columns(segment.id, top),
                None => 1 << (segment.id.number % segment.disks.len() as u64),
            };
            let len = (end - at).min(cell_bytes - within);
            at += len;
            let rows = within / PAYLOAD as u64..(within + len).div_ceil(PAYLOAD as u64);
            Some(Piece {
                column: ones(data_columns).nth((cell % k) as usize)?,
                data_columns,
                cell: top..top + self.cell_rows,
                rows: top + rows.start as u32..top + rows.end as u32,
                skip: (within % PAYLOAD as u64) as usize,
                len: len as usize,
            })
        })
    }
}
