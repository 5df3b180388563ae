//! The old file as a salvage reads it, and the rules for calling one of its pages lost.
//!
//! Giving a page up cannot be undone, and a disk that is away or a controller that is having a bad
//! moment makes every page look lost. So whatever is in doubt stops the salvage instead.

use std::cell::RefCell;
use std::collections::BTreeSet;

use super::Pages;
use crate::catalog::backend::Backend;
use crate::error::{Error, Result, refuse};
use crate::store::{PAGE, Store};

/// Bad sectors under every copy of more pages than this are less likely than one fault in front of
/// all the disks.
const DOUBTFUL_PAGES_MAX: usize = 8;

pub struct Damaged {
    backend: Backend,
    lineup: crate::store::MembershipEpoch,
    lost: RefCell<BTreeSet<u64>>,
}

/// A disk that is away may have the page. `degraded` speaks only for those that were away at the mount.
pub fn may_give_up(store: &Store) -> bool {
    let state = store.members.view();
    let is_excused = store.context.options.degraded || store.context.is_read_only();
    !state.is_any_voter_away() || is_excused && !state.has_any_voter_left()
}

impl Damaged {
    pub fn new(backend: Backend) -> Result<Damaged> {
        let lineup = backend.store.members.epoch();
        let damaged = Damaged { backend, lineup, lost: RefCell::default() };
        if may_give_up(&damaged.backend.store) { Ok(damaged) } else { Err(Error::TooFewDisks) }
    }

    fn check_lineup(&self) -> Result<()> {
        if self.backend.store.members.epoch() == self.lineup { Ok(()) } else { Err(Error::TooFewDisks) }
    }

    /// Reads each lost page once more, now that the others have been copied.
    pub fn confirm(&self) -> Result<()> {
        let (store, mut doubtful) = (&self.backend.store, 0);
        for &number in self.lost.borrow().iter() {
            let losses = store.pages.try_read(number, &mut [0; PAGE])?;
            if losses.bytes.is_empty() {
                refuse!("a page of the catalog is readable at times; check the disks' cables and controller");
            }
            doubtful += usize::from(losses.in_doubt);
        }
        store.outage.check_disks_now();
        self.check_lineup()?;
        if doubtful > DOUBTFUL_PAGES_MAX && !store.context.options.degraded && !store.context.options.read_only {
            refuse!(
                "every disk fails to read {doubtful} pages of the catalog; check their cables and controller, or mount with `-o degraded` to give the pages up"
            );
        }
        Ok(())
    }
}

impl Pages for Damaged {
    fn page_count(&self) -> u64 {
        self.backend.settled.read().page_count()
    }

    fn page(&self, number: u64) -> Result<Option<Box<[u8; PAGE]>>> {
        let mut page = Box::new([0; PAGE]);
        match self.backend.page(number, &mut page) {
            Ok(()) => Ok(Some(page)),
            Err(Error::Unreadable) => {
                self.lost.borrow_mut().insert(number);
                self.check_lineup().map(|()| None)
            }
            Err(error) => Err(error),
        }
    }
}
