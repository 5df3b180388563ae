//! Looking at each file, though not at its data, for what the move will need and what would stop it.

use std::fs::File;
use std::io::{self, Result};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{self, Access, AtFlags, CWD, FileType, StatxAttributes, StatxFlags};
use rustix::process::{Gid, getegid, geteuid, getgroups};

use super::data::data_ranges;
use super::sharing::Sharing;
use super::tree::{LastOpened, Tree, descend};
use crate::cli::lease::Writers;
use crate::cli::node::Node;
use crate::ranges::length;

/// What the volume holds for one file.
const XATTRS_MAX: usize = 256;
const XATTR_BYTES_MAX: usize = 256 << 10;
const BARRED: &str = "its directory cannot be made or written to in the volume";

pub struct Stuck {
    pub item: usize,
    pub why: String,
    /// If so, it only cannot be removed.
    pub can_be_copied: bool,
}

#[derive(Default)]
pub struct Survey {
    pub sharing: Sharing,
    /// The items and the folders that would stay as things are, each with why.
    pub stuck_items: Vec<Stuck>,
    pub stuck_folders: Vec<(usize, String)>,
}

fn refuse(why: &str) -> Result<()> {
    Err(io::Error::other(why))
}

/// Whether this user could give a file of its own that owner and group.
pub fn may_own_like(source: &Node) -> bool {
    let gid = Gid::from_raw(source.about.gid());
    let is_in_group = || gid == getegid() || getgroups().is_ok_and(|groups| groups.contains(&gid));
    geteuid().is_root() || geteuid().as_raw() == source.about.uid() && is_in_group()
}

fn check_attributes(source: &Node) -> Result<()> {
    let is_device =
        matches!(FileType::from_raw_mode(source.about.mode()), FileType::BlockDevice | FileType::CharacterDevice);
    if !may_own_like(source) || is_device && !geteuid().is_root() {
        return refuse("only root can make a copy with its owner, group and type; run this with sudo");
    }
    let xattrs = source.xattrs()?;
    if xattrs.len() > XATTRS_MAX || xattrs.values().map(Vec::len).sum::<usize>() > XATTR_BYTES_MAX {
        return refuse("it has more extended attributes than the volume holds");
    }
    Ok(())
}

fn is_locked(node: &Node) -> bool {
    let attributes = fs::statx(&node.fd, "", AtFlags::EMPTY_PATH, StatxFlags::empty()).map(|it| it.stx_attributes);
    attributes.is_ok_and(|it| it.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND))
}

fn may_change(directory: &Node) -> bool {
    fs::accessat(CWD, directory.path(), Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS).is_ok()
}

struct Surveyor<'a> {
    tree: &'a mut Tree,
    survey: Survey,
    writers: Writers,
    opened: LastOpened,
    /// The source and folder that were last found to let go of their files.
    unlocked: Option<(usize, usize)>,
}

/// Corrects what each item takes and frees. The caller must survive SIGIO.
pub fn survey(tree: &mut Tree, target: &Node) -> Survey {
    let (survey, writers, opened) = Default::default();
    let mut surveyor = Surveyor { tree, survey, writers, opened, unlocked: None };
    let barred = surveyor.look_at_folders(target);
    let frees_nothing = Vec::from_iter(surveyor.tree.sources.iter().map(|it| it.filesystem.has_opaque_snapshots()));
    for index in 0..surveyor.tree.items.len() {
        let item = &mut surveyor.tree.items[index];
        if item.has_outside_links() || frees_nothing[item.names[0].source] {
            item.frees = 0;
        }
        let is_barred = item.names.iter().any(|name| barred[name.folder]);
        let found = if is_barred { refuse(BARRED) } else { Ok(()) };
        let (why, can_be_copied) = match found.and_then(|()| surveyor.look_at_item(index)) {
            Ok(None) => continue,
            Ok(Some(why)) => (why.to_owned(), true),
            Err(error) => (error.to_string(), false),
        };
        surveyor.tree.items[index].frees = 0;
        surveyor.survey.stuck_items.push(Stuck { item: index, why, can_be_copied });
    }
    let Surveyor { tree, mut survey, .. } = surveyor;
    survey.sharing.settle(tree);
    survey
}

impl Surveyor<'_> {
    /// Returns for each whether it will take no files.
    fn look_at_folders(&mut self, target: &Node) -> Vec<bool> {
        let (tree, mut barred) = (&*self.tree, Vec::<bool>::new());
        for (index, folder) in tree.folders.iter().enumerate() {
            let there = descend(target, tree.names_to(index));
            let can_be_made = || match barred.get(folder.parent) {
                Some(true) => refuse(BARRED),
                _ => check_attributes(&tree.open_first(index)?),
            };
            let is_barred = match there {
                Ok(there) => !may_change(&there),
                Err(_) => {
                    let made = can_be_made();
                    if let Err(why) = &made {
                        self.survey.stuck_folders.push((index, why.to_string()));
                    }
                    made.is_err()
                }
            };
            barred.push(is_barred);
        }
        barred
    }

    /// Fails if it cannot be copied, and otherwise gives the reason if it cannot be removed.
    fn look_at_item(&mut self, index: usize) -> Result<Option<&'static str>> {
        let (tree, mut found, mut hindrance) = (&*self.tree, None, None);
        for name in &tree.items[index].names {
            let key = (name.source, name.folder);
            let folder = self.opened.get(key, || tree.open(name.source, name.folder))?;
            if self.unlocked == Some(key) || !is_locked(folder) && may_change(folder) {
                self.unlocked = Some(key);
            } else {
                hindrance = Some("its directory is immutable, append-only or not writable, so it cannot be removed");
            }
            found = name.open_in(folder)?;
        }
        // One that has gone since it was listed is not left behind.
        let Some(node) = found else { return Ok(None) };
        if node.about.is_file() {
            self.measure(index, &node, &node.read()?);
        }
        if self.writers.have_open(&node)? {
            refuse("a program has it open for writing")?;
        }
        check_attributes(&node)?;
        let locked =
            is_locked(&node).then_some("it is immutable or append-only, so it cannot be removed; see `chattr`");
        Ok(locked.or(hindrance))
    }

    fn measure(&mut self, index: usize, node: &Node, file: &File) {
        let (item, len) = (&mut self.tree.items[index], node.about.len());
        // A file that takes less than its length has holes, which stay holes, or is compressed.
        if item.bytes > 0 && item.bytes < len {
            let data = data_ranges(file, len).map(length);
            item.bytes = item.bytes.max(data.unwrap_or(len));
        }
        if self.tree.filesystem_of(index).shows_sharing() {
            self.survey.sharing.add(self.tree, index, file, len);
        }
    }
}
