//! The sources, merged into one tree as a union filesystem would show them.

use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rustix::fs::Timestamps;
use smallvec::SmallVec;

use crate::cli::node::Node;

pub struct Source {
    pub path: PathBuf,
    pub root: Node,
    /// As [`super::room::filesystem_of`] gives it.
    pub filesystem: u64,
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
}

pub struct Name {
    pub source: usize,
    pub folder: usize,
    pub name: OsString,
}

/// Anything but a directory, with all the names that it has in the sources.
pub struct Item {
    pub names: SmallVec<[Name; 1]>,
    /// The device and the inode.
    pub id: (u64, u64),
    pub links: u64,
    /// What it will take in the volume, and what it takes now.
    pub bytes: u64,
    pub allocated: u64,
    /// The items of earlier sources that have a better claim to one of its names.
    pub after: SmallVec<[usize; 1]>,
}

impl Item {
    pub fn of(about: &Metadata) -> Item {
        let allocated = about.blocks().saturating_mul(512);
        // A compressed file takes less than it holds, and so does a sparse one, whose holes stay holes.
        let bytes = if about.is_file() { about.len().min(allocated.saturating_add(4096)) } else { 0 };
        let (names, after) = Default::default();
        Item { names, id: (about.dev(), about.ino()), links: about.nlink(), bytes, allocated, after }
    }

    /// What removing its names frees.
    pub fn frees(&self) -> u64 {
        if self.links <= self.names.len() as u64 { self.allocated } else { 0 }
    }
}

pub struct Tree {
    pub sources: Vec<Source>,
    pub folders: Vec<Folder>,
    pub items: Vec<Item>,
}

impl Tree {
    /// The folders from below the top down to this one.
    pub fn chain(&self, folder: usize) -> Vec<usize> {
        let upwards = std::iter::successors(Some(folder), |&folder| Some(self.folders[folder].parent));
        let mut chain = Vec::from_iter(upwards.take_while(|&folder| folder != 0));
        chain.reverse();
        chain
    }

    pub fn folder_path(&self, source: usize, folder: usize) -> PathBuf {
        self.chain(folder)
            .into_iter()
            .fold(self.sources[source].path.clone(), |path, it| path.join(&self.folders[it].name))
    }

    pub fn path(&self, name: &Name) -> PathBuf {
        self.folder_path(name.source, name.folder).join(&name.name)
    }

    pub fn open(&self, source: usize, folder: usize) -> io::Result<Node> {
        descend(&self.sources[source].root, self.chain(folder).into_iter().map(|it| &*self.folders[it].name))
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
