//! The sizes that follow from the size of the disks.
//!
//! They go by the sizes in the last root, which change only with a commit, so none of them changes while the
//! disks sleep.

use crate::disk::BLOCK;
use crate::store::ids::DiskSet;
use crate::store::members::{Membership, Stock};
use crate::store::segments::CELL_ROWS_MAX;

const MIB: u64 = 1 << 20;
/// The most file data that one change may store.
pub const WRITE_BYTES_MAX: usize = 1 << 20;
/// Shards grow from the first size to the second, to keep a large disk to this many of them.
const SHARD_BYTES_USUAL: u64 = 64 * MIB;
const SHARD_BYTES_MAX: u64 = 256 * MIB;
const SHARDS_PER_DISK: u64 = 1 << 16;
/// Wide codes get shorter cells, so that a stripe stays about this small.
const STRIPE_ROWS_MAX: usize = 4096;

/// What `df` leaves out of a disk.
pub fn reserve(disk_bytes: u64) -> u64 {
    (disk_bytes / 25).max((disk_bytes / 4).min(64 * MIB))
}

pub fn shard_bytes(disk_bytes: u64) -> u64 {
    let longest = (disk_bytes / SHARDS_PER_DISK).clamp(SHARD_BYTES_USUAL, SHARD_BYTES_MAX);
    (reserve(disk_bytes) / 8).clamp(16 * BLOCK as u64, longest)
}

pub fn smallest_size(members: &Membership, disks: DiskSet) -> u64 {
    disks.iter().filter_map(|disk| Some(members.records().get(&disk)?.size)).min().unwrap_or(u64::MAX)
}

#[derive(Clone, Copy)]
pub struct Geometry {
    /// Of a full catalog segment, which is also the size of a preallocated file.
    pub catalog_rows: u32,
    /// The file data in a full stripe, and in one of its cells.
    pub stripe_bytes: u64,
    pub cell_bytes: u64,
    /// What one block holds.
    pub payload: usize,
    /// The most data that may be in memory: half the cache, or five eighths with its parity. Small disks lower it
    /// to what their preallocated files could take.
    pub buffered_bytes_max: u64,
    /// What each disk preallocates, for that data and for commits.
    pub stock: Stock,
    /// The part of it that is for commits.
    pub commit_bytes: u64,
    /// What a full disk may keep of the catalog for earlier roots, before writers wait for it to go.
    pub kept_bytes_max: u64,
}

impl Geometry {
    pub fn of(members: &Membership, cache_bytes: u64) -> Geometry {
        let (code, size) = (members.code(), smallest_size(members, members.voters()));
        let (k, quarter_shard) = (code.k() as u64, (shard_bytes(size) / 4 / BLOCK as u64) as u32);
        // Powers of two, so that whole cells fill a preallocated file.
        let catalog_rows: u32 = 1 << quarter_shard.clamp(16, 4096).ilog2();
        let cell_rows = quarter_shard.min((STRIPE_ROWS_MAX / code.n()) as u32).clamp(code.w() as u32, CELL_ROWS_MAX);
        let file_bytes = u64::from(catalog_rows) * BLOCK as u64;
        let commit_bytes = (reserve(size) / 8).clamp(4 * file_bytes, 8 * file_bytes);
        // A disk's share of the data in memory, with a quarter more for padding.
        let share = |bytes: u64| bytes / k / 4 * 5;
        let data_bytes = share(cache_bytes / 2).min(size / 64).min(reserve(size) / 4);
        let data_bytes = data_bytes.clamp(share(WRITE_BYTES_MAX as u64), SHARD_BYTES_MAX);
        let with_parity = cache_bytes / 8 * 5 / code.n() as u64 * k;
        let cell_bytes = (1 << cell_rows.ilog2()) * members.payload() as u64;
        Geometry {
            catalog_rows,
            stripe_bytes: cell_bytes * k,
            cell_bytes,
            payload: members.payload(),
            buffered_bytes_max: (data_bytes / 5 * 4 * k).min(cache_bytes / 2).min(with_parity),
            stock: Stock { files: (commit_bytes + data_bytes).div_ceil(file_bytes) as usize, file_bytes },
            commit_bytes,
            kept_bytes_max: reserve(size) / 4,
        }
    }
}
