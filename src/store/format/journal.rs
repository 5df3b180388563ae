//! Journal records.
//!
//! They extend one root, and name it. They start on block boundaries and at the same offset on each
//! disk, so a torn one harms no other and a copy that rotted is found on the next disk. The next
//! root makes them all obsolete, and the journal starts again at its beginning.
//!
//! A disk that is alone has no other copy. So each record is followed by a block with the XOR of its own blocks,
//! which goes out in the same write and gives back any one of them.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::batch::xor_into;
use super::encryption::seal_record;
use super::history::History;
use super::manifest::SegmentList;
use super::recovery::Commit;
use crate::crypto::{MasterKey, Purpose, Random};
use crate::disk::BLOCK;
use crate::disk::record::{self, Magic};

const MAGIC: Magic = *b"BLRCFS-J";
/// The version of a record that has a parity block. Those of formats 1 and 2 have none.
const WITH_PARITY: u32 = 3;
/// The same, for a record of an encrypted volume.
const SEALED: u32 = 4;
/// Enough of a record to hold the start of its envelope, and its stamp.
const HEAD_BYTES: usize = 64;
/// The length of a disk's journal lies between these.
pub const JOURNAL_BYTES_MIN: usize = 1 << 20;
pub const JOURNAL_BYTES_MAX: usize = 32 << 20;
/// That of an SSD has two halves, so that a record can be written twice.
pub const SSD_JOURNAL_BYTES_MAX: usize = 2 * JOURNAL_BYTES_MAX;
/// With its parity.
pub const RECORD_BYTES_MAX: usize = 5 << 20;

#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    /// The catalog's changes.
    #[serde(with = "serde_bytes")]
    pub body: Vec<u8>,
    /// The segments in which the body places data.
    pub segments: SegmentList,
}

/// What ends each half of an SSD's journal. A file without it has been emptied, and proves nothing by having no records.
pub fn end_mark() -> Vec<u8> {
    Stamp::in_log(0, 0).encode(&Record::default(), None)
}

/// How long the journal should be on a filesystem with this much free.
pub fn journal_bytes(free: u64, is_ssd: bool) -> usize {
    let (share, most) = if is_ssd { (12, SSD_JOURNAL_BYTES_MAX) } else { (200, JOURNAL_BYTES_MAX) };
    1 << (free / share).clamp(JOURNAL_BYTES_MIN as u64, most as u64).ilog2()
}

/// Which root a record extends, and where it lies.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    mount: u64,
    sequence: u64,
    pub offset: usize,
}

impl Stamp {
    /// That of the first record after the root with this history.
    pub fn first(history: &History) -> Stamp {
        Stamp { mount: history.mount(), sequence: history.sequence(), offset: 0 }
    }

    /// That of the first record after this commit's root.
    pub fn first_after(commit: &Commit) -> Stamp {
        Stamp { mount: commit.mount, sequence: commit.sequence, offset: 0 }
    }

    /// That of a record in an SSD's log. It may lie anywhere, so it is read from a slice that starts with it.
    pub fn in_log(log: u64, sequence: u64) -> Stamp {
        Stamp { mount: log, sequence, offset: 0 }
    }

    /// The sequence number of the record of this log that the block seems to begin.
    pub fn claimed_in(log: u64, block: &[u8]) -> Option<u64> {
        record::peek::<Stamp>(&MAGIC, block)
            .filter(|(it, _)| it.mount == log && it.sequence < 1 << 62)
            .map(|(it, _)| it.sequence)
    }

    /// That of the next record, if this one takes `len` bytes.
    pub fn after(self, len: usize) -> Stamp {
        Stamp { offset: self.offset + len.next_multiple_of(BLOCK), ..self }
    }

    /// Whole blocks, of which the last is the parity.
    pub fn encode(self, body: &Record, key: Option<(&MasterKey, Random)>) -> Vec<u8> {
        let mut bytes = match key {
            None => record::seal_as(WITH_PARITY, &MAGIC, &(self, body)),
            Some((key, random)) => {
                let id = [random(), random()];
                let sealed = seal_record(key, id, &record::to_bytes(&self), record::to_bytes(body));
                record::seal_as(SEALED, &MAGIC, &(self, id, ByteBuf::from(sealed)))
            }
        };
        let mut parity = [0; BLOCK];
        bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
        bytes.chunks(BLOCK).for_each(|block| xor_into(&mut parity, block));
        bytes.extend(parity);
        bytes
    }

    /// The record with this stamp, and the next stamp.
    pub fn decode(self, journal: &[u8], key: Option<&MasterKey>) -> Option<(Record, Stamp)> {
        self.open(journal.get(self.offset..)?, key)
    }

    fn open(self, bytes: &[u8], key: Option<&MasterKey>) -> Option<(Record, Stamp)> {
        self.blocks_claimed(bytes)?;
        let (version, body, len) = record::open(&MAGIC, bytes)?;
        match version {
            _ if let Some(key) = key => {
                let (_, id, mut sealed): (Stamp, _, ByteBuf) =
                    postcard::from_bytes(body).ok().filter(|_| version == SEALED)?;
                // Unlike the envelope's, this length is vouched for.
                let after = self.after(sealed.len() + BLOCK);
                let opened = key.derive(Purpose::Record, id).open([0; 12], &record::to_bytes(&self), &mut sealed)?;
                Some((postcard::from_bytes(opened).ok()?, after))
            }
            record::FORMAT_VERSION => {
                let (_, body): (Stamp, Vec<u8>) = postcard::from_bytes(body).ok()?;
                Some((Record { body, ..Record::default() }, self.after(len)))
            }
            WITH_PARITY => Some((postcard::from_bytes::<(Stamp, Record)>(body).ok()?.1, self.after(len + BLOCK))),
            _ => None,
        }
    }

    /// How many blocks the record takes without its parity, if these bytes seem to begin one with this stamp.
    fn blocks_claimed(self, bytes: &[u8]) -> Option<usize> {
        record::peek::<Stamp>(&MAGIC, bytes).filter(|(stamp, _)| *stamp == self).map(|(_, len)| len.div_ceil(BLOCK))
    }

    /// As [`Stamp::decode`], for a record that has lost one block. Only its checksum can tell which.
    pub fn rebuild(self, journal: &[u8], key: Option<&MasterKey>) -> Option<(Record, Stamp)> {
        let bytes = journal.get(self.offset..)?;
        let with_one_of = |count: usize, suspects: Range<usize>| {
            let (mut blocks, mut error) =
                (bytes.get(..count.checked_add(1)?.checked_mul(BLOCK)?)?.to_vec(), [0; BLOCK]);
            blocks.chunks(BLOCK).for_each(|block| xor_into(&mut error, block));
            suspects.into_iter().find_map(|suspect| {
                xor_into(&mut blocks[suspect * BLOCK..], &error);
                let found = self.open(&blocks, key);
                xor_into(&mut blocks[suspect * BLOCK..], &error);
                found
            })
        };
        // Without the first block the length is unknown too. The XOR of the others gives both, once it takes in the parity.
        let mut head = [0; HEAD_BYTES];
        let without_first = (1..bytes.len().min(RECORD_BYTES_MAX) / BLOCK).find_map(|count| {
            xor_into(&mut head, &bytes[count * BLOCK..]);
            (self.blocks_claimed(&head) == Some(count)).then(|| with_one_of(count, 0..1))?
        });
        without_first.or_else(|| self.blocks_claimed(bytes).and_then(|count| with_one_of(count, 1..count)))
    }

    /// That of a record of the same root at this offset.
    pub fn at(self, offset: usize) -> Stamp {
        Stamp { offset, ..self }
    }

    /// Where the record with this stamp ends, if this block seems to begin one, sound or not.
    pub fn claimed_end(self, block: &[u8]) -> Option<usize> {
        let blocks = self.blocks_claimed(block)?;
        Some(self.offset + (blocks + 1).min(RECORD_BYTES_MAX / BLOCK) * BLOCK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_any_length_outlasts_the_loss_of_any_one_block_but_not_of_two() {
        let stamp = Stamp { mount: u64::MAX, sequence: u64::MAX, offset: BLOCK };
        for len in [0, 4000, 4096, 20_000] {
            let body = Vec::from_iter((0..len).map(|at: usize| (at % 251) as u8));
            let record = stamp.encode(&Record { body: body.clone(), ..Record::default() }, None);
            let (journal, blocks) = ([&[1; BLOCK], &record[..], &[2; BLOCK]].concat(), record.len() / BLOCK);
            let read_without = |lost: &[usize]| {
                let mut journal = journal.clone();
                lost.iter().for_each(|block| journal[(1 + block) * BLOCK..][..BLOCK].fill(0xff));
                stamp
                    .decode(&journal, None)
                    .or_else(|| stamp.rebuild(&journal, None))
                    .map(|(it, next)| (it.body, next.offset))
            };
            (0..blocks).for_each(|lost| assert_eq!(read_without(&[lost]), Some((body.clone(), BLOCK + record.len()))));
            (1..blocks).for_each(|lost| assert_eq!(read_without(&[0, lost]), None));
        }
    }
}
