//! The paths that differ between two states of the volume.
//!
//! The index says which records changed in between, so the work follows the changes. The exception is a
//! changed file that has had several names: nothing leads from an inode to all of those, so the directories
//! are searched for them.

use std::collections::BTreeSet;

use nix::errno::Errno;

use super::manage::Snapshots;
use crate::catalog::{Tables, View};
use crate::fs::files::Files;
use crate::fs::records::entries::find;
use crate::fs::records::extent_map::BATCH_EXTENTS;
use crate::fs::records::history::saved_since;
use crate::fs::records::keys::{PREFIX_BYTES, split_key, successor};
use crate::fs::records::paths::{DEPTH_MAX, load_named, path_within};
use crate::fs::records::snapshot::{INDEX, read_index};
use crate::fs::records::{Epoch, Extent, Flags, Ino, Inode, Kind, Result, Tag, WithSnapshots, extent_map};
use crate::status::{Change, ChangeKind};
use crate::text::escape;

const KEYS_PER_VIEW: usize = 256;
/// Each search of the directories looks for up to this many files.
const LINKED_FILES_MAX: usize = 1 << 20;

/// What one path leads to before and after.
type Pair = [Option<Inode>; 2];

fn children(tables: &impl Tables, directories: [Option<Ino>; 2], name: &[u8]) -> Result<Pair> {
    let child = |directory: Option<Ino>| match directory.map(|directory| find(tables, directory, name)).transpose()? {
        Some(Some(link)) => load_named(tables, link.ino),
        _ => Ok(None),
    };
    Ok([child(directories[0])?, child(directories[1])?])
}

fn directories(pair: &Pair) -> [Option<Ino>; 2] {
    pair.each_ref().map(|inode| inode.as_ref().filter(|inode| inode.is_directory()).map(|inode| inode.ino))
}

struct Differ<'a> {
    snapshots: &'a Snapshots,
    files: &'a Files,
    /// Each is a snapshot's epoch, or [`Epoch::NOW`].
    sides: [Epoch; 2],
    report: &'a mut dyn FnMut(Change) -> Result<()>,
    /// Changed files whose names have to be searched for.
    linked: BTreeSet<Ino>,
}

impl Differ<'_> {
    fn say(&mut self, change: ChangeKind, path: &str, inode: &Inode) -> Result<()> {
        (self.report)(Change { change, path: format!("{path}{}", if inode.is_directory() { "/" } else { "" }) })
    }

    /// Shows `visit` the path and all below it, for as long as it returns true.
    fn descend(&mut self, path: String, pair: Pair, visit: fn(&mut Self, &str, &Pair) -> Result<bool>) -> Result<()> {
        let (mut path, mut found, mut open) = (path, Some(pair), Vec::new());
        loop {
            if let Some(pair) = found.take()
                && visit(self, &path, &pair)?
            {
                open.push((path.len(), directories(&pair), Vec::new()));
            }
            let Some((length, directories, from)) = open.last_mut() else { return Ok(()) };
            let next = self.files.view(|files| -> Result<_> {
                let first = |ino: &Ino| files.scan(&ino.key(Tag::ByName, from), &ino.key_after(Tag::ByName), 1);
                let firsts = directories.iter().flatten().map(first).collect::<Result<Vec<_>, _>>()?;
                let name = firsts.iter().flatten().map(|(key, _)| key[PREFIX_BYTES..].to_vec()).min();
                name.map(|name| Ok((children(files, *directories, &name)?, name))).transpose()
            })?;
            match next {
                Some((pair, name)) => {
                    path.truncate(*length);
                    (path, found, *from) = (path + "/" + &escape(&name), Some(pair), successor(&name));
                }
                None => drop(open.pop()),
            }
            if open.len() > DEPTH_MAX {
                return Err(Errno::ELOOP);
            }
        }
    }

    /// What has one inode on both sides is left to that inode's own records.
    fn compare(&mut self, path: &str, pair: &Pair) -> Result<bool> {
        match pair {
            [Some(old), Some(new)] if old.ino.live() == new.ino.live() => return Ok(false),
            [Some(old), Some(new)] if old.is_directory() == new.is_directory() => {
                if !self.snapshots.is_same(old.ino, new.ino)? {
                    self.say(ChangeKind::Changed, path, new)?;
                }
            }
            [old, new] => {
                old.iter().try_for_each(|old| self.say(ChangeKind::Removed, path, old))?;
                new.iter().try_for_each(|new| self.say(ChangeKind::Added, path, new))?;
            }
        }
        Ok(true)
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
            let [old, new] = self.sides.map(|side| self.files.attributes(Ino::ROOT.at(side)));
            self.descend(String::new(), [Some(old?), Some(new?)], Differ::name_if_linked)?;
        }
        self.linked.clear();
        Ok(())
    }

    fn paths(&self, ino: Ino) -> Result<[Option<String>; 2]> {
        let [old, new] = self.sides.map(|side| self.files.view(|files| path_within(files, ino.at(side), None)));
        Ok([old?, new?])
    }

    fn follow_key(&mut self, key: &[u8]) -> Result<()> {
        if let Some((directory, name)) = split_key(key, Tag::ByName) {
            // A directory that came, went or moved is listed from its own entry.
            if let [Some(path), Some(new)] = self.paths(directory)?
                && path == new
            {
                let pair =
                    self.files.view(|files| children(files, self.sides.map(|it| Some(directory.at(it))), name))?;
                self.descend(path + "/" + &escape(name), pair, Differ::compare)?;
            }
        } else if let Some((ino, _)) = split_key(key, Tag::Inode) {
            let [old, new] = self.sides.map(|side| self.files.view(|files| load_named(files, ino.at(side))));
            let (Some(old), Some(new)) = (old?, new?) else { return Ok(()) };
            if self.snapshots.is_same(old.ino, new.ino)? {
                return Ok(());
            }
            match self.paths(ino)? {
                [Some(path), Some(other)] if new.is_directory() || (old.links, new.links) == (1, 1) => {
                    (path == other).then(|| self.say(ChangeKind::Changed, &path, &new)).transpose()?;
                }
                _ => drop(self.linked.insert(ino)),
            }
        }
        if self.linked.len() >= LINKED_FILES_MAX { self.search_for_linked() } else { Ok(()) }
    }
}

impl Snapshots {
    /// Reports each difference once, in no order.
    pub fn diff(&self, sides: [Epoch; 2], report: &mut dyn FnMut(Change) -> Result<()>) -> Result<()> {
        let [old, new] = sides.map(|side| Ino::ROOT.at(side));
        self.pin(old)?;
        let outcome = self.pin(new).and_then(|()| (self.diff_pinned(sides, report), self.unpin(new)).0);
        self.unpin(old);
        outcome
    }

    fn diff_pinned(&self, sides: [Epoch; 2], report: &mut dyn FnMut(Change) -> Result<()>) -> Result<()> {
        let (first, until) = (sides[0].min(sides[1]), sides[0].max(sides[1]));
        let (mut differ, mut from) =
            (Differ { snapshots: self, files: &self.files, sides, report, linked: BTreeSet::new() }, first.key(INDEX));
        loop {
            let (keys, next) = self.catalog.view(|view| -> Result<_> {
                let ((keys, next), mut firsts) = (read_index(view, &from, until, KEYS_PER_VIEW)?, Vec::new());
                for (key, epoch) in keys {
                    firsts.extend(saved_since(view, &key, first)?.filter(|it| it.epoch == epoch).map(|_| key));
                }
                Ok((firsts, next))
            })?;
            if next == from {
                break;
            }
            keys.iter().try_for_each(|key| differ.follow_key(key))?;
            from = next;
        }
        differ.search_for_linked()
    }

    /// Whether two inodes have the same attributes and the very same data. It reads no data, so a file that
    /// was written again with equal bytes differs. Links, access and change times, and a directory's entries
    /// and times do not count.
    pub fn is_same(&self, one: Ino, other: Ino) -> Result<bool> {
        let describe = |ino| -> Result<_> {
            let it = self.files.attributes(ino)?;
            let contents = (!it.is_directory()).then_some((it.size, it.stored_bytes, it.modified));
            let target = (it.kind() == Kind::Symlink).then(|| self.files.read_link(ino)).transpose()?;
            let xattr = |name: Vec<u8>| Ok((self.files.xattr(ino, &name).or_else(absent_as_empty)?, name));
            let xattrs = self.files.xattr_names(ino)?.into_iter().map(xattr).collect::<Result<Vec<_>>>()?;
            Ok((it.mode, it.uid, it.gid, it.device, it.flags & Flags::PUBLIC, contents, target, xattrs))
        };
        let compare = || {
            let mut from = 0;
            if describe(one)? != describe(other)? {
                return Ok(false);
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
