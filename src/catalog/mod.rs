//! An ordered key-value table and a heap of file data, which change and become durable together.
//!
//! Files refer to data by *address*, a number that is never reused. Only this module knows the
//! *place* of an address, so moving data touches no file, and files can share it.
//!
//! Changes gather in memory, and a commit folds them into redb. Nothing leaves memory before it is
//! durable, so a commit that fails for lack of disks is simply tried again when they are back.
//!
//! Locks are taken in the order of the fields of [`Catalog`].

mod admission;
mod backend;
mod base;
mod commit;
mod damage;
mod front;
mod heap;
mod mover;
mod overlay;
mod places;
mod sharing;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};

pub use front::{Txn, View};
pub use heap::Located;
pub use mover::{Evacuation, OnLoss};

use crate::error::{Error, Result};
use crate::store::Store;

pub type Entry = (Vec<u8>, Vec<u8>);

/// What a change needs before it may start.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// Deletes, and changes that make nothing larger. Allowed on a full volume.
    Nothing,
    /// New records, such as an inode or an attribute.
    Records,
    /// New records and this many bytes of file data, at most [`WRITE_BYTES_MAX`].
    Data(u64),
}

/// The most file data that one change may store.
pub const WRITE_BYTES_MAX: usize = 1 << 20;

/// Room for file data, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub total: u64,
    pub used: u64,
    pub free: u64,
}

/// Reads of the table, through a [`View`] or a [`Txn`]. Keys that start with a capital letter
/// belong to this module.
pub trait Tables {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;
    /// The last entry with `from <= key < to`.
    fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Entry>>;
    /// The first `limit` entries with `from <= key < to`.
    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<Entry>>;
}

pub struct Catalog {
    pub store: Arc<Store>,
    /// Lets one writer at a time look for room.
    admission: Mutex<admission::Admission>,
    mover: Mutex<mover::Mover>,
    /// Held for a whole commit, and for every change to `places`.
    committer: Mutex<commit::Committer>,
    front: RwLock<front::Front>,
    places: RwLock<overlay::Overlay>,
    base: base::Base,
    damage: Mutex<damage::Damage>,
    /// A copy of the front's count, for those who must not wait for it.
    used: AtomicU64,
    /// Likewise, why the last commit failed.
    trouble: Mutex<Option<Error>>,
    records_budget: AtomicU64,
}

impl Catalog {
    /// `journal` holds the changes made since the store's root.
    pub fn open(store: Arc<Store>, journal: &[Vec<u8>]) -> Result<Catalog> {
        let base = base::Base::open(&store)?;
        let front = front::Front::load(&base)?;
        let catalog = Catalog {
            used: front.counters.used.into(),
            front: RwLock::new(front),
            damage: Mutex::new(damage::Damage::load(&base)?),
            admission: Mutex::default(),
            mover: Mutex::default(),
            trouble: Mutex::default(),
            records_budget: 0.into(),
            committer: Mutex::default(),
            places: RwLock::default(),
            base,
            store,
        };
        catalog.review_budget();
        journal.iter().try_for_each(|record| catalog.replay(record))?;
        Ok(catalog)
    }

    pub fn space(&self) -> Space {
        let used = self.used.load(Relaxed);
        let total = self.store.state().capacity().max(used);
        Space { total, used, free: total - used }
    }

    pub fn is_read_only(&self) -> bool {
        self.store.is_read_only()
    }

    /// The time by the volume's clock, which the simulator controls.
    pub fn now(&self) -> SystemTime {
        self.store.host.now()
    }
}
