//! Copying a file or a tree out of a snapshot, through the mount.
//!
//! Each file is made whole, with no name or a passing one, before it takes its own. So a crash leaves no
//! half of one, and running the command again carries on.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Result};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, FileType, IFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::node::Node;
use crate::daemon::control::{Daemon, Reply, Request};
use crate::fs::Ino;

/// Each level holds two descriptors open, of the 1,024 that a process usually has.
const DEPTH_MAX: usize = 400;
const PROTECTIVE: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND);

#[derive(Default)]
pub struct Outcome {
    pub restored: u64,
    pub unchanged: u64,
    /// Paths from the volume's root: those that differ and were left, and those that failed.
    pub kept: Vec<PathBuf>,
    pub failed: Vec<(PathBuf, io::Error)>,
}

pub struct Restorer<'a> {
    daemon: &'a Daemon,
    root: &'a Node,
    force: bool,
    /// For files with several names, by their number in the snapshot: the first live name, and the live number.
    linked: HashMap<u64, (PathBuf, u64)>,
    /// Flags that would forbid further names wait until the end.
    flags: Vec<(u64, IFlags)>,
    outcome: Outcome,
}

impl<'a> Restorer<'a> {
    pub fn new(daemon: &'a Daemon, root: &'a Node, force: bool) -> Restorer<'a> {
        Restorer { daemon, root, force, linked: HashMap::new(), flags: Vec::new(), outcome: Outcome::default() }
    }

    /// `path` is from the root of both, and directories on the way to it are made if need be.
    pub fn run(mut self, snapshot: &Node, path: &Path) -> Outcome {
        let mut above = Vec::new();
        let result = self.descend(snapshot, path, &mut above);
        self.note(path, result);
        for (source, directory) in above.iter().rev() {
            self.note(path, finish(source, directory));
        }
        for (ino, flags) in std::mem::take(&mut self.flags) {
            let result = self.first_name_of(ino).map_or(Ok(()), |file| file.set_flags(flags));
            self.note(&self.linked[&ino].0.clone(), result);
        }
        self.outcome
    }

    fn note(&mut self, path: &Path, result: Result<()>) {
        self.outcome.failed.extend(result.err().map(|error| (path.into(), error)));
    }

    /// `made` gets the directories that it makes on the way, each after its source.
    fn descend(&mut self, snapshot: &Node, path: &Path, made: &mut Vec<(Node, Node)>) -> Result<()> {
        let copy = |node: &Node| Node::of(node.fd.try_clone()?);
        let (mut source, mut directory) = (copy(snapshot)?, copy(self.root)?);
        let Some(name) = path.file_name() else { return self.restore_entries(&source, &directory, path, 0) };
        for step in path.parent().into_iter().flatten() {
            source = source.child(step)?.ok_or(Errno::NOENT)?;
            directory = match directory.child(step)? {
                Some(found) if found.about.is_dir() => found,
                Some(_) => return Err(io::Error::other("a file is in the way of a directory above it; move that")),
                None => {
                    let new = self.put(&source, &directory, step, false)?;
                    made.push((copy(&source)?, copy(&new)?));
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
            Some(found) if found.about.dev() != self.root.about.dev() => {
                return Err(io::Error::other("something else is mounted there"));
            }
            Some(found) if found.about.is_dir() && source.about.is_dir() => {
                let restored = self.outcome.restored;
                self.restore_entries(&source, &found, path, depth)?;
                let is_stale = self.force && (self.outcome.restored > restored || !self.is_same(&source, &found)?);
                return if is_stale { finish(&source, &found) } else { Ok(()) };
            }
            Some(found) if self.is_same(&source, &found)? => {
                self.outcome.unchanged += 1;
                self.note_name(&source, &found, path);
                return Ok(());
            }
            Some(_) if !self.force => {
                self.outcome.kept.push(path.into());
                return Ok(());
            }
            Some(ref found) if found.about.is_dir() => fs::unlinkat(&to.fd, name, AtFlags::REMOVEDIR)?,
            Some(_) if source.about.is_dir() => fs::unlinkat(&to.fd, name, AtFlags::empty())?,
            _ => {}
        }
        let new = self.put(&source, to, name, self.force)?;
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

    /// Returns whether it is the first of several.
    fn note_name(&mut self, source: &Node, live: &Node, path: &Path) -> bool {
        let is_first = source.about.nlink() > 1 && !self.linked.contains_key(&source.about.ino());
        self.linked.extend(is_first.then(|| (source.about.ino(), (path.into(), live.about.ino()))));
        is_first
    }

    fn first_name_of(&self, ino: u64) -> Option<Node> {
        let ((path, live), root) = (self.linked.get(&ino)?, Node::of(self.root.fd.try_clone().ok()?).ok()?);
        path.iter().try_fold(root, |node, name| node.child(name).ok()?).filter(|node| node.about.ino() == *live)
    }

    fn is_same(&self, source: &Node, live: &Node) -> Result<bool> {
        let (ours, theirs) = (&source.about, &live.about);
        let stamp = |it: &std::fs::Metadata| (Ino(it.ino()).live(), it.ctime(), it.ctime_nsec());
        if stamp(ours) == stamp(theirs) || (ours.mode(), ours.len()) != (theirs.mode(), theirs.len()) {
            return Ok(stamp(ours) == stamp(theirs));
        }
        let reply = self.daemon.ask(&Request::IsSame(ours.ino(), theirs.ino())).map_err(io::Error::other)?;
        Ok(reply == Reply::IsSame(true))
    }

    /// Makes a copy of the source under this name. That of a directory is empty.
    fn put(&self, source: &Node, directory: &Node, name: &OsStr, may_replace: bool) -> Result<Node> {
        let (to, passing) = (&directory.fd, OsString::from(format!(".blrcfs-restoring-{:x}", source.about.ino())));
        let remove_passing =
            || fs::unlinkat(to, &passing, if source.about.is_dir() { AtFlags::REMOVEDIR } else { AtFlags::empty() });
        let whole = match self.first_name_of(source.about.ino()) {
            None if source.about.is_file() => {
                let file = Node::of(fs::openat(
                    to,
                    ".",
                    OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC,
                    Mode::RUSR | Mode::WUSR,
                )?)?;
                file.take_data(source)?;
                Some(file.take_attributes(source).map(|()| file)?)
            }
            linked => linked,
        };
        let link = |file: &Node, name: &OsStr| fs::linkat(CWD, file.path(), to, name, AtFlags::SYMLINK_FOLLOW);
        if let Some(file) = &whole {
            match link(file, name) {
                Err(Errno::EXIST) if may_replace => {}
                linked => return Ok(linked.map(|()| whole)?.ok_or(Errno::NOENT)?),
            }
        }
        // It may be left from a run that was cut short.
        let _ = remove_passing();
        let new = match whole {
            Some(file) => link(&file, &passing).map(|()| file).map_err(io::Error::from),
            None => make_special(source, directory, &passing),
        };
        let how = if may_replace { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        let named = new.and_then(|new| Ok(fs::renameat_with(to, &passing, to, name, how).map(|()| new)?));
        named.inspect_err(|_| _ = remove_passing())
    }
}

/// Anything but a regular file.
fn make_special(source: &Node, directory: &Node, name: &OsStr) -> Result<Node> {
    match FileType::from_raw_mode(source.about.mode()) {
        FileType::Directory => fs::mkdirat(&directory.fd, name, Mode::RWXU)?,
        FileType::Symlink => fs::symlinkat(fs::readlinkat(&source.fd, "", Vec::new())?, &directory.fd, name)?,
        kind => fs::mknodat(&directory.fd, name, kind, Mode::empty(), source.about.rdev())?,
    }
    let is_ours = |new: &Node| {
        new.about.file_type() == source.about.file_type()
            && new.about.uid() == rustix::process::geteuid().as_raw()
            && new.about.nlink() == 1 + u64::from(new.about.is_dir())
    };
    let new = directory.child(name)?.filter(is_ours).ok_or(io::Error::other("another program took its place"))?;
    new.take_attributes(source).map(|()| new)
}

/// Filling a directory has changed its times.
fn finish(source: &Node, directory: &Node) -> Result<()> {
    directory.take_attributes(source)?;
    directory.set_flags(source.flags()?)
}
