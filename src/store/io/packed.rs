//! Writing a packed segment: one stripe whose cells are whole shards, so that each run of data lies on one
//! disk. Its rows are codewords like any others.
//!
//! It holds only copies of data that has a place already, so after any trouble it is simply dropped.

use std::sync::Arc;

use super::writer::{OpenSegment, SegmentFlush, Writer, encode_and_send};
use crate::disk::{BLOCK, Buffer};
use crate::error::{Error, Result};
use crate::store::allocator;
use crate::store::format::block;
use crate::store::ids::DiskIndex;
use crate::store::segments::{CELL_ROWS_MAX, Place, Segment, StripeLayout};
use crate::store::space::Packing;

pub struct PackedWriter {
    writer: Arc<Writer>,
    open: OpenSegment,
    /// The last flush, which runs while the next rows are read.
    flush: Option<SegmentFlush>,
}

impl PackedWriter {
    pub fn open(writer: &Arc<Writer>, packing: Packing) -> Result<PackedWriter> {
        let allocation = allocator::open_packed_segment(&writer.cx, packing)?;
        Ok(PackedWriter { writer: writer.clone(), open: OpenSegment { allocation, rows: 0..0 }, flush: None })
    }

    pub fn segment(&self) -> &Segment {
        &self.open.allocation.segment
    }

    /// The rows so far.
    pub fn rows(&self) -> u32 {
        self.open.rows.end
    }

    /// The disks that take data, in the order that [`PackedWriter::append`] expects it.
    pub fn data_disks(&self) -> Vec<DiskIndex> {
        self.segment().placement.in_order(self.segment().packed_disks()).collect()
    }

    /// Adds as many whole bands as the longest needs, and pads the rest.
    pub fn append(&mut self, columns: &[&[u8]]) -> Result<()> {
        let payload = self.segment().payload();
        let (longest, step) =
            (columns.iter().map(|bytes| bytes.len()).max().unwrap_or(0), CELL_ROWS_MAX as usize * payload);
        for at in (0..longest).step_by(step) {
            let rows = (longest - at).min(step).div_ceil(payload).next_multiple_of(self.segment().w());
            let mut blocks = Buffer::new(columns.len() * rows * BLOCK)?;
            for (cell, bytes) in blocks.chunks_mut(rows * BLOCK).zip(columns) {
                let part = &bytes[at.min(bytes.len())..(at + step).min(bytes.len())];
                block::pack(cell, payload, 0, part);
                block::pad(cell, payload, part.len());
            }
            let (layout, len) =
                (StripeLayout::of(self.segment(), self.rows(), rows as u32), columns.len() * rows * payload);
            encode_and_send(&self.writer.cx, &self.open.allocation, &layout, &mut Arc::new(blocks), len)?;
            self.open.rows.end = layout.rows.end;
            self.writer.cx.segments.note_sent(self.segment().number(), layout.rows.end);
        }
        Ok(())
    }

    /// Starts a flush, and waits for the one before.
    pub fn flush(&mut self) -> Result<()> {
        let next = (!self.open.rows.is_empty()).then(|| self.open.flush());
        std::mem::replace(&mut self.flush, next).map_or(Ok(()), |flush| flush.wait(&self.writer))
    }

    /// Returns the place of each data disk's bytes, which is good for as long as this lives. Fails unless
    /// every disk has them all, since the data would otherwise be less safe than where it was.
    pub fn finish(&mut self) -> Result<Vec<Place>> {
        self.flush()?;
        self.flush()?;
        let (segment, cell_rows) = (self.segment().number(), self.rows());
        if !self.writer.cx.segments.read().get(segment).is_some_and(|now| now.incomplete().is_empty()) {
            return Err(Error::TooFewDisks);
        }
        let len = u64::from(cell_rows) * self.segment().payload() as u64;
        let place = |column: usize| Place { segment, row: 0, cell_rows, offset: column as u64 * len, len };
        Ok((0..self.segment().k()).map(place).collect())
    }
}
