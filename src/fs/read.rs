//! Reading files.
//!
//! Data is located under a view and read after it, so a slow disk holds up no change.

use std::ops::Range;

use super::{Fs, Ino, Inode, Result, extents};
use crate::catalog::{Located, View};

/// A prefetch stops after this many extents, so that its view stays short.
const PREFETCH_EXTENTS_MAX: usize = 1024;

impl Fs {
    /// Fills `out`, or as much as lies within the file, and returns how much.
    ///
    /// If any of it is lost the whole read fails. The kernel would take a short count for a hole
    /// and show zeros, whereas after an error it asks again for each page by itself.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        let budget = self.catalog.prefetch_bytes();
        let view = self.catalog.view();
        let file = Inode::load_file(&view, ino)?;
        let wanted = offset..file.size.min(offset.saturating_add(out.len() as u64));
        if wanted.is_empty() {
            return Ok(0);
        }
        let pieces = locate(&view, &file, &wanted, usize::MAX)?;
        let ahead = self.streams.lock().note(ino, &wanted, file.size, budget);
        // Trouble further on is for the read that gets there to report.
        let ahead = ahead.and_then(|ahead| locate(&view, &file, &ahead, PREFETCH_EXTENTS_MAX).ok());
        drop(view);

        for (_, located) in ahead.iter().flatten() {
            self.catalog.prefetch(located);
        }
        let mut filled = 0;
        for (place, located) in &pieces {
            out[filled..place.start].fill(0);
            self.catalog.read(located, &mut out[place.clone()])?;
            filled = place.end;
        }
        let length = (wanted.end - offset) as usize;
        out[filled..length].fill(0);
        Ok(length)
    }
}

/// Where the data in `offsets` is, and where each piece belongs, counted from `offsets.start`.
fn locate(view: &View, file: &Inode, offsets: &Range<u64>, limit: usize) -> Result<Vec<(Range<usize>, Located)>> {
    let found = extents::overlapping(view, file, offsets, limit)?;
    let pieces = found.iter().map(|extent| {
        let part = extent.clip(offsets);
        let start = (part.offset - offsets.start) as usize;
        let place = start..start + part.length as usize;
        Ok((place, view.locate(part.addresses())?))
    });
    pieces.collect()
}
