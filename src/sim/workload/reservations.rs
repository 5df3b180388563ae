//! Setting room aside with `fallocate`, and holding the engine to it.

use super::{KEEP, Workload};
use crate::fs::{Allocate, Fs, Ino, Result};

/// Past the end of every file.
const FAR_OFF: u64 = 1 << 40;

impl Workload {
    pub(super) fn use_reservations(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        match self.rng.u8(..16) {
            0 => self.reserve_what_is_free(fs, file),
            1..8 => self.write_into_reservation(fs),
            _ => self.reserve(fs, file),
        }
    }

    fn reserve(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let start = self.rng.usize(..self.size_of(file) + 9000);
        let range = start..start + self.rng.usize(1..=self.write_bytes_max);
        let how = Allocate { punch: self.rng.u8(..4) == 0, reserve: true, keep_size: self.rng.bool() };
        log::debug!("allocate {range:?} of {file:?}: {how:?}");
        // Punching what a snapshot has takes room for its records, even where the range is provided for.
        let bytes = self.unprovided(file, &range).max(u64::from(!self.timeline.now().1.is_empty()));
        self.claiming(fs, bytes, || fs.writer.allocate(file, (start as u64, range.len() as u64), how, KEEP))?;
        self.drop_cached(file, &if how.punch { range.clone() } else { 0..0 });
        self.reservations += 1;
        let bytes = &mut self.timeline.step().edit(file).bytes;
        if !how.keep_size && bytes.len() < range.end {
            bytes.resize(range.end, 0);
        }
        if how.punch {
            bytes.iter_mut().take(range.end).skip(start).for_each(|byte| *byte = 0);
        }
        self.provide(file, range);
        Ok(())
    }

    /// Leaves `df` showing room for a few writes at most, until the file is cut short or deleted.
    fn reserve_what_is_free(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let Ok(usage) = fs.usage() else { return Ok(()) };
        let length = usage.space.free.saturating_sub(self.rng.u64(..2 * self.write_bytes_max as u64)).max(1);
        log::debug!("reserve {length} bytes for {file:?}");
        let how = Allocate { punch: false, reserve: true, keep_size: true };
        self.claiming(fs, length, || fs.writer.allocate(file, (FAR_OFF, length), how, KEEP))?;
        self.reservations += 1;
        Ok(())
    }

    fn write_into_reservation(&mut self, fs: &Fs) -> Result<()> {
        let live = &self.timeline.now().0;
        self.provided.retain(|file, _| live.contains_key(file));
        let Some((&file, ranges)) = self.rng.choice(&self.provided) else { return Ok(()) };
        let Some(range) = self.rng.choice(Vec::from_iter(ranges.iter())) else { return Ok(()) };
        let (offset, end) = (self.rng.usize(range.clone()), range.end);
        let bytes = self.bytes(self.write_bytes_max.min(end - offset));
        self.write_at(fs, file, offset, &bytes)
    }
}
