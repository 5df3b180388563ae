//! What can be known of shared mappings, whose stores are the only changes that reach us late.
//!
//! FUSE says nothing of `mmap`. But a writable shared mapping needs a file that is open for both
//! reading and writing, keeps it open, and is written back when it ends. And a page must be in the
//! kernel's cache before it can be dirtied. So we follow such opens, and the holes read meanwhile.
//! We never ask the kernel to write pages back: a thread of ours that waited for that could not be
//! killed.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::locks::Mutex;
use nix::errno::Errno;
use rangemap::RangeSet;

use super::handle::Handle;
use crate::fs::{Ino, Origin};

/// Past this many, a file's ranges become one.
const RANGES_MAX: usize = 8192;
/// The kernel writes a dirty page back after about half of this.
const DIRTY_FOR_MAX: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Mappings(Mutex<MappedFiles>);

#[derive(Default)]
struct MappedFiles {
    files: HashMap<Ino, Mappable>,
    last_handle: u64,
    write_backs_running: usize,
    last_write_back: Option<Instant>,
}

/// A file that is open for reading and writing.
#[derive(Default)]
struct Mappable {
    handles: usize,
    /// The holes that the kernel has read into its cache since the first of them was opened.
    cached: RangeSet<u64>,
    /// The same for holes and shared data without a reservation, while room was short.
    exposed: RangeSet<u64>,
    /// Some of its pages have been written back.
    is_mapped: bool,
    /// When a program last chose its modification time.
    stamped: Option<Instant>,
    /// When `chattr` protected it, until the pages that were dirty by then have been written back.
    protected: Option<Instant>,
    /// Why pages were last refused, and the newest handle then.
    refusal: Option<(Errno, u64)>,
}

fn add(set: &mut RangeSet<u64>, ranges: Vec<Range<u64>>) {
    set.extend(ranges);
    if set.len() > RANGES_MAX
        && let Some((first, last)) = set.first().zip(set.last())
    {
        set.insert(first.start..last.end);
    }
}

/// A set that could not be split further stays too large, which errs on the safe side.
fn remove(set: &mut RangeSet<u64>, range: Range<u64>) {
    let splits = set.get(&range.start).is_some_and(|whole| whole.start < range.start && range.end < whole.end);
    if !splits || set.len() < RANGES_MAX {
        set.remove(range);
    }
}

impl Mappings {
    /// Returns the handle's number, and whether it is the file's only such handle.
    pub fn open(&self, ino: Ino) -> (u64, bool) {
        let state = &mut *self.0.lock();
        let file = state.files.entry(ino).or_default();
        (file.handles, state.last_handle) = (file.handles + 1, state.last_handle + 1);
        (state.last_handle, file.handles == 1)
    }

    pub fn release(&self, ino: Ino) {
        let files = &mut self.0.lock().files;
        match files.get_mut(&ino) {
            Some(file) if file.handles > 1 => file.handles -= 1,
            _ => drop(files.remove(&ino)),
        }
    }

    fn with<T: Default>(&self, ino: Ino, work: impl FnOnce(&mut Mappable) -> T) -> T {
        self.0.lock().files.get_mut(&ino).map(work).unwrap_or_default()
    }

    pub fn is_mappable(&self, ino: Ino) -> bool {
        self.with(ino, |_| true)
    }

    pub fn is_any_mappable(&self) -> bool {
        !self.0.lock().files.is_empty()
    }

    /// Notes holes that are read into the kernel's cache.
    pub fn note_cached(&self, ino: Ino, holes: Vec<Range<u64>>) {
        self.with(ino, |file| add(&mut file.cached, holes));
    }

    /// Notes the parts of a read that a store would need new room for, if `admit` agrees. That is
    /// given the bytes of all such parts that may be cached, in this file and in those known to be
    /// mapped, and whether this is one of them.
    pub fn expose(&self, ino: Ino, parts: Vec<Range<u64>>, admit: impl FnOnce(u64, bool) -> bool) -> bool {
        let state = self.0.lock();
        let Some(file) = state.files.get(&ino) else { return true };
        let files = state.files.iter().filter(|(other, file)| **other == ino || file.is_mapped);
        let known = files.flat_map(|(_, file)| file.exposed.iter().cloned());
        let new = parts.iter().flat_map(|part| file.exposed.gaps(part));
        let bytes = known.chain(new).fold(0, |sum: u64, part| sum.saturating_add(part.end - part.start));
        let is_mapped = file.is_mapped;
        drop(state);
        let is_admitted = admit(if parts.is_empty() { 0 } else { bytes }, is_mapped);
        if is_admitted {
            self.with(ino, |file| add(&mut file.exposed, parts));
        }
        is_admitted
    }

    /// These offsets have been given data of their own.
    pub fn note_written(&self, ino: Ino, offsets: Range<u64>) {
        if !offsets.is_empty() {
            self.with(ino, |file| remove(&mut file.exposed, offsets));
        }
    }

    /// The kernel drops the pages of a range that is punched or cut off.
    pub fn note_dropped(&self, ino: Ino, offsets: Range<u64>) {
        let page = rustix::param::page_size() as u64;
        let pages = offsets.start.next_multiple_of(page)..offsets.end - offsets.end % page;
        if !pages.is_empty() {
            self.with(ino, |file| [&mut file.cached, &mut file.exposed].map(|set| remove(set, pages.clone())));
        }
    }

    /// Where a hole may lie under a dirty page.
    pub fn maybe_dirty(&self, ino: Ino) -> RangeSet<u64> {
        self.with(ino, |file| file.cached.clone())
    }

    /// A time that a program has chosen outlasts the write-back of pages that were dirty before,
    /// which is over once the file has been synced.
    pub fn set_stamped(&self, ino: Ino, is_stamped: bool) {
        self.with(ino, |file| file.stamped = is_stamped.then(Instant::now));
    }

    /// Stores that were made before a flag forbade them are kept. Closing the file, as `chattr` does
    /// next, or syncing it writes them back.
    pub fn set_newly_protected(&self, ino: Ino, is_new: bool) {
        self.with(ino, |file| file.protected = is_new.then(Instant::now));
    }

    /// Runs the write of some dirty pages. Also returns whether it is the file's first refusal.
    pub fn write_back<T>(&self, ino: Ino, write: impl FnOnce(Origin) -> Result<T, Errno>) -> (Result<T, Errno>, bool) {
        self.0.lock().write_backs_running += 1;
        let is_recent = |event: Option<Instant>| event.is_some_and(|event| event.elapsed() < DIRTY_FOR_MAX);
        let (keep_modified, despite_flags) = self.with(ino, |file| {
            file.is_mapped = true;
            (is_recent(file.stamped), is_recent(file.protected))
        });
        let outcome = write(Origin::Mapping { keep_modified, despite_flags });
        let state = &mut *self.0.lock();
        (state.write_backs_running, state.last_write_back) = (state.write_backs_running - 1, Some(Instant::now()));
        let is_first = match (&outcome, state.files.get_mut(&ino)) {
            (Err(errno), Some(file)) => file.refusal.replace((*errno, state.last_handle)).is_none(),
            _ => outcome.is_err(),
        };
        (outcome, is_first)
    }

    /// Fails if pages were refused while this handle was open. The kernel reports that only to the
    /// first `close`, which may be another program's.
    pub fn check_kept(&self, ino: Ino, handle: Handle) -> Result<(), Errno> {
        match self.with(ino, |file| file.refusal) {
            Some((errno, newest)) if handle.mappable.is_some_and(|number| number <= newest) => Err(errno),
            _ => Ok(()),
        }
    }

    /// When pages last arrived, which is now while some are being written.
    pub fn last_write_back(&self) -> Option<Instant> {
        let state = self.0.lock();
        if state.write_backs_running > 0 { Some(Instant::now()) } else { state.last_write_back }
    }
}
