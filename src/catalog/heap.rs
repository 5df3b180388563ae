//! File data: in memory until it is durable, then at its place.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::front::Front;
use super::overlay::corrupt;
use super::{Catalog, View};
use crate::disk::Lane;
use crate::error::{Error, Result};
use crate::store::{Flush, Span, Store, Stripe, WriteStream};

pub struct Heap {
    pub stream: WriteStream,
    /// Closed stripes that have no place yet, by their first address.
    stripes: BTreeMap<u64, Arc<Stripe>>,
    closed_bytes: u64,
    /// Oldest first.
    pub flushes: VecDeque<Flush>,
}

/// Where some file data is. It stays readable after the view is dropped, whatever changes.
pub struct Located {
    start: u64,
    parts: Vec<Part>,
}

enum Part {
    Copied(Vec<u8>),
    Held(Arc<Stripe>, Range<usize>),
    /// Neighbours are kept together, so that their disks work at the same time.
    Placed(Vec<Span>),
    Lost(usize),
}

impl Part {
    fn len(&self) -> usize {
        match self {
            Part::Copied(bytes) => bytes.len(),
            Part::Held(_, range) => range.len(),
            Part::Placed(spans) => spans.iter().map(Span::len).sum(),
            Part::Lost(len) => *len,
        }
    }
}

impl Heap {
    pub fn new(store: &Store) -> Heap {
        let stream = WriteStream::new(&store.writer, crate::store::WriteClass::Ordinary);
        Heap { stream, stripes: BTreeMap::new(), closed_bytes: 0, flushes: VecDeque::new() }
    }

    /// The most data that may be in memory.
    pub fn budget(store: &Store) -> u64 {
        store.allocator.held_bytes_max()
    }

    pub fn held_bytes(&self) -> u64 {
        self.closed_bytes + self.stream.open_bytes() as u64
    }

    fn hold(&mut self, stripe: Option<Arc<Stripe>>) {
        if let Some(stripe) = stripe {
            self.closed_bytes += stripe.memory_bytes();
            self.stripes.insert(stripe.addresses().next().unwrap().0.start, stripe.clone());
        }
    }

    pub fn let_go(&mut self, stripe: &Stripe) {
        self.closed_bytes -=
            self.stripes.remove(&stripe.addresses().next().unwrap().0.start).map_or(0, |stripe| stripe.memory_bytes());
    }

    /// Starts flushing the closed stripes.
    pub fn flush(&mut self) {
        if self.stream.unflushed_bytes() > 0 {
            self.flushes.push_back(self.stream.flush());
        }
    }

    /// Starts flushing everything.
    pub fn close_and_flush(&mut self) {
        let closed = self.stream.close();
        self.hold(closed);
        self.flush();
    }
}

impl Front {
    /// Gives the bytes the next addresses.
    pub fn append(&mut self, store: &Store, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (taken, closed) = self.heap.stream.append(self.counters.next_address, bytes)?;
            self.counters.next_address += taken as u64;
            bytes = &bytes[taken..];
            self.heap.hold(closed);
        }
        // The disks flush one part of the budget while writers fill the rest.
        if self.heap.stream.unflushed_bytes() as u64 >= Heap::budget(store) * 3 / 8 {
            self.heap.flush();
        }
        Ok(())
    }

    fn open_start(&self) -> u64 {
        self.counters.next_address - self.heap.stream.open_bytes() as u64
    }

    /// The addresses of the data that has no place yet.
    pub fn addresses_in_memory(&self) -> impl Iterator<Item = Range<u64>> {
        let closed = self.heap.stripes.values().map(|stripe| stripe.addresses().next().unwrap().0.clone());
        closed.chain(Some(self.open_start()..self.counters.next_address)).filter(|range| !range.is_empty())
    }

    /// The part that starts at `at`, if that address is in memory.
    fn in_memory(&self, at: u64, end: u64) -> Option<Part> {
        if at >= self.open_start() {
            let mut bytes = vec![0; (end - at) as usize];
            self.heap.stream.copy_open((at - self.open_start()) as usize, &mut bytes);
            return Some(Part::Copied(bytes));
        }
        let (start, stripe) = self.heap.stripes.range(..=at).next_back()?;
        let range = (at - start).min(stripe.len() as u64) as usize..(end - start).min(stripe.len() as u64) as usize;
        (!range.is_empty()).then(|| Part::Held(stripe.clone(), range))
    }

    /// The bytes from this address on, if all are still in memory.
    pub fn newest_bytes(&self, start: u64) -> Option<Vec<u8>> {
        let mut bytes = vec![0; (self.counters.next_address - start) as usize];
        let mut done = 0;
        while done < bytes.len() {
            let part = self.in_memory(start + done as u64, self.counters.next_address)?;
            let out = &mut bytes[done..done + part.len()];
            match &part {
                Part::Held(stripe, range) => stripe.copy(range.start, out),
                Part::Copied(copied) => out.copy_from_slice(copied),
                _ => return None,
            }
            done += part.len();
        }
        Some(bytes)
    }
}

impl View<'_> {
    /// Finds the data at these addresses, all of which must be referenced.
    pub fn locate(&self, addresses: Range<u64>) -> Result<Located> {
        if addresses.end > self.front.counters.next_address {
            return Err(corrupt());
        }
        let (mut at, mut parts) = (addresses.start, Vec::new());
        while at < addresses.end {
            if let Some(part) = self.front.in_memory(at, addresses.end) {
                at += part.len() as u64;
                parts.push(part);
                continue;
            }
            let next_held =
                self.front.heap.stripes.range(at..).next().map_or(self.front.open_start(), |(start, _)| *start);
            let end = next_held.min(addresses.end);
            for (range, span) in self.catalog.spans_of(at..end)? {
                match (span, parts.last_mut()) {
                    _ if range.start != at => break,
                    (Some(span), Some(Part::Placed(spans))) => spans.push(span),
                    (Some(span), _) => parts.push(Part::Placed(vec![span])),
                    (None, _) => parts.push(Part::Lost((range.end - at) as usize)),
                }
                at = range.end;
            }
            if at != end {
                return Err(Error::Corrupt("a file refers to data that has no place".into()));
            }
        }
        Ok(Located { start: addresses.start, parts })
    }
}

impl Catalog {
    /// Fills `out`, which is as long as the located range.
    pub fn read(&self, located: &Located, out: &mut [u8]) -> Result<()> {
        let mut at = 0;
        for part in &located.parts {
            let out = &mut out[at..at + part.len()];
            match part {
                Part::Copied(bytes) => out.copy_from_slice(bytes),
                Part::Held(stripe, range) => stripe.copy(range.start, out),
                Part::Lost(_) => return Err(Error::Unreadable),
                Part::Placed(spans) => {
                    self.store.context.note_use();
                    let (lost, start) =
                        (self.store.reader.read(spans, out, Lane::Read)?.bytes, located.start + at as u64);
                    if !lost.is_empty() {
                        self.record_damage(lost.iter().map(|lost| start + lost.start as u64..start + lost.end as u64));
                        return Err(Error::Unreadable);
                    }
                }
            }
            at += out.len();
        }
        Ok(())
    }

    /// Starts reading data that will be wanted soon. Never waits; asking twice is harmless.
    pub fn prefetch(&self, located: &Located) {
        for part in &located.parts {
            if let Part::Placed(spans) = part {
                spans.iter().for_each(|span| self.store.reader.prefetch(span));
            }
        }
    }

    /// How far ahead all sequential readers together should prefetch.
    pub fn prefetch_bytes(&self) -> u64 {
        self.store.reader.prefetch_bytes()
    }
}
