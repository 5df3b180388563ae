//! Changes to the contents of files. None of them touches a file's times.

use std::ops::Range;

use nix::errno::Errno;

use super::extents::{self, Extent};
use super::records::FILE_BYTES_MAX;
use super::{Fs, Ino, Inode, Privileges, Result};
use crate::catalog::{Need, Txn, WRITE_BYTES_MAX};

/// What `fallocate` is to do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Allocate {
    /// Make the range a hole. Otherwise only check that it would fit now: nothing is ever
    /// overwritten in place, so no room can be set aside for it.
    pub punch: bool,
    pub keep_size: bool,
}

fn span(offset: u64, length: u64) -> Result<Range<u64>> {
    let end = offset.saturating_add(length);
    (end <= FILE_BYTES_MAX).then_some(offset..end).ok_or(Errno::EFBIG)
}

/// Calls `step` with the count of bytes done until it returns `length`, or stops advancing. As
/// with `write(2)`, an error after some progress gives a short count.
fn in_steps(length: u64, mut step: impl FnMut(u64) -> Result<u64>) -> Result<u64> {
    let mut done = 0;
    while done < length {
        match step(done) {
            Err(errno) if done == 0 => return Err(errno),
            Ok(0) | Err(_) => break,
            Ok(more) => done += more,
        }
    }
    Ok(done)
}

impl Fs {
    /// Returns how much was written. Each [`WRITE_BYTES_MAX`] of it is atomic.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], strip: Privileges) -> Result<usize> {
        span(offset, data.len() as u64)?;
        let written = in_steps(data.len() as u64, |done| {
            let rest = &data[done as usize..];
            let piece = &rest[..rest.len().min(WRITE_BYTES_MAX)];
            let (offset, length) = (offset + done, piece.len() as u64);
            self.edit(Need::Data(length), ino, strip, |txn, file| {
                extents::punch(txn, file, &(offset..offset + length))?;
                let extent = Extent { offset, address: txn.store(piece)?, length };
                extents::insert(txn, file, extent)?;
                Ok(length)
            })
        })?;
        Ok(written as usize)
    }

    /// Fails as a write of this many bytes would now, and changes nothing.
    pub fn check_room(&self, bytes: u64) -> Result<()> {
        self.change(Need::Data(bytes), |_| Ok(()))
    }

    pub fn allocate(&self, ino: Ino, (offset, length): (u64, u64), how: Allocate, strip: Privileges) -> Result<()> {
        let mut left = span(offset, length)?;
        if left.is_empty() {
            return Err(Errno::EINVAL);
        }
        if !how.punch {
            let file = self.attributes(ino)?;
            let within = file.size.min(left.end).saturating_sub(offset);
            let wanted = length - within.min(file.stored_bytes);
            while wanted > self.catalog.space().free && self.reap()? {}
            if wanted > self.catalog.space().free {
                return Err(Errno::ENOSPC);
            }
        }
        while !left.is_empty() {
            left.start = self.edit(Need::Nothing, ino, strip, |txn, file| {
                let mut end = left.end;
                if how.punch {
                    end = extents::batch_end(txn, file, &left)?;
                    extents::punch(txn, file, &(left.start..end))?;
                }
                if !how.keep_size {
                    file.size = file.size.max(end);
                }
                Ok(end)
            })?;
        }
        Ok(())
    }

    /// Makes part of one file share the data, and the holes, of another. Returns how many bytes,
    /// which is fewer at the end of the source.
    pub fn copy_range(
        &self,
        (source, from): (Ino, u64),
        (target, to): (Ino, u64),
        length: u64,
        strip: Privileges,
    ) -> Result<u64> {
        let source_bytes = Inode::load_file(&self.catalog.view(), source)?.size;
        let length = length.min(source_bytes.saturating_sub(from));
        span(to, length)?;
        if source == target && from.abs_diff(to) < length {
            return Err(Errno::EINVAL);
        }
        let copied = in_steps(length, |done| {
            self.edit(Need::Records, target, strip, |txn, target| {
                let source = Inode::load_file(txn, source)?;
                let offsets = from + done..source.size.min(from + length);
                share_batch(txn, &source, offsets, target, to + done)
            })
        });
        self.note_spread(target);
        copied
    }

    /// One change to one regular file.
    fn edit<T>(
        &self,
        need: Need,
        ino: Ino,
        strip: Privileges,
        edit: impl Fn(&mut Txn, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        self.change(need, |txn| {
            let before = Inode::load_file(txn, ino)?;
            let mut file = before.clone();
            let outcome = edit(txn, &mut file)?;
            strip.apply(txn, &mut file)?;
            file.save_if_not(&before, txn);
            Ok(outcome)
        })
    }
}

/// Shares as much of `offsets` as one batch allows at both ends, and returns how much.
fn share_batch(txn: &mut Txn, source: &Inode, offsets: Range<u64>, target: &mut Inode, to: u64) -> Result<u64> {
    if offsets.is_empty() {
        return Ok(0);
    }
    let from = offsets.start;
    let length = extents::batch_end(txn, source, &offsets)? - from;
    let length = extents::batch_end(txn, target, &(to..to + length))? - to;
    let offsets = from..from + length;
    let shared = extents::overlapping(txn, source, &offsets, usize::MAX)?;
    extents::punch(txn, target, &(to..to + length))?;
    for extent in shared {
        let mut part = extent.clip(&offsets);
        txn.share(part.addresses())?;
        part.offset = to + (part.offset - from);
        extents::insert(txn, target, part)?;
    }
    target.size = target.size.max(to + length);
    Ok(length)
}
