//! Giving places to data that has been flushed, and taking them from data that has been freed.
//!
//! Every step leaves its unfinished work where the next attempt finds it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use crate::catalog::heap::{Heap, PlaceWriter};
use crate::error::{Error, Result};
use crate::store::{Place, Segment, SegmentNumber, Store, Stripe, WriteClass, WriteStream};

const RETRIED_AT_ONCE: usize = 4;

pub struct Placer {
    store: Arc<Store>,
    heap: Arc<Heap>,
    places: PlaceWriter,
    /// Addresses that have lost their last reference, and not yet their places.
    freed: RangeSet<u64>,
    since_root: SinceRoot,
    /// Stripes that too few disks took, and the stream that sends them again.
    failed: Vec<Arc<Stripe>>,
    retries: Option<WriteStream>,
}

#[derive(Default)]
struct SinceRoot {
    /// Addresses that lost a reference to anything but a deletion.
    superseded: RangeSet<u64>,
    /// Segments that have lost data which the last root needs, other than by its deletion.
    needed: BTreeSet<SegmentNumber>,
    /// Some deletion has freed data.
    has_deleted: bool,
}

impl Placer {
    pub fn new(store: &Arc<Store>, heap: &Arc<Heap>, places: PlaceWriter) -> Placer {
        let (store, heap, since_root) = (store.clone(), heap.clone(), SinceRoot::default());
        Placer { store, heap, places, freed: RangeSet::new(), since_root, failed: Vec::new(), retries: None }
    }

    pub fn places(&mut self) -> &mut PlaceWriter {
        &mut self.places
    }

    pub fn note_freed(&mut self, freed: Vec<Range<u64>>, superseded: RangeSet<u64>) {
        self.freed.extend(freed);
        self.since_root.superseded.extend(superseded);
    }

    pub fn has_deleted(&self) -> bool {
        self.since_root.has_deleted
    }

    pub fn note_root(&mut self) {
        self.since_root = SinceRoot::default();
    }

    /// Waits for the oldest flushes, and frees the memory of their stripes.
    pub fn place_flushed(&mut self, flushes: usize) -> Result<()> {
        let mut has_last_arrived = false;
        for _ in 0..flushes {
            let Some(flush) = self.heap.unplaced.take_oldest_flush() else { break };
            for (stripe, place) in flush.wait() {
                has_last_arrived = place.is_ok();
                match place {
                    Ok(place) => {
                        self.places.place(stripe.places(place));
                        self.heap.unplaced.release(&stripe);
                    }
                    Err(_) => self.failed.push(stripe),
                }
            }
        }
        // Deleting the file that did not fit must get a full volume going again.
        let is_dead =
            |stripe: &mut Arc<Stripe>| stripe.addresses().all(|(range, _)| self.freed.gaps(&range).next().is_none());
        self.failed.extract_if(.., is_dead).for_each(|stripe| self.heap.unplaced.release(&stripe));
        // A disk that failed during one try is left out of the next.
        let mut tries = 1..3;
        while !self.failed.is_empty() {
            if let Err(error) = self.retry_some()
                && !self.store.slow_disks.recall()
            {
                self.store.purger.purge_all();
                if error == Error::Full {
                    self.retries = Some(WriteStream::new(&self.store.writer, WriteClass::LastResort));
                }
                tries.next().ok_or(error)?;
            }
        }
        // What is left of the ballast is for the rest of the data in memory.
        let is_more_to_come = !has_last_arrived && self.heap.unplaced.held_bytes() > 0;
        self.retries.take_if(|stream| stream.class() != WriteClass::LastResort || !is_more_to_come);
        Ok(())
    }

    /// Sends some failed stripes again. All of them get places, or none.
    fn retry_some(&mut self) -> Result<()> {
        self.store.allocator.check_writable()?;
        let count = self.failed.len().min(RETRIED_AT_ONCE);
        // An error drops the stream, with whatever it had half sent.
        let mut stream =
            self.retries.take().unwrap_or_else(|| WriteStream::new(&self.store.writer, WriteClass::Ordinary));
        for stripe in &self.failed[..count] {
            for (addresses, skip) in stripe.addresses() {
                let mut bytes = vec![0; (addresses.end - addresses.start) as usize];
                stripe.copy(skip, &mut bytes);
                stream.append_all(addresses.start, &bytes)?;
            }
        }
        stream.close();
        let flush = stream.flush();
        self.places.place(flush.wait_for_all()?);
        self.failed.drain(..count).for_each(|stripe| self.heap.unplaced.release(&stripe));
        self.retries = Some(stream);
        Ok(())
    }

    /// Takes away the places of what was freed. Data in a failed stripe waits until it has one.
    pub fn unplace_freed(&mut self) -> Result<()> {
        let mut placed = self.freed.clone();
        self.failed.iter().flat_map(|stripe| stripe.addresses()).for_each(|(range, _)| placed.remove(range));
        for range in placed {
            for (part, place) in self.places.unplace(range.clone())? {
                match self.since_root.superseded.overlaps(&part) {
                    true => self.since_root.needed.extend(place.map(|place| place.segment)),
                    false => self.since_root.has_deleted = true,
                }
            }
            self.heap.damage.remove(&range);
            self.freed.remove(range);
        }
        Ok(())
    }

    /// Gives new places, or none, to what is still live of this data. Returns whether any had been packed.
    pub fn relocate(&mut self, moved: Vec<(Range<u64>, Option<Place>)>) -> Result<bool> {
        let mut was_packed = false;
        for moved in moved {
            for left in self.places.relocate(moved)?.into_iter().filter_map(|(_, place)| place) {
                was_packed |= self.store.segments.read().get(left.segment).is_some_and(Segment::is_packed);
                self.since_root.needed.insert(left.segment);
            }
        }
        Ok(was_packed)
    }

    /// The way out when other programs have left no room to commit in, not even the ballast: the
    /// shards of deleted files go first, and the commit that records their deletion takes their place.
    pub fn purge_deleted_early(&mut self) -> bool {
        let failed_bytes = self.failed.iter().map(|stripe| stripe.len() as u64).sum();
        let is_done = self.unplace_freed().is_ok()
            && self.since_root.has_deleted
            && self.store.purger.purge_early(&self.since_root.needed, failed_bytes);
        if is_done {
            log::warn!("the disks are too full to record a deletion, so its data is dropped first");
        }
        is_done
    }
}
