//! Room that is kept for stores to mappings of files which a snapshot holds.
//!
//! A store to a page in the kernel's cache cannot be refused, and after a snapshot it takes new room. So
//! until such a file is closed or written over, nothing else may grow into the room that its cached pages
//! could need. Half the reserve counts towards that, and on large disks covers all of it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rangemap::RangeSet;

use super::snapshots::{Epoch, Holder};
use super::{Fs, Ino, Inode};
use crate::error::{Result, refuse};
use crate::locks::Mutex;
use crate::units::format_bytes;

/// A file with this many ranges keeps them until it is closed, and gets no more.
const RANGES_MAX: usize = 1 << 16;

#[derive(Default)]
pub struct Pledges {
    /// The files that are open for both reading and writing.
    files: Mutex<BTreeMap<Ino, Mappable>>,
    /// The most that the kernel could cache.
    memory_bytes: AtomicU64,
}

#[derive(Default)]
struct Mappable {
    handles: usize,
    /// What the file stored when a snapshot was last found to hold it.
    held_bytes: u64,
    /// The offsets that room is kept for, and their sum.
    offsets: RangeSet<u64>,
    offset_bytes: u64,
}

fn length(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

impl Mappable {
    fn add(&mut self, offsets: Range<u64>) {
        if !offsets.is_empty() {
            self.offset_bytes += length(&Vec::from_iter(self.offsets.gaps(&offsets)));
            self.offsets.insert(offsets);
        }
    }

    /// Returns the parts that were there.
    fn remove(&mut self, offsets: &Range<u64>) -> Vec<Range<u64>> {
        if offsets.is_empty() || self.offsets.len() >= RANGES_MAX {
            return Vec::new();
        }
        let clip = |range: &Range<u64>| range.start.max(offsets.start)..range.end.min(offsets.end);
        let parts = Vec::from_iter(self.offsets.overlapping(offsets).map(clip));
        self.offsets.remove(offsets.clone());
        self.offset_bytes -= length(&parts);
        parts
    }

    fn bytes(&self) -> u64 {
        self.offset_bytes.min(self.held_bytes)
    }
}

impl Fs {
    pub fn set_memory_bytes(&self, bytes: u64) {
        self.pledges.memory_bytes.store(bytes, Relaxed);
    }

    fn cacheable(&self, bytes: impl Iterator<Item = u64>) -> u64 {
        bytes.fold(0, u64::saturating_add).min(self.pledges.memory_bytes.load(Relaxed))
    }

    fn edit_pledge<T>(&self, ino: Ino, edit: impl FnOnce(&mut Mappable) -> T) -> Option<T> {
        let files = &mut *self.pledges.files.lock();
        let file = files.get_mut(&ino)?;
        let (before, outcome) = (file.bytes(), edit(file));
        let is_changed = file.bytes() != before;
        if file.handles == 0 {
            files.remove(&ino);
        }
        if is_changed {
            self.catalog.store.allocator.set_pledged(self.cacheable(files.values().map(Mappable::bytes)));
        }
        Some(outcome)
    }

    /// The file, if a snapshot has it.
    fn held_file(&self, ino: Ino) -> Option<Inode> {
        let holder = self.roster.has_had_any().then(|| self.catalog.view(|view| Holder::of(view, ino, Epoch::NOW)));
        holder?.ok().flatten().and_then(|_| self.attributes(ino).ok())
    }

    /// `is_cached` if the kernel may have any of its pages.
    fn pledge(&self, file: &Inode, is_cached: bool) {
        self.edit_pledge(file.ino, |pledge| {
            pledge.held_bytes = file.stored_bytes;
            pledge.add(0..if is_cached { file.size } else { 0 });
        });
    }

    pub fn note_mappable(&self, ino: Ino, is_cached: bool) {
        let mut files = self.pledges.files.lock();
        let handles = &mut files.entry(ino).or_default().handles;
        *handles += 1;
        let is_first = *handles == 1;
        drop(files);
        is_first.then(|| self.held_file(ino)).flatten().inspect(|file| self.pledge(file, is_cached));
    }

    pub fn note_unmappable(&self, ino: Ino) {
        self.edit_pledge(ino, |file| {
            file.handles -= 1;
            file.held_bytes *= u64::from(file.handles > 0);
        });
    }

    /// For offsets that the kernel is about to cache. Returns whether room is kept for stores to them all.
    pub fn pledge_for_read(&self, ino: Ino, offsets: Range<u64>) -> bool {
        let gaps = self.edit_pledge(ino, |file| {
            (file.held_bytes > 0 && file.offsets.len() < RANGES_MAX)
                .then(|| Vec::from_iter(file.offsets.gaps(&offsets)))
        });
        let Some(gaps) = gaps.flatten() else { return false };
        if gaps.is_empty() {
            return true;
        }
        let Ok(parts) = self.unprovided(ino, offsets) else { return false };
        let wanted = self.cacheable([self.catalog.store.allocator.pledged(), length(&parts)].into_iter());
        self.catalog.admission.has_room_to_write_back(wanted)
            && self.edit_pledge(ino, |file| parts.into_iter().for_each(|part| file.add(part))).is_some()
    }

    /// Runs a change that gives these offsets room of their own, or cuts them off. It may use what was kept.
    pub(super) fn redeeming<T, E>(
        &self,
        ino: Ino,
        offsets: Range<u64>,
        change: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let redeemed = self.roster.has_had_any().then(|| self.edit_pledge(ino, |file| file.remove(&offsets)));
        change().inspect_err(|_| {
            self.edit_pledge(ino, |file| redeemed.into_iter().flatten().flatten().for_each(|part| file.add(part)));
        })
    }

    fn mappable_files(&self) -> Vec<Ino> {
        self.pledges.files.lock().keys().copied().collect()
    }

    /// Those that a new snapshot would hold.
    fn named_mappable_files(&self) -> impl Iterator<Item = Inode> {
        self.mappable_files().into_iter().filter_map(|ino| self.attributes(ino).ok()).filter(|file| file.links > 0)
    }

    /// Refuses a snapshot whose pledges there is no room for.
    pub fn check_room_for_pledges(&self) -> Result<()> {
        let bytes = self.cacheable(self.named_mappable_files().map(|file| file.stored_bytes));
        if !self.catalog.admission.has_room_to_write_back(bytes) {
            refuse!(
                "programs may have {} of files mapped, and the volume would have no room for their stores; free some, or stop them",
                format_bytes(bytes)
            );
        }
        Ok(())
    }

    /// For after a snapshot has been made.
    pub(super) fn renew_pledges(&self) {
        self.named_mappable_files().for_each(|file| self.pledge(&file, true));
    }

    /// For after one has been deleted.
    pub(super) fn drop_needless_pledges(&self) {
        for ino in self.mappable_files().into_iter().filter(|&ino| self.held_file(ino).is_none()) {
            self.edit_pledge(ino, |file| file.held_bytes = 0);
        }
    }
}
