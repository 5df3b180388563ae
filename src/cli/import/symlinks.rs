//! Symbolic links that the move would break: those that it mends, and those that it can only name.
//!
//! A link that leads to something that moves gets a relative path to the new place, which also holds in a snapshot
//! and under another mount point. The new text follows from names alone, not from what is still in the sources, so a
//! run that carries on makes the same. Where a conflict may rename the file, the link moves after it, and the file's
//! source stays until the link's has gone.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use walkdir::{DirEntry, DirEntryExt, WalkDir};

use super::scan::{Findings, Scope};
use super::sources;
use super::tree::{Name, Tree};
use crate::fs::Ino;
use crate::text::escape_path;

/// As in Linux.
const HOPS_MAX: usize = 40;

/// Where a link leads in the merged tree.
pub struct Destination {
    /// What this was worked out from.
    pub text: PathBuf,
    pub folder: usize,
    /// What follows that, which need not exist.
    pub rest: Vec<OsString>,
    /// The item that `rest` starts with and the rank of that name, if a conflict may give it another.
    pub contested: Option<(usize, usize)>,
    /// Where the link's own text leads after the move, unless it is absolute or leaves its source on the way.
    pub unmended: Option<PathBuf>,
}

#[derive(Default)]
pub struct Symlinks {
    /// By item. A link that is not here keeps its text.
    pub destinations: HashMap<usize, Destination>,
    /// A sentence on each that will lead nowhere.
    pub broken: Vec<String>,
}

enum Cursor {
    /// A source and a folder.
    Inside(usize, usize),
    Outside(PathBuf),
}

struct Resolver<'a> {
    tree: &'a Tree,
    scope: &'a Scope<'a>,
    directories: &'a HashMap<(u64, u64), (usize, usize)>,
    children: HashMap<(usize, &'a OsStr), usize>,
    staying: HashSet<&'a Path>,
    /// The item and the rank for each source, folder and name.
    contested: HashMap<(usize, usize, &'a OsStr), (usize, usize)>,
}

/// In reverse.
fn steps(text: &Path) -> Vec<OsString> {
    Vec::from_iter(text.iter().filter(|step| *step != ".").rev().map(OsStr::to_owned))
}

impl<'a> Resolver<'a> {
    fn new(tree: &'a Tree, findings: &'a Findings, scope: &'a Scope) -> Resolver<'a> {
        let folders = tree.folders.iter().enumerate().skip(1);
        let contested = findings.contested.iter().map(|&(item, rank)| {
            let Name { source, folder, name } = &tree.items[item].names[rank];
            ((*source, *folder, &**name), (item, rank))
        });
        Resolver {
            tree,
            scope,
            directories: &findings.directories,
            children: folders.map(|(index, folder)| ((folder.parent, &*folder.name), index)).collect(),
            staying: findings.excluded.iter().chain(&findings.unreadable).map(|(path, _)| &**path).collect(),
            contested: contested.collect(),
        }
    }

    /// Follows a link's text as Linux would, but for the links inside the sources, which move too. `None` unless it
    /// ends at something that moves.
    fn follow(&self, mut at: Cursor, text: &Path) -> Option<Destination> {
        let (tree, mut left, mut hops, mut is_rerouted) = (self.tree, steps(text), 0, false);
        while let Some(step) = left.last() {
            let from = match at {
                Cursor::Outside(path) => path,
                Cursor::Inside(source, folder) => {
                    let path = tree.folder_path(source, folder);
                    if step == "/" || step == ".." && folder == 0 || self.staying.contains(&*path.join(step)) {
                        path
                    } else {
                        // A directory that only another source has is in the merged tree too.
                        let is_dir = |inner: &usize| {
                            tree.folders[*inner].sources.contains(&source)
                                || path.join(step).symlink_metadata().is_err()
                        };
                        let inner = self.children.get(&(folder, step)).copied().filter(is_dir);
                        let Some(next) = inner.or((step == "..").then_some(tree.folders[folder].parent)) else { break };
                        at = Cursor::Inside(source, next);
                        left.pop();
                        continue;
                    }
                }
            };
            (at, is_rerouted) = (self.step_outside(from, &mut left, &mut hops)?, true);
        }
        let Cursor::Inside(source, folder) = at else { return None };
        left.reverse();
        let contested = left.first().and_then(|name| self.contested.get(&(source, folder, &**name)).copied());
        let path = PathBuf::from_iter(tree.relative_folder(folder).iter().chain(left.iter().map(|it| &**it)));
        let (moves, unmended) = (self.scope.exclusions.takes(&path), (!is_rerouted).then_some(path));
        moves.then(|| Destination { text: text.to_owned(), folder, rest: left, contested, unmended })
    }

    /// Takes one step through what does not move. `None` if that leads nowhere.
    fn step_outside(&self, from: PathBuf, left: &mut Vec<OsString>, hops: &mut usize) -> Option<Cursor> {
        let step = left.pop()?;
        let path = if step == ".." { from.parent().unwrap_or(&from).to_owned() } else { from.join(step) };
        let about = path.symlink_metadata().ok()?;
        if !about.is_symlink() {
            let inside = self.directories.get(&(about.dev(), about.ino()));
            return Some(inside.map_or(Cursor::Outside(path), |&(source, folder)| Cursor::Inside(source, folder)));
        }
        *hops += 1;
        left.extend(steps(&path.read_link().ok().filter(|_| *hops <= HOPS_MAX)?));
        Some(Cursor::Outside(from))
    }

    /// The links that the volume has already, perhaps from an earlier import, and that lead into the sources.
    fn look_through_volume(&self, point: &Path, broken: &mut Vec<String>) {
        let entries = WalkDir::new(point).same_file_system(true).into_iter();
        let entries = entries.filter_entry(|entry| Ino(entry.ino()) != Ino::CONTROL).flatten();
        for path in entries.filter(DirEntry::path_is_symlink).map(DirEntry::into_path) {
            if let (Ok(text), Some(directory)) = (path.read_link(), path.parent())
                && (text.is_absolute() || text.starts_with(".."))
                && self.follow(Cursor::Outside(directory.into()), &text).is_some()
            {
                broken.push(sentence(&path, &text, "is in the volume already, and leads to what is being moved"));
            }
        }
    }
}

fn sentence(path: &Path, text: &Path, why: &str) -> String {
    format!("Broken link: {} -> {} {why}", escape_path(path), escape_path(text))
}

/// Finds where each link leads, and ties it to a file whose name it must wait for. The volume is mounted at `point`.
pub fn resolve(tree: &mut Tree, findings: &Findings, scope: &Scope, point: &Path) -> Symlinks {
    let (resolver, mut links) = (Resolver::new(tree, findings, scope), Symlinks::default());
    let unions = sources::union_devices();
    for (index, item) in tree.items.iter().enumerate().filter(|(_, item)| item.is_symlink) {
        let name = &item.names[0];
        let Some(node) = tree.open(name.source, name.folder).ok().and_then(|it| name.open_in(&it).ok()?) else {
            continue;
        };
        let (Ok(text), path) = (node.link_text(), tree.path(name)) else { continue };
        let now = tree.folder_path(name.source, name.folder).join(&text).metadata();
        let why = match resolver.follow(Cursor::Inside(name.source, name.folder), &text) {
            _ if now.as_ref().is_err_and(|error| Errno::from_io_error(error) == Some(Errno::LOOP)) => continue,
            // No one text may suit all its names.
            Some(found) if item.names.len() > 1 && text.is_relative() => match found.unmended {
                Some(_) => continue,
                None => "has several names, so it is not mended",
            },
            Some(destination) => {
                links.destinations.insert(index, destination);
                continue;
            }
            None if text.is_absolute() && now.is_err() => "leads nowhere already",
            None if text.is_relative() && now.is_ok() => "leads by a relative path to something that is not moved",
            None if now.is_ok_and(|it| unions.contains(&it.dev())) => {
                "leads into a union such as mergerfs, which does not show what has moved"
            }
            None => continue,
        };
        links.broken.push(sentence(&path, &text, why));
    }
    resolver.look_through_volume(point, &mut links.broken);

    let ties = links.destinations.iter().filter_map(|(&link, it)| Some((link, it.contested?.0)));
    let ties = HashMap::<usize, usize>::from_iter(ties);
    // Such a link gives up its own claim to a name, or it and its file might wait for each other.
    tree.items.iter_mut().for_each(|item| item.after.retain(|earlier| !ties.contains_key(earlier)));
    ties.into_iter().for_each(|(link, file)| tree.tie_link(link, file));
    links
}

/// The text for a link in the directory `from` that leads to `to`. A slash at the end of the `old` text is kept.
pub fn relative(from: &Path, to: &Path, old: &Path) -> PathBuf {
    let common = from.iter().zip(to).take_while(|(from, to)| from == to).count();
    let mut text = PathBuf::from_iter(from.iter().skip(common).map(|_| OsStr::new("..")).chain(to.iter().skip(common)));
    text.extend(text.as_os_str().is_empty().then_some("."));
    text.extend(old.as_os_str().as_bytes().ends_with(b"/").then_some(""));
    text
}
