//! Reading files.
//!
//! Data is located in a view, and stays readable after it.

use std::ops::Range;

use super::{Fs, Ino, Inode, Result, extents};
use crate::catalog::{Located, View};

/// A prefetch stops after this many extents.
const PREFETCH_EXTENTS_MAX: usize = 1024;

impl Fs {
    /// Fills `out`, or as much as lies within the file, and returns how much.
    ///
    /// If any of it is lost the whole read fails. The kernel would take a short count for a hole
    /// and show zeros, whereas after an error it asks again for each page by itself.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        let mut window = None;
        let (wanted, pieces, ahead) = self.catalog.view(|view| -> Result<_> {
            let file = Inode::load_file(view, ino)?;
            let wanted = offset..file.size.clamp(offset, offset.saturating_add(out.len() as u64));
            let pieces = locate(view, &file, &wanted, usize::MAX)?;
            if window.is_none() && !wanted.is_empty() {
                window = self.sequential.lock().note(ino, &wanted, file.size, self.catalog.heap.prefetch_bytes());
            }
            // Trouble further on is for the read that gets there to report.
            Ok((
                wanted,
                pieces,
                window.as_ref().and_then(|window| locate(view, &file, window, PREFETCH_EXTENTS_MAX).ok()),
            ))
        })?;
        for (_, located) in ahead.iter().flatten() {
            self.catalog.heap.prefetch(located);
        }
        let mut filled = 0;
        for (place, located) in &pieces {
            out[filled..place.start].fill(0);
            self.catalog.heap.read(located, &mut out[place.clone()])?;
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
