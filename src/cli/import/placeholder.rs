//! Directories that were made in the volume ahead of an import, to be given a layout or to be its target.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::io::Result;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{self, Mode};
use rustix::process::{getegid, geteuid};
use walkdir::WalkDir;

use super::folders::TIMES;
use super::survey::may_own_like;
use crate::cli::node::Node;
use crate::daemon::control::{Daemon, Reply, Request};
use crate::fs::Ino;

/// Whether it is one, and can take the attributes of `source`. It has no files, and either has a layout of its own or
/// is as `mkdir` left it.
pub fn is_one(directory: &Node, source: &Node, daemon: &Daemon) -> bool {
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
    let has_layout = || match daemon.ask(&Request::Layout(about.ino())) {
        Ok(Reply::Layout(Some((_, given_to)))) => given_to == about.ino(),
        _ => false,
    };
    is_fresh || xattrs.contains_key(OsStr::new(TIMES)) || has_layout()
}

/// What cannot be listed may be a file.
fn has_files(directory: &Node) -> bool {
    let mut entries = WalkDir::new(directory.path()).min_depth(1).into_iter();
    entries.any(|entry| !entry.is_ok_and(|entry| entry.file_type().is_dir()))
}

/// Gives it the source's owner, mode and extended attributes. The caller has set [`TIMES`], which stays, so that a run
/// that is cut short here is followed by one that starts over.
pub fn adopt(directory: &Node, source: &Node) -> Result<()> {
    let (path, xattrs) = (directory.path(), source.xattrs()?);
    directory.take_owner(source)?;
    for name in directory.xattrs()?.keys().filter(|name| name.as_encoded_bytes().starts_with(b"system.posix_acl_")) {
        fs::removexattr(&path, name)?;
    }
    directory.set_xattrs(&xattrs)?;
    Ok(fs::chmod(&path, Mode::from_raw_mode(source.about.mode()) | Mode::RWXU)?)
}
