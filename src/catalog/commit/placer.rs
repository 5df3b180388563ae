//! Giving places to data that has been flushed, and taking them from data that has been freed.
//!
//! Every step leaves its unfinished work where the next attempt finds it.

use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use crate::catalog::heap::{Heap, PlaceWriter};
use crate::error::Result;
use crate::store::{Place, Segment, Store, Stripe, WriteStream};

const RETRIED_AT_ONCE: usize = 4;

pub struct Placer {
    store: Arc<Store>,
    heap: Arc<Heap>,
    pub places: PlaceWriter,
    /// Addresses that have lost their last reference, and not yet their places.
    freed: RangeSet<u64>,
    /// Stripes that too few disks took, and the stream that sends them again.
    failed: Vec<Arc<Stripe>>,
    retries: Option<WriteStream>,
}

impl Placer {
    pub fn new(store: &Arc<Store>, heap: &Arc<Heap>, places: PlaceWriter) -> Placer {
        let (store, heap) = (store.clone(), heap.clone());
        Placer { store, heap, places, freed: RangeSet::new(), failed: Vec::new(), retries: None }
    }

    pub fn note_freed(&mut self, freed: Vec<Range<u64>>) {
        self.freed.extend(freed);
    }

    /// Waits for the oldest flushes, and frees the memory of their stripes.
    pub fn place_flushed(&mut self, flushes: usize) -> Result<()> {
        let mut has_last_arrived = false;
        for flush in (0..flushes).flat_map(|_| self.heap.unplaced.take_oldest_flush()) {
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
        while !self.failed.is_empty() {
            self.retry_some()?;
        }
        // What is left of a preallocated file is for the rest of the data in memory.
        self.retries.take_if(|_| has_last_arrived || self.heap.unplaced.buffered_bytes() == 0);
        Ok(())
    }

    /// Sends some failed stripes again. All of them get places, or none.
    fn retry_some(&mut self) -> Result<()> {
        self.store.check_writable()?;
        let count = self.failed.len().min(RETRIED_AT_ONCE);
        // An error drops the stream, with whatever it had half sent.
        let mut stream = self.retries.take().unwrap_or_else(|| WriteStream::for_retries(&self.store.log.writer));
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

    /// Takes away the places of what was freed. Data that is in memory waits until it has one.
    pub fn unplace_freed(&mut self) -> Result<()> {
        let mut placed = self.freed.clone();
        if !placed.is_empty() {
            self.heap.unplaced.addresses().into_iter().for_each(|range| placed.remove(range));
        }
        for range in placed {
            self.places.unplace(range.clone())?;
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
                was_packed |= self.store.segments().get(left.segment).is_some_and(Segment::is_packed);
            }
        }
        Ok(was_packed)
    }
}
