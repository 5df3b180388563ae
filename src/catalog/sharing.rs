//! Reference counts for data. Only ranges with more than one reference have a record.

use std::ops::Range;

use super::overlay::{address_key, corrupt, encode, overlapping};
use super::{Tables, Txn};
use crate::error::Result;

pub const SHARED: u8 = b'S';

/// The parts of these addresses that have more than one reference.
pub fn shared(tables: &impl Tables, addresses: Range<u64>) -> Result<Vec<Range<u64>>> {
    let records = overlapping::<u64>(tables, SHARED, &addresses, usize::MAX)?.into_iter();
    Ok(records.map(|(range, _)| range.start.max(addresses.start)..range.end.min(addresses.end)).collect())
}

impl super::View<'_> {
    pub fn is_any_data_shared(&self) -> bool {
        self.front.counters.shared_records > 0
    }
}

impl Txn<'_> {
    /// Adds a reference to every byte at these addresses.
    pub fn share(&mut self, addresses: Range<u64>) -> Result<()> {
        self.recount(addresses, |references| references.saturating_add(1))
    }

    /// Drops a reference to every byte at these addresses. The last one frees the byte.
    pub fn release(&mut self, addresses: Range<u64>) -> Result<()> {
        if !self.is_deletion && !addresses.is_empty() {
            self.front.superseded.insert(addresses.clone());
        }
        self.recount(addresses, |references| references.saturating_sub(1))
    }

    fn recount(&mut self, addresses: Range<u64>, count: impl Fn(u64) -> u64) -> Result<()> {
        if addresses.is_empty() {
            return Ok(());
        } else if addresses.end > self.front.counters.next_address {
            return Err(corrupt());
        }
        let shared = if self.front.counters.shared_records == 0 {
            Vec::new()
        } else {
            overlapping::<u64>(self, SHARED, &addresses, usize::MAX)?
        };
        let mut at = addresses.start;
        for (range, references) in shared {
            if references < 2 {
                return Err(corrupt());
            }
            self.delete(&address_key(SHARED, range.start));
            self.front.counters.shared_records = self.front.counters.shared_records.saturating_sub(1);
            let inside = range.start.max(addresses.start)..range.end.min(addresses.end);
            self.set_references(at..inside.start, count(1));
            self.set_references(range.start..inside.start, references);
            self.set_references(inside.end..range.end, references);
            at = inside.end;
            self.set_references(inside, count(references));
        }
        self.set_references(at..addresses.end, count(1));
        Ok(())
    }

    /// For addresses that have no record.
    fn set_references(&mut self, addresses: Range<u64>, references: u64) {
        let len = addresses.end.saturating_sub(addresses.start);
        if len > 0 && references == 0 {
            self.front.counters.used = self.front.counters.used.saturating_sub(len);
            self.front.freed.push(addresses);
        } else if len > 0 && references > 1 {
            self.front.counters.shared_records += 1;
            self.put(&address_key(SHARED, addresses.start), encode(&(len, references)));
        }
    }
}
