//! Copying the data of a file, and telling whether another has the same.

use std::fs::File;
use std::io::{self, Result};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use rangemap::RangeSet;
use rustix::fs::{SeekFrom, copy_file_range, seek};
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

pub fn data_ranges(file: &File, len: u64) -> Result<RangeSet<u64>> {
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

/// Part of a file that another in the volume is said to have too, from this offset on.
pub struct Loan {
    pub range: Range<u64>,
    pub lender: Rc<File>,
    pub offset: u64,
}

/// Makes `to` share the part, if the lender's bytes are really these.
fn borrow(bytes: &[u8], loan: &Loan, to: &File, spare: &mut [u8]) -> bool {
    let (mut from, mut at, theirs) = (loan.offset, loan.range.start, &mut spare[..bytes.len()]);
    let mut is_well = loan.lender.read_exact_at(theirs, from).is_ok() && theirs == bytes;
    while is_well && at < loan.range.end {
        let left = (loan.range.end - at) as usize;
        is_well = copy_file_range(&*loan.lender, Some(&mut from), to, Some(&mut at), left).is_ok_and(|len| len > 0);
    }
    is_well
}

pub struct Copier {
    piece: Buffer,
    spare: Buffer,
}

impl Copier {
    pub fn new() -> Result<Copier> {
        let buffer = || Buffer::new(STEP_BYTES).map_err(io::Error::other);
        Ok(Copier { piece: buffer()?, spare: buffer()? })
    }

    /// Shows `visit` each piece with its offset.
    fn read(
        buffer: &mut [u8],
        file: &File,
        (len, ranges): (u64, RangeSet<u64>),
        mut visit: impl FnMut(&[u8], u64) -> Result<()>,
    ) -> Result<Digest> {
        let mut hasher = XxHash3_128::new();
        for &Range { start, end } in ranges.iter() {
            for at in (start..end).step_by(STEP_BYTES) {
                let piece = &mut buffer[..(end - at).min(STEP_BYTES as u64) as usize];
                file.read_exact_at(piece, at)?;
                hasher.write(piece);
                visit(piece, at)?;
            }
        }
        Ok(Digest { len, ranges, hash: hasher.finish_128() })
    }

    /// Holes stay holes. `next_loan` gives the first loan within a range. `progress` is told of what is written.
    pub fn copy(
        &mut self,
        (from, len): (&File, u64),
        to: &File,
        mut next_loan: impl FnMut(Range<u64>) -> Option<Loan>,
        progress: &dyn Fn(u64),
    ) -> Result<Digest> {
        let put = |piece: &[u8], start: u64| {
            let (mut at, end) = (start, start + piece.len() as u64);
            let part = |range: Range<u64>| &piece[(range.start - start) as usize..(range.end - start) as usize];
            let write = |range: Range<u64>| {
                to.write_all_at(part(range.clone()), range.start).map(|()| progress(range.end - range.start))
            };
            while at < end
                && let Some(loan) = next_loan(at..end)
            {
                // The lender may be this very file.
                write(at..loan.range.start)?;
                if !borrow(part(loan.range.clone()), &loan, to, &mut self.spare) {
                    write(loan.range.clone())?;
                }
                at = loan.range.end;
            }
            write(at..end)
        };
        let digest = Copier::read(&mut self.piece, from, (len, data_ranges(from, len)?), put)?;
        if digest.ranges.last().map_or(0, |last| last.end) < len {
            to.set_len(len)?;
        }
        Ok(digest)
    }

    /// For two files of this length. `None` if they differ.
    pub fn compare(&mut self, source: &File, other: &File, len: u64) -> Result<Option<Digest>> {
        let ranges = &data_ranges(source, len)? | &data_ranges(other, len)?;
        let digest = Copier::read(&mut self.piece, source, (len, ranges), |_, _| Ok(()))?;
        Ok(self.matches(other, len, &digest)?.then_some(digest))
    }

    pub fn matches(&mut self, file: &File, len: u64, digest: &Digest) -> Result<bool> {
        Ok(len == digest.len
            && Copier::read(&mut self.piece, file, (len, digest.ranges.clone()), |_, _| Ok(()))? == *digest)
    }
}
