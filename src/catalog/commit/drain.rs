//! Moving held data from the SSDs to the other disks, which must come before any commit.
//!
//! It takes only what is still live, in the order of the files. The SSDs keep their copy until a root or a base does
//! without it, so it can stop at any point.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use crate::catalog::heap::{Heap, PlaceWriter, Placed};
use crate::catalog::records::AddressesIn;
use crate::catalog::transactions::Transactions;
use crate::error::{Error, Result};
use crate::store::{Segment, Span, Store, WriteStream};

const STEP_PLACES_MAX: usize = 8192;
/// A flush leaves the disks idle for a moment, so it covers this many steps.
const STEPS_PER_FLUSH: u32 = 32;

pub struct Drain {
    store: Arc<Store>,
    heap: Arc<Heap>,
    left: VecDeque<Range<u64>>,
    stream: WriteStream,
    /// What has been sent since the last flush, or found to be lost.
    moved: Vec<Placed>,
    steps: u32,
}

impl Drain {
    /// All held data must have its place. After disks have refused it once, it `may_take_reserve`.
    pub fn plan(transactions: &Transactions, addresses_in: AddressesIn, may_take_reserve: bool) -> Result<Drain> {
        let (store, heap, mut held) = (transactions.store.clone(), transactions.heap.clone(), RangeSet::new());
        let segments = Vec::from_iter(store.log.held.read().iter().map(Segment::number));
        for segment in segments {
            let places = heap.places.read(|places| places.held_by(segment, 0, usize::MAX, u64::MAX))?;
            held.extend(places.into_iter().map(|(addresses, _)| addresses));
        }
        let (records, mut left) = (transactions.table.active(), VecDeque::<Range<u64>>::new());
        for extent in records
            .iter()
            .filter_map(|(key, value)| addresses_in(key, value.as_deref()).ok()?)
            .filter(|it| !it.is_empty())
        {
            left.extend(held.overlapping(&extent).map(|part| part.start.max(extent.start)..part.end.min(extent.end)));
            held.remove(extent);
        }
        left.extend(held);
        let stream = if may_take_reserve { WriteStream::for_retries } else { WriteStream::new }(&store.log.writer);
        Ok(Drain { store, heap, left, stream, moved: Vec::new(), steps: 0 })
    }

    /// Returns whether there is more. After an error it is of no use.
    pub fn step(&mut self, places: &mut PlaceWriter) -> Result<bool> {
        let held = self.next_places()?;
        let judged = self.heap.read_and_judge(&held)?;
        if judged.parts.iter().any(|(_, is_sound)| !is_sound) {
            self.check_loss(&held, &judged.parts)?;
        }
        let mut rest = judged.bytes.as_slice();
        for (addresses, is_sound) in judged.parts {
            let part;
            (part, rest) = rest.split_at((addresses.end - addresses.start) as usize);
            match is_sound {
                true => self.stream.append_all(addresses.start, part)?,
                false => self.moved.push((addresses, None)),
            }
        }
        self.steps += 1;
        if self.left.is_empty() {
            self.stream.close();
        }
        self.moved.extend(self.stream.let_go()?.into_iter().map(|(addresses, place)| (addresses, Some(place))));
        if self.left.is_empty() || self.steps.is_multiple_of(STEPS_PER_FLUSH) {
            let flush = self.stream.flush();
            flush.wait_for_segments()?;
            self.moved.drain(..).try_for_each(|moved| places.relocate_held(moved))?;
        }
        Ok(!self.left.is_empty())
    }

    fn next_places(&mut self) -> Result<Vec<(Range<u64>, Span)>> {
        let (mut found, mut bytes) = (Vec::new(), self.store.mount_options().cache_bytes / 16);
        while bytes > 0
            && found.len() < STEP_PLACES_MAX
            && let Some(next) = self.left.front_mut()
        {
            let part = next.start..next.end.min(next.start.saturating_add(bytes));
            (next.start, bytes) = (part.end, bytes - (part.end - part.start));
            self.left.pop_front_if(|next| next.is_empty());
            let spans = self.heap.places.read(|places| places.spans(&part))?.into_iter();
            found.extend(
                spans.filter_map(|(range, span)| Some((range, span.filter(|it| it.segment().number().is_held())?))),
            );
        }
        Ok(found)
    }

    /// Rot is given up. But a commit without the data of an SSD that is only away would damage files that it, or the
    /// other disks, still have whole.
    fn check_loss(&self, held: &[(Range<u64>, Span)], parts: &[(Range<u64>, bool)]) -> Result<()> {
        let epoch = self.store.epoch();
        self.store.log.ssds.check_ssds();
        let away = !self.store.members().online();
        let has_absent_copy = |span: &Span| (span.segment().disks() - span.segment().incomplete()).intersects(away);
        let is_certain = self.store.log.ssds.has_all_held()
            && (self.store.mount_options().discard_ssd || !held.iter().any(|(_, span)| has_absent_copy(span)))
            && self.heap.read_and_judge(held)?.parts == parts
            && self.store.epoch() == epoch;
        if is_certain { Ok(()) } else { Err(Error::SsdAway) }
    }
}
