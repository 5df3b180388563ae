//! Notes the files that writes are scattering, so that nothing has to search the volume for them.
//!
//! Each byte written earns its file [`EARNED`] bytes of rewriting. Once a day a file may have [`BONUS`]
//! times as much instead, which is what a disk image with a few scattered changes needs. So a database that
//! is always busy costs at most five times its own writes, and one larger tidying a day.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::Duration;

use lru::LruCache;

use crate::fs::records::Ino;

pub const FILES_MAX: usize = 1024;
const EARNED: u64 = 4;
const BONUS: u64 = 64;
const BONUS_EVERY: Duration = Duration::from_secs(24 * 3600);
/// A file with fewer new fragments than this is not worth a look.
const BREAKS_MIN: u64 = 32;
/// More credit than any file can earn or spend.
const ONE_PASS: u64 = u64::MAX;
const QUIET_AFTER: Duration = Duration::from_secs(10);

struct Candidate {
    /// From the lowest offset that is still to be looked at, to the highest written.
    offsets: Range<u64>,
    breaks: u64,
    /// Bytes written since the last bonus, and bytes that may still be rewritten.
    written: u64,
    credit: u64,
    last_write: Duration,
}

pub struct ScatteredFiles {
    /// The one written longest ago is the first to be forgotten.
    files: LruCache<Ino, Candidate>,
    last_bonus: LruCache<Ino, Duration>,
}

impl Default for ScatteredFiles {
    fn default() -> ScatteredFiles {
        let limit = NonZeroUsize::new(FILES_MAX).unwrap_or(NonZeroUsize::MIN);
        ScatteredFiles { files: LruCache::sparse(limit), last_bonus: LruCache::sparse(limit) }
    }
}

impl ScatteredFiles {
    /// `is_break` if the write's data does not follow that before it in the file.
    pub fn note_write(&mut self, ino: Ino, write: &Range<u64>, is_break: bool, now: Duration) {
        if is_break && !self.files.contains(&ino) {
            self.files
                .put(ino, Candidate { offsets: write.clone(), breaks: 0, written: 0, credit: 0, last_write: now });
        }
        let Some(file) = self.files.get_mut(&ino) else { return };
        file.offsets = file.offsets.start.min(write.start)..file.offsets.end.max(write.end);
        file.written += write.end - write.start;
        file.credit = if file.credit > ONE_PASS / 2 { 0 } else { file.credit };
        file.credit = file.credit.saturating_add(EARNED * (write.end - write.start));
        (file.breaks, file.last_write) = (file.breaks + u64::from(is_break), now);
    }

    /// For one that an earlier mount had noted. It may be rewritten once, unless it is written first.
    pub fn restore(&mut self, ino: Ino) {
        let (offsets, last_write) = (0..u64::MAX, Duration::ZERO);
        self.files.put(ino, Candidate { offsets, breaks: BREAKS_MIN, written: 0, credit: ONE_PASS, last_write });
    }

    fn worth_a_look(&self) -> impl DoubleEndedIterator<Item = (&Ino, &Candidate)> {
        self.files.iter().filter(|(_, file)| file.breaks >= BREAKS_MIN)
    }

    /// In order of their numbers.
    pub fn list(&self) -> Vec<Ino> {
        let mut inos = Vec::from_iter(self.worth_a_look().map(|(ino, _)| *ino));
        inos.sort_unstable();
        inos
    }

    /// The file that has been quiet the longest, and where to go on in it.
    pub fn next_quiet(&self, now: Duration) -> Option<(Ino, u64)> {
        let (ino, file) = self.worth_a_look().next_back().filter(|(_, file)| now >= file.last_write + QUIET_AFTER)?;
        Some((*ino, file.offsets.start))
    }

    /// Returns whether the file may have `bytes` rewritten, and if so counts them.
    pub fn spend(&mut self, ino: Ino, bytes: u64, now: Duration) -> bool {
        let Some(file) = self.files.peek_mut(&ino) else { return false };
        let with_bonus = file.credit.saturating_add(file.written.saturating_mul(BONUS - EARNED));
        if bytes > file.credit
            && bytes <= with_bonus
            && self.last_bonus.peek(&ino).is_none_or(|&last| now >= last + BONUS_EVERY)
        {
            (file.credit, file.written) = (with_bonus, 0);
            self.last_bonus.put(ino, now);
        }
        file.credit.checked_sub(bytes).inspect(|&left| file.credit = left).is_some()
    }

    /// The offsets from `from` to `to` have been dealt with.
    pub fn advance(&mut self, ino: Ino, from: u64, to: u64) {
        let Some(file) = self.files.peek_mut(&ino).filter(|file| file.offsets.start == from) else { return };
        file.offsets.start = to;
        if file.offsets.is_empty() {
            self.files.pop(&ino);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn a_file_is_offered_once_it_has_many_breaks_and_has_gone_quiet() {
        let mut files = ScatteredFiles::default();
        for page in 100..140 {
            files.note_write(Ino(2), &(page * 4096..page * 4096 + 10), true, HOUR);
            files.note_write(Ino(3), &(page..page + 1), page == 100, Duration::ZERO);
        }
        assert_eq!((files.list(), files.next_quiet(HOUR)), (vec![Ino(2)], None));
        assert_eq!(files.next_quiet(HOUR + QUIET_AFTER), Some((Ino(2), 409_600)));
        files.advance(Ino(2), 409_600, 1 << 20);
        assert_eq!(files.next_quiet(2 * HOUR), None);
    }

    #[test]
    fn a_database_that_is_written_all_week_has_a_bounded_amount_rewritten() {
        let (mut files, mut rewritten) = (ScatteredFiles::default(), 0);
        for now in (0..7 * 24).map(|hour| hour * HOUR) {
            files.note_write(Ino(2), &(0..1000), true, now);
            while files.spend(Ino(2), 1000, now) {
                rewritten += 1;
            }
            files.advance(Ino(2), 0, u64::MAX);
        }
        assert_eq!(rewritten, 7 * (23 * EARNED + BONUS));
    }
}
