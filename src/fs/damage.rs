//! Names the files that have unreadable ranges.
//!
//! Nothing maps addresses back to files, so finding them takes a pass over every inode. That is
//! repeated only when more may be damaged. Ranges and paths are worked out afresh each time, so
//! that deleting, overwriting or renaming a file shows at once.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use nix::errno::Errno;

use super::extents::{self, BATCH_EXTENTS, Extent};
use super::names::DEPTH_MAX;
use super::records::{self, INODES, Tag, damaged};
use super::snapshots::{Epoch, Files, Holder, SAVED, Snapshot, split_saved};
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
    /// The bytes last found unreadable. What a file loses of them may live on in a snapshot.
    lost_bytes: u64,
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
                if self.view(|view| path(view, ino, entry_at))?.is_none() {
                    nameless.push(ino);
                }
            }
        }
        let lost_bytes = ranges.values().flatten().fold(0, |sum: u64, [start, end]| sum.saturating_add(end - start));
        if std::mem::replace(&mut known.lost_bytes, lost_bytes) > lost_bytes && self.roster.has_had_any() {
            known.as_of = None;
            drop(known);
            return self.damaged_files();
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
            match self.view(|view| path(view, ino, known.files[&ino]))? {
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

    /// Shows `visit` every record with this tag, until it breaks off: the live ones, and then those that
    /// snapshots have saved, each with the epoch that it was saved at.
    fn each_record(
        &self,
        tag: Tag,
        mut visit: impl FnMut(Ino, Epoch, &[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        for range in [INODES, SAVED] {
            let mut from = range[0].to_vec();
            while let page = self.view(|view| view.scan(&from, range[1], RECORDS_PER_VIEW))?
                && let Some((last, _)) = page.last()
            {
                from = records::successor(last);
                for (key, value) in page {
                    let ((key, epoch), value) = match range == SAVED {
                        true => (split_saved(&key)?, records::decode(&value)?),
                        false => ((key, Epoch::NOW), Some(value)),
                    };
                    if let (Some((ino, _)), Some(value)) = (records::split_key(&key, tag), value)
                        && visit(ino, epoch, &key, &value)?.is_break()
                    {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }

    /// A file is listed in a snapshot only if its live self is sound or gone, and then in one of them.
    fn find_damage(&self) -> Result<DamagedFiles> {
        let (mut known, is_any_undecodable) = (DamagedFiles::default(), self.catalog.heap.is_any_undecodable());
        let mut listed = BTreeSet::new();
        self.each_record(Tag::Extent, |ino, epoch, key, value| {
            if listed.contains(&ino)
                || (self.catalog.heap.unreadable(Extent::decode(key, value)?.addresses(), is_any_undecodable)?)
                    .is_empty()
            {
                return Ok(ControlFlow::Continue(()));
            }
            let named = self.view(|view| match load_named(view, ino)? {
                Some(_) if epoch == Epoch::NOW => Ok::<_, Errno>(Some(ino)),
                _ => Ok(Holder::of(view, ino, epoch)?.map(|holder| ino.at(holder.epoch))),
            })?;
            let Some(named) = named.filter(|&named| self.lost_ranges(named, is_any_undecodable) != Ok(Vec::new()))
            else {
                return Ok(ControlFlow::Continue(()));
            };
            if known.files.len() == FILES_MAX {
                known.cut_short = true;
                return Ok(ControlFlow::Break(()));
            }
            listed.insert(ino);
            known.files.insert(named, None);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(known)
    }

    fn find_names(&self, mut nameless: Vec<Ino>, known: &mut DamagedFiles) -> Result<()> {
        if nameless.is_empty() {
            return Ok(());
        }
        self.each_record(Tag::ByCookie, |directory, _, key, value| {
            let entry = DirEntry::decode(key, value)?;
            nameless.retain(|&ino| {
                let entry_at = Some((directory.at(ino.epoch()), entry.cookie));
                let is_its_name =
                    ino.live() == entry.ino && matches!(self.view(|view| path(view, ino, entry_at)), Ok(Some(_)));
                is_its_name.then(|| known.files.insert(ino, entry_at)).is_none()
            });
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
            let batch = |view: &Files<View>| {
                load_named(view, ino)?.map(|file| extents::overlapping(view, &file, &left, BATCH_EXTENTS)).transpose()
            };
            let Some(found) = self.view(batch)? else { return Ok(Vec::new()) };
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
        self.view(|view| path(view, ino, None)).ok().flatten().unwrap_or_else(|| format!("inode {}", ino.0))
    }
}

/// `None` if neither the inode's own hint nor `other` is a name of it.
pub(super) fn path(view: &impl Tables, ino: Ino, other: Option<EntryAt>) -> Result<Option<String>> {
    let top = match ino.is_live() {
        true => Some(String::new()),
        false => Snapshot::load(view, ino.epoch())?.map(|it| {
            format!("/.blrcfs/snapshots/{}", text::escape(if it.is_lingering() { b"(deleted)" } else { &it.name }))
        }),
    };
    Ok(top.zip(path_within(view, ino, other)?).map(|(top, path)| top + &path))
}

/// The same from the root of the inode's own snapshot.
pub(super) fn path_within(view: &impl Tables, mut ino: Ino, mut other: Option<EntryAt>) -> Result<Option<String>> {
    let mut names = Vec::new();
    while ino.live() != Ino::ROOT {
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

/// The inode, unless it is gone or has no name left.
pub(super) fn load_named(view: &impl Tables, ino: Ino) -> Result<Option<Inode>> {
    match Inode::load(view, ino) {
        Err(Errno::ESTALE) => Ok(None),
        inode => Ok(Some(inode?).filter(|inode| inode.links > 0)),
    }
}
