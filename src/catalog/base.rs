//! The table as redb last committed it.
//!
//! One failed read makes redb refuse everything after it. Opening it again loses nothing, since
//! its failed writes are only scratch, so an unreadable page costs just the requests that need it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, StorageError, TableDefinition};

use super::backend::{self, Backend, Shared};
use super::overlay::Overlay;
use super::salvage::{self, Damaged, Gaps, Pages, Search};
use crate::error::{Error, Result, contain};
use crate::store::{PAGE, PageChanges, STAGED_PAGES, Store, Urgency};

pub const TABLE_NAME: &str = "catalog";
const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new(TABLE_NAME);

pub type Table = ReadOnlyTable<&'static [u8], &'static [u8]>;

struct Instance {
    database: Database,
    scratch: Shared,
}

pub struct Base {
    store: Arc<Store>,
    /// Held to write, and to open again.
    instance: Mutex<Option<Instance>>,
    /// With how many times redb has been opened.
    snapshot: RwLock<(u64, Option<Table>)>,
    settled: Shared,
    /// Where the store has its file: at zero, or among the staged pages.
    first_page: AtomicU64,
    failed_page: Arc<Mutex<Option<u64>>>,
}

/// A new file that holds the records which survive in the old one. What is not among these pages
/// is staged in the store.
pub struct Replacement {
    pages: PageChanges,
    gaps: Gaps,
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

fn failed(error: impl Into<redb::Error>) -> Error {
    match error.into() {
        redb::Error::Io(_) | redb::Error::PreviousIo => Error::Unreadable,
        other => Error::Corrupt(other.to_string()),
    }
}

/// redb trusts its pages, and panics on one that makes no sense.
fn guarded<T, E: From<StorageError>>(work: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
    contain(work).unwrap_or_else(|| Err(StorageError::Corrupted("a page makes no sense".into()).into()))
}

impl Drop for Base {
    fn drop(&mut self) {
        // Closing writes, and so reads.
        contain(|| drop((self.snapshot.get_mut().1.take(), self.instance.get_mut().take())));
    }
}

impl Instance {
    fn snapshot(&self) -> Result<Table> {
        guarded::<_, redb::Error>(|| Ok(self.database.begin_read()?.open_table(TABLE)?)).map_err(failed)
    }

    fn write(&self, overlays: &[&Overlay]) -> Result<(), redb::Error> {
        let mut transaction = self.database.begin_write()?;
        // Saves the allocator's state, without which a mount would walk the whole table.
        transaction.set_quick_repair(true);
        let mut table = transaction.open_table(TABLE)?;
        for (key, value) in overlays.iter().flat_map(|overlay| overlay.iter()) {
            match value {
                Some(value) => drop(table.insert(key.as_slice(), value.as_slice())?),
                None => drop(table.remove(key.as_slice())?),
            }
        }
        drop(table);
        Ok(transaction.commit()?)
    }
}

impl Base {
    /// Reads nothing until it is first used.
    pub fn new(store: &Arc<Store>) -> Base {
        Base::at(store, 0, store.pages.len())
    }

    fn at(store: &Arc<Store>, first_page: u64, len: u64) -> Base {
        Base {
            store: store.clone(),
            instance: Mutex::default(),
            snapshot: RwLock::default(),
            settled: Arc::new(RwLock::new(backend::unchanged(len))),
            first_page: first_page.into(),
            failed_page: Arc::default(),
        }
    }

    fn backend(&self) -> Backend {
        Backend {
            store: self.store.clone(),
            scratch: Arc::new(RwLock::new(backend::unchanged(self.settled.read().len))),
            settled: self.settled.clone(),
            first_page: self.first_page.load(SeqCst),
            failed_page: self.failed_page.clone(),
        }
    }

    /// Until the next read or write, which opens it again.
    fn close(&self, instance: &mut Option<Instance>) {
        let mut snapshot = self.snapshot.write();
        *snapshot = (snapshot.0 + 1, None);
        contain(|| drop(instance.take()));
    }

    fn reopen(&self, instance: &mut Option<Instance>) -> Result<()> {
        self.close(instance);
        let backend = self.backend();
        let (scratch, len) = (backend.scratch.clone(), self.settled.read().len);
        let cache_bytes = (self.store.context.options.cache_bytes / 4) as usize;
        let database = guarded(|| Database::builder().set_cache_size(cache_bytes).create_with_backend(backend));
        let opened = instance.insert(Instance { database: database.map_err(failed)?, scratch });
        if len == 0 {
            opened.write(&[]).map_err(failed)?;
        }
        self.snapshot.write().1 = Some(opened.snapshot()?);
        Ok(())
    }

    pub fn read<T>(&self, read: impl Fn(&Table) -> Result<T, StorageError>) -> Result<T> {
        let mut is_last_try = false;
        loop {
            let snapshot = self.snapshot.read();
            let (opened, result) = (snapshot.0, snapshot.1.as_ref().map(|table| guarded(|| read(table))));
            drop(snapshot);
            let had_table = result.is_some();
            match result {
                Some(Ok(value)) => return Ok(value),
                // Someone else's failure is no reason for this read to fail.
                None | Some(Err(StorageError::PreviousIo)) => {}
                Some(Err(error)) if is_last_try => return Err(failed(error)),
                Some(Err(_)) => is_last_try = true,
            }
            let mut instance = self.instance.lock();
            let snapshot = self.snapshot.read();
            let is_current = snapshot.0 == opened && (had_table || snapshot.1.is_none());
            drop(snapshot);
            if is_current {
                self.reopen(&mut instance)?;
            }
        }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(|table| Ok(table.get(key)?.map(|value| value.value().to_vec())))
    }

    /// Commits the overlays to redb. Reads see them when this returns.
    pub fn write(&self, overlays: &[&Overlay]) -> Result<()> {
        let mut instance = self.instance.lock();
        let attempt = |instance: &Option<Instance>| {
            let instance = instance.as_ref().ok_or(Error::Unreadable)?;
            guarded(|| instance.write(overlays)).map_err(failed)?;
            backend::settle(&instance.scratch, &self.settled);
            self.snapshot.write().1 = Some(instance.snapshot()?);
            Ok(())
        };
        attempt(&instance).or_else(|_: Error| {
            self.reopen(&mut instance)?;
            attempt(&instance).inspect_err(|_| drop(self.reopen(&mut instance)))
        })
    }

    /// Makes what redb has committed durable. No `write` may run meanwhile.
    pub fn checkpoint(&self, changes_files: bool, urgency: Urgency) -> Result<()> {
        let changes = self.settled.read().clone();
        self.store.checkpointer.checkpoint(&changes, &salvage::allocator_pages(&changes)?, changes_files, urgency)?;
        *self.settled.write() = backend::unchanged(changes.len);
        Ok(())
    }

    /// Whether any read has failed since [`Base::is_any_page_lost`] last found none.
    pub fn has_failed(&self) -> bool {
        self.failed_page.lock().is_some()
    }

    /// Tries the page that last failed again.
    pub fn is_any_page_lost(&self) -> bool {
        let failed = self.failed_page.lock().take();
        let is_lost = |page| self.backend().page(page, &mut [0; PAGE]) == Err(Error::Unreadable);
        failed.is_some_and(is_lost) || self.store.pages.confirm_lost()
    }

    /// No `write` may run meanwhile, nor until the replacement has been used. `earlier` goes back
    /// to the last transaction that can be found without the header.
    pub fn copy_survivors(&self, earlier: bool) -> Result<Replacement> {
        let old = Damaged::new(self.backend())?;
        let mut recent = self.store.pages.written_since(0);
        recent.extend(self.settled.read().pages.keys());
        let all = Vec::from_iter(1..if earlier { old.page_count() } else { 0 });
        let search = if earlier { Search::Earlier(&all) } else { Search::Newest(&recent) };
        let (new, budget) =
            (Base::at(&self.store, STAGED_PAGES, 0), self.store.context.options.cache_bytes as usize / 8);
        let mut batch = Overlay::default();
        let gaps = salvage::each_leaf(&old, search, |leaf| {
            leaf.entries().for_each(|(key, value)| drop(batch.set(key, Some(value.into()))));
            if batch.bytes() > budget {
                new.write(&[&std::mem::take(&mut batch)])?;
                new.stage()?;
            }
            Ok(())
        });
        let gaps = gaps.and_then(|gaps| new.write(&[&batch]).and_then(|()| old.confirm()).map(|()| gaps));
        let pages = new.settled.read().clone();
        drop(new);
        gaps.map(|gaps| Replacement { pages, gaps }).inspect_err(|_| self.store.checkpointer.drop_staged())
    }

    /// Moves a new file's pages out of memory, if the disks may be written.
    fn stage(&self) -> Result<()> {
        if !self.store.context.is_read_only() {
            let changes = self.settled.read().clone();
            self.store.checkpointer.stage(&changes)?;
            *self.settled.write() = backend::unchanged(changes.len);
        }
        Ok(())
    }

    /// Runs `mend` on the replacement, and keeps that only if it succeeds.
    pub fn with_replacement(&self, replacement: Replacement, mend: impl FnOnce(&Gaps) -> Result<()>) -> Result<()> {
        let mut instance = self.instance.lock();
        self.close(&mut instance);
        let old = std::mem::replace(&mut *self.settled.write(), replacement.pages);
        self.first_page.store(STAGED_PAGES, SeqCst);
        drop(instance);

        let mended = mend(&replacement.gaps);
        let mut instance = self.instance.lock();
        self.close(&mut instance);
        self.first_page.store(0, SeqCst);
        if mended.is_ok() {
            self.store.checkpointer.adopt_staged();
            *self.failed_page.lock() = None;
        } else {
            *self.settled.write() = old;
            self.store.checkpointer.drop_staged();
        }
        mended
    }
}
