//! Moving a segment's live data into new segments, for cleaning, recoding and draining.
//!
//! The old place stands until the new one is flushed, and the old segment until a root no longer
//! needs it. So a move can stop at any point, and starting it again does only what is left.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::commit::Committer;
use super::heap::Heap;
use crate::error::{Error, Result};
use crate::locks::{Mutex, Turn};
use crate::store::{Floor, MembershipEpoch, PAYLOAD, Rooms, Segment, SegmentNumber, Store, WriteClass, WriteStream};

const STEP_PLACES_MAX: usize = 8192;

pub struct Mover {
    store: Arc<Store>,
    heap: Arc<Heap>,
    committer: Arc<Committer>,
    /// Data that has outlived one segment tends to stay, so it is kept apart from new data.
    stream: Turn<Option<WriteStream>>,
    /// Segments that hold unreadable data, and the epoch in which that was found.
    stuck: Mutex<(BTreeSet<SegmentNumber>, MembershipEpoch)>,
}

/// What to do with data that cannot be read.
#[derive(Clone, Copy, PartialEq)]
pub enum OnLoss {
    /// Leave it, and with it the segment.
    Keep,
    /// Mark it lost for good, if every disk answered and so none could ever complete it.
    GiveUp,
}

/// How far the emptying of one segment has got.
pub struct Evacuation {
    segment: SegmentNumber,
    on_loss: OnLoss,
    from: u64,
    /// Some data stays behind.
    pub is_stuck: bool,
}

impl Evacuation {
    pub fn of(segment: SegmentNumber, on_loss: OnLoss) -> Evacuation {
        Evacuation { segment, on_loss, from: 0, is_stuck: false }
    }
}

impl Mover {
    pub(super) fn new(store: &Arc<Store>, heap: &Arc<Heap>, committer: &Arc<Committer>) -> Mover {
        let (store, heap, committer) = (store.clone(), heap.clone(), committer.clone());
        Mover { store, heap, committer, stream: Turn::default(), stuck: Mutex::default() }
    }

    /// Commits, and makes the next data start new segments, so that the open ones can be moved or freed.
    pub fn seal(&self) -> Result<()> {
        self.stream.take().take();
        self.heap.unplaced.seal();
        self.committer.commit_changes()
    }

    /// Moves some more, and returns how many bytes it handled: zero at the end.
    pub fn evacuate(&self, evacuation: &mut Evacuation) -> Result<u64> {
        let mut kept_stream = self.stream.take();
        let stripe_bytes = self.store.allocator.rooms().stripe_bytes();
        let step_bytes = (self.store.context.options.cache_bytes / 16 / stripe_bytes).max(1) * stripe_bytes;
        let places = self
            .heap
            .places
            .read(|places| places.held_by(evacuation.segment, evacuation.from, STEP_PLACES_MAX, step_bytes))?;
        let Some(end) = places.last().map(|(addresses, _)| addresses.end) else { return Ok(0) };
        let bytes: u64 = places.iter().map(|(_, span)| span.len() as u64).sum();
        self.find_room(bytes)?;
        let judged = self.heap.read_and_judge(&places)?;

        // An error drops the stream, with whatever it had half sent.
        let mut stream =
            kept_stream.take().unwrap_or_else(|| WriteStream::new(&self.store.writer, WriteClass::Ordinary));
        let (mut rest, mut unsound) = (judged.bytes.as_slice(), Vec::new());
        for (addresses, is_sound) in judged.parts {
            let part;
            (part, rest) = rest.split_at((addresses.end - addresses.start) as usize);
            match is_sound {
                true => stream.append_all(addresses.start, part)?,
                false => unsound.push(addresses),
            }
        }
        stream.close();
        let flush = stream.flush();
        let mut moved =
            Vec::from_iter(flush.wait_for_all()?.into_iter().map(|(addresses, place)| (addresses, Some(place))));
        *kept_stream = Some(stream);

        if evacuation.on_loss == OnLoss::GiveUp && !judged.in_doubt {
            moved.extend(unsound.into_iter().map(|addresses| (addresses, None)));
        } else if !unsound.is_empty() {
            evacuation.is_stuck = true;
            self.stuck.lock().0.insert(evacuation.segment);
        }
        self.committer.relocate(evacuation.segment, moved)?;
        evacuation.from = end;
        Ok(bytes)
    }

    fn find_room(&self, bytes: u64) -> Result<()> {
        let has_room = || self.store.allocator.rooms().writable_bytes(Floor::Mover) >= bytes;
        if !has_room() {
            self.committer.free_dead_segments()?;
            self.store.purger.measure_freed();
        }
        if has_room() { Ok(()) } else { Err(Error::Full) }
    }

    /// The segment that is most worth cleaning, if under `percent` of it is live.
    pub fn sparsest(&self, percent: u64) -> Option<SegmentNumber> {
        self.sparsest_of(|rooms, segment| {
            // Moving pads each step out to a whole band, so it must gain more than that.
            let code = rooms.members().code();
            let band_bytes = (segment.k() * segment.w()).max(code.k() * code.w()) * PAYLOAD;
            let gain_min = (segment.payload_bytes() / 100).max(2 * band_bytes as u64);
            segment.live * 100 < segment.payload_bytes() * percent && segment.live + gain_min <= segment.payload_bytes()
        })
    }

    /// A segment that would take less room in the current code, which `df` already counts on.
    fn bulky(&self) -> Option<SegmentNumber> {
        self.sparsest_of(|rooms, segment| {
            let code = rooms.members().code();
            segment.placement.n() * code.k() > code.n() * segment.k() && rooms.is_full_width()
        })
    }

    fn sparsest_of(&self, is_worth_moving: impl Fn(&Rooms, &Segment) -> bool) -> Option<SegmentNumber> {
        let ((stuck, epoch), rooms) = (&mut *self.stuck.lock(), self.store.allocator.rooms());
        if std::mem::replace(epoch, rooms.epoch()) != rooms.epoch() {
            stuck.clear();
        }
        let is_candidate = |segment: &&Segment| {
            !segment.is_catalog()
                && !segment.is_open()
                && segment.live > 0
                && is_worth_moving(&rooms, segment)
                && !stuck.contains(&segment.number())
                && segment.is_readable_with(rooms.responsive())
        };
        let fullness = |segment: &&Segment| segment.live * 1024 / segment.payload_bytes().max(1);
        self.store.segments.read().iter().filter(is_candidate).min_by_key(fullness).map(Segment::number)
    }

    /// Empties a segment whose data could take less room, if there is one. Returns whether there was.
    pub(super) fn reclaim_one(&self) -> Result<bool> {
        // A move that is under way may be emptying the only candidate.
        drop(self.stream.take());
        let Some(segment) = self.sparsest(100).or_else(|| self.bulky()) else { return Ok(false) };
        let mut evacuation = Evacuation::of(segment, OnLoss::Keep);
        while self.evacuate(&mut evacuation)? > 0 {}
        Ok(true)
    }
}
