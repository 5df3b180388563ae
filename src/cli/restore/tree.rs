//! Copying a file or a tree out of a snapshot, through the mount.
//!
//! Each file is made whole, with no name or a temporary one, before it takes its own. So a crash leaves no
//! half of one, and running the command again carries on.

use std::ffi::{OsStr, OsString};
use std::io::{self, Result};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, IFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::links::{LinkFinder, Links};
use super::{DEPTH_MAX, find, is_same};
use crate::cli::node::Node;
use crate::daemon::control::{Daemon, Reply, Request};

const PROTECTIVE: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND);

#[derive(Default)]
pub struct RestoreOutcome {
    pub restored: u64,
    pub unchanged: u64,
    /// Paths from the volume's root: those that differ and were left, and those that failed.
    pub kept: Vec<PathBuf>,
    pub failed: Vec<(PathBuf, io::Error)>,
    /// Files that came back without a hard link that they had: the other name, if known, and what is wrong with it.
    pub unlinked: Vec<(PathBuf, Option<PathBuf>, String)>,
}

pub struct Restorer<'a> {
    daemon: &'a Daemon,
    root: &'a Node,
    force: bool,
    links: Links,
    /// Flags that would forbid further names wait until the end.
    flags: Vec<(u64, IFlags)>,
    outcome: RestoreOutcome,
}

impl<'a> Restorer<'a> {
    pub fn new(daemon: &'a Daemon, root: &'a Node, force: bool) -> Restorer<'a> {
        Restorer { daemon, root, force, links: Links::default(), flags: Vec::new(), outcome: RestoreOutcome::default() }
    }

    /// `path` is from the root of both, and directories on the way to it are made if need be.
    pub fn run(mut self, snapshot: &Node, path: &Path) -> RestoreOutcome {
        self.links = LinkFinder { daemon: self.daemon, snapshot, root: self.root, force: self.force }.run(path);
        let mut above = Vec::new();
        let result = self.descend(snapshot, path, &mut above);
        self.note(path, result);
        for (source, directory) in above.iter().rev() {
            self.note(path, finish(source, directory));
        }
        for (ino, flags) in std::mem::take(&mut self.flags) {
            let result = self.first_name_of(ino).map_or(Ok(()), |file| file.set_flags(flags));
            self.note(&self.links.live[&ino].0.clone(), result);
        }
        self.outcome
    }

    fn note(&mut self, path: &Path, result: Result<()>) {
        self.outcome.failed.extend(result.err().map(|error| (path.into(), error)));
    }

    /// `made` gets the directories that it makes on the way, each after its source.
    fn descend(&mut self, snapshot: &Node, path: &Path, made: &mut Vec<(Node, Node)>) -> Result<()> {
        let (mut source, mut directory) = (snapshot.again()?, self.root.again()?);
        let Some(name) = path.file_name() else { return self.merge(&source, &directory, path, 0) };
        for step in path.parent().into_iter().flatten() {
            source = source.child(step)?.ok_or(Errno::NOENT)?;
            directory = match directory.child(step)? {
                Some(found) if found.about.is_dir() => found,
                Some(_) => return Err(io::Error::other("a file is in the way of a directory above it; move that")),
                None => {
                    let new = self.put(&source, None, &directory, step, None)?;
                    made.push((source.again()?, new.again()?));
                    new
                }
            };
        }
        self.restore(&source, &directory, name, path, 0)
    }

    fn restore_entries(&mut self, source: &Node, directory: &Node, path: &Path, depth: usize) -> Result<()> {
        if depth >= DEPTH_MAX {
            return Err(io::Error::other(format!(
                "it lies over {DEPTH_MAX} directories deep; restore it by its own path"
            )));
        }
        for name in source.names()? {
            let result = self.restore(source, directory, &name, &path.join(&name), depth + 1);
            self.note(&path.join(&name), result);
        }
        Ok(())
    }

    fn restore(&mut self, from: &Node, to: &Node, name: &OsStr, path: &Path, depth: usize) -> Result<()> {
        let (source, found) = (from.child(name)?.ok_or(Errno::NOENT)?, to.child(name)?);
        match found {
            Some(found) if found.about.is_dir() && source.about.is_dir() => {
                return self.merge(&source, &found, path, depth);
            }
            Some(found) if is_same(self.daemon, &source, &found)? => {
                self.outcome.unchanged += 1;
                self.note_name(&source, &found, path);
                return Ok(());
            }
            Some(_) if !self.force => {
                self.outcome.kept.push(path.into());
                return Ok(());
            }
            Some(ref found) if found.about.is_dir() && !found.names()?.is_empty() => return Err(Errno::NOTEMPTY.into()),
            Some(ref found) if found.flags()?.intersects(PROTECTIVE) => {
                return Err(io::Error::other("it is immutable or append-only; lift that with `chattr -ia`"));
            }
            _ => {}
        }
        let new = self.put_linked(&source, to, (name, path), found.as_ref())?;
        self.outcome.restored += 1;
        if source.about.is_dir() {
            self.restore_entries(&source, &new, path, depth)?;
            return finish(&source, &new);
        }
        let flags = source.flags()?;
        if self.note_name(&source, &new, path) && flags.intersects(PROTECTIVE) {
            self.flags.push((source.about.ino(), flags));
        }
        new.set_flags(if source.about.nlink() > 1 { flags - PROTECTIVE } else { flags })
    }

    /// For a directory that is on both sides.
    fn merge(&mut self, source: &Node, live: &Node, path: &Path, depth: usize) -> Result<()> {
        self.restore_entries(source, live, path, depth)?;
        let live = live.again()?;
        let is_same = is_same(self.daemon, source, &live)?;
        if self.force && (!is_same || live.about.modified()? != source.about.modified()?) {
            return finish(source, &live);
        }
        self.outcome.kept.extend((!is_same).then(|| path.into()));
        Ok(())
    }

    /// Returns whether it is the first of several.
    fn note_name(&mut self, source: &Node, live: &Node, path: &Path) -> bool {
        let is_first = source.about.nlink() > 1 && !self.links.live.contains_key(&source.about.ino());
        if is_first {
            self.links.live.insert(source.about.ino(), (path.into(), live.about.ino()));
        }
        is_first
    }

    fn first_name_of(&self, ino: u64) -> Option<Node> {
        let (path, live) = self.links.live.get(&ino)?;
        find(self.root, path).filter(|node| node.about.ino() == *live)
    }

    fn copy_layout(&self, source: &Node, new: Node) -> Result<Node> {
        let ask = |request| self.daemon.ask(&request).map_err(io::Error::other);
        if source.about.is_dir()
            && let Reply::Layout(Some((layout, given_to))) = ask(Request::Layout(source.about.ino()))?
            && given_to == source.about.ino()
        {
            ask(Request::SetLayout(new.about.ino(), Some(layout)))?;
        }
        Ok(new)
    }

    /// Links to a live file that is the same as the source if it can, and otherwise makes a copy.
    fn put_linked(
        &mut self,
        source: &Node,
        to: &Node,
        (name, path): (&OsStr, &Path),
        old: Option<&Node>,
    ) -> Result<Node> {
        let (ino, mut cause) = (source.about.ino(), "has changed or gone".to_owned());
        let refusals = [Errno::PERM, Errno::MLINK].map(Some);
        match self.first_name_of(ino).map(|file| self.put(source, Some(file), to, name, old)) {
            Some(Err(error)) if refusals.contains(&Errno::from_io_error(&error)) => {
                cause = format!("takes no more names: {error}");
            }
            Some(linked) => return linked,
            None => {}
        }
        let copy = self.put(source, None, to, name, old)?;
        // Its other names in the tree will be links to this copy.
        let other = self.links.live.remove(&ino).map(|(other, _)| Some(other)).or(self.links.cut.remove(&ino));
        self.outcome.unlinked.extend(other.map(|other| (path.into(), other, cause)));
        Ok(copy)
    }

    /// Gives this name to `same`, or else to a copy of the source, in place of `old`. The copy of a directory is empty.
    fn put(
        &self,
        source: &Node,
        same: Option<Node>,
        directory: &Node,
        name: &OsStr,
        old: Option<&Node>,
    ) -> Result<Node> {
        let (to, temporary) = (&directory.fd, OsString::from(format!(".blrcfs-restoring-{:x}", source.about.ino())));
        // It never removes a directory that has anything in it.
        let remove_temporary = || {
            fs::unlinkat(to, &temporary, AtFlags::empty()).or_else(|_| fs::unlinkat(to, &temporary, AtFlags::REMOVEDIR))
        };
        let whole = match same {
            None if source.about.is_file() => {
                let file = Node::of(directory.create_unnamed(OFlags::empty(), Mode::RUSR | Mode::WUSR)?)?;
                file.take_data(source)?;
                file.take_attributes(source)?;
                Some(file)
            }
            linked => linked,
        };
        if let Some(file) = &whole {
            match file.link(directory, name) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists && old.is_some() => {}
                Err(error) => return Err(error),
                Ok(()) => return Ok(whole.expect("it has just been linked")),
            }
        }
        // It may be left from a run that was cut short.
        let _ = remove_temporary();
        let new = match whole {
            Some(file) => file.link(directory, &temporary).map(|()| file),
            None => directory.make_like(source, &temporary, None).and_then(|new| self.copy_layout(source, new)),
        };
        let rename = |how| fs::renameat_with(to, &temporary, to, name, how);
        let swap = || match old {
            None => rename(RenameFlags::NOREPLACE),
            Some(old) if old.about.is_dir() == source.about.is_dir() => rename(RenameFlags::empty()),
            Some(_) => rename(RenameFlags::EXCHANGE)
                .and_then(|()| remove_temporary().or_else(|errno| rename(RenameFlags::EXCHANGE).and(Err(errno)))),
        };
        let named = new.and_then(|new| Ok(swap().map(|()| new)?));
        named.inspect_err(|_| _ = remove_temporary())
    }
}

/// Filling a directory has changed its times.
fn finish(source: &Node, directory: &Node) -> Result<()> {
    directory.take_attributes(source)?;
    directory.set_flags(source.flags()?)
}
