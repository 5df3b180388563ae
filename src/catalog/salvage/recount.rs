//! Makes the heap's records agree with the files again, after some of either were lost.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;

use super::super::overlay::{Layers, address_in, address_key, encode};
use super::super::places::{HOLDINGS, PLACES, holding_key};
use super::super::sharing::SHARED;
use super::super::{Catalog, Tables, Txn};
use super::Gaps;
use crate::error::Result;

const RECORDS_AT_ONCE: usize = 1024;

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
fn count(references: Vec<Range<u64>>) -> Vec<(Range<u64>, u64)> {
    let mut steps = BTreeMap::<u64, i64>::new();
    for range in references {
        *steps.entry(range.start).or_default() += 1;
        *steps.entry(range.end).or_default() -= 1;
    }
    let (mut runs, mut since, mut depth) = (Vec::new(), 0, 0);
    for (address, step) in steps.into_iter().filter(|(_, step)| *step != 0) {
        runs.extend((depth > 0).then_some((since..address, depth as u64)));
        (since, depth) = (address, depth + step);
    }
    runs
}

impl Txn<'_> {
    pub fn now(&self) -> std::time::SystemTime {
        self.catalog.now()
    }

    /// Addresses for data that is lost, so that a file gives an error where it would show zeros.
    pub fn addresses_for_lost(&mut self, bytes: u64) -> Range<u64> {
        // The open stripe is found by counting back from the next address.
        self.front.heap.close_and_flush();
        let start = self.front.counters.next_address;
        self.front.counters.next_address = start.saturating_add(bytes);
        start..self.front.counters.next_address
    }

    /// No address up to here may be given out, whatever the counters said.
    pub fn skip_addresses(&mut self, end: u64) {
        if let Some(bytes) = end.checked_sub(self.front.counters.next_address) {
            self.addresses_for_lost(bytes);
        }
    }
}

impl Catalog {
    /// The end of the last place, which stands in for counters that were lost.
    pub(super) fn end_of_places(&self) -> Result<u64> {
        let overlay = self.places.read();
        let Some((key, _)) = Layers { overlays: [&overlay], base: &self.base }.last(&[PLACES], &[PLACES + 1])? else {
            return Ok(0);
        };
        let start = address_in(&key)?;
        Ok(self.whole_places(&overlay, &(start..start.saturating_add(1)))?.pop().map_or(0, |(range, _)| range.end))
    }

    /// `references` has an entry for each extent. Data that nothing refers to is freed, and data that
    /// has no place is given up as lost. Whatever can fail comes before any change outside `txn`.
    pub(super) fn recount(&self, txn: &mut Txn, references: Vec<Range<u64>>, gaps: &Gaps) -> Result<()> {
        let counts = count(references);
        let referenced = RangeSet::from_iter(counts.iter().map(|(range, _)| range.clone()));
        let mut old_counts = Vec::new();
        each(txn, SHARED, |key| {
            old_counts.push(key.to_vec());
            Ok(())
        })?;
        old_counts.iter().for_each(|key| txn.delete(key));
        txn.front.counters.shared_records = 0;
        for (range, references) in counts.into_iter().filter(|(_, references)| *references > 1) {
            txn.put(&address_key(SHARED, range.start), encode(&(range.end - range.start, references)));
            txn.front.counters.shared_records += 1;
        }
        txn.front.counters.used = referenced.iter().map(|range| range.end - range.start).sum();
        txn.front.counters.check()?;

        let mut overlay = self.places.write();
        let layers = Layers { overlays: [&*overlay], base: &self.base };
        let (mut placeless, mut live) = (referenced.clone(), BTreeMap::<_, u64>::new());
        let (mut holdings, mut unreferenced, mut given_up) = (Vec::new(), Vec::new(), Vec::new());
        each(&layers, PLACES, |key| {
            let start = address_in(key)?;
            for (range, place) in self.whole_places(&overlay, &(start..start.saturating_add(1)))? {
                placeless.remove(range.clone());
                unreferenced.extend(referenced.gaps(&range));
                let Some(place) = place else {
                    given_up.push(range);
                    continue;
                };
                *live.entry(place.segment).or_default() += place.len;
                holdings.extend(
                    Some(holding_key(place.segment, start)).filter(|key| gaps.contains(key)).map(|key| (key, true)),
                );
            }
            Ok(())
        })?;
        each(&layers, HOLDINGS, |key| {
            let place = address_key(PLACES, address_in(key)?).to_vec();
            if gaps.contains(&place) && layers.get(&place)?.is_none() {
                holdings.push((key.to_vec(), false));
            }
            Ok(())
        })?;

        holdings.into_iter().for_each(|(key, exists)| drop(overlay.set(&key, exists.then(Vec::new))));
        self.store.segments.set_live(&live);
        txn.front.addresses_in_memory().for_each(|range| placeless.remove(range));
        placeless.iter().for_each(|range| self.put_place(&mut overlay, &(range.clone(), None)));
        self.record_damage(placeless.into_iter().chain(given_up));
        // Nobody asked for this data to go, so no shard of it may go before a root says so.
        txn.front.superseded.extend(unreferenced.iter().cloned());
        txn.front.freed.extend(unreferenced);
        Ok(())
    }
}
