//! Asking one disk for rows of one shard.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crate::disk::{Access, BLOCK, Buffer, Drive, Lane, Pending};
use crate::store::context::Context;
use crate::store::format::block::Salt;
use crate::store::ids::{DiskIndex, PerDisk};
use crate::store::segments::Segment;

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

pub struct Fetcher {
    cx: Arc<Context>,
    /// Bytes that upkeep has read.
    background_bytes: PerDisk<AtomicU64>,
}

impl Fetcher {
    pub fn new(cx: &Arc<Context>) -> Fetcher {
        Fetcher { cx: cx.clone(), background_bytes: PerDisk::default() }
    }

    pub fn salt(&self, segment: &Segment, disk: DiskIndex) -> Salt {
        segment.salt(self.cx.volume, disk)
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
        let seal = segment.seal(self.cx.volume, segment.shard_column(disk));
        if lane == Lane::Background {
            self.background_bytes[disk].fetch_add((rows.len() * BLOCK) as u64, Relaxed);
        }
        drive.submit(lane, move |drive, dir| {
            // A file kept open would still read well after being deleted, and fool a scrub.
            let file =
                if lane == Lane::Background { dir.open(&name, Access::Read)? } else { drive.reader(dir, &name)? };
            let mut buffer = Buffer::new(rows.len() * BLOCK)?;
            let len = drive.shard_reader().read(&*file, &name, rows.start, &mut buffer)?;
            seal.inspect(|seal| seal.open(&mut buffer[..len], rows.start));
            Ok(Blocks { buffer, salt, first_row: rows.start, sound: vec![OnceLock::new(); len / BLOCK] })
        })
    }

    /// For a request that no other disk can stand in for.
    pub fn insist_on(&self, request: &Pending<Blocks>, lane: Lane) {
        if self.cx.is_patient(lane) {
            request.drive().excuse_slow_read();
        }
    }

    pub fn background_bytes(&self, disk: DiskIndex) -> u64 {
        self.background_bytes[disk].load(Relaxed)
    }
}
