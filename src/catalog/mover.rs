//! Moving a segment's live data into new segments, for cleaning, recoding and draining.
//!
//! The old place stands until the new one is flushed, and the old segment until a root no longer
//! needs it. So a move can stop at any point, and starting it again does only what is left.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::commit::Committer;
use super::compaction::{self, SPARSE_PERCENT_MAX};
use super::heap::Heap;
use super::packer::Packer;
use crate::error::{Error, Result};
use crate::locks::{JobLock, Mutex};
use crate::store::{Floor, MembershipEpoch, Rooms, Segment, SegmentNumber, Span, Store, WriteStream};

const STEP_PLACES_MAX: usize = 8192;
/// A segment with more places than this is put in order a part at a time.
const LISTED_PLACES_MAX: usize = 1 << 18;
/// The packed or tiny segments that one step of cleaning chooses among.
const COMPACTED_AMONG: usize = 256;
/// A striped segment that is fuller than this is cleaned only after the packed ones.
const CHEAP_PERCENT: u64 = 70;

pub struct Mover {
    store: Arc<Store>,
    heap: Arc<Heap>,
    pub(super) committer: Arc<Committer>,
    pub packer: Packer,
    /// Whole files have been striped since this was last asked.
    has_broken_files: AtomicBool,
    /// Data that has outlived one segment tends to stay, so it is kept apart from new data.
    pub(super) stream: JobLock<Option<WriteStream>>,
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
    /// The addresses that are next, in the order in which they lie, and the first after all those listed so far.
    listed: VecDeque<Range<u64>>,
    from: u64,
    /// Some data stays behind.
    pub is_stuck: bool,
}

type Spans = Vec<(Range<u64>, Span)>;

struct Rewritten {
    /// None had to stay.
    is_all: bool,
    was_packed: bool,
}

impl Evacuation {
    pub fn of(segment: SegmentNumber, on_loss: OnLoss) -> Evacuation {
        Evacuation { segment, on_loss, listed: VecDeque::new(), from: 0, is_stuck: false }
    }
}

impl Mover {
    pub(super) fn new(store: &Arc<Store>, heap: &Arc<Heap>, committer: &Arc<Committer>) -> Mover {
        let (packer, has_broken_files) = (Packer::new(store, heap, committer), false.into());
        let (store, heap, committer) = (store.clone(), heap.clone(), committer.clone());
        Mover { store, heap, committer, packer, has_broken_files, stream: JobLock::default(), stuck: Mutex::default() }
    }

    /// Commits, and makes the next data start new segments, so that the open ones can be moved or freed.
    pub fn seal(&self) -> Result<()> {
        self.stream.take().take();
        self.heap.unplaced.seal();
        self.committer.commit_changes()
    }

    pub fn note_broken_files(&self) {
        self.has_broken_files.store(true, SeqCst);
    }

    pub fn take_has_broken_files(&self) -> bool {
        self.has_broken_files.swap(false, SeqCst)
    }

    fn step_bytes(&self) -> u64 {
        let stripe_bytes = self.store.geometry().stripe_bytes;
        (self.store.mount_options().cache_bytes / 16 / stripe_bytes).max(1) * stripe_bytes
    }

    /// Moves some more, and returns how many bytes it handled: zero at the end.
    pub fn evacuate(&self, evacuation: &mut Evacuation) -> Result<u64> {
        let stream = &mut *self.stream.take();
        loop {
            if evacuation.listed.is_empty() && !self.list(evacuation)? {
                return Ok(0);
            }
            let (mut places, bytes) = self.next_step(&evacuation.listed)?;
            // Some may have been freed or moved since they were listed.
            places.retain(|(_, span)| span.segment().number() == evacuation.segment);
            if !places.is_empty() {
                evacuation.is_stuck |= !self.move_out_of(&[evacuation.segment], stream, &places, evacuation.on_loss)?;
            }
            drop_first(&mut evacuation.listed, bytes);
            if !places.is_empty() {
                return Ok(places.iter().map(|(_, span)| span.len() as u64).sum());
            }
        }
    }

    /// Lists more of the segment, and returns whether there was any. Its data keeps the order that it has, which
    /// for a file that was defragmented is not that of its addresses.
    fn list(&self, evacuation: &mut Evacuation) -> Result<bool> {
        let (mut found, mut from) = (Vec::new(), evacuation.from);
        while found.len() < LISTED_PLACES_MAX {
            let places = self.heap.places.read(|it| it.held_by(evacuation.segment, from, STEP_PLACES_MAX, u64::MAX))?;
            let Some((last, _)) = places.last() else { break };
            from = last.end;
            found.extend(places.into_iter().map(|(addresses, span)| (span.offset(), addresses)));
        }
        found.sort_unstable_by_key(|(offset, _)| *offset);
        (evacuation.listed, evacuation.from) = (found.into_iter().map(|(_, addresses)| addresses).collect(), from);
        Ok(!evacuation.listed.is_empty())
    }

    /// The places of as many of the first addresses as one step takes, and how many addresses that covers.
    fn next_step(&self, addresses: &VecDeque<Range<u64>>) -> Result<(Spans, u64)> {
        let (mut places, mut bytes, step_bytes) = (Vec::new(), 0, self.step_bytes());
        for range in addresses {
            let part = range.start..range.end.min(range.start + step_bytes - bytes);
            let spans = self.heap.places.read(|places| places.spans(&part))?;
            places.extend(spans.into_iter().filter_map(|(range, span)| Some((range, span?))));
            bytes += part.end - part.start;
            if bytes == step_bytes || places.len() >= STEP_PLACES_MAX {
                break;
            }
        }
        Ok((places, bytes))
    }

    /// Rewrites places that lie in these segments, and returns whether all of them went.
    fn move_out_of(
        &self,
        segments: &[SegmentNumber],
        stream: &mut Option<WriteStream>,
        places: &[(Range<u64>, Span)],
        on_loss: OnLoss,
    ) -> Result<bool> {
        let Rewritten { is_all, was_packed } = self.rewrite(stream, places, on_loss, Floor::Mover)?;
        // It may have been packed only since it was read.
        self.has_broken_files.fetch_or(was_packed, SeqCst);
        self.stuck.lock().0.extend(segments.iter().filter(|_| !is_all));
        Ok(is_all)
    }

    /// Stripes the first of these addresses in their order, takes them off the list, and returns how many bytes that was.
    pub fn stripe(&self, addresses: &mut VecDeque<Range<u64>>) -> Result<u64> {
        let stream = &mut *self.stream.take();
        let (places, bytes) = self.next_step(addresses)?;
        // This may empty no segment, so it must leave the room for emptying one.
        self.rewrite(stream, &places, OnLoss::Keep, Floor::Writer)?;
        drop_first(addresses, bytes);
        Ok(bytes)
    }

    /// Writes the data of these places to stripes.
    fn rewrite(
        &self,
        kept_stream: &mut Option<WriteStream>,
        places: &[(Range<u64>, Span)],
        on_loss: OnLoss,
        floor: Floor,
    ) -> Result<Rewritten> {
        self.find_room(places.iter().map(|(_, span)| span.len() as u64).sum(), floor)?;
        let judged = self.heap.read_and_judge(places)?;

        // An error drops the stream, with whatever it had half sent.
        let mut stream = kept_stream.take().unwrap_or_else(|| WriteStream::new(&self.store.log.writer));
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

        if on_loss == OnLoss::GiveUp && !judged.in_doubt {
            moved.extend(unsound.drain(..).map(|addresses| (addresses, None)));
        }
        Ok(Rewritten { is_all: unsound.is_empty(), was_packed: self.committer.relocate(moved)? })
    }

    fn find_room(&self, bytes: u64, floor: Floor) -> Result<()> {
        let has_room = || self.store.rooms().writable_bytes(floor) >= bytes;
        if !has_room() {
            self.committer.reclaim_room()?;
        }
        if has_room() { Ok(()) } else { Err(Error::Full) }
    }

    /// The striped segment that is most worth cleaning, if under `percent` of it is live.
    pub fn sparsest(&self, percent: u64) -> Option<SegmentNumber> {
        self.sparsest_of(|rooms, segment| !segment.is_packed() && is_sparse(rooms, segment, percent))
    }

    /// Takes a step in cleaning packed segments of which under `percent` is live. Returns whether there was one.
    pub fn compact(&self, percent: u64, go_on: &mut dyn FnMut(u64) -> bool) -> Result<bool> {
        let _one_move_at_a_time = self.stream.take();
        let (rooms, percent) = (self.store.rooms(), percent.min(SPARSE_PERCENT_MAX));
        let is_wanted = |rooms: &Rooms, segment: &Segment| {
            segment.is_packed() && !rooms.members().is_copies(segment) && is_sparse(rooms, segment, percent)
        };
        let candidates = self.sparsest_first(COMPACTED_AMONG, is_wanted);
        let Some(mut step) = compaction::plan(&self.heap, &rooms, &candidates)? else { return Ok(false) };
        if !self.packer.find_room(&step.segment, Floor::Mover)? {
            return Ok(false);
        }
        let mut is_cut_short = false;
        self.packer.pack(&mut step.queues, step.segment, Floor::Mover, &mut |bytes| {
            is_cut_short |= !go_on(bytes);
            !is_cut_short
        })?;
        // What cannot be read stays behind, and must not be chosen again and again.
        if !is_cut_short && self.store.segments().get(step.victim).is_some_and(|victim| victim.live > 0) {
            self.stuck.lock().0.insert(step.victim);
        }
        Ok(true)
    }

    /// A segment of plain copies, whose room is only borrowed.
    pub fn borrower(&self) -> Option<SegmentNumber> {
        self.sparsest_of(|rooms, segment| rooms.members().is_copies(segment))
    }

    /// A segment that would take less room in the current code, which `df` already counts on.
    fn bulky(&self) -> Option<SegmentNumber> {
        let is_bulky = |rooms: &Rooms, segment: &Segment| {
            let code = rooms.members().code();
            segment.placement.n() * code.k() > code.n() * segment.k()
                && (rooms.is_full_width() || rooms.members().is_copies(segment))
        };
        let short = self.store.rooms().short_of(Floor::Writer, 1);
        self.sparsest_of(|rooms, segment| is_bulky(rooms, segment) && short.is_subset(segment.disks()))
            .or_else(|| self.sparsest_of(is_bulky))
    }

    fn sparsest_of(&self, is_worth_moving: impl Fn(&Rooms, &Segment) -> bool) -> Option<SegmentNumber> {
        self.sparsest_first(1, is_worth_moving).pop().map(|(number, _)| number)
    }

    /// Each with its rows.
    fn sparsest_first(
        &self,
        limit: usize,
        is_worth_moving: impl Fn(&Rooms, &Segment) -> bool,
    ) -> Vec<(SegmentNumber, u32)> {
        let ((stuck, epoch), rooms) = (&mut *self.stuck.lock(), self.store.rooms());
        if std::mem::replace(epoch, rooms.epoch()) != rooms.epoch() {
            stuck.clear();
        }
        let is_candidate = |segment: &&Segment| {
            !segment.is_catalog()
                && !segment.is_open()
                && segment.live > 0
                && is_worth_moving(&rooms, segment)
                && !stuck.contains(&segment.number())
                && rooms.members().can_read(segment, rooms.responsive())
        };
        let ranked = |it: &Segment| (it.live * 1024 / it.payload_bytes().max(1), it.number(), it.rows);
        let mut found = Vec::from_iter(self.store.segments().iter().filter(is_candidate).map(ranked));
        found.sort_unstable();
        found.into_iter().take(limit).map(|(_, number, rows)| (number, rows)).collect()
    }

    /// Takes a step towards data taking less room, if there is one. Returns whether there was. Without
    /// `at_any_cost` whole files stay whole.
    pub fn make_room(&self, at_any_cost: bool) -> Result<bool> {
        // A move that is under way may be emptying the only candidate.
        drop(self.stream.take());
        let cheap = self.sparsest(CHEAP_PERCENT);
        // Striping is still open to a volume that cannot pack just now.
        if cheap.is_none() && self.compact(100, &mut |_| true) == Ok(true) {
            return Ok(true);
        }
        let last_resort = || self.bulky().or_else(|| self.sparsest_of(|rooms, segment| is_sparse(rooms, segment, 100)));
        // A move that lacks room itself does not end the search, since a later one may need less.
        Ok(moved(self.empty(cheap.or_else(|| self.sparsest(100))))?
            || moved(self.gather_tiny())?
            || at_any_cost && moved(self.empty(last_resort()))?)
    }

    /// Empties several segments in one step that are each too small to gain by it, as sealing and short mounts
    /// leave them. Returns whether there were enough.
    fn gather_tiny(&self) -> Result<bool> {
        let (stream, step_bytes) = (&mut *self.stream.take(), self.step_bytes());
        let is_tiny = |rooms: &Rooms, segment: &Segment| {
            !segment.is_packed() && segment.live * 10 <= segment.payload_bytes() * 9 && !is_sparse(rooms, segment, 100)
        };
        let (mut tiny, mut places, mut live, mut dead) = (Vec::new(), Vec::new(), 0, 0);
        for (number, _) in self.sparsest_first(COMPACTED_AMONG, is_tiny) {
            let Some(segment) = self.store.pin(number).filter(|_| live < step_bytes) else { break };
            places.extend(self.heap.places.read(|places| places.held_by(number, 0, usize::MAX, u64::MAX))?);
            (live, dead) = (live + segment.live, dead + segment.payload_bytes() - segment.live);
            tiny.push(number);
        }
        let members = self.store.members();
        if places.is_empty() || dead < 2 * (members.code().k() * members.code().w() * members.payload()) as u64 {
            return Ok(false);
        }
        places.sort_by_key(|(_, span)| (span.segment().number(), span.offset()));
        self.move_out_of(&tiny, stream, &places, OnLoss::Keep)?;
        Ok(true)
    }

    /// Moves a segment onto a disk whose room `df` counts and new data cannot reach, as when a rebalance was
    /// cancelled. That frees room on the others. Returns whether there was one to move.
    pub fn even_out(&self) -> Result<bool> {
        let stranded = self.store.rooms().stranded();
        let helps = |rooms: &Rooms, segment: &Segment| {
            // With less, the move might only strand as much elsewhere.
            let is_worth_it = |disk| stranded[disk] >= 2 * segment.shard_bytes().max(rooms.on(disk).shard_bytes());
            (rooms.candidates() - segment.disks()).iter().any(is_worth_it) && !rooms.has_most_missing(segment.disks())
        };
        let striped = self.sparsest_of(|rooms, segment| !segment.is_packed() && helps(rooms, segment));
        moved(self.empty(striped.or_else(|| self.sparsest_of(helps))))
    }

    fn empty(&self, segment: Option<SegmentNumber>) -> Result<bool> {
        let Some(mut evacuation) = segment.map(|segment| Evacuation::of(segment, OnLoss::Keep)) else {
            return Ok(false);
        };
        while self.evacuate(&mut evacuation)? > 0 {}
        Ok(true)
    }
}

fn moved(outcome: Result<bool>) -> Result<bool> {
    if outcome == Err(Error::Full) { Ok(false) } else { outcome }
}

fn drop_first(addresses: &mut VecDeque<Range<u64>>, mut bytes: u64) {
    while let Some(first) = addresses.front_mut().filter(|_| bytes > 0) {
        let done = bytes.min(first.end - first.start);
        (first.start, bytes) = (first.start + done, bytes - done);
        addresses.pop_front_if(|first| first.is_empty());
    }
}

fn is_sparse(rooms: &Rooms, segment: &Segment, percent: u64) -> bool {
    // Moving pads each step out to a whole band, so it must gain more than that.
    let code = rooms.members().code();
    let band_bytes = (segment.k() * segment.w()).max(code.k() * code.w()) * segment.payload();
    let gain_min = (segment.payload_bytes() / 100).max(2 * band_bytes as u64);
    segment.live * 100 < segment.payload_bytes() * percent && segment.live + gain_min <= segment.payload_bytes()
}
