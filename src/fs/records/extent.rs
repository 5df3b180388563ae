//! A run of a file whose bytes have adjacent addresses in the catalog's heap, or are part of one compressed frame.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::keys::{self, FILE_BYTES_MAX, PREFIX_BYTES, Result, Tag, damaged};
use super::numbering::Ino;
use crate::catalog::Txn;
use crate::disk::record::{decode_with_tail, encode_with_tail};

/// The most that a frame holds. Frames are made within the multiples of this in a file.
pub const FRAME_BYTES: u64 = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub address: u64,
    pub length: u64,
    pub frame: Option<Frame>,
}

/// A frame can only be read whole, so an extent that has any part of it holds a reference to all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    pub stored_bytes: u64,
    pub raw_bytes: u64,
    /// How many of the raw bytes come before the extent.
    pub skip: u64,
}

impl Extent {
    pub fn decode(key: &[u8], value: &[u8]) -> Result<Extent> {
        let offset = keys::number_after(key, PREFIX_BYTES)?;
        let ((address, length), frame): ((u64, u64), _) = decode_with_tail(value).ok_or_else(|| damaged("extent"))?;
        let is_sound = |Frame { stored_bytes, raw_bytes, skip }| {
            raw_bytes <= FRAME_BYTES
                && (1..=raw_bytes).contains(&stored_bytes)
                && skip.saturating_add(length) <= raw_bytes
        };
        let extent = Extent { offset, address, length, frame };
        let fits =
            offset.saturating_add(length) <= FILE_BYTES_MAX && address.checked_add(extent.stored_bytes()).is_some();
        if length > 0 && fits && frame.is_none_or(is_sound) { Ok(extent) } else { Err(damaged("extent")) }
    }

    pub fn save(&self, txn: &mut Txn, ino: Ino) {
        let value = encode_with_tail(&(self.address, self.length), &self.frame);
        txn.put(&ino.key_at(Tag::Extent, self.offset), value);
    }

    pub fn end(&self) -> u64 {
        self.offset + self.length
    }

    /// How many addresses it refers to.
    pub fn stored_bytes(&self) -> u64 {
        self.frame.map_or(self.length, |frame| frame.stored_bytes)
    }

    pub fn addresses(&self) -> Range<u64> {
        self.address..self.address + self.stored_bytes()
    }

    /// Its share of what its frame saves. The shares of its parts add up to this.
    pub fn saved_bytes(&self) -> u64 {
        self.frame.map_or(0, |Frame { stored_bytes, raw_bytes, skip }| {
            let saved_before = |at: u64| at * (raw_bytes - stored_bytes) / raw_bytes;
            saved_before(skip + self.length) - saved_before(skip)
        })
    }

    /// The part within `offsets`, which must overlap this extent.
    pub fn clip(&self, offsets: &Range<u64>) -> Extent {
        let offset = self.offset.max(offsets.start);
        let (cut, length) = (offset - self.offset, self.end().min(offsets.end) - offset);
        match self.frame {
            None => Extent { offset, address: self.address + cut, length, frame: None },
            Some(frame) => Extent { offset, length, frame: Some(Frame { skip: frame.skip + cut, ..frame }), ..*self },
        }
    }

    /// The offsets that cannot be read without these of its addresses.
    pub fn offsets_of(&self, addresses: &Range<u64>) -> Range<u64> {
        match self.frame {
            None => self.offset + (addresses.start - self.address)..self.offset + (addresses.end - self.address),
            Some(_) => self.offset..self.end(),
        }
    }

    pub fn runs_into(&self, next: &Extent) -> bool {
        self.end() == next.offset && self.addresses().end == next.address && self.frame.or(next.frame).is_none()
    }
}
