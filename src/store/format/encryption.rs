//! What a root says of encryption, and how blocks and journal records are sealed.
//!
//! Sealing is the last step on the way to a disk. So parity is computed as on a plain volume, and is then sealed like
//! data. Every block therefore proves itself, and one that was changed on purpose fails just as a rotten one does.

use serde::{Deserialize, Serialize};

use super::block::{PAYLOAD, SEALED_PAYLOAD, Salt};
use crate::crypto::{MasterKey, Purpose, SLOTS_MAX, Slot, SubKey, TAG_BYTES};
use crate::disk::BLOCK;
use crate::store::ids::{Column, Element, SegmentId, SegmentNumber};

/// The bytes of a sealed record are padded to this much less than whole blocks, which leaves room for its envelope.
const RECORD_SLACK: usize = 128;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Encryption {
    /// Earlier segments are plain.
    pub sealed_from: SegmentNumber,
    /// Some file of the volume may still have plain bytes.
    pub is_converting: bool,
    pub slots: Vec<Slot>,
    /// Of the whole root, taken with zeros here.
    pub signature: [u8; 32],
}

impl Encryption {
    pub fn is_bounded(&self) -> bool {
        (1..=SLOTS_MAX).contains(&self.slots.len()) && self.slots.iter().all(Slot::is_bounded)
    }
}

/// Seals the blocks of one shard. Its rows are written once, and a repair writes the same bytes again.
pub struct Seal {
    key: SubKey,
    column: Column,
    salt: Salt,
}

impl Seal {
    pub fn new(key: &MasterKey, purpose: Purpose, id: SegmentId, column: Column, salt: Salt) -> Seal {
        Seal { key: key.derive(purpose, [id.mount, id.number.0]), column, salt }
    }

    fn nonce(&self, row: u32) -> [u8; 12] {
        [self.column.get() as u32, row, 0].map(u32::to_le_bytes).as_flattened().try_into().expect("three words")
    }

    /// Takes salted blocks. `out` may be a mapping of the shard, so it never has a plain byte. A block that fails its
    /// checksum may not be what this nonce sealed before, and comes out as zeros.
    pub fn close(&self, blocks: &[u8], first_row: u32, out: &mut [u8]) {
        let mut sealed = [0; BLOCK];
        for ((block, out), row) in blocks.chunks_exact(BLOCK).zip(out.chunks_exact_mut(BLOCK)).zip(first_row..) {
            sealed.copy_from_slice(block);
            if self.salt.verify(&sealed, row).all(|is_sound| is_sound) {
                sealed.copy_within(PAYLOAD.., SEALED_PAYLOAD);
                self.key.seal(self.nonce(row), &[], &mut sealed);
                out.copy_from_slice(&sealed);
            } else {
                out.fill(0);
            }
        }
    }

    pub fn close_in_place(&self, blocks: &mut [u8], first_row: u32) {
        for (block, row) in blocks.as_chunks_mut::<BLOCK>().0.iter_mut().zip(first_row..) {
            self.close(&{ *block }, row, block);
        }
    }

    /// Leaves salted blocks, and zeros for any that is not genuine. Those fail their checksums.
    pub fn open(&self, blocks: &mut [u8], first_row: u32) {
        for (block, row) in blocks.chunks_exact_mut(BLOCK).zip(first_row..) {
            let is_genuine = self.key.open(self.nonce(row), &[], block).is_some();
            block.copy_within(SEALED_PAYLOAD..BLOCK - TAG_BYTES, PAYLOAD);
            block[if is_genuine { SEALED_PAYLOAD..PAYLOAD } else { 0..BLOCK }].fill(0);
        }
    }
}

/// `id` is random, so the record has a key of its own. The padding hides the length of a small file.
pub fn seal_record(key: &MasterKey, id: [u64; 2], context: &[u8], mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize((bytes.len() + TAG_BYTES + RECORD_SLACK).next_multiple_of(BLOCK) - RECORD_SLACK, 0);
    key.derive(Purpose::Record, id).seal([0; 12], context, &mut bytes);
    bytes
}
