//! Moving data into packed segments, each range of addresses to the disk that was chosen for it.
//!
//! Only places change, so files, snapshots and sharing are untouched, and it can stop at any point.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::commit::Committer;
use super::heap::Heap;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::store::{DiskIndex, DiskSet, Floor, Loads, PackedWriter, Packing, Span, Store};

/// A flush costs each disk three seeks, so it covers this many steps.
const STEPS_PER_FLUSH: u32 = 2;

/// For each disk, the addresses that are to lie on it, in order.
#[derive(Default)]
pub struct Queues(BTreeMap<DiskIndex, Queue>);

#[derive(Default)]
struct Queue {
    ranges: VecDeque<Range<u64>>,
    bytes: u64,
}

impl Queues {
    pub fn push(&mut self, disk: DiskIndex, addresses: Range<u64>) {
        let queue = self.0.entry(disk).or_default();
        queue.bytes += addresses.end - addresses.start;
        queue.ranges.push_back(addresses);
    }

    fn pop(&mut self, disk: DiskIndex, bytes_max: u64) -> Option<Range<u64>> {
        let queue = self.0.get_mut(&disk).filter(|_| bytes_max > 0)?;
        let mut first = queue.ranges.pop_front()?;
        if first.end - first.start > bytes_max {
            queue.ranges.push_front(first.start + bytes_max..first.end);
            first.end = first.start + bytes_max;
        }
        queue.bytes -= first.end - first.start;
        Some(first)
    }

    pub fn bytes_on(&self, disk: DiskIndex) -> u64 {
        self.0.get(&disk).map_or(0, |queue| queue.bytes)
    }

    pub fn bytes(&self) -> u64 {
        self.0.values().map(|queue| queue.bytes).sum()
    }

    pub fn loads(&self, payload: usize) -> Loads {
        Loads::of_bytes(self.0.iter().map(|(&disk, queue)| (disk, queue.bytes)), payload)
    }
}

/// The runs of addresses in a column, each with how many bytes come before it.
type Contents = Vec<(Range<u64>, u64)>;

pub struct Packer {
    store: Arc<Store>,
    heap: Arc<Heap>,
    committer: Arc<Committer>,
}

impl Packer {
    pub(super) fn new(store: &Arc<Store>, heap: &Arc<Heap>, committer: &Arc<Committer>) -> Packer {
        Packer { store: store.clone(), heap: heap.clone(), committer: committer.clone() }
    }

    /// The rows that each of these disks could take.
    fn rows_above(&self, disks: DiskSet, floor: Floor) -> u64 {
        let rooms = self.store.rooms();
        let for_held = rooms.held / rooms.members().code().k() as u64;
        disks.iter().map(|disk| rooms.on(disk).above(floor)).min().unwrap_or(0).saturating_sub(for_held) / BLOCK as u64
    }

    /// Returns whether a segment of so many rows fits, once dead shards have been deleted if need be.
    pub fn find_room(&self, (packing, rows): &(Packing, u32), floor: Floor) -> Result<bool> {
        let fits = || self.rows_above(packing.placement.disks(), floor) >= u64::from(*rows);
        if !fits() {
            self.committer.reclaim_room()?;
        }
        Ok(fits())
    }

    /// Fills one segment of at most `rows` from the queues. It ends early if the disks come down to `floor`,
    /// or once `go_on`, which is told the bytes of each step, says no. After an error the queues lack what
    /// was taken, and nothing has moved.
    pub fn pack(
        &self,
        queues: &mut Queues,
        (packing, rows): (Packing, u32),
        floor: Floor,
        go_on: &mut dyn FnMut(u64) -> bool,
    ) -> Result<u32> {
        let (disks, k, w) = (packing.placement.disks(), packing.placement.k(), packing.placement.w());
        let mut writer = PackedWriter::open(&self.store.log.writer, packing)?;
        let step_rows = (self.store.mount_options().cache_bytes as usize / 16 / BLOCK / k).next_multiple_of(w) as u32;
        let mut contents = vec![Contents::new(); k];
        for steps in 1.. {
            let room = self.rows_above(disks, floor);
            let step = u64::from(step_rows.min(rows.saturating_sub(writer.rows()))).min(room) as usize / w * w;
            if step == 0 {
                break;
            }
            let payload = writer.segment().payload();
            let (before, queued) = (u64::from(writer.rows()) * payload as u64, queues.bytes());
            let take = |disk| self.take(queues, disk, (step * payload) as u64);
            let places: Vec<_> = writer.data_disks().into_iter().map(take).collect::<Result<_>>()?;
            // In one read, so that the disks of all the files work at once.
            let judged = self.heap.read_and_judge(&places.concat())?;
            let (mut rest, mut parts, mut columns) = (&judged.bytes[..], judged.parts.into_iter(), Vec::new());
            for (places, contents) in places.iter().zip(&mut contents) {
                let len = places.iter().map(|(_, span)| span.len()).sum();
                note_sound(contents, &mut parts, before..before + len as u64);
                columns.extend(rest.split_off(..len));
            }
            writer.append(&columns)?;
            if steps % STEPS_PER_FLUSH == 0 {
                writer.flush()?;
            }
            if !go_on(queued - queues.bytes()) || columns.iter().all(|column| column.len() < step * payload) {
                break;
            }
        }
        if contents.iter().all(Vec::is_empty) {
            let is_idle = writer.data_disks().into_iter().all(|disk| queues.bytes_on(disk) == 0);
            return if writer.rows() > 0 || is_idle { Ok(writer.rows()) } else { Err(Error::Full) };
        }
        let mut moved = Vec::new();
        for (column, contents) in writer.finish()?.into_iter().zip(contents) {
            for (range, at) in contents {
                moved.push((range.clone(), Some(column.slice(at, range.end - range.start))));
            }
        }
        self.committer.relocate(moved)?;
        Ok(writer.rows())
    }

    /// The places of `bytes` from a queue, or of all that it has. What has been freed is passed over.
    fn take(&self, queues: &mut Queues, disk: DiskIndex, mut bytes: u64) -> Result<Vec<(Range<u64>, Span)>> {
        let mut places = Vec::new();
        while let Some(addresses) = queues.pop(disk, bytes) {
            for (range, span) in self.heap.places.read(|places| places.spans(&addresses))? {
                bytes -= span.as_ref().map_or(0, |span| span.len() as u64);
                places.extend(span.map(|span| (range, span)));
            }
        }
        Ok(places)
    }
}

/// Takes the parts that fill these bytes of a column. Those that could not be read stay where they are.
fn note_sound(contents: &mut Contents, parts: &mut impl Iterator<Item = (Range<u64>, bool)>, mut left: Range<u64>) {
    while let Some((range, is_sound)) = (!left.is_empty()).then(|| parts.next()).flatten() {
        let at = left.start;
        left.start += range.end - range.start;
        match contents.last_mut() {
            _ if !is_sound => {}
            Some((last, from)) if (last.end, *from + (last.end - last.start)) == (range.start, at) => {
                last.end = range.end
            }
            _ => contents.push((range, at)),
        }
    }
}
