//! The catalog's pages: reading them, and choosing which to move out of emptying segments.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Store;
use super::checkpoint::Log;
use super::manifest::{PageAt, catalog_place};
use super::read::Losses;
use super::root::LOST_SEGMENTS_MAX;
use super::segment::Segment;
use crate::disk::{BLOCK, Lane};
use crate::error::{Error, Result};

/// The catalog's unit of change.
pub const PAGE: usize = 4096;
pub type Page = Arc<[u8; PAGE]>;

/// A new catalog's pages are numbered from here until it takes the place of the old one. No manifest
/// ever lists them.
pub const STAGED_PAGES: u64 = 1 << 48;

/// How the catalog's file differs from what the store has.
#[derive(Clone)]
pub struct PageChanges {
    pub len: u64,
    /// The store's pages from this number on were cut off.
    pub pages_kept: u64,
    pub pages: BTreeMap<u64, Page>,
}

impl Store {
    pub fn catalog_len(&self) -> u64 {
        self.pages.read().len
    }

    pub fn read_page(&self, page: u64, out: &mut [u8; PAGE]) -> Result<()> {
        if self.page_losses(page, out)?.bytes.is_empty() { Ok(()) } else { Err(Error::Unreadable) }
    }

    pub fn page_losses(&self, page: u64, out: &mut [u8; PAGE]) -> Result<Losses> {
        let map = self.pages.read();
        let Some(at) = map.pages.get(&page) else {
            out.fill(0);
            return Ok(Losses::default());
        };
        let span = self.span(catalog_place(at.segment, at.offset.into(), PAGE as u64))?;
        drop(map);
        self.read(&[span], out, Lane::Read)
    }

    /// The pages that were written after this one, or together with it if it is the lowest.
    pub fn pages_written_since(&self, page: u64) -> Vec<u64> {
        let map = self.pages.read();
        let order = |at: &PageAt| (at.segment, at.offset);
        let since = map.pages.get(&page).map(order);
        map.pages.iter().filter(|(_, at)| Some(order(at)) > since).map(|(page, _)| *page).collect()
    }

    /// Writes pages of a new catalog. No checkpoint may run until they are adopted or dropped.
    pub fn stage_pages(&self, changes: &PageChanges) -> Result<()> {
        let mut log = self.log.lock();
        self.drop_pages_from(STAGED_PAGES.saturating_add(changes.pages_kept));
        let pages = Vec::from_iter(changes.pages.iter().map(|(number, page)| (STAGED_PAGES + number, page.clone())));
        self.write_unrecorded(&mut log, &pages)
    }

    pub fn drop_staged_pages(&self) {
        self.drop_pages_from(STAGED_PAGES);
    }

    /// Makes the staged pages the catalog's only ones, from the next checkpoint on.
    pub fn adopt_staged_pages(&self) {
        let mut log = self.log.lock();
        let staged = self.pages.write().pages.split_off(&STAGED_PAGES);
        self.drop_pages_from(0);
        self.pages.write().pages = staged.into_iter().map(|(number, at)| (number - STAGED_PAGES, at)).collect();
        (log.restart_chain, log.open) = (true, None);
        self.note_salvage();
        let mut state = self.state.write();
        state.root.lost_pages.clear();
        state.root_changed = true;
    }

    fn drop_pages_from(&self, first: u64) {
        let mut map = self.pages.write();
        self.recount(map.pages.split_off(&first).into_values().map(|at| (at.segment, -1)));
    }

    /// Has the next commit move what is live out of a catalog segment.
    pub fn condemn(&self, number: u64) {
        self.log.lock().condemned.insert(number);
        self.state.write().root_changed = true;
    }

    /// Has the next commit try the lost pages again.
    pub fn retry_lost_pages(&self) {
        let segments: Vec<u64> = self.state().root.lost_pages.keys().copied().collect();
        segments.into_iter().for_each(|number| self.condemn(number));
    }

    /// Reads the pages that a commit could not move. If they are all there, they stop counting as lost.
    pub fn confirm_lost_pages(&self) -> bool {
        let segments = self.state().root.lost_pages.clone();
        if segments.is_empty() {
            return false;
        }
        let map = self.pages.read();
        let pages = map.pages.iter().filter(|(_, at)| segments.contains_key(&at.segment));
        let pages = Vec::from_iter(pages.map(|(page, _)| *page));
        drop(map);
        let is_any_lost = pages.into_iter().any(|page| self.read_page(page, &mut [0; PAGE]).is_err());
        if !is_any_lost {
            self.retry_lost_pages();
            self.state.write().root.lost_pages.clear();
        }
        is_any_lost
    }

    pub fn lost_catalog_pages(&self) -> u64 {
        self.state().root.lost_pages.values().copied().map(u64::from).sum()
    }

    pub(super) fn cut_pages(&self, log: &mut Log, changes: &PageChanges) {
        self.pages.write().len = changes.len;
        log.pages_kept = Some(log.pages_kept.unwrap_or(u64::MAX).min(changes.pages_kept));
        self.drop_pages_from(changes.pages_kept);
    }

    pub(super) fn recount(&self, pages: impl Iterator<Item = (u64, i64)>) {
        let mut counts = BTreeMap::<u64, i64>::new();
        pages.for_each(|(segment, count)| *counts.entry(segment).or_default() += count);
        let mut state = self.state.write();
        for (number, count) in counts {
            state.update_unrecorded(number, |segment| {
                segment.live = segment.live.saturating_add_signed(count * PAGE as i64)
            });
        }
    }

    /// The live pages of the emptiest catalog segments, once dead pages take too much room.
    pub(super) fn pages_to_move(&self, log: &mut Log, changes: &PageChanges) -> BTreeMap<u64, Page> {
        let state = self.state();
        let segment_bytes = u64::from(state.catalog_rows()) * BLOCK as u64;
        let mut sealed: Vec<&Segment> =
            state.segments().filter(|segment| segment.is_catalog() && !segment.is_open()).collect();
        sealed.retain(|segment| !state.root.lost_pages.contains_key(&segment.id.number));
        sealed.sort_by_key(|segment| segment.live * 1024 / segment.payload_bytes().max(1));
        let mut excess = state.catalog_bytes.saturating_sub(state.catalog_live * 3 / 2 + 2 * segment_bytes);
        // Cleaning keeps up with writing, but never makes one commit long.
        let mut budget = (segment_bytes + (2 * changes.pages.len() * PAGE) as u64).min(self.options.cache_bytes / 8);
        let mut victims = std::mem::take(&mut log.condemned);
        for segment in sealed {
            if excess == 0 || budget == 0 {
                break;
            }
            excess = excess.saturating_sub(segment.shard_bytes().saturating_sub(segment.live));
            budget = budget.saturating_sub(segment.live);
            victims.insert(segment.id.number);
        }
        drop(state);
        if victims.is_empty() {
            return BTreeMap::new();
        }
        log.open.take_if(|(number, ..)| victims.contains(number));
        log.restart_chain |= log.chain.iter().any(|position| victims.contains(&position.segment.number));
        let map = self.pages.read();
        let moving =
            map.pages.iter().filter(|(page, at)| victims.contains(&at.segment) && !changes.pages.contains_key(page));
        let mut moving: Vec<(u64, PageAt)> = moving.map(|(page, at)| (*page, *at)).collect();
        drop(map);
        moving.sort_by_key(|(_, at)| (at.segment, at.offset));
        let (mut moved, mut lost_pages) = (BTreeMap::new(), BTreeMap::<u64, u32>::new());
        for run in
            moving.chunk_by(|(_, at), (_, next)| (at.segment, at.offset + PAGE as u32) == (next.segment, next.offset))
        {
            let (at, mut bytes) = (run[0].1, vec![0; run.len() * PAGE]);
            let span = self.span(catalog_place(at.segment, at.offset.into(), bytes.len() as u64));
            let lost = span.and_then(|span| self.read(&[span], &mut bytes, Lane::Read)).map(|losses| losses.bytes);
            for (index, ((page, _), bytes)) in run.iter().zip(bytes.as_chunks::<PAGE>().0).enumerate() {
                let is_spared =
                    |lost: &std::ops::Range<usize>| lost.end <= index * PAGE || lost.start >= (index + 1) * PAGE;
                if lost.as_ref().is_ok_and(|lost| lost.iter().all(is_spared)) {
                    moved.insert(*page, Arc::new(*bytes));
                } else {
                    *lost_pages.entry(at.segment).or_default() += 1;
                }
            }
        }
        let known = &mut self.state.write().root.lost_pages;
        known.retain(|number, _| !victims.contains(number));
        known.extend(lost_pages.into_iter().take(LOST_SEGMENTS_MAX - known.len()));
        moved
    }
}
