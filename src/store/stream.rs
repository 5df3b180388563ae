//! Turns appended bytes into stripes on the disks.
//!
//! Appending never waits for a disk. A stripe stays in memory until a flush has shown that enough
//! of its columns arrived; if too few did, its owner appends it again somewhere else.

use std::ops::Range;
use std::sync::Arc;

use super::ballast::Ballast;
use super::block::{self, PAYLOAD, Salt};
use super::segment::{Place, ROWS_MAX, Scheme, Segment};
use super::{State, Store, has, mask_of, ones};
use crate::disk::{BLOCK, Buffer, Pending, ShardWriter};
use crate::error::{Error, Result};
use crate::options::IoMode;

/// Appended bytes, in blocks.
pub struct Stripe {
    blocks: Arc<Buffer>,
    len: usize,
    /// The addresses of its bytes, in order.
    pub addresses: Vec<Range<u64>>,
    /// Where it was sent, or why it could not be.
    sent: Result<Place>,
}

impl Stripe {
    pub fn len(&self) -> usize {
        self.len
    }

    /// A short stripe keeps the buffer of a full one.
    pub fn memory_bytes(&self) -> u64 {
        self.blocks.len() as u64
    }

    /// The place of each of its ranges, given the place of the whole.
    pub fn places(&self, whole: Place) -> impl Iterator<Item = (Range<u64>, Place)> {
        self.addresses.iter().scan(0, move |skip, addresses| {
            let len = addresses.end - addresses.start;
            *skip += len;
            Some((addresses.clone(), whole.slice(*skip - len, len)))
        })
    }

    pub fn copy(&self, skip: usize, out: &mut [u8]) {
        block::unpack(&self.blocks, skip, out);
    }
}

/// The stripe being filled.
struct Filling {
    blocks: Buffer,
    len: usize,
    addresses: Vec<Range<u64>>,
}

/// A segment being written.
struct Target {
    segment: Segment,
    scheme: Arc<Scheme>,
    lease: Arc<()>,
    lineup: (u64, u64),
    writers: Vec<Option<ShardWriter>>,
    /// Sent since the last flush.
    rows: Range<u32>,
    rows_max: u32,
}

#[derive(Default)]
pub struct Stream {
    filling: Option<Filling>,
    target: Option<Target>,
    /// Finished since the last flush.
    sealed: Vec<Target>,
    stripes: Vec<Arc<Stripe>>,
    takes_ballast: bool,
}

/// Flushes under way, and the stripes that they cover.
pub struct Flush {
    parts: Vec<Part>,
    stripes: Vec<Arc<Stripe>>,
}

struct Part {
    segment: Segment,
    /// Keeps the segment from being freed before its stripes are counted as live.
    _lease: Arc<()>,
    end: u32,
    syncs: Vec<Option<Pending<()>>>,
}

impl Stream {
    /// One whose shards are made from the disks' ballast, for as long as they have any.
    pub fn on_ballast() -> Stream {
        Stream { takes_ballast: true, ..Stream::default() }
    }

    pub fn is_on_ballast(&self) -> bool {
        self.takes_ballast
    }

    /// Appends as much of `bytes` as fits the open stripe, and returns how much that was, with
    /// the stripe if this closed it.
    pub fn append(&mut self, store: &Store, address: u64, bytes: &[u8]) -> Result<(usize, Option<Arc<Stripe>>)> {
        let filling = match &mut self.filling {
            Some(filling) => filling,
            empty => {
                let blocks = store.state().stripe_bytes() as usize / PAYLOAD;
                empty.insert(Filling { blocks: Buffer::new(blocks * BLOCK)?, len: 0, addresses: Vec::new() })
            }
        };
        let room = filling.blocks.len() / BLOCK * PAYLOAD - filling.len;
        let bytes = &bytes[..bytes.len().min(room)];
        block::pack(&mut filling.blocks, filling.len, bytes);
        filling.len += bytes.len();
        let end = address + bytes.len() as u64;
        match filling.addresses.last_mut() {
            Some(last) if last.end == address => last.end = end,
            _ => filling.addresses.push(address..end),
        }
        Ok((bytes.len(), if bytes.len() == room { self.close(store) } else { None }))
    }

    /// Appends all of `bytes`.
    pub fn append_all(&mut self, store: &Store, address: u64, bytes: &[u8]) -> Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            done += self.append(store, address + done as u64, &bytes[done..])?.0;
        }
        Ok(())
    }

    /// How many bytes the open stripe holds.
    pub fn open_bytes(&self) -> usize {
        self.filling.as_ref().map_or(0, |filling| filling.len)
    }

    pub fn copy_open(&self, skip: usize, out: &mut [u8]) {
        if let Some(filling) = &self.filling {
            block::unpack(&filling.blocks, skip, out);
        }
    }

    pub fn unflushed_bytes(&self) -> usize {
        self.stripes.iter().map(|stripe| stripe.len).sum()
    }

    /// Sends the open stripe, with cells just long enough for it.
    pub fn close(&mut self, store: &Store) -> Option<Arc<Stripe>> {
        let Filling { blocks, len, addresses } = self.filling.take()?;
        let mut blocks = Arc::new(blocks);
        let sent = self.send(store, &mut blocks, len);
        let stripe = Arc::new(Stripe { blocks, len, addresses, sent });
        self.stripes.push(stripe.clone());
        Some(stripe)
    }

    /// Makes the next stripe start a new segment.
    pub fn seal(&mut self) {
        self.sealed.extend(self.target.take().filter(|target| !target.rows.is_empty()));
    }

    /// Starts flushing every stripe closed so far.
    pub fn flush(&mut self) -> Flush {
        let mut sealed = std::mem::take(&mut self.sealed);
        let written = sealed.iter_mut().chain(&mut self.target).filter(|target| !target.rows.is_empty());
        Flush { parts: written.map(Target::flush).collect(), stripes: std::mem::take(&mut self.stripes) }
    }

    fn send(&mut self, store: &Store, blocks: &mut Arc<Buffer>, len: usize) -> Result<Place> {
        let (k, lineup) = {
            let state = store.state();
            (state.code().k(), state.lineup())
        };
        let cell_rows = len.div_ceil(PAYLOAD * k) as u32;
        let usable = |target: &Target| {
            target.lineup == lineup
                && target.rows.end + cell_rows <= target.rows_max
                && !target.writers.iter().flatten().any(ShardWriter::is_spoilt)
                && !target.skips_a_disk_with_room(&store.state(), cell_rows)
        };
        if !self.target.as_ref().is_some_and(usable) {
            self.seal();
        }
        let target = match &mut self.target {
            Some(target) => target,
            empty => empty.insert(Target::open(store, cell_rows, self.takes_ballast)?),
        };
        if target.scheme.code.k() != k || cell_rows as usize * k * BLOCK > blocks.len() {
            return Err(Error::Refused("the code changed while a stripe was open".into()));
        }
        target.write(store, blocks, len, cell_rows)
    }
}

impl Target {
    fn skips_a_disk_with_room(&self, state: &State, cell_rows: u32) -> bool {
        let skipped = (0..self.writers.len()).filter(|&column| self.writers[column].is_none());
        skipped
            .map(|column| self.segment.slot(column))
            .any(|slot| state.drive(slot).is_some() && state.free_rows(slot) >= cell_rows.into())
    }

    fn open(store: &Store, cell_rows: u32, takes_ballast: bool) -> Result<Target> {
        if store.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let mut state = store.state.write();
        state.check_writable()?;
        let (disks, code, lineup) = (state.choose_disks(), state.code.clone(), state.lineup());
        let ballast = |&slot: &u8| {
            let ballast = &state.seat(slot.into())?.data_ballast;
            (takes_ballast && ballast.bytes() / BLOCK as u64 >= cell_rows.into()).then(|| ballast.clone())
        };
        let ballasts: Vec<Option<Ballast>> = disks.iter().map(ballast).collect();
        let rows = |(&slot, ballast): (&u8, &Option<Ballast>)| match ballast {
            Some(ballast) => ballast.bytes() / BLOCK as u64,
            None => state.free_rows(slot.into()),
        };
        let free_rows: Vec<u64> = disks.iter().zip(&ballasts).map(rows).collect();
        let drive =
            |(&slot, &free): (&u8, &u64)| state.drive(slot.into()).filter(|_| free >= cell_rows.into()).cloned();
        let drives: Vec<_> = disks.iter().zip(&free_rows).map(drive).collect();
        let away = mask_of((0..drives.len()).filter(|&column| drives[column].is_none()));
        if !code.decodes(away) {
            return Err(Error::Full);
        }
        let scheme = state.intern(&code, (0..code.n()).map(|turn| code.data_columns(turn, away)).collect());
        let (segment, lease) = state.open_segment(Some(scheme.clone()), disks.into());
        let free_rows = free_rows.into_iter().zip(&drives).filter(|(_, drive)| drive.is_some()).map(|(rows, _)| rows);
        let longest = if ballasts.iter().any(Option::is_some) { ROWS_MAX } else { state.shard_rows(segment.slots()) };
        let rows_max = free_rows.fold(longest.into(), u64::min) as u32;
        let writer = |(column, drive): (usize, &Option<_>)| {
            let (drive, name) = (drive.as_ref()?, segment.shard_name(column));
            ballasts[column].iter().for_each(|ballast| ballast.turn_into(drive, name.clone()));
            Some(ShardWriter::new(drive, name))
        };
        let writers = drives.iter().enumerate().map(writer).collect();
        Ok(Target { segment, scheme, lease, lineup, writers, rows: 0..0, rows_max })
    }

    fn write(&mut self, store: &Store, blocks: &mut Arc<Buffer>, len: usize, cell_rows: u32) -> Result<Place> {
        let (code, row, cell) = (&self.scheme.code, self.rows.end, cell_rows as usize * BLOCK);
        let data_columns = self.scheme.data_columns(self.segment.id, row);
        let parity_columns = mask_of(0..code.n()) & !data_columns;
        let salt = |column| self.segment.salt(store.volume, column);
        let is_full = cell * code.k() == blocks.len();
        let mapped = is_full && store.options.io == IoMode::Mmap;
        let mut parity = Buffer::new(if mapped { 0 } else { cell * (code.n() - code.k()) })?;

        let data = &mut Arc::get_mut(blocks).expect("a stripe is shared only once sent")[..cell * code.k()];
        block::pad(data, len);
        if !mapped {
            let (mut data, mut parity) = (data.chunks_mut(cell), parity.chunks_mut(cell));
            let next = |column| if has(data_columns, column) { data.next() } else { parity.next() };
            let mut cells: Vec<&mut [u8]> = (0..code.n()).filter_map(next).collect();
            crate::xor::run(&code.encoder(data_columns).expect("data columns determine the rest"), &mut cells);
        }
        let cells =
            ones(data_columns).zip(data.chunks_mut(cell)).chain(ones(parity_columns).zip(parity.chunks_mut(cell)));
        cells.for_each(|(column, cell)| salt(column).toggle(cell, row));

        let (offset, parity) = (u64::from(row) * BLOCK as u64, Arc::new(parity));
        let part = |columns: u64, column: usize| {
            let index = (columns & ((1 << column) - 1)).count_ones() as usize;
            index * cell..(index + 1) * cell
        };
        for (column, writer) in self.writers.iter().enumerate() {
            let Some(writer) = writer else { continue };
            if has(data_columns, column) {
                writer.write(offset, blocks.clone(), part(data_columns, column));
            } else if !mapped {
                writer.write(offset, parity.clone(), part(parity_columns, column));
            } else {
                let recipe = code.recipe(column, data_columns, 0).expect("data columns determine the rest");
                let parts: Vec<_> = ones(recipe).map(|source| (salt(source), part(data_columns, source))).collect();
                let (blocks, salt) = (blocks.clone(), salt(column));
                writer.compute(offset, cell, move |out| {
                    let sources: Vec<(Salt, &[u8])> =
                        parts.iter().map(|(salt, part)| (*salt, &blocks[part.clone()])).collect();
                    salt.derive(out, row, &sources);
                });
            }
        }
        self.rows.end += cell_rows;
        store.state.write().update(self.segment.id.number, |segment| segment.taken = self.rows.end);
        Ok(Place { segment: self.segment.id.number, row, cell_rows, offset: 0, len: len as u64 })
    }

    fn flush(&mut self) -> Part {
        self.rows.start = self.rows.end;
        let sync = |writer: &ShardWriter| {
            let synced = writer.sync();
            writer.drive().measure();
            synced
        };
        let syncs = self.writers.iter().map(|writer| writer.as_ref().map(sync)).collect();
        Part { segment: self.segment.clone(), _lease: self.lease.clone(), end: self.rows.end, syncs }
    }
}

impl Flush {
    pub fn is_done(&self) -> bool {
        self.parts.iter().flat_map(|part| &part.syncs).flatten().all(|sync| sync.peek().is_some())
    }

    /// Waits for the disks, and records what each of them now has. Returns each stripe with its
    /// place, if it is durable there. The flushes of one stream settle in order, and the places
    /// are good for as long as this flush lives.
    pub fn settle(&self, store: &Store) -> Vec<(Arc<Stripe>, Result<Place>)> {
        let mut failed = Vec::new();
        for Part { segment, end, syncs, .. } in &self.parts {
            let results: Vec<_> =
                syncs.iter().map(|sync| sync.as_ref().map(|sync| (sync.drive(), sync.wait()))).collect();
            let mut state = store.state.write();
            // A disk that has been replaced since cannot vouch for its successor.
            let arrived = |column: usize| matches!(results[column], Some((drive, Ok(()))) if state.is_seated(segment.slot(column), drive));
            let lost = mask_of((0..results.len()).filter(|&column| !arrived(column)));
            if segment.margin(lost).is_some() {
                let lacking = mask_of(ones(lost).map(|column| segment.slot(column)));
                state.update(segment.id.number, |segment| segment.extend(*end, lacking));
            } else {
                let full = results.iter().flatten().any(|(_, result)| result.is_err_and(|fault| fault.is_full()));
                failed.push((segment.id.number, if full { Error::Full } else { Error::TooFewDisks }));
            }
        }
        let outcome = |stripe: &Arc<Stripe>| {
            let place = stripe.sent.clone()?;
            failed
                .iter()
                .find(|(number, _)| *number == place.segment)
                .map_or(Ok(place), |(_, error)| Err(error.clone()))
        };
        self.stripes.iter().map(|stripe| (stripe.clone(), outcome(stripe))).collect()
    }
}
