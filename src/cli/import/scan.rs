//! Listing the sources.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::exclude::Exclusions;
use super::folders::{self, TIMES};
use super::holding;
use super::tree::{Folder, Item, Name, Source, Tree, descend, facts};
use crate::cli::node::{Node, times_of};
use crate::daemon::control::Daemon;

/// Each takes about 200 bytes of memory.
const NAMES_MAX: usize = 20_000_000;
const DEPTH_MAX: usize = 1000;

/// What is taken, and where it goes.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub exclusions: &'a Exclusions,
    pub target: &'a Node,
    pub daemon: &'a Daemon,
}

/// What the owner should hear of.
#[derive(Default)]
pub struct Findings {
    /// Each path with its reason.
    pub excluded: Vec<(PathBuf, String)>,
    pub unreadable: Vec<(PathBuf, String)>,
    /// Entries whose name is taken, each with whether the other may be the same file.
    pub conflicts: Vec<(PathBuf, bool)>,
    /// The same without directories, as an item and the rank of a name.
    pub contested: Vec<(usize, usize)>,
    /// Directories that join one with other attributes.
    pub overruled: Vec<PathBuf>,
    /// The source and the folder of each directory, by device and inode, since a bind mount may give it another path.
    pub directories: HashMap<(u64, u64), (usize, usize)>,
}

struct Scanner<'a> {
    tree: Tree,
    scope: Scope<'a>,
    is_dry: bool,
    findings: Findings,
    /// The items that have several names.
    linked: HashMap<(u64, u64), usize>,
    names: usize,
}

/// What two directories must share to be merged with no loss.
fn attributes(directory: &Node) -> impl PartialEq + use<> {
    let (about, mut xattrs) = (&directory.about, directory.xattrs().unwrap_or_default());
    // An import that is under way has added these.
    xattrs.remove(OsStr::new(TIMES));
    (about.mode() | 0o700, about.uid(), about.gid(), xattrs)
}

/// Unless it `is_dry`, files get back the names that a run which was cut short had taken from them.
pub fn scan(sources: Vec<Source>, scope: &Scope, is_dry: bool) -> Result<(Tree, Findings)> {
    let (all, times) = ((0..sources.len()).collect(), times_of(&sources[0].root.about));
    let top =
        Folder { parent: 0, name: OsString::new(), sources: all, times, is_shadowed: false, is_placeholder: false };
    let (tree, findings) = (Tree::new(sources, top), Findings::default());
    let mut scanner = Scanner { tree, scope: *scope, is_dry, findings, linked: HashMap::new(), names: 0 };
    let mut pending = vec![0];
    while let Some(folder) = pending.pop() {
        let known = scanner.tree.folders.len();
        scanner.scan_folder(folder);
        pending.extend((known..scanner.tree.folders.len()).rev());
        ensure!(
            scanner.names <= NAMES_MAX,
            "the sources hold over {NAMES_MAX} names; import their directories in turn"
        );
    }
    Ok((scanner.tree, scanner.findings))
}

impl Scanner<'_> {
    fn scan_folder(&mut self, folder: usize) {
        let mut entries = BTreeMap::<OsString, Vec<(usize, Metadata)>>::new();
        let there = descend(self.scope.target, self.tree.names_to(folder)).ok();
        // Where that fails, a copy stays under the name that it was held by.
        if let Some(there) = &there
            && !self.is_dry
        {
            let _ = holding::empty(there);
        }
        let first = self.tree.open_first(folder);
        let pair = there.as_ref().zip(first.as_ref().ok()).filter(|_| !self.tree.folders[folder].is_shadowed);
        let is_placeholder =
            pair.is_some_and(|(there, first)| folders::is_placeholder(there, first, self.scope.daemon));
        self.tree.folders[folder].is_placeholder = is_placeholder;
        let mut kept = there.as_ref().filter(|_| !is_placeholder).map(attributes);
        let path = self.tree.relative_folder(folder);
        for source in self.tree.folders[folder].sources.clone() {
            let listed = self.open_folder(source, folder).and_then(|node| {
                let own = attributes(&node);
                if kept.as_ref().is_some_and(|kept| *kept != own) {
                    self.findings.overruled.push(self.tree.folder_path(source, folder));
                }
                kept.get_or_insert(own);
                let held = holding::open(&node).and_then(|held| Ok((held.names()?, held)));
                let names = node.names()?;
                self.findings.directories.insert((node.about.dev(), node.about.ino()), (source, folder));
                for (names, node) in [(names, node)].into_iter().chain(held) {
                    for name in names {
                        if let Some(about) = self.look_at(&node, source, &path.join(&name)) {
                            entries.entry(name).or_default().push((source, about));
                        }
                    }
                }
                Ok(())
            });
            if let Err(error) = listed {
                self.findings.unreadable.push((self.tree.folder_path(source, folder), error.to_string()));
            }
        }
        for (name, found) in entries {
            let existing = there.as_ref().and_then(|there| there.child(&name).ok()?).map(|node| node.about);
            self.add(folder, name, found, existing);
        }
    }

    fn open_folder(&self, source: usize, folder: usize) -> io::Result<Node> {
        if self.tree.chain(folder).len() >= DEPTH_MAX {
            return Err(io::Error::other(format!("it lies {DEPTH_MAX} directories deep")));
        }
        let node = self.tree.open(source, folder)?;
        if !self.is_dry {
            holding::empty(&node)?;
        }
        Ok(node)
    }

    /// `None` if it is not to be taken. `path` is from the top of the source.
    fn look_at(&mut self, directory: &Node, source: usize, path: &Path) -> Option<Metadata> {
        let (name, source, exclusions) = (path.file_name()?, &self.tree.sources[source], self.scope.exclusions);
        let (list, reason) = match directory.child(name) {
            Ok(None) => return None,
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                (&mut self.findings.excluded, "it is a mount point".into())
            }
            Err(error) => (&mut self.findings.unreadable, error.to_string()),
            Ok(Some(node)) if node.about.is_dir() && name == holding::NAME => return None,
            Ok(Some(node)) => {
                let is_subvolume = node.about.is_dir() && node.about.dev() != directory.about.dev();
                match exclusions.reason(path, &node, &source.filesystem) {
                    Some(reason) => (&mut self.findings.excluded, reason.into()),
                    // It may be a snapshot, so it is taken only when it is named.
                    None if is_subvolume && !exclusions.only.iter().any(|only| only.starts_with(path)) => (
                        &mut self.findings.unreadable,
                        "it is a subvolume; import it by itself, or name it with --only".into(),
                    ),
                    None => return Some(node.about),
                }
            }
        };
        list.push((source.path.join(path), reason));
        None
    }

    /// Adds what the sources have under one name, of which the target may have something already.
    fn add(&mut self, folder: usize, name: OsString, found: Vec<(usize, Metadata)>, existing: Option<Metadata>) {
        let (mut merged, mut earlier_item) = (None::<usize>, None);
        for (rank, (source, about)) in found.iter().enumerate() {
            self.names += 1;
            let rivals = || existing.iter().chain(found[..rank].iter().map(|(_, about)| about));
            let is_twin = |other: &Metadata| facts(other) == facts(about);
            let is_contested = rivals().next().is_some_and(|first| !(first.is_dir() && about.is_dir()));
            if is_contested {
                let path = self.tree.folder_path(*source, folder).join(&name);
                self.findings.conflicts.push((path, !about.is_dir() && rivals().any(is_twin)));
            }
            match merged {
                Some(index) if about.is_dir() => self.tree.folders[index].sources.push(*source),
                None if about.is_dir() => {
                    let (sources, times) = ([*source][..].into(), times_of(about));
                    merged = Some(self.tree.folders.len());
                    self.tree.folders.push(Folder {
                        parent: folder,
                        name: name.clone(),
                        sources,
                        times,
                        is_shadowed: rank > 0,
                        is_placeholder: false,
                    });
                }
                _ => {
                    let index = self.item_for(about);
                    let item = &mut self.tree.items[index];
                    self.findings.contested.extend(is_contested.then_some((index, item.names.len())));
                    item.names.push(Name { source: *source, folder, name: name.clone() });
                    item.after.extend(earlier_item.replace(index));
                    // It is very likely a copy, or was imported by a run that was cut short.
                    if rivals().any(|other| is_twin(other) && other.modified().ok() == about.modified().ok()) {
                        item.bytes = 0;
                    }
                }
            }
        }
    }

    fn item_for(&mut self, about: &Metadata) -> usize {
        let (item, next) = (Item::of(about), self.tree.items.len());
        let index = if item.links > 1 { *self.linked.entry(item.id).or_insert(next) } else { next };
        if index == next {
            self.tree.items.push(item);
        }
        index
    }
}
