//! Copying the data of a file, and telling whether another has the same.

use std::fs::File;
use std::io::{self, Result};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rangemap::RangeSet;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use twox_hash::XxHash3_128;

use crate::disk::Buffer;

const STEP_BYTES: usize = 1 << 20;

/// Stands for the contents of a file that has only zeros outside these ranges.
#[derive(Default, PartialEq)]
pub struct Digest {
    len: u64,
    ranges: RangeSet<u64>,
    hash: u128,
}

fn data_ranges(file: &File, len: u64) -> Result<RangeSet<u64>> {
    let (mut ranges, mut at) = (RangeSet::new(), 0);
    while at < len {
        let start = match seek(file, SeekFrom::Data(at)) {
            Err(Errno::NXIO) => break,
            // It knows nothing of holes.
            Err(Errno::INVAL | Errno::OPNOTSUPP) => return Ok(RangeSet::from_iter(Some(0..len))),
            found => found?,
        };
        at = seek(file, SeekFrom::Hole(start))?.max(start + 1);
        ranges.extend(Some(start..at.min(len)).filter(|range| !range.is_empty()));
    }
    Ok(ranges)
}

pub struct Copier(Buffer);

impl Copier {
    pub fn new() -> Result<Copier> {
        Buffer::new(STEP_BYTES).map(Copier).map_err(io::Error::other)
    }

    /// Shows `visit` each piece with its offset.
    fn read(
        &mut self,
        file: &File,
        (len, ranges): (u64, RangeSet<u64>),
        mut visit: impl FnMut(&[u8], u64) -> Result<()>,
    ) -> Result<Digest> {
        let mut hasher = XxHash3_128::new();
        for &Range { start, end } in ranges.iter() {
            for at in (start..end).step_by(STEP_BYTES) {
                let piece = &mut self.0[..(end - at).min(STEP_BYTES as u64) as usize];
                file.read_exact_at(piece, at)?;
                hasher.write(piece);
                visit(piece, at)?;
            }
        }
        Ok(Digest { len, ranges, hash: hasher.finish_128() })
    }

    /// Holes stay holes. `progress` is told of each piece.
    pub fn copy(&mut self, from: &File, len: u64, to: &File, progress: &dyn Fn(u64)) -> Result<Digest> {
        let write = |piece: &[u8], at| to.write_all_at(piece, at).map(|()| progress(piece.len() as u64));
        let digest = self.read(from, (len, data_ranges(from, len)?), write)?;
        if digest.ranges.last().map_or(0, |last| last.end) < len {
            to.set_len(len)?;
        }
        Ok(digest)
    }

    /// For two files of this length. `None` if they differ.
    pub fn compare(&mut self, source: &File, other: &File, len: u64) -> Result<Option<Digest>> {
        let ranges = &data_ranges(source, len)? | &data_ranges(other, len)?;
        let digest = self.read(source, (len, ranges), |_, _| Ok(()))?;
        Ok(self.matches(other, len, &digest)?.then_some(digest))
    }

    pub fn matches(&mut self, file: &File, len: u64, digest: &Digest) -> Result<bool> {
        Ok(len == digest.len && self.read(file, (len, digest.ranges.clone()), |_, _| Ok(()))? == *digest)
    }
}
