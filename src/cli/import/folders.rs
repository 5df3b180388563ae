//! The directories of the target.
//!
//! Moving files changes the times of directories on both sides. So a directory that an import makes keeps
//! its proper times in an attribute until the import is over, which may be several runs later.

use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io::{self, Result};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Mode, RenameFlags, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use walkdir::WalkDir;

use super::survey::may_own_like;
use super::tree::{Tree, descend};
use crate::cli::node::Node;
use crate::cli::target::rules_of;
use crate::daemon::control::Daemon;
use crate::fs::{Ino, NAME_BYTES_MAX};

pub const TIMES: &str = "user.blrcfs.import";
const ALTERNATIVES_MAX: usize = 1000;
const EXTENSION_BYTES_MAX: usize = 16;

/// The name, and then those to try if that is taken: `film.conflict1.mkv` and so on.
pub fn candidates(name: &OsStr) -> impl Iterator<Item = OsString> {
    let bytes = name.as_bytes();
    let dot =
        bytes.iter().rposition(|&byte| byte == b'.').filter(|&at| at > 0 && bytes.len() - at <= EXTENSION_BYTES_MAX);
    let (stem, extension) = bytes.split_at(dot.unwrap_or(bytes.len()));
    let alternative = move |number: usize| {
        let mark = format!(".conflict{number}");
        let stem = &stem[..stem.len().min(NAME_BYTES_MAX - mark.len() - extension.len())];
        OsString::from_vec([stem, mark.as_bytes(), extension].concat())
    };
    std::iter::once(name.to_owned()).chain((1..=ALTERNATIVES_MAX).map(alternative))
}

pub fn all_taken() -> io::Error {
    io::Error::other(format!("its name and {ALTERNATIVES_MAX} like it are taken"))
}

/// Has `make` copy anything but a regular file under a temporary name, and then names it.
pub fn make_whole(
    source: &Node,
    directory: &Node,
    name: &OsStr,
    make: impl FnOnce(&OsStr) -> Result<Node>,
) -> Result<Node> {
    let (to, temporary) = (&directory.fd, OsString::from(format!(".blrcfs-importing-{:x}", source.about.ino())));
    let remove =
        || fs::unlinkat(to, &temporary, if source.about.is_dir() { AtFlags::REMOVEDIR } else { AtFlags::empty() });
    // It may be left from a run that was cut short.
    let _ = remove();
    let named = make(&temporary).and_then(|new| {
        fs::renameat_with(to, &temporary, to, name, RenameFlags::NOREPLACE)?;
        Ok(new)
    });
    named.inspect_err(|_| _ = remove())
}

pub fn encode(Timestamps { last_access, last_modification }: &Timestamps) -> String {
    let [accessed, modified] = [last_access, last_modification].map(|time| format!("{} {}", time.tv_sec, time.tv_nsec));
    format!("{accessed} {modified}")
}

pub fn decode(text: &[u8]) -> Option<Timestamps> {
    let mut numbers = str::from_utf8(text).ok()?.split(' ').map(str::parse::<i64>);
    let mut time = || Some(Timespec { tv_sec: numbers.next()?.ok()?, tv_nsec: numbers.next()?.ok()? as _ });
    Some(Timestamps { last_access: time()?, last_modification: time()? })
}

/// Whether it was made ahead of the import, to be given a layout or to be the target, and can take the attributes of
/// `source`. It has no files, and either has a layout of its own or is as `mkdir` left it.
pub fn is_placeholder(directory: &Node, source: &Node, daemon: &Daemon) -> bool {
    let (about, us) = (&directory.about, geteuid());
    let is_ours = us.is_root() || us.as_raw() == about.uid();
    if Ino(about.ino()) == Ino::ROOT || !is_ours || !may_own_like(source) || has_files(directory) {
        return false;
    }
    let Ok(xattrs) = directory.xattrs() else { return false };
    // A security module labels every new directory.
    let is_plain = xattrs.keys().all(|name| name.as_encoded_bytes().starts_with(b"security."));
    // A directory with the set-group-id bit hands down that and its group.
    let group = |it: &Metadata| (it.gid(), it.mode() & Mode::SGID.bits() != 0);
    let is_handed_down = || directory.path().join("..").metadata().is_ok_and(|it| group(&it) == (about.gid(), true));
    let is_fresh = is_plain
        && about.uid() == us.as_raw()
        && [0o755, 0o775].contains(&(about.mode() & 0o1777))
        && (group(about) == (getegid().as_raw(), false) || is_handed_down());
    let has_rules = || rules_of(daemon, about.ino()).is_ok_and(|rules| !rules.own().is_empty());
    is_fresh || xattrs.contains_key(OsStr::new(TIMES)) || has_rules()
}

/// What cannot be listed may be a file.
fn has_files(directory: &Node) -> bool {
    let mut entries = WalkDir::new(directory.path()).min_depth(1).into_iter();
    entries.any(|entry| !entry.is_ok_and(|entry| entry.file_type().is_dir()))
}

pub struct Folders<'a> {
    tree: &'a Tree,
    pub top: &'a Node,
    pub top_path: &'a Path,
    /// What each is called here, once it is there.
    names: Vec<Option<OsString>>,
}

impl<'a> Folders<'a> {
    pub fn new(tree: &'a Tree, top: &'a Node, top_path: &'a Path) -> Folders<'a> {
        Folders { tree, top, top_path, names: vec![None; tree.folders.len()] }
    }

    pub fn open(&self, folder: usize) -> Result<Node> {
        let names =
            Option::<Vec<_>>::from_iter(self.tree.chain(folder).into_iter().map(|it| self.names[it].as_deref()));
        descend(self.top, names.ok_or(io::Error::other("its directory could not be made"))?)
    }

    /// From the target. One that could not be made is expected under its own name, from a later run.
    pub fn path(&self, folder: usize) -> PathBuf {
        let name = |it: usize| self.names[it].as_ref().unwrap_or(&self.tree.folders[it].name);
        self.tree.chain(folder).into_iter().map(name).collect()
    }

    fn keep_times(&self, index: usize, directory: &Node) -> Result<()> {
        let times = encode(&self.tree.folders[index].times);
        Ok(fs::setxattr(directory.path(), TIMES, times.as_bytes(), XattrFlags::empty())?)
    }

    /// Gives a placeholder what a new directory would have had. [`TIMES`] is set first and stays, so that a run that
    /// is cut short here is followed by one that starts over.
    pub fn adopt(&self, index: usize) -> Result<()> {
        let directory = self.open(index)?;
        self.keep_times(index, &directory)?;
        let source = self.tree.open_first(index)?;
        let xattrs = source.xattrs()?;
        directory.take_owner(&source)?;
        for name in directory.xattrs()?.keys().filter(|name| name.as_bytes().starts_with(b"system.posix_acl_")) {
            fs::removexattr(directory.path(), name)?;
        }
        directory.set_xattrs(&xattrs)?;
        Ok(fs::chmod(directory.path(), Mode::from_raw_mode(source.about.mode()) | Mode::RWXU)?)
    }

    /// Finds or makes it. Returns whether it had to take another name.
    pub fn make(&mut self, index: usize) -> Result<bool> {
        let folder = &self.tree.folders[index];
        let (parent, source) = (self.open(folder.parent)?, self.tree.open_first(index)?);
        for name in candidates(&folder.name).skip(folder.is_shadowed.into()) {
            match parent.child(&name)? {
                Some(found) if !found.about.is_dir() || Ino(found.about.ino()) == Ino::CONTROL => continue,
                Some(_) => {}
                None => drop(make_whole(&source, &parent, &name, |temporary| {
                    let new = parent.make_like(&source, temporary, None)?;
                    // Its owner must be able to fill it, whatever its mode is to be.
                    fs::chmod(new.path(), Mode::from_raw_mode(source.about.mode()) | Mode::RWXU)?;
                    self.keep_times(index, &new).map(|()| new)
                })?),
            }
            return Ok(*self.names[index].insert(name) != folder.name);
        }
        Err(all_taken())
    }

    /// Gives a directory that an import made its times and its mode.
    pub fn finish(&self, index: usize) -> Result<()> {
        let (node, mut value) = (self.open(index)?, [0; 96]);
        let times = match fs::getxattr(node.path(), TIMES, &mut value[..]) {
            Err(Errno::NODATA) => return Ok(()),
            length => decode(&value[..length?]),
        };
        times.map_or(Ok(()), |times| node.set_times(&times))?;
        fs::removexattr(node.path(), TIMES)?;
        let mode = self.tree.open_first(index)?.about.mode();
        let lent = !mode & Mode::RWXU.bits();
        if lent != 0 {
            fs::chmod(node.path(), Mode::from_raw_mode(node.about.mode() & !lent))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_name_keeps_the_extension_and_fits() {
        let second = |name: &str| candidates(name.as_ref()).nth(1).unwrap().into_string().unwrap();
        assert_eq!(
            ["a.b.mkv", ".profile", "plain"].map(second),
            ["a.b.conflict1.mkv", ".profile.conflict1", "plain.conflict1"]
        );
        let long = second(&format!("{}.mkv", "x".repeat(251)));
        assert!(long.len() == 255 && long.ends_with("x.conflict1.mkv"));
    }
}
