//! Making a tree exactly what a snapshot has, through the mount.
//!
//! The daemon lists the topmost paths that differ, and three passes go through those alone. The first puts the
//! directories in place, and brings back what was only renamed. The second removes what is newer, and the third puts the
//! other files back.
//!
//! A file is removed or replaced only if the *safety* snapshot has it as it is, so all of this can be undone. What is
//! under `snapshots=off`, then or now, is never removed.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::io::{self, Result};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, RenameFlags};
use rustix::io::Errno;

use super::links::{Trees, has_its_links, is_original};
use super::tree::{PROTECTIVE, RestoreOutcome, Restorer, check_depth, finish};
use super::{Sides, find, is_same, write_back};
use crate::cli::lease::Writers;
use crate::cli::node::Node;
use crate::cli::target::rules_of;
use crate::daemon::control::{Reply, Request};
use crate::fs::{Detail, Epoch, Ino};
use crate::text::unescape_path;

/// Moving a directory back can show that one inside it was moved too. After this many rounds they are copied instead.
const MOVING_ROUNDS_MAX: usize = 16;

pub struct Rollback<'a> {
    sides: &'a Sides,
    snapshot: &'a OsStr,
    safety: Epoch,
    restorer: Restorer<'a>,
    /// Whether snapshots cover a directory's entries, by its number.
    covers: HashMap<u64, bool>,
    writers: Writers,
    may_move: bool,
    has_moved: bool,
    /// The directories that are to get their attributes and times back at the end.
    touched: BTreeSet<PathBuf>,
    removed: u64,
    uncovered: BTreeSet<PathBuf>,
}

/// One name, with what it leads to in the snapshot and now.
struct Place<'a> {
    directory: &'a Node,
    name: &'a OsStr,
    path: &'a Path,
    depth: usize,
    source: Option<&'a Node>,
    live: Option<&'a Node>,
}

type Pass<'a> = fn(&mut Rollback<'a>, &Place) -> Result<()>;

fn is_directory(node: Option<&Node>) -> bool {
    node.is_some_and(|node| node.about.is_dir())
}

/// Such a directory's changes are listed by themselves.
fn is_same_directory(source: &Node, live: &Node) -> bool {
    source.about.is_dir() && is_original(source, live)
}

/// Lifts the flags of `chattr` from these files for as long as the change takes, if they stand in its way.
fn despite_flags(nodes: &[Option<&Node>], mut change: impl FnMut() -> Result<()>) -> Result<()> {
    match change() {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::PERM) => {}
        outcome => return outcome,
    }
    let flags = nodes.iter().flatten().map(|node| Ok((node, node.flags()?))).collect::<Result<Vec<_>>>()?;
    let lifted = flags.iter().try_for_each(|(node, flags)| node.set_flags(*flags - PROTECTIVE));
    let outcome = lifted.and_then(|()| change());
    // One that has lost its last name may have gone.
    flags.into_iter().for_each(|(node, flags)| _ = node.set_flags(flags));
    outcome
}

impl<'a> Rollback<'a> {
    pub fn new(sides: &'a Sides, snapshot: &'a OsStr, safety: &Node) -> Rollback<'a> {
        let (safety, restorer) = (Ino(safety.about.ino()).epoch(), Restorer::new(sides, true));
        let (covers, writers, touched, uncovered) = Default::default();
        Rollback {
            sides,
            snapshot,
            safety,
            restorer,
            covers,
            writers,
            may_move: true,
            has_moved: true,
            touched,
            removed: 0,
            uncovered,
        }
    }

    /// Also returns how many files it removed, and the paths that it left alone.
    pub fn run(mut self) -> anyhow::Result<(RestoreOutcome, u64, BTreeSet<PathBuf>)> {
        self.restorer.make_way()?;
        let mut tops = BTreeSet::new();
        for round in 0..=MOVING_ROUNDS_MAX {
            if !std::mem::take(&mut self.has_moved) {
                break;
            }
            (tops, self.may_move) = (self.tops()?, round < MOVING_ROUNDS_MAX);
            self.restorer.outcome.failed.clear();
            self.each(&tops, Rollback::bring_back);
        }
        self.each(&tops, Rollback::remove_newer);
        self.restorer.find_links(&self.outermost(&tops), true);
        self.each(&tops, Rollback::put_back);
        let above = tops.iter().filter_map(|top| top.parent()).filter(|it| it.starts_with(&self.sides.path));
        self.touched.extend(above.map(Path::to_owned).chain([self.sides.path.clone()]));
        for path in std::mem::take(&mut self.touched).iter().rev() {
            let result = self.finish_directory(path);
            self.restorer.note(path, result);
        }
        self.restorer.outcome.kept.sort();
        self.restorer.outcome.kept.dedup();
        Ok((self.restorer.end(), self.removed, self.uncovered))
    }

    fn tops(&self) -> anyhow::Result<BTreeSet<PathBuf>> {
        let changes = self.sides.daemon.changes(&Request::Diff(self.snapshot.into(), None, Detail::Tops))?;
        let paths = changes.iter().map(|change| unescape_path(change.path.trim_matches('/')));
        Ok(paths.filter(|path| path.starts_with(&self.sides.path)).chain([self.sides.path.clone()]).collect())
    }

    /// Those with files to put back.
    fn outermost(&self, tops: &BTreeSet<PathBuf>) -> Trees {
        let mut trees = Trees::new();
        for top in tops {
            let Some(source) = find(&self.sides.snapshot, top) else { continue };
            let is_in_place =
                source.about.is_dir() && find(&self.sides.root, top).is_some_and(|it| is_same_directory(&source, &it));
            if !is_in_place && trees.last().is_none_or(|last| !top.starts_with(last)) {
                trees.insert(top.clone());
            }
        }
        trees
    }

    fn each(&mut self, tops: &BTreeSet<PathBuf>, pass: Pass<'a>) {
        for (top, (parent, name)) in tops.iter().filter_map(|top| Some((top, top.parent().zip(top.file_name())?))) {
            // It may have gone with a directory that was moved back.
            if let Some((from, to)) = find(&self.sides.snapshot, parent).zip(find(&self.sides.root, parent)) {
                let result = self.visit([&from, &to], name, top, 0, pass);
                self.restorer.note(top, result);
            }
        }
    }

    fn visit(&mut self, [from, to]: [&Node; 2], name: &OsStr, path: &Path, depth: usize, pass: Pass<'a>) -> Result<()> {
        let source = from.child(name)?;
        if source.is_none() && !(self.covers(from)? && self.covers(to)?) {
            self.uncovered.extend(path.parent().map(Path::to_owned));
            return Ok(());
        }
        let live = to.child(name)?;
        pass(self, &Place { directory: to, name, path, depth, source: source.as_ref(), live: live.as_ref() })?;
        let Some(source) = source.filter(|it| it.about.is_dir()) else { return Ok(()) };
        let Some(live) = to.child(name)?.filter(|it| it.about.is_dir()) else { return Ok(()) };
        self.touched.insert(path.into());
        if !is_same_directory(&source, &live) {
            check_depth(depth)?;
            for name in BTreeSet::<OsString>::from_iter(source.names()?.into_iter().chain(live.names()?)) {
                let result = self.visit([&source, &live], &name, &path.join(&name), depth + 1, pass);
                self.restorer.note(&path.join(&name), result);
            }
        }
        Ok(())
    }

    fn covers(&mut self, directory: &Node) -> Result<bool> {
        let ino = directory.about.ino();
        if !self.covers.contains_key(&ino) {
            let rules = rules_of(&self.sides.daemon, ino).map_err(io::Error::other)?;
            self.covers.insert(ino, rules.is_in_snapshots());
        }
        Ok(self.covers[&ino])
    }

    /// Whether the safety snapshot has it as it is.
    fn is_saved(&self, live: &Node) -> Result<bool> {
        write_back(live);
        let request = Request::IsSame(Ino(live.about.ino()).at(self.safety).0, live.about.ino());
        Ok(self.sides.daemon.ask(&request).map_err(io::Error::other)? == Reply::IsSame(true))
    }

    /// The same, and no program could go on writing to it once it has lost its name.
    fn may_go(&mut self, live: &Node, path: &Path) -> Result<bool> {
        let why_not = match () {
            () if !self.is_saved(live)? => "the snapshot of the present lacks it as it is",
            () if self.writers.have_open(live)? => "a program has it open for writing",
            () => return Ok(true),
        };
        self.restorer.outcome.kept.push((path.into(), format!("is left, since {why_not}")));
        Ok(false)
    }

    /// The very file that the snapshot has, if it is in the tree: its directory, its name there, and itself.
    fn original(&self, source: &Node) -> Option<(Node, OsString, Node)> {
        let reply = self.sides.daemon.ask(&Request::PathOf(Ino(source.about.ino()).live().0));
        let Ok(Reply::Path(Some(path))) = reply else { return None };
        let path = unescape_path(path.trim_matches('/'));
        let above = path.parent().filter(|above| above.starts_with(&self.sides.path))?;
        let (directory, name) = (find(&self.sides.root, above)?, path.file_name()?);
        let file = directory.child(name).ok()?.filter(|it| is_original(source, it))?;
        Some((directory, name.into(), file))
    }

    /// A file that was renamed gets its old name as a link, and so keeps its other links.
    fn link_back(&mut self, source: &Node, place: &Place) -> Result<()> {
        if place.live.is_none()
            && let Some((.., file)) = self.original(source)
            && is_same(&self.sides.daemon, source, &file)?
            && self.restorer.put(source, Some(file), place.directory, place.name, None).is_ok()
        {
            self.restorer.outcome.restored += 1;
        }
        Ok(())
    }

    fn bring_back(&mut self, place: &Place) -> Result<()> {
        let Some(source) = place.source else { return Ok(()) };
        if !source.about.is_dir() {
            return self.link_back(source, place);
        }
        if place.live.is_some_and(|live| is_same_directory(source, live))
            || self.may_move && self.move_back(source, place)
        {
            return Ok(());
        }
        if !is_directory(place.live) && place.live.map_or(Ok(true), |live| self.remove(place, live))? {
            let make = || self.restorer.put(source, None, place.directory, place.name, None).map(drop);
            despite_flags(&[Some(place.directory)], make)?;
            self.restorer.outcome.restored += 1;
        }
        Ok(())
    }

    /// Returns whether the very directory was elsewhere in the tree, and is now back. What had its name takes the other.
    fn move_back(&mut self, source: &Node, place: &Place) -> bool {
        let try_move = || {
            let (from, name, moved) = self.original(source)?;
            [Some(&moved), place.live]
                .into_iter()
                .flatten()
                .all(|it| self.is_saved(it).unwrap_or(false))
                .then_some(())?;
            let how = if place.live.is_some() { RenameFlags::EXCHANGE } else { RenameFlags::NOREPLACE };
            let rename = || Ok(fs::renameat_with(&from.fd, &name, &place.directory.fd, place.name, how)?);
            despite_flags(&[Some(&from), Some(&moved), Some(place.directory), place.live], rename).ok()
        };
        let is_back = try_move().is_some();
        if is_back {
            // It may have come under other rules.
            self.covers.clear();
            self.has_moved = true;
        }
        is_back
    }

    fn remove_newer(&mut self, place: &Place) -> Result<()> {
        match place.live {
            Some(live) if place.source.is_none() || live.about.is_dir() && !is_directory(place.source) => {
                self.remove(place, live).map(drop)
            }
            _ => Ok(()),
        }
    }

    /// Whether this is the last name of a file that was under `snapshots=off` at the time, and so is not newer.
    fn is_only_copy(&self, live: &Node) -> Result<bool> {
        let request = Request::IsLeftOut(live.about.ino(), self.sides.snapshot.about.ino());
        Ok(live.about.nlink() == 1
            && self.sides.daemon.ask(&request).map_err(io::Error::other)? == Reply::IsLeftOut(true))
    }

    /// Returns whether all of it went.
    fn remove(&mut self, place: &Place, live: &Node) -> Result<bool> {
        let mut is_free = true;
        if live.about.is_dir() {
            check_depth(place.depth)?;
            for name in live.names()? {
                let (path, Some(inner)) = (place.path.join(&name), live.child(&name)?) else { continue };
                let is_shown = self.covers(live)? || inner.about.is_dir() && self.is_saved(&inner)?;
                self.uncovered.extend((!is_shown).then(|| place.path.into()));
                let place = Place {
                    directory: live,
                    name: &name,
                    path: &path,
                    depth: place.depth + 1,
                    source: None,
                    live: None,
                };
                let went = if is_shown { self.remove(&place, &inner) } else { Ok(false) };
                is_free &= *went.as_ref().unwrap_or(&false);
                self.restorer.note(&path, went.map(drop));
            }
        } else if self.is_only_copy(live)? {
            self.uncovered.insert(place.path.into());
            is_free = false;
        } else {
            is_free = self.may_go(live, place.path)?;
        }
        if is_free {
            let how = if live.about.is_dir() { AtFlags::REMOVEDIR } else { AtFlags::empty() };
            despite_flags(&[Some(place.directory), Some(live)], || {
                Ok(fs::unlinkat(&place.directory.fd, place.name, how)?)
            })?;
            self.removed += 1;
        }
        Ok(is_free)
    }

    fn put_back(&mut self, &Place { directory, name, path, source, live, .. }: &Place) -> Result<()> {
        let Some(source) = source.filter(|it| !it.about.is_dir()) else { return Ok(()) };
        if let Some(live) = live {
            let is_linked =
                || self.restorer.first_name_of(source.about.ino()).is_some_and(|it| it.about.ino() == live.about.ino());
            if (has_its_links(source, live) || is_linked()) && is_same(&self.sides.daemon, source, live)? {
                self.restorer.note_unchanged(source, live, path);
                return Ok(());
            } else if live.about.is_dir() || self.is_only_copy(live)? {
                self.restorer.outcome.kept.push((path.into(), "is in the way, with what no snapshot had then".into()));
                return Ok(());
            } else if !self.may_go(live, path)? {
                return Ok(());
            }
        }
        despite_flags(&[Some(directory), live], || self.restorer.replace(source, directory, (name, path), live))
    }

    fn finish_directory(&self, path: &Path) -> Result<()> {
        let Some((source, live)) = find(&self.sides.snapshot, path).zip(find(&self.sides.root, path)) else {
            return Ok(());
        };
        if !source.about.is_dir() || !live.about.is_dir() {
            return Ok(());
        }
        if live.about.modified()? != source.about.modified()? || !is_same(&self.sides.daemon, &source, &live)? {
            live.set_flags(live.flags()? - PROTECTIVE)?;
            finish(&source, &live)?;
        }
        Ok(())
    }
}
