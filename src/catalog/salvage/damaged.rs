//! Copying what survives of a damaged file, and the rules for calling one of its pages lost.
//!
//! Giving a page up cannot be undone, and a disk that is away or a controller that is having a bad
//! moment makes every page look lost. So whatever is in doubt stops the salvage instead.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use crate::catalog::table::{CommittedFile, Database, Gaps, Memtable, Pages, each_leaf};
use crate::error::{Error, Result, refuse};
use crate::store::{MembershipEpoch, PAGE, Store};

/// Bad sectors under every copy of more pages than this are less likely than one fault in front of
/// all the disks.
const DOUBTFUL_PAGES_MAX: usize = 8;

/// A disk that is away may have the page. `degraded` speaks only for those that were away at the mount.
pub fn may_give_up(store: &Store) -> bool {
    let members = store.members();
    let is_excused = store.mount_options().degraded || store.is_read_only();
    !members.is_any_voter_away() || is_excused && !members.has_any_voter_left()
}

/// A staged database with the records that survive, and the keys among which some may not have. The
/// old one must not be written until that has been adopted or dropped.
pub fn copy_survivors(store: &Arc<Store>, old: &Database) -> Result<(Database, Gaps)> {
    let old = OldFile { store, file: old.file(), epoch: store.epoch(), lost: RefCell::default() };
    if !may_give_up(store) {
        return Err(Error::TooFewDisks);
    }
    let recent = [store.log.pages.written_since(0), old.file.unsaved_pages()].concat();
    let (new, mut batch) = (Database::staged(store), Memtable::default());
    let gaps = each_leaf(&old, &recent, |leaf| {
        leaf.entries().for_each(|(key, value)| batch.set(key, Some(value)));
        if batch.bytes() as u64 > store.mount_options().cache_bytes / 8 {
            new.write(&[&std::mem::take(&mut batch)])?;
            new.stage()?;
        }
        Ok(())
    });
    let copied = gaps.and_then(|gaps| new.write(&[&batch]).and_then(|()| old.confirm()).map(|()| (new, gaps)));
    copied.inspect_err(|_| store.log.checkpointer.drop_staged())
}

struct OldFile<'a> {
    store: &'a Store,
    file: &'a CommittedFile,
    epoch: MembershipEpoch,
    lost: RefCell<BTreeSet<u64>>,
}

impl OldFile<'_> {
    fn check_epoch(&self) -> Result<()> {
        if self.store.epoch() == self.epoch { Ok(()) } else { Err(Error::TooFewDisks) }
    }

    /// Reads each lost page once more, now that the others have been copied.
    fn confirm(&self) -> Result<()> {
        let (options, mut doubtful) = (self.store.mount_options(), 0);
        for &number in self.lost.borrow().iter() {
            let losses = self.store.log.pages.try_read(number, &mut [0; PAGE])?;
            if losses.bytes.is_empty() {
                refuse!("a page of the catalog is readable at times; check the disks' cables and controller");
            }
            doubtful += usize::from(losses.in_doubt);
        }
        self.store.log.outage.check_disks_now();
        self.check_epoch()?;
        if doubtful > DOUBTFUL_PAGES_MAX && !options.degraded && !options.read_only {
            refuse!(
                "every disk fails to read {doubtful} pages of the catalog; check their cables and controller, or mount with `-o degraded` to give the pages up"
            );
        }
        Ok(())
    }
}

impl Pages for OldFile<'_> {
    fn page_count(&self) -> u64 {
        self.file.len() / PAGE as u64
    }

    fn page(&self, number: u64) -> Result<Option<Box<[u8; PAGE]>>> {
        let mut page = Box::new([0; PAGE]);
        match self.file.read(number, &mut page) {
            Ok(()) => Ok(Some(page)),
            Err(Error::Unreadable) => {
                self.lost.borrow_mut().insert(number);
                self.check_epoch().map(|()| None)
            }
            Err(error) => Err(error),
        }
    }
}
