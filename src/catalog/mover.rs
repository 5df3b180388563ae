//! Moving a segment's live data into new segments, for cleaning, recoding and draining.
//!
//! The old place stands until the new one is flushed, and the old segment until a root no longer
//! needs it. So a move can stop at any point, and starting it again does only what is left.

use std::collections::BTreeSet;

use super::Catalog;
use crate::error::{Error, Result};
use crate::store::PAYLOAD;
use crate::store::{Floor, Rooms, Segment, SegmentNumber, WriteStream};

const STEP_PLACES_MAX: usize = 8192;

pub struct Mover {
    /// Data that has outlived one segment tends to stay, so it is kept apart from new data.
    stream: WriteStream,
    /// Segments that hold unreadable data, with the lineup under which that was found.
    stuck: BTreeSet<crate::store::SegmentNumber>,
    stuck_for: crate::store::MembershipEpoch,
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
    segment: crate::store::SegmentNumber,
    on_loss: OnLoss,
    from: u64,
    /// Some data stays behind.
    pub is_stuck: bool,
}

impl Evacuation {
    pub fn of(segment: crate::store::SegmentNumber, on_loss: OnLoss) -> Evacuation {
        Evacuation { segment, on_loss, from: 0, is_stuck: false }
    }
}

impl Mover {
    pub fn new(store: &crate::store::Store) -> Mover {
        Mover {
            stream: WriteStream::new(&store.writer, crate::store::WriteClass::Ordinary),
            stuck: BTreeSet::new(),
            stuck_for: Default::default(),
        }
    }

    pub fn seal(&mut self) {
        self.stream.seal();
    }
}

impl Catalog {
    /// Moves some more, and returns how many bytes it handled: zero at the end.
    pub fn evacuate(&self, evacuation: &mut Evacuation) -> Result<u64> {
        let mut mover = self.mover.lock();
        let stripe_bytes = self.store.allocator.rooms().stripe_bytes();
        let step_bytes = (self.store.context.options.cache_bytes / 16 / stripe_bytes).max(1) * stripe_bytes;
        let places = self.holdings(evacuation.segment, evacuation.from, STEP_PLACES_MAX, step_bytes)?;
        let Some(end) = places.last().map(|(addresses, _)| addresses.end) else { return Ok(0) };
        let bytes: u64 = places.iter().map(|(_, span)| span.len() as u64).sum();
        let has_room = || self.store.allocator.rooms().writable_bytes(Floor::Mover) >= bytes;
        if !has_room() {
            self.free_dead_segments()?;
            self.store.purger.measure_freed();
        }
        if !has_room() {
            return Err(Error::Full);
        }
        let judged = self.read_and_judge(&places)?;
        // An error drops the stream, with whatever it had half sent.
        let mut stream = std::mem::replace(
            &mut mover.stream,
            WriteStream::new(&self.store.writer, crate::store::WriteClass::Ordinary),
        );
        let mut rest = judged.bytes.as_slice();
        for (addresses, is_sound) in &judged.parts {
            let part;
            (part, rest) = rest.split_at((addresses.end - addresses.start) as usize);
            if *is_sound {
                stream.append_all(addresses.start, part)?;
            }
        }
        stream.close();
        let flush = stream.flush();
        let sent: Result<Vec<_>> = flush.wait().into_iter().map(|(stripe, place)| Ok((stripe, place?))).collect();
        let sent = sent?;
        mover.stream = stream;

        let mut committer = self.committer.lock();
        committer.needed_by_root.insert(evacuation.segment);
        for (addresses, place) in sent.iter().flat_map(|(stripe, place)| stripe.places(*place)) {
            self.place_again((addresses, Some(place)))?;
        }
        for (addresses, _) in judged.parts.iter().filter(|(_, is_sound)| !is_sound) {
            if evacuation.on_loss == OnLoss::GiveUp && !judged.in_doubt {
                self.place_again((addresses.clone(), None))?;
            } else {
                evacuation.is_stuck = true;
                mover.stuck.insert(evacuation.segment);
            }
        }
        evacuation.from = end;
        Ok(bytes)
    }

    /// The segment that is most worth cleaning, if under `percent` of it is live.
    pub fn sparsest(&self, percent: u64) -> Option<SegmentNumber> {
        self.sparsest_of(|state, segment| {
            // Moving pads each step out to a whole row, so it must gain more than that.
            let gain_min =
                (segment.payload_bytes() / 100).max((4 * segment.k().max(state.members().code().k()) * PAYLOAD) as u64);
            segment.live * 100 < segment.payload_bytes() * percent && segment.live + gain_min <= segment.payload_bytes()
        })
    }

    /// A segment that would take less room in the current code, which `df` already counts on.
    fn bulky(&self) -> Option<SegmentNumber> {
        self.sparsest_of(|state, segment| {
            segment.placement.n() * state.members().code().k() > state.members().code().n() * segment.k()
                && state.is_full_width()
        })
    }

    fn sparsest_of(&self, is_worth_moving: impl Fn(&Rooms, &Segment) -> bool) -> Option<SegmentNumber> {
        let mut mover = self.mover.lock();
        let (state, segments) = (self.store.allocator.rooms(), self.store.segments.read());
        if std::mem::replace(&mut mover.stuck_for, state.epoch()) != state.epoch() {
            mover.stuck.clear();
        }
        let online = state.members().online();
        let is_candidate = |segment: &&Segment| {
            !segment.is_catalog()
                && !segment.is_open()
                && segment.live > 0
                && is_worth_moving(&state, segment)
                && !mover.stuck.contains(&segment.id.number)
                && segment.is_readable_with(online)
        };
        let candidates = segments.iter().filter(is_candidate);
        candidates
            .min_by_key(|segment| segment.live * 1024 / segment.payload_bytes().max(1))
            .map(|found| found.id.number)
    }

    /// Empties a segment whose data could take less room, if there is one. Returns whether there was.
    pub(super) fn reclaim_one(&self) -> Result<bool> {
        let Some(segment) = self.sparsest(100).or_else(|| self.bulky()) else { return Ok(false) };
        let mut evacuation = Evacuation::of(segment, OnLoss::Keep);
        while self.evacuate(&mut evacuation)? > 0 {}
        Ok(true)
    }
}
