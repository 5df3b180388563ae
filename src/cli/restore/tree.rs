//! Copying a file or a tree out of a snapshot, through the mount.
//!
//! Each file is made whole, with no name or a temporary one, before it takes its own. So a crash leaves no
//! half of one, and running the command again carries on.

use std::ffi::{OsStr, OsString};
use std::io::{self, Result};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::fs::{self, AtFlags, IFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::links::{LinkFinder, Links, Trees};
use super::{DEPTH_MAX, Sides, find, is_same};
use crate::cli::node::Node;
use crate::cli::target::rules_of;
use crate::daemon::control::Request;

const DIFFERS: &str = "exists, and differs";
pub const PROTECTIVE: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND);

#[derive(Default)]
pub struct RestoreOutcome {
    pub restored: u64,
    pub unchanged: u64,
    /// Paths from the volume's root: those that differ and were left, each with what to say of it, and those that failed.
    pub kept: Vec<(PathBuf, String)>,
    pub failed: Vec<(PathBuf, io::Error)>,
    /// Files that came back without a hard link that they had: the other name, if known, and what is wrong with it.
    pub unlinked: Vec<(PathBuf, Option<PathBuf>, String)>,
}

pub struct Restorer<'a> {
    sides: &'a Sides,
    force: bool,
    links: Links,
    /// The directories that were made on the way to the path, each after its source.
    above: Vec<(Node, Node)>,
    /// Flags that would forbid further names wait until the end.
    flags: Vec<(u64, IFlags)>,
    pub outcome: RestoreOutcome,
}

impl<'a> Restorer<'a> {
    pub fn new(sides: &'a Sides, force: bool) -> Restorer<'a> {
        let (links, above, flags, outcome) = Default::default();
        Restorer { sides, force, links, above, flags, outcome }
    }

    pub fn run(mut self) -> RestoreOutcome {
        let path = &self.sides.path;
        self.find_links(&[path.clone()].into(), false);
        let result = self.make_way().and_then(|(source, directory)| match path.file_name() {
            Some(name) => self.restore(&source, &directory, name, path, 0),
            None => self.merge(&source, &directory, path, 0),
        });
        self.note(path, result);
        self.end()
    }

    pub fn find_links(&mut self, trees: &Trees, is_exact: bool) {
        let Sides { daemon, snapshot, root, .. } = self.sides;
        self.links = LinkFinder { daemon, snapshot, root, force: self.force, is_exact }.run(trees);
    }

    pub fn end(mut self) -> RestoreOutcome {
        for (source, directory) in std::mem::take(&mut self.above).iter().rev() {
            self.note(&self.sides.path, finish(source, directory));
        }
        for (ino, flags) in std::mem::take(&mut self.flags) {
            let result = self.first_name_of(ino).map_or(Ok(()), |file| file.set_flags(flags));
            self.note(&self.links.live[&ino].0.clone(), result);
        }
        self.outcome
    }

    pub fn note(&mut self, path: &Path, result: Result<()>) {
        self.outcome.failed.extend(result.err().map(|error| (path.into(), error)));
    }

    /// Gives the directory that holds the path on either side, and makes the live one if need be.
    pub fn make_way(&mut self) -> Result<(Node, Node)> {
        let (mut source, mut directory) = (self.sides.snapshot.again()?, self.sides.root.again()?);
        for step in self.sides.path.parent().into_iter().flatten() {
            source = source.child(step)?.ok_or(Errno::NOENT)?;
            directory = match directory.child(step)? {
                Some(found) if found.about.is_dir() => found,
                Some(_) => return Err(io::Error::other("a file is in the way of a directory above it; move that")),
                None => {
                    let new = self.put(&source, None, &directory, step, None)?;
                    self.above.push((source.again()?, new.again()?));
                    new
                }
            };
        }
        Ok((source, directory))
    }

    fn restore_entries(&mut self, source: &Node, directory: &Node, path: &Path, depth: usize) -> Result<()> {
        check_depth(depth)?;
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
            Some(found) if is_same(&self.sides.daemon, &source, &found)? => {
                self.note_unchanged(&source, &found, path);
                return Ok(());
            }
            Some(_) if !self.force => {
                self.outcome.kept.push((path.into(), DIFFERS.into()));
                return Ok(());
            }
            Some(ref found) if found.about.is_dir() && !found.names()?.is_empty() => return Err(Errno::NOTEMPTY.into()),
            Some(ref found) if found.flags()?.intersects(PROTECTIVE) => {
                return Err(io::Error::other("it is immutable or append-only; lift that with `chattr -ia`"));
            }
            _ => {}
        }
        if source.about.is_dir() {
            let new = self.put(&source, None, to, name, found.as_ref())?;
            self.outcome.restored += 1;
            self.restore_entries(&source, &new, path, depth)?;
            return finish(&source, &new);
        }
        self.replace(&source, to, (name, path), found.as_ref())
    }

    pub fn note_unchanged(&mut self, source: &Node, live: &Node, path: &Path) {
        self.outcome.unchanged += 1;
        self.note_name(source, live, path);
    }

    /// Puts anything but a directory back, in place of `old`.
    pub fn replace(
        &mut self,
        source: &Node,
        to: &Node,
        (name, path): (&OsStr, &Path),
        old: Option<&Node>,
    ) -> Result<()> {
        let new = self.put_linked(source, to, (name, path), old)?;
        self.outcome.restored += 1;
        let flags = source.flags()?;
        if self.note_name(source, &new, path) && flags.intersects(PROTECTIVE) {
            self.flags.push((source.about.ino(), flags));
        }
        new.set_flags(if source.about.nlink() > 1 { flags - PROTECTIVE } else { flags })
    }

    /// For a directory that is on both sides.
    fn merge(&mut self, source: &Node, live: &Node, path: &Path, depth: usize) -> Result<()> {
        self.restore_entries(source, live, path, depth)?;
        let live = live.again()?;
        let is_same = is_same(&self.sides.daemon, source, &live)?;
        if self.force && (!is_same || live.about.modified()? != source.about.modified()?) {
            return finish(source, &live);
        }
        self.outcome.kept.extend((!is_same).then(|| (path.into(), DIFFERS.into())));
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

    pub fn first_name_of(&self, ino: u64) -> Option<Node> {
        let (path, live) = self.links.live.get(&ino)?;
        find(&self.sides.root, path).filter(|node| node.about.ino() == *live)
    }

    fn copy_rules(&self, source: &Node, new: Node) -> Result<Node> {
        let rules = source.about.is_dir().then(|| rules_of(&self.sides.daemon, source.about.ino())).transpose();
        if let Some(own) = rules.map_err(io::Error::other)?.map(|rules| rules.own()).filter(|own| !own.is_empty()) {
            self.sides.daemon.ask(&Request::SetRules(new.about.ino(), own)).map_err(io::Error::other)?;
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

    /// What the owner puts back may take a folder past its limit. Otherwise a file could be removed and not come back.
    fn beyond_limits(&self, file: &Node, change: impl Fn() -> Result<()>) -> Result<()> {
        match change() {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::DQUOT) => {
                let _exempt = self.sides.daemon.exempt(file.about.ino()).map_err(io::Error::other)?;
                change()
            }
            outcome => outcome,
        }
    }

    /// Gives this name to `same`, or else to a copy of the source, in place of `old`. The copy of a directory is empty.
    pub fn put(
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
        let stamp = || old.filter(|old| old.about.is_file()).map(stamp_of).transpose();
        let before = stamp()?;
        let whole = match same {
            None if source.about.is_file() => {
                let file = Node::of(directory.create_unnamed(OFlags::empty(), Mode::RUSR | Mode::WUSR)?)?;
                self.beyond_limits(&file, || file.take_data(source))?;
                file.take_attributes(source)?;
                Some(file)
            }
            linked => linked,
        };
        if let Some(file) = &whole {
            match self.beyond_limits(file, || file.link(directory, name)) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists && old.is_some() => {}
                Err(error) => return Err(error),
                Ok(()) => return Ok(whole.expect("it has just been linked")),
            }
        }
        // It may be left from a run that was cut short.
        let _ = remove_temporary();
        let new = match whole {
            Some(file) => self.beyond_limits(&file, || file.link(directory, &temporary)).map(|()| file),
            None => directory.make_like(source, &temporary, None).and_then(|new| self.copy_rules(source, new)),
        };
        let rename = |how| fs::renameat_with(to, &temporary, to, name, how);
        let swap = || match old {
            None => rename(RenameFlags::NOREPLACE),
            Some(old) if old.about.is_dir() == source.about.is_dir() => rename(RenameFlags::empty()),
            Some(_) => rename(RenameFlags::EXCHANGE)
                .and_then(|()| remove_temporary().or_else(|errno| rename(RenameFlags::EXCHANGE).and(Err(errno)))),
        };

        let named = new.and_then(|new| match stamp()? == before {
            true => Ok(swap().map(|()| new)?),
            false => Err(io::Error::other("a program is changing it")),
        });
        named.inspect_err(|_| _ = remove_temporary())
    }
}

/// It changes when the file is written to.
fn stamp_of(file: &Node) -> Result<(u64, SystemTime)> {
    let about = file.again()?.about;
    Ok((about.len(), about.modified()?))
}

pub fn check_depth(depth: usize) -> Result<()> {
    match depth {
        ..DEPTH_MAX => Ok(()),
        _ => Err(io::Error::other(format!("it lies over {DEPTH_MAX} directories deep; restore it by its own path"))),
    }
}

/// Filling a directory has changed its times.
pub fn finish(source: &Node, directory: &Node) -> Result<()> {
    directory.take_attributes(source)?;
    directory.set_flags(source.flags()?)
}
