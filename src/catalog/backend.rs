//! The file that redb thinks it has.
//!
//! Its writes stay in memory. They are *scratch* until redb has committed, then *settled* until a
//! checkpoint has made them durable all at once. So redb never sees a torn or failed write.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use redb::{BackendError, StorageBackend};

use crate::store::{PAGE, PageChanges, Store};

/// Enough for some billions of files.
const FILE_BYTES_MAX: u64 = 1 << 42;

pub type Shared = Arc<RwLock<PageChanges>>;

pub fn unchanged(len: u64) -> PageChanges {
    PageChanges { len, pages_kept: u64::MAX, pages: BTreeMap::new() }
}

/// Moves the scratch pages to the settled ones.
pub fn settle(scratch: &Shared, settled: &Shared) {
    let (mut scratch, mut settled) = (scratch.write(), settled.write());
    let len = scratch.len;
    let mut newer = std::mem::replace(&mut *scratch, unchanged(len));
    settled.pages.split_off(&newer.pages_kept);
    settled.pages.append(&mut newer.pages);
    (settled.len, settled.pages_kept) = (len, settled.pages_kept.min(newer.pages_kept));
}

pub struct Backend {
    pub store: Arc<Store>,
    pub scratch: Shared,
    pub settled: Shared,
    /// What is added to a page's number to find it in the store.
    pub first_page: u64,
    /// The last page that the store could not give.
    pub failed_page: Arc<Mutex<Option<u64>>>,
}

impl std::fmt::Debug for Backend {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "the catalog of volume {}", self.store.context.volume)
    }
}

impl Backend {
    pub fn page(&self, number: u64, out: &mut [u8; PAGE]) -> crate::error::Result<()> {
        for layer in [&self.scratch, &self.settled] {
            let layer = layer.read();
            if let Some(page) = layer.pages.get(&number) {
                *out = **page;
                return Ok(());
            } else if number >= layer.pages_kept {
                out.fill(0);
                return Ok(());
            }
        }
        self.store.pages.read(self.first_page + number, out).inspect_err(|_| *self.failed_page.lock() = Some(number))
    }

    /// Each page that the range touches, with the part of the page and the part of the range.
    fn parts(
        &self,
        offset: u64,
        len: usize,
    ) -> io::Result<impl Iterator<Item = (u64, std::ops::Range<usize>, std::ops::Range<usize>)>> {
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
