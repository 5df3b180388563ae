//! Which addresses are known to be unreadable.
//!
//! The list is only a report. A read always tries the disks again, and an entry goes when its data
//! reads well or is freed.

use std::collections::BTreeMap;
use std::ops::Range;

use super::base::Base;
use super::overlay::{decode, encode};
use super::{Catalog, View};
use crate::disk::Lane;
use crate::error::Result;
use crate::store::PAYLOAD;
use crate::store::Span;

pub const DAMAGE_KEY: &[u8] = b"D";
/// Past this, neighbouring ranges are merged, so that the list errs towards saying too much.
const RANGES_MAX: usize = 1 << 16;
const READ_BYTES_MAX: u64 = 8 << 20;
const RECHECKS_AT_ONCE: usize = 32;

#[derive(Default)]
pub struct Damage {
    /// Ends by their starts. They neither touch nor overlap.
    ranges: BTreeMap<u64, u64>,
    /// Counts additions.
    generation: u64,
    is_changed: bool,
}

impl Damage {
    pub fn load(base: &Base) -> Result<Damage> {
        let ranges: Option<Vec<Range<u64>>> = base.get(DAMAGE_KEY)?.map(|bytes| decode(&bytes)).transpose()?;
        let mut damage = Damage::default();
        ranges.into_iter().flatten().for_each(|range| damage.add(range));
        damage.is_changed = false;
        Ok(damage)
    }

    pub fn is_changed(&self) -> bool {
        self.is_changed
    }

    pub fn mark_changed(&mut self) {
        self.is_changed = true;
    }

    /// The record to commit, if it differs from the last.
    pub fn take_record(&mut self) -> Option<Vec<u8>> {
        std::mem::take(&mut self.is_changed).then(|| encode(&self.all()))
    }

    fn all(&self) -> Vec<Range<u64>> {
        self.ranges.iter().map(|(&start, &end)| start..end).collect()
    }

    /// The first run of listed addresses at or after `from`.
    fn first_from(&self, from: u64) -> Option<Range<u64>> {
        let around = self.ranges.range(..=from).next_back().filter(|(_, end)| **end > from);
        around.or(self.ranges.range(from..).next()).map(|(&start, &end)| start.max(from)..end)
    }

    /// Those that overlap or touch `range`, last first.
    fn near(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        let before_its_end = self.ranges.range(..=range.end).rev();
        before_its_end.take_while(|(_, end)| **end >= range.start).map(|(&start, &end)| start..end).collect()
    }

    fn add(&mut self, mut range: Range<u64>) {
        let mut near = self.near(&range);
        if range.is_empty() || near.iter().any(|known| known.start <= range.start && range.end <= known.end) {
            return;
        }
        if near.is_empty() && self.ranges.len() >= RANGES_MAX {
            let neighbour = self.ranges.range(..range.start).next_back().or(self.ranges.first_key_value());
            near.extend(neighbour.map(|(&start, &end)| start..end));
        }
        for known in near {
            self.ranges.remove(&known.start);
            range = range.start.min(known.start)..range.end.max(known.end);
        }
        self.ranges.insert(range.start, range.end);
        (self.generation, self.is_changed) = (self.generation + 1, true);
    }

    pub fn remove(&mut self, range: &Range<u64>) {
        for known in self.near(range).into_iter().filter(|known| known.start < range.end && range.start < known.end) {
            self.ranges.remove(&known.start);
            let kept = [known.start..range.start, range.end..known.end];
            self.ranges.extend(kept.into_iter().filter(|kept| !kept.is_empty()).map(|kept| (kept.start, kept.end)));
            self.is_changed = true;
        }
    }
}

impl View<'_> {
    /// The parts of these addresses that are known to be unreadable. Reads no file data.
    /// `is_any_undecodable` can take a walk over every segment, so it is asked before the view.
    pub fn unreadable(&self, addresses: Range<u64>, is_any_undecodable: bool) -> Result<Vec<Range<u64>>> {
        let mut found = Damage::default();
        for known in self.catalog.damage.lock().near(&addresses) {
            found.add(known.start.max(addresses.start)..known.end.min(addresses.end));
        }
        if is_any_undecodable {
            for (range, span) in self.catalog.spans_of(addresses)? {
                let lost = span.map(|span| self.catalog.store.reader.out_of_reach(&span));
                lost.into_iter()
                    .flatten()
                    .for_each(|lost| found.add(range.start + lost.start as u64..range.start + lost.end as u64));
            }
        }
        Ok(found.all())
    }
}

impl Catalog {
    /// Whether the disks present cannot give all of some segment, going by the records alone.
    pub fn is_any_undecodable(&self) -> bool {
        self.store.health.get().undecodable.is_some()
    }

    /// `None` while nothing is known to be unreadable. Otherwise a number that changes whenever
    /// more addresses may have become so.
    pub fn damage_generation(&self) -> Option<u64> {
        let undecodable = self.store.health.get().undecodable;
        let damage = self.damage.lock();
        (undecodable.is_some() || !damage.ranges.is_empty())
            .then(|| damage.generation.wrapping_add(undecodable.unwrap_or(0)))
    }

    /// The blocks of live data that are listed, or that the disks present cannot give.
    pub fn damaged_blocks(&self, go_on: &dyn Fn() -> bool) -> Result<u64> {
        let (members, state) = (self.store.members.view(), self.store.segments.read());
        let undecodable = state.iter().filter(|segment| !segment.is_catalog() && members.is_out_of_reach(segment));
        let undecodable: Vec<_> = undecodable.map(|segment| segment.id.number).collect();
        drop(state);
        undecodable.into_iter().take_while(|_| go_on()).try_for_each(|segment| self.survey(segment))?;
        Ok(self.damage.lock().all().iter().map(|range| (range.end - range.start).div_ceil(PAYLOAD as u64)).sum())
    }

    pub(super) fn record_damage(&self, lost: impl Iterator<Item = Range<u64>>) {
        let mut damage = self.damage.lock();
        let was_sound = damage.ranges.is_empty();
        lost.for_each(|range| damage.add(range));
        if was_sound && !damage.ranges.is_empty() {
            log::error!("some data cannot be read or rebuilt; `blrcfs status` lists the files");
        }
    }

    /// Reads these places, and brings the list up to date for them.
    pub(super) fn read_and_judge(&self, places: &[(Range<u64>, Span)]) -> Result<Judged> {
        let spans: Vec<Span> = places.iter().map(|(_, span)| span.clone()).collect();
        let mut bytes = vec![0; spans.iter().map(Span::len).sum()];
        let losses = self.store.reader.read(&spans, &mut bytes, Lane::Background)?;
        let (mut parts, mut lost, mut at) = (Vec::new(), losses.bytes.iter().peekable(), 0);
        for (addresses, span) in places {
            let (start, end) = (at, at + span.len());
            while at < end {
                while lost.next_if(|lost| lost.end <= at).is_some() {}
                let is_sound = lost.peek().is_none_or(|lost| lost.start > at);
                let until = lost.peek().map_or(end, |lost| if is_sound { lost.start } else { lost.end }).min(end);
                parts.push((addresses.start + (at - start) as u64..addresses.start + (until - start) as u64, is_sound));
                at = until;
            }
        }
        let mut damage = self.damage.lock();
        parts.iter().filter(|(_, is_sound)| *is_sound).for_each(|(addresses, _)| damage.remove(addresses));
        drop(damage);
        self.record_damage(parts.iter().filter(|(_, is_sound)| !is_sound).map(|(addresses, _)| addresses.clone()));
        Ok(Judged { bytes, parts, in_doubt: losses.in_doubt })
    }

    /// Finds out exactly which of the segment's live data is unreadable.
    pub fn survey(&self, segment: crate::store::SegmentNumber) -> Result<()> {
        let mut from = 0;
        loop {
            let places = self.holdings(segment, from, 1024, READ_BYTES_MAX)?;
            let Some((last, _)) = places.last() else { return Ok(()) };
            from = last.end;
            self.read_and_judge(&places)?;
        }
    }

    /// Tries some of the list again, from this address on. Returns where to go on, if anywhere.
    pub fn recheck_damage(&self, mut from: u64) -> Result<Option<u64>> {
        for _ in 0..RECHECKS_AT_ONCE {
            let Some(listed) = self.damage.lock().first_from(from) else { return Ok(None) };
            let (addresses, place) = self.first_placed(listed.clone())?.unwrap_or((listed.end..listed.end, None));
            // What has no place has been freed.
            self.damage.lock().remove(&(listed.start..addresses.start));
            from = addresses.end;
            if place.is_some() {
                from = from.min(addresses.start.saturating_add(READ_BYTES_MAX));
                let spans = self.spans_of(addresses.start..from)?.into_iter();
                self.read_and_judge(&Vec::from_iter(spans.filter_map(|(part, span)| Some((part, span?)))))?;
            }
        }
        Ok(Some(from))
    }
}

pub(super) struct Judged {
    pub bytes: Vec<u8>,
    /// The addresses of those bytes in order, each run with whether it is sound.
    pub parts: Vec<(Range<u64>, bool)>,
    /// Another try might recover more.
    pub in_doubt: bool,
}
