//! The disk's bytes. They are in memory, so that no real disk adds its own delays.

use std::collections::HashMap;
use std::ops::Range;

pub const CHUNK_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Content {
    /// By index. A missing chunk is all zeros.
    chunks: HashMap<u64, Box<[u8]>>,
    /// Discarded chunks are kept, since faulting in new memory costs more than the rest of a write.
    spare: Vec<Box<[u8]>>,
}

impl Content {
    pub fn read(&self, bytes: Range<u64>, out: &mut Vec<u8>) {
        out.clear();
        for (index, part) in parts(bytes) {
            match self.chunks.get(&index) {
                Some(chunk) => out.extend_from_slice(&chunk[part]),
                None => out.resize(out.len() + part.len(), 0),
            }
        }
    }

    pub fn write(&mut self, offset: u64, mut data: &[u8]) {
        for (index, part) in parts(offset..offset + data.len() as u64) {
            let chunk = self.chunks.entry(index).or_insert_with(|| {
                let mut chunk = self.spare.pop().unwrap_or_else(|| vec![0; CHUNK_BYTES].into());
                chunk[..part.start].fill(0);
                chunk[part.end..].fill(0);
                chunk
            });
            let (piece, rest) = data.split_at(part.len());
            chunk[part].copy_from_slice(piece);
            data = rest;
        }
    }

    pub fn zero(&mut self, bytes: Range<u64>) {
        for (index, part) in parts(bytes) {
            if part.len() == CHUNK_BYTES {
                self.spare.extend(self.chunks.remove(&index));
            } else if let Some(chunk) = self.chunks.get_mut(&index) {
                chunk[part].fill(0);
            }
        }
    }
}

/// Each chunk that the range touches, and the part of it.
fn parts(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let size = CHUNK_BYTES as u64;
    (bytes.start / size..bytes.end.div_ceil(size)).map(move |index| {
        let base = index * size;
        (index, bytes.start.saturating_sub(base) as usize..(bytes.end - base).min(size) as usize)
    })
}
