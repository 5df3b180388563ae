//! Asking one disk for rows of one shard, now or ahead of need.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use lru::LruCache;

use crate::disk::{Access, BLOCK, Buffer, Drive, Lane, Pending};
use crate::locks::Mutex;
use crate::store::context::Context;
use crate::store::format::block::Salt;
use crate::store::ids::{DiskIndex, PerDisk, SegmentNumber};
use crate::store::segments::{CELL_ROWS_MAX, Segment};

/// Rows as one disk returned them. Each is checked when first wanted, so that it is still in the
/// processor's cache when it is used.
pub struct Blocks {
    buffer: Buffer,
    salt: Salt,
    first_row: u32,
    /// Shorter than was asked for if the file is.
    sound: Vec<OnceLock<bool>>,
}

impl Blocks {
    pub fn salt(&self) -> Salt {
        self.salt
    }

    /// Whether the row is sound, or `None` if the file ends before it.
    pub fn verdict(&self, row: u32) -> Option<bool> {
        let check = || self.salt.verify(self.rows(&(row..row + 1)), row).all(|sound| sound);
        self.sound.get((row - self.first_row) as usize).map(|sound| *sound.get_or_init(check))
    }

    pub fn rows(&self, rows: &Range<u32>) -> &[u8] {
        &self.buffer[(rows.start - self.first_row) as usize * BLOCK..][..rows.len() * BLOCK]
    }
}

/// A cell's segment, disk and rows.
type Cell = (SegmentNumber, DiskIndex, Range<u32>);

/// Using a cell does not renew it, since a sequential reader has then finished with it.
struct ReadAhead {
    cells: LruCache<Cell, Pending<Blocks>>,
    bytes: u64,
}

impl Default for ReadAhead {
    fn default() -> ReadAhead {
        ReadAhead { cells: LruCache::unbounded(), bytes: 0 }
    }
}

pub struct Fetcher {
    context: Arc<Context>,
    ahead: Mutex<ReadAhead>,
    /// Bytes that upkeep has read.
    background_bytes: PerDisk<AtomicU64>,
}

impl Fetcher {
    pub fn new(context: &Arc<Context>) -> Fetcher {
        Fetcher { context: context.clone(), ahead: Mutex::default(), background_bytes: PerDisk::default() }
    }

    pub fn salt(&self, segment: &Segment, disk: DiskIndex) -> Salt {
        segment.salt(self.context.volume, disk)
    }

    pub fn fetch(
        &self,
        drive: &Drive,
        lane: Lane,
        segment: &Segment,
        disk: DiskIndex,
        rows: Range<u32>,
    ) -> Pending<Blocks> {
        let (name, salt) = (segment.shard_name(disk), self.salt(segment, disk));
        if lane == Lane::Background {
            self.background_bytes[disk].fetch_add((rows.len() * BLOCK) as u64, Relaxed);
        }
        drive.submit(lane, move |drive, dir| {
            // A file kept open would still read well after being deleted, and fool a scrub.
            let file = if lane == Lane::Read { drive.reader(dir, &name)? } else { dir.open(&name, Access::Read)? };
            let mut buffer = Buffer::new(rows.len() * BLOCK)?;
            let len = file.read_at(&mut buffer, u64::from(rows.start) * BLOCK as u64)?;
            Ok(Blocks { buffer, salt, first_row: rows.start, sound: vec![OnceLock::new(); len / BLOCK] })
        })
    }

    pub fn background_bytes(&self, disk: DiskIndex) -> u64 {
        self.background_bytes[disk].load(Relaxed)
    }

    /// How far ahead all sequential readers together should read.
    pub fn read_ahead_bytes(&self) -> u64 {
        self.context.options.cache_bytes / 8
    }

    pub fn fetch_ahead(&self, drive: &Drive, segment: &Segment, disk: DiskIndex, rows: &Range<u32>) {
        let (cell, bytes) = ((segment.number(), disk, rows.clone()), (rows.len() * BLOCK) as u64);
        let mut ahead = self.ahead.lock();
        if ahead.cells.contains(&cell) || rows.len() > CELL_ROWS_MAX as usize {
            return;
        }
        while ahead.bytes + bytes > 2 * self.read_ahead_bytes()
            && let Some(((.., rows), blocks)) = ahead.cells.peek_lru()
        {
            // Dropping a cell that is still on its way would free nothing. But a disk that hangs must
            // not stop the reading ahead of the others, and is asked for no more.
            if blocks.peek().is_none() && !blocks.drive().is_slow_to_read() {
                return;
            }
            ahead.bytes -= (rows.len() * BLOCK) as u64;
            ahead.cells.pop_lru();
        }
        ahead.cells.put(cell, self.fetch(drive, Lane::Read, segment, disk, rows.clone()));
        ahead.bytes += bytes;
    }

    /// The cell, if it was fetched ahead and has not failed.
    pub fn fetched_ahead(&self, segment: &Segment, disk: DiskIndex, cell: &Range<u32>) -> Option<Pending<Blocks>> {
        let blocks = self.ahead.lock().cells.peek(&(segment.number(), disk, cell.clone())).cloned();
        blocks.filter(|blocks| !matches!(blocks.peek(), Some(Err(_))))
    }

    pub fn forget_read_ahead(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut *self.ahead.lock());
    }
}
