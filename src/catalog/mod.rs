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
mod lull;
mod mover;
mod overlay;
mod places;
mod reserved;
mod salvage;
mod sharing;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};

pub use front::{Txn, View};
pub use heap::Located;
pub use mover::{Evacuation, OnLoss};
pub use salvage::{Gaps, Mended, Mender};
pub use sharing::shared;

use crate::error::{Error, Result};
use crate::status::CatalogLoss;
use crate::store::Store;

pub type Entry = (Vec<u8>, Vec<u8>);

/// What a change needs before it may start.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// Deletes, which are the way out of any lack of room.
    Nothing,
    /// The same, for bookkeeping that no program can see. It does not count as a change to files, so
    /// no `fsync` waits for it and it makes no fork of the volume's history.
    Housekeeping,
    /// Changes that make nothing larger, such as a rename. Allowed on a full volume.
    Commit,
    /// New records, such as an inode or an attribute.
    Records,
    /// New records and this many bytes of file data, at most [`WRITE_BYTES_MAX`]. What the change
    /// frees counts against them, so an overwrite is allowed on a full volume.
    Data(u64),
    /// The same for pages of a mapping, which may take more than `df` shows.
    WriteBack(u64),
}

/// The most file data that one change may store.
pub const WRITE_BYTES_MAX: usize = 1 << 20;

/// Room for file data, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub total: u64,
    /// With what is reserved.
    pub used: u64,
    pub reserved: u64,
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
    /// Copies of the front's counts, for those who must not wait for it.
    claimed: AtomicU64,
    reserved: AtomicU64,
    /// Likewise, the last version of the front that is safe from a power cut.
    durable: AtomicU64,
    /// Likewise, why the last commit failed.
    trouble: Mutex<Option<Error>>,
    loss: Mutex<Option<CatalogLoss>>,
    records_budget: AtomicU64,
    mender: Mender,
}

impl Catalog {
    /// `journal` holds the changes made since the store's root.
    pub fn open(store: Arc<Store>, journal: &[Vec<u8>], mender: Mender) -> Result<Catalog> {
        let catalog = Catalog {
            claimed: 0.into(),
            durable: 0.into(),
            reserved: 0.into(),
            front: RwLock::new(front::Front::new(&store)),
            damage: Mutex::default(),
            admission: Mutex::default(),
            mover: Mutex::new(mover::Mover::new(&store)),
            trouble: Mutex::default(),
            loss: Mutex::default(),
            records_budget: 0.into(),
            committer: Mutex::new(commit::Committer::new(&store)),
            places: RwLock::default(),
            base: base::Base::new(&store),
            mender,
            store,
        };
        catalog.review_budget();
        match catalog.load(journal) {
            Err(Error::Unreadable) => catalog.salvage_while_opening(journal)?,
            other => other?,
        }
        Ok(catalog)
    }

    /// Reads every page that it needs before it replays anything.
    fn load(&self, journal: &[Vec<u8>]) -> Result<()> {
        let counters = front::Counters::load(&self.base)?;
        *self.damage.lock() = damage::Damage::load(&self.base)?;
        self.load_loss()?;
        (self.mender.probe)(&self.view())?;
        self.load_reserved()?;
        self.front.write().counters = counters.unwrap_or_default();
        for (index, record) in journal.iter().enumerate() {
            self.replay(record, index == 0 && counters.is_none())?;
        }
        self.load_reserved()
    }

    pub fn space(&self) -> Space {
        let (used, reserved) = (self.claimed.load(Relaxed), self.reserved.load(Relaxed));
        let total = self.store.allocator.rooms().capacity().max(used);
        Space { total, used, reserved, free: total - used }
    }

    pub fn is_read_only(&self) -> bool {
        self.store.context.is_read_only()
    }

    /// The time by the volume's clock, which the simulator controls.
    pub fn now(&self) -> SystemTime {
        self.store.context.host.now()
    }
}
