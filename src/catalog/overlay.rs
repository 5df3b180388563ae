//! Changes that are not in redb yet, and reading through them.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use redb::ReadableTable;
use serde::de::DeserializeOwned;

use super::base::Base;
use super::{Entry, Tables};
use crate::disk::record;
pub use crate::disk::record::encode;
use crate::error::{Error, Result};

/// About what the map spends on an entry, apart from its bytes.
const ENTRY_OVERHEAD: usize = 128;

/// `None` deletes the key.
pub type Value = Option<Vec<u8>>;

#[derive(Clone, Default)]
pub struct Overlay {
    map: BTreeMap<Vec<u8>, Value>,
    bytes: usize,
}

fn weight(key: &[u8], value: &Value) -> usize {
    ENTRY_OVERHEAD + key.len() + value.as_ref().map_or(0, Vec::len)
}

impl Overlay {
    /// Returns what this overlay said of the key before.
    pub fn set(&mut self, key: &[u8], value: Value) -> Option<Value> {
        self.bytes += weight(key, &value);
        let old = self.map.insert(key.into(), value)?;
        self.bytes -= weight(key, &old);
        Some(old)
    }

    /// Undoes a `set`, given what it returned.
    pub fn restore(&mut self, key: &[u8], old: Option<Value>) {
        match old {
            Some(old) => drop(self.set(key, old)),
            None => self.bytes -= self.map.remove(key).map_or(0, |value| weight(key, &value)),
        }
    }

    pub fn get(&self, key: &[u8]) -> Option<&Value> {
        self.map.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Vec<u8>, &Value)> {
        self.map.iter()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.map.is_empty()
    }

    pub fn absorb(&mut self, newer: Overlay) {
        if self.is_empty() {
            *self = newer;
        } else {
            newer.map.into_iter().for_each(|(key, value)| drop(self.set(&key, value)));
        }
    }
}

/// Overlays, newest first, on top of redb.
pub struct Layers<'a, const N: usize> {
    pub overlays: [&'a Overlay; N],
    pub base: &'a Base,
}

impl<const N: usize> Layers<'_, N> {
    fn walk(&self, from: &[u8], to: &[u8], limit: usize, backwards: bool) -> Result<Vec<Entry>> {
        if from >= to {
            return Ok(Vec::new());
        }
        self.base.read(|table| {
            let mut found = Vec::new();
            let mut stored = table.range(from..to)?;
            let mut ranges =
                self.overlays.map(|overlay| overlay.map.range::<[u8], _>((Bound::Included(from), Bound::Excluded(to))));
            let mut next_stored = step(&mut stored, backwards).transpose()?;
            let mut heads = ranges.each_mut().map(|range| step(range, backwards));
            while found.len() < limit {
                let keys = heads
                    .iter()
                    .flatten()
                    .map(|(key, _)| key.as_slice())
                    .chain(next_stored.as_ref().map(|(key, _)| key.value()));
                let Some(key) = (if backwards { keys.max() } else { keys.min() }).map(<[u8]>::to_vec) else { break };
                let mut newest = None;
                for (head, range) in heads.iter_mut().zip(&mut ranges) {
                    if let Some((_, value)) = head.filter(|(at, _)| **at == key) {
                        newest = newest.or_else(|| Some(value.clone()));
                        *head = step(range, backwards);
                    }
                }
                let shadowed = next_stored.take_if(|(at, _)| at.value() == key);
                let value = newest.unwrap_or_else(|| shadowed.as_ref().map(|(_, value)| value.value().to_vec()));
                found.extend(value.map(|value| (key, value)));
                // Stepping may read a page from a disk, so it waits until more is wanted.
                if shadowed.is_some() && found.len() < limit {
                    next_stored = step(&mut stored, backwards).transpose()?;
                }
            }
            Ok(found)
        })
    }
}

fn step<I: DoubleEndedIterator>(items: &mut I, backwards: bool) -> Option<I::Item> {
    if backwards { items.next_back() } else { items.next() }
}

impl<const N: usize> Tables for Layers<'_, N> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.overlays.iter().find_map(|overlay| overlay.get(key)) {
            Some(value) => Ok(value.clone()),
            None => self.base.get(key),
        }
    }

    fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Entry>> {
        Ok(self.walk(from, to, 1, true)?.pop())
    }

    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Entry>> {
        self.walk(from, to, limit, false)
    }
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    record::decode(bytes).ok_or_else(corrupt)
}

pub fn corrupt() -> Error {
    Error::Corrupt("a record makes no sense".into())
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
    let parse = |(key, value): Entry| {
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
