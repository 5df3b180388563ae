//! The seam between the engine and the machine.
//!
//! The engine reaches directories, the clock and chance only through these traits, so that all of
//! it also runs on simulated disks from a seed. It assumes of a disk only that bytes survive a
//! power cut once [`File::sync`] returns, names once [`Dir::sync`] does, and that a torn write
//! harms no 4 KiB block outside its own range.

mod buffer;
mod drive;
pub mod hardware;
pub mod label;
mod lock;
mod mapping;
mod pending;
mod pulse;
mod reader;
mod head;
mod real;
pub mod record;
pub mod search;
mod site;
mod slow_blocks;
mod uuid;
mod writer;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

pub use buffer::Buffer;
pub use drive::{Drive, Lane, Room};
pub use hardware::{Backing, tidy};
pub use pending::{Fault, Pending};
pub use real::real_host;
pub use writer::ShardWriter;

use crate::options::IoMode;

/// The size and alignment of every read and write.
pub const BLOCK: usize = 4096;

/// The names that a member's directory holds.
pub mod names {
    pub const TOP: &str = ".";
    pub const LABEL: &str = "label";
    pub const ROOTS: &str = "roots";
    pub const JOURNAL: &str = "journal";
    pub const SHARDS: &str = "shards";
    pub const FIXED: [&str; 4] = [LABEL, ROOTS, JOURNAL, SHARDS];
    /// A number follows.
    pub const RESERVE: &str = "reserve.";

    /// Whether it is a preallocated file. Formats 1 and 2 call theirs ballast.
    pub fn is_reserve(name: &str) -> bool {
        name.strip_prefix(RESERVE).is_some_and(|number| number.parse::<u32>().is_ok())
            || ["ballast", "ballast.data"].contains(&name)
    }

    pub fn is_ours(name: &str) -> bool {
        FIXED.contains(&name) || is_reserve(name)
    }
}

pub trait Host: Send + Sync {
    fn open(&self, path: &Path, io: IoMode) -> io::Result<Arc<dyn Dir>>;
    /// Makes a directory, and those above it, unless it is there. Fails unless it is then this user's alone.
    fn make_private(&self, path: &Path) -> io::Result<()>;
    fn now(&self) -> SystemTime;
    /// Since 1970, or 0 before.
    fn seconds_now(&self) -> u64 {
        self.now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
    }
    /// A clock that never goes back.
    fn uptime(&self) -> Duration;
    /// The same from any start, and it goes on while the machine is suspended.
    fn uptime_with_suspend(&self) -> Duration {
        self.uptime()
    }
    fn sleep(&self, time: Duration);
    fn random(&self) -> u64;
    /// False if disk requests should run on the caller's thread, in the order they are made.
    fn is_threaded(&self) -> bool;
}

/// One open directory. It stays the same directory whatever happens to its path, so nothing is
/// ever written into the mount point that a disk leaves behind. Names are relative to it.
pub trait Dir: Send + Sync {
    fn site(&self) -> Site;
    fn backing(&self) -> Backing {
        Backing::default()
    }
    /// The disks that a glance shows to lie beneath it, for when it has turned out to be none itself.
    fn disks_below(&self) -> Vec<search::Sighting> {
        Vec::new()
    }
    fn list(&self, folder: &str) -> io::Result<Vec<OsString>>;
    fn length(&self, name: &str) -> io::Result<u64>;
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;
    /// Makes the shard folder unless it is there.
    fn make_shard_folder(&self) -> io::Result<()>;
    /// Removes a file, or the empty shard folder.
    fn remove(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn sync(&self, folder: &str) -> io::Result<()>;
    fn free(&self) -> io::Result<Free>;
    /// Claims the directory until it is dropped.
    fn lock(&self) -> io::Result<Lock>;
    /// Tells those who find it locked that it will soon be free.
    fn announce_closing(&self);
    /// Checks, without waking the disk, that the path still leads to this directory and that its
    /// files are there. Returns whether someone else has added or removed shards since last time.
    fn probe(&self, writable: bool) -> io::Result<bool>;
}

/// Offsets, lengths and buffers are multiples of [`BLOCK`].
pub trait File: Send + Sync {
    /// Reads the device rather than a cache where it can. Is short only at the end of the file.
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Lets `fill` store into a mapping of the file itself.
    fn write_mapped(&self, offset: u64, len: usize, fill: &mut dyn FnMut(&mut [u8])) -> io::Result<()>;
    /// Takes disk space for this range without changing the length.
    fn reserve(&self, offset: u64, len: u64) -> io::Result<()>;
    /// Gives back what it has set aside for more writes.
    fn end_writes(&self) {}
    /// The disk space that it takes, written or reserved.
    fn allocated(&self) -> io::Result<u64>;
    /// Gives up the disk space past `bytes`, and the file's contents with it.
    fn keep_only(&self, bytes: u64) -> io::Result<()>;
    /// Fails with `NotFound` if the file has been deleted, since that flush saved nothing.
    fn sync(&self) -> io::Result<()>;
    fn length(&self) -> io::Result<u64>;
}

/// What a directory's filesystem has left.
#[derive(Clone, Copy, Debug, Default)]
pub struct Free {
    pub bytes: u64,
    /// `None` where there is no limit.
    pub inodes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// Creates the file if need be, and never truncates it.
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    Taken,
    InUse,
    Closing,
}

/// Where a directory is now.
#[derive(Clone, Debug, Default)]
pub struct Site {
    /// With symbolic links resolved.
    pub real_path: PathBuf,
    /// Equal for directories that draw on the same free space.
    pub device: u64,
    /// Equal for directories that fail together, as far as can be told without their [`Backing`].
    pub hardware: String,
    pub identity: Identity,
}

/// What tells one directory from any other that takes its path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Made from the filesystem's UUID where that can be had. Otherwise it fits in 32 bits, and is
    /// a device number or zero, as it also is for XFS in the roots of older releases.
    pub filesystem: u64,
    pub inode: u64,
    /// Seconds and nanoseconds since 1970, where the filesystem records it.
    pub born: Option<(u64, u32)>,
}

impl Identity {
    /// `None` if either has only a device number, which can pass to another disk at any boot.
    pub fn shares_filesystem(&self, other: &Identity) -> Option<bool> {
        let is_lasting = |identity: &Identity| identity.filesystem > u32::MAX.into();
        (is_lasting(self) && is_lasting(other)).then_some(self.filesystem == other.filesystem)
    }

    /// Without a birth time nothing is proved, since inode numbers are reused. Directories that one
    /// command made on several new filesystems can agree in both, so where the filesystems cannot be
    /// told apart the path has to agree too.
    pub fn proves_same(&self, other: &Identity, is_same_path: bool) -> bool {
        self.born.is_some()
            && (self.inode, self.born) == (other.inode, other.born)
            && self.shares_filesystem(other).unwrap_or(is_same_path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_number_neither_proves_nor_disproves_a_directory() {
        let on = |filesystem| Identity { filesystem, inode: 131, born: Some((1_700_000_000, 4)) };
        let (sdb, sdc, uuid, other_uuid) = (on(0x810), on(0x820), on(7 << 40), on(9 << 40));
        for now in [sdb, sdc, uuid] {
            assert!(sdb.proves_same(&now, true) && !sdb.proves_same(&now, false));
            assert!(!sdb.proves_same(&Identity { born: Some((1_700_000_001, 4)), ..now }, true));
        }
        assert!(uuid.proves_same(&uuid, false) && !uuid.proves_same(&other_uuid, true));
        let unborn = Identity { born: None, ..uuid };
        assert!(!unborn.proves_same(&unborn, true));
    }
}
