//! The two blocks that end each batch in a catalog segment: a footer, and the parity of the batch.
//!
//! Every disk has the same copy of the catalog, so a disk that is alone has nothing to rebuild a block
//! from, and one block may hold the way to every file. The parity gives any one block of its batch. The
//! footer says where the batch began, so that the parity can be found without the manifest.

use super::block::{self, PAYLOAD};
use crate::disk::BLOCK;
use crate::store::ids::SegmentId;

pub const TRAILER_ROWS: u32 = 2;
const MAGIC: &[u8] = b"BLRCFS-B";

/// The rows that this many bytes take with their trailer. The copy of a manifest record starts after them.
pub fn rows_with_trailer(bytes: u64, payload: usize) -> u64 {
    bytes.div_ceil(payload as u64) + u64::from(TRAILER_ROWS)
}

/// A page can hold any bytes that a user likes, but no user knows the id of the mount.
fn footer_start(segment: SegmentId, row: u32) -> Vec<u8> {
    [MAGIC, &segment.mount.to_le_bytes(), &row.to_le_bytes()].concat()
}

/// The first row of the batch, if the payload in this row is its footer.
pub fn first_row(payload: &[u8], segment: SegmentId, row: u32) -> Option<u32> {
    let rest = payload.strip_prefix(&footer_start(segment, row)[..])?;
    Some(u32::from_le_bytes(*rest.first_chunk()?)).filter(|&first| first < row)
}

/// Fills in the trailer of a batch, whose other blocks are summed and not yet salted.
pub fn finish(blocks: &mut [u8], segment: SegmentId, first_row: u32) {
    let (body, trailer) = blocks.split_at_mut(blocks.len() - TRAILER_ROWS as usize * BLOCK);
    let (footer, parity) = trailer.split_at_mut(BLOCK);
    let mut payload = footer_start(segment, first_row + (body.len() / BLOCK) as u32);
    payload.extend(first_row.to_le_bytes());
    payload.resize(PAYLOAD, 0);
    block::pack(footer, PAYLOAD, 0, &payload);
    // The checksum is linear, so the parity's own comes out right.
    parity.fill(0);
    body.chunks(BLOCK).for_each(|block| xor_into(parity, block));
}

pub fn xor_into(sum: &mut [u8], bytes: &[u8]) {
    sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::ids::SegmentNumber;

    #[test]
    fn a_trailer_is_laid_out_as_the_format_page_says() {
        let (segment, mut blocks) = (SegmentId { number: SegmentNumber(1), mount: 2 }, vec![0xff; 4 * BLOCK]);
        block::pack(&mut blocks, PAYLOAD, 0, &[[5; PAYLOAD], [3; PAYLOAD]].concat());
        finish(&mut blocks, segment, 7);
        let (footer, parity) = (&blocks[2 * BLOCK..][..PAYLOAD], &blocks[3 * BLOCK..][..PAYLOAD]);
        assert_eq!(footer[..25], *b"BLRCFS-B\x02\0\0\0\0\0\0\0\x09\0\0\0\x07\0\0\0\0");
        assert_eq!(parity, [6; PAYLOAD]);
        assert_eq!([9, 10].map(|row| first_row(footer, segment, row)), [Some(7), None]);
    }
}
