//! Blocks of a disk that may hold a sector which is slow to fail.
//!
//! A desktop drive can retry one sector for minutes, and answers nothing else meanwhile. So the blocks of a read
//! that failed slowly, or was still under way when the disk timed out, become *suspect*. Later reads of them fail at
//! once, which has them rebuilt from the other disks and rewritten. Where no other disk can help, a reader asks for
//! one block at a time. Such a *trial* reaches the disk, and finds which of the blocks are really bad.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// Past this many, those of the oldest shards are forgotten.
const BLOCKS_MAX: usize = 1 << 16;
/// A block that has failed its trial gets no other for this long.
const RETRY_AFTER: Duration = Duration::from_secs(3600);

/// The name of a shard, and a row of it.
type Block = (Arc<str>, u32);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadPermit {
    Read,
    Trial,
    Refused,
}

#[derive(Clone, Default)]
pub struct SlowBlocks {
    /// Each with the uptime at which it failed a trial, if it has.
    suspects: BTreeMap<Block, Option<Duration>>,
    /// Reads that have not been handed to repair yet, by their first block and with their end.
    unreported: BTreeMap<Block, u32>,
}

fn blocks(shard: &str, rows: &Range<u32>) -> Range<Block> {
    let shard = Arc::<str>::from(shard);
    (shard.clone(), rows.start)..(shard, rows.end)
}

impl SlowBlocks {
    pub fn is_empty(&self) -> bool {
        self.suspects.is_empty()
    }

    pub fn permit(&self, shard: &str, rows: &Range<u32>, now: Duration) -> ReadPermit {
        if self.is_empty() {
            return ReadPermit::Read;
        }
        match self.suspects.range(blocks(shard, rows)).next() {
            None => ReadPermit::Read,
            Some((_, failed)) if rows.len() == 1 && failed.is_none_or(|at| now >= at + RETRY_AFTER) => {
                ReadPermit::Trial
            }
            Some(_) => ReadPermit::Refused,
        }
    }

    pub fn suspect(&mut self, shard: &str, rows: Range<u32>) {
        let shard = Arc::<str>::from(shard);
        self.unreported.insert((shard.clone(), rows.start), rows.end);
        rows.for_each(|row| _ = self.suspects.entry((shard.clone(), row)).or_default());
        while self.suspects.len() > BLOCKS_MAX {
            self.suspects.pop_first().inspect(|(block, _)| _ = self.unreported.remove(block));
        }
    }

    /// What is known here already is the newer.
    pub fn merge(&mut self, earlier: SlowBlocks) {
        let newer = std::mem::replace(self, earlier);
        self.suspects.extend(newer.suspects);
        self.unreported.extend(newer.unreported);
    }

    pub fn note_failed_trial(&mut self, shard: &str, row: u32, now: Duration) {
        self.suspects.entry((shard.into(), row)).and_modify(|failed| *failed = Some(now));
    }

    /// For blocks that were rewritten, or answered promptly.
    pub fn forget(&mut self, shard: &str, rows: &Range<u32>) {
        if !self.is_empty() {
            self.suspects.extract_if(blocks(shard, rows), |_, _| true).for_each(drop);
            self.unreported.extract_if(blocks(shard, rows), |_, end| *end <= rows.end).for_each(drop);
        }
    }

    pub fn take_unreported(&mut self) -> Option<(Arc<str>, Range<u32>)> {
        self.unreported.pop_first().map(|((shard, start), end)| (shard, start..end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_suspect_is_read_only_by_itself_and_not_soon_after_it_has_failed() {
        let (mut slow, now) = (SlowBlocks::default(), Duration::from_secs(5));
        slow.suspect("a", 10..20);
        let permits = [("a", 0..10), ("b", 10..20), ("a", 19..30), ("a", 12..13)];
        let permits = permits.map(|(shard, rows)| slow.permit(shard, &rows, now));
        assert_eq!(permits, [ReadPermit::Read, ReadPermit::Read, ReadPermit::Refused, ReadPermit::Trial]);
        slow.note_failed_trial("a", 12, now);
        assert_eq!(slow.permit("a", &(12..13), now), ReadPermit::Refused);
        assert_eq!(slow.permit("a", &(12..13), now + RETRY_AFTER), ReadPermit::Trial);
        slow.forget("a", &(0..20));
        assert_eq!((slow.permit("a", &(0..30), now), slow.take_unreported()), (ReadPermit::Read, None));
    }
}
