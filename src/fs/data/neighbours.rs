//! Spots a program that reads small files in about the order in which they were written.
//!
//! Such files lie together, so a backup is one sequential reader although it keeps changing files. This
//! follows addresses, where `sequential.rs` follows the offsets of one file.

use std::ops::Range;

use crate::fs::records::Ino;

/// Larger files are worth a seek of their own.
pub const SMALL_FILE_BYTES: u64 = 16 << 20;
const TRAILS_MAX: usize = 8;
/// Reading through this much takes a hard disk as long as a seek.
const NEAR_BYTES: u64 = 1 << 20;
const FILES_MIN: u64 = 3;
const WINDOW_BYTES_MIN: u64 = 256 << 10;
/// The window grows by this many times what has been read.
const RAMP: u64 = 4;

struct Trail {
    ino: Ino,
    /// Where the last read ended.
    at: u64,
    files: u64,
    read_bytes: u64,
    prefetched: Range<u64>,
}

/// The trail that was used last comes last.
#[derive(Default)]
pub struct Neighbours(Vec<Trail>);

impl Neighbours {
    /// Records a read of these addresses, and returns the addresses to prefetch now.
    pub fn note(&mut self, ino: Ino, read: &Range<u64>, budget: u64) -> Option<Range<u64>> {
        let mut trail = match self.0.iter().rposition(|trail| trail.at.abs_diff(read.start) <= NEAR_BYTES) {
            Some(index) => self.0.remove(index),
            None => Trail { ino, at: 0, files: 1, read_bytes: 0, prefetched: read.start..read.start },
        };
        trail.files += u64::from(std::mem::replace(&mut trail.ino, ino) != ino);
        let is_forward = read.end > trail.at;
        (trail.at, trail.read_bytes) = (read.end, trail.read_bytes + (read.end - read.start));
        self.0.drain(..self.0.len().saturating_sub(TRAILS_MAX - 1));
        let trail = self.0.push_mut(trail);
        let window = (WINDOW_BYTES_MIN + trail.read_bytes.saturating_mul(RAMP)).min(budget);
        if trail.files < FILES_MIN {
            None
        } else if read.start < trail.prefetched.start {
            let start = read.start.saturating_sub(window.min(NEAR_BYTES));
            Some(start..std::mem::replace(&mut trail.prefetched.start, start))
        } else if is_forward && read.end + window / 2 > trail.prefetched.end {
            Some(std::mem::replace(&mut trail.prefetched.end, read.end + window).max(read.start)..read.end + window)
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: u64 = 10_000;

    fn prefetches(order: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
        let mut neighbours = Neighbours::default();
        order.filter_map(|file| neighbours.note(Ino(file), &(file * FILE..(file + 1) * FILE), 8 << 20)).collect()
    }

    #[test]
    fn a_backup_is_prefetched_once_in_a_few_steps_forwards_or_backwards() {
        let forwards = prefetches(0..5000);
        assert!(forwards.windows(2).all(|pair| pair[0].end == pair[1].start) && forwards.len() < 30);
        assert!(forwards[0].start == 2 * FILE && forwards[forwards.len() - 1].end > 5000 * FILE);
        let backwards = prefetches((0..5000).rev());
        assert!(backwards.windows(2).all(|pair| pair[0].start == pair[1].end) && backwards.len() < 60);
    }

    #[test]
    fn files_picked_at_random_prefetch_nothing() {
        let mut rng = fastrand::Rng::with_seed(3);
        assert_eq!(prefetches((0..500).map(|_| rng.u64(..10_000_000))), []);
    }
}
