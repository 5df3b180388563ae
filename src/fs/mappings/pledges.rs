//! Room for stores to shared mappings, which are the only changes that reach us after they were made.
//!
//! FUSE says nothing of `mmap` or of a store. But a writable mapping needs a file that is open for both reading
//! and writing, and a page must be in the kernel's cache before it can be dirtied. So we follow what the kernel
//! caches of such files. A cached byte is *exposed* if storing to it would take new room, because it is a hole,
//! is shared or is compressed, and room is pledged to every exposed byte. What cannot have its pledge is refused: the read
//! that would cache the page, which gives its program `SIGBUS`, or the copy or snapshot that would share it.
//!
//! A `read` that fills the cache looks the same to us as a page fault, and must not be refused. So while the
//! kernel could cache more than there is room for, such files are opened for direct I/O, and only faults fill it.
//!
//! A folder's limit gets no pledges, since a store that passes it can still be kept. A fault is refused if the holes
//! that are cached of the folder's files would not fit under the limit.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::errno::Errno;
use rangemap::RangeSet;

use super::direct::DirectWrites;
use super::ranges::Ranges;
use crate::catalog::{Catalog, Tables};
use crate::fs::files::Files;
use crate::fs::records::keys::TOTALS;
use crate::fs::records::totals::Quota;
use crate::fs::records::{Ino, Inode, Result, reservations};
use crate::locks::Mutex;
use crate::ranges::length;

/// The kernel writes a dirty page back after about half of this.
const DIRTY_FOR_MAX: Duration = Duration::from_secs(60);

/// What the kernel is to do with its cache of a file that is being opened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caching {
    Keep,
    Drop,
    /// This descriptor's reads and writes pass it by. Mapping the descriptor drops it.
    Direct,
}

/// What the kernel can do.
#[derive(Clone, Copy, Default)]
pub struct PageCache {
    pub bytes_max: u64,
    /// It can map a descriptor that does direct I/O.
    pub maps_direct: bool,
}

/// Pages that were changed some time ago may disregard a modification time or a flag that was set since.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stores {
    pub keep_modified: bool,
    pub despite_flags: bool,
}

/// A mapping dirties whole pages, so where pages are larger than 4 KiB, blocks are too.
pub fn block_bytes() -> u64 {
    (rustix::param::page_size() as u64).max(4096)
}

/// A pledge that did not fit.
pub struct Shortfall {
    pub largest_file: Ino,
    pub wanted: u64,
    pub available: u64,
}

pub struct Mappings {
    catalog: Arc<Catalog>,
    files: Arc<Files>,
    state: Mutex<State>,
    /// Whether `state` has any file. While it has none, reads and writes need not lock it.
    has_any: AtomicBool,
}

#[derive(Default)]
struct State {
    kernel: PageCache,
    files: BTreeMap<Ino, Mappable>,
    /// The sum over the files.
    exposed_bytes: u64,
    last_handle: u64,
    has_refused_stores: bool,
    /// Counts the changes that share data. What was worked out before or during one may be out of date.
    sharings_begun: u64,
    sharings_ended: u64,
}

/// A file that is open for reading and writing.
#[derive(Default)]
struct Mappable {
    handles: usize,
    is_direct: bool,
    cached: Ranges,
    exposed: Ranges,
    /// If it is under a limit: the totals that it counts in, and the cached parts that do not count yet.
    totals: Vec<Ino>,
    holes: Ranges,
    direct_writes: DirectWrites,
    /// Some of its pages have been written back.
    is_storing: bool,
    /// When a program last chose its modification time.
    stamped: Option<Duration>,
    /// When `chattr` protected it, until the pages that were dirty by then have been written back.
    protected: Option<Duration>,
    /// Why pages were last refused, and the newest handle then.
    refusal: Option<(Errno, u64)>,
}

impl Mappable {
    fn note_cached(&mut self, offsets: Range<u64>) {
        self.cached.add(offsets.clone());
        self.direct_writes.note_refreshed(offsets);
    }
}

/// The holes among some pages of a file that is under a limit.
struct Uncounted {
    holes: Vec<Range<u64>>,
    totals: Vec<Ino>,
    free_bytes: u64,
}

impl Uncounted {
    fn of(tables: &impl Tables, file: &Inode, pages: Range<u64>) -> Result<Option<Uncounted>> {
        let offsets = pages.start..pages.end.min(file.size);
        let may_have_holes = !offsets.is_empty() && file.stored_bytes < file.size;
        let Some(quota) = may_have_holes.then(|| Quota::of(tables, file)).transpose()?.flatten() else {
            return Ok(None);
        };
        let totals = file.ruling.file.totals.iter().map(|(total, _)| *total).collect();
        Ok(Some(Uncounted {
            holes: reservations::holes(tables, file, &offsets)?,
            totals,
            free_bytes: quota.free_bytes,
        }))
    }
}

impl State {
    /// Refuses only what cannot be a plain `read`, or comes from a file that is known to take stores.
    fn count_holes(&mut self, ino: Ino, Uncounted { holes, totals, free_bytes }: Uncounted) -> Result<()> {
        let neighbours = self.files.values().filter(|other| other.totals.iter().any(|total| totals.contains(total)));
        let cached_bytes: u64 = neighbours.map(|other| other.holes.bytes()).sum();
        let Some(file) = self.files.get_mut(&ino) else { return Ok(()) };
        let wanted: u64 = holes.iter().map(|hole| file.holes.lacks(hole)).sum();
        if (file.is_direct || file.is_storing) && wanted > 0 && cached_bytes + wanted > free_bytes {
            return Err(Errno::EDQUOT);
        }
        file.totals = totals;
        holes.into_iter().for_each(|hole| file.holes.add(hole));
        Ok(())
    }

    fn pledge_with(&self, more: u64) -> u64 {
        self.exposed_bytes.saturating_add(more).min(self.kernel.bytes_max)
    }

    /// Whether the kernel must have evicted some of what is exposed.
    fn is_capped(&self) -> bool {
        self.exposed_bytes > self.kernel.bytes_max
    }

    fn edit<T>(&mut self, ino: Ino, edit: impl FnOnce(&mut Mappable) -> T) -> Option<T> {
        let file = self.files.get_mut(&ino)?;
        let (before, outcome) = (file.exposed.bytes(), edit(file));
        self.exposed_bytes = self.exposed_bytes.wrapping_sub(before).wrapping_add(file.exposed.bytes());
        Some(outcome)
    }

    /// The cached parts of one range of a file, or of all the files but those `uncovered`.
    fn cached_in(&self, range: &Option<(Ino, Range<u64>)>, uncovered: &[Ino]) -> Vec<(Ino, Range<u64>)> {
        let (inos, offsets) = range.clone().map_or((Ino(0)..=Ino(u64::MAX), 0..u64::MAX), |(ino, it)| (ino..=ino, it));
        let files = self.files.range(inos).filter(|(ino, _)| !uncovered.contains(ino));
        files.flat_map(|(&ino, file)| file.cached.within(&offsets).into_iter().map(move |part| (ino, part))).collect()
    }

    fn expose(&mut self, parts: Vec<(Ino, Range<u64>)>) {
        parts.into_iter().for_each(|(ino, part)| _ = self.edit(ino, |file| file.exposed.add(part)));
    }

    /// The same, unless that would take more than is `available`.
    fn expose_within(&mut self, parts: Vec<(Ino, Range<u64>)>, available: impl Fn() -> u64) -> Result<(), Shortfall> {
        let lacks = |(ino, part): &(Ino, Range<u64>)| self.files.get(ino).map_or(0, |file| file.exposed.lacks(part));
        let (pledged, wanted) = (self.pledge_with(0), parts.iter().map(lacks).fold(0, u64::saturating_add));
        // A pledge for the whole of memory does not shrink as it is used, so each page that comes in needs it anew.
        if let Some((largest_file, _)) = parts.iter().max_by_key(|part| lacks(part))
            && (wanted > 0 || self.is_capped())
            && self.pledge_with(wanted) > available()
        {
            let others = if self.is_capped() { 0 } else { pledged };
            let (wanted, available) = (self.pledge_with(wanted) - others, available().saturating_sub(others));
            return Err(Shortfall { largest_file: *largest_file, wanted, available });
        }
        self.expose(parts);
        Ok(())
    }
}

impl Mappings {
    pub(in crate::fs) fn new(files: &Arc<Files>) -> Mappings {
        let (catalog, files) = (files.catalog.clone(), files.clone());
        Mappings { catalog, files, state: Mutex::default(), has_any: false.into() }
    }

    pub fn set_page_cache(&self, kernel: PageCache) {
        self.state.lock().kernel = kernel;
    }

    /// Keeps the account's pledge in step.
    fn with_mappings<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = work(&mut state);
        self.catalog.account.pledge_to_mappings(state.pledge_with(0));
        self.has_any.store(!state.files.is_empty(), SeqCst);
        outcome
    }

    fn with_mappable<T: Default>(&self, ino: Ino, edit: impl FnOnce(&mut Mappable) -> T) -> T {
        if !self.is_any_mappable() {
            return T::default();
        }
        self.with_mappings(|state| state.edit(ino, edit)).unwrap_or_default()
    }

    pub fn is_mappable(&self, ino: Ino) -> bool {
        self.is_any_mappable() && self.state.lock().files.contains_key(&ino)
    }

    pub fn is_any_mappable(&self) -> bool {
        self.has_any.load(SeqCst)
    }

    fn is_any_data_shared(&self) -> bool {
        self.catalog.is_any_data_shared() || self.files.roster.has_any()
    }

    fn may_be_exposed(&self, file: &Inode) -> bool {
        file.stored_bytes < file.size || file.ruling.file.compressed_bytes > 0 || self.is_any_data_shared()
    }

    /// Whether it is worth direct I/O to keep up to `bytes` out of the cache.
    fn lacks_room_to_cache(&self, bytes: u64) -> bool {
        let PageCache { bytes_max, maps_direct } = self.state.lock().kernel;
        maps_direct && self.catalog.account.room_for_mappings() < bytes.min(bytes_max)
    }

    /// The same for what the limits of its folders leave to a file.
    fn is_near_limit(&self, ino: Ino) -> Result<bool> {
        let PageCache { bytes_max, maps_direct } = self.state.lock().kernel;
        let quota = || self.files.view(|view| Quota::of(view, &Inode::load(view, ino)?));
        Ok(maps_direct && self.files.may_have(TOTALS) && quota()?.is_some_and(|quota| quota.free_bytes < bytes_max))
    }

    /// For a descriptor that only `reads`, or only writes. It cannot be mapped for writing, but fills the same cache.
    pub fn open_unmappable(&self, ino: Ino, reads: bool) -> Caching {
        let is_direct = match self.with_mappable(ino, |file| Some(file.is_direct)) {
            Some(is_direct) => is_direct || self.lacks_room_to_cache(u64::MAX),
            // It may be opened for writing while this reads on.
            None => {
                let file = (reads && ino.is_live()).then(|| self.files.attributes(ino).ok()).flatten();
                file.is_some_and(|file| self.may_be_exposed(&file) && self.lacks_room_to_cache(file.size))
            }
        };
        if is_direct { Caching::Direct } else { Caching::Keep }
    }

    /// For one that is open for reading and writing. Returns its number. `wants_direct` is for `O_DIRECT`.
    pub fn open_mappable(&self, ino: Ino, wants_direct: bool) -> Result<(u64, Caching)> {
        let is_short = self.lacks_room_to_cache(u64::MAX) || self.is_near_limit(ino)?;
        let (number, is_first, is_direct) = self.with_mappings(|state| {
            let file = state.files.entry(ino).or_insert_with(|| Mappable { is_direct: is_short, ..Default::default() });
            (file.handles, state.last_handle) = (file.handles + 1, state.last_handle + 1);
            (state.last_handle, file.handles == 1, file.is_direct || is_short)
        });
        if is_direct || !is_first {
            return Ok((number, if is_direct { Caching::Direct } else { Caching::Keep }));
        }
        // We do not know which pages the kernel has, so it may keep them only if a snapshot could share them all,
        // however full the volume gets.
        let file = self.files.attributes(ino).inspect_err(|_| self.release_mappable(ino))?;
        let bytes_max = self.state.lock().kernel.bytes_max;
        let is_affordable =
            file.stored_bytes == file.size && file.size.min(bytes_max) <= self.catalog.account.overdraft();
        let is_kept = !wants_direct && is_affordable && self.cache(ino, 0..file.size, true).is_ok();
        Ok((number, if is_kept { Caching::Keep } else { Caching::Drop }))
    }

    pub fn release_mappable(&self, ino: Ino) {
        self.with_mappings(|state| {
            if state.edit(ino, |file| (file.handles -= 1, file.handles).1) == Some(0) {
                state.edit(ino, |file| file.exposed = Ranges::default());
                state.files.remove(&ino);
            }
        });
    }

    /// For a read that fills the kernel's cache. After that, we hear nothing until a page is written back.
    pub fn admit_to_cache(&self, ino: Ino, offsets: Range<u64>) -> Result<()> {
        if self.is_mappable(ino) { self.cache(ino, offsets, false) } else { Ok(()) }
    }

    /// `is_whole_file` spares a look at each extent.
    fn cache(&self, ino: Ino, offsets: Range<u64>, is_whole_file: bool) -> Result<()> {
        let sharings = self.state.lock().sharings_ended;
        let (offsets, mut parts, uncounted) = self.files.view(|view| -> Result<_> {
            // The rest of the last page can be stored to as soon as the file grows.
            let file = Inode::load_file(view, ino)?;
            let pages = offsets.start..offsets.end.min(file.size).next_multiple_of(block_bytes()).max(offsets.start);
            let parts = match self.may_be_exposed(&file) {
                false => Vec::from_iter(Some(file.size.max(pages.start)..pages.end)),
                true if is_whole_file => vec![pages.clone()],
                true => reservations::unprovided(view, &file, &pages)?,
            };
            Ok((pages.clone(), parts, Uncounted::of(view, &file, pages)?))
        })?;
        self.catalog.while_unchanged(|| {
            self.with_mappings(|state| {
                if state.sharings_begun != sharings {
                    parts = vec![offsets.clone()];
                }
                uncounted.map_or(Ok(()), |uncounted| state.count_holes(ino, uncounted))?;
                // A file that is known to take stores stops where `df` does, and leaves the reserve to readers.
                let (account, is_storing) =
                    (&self.catalog.account, state.files.get(&ino).is_some_and(|it| it.is_storing));
                let available =
                    || if is_storing && account.space().free == 0 { 0 } else { account.room_for_mappings() };
                let parts = parts.into_iter().filter(|part| !part.is_empty()).map(|part| (ino, part)).collect();
                state.expose_within(parts, available).map_err(|_| Errno::ENOSPC)?;
                state.edit(ino, |file| file.note_cached(offsets));
                Ok(())
            })
        })
    }

    /// Runs a write of these offsets that leaves its bytes in the kernel's cache.
    pub(in crate::fs) fn caching(
        &self,
        ino: Ino,
        offsets: Range<u64>,
        write: impl FnOnce() -> Result<usize>,
    ) -> Result<usize> {
        self.with_mappable(ino, |file| file.note_cached(offsets.clone()));
        let written = write();
        if written != Ok((offsets.end - offsets.start) as usize)
            && let Ok(file) = self.files.attributes(ino)
        {
            // What did not make the file longer cannot be stored to.
            self.note_dropped(ino, file.size.next_multiple_of(block_bytes())..u64::MAX);
        }
        written
    }

    /// Runs one that passes the kernel's cache by.
    pub(in crate::fs) fn bypassing(
        &self,
        ino: Ino,
        offsets: Range<u64>,
        write: impl FnOnce() -> Result<usize>,
    ) -> Result<usize> {
        self.with_mappable(ino, |file| file.direct_writes.begin(offsets.clone()));
        let written = write();
        self.with_mappable(ino, |file| file.direct_writes.end(&offsets, written.unwrap_or(0) as u64));
        written
    }

    /// Runs a write of dirty pages, and tells it which recent changes to the inode it may disregard.
    pub(in crate::fs) fn writing_back(&self, ino: Ino, write: impl FnOnce(Stores) -> Result<usize>) -> Result<usize> {
        let is_recent = |event: Option<Duration>| event.is_some_and(|at| self.catalog.uptime() < at + DIRTY_FOR_MAX);
        let stores = self.with_mappable(ino, |file| {
            file.is_storing = true;
            Stores { keep_modified: is_recent(file.stamped), despite_flags: is_recent(file.protected) }
        });
        write(stores).inspect_err(|&errno| {
            self.state.lock().has_refused_stores = true;
            let newest = self.state.lock().last_handle;
            if self.with_mappable(ino, |file| file.refusal.replace((errno, newest))).is_none() {
                log::error!("stores to a mapping of {} could not be kept: {}", self.files.describe(ino), errno.desc());
            }
        })
    }

    /// Whether this mount has had to drop pages of a mapping.
    pub fn has_refused_stores(&self) -> bool {
        self.state.lock().has_refused_stores
    }

    /// The parts of a write-back that no direct write has overtaken.
    pub(in crate::fs) fn current_in(&self, ino: Ino, offsets: &Range<u64>) -> Vec<Range<u64>> {
        let parts = self.with_mappable(ino, |file| Some(file.direct_writes.current_in(offsets)));
        parts.unwrap_or_else(|| vec![offsets.clone()])
    }

    /// For a range that is punched, cut off or copied over. The kernel drops its whole pages, and may keep those at
    /// its ends, which need the room that the change has freed.
    pub(in crate::fs) fn note_dropped(&self, ino: Ino, offsets: Range<u64>) {
        let pages = offsets.start.next_multiple_of(block_bytes())..offsets.end - offsets.end % block_bytes();
        self.with_mappable(ino, |file| {
            if !pages.is_empty() {
                _ = [&mut file.cached, &mut file.exposed, &mut file.holes].map(|set| set.remove(&pages));
            }
            file.cached.within(&offsets).into_iter().for_each(|part| file.exposed.add(part));
            file.direct_writes.note_refreshed(offsets);
        });
    }

    /// Where a hole may lie under a dirty page.
    pub(in crate::fs) fn maybe_dirty(&self, ino: Ino) -> RangeSet<u64> {
        self.with_mappable(ino, |file| file.cached.as_set().clone())
    }

    /// What a change may use of the pledges, if it gives these offsets room of their own.
    pub(in crate::fs) fn pledged_to(&self, ino: Ino, offsets: &Range<u64>) -> u64 {
        if !self.is_any_mappable() {
            return 0;
        }
        let state = self.state.lock();
        state.files.get(&ino).filter(|_| !state.is_capped()).map_or(0, |file| length(file.exposed.within(offsets)))
    }

    /// Runs such a change, which returns the offsets. Their pledge stands until it is made, or others could take
    /// the room meanwhile.
    pub(in crate::fs) fn redeeming(&self, ino: Ino, change: impl FnOnce() -> Result<Range<u64>>) -> Result<Range<u64>> {
        if !self.is_any_mappable() {
            return change();
        }
        let sharings = self.state.lock().sharings_ended;
        let provided = change()?;
        self.with_mappings(|state| {
            state.edit(ino, |file| file.holes.remove(&provided));
            if state.sharings_begun == sharings {
                state.edit(ino, |file| file.exposed.remove(&provided));
            }
        });
        Ok(provided)
    }

    /// Runs a change that shares this range of a file, or else every file that snapshots cover. Refuses if there is no
    /// room for stores to what is cached of that.
    pub(in crate::fs) fn sharing<T>(
        &self,
        range: Option<(Ino, Range<u64>)>,
        change: impl FnOnce() -> T,
    ) -> Result<T, Shortfall> {
        let uncovered = || {
            let mut files = Vec::from_iter(self.state.lock().files.keys().copied().filter(|_| range.is_none()));
            files.retain(|&ino| self.files.attributes(ino).is_ok_and(|file| !file.is_covered()));
            files
        };
        let spared = uncovered();
        self.catalog.while_unchanged(|| {
            self.with_mappings(|state| {
                state.expose_within(state.cached_in(&range, &spared), || self.catalog.account.room_for_mappings())?;
                state.sharings_begun += 1;
                Ok(())
            })
        })?;
        let (outcome, spared) = (change(), uncovered());
        // A write may have redeemed some meanwhile.
        self.with_mappings(|state| {
            state.expose(state.cached_in(&range, &spared));
            state.sharings_ended += 1;
        });
        Ok(outcome)
    }

    /// Runs a change that compresses these offsets, after which a store to them takes room as if they were shared.
    pub(in crate::fs) fn compressing<T>(
        &self,
        ino: Ino,
        offsets: Range<u64>,
        change: impl FnOnce() -> T,
    ) -> Result<T, Shortfall> {
        if self.is_mappable(ino) {
            return self.sharing(Some((ino, offsets)), change);
        }
        let outcome = change();
        // It may have been opened meanwhile.
        if self.is_mappable(ino) {
            self.with_mappings(|state| {
                state.expose(state.cached_in(&Some((ino, offsets)), &[]));
                (state.sharings_begun, state.sharings_ended) = (state.sharings_begun + 1, state.sharings_ended + 1);
            });
        }
        Ok(outcome)
    }

    /// Withdraws the pledges for data that is no longer shared. Returns whether there were any.
    pub(in crate::fs) fn review_pledges(&self) -> bool {
        let (sharings, exposed) = self.with_mappings(|state| {
            let ranges = |(&ino, file): (&Ino, &Mappable)| (ino, file.exposed.as_set().clone());
            (state.sharings_ended, Vec::from_iter(state.files.iter().map(ranges)))
        });
        let mut withdrawn = 0;
        for (ino, offsets) in exposed.into_iter().flat_map(|(ino, set)| set.into_iter().map(move |it| (ino, it))) {
            let version = self.catalog.version();
            let Ok(needed) = self.files.unprovided(ino, offsets.clone()) else { continue };
            self.with_mappings(|state| {
                if state.sharings_begun == sharings && self.catalog.version() == version {
                    let needless = Vec::from_iter(RangeSet::from_iter(needed).gaps(&offsets));
                    state.edit(ino, |file| needless.iter().for_each(|it| withdrawn += length(file.exposed.remove(it))));
                }
            });
        }
        withdrawn > 0
    }

    /// A time that a program has chosen outlasts the write-back of pages that were dirty before,
    /// which is over once the file has been synced.
    pub fn set_stamped(&self, ino: Ino, is_stamped: bool) {
        self.with_mappable(ino, |file| file.stamped = is_stamped.then(|| self.catalog.uptime()));
    }

    /// Stores that were made before a flag forbade them are kept. Closing the file, as `chattr` does
    /// next, or syncing it writes them back.
    pub fn set_newly_protected(&self, ino: Ino, is_new: bool) {
        self.with_mappable(ino, |file| file.protected = is_new.then(|| self.catalog.uptime()));
    }

    /// Fails if pages were refused while this handle was open. The kernel reports that only to the
    /// first `close`, which may be another program's.
    pub fn check_kept(&self, ino: Ino, handle: u64) -> Result<()> {
        match self.with_mappable(ino, |file| file.refusal) {
            Some((errno, newest)) if handle <= newest => Err(errno),
            _ => Ok(()),
        }
    }
}
