//! `stat`, `chmod`, `chown`, `utimes` and `truncate`. None of them needs free space.

use nix::errno::Errno;
use nix::libc::{S_ISGID, S_ISUID, S_IXGRP};

use super::records::FILE_BYTES_MAX;
use super::{Fs, Ino, Inode, Kind, Result, Time, acl, extents, xattr};
use crate::catalog::{Need, Txn};

/// Which privileges a change takes from a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Privileges {
    /// For pages from the kernel's cache, which may be older than a privilege granted since.
    #[default]
    Keep,
    DropCapabilities,
    /// The set-user-id bit as well, and the set-group-id bit if the group may execute the file.
    DropSetId,
    /// The set-group-id bit in any case, as for a writer outside the file's group.
    DropAll,
}

impl Privileges {
    pub(super) fn apply(self, txn: &mut Txn, inode: &mut Inode) -> Result<()> {
        if self == Privileges::Keep || inode.is_directory() {
            return Ok(());
        }
        xattr::remove(txn, inode, b"security.capability")?;
        inode.mode &= !match self {
            Privileges::DropSetId if inode.mode & S_IXGRP == 0 => S_ISUID,
            Privileges::DropSetId | Privileges::DropAll => S_ISUID | S_ISGID,
            _ => 0,
        };
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// If `None`, now, except for a regular file, whose times the kernel owns.
    pub changed: Option<Time>,
    pub strip: Privileges,
}

impl Fs {
    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        Inode::load(&self.catalog.view(), ino)
    }

    pub fn set_attributes(&self, ino: Ino, changes: &Changes) -> Result<Inode> {
        loop {
            let (inode, done) = self.change(Need::Nothing, |txn| {
                let before = Inode::load(txn, ino)?;
                let mut inode = before.clone();
                let done = apply(txn, &mut inode, changes, self.now())?;
                inode.save_if_not(&before, txn);
                Ok((inode, done))
            })?;
            if done {
                return Ok(inode);
            }
        }
    }
}

/// Returns false while a long truncation has further to go.
fn apply(txn: &mut Txn, inode: &mut Inode, changes: &Changes, now: Time) -> Result<bool> {
    let mut done = true;
    if let Some(size) = changes.size {
        match inode.kind() {
            Kind::File if size > FILE_BYTES_MAX => return Err(Errno::EFBIG),
            Kind::File => {}
            Kind::Directory => return Err(Errno::EISDIR),
            _ => return Err(Errno::EINVAL),
        }
        match size < inode.size {
            true => done = extents::shrink(txn, inode, size)?,
            false => inode.size = size,
        }
    }
    changes.strip.apply(txn, inode)?;
    if let Some(permissions) = changes.permissions {
        inode.mode = inode.kind().bits() | permissions & 0o7777;
        acl::follow_mode(txn, inode)?;
    }
    inode.uid = changes.uid.unwrap_or(inode.uid);
    inode.gid = changes.gid.unwrap_or(inode.gid);
    inode.accessed = changes.accessed.unwrap_or(inode.accessed);
    inode.modified = changes.modified.unwrap_or(inode.modified);
    let now = (inode.kind() != Kind::File).then_some(now);
    inode.changed = changes.changed.or(now).unwrap_or(inode.changed);
    Ok(done)
}
