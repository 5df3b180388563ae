//! The sources, merged into one tree as a union filesystem would show them.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::Timestamps;
use smallvec::SmallVec;

use super::filesystem::Filesystem;
use super::holding;
use crate::cli::node::Node;
use crate::text::escape_path;

pub struct Source {
    pub path: PathBuf,
    pub root: Node,
    pub filesystem: Filesystem,
}

impl Source {
    pub fn open(given: &Path) -> io::Result<Source> {
        let path = given.canonicalize()?;
        Ok(Source { root: Node::directory(&path)?, filesystem: Filesystem::of(&path).unwrap_or_default(), path })
    }
}

/// A directory that one or more sources have. The first is the top, and each comes after its parent.
pub struct Folder {
    pub parent: usize,
    pub name: OsString,
    /// The sources that have it. The first gives it its attributes.
    pub sources: SmallVec<[usize; 2]>,
    pub times: Timestamps,
    /// An earlier source has a file of this name.
    pub is_shadowed: bool,
    /// The target has it only as a placeholder, which is to take the source's attributes.
    pub is_placeholder: bool,
}

pub struct Name {
    pub source: usize,
    pub folder: usize,
    pub name: OsString,
}

impl Name {
    /// `directory` is its own. A dry run also finds what a run that was cut short has left in [`holding`].
    pub fn open_in(&self, directory: &Node) -> io::Result<Option<Node>> {
        let held = || holding::open(directory).ok()?.child(&self.name).ok()?;
        Ok(directory.child(&self.name)?.or_else(held))
    }
}

/// What two files must have in common for one to stand for the other, apart from contents and extended attributes.
pub fn facts(it: &Metadata) -> impl PartialEq + use<> {
    (it.mode(), it.uid(), it.gid(), it.is_file().then_some(it.len()), it.rdev())
}

/// Anything but a directory, with all the names that it has in the sources.
pub struct Item {
    pub names: SmallVec<[Name; 1]>,
    /// The device and the inode.
    pub id: (u64, u64),
    pub links: u64,
    pub is_symlink: bool,
    /// What it will take in the volume, and what removing its names frees.
    pub bytes: u64,
    pub frees: u64,
    /// The items of earlier sources that have a better claim to one of its names.
    pub after: SmallVec<[usize; 1]>,
}

impl Item {
    pub fn of(about: &Metadata) -> Item {
        let allocated = about.blocks().saturating_mul(512);
        let bytes = if about.is_file() { about.len().min(allocated.saturating_add(4096)) } else { 0 };
        let (id, (names, after)) = ((about.dev(), about.ino()), Default::default());
        Item { names, id, links: about.nlink(), is_symlink: about.is_symlink(), bytes, frees: allocated, after }
    }

    pub fn has_outside_links(&self) -> bool {
        self.links > self.names.len() as u64
    }
}

/// The other items that an item's move depends on.
#[derive(Default)]
pub struct Ties {
    /// Those that it shares data with, just before it and just after it in the order of [`super::sharing`].
    pub lenders: Vec<usize>,
    pub borrowers: Vec<usize>,
    /// For a symbolic link, the item whose new name it needs, and for that item, such links.
    pub leads_to: Option<usize>,
    pub links: Vec<usize>,
}

static NO_TIES: Ties = Ties { lenders: Vec::new(), borrowers: Vec::new(), leads_to: None, links: Vec::new() };

pub struct Tree {
    pub sources: Vec<Source>,
    pub folders: Vec<Folder>,
    pub items: Vec<Item>,
    ties: HashMap<usize, Ties>,
}

impl Tree {
    pub fn new(sources: Vec<Source>, top: Folder) -> Tree {
        Tree { sources, folders: vec![top], items: Vec::new(), ties: HashMap::new() }
    }

    pub fn ties(&self, item: usize) -> &Ties {
        self.ties.get(&item).unwrap_or(&NO_TIES)
    }

    pub fn chain_sharers(&mut self, lender: usize, borrower: usize) {
        self.ties.entry(lender).or_default().borrowers.push(borrower);
        self.ties.entry(borrower).or_default().lenders.push(lender);
    }

    pub fn tie_link(&mut self, link: usize, file: usize) {
        self.ties.entry(link).or_default().leads_to = Some(file);
        self.ties.entry(file).or_default().links.push(link);
    }

    pub fn filesystem_of(&self, item: usize) -> &Filesystem {
        &self.sources[self.items[item].names[0].source].filesystem
    }

    /// From the top.
    pub fn relative_folder(&self, folder: usize) -> PathBuf {
        self.names_to(folder).collect()
    }

    pub fn relative(&self, name: &Name) -> PathBuf {
        self.relative_folder(name.folder).join(&name.name)
    }

    /// The folders from below the top down to this one.
    pub fn chain(&self, folder: usize) -> Vec<usize> {
        let upwards = std::iter::successors(Some(folder), |&folder| Some(self.folders[folder].parent));
        let mut chain = Vec::from_iter(upwards.take_while(|&folder| folder != 0));
        chain.reverse();
        chain
    }

    pub fn names_to(&self, folder: usize) -> impl Iterator<Item = &OsStr> {
        self.chain(folder).into_iter().map(|it| &*self.folders[it].name)
    }

    pub fn folder_path(&self, source: usize, folder: usize) -> PathBuf {
        let mut path = self.sources[source].path.clone();
        path.extend(self.names_to(folder));
        path
    }

    pub fn path(&self, name: &Name) -> PathBuf {
        self.folder_path(name.source, name.folder).join(&name.name)
    }

    pub fn open(&self, source: usize, folder: usize) -> io::Result<Node> {
        descend(&self.sources[source].root, self.names_to(folder))
    }

    /// In the source that gives the folder its attributes.
    pub fn open_first(&self, folder: usize) -> io::Result<Node> {
        self.open(self.folders[folder].sources[0], folder)
    }

    pub fn first_path(&self, folder: usize) -> PathBuf {
        self.folder_path(self.folders[folder].sources[0], folder)
    }

    /// An item's first name, for a message.
    pub fn shown(&self, item: &Item) -> String {
        escape_path(&self.path(&item.names[0]))
    }
}

/// Follows no symbolic link, and enters no mount.
pub fn descend<'a>(top: &Node, names: impl IntoIterator<Item = &'a OsStr>) -> io::Result<Node> {
    names.into_iter().try_fold(top.again()?, |node, name| {
        node.child(name)?.filter(|inner| inner.about.is_dir()).ok_or(io::ErrorKind::NotFound.into())
    })
}

/// Keeps open the directory that was last asked for.
#[derive(Default)]
pub struct LastOpened(Option<((usize, usize), Node)>);

impl LastOpened {
    pub fn get(&mut self, key: (usize, usize), open: impl FnOnce() -> io::Result<Node>) -> io::Result<&Node> {
        let found = match self.0.take().filter(|(known, _)| *known == key) {
            Some(found) => found,
            None => (key, open()?),
        };
        Ok(&self.0.insert(found).1)
    }
}
