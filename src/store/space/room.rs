//! The room on one disk.
//!
//! Each disk keeps a reserve that `df` does not show. Part of it is preallocated, for commits and for the data
//! in memory. [`Floor`] says who may dig how far into the rest.
//!
//! A disk whose reserve other programs have used up is *crowded*. While the code can do without it, it counts
//! with the size that it last had and falls behind, as if it were away.

use smallvec::SmallVec;

use super::geometry::{reserve, shard_bytes};
use crate::code::usable_bytes;
use crate::disk::{BLOCK, Room};
use crate::store::format::block::PAYLOAD;

/// With fewer inodes than this a disk takes no new data, so that what is in memory can still go there.
const INODES_MIN: u64 = 16;
/// What a nearly full filesystem wants for itself before it takes a write.
const MARGIN_BYTES: u64 = 64 << 10;

/// How much of the reserve must be left alone, in eighths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Floor {
    /// Where `df` shows nothing free, and files stop growing.
    Growth = 8,
    /// Where new names and attributes stop.
    Records = 7,
    /// Where every other claim stops: stores to mappings, and what snapshots save of deleted files.
    Overdraft = 6,
    /// Where writers wait for the cleaner. The gap above it is what lets an overwrite succeed on a full volume.
    Writer = 4,
    Mover = 1,
}

/// What is known of a disk, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    /// `None` unless it is responsive.
    pub measured: Option<Room>,
    /// Its share of the filesystem's free space, less what it must still be given.
    pub free: u64,
    pub last_size: u64,
    pub data: u64,
    pub settled: u64,
    pub catalog: u64,
    pub lacking: u64,
    /// The part of that for which it has no room.
    pub deficit: u64,
    /// What the catalog may yet take for dead pages, and what it has taken beyond that.
    pub catalog_slack: u64,
    pub catalog_excess: u64,
    /// What it has preallocated, and what it should have.
    pub preallocated: u64,
    pub stock: u64,
    /// Its share of the largest write.
    pub write: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskRoom {
    facts: Facts,
    /// What the volume has on it, plus what is free or was before others filled it.
    pub size: u64,
    /// Free or preallocated, less the catalog's slack.
    spare: u64,
    /// Set if it is crowded.
    taken_by_others: u64,
}

/// The file data that disks with this much room can hold.
pub fn payload(n: usize, k: usize, per_block: usize, rooms: impl Iterator<Item = u64>) -> u64 {
    usable_bytes(n, k, &SmallVec::<[u64; 16]>::from_iter(rooms)) / BLOCK as u64 * per_block as u64
}

/// What `df` shows for a new volume on disks of these sizes.
pub fn capacity_when_new(n: usize, k: usize, disk_bytes: &[u64]) -> u64 {
    payload(n, k, PAYLOAD, disk_bytes.iter().map(|&size| size - reserve(size)))
}

impl Facts {
    fn has_inodes(&self, count: u64) -> bool {
        self.measured.and_then(|room| room.inodes).is_none_or(|inodes| inodes >= count)
    }
}

impl DiskRoom {
    pub(super) fn new(facts: Facts) -> DiskRoom {
        let free = if facts.has_inodes(INODES_MIN) { facts.free } else { 0 };
        let ours = (free + facts.preallocated + facts.data + facts.catalog).saturating_sub(facts.deficit);
        let low = reserve(facts.last_size) / 4;
        // One that is full has not grown. Deleted shards count until they are purged, even those that it never got.
        let ours = if free < low { ours.min(facts.last_size) } else { ours };
        let taken_by_others =
            Some(facts.last_size.saturating_sub(ours)).filter(|&taken| free < low && taken > low).unwrap_or(0);
        let spare = (free + facts.preallocated).saturating_sub(facts.catalog_slack);
        DiskRoom { facts, size: ours + taken_by_others, spare, taken_by_others }
    }

    /// As if others had taken nothing.
    pub(super) fn excused(self) -> DiskRoom {
        let covered = self.facts.deficit.min(self.taken_by_others);
        let facts = Facts { deficit: self.facts.deficit - covered, ..self.facts };
        DiskRoom { facts, spare: self.spare + self.taken_by_others - covered, ..self }
    }

    pub fn is_crowded(&self) -> bool {
        self.taken_by_others > 0
    }

    /// Whether it has blocks to spare, and no inodes to use them with.
    pub fn is_out_of_inodes(&self) -> bool {
        !self.facts.has_inodes(INODES_MIN) && self.facts.free > reserve(self.size) / 4
    }

    /// What commits could take of it, whatever its inodes.
    pub(super) fn for_commits(&self) -> u64 {
        self.facts.free + self.facts.preallocated / 4
    }

    pub(super) fn has_preallocated(&self) -> bool {
        self.facts.preallocated > 0
    }

    pub fn shard_bytes(&self) -> u64 {
        shard_bytes(self.facts.last_size)
    }

    /// What it can hold of data shards.
    pub fn capacity(&self, floor: Floor) -> u64 {
        // The excess comes and goes with each few commits, and `df` should not follow it.
        let step = self.kept(Floor::Growth) - self.kept(Floor::Records);
        let excess = if floor > Floor::Overdraft { self.facts.catalog_excess.min(step) } else { 0 };
        (self.spare + self.facts.data + excess).saturating_sub(self.facts.deficit + self.kept(floor))
    }

    /// The data that it really has, and that cleaning would leave on it.
    pub(super) fn settled(&self) -> u64 {
        self.facts.settled.saturating_sub(self.facts.lacking)
    }

    /// The preallocated files and the room for one write are part of the reserve, except on tiny disks.
    fn kept(&self, floor: Floor) -> u64 {
        let (whole, Facts { stock, write, .. }) = (reserve(self.size), self.facts);
        let rest = whole - (stock + write).min(whole / 8 * 3);
        stock + if floor > Floor::Writer { write } else { 0 } + rest * floor as u64 / 8
    }

    /// Negative once it has dug into its reserve.
    pub fn headroom(&self) -> i64 {
        self.spare as i64 - self.kept(Floor::Growth) as i64
    }

    pub fn above(&self, floor: Floor) -> u64 {
        self.spare.saturating_sub(self.kept(floor))
    }

    /// The rows of file data that its filesystem would take now.
    pub(in crate::store) fn free_rows(&self) -> u64 {
        if self.facts.has_inodes(1) { self.facts.free.saturating_sub(MARGIN_BYTES) / BLOCK as u64 } else { 0 }
    }

    /// Whether it is responsive and its filesystem would take `bytes`, ahead of whatever it lacks.
    pub fn can_take(&self, bytes: u64) -> bool {
        let fits = |Room { free, queued, .. }| free >= queued + bytes + MARGIN_BYTES;
        self.facts.measured.is_some_and(fits) && self.facts.has_inodes(1)
    }

    /// Whether it can take `bytes` of what it lacks, and still have its preallocated files.
    pub fn can_catch_up(&self, bytes: u64) -> bool {
        self.can_take(bytes + self.facts.stock - self.facts.preallocated) && self.facts.has_inodes(INODES_MIN)
    }

    /// What must be freed on it to take all that it lacks, and go on taking writes.
    pub fn shortage(&self) -> u64 {
        let free = self.facts.measured.map_or(0, |room| room.free) + self.facts.preallocated;
        (self.facts.lacking + self.kept(Floor::Writer)).saturating_sub(free)
    }
}
