//! An ordered key-value table and a heap of file data, which change and become durable together.

use std::ops::Range;
use std::time::SystemTime;

use crate::error::{Error, Result};

pub type Entry = (Vec<u8>, Vec<u8>);

/// What a change needs before it may start.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// Deletes, and changes that make nothing larger. Allowed on a full volume.
    Nothing,
    /// New records, such as an inode or an attribute.
    Records,
    /// New records and this many bytes of file data, at most [`WRITE_BYTES_MAX`].
    Data(u64),
}

/// The most file data that one change may store.
pub const WRITE_BYTES_MAX: usize = 1 << 20;

/// Room for file data, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub total: u64,
    pub used: u64,
    pub free: u64,
}

/// Reads of the table, through a [`View`] or a [`Txn`]. Keys that start with a capital letter
/// belong to this module.
pub trait Tables {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;
    /// The last entry with `from <= key < to`.
    fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Entry>>;
    /// The first `limit` entries with `from <= key < to`.
    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Entry>>;
}

/// A consistent view. It blocks changes, so drop it before reading file data.
pub struct View<'a>(&'a Catalog);
/// One atomic change.
pub struct Txn<'a>(&'a Catalog);
/// Where some file data is. It stays readable after the view is dropped, whatever changes.
pub struct Located;
pub struct Catalog;

macro_rules! tables {
    ($name:ident) => {
        impl Tables for $name<'_> {
            fn get(&self, _: &[u8]) -> Result<Option<Vec<u8>>> {
                todo!()
            }
            fn last(&self, _: &[u8], _: &[u8]) -> Result<Option<Entry>> {
                todo!()
            }
            fn scan(&self, _: &[u8], _: &[u8], _: usize) -> Result<Vec<Entry>> {
                todo!()
            }
        }
    };
}
tables!(View);
tables!(Txn);

impl View<'_> {
    /// Finds the data at these addresses, all of which must be referenced.
    pub fn locate(&self, _addresses: Range<u64>) -> Result<Located> {
        todo!()
    }
    /// The parts of these addresses that are known to be unreadable. Reads no file data.
    pub fn unreadable(&self, _addresses: Range<u64>) -> Result<Vec<Range<u64>>> {
        todo!()
    }
}

impl Txn<'_> {
    pub fn put(&mut self, _key: &[u8], _value: Vec<u8>) {
        todo!()
    }
    pub fn delete(&mut self, _key: &[u8]) {
        todo!()
    }
    /// Stores file data with one reference, and returns its address. Addresses are never reused,
    /// and consecutive calls return adjacent ones, so extents can merge.
    pub fn store(&mut self, _bytes: &[u8]) -> Result<u64> {
        todo!()
    }
    /// Adds a reference to every byte at these addresses.
    pub fn share(&mut self, _addresses: Range<u64>) -> Result<()> {
        todo!()
    }
    /// Drops a reference to every byte at these addresses. The last one frees the byte.
    pub fn release(&mut self, _addresses: Range<u64>) -> Result<()> {
        todo!()
    }
}

impl Catalog {
    pub fn view(&self) -> View<'_> {
        todo!()
    }
    /// Runs `change` alone, and undoes it if it fails. May first wait for memory or the cleaner,
    /// so hold no view. Keep one change to some thousands of keys.
    pub fn change<T, E: From<Error>>(
        &self,
        _need: Need,
        _change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        todo!()
    }
    /// Makes every finished change durable.
    pub fn sync(&self) -> Result<()> {
        todo!()
    }
    /// Fills `out`, which is as long as the located range.
    pub fn read(&self, _located: &Located, _out: &mut [u8]) -> Result<()> {
        todo!()
    }
    /// Starts reading data that will be wanted soon. Never waits; asking twice is harmless.
    pub fn prefetch(&self, _located: &Located) {
        todo!()
    }
    /// How far ahead all sequential readers together should prefetch.
    pub fn prefetch_bytes(&self) -> u64 {
        todo!()
    }
    /// `None` while nothing is known to be unreadable. Otherwise a number that changes whenever
    /// more addresses may have become so.
    pub fn damage_generation(&self) -> Option<u64> {
        todo!()
    }
    pub fn space(&self) -> Space {
        todo!()
    }
    pub fn is_read_only(&self) -> bool {
        todo!()
    }
    /// The time by the volume's clock, which the simulator controls.
    pub fn now(&self) -> SystemTime {
        todo!()
    }
}
