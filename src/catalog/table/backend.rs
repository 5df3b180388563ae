//! The file that redb thinks it has.
//!
//! Its writes stay in memory. They are *scratch* until redb has committed, then *unsaved* until a
//! checkpoint has made them durable all at once. So redb never sees a torn or failed write.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use redb::{BackendError, StorageBackend};

use super::tree::Pages;
use crate::error::Result;
use crate::locks::{Mutex, RwLock};
use crate::store::{PAGE, PageChanges, Store};

/// Enough for some billions of files.
const FILE_BYTES_MAX: u64 = 1 << 42;

fn unchanged(len: u64) -> PageChanges {
    PageChanges { len, pages_kept: u64::MAX, pages: BTreeMap::new() }
}

/// The file as redb last committed it.
pub struct CommittedFile {
    store: Arc<Store>,
    /// What is added to a page's number to find it in the store.
    first_page: u64,
    unsaved: RwLock<PageChanges>,
    /// The last page that the store could not give.
    failed_page: Mutex<Option<u64>>,
}

/// Copies the page if these changes say what it holds.
fn find(changes: &PageChanges, number: u64, out: &mut [u8; PAGE]) -> bool {
    match changes.pages.get(&number) {
        Some(page) => *out = **page,
        None if number >= changes.pages_kept => out.fill(0),
        None => return false,
    }
    true
}

impl CommittedFile {
    pub fn new(store: &Arc<Store>, first_page: u64, len: u64) -> CommittedFile {
        let unsaved = RwLock::new(unchanged(len));
        CommittedFile { store: store.clone(), first_page, unsaved, failed_page: Mutex::default() }
    }

    pub fn len(&self) -> u64 {
        self.unsaved.read().len
    }

    pub fn read(&self, number: u64, out: &mut [u8; PAGE]) -> Result<()> {
        self.peek(number, out).inspect_err(|_| *self.failed_page.lock() = Some(number))
    }

    /// A read whose failure calls for no salvage.
    pub(super) fn peek(&self, number: u64, out: &mut [u8; PAGE]) -> Result<()> {
        let is_unsaved = find(&self.unsaved.read(), number, out);
        if is_unsaved { Ok(()) } else { self.store.log.pages.read(self.first_page + number, out) }
    }

    pub fn unsaved_pages(&self) -> Vec<u64> {
        self.unsaved.read().pages.keys().copied().collect()
    }

    /// Has `save` give the unsaved pages to the store. redb must not commit meanwhile.
    pub(super) fn save(&self, save: impl FnOnce(&PageChanges) -> Result<()>) -> Result<()> {
        let changes = self.unsaved.read().clone();
        save(&changes)?;
        *self.unsaved.write() = unchanged(changes.len);
        Ok(())
    }

    /// Becomes the other file, whose staged pages the store has just adopted.
    pub(super) fn take_over(&self, other: &CommittedFile) {
        *self.unsaved.write() = other.unsaved.read().clone();
        *self.failed_page.lock() = None;
    }

    pub fn has_failed(&self) -> bool {
        self.failed_page.lock().is_some()
    }

    pub fn take_failed_page(&self) -> Option<u64> {
        self.failed_page.lock().take()
    }
}

/// Only the pages that have changed.
impl Pages for PageChanges {
    fn page_count(&self) -> u64 {
        self.len / PAGE as u64
    }

    fn page(&self, number: u64) -> Result<Option<Box<[u8; PAGE]>>> {
        Ok(self.pages.get(&number).map(|page| Box::new(**page)))
    }
}

/// The file as one opening of redb sees it.
#[derive(Clone)]
pub struct Backend {
    committed: Arc<CommittedFile>,
    scratch: Arc<RwLock<PageChanges>>,
}

impl std::fmt::Debug for Backend {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "the catalog of volume {}", self.committed.store.volume())
    }
}

impl Backend {
    pub fn new(committed: &Arc<CommittedFile>) -> Backend {
        Backend { committed: committed.clone(), scratch: Arc::new(RwLock::new(unchanged(committed.len()))) }
    }

    /// redb has committed what it wrote.
    pub fn keep_scratch(&self) {
        let (mut scratch, mut unsaved) = (self.scratch.write(), self.committed.unsaved.write());
        let len = scratch.len;
        let mut newer = std::mem::replace(&mut *scratch, unchanged(len));
        unsaved.pages.split_off(&newer.pages_kept);
        unsaved.pages.append(&mut newer.pages);
        (unsaved.len, unsaved.pages_kept) = (len, unsaved.pages_kept.min(newer.pages_kept));
    }

    fn page(&self, number: u64, out: &mut [u8; PAGE]) -> Result<()> {
        let is_scratch = find(&self.scratch.read(), number, out);
        if is_scratch { Ok(()) } else { self.committed.read(number, out) }
    }

    /// Each page that the range touches, with the part of the page and the part of the range.
    fn parts(&self, offset: u64, len: usize) -> io::Result<impl Iterator<Item = (u64, Range<usize>, Range<usize>)>> {
        if offset.checked_add(len as u64).is_none_or(|end| end > self.scratch.read().len) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut done = 0;
        Ok(std::iter::from_fn(move || {
            let at = offset + done as u64;
            let within = (at % PAGE as u64) as usize;
            let step = (len - done).min(PAGE - within);
            done += step;
            (step > 0).then_some((at / PAGE as u64, within..within + step, done - step..done))
        }))
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.scratch.read().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut page = [0; PAGE];
        for (number, within, part) in self.parts(offset, out.len())? {
            self.page(number, &mut page).map_err(io::Error::other)?;
            out[part].copy_from_slice(&page[within]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        for (number, within, part) in self.parts(offset, data.len())? {
            let mut page = [0; PAGE];
            if within.len() < PAGE {
                self.page(number, &mut page).map_err(io::Error::other)?;
            }
            page[within].copy_from_slice(&data[part]);
            self.scratch.write().pages.insert(number, Arc::new(page));
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        if len > FILE_BYTES_MAX || !len.is_multiple_of(PAGE as u64) {
            return Err(io::Error::other(format!("the catalog cannot be {len} bytes long")).into());
        }
        let mut scratch = self.scratch.write();
        if len < scratch.len {
            scratch.pages.split_off(&(len / PAGE as u64));
            scratch.pages_kept = scratch.pages_kept.min(len / PAGE as u64);
        }
        scratch.len = len;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }
}
