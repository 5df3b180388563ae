//! Moving files, a batch at a time: copy, commit, read back, and only then remove.
//!
//! A copy takes its name only once it is whole, with all its attributes. So a name that is taken by an equal
//! file needs no copy, whether that is a duplicate from another source or the work of a run that was cut
//! short, and running the command again carries on with nothing to remember.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Result};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::UNIX_EPOCH;

use rustix::fs::{self, AtFlags, IFlags, Mode, OFlags};

use super::data::{Copier, Digest, Loan};
use super::folders::{Folders, all_taken, candidates, make_whole};
use super::holding;
use super::sharing::Sharing;
use super::symlinks::{self, Symlinks};
use super::tree::{Item, LastOpened, Name, Tree, facts};
use crate::cli::lease::Writers;
use crate::cli::node::{Node, times_of};

/// The coarsest filesystems keep times to two seconds, and a second change within those may alter no time.
const CLOCK_STEP_SECONDS: i64 = 2;

/// Tells one state of a file from another.
#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    id: (u64, u64),
    len: u64,
    modified: (i64, i64),
    /// Any change alters this, also a rename or a new link.
    changed: (i64, i64),
}

impl Stamp {
    fn of(Node { about, .. }: &Node) -> Stamp {
        let (modified, changed) = ((about.mtime(), about.mtime_nsec()), (about.ctime(), about.ctime_nsec()));
        Stamp { id: (about.dev(), about.ino()), len: about.len(), modified, changed }
    }

    fn has_same_data(&self, node: &Node) -> bool {
        Stamp { changed: self.changed, ..Stamp::of(node) } == *self
    }

    fn is_recent(&self) -> bool {
        UNIX_EPOCH.elapsed().map_or(0, |now| now.as_secs() as i64) - CLOCK_STEP_SECONDS
            <= self.changed.max(self.modified).0
    }
}

fn changed() -> io::Error {
    io::Error::other("it changed while it was being copied")
}

fn copy_changed() -> io::Error {
    io::Error::other("its copy has been changed or removed")
}

/// A name in the target that stands for one in a source.
struct Placed {
    /// Which of its item's names it stands for.
    rank: usize,
    folder: usize,
    name: OsString,
    /// From before any other program could have changed it.
    stamp: Stamp,
    is_new: bool,
    /// What it must read back as, unless an earlier name has the same inode.
    digest: Option<Digest>,
}

/// An item whose source is still there.
pub struct Copied {
    pub item: usize,
    stamp: Stamp,
    /// If so, a change may not show in its stamp.
    was_recent: bool,
    /// For each of its names.
    placed: Vec<Placed>,
    /// How many of its names are in [`holding`].
    held: usize,
}

pub struct Transfer<'a> {
    tree: &'a Tree,
    folders: &'a Folders<'a>,
    symlinks: &'a Symlinks,
    sharing: Sharing,
    /// What the copies that others may need are called, by item and rank.
    copies: HashMap<(usize, usize), OsString>,
    /// The inodes in the target that stand for an equal file whose source has gone. They are never taken back.
    relied_on: HashSet<(u64, u64)>,
    copier: Copier,
    sources: LastOpened,
    targets: LastOpened,
    writers: Writers,
}

impl<'a> Transfer<'a> {
    pub fn new(tree: &'a Tree, folders: &'a Folders, sharing: Sharing, symlinks: &'a Symlinks) -> Result<Self> {
        Ok(Transfer {
            tree,
            folders,
            symlinks,
            sharing,
            copies: HashMap::new(),
            relied_on: HashSet::new(),
            copier: Copier::new()?,
            sources: LastOpened::default(),
            targets: LastOpened::default(),
            writers: Writers::default(),
        })
    }

    fn source_folder(&mut self, name: &Name) -> Result<&Node> {
        self.sources.get((name.source, name.folder), || self.tree.open(name.source, name.folder))
    }

    fn target_folder(&mut self, folder: usize) -> Result<&Node> {
        self.targets.get((0, folder), || self.folders.open(folder))
    }

    /// The item under one of its names, which no program is writing.
    fn source(&mut self, item: &Item, name: &Name, is_held: bool) -> Result<Node> {
        let folder = self.source_folder(name)?;
        let node = if is_held { holding::open(folder)?.child(&name.name) } else { folder.child(&name.name) };
        let node = node?.ok_or(io::Error::other("another program has moved or removed it"))?;
        if (node.about.dev(), node.about.ino()) != item.id || node.about.is_dir() {
            return Err(changed());
        } else if node.about.nlink() > item.links {
            return Err(io::Error::other("it was given another hard link during the import"));
        } else if self.writers.have_open(&node)? {
            return Err(io::Error::other("a program has it open for writing"));
        }
        node.again()
    }

    /// Gives each of the item's names a counterpart in the target. After an error it has none that it made.
    pub fn copy(&mut self, index: usize, progress: &dyn Fn(u64)) -> Result<Copied> {
        let item = &self.tree.items[index];
        let (source, mut first) = (self.source(item, &item.names[0], false)?, None);
        let stamp = Stamp::of(&source);
        let mut copied = Copied { item: index, stamp, was_recent: stamp.is_recent(), placed: Vec::new(), held: 0 };
        let mut names = Vec::from_iter(item.names.iter().enumerate());
        // If it is there already under one name, the others become links to that.
        names.sort_by_cached_key(|(_, it)| !self.target_folder(it.folder).is_ok_and(|folder| folder.has(&it.name)));
        let outcome: Result<()> = names.into_iter().try_for_each(|name| {
            copied.placed.push(self.place((index, &source), name, &mut first, progress)?);
            Ok(())
        });
        // Each link has altered this time.
        if let Some(now) = first.and_then(|first| first.again().ok()).map(|node| Stamp::of(&node)) {
            for placed in copied.placed.iter_mut().filter(|placed| placed.stamp.id == now.id) {
                placed.stamp.changed = now.changed;
            }
        }
        outcome.inspect_err(|_| self.undo(&copied))?;
        let ties = self.tree.ties(index);
        if !(ties.borrowers.is_empty() && ties.links.is_empty()) {
            self.copies.extend(copied.placed.iter().map(|placed| ((index, placed.rank), placed.name.clone())));
            self.sharing.add_copy(index);
        }
        Ok(copied)
    }

    /// The texts that the copy of a symbolic link in this folder may have. A new one gets the first.
    fn link_texts(&self, (index, source): (usize, &Node), folder: usize) -> Result<Vec<PathBuf>> {
        let old = source.link_text()?;
        let Some(destination) = self.symlinks.destinations.get(&index) else { return Ok(vec![old]) };
        // A link that has replaced it may have been given the same inode number.
        if old != destination.text {
            return Err(changed());
        }
        let (mut to, renamed) = (self.folders.path(destination.folder), destination.contested);
        let renamed = renamed.and_then(|name| self.copies.get(&name));
        to.extend(renamed.into_iter().chain(destination.rest.iter().skip(renamed.iter().len())));
        if destination.unmended.as_ref() == Some(&to) {
            return Ok(vec![old]);
        }
        // No relative text suits names in several directories. An interruption may have left only one of them.
        let mut texts = vec![symlinks::relative(&self.folders.path(folder), &to, &old), self.folders.top_path.join(to)];
        if self.tree.items[index].names.len() > 1 {
            texts.reverse();
        }
        Ok(texts)
    }

    /// `first` is the file that the item's earlier names have.
    fn place(
        &mut self,
        (index, source): (usize, &Node),
        (rank, name): (usize, &Name),
        first: &mut Option<Node>,
        progress: &dyn Fn(u64),
    ) -> Result<Placed> {
        let (folder, directory) = (name.folder, self.target_folder(name.folder)?.try_clone()?);
        let texts = if source.about.is_symlink() { self.link_texts((index, source), folder)? } else { Vec::new() };
        for name in candidates(&name.name) {
            let (node, is_new, digest) = match (directory.child(&name)?, &first) {
                (Some(found), Some(first)) if found.about.ino() == first.about.ino() => (found, false, None),
                (Some(found), _) => match self.compare(source, &texts, &found)? {
                    None => continue,
                    digest => (found, false, digest),
                },
                (None, Some(first)) => (first.link(&directory, &name).and_then(|()| first.try_clone())?, true, None),
                (None, None) if !source.about.is_file() => {
                    let text = texts.first().map(PathBuf::as_path);
                    let node =
                        make_whole(source, &directory, &name, |temporary| directory.make_like(source, temporary, text));
                    (node?.again()?, true, Some(Digest::default()))
                }
                (None, None) => {
                    let (node, digest) = self.create((index, source), &directory, &name, progress)?;
                    (node, true, Some(digest))
                }
            };
            let stamp = Stamp::of(&node);
            first.get_or_insert(node);
            return Ok(Placed { rank, folder, name, stamp, is_new, digest });
        }
        Err(all_taken())
    }

    fn create(
        &mut self,
        (index, source): (usize, &Node),
        directory: &Node,
        name: &OsStr,
        progress: &dyn Fn(u64),
    ) -> Result<(Node, Digest)> {
        let mode = Mode::from_raw_mode(source.about.mode() & 0o777) | Mode::RUSR | Mode::WUSR;
        // Past the kernel's cache, which the reading back must not be served from.
        let file = File::from(directory.create_unnamed(OFlags::DIRECT, mode)?);
        let outcome = self.copy_data((index, source), &file, progress);
        if Stamp::of(&source.again()?) != Stamp::of(source) {
            return Err(changed());
        }
        let (digest, node) = (outcome?, Node::of(file.into())?);
        node.take_attributes(source)?;
        let flags = source.flags().unwrap_or(IFlags::empty()) & (IFlags::NODUMP | IFlags::NOATIME);
        if !flags.is_empty() {
            node.set_flags(flags)?;
            node.set_times(&times_of(&source.about))?;
        }
        let node = node.again()?;
        node.link(directory, name)?;
        Ok((node, digest))
    }

    /// Takes from earlier copies what the source shares with theirs.
    fn copy_data(&mut self, (index, source): (usize, &Node), to: &File, progress: &dyn Fn(u64)) -> Result<Digest> {
        let (loans, mut last) = (self.sharing.loans_for(index), None::<(usize, Option<Rc<File>>)>);
        let open = |item: usize| {
            let copy = match self.copies.get(&(item, 0)).filter(|_| item != index) {
                Some(name) => self.folders.open(self.tree.items[item].names[0].folder).ok()?.child(name).ok()??,
                None => Node::of(to.try_clone().ok()?.into()).ok().filter(|_| item == index)?,
            };
            read_directly(&Some(copy).filter(|copy| copy.about.is_file())?).ok().map(Rc::new)
        };
        let next_loan = |within: Range<u64>| {
            loans.overlapping(&within).find_map(|(range, lender)| {
                let known = last.take().filter(|(item, _)| *item == lender.item);
                let (_, file) = last.insert(known.unwrap_or_else(|| (lender.item, open(lender.item))));
                let range = range.start.max(within.start)..range.end.min(within.end);
                Some(Loan { offset: (i128::from(range.start) + lender.shift) as u64, range, lender: file.clone()? })
            })
        };
        self.copier.copy((&source.read()?, source.about.len()), to, next_loan, progress)
    }

    /// `None` unless all that is worth keeping of them is equal. Their times may differ. A symbolic link must have one
    /// of the `texts`.
    fn compare(&mut self, source: &Node, texts: &[PathBuf], found: &Node) -> Result<Option<Digest>> {
        let is_among = |text: PathBuf| texts.iter().any(|it| it.as_os_str() == text.as_os_str());
        if facts(&source.about) != facts(&found.about)
            || source.xattrs()? != found.xattrs()?
            || found.about.is_symlink() && !is_among(found.link_text()?)
        {
            return Ok(None);
        }
        if source.about.is_file() { self.compare_data(source, found) } else { Ok(Some(Digest::default())) }
    }

    fn compare_data(&mut self, source: &Node, found: &Node) -> Result<Option<Digest>> {
        self.copier.compare(&source.read()?, &read_directly(found)?, source.about.len())
    }

    fn find(&mut self, Placed { folder, name, stamp, .. }: &Placed) -> Result<Node> {
        let found = self.target_folder(*folder)?.child(name)?.filter(|found| stamp.has_same_data(found));
        found.ok_or_else(copy_changed)
    }

    /// Whether nothing at all has been done to it, even by a program that puts the time of modification back.
    fn is_as_made(&mut self, placed: &Placed) -> bool {
        self.find(placed).is_ok_and(|found| Stamp::of(&found) == placed.stamp)
    }

    /// Reads the copies back. The caller has had them written to the disks.
    pub fn verify(&mut self, copied: &Copied) -> Result<()> {
        for placed @ Placed { digest, .. } in &copied.placed {
            let found = self.find(placed)?;
            if let Some(digest) = digest.as_ref().filter(|_| found.about.is_file())
                && !self.copier.matches(&read_directly(&found)?, found.about.len(), digest)?
            {
                if !self.is_as_made(placed) {
                    return Err(copy_changed());
                }
                return Err(io::Error::other("its copy read back differently; test this machine's memory"));
            }
        }
        Ok(())
    }

    /// Puts the source out of other programs' reach, unless it has changed since it was copied.
    pub fn hold_source(&mut self, copied: &mut Copied) -> Result<()> {
        let item = &self.tree.items[copied.item];
        for name in &item.names {
            if Stamp::of(&self.source(item, name, false)?) != copied.stamp {
                return Err(changed());
            }
        }
        for name in &item.names {
            if !holding::put(self.source_folder(name)?, &name.name)? {
                break;
            }
            copied.held += 1;
        }
        Ok(())
    }

    /// Call it between holding a batch and looking at it again.
    pub fn forget_writers(&mut self) {
        self.writers.forget();
    }

    /// The last look at both sides. A copy that another item made may since have been taken back.
    pub fn check_again(&mut self, copied: &Copied) -> Result<()> {
        let item = &self.tree.items[copied.item];
        for (at, placed) in copied.placed.iter().enumerate() {
            let copy = self.find(placed)?;
            let source = self.source(item, &item.names[placed.rank], placed.rank < copied.held)?;
            let must_compare = at == 0 && copied.was_recent && source.about.is_file();
            if !copied.stamp.has_same_data(&source) || must_compare && self.compare_data(&source, &copy)?.is_none() {
                return Err(changed());
            }
        }
        Ok(())
    }

    pub fn remove_source(&mut self, copied: &Copied) -> Result<()> {
        self.relied_on.extend(copied.placed.iter().filter(|placed| !placed.is_new).map(|placed| placed.stamp.id));
        self.tree.items[copied.item].names.iter().enumerate().try_for_each(|(rank, name)| {
            let folder = self.source_folder(name)?;
            let folder = if rank < copied.held { holding::open(folder) } else { folder.again() };
            Ok(fs::unlinkat(&folder?.fd, &name.name, AtFlags::empty())?)
        })
    }

    pub fn release_source(&mut self, copied: &Copied) {
        for name in &self.tree.items[copied.item].names[..copied.held] {
            let _ = self.source_folder(name).and_then(|folder| holding::give_back(folder, &name.name));
        }
    }

    /// Takes back the names that were made, so that the next run finds them free. One whose source has gone
    /// may be the only copy, and stays.
    pub fn undo(&mut self, copied: &Copied) {
        let is_ours =
            |placed: &&Placed| placed.is_new && !self.relied_on.contains(&placed.stamp.id) && self.is_as_made(placed);
        for placed in Vec::from_iter(copied.placed.iter().filter(is_ours)) {
            let name = &self.tree.items[copied.item].names[placed.rank];
            if self.source_folder(name).is_ok_and(|folder| folder.has(&name.name)) {
                let _ = self.remove_copy(placed);
            }
        }
    }

    /// Programs can write to a copy as soon as it has a name, so it is removed as warily as a source.
    fn remove_copy(&mut self, placed: &Placed) -> Result<()> {
        let (folder, name) = (self.target_folder(placed.folder)?.again()?, &placed.name);
        let mut is_untouched = |folder: &Node| -> Result<bool> {
            let Some(copy) = folder.child(name)? else { return Ok(false) };
            self.writers.forget();
            Ok(!self.writers.have_open(&copy)? && placed.stamp.has_same_data(&copy.again()?))
        };
        if !is_untouched(&folder)? {
            return Ok(());
        }
        let removed = holding::put(&folder, name).and_then(|is_held| {
            let place = if is_held { holding::open(&folder) } else { folder.again() }?;
            if is_untouched(&place)? {
                fs::unlinkat(&place.fd, name, AtFlags::empty())?;
            }
            Ok(())
        });
        holding::empty(&folder).and(removed)
    }

    /// The old and the new path of each name that a conflict has changed.
    pub fn renamed(&self, copied: &Copied) -> Vec<(PathBuf, PathBuf)> {
        let mut renamed = Vec::new();
        for placed in &copied.placed {
            let name = &self.tree.items[copied.item].names[placed.rank];
            if name.name != placed.name {
                let folder = self.folders.top_path.join(self.folders.path(placed.folder));
                renamed.push((self.tree.path(name), folder.join(&placed.name)));
            }
        }
        renamed
    }
}

fn read_directly(file: &Node) -> Result<File> {
    Ok(fs::open(file.path(), OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())?.into())
}
