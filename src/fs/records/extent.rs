//! A run of a file whose bytes have adjacent addresses in the catalog's heap.

use std::ops::Range;

use super::keys::{self, FILE_BYTES_MAX, PREFIX_BYTES, Result, Tag, damaged};
use super::numbering::Ino;
use crate::catalog::Txn;
use crate::disk::record::encode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub address: u64,
    pub length: u64,
}

impl Extent {
    pub fn decode(key: &[u8], value: &[u8]) -> Result<Extent> {
        let offset = keys::number_after(key, PREFIX_BYTES)?;
        let (address, length): (u64, u64) = keys::decode(value)?;
        let fits = offset.saturating_add(length) <= FILE_BYTES_MAX;
        if length == 0 || !fits || address.checked_add(length).is_none() {
            return Err(damaged("extent"));
        }
        Ok(Extent { offset, address, length })
    }

    pub fn save(&self, txn: &mut Txn, ino: Ino) {
        let value = encode(&(self.address, self.length));
        txn.put(&ino.key_at(Tag::Extent, self.offset), value);
    }

    pub fn end(&self) -> u64 {
        self.offset + self.length
    }

    pub fn addresses(&self) -> Range<u64> {
        self.address..self.address + self.length
    }

    /// The part within `offsets`, which must overlap this extent.
    pub fn clip(&self, offsets: &Range<u64>) -> Extent {
        let offset = self.offset.max(offsets.start);
        Extent { offset, address: self.address + (offset - self.offset), length: self.end().min(offsets.end) - offset }
    }

    pub fn runs_into(&self, next: &Extent) -> bool {
        self.end() == next.offset && self.addresses().end == next.address
    }
}
