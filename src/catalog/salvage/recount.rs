//! Makes the heap's records agree with the files again, after some of either were lost.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;

use crate::catalog::heap::{HOLD, PlaceReader, Unplaced, is_only_held, placed_record, set_held};
use crate::catalog::records::{PLACES, REVERSE_MAP, SHARED, Tables, address_in, address_key, encode, reverse_key};
use crate::catalog::table::{Gaps, Memtable};
use crate::catalog::txn::Txn;
use crate::error::Result;
use crate::ranges::length;
use crate::store::SegmentNumber;

const RECORDS_AT_ONCE: usize = 1024;

/// The addresses of each live extent, and of each that a snapshot has saved.
type References = [Vec<Range<u64>>; 2];

/// Shows `visit` every record whose key starts with `first`.
fn each(tables: &impl Tables, first: u8, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut from = vec![first];
    loop {
        let page = tables.scan(&from, &[first + 1], RECORDS_AT_ONCE)?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        from = [last.as_slice(), &[0]].concat();
        page.iter().try_for_each(|(key, _)| visit(key))?;
    }
}

/// Each run of addresses that has any references, with how many.
fn count(references: References) -> Vec<(Range<u64>, u64)> {
    let mut steps = BTreeMap::<u64, i64>::new();
    for (ranges, weight) in references.into_iter().zip([1, HOLD as i64]) {
        for range in ranges {
            *steps.entry(range.start).or_default() += weight;
            *steps.entry(range.end).or_default() -= weight;
        }
    }
    let (mut runs, mut since, mut depth) = (Vec::new(), 0, 0);
    for (address, step) in steps.into_iter().filter(|(_, step)| *step != 0) {
        runs.extend((depth > 0).then_some((since..address, depth as u64)));
        (since, depth) = (address, depth + step);
    }
    runs
}

/// The end of the last place, which stands in for counters that were lost.
pub fn end_of_places(places: &PlaceReader) -> Result<u64> {
    let Some((key, _)) = places.tables().last(&[PLACES], &[PLACES + 1])? else { return Ok(0) };
    Ok(places.around(address_in(&key)?)?.map_or(0, |(range, _)| range.end))
}

/// Replaces every reference count, and returns the addresses that have any reference.
fn reset_references(txn: &mut Txn, references: References) -> Result<RangeSet<u64>> {
    for (key, _) in txn.scan(&[SHARED], &[SHARED + 1], usize::MAX)? {
        txn.delete(&key);
    }
    let (mut referenced, mut shared_records, mut held) = (RangeSet::new(), 0, 0);
    for (range, references) in count(references) {
        if references > 1 {
            txn.put(&address_key(SHARED, range.start), encode(&(range.end - range.start, references)));
            shared_records += 1;
        }
        held += if is_only_held(references) { range.end - range.start } else { 0 };
        referenced.insert(range);
    }
    // The record may have been lost while the total stayed right.
    txn.batch().totals.held = if held == 0 { txn.batch().totals.held } else { 0 };
    set_held(txn.batch(), held);
    let counters = &mut txn.batch().totals.counters;
    (counters.used, counters.shared_records) = (length(referenced.iter()), shared_records);
    counters.check().map(|_| referenced)
}

/// What must change in the heap.
#[derive(Default)]
pub struct Recount {
    /// Of places, and of the reverse map.
    pub records: Memtable,
    pub live: BTreeMap<SegmentNumber, u64>,
    pub lost: Vec<Range<u64>>,
}

impl Recount {
    /// Data that nothing refers to is freed, and data that has no place is given up as lost.
    /// Changes nothing but `txn`.
    pub fn of(
        txn: &mut Txn,
        places: &PlaceReader,
        unplaced: &Unplaced,
        references: References,
        gaps: &Gaps,
    ) -> Result<Recount> {
        let (referenced, tables) = (reset_references(txn, references)?, places.tables());
        let (mut recount, mut placeless, mut unreferenced) = (Recount::default(), referenced.clone(), Vec::new());
        each(&tables, PLACES, |key| {
            let Some((range, place)) = places.around(address_in(key)?)? else { return Ok(()) };
            placeless.remove(range.clone());
            unreferenced.extend(referenced.gaps(&range));
            match place.map(|place| (place, reverse_key(place.segment, range.start))) {
                Some((place, reverse)) => {
                    *recount.live.entry(place.segment).or_default() += place.len;
                    if gaps.contains(&reverse) {
                        recount.records.set(&reverse, Some(&[]));
                    }
                }
                None => recount.lost.push(range),
            }
            Ok(())
        })?;
        each(&tables, REVERSE_MAP, |key| {
            let place = address_key(PLACES, address_in(key)?).to_vec();
            if gaps.contains(&place) && tables.get(&place)?.is_none() {
                recount.records.set(key, None);
            }
            Ok(())
        })?;
        unplaced.addresses().into_iter().for_each(|range| placeless.remove(range));
        placeless.iter().for_each(|range| placed_record(&mut recount.records, &(range.clone(), None)));
        recount.lost.extend(placeless);
        txn.batch().freed.extend(unreferenced);
        Ok(recount)
    }
}
