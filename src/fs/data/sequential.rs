//! Spots sequential readers, and decides what to prefetch for them.
//!
//! The kernel shares its cache among opens and reads ahead in parallel, so a reader shows only
//! as requests that arrive near each other, somewhat out of order, and leave few gaps.

use std::ops::Range;
use std::time::Duration;

use crate::fs::records::Ino;

const RUNS_MAX: usize = 64;
const RUNS_PER_FILE_MAX: usize = 4;
/// A request may miss the head of its run by this many times its own length.
const DISORDER: u64 = 8;
/// A run that has had none of this many reads no longer takes a share of the budget.
const IDLE_READS: u64 = 256;
/// What a reader must have done to count as sequential.
const READS_MIN: u64 = 3;
/// Up to here the kernel's own read-ahead is enough, and most who read headers or pieces have stopped.
const RUN_BYTES_MIN: u64 = 2 << 20;
/// The window is as long as what has been read so far, so at most half of all that is fetched is wasted.
/// From this much on it is twice as long. It never passes the run's share.
const COMMITTED_BYTES: u64 = 8 << 20;
/// The window is topped up by half at a time, so that a disk that serves several readers seeks seldom,
/// but by this much at most.
const STEP_BYTES_MAX: u64 = 16 << 20;
/// What was read ahead for a run is dropped when the volume has been idle for this long.
pub const FORGOTTEN_AFTER: Duration = Duration::from_secs(2);

struct ReadRun {
    ino: Ino,
    /// From the lowest offset read to the highest.
    span: Range<u64>,
    reads: u64,
    read_bytes: u64,
    prefetched_to: u64,
    last_used: u64,
    last_time: Duration,
}

impl ReadRun {
    fn is_sequential(&self) -> bool {
        let span_bytes = self.span.end - self.span.start;
        self.reads >= READS_MIN && span_bytes >= RUN_BYTES_MIN && self.read_bytes >= span_bytes - span_bytes / 4
    }
}

#[derive(Default)]
pub struct SequentialReads {
    runs: Vec<ReadRun>,
    /// Counts reads.
    clock: u64,
}

impl SequentialReads {
    /// Records a read, and returns the offsets to prefetch now. `budget` is for all readers.
    pub fn note(
        &mut self,
        ino: Ino,
        read: &Range<u64>,
        file_bytes: u64,
        now: Duration,
        budget: impl FnOnce() -> u64,
    ) -> Option<Range<u64>> {
        if file_bytes <= RUN_BYTES_MIN {
            return None;
        }
        self.clock += 1;
        self.runs.retain(|run| now < run.last_time + FORGOTTEN_AFTER);
        let index = self.run_of(ino, read);
        let run = &mut self.runs[index];
        run.span = run.span.start.min(read.start)..run.span.end.max(read.end);
        run.reads += 1;
        run.read_bytes += read.end - read.start;
        (run.last_used, run.last_time) = (self.clock, now);
        if run.span.end >= file_bytes {
            self.runs.swap_remove(index);
            return None;
        } else if !run.is_sequential() {
            return None;
        }

        let is_active = |s: &&ReadRun| s.is_sequential() && self.clock - s.last_used < IDLE_READS;
        let share = budget() / self.runs.iter().filter(is_active).count() as u64;
        let run = &mut self.runs[index];
        let window = share.min(run.read_bytes << u32::from(run.read_bytes >= COMMITTED_BYTES));
        // A fresh window takes in the read itself, which would otherwise queue behind it.
        let start = run.prefetched_to.max(read.start);
        let end = run.span.end.saturating_add(window).min(file_bytes);
        if end <= start || (end - start < (window / 2).min(STEP_BYTES_MAX) && end < file_bytes) {
            return None;
        }
        run.prefetched_to = end;
        Some(start..end)
    }

    /// The run that this read continues, or else a new one.
    fn run_of(&mut self, ino: Ino, read: &Range<u64>) -> usize {
        let slack = (read.end - read.start) * DISORDER;
        let same_file = || (self.runs.iter().enumerate()).filter(|(_, s)| s.ino == ino);
        let nearest = same_file().map(|(index, run)| (run.span.end.abs_diff(read.start), index)).min();
        if let Some((_, index)) = nearest.filter(|&(distance, _)| distance <= slack) {
            return index;
        }
        // Random reads push out each other before they push out a reader at work.
        let worth = |(_, run): &(usize, &ReadRun)| run.last_used + u64::from(run.is_sequential()) * IDLE_READS;
        let victim = if same_file().count() >= RUNS_PER_FILE_MAX {
            same_file().min_by_key(worth)
        } else if self.runs.len() >= RUNS_MAX {
            self.runs.iter().enumerate().min_by_key(worth)
        } else {
            None
        };
        if let Some((index, _)) = victim {
            self.runs.swap_remove(index);
        }
        self.runs.push(ReadRun {
            ino,
            span: read.clone(),
            reads: 0,
            read_bytes: 0,
            prefetched_to: 0,
            last_used: 0,
            last_time: Duration::ZERO,
        });
        self.runs.len() - 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const FILE: u64 = 1024 * MIB;
    const BUDGET: u64 = 64 * MIB;

    fn read(runs: &mut SequentialReads, ino: u64, mib: u64) -> Option<Range<u64>> {
        runs.note(Ino(ino), &(mib * MIB..(mib + 1) * MIB), FILE, Duration::ZERO, || BUDGET)
    }

    #[test]
    fn a_disorderly_reader_is_prefetched_once_in_steps() {
        let mut order = Vec::from_iter(0..1024);
        let mut rng = fastrand::Rng::with_seed(1);
        order.chunks_mut(4).for_each(|chunk| rng.shuffle(chunk));
        let mut runs = SequentialReads::default();
        let mut asked = Vec::new();
        for mib in order {
            if let Some(range) = read(&mut runs, 2, mib) {
                assert!(range.end <= (mib + 4) * MIB + BUDGET);
                asked.push(range);
            }
        }
        assert!(asked[0].start < 8 * MIB && asked[0].end < BUDGET / 2);
        assert!(asked.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert_eq!(asked.last().unwrap().end, FILE);
        assert!(asked.len() < 150, "{} prefetches", asked.len());
    }

    #[test]
    fn random_reads_prefetch_nothing_and_disturb_no_reader() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut runs = SequentialReads::default();
        (0..32).for_each(|mib| _ = read(&mut runs, 2, mib));
        let mut reached = 0;
        for mib in 32..200 {
            for _ in 0..50 {
                let offset = rng.u64(FILE / 2..FILE) / 4096 * 4096;
                let page = offset..offset + 4096;
                assert_eq!(runs.note(Ino(rng.u64(2..40)), &page, FILE, Duration::ZERO, || BUDGET), None);
            }
            reached = read(&mut runs, 2, mib).map_or(reached, |range| range.end);
        }
        assert!(reached >= 200 * MIB + BUDGET - STEP_BYTES_MAX);
    }

    #[test]
    fn readers_share_the_budget() {
        let mut runs = SequentialReads::default();
        let mut furthest = 0;
        for mib in 0..100 {
            for (ino, start) in [(2, 0), (2, 500), (3, 0), (4, 0)] {
                if let Some(range) = read(&mut runs, ino, start + mib) {
                    furthest = furthest.max(range.end - (start + mib + 1) * MIB);
                }
            }
        }
        assert_eq!(furthest, BUDGET / 4);
    }
}
