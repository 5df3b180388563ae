//! The commits that a mount could show, and whether one of them really reached the disks.
//!
//! A drive that reports a flush before it has made it can keep a root and lose what the root points to.
//! A salvage would then give up every record in the lost pages, old ones too, while the commit before is
//! whole. So a mount reads back what the last commits wrote, and calls a commit *torn* if any of that is lost.

use crate::store::commit::Rollback;
use crate::store::format::manifest::PageAt;
use crate::store::format::recovery::Commit;
use crate::store::format::root::Root;
use crate::store::members::examine::Found;
use crate::store::segments::KEPT_FOR;
use crate::store::wiring::Store;

/// Bounds what a mount reads to find out, at 64 MiB.
const PAGES_CHECKED_MAX: usize = 16 << 10;
const PAGES_AT_ONCE: usize = 1024;

/// That of the root in force, and then every earlier one that any disk knows of, newest first.
pub fn list(root: &Root, found: &[Found]) -> Vec<Commit> {
    let mut commits = Vec::from_iter(root.commit().into_iter().chain(root.recovery.earlier.iter().copied()));
    let ancestors = found.iter().flat_map(Found::ring).filter(|other| root.history.descends_from(&other.history));
    let in_rings = ancestors.flat_map(|other| other.commit().into_iter().chain(other.recovery.earlier.iter().copied()));
    // What a recovery gave up is still in the rings, and must not come back by way of a second one.
    commits.extend(in_rings.filter(|commit| commit.sequence > root.recovery.abandoned_through));
    let is_earlier = |commit: &Commit| commit.sequence < root.history.sequence();
    commits.retain(|commit| is_earlier(commit) || Some(*commit) == root.commit());
    commits.sort_by_key(|commit| std::cmp::Reverse(commit.sequence));
    commits.dedup_by_key(|commit| commit.manifest);
    commits
}

fn is_recent(commit: &Commit, newest: &Commit) -> bool {
    commit.time.abs_diff(newest.time) <= KEPT_FOR.as_secs()
}

/// What it comes to if a mount leaves out the first of these commits, up to `back`, and these records of the journal.
pub fn rollback(commits: &[Commit], back: usize, lost_records: u64) -> Option<Rollback> {
    // Later commits write over the journal of an earlier one, so its gaps mean nothing.
    let journal_records = if back == 0 { lost_records } else { 0 };
    let rollback = Rollback { from: *commits.first()?, to: *commits.get(back)?, journal_records };
    (back > 0 || journal_records > 0).then_some(rollback)
}

/// Of the first of these commits, which the store has loaded. The others came before it.
pub fn is_torn(store: &Store, commits: &[Commit]) -> bool {
    let Some([_, before]) = commits.windows(2).take_while(|pair| is_recent(&pair[0], &commits[0])).last() else {
        return false;
    };
    let start = PageAt { segment: before.manifest.segment.number, offset: before.manifest.offset as u32 };
    let written = pages_in_order(store, |at| *at > start);
    is_any_lost(store, &written[written.len().saturating_sub(PAGES_CHECKED_MAX)..])
}

/// Reads the whole catalog.
pub fn lacks_pages(store: &Store) -> bool {
    is_any_lost(store, &pages_in_order(store, |_| true))
}

fn is_any_lost(store: &Store, pages: &[PageAt]) -> bool {
    pages.chunks(PAGES_AT_ONCE).any(|pages| store.log.pages.is_any_lost(pages))
}

fn pages_in_order(store: &Store, wanted: impl Fn(&PageAt) -> bool) -> Vec<PageAt> {
    let mut pages = Vec::from_iter(store.log.pages.select(wanted).into_iter().map(|(_, at)| at));
    pages.sort();
    pages
}
