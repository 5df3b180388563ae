//! The record of one range of a file for which room is set aside.

use std::ops::Range;

use super::inode::Inode;
use super::keys::{self, FILE_BYTES_MAX, PREFIX_BYTES, Result, Tag, damaged};
use crate::catalog::{Tables, Txn};
use crate::disk::record::encode;

pub fn decode(key: &[u8], value: &[u8]) -> Result<Range<u64>> {
    let (offset, length): (u64, u64) = (keys::number_after(key, PREFIX_BYTES)?, keys::decode(value)?);
    let end = offset.saturating_add(length);
    if length > 0 && end <= FILE_BYTES_MAX { Ok(offset..end) } else { Err(damaged("reservation")) }
}

pub fn save(txn: &mut Txn, file: &Inode, offsets: Range<u64>) {
    if !offsets.is_empty() {
        txn.put(&file.ino.key_at(Tag::Reservation, offsets.start), encode(&(offsets.end - offsets.start)));
    }
}

/// The first `limit` reservations that overlap `offsets`, whole.
pub fn overlapping(tables: &impl Tables, file: &Inode, offsets: &Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
    if file.reserved_bytes == 0 || offsets.is_empty() {
        return Ok(Vec::new());
    }
    let key = |offset| file.ino.key_at(Tag::Reservation, offset);
    let first = tables.last(&key(0), &key(offsets.start + 1))?.map(|(key, value)| decode(&key, &value));
    let mut found = Vec::from_iter(first.transpose()?.filter(|first| first.end > offsets.start));
    if found.first().is_none_or(|first| first.end < offsets.end) {
        for (key, value) in tables.scan(&key(offsets.start + 1), &key(offsets.end), limit - found.len())? {
            found.push(decode(&key, &value)?);
        }
    }
    Ok(found)
}
