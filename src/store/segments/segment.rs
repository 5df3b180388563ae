//! A segment: one shard file on each of n disks. Each band of w rows of its shards is a codeword.

use std::sync::{Arc, Weak};

use super::placement::Placement;
use crate::code::Code;
use crate::crypto::{MasterKey, Purpose};
use crate::disk::BLOCK;
use crate::disk::label::VolumeId;
use crate::store::format::block::{self, Salt};
use crate::store::format::encryption::Seal;
use crate::store::format::shard;
use crate::store::ids::{Column, ColumnSet, DiskIndex, DiskSet, SegmentId, SegmentNumber};

/// A code, and the sets of columns that take turns at holding plain data.
#[derive(Debug, PartialEq)]
pub struct Scheme {
    pub code: Code,
    pub rotations: Vec<ColumnSet>,
}

/// Held by whoever may still add rows to a segment.
#[derive(Clone)]
pub struct KeepOpen(Arc<()>);

/// A segment as it was at one moment. Each copy outside the table is a *pin*, which keeps the
/// shards from being deleted.
#[derive(Clone, Debug)]
pub struct Segment {
    pub id: SegmentId,
    /// `None` for a catalog segment, which is a plain copy on every disk.
    pub scheme: Option<Arc<Scheme>>,
    pub placement: Arc<Placement>,
    /// `None` if its blocks are plain.
    pub key: Option<MasterKey>,
    /// Rows that are flushed.
    pub rows: u32,
    /// Rows that take room, those on their way included.
    pub taken: u32,
    /// Payload bytes in use.
    pub live: u64,
    /// Disks that lack rows, each with the first row that it lacks.
    pub behind: Vec<(DiskIndex, u32)>,
    /// The last scrub that needs no more of it.
    pub scrubbed: u32,
    /// A shard has been found deleted or cut short, so its writer may hold a file that is no longer there.
    pub has_lost_rows: bool,
    pin: Arc<()>,
    keep_open: Weak<()>,
}

impl Segment {
    pub fn new(id: SegmentId, scheme: Option<Arc<Scheme>>, placement: Arc<Placement>, rows: u32) -> Segment {
        let (pin, keep_open, behind, has_lost_rows) = (Arc::new(()), Weak::new(), Vec::new(), false);
        Segment {
            id,
            scheme,
            placement,
            key: None,
            rows,
            taken: rows,
            live: 0,
            behind,
            scrubbed: 0,
            has_lost_rows,
            pin,
            keep_open,
        }
    }

    pub(super) fn keep_open(&mut self) -> KeepOpen {
        let keep_open = KeepOpen(Arc::default());
        self.keep_open = Arc::downgrade(&keep_open.0);
        keep_open
    }

    /// Tells how many copies there are, without being one.
    pub(super) fn pins(&self) -> Weak<()> {
        Arc::downgrade(&self.pin)
    }

    pub(super) fn without_pin(self) -> Segment {
        Segment { pin: Arc::default(), ..self }
    }

    /// Of the table's own copy: whether nobody can read or extend the segment.
    pub(super) fn is_unused(&self) -> bool {
        !self.is_open() && Arc::strong_count(&self.pin) == 1
    }

    pub fn number(&self) -> SegmentNumber {
        self.id.number
    }

    pub fn is_catalog(&self) -> bool {
        self.scheme.is_none()
    }

    /// Whether it is one stripe whose cells are whole shards.
    pub fn is_packed(&self) -> bool {
        self.scheme.as_ref().is_some_and(|scheme| scheme.rotations.len() == 1)
    }

    /// The disks that hold plain data, if it is packed.
    pub fn packed_disks(&self) -> DiskSet {
        let scheme = self.scheme.as_ref().filter(|_| self.is_packed());
        scheme.map_or(DiskSet::EMPTY, |scheme| self.placement.disks_of(scheme.rotations[0]))
    }

    pub fn is_open(&self) -> bool {
        self.keep_open.strong_count() > 0
    }

    /// Whether losing it would matter. A catalog segment may hold the manifest.
    pub fn matters(&self) -> bool {
        self.live > 0 || self.is_catalog() || self.is_open()
    }

    pub fn code(&self) -> Option<&Code> {
        self.placement.code()
    }

    pub fn k(&self) -> usize {
        self.placement.k()
    }

    pub fn w(&self) -> usize {
        self.placement.w()
    }

    pub fn disks(&self) -> DiskSet {
        self.placement.disks()
    }

    pub fn shard_bytes(&self) -> u64 {
        u64::from(self.rows) * BLOCK as u64
    }

    pub(super) fn taken_bytes(&self) -> u64 {
        u64::from(self.taken) * BLOCK as u64
    }

    /// What it saves the other disks that one shard stays where it is. To get the dead room of the other shards
    /// back, they would have to take this one's live data too.
    pub(super) fn settled_bytes(&self) -> u64 {
        let dead_on_each = self.payload_bytes().saturating_sub(self.live) / self.k() as u64;
        self.shard_bytes().saturating_sub(dead_on_each * self.placement.n() as u64)
    }

    /// What one of its blocks holds.
    pub fn payload(&self) -> usize {
        block::payload(self.key.is_some())
    }

    /// The data in one row.
    pub fn row_bytes(&self) -> usize {
        self.k() * self.payload()
    }

    pub fn payload_bytes(&self) -> u64 {
        u64::from(self.rows) * self.row_bytes() as u64
    }

    /// How many rows the disk has, if it holds a shard.
    pub fn rows_on(&self, disk: DiskIndex) -> u32 {
        self.behind.iter().find(|(other, _)| *other == disk).map_or(self.rows, |&(_, from)| from)
    }

    /// Part of a band does not count.
    pub fn set_rows_on(&mut self, disk: DiskIndex, rows: u32) {
        let rows = rows - rows % self.w() as u32;
        self.behind.retain(|(other, _)| *other != disk);
        if rows < self.rows {
            self.behind.push((disk, rows));
        }
    }

    /// The disks that lack any row before `end`.
    pub fn behind_at(&self, end: u32) -> DiskSet {
        self.behind.iter().filter(|(_, from)| *from < end).map(|(disk, _)| *disk).collect()
    }

    /// The disks that lack any row.
    pub fn incomplete(&self) -> DiskSet {
        self.behind_at(u32::MAX)
    }

    /// Records rows up to `end` as flushed, on all its disks but `lacking`.
    pub fn extend(&mut self, end: u32, lacking: DiskSet) {
        let had: Vec<_> = (lacking & self.disks()).iter().map(|disk| (disk, self.rows_on(disk))).collect();
        self.rows = self.rows.max(end);
        self.taken = self.taken.max(end);
        for (disk, rows) in had {
            self.set_rows_on(disk, rows);
        }
    }

    /// Its disks that are incomplete, or not among those `present`.
    pub fn lost(&self, present: DiskSet) -> DiskSet {
        (self.disks() - present) | self.incomplete()
    }

    /// Further losses that it is certain to survive, if it can be read from the disks `present`.
    pub fn margin_with(&self, present: DiskSet) -> Option<usize> {
        self.placement.margin(self.lost(present))
    }

    pub fn is_readable_with(&self, present: DiskSet) -> bool {
        self.margin_with(present).is_some()
    }

    /// What the disk's shard is called after, if it has a column.
    pub fn shard_column(&self, disk: DiskIndex) -> Option<Column> {
        self.placement.column_on(disk).filter(|_| !self.is_catalog())
    }

    pub fn salt(&self, volume: VolumeId, disk: DiskIndex) -> Salt {
        Salt::new(volume, self.id, self.shard_column(disk).unwrap_or_default())
    }

    pub fn seal(&self, volume: VolumeId, column: Option<Column>) -> Option<Seal> {
        let column = column.unwrap_or_default();
        Some(Seal::new(self.key.as_ref()?, Purpose::Segment, self.id, column, Salt::new(volume, self.id, column)))
    }

    pub fn shard_name(&self, disk: DiskIndex) -> String {
        shard::name(self.id, self.shard_column(disk))
    }
}
