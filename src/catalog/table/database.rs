//! The table as redb last committed it.
//!
//! One failed read makes redb refuse everything after it. Opening it again loses nothing, since
//! its failed writes are only scratch, so an unreadable page costs just the requests that need it.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, StorageError, TableDefinition};

use super::backend::{Backend, CommittedFile};
use super::bookkeeping;
use super::memtable::Memtable;
use super::survivors::{PageUse, allocator_pages};
use crate::catalog::records::TABLE_NAME;
use crate::error::{Error, Result, contain};
use crate::locks::{JobLock, Mutex};
use crate::ranges::length;
use crate::store::{PAGE, PageChanges, STAGED_PAGES, Store};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new(TABLE_NAME);

type RedbTable = ReadOnlyTable<&'static [u8], &'static [u8]>;

pub struct Database {
    store: Arc<Store>,
    file: Arc<CommittedFile>,
    /// Taken to write, and to open again.
    instance: JobLock<Instance>,
    published: Mutex<Arc<Published>>,
    has_pages_to_free: AtomicBool,
}

#[derive(Default)]
struct Instance {
    open: Option<(redb::Database, Backend)>,
    version: Version,
    /// Once is enough, since redb writes all later pages itself.
    is_checked: bool,
}

#[derive(Clone, Copy, Default)]
struct Version {
    /// Counts how often redb has been closed.
    opening: u64,
    /// Counts changes to the records.
    contents: u64,
}

#[derive(Default)]
struct Published {
    /// `None` while redb is closed. The next reader opens it.
    table: Option<RedbTable>,
    version: Version,
}

/// The records that redb had at one moment. It holds no lock.
pub struct Stored<'a> {
    database: &'a Database,
    published: Arc<Published>,
    is_expired: Cell<bool>,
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

fn write_to(database: &redb::Database, memtables: &[&Memtable]) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // Saves the allocator's state, without which a mount would walk the whole table.
    transaction.set_quick_repair(true);
    let mut table = transaction.open_table(TABLE)?;
    for (key, value) in memtables.iter().flat_map(|memtable| memtable.iter()) {
        match value {
            Some(value) => drop(table.insert(&**key, &**value)?),
            None => drop(table.remove(&**key)?),
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}

impl Stored<'_> {
    /// If the records that it stands for are gone, it fails and is expired from then on.
    pub(super) fn read<T>(&self, read: impl Fn(&RedbTable) -> Result<T, StorageError>) -> Result<T> {
        let (mut recovered, mut is_last_try) = (None, false);
        loop {
            let published = recovered.as_ref().unwrap_or(&self.published);
            match published.table.as_ref().map(|table| guarded(|| read(table))) {
                Some(Ok(value)) => return Ok(value),
                // Someone else's failure is no reason for this read to fail.
                None | Some(Err(StorageError::PreviousIo | StorageError::DatabaseClosed)) => {}
                Some(Err(error)) if is_last_try => return Err(failed(error)),
                Some(Err(_)) => is_last_try = true,
            }
            let current = self.database.recover_from(published)?;
            if current.version.contents != self.published.version.contents {
                self.expire();
                return Err(Error::Unreadable);
            }
            recovered = Some(current);
        }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(|table| Ok(table.get(key)?.map(|value| value.value().to_vec())))
    }

    pub fn expire(&self) {
        self.is_expired.set(true);
    }

    /// Whether a read failed only because it is too old, so that the reader must start again.
    pub fn is_expired(&self) -> bool {
        self.is_expired.get()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.close(&mut self.instance.take());
    }
}

impl Database {
    /// Reads nothing until it is first used.
    pub fn new(store: &Arc<Store>) -> Database {
        Database::on(store, CommittedFile::new(store, 0, store.log.pages.len()))
    }

    /// An empty one, whose pages the store keeps apart until it is adopted.
    pub fn staged(store: &Arc<Store>) -> Database {
        Database::on(store, CommittedFile::new(store, STAGED_PAGES, 0))
    }

    fn on(store: &Arc<Store>, file: CommittedFile) -> Database {
        let (instance, published) = (JobLock::default(), Mutex::default());
        Database { store: store.clone(), file: file.into(), instance, published, has_pages_to_free: false.into() }
    }

    pub fn file(&self) -> &CommittedFile {
        &self.file
    }

    pub fn stored(&self) -> Stored<'_> {
        Stored { database: self, published: self.published.lock().clone(), is_expired: false.into() }
    }

    fn publish(&self, instance: &Instance, table: Option<RedbTable>) {
        let older =
            std::mem::replace(&mut *self.published.lock(), Arc::new(Published { table, version: instance.version }));
        contain(|| drop(older));
    }

    fn publish_newest(&self, instance: &Instance) -> Result<()> {
        let (database, _) = instance.open.as_ref().ok_or(Error::Unreadable)?;
        let table = guarded::<_, redb::Error>(|| Ok(database.begin_read()?.open_table(TABLE)?)).map_err(failed)?;
        self.publish(instance, Some(table));
        Ok(())
    }

    /// Returns once no reader is using the file.
    fn close(&self, instance: &mut Instance) {
        instance.version.opening += 1;
        self.publish(instance, None);
        // Closing writes, and so reads.
        contain(|| drop(instance.open.take()));
    }

    fn reopen(&self, instance: &mut Instance) -> Result<()> {
        self.close(instance);
        if !instance.is_checked && !bookkeeping::is_sound(&self.file) {
            log::error!("the catalog's record of which pages are in use makes no sense");
            return Err(Error::Unreadable);
        }
        let (backend, cache_bytes) = (Backend::new(&self.file), self.store.mount_options().cache_bytes as usize / 8);
        let open = || redb::Database::builder().set_cache_size(cache_bytes).create_with_backend(backend.clone());
        let (database, _) = instance.open.insert((guarded(open).map_err(failed)?, backend));
        instance.is_checked = true;
        if self.file.len() == 0 {
            write_to(database, &[]).map_err(failed)?;
        }
        self.publish_newest(instance)
    }

    /// Opens redb again, unless somebody has since it failed this reader.
    fn recover_from(&self, failed: &Published) -> Result<Arc<Published>> {
        let mut instance = self.instance.take();
        let is_closed = self.published.lock().table.is_none();
        if is_closed || failed.table.is_some() && instance.version.opening == failed.version.opening {
            self.reopen(&mut instance)?;
        }
        Ok(self.published.lock().clone())
    }

    /// Commits the memtables to redb. Later readers see them.
    pub fn write(&self, memtables: &[&Memtable]) -> Result<()> {
        let mut instance = self.instance.take();
        let attempt = |instance: &mut Instance| {
            let (database, backend) = instance.open.as_ref().ok_or(Error::Unreadable)?;
            guarded(|| write_to(database, memtables)).map_err(failed)?;
            backend.keep_scratch();
            instance.version.contents += 1;
            self.publish_newest(instance)
        };
        attempt(&mut instance).or_else(|_: Error| {
            self.reopen(&mut instance)?;
            attempt(&mut instance).inspect_err(|_| drop(self.reopen(&mut instance)))
        })
    }

    /// Makes what redb has committed durable. No `write` may run meanwhile.
    pub fn checkpoint(&self, changes_files: bool, next_record: u64) -> Result<()> {
        self.file.save(|pages| {
            self.discard_free_pages(pages)?;
            self.store.log.checkpointer.checkpoint(pages, &allocator_pages(pages)?, changes_files, next_record)
        })
    }

    /// redb's file seldom shrinks, so the store is told which pages it need not keep. That costs a full manifest,
    /// and so waits until they are many.
    fn discard_free_pages(&self, pages: &PageChanges) -> Result<()> {
        self.has_pages_to_free.store(false, SeqCst);
        let Some(PageUse { allocated, in_use }) = PageUse::read(pages)? else { return Ok(()) };
        let count = length(allocated.iter());
        let many = in_use / 4 + u64::from(self.store.geometry().catalog_rows.max(64));
        if self.store.segments().catalog_live() / PAGE as u64 > count + many / 2 {
            self.store.log.checkpointer.discard_outside(&allocated);
        }
        self.has_pages_to_free.store(count > in_use + many, SeqCst);
        Ok(())
    }

    /// Whether the last commit left many pages that only the next one can free.
    pub fn has_pages_to_free(&self) -> bool {
        self.has_pages_to_free.load(SeqCst)
    }

    /// Moves a staged database's pages out of memory, if the disks may be written.
    pub fn stage(&self) -> Result<()> {
        if self.store.is_read_only() {
            Ok(())
        } else {
            self.file.save(|pages| self.store.log.checkpointer.stage(pages))
        }
    }

    /// Takes the records of a staged database for its own. Nobody reads them before `complete` has run.
    pub fn adopt(&self, staged: Database, complete: impl FnOnce()) {
        let mut instance = self.instance.take();
        self.close(&mut instance);
        staged.close(&mut staged.instance.take());
        self.store.log.checkpointer.adopt_staged();
        self.file.take_over(&staged.file);
        complete();
        instance.version.contents += 1;
        self.publish(&instance, None);
    }
}
