//! The room on one disk.
//!
//! Each disk keeps a reserve that `df` does not show, and [`Floor`] says who may dig how far into
//! it. The last quarter is for commits, so a full volume can always delete and clean.
//!
//! A disk whose reserve other programs have used up is *externally full*. While the code can do
//! without it, it counts with the size that it last had and falls behind, as if it were away.

use smallvec::SmallVec;

use crate::code::usable_bytes;
use crate::disk::{BLOCK, Room};
use crate::store::format::block::PAYLOAD;

const MIB: u64 = 1 << 20;
/// Shards grow from the first size to the second, to keep a large disk to this many of them.
pub const SHARD_BYTES_USUAL: u64 = 64 * MIB;
pub const SHARD_BYTES_MAX: u64 = 256 * MIB;
const SHARDS_PER_DISK: u64 = 1 << 16;
/// With fewer inodes than this a disk takes no new data, so that what is in memory can still go there.
const INODES_MIN: u64 = 16;
/// The data ballast takes at most one part in this many of a disk.
pub const DATA_BALLAST_SHARE: u64 = 64;

/// How much of the reserve must be left alone, in eighths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Floor {
    /// Where `df` shows nothing free, and files stop growing.
    Growth = 8,
    /// Where new names and attributes stop, so that they never take the room of overwrites.
    Records = 7,
    /// Where writers wait for the cleaner to take dead data away.
    Writer = 4,
    /// The same for mapped pages, whose program has been told that they were stored.
    WriteBack = 3,
    Mover = 2,
}

/// What is known of a disk, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Facts {
    /// `None` unless it is responsive.
    pub measured: Option<Room>,
    /// Its share of the free space, less what it must still be given.
    pub free: u64,
    pub last_size: u64,
    pub data: u64,
    pub catalog: u64,
    pub lacking: u64,
    /// The part of that for which it has no room.
    pub overdraft: u64,
    /// What the catalog may yet take for dead pages.
    pub catalog_slack: u64,
    pub ballast: u64,
    pub data_ballast: u64,
}

#[derive(Clone, Copy, Default)]
pub struct DiskRoom {
    facts: Facts,
    /// What the volume has on it, plus what is free or was before others filled it.
    pub size: u64,
    /// Nothing if it is short of inodes.
    pub free: u64,
    /// Free, less the catalog's slack.
    spare: u64,
    /// Set if it is externally full.
    taken_by_others: u64,
}

pub fn reserve(disk_bytes: u64) -> u64 {
    (disk_bytes / 25).max((disk_bytes / 4).min(64 * MIB))
}

/// The file data that disks with this much room can hold.
pub fn payload(n: usize, k: usize, rooms: impl Iterator<Item = u64>) -> u64 {
    usable_bytes(n, k, &SmallVec::<[u64; 16]>::from_iter(rooms)) / BLOCK as u64 * PAYLOAD as u64
}

/// What `df` shows for a new volume on disks of these sizes.
pub fn capacity_when_new(n: usize, k: usize, disk_bytes: &[u64]) -> u64 {
    payload(n, k, disk_bytes.iter().map(|&size| size - reserve(size)))
}

impl Facts {
    fn has_inodes(&self, count: u64) -> bool {
        self.measured.and_then(|room| room.inodes).is_none_or(|inodes| inodes >= count)
    }
}

impl DiskRoom {
    pub(super) fn new(facts: Facts) -> DiskRoom {
        let free = if facts.has_inodes(INODES_MIN) { facts.free } else { 0 };
        let ours = (free + facts.data + facts.catalog).saturating_sub(facts.overdraft);
        let low = reserve(facts.last_size) / 4;
        // One that is full has not grown. Deleted shards count until they are purged, even those that it never got.
        let ours = if free < low { ours.min(facts.last_size) } else { ours };
        let taken_by_others =
            Some(facts.last_size.saturating_sub(ours)).filter(|&taken| free < low && taken > low).unwrap_or(0);
        let spare = free.saturating_sub(facts.catalog_slack);
        DiskRoom { facts, size: ours + taken_by_others, free, spare, taken_by_others }
    }

    /// As if others had taken nothing.
    pub(super) fn excused(self) -> DiskRoom {
        let covered = self.facts.overdraft.min(self.taken_by_others);
        let facts = Facts { overdraft: self.facts.overdraft - covered, ..self.facts };
        DiskRoom { facts, spare: self.spare + self.taken_by_others - covered, ..self }
    }

    pub fn is_externally_full(&self) -> bool {
        self.taken_by_others > 0
    }

    /// Whether it has blocks to spare, and no inodes to use them with.
    pub fn is_out_of_inodes(&self) -> bool {
        self.free == 0 && self.facts.free > self.reserve() / 4
    }

    /// Free, whatever its inodes.
    pub(super) fn free_blocks(&self) -> u64 {
        self.facts.free
    }

    pub fn reserve(&self) -> u64 {
        reserve(self.size)
    }

    pub fn shard_bytes(&self) -> u64 {
        let longest = (self.size / SHARDS_PER_DISK).clamp(SHARD_BYTES_USUAL, SHARD_BYTES_MAX);
        (self.reserve() / 8).clamp(16 * BLOCK as u64, longest)
    }

    /// What file data must leave to commits, even on a disk that others have filled.
    pub(super) fn last_resort(&self) -> u64 {
        self.shard_bytes() / 2
    }

    /// What it can hold of data shards.
    pub fn capacity(&self) -> u64 {
        self.capacity_above(Floor::Growth)
    }

    pub(super) fn capacity_above(&self, floor: Floor) -> u64 {
        (self.spare + self.facts.data).saturating_sub(self.facts.overdraft + self.kept(floor))
    }

    /// The data ballast is taken out of the reserve, so that it costs no capacity.
    fn kept(&self, floor: Floor) -> u64 {
        (self.reserve() - self.facts.data_ballast.min(self.reserve() / 4)) * floor as u64 / 8
    }

    /// Negative once it has dug into its reserve.
    pub fn headroom(&self) -> i64 {
        self.spare as i64 - self.kept(Floor::Growth) as i64
    }

    pub fn above(&self, floor: Floor) -> u64 {
        self.spare.saturating_sub(self.kept(floor))
    }

    /// The rows of file data that it could take if it had to. Part of its ballast stands in for its
    /// last resort.
    pub(in crate::store) fn free_rows(&self) -> u64 {
        let free = self.facts.free + self.facts.ballast.min(self.last_resort() / 2);
        if self.facts.has_inodes(1) { free.saturating_sub(self.last_resort()) / BLOCK as u64 } else { 0 }
    }

    /// Whether it is responsive and can take `bytes` of what it lacks, with room left to commit.
    pub fn can_catch_up(&self, bytes: u64) -> bool {
        let fits = |Room { free, queued, .. }| free >= queued + bytes + self.last_resort();
        self.facts.measured.is_some_and(fits) && self.facts.has_inodes(INODES_MIN)
    }

    /// What must be freed on it to take all that it lacks, and go on taking writes.
    pub fn shortage(&self) -> u64 {
        (self.facts.lacking + self.reserve() / 2).saturating_sub(self.facts.measured.map_or(0, |room| room.free))
    }
}
