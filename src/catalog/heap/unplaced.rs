//! New data, from its write until it has a place: the write streams and the stripes that they close.
//!
//! Data is found by its address alone, so it does not matter which stream took it, or whether a
//! stripe's addresses are consecutive.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::catalog::streams::StreamId;
use crate::error::Result;
use crate::locks::Mutex;
use crate::store::{Flush, Store, Stripe, WriteStream};

const IDLE_AFTER: Duration = Duration::from_secs(10);

/// Bytes that are in memory.
pub enum InMemory {
    /// Out of a stripe that was still open.
    Copied(Vec<u8>),
    Closed(Arc<Stripe>, Range<usize>),
}

impl InMemory {
    pub fn len(&self) -> usize {
        match self {
            InMemory::Copied(bytes) => bytes.len(),
            InMemory::Closed(_, range) => range.len(),
        }
    }

    pub fn copy(&self, out: &mut [u8]) {
        match self {
            InMemory::Copied(bytes) => out.copy_from_slice(bytes),
            InMemory::Closed(stripe, range) => stripe.copy(range.start, out),
        }
    }
}

pub struct Unplaced {
    store: Arc<Store>,
    streams: Mutex<Streams>,
}

struct Streams {
    open: [WriteStream; StreamId::COUNT],
    /// When each was last appended to, while it may have a segment open.
    last_used: [Option<Duration>; StreamId::COUNT],
    closed: ClosedStripes,
    /// Oldest first.
    flushes: VecDeque<Flush>,
}

#[derive(Default)]
struct ClosedStripes {
    /// By the start of each range of addresses: its end, its stripe, and where in that it lies.
    by_address: BTreeMap<u64, (u64, Arc<Stripe>, usize)>,
    bytes: u64,
}

impl ClosedStripes {
    fn add(&mut self, stripe: Option<Arc<Stripe>>) {
        let Some(stripe) = stripe else { return };
        self.bytes += stripe.memory_bytes();
        self.by_address
            .extend(stripe.addresses().map(|(range, skip)| (range.start, (range.end, stripe.clone(), skip))));
    }
}

impl Streams {
    fn flush(&mut self) {
        let unflushed = self.open.iter_mut().filter(|stream| stream.unflushed_bytes() > 0);
        self.flushes.extend(unflushed.map(WriteStream::flush));
    }

    fn close_and_flush(&mut self) {
        self.open.iter_mut().for_each(|stream| self.closed.add(stream.close()));
        self.flush();
    }

    fn open_bytes(&self) -> u64 {
        self.open.iter().map(|stream| stream.open_bytes() as u64).sum()
    }
}

impl Unplaced {
    pub fn new(store: &Arc<Store>) -> Unplaced {
        let open = std::array::from_fn(|_| WriteStream::new(&store.log.writer));
        let streams =
            Streams { open, last_used: Default::default(), closed: ClosedStripes::default(), flushes: VecDeque::new() };
        Unplaced { store: store.clone(), streams: Mutex::new(streams) }
    }

    /// Bytes that have not been sent to the disks.
    pub fn open_bytes(&self) -> u64 {
        self.streams.lock().open_bytes()
    }

    pub fn buffered_bytes(&self) -> u64 {
        let streams = self.streams.lock();
        streams.closed.bytes + streams.open_bytes()
    }

    /// Whether `bytes` more would stay within `limit`. One write is always allowed.
    pub fn can_take(&self, bytes: u64, limit: u64) -> bool {
        let held = self.buffered_bytes();
        held == 0 || held + bytes <= limit
    }

    /// Never waits for a disk. After an error, some of the bytes may have been taken.
    pub fn append(&self, stream: StreamId, mut address: u64, mut bytes: &[u8]) -> Result<()> {
        let (budget, mut streams) = (self.store.geometry().buffered_bytes_max, self.streams.lock());
        streams.last_used[stream.index()] = (stream != StreamId::SHARED).then(|| self.store.uptime());
        while !bytes.is_empty() {
            let (taken, closed) = streams.open[stream.index()].append(address, bytes)?;
            (address, bytes) = (address + taken as u64, &bytes[taken..]);
            streams.closed.add(closed);
        }
        // A flush costs each disk three seeks, so it covers most of the budget, and the rest keeps them busy
        // until the writers have caught up.
        if streams.open.iter().map(|stream| stream.unflushed_bytes() as u64).sum::<u64>() >= budget * 3 / 4 {
            streams.flush();
        }
        Ok(())
    }

    /// The parts of these addresses that are in memory, in order, each with its first address.
    pub fn find(&self, addresses: &Range<u64>) -> Vec<(u64, InMemory)> {
        let streams = self.streams.lock();
        // Where the wanted part of a range starts, and which bytes of its stripe those are.
        let clip = |range: Range<u64>, skip: usize| {
            let (start, end) = (range.start.max(addresses.start), range.end.min(addresses.end));
            (start < end).then(|| (start, skip + (start - range.start) as usize..skip + (end - range.start) as usize))
        };
        let mut found = Vec::new();
        for (&start, (end, stripe, skip)) in streams.closed.by_address.range(..addresses.end).rev() {
            let Some((start, bytes)) = clip(start..*end, *skip) else { break };
            found.push((start, InMemory::Closed(stripe.clone(), bytes)));
        }
        for stream in &streams.open {
            for (start, part) in stream.open_addresses().filter_map(|(range, skip)| clip(range, skip)) {
                let mut bytes = vec![0; part.len()];
                stream.copy_open(part.start, &mut bytes);
                found.push((start, InMemory::Copied(bytes)));
            }
        }
        found.sort_by_key(|(start, _)| *start);
        found
    }

    /// The bytes at these addresses, if all are still in memory.
    pub fn copy(&self, addresses: &Range<u64>) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        for (_, part) in self.find(addresses) {
            let done = bytes.len();
            bytes.resize(done + part.len(), 0);
            part.copy(&mut bytes[done..]);
        }
        (bytes.len() as u64 == addresses.end - addresses.start).then_some(bytes)
    }

    pub fn addresses(&self) -> Vec<Range<u64>> {
        let streams = self.streams.lock();
        let open = streams.open.iter().flat_map(|stream| stream.open_addresses().map(|(range, _)| range));
        streams.closed.by_address.iter().map(|(&start, (end, ..))| start..*end).chain(open).collect()
    }

    /// Starts flushing everything, and returns how many flushes are then under way.
    pub fn close_and_flush(&self) -> usize {
        let mut streams = self.streams.lock();
        streams.close_and_flush();
        streams.flushes.len()
    }

    /// Makes sure that some flush is under way. Open stripes are closed only if there is nothing else.
    pub fn ensure_flush(&self) {
        let mut streams = self.streams.lock();
        if streams.flushes.is_empty() {
            streams.flush();
        }
        if streams.flushes.is_empty() {
            streams.close_and_flush();
        }
    }

    /// Starts flushing everything, and makes the next data start new segments.
    pub fn seal(&self) {
        let mut streams = self.streams.lock();
        streams.close_and_flush();
        streams.open.iter_mut().for_each(WriteStream::seal);
    }

    /// Closes the segments of streams whose writers have finished, so that those can be cleaned or freed.
    pub fn seal_idle(&self) {
        let (now, Streams { open, last_used, .. }) = (self.store.uptime(), &mut *self.streams.lock());
        for (stream, last_used) in open.iter_mut().zip(last_used) {
            let is_flushed = stream.open_bytes() + stream.unflushed_bytes() == 0;
            if last_used.take_if(|last| is_flushed && now > *last + IDLE_AFTER).is_some() {
                stream.seal();
            }
        }
    }

    /// How many of the oldest flushes need no waiting for.
    pub fn finished_flushes(&self) -> usize {
        self.streams.lock().flushes.iter().take_while(|flush| flush.is_done()).count()
    }

    pub fn take_oldest_flush(&self) -> Option<Flush> {
        self.streams.lock().flushes.pop_front()
    }

    /// For a stripe that has its places, or needs none.
    pub fn release(&self, stripe: &Stripe) {
        let closed = &mut self.streams.lock().closed;
        if stripe.addresses().filter_map(|(range, _)| closed.by_address.remove(&range.start)).count() > 0 {
            closed.bytes -= stripe.memory_bytes();
        }
    }
}
