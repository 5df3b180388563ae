//! A *base*: one record of an SSD's log that stands for all those before it, back to the root.
//!
//! It may be as long as the memtable, so it is a file of its own. Every held change depends on it, so the file has it
//! twice, in blocks that check themselves.

use serde::{Deserialize, Serialize};

use super::block::{self, Salt};
use super::encryption::Seal;
use super::journal::Record;
use crate::crypto::{MasterKey, Purpose};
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

/// How the blocks of one base are checked.
pub struct Guard {
    pub salt: Salt,
    pub seal: Option<Seal>,
}

impl Guard {
    pub fn new(volume: VolumeId, key: Option<&MasterKey>, (log, sequence): (u64, u64)) -> Guard {
        let (id, column) = (SegmentId { number: SegmentNumber(sequence), mount: log }, Column::default());
        let salt = Salt::new(volume, id, column);
        Guard { salt, seal: key.map(|key| Seal::new(key, Purpose::Base, id, column, salt)) }
    }

    pub fn payload(&self) -> usize {
        block::payload(self.seal.is_some())
    }
}

impl Base {
    pub fn encode(self, guard: &Guard) -> Result<Buffer> {
        let bytes = record::seal_as(VERSION, &MAGIC, &self);
        drop(self);
        let half = bytes.len().div_ceil(guard.payload()) * BLOCK;
        let mut blocks = Buffer::new(2 * half)?;
        for copy in blocks.chunks_mut(half) {
            block::pack(copy, guard.payload(), 0, &bytes);
            block::pad(copy, guard.payload(), bytes.len());
        }
        guard.salt.toggle(&mut blocks, 0);
        guard.seal.iter().for_each(|seal| seal.close_in_place(&mut blocks, 0));
        Ok(blocks)
    }

    /// From the payload of one copy.
    pub fn decode(payload: &[u8]) -> Option<Base> {
        let (_, body, _) = record::open(&MAGIC, payload).filter(|(version, ..)| *version == VERSION)?;
        postcard::from_bytes(body).ok()
    }
}
