//! POSIX behaviour, with no FUSE in it.
//!
//! - Each operation is one atomic change. Those of unbounded size go in batches, and every batch
//!   leaves a consistent file.
//! - An operation that changes nothing puts nothing, so an idle volume writes nothing.
//! - The kernel checks permissions and holds locks. It knows nothing of a file's [`Flags`], so
//!   every change checks those here.
//! - An [`Inode`] returned by `lookup`, `create`, `create_unnamed` or `link` is held: it outlives
//!   its last name until [`Fs::forget`].
//! - Nothing here starts a thread, reads the real clock or depends on the order of a hash map.

mod acl;
mod attributes;
mod damage;
mod data;
mod defrag;
mod direct;
mod directory;
mod extents;
mod flags;
mod fsck;
mod holes;
mod layout;
mod lookups;
mod mappings;
mod merge;
mod names;
mod neighbours;
mod notes;
mod numbers;
mod orphans;
mod ranges;
mod read;
mod records;
mod renumber;
mod reservations;
mod scattered;
mod sequential;
mod snapshots;
#[cfg(test)]
mod tests;
mod tidying;
mod walk;
mod writers;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use nix::errno::Errno;

use crate::catalog::{Catalog, Need, Txn, View};
use crate::error::Error;
use crate::locks::{Mutex, MutexGuard, Turn};
use crate::store::Features;
use records::InodeCounters;
use snapshots::Files;

pub use acl::ACCESS as ACCESS_ACL;
pub use attributes::{Changes, Privileges};
pub use data::{Allocate, Origin};
pub use defrag::{Standard, Window};
pub use directory::{DirEntry, NAME_BYTES_MAX};
pub use flags::Flags;
pub use fsck::FSCK;
pub use layout::{Inherited, Mark, Run};
pub use mappings::{Caching, PageCache};
pub use names::{NewFile, Rename};
pub use notes::Note;
pub use records::{Ino, Inode, Kind, Time};
pub use sequential::FORGOTTEN_AFTER;
pub use snapshots::{Epoch, Programs, Snapshot, is_fleeting};
pub use tidying::{ROOTS_MAX, Tidying};
pub use walk::Walk;
pub use xattr::SetXattr;

pub type Result<T, E = Errno> = std::result::Result<T, E>;

pub struct Fs {
    catalog: Arc<Catalog>,
    numbers: numbers::InodeNumbers,
    audit: reservations::Audit,
    has_refused_stores: AtomicBool,
    uses_whole_files: AtomicBool,
    lookups: lookups::Lookups,
    sequential: Mutex<sequential::SequentialReads>,
    neighbours: Mutex<neighbours::Neighbours>,
    writers: Mutex<writers::SequentialWrites>,
    scattered: Mutex<scattered::ScatteredFiles>,
    mappings: mappings::Mappings,
    roster: snapshots::Roster,
    shortcuts: snapshots::Shortcuts,
    damage: Turn<damage::DamagedFiles>,
    /// Counts the operations that brought damaged data into another named file.
    spreads: AtomicU64,
}

/// What `df` shows.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub space: crate::catalog::Space,
    pub inodes: u64,
}

impl Fs {
    /// Writes the root directory of a new volume.
    pub fn format(catalog: &Catalog, uid: u32, gid: u32) -> Result<()> {
        let mode = Kind::Directory.bits() | 0o755;
        let mut root = Inode::new(Ino::ROOT, mode, uid, gid, catalog.now().into());
        root.parent = Ino::ROOT;
        root.links = 2;
        let counters = InodeCounters { last_ino: Ino::ROOT, inodes: 1 };
        catalog.change(Need::Records, |txn| {
            root.save(txn);
            counters.save(txn);
            Ok(())
        })
    }

    /// Starts no thread and changes nothing.
    pub fn open(catalog: Arc<Catalog>) -> Result<Fs> {
        let lookups = lookups::Lookups::new(catalog.view(|view| orphans::list(view))?);
        let uses_whole_files = catalog.store.members.view().features().contains(Features::WHOLE_FILES).into();
        let fs = Fs {
            uses_whole_files,
            catalog,
            numbers: numbers::InodeNumbers::default(),
            audit: reservations::Audit::default(),
            has_refused_stores: false.into(),
            lookups,
            sequential: Mutex::default(),
            neighbours: Mutex::default(),
            writers: Mutex::default(),
            scattered: Mutex::default(),
            mappings: mappings::Mappings::default(),
            roster: snapshots::Roster::default(),
            shortcuts: snapshots::Shortcuts::default(),
            damage: Turn::default(),
            spreads: AtomicU64::new(0),
        };
        fs.review_roster()?;
        Ok(fs)
    }

    /// What a writable mount does before its first commit.
    pub fn prepare_to_write(&self) {
        if let Err(errno) = self.numbers.prepare(&self.catalog) {
            log::debug!("inode numbers will be leased later: {errno}");
        }
        if let Err(error) = self.skip_epochs_in_doubt() {
            log::debug!("no numbers of snapshots were skipped: {error}");
        }
        self.audit_reservations();
    }

    /// Makes every finished operation durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.catalog.committer.sync()?)
    }

    /// Says that a program is about to wait for a [`Fs::sync`] on account of this file.
    pub fn expect_sync(&self, ino: Ino) {
        self.writers.lock().note_wait(ino, self.catalog.uptime());
    }

    pub fn scattered(&self) -> MutexGuard<'_, scattered::ScatteredFiles> {
        self.scattered.lock()
    }

    pub fn usage(&self) -> Result<Usage> {
        let inodes = self.catalog.view(|view| InodeCounters::load(view))?.inodes;
        let space = self.catalog.account.space();
        Ok(Usage { space, inodes })
    }

    pub fn now(&self) -> Time {
        self.catalog.now().into()
    }

    /// Runs `read` on the records of all files, live or in a snapshot.
    fn view<T>(&self, mut read: impl FnMut(&Files<View>) -> T) -> T {
        self.catalog.view(|view| read(&Files { tables: view, shortcuts: &self.shortcuts }))
    }

    /// Runs one change. The volume is not full while deleted files or snapshots are waiting to be freed.
    fn change<'a, T>(&'a self, need: Need, change: impl FnMut(&mut Txn<'a>) -> Result<T>) -> Result<T> {
        let reclaim = || {
            let could_free = self.lookups.has_pending_deletes() || self.roster.is_sweeping();
            could_free && self.reap().is_ok() || self.review_pledges()
        };
        self.transact(need, &reclaim, change)
    }

    /// The same for a change to an inode's owner, permissions or extended attributes, which the folders that lead to
    /// the snapshots take too.
    fn change_attributes<'a, T>(
        &'a self,
        ino: Ino,
        need: Need,
        change: impl FnMut(&mut Txn<'a>) -> Result<T>,
    ) -> Result<T> {
        if !ino.is_folder() {
            return ino.check_live().and_then(|()| self.change(need, change));
        }
        let value = self.change(need, change)?;
        self.review_roster()?;
        Ok(value)
    }

    /// Every change to an inode's records goes through here, so that snapshots keep the old ones.
    fn transact<'a, T, E: From<Error> + PartialEq>(
        &'a self,
        need: Need,
        reclaim: &dyn Fn() -> bool,
        mut change: impl FnMut(&mut Txn<'a>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut is_for_snapshot = false;
        let outcome = self.catalog.admission.run(need, reclaim, |txn| {
            if self.roster.has_had_any() {
                txn.watch();
            }
            let value = change(txn)?;
            snapshots::save_changed(txn)?;
            is_for_snapshot = txn.require_room_for_saved();
            Ok(value)
        });
        if is_for_snapshot {
            self.note_saving(outcome.as_ref().err() == Some(&Error::Full.into()));
        }
        outcome
    }
}
