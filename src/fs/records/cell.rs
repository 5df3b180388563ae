//! The parts of a file that are compressed as one, and the marks that say which are worth another look.

use std::ops::Range;

use super::extent::FRAME_BYTES;
use super::keys::UNCOMPRESSED;
use super::numbering::Ino;
use super::time::Time;
use crate::catalog::Txn;
use crate::disk::record::encode;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cell {
    pub ino: Ino,
    offset: u64,
}

impl Cell {
    pub fn around(ino: Ino, offset: u64) -> Cell {
        Cell { ino, offset: offset - offset % FRAME_BYTES }
    }

    pub(in crate::fs) fn of_mark(key: &[u8]) -> Option<Cell> {
        let (ino, offset) = key.strip_prefix(UNCOMPRESSED[0])?.split_first_chunk()?;
        Some(Cell::around(Ino(u64::from_be_bytes(*ino)), u64::from_be_bytes(offset.try_into().ok()?)))
    }

    pub(in crate::fs) fn mark(self, txn: &mut Txn) {
        let key = [&self.ino.key_in(UNCOMPRESSED)[..], &self.offset.to_be_bytes()].concat();
        txn.put(&key, encode(&Time::from(txn.now()).seconds()));
    }

    pub fn offsets(self) -> Range<u64> {
        self.offset..self.offset.saturating_add(FRAME_BYTES)
    }
}
