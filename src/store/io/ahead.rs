//! Rows that were read before anyone asked for them.
//!
//! Each entry is one request, for any run of rows of one shard. A reader takes whichever covers the rows
//! that it needs. An entry counts as *used* once its last row has been taken. It is then kept only briefly,
//! for the repair of a neighbouring cell or for reads that arrive out of order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crossbeam::atomic::AtomicCell;
use lru::LruCache;

use super::fetch::Blocks;
use crate::disk::{BLOCK, Pending};
use crate::locks::Mutex;
use crate::store::ids::{DiskIndex, SegmentNumber};
use crate::store::segments::CELL_ROWS_MAX;

/// No entry is longer.
const RUN_ROWS_MAX: u32 = CELL_ROWS_MAX;
/// Reading through a gap this short costs a hard disk nothing, and a fast one little.
const GAP_ROWS_MAX: u32 = 32;
const SQUEEZED_FOR: Duration = Duration::from_secs(2);

/// Rows of one shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardRows {
    pub segment: SegmentNumber,
    pub disk: DiskIndex,
    pub start: u32,
    pub end: u32,
}

impl ShardRows {
    pub fn new(segment: SegmentNumber, disk: DiskIndex, rows: &Range<u32>) -> ShardRows {
        ShardRows { segment, disk, start: rows.start, end: rows.end }
    }

    fn bytes(&self) -> u64 {
        u64::from(self.end - self.start) * BLOCK as u64
    }

    /// Joins neighbours, so that each of the runs given lies within one. Those of a disk come out in order.
    fn merged(mut runs: Vec<ShardRows>) -> Vec<ShardRows> {
        runs.sort_unstable();
        runs.dedup_by(|next, run| {
            let end = run.end.max(next.end);
            let joins = (run.segment, run.disk) == (next.segment, next.disk)
                && next.start <= run.end + GAP_ROWS_MAX
                && end - run.start <= RUN_ROWS_MAX;
            run.end = if joins { end } else { run.end };
            joins
        });
        runs
    }
}

/// Oldest first.
struct Queue {
    runs: LruCache<ShardRows, ()>,
    bytes: u64,
}

impl Default for Queue {
    fn default() -> Queue {
        Queue { runs: LruCache::unbounded(), bytes: 0 }
    }
}

impl Queue {
    fn push(&mut self, run: ShardRows) {
        self.bytes += if self.runs.put(run, ()).is_none() { run.bytes() } else { 0 };
    }

    fn remove(&mut self, run: &ShardRows) -> bool {
        self.runs.pop(run).inspect(|()| self.bytes -= run.bytes()).is_some()
    }

    fn oldest_beyond(&self, bytes: u64) -> Option<ShardRows> {
        self.runs.peek_lru().map(|(run, ())| *run).filter(|_| self.bytes > bytes)
    }
}

pub struct ReadAhead {
    cache: Mutex<Cache>,
    cache_bytes: u64,
    squeezed_until: AtomicCell<Duration>,
}

impl ReadAhead {
    pub fn new(cache_bytes: u64) -> ReadAhead {
        ReadAhead { cache: Mutex::default(), cache_bytes, squeezed_until: AtomicCell::default() }
    }

    /// How far ahead all readers together may read.
    pub fn budget(&self, now: Duration) -> u64 {
        if now < self.squeezed_until.load() { self.cache_bytes / 8 } else { self.cache_bytes / 2 }
    }

    /// Writers that hold much come first for the memory, until some time after they have stopped.
    pub fn note_write_memory(&self, bytes: u64, now: Duration) {
        if bytes > self.cache_bytes / 8 && self.squeezed_until.swap(now + SQUEEZED_FOR) <= now {
            let mut cache = self.cache.lock();
            while let Some(oldest) = cache.unused.oldest_beyond(self.budget(now)) {
                cache.remove(&oldest);
            }
        }
    }

    pub fn has(&self, wanted: ShardRows) -> bool {
        self.cache.lock().covering(wanted).is_some()
    }

    /// For a reader that goes on to use the rows.
    pub fn take(&self, wanted: ShardRows) -> Option<Pending<Blocks>> {
        let mut cache = self.cache.lock();
        let (run, blocks) = cache.covering(wanted).map(|(run, blocks)| (run, blocks.clone()))?;
        if wanted.end == run.end && cache.unused.remove(&run) {
            cache.used.push(run);
            while let Some(oldest) = cache.used.oldest_beyond(self.cache_bytes / 16) {
                cache.remove(&oldest);
            }
        }
        Some(blocks)
    }

    /// Has `fetch` start reading each of the runs that is not here yet, for as long as there is room.
    pub fn fill(&self, mut runs: Vec<ShardRows>, now: Duration, fetch: impl Fn(ShardRows) -> Option<Pending<Blocks>>) {
        let mut cache = self.cache.lock();
        runs.retain(|&run| run.end - run.start <= RUN_ROWS_MAX && cache.covering(run).is_none());
        let mut runs = ShardRows::merged(runs);
        runs.sort_by_key(|run| (run.segment, run.start));
        for run in runs {
            if !cache.make_room_for(run, self.budget(now) + self.cache_bytes / 16) {
                return;
            }
            fetch(run).into_iter().for_each(|blocks| cache.insert(run, blocks));
        }
    }

    pub fn forget(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut *self.cache.lock());
    }
}

#[derive(Default)]
struct Cache {
    entries: BTreeMap<ShardRows, Pending<Blocks>>,
    unused: Queue,
    used: Queue,
}

impl Cache {
    /// An entry that has these rows, or will have unless it fails.
    fn covering(&self, wanted: ShardRows) -> Option<(ShardRows, &Pending<Blocks>)> {
        let first = ShardRows { start: wanted.end.saturating_sub(RUN_ROWS_MAX).min(wanted.start), end: 0, ..wanted };
        let mut near = self.entries.range(first..=ShardRows { end: u32::MAX, ..wanted }).rev();
        near.find(|(run, blocks)| run.end >= wanted.end && !matches!(blocks.peek(), Some(Err(_))))
            .map(|(run, blocks)| (*run, blocks))
    }

    /// Drops the oldest unused entries until they and this run fit in `bytes`. Returns whether they do.
    fn make_room_for(&mut self, run: ShardRows, bytes: u64) -> bool {
        while let Some(oldest) = self.unused.oldest_beyond(bytes.saturating_sub(run.bytes())) {
            // Dropping one that is still on its way would free nothing. But a disk that hangs must not
            // stop the reading ahead of the others, and is asked for no more.
            let is_on_its_way = |blocks: &Pending<Blocks>| blocks.peek().is_none() && !blocks.drive().is_slow_to_read();
            if self.entries.get(&oldest).is_some_and(is_on_its_way) {
                return false;
            }
            self.remove(&oldest);
        }
        true
    }

    fn insert(&mut self, run: ShardRows, blocks: Pending<Blocks>) {
        self.remove(&run);
        self.entries.insert(run, blocks);
        self.unused.push(run);
    }

    fn remove(&mut self, run: &ShardRows) {
        self.entries.remove(run);
        self.unused.remove(run);
        self.used.remove(run);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::ids::Element;

    #[test]
    fn merged_runs_cover_each_run_whole_and_are_never_too_long() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut run = |_| {
                let (start, disk) = (rng.u32(..3000), DiskIndex::new(rng.usize(..2)).unwrap());
                ShardRows::new(
                    SegmentNumber(rng.u64(..2)),
                    disk,
                    &(start..start + (rng.u32(..RUN_ROWS_MAX) >> rng.u32(..9)) + 1),
                )
            };
            let runs = Vec::from_iter((0..200).map(&mut run));
            let merged = ShardRows::merged(runs.clone());
            assert!(merged.len() < runs.len() && merged.iter().all(|run| run.end - run.start <= RUN_ROWS_MAX));
            for run in runs {
                let covers = |wide: &ShardRows| {
                    ShardRows { start: wide.start.min(run.start), end: wide.end.max(run.end), ..run } == *wide
                };
                assert!(merged.iter().any(covers), "seed {seed}");
            }
        }
    }
}
