//! A *base*: one record of an SSD's log that stands for all those before it, back to the root.
//!
//! It may be as long as the memtable, so it is a file of its own. Every held change depends on it, so the file has it
//! twice, in blocks that check themselves.

use serde::{Deserialize, Serialize};

use super::block::{self, PAYLOAD, Salt};
use super::journal::Record;
use crate::disk::label::VolumeId;
use crate::disk::record::{self, Magic};
use crate::disk::{BLOCK, Buffer};
use crate::error::Result;
use crate::store::ids::{Column, SegmentId, SegmentNumber};

const MAGIC: Magic = *b"BLRCFS-S";
const VERSION: u32 = 3;

#[derive(Default, Serialize, Deserialize)]
pub struct Base {
    /// As the root has it that this extends.
    pub first: u64,
    pub record: Record,
}

pub fn salt(volume: VolumeId, log: u64, sequence: u64) -> Salt {
    Salt::new(volume, SegmentId { number: SegmentNumber(sequence), mount: log }, Column::default())
}

impl Base {
    pub fn encode(self, salt: Salt) -> Result<Buffer> {
        let bytes = record::seal_as(VERSION, &MAGIC, &self);
        drop(self);
        let half = bytes.len().div_ceil(PAYLOAD) * BLOCK;
        let mut blocks = Buffer::new(2 * half)?;
        for copy in blocks.chunks_mut(half) {
            block::pack(copy, 0, &bytes);
            block::pad(copy, bytes.len());
        }
        salt.toggle(&mut blocks, 0);
        Ok(blocks)
    }

    /// From the payload of one copy.
    pub fn decode(payload: &[u8]) -> Option<Base> {
        let (_, body, _) = record::open(&MAGIC, payload).filter(|(version, ..)| *version == VERSION)?;
        postcard::from_bytes(body).ok()
    }
}
