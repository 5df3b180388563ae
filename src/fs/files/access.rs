//! The one way to the records of files: a view to read them, and a transaction to change them.

use std::sync::Arc;

use crate::catalog::{Catalog, Need, Txn, View};
use crate::error::Error;
use crate::fs::records::{Result, Shortcuts, Time, WithSnapshots, history};
use crate::fs::roster::Roster;

pub struct Files {
    pub(in crate::fs) catalog: Arc<Catalog>,
    pub roster: Roster,
    shortcuts: Shortcuts,
}

impl Files {
    pub(in crate::fs) fn open(catalog: &Arc<Catalog>) -> Result<Files> {
        let files = Files { catalog: catalog.clone(), roster: Roster::default(), shortcuts: Shortcuts::default() };
        files.roster.review(catalog)?;
        Ok(files)
    }

    pub fn now(&self) -> Time {
        self.catalog.now().into()
    }

    /// Shows the records of snapshots too, through a view or a transaction that has only the live ones.
    pub(in crate::fs) fn with_snapshots<'a, T>(&'a self, tables: &'a T) -> WithSnapshots<'a, T> {
        WithSnapshots { tables, shortcuts: &self.shortcuts }
    }

    /// Runs `read` on the records of all files, live or in a snapshot.
    pub(in crate::fs) fn view<T>(&self, mut read: impl FnMut(&WithSnapshots<View>) -> T) -> T {
        self.catalog.view(|view| read(&self.with_snapshots(view)))
    }

    /// Every change to an inode's records goes through here, so that snapshots keep the old ones. `reclaim` is the
    /// last chance to free some space, and says whether it may have.
    pub(in crate::fs) fn transact<'a, T, E: From<Error> + PartialEq>(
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
            history::save_changed(txn)?;
            is_for_snapshot = txn.require_room_for_saved();
            Ok(value)
        });
        if is_for_snapshot {
            self.roster.note_saving(outcome.as_ref().err() == Some(&Error::Full.into()));
        }
        outcome
    }
}
