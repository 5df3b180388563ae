//! Writing the changes since the last journal record or commit as one record.
//!
//! A record carries a few MiB of file data itself, which costs one write on each of a few disks. Beyond that it is
//! quicker to flush the stripes, and record their places. Neither way writes the catalog.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeSet;

use super::placer::Placer;
use crate::catalog::heap::{Closing, Heap, to_record};
use crate::catalog::records::{Runs, encode};
use crate::catalog::table::Delta;
use crate::catalog::transactions::Transactions;
use crate::ranges::length;
use crate::store::{Appending, JournalRecord};

/// A hard disk writes this in the time of the three seeks that a flush of its shards takes.
pub const DATA_BYTES_MAX: usize = 4 << 20;

/// Returns the record on its way, and the version of the table that it leads to. After `None` only a commit will do.
pub fn start<'a>(transactions: &'a Transactions, placer: &mut Placer) -> Option<(Appending<'a>, u64)> {
    let Transactions { store, heap, table, .. } = transactions;
    let (journal, room) = (&store.log.journal, store.log.journal.room());
    let delta = (room > 0).then(|| table.take_unlogged())??.pop()?;
    let (stored, version) = (delta.stored(), delta.version);
    if !journal.covers(length(stored.iter())) {
        return None;
    }
    let bytes_buffered = buffered_bytes(heap, &stored);
    if bytes_buffered > DATA_BYTES_MAX.min(journal.capacity() / 2) as u64 {
        placer.place_flushed(heap.unplaced.flush(Closing::Long)).ok()?;
    } else if bytes_buffered > room as u64 {
        return None;
    }
    let (record, _) = record_of(transactions, delta, &stored)?;
    Some((journal.append(&record)?, version))
}

pub fn buffered_bytes(heap: &Heap, addresses: &RangeSet<u64>) -> u64 {
    length(addresses.intersection(&heap.unplaced.addresses()))
}

/// With how much file data it carries. `stored` is that of the delta.
pub fn record_of(transactions: &Transactions, delta: Delta, stored: &RangeSet<u64>) -> Option<(JournalRecord, usize)> {
    let mut intent = delta.into_intent();
    let (runs, data_bytes) = (describe(&transactions.heap, stored, &mut intent.data)?, intent.data.len());
    let segments = BTreeSet::from_iter(runs.iter().filter_map(|(_, place)| place.map(|(segment, ..)| segment)));
    Some((transactions.store.log.journal.record_of(encode(&(intent, runs)), segments)?, data_bytes))
}

/// Says where each of these addresses is, and adds those in memory to `data`. `None` if any is nowhere.
fn describe(heap: &Heap, addresses: &RangeSet<u64>, data: &mut Vec<u8>) -> Option<Runs> {
    let mut runs = Runs::new();
    for range in addresses.iter() {
        let mut at = range.start;
        for (start, bytes) in heap.unplaced.find(range) {
            add_places(heap, at..start, &mut runs)?;
            let done = data.len();
            data.resize(done + bytes.len(), 0);
            bytes.copy(&mut data[done..]);
            at = start + bytes.len() as u64;
            runs.push((start..at, None));
        }
        add_places(heap, at..range.end, &mut runs)?;
    }
    Some(runs)
}

fn add_places(heap: &Heap, mut addresses: Range<u64>, runs: &mut Runs) -> Option<()> {
    if !addresses.is_empty() {
        for (range, place) in heap.places.read(|places| places.within(&addresses)).ok()? {
            addresses.start = (range.start == addresses.start).then_some(range.end)?;
            runs.push((range, to_record(Some(place?))));
        }
    }
    addresses.is_empty().then_some(())
}
