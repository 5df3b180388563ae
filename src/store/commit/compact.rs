//! Moving the live pages out of catalog segments, once dead pages take too much room.

use std::collections::{BTreeMap, BTreeSet};

use super::pages::{Page, PageChanges, PageMap};
use crate::locks::Mutex;
use crate::store::context::Context;
use crate::store::format::manifest::PAGE;
use crate::store::ids::SegmentNumber;
use crate::store::segments::Segment;

/// A segment is emptied by one commit and dropped by the next, so room comes back only every few.
const COMMITS_IN_VAIN_MAX: u32 = 3;

#[derive(Default)]
pub struct Compactor {
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The least that the catalog has taken since it last changed.
    least_bytes: u64,
    commits_left: u32,
}

/// The segments that a commit of this many pages should empty.
pub fn choose_victims(cx: &Context, pages: &PageMap, changed_pages: usize) -> Vec<SegmentNumber> {
    let (rooms, lost) = (cx.rooms(), pages.lost_by_segment());
    let (segments, segment_bytes) = (cx.segments.read(), rooms.geometry.stock.file_bytes);
    // Commits that live on preallocated files need each one back, however few rows of it they used.
    let is_pressed =
        !rooms.needing_preallocated(rooms.geometry.catalog_rows.into()).is_empty() && !rooms.has_room_for_records(0);
    let cost = |segment: &Segment| segment.shard_bytes().max(if is_pressed { segment_bytes } else { 1 });
    let allowed = segments.catalog_live() * 3 / 2 + 2 * segment_bytes;
    let mut excess = if is_pressed { u64::MAX } else { segments.catalog_bytes().saturating_sub(allowed) };
    // Cleaning keeps up with writing, but never makes one commit long.
    let budget = (segment_bytes + (2 * changed_pages * PAGE) as u64).min(cx.options.cache_bytes / 8);
    let is_movable = |segment: &&Segment| {
        segment.is_catalog()
            && !segment.is_open()
            && !lost.contains_key(&segment.number())
            && (!is_pressed || 4 * segment.live <= 3 * cost(segment))
    };
    let mut sealed = Vec::from_iter(segments.iter().take_while(|_| excess > 0).filter(is_movable));
    sealed.sort_by_key(|segment| segment.live * 1024 / cost(segment));
    let is_needed = |segment: &&Segment| {
        let is_needed = excess > 0;
        excess = excess.saturating_sub(segment.shard_bytes().saturating_sub(segment.live));
        is_needed
    };
    let mut victims = within(budget, sealed.into_iter().take_while(is_needed));
    if rooms.has_room_for_records(budget + segment_bytes) {
        // Moving the pages of an earlier format gives them parity.
        let old = segments.iter().take_while(|segment| !pages.has_parity(segment.number()));
        let movable = old.filter(|segment| segment.is_catalog() && !lost.contains_key(&segment.number()));
        victims.extend(within(budget, movable));
    }
    victims
}

impl Compactor {
    /// Asks for more commits while the catalog takes more than `df` sets aside for it, and they help.
    pub fn note_commit(&self, cx: &Context, has_changed_pages: bool) {
        let segment_bytes = cx.geometry().stock.file_bytes;
        let (segments, mut progress) = (cx.segments.read(), self.progress.lock());
        let bytes = segments.catalog_bytes();
        if bytes <= 2 * segments.catalog_live() + 5 * segment_bytes {
            progress.commits_left = 0;
        } else if has_changed_pages || bytes < progress.least_bytes {
            *progress = Progress { least_bytes: bytes, commits_left: COMMITS_IN_VAIN_MAX };
        } else {
            progress.commits_left = progress.commits_left.saturating_sub(1);
        }
    }

    pub fn is_busy(&self) -> bool {
        self.progress.lock().commits_left > 0
    }
}

/// The first of these segments, up to about `budget` live bytes.
fn within<'a>(mut budget: u64, segments: impl Iterator<Item = &'a Segment>) -> Vec<SegmentNumber> {
    let fits = |segment: &&Segment| {
        let fits = budget > 0;
        budget = budget.saturating_sub(segment.live);
        fits
    };
    segments.take_while(fits).map(Segment::number).collect()
}

/// Reads the pages that must be written again for the victims to be empty after these changes.
pub fn read_survivors(map: &PageMap, victims: &BTreeSet<SegmentNumber>, changes: &PageChanges) -> BTreeMap<u64, Page> {
    let mut moving = map.select(|at| victims.contains(&at.segment));
    moving.retain(|(page, _)| !changes.pages.contains_key(page));
    moving.sort_by_key(|(_, at)| *at);
    let (mut moved, mut lost) = (BTreeMap::new(), BTreeMap::new());
    for run in moving.chunk_by(|(_, at), (_, next)| at.is_followed_by(next)) {
        for ((number, at), page) in run.iter().zip(map.read_run(run[0].1, run.len())) {
            match page {
                Some(page) => _ = moved.insert(*number, page),
                None => *lost.entry(at.segment).or_default() += 1,
            }
        }
    }
    map.note_evacuated(victims, lost);
    moved
}
