//! The paths that differ between two states of the volume.
//!
//! The index says which records changed in between, so the work follows the changes. The exception is a
//! changed file that has had several names: nothing leads from an inode to all of those, so the directories
//! are searched for them.

use std::collections::{BTreeMap, BTreeSet};

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::manage::Snapshots;
use crate::catalog::{Tables, View};
use crate::fs::files::Files;
use crate::fs::records::entries::covers;
use crate::fs::records::extent_map::{self, BATCH_EXTENTS};
use crate::fs::records::history::saved_since;
use crate::fs::records::keys::{self, DEPTH_MAX, PREFIX_BYTES, split_key, successor};
use crate::fs::records::paths::{load_named, path_within};
use crate::fs::records::snapshot::{INDEX, has_tag, read_index};
use crate::fs::records::{Epoch, Extent, Flags, Ino, Inode, Kind, Link, Result, Snapshot, Tag, WithSnapshots};
use crate::status::{Change, ChangeKind};
use crate::text::escape;

const KEYS_PER_VIEW: usize = 256;
/// Each search of the directories looks for up to this many files.
const LINKED_FILES_MAX: usize = 1 << 20;

/// How much a comparison lists.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Detail {
    /// Every path that differs.
    Paths,
    /// Nothing below a path that has come, gone or been given to another inode. A directory's time counts.
    Tops,
}

/// What one path leads to before and after.
type Pair = [Option<Inode>; 2];
/// Returns whether to go below the path.
type Visit<'a> = fn(&mut Differ<'a>, &str, &Pair) -> Result<bool>;

/// What two entries of the same name lead to. The live side leaves out what snapshots would, unless the other side
/// has it or would have.
fn resolve(tables: &impl Tables, directories: &Pair, inos: [Option<Ino>; 2]) -> Result<Pair> {
    let load = |side: usize, is_shown: bool| match (&directories[side], inos[side]) {
        (Some(directory), Some(ino)) if is_shown && ino.is_live() || covers(tables, directory, ino)? => {
            load_named(tables, ino)
        }
        _ => Ok(None),
    };
    let old = load(0, false)?;
    let new = load(1, old.is_some() || directories[0].as_ref().is_some_and(|it| !hides(it)))?;
    Ok([old, new])
}

fn hides(directory: &Inode) -> bool {
    directory.ruling.directory.scope.is_hidden
}

/// Those of the pair that have entries to compare.
fn directories(pair: Pair) -> Pair {
    let [old, new] = pair.map(|inode| inode.filter(Inode::is_directory));
    let old = old.filter(|it| !it.ruling.directory.is_sealed());
    let new = new.filter(|it| !it.ruling.directory.is_sealed() || it.ino.is_live() && old.is_some());
    [old, new]
}

/// The names of either directory within these bounds, or the first of them, last first. With them, the name to go on
/// from.
type Page = (Vec<(Vec<u8>, Pair)>, Option<Vec<u8>>);

fn page(tables: &impl Tables, directories: &Pair, from: &[u8], to: Option<&[u8]>) -> Result<Page> {
    let (mut names, mut ends) = (BTreeMap::<Vec<u8>, [Option<Ino>; 2]>::new(), Vec::new());
    for (side, ino) in directories.iter().enumerate().filter_map(|(side, it)| Some((side, it.as_ref()?.ino))) {
        let end = to.map_or_else(|| ino.key_after(Tag::ByName), |to| ino.key(Tag::ByName, to));
        let records = tables.scan(&ino.key(Tag::ByName, from), &end, KEYS_PER_VIEW)?;
        ends.extend(records.get(KEYS_PER_VIEW - 1).map(|(last, _)| successor(&last[PREFIX_BYTES..])));
        for (key, value) in records {
            names.entry(key[PREFIX_BYTES..].to_vec()).or_default()[side] =
                Some(ino.beside(keys::decode::<Link>(&value)?.ino));
        }
    }
    let next = ends.into_iter().min();
    let names = names.into_iter().rev().filter(|(name, _)| next.as_ref().is_none_or(|next| name < next));
    Ok((names.map(|(name, inos)| Ok((name, resolve(tables, directories, inos)?))).collect::<Result<_>>()?, next))
}

struct Differ<'a> {
    snapshots: &'a Snapshots,
    files: &'a Files,
    /// Each is a snapshot's epoch, or [`Epoch::NOW`].
    sides: [Epoch; 2],
    detail: Detail,
    report: &'a mut dyn FnMut(Change) -> Result<()>,
    /// Changed files whose names have to be searched for.
    linked: BTreeSet<Ino>,
    /// The last directory whose entries were met, with its path and both states if those are to be compared.
    directory: (Ino, Option<(String, Pair)>),
}

impl<'a> Differ<'a> {
    fn say(&mut self, change: ChangeKind, path: &str, inode: &Inode) -> Result<()> {
        (self.report)(Change { change, path: format!("{path}{}", if inode.is_directory() { "/" } else { "" }) })
    }

    /// Shows `visit` all that is below the path.
    fn descend(&mut self, mut path: String, pair: Pair, visit: Visit<'a>) -> Result<()> {
        let unread = |path: &str, pair| (path.len(), directories(pair), (Vec::new(), Some(Vec::new())));
        let mut open: Vec<(usize, Pair, Page)> = vec![unread(&path, pair)];
        while let Some((length, directories, (names, next))) = open.last_mut() {
            if let Some((name, pair)) = names.pop() {
                path.truncate(*length);
                path = path + "/" + &escape(&name);
                if visit(self, &path, &pair)? && pair.iter().flatten().any(Inode::is_directory) {
                    open.push(unread(&path, pair));
                }
            } else if let Some(from) = next.take() {
                (*names, *next) = self.files.view(|files| page(files, directories, &from, None))?;
            } else {
                open.pop();
            }
            if open.len() > DEPTH_MAX {
                return Err(Errno::ELOOP);
            }
        }
        Ok(())
    }

    /// What has one inode on both sides is left to that inode's own records.
    fn compare(&mut self, path: &str, pair: &Pair) -> Result<bool> {
        match pair {
            [Some(old), Some(new)] if old.ino.live() == new.ino.live() => return Ok(false),
            [Some(old), Some(new)] if old.is_directory() == new.is_directory() => {
                if self.detail == Detail::Tops || !self.snapshots.is_same(old.ino, new.ino)? {
                    self.say(ChangeKind::Changed, path, new)?;
                }
            }
            [old, new] => {
                old.iter().try_for_each(|old| self.say(ChangeKind::Removed, path, old))?;
                new.iter().try_for_each(|new| self.say(ChangeKind::Added, path, new))?;
            }
        }
        Ok(self.detail == Detail::Paths)
    }

    fn name_if_linked(&mut self, path: &str, pair: &Pair) -> Result<bool> {
        let [Some(old), Some(new)] = pair else { return Ok(false) };
        if old.ino.live() == new.ino.live() && self.linked.contains(&new.ino.live()) {
            self.say(ChangeKind::Changed, path, new)?;
        }
        Ok(old.is_directory() && new.is_directory())
    }

    fn search_for_linked(&mut self) -> Result<()> {
        if !self.linked.is_empty() {
            self.descend(String::new(), self.states(Ino::ROOT)?, Differ::name_if_linked)?;
        }
        self.linked.clear();
        Ok(())
    }

    /// Both are `None` unless both sides have it.
    fn states(&self, ino: Ino) -> Result<Pair> {
        self.files.view(|files| {
            let Some(new) = load_named(files, ino.at(self.sides[1]))? else { return Ok([None, None]) };
            Ok(load_named(files, ino.at(self.sides[0]))?.map_or([None, None], |old| [Some(old), Some(new)]))
        })
    }

    fn paths(&self, ino: Ino) -> Result<[Option<String>; 2]> {
        let [old, new] = self.sides.map(|side| self.files.view(|files| path_within(files, ino.at(side), None)));
        Ok([old?, new?])
    }

    fn follow_entry(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        if self.directory.0 != directory {
            let pair = self.states(directory)?;
            // A directory that came, went or moved is listed from its own entry.
            let path = match (&pair, self.paths(directory)?) {
                ([Some(old), Some(new)], [Some(path), Some(other)]) if path == other && !hides(old) && !hides(new) => {
                    Some(path)
                }
                _ => None,
            };
            self.directory = (directory, path.map(|path| (path, pair)));
        }
        let Some((path, directories)) = &self.directory.1 else { return Ok(()) };
        // No name holds a zero byte, and the saved values of this one follow it after one.
        let (mut found, _) = self.files.view(|files| page(files, directories, name, Some(&[name, &[1]].concat())))?;
        let path = format!("{path}/{}", escape(name));
        match found.pop() {
            Some((_, pair)) if self.compare(&path, &pair)? => self.descend(path, pair, Differ::compare),
            _ => Ok(()),
        }
    }

    fn follow_inode(&mut self, ino: Ino) -> Result<()> {
        let [Some(old), Some(new)] = self.states(ino)? else { return Ok(()) };
        let is_same =
            self.snapshots.is_same(old.ino, new.ino)? && (self.detail == Detail::Paths || old.modified == new.modified);
        // Its entries can come into view, or go out of it, with no change to their records.
        let is_hiding = hides(&old) || hides(&new);
        if is_same && !is_hiding {
            return Ok(());
        }
        match self.paths(ino)? {
            [Some(path), Some(other)] if new.is_directory() || (old.links, new.links) == (1, 1) => {
                if path == other && !is_same {
                    self.say(ChangeKind::Changed, &path, &new)?;
                }
                if path == other && is_hiding {
                    self.descend(path, [Some(old), Some(new)], Differ::compare)?;
                }
            }
            _ => drop(self.linked.insert(ino)),
        }
        if self.linked.len() >= LINKED_FILES_MAX { self.search_for_linked() } else { Ok(()) }
    }
}

impl Snapshots {
    /// Reports each difference once, in no order.
    pub fn diff(&self, sides: [Epoch; 2], detail: Detail, report: &mut dyn FnMut(Change) -> Result<()>) -> Result<()> {
        let [old, new] = sides.map(|side| Ino::ROOT.at(side));
        // A volume that cannot be written is compared as it is.
        let _ = self.files.settle(usize::MAX);
        self.pin(old)?;
        let outcome = self.pin(new).and_then(|()| (self.diff_pinned(sides, detail, report), self.unpin(new)).0);
        self.unpin(old);
        outcome
    }

    fn diff_pinned(
        &self,
        sides: [Epoch; 2],
        detail: Detail,
        report: &mut dyn FnMut(Change) -> Result<()>,
    ) -> Result<()> {
        let (first, until) = (sides[0].min(sides[1]), sides[0].max(sides[1]));
        let (linked, directory, mut from) = (BTreeSet::new(), Default::default(), first.key(INDEX));
        let mut differ = Differ { snapshots: self, files: &self.files, sides, detail, report, linked, directory };
        loop {
            let (keys, next) = self.catalog.view(|view| -> Result<_> {
                let ((keys, next), mut firsts) = (read_index(view, &from, until, KEYS_PER_VIEW)?, Vec::new());
                for (key, epoch) in
                    keys.into_iter().filter(|(key, _)| has_tag(key, Tag::Inode) || has_tag(key, Tag::ByName))
                {
                    let is_first =
                        epoch == first || saved_since(view, &key, first)?.is_some_and(|it| it.epoch == epoch);
                    firsts.extend(is_first.then_some(key));
                }
                Ok((firsts, next))
            })?;
            if next == from {
                break;
            }
            for key in &keys {
                split_key(key, Tag::Inode).map_or(Ok(()), |(ino, _)| differ.follow_inode(ino))?;
                split_key(key, Tag::ByName).map_or(Ok(()), |(directory, name)| differ.follow_entry(directory, name))?;
            }
            from = next;
        }
        differ.search_for_linked()
    }

    /// Whether the file is older than the snapshot, and yet not in it.
    pub fn is_left_out(&self, ino: Ino, epoch: Epoch) -> Result<bool> {
        self.files.view(|files| {
            let (file, snapshot) = (Inode::load(files, ino)?, Snapshot::load(files, epoch)?.ok_or(Errno::ESTALE)?);
            Ok(ino <= snapshot.last_ino && file.born <= snapshot.created && load_named(files, ino.at(epoch))?.is_none())
        })
    }

    /// Whether two inodes have the same attributes and the very same data. It reads no data, so a file that
    /// was written again with equal bytes differs. Links, access and change times, and a directory's entries
    /// and times do not count.
    pub fn is_same(&self, one: Ino, other: Ino) -> Result<bool> {
        let describe = |ino| -> Result<_> {
            let it = self.files.view(|files| load_named(files, ino))?.ok_or(Errno::ESTALE)?;
            let contents = (!it.is_directory()).then_some((it.size, it.stored_bytes, it.modified));
            let target = (it.kind() == Kind::Symlink).then(|| self.files.read_link(ino)).transpose()?;
            let xattr = |name: Vec<u8>| Ok((self.files.xattr(ino, &name).or_else(absent_as_empty)?, name));
            let xattrs = self.files.xattr_names(ino)?.into_iter().map(xattr).collect::<Result<Vec<_>>>()?;
            Ok(((it.mode, it.uid, it.gid, it.device, it.flags & Flags::PUBLIC, contents, target, xattrs), it.changed))
        };
        let compare = || {
            let mut from = 0;
            let ((ours, our_change), (theirs, their_change)) = (describe(one)?, describe(other)?);
            // Compression gives a file other extents, and is no change.
            if ours != theirs || (one.live(), our_change) == (other.live(), their_change) {
                return Ok(ours == theirs);
            }
            loop {
                let next = |files: &WithSnapshots<View>, ino| -> Result<Vec<Extent>> {
                    extent_map::overlapping(files, &Inode::load(files, ino)?, &(from..u64::MAX), BATCH_EXTENTS)
                };
                let (ours, theirs) =
                    self.files.view(|files| Ok::<_, Errno>((next(files, one)?, next(files, other)?)))?;
                match ours.last() {
                    Some(last) if ours == theirs => from = last.end(),
                    _ => return Ok(ours == theirs),
                }
            }
        };
        // A live file may go at any moment.
        compare().or_else(|errno| if errno == Errno::ESTALE { Ok(false) } else { Err(errno) })
    }
}

fn absent_as_empty(errno: Errno) -> Result<Vec<u8>> {
    if errno == Errno::ENODATA { Ok(Vec::new()) } else { Err(errno) }
}
