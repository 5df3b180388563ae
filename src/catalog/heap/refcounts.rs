//! Reference counts for data. Only ranges with more than one reference have a record.

use std::ops::Range;

use crate::catalog::records::{SHARED, Tables, address_key, corrupt, encode, overlapping};
use crate::catalog::table::Batch;
use crate::error::Result;

/// The parts of these addresses that have more than one reference.
pub fn shared(tables: &impl Tables, addresses: Range<u64>) -> Result<Vec<Range<u64>>> {
    let records = overlapping::<u64>(tables, SHARED, &addresses, usize::MAX)?.into_iter();
    Ok(records.map(|(range, _)| range.start.max(addresses.start)..range.end.min(addresses.end)).collect())
}

/// Changes the count of every byte at these addresses, given the records that overlap them.
pub fn recount(
    batch: &mut Batch,
    addresses: Range<u64>,
    records: Vec<(Range<u64>, u64)>,
    count: impl Fn(u64) -> u64,
) -> Result<()> {
    let mut at = addresses.start;
    for (range, references) in records {
        if references < 2 {
            return Err(corrupt());
        }
        batch.records.set(&address_key(SHARED, range.start), None);
        batch.totals.counters.shared_records = batch.totals.counters.shared_records.saturating_sub(1);
        let inside = range.start.max(addresses.start)..range.end.min(addresses.end);
        set_references(batch, at..inside.start, count(1));
        set_references(batch, range.start..inside.start, references);
        set_references(batch, inside.end..range.end, references);
        at = inside.end;
        set_references(batch, inside, count(references));
    }
    set_references(batch, at..addresses.end, count(1));
    Ok(())
}

/// For addresses that have no record.
fn set_references(batch: &mut Batch, addresses: Range<u64>, references: u64) {
    let (len, counters) = (addresses.end.saturating_sub(addresses.start), &mut batch.totals.counters);
    if len > 0 && references == 0 {
        counters.used = counters.used.saturating_sub(len);
        batch.freed.push(addresses);
    } else if len > 0 && references > 1 {
        counters.shared_records += 1;
        batch.records.set(&address_key(SHARED, addresses.start), Some(&encode(&(len, references))));
    }
}
