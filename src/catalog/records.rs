//! The catalog's own keys and records, as `docs/format.md` gives them. Their keys start with a capital
//! letter. Nothing here knows of a live volume.

use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::disk::record;
pub use crate::disk::record::encode;
use crate::error::{Error, Result};
use crate::store::SegmentNumber;

pub const TABLE_NAME: &str = "catalog";

pub const DAMAGE_KEY: &[u8] = b"D";
pub const HELD_KEY: &[u8] = b"H";
pub const LOSS_KEY: &[u8] = b"L";
pub const COUNTERS_KEY: &[u8] = b"N";
pub const RESERVED_KEY: &[u8] = b"V";
/// These are followed by an address.
pub const PLACES: u8 = b'P';
pub const SHARED: u8 = b'S';
/// This is followed by a segment and an address, and says that a place there starts at the address.
pub const REVERSE_MAP: u8 = b'R';

/// A key and its value.
pub type Record = (Vec<u8>, Vec<u8>);

/// Reads of the table, through a view or a transaction.
pub trait Tables {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;
    /// The last record with `from <= key < to`.
    fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Record>>;
    /// The first `limit` records with `from <= key < to`.
    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Record>>;
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct HeapCounters {
    pub next_address: u64,
    /// Bytes of data that have a reference.
    pub used: u64,
    /// Records of data that has more than one.
    pub shared_records: u64,
}

impl HeapCounters {
    pub fn check(self) -> Result<HeapCounters> {
        let is_sane = self.next_address < 1 << 63 && self.used <= self.next_address && self.shared_records <= self.used;
        if is_sane { Ok(self) } else { Err(corrupt()) }
    }
}

/// The body of a journal record: the changes since the record before.
#[derive(Serialize, Deserialize)]
pub struct Intent {
    /// `None` deletes the key.
    pub records: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    pub freed: Vec<Range<u64>>,
    /// The bytes of the runs that have no place, one after another.
    #[serde(with = "serde_bytes")]
    pub data: Vec<u8>,
    pub counters: HeapCounters,
}

/// A place without its length: segment, row, rows of a cell, offset.
pub type PlaceRecord = Option<(SegmentNumber, u32, u32, u64)>;

/// The addresses of a journal record's new data in order, each run with its place if it has one. They follow the
/// [`Intent`] from format 3 on.
pub type Runs = Vec<(Range<u64>, PlaceRecord)>;

pub fn decode_intent(bytes: &[u8]) -> Result<(Intent, Runs)> {
    decode(bytes).or_else(|_| {
        // In earlier formats the data has the newest addresses.
        let intent: Intent = decode(bytes)?;
        let end = intent.counters.next_address;
        let start = end.checked_sub(intent.data.len() as u64).ok_or_else(corrupt)?;
        Ok((intent, Vec::from_iter((start < end).then_some((start..end, None)))))
    })
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    record::decode(bytes).ok_or_else(corrupt)
}

pub fn load<T: DeserializeOwned>(tables: &impl Tables, key: &[u8]) -> Result<Option<T>> {
    tables.get(key)?.map(|bytes| decode(&bytes)).transpose()
}

pub fn corrupt() -> Error {
    Error::Corrupt("a record makes no sense".into())
}

pub fn reverse_key(segment: SegmentNumber, address: u64) -> Vec<u8> {
    [address_key(REVERSE_MAP, segment.0).as_slice(), &address.to_be_bytes()].concat()
}

/// A key that sorts by address.
pub fn address_key(table: u8, address: u64) -> [u8; 9] {
    let mut key = [table; 9];
    key[1..].copy_from_slice(&address.to_be_bytes());
    key
}

/// The address that a key ends with.
pub fn address_in(key: &[u8]) -> Result<u64> {
    key.last_chunk().map(|bytes| u64::from_be_bytes(*bytes)).ok_or_else(corrupt)
}

/// The first `limit` records of `table` that overlap `addresses`. Each is keyed by its first
/// address, and its value starts with its length.
pub fn overlapping<T: DeserializeOwned>(
    tables: &impl Tables,
    table: u8,
    addresses: &Range<u64>,
    limit: usize,
) -> Result<Vec<(Range<u64>, T)>> {
    let parse = |(key, value): Record| {
        let (start, (len, record)) = (address_in(&key)?, decode::<(u64, T)>(&value)?);
        Ok((start..start.checked_add(len).filter(|_| len > 0).ok_or_else(corrupt)?, record))
    };
    let after_start = address_key(table, addresses.start.saturating_add(1));
    let first = tables.last(&[table], &after_start)?.map(parse).transpose()?;
    let mut found: Vec<_> =
        first.into_iter().filter(|(range, _): &(Range<u64>, T)| range.end > addresses.start).collect();
    if found.first().is_none_or(|(range, _)| range.end < addresses.end) {
        for entry in tables.scan(&after_start, &address_key(table, addresses.end), limit - found.len())? {
            found.push(parse(entry)?);
        }
    }
    if found.windows(2).any(|pair| pair[0].0.end > pair[1].0.start) { Err(corrupt()) } else { Ok(found) }
}

/// The addresses that a record of the filesystem refers to, if any. Those of a file sort in its order.
pub type AddressesIn = fn(&[u8], Option<&[u8]>) -> Result<Option<Range<u64>>>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_intent_is_laid_out_as_the_format_page_says() {
        let intent = Intent {
            records: vec![(vec![3], Some(vec![4])), (vec![5], None)],
            freed: vec![6..7, 8..9],
            data: vec![10],
            counters: HeapCounters { next_address: 11, used: 12, shared_records: 13 },
        };
        let fields: [&[u8]; 5] = [&[1], &[2, 1, 3, 1, 1, 4, 1, 5, 0], &[2, 6, 7, 8, 9], &[1, 10], &[11, 12, 13]];
        assert_eq!(encode(&intent), fields.concat());
    }
}
