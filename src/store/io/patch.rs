//! Rebuilt rows on their way to one shard.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::solution::Solution;
use crate::disk::label::VolumeId;
use crate::disk::{BLOCK, Buffer, Drive, Fault, Pending, ShardWriter};
use crate::store::format::encryption::Seal;
use crate::store::ids::DiskIndex;
use crate::store::segments::Segment;

/// So that the disk never idles.
const WRITES_IN_FLIGHT: usize = 3;

pub struct Patch {
    writer: ShardWriter,
    seal: Option<Arc<Seal>>,
    first_row: u32,
    blocks: u64,
    in_flight: VecDeque<Pending<()>>,
    flushed: Option<Pending<()>>,
    miscomputed: Arc<AtomicBool>,
}

impl Patch {
    /// For the shard that `disk` has or had.
    pub fn new(volume: VolumeId, drive: &Drive, segment: &Segment, disk: DiskIndex) -> Patch {
        Patch {
            writer: ShardWriter::new(drive, segment.shard_name(disk)),
            seal: segment.seal(volume, segment.shard_column(disk)).map(Arc::new),
            first_row: u32::MAX,
            blocks: 0,
            in_flight: VecDeque::new(),
            flushed: None,
            miscomputed: Arc::default(),
        }
    }

    pub fn drive(&self) -> &Drive {
        self.writer.drive()
    }

    pub fn is_spoilt(&self) -> bool {
        self.writer.is_spoilt()
    }

    pub fn first_row(&self) -> u32 {
        self.first_row
    }

    pub fn bytes(&self) -> u64 {
        self.blocks * BLOCK as u64
    }

    pub fn write(&mut self, solution: Solution) {
        if self.in_flight.len() >= WRITES_IN_FLIGHT {
            let _ = self.in_flight.pop_front().as_ref().map(Pending::wait);
        }
        let (rows, miscomputed) = (solution.rows.clone(), self.miscomputed.clone());
        self.first_row = self.first_row.min(rows.start);
        (self.blocks, self.flushed) = (self.blocks + rows.len() as u64, None);
        let seal = self.seal.clone();
        let fill = move |out: &mut [u8]| {
            let is_right = match &seal {
                None => solution.fill(out),
                Some(seal) => Buffer::new(out.len()).is_ok_and(|mut plain| {
                    let is_right = solution.fill(&mut plain);
                    seal.close(&plain, solution.rows.start, out);
                    is_right
                }),
            };
            if !is_right {
                // The buffer may have held plain data.
                out.fill(0);
                miscomputed.store(true, SeqCst);
            }
        };
        self.in_flight.push_back(self.writer.compute(u64::from(rows.start) * BLOCK as u64, rows.len() * BLOCK, fill));
    }

    /// Starts flushing what has been written, unless that is under way.
    pub fn flush(&mut self) {
        if self.blocks > 0 && self.flushed.is_none() {
            self.flushed = Some(self.writer.sync());
            self.writer.drive().measure();
        }
    }

    /// Waits until its blocks are durable, and counts them.
    pub fn finish(&mut self) -> Result<u64, Fault> {
        self.flush();
        self.flushed.as_ref().map_or(Ok(&()), Pending::wait).map_err(Fault::clone)?;
        if self.miscomputed.load(SeqCst) {
            return Err(Fault::new(
                ErrorKind::Other,
                "a rebuilt block failed its checksum; test this machine's memory",
            ));
        }
        Ok(self.blocks)
    }
}
