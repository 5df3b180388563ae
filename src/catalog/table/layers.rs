//! Reading through memtables into redb.

use redb::{ReadableTable, StorageError};

use super::database::Stored;
use super::memtable::Memtable;
use crate::catalog::records::{Record, Tables};
use crate::error::Result;

pub struct Layers<'a, const N: usize> {
    /// Newest first.
    pub memtables: [&'a Memtable; N],
    pub stored: &'a Stored<'a>,
}

/// A view or a transaction, which reads the table through its own memtables.
pub trait Layered {
    fn layers(&self) -> impl Tables;
}

impl<T: Layered> Tables for T {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.layers().get(key)
    }

    fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Record>> {
        self.layers().last(from, to)
    }

    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Record>> {
        self.layers().scan(from, to, limit)
    }
}

fn step<I: DoubleEndedIterator>(items: &mut I, backwards: bool) -> Option<I::Item> {
    if backwards { items.next_back() } else { items.next() }
}

impl<const N: usize> Layers<'_, N> {
    fn walk(&self, from: &[u8], to: &[u8], limit: usize, backwards: bool) -> Result<Vec<Record>> {
        if from >= to {
            return Ok(Vec::new());
        }
        self.stored.read(|table| {
            let mut found: Vec<Record> = Vec::new();
            let mut stored = table.range(from..to)?;
            let mut ranges = self.memtables.map(|memtable| memtable.range(from, to));
            let mut next_stored = step(&mut stored, backwards).transpose()?;
            let mut heads = ranges.each_mut().map(|range| step(range, backwards));
            while found.len() < limit {
                let in_memtables = heads.iter().flatten().map(|(key, _)| &***key);
                let keys = in_memtables.chain(next_stored.as_ref().map(|(key, _)| key.value()));
                let Some(key) = (if backwards { keys.max() } else { keys.min() }).map(<[u8]>::to_vec) else { break };
                // redb takes the order of a page's keys on trust.
                let is_next = found.last().is_none_or(|(last, _)| if backwards { key < *last } else { key > *last });
                if !is_next || !(from..to).contains(&&key[..]) {
                    return Err(StorageError::Corrupted("its keys are out of order".into()));
                }
                let mut newest = None;
                for (head, range) in heads.iter_mut().zip(&mut ranges) {
                    if let Some((_, value)) = head.filter(|(at, _)| ***at == *key) {
                        newest = newest.or(Some(value.as_deref()));
                        *head = step(range, backwards);
                    }
                }
                let shadowed = next_stored.take_if(|(at, _)| at.value() == key);
                let value = newest.unwrap_or_else(|| shadowed.as_ref().map(|(_, value)| value.value()));
                found.extend(value.map(|value| (key, value.to_vec())));
                // Stepping may read a page from a disk, so it waits until more is wanted.
                if shadowed.is_some() && found.len() < limit {
                    next_stored = step(&mut stored, backwards).transpose()?;
                }
            }
            Ok(found)
        })
    }
}

impl<const N: usize> Tables for Layers<'_, N> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.memtables.iter().find_map(|memtable| memtable.get(key)) {
            Some(value) => Ok(value.as_deref().map(<[u8]>::to_vec)),
            None => self.stored.get(key),
        }
    }

    fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Record>> {
        Ok(self.walk(from, to, 1, true)?.pop())
    }

    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Record>> {
        self.walk(from, to, limit, false)
    }
}
