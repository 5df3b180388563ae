//! Keeps the start of a shard in one piece on ext4.
//!
//! ext4 sets aside blocks for a file by the length that it has so far, so the first 8 MiB come in four pieces. On a disk
//! that has been in use, those lie far apart. So a shard that is being streamed to takes them all at once. What it has
//! not written when the stream pauses or a commit comes is given back, and counts as free meanwhile. So a crash
//! seldom leaves any with a shard that a root needs.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statfs::{EXT4_SUPER_MAGIC, fstatfs};

const HEAD_BYTES: u64 = 8 << 20;
/// Shorter writes are the end of a stream, or no stream at all.
const WRITE_BYTES_MIN: u64 = 1 << 20;
/// With less free, other files may need the blocks first.
const FREE_BYTES_MIN: u64 = 8 * HEAD_BYTES;

/// Only one thread writes to a disk, and it also measures the free space.
pub struct Head {
    /// The bytes that this file has taken beyond its end, and that all files of its disk have.
    unwritten: AtomicU64,
    disk_unwritten: Arc<AtomicU64>,
}

impl Head {
    pub fn new(disk_unwritten: &Arc<AtomicU64>) -> Head {
        Head { unwritten: 0.into(), disk_unwritten: disk_unwritten.clone() }
    }

    fn set_unwritten(&self, bytes: u64) {
        self.disk_unwritten.fetch_add(bytes.wrapping_sub(self.unwritten.swap(bytes, SeqCst)), SeqCst);
    }

    pub fn before_write(&self, file: &File, offset: u64, len: u64) {
        if len < WRITE_BYTES_MIN {
            self.give_back(file);
        } else if self.unwritten.load(SeqCst) > 0 {
            self.set_unwritten(self.unwritten.load(SeqCst).min(HEAD_BYTES.saturating_sub(offset + len)));
        } else if offset == 0 && len < HEAD_BYTES && is_worth_it(file) {
            // Even a failure may have taken some.
            self.set_unwritten(HEAD_BYTES - len);
            if fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, HEAD_BYTES as i64).is_err() {
                self.give_back(file);
            }
        }
    }

    /// After a failure the blocks stay with the file, and go when it does.
    pub fn give_back(&self, file: &File) {
        if self.unwritten.load(SeqCst) > 0 {
            let _ = file.metadata().and_then(|about| file.set_len(about.len()));
            self.set_unwritten(0);
        }
    }
}

/// A file that was preallocated as a reserve has its blocks already, and must keep them.
fn is_worth_it(file: &File) -> bool {
    let (Ok(about), Ok(filesystem)) = (file.metadata(), fstatfs(file)) else { return false };
    let free_bytes = filesystem.blocks_available().saturating_mul(filesystem.block_size() as u64);
    filesystem.filesystem_type() == EXT4_SUPER_MAGIC && free_bytes >= FREE_BYTES_MIN && about.blocks() == 0
}
