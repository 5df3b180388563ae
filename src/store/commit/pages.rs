//! Where each page of the catalog lies, and which pages no disk could give.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::cache::CatalogCache;
use super::parity;
use crate::error::{Error, Result};
use crate::locks::{Mutex, RwLock};
use crate::store::context::Context;
use crate::store::format::manifest::{ManifestRecord, PAGE, PageAt};
use crate::store::format::root::{LOST_SEGMENTS_MAX, Root};
use crate::store::ids::SegmentNumber;
use crate::store::io::{Losses, Reader, Urge};
use crate::store::segments::{Place, Span};

pub type Page = Arc<[u8; PAGE]>;

/// A new catalog's pages are numbered from here until it takes the place of the old one. No manifest
/// ever lists them.
pub const STAGED_PAGES: u64 = 1 << 48;

/// Pages that were written together tend to be read together. Once two of the last few reads fell within
/// this distance of a page, as much around it is read in one request.
const NEARBY_BYTES: u32 = 256 << 10;
const READS_REMEMBERED: usize = 8;

/// How the catalog's file differs from what the store has.
#[derive(Clone)]
pub struct PageChanges {
    pub len: u64,
    /// The store's pages from this number on were cut off.
    pub pages_kept: u64,
    pub pages: BTreeMap<u64, Page>,
}

#[derive(Default)]
struct Locations {
    /// Pages that were never written are absent, and read as zeros.
    pages: BTreeMap<u64, PageAt>,
    /// The length of the catalog's file.
    len: u64,
}

#[derive(Default)]
struct LostPages {
    /// Segments with pages that a commit could not move, and how many.
    counts: BTreeMap<SegmentNumber, u32>,
    /// Segments that the next commit should empty.
    to_evacuate: BTreeSet<SegmentNumber>,
    /// Pages that the members lack and the cache had, by where they should be.
    rescued: BTreeMap<PageAt, Page>,
    /// The same goes for a record of the manifest.
    has_rescued_record: bool,
    is_changed: bool,
}

/// Only a checkpoint changes where pages lie.
pub struct PageMap {
    pub(super) cx: Arc<Context>,
    reader: Arc<Reader>,
    pub cache: CatalogCache,
    parity_from: SegmentNumber,
    locations: RwLock<Locations>,
    lost: Mutex<LostPages>,
    last_read: Mutex<VecDeque<PageAt>>,
}

impl PageMap {
    pub fn new(cx: &Arc<Context>, reader: &Arc<Reader>, root: &Root) -> PageMap {
        PageMap {
            cx: cx.clone(),
            reader: reader.clone(),
            cache: CatalogCache::new(cx, reader),
            parity_from: root.recovery.parity_from,
            locations: RwLock::default(),
            lost: Mutex::new(LostPages { counts: root.lost_pages.clone(), ..LostPages::default() }),
            last_read: Mutex::default(),
        }
    }

    /// The length of the catalog's file.
    pub fn len(&self) -> u64 {
        self.locations.read().len
    }

    /// False for a segment from before the volume had format 3.
    pub(super) fn has_parity(&self, segment: SegmentNumber) -> bool {
        segment >= self.parity_from
    }

    pub fn read(&self, page: u64, out: &mut [u8; PAGE]) -> Result<()> {
        if self.try_read(page, out)?.bytes.is_empty() { Ok(()) } else { Err(Error::Unreadable) }
    }

    pub fn try_read(&self, page: u64, out: &mut [u8; PAGE]) -> Result<Losses> {
        // Pinned under the lock, so that no checkpoint can move the page and free its segment in between.
        let span = self.locations.read().pages.get(&page).map(|at| (*at, self.span(*at, 1)));
        let Some((at, span)) = span else {
            out.fill(0);
            return Ok(Losses::default());
        };
        let span = span?;
        if self.cache.read(&span, out) {
            return Ok(Losses::default());
        }
        self.read_around(at, &span);
        parity::read(&self.reader, &span, self.has_parity(at.segment), out)
    }

    fn read_around(&self, at: PageAt, page: &Span) {
        let mut last_read = self.last_read.lock();
        let is_near = |other: &&PageAt| other.segment == at.segment && other.offset.abs_diff(at.offset) <= NEARBY_BYTES;
        let is_wanted = last_read.iter().filter(is_near).count() >= 2;
        last_read.truncate(READS_REMEMBERED - 1);
        last_read.push_front(at);
        drop(last_read);
        // A page may have come from another disk than its own, so as not to wake that.
        if is_wanted && !self.reader.would_wake(page) {
            // One page more, since the last may start just before the end.
            let start = u64::from(at.offset - at.offset % NEARBY_BYTES);
            let len = (u64::from(NEARBY_BYTES) + PAGE as u64).min(page.segment().payload_bytes() - start);
            self.reader
                .prefetch(&Span::within(page.segment().clone(), Place::in_catalog(at.segment, start, len)), Urge::Now);
        }
    }

    fn span(&self, at: PageAt, pages: usize) -> Result<Span> {
        let span = self.cx.segments.span(Place::in_catalog(at.segment, at.offset.into(), (pages * PAGE) as u64));
        span.ok_or_else(|| Error::Corrupt("a page is placed outside every segment".into()))
    }

    /// Reads pages that lie one after another. Gives `None` for each that is lost.
    pub(super) fn read_run(&self, first: PageAt, count: usize) -> Vec<Option<Page>> {
        if let Some(pages) = self.read_cached(first, count) {
            return pages.into_iter().map(Some).collect();
        }
        let at = |index: usize| PageAt { offset: first.offset + (index * PAGE) as u32, ..first };
        let pages = self.read_from_members(first, count).into_iter().enumerate();
        pages.map(|(index, page)| page.or_else(|| self.read_cached(at(index), 1)?.pop())).collect()
    }

    fn read_cached(&self, first: PageAt, count: usize) -> Option<Vec<Page>> {
        let mut bytes = vec![0; count * PAGE];
        let is_cached = self.cache.read(&self.span(first, count).ok()?, &mut bytes);
        is_cached.then(|| bytes.as_chunks().0.iter().map(|page| Arc::new(*page)).collect())
    }

    fn read_from_members(&self, first: PageAt, count: usize) -> Vec<Option<Page>> {
        let (mut bytes, has_parity) = (vec![0; count * PAGE], self.has_parity(first.segment));
        let losses = self.span(first, count).and_then(|span| parity::read(&self.reader, &span, has_parity, &mut bytes));
        let page = |(index, bytes): (usize, &[u8; PAGE])| {
            let mut lost = losses.as_ref().ok()?.bytes.iter();
            lost.all(|lost| lost.end <= index * PAGE || lost.start >= (index + 1) * PAGE).then(|| Arc::new(*bytes))
        };
        bytes.as_chunks().0.iter().enumerate().map(page).collect()
    }

    /// Reads these pages, which are in order, from the members. One that only the cache has is not lost, but the
    /// cache may be thrown away, so the page is *rescued*: it stays in memory until a commit has written it again.
    pub fn is_any_lost(&self, pages: &[PageAt]) -> bool {
        let runs = Vec::from_iter(pages.chunk_by(PageAt::is_followed_by));
        self.reader
            .prefetch(&Vec::from_iter(runs.iter().filter_map(|run| self.span(run[0], run.len()).ok())), Urge::Now);
        let mut found = runs.iter().flat_map(|run| run.iter().zip(self.read_from_members(run[0], run.len())));
        let is_any_lost = found.any(|(at, page)| page.is_none() && !self.rescue(*at));
        self.reader.forget_read_ahead();
        is_any_lost
    }

    fn rescue(&self, at: PageAt) -> bool {
        let Some(page) = self.read_cached(at, 1).and_then(|mut pages| pages.pop()) else { return false };
        self.lost.lock().rescued.insert(at, page);
        true
    }

    /// Fills `out` from the cache with part of a manifest record that the members lack. Returns whether it could.
    pub(super) fn rescue_record(&self, span: &Span, out: &mut [u8]) -> bool {
        let is_cached = self.cache.read(span, out);
        self.lost.lock().has_rescued_record |= is_cached;
        is_cached
    }

    /// The pages whose location `wanted` picks.
    pub fn select(&self, wanted: impl Fn(&PageAt) -> bool) -> Vec<(u64, PageAt)> {
        self.locations.read().pages.iter().filter(|(_, at)| wanted(at)).map(|(page, at)| (*page, *at)).collect()
    }

    /// The pages that were written after this one, or together with it if it is the lowest.
    pub fn written_since(&self, page: u64) -> Vec<u64> {
        let since = self.locations.read().pages.get(&page).copied();
        self.select(|at| Some(*at) > since).into_iter().map(|(page, _)| page).collect()
    }

    /// Lists these pages, or all, as they will lie once those `placed` have moved.
    pub(super) fn list_in(
        &self,
        record: &mut ManifestRecord,
        only: Option<&BTreeSet<u64>>,
        placed: &BTreeMap<u64, PageAt>,
    ) {
        let locations = self.locations.read();
        record.len = locations.len;
        let mut add = |(page, at): (&u64, &PageAt)| {
            if !placed.contains_key(page) {
                record.add_page(*page, *at);
            }
        };
        match only {
            Some(pages) => pages.iter().filter_map(|page| locations.pages.get_key_value(page)).for_each(&mut add),
            None => locations.pages.iter().for_each(&mut add),
        }
        placed.iter().for_each(|(page, at)| record.add_page(*page, *at));
    }

    pub(super) fn set_len(&self, len: u64) {
        self.locations.write().len = len;
    }

    pub(super) fn place(&self, placed: &BTreeMap<u64, PageAt>) {
        let mut locations = self.locations.write();
        let replaced = Vec::from_iter(placed.iter().filter_map(|(page, at)| locations.pages.insert(*page, *at)));
        self.count_live(placed.values(), 1);
        self.count_live(replaced.iter(), -1);
    }

    pub(super) fn drop_from(&self, first: u64) {
        let mut locations = self.locations.write();
        self.count_live(locations.pages.split_off(&first).values(), -1);
    }

    pub(super) fn discard(&self, ranges: impl Iterator<Item = Range<u64>>) {
        let mut locations = self.locations.write();
        let mut dropped = Vec::new();
        ranges.for_each(|pages| dropped.extend(locations.pages.extract_if(pages, |_, _| true).map(|(_, at)| at)));
        self.count_live(dropped.iter(), -1);
    }

    /// Makes the staged pages the only ones.
    pub(super) fn adopt_staged(&self) {
        let mut locations = self.locations.write();
        let staged = locations.pages.split_off(&STAGED_PAGES).into_iter().map(|(page, at)| (page - STAGED_PAGES, at));
        self.count_live(std::mem::replace(&mut locations.pages, staged.collect()).values(), -1);
        drop(locations);
        let mut lost = self.lost.lock();
        (lost.counts, lost.is_changed) = (BTreeMap::new(), true);
    }

    fn count_live<'a>(&self, pages: impl Iterator<Item = &'a PageAt>, sign: i64) {
        let mut bytes = BTreeMap::<SegmentNumber, i64>::new();
        pages.for_each(|at| *bytes.entry(at.segment).or_default() += sign * PAGE as i64);
        bytes.into_iter().for_each(|(number, change)| self.cx.segments.count_live_pages(number, change));
    }
}

/// Lost pages.
impl PageMap {
    pub fn lost_count(&self) -> u64 {
        self.lost.lock().counts.values().copied().map(u64::from).sum()
    }

    pub(super) fn lost_by_segment(&self) -> BTreeMap<SegmentNumber, u32> {
        self.lost.lock().counts.clone()
    }

    /// Has the next commit move what is live out of a catalog segment.
    pub fn evacuate(&self, number: SegmentNumber) {
        let mut lost = self.lost.lock();
        lost.to_evacuate.insert(number);
        lost.is_changed = true;
    }

    /// Has the next commit try the lost pages again.
    pub fn retry_lost(&self) {
        self.lost_by_segment().into_keys().for_each(|number| self.evacuate(number));
    }

    /// Reads the pages that a commit could not move. If they are all there, they stop counting as lost.
    pub fn confirm_lost(&self) -> bool {
        let segments = self.lost_by_segment();
        if segments.is_empty() {
            return false;
        }
        let pages = self.select(|at| segments.contains_key(&at.segment));
        let is_any_lost = pages.into_iter().any(|(page, _)| self.read(page, &mut [0; PAGE]).is_err());
        if !is_any_lost {
            self.retry_lost();
            self.lost.lock().counts.clear();
        }
        is_any_lost
    }

    /// For a segment that has been read whole, or has gone.
    pub fn forget_lost_in(&self, number: SegmentNumber) {
        self.lost.lock().counts.remove(&number);
    }

    /// The rescued pages that no commit has written again yet.
    pub(super) fn rescued(&self) -> BTreeMap<u64, Page> {
        let rescued = self.lost.lock().rescued.clone();
        let waiting = if rescued.is_empty() { Vec::new() } else { self.select(|at| rescued.contains_key(at)) };
        waiting.into_iter().map(|(number, at)| (number, rescued[&at].clone())).collect()
    }

    /// Whether only the cache has some of the last commit.
    pub fn has_rescued(&self) -> bool {
        let lost = self.lost.lock();
        lost.has_rescued_record || !lost.rescued.is_empty()
    }

    /// A root is durable that has them in their new places.
    pub(super) fn forget_rescued(&self) {
        let lost = &mut *self.lost.lock();
        (lost.rescued, lost.has_rescued_record) = (BTreeMap::new(), false);
    }

    pub(super) fn take_evacuations(&self) -> BTreeSet<SegmentNumber> {
        std::mem::take(&mut self.lost.lock().to_evacuate)
    }

    /// Records what an attempt to empty these segments had to leave.
    pub(super) fn note_evacuated(&self, segments: &BTreeSet<SegmentNumber>, left: BTreeMap<SegmentNumber, u32>) {
        let counts = &mut self.lost.lock().counts;
        counts.retain(|number, _| !segments.contains(number));
        counts.extend(left.into_iter().take(LOST_SEGMENTS_MAX - counts.len()));
    }

    pub(super) fn has_changes(&self) -> bool {
        let lost = self.lost.lock();
        lost.is_changed || !lost.to_evacuate.is_empty()
    }

    pub(super) fn draft_lost(&self) -> BTreeMap<SegmentNumber, u32> {
        let mut lost = self.lost.lock();
        lost.is_changed = false;
        lost.counts.clone()
    }
}
