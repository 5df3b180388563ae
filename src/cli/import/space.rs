//! A model of how the volume's space changes as files move into it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::filesystem::Filesystem;
use super::tree::Item;
use crate::code::usable_bytes;
use crate::status::Status;
use crate::store::reserve;
use crate::text::unescape_path;

/// What a name costs the catalog on every disk, with its dead pages.
const RECORD_BYTES: u64 = 512;

fn pool_of(directory: &Path) -> Option<u64> {
    Filesystem::of(directory).map(|filesystem| filesystem.pool)
}

#[derive(Clone)]
struct MemberSpace {
    pool: u64,
    /// What the volume has on it and could still take, and the free part of that.
    size: u64,
    free: u64,
}

impl MemberSpace {
    fn available(&self) -> u64 {
        self.free.saturating_sub(reserve(self.size))
    }
}

#[derive(Clone)]
pub struct SpaceModel {
    members: Vec<MemberSpace>,
    n: usize,
    pub k: usize,
    /// What `df` promises beyond the model, such as space that cleaning will free.
    error: i64,
}

impl SpaceModel {
    pub fn of(status: &Status) -> SpaceModel {
        let members = status.disks.iter().filter(|disk| disk.takes_data()).map(|disk| MemberSpace {
            // No source is on a disk that is away.
            pool: disk.idle_seconds.and_then(|_| pool_of(&unescape_path(&disk.path))).unwrap_or(u64::MAX),
            size: disk.size_bytes,
            free: disk.size_bytes.saturating_sub(disk.used_bytes + disk.lacking_bytes),
        });
        let model = SpaceModel { members: members.collect(), n: status.code.n, k: status.code.k, error: 0 };
        SpaceModel { error: status.space.free_bytes.wrapping_sub(model.free()) as i64, ..model }
    }

    pub fn count_as_deleted(&mut self, file: &Path) {
        if let (Some(pool), Ok(about)) = (file.parent().and_then(pool_of), file.metadata()) {
            self.gain(pool, about.blocks().saturating_mul(512));
        }
    }

    pub fn free(&self) -> u64 {
        let bytes = usable_bytes(self.n, self.k, &Vec::from_iter(self.members.iter().map(MemberSpace::available)));
        // Checksums take a thousandth.
        (bytes - bytes / 1000).saturating_add_signed(self.error)
    }

    /// The least space of the members in this pool.
    pub fn on(&self, pool: u64) -> u64 {
        self.members.iter().filter(|it| it.pool == pool).map(MemberSpace::available).min().unwrap_or(u64::MAX)
    }

    /// What only `df` knows of goes first. Then each new segment takes the disks with the most space.
    pub fn fill(&mut self, item: &Item) {
        let unmodelled = item.bytes.min(self.error.max(0) as u64);
        self.error -= unmodelled as i64;
        let mut left = (item.bytes - unmodelled + item.bytes / 1000).div_ceil(self.k as u64);
        let step = (left / 16).max(1 << 20);
        while left > 0 {
            self.members.sort_by_key(|member| std::cmp::Reverse(member.available()));
            self.members.iter_mut().take(self.n).for_each(|it| it.free = it.free.saturating_sub(left.min(step)));
            left -= left.min(step);
        }
        self.members.iter_mut().for_each(|it| it.free = it.free.saturating_sub(RECORD_BYTES * item.names.len() as u64));
    }

    pub fn gain(&mut self, pool: u64, bytes: u64) {
        let count = self.members.iter().filter(|member| member.pool == pool).count() as u64;
        for member in self.members.iter_mut().filter(|member| member.pool == pool) {
            (member.size, member.free) = (member.size + bytes / count, member.free + bytes / count);
        }
    }
}
