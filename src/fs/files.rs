//! The one way to the records of files: a view to read them, and a transaction to change them.

use std::ops::Range;
use std::sync::Arc;

use nix::errno::Errno;

use super::records::paths::path;
use super::records::{
    DirEntry, Ino, Inode, Kind, Result, Shortcuts, Tag, Time, WithSnapshots, damaged, entries, history, keys,
    reservations, xattr,
};
use super::roster::Roster;
use crate::catalog::{Catalog, Need, Tables, Txn, View};
use crate::error::Error;

pub struct Files {
    pub(super) catalog: Arc<Catalog>,
    pub roster: Roster,
    shortcuts: Shortcuts,
}

impl Files {
    pub(super) fn open(catalog: &Arc<Catalog>) -> Result<Files> {
        let files = Files { catalog: catalog.clone(), roster: Roster::default(), shortcuts: Shortcuts::default() };
        files.roster.review(catalog)?;
        Ok(files)
    }

    pub fn now(&self) -> Time {
        self.catalog.now().into()
    }

    /// Shows the records of snapshots too, through a view or a transaction that has only the live ones.
    pub(super) fn with_snapshots<'a, T>(&'a self, tables: &'a T) -> WithSnapshots<'a, T> {
        WithSnapshots { tables, shortcuts: &self.shortcuts }
    }

    /// Runs `read` on the records of all files, live or in a snapshot.
    pub(super) fn view<T>(&self, mut read: impl FnMut(&WithSnapshots<View>) -> T) -> T {
        self.catalog.view(|view| read(&self.with_snapshots(view)))
    }

    /// Every change to an inode's records goes through here, so that snapshots keep the old ones. `reclaim` is the
    /// last chance to free some space, and says whether it may have.
    pub(super) fn transact<'a, T, E: From<Error> + PartialEq>(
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

/// What can be asked of any file, live or in a snapshot.
impl Files {
    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.view(|view| Inode::load(view, ino))
    }

    /// Up to `limit` entries after the cookie `after`, oldest first. From 0, they start with `.`
    /// and `..`.
    pub fn list(&self, directory: Ino, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        self.view(|view| {
            let directory = Inode::load_directory(view, directory)?;
            entries::list(view, &directory, after, limit)
        })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.view(|view| match view.get(&ino.key(Tag::Target, &[]))? {
            Some(value) => Ok(keys::decode::<&[u8]>(&value)?.to_vec()),
            None if Inode::load(view, ino)?.kind() == Kind::Symlink => Err(damaged("symbolic link")),
            None => Err(Errno::EINVAL),
        })
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        xattr::check_name(name)?;
        self.view(|view| xattr::get(view, &Inode::load(view, ino)?, name)?.ok_or(Errno::ENODATA))
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.view(|view| xattr::names(view, &Inode::load(view, ino)?))
    }

    /// The parts of any offsets that a write would need more room for.
    pub fn unprovided(&self, ino: Ino, mut left: Range<u64>) -> Result<Vec<Range<u64>>> {
        let mut parts = Vec::new();
        while !left.is_empty() {
            let (gaps, end) = self.view(|view| -> Result<_> {
                let file = Inode::load_file(view, ino)?;
                let end = reservations::batch_end(view, &file, &left)?;
                Ok((reservations::unprovided(view, &file, &(left.start..end))?, end))
            })?;
            parts.extend(gaps);
            left.start = end;
        }
        Ok(parts)
    }

    /// What to call a file in a message.
    pub fn describe(&self, ino: Ino) -> String {
        self.view(|view| path(view, ino, None)).ok().flatten().unwrap_or_else(|| format!("inode {}", ino.0))
    }
}
