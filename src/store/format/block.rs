//! Blocks that check themselves.
//!
//! The last four bytes of each 4 KiB block are a checksum of the rest, XORed with a salt that
//! stands for its volume, segment, column and row. So a read needs no second seek, and a lost or
//! misdirected write fails like rot. The checksum is linear: XORing unsalted blocks gives a block
//! with the right checksum, which is how parity gets one and how a rebuilt block is verified.

use std::sync::LazyLock;

use crate::code::Schedule;
use crate::crypto::TAG_BYTES;
use crate::disk::BLOCK;
use crate::disk::label::VolumeId;
use crate::store::ids::{Column, Element, SegmentId};
use crate::xor;

pub const PAYLOAD: usize = BLOCK - TRAILER;
/// That of a block which is to be sealed. Until then, zeros keep the room for its tag.
pub const SEALED_PAYLOAD: usize = PAYLOAD - TAG_BYTES;
const TRAILER: usize = 4;

pub fn payload(is_sealed: bool) -> usize {
    if is_sealed { SEALED_PAYLOAD } else { PAYLOAD }
}

/// CRC-32C without its constant term, so that a block of zeros sums to zero.
fn checksum(payload: &[u8]) -> u32 {
    static OF_ZEROS: LazyLock<u32> = LazyLock::new(|| crc_fast::crc32_iscsi(&[0; PAYLOAD]));
    crc_fast::crc32_iscsi(payload) ^ *OF_ZEROS
}

fn trailer(block: &[u8]) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|byte| block[PAYLOAD + byte]))
}

/// Appends `bytes` to the `filled` payload bytes in `blocks`, and sums each block it completes.
pub fn pack(blocks: &mut [u8], payload: usize, mut filled: usize, mut bytes: &[u8]) {
    while !bytes.is_empty() {
        let (block, at) = (&mut blocks[filled / payload * BLOCK..][..BLOCK], filled % payload);
        let (now, later) = bytes.split_at(bytes.len().min(payload - at));
        block[at..at + now.len()].copy_from_slice(now);
        if at + now.len() == payload {
            block[payload..PAYLOAD].fill(0);
            let sum = checksum(&block[..PAYLOAD]);
            block[PAYLOAD..].copy_from_slice(&sum.to_le_bytes());
        }
        (filled, bytes) = (filled + now.len(), later);
    }
}

/// Fills the rest of `blocks` with zeros, leaving every block summed and unsalted.
pub fn pad(blocks: &mut [u8], payload: usize, filled: usize) {
    pack(blocks, payload, filled, &[0; PAYLOAD][..filled.next_multiple_of(payload) - filled]);
    blocks[filled.div_ceil(payload) * BLOCK..].fill(0);
}

/// Copies payload out of `blocks`, starting `skip` payload bytes in.
pub fn unpack(blocks: &[u8], payload: usize, mut skip: usize, mut out: &mut [u8]) {
    while !out.is_empty() {
        let at = skip % payload;
        let (now, later) = out.split_at_mut(out.len().min(payload - at));
        now.copy_from_slice(&blocks[skip / payload * BLOCK + at..][..now.len()]);
        (skip, out) = (skip + now.len(), later);
    }
}

/// Binds checksums to one shard.
#[derive(Clone, Copy, Debug)]
pub struct Salt(u64);

/// Consecutive blocks of one shard.
pub struct Salted<'a> {
    pub salt: Salt,
    pub first_row: u32,
    pub blocks: &'a [u8],
}

/// The finalizer of SplitMix64.
fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

impl Salt {
    pub fn new(volume: VolumeId, segment: SegmentId, column: Column) -> Salt {
        let words = [volume.0[0], volume.0[1], segment.mount, segment.number.0, column.get() as u64];
        Salt(words.into_iter().fold(0, |salt, word| mix(salt ^ word)))
    }

    /// Never zero, so that a block of zeros never passes.
    fn of(self, row: u32) -> u32 {
        (mix(self.0 ^ u64::from(row)) as u32).max(1)
    }

    /// Salts unsalted blocks, and the reverse.
    pub fn toggle(self, blocks: &mut [u8], first_row: u32) {
        for (block, row) in blocks.chunks_exact_mut(BLOCK).zip(first_row..) {
            let toggled = trailer(block) ^ self.of(row);
            block[PAYLOAD..].copy_from_slice(&toggled.to_le_bytes());
        }
    }

    pub fn verify(self, blocks: &[u8], first_row: u32) -> impl Iterator<Item = bool> {
        let rows = blocks.chunks_exact(BLOCK).zip(first_row..);
        rows.map(move |(block, row)| checksum(&block[..PAYLOAD]) ^ self.of(row) == trailer(block))
    }

    /// Makes this shard's blocks from those of others, by a schedule with one target.
    pub fn derive(self, out: &mut [u8], first_row: u32, schedule: &Schedule, sources: &[Salted]) {
        xor::run(schedule, BLOCK, &Vec::from_iter(sources.iter().map(|source| source.blocks)), &mut [out]);
        // The trailers now hold the sources' salts too, and the same XORs of the salts alone tell which.
        let rows = out.len() / BLOCK;
        let salts_of =
            |source: &Salted| (source.first_row..).take(rows).map(|row| source.salt.of(row)).collect::<Vec<_>>();
        let salts = Vec::from_iter(sources.iter().flat_map(salts_of).flat_map(u32::to_le_bytes));
        let mut mixed = vec![0; rows * TRAILER];
        xor::run(schedule, TRAILER, &Vec::from_iter(salts.chunks(rows * TRAILER)), &mut [&mut mixed]);
        for ((block, mixed), row) in out.chunks_exact_mut(BLOCK).zip(mixed.as_chunks().0).zip(first_row..) {
            let salted = trailer(block) ^ u32::from_le_bytes(*mixed) ^ self.of(row);
            block[PAYLOAD..].copy_from_slice(&salted.to_le_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::ids::SegmentNumber;

    fn salt(column: usize) -> Salt {
        Salt::new(VolumeId([1, 2]), SegmentId { number: SegmentNumber(3), mount: 4 }, Column::new(column).unwrap())
    }

    fn shard(column: usize, payload: &[u8]) -> Vec<u8> {
        let mut blocks = vec![0xff; 3 * BLOCK];
        pack(&mut blocks, PAYLOAD, 0, &payload[..100]);
        pack(&mut blocks, PAYLOAD, 100, &payload[100..]);
        pad(&mut blocks, PAYLOAD, payload.len());
        salt(column).toggle(&mut blocks, 7);
        blocks
    }

    #[test]
    fn a_block_passes_only_where_it_was_written() {
        let payload: Vec<u8> = (0..5000u32).map(|at| (at % 251) as u8).collect();
        let mut blocks = shard(0, &payload);
        let mut out = vec![0; 4000];
        unpack(&blocks, PAYLOAD, 1000, &mut out);
        assert_eq!(out, payload[1000..]);
        assert!(salt(0).verify(&blocks, 7).all(|sound| sound));
        assert!(salt(0).verify(&blocks, 8).all(|sound| !sound));
        assert!(salt(1).verify(&blocks, 7).all(|sound| !sound));
        assert!(salt(0).verify(&[0; BLOCK], 7).all(|sound| !sound));
        blocks[BLOCK + 9] ^= 1;
        assert_eq!(salt(0).verify(&blocks, 7).collect::<Vec<_>>(), [true, false, true]);
    }

    #[test]
    fn the_checksums_of_the_sources_predict_that_of_their_xor() {
        let (first, mut second) = (shard(0, &[5; 9000]), shard(1, &[9; 200]));
        let mut parity = vec![0; 3 * BLOCK];
        let derive = |out: &mut [u8], shards: [&[u8]; 2]| {
            let sources = [0, 1].map(|column| Salted { salt: salt(column), first_row: 7, blocks: shards[column] });
            salt(2).derive(out, 7, &Schedule::sum_of(2), &sources);
        };
        derive(&mut parity, [&first, &second]);
        assert!(salt(2).verify(&parity, 7).all(|sound| sound));
        second[0] ^= 1;
        derive(&mut parity, [&first, &second]);
        assert_eq!(salt(2).verify(&parity, 7).next(), Some(false));
    }
}
