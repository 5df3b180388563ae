//! Where each address lies, and the reverse map of which addresses each segment holds.
//!
//! An address gets a place only once its stripe is flushed, and loses it only in a commit. Each
//! segment's live bytes are the sum of its places. There is one [`PlaceWriter`], which works on a copy
//! and publishes it, so that no reader waits for the pages that it needs.
//!
//! A place on an SSD is never committed: the data moves to the other disks first.

use std::ops::Range;
use std::sync::Arc;

use crate::catalog::records::{
    PLACES, PlaceRecord, Tables, address_in, address_key, corrupt, encode, overlapping, reverse_key,
};
use crate::catalog::table::{Database, Layers, Memtable, Stored};
use crate::error::{Error, Result};
use crate::locks::Mutex;
use crate::store::{Place, SegmentNumber, Span, Store};

/// Addresses and their place, which is `None` if the data was given up as lost.
pub type Placed = (Range<u64>, Option<Place>);

pub struct Places {
    store: Arc<Store>,
    database: Arc<Database>,
    /// What redb does not have yet, and how often that has changed.
    uncommitted: Mutex<(Memtable, u64)>,
}

/// The places at one moment. It holds no lock.
pub struct PlaceReader<'a> {
    store: &'a Store,
    uncommitted: Memtable,
    stored: Stored<'a>,
    version: u64,
}

/// The only way to change places. A change reads all it needs before it alters anything, so one
/// that fails has done nothing.
pub struct PlaceWriter(Arc<Places>);

fn clip((range, place): &Placed, to: Range<u64>) -> Option<Placed> {
    let part = range.start.max(to.start)..range.end.min(to.end);
    (!part.is_empty())
        .then(|| (part.clone(), place.map(|place| place.slice(part.start - range.start, part.end - part.start))))
}

pub fn to_record(place: Option<Place>) -> PlaceRecord {
    place.map(|place| (place.segment, place.row, place.cell_rows, place.offset))
}

pub fn from_record((range, record): (Range<u64>, PlaceRecord)) -> Result<Placed> {
    let len = range.end.checked_sub(range.start).ok_or_else(corrupt)?;
    let place = record.map(|(segment, row, cell_rows, offset)| Place { segment, row, cell_rows, offset, len });
    let is_sane = place.is_none_or(|place| place.offset.checked_add(len).is_some());
    if is_sane { Ok((range, place)) } else { Err(corrupt()) }
}

/// Writes a place, and its entry in the reverse map.
pub fn placed_record(records: &mut Memtable, (range, place): &Placed) {
    let record = to_record(*place);
    records.set(&address_key(PLACES, range.start), Some(&encode(&(range.end - range.start, record))));
    if let Some(place) = place {
        records.set(&reverse_key(place.segment, range.start), Some(&[]));
    }
}

impl Places {
    pub fn new(store: &Arc<Store>, database: &Arc<Database>) -> (Arc<Places>, PlaceWriter) {
        let places =
            Arc::new(Places { store: store.clone(), database: database.clone(), uncommitted: Mutex::default() });
        (places.clone(), PlaceWriter(places))
    }

    /// On top of another database than its own, for a salvage.
    pub fn reader_over<'a>(&'a self, database: &'a Database) -> PlaceReader<'a> {
        let (uncommitted, version) = &*self.uncommitted.lock();
        PlaceReader {
            store: &self.store,
            uncommitted: uncommitted.clone(),
            stored: database.stored(),
            version: *version,
        }
    }

    /// Runs `read` again if data moved, and its segment was freed, before that could pin it.
    pub fn read<T>(&self, read: impl Fn(&PlaceReader) -> Result<T>) -> Result<T> {
        loop {
            let reader = self.reader_over(&self.database);
            match read(&reader) {
                Err(Error::Corrupt(_)) if reader.version != self.uncommitted.lock().1 => {}
                Err(_) if reader.stored.is_expired() => {}
                outcome => return outcome,
            }
        }
    }
}

impl PlaceReader<'_> {
    pub fn tables(&self) -> impl Tables {
        Layers { memtables: [&self.uncommitted], stored: &self.stored }
    }

    /// The first `limit` places that overlap these addresses, whole.
    fn overlapping(&self, addresses: &Range<u64>, limit: usize) -> Result<Vec<Placed>> {
        overlapping(&self.tables(), PLACES, addresses, limit)?.into_iter().map(from_record).collect()
    }

    /// The parts of these addresses that have a place.
    pub fn within(&self, addresses: &Range<u64>) -> Result<Vec<Placed>> {
        Ok(self
            .overlapping(addresses, usize::MAX)?
            .iter()
            .filter_map(|placed| clip(placed, addresses.clone()))
            .collect())
    }

    /// The whole place that this address is in.
    pub fn around(&self, address: u64) -> Result<Option<Placed>> {
        Ok(self.overlapping(&(address..address.saturating_add(1)), usize::MAX)?.pop())
    }

    /// The first part of these addresses that has a place.
    pub fn first_in(&self, addresses: Range<u64>) -> Result<Option<Placed>> {
        Ok(self.overlapping(&addresses, 1)?.first().and_then(|placed| clip(placed, addresses)))
    }

    fn pin(&self, place: Place) -> Result<Span> {
        self.store
            .table_of(place.segment)
            .span(place)
            .ok_or_else(|| Error::Corrupt("data is placed outside every segment".into()))
    }

    /// The parts of these addresses that have a place, pinned.
    pub fn spans(&self, addresses: &Range<u64>) -> Result<Vec<(Range<u64>, Option<Span>)>> {
        self.first_spans(addresses, usize::MAX)
    }

    pub fn first_spans(&self, addresses: &Range<u64>, limit: usize) -> Result<Vec<(Range<u64>, Option<Span>)>> {
        let pin = |(range, place): Placed| Ok((range, place.map(|place| self.pin(place)).transpose()?));
        let whole = self.overlapping(addresses, limit)?;
        whole.iter().filter_map(|placed| clip(placed, addresses.clone())).map(pin).collect()
    }

    /// What the segment holds from the address `from` on: about `limit` places, or `bytes`.
    pub fn held_by(
        &self,
        segment: SegmentNumber,
        from: u64,
        limit: usize,
        mut bytes: u64,
    ) -> Result<Vec<(Range<u64>, Span)>> {
        let (tables, at_from) = (self.tables(), reverse_key(segment, from));
        let before = tables.last(&reverse_key(segment, 0), &at_from)?;
        let mut found = Vec::new();
        for (key, _) in before.into_iter().chain(tables.scan(&at_from, &reverse_key(segment, u64::MAX), limit)?) {
            let start = address_in(&key)?;
            match clip(&self.around(start)?.ok_or_else(corrupt)?, from..start.max(from).saturating_add(bytes)) {
                Some((range, Some(place))) if place.segment == segment => {
                    bytes -= place.len;
                    found.push((range, self.pin(place)?));
                }
                Some(_) => return Err(corrupt()),
                None if bytes == 0 => break,
                None => {}
            }
        }
        Ok(found)
    }

    /// Gives a place to addresses that have none, as part of the one before them if it can be.
    fn add(&mut self, (range, place): Placed) {
        let merged = place.and_then(|place| {
            self.store.table_of(place.segment).count_live(place.segment, place.len as i64);
            let (row_bytes, payload, is_packed) = self
                .store
                .table_of(place.segment)
                .read()
                .get(place.segment)
                .map(|it| (it.row_bytes(), it.payload(), it.is_packed()))?;
            if is_packed && place.offset.is_multiple_of(u64::from(place.cell_rows) * payload as u64) {
                // It would lie on two disks.
                return None;
            }
            let (before, earlier) = self.around(range.start.checked_sub(1)?).ok()??;
            let earlier =
                earlier.filter(|earlier| before.end == range.start && earlier.runs_into(&place, row_bytes))?;
            Some((before.start..range.end, Some(Place { len: earlier.len + place.len, ..earlier })))
        });
        placed_record(&mut self.uncommitted, &merged.unwrap_or((range, place)));
    }

    /// Returns the parts that had a place, each with that place.
    fn remove(&mut self, addresses: Range<u64>) -> Result<Vec<Placed>> {
        let mut removed = Vec::new();
        for placed in self.overlapping(&addresses, usize::MAX)? {
            let Some((part, place)) = clip(&placed, addresses.clone()) else { continue };
            let is_held = place.is_some_and(|place| place.segment.is_held());
            let mut delete =
                |key: &[u8]| if is_held { self.uncommitted.forget(key) } else { self.uncommitted.set(key, None) };
            delete(&address_key(PLACES, placed.0.start));
            if let Some(place) = place {
                delete(&reverse_key(place.segment, placed.0.start));
                self.store.table_of(place.segment).count_live(place.segment, -(place.len as i64));
            }
            let kept = [clip(&placed, 0..addresses.start), clip(&placed, addresses.end..u64::MAX)];
            kept.iter().flatten().for_each(|kept| placed_record(&mut self.uncommitted, kept));
            removed.push((part, place));
        }
        Ok(removed)
    }
}

impl PlaceWriter {
    fn edit<T>(&mut self, edit: impl FnOnce(&mut PlaceReader) -> T) -> T {
        let mut copy = self.0.reader_over(&self.0.database);
        let outcome = edit(&mut copy);
        let _dropped_outside_the_lock =
            std::mem::replace(&mut *self.0.uncommitted.lock(), (copy.uncommitted, copy.version + 1));
        outcome
    }

    /// For addresses that have never had one.
    pub fn place(&mut self, places: impl IntoIterator<Item = (Range<u64>, Place)>) {
        self.edit(|copy| places.into_iter().for_each(|(addresses, place)| copy.add((addresses, Some(place)))));
    }

    pub fn unplace(&mut self, addresses: Range<u64>) -> Result<()> {
        self.edit(|copy| copy.remove(addresses)).map(drop)
    }

    /// Moves what is still live of these addresses. Returns those parts, each with the place that it had.
    pub fn relocate(&mut self, moved: Placed) -> Result<Vec<Placed>> {
        self.edit(|copy| {
            let live = copy.remove(moved.0.clone())?;
            live.iter().filter_map(|(live, _)| clip(&moved, live.clone())).for_each(|placed| copy.add(placed));
            Ok(live)
        })
    }

    /// The same, but only what is still on the SSDs moves.
    pub fn relocate_held(&mut self, moved: Placed) -> Result<()> {
        let parts = self.0.read(|places| places.within(&moved.0))?.into_iter();
        let held = parts.filter(|(_, place)| place.is_some_and(|place| place.segment.is_held()));
        held.filter_map(|(part, _)| clip(&moved, part)).try_for_each(|part| self.relocate(part).map(drop))
    }

    /// For a salvage, which has counted the live bytes itself.
    pub fn overwrite(&mut self, records: Memtable) {
        self.edit(|copy| copy.uncommitted.absorb(records));
    }

    pub fn uncommitted(&self) -> Memtable {
        self.0.uncommitted.lock().0.clone()
    }

    /// The memory that the uncommitted places take.
    pub fn weight(&self) -> u64 {
        self.0.uncommitted.lock().0.bytes() as u64
    }

    pub fn has_changes(&self) -> bool {
        !self.0.uncommitted.lock().0.is_empty()
    }

    /// redb has them all.
    pub fn note_committed(&mut self) {
        self.edit(|copy| copy.uncommitted = Memtable::default());
    }
}
