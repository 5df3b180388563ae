//! Where each address lies, and which addresses each segment holds.
//!
//! An address gets a place only once its stripe is flushed, and loses it only in a commit. Each
//! segment's live bytes are the sum of its places. A change reads all it needs before it alters
//! anything, so one that fails has done nothing. Only the holder of the committer makes one.

use std::ops::Range;

use super::overlay::{Layers, Overlay, address_in, address_key, corrupt, encode, overlapping};
use super::{Catalog, Tables};
use crate::error::Result;
use crate::store::{Place, Span};

pub const PLACES: u8 = b'P';
pub const HOLDINGS: u8 = b'R';

/// Addresses and their place, which is `None` if the data was given up as lost.
pub type Placed = (Range<u64>, Option<Place>);

/// A place without its length: segment, row, rows of a cell, offset.
type Stored = Option<(crate::store::SegmentNumber, u32, u32, u64)>;

pub fn holding_key(segment: crate::store::SegmentNumber, address: u64) -> Vec<u8> {
    [address_key(HOLDINGS, segment.0).as_slice(), &address.to_be_bytes()].concat()
}

fn clip((range, place): &Placed, to: Range<u64>) -> Option<Placed> {
    let part = range.start.max(to.start)..range.end.min(to.end);
    (!part.is_empty())
        .then(|| (part.clone(), place.map(|place| place.slice(part.start - range.start, part.end - part.start))))
}

impl Catalog {
    pub(super) fn whole_places(&self, overlay: &Overlay, addresses: &Range<u64>) -> Result<Vec<Placed>> {
        self.first_places(overlay, addresses, usize::MAX)
    }

    fn first_places(&self, overlay: &Overlay, addresses: &Range<u64>, limit: usize) -> Result<Vec<Placed>> {
        let placed = |(range, stored): (Range<u64>, Stored)| {
            let len = range.end - range.start;
            let place = stored.map(|(segment, row, cell_rows, offset)| Place { segment, row, cell_rows, offset, len });
            place
                .is_none_or(|place| place.offset.checked_add(len).is_some())
                .then_some((range, place))
                .ok_or_else(corrupt)
        };
        overlapping(&Layers { overlays: [overlay], base: &self.base }, PLACES, addresses, limit)?
            .into_iter()
            .map(placed)
            .collect()
    }

    /// The first part of these addresses that has a place.
    pub(super) fn first_placed(&self, addresses: Range<u64>) -> Result<Option<Placed>> {
        Ok(self.first_places(&self.places.read(), &addresses, 1)?.first().and_then(|placed| clip(placed, addresses)))
    }

    /// The parts of these addresses that have a place. Each segment is pinned before its place
    /// can change, so a mover cannot free it under a reader.
    pub(super) fn spans_of(&self, addresses: Range<u64>) -> Result<Vec<(Range<u64>, Option<Span>)>> {
        let overlay = self.places.read();
        let places = self.whole_places(&overlay, &addresses)?;
        let pin = |(range, place): Placed| {
            Ok((range, place.map(|place| self.store.segments.span(place).ok_or_else(corrupt)).transpose()?))
        };
        places.iter().filter_map(|placed| clip(placed, addresses.clone())).map(pin).collect()
    }

    /// What the segment holds from the address `from` on: about `limit` places, or `bytes`.
    pub(super) fn holdings(
        &self,
        segment: crate::store::SegmentNumber,
        from: u64,
        limit: usize,
        mut bytes: u64,
    ) -> Result<Vec<(Range<u64>, Span)>> {
        let overlay = self.places.read();
        let layers = Layers { overlays: [&*overlay], base: &self.base };
        let (first, at_from) = (holding_key(segment, 0), holding_key(segment, from));
        let entries = layers.last(&first, &at_from)?.into_iter().chain(layers.scan(
            &at_from,
            &holding_key(segment, u64::MAX),
            limit,
        )?);
        let mut found = Vec::new();
        for (key, _) in entries {
            let start = address_in(&key)?;
            let placed = self.whole_places(&overlay, &(start..start.saturating_add(1)))?.pop().ok_or_else(corrupt)?;
            match clip(&placed, from..start.max(from).saturating_add(bytes)) {
                Some((range, Some(place))) if place.segment == segment => {
                    bytes -= place.len;
                    found.push((range, self.store.segments.span(place).ok_or_else(corrupt)?));
                }
                Some(_) => return Err(corrupt()),
                None if bytes == 0 => break,
                None => {}
            }
        }
        Ok(found)
    }

    pub(super) fn put_place(&self, overlay: &mut Overlay, (range, place): &Placed) {
        let stored: Stored = place.map(|place| (place.segment, place.row, place.cell_rows, place.offset));
        overlay.set(&address_key(PLACES, range.start), Some(encode(&(range.end - range.start, stored))));
        if let Some(place) = place {
            overlay.set(&holding_key(place.segment, range.start), Some(Vec::new()));
        }
    }

    /// Gives a place to addresses that have none, as part of the one before them if it can be.
    fn add_place(&self, overlay: &mut Overlay, (range, place): Placed) {
        let merged = place.and_then(|place| {
            self.store.segments.count_live(place.segment, place.len as i64);
            let k = self.store.segments.read().get(place.segment)?.k();
            let (before, earlier) =
                self.whole_places(overlay, &(range.start.checked_sub(1)?..range.start)).ok()?.pop()?;
            let earlier = earlier.filter(|earlier| before.end == range.start && earlier.runs_into(&place, k))?;
            Some((before.start..range.end, Some(Place { len: earlier.len + place.len, ..earlier })))
        });
        self.put_place(overlay, &merged.unwrap_or((range, place)));
    }

    /// Returns the parts that had a place, each with that place.
    fn cut_places(&self, overlay: &mut Overlay, addresses: Range<u64>) -> Result<Vec<Placed>> {
        let mut cut = Vec::new();
        for placed in self.whole_places(overlay, &addresses)? {
            let Some((part, place)) = clip(&placed, addresses.clone()) else { continue };
            overlay.set(&address_key(PLACES, placed.0.start), None);
            if let Some(place) = place {
                overlay.set(&holding_key(place.segment, placed.0.start), None);
                self.store.segments.count_live(place.segment, -(place.len as i64));
            }
            let kept = [clip(&placed, 0..addresses.start), clip(&placed, addresses.end..u64::MAX)];
            kept.iter().flatten().for_each(|kept| self.put_place(overlay, kept));
            cut.push((part, place));
        }
        Ok(cut)
    }

    pub(super) fn place_new(&self, addresses: Range<u64>, place: Place) {
        self.add_place(&mut self.places.write(), (addresses, Some(place)));
    }

    pub(super) fn unplace(&self, addresses: Range<u64>) -> Result<Vec<Placed>> {
        self.cut_places(&mut self.places.write(), addresses)
    }

    /// Moves what is still live of these addresses.
    pub(super) fn place_again(&self, moved: Placed) -> Result<()> {
        let mut overlay = self.places.write();
        for (live, _) in self.cut_places(&mut overlay, moved.0.clone())? {
            clip(&moved, live).into_iter().for_each(|placed| self.add_place(&mut overlay, placed));
        }
        Ok(())
    }
}
