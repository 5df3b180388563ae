//! When the volume may answer `ENOSPC`. The rules go by `df` and by the model, and ask the engine nothing else.

use std::ops::Range;

use nix::errno::Errno;

use super::Workload;
use crate::fs::{Fs, Ino, Result};

impl Workload {
    /// The bytes of this range that the file may not have to itself, or have reserved.
    pub(super) fn unprovided(&self, file: Ino, range: &Range<usize>) -> u64 {
        self.provided.get(&file).map_or(range.len(), |own| own.gaps(range).map(|gap| gap.len()).sum()) as u64
    }

    pub(super) fn provide(&mut self, file: Ino, range: Range<usize>) {
        if !range.is_empty() {
            self.provided.entry(file).or_default().insert(range);
        }
    }

    pub(super) fn unprovide(&mut self, file: Ino, range: Range<usize>) {
        if !range.is_empty() {
            self.provided.entry(file).or_default().remove(range);
        }
    }

    /// Data that may be compressed is no more the file's own than shared data is.
    pub(super) fn note_written(&mut self, file: Ino, range: Range<usize>) {
        if self.compressible.contains(&file) { self.unprovide(file, range) } else { self.provide(file, range) }
    }

    /// Runs an operation that adds at most `bytes` to the volume and to any folder.
    pub(super) fn claiming<T>(&mut self, fs: &Fs, bytes: u64, operation: impl FnOnce() -> Result<T>) -> Result<T> {
        self.limited(fs, bytes, |it| it.within_room(fs, bytes, operation))
    }

    /// Runs an operation that adds at most `bytes` to what `df` counts as used. It must succeed if that is none, or
    /// if `df` shows that much free before or after.
    pub(super) fn within_room<T>(&mut self, fs: &Fs, bytes: u64, operation: impl FnOnce() -> Result<T>) -> Result<T> {
        let (before, outcome) = (free(fs), operation());
        if matches!(outcome, Err(Errno::ENOSPC)) {
            self.check_refusal(fs, bytes > before.max(free(fs)), &format!("{bytes} bytes, with {before} free"));
            self.is_refusal_judged = true;
        }
        outcome
    }

    /// For a change to names or attributes, which may be refused only on a volume that `df` calls full.
    pub(super) fn judge_full(&mut self, fs: &Fs) {
        self.refusals_for_room += 1;
        if !std::mem::take(&mut self.is_refusal_judged) {
            self.check_refusal(fs, free(fs) == 0, "a change of records");
        }
    }

    /// Runs a deletion, a rename or a `chmod`. Those take room only where a snapshot has to keep what they change.
    pub(super) fn freeing<T>(&mut self, fs: &Fs, operation: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.timeline.now().1.is_empty() { self.within_room(fs, 0, operation) } else { operation() }
    }

    fn check_refusal(&self, fs: &Fs, is_due: bool, what: &str) {
        let is_excused = self.excuses.writes || !self.machine.is_up();
        assert!(is_due || is_excused, "ENOSPC for {what}; df shows {:?}", fs.usage().map(|usage| usage.space));
    }
}

fn free(fs: &Fs) -> u64 {
    fs.usage().map_or(0, |usage| usage.space.free)
}
