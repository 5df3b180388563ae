//! The operations that are about how files lie: writers that need streams of their own, writes that scatter
//! a file, and rewriting that races with anything else.

use super::Workload;
use crate::error::Error;
use crate::fs::{Fs, Ino, Kind, Result};

impl Workload {
    /// A few files grow in turns, as when several programs copy at once.
    pub(super) fn append_in_turns(&mut self, fs: &Fs) -> Result<()> {
        let mut files = self.timeline.now().all(Kind::File);
        self.rng.shuffle(&mut files);
        files.truncate(self.rng.usize(2..5));
        for &file in files.iter().cycle().take(files.len() * self.rng.usize(3..6)) {
            let bytes = self.bytes(self.write_bytes_max / 2);
            self.write_at(fs, file, self.size_of(file), &bytes)?;
            if !self.machine.is_up() {
                break;
            }
        }
        Ok(())
    }

    /// Enough small writes for the file to be defragmented unasked.
    pub(super) fn scatter(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        for _ in 0..self.rng.usize(20..60) {
            let (offset, bytes) = (self.rng.usize(..=self.size_of(file)), self.bytes(400));
            self.write_at(fs, file, offset, &bytes)?;
            if !self.machine.is_up() {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn interfere_with(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        for _ in 0..self.rng.usize(..4) {
            match self.rng.u8(..4) {
                _ if !self.machine.is_up() || !self.timeline.now().0.contains_key(&file) => break,
                0 => self.write(fs, file)?,
                1 => self.copy(fs, file)?,
                _ => self.step(fs),
            }
        }
        Ok(())
    }

    /// Does what a defrag does, with other operations between its look and its swap. No file may show it.
    pub(super) fn race_with_rewrite(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        log::debug!("look at {file:?} to rewrite it");
        let window = fs.defragmenter.window(file, self.rng.u64(..=self.size_of(file) as u64 / 2));
        let Ok(Some(mut window)) = window.inspect_err(|&errno| self.judge(errno, self.excuses.reads)) else {
            return Ok(());
        };
        self.interfere_with(fs, file)?;
        log::debug!("rewrite {file:?}");
        self.rewrites += 1;
        // It is refused where a write would still be taken, since it must not lower protection.
        Ok(fs
            .defragmenter
            .rewrite(&mut window)
            .or_else(|error| if error == Error::Full { Ok(()) } else { Err(error) })?)
    }
}
