//! Finding the live files that restored names should be hard links to.
//!
//! Nothing leads from an inode to all its names, so the directories are searched. The search leaves the restored
//! tree only for a file that has to come back and has names elsewhere, and ends once it has found them. Trouble is
//! passed over here: inside the tree the restore meets it too, and outside it ends in a link that is reported as cut.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Dir, FileType};

use super::{DEPTH_MAX, find, is_same, write_back};
use crate::cli::node::Node;
use crate::daemon::control::{Daemon, Reply, Request};
use crate::fs::Ino;

/// Both go by a file's number in the snapshot. Paths are from the volume's root.
#[derive(Default)]
pub struct Links {
    /// A live name of the file as it was, and the live number.
    pub live: HashMap<u64, (PathBuf, u64)>,
    /// Files that had names outside the tree and have no such live name, each with one of those if it was found.
    pub cut: HashMap<u64, Option<PathBuf>>,
}

/// A file with several names, of which some are in the tree.
struct Linked {
    /// How many of them have not been met.
    names_left: u64,
    is_to_restore: bool,
}

pub struct LinkFinder<'a> {
    pub daemon: &'a Daemon,
    pub snapshot: &'a Node,
    pub root: &'a Node,
    pub force: bool,
    /// A copy that lacks the links of its source does not count as that.
    pub is_exact: bool,
}

/// None is below another.
pub type Trees = BTreeSet<PathBuf>;
type Visit<'a> = dyn FnMut(&Path, u64) -> ControlFlow<()> + 'a;

/// Shows `visit` the path and number of all below the directory that is not a directory, and not below `skipped`.
fn walk(directory: &Node, path: &Path, skipped: &Trees, depth: usize, visit: &mut Visit) -> ControlFlow<()> {
    let listing = directory.read().ok().and_then(|file| Dir::new(file).ok()).filter(|_| depth < DEPTH_MAX);
    let mut below = Vec::new();
    for entry in listing.into_iter().flatten().map_while(Result::ok) {
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        let path = path.join(name);
        match entry.file_type() {
            _ if name == "." || name == ".." || skipped.contains(&path) => {}
            FileType::Directory => below.push((name.to_owned(), path)),
            _ => visit(&path, entry.ino())?,
        }
    }
    for (name, path) in below {
        if let Ok(Some(inner)) = directory.child(&name) {
            walk(&inner, &path, skipped, depth + 1, visit)?;
        }
    }
    ControlFlow::Continue(())
}

/// Whether it is the very file that the snapshot has.
pub fn is_original(source: &Node, live: &Node) -> bool {
    Ino(source.about.ino()).live().0 == live.about.ino()
}

pub fn has_its_links(source: &Node, live: &Node) -> bool {
    is_original(source, live) || source.about.nlink() == live.about.nlink()
}

fn until(is_done: bool) -> ControlFlow<()> {
    if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

impl LinkFinder<'_> {
    pub fn run(&self, trees: &Trees) -> Links {
        let (mut links, mut wanted) = (Links::default(), HashMap::new());
        for (tree, source) in trees.iter().filter_map(|tree| Some((tree, find(self.snapshot, tree)?))) {
            self.survey(&source, find(self.root, tree).as_ref(), (tree, 0), &mut wanted, &mut links);
        }
        wanted.retain(|ino, it| it.is_to_restore && it.names_left > 0 && !links.live.contains_key(ino));
        self.find_originals(trees, &wanted, &mut links);
        wanted.retain(|ino, _| !links.live.contains_key(ino));
        links.cut.extend(wanted.keys().map(|&ino| (ino, None)));
        self.find_other_names(trees, wanted, &mut links);
        links
    }

    fn survey(
        &self,
        source: &Node,
        live: Option<&Node>,
        (path, depth): (&Path, usize),
        wanted: &mut HashMap<u64, Linked>,
        links: &mut Links,
    ) {
        let (ino, names) = (source.about.ino(), source.about.nlink());
        if source.about.is_dir() && depth < DEPTH_MAX {
            for name in source.names().unwrap_or_default() {
                let Ok(Some(inner)) = source.child(&name) else { continue };
                let is_of_interest = inner.about.is_dir() || inner.about.nlink() > 1;
                if is_of_interest {
                    let live = live.and_then(|live| live.child(&name).ok()?);
                    self.survey(&inner, live.as_ref(), (&path.join(name), depth + 1), wanted, links);
                }
            }
        } else if !source.about.is_dir() && names > 1 {
            let linked = wanted.entry(ino).or_insert(Linked { names_left: names, is_to_restore: false });
            linked.names_left = linked.names_left.saturating_sub(1);
            match live {
                Some(live)
                    if (!self.is_exact || has_its_links(source, live))
                        && is_same(self.daemon, source, live).unwrap_or(false) =>
                {
                    links.live.entry(ino).or_insert((path.into(), live.about.ino()));
                }
                _ => linked.is_to_restore |= live.is_none() || self.force,
            }
        }
    }

    /// Looks for the very inodes that the snapshot has, which may have been moved since. A name outside the tree is
    /// better, since one inside may be about to be replaced.
    fn find_originals(&self, trees: &Trees, wanted: &HashMap<u64, Linked>, links: &mut Links) {
        let pairs = wanted.keys().map(|&ino| (Ino(ino).live().0, ino));
        let is_unchanged =
            |&(live, ino): &(u64, u64)| matches!(self.daemon.ask(&Request::IsSame(ino, live)), Ok(Reply::IsSame(true)));
        let mut left: HashMap<u64, u64> = pairs.filter(is_unchanged).collect();
        for skipped in [trees, &Trees::new()] {
            if left.is_empty() {
                break;
            }
            let _ = walk(self.root, Path::new(""), skipped, 0, &mut |path, live| {
                if let Some(ino) = left.remove(&live) {
                    find(self.root, path).inspect(write_back);
                    if is_unchanged(&(live, ino)) {
                        links.live.insert(ino, (path.into(), live));
                    }
                }
                until(left.is_empty())
            });
        }
    }

    /// Looks at what now lies where the other names were, since an earlier restore may have put the file back there.
    fn find_other_names(&self, trees: &Trees, mut wanted: HashMap<u64, Linked>, links: &mut Links) {
        if wanted.is_empty() {
            return;
        }
        let _ = walk(self.snapshot, Path::new(""), trees, 0, &mut |path, ino| {
            let Some(linked) = wanted.get_mut(&ino) else { return ControlFlow::Continue(()) };
            linked.names_left -= 1;
            match find(self.snapshot, path).zip(find(self.root, path)) {
                Some((source, live)) if is_same(self.daemon, &source, &live).unwrap_or(false) => {
                    links.live.insert(ino, (path.into(), live.about.ino()));
                    links.cut.remove(&ino);
                    linked.names_left = 0;
                }
                _ => drop(links.cut.insert(ino, Some(path.into()))),
            }
            if linked.names_left == 0 {
                wanted.remove(&ino);
            }
            until(wanted.is_empty())
        });
    }
}
