//! Finding file data by its address, reading it, and keeping the list of damage true.

use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::damage::DamageList;
use super::places::Places;
use super::unplaced::{InMemory, Unplaced};
use crate::disk::Lane;
use crate::error::{Error, Result};
use crate::store::{DiskSet, Part, Segment, SegmentNumber, Span, Store, Urge};

const SURVEY_BYTES_MAX: u64 = 8 << 20;
const PREFETCH_PLACES_MAX: usize = 1024;
const RECHECKS_AT_ONCE: usize = 32;

pub struct Heap {
    store: Arc<Store>,
    pub(in crate::catalog) unplaced: Unplaced,
    pub(in crate::catalog) places: Arc<Places>,
    pub(in crate::catalog) damage: DamageList,
}

/// Where some file data is. It stays readable after the view is dropped, whatever changes.
pub struct Located {
    start: u64,
    sources: Vec<Source>,
}

enum Source {
    Memory(InMemory),
    /// Neighbours are kept together, so that their disks work at the same time.
    Disks(Vec<Span>),
    Lost(usize),
}

impl Source {
    fn len(&self) -> usize {
        match self {
            Source::Memory(bytes) => bytes.len(),
            Source::Disks(spans) => spans.iter().map(Span::len).sum(),
            Source::Lost(len) => *len,
        }
    }
}

impl Located {
    fn spans(&self) -> impl Iterator<Item = &Span> {
        self.sources.iter().flat_map(|source| if let Source::Disks(spans) = source { &spans[..] } else { &[] })
    }

    /// Its addresses, each run with its place unless it is in memory. What was given up as lost is left out.
    pub fn runs(&self) -> Vec<(Range<u64>, Option<&Span>)> {
        let (mut runs, mut at) = (Vec::new(), self.start);
        let mut next = |len: usize| {
            at += len as u64;
            at - len as u64..at
        };
        for source in &self.sources {
            match source {
                Source::Memory(bytes) => runs.push((next(bytes.len()), None)),
                Source::Disks(spans) => runs.extend(spans.iter().map(|span| (next(span.len()), Some(span)))),
                Source::Lost(len) => drop(next(*len)),
            }
        }
        runs
    }

    /// The disks of its packed parts.
    pub fn packed_disks(&self) -> DiskSet {
        self.spans().filter_map(Span::sole_disk).collect()
    }

    pub fn is_on_disks(&self) -> bool {
        self.spans().next().is_some()
    }
}

/// How some data lies on the disks. It is shown the pieces in order.
#[derive(Default)]
pub struct Spread {
    /// Runs that a reader gets without a seek, and the places that they consist of.
    pub fragments: u64,
    pub places: u64,
    pub is_partly_in_memory: bool,
    last: Option<Span>,
}

impl Spread {
    pub fn add(&mut self, located: &Located) {
        self.add_after_gap(located, 0);
    }

    /// It follows the last too if it starts further on in the same segment, by less than twice `gap`. That allows for padding.
    pub fn add_after_gap(&mut self, located: &Located, mut gap: u64) {
        self.is_partly_in_memory |= located.sources.iter().any(|source| matches!(source, Source::Memory(_)));
        for span in located.spans() {
            let follows = |last: Span| {
                let end = last.offset() + last.len() as u64;
                let is_near = last.segment().id == span.segment().id && (end..end + 2 * gap).contains(&span.offset());
                is_near || last.is_followed_by(span)
            };
            self.fragments += u64::from(!self.last.replace(span.clone()).is_some_and(follows));
            (self.places, gap) = (self.places + 1, 0);
        }
    }
}

pub struct Judged {
    pub bytes: Vec<u8>,
    /// The addresses of those bytes in order, each run with whether it is sound.
    pub parts: Vec<(Range<u64>, bool)>,
    /// Another try might recover more.
    pub in_doubt: bool,
}

impl Heap {
    pub(in crate::catalog) fn new(store: &Arc<Store>, places: Arc<Places>) -> Heap {
        Heap { store: store.clone(), unplaced: Unplaced::new(store), places, damage: DamageList::default() }
    }

    /// `None` if some of the data is nowhere. Data gets its place before it leaves memory, so it
    /// cannot slip between the two looks.
    pub(in crate::catalog) fn locate(&self, addresses: Range<u64>) -> Result<Option<Located>> {
        let (mut at, mut sources) = (addresses.start, Vec::new());
        let in_memory = self.unplaced.find(&addresses).into_iter().map(|(start, bytes)| (start, Some(bytes)));
        for (start, bytes) in in_memory.chain([(addresses.end, None)]) {
            let placed = if at < start { self.places.read(|places| places.spans(&(at..start)))? } else { Vec::new() };
            for (range, span) in placed {
                match (span, sources.last_mut()) {
                    _ if range.start != at => break,
                    (Some(span), Some(Source::Disks(spans))) => spans.push(span),
                    (Some(span), _) => sources.push(Source::Disks(vec![span])),
                    (None, _) => sources.push(Source::Lost((range.end - at) as usize)),
                }
                at = range.end;
            }
            if at != start {
                return Ok(None);
            }
            at += bytes.as_ref().map_or(0, InMemory::len) as u64;
            sources.extend(bytes.map(Source::Memory));
        }
        Ok(Some(Located { start: addresses.start, sources }))
    }

    /// Fills `out`, which is as long as the located range.
    pub fn read(&self, located: &Located, out: &mut [u8]) -> Result<()> {
        let mut parts = Vec::new();
        self.gather(located, &mut parts)?;
        parts.iter().fold(0, |at, part| at + part.copy_to(&mut out[at..]));
        Ok(())
    }

    /// Adds the located bytes to `parts`.
    pub fn gather(&self, located: &Located, parts: &mut Vec<Part>) -> Result<()> {
        let mut start = located.start;
        for source in &located.sources {
            match source {
                Source::Memory(bytes) => parts.push(Part::copied(bytes.to_vec())),
                Source::Lost(_) => return Err(Error::Unreadable),
                Source::Disks(spans) => {
                    let before = parts.len();
                    let mut take = |at, part| {
                        parts.truncate(if at == 0 { before } else { parts.len() });
                        parts.push(part);
                    };
                    let lost = self.store.log.reader.read_parts(spans, Lane::Read, &mut take)?.bytes;
                    if !lost.is_empty() {
                        self.damage.add(lost.iter().map(|lost| start + lost.start as u64..start + lost.end as u64));
                        return Err(Error::Unreadable);
                    }
                }
            }
            start += source.len() as u64;
        }
        Ok(())
    }

    /// Starts reading data that will be wanted soon. Never waits; asking twice is harmless.
    pub fn prefetch<'a>(&self, located: impl IntoIterator<Item = &'a Located>, urge: Urge) {
        self.store.log.reader.prefetch(located.into_iter().flat_map(Located::spans), urge);
    }

    /// The same for whatever has a place among these addresses and lies as `like` does, so that it wakes no
    /// other disk than a whole file's own. Trouble is for a reader to report.
    pub fn prefetch_addresses(&self, addresses: Range<u64>, like: &Located) {
        let spans = self.places.read(|places| places.first_spans(&addresses, PREFETCH_PLACES_MAX)).unwrap_or_default();
        let lie = |span: &Span| (span.sole_disk(), span.segment().number().is_held());
        let wanted = like.spans().next().map(lie).unwrap_or((None, self.unplaced.is_holding()));
        let alike = spans.iter().flat_map(|(_, span)| span).filter(|span| lie(span) == wanted);
        self.store.log.reader.prefetch(alike, Urge::Nearby);
    }

    /// How far ahead all sequential readers together should prefetch.
    pub fn prefetch_bytes(&self) -> u64 {
        self.store.log.reader.prefetch_bytes()
    }

    /// The disks that a read would ask.
    pub fn disks_for(&self, located: &Located) -> DiskSet {
        located.spans().fold(DiskSet::EMPTY, |disks, span| disks | self.store.log.reader.disks_for(span))
    }
}

/// Damage.
impl Heap {
    /// Whether the disks present cannot give all of some segment, going by the records alone.
    pub fn is_any_undecodable(&self) -> bool {
        self.store.health().undecodable.is_some()
    }

    /// `None` while nothing is known to be unreadable. Otherwise a number that changes whenever
    /// more addresses may have become so.
    pub fn damage_generation(&self) -> Option<u64> {
        let (undecodable, (generation, is_any_listed)) = (self.store.health().undecodable, self.damage.generation());
        (undecodable.is_some() || is_any_listed).then(|| generation.wrapping_add(undecodable.unwrap_or(0)))
    }

    /// The parts of these addresses that are known to be unreadable. Reads no file data.
    /// `is_any_undecodable` can take a walk over every segment, so the caller asks once for many.
    pub fn unreadable(&self, addresses: Range<u64>, is_any_undecodable: bool) -> Result<Vec<Range<u64>>> {
        let mut found = RangeSet::from_iter(self.damage.within(&addresses, usize::MAX));
        if is_any_undecodable {
            for (range, span) in self.places.read(|places| places.spans(&addresses))? {
                let out_of_reach = span.iter().flat_map(|span| self.store.log.reader.out_of_reach(span));
                let lost = out_of_reach.filter(|lost| !lost.is_empty());
                found.extend(lost.map(|lost| range.start + lost.start as u64..range.start + lost.end as u64));
            }
        }
        Ok(found.into_iter().collect())
    }

    /// The blocks of live data that are listed, or that the disks present cannot give.
    pub fn damaged_blocks(&self, go_on: &dyn Fn() -> bool) -> Result<u64> {
        let members = self.store.members();
        let is_undecodable = |segment: &&Segment| !segment.is_catalog() && members.is_out_of_reach(segment);
        let undecodable = Vec::from_iter(self.store.segments().iter().filter(is_undecodable).map(Segment::number));
        undecodable.into_iter().take_while(|_| go_on()).try_for_each(|segment| self.survey(segment))?;
        Ok(self.damage.blocks())
    }

    /// Reads these places, and brings the list up to date for them.
    pub(in crate::catalog) fn read_and_judge(&self, places: &[(Range<u64>, Span)]) -> Result<Judged> {
        let is_held = places.iter().all(|(_, span)| span.segment().number().is_held());
        // An SSD needs several requests at once, and has no head that they could pull away from a program's.
        let lane = if is_held { Lane::Read } else { Lane::Background };
        let spans: Vec<Span> = places.iter().map(|(_, span)| span.clone()).collect();
        let mut bytes = vec![0; spans.iter().map(Span::len).sum()];
        let losses = self.store.log.reader.read(&spans, &mut bytes, lane)?;
        let (mut parts, mut lost, mut at) = (Vec::new(), losses.bytes.iter().peekable(), 0);
        for (addresses, span) in places {
            let (start, end) = (at, at + span.len());
            while at < end {
                while lost.next_if(|lost| lost.end <= at).is_some() {}
                let is_sound = lost.peek().is_none_or(|lost| lost.start > at);
                let until = lost.peek().map_or(end, |lost| if is_sound { lost.start } else { lost.end }).min(end);
                parts.push((addresses.start + (at - start) as u64..addresses.start + (until - start) as u64, is_sound));
                at = until;
            }
        }
        parts.iter().filter(|(_, is_sound)| *is_sound).for_each(|(addresses, _)| self.damage.remove(addresses));
        self.damage.add(parts.iter().filter(|(_, is_sound)| !is_sound).map(|(addresses, _)| addresses.clone()));
        Ok(Judged { bytes, parts, in_doubt: losses.in_doubt })
    }

    /// Finds out exactly which of the segment's live data is unreadable.
    pub fn survey(&self, segment: SegmentNumber) -> Result<()> {
        let mut from = 0;
        loop {
            let places = self.places.read(|places| places.held_by(segment, from, 1024, SURVEY_BYTES_MAX))?;
            let Some((last, _)) = places.last() else { return Ok(()) };
            from = last.end;
            self.read_and_judge(&places)?;
        }
    }

    /// Tries some of the list again, from this address on. Returns where to go on, if anywhere.
    pub fn recheck_damage(&self, mut from: u64) -> Result<Option<u64>> {
        for _ in 0..RECHECKS_AT_ONCE {
            let Some(listed) = self.damage.within(&(from..u64::MAX), 1).pop() else { return Ok(None) };
            let first = self.places.read(|places| places.first_in(listed.clone()))?;
            let (addresses, place) = first.unwrap_or((listed.end..listed.end, None));
            // What has no place has been freed.
            self.damage.remove(&(listed.start..addresses.start));
            from = addresses.end;
            if place.is_some() {
                from = from.min(addresses.start.saturating_add(SURVEY_BYTES_MAX));
                let spans = self.places.read(|places| places.spans(&(addresses.start..from)))?.into_iter();
                self.read_and_judge(&Vec::from_iter(spans.filter_map(|(part, span)| Some((part, span?)))))?;
            }
        }
        Ok(Some(from))
    }
}
