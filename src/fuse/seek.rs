//! `SEEK_DATA` and `SEEK_HOLE` that count writes still in the kernel's cache.
//!
//! The kernel asks without flushing, and a hole reported over a dirty page would make `cp` drop
//! data. Invalidating a range makes the kernel write its dirty pages first, so each hole is
//! invalidated before it is reported. Cached data elsewhere in the file is left alone.

use fuser::{INodeNo, Notifier};
use nix::errno::Errno;
use nix::libc::{SEEK_DATA, SEEK_HOLE};

use crate::fs::{Fs, Ino, Result};

/// Waits for write requests, so other threads must be free to answer them.
pub fn seek(fs: &Fs, kernel: &Notifier, ino: Ino, offset: i64, whence: i32) -> Result<u64> {
    let offset = u64::try_from(offset).map_err(|_| Errno::ENXIO)?;
    let flush = |hole: &std::ops::Range<u64>| {
        // A length of zero means the rest of the file.
        let length = match hole.end {
            u64::MAX => 0,
            end => end - hole.start,
        };
        let outcome = kernel.inval_inode(INodeNo(ino.0), hole.start as i64, length as i64);
        outcome.map_err(|_| Errno::EIO)
    };
    match whence {
        SEEK_DATA => {
            if fs.seek_data(ino, offset) != Ok(offset) {
                flush(&fs.next_hole(ino, offset)?)?;
            }
            fs.seek_data(ino, offset)
        }
        SEEK_HOLE => {
            let mut hole = fs.next_hole(ino, offset)?;
            loop {
                flush(&hole)?;
                let after = fs.next_hole(ino, hole.start)?;
                if after.start < hole.end {
                    return fs.seek_hole(ino, offset);
                }
                hole = after;
            }
        }
        _ => Err(Errno::EINVAL),
    }
}
