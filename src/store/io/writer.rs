//! Turns appended bytes into stripes on the disks.
//!
//! Appending never waits for a disk. A stripe stays in memory until a flush has shown that enough
//! of its shards arrived; if too few did, its owner appends it again somewhere else.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::slow::SlowDisks;
use crate::disk::{BLOCK, Buffer, Pending, ShardWriter};
use crate::error::{Error, Result};
use crate::options::IoMode;
use crate::store::allocator::{self, Allocation};
use crate::store::context::Context;
use crate::store::format::block::{self, Salt, Salted};
use crate::store::ids::{ColumnSet, DiskIndex, DiskSet};
use crate::store::members::Membership;
use crate::store::segments::{KeepOpen, Place, Segment, SegmentTable, StripeLayout};
use crate::store::space::Geometry;

/// What every write stream uses.
pub struct Writer {
    pub(in crate::store) cx: Arc<Context>,
    pub(in crate::store) slow_disks: Arc<SlowDisks>,
}

/// Appended bytes, in blocks.
pub struct Stripe {
    blocks: Arc<Buffer>,
    /// What each of them holds.
    payload: usize,
    len: usize,
    addresses: Vec<Range<u64>>,
    /// Where it was sent, or why it could not be.
    sent: Result<Place>,
}

/// The stripe being filled.
struct OpenStripe {
    blocks: Buffer,
    payload: usize,
    len: usize,
    addresses: Vec<Range<u64>>,
}

/// A segment being written.
pub(super) struct OpenSegment {
    pub allocation: Allocation,
    /// Sent since the last flush.
    pub rows: Range<u32>,
}

/// Where a stream's segments are.
#[derive(Clone, Copy, PartialEq)]
enum Target {
    Disks,
    /// Where those are full, in their preallocated files.
    Reserve,
    Ssds,
}

/// Data that belongs together, on its way into segments of its own.
pub struct WriteStream {
    writer: Arc<Writer>,
    target: Target,
    stripe: Option<OpenStripe>,
    /// For the stripes that the next append opens.
    buffers: Vec<OpenStripe>,
    segment: Option<OpenSegment>,
    /// Finished since the last flush.
    sealed: Vec<OpenSegment>,
    unflushed: Vec<Arc<Stripe>>,
    /// Requests that queue behind what [`WriteStream::let_go`] has let go of.
    barriers: VecDeque<Vec<Pending<()>>>,
}

/// Flushes under way, and the stripes that they cover.
pub struct Flush {
    writer: Arc<Writer>,
    segments: Vec<SegmentFlush>,
    stripes: Vec<Arc<Stripe>>,
}

pub(super) struct SegmentFlush {
    segment: Segment,
    /// Keeps the segment from being freed before its stripes are counted as live.
    _keep_open: KeepOpen,
    end: u32,
    syncs: Vec<(DiskIndex, Pending<()>)>,
}

/// Each range, with how many bytes come before it.
fn with_offsets(addresses: &[Range<u64>]) -> impl Iterator<Item = (Range<u64>, usize)> {
    addresses.iter().scan(0, |offset, range| {
        let next = *offset + (range.end - range.start) as usize;
        Some((range.clone(), std::mem::replace(offset, next)))
    })
}

impl Stripe {
    /// A short stripe keeps the buffer of a full one.
    pub fn memory_bytes(&self) -> u64 {
        self.blocks.len() as u64
    }

    /// The addresses of its bytes, each range with where in the stripe it starts.
    pub fn addresses(&self) -> impl Iterator<Item = (Range<u64>, usize)> {
        with_offsets(&self.addresses)
    }

    /// The place of each of those ranges, given the place of the whole.
    pub fn places(&self, whole: Place) -> impl Iterator<Item = (Range<u64>, Place)> {
        self.addresses().map(move |(range, skip)| (range.clone(), whole.slice(skip as u64, range.end - range.start)))
    }

    pub fn copy(&self, skip: usize, out: &mut [u8]) {
        block::unpack(&self.blocks, self.payload, skip, out);
    }
}

impl OpenStripe {
    fn room(&self) -> usize {
        self.blocks.len() / BLOCK * self.payload - self.len
    }
}

impl WriteStream {
    pub fn new(writer: &Arc<Writer>) -> WriteStream {
        WriteStream {
            writer: writer.clone(),
            target: Target::Disks,
            stripe: None,
            buffers: Vec::new(),
            segment: None,
            sealed: Vec::new(),
            unflushed: Vec::new(),
            barriers: VecDeque::new(),
        }
    }

    /// For data that the disks have refused once. Where they are full, it gets their preallocated files.
    pub fn for_retries(writer: &Arc<Writer>) -> WriteStream {
        WriteStream { target: Target::Reserve, ..WriteStream::new(writer) }
    }

    pub fn to_ssds(writer: &Arc<Writer>) -> WriteStream {
        WriteStream { target: Target::Ssds, ..WriteStream::new(writer) }
    }

    /// Takes the memory for `len` more bytes, after which appending them cannot fail.
    pub fn reserve(&mut self, len: usize) -> Result<()> {
        let mut room: usize = self.buffers.iter().chain(&self.stripe).map(OpenStripe::room).sum();
        while room < len {
            let Geometry { stripe_bytes, cell_bytes, payload, .. } = self.writer.cx.geometry();
            let stripe_bytes = if self.target == Target::Ssds { cell_bytes } else { stripe_bytes } as usize;
            let blocks = Buffer::new(stripe_bytes / payload * BLOCK)?;
            self.buffers.push(OpenStripe { blocks, payload, len: 0, addresses: Vec::new() });
            room += stripe_bytes;
        }
        Ok(())
    }

    /// Appends bytes that were reserved, and returns the stripes that this closed.
    pub fn append(&mut self, mut address: u64, mut bytes: &[u8]) -> Vec<Arc<Stripe>> {
        let mut closed = Vec::new();
        while !bytes.is_empty() {
            let stripe = self.stripe.get_or_insert_with(|| self.buffers.pop().expect("it was reserved"));
            let room = stripe.room();
            let (part, rest) = bytes.split_at(bytes.len().min(room));
            block::pack(&mut stripe.blocks, stripe.payload, stripe.len, part);
            stripe.len += part.len();
            let end = address + part.len() as u64;
            match stripe.addresses.last_mut() {
                Some(last) if last.end == address => last.end = end,
                _ => stripe.addresses.push(address..end),
            }
            if part.len() == room {
                closed.extend(self.close());
            }
            (address, bytes) = (end, rest);
        }
        closed
    }

    pub fn append_all(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.reserve(bytes.len())?;
        self.append(address, bytes);
        Ok(())
    }

    /// How many bytes the open stripe holds.
    pub fn open_bytes(&self) -> usize {
        self.stripe.as_ref().map_or(0, |stripe| stripe.len)
    }

    /// As [`Stripe::addresses`], for the open stripe.
    pub fn open_addresses(&self) -> impl Iterator<Item = (Range<u64>, usize)> {
        with_offsets(self.stripe.as_ref().map_or(&[], |stripe| &stripe.addresses))
    }

    pub fn copy_open(&self, skip: usize, out: &mut [u8]) {
        if let Some(stripe) = &self.stripe {
            block::unpack(&stripe.blocks, stripe.payload, skip, out);
        }
    }

    pub fn unflushed_bytes(&self) -> usize {
        self.unflushed.iter().map(|stripe| stripe.len).sum()
    }

    /// Sends the open stripe, with cells just long enough for it.
    pub fn close(&mut self) -> Option<Arc<Stripe>> {
        let OpenStripe { blocks, payload, len, addresses } = self.stripe.take()?;
        let mut blocks = Arc::new(blocks);
        let sent = self.send(&mut blocks, payload, len);
        Some(self.unflushed.push_mut(Arc::new(Stripe { blocks, payload, len, addresses, sent })).clone())
    }

    /// Makes the next stripe start a new segment.
    pub fn seal(&mut self) {
        self.sealed.extend(self.segment.take().filter(|segment| !segment.rows.is_empty()));
    }

    /// For data that has another copy, and so need not stay in memory. Returns where the closed stripes will be once
    /// [`Flush::wait_for_segments`] has succeeded. It waits for what was let go of two calls ago.
    pub fn let_go(&mut self) -> Result<Vec<(Range<u64>, Place)>> {
        let writers = self.segment.iter().flat_map(|open| &open.allocation.writers);
        self.barriers.push_back(writers.map(|(_, shard)| shard.drive().measure()).collect());
        if self.barriers.len() > 2 {
            self.writer.slow_disks.wait_for(&self.barriers.pop_front().unwrap_or_default(), || true);
        }
        places_of(self.unflushed.drain(..).map(|stripe| (stripe.clone(), stripe.sent.clone())))
    }

    /// Starts flushing every stripe closed so far.
    pub fn flush(&mut self) -> Flush {
        let mut sealed = std::mem::take(&mut self.sealed);
        let written = sealed.iter_mut().chain(&mut self.segment).filter(|segment| !segment.rows.is_empty());
        let segments = written.map(OpenSegment::flush).collect();
        Flush { writer: self.writer.clone(), segments, stripes: std::mem::take(&mut self.unflushed) }
    }

    fn send(&mut self, blocks: &mut Arc<Buffer>, payload: usize, len: usize) -> Result<Place> {
        let members = self.writer.cx.members.view();
        let shape = if self.target == Target::Ssds {
            (1, 1, payload)
        } else {
            (members.code().k(), members.code().w(), payload)
        };
        let cell_rows = StripeLayout::cell_rows_for(len, shape);
        if !self.segment.as_ref().is_some_and(|segment| segment.can_take(&self.writer, &members, cell_rows)) {
            self.seal();
        }
        let open = match &mut self.segment {
            Some(open) => open,
            none => {
                let allocation = match self.target {
                    Target::Ssds => allocator::open_held_segment(&self.writer.cx, cell_rows.into())?,
                    target => {
                        allocator::open_data_segment(&self.writer.cx, cell_rows.into(), target == Target::Reserve)?
                    }
                };
                none.insert(OpenSegment { allocation, rows: 0..0 })
            }
        };
        let segment = &open.allocation.segment;
        if (segment.k(), segment.w(), segment.payload()) != shape
            || cell_rows as usize * segment.k() * BLOCK > blocks.len()
        {
            return Err(Error::Refused("the code or the encryption changed while a stripe was open".into()));
        }
        let layout = StripeLayout::of(segment, open.rows.end, cell_rows);
        encode_and_send(&self.writer.cx, &open.allocation, &layout, blocks, len)?;
        open.rows.end = layout.rows.end;
        self.writer.cx.table_of(segment.number()).note_sent(segment.number(), layout.rows.end);
        Ok(Place { segment: segment.number(), row: layout.rows.start, cell_rows, offset: 0, len: len as u64 })
    }
}

impl OpenSegment {
    fn can_take(&self, writer: &Writer, members: &Membership, cell_rows: u32) -> bool {
        let Allocation { segment, epoch, writers, rows_max, .. } = &self.allocation;
        let skipped = (segment.disks() & epoch.responsive) - writers.iter().map(|(disk, _)| *disk).collect();
        let has_room = |disk| writer.cx.rooms().on(disk).free_rows() >= cell_rows.into();
        *epoch == members.epoch()
            && self.rows.end + cell_rows <= *rows_max
            && !writers.iter().any(|(_, shard)| shard.is_spoilt())
            && !skipped.iter().any(has_room)
            && !writer.cx.segments.read().get(segment.number()).is_some_and(|now| now.has_lost_rows)
    }

    pub fn flush(&mut self) -> SegmentFlush {
        self.rows.start = self.rows.end;
        let sync = |(disk, shard): &(DiskIndex, ShardWriter)| {
            let synced = shard.sync();
            shard.drive().measure();
            (*disk, synced)
        };
        let Allocation { segment, keep_open, writers, .. } = &self.allocation;
        let syncs = writers.iter().map(sync).collect();
        SegmentFlush { segment: segment.clone(), _keep_open: keep_open.clone(), end: self.rows.end, syncs }
    }
}

/// Pads and salts the `len` bytes in `blocks`, computes their parity, and queues each cell for its disk.
pub(super) fn encode_and_send(
    cx: &Context,
    Allocation { segment, writers, .. }: &Allocation,
    layout: &StripeLayout,
    blocks: &mut Arc<Buffer>,
    len: usize,
) -> Result<()> {
    let (placement, row, cell) = (&segment.placement, layout.rows.start, layout.cell_bytes());
    let parity_columns = ColumnSet::below(placement.n()) - layout.data;
    let salt = |column| Salt::new(cx.volume, segment.id, column);
    let is_mapped = cx.options.io == IoMode::Mmap && segment.key.is_none() && cell * placement.k() == blocks.len();
    let mut parity = Buffer::new(if is_mapped { 0 } else { cell * parity_columns.len() })?;

    let data = &mut Arc::get_mut(blocks).expect("a stripe is shared only once sent")[..cell * placement.k()];
    block::pad(data, segment.payload(), len);
    if !is_mapped {
        let encoder = placement.code().and_then(|code| code.schedule(parity_columns.bits(), layout.data.bits()));
        let (sources, mut targets) = (Vec::from_iter(data.chunks(cell)), Vec::from_iter(parity.chunks_mut(cell)));
        crate::xor::run(&encoder.expect("data columns determine the rest"), BLOCK, &sources, &mut targets);
    }
    let cells = layout.data.iter().zip(data.chunks_mut(cell)).chain(parity_columns.iter().zip(parity.chunks_mut(cell)));
    cells.for_each(|(column, cell)| salt(column).toggle(cell, row));

    let (offset, parity) = (u64::from(row) * BLOCK as u64, Arc::new(parity));
    let part = |columns: ColumnSet, column| columns.rank(column) * cell..(columns.rank(column) + 1) * cell;
    for (disk, shard) in writers {
        let column = placement.column_on(*disk).expect("a segment is written to its own disks");
        let (source, columns) =
            if layout.data.contains(column) { (&*blocks, layout.data) } else { (&parity, parity_columns) };
        if let Some(seal) = segment.seal(cx.volume, Some(column)) {
            let (source, part) = (source.clone(), part(columns, column));
            shard.compute_in_turn(offset, cell, move |out| seal.close(&source[part.clone()], row, out));
        } else if layout.data.contains(column) || !is_mapped {
            shard.write(offset, source.clone(), part(columns, column));
        } else {
            let sources = placement.repair_set(*disk, placement.disks_of(layout.data), DiskSet::EMPTY);
            let sources = sources.expect("data columns determine the rest");
            let (schedule, sources) = (placement.schedule(*disk, sources), placement.columns_on(sources));
            let parts = Vec::from_iter(sources.iter().map(|source| (salt(source), part(layout.data, source))));
            let (blocks, salt) = (blocks.clone(), salt(column));
            shard.compute(offset, cell, move |out| {
                let source = |(salt, part): &(Salt, Range<usize>)| Salted {
                    salt: *salt,
                    first_row: row,
                    blocks: &blocks[part.clone()],
                };
                salt.derive(out, row, &schedule, &Vec::from_iter(parts.iter().map(source)));
            });
        }
    }
    Ok(())
}

impl SegmentFlush {
    /// The disks that cannot be counted on for these rows, as things stand.
    fn lacking(&self, members: &Membership, segments: &SegmentTable) -> DiskSet {
        // A disk that has been replaced since cannot vouch for its successor.
        let arrived =
            self.syncs.iter().filter(|(disk, sync)| sync.has_succeeded() && members.is_attached(*disk, sync.drive()));
        let arrived = arrived.map(|(disk, _)| *disk).collect();
        segments.read().get(self.segment.number()).unwrap_or(&self.segment).lost(arrived)
    }

    pub fn wait(&self, Writer { cx, slow_disks }: &Writer) -> Result<()> {
        let Context { members, segments, .. } = &**cx;
        if self.segment.number().is_held() {
            // What any SSD lacks goes to the other disks instead.
            self.syncs.iter().try_for_each(|(_, sync)| sync.wait().map(drop).map_err(|_| Error::Full))?;
            cx.held.extend(self.segment.number(), self.end, DiskSet::EMPTY);
            return Ok(());
        }
        // A bypassed disk has had its writes withdrawn. If that spoils the stripes, they are sent again.
        let is_over = |(_, sync): &(DiskIndex, Pending<()>)| sync.peek().is_some() || sync.drive().is_bypassed();
        let is_enough = || {
            self.syncs.iter().all(is_over) || self.segment.placement.survives(self.lacking(&members.view(), segments))
        };
        slow_disks.wait_for(self.syncs.iter().map(|(_, sync)| sync), is_enough);
        members.while_unchanged(|members| {
            let lacking = self.lacking(members, segments);
            if self.segment.placement.survives(lacking) {
                segments.extend(self.segment.number(), self.end, lacking);
                return Ok(());
            }
            let is_full = self.syncs.iter().any(|(_, sync)| sync.has_met_full_disk());
            Err(if is_full { Error::Full } else { Error::TooFewDisks })
        })
    }
}

impl Flush {
    /// Whether [`Flush::wait`] has nothing to wait for.
    pub fn is_done(&self) -> bool {
        self.segments.iter().flat_map(|flush| &flush.syncs).all(|(_, sync)| sync.peek().is_some())
    }

    /// Waits for the disks, and records what each of them now has. Returns each stripe with its
    /// place, if it is durable there. The flushes of one stream are waited for in order, and the
    /// places are good for as long as this flush lives.
    pub fn wait(&self) -> Vec<(Arc<Stripe>, Result<Place>)> {
        let outcomes =
            Vec::from_iter(self.segments.iter().map(|flush| (flush.segment.number(), flush.wait(&self.writer))));
        let outcome = |stripe: &Arc<Stripe>| {
            let place = stripe.sent.clone()?;
            let mut outcomes = outcomes.iter().filter(|(number, _)| *number == place.segment);
            outcomes.try_for_each(|(_, outcome)| outcome.clone()).map(|()| place)
        };
        self.stripes.iter().map(|stripe| (stripe.clone(), outcome(stripe))).collect()
    }

    /// The same, for a caller who needs them all: each range of addresses with its place.
    pub fn wait_for_all(&self) -> Result<Vec<(Range<u64>, Place)>> {
        places_of(self.wait().into_iter())
    }

    /// Fails unless all that the stream had sent is durable.
    pub fn wait_for_segments(&self) -> Result<()> {
        Vec::from_iter(self.segments.iter().map(|flush| flush.wait(&self.writer))).into_iter().collect()
    }
}

fn places_of(mut stripes: impl Iterator<Item = (Arc<Stripe>, Result<Place>)>) -> Result<Vec<(Range<u64>, Place)>> {
    stripes.try_fold(Vec::new(), |mut places, (stripe, place)| {
        places.extend(stripe.places(place?));
        Ok(places)
    })
}
