//! Which files should each lie on one disk, and where to look for those that do not yet.
//!
//! A directory has the layout of the nearest one above it that was given one, so moving a tree changes no
//! inode in it. Once a volume uses whole files, each change that may leave work for the mover puts a *mark*
//! on a directory, in the same transaction. So nothing has to search the volume, even after a crash.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::files::Files;
use super::records::keys::{self, DEPTH_MAX, MARKS};
use super::records::paths::ancestry;
use super::records::{Ino, Inode, Result, Tag};
use crate::catalog::{Catalog, Need, Tables, Txn};
use crate::disk::record::encode;
use crate::error;
use crate::status::Layout;
use crate::store::Features;

const MARKS_AT_ONCE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    /// Or a file.
    pub directory: Ino,
    /// Its layout has changed, so all that is below it may have to move. Otherwise only its own files may.
    pub is_deep: bool,
}

impl Mark {
    fn key(self) -> Vec<u8> {
        [&self.directory.key_in(MARKS)[..], &[self.is_deep.into()]].concat()
    }

    /// The value differs each time, which tells the mover whether it has seen the last change.
    fn put(self, txn: &mut Txn) {
        txn.put(&self.key(), encode(&txn.version()));
    }
}

/// A layout, and the directory that was given it.
pub type Inherited = Option<(Layout, Ino)>;

fn inherited(tables: &impl Tables, ino: Ino) -> Result<Inherited> {
    let given = |inode: Inode| inode.layout().map(|layout| (layout, inode.ino));
    match ancestry(tables, ino).find_map(|inode| inode.map(given).transpose()) {
        Some(Err(Errno::ESTALE)) => Ok(None),
        found => found.transpose(),
    }
}

fn directory_of(tables: &impl Tables, file: &Inode) -> Result<Option<Ino>> {
    let entry = tables.get(&file.parent.key_at(Tag::ByCookie, file.cookie))?;
    let entry = entry.map(|value| keys::decode::<(Ino, u8, &[u8])>(&value).map(|(ino, ..)| ino)).transpose()?;
    Ok((entry == Some(file.ino)).then_some(file.parent))
}

pub struct Layouts {
    catalog: Arc<Catalog>,
    files: Arc<Files>,
    uses_whole_files: AtomicBool,
}

impl Layouts {
    pub(super) fn new(files: &Arc<Files>) -> Layouts {
        let uses_whole_files = files.catalog.store.members().features().contains(Features::WHOLE_FILES).into();
        Layouts { catalog: files.catalog.clone(), files: files.clone(), uses_whole_files }
    }

    pub fn uses_whole_files(&self) -> bool {
        self.uses_whole_files.load(SeqCst)
    }

    /// For when a root has the feature.
    pub fn note_whole_files(&self) {
        self.uses_whole_files.store(true, SeqCst);
    }

    /// That of a file goes by the directory that it was last given a name in, even if that name has gone.
    pub fn of(&self, ino: Ino) -> Result<Inherited> {
        self.files.view(|view| inherited(view, ino))
    }

    /// Where the file was last given a name, unless that name has gone.
    pub fn directory_of(&self, file: &Inode) -> Result<Option<Ino>> {
        self.files.view(|view| directory_of(view, file))
    }

    /// Whether it is one of these, or is below one.
    pub fn is_under(&self, mut ino: Ino, tops: &BTreeSet<Ino>) -> bool {
        for _ in 0..DEPTH_MAX {
            match self.files.attributes(ino) {
                _ if tops.contains(&ino) || tops.contains(&Ino::ROOT) => return true,
                Ok(inode) if ino != Ino::ROOT => ino = inode.parent,
                _ => break,
            }
        }
        false
    }

    pub(super) fn mark(&self, txn: &mut Txn, directory: Ino, is_deep: bool) {
        if self.uses_whole_files() {
            Mark { directory, is_deep }.put(txn);
        }
    }

    /// For a file that has new data. It is marked itself unless its one directory is known.
    pub(super) fn mark_change(&self, txn: &mut Txn, file: &Inode) -> Result<()> {
        if self.uses_whole_files() && file.links > 0 {
            let directory = directory_of(txn, file)?.filter(|_| file.links == 1);
            self.mark(txn, directory.unwrap_or(file.ino), false);
        }
        Ok(())
    }

    /// For an inode that has come from one directory to another.
    pub(super) fn mark_arrival(&self, txn: &mut Txn, ino: Ino, [from, to]: [Ino; 2]) -> Result<()> {
        if self.uses_whole_files() && from != to {
            let is_whole = |directory| Ok::<_, Errno>(matches!(inherited(txn, directory)?, Some((Layout::Whole, _))));
            match (Inode::load(txn, ino)?.is_directory(), is_whole(from)?, is_whole(to)?) {
                (false, _, true) => self.mark(txn, to, false),
                (_, was, is) if was != is => self.mark(txn, ino, true),
                _ => {}
            }
        }
        Ok(())
    }

    /// The first `limit`, each with its value.
    pub fn marks(&self, limit: usize) -> error::Result<Vec<(Mark, Vec<u8>)>> {
        let decode = |(key, value): (Vec<u8>, Vec<u8>)| {
            let (ino, rest) = key[MARKS[0].len()..].split_first_chunk()?;
            Some((Mark { directory: Ino(u64::from_be_bytes(*ino)), is_deep: rest == [1] }, value))
        };
        Ok(self.catalog.view(|view| view.scan(MARKS[0], MARKS[1], limit))?.into_iter().filter_map(decode).collect())
    }

    pub fn add_marks(&self, marks: &[Mark]) -> error::Result<()> {
        marks.chunks(MARKS_AT_ONCE).try_for_each(|marks| {
            self.catalog.change(Need::Housekeeping, |txn| {
                marks.iter().for_each(|mark| mark.put(txn));
                Ok(())
            })
        })
    }

    /// Spares those that have been put again since they had these values.
    pub fn remove_marks(&self, marks: &[(Mark, Vec<u8>)]) -> error::Result<()> {
        marks.chunks(MARKS_AT_ONCE).try_for_each(|marks| {
            self.catalog.change(Need::Housekeeping, |txn| {
                for (mark, value) in marks {
                    if txn.get(&mark.key())?.as_ref() == Some(value) {
                        txn.delete(&mark.key());
                    }
                }
                Ok(())
            })
        })
    }
}
