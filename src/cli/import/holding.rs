//! Where a file waits between losing its name and being removed.
//!
//! No call removes a file only if it is unchanged. So it is first moved into a directory beside it, where no
//! program finds it, and is checked once more there.

use std::ffi::OsStr;
use std::io::{ErrorKind, Result};

use rustix::fs::{self, AtFlags, Mode, RenameFlags};
use rustix::io::Errno;

use super::folders::{all_taken, candidates};
use crate::cli::node::Node;

pub const NAME: &str = ".blrcfs-removing";

pub fn open(directory: &Node) -> Result<Node> {
    directory.child(NAME.as_ref())?.filter(|node| node.about.is_dir()).ok_or(ErrorKind::NotFound.into())
}

/// Returns false if there is no space for that, which only removing files can make.
pub fn put(directory: &Node, name: &OsStr) -> Result<bool> {
    let holding = open(directory).or_else(|_| {
        fs::mkdirat(&directory.fd, NAME, Mode::RWXU)?;
        open(directory)
    });
    match holding.and_then(|holding| rename_if_free((directory, name), (&holding, name))) {
        Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => Ok(false),
        renamed => renamed.map(|()| true),
    }
}

fn rename_if_free((from, old): (&Node, &OsStr), (to, new): (&Node, &OsStr)) -> Result<()> {
    match fs::renameat_with(&from.fd, old, &to.fd, new, RenameFlags::NOREPLACE) {
        // NFS takes no flags.
        Err(Errno::INVAL) if to.child(new)?.is_some() => Err(Errno::EXIST.into()),
        Err(Errno::INVAL) => Ok(fs::renameat(&from.fd, old, &to.fd, new)?),
        renamed => Ok(renamed?),
    }
}

/// Gives back whatever is held beside this directory's files, under another name if its own has been taken.
pub fn empty(directory: &Node) -> Result<()> {
    let Ok(holding) = open(directory) else { return Ok(()) };
    holding.names()?.iter().try_for_each(|name| give_back(directory, name))?;
    Ok(fs::unlinkat(&directory.fd, NAME, AtFlags::REMOVEDIR)?)
}

pub fn give_back(directory: &Node, name: &OsStr) -> Result<()> {
    let holding = open(directory)?;
    for new in candidates(name) {
        match rename_if_free((&holding, name), (directory, &new)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            renamed => return renamed,
        }
    }
    Err(all_taken())
}
