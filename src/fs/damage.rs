//! Names the files that have unreadable ranges.
//!
//! Nothing maps addresses back to files, so finding them takes a pass over every inode. That is
//! repeated only when more may be damaged. Ranges and paths are worked out afresh each time, so
//! that deleting, overwriting or renaming a file shows at once.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use nix::errno::Errno;

use super::extents::{self, BATCH_EXTENTS, Extent};
use super::names::DEPTH_MAX;
use super::records::{self, INODES, Tag, damaged};
use super::{DirEntry, Fs, Ino, Inode, Result};
use crate::catalog::{Tables, View};
use crate::status::DamagedFile;
use crate::text;

pub const FILES_MAX: usize = 1000;
/// Past this many, a file's last range is stretched over the rest.
pub const RANGES_MAX: usize = 64;
const RECORDS_PER_VIEW: usize = 512;

/// A directory and a cookie in it.
type EntryAt = (Ino, u64);

#[derive(Default)]
pub struct DamagedFiles {
    /// The damage generation and the count of spreads that `files` reflects.
    as_of: Option<(u64, u64)>,
    /// With each, a name found by searching, if the one in its inode was gone.
    files: BTreeMap<Ino, Option<EntryAt>>,
    cut_short: bool,
}

impl Fs {
    /// The files with unreadable ranges, and whether that is all of them. A file with several
    /// names is listed under one.
    pub fn damaged_files(&self) -> Result<(Vec<DamagedFile>, bool)> {
        let mut known = self.damage.take();
        let Some(generation) = self.catalog.heap.damage_generation() else {
            *known = DamagedFiles::default();
            return Ok((Vec::new(), true));
        };
        let as_of = Some((generation, self.spreads.load(Ordering::Relaxed)));
        if known.as_of != as_of {
            *known = self.find_damage()?;
            known.as_of = as_of;
        }

        let mut ranges = BTreeMap::new();
        let (mut nameless, is_any_undecodable) = (Vec::new(), self.catalog.heap.is_any_undecodable());
        for (&ino, &entry_at) in &known.files {
            let lost = self.lost_ranges(ino, is_any_undecodable)?;
            if !lost.is_empty() {
                ranges.insert(ino, lost);
                if self.catalog.view(|view| path(view, ino, entry_at))?.is_none() {
                    nameless.push(ino);
                }
            }
        }
        known.files.retain(|ino, _| ranges.contains_key(ino));
        if known.cut_short && known.files.len() < FILES_MAX {
            // There is room for some that were left out.
            known.as_of = None;
        }
        self.find_names(nameless, &mut known)?;

        let mut complete = !known.cut_short;
        let mut files = Vec::new();
        for (ino, ranges) in ranges {
            match self.catalog.view(|view| path(view, ino, known.files[&ino]))? {
                Some(path) => files.push(DamagedFile { path, ranges }),
                None => complete = false,
            }
        }
        files.sort_by(|a, b| a.path.cmp(&b.path));
        Ok((files, complete))
    }

    /// Follows an operation that brought old data, which may be damaged, into a named file.
    pub(super) fn note_spread(&self, ino: Ino) {
        let lost = || self.lost_ranges(ino, self.catalog.heap.is_any_undecodable());
        if self.catalog.heap.damage_generation().is_some() && lost() != Ok(Vec::new()) {
            self.spreads.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Shows `visit` every record with this tag, until it breaks off.
    fn each_record(&self, tag: Tag, mut visit: impl FnMut(Ino, &[u8], &[u8]) -> Result<ControlFlow<()>>) -> Result<()> {
        let mut from = INODES[0].to_vec();
        loop {
            let page = self.catalog.view(|view| view.scan(&from, INODES[1], RECORDS_PER_VIEW))?;
            for (key, value) in &page {
                if let Some((ino, _)) = records::split_key(key, tag)
                    && visit(ino, key, value)?.is_break()
                {
                    return Ok(());
                }
            }
            match page.last() {
                Some((key, _)) => from = records::successor(key),
                None => return Ok(()),
            }
        }
    }

    fn find_damage(&self) -> Result<DamagedFiles> {
        let (mut known, is_any_undecodable) = (DamagedFiles::default(), self.catalog.heap.is_any_undecodable());
        self.each_record(Tag::Extent, |ino, key, value| {
            if known.files.contains_key(&ino)
                || (self.catalog.heap.unreadable(Extent::decode(key, value)?.addresses(), is_any_undecodable)?)
                    .is_empty()
                || self.catalog.view(|view| load_named(view, ino))?.is_none()
            {
                return Ok(ControlFlow::Continue(()));
            }
            if known.files.len() == FILES_MAX {
                known.cut_short = true;
                return Ok(ControlFlow::Break(()));
            }
            known.files.insert(ino, None);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(known)
    }

    fn find_names(&self, mut nameless: Vec<Ino>, known: &mut DamagedFiles) -> Result<()> {
        if nameless.is_empty() {
            return Ok(());
        }
        self.each_record(Tag::ByCookie, |directory, key, value| {
            let entry = DirEntry::decode(key, value)?;
            if let Ok(index) = nameless.binary_search(&entry.ino) {
                nameless.remove(index);
                let entry_at = (directory, entry.cookie);
                known.files.insert(entry.ino, Some(entry_at));
            }
            Ok(match nameless.is_empty() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            })
        })
    }

    /// Empty for a file that has been deleted.
    fn lost_ranges(&self, ino: Ino, is_any_undecodable: bool) -> Result<Vec<[u64; 2]>> {
        let mut ranges: Vec<[u64; 2]> = Vec::new();
        let mut left = 0..u64::MAX;
        loop {
            let batch = |view: &View| {
                load_named(view, ino)?.map(|file| extents::overlapping(view, &file, &left, BATCH_EXTENTS)).transpose()
            };
            let Some(found) = self.catalog.view(batch)? else { return Ok(Vec::new()) };
            for extent in found.iter().map(|extent| extent.clip(&left)) {
                for lost in self.catalog.heap.unreadable(extent.addresses(), is_any_undecodable)? {
                    let [start, end] = [lost.start, lost.end].map(|at| extent.offset + (at - extent.address));
                    let is_full = ranges.len() == RANGES_MAX;
                    match ranges.last_mut() {
                        Some(last) if is_full || last[1] >= start => last[1] = last[1].max(end),
                        _ => ranges.push([start, end]),
                    }
                }
            }
            match found.get(BATCH_EXTENTS - 1) {
                Some(last) => left.start = last.end(),
                None => return Ok(ranges),
            }
        }
    }

    /// What to call a file in a message.
    pub fn describe(&self, ino: Ino) -> String {
        self.catalog.view(|view| path(view, ino, None)).ok().flatten().unwrap_or_else(|| format!("inode {}", ino.0))
    }
}

/// `None` if neither the inode's own hint nor `other` is a name of it.
pub(super) fn path(view: &impl Tables, mut ino: Ino, mut other: Option<EntryAt>) -> Result<Option<String>> {
    let mut names = Vec::new();
    while ino != Ino::ROOT {
        let Some(inode) = load_named(view, ino)? else {
            return Ok(None);
        };
        let mut found = None;
        for (parent, cookie) in [(inode.parent, inode.cookie)].into_iter().chain(other.take()) {
            let key = parent.key_at(Tag::ByCookie, cookie);
            let entry = view.get(&key)?.map(|value| DirEntry::decode(&key, &value));
            if let Some(entry) = entry.transpose()?.filter(|entry| entry.ino == ino) {
                found = Some((parent, entry.name));
            }
        }
        let Some((parent, name)) = found else {
            return Ok(None);
        };
        if names.len() == DEPTH_MAX {
            return Err(damaged("chain of directories"));
        }
        names.push(format!("/{}", text::escape(&name)));
        ino = parent;
    }
    Ok(Some(names.into_iter().rev().collect()))
}

fn load_named(view: &impl Tables, ino: Ino) -> Result<Option<Inode>> {
    match Inode::load(view, ino) {
        Err(Errno::ESTALE) => Ok(None),
        inode => Ok(Some(inode?).filter(|inode| inode.links > 0)),
    }
}
