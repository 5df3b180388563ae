//! `SEEK_DATA` and `SEEK_HOLE`.
//!
//! Extents are exact to the byte, but programs assume that holes are whole blocks, as on every
//! other filesystem: `tar` pads each run of data to a block, and QEMU aborts on less than a sector.
//! So a block that holds any data counts as data.

use std::ops::Range;

use nix::errno::Errno;

use super::read::Reader;
use crate::fs::mappings::block_bytes;
use crate::fs::records::extent_map::BATCH_EXTENTS;
use crate::fs::records::{Ino, Inode, Result, extent_map};

fn whole_blocks(offsets: Range<u64>) -> Range<u64> {
    offsets.start - offsets.start % block_bytes()..offsets.end.next_multiple_of(block_bytes())
}

impl Reader {
    /// A page that a mapping may have dirtied counts as data.
    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        let unseen = self.mappings.maybe_dirty(ino);
        self.files.view(|view| {
            let file = Inode::load_file(view, ino)?;
            if offset >= file.size {
                return Err(Errno::ENXIO);
            }
            let rest = whole_blocks(offset..file.size);
            let stored = extent_map::overlapping(view, &file, &rest, 1)?.first().map(|extent| extent.offset);
            let first = stored.into_iter().chain(unseen.overlapping(&rest).next().map(|range| range.start)).min();
            Ok(whole_blocks(first.ok_or(Errno::ENXIO)?..file.size).start.max(offset))
        })
    }

    /// The end of the file counts as a hole.
    pub fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        let (unseen, mut file) = (self.mappings.maybe_dirty(ino), self.files.attributes(ino)?);
        if offset >= file.size {
            return Err(Errno::ENXIO);
        }
        // The first block that is not known to hold data.
        let mut block = whole_blocks(offset..offset).start;
        while block < file.size && file.stored_bytes < file.size {
            let (before, rest) = (block, block..u64::MAX);
            let found;
            (file, found) = self.files.view(|view| {
                let file = Inode::load_file(view, ino)?;
                extent_map::overlapping(view, &file, &rest, BATCH_EXTENTS).map(|found| (file, found))
            })?;
            for extent in found {
                let blocks = whole_blocks(extent.offset..extent.end());
                block = if blocks.start <= block { block.max(blocks.end) } else { break };
            }
            if let Some(range) = unseen.overlapping(&(block..block + block_bytes())).next() {
                block = whole_blocks(range.clone()).end;
            }
            if block == before {
                return Ok(block.max(offset));
            }
        }
        Ok(file.size)
    }
}
