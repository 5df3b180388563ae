//! Room that is promised to files which have not been given their data yet.
//!
//! The catalog keeps only the total. Which ranges of which files it is for is the caller's to know.

use super::overlay::{decode, encode};
use super::{Catalog, Tables, Txn};
use crate::error::Result;

const RESERVED_KEY: &[u8] = b"V";
/// More than any volume holds, and little enough that no sum overflows.
const RESERVED_BYTES_MAX: u64 = 1 << 62;

impl Catalog {
    pub(super) fn load_reserved(&self) -> Result<()> {
        let record = self.view().get(RESERVED_KEY)?;
        let reserved: Option<u64> = record.map(|bytes| decode(&bytes)).transpose()?;
        let mut front = self.front.write();
        front.reserved = reserved.unwrap_or(0).min(RESERVED_BYTES_MAX);
        self.publish_counts(&front);
        Ok(())
    }
}

impl Txn<'_> {
    pub fn reserve(&mut self, bytes: u64) -> Result<()> {
        self.check_room(bytes)?;
        self.set_reserved(self.front.reserved + bytes);
        Ok(())
    }

    pub fn unreserve(&mut self, bytes: u64) {
        self.set_reserved(self.front.reserved.saturating_sub(bytes));
    }

    pub fn set_reserved(&mut self, total: u64) {
        match total.min(RESERVED_BYTES_MAX) {
            total if total == self.front.reserved => return,
            0 => self.delete(RESERVED_KEY),
            total => self.put(RESERVED_KEY, encode(&total)),
        }
        self.front.reserved = total.min(RESERVED_BYTES_MAX);
    }
}
