//! New data, from its write until it has a place: the write streams and the stripes that they close.
//!
//! Data is found by its address alone, so it does not matter which stream took it, or whether a
//! stripe's addresses are consecutive.
//!
//! Each stream has a lock of its own, under which its data is copied, summed and encoded. So writers with different
//! streams use different processors. A stream's lock comes before that of the index.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rangemap::RangeSet;

use crate::catalog::streams::StreamId;
use crate::error::Result;
use crate::locks::{Mutex, MutexGuard};
use crate::store::{Flush, Store, Stripe, WriteStream};

const IDLE_AFTER: Duration = Duration::from_secs(10);
/// Those to the hard disks, and then a twin of each to the SSDs.
const STREAMS: usize = 2 * StreamId::COUNT;
/// SSDs need no long runs, so most of the memory for data goes to the memtable instead.
const HOLDING_SHARE: u64 = 4;

/// Which open stripes a flush takes too.
#[derive(Clone, Copy)]
pub enum Closing {
    None,
    /// Those that are worth a seek. The journal can take the rest.
    Long,
    All,
}

impl Closing {
    fn takes(self, stream: &WriteStream) -> bool {
        match self {
            Closing::None => false,
            Closing::Long => stream.open_bytes() >= 64 << 10,
            Closing::All => true,
        }
    }
}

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

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len()];
        self.copy(&mut bytes);
        bytes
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
    streams: [Mutex<WriteStream>; STREAMS],
    /// New data goes to the SSDs.
    is_holding: AtomicBool,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    streams: [Summary; STREAMS],
    /// The closed stripes, by the start of each range of addresses: its end, its stripe, and where in that it lies.
    closed: BTreeMap<u64, (u64, Arc<Stripe>, usize)>,
    closed_bytes: u64,
    /// Oldest first. Those that began together end together, and count as one.
    flushes: VecDeque<Vec<Flush>>,
}

/// What others need to know of a stream without waiting for its lock.
#[derive(Default)]
struct Summary {
    /// The open stripe has no address outside these. Both count the bytes that are being appended.
    open: Range<u64>,
    open_bytes: u64,
    unflushed_bytes: u64,
    /// When it was last appended to, while it may have a segment open.
    last_used: Option<Duration>,
}

/// Data that has its memory and its turn in a stream. Whoever looks for it waits until it has been copied in.
pub struct Appender<'a> {
    unplaced: &'a Unplaced,
    number: usize,
    stream: MutexGuard<'a, WriteStream>,
    pieces: Vec<(u64, &'a [u8])>,
}

fn hull(one: Range<u64>, other: Range<u64>) -> Range<u64> {
    if one.is_empty() { other } else { one.start.min(other.start)..one.end.max(other.end) }
}

impl Index {
    fn open_bytes(&self) -> u64 {
        self.streams.iter().map(|stream| stream.open_bytes).sum()
    }

    /// Follows a change to a stream, in which it closed these stripes.
    fn update(&mut self, number: usize, stream: &WriteStream, closed: impl IntoIterator<Item = Arc<Stripe>>) {
        let summary = &mut self.streams[number];
        for stripe in closed {
            self.closed_bytes += stripe.memory_bytes();
            self.closed
                .extend(stripe.addresses().map(|(range, skip)| (range.start, (range.end, stripe.clone(), skip))));
            summary.open = stream.open_addresses().map(|(range, _)| range).fold(0..0, hull);
            summary.unflushed_bytes = stream.unflushed_bytes() as u64;
        }
        summary.open_bytes = stream.open_bytes() as u64;
    }
}

impl Appender<'_> {
    /// Never waits for a disk.
    pub fn finish(self) {
        let Appender { unplaced, number, mut stream, pieces } = self;
        let closed = Vec::from_iter(pieces.into_iter().flat_map(|(address, bytes)| stream.append(address, bytes)));
        if closed.is_empty() {
            return;
        }
        let mut index = unplaced.index.lock();
        index.update(number, &stream, closed);
        let unflushed: u64 = index.streams.iter().map(|stream| stream.unflushed_bytes).sum();
        let closed_bytes = index.closed_bytes;
        drop((index, stream));
        unplaced.store.log.reader.note_write_memory(closed_bytes);
        // A flush costs each disk three seeks, so it covers most of the budget, and the rest keeps them busy
        // until the writers have caught up.
        if unflushed >= unplaced.share_of(unplaced.store.geometry().buffered_bytes_max) * 13 / 16 {
            unplaced.flush(Closing::None);
        }
    }
}

impl Unplaced {
    pub fn new(store: &Arc<Store>) -> Unplaced {
        let stream =
            |number| if number < StreamId::COUNT { WriteStream::new } else { WriteStream::to_ssds }(&store.log.writer);
        let streams = std::array::from_fn(|number| Mutex::new(stream(number)));
        Unplaced { store: store.clone(), streams, is_holding: false.into(), index: Mutex::default() }
    }

    pub fn is_holding(&self) -> bool {
        self.is_holding.load(SeqCst)
    }

    /// The caller holds the writer lock.
    pub fn set_holding(&self, is_holding: bool) {
        self.is_holding.store(is_holding, SeqCst);
    }

    fn share_of(&self, limit: u64) -> u64 {
        if self.is_holding() { limit / HOLDING_SHARE } else { limit }
    }

    /// Bytes that have not been sent to the disks.
    pub fn open_bytes(&self) -> u64 {
        self.index.lock().open_bytes()
    }

    pub fn buffered_bytes(&self) -> u64 {
        let index = self.index.lock();
        index.closed_bytes + index.open_bytes()
    }

    /// Whether `bytes` more would stay within `limit`. One write is always allowed.
    pub fn can_take(&self, bytes: u64, limit: u64) -> bool {
        let held = self.buffered_bytes();
        held == 0 || held + bytes <= self.share_of(limit)
    }

    /// Each piece comes with its address. The caller must finish the appender.
    pub fn begin<'a>(&'a self, id: StreamId, pieces: Vec<(u64, &'a [u8])>) -> Result<Appender<'a>> {
        let number = id.index() + if self.is_holding() { StreamId::COUNT } else { 0 };
        let mut stream = self.streams[number].lock();
        stream.reserve(pieces.iter().map(|(_, bytes)| bytes.len()).sum())?;
        let summary = &mut self.index.lock().streams[number];
        summary.last_used = (id != StreamId::SHARED).then(|| self.store.uptime());
        for &(address, bytes) in &pieces {
            summary.open = hull(summary.open.clone(), address..address + bytes.len() as u64);
            summary.open_bytes += bytes.len() as u64;
        }
        Ok(Appender { unplaced: self, number, stream, pieces })
    }

    /// The parts of these addresses that are in memory, in order, each with its first address.
    pub fn find(&self, addresses: &Range<u64>) -> Vec<(u64, InMemory)> {
        // Where the wanted part of a range starts, and which bytes of its stripe those are.
        let clip = |range: Range<u64>, skip: usize| {
            let (start, end) = (range.start.max(addresses.start), range.end.min(addresses.end));
            (start < end).then(|| (start, skip + (start - range.start) as usize..skip + (end - range.start) as usize))
        };
        let may_have = self.index.lock().streams.each_ref().map(|stream| clip(stream.open.clone(), 0).is_some());
        let streams = self.streams.iter().zip(may_have).filter(|(_, may_have)| *may_have);
        // While these are held, none of the data can pass from an open stripe to a closed one.
        let streams = Vec::from_iter(streams.map(|(stream, _)| stream.lock()));
        let mut found = Vec::new();
        for (&start, (end, stripe, skip)) in self.index.lock().closed.range(..addresses.end).rev() {
            let Some((start, bytes)) = clip(start..*end, *skip) else { break };
            found.push((start, InMemory::Closed(stripe.clone(), bytes)));
        }
        for stream in &streams {
            for (start, part) in stream.open_addresses().filter_map(|(range, skip)| clip(range, skip)) {
                let mut bytes = vec![0; part.len()];
                stream.copy_open(part.start, &mut bytes);
                found.push((start, InMemory::Copied(bytes)));
            }
        }
        found.sort_by_key(|(start, _)| *start);
        found
    }

    /// All that are in memory.
    pub fn addresses(&self) -> RangeSet<u64> {
        let streams = self.streams.each_ref().map(Mutex::lock);
        let open = streams.iter().flat_map(|stream| stream.open_addresses().map(|(range, _)| range));
        self.index.lock().closed.iter().map(|(&start, (end, ..))| start..*end).chain(open).collect()
    }

    /// Starts flushing the closed stripes. Returns how many flushes are then under way.
    pub fn flush(&self, closing: Closing) -> usize {
        let mut streams = self.streams.each_ref().map(Mutex::lock);
        // With every write ahead of every flush, a disk's filesystem commits its own journal once for them all.
        let closed = streams.each_mut().map(|stream| closing.takes(stream).then(|| stream.close()).flatten());
        let (mut index, mut batch) = (self.index.lock(), Vec::new());
        for (number, (stream, closed)) in streams.iter_mut().zip(closed).enumerate() {
            if stream.unflushed_bytes() > 0 {
                batch.push(stream.flush());
                index.update(number, stream, closed);
                index.streams[number].unflushed_bytes = 0;
            }
        }
        index.flushes.extend(Some(batch).filter(|batch| !batch.is_empty()));
        index.flushes.len()
    }

    /// Makes sure that some flush is under way. Open stripes are closed if there is nothing else.
    pub fn ensure_flush(&self, closing: Closing) {
        let is_idle = self.index.lock().flushes.is_empty();
        if is_idle && self.flush(closing) == 0 {
            self.flush(Closing::All);
        }
    }

    /// Starts flushing everything, and makes the next data start new segments.
    pub fn seal(&self) {
        self.flush(Closing::All);
        self.streams.iter().for_each(|stream| stream.lock().seal());
    }

    /// Makes the next data for the SSDs start new segments.
    pub fn seal_held(&self) {
        self.streams[StreamId::COUNT..].iter().for_each(|stream| stream.lock().seal());
    }

    /// Closes the segments of streams whose writers have finished, so that those can be cleaned or freed.
    pub fn seal_idle(&self) {
        let now = self.store.uptime();
        let is_idle = |summary: &mut Summary| {
            let is_flushed = summary.open_bytes + summary.unflushed_bytes == 0;
            summary.last_used.take_if(|last| is_flushed && now > *last + IDLE_AFTER).is_some()
        };
        let idle = self.index.lock().streams.each_mut().map(is_idle);
        self.streams.iter().zip(idle).filter(|(_, is_idle)| *is_idle).for_each(|(stream, _)| stream.lock().seal());
    }

    /// How many of the oldest flushes need no waiting for.
    pub fn finished_flushes(&self) -> usize {
        self.index.lock().flushes.iter().take_while(|batch| batch.iter().all(Flush::is_done)).count()
    }

    pub fn take_oldest_flush(&self) -> Vec<Flush> {
        self.index.lock().flushes.pop_front().unwrap_or_default()
    }

    /// For a stripe that has its places, or needs none.
    pub fn release(&self, stripe: &Stripe) {
        let mut index = self.index.lock();
        if stripe.addresses().filter_map(|(range, _)| index.closed.remove(&range.start)).count() > 0 {
            index.closed_bytes -= stripe.memory_bytes();
        }
    }
}
