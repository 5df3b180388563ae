//! The table as redb last committed it.
//!
//! One failed read makes redb refuse everything after it. Opening it again loses nothing, since
//! its failed writes are only scratch, so an unreadable page costs just the requests that need it.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, StorageError, TableDefinition};

use super::backend::{self, Backend, Shared};
use super::overlay::Overlay;
use crate::error::{Error, Result, contain};
use crate::store::Store;

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("catalog");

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
    pub fn open(store: &Arc<Store>) -> Result<Base> {
        let settled = Arc::new(RwLock::new(backend::unchanged(store.catalog_len())));
        let base = Base { store: store.clone(), instance: Mutex::default(), snapshot: RwLock::default(), settled };
        base.reopen(&mut base.instance.lock())?;
        Ok(base)
    }

    fn reopen(&self, instance: &mut Option<Instance>) -> Result<()> {
        let mut snapshot = self.snapshot.write();
        *snapshot = (snapshot.0 + 1, None);
        contain(|| drop(instance.take()));
        let len = self.settled.read().len;
        let scratch = Arc::new(RwLock::new(backend::unchanged(len)));
        let backend = Backend { store: self.store.clone(), scratch: scratch.clone(), settled: self.settled.clone() };
        let cache_bytes = (self.store.options.cache_bytes / 4) as usize;
        let database = guarded(|| Database::builder().set_cache_size(cache_bytes).create_with_backend(backend));
        let opened = instance.insert(Instance { database: database.map_err(failed)?, scratch });
        if len == 0 {
            opened.write(&[]).map_err(failed)?;
        }
        snapshot.1 = Some(opened.snapshot()?);
        Ok(())
    }

    pub fn read<T>(&self, read: impl Fn(&Table) -> Result<T, StorageError>) -> Result<T> {
        let mut is_last_try = false;
        loop {
            let snapshot = self.snapshot.read();
            let (opened, result) = (snapshot.0, snapshot.1.as_ref().map(|table| guarded(|| read(table))));
            drop(snapshot);
            match result {
                Some(Ok(value)) => return Ok(value),
                // Someone else's failure is no reason for this read to fail.
                None | Some(Err(StorageError::PreviousIo)) => {}
                Some(Err(error)) if is_last_try => return Err(failed(error)),
                Some(Err(_)) => is_last_try = true,
            }
            let mut instance = self.instance.lock();
            if self.snapshot.read().0 == opened {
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
    pub fn checkpoint(&self, changes_files: bool) -> Result<()> {
        let changes = self.settled.read().clone();
        self.store.checkpoint(&changes, changes_files)?;
        *self.settled.write() = backend::unchanged(changes.len);
        Ok(())
    }
}
