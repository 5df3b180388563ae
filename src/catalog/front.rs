//! The table as applications see it, and atomic changes to it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLockReadGuard;
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

use super::base::Base;
use super::heap::Heap;
use super::overlay::{Layers, Overlay, Value, corrupt, decode};
use super::{Catalog, Entry, Need, Tables};
use crate::error::{Error, Result};
use crate::store::JOURNAL_RECORD_BYTES_MAX;

pub const COUNTERS_KEY: &[u8] = b"N";

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    pub next_address: u64,
    /// Bytes of data that have a reference.
    pub used: u64,
    /// Records of data that has more than one.
    pub shared_records: u64,
}

pub struct Front {
    pub active: Overlay,
    /// What the commit under way, or the one that failed, is to write.
    pub frozen: Arc<Overlay>,
    pub counters: Counters,
    /// Bytes promised to files beyond those in use.
    pub reserved: u64,
    /// Addresses that lost their last reference. They keep their places until the next commit.
    pub freed: Vec<Range<u64>>,
    /// Addresses that lost a reference to anything but a deletion. After a crash, a file that the user
    /// wants would need them.
    pub superseded: RangeSet<u64>,
    pub heap: Heap,
    /// Counts changes.
    pub version: u64,
    /// The version of the last change that was not housekeeping.
    pub files_version: u64,
    /// `None` once the changes since the last sync are too many for the journal.
    pub unlogged: Option<Unlogged>,
    pub is_closed: bool,
}

/// What has changed since the last journal record or commit.
#[derive(Default)]
pub struct Unlogged {
    pub keys: BTreeSet<Vec<u8>>,
    pub first_freed: usize,
    pub first_address: u64,
}

impl Counters {
    pub fn load(base: &Base) -> Result<Option<Counters>> {
        base.get(COUNTERS_KEY)?.map(|bytes| decode::<Counters>(&bytes)?.check()).transpose()
    }

    pub fn check(self) -> Result<Counters> {
        let is_sane = self.next_address < 1 << 63 && self.used <= self.next_address && self.shared_records <= self.used;
        if is_sane { Ok(self) } else { Err(corrupt()) }
    }
}

impl Front {
    pub fn new(store: &crate::store::Store) -> Front {
        Front {
            active: Overlay::default(),
            frozen: Arc::default(),
            counters: Counters::default(),
            reserved: 0,
            freed: Vec::new(),
            superseded: RangeSet::new(),
            heap: Heap::new(store),
            version: 0,
            files_version: 0,
            unlogged: None,
            is_closed: false,
        }
    }

    /// The bytes that `df` shows as used.
    pub fn claimed(&self) -> u64 {
        self.counters.used + self.reserved
    }

    /// The memory that its uncommitted records take.
    pub fn weight(&self) -> u64 {
        // A freed range becomes a few records when it is committed.
        (self.active.bytes() + self.frozen.bytes() + self.freed.len() * 256) as u64
    }

    pub fn start_logging(&mut self) {
        self.unlogged = Some(Unlogged {
            first_freed: self.freed.len(),
            first_address: self.counters.next_address,
            ..Unlogged::default()
        });
    }

    fn layers<'a>(&'a self, base: &'a Base) -> Layers<'a, 2> {
        Layers { overlays: [&self.active, &self.frozen], base }
    }
}

/// A consistent view. It blocks changes, so drop it before reading file data.
pub struct View<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) front: RwLockReadGuard<'a, Front>,
}

/// One atomic change.
pub struct Txn<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) front: &'a mut Front,
    undo: Vec<(Vec<u8>, Option<Value>)>,
    need: Need,
    pub(super) is_deletion: bool,
    claimed_before: u64,
    /// By how much the change would have grown, if it was refused for that.
    refused_growth: Option<u64>,
}

macro_rules! read_through_the_front {
    ($reader:ident) => {
        impl Tables for $reader<'_> {
            fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
                self.front.layers(&self.catalog.base).get(key)
            }

            fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Entry>> {
                self.front.layers(&self.catalog.base).last(from, to)
            }

            fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Entry>> {
                self.front.layers(&self.catalog.base).scan(from, to, limit)
            }
        }
    };
}
read_through_the_front!(View);
read_through_the_front!(Txn);

impl Txn<'_> {
    pub fn put(&mut self, key: &[u8], value: Vec<u8>) {
        self.set(key, Some(value));
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.set(key, None);
    }

    fn set(&mut self, key: &[u8], value: Value) {
        self.undo.push((key.into(), self.front.active.set(key, value)));
    }

    /// While a disk is away, refuses a change to a page that only that disk could give. No commit
    /// could succeed after it.
    fn check_pages(&self) -> Result<()> {
        let mut new_keys = self.undo.iter().filter(|(_, old)| old.is_none()).map(|(key, _)| key);
        match new_keys.clone().next().is_some() && self.catalog.store.members.view().is_any_voter_away() {
            true => new_keys.try_for_each(|key| self.catalog.base.get(key).map(drop)),
            false => Ok(()),
        }
    }

    /// Says that the user wants what this change releases gone, whatever happens to other changes.
    pub fn mark_as_deletion(&mut self) {
        self.is_deletion = true;
    }

    /// Refuses `bytes` more if the change would then grow past what `df` shows. What it has freed
    /// so far counts against them.
    pub fn check_room(&mut self, bytes: u64) -> Result<()> {
        let claimed = self.front.claimed().saturating_add(bytes);
        let is_limited = claimed > self.claimed_before && !matches!(self.need, Need::WriteBack(_));
        let store = &self.catalog.store;
        if is_limited && claimed > store.allocator.rooms().capacity() {
            self.refused_growth = Some(claimed - self.claimed_before);
            return Err(Error::Full);
        }
        Ok(())
    }

    /// Stores file data with one reference, and returns its address. Addresses are never reused,
    /// and consecutive calls return adjacent ones, so extents can merge.
    pub fn store(&mut self, bytes: &[u8]) -> Result<u64> {
        self.check_room(bytes.len() as u64)?;
        let address = self.front.counters.next_address;
        self.front.append(&self.catalog.store, bytes)?;
        self.front.counters.used += bytes.len() as u64;
        Ok(address)
    }
}

impl Catalog {
    pub fn view(&self) -> View<'_> {
        View { catalog: self, front: self.front.read() }
    }

    /// Runs `change` alone, and undoes it if it fails. May wait for memory, for the cleaner or for
    /// disks, and then run it again, so hold no view. Keep one change to some thousands of keys.
    pub fn change<T, E: From<Error>>(
        &self,
        need: Need,
        mut change: impl FnMut(&mut Txn) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut growth = 0;
        loop {
            let mut front = self.admit(need, growth)?;
            let checked = |txn: &mut Txn| change(txn).and_then(|value| Ok(txn.check_pages().map(|()| value)?));
            match self.apply(&mut front, need, checked) {
                (Err(_), Some(refused)) => growth = refused,
                (result, _) => return result,
            }
        }
    }

    /// Also returns the growth that was refused, if any.
    pub(super) fn apply<T, E>(
        &self,
        front: &mut Front,
        need: Need,
        change: impl FnOnce(&mut Txn) -> Result<T, E>,
    ) -> (Result<T, E>, Option<u64>) {
        let (counters, reserved, freed) = (front.counters, front.reserved, front.freed.len());
        let claimed_before = front.claimed();
        let mut txn = Txn {
            catalog: self,
            front,
            undo: Vec::new(),
            need,
            is_deletion: false,
            claimed_before,
            refused_growth: None,
        };
        let result = change(&mut txn);
        let Txn { mut undo, refused_growth, .. } = txn;
        if result.is_err() {
            undo.drain(..).rev().for_each(|(key, old)| front.active.restore(&key, old));
            // Stored data cannot be taken back, so it is freed instead.
            let stored = counters.next_address..front.counters.next_address;
            (front.counters, front.reserved) = (Counters { next_address: stored.end, ..counters }, reserved);
            front.freed.truncate(freed);
            front.freed.extend(Some(stored).filter(|stored| !stored.is_empty()));
        }
        if !undo.is_empty() || front.counters != counters {
            front.version += 1;
            if !matches!(need, Need::Housekeeping) {
                front.files_version = front.version;
            }
            self.publish_counts(front);
            self.store.context.note_use();
            front.unlogged.iter_mut().for_each(|unlogged| unlogged.keys.extend(undo.drain(..).map(|(key, _)| key)));
            front.unlogged.take_if(|unlogged| unlogged.keys.len() > JOURNAL_RECORD_BYTES_MAX / 128);
        }
        (result, refused_growth)
    }

    pub(super) fn publish_counts(&self, front: &Front) {
        self.claimed.store(front.claimed(), Relaxed);
        self.reserved.store(front.reserved, Relaxed);
    }
}
