//! Room that is kept for stores to mappings of files which a snapshot holds.
//!
//! A store to a page in the kernel's cache cannot be refused, and after a snapshot it takes new room. So
//! from the snapshot until such a file is closed or written over, other files may not grow into the room
//! that its pages could need. The reserve counts towards that, and on large disks covers all of it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rangemap::RangeSet;

use super::snapshots::{Epoch, Holder};
use super::{Fs, Ino, Inode};
use crate::error::{Result, refuse};
use crate::locks::Mutex;
use crate::units::format_bytes;

/// A file whose writes have left this many ranges keeps the rest of its pledge until it is closed.
const RANGES_MAX: usize = 8192;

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
    /// The offsets that have not been written since the pledge, and their sum.
    unwritten: RangeSet<u64>,
    unwritten_bytes: u64,
    stored_bytes: u64,
}

impl Mappable {
    fn pledge(&mut self, file: &Inode) {
        self.unwritten = RangeSet::from_iter(Some(0..file.size).filter(|all| !all.is_empty()));
        (self.unwritten_bytes, self.stored_bytes) = (file.size, file.stored_bytes);
    }

    fn bytes(&self) -> u64 {
        self.unwritten_bytes.min(self.stored_bytes)
    }
}

impl Fs {
    pub fn set_memory_bytes(&self, bytes: u64) {
        self.pledges.memory_bytes.store(bytes, Relaxed);
    }

    fn cacheable(&self, bytes: impl Iterator<Item = u64>) -> u64 {
        bytes.fold(0, u64::saturating_add).min(self.pledges.memory_bytes.load(Relaxed))
    }

    /// `edit` returns whether a pledge may have changed.
    fn edit_pledges(&self, edit: impl FnOnce(&mut BTreeMap<Ino, Mappable>) -> bool) {
        let files = &mut self.pledges.files.lock();
        if edit(files) {
            self.catalog.store.allocator.set_pledged(self.cacheable(files.values().map(Mappable::bytes)));
        }
    }

    /// `is_cached` if the kernel keeps the pages that it has of the file.
    pub fn note_mappable(&self, ino: Ino, is_cached: bool) {
        let mut is_first = false;
        self.edit_pledges(|files| {
            let file = files.entry(ino).or_default();
            file.handles += 1;
            is_first = file.handles == 1;
            false
        });
        let is_held = || self.catalog.view(|view| Holder::of(view, ino, Epoch::NOW)).is_ok_and(|it| it.is_some());
        if is_first && is_cached && self.roster.has_had_any() && is_held() {
            self.pledge(self.attributes(ino).ok().as_slice());
        }
    }

    pub fn note_unmappable(&self, ino: Ino) {
        self.edit_pledges(|files| match files.get_mut(&ino) {
            Some(file) if file.handles > 1 => {
                file.handles -= 1;
                false
            }
            _ => files.remove(&ino).is_some_and(|file| file.bytes() > 0),
        });
    }

    /// These offsets have data of their own, so another store to them frees as much as it takes.
    pub(super) fn redeem_pledge(&self, ino: Ino, offsets: Range<u64>) {
        if self.roster.has_had_any() {
            self.edit_pledges(|files| {
                let Some(file) = files.get_mut(&ino).filter(|file| file.unwritten.len() < RANGES_MAX) else {
                    return false;
                };
                let overlap = |range: &Range<u64>| range.end.min(offsets.end) - range.start.max(offsets.start);
                let bytes: u64 = file.unwritten.overlapping(&offsets).map(overlap).sum();
                file.unwritten.remove(offsets);
                file.unwritten_bytes -= bytes;
                bytes > 0
            });
        }
    }

    fn mappable_files(&self) -> Vec<Inode> {
        let open = Vec::from_iter(self.pledges.files.lock().keys().copied());
        open.into_iter().filter_map(|ino| self.attributes(ino).ok()).collect()
    }

    fn pledge(&self, inodes: &[Inode]) {
        self.edit_pledges(|files| {
            inodes.iter().for_each(|inode| files.get_mut(&inode.ino).into_iter().for_each(|file| file.pledge(inode)));
            true
        });
    }

    /// Refuses a snapshot whose pledges there is no room for.
    pub fn check_room_for_pledges(&self) -> Result<()> {
        let bytes = self.cacheable(self.mappable_files().iter().map(|file| file.stored_bytes));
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
        self.pledge(&self.mappable_files());
    }

    /// For after the last one has been deleted.
    pub(super) fn drop_pledges(&self) {
        self.edit_pledges(|files| {
            files.values_mut().for_each(|file| file.stored_bytes = 0);
            true
        });
    }
}
