//! Setting room aside with `fallocate`, and holding the engine to it.

use nix::errno::Errno;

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
        fs.allocate(file, (start as u64, range.len() as u64), how, KEEP)?;
        self.reservations += 1;
        let bytes = &mut self.timeline.step().edit(file).bytes;
        if !how.keep_size && bytes.len() < range.end {
            bytes.resize(range.end, 0);
        }
        if how.punch {
            bytes.iter_mut().take(range.end).skip(start).for_each(|byte| *byte = 0);
        }
        self.provided.insert(file, range);
        Ok(())
    }

    /// Leaves `df` showing room for a few writes at most, until the file is cut short or deleted.
    fn reserve_what_is_free(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let Ok(usage) = fs.usage() else { return Ok(()) };
        let length = usage.space.free.saturating_sub(self.rng.u64(..2 * self.write_bytes_max as u64)).max(1);
        log::debug!("reserve {length} bytes for {file:?}");
        match fs.allocate(file, (FAR_OFF, length), Allocate { punch: false, reserve: true, keep_size: true }, KEEP) {
            Ok(()) => self.reservations += 1,
            // The commit that it waited for may have taken a little.
            Err(Errno::ENOSPC) => {
                let still_fits = fs.usage().is_ok_and(|now| now.space.free > length + now.space.total / 20);
                assert!(!still_fits || self.excuses.room || !self.machine.is_up(), "{length} bytes are refused");
            }
            Err(errno) => return Err(errno),
        }
        Ok(())
    }

    fn write_into_reservation(&mut self, fs: &Fs) -> Result<()> {
        let live = &self.timeline.now().0;
        self.provided.retain(|file, _| live.contains_key(file));
        let Some((&file, range)) = self.rng.choice(&self.provided) else { return Ok(()) };
        let (offset, end) = (self.rng.usize(range.clone()), range.end);
        let bytes = self.bytes(end - offset);
        let written = self.write_at(fs, file, offset, &bytes);
        let is_excused = self.excuses.room || !self.machine.is_up();
        assert!(
            written != Err(Errno::ENOSPC) || is_excused,
            "reserved room is refused: {:?}",
            fs.usage().map(|it| it.space)
        );
        self.reserved_writes += u64::from(written.is_ok());
        written
    }
}
