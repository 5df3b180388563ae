//! Bytes that have been read, left in the blocks that they came in so that the kernel can copy them from there.

use std::ops::Range;

use super::solution::Solution;
use crate::disk::{BLOCK, Buffer};
use crate::store::format::block::PAYLOAD;

/// Shorter parts are copied, or a read of many would hold a whole buffer for each.
const KEPT_BYTES_MIN: usize = 64 << 10;
static ZEROS: [u8; PAYLOAD] = [0; PAYLOAD];

pub struct Part {
    source: Source,
    /// Counted in payload bytes.
    wanted: Range<usize>,
    payload: usize,
}

enum Source {
    Disk(Solution),
    Rebuilt(Buffer),
    Copied(Vec<u8>),
    Zeros,
}

impl Part {
    /// `None` if the rows had to be rebuilt, and came out wrong.
    pub(super) fn of(solution: Solution, wanted: Range<usize>, payload: usize) -> crate::error::Result<Option<Part>> {
        let source = match solution.direct() {
            Some(_) => Source::Disk(solution),
            None => {
                let mut blocks = Buffer::new(solution.rows.len() * BLOCK)?;
                if !solution.fill(&mut blocks) {
                    return Ok(None);
                }
                Source::Rebuilt(blocks)
            }
        };
        let part = Part { source, wanted, payload };
        Ok(Some(if part.wanted.len() < KEPT_BYTES_MIN {
            Part::copied(Vec::from_iter(part.slices()).concat())
        } else {
            part
        }))
    }

    pub fn copied(bytes: Vec<u8>) -> Part {
        Part { wanted: 0..bytes.len(), source: Source::Copied(bytes), payload: PAYLOAD }
    }

    pub fn zeros(len: usize) -> Part {
        Part { source: Source::Zeros, wanted: 0..len, payload: PAYLOAD }
    }

    /// Its bytes in order, at most a block's at a time.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let (bytes, stride): (&[u8], usize) = match &self.source {
            Source::Disk(solution) => (solution.direct().expect("its own disk had it"), BLOCK),
            Source::Rebuilt(blocks) => (blocks, BLOCK),
            Source::Copied(bytes) => (bytes, PAYLOAD),
            Source::Zeros => (&ZEROS, 0),
        };
        let mut left = self.wanted.clone();
        std::iter::from_fn(move || {
            let (block, skip) = (left.start / self.payload, left.start % self.payload);
            let len = left.len().min(self.payload - skip);
            left.start += len;
            (len > 0).then(|| &bytes[block * stride + skip..][..len])
        })
    }

    /// Copies it to the start of `out`, and returns its length.
    pub fn copy_to(&self, out: &mut [u8]) -> usize {
        self.slices().fold(0, |done, slice| {
            out[done..][..slice.len()].copy_from_slice(slice);
            done + slice.len()
        })
    }
}
