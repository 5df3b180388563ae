//! `stat`, `chmod`, `chown`, `utimes` and `truncate`. None of them needs free space.

use nix::errno::Errno;
use nix::libc::{S_ISGID, S_ISUID, S_IXGRP};

use super::extents::BATCH_EXTENTS;
use super::records::FILE_BYTES_MAX;
use super::{Fs, Ino, Inode, Kind, Result, Time, acl, extents, reservations, xattr};
use crate::catalog::{Need, Txn};

/// Which privileges a change takes from a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Privileges {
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
    /// Sets both of those to now, as `touch` does, which an append-only file allows.
    pub touch: bool,
    pub strip: Privileges,
}

impl Fs {
    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.view(|view| Inode::load(view, ino))
    }

    pub fn set_attributes(&self, ino: Ino, changes: &Changes) -> Result<Inode> {
        if changes.touch || changes.accessed.or(changes.modified).is_some() {
            ino.check_live()?;
        }
        let need = match changes.size {
            Some(size) if size <= self.attributes(ino)?.size => Need::Nothing,
            _ => Need::Commit,
        };
        loop {
            let (inode, done) = self.change_attributes(ino, need, |txn| {
                let mut inode = Inode::load(txn, ino)?;
                let done = apply(txn, &mut inode, changes, self.now())?;
                inode.save(txn);
                Ok((inode, done))
            })?;
            if done {
                changes.size.inspect(|&size| self.note_dropped(ino, size..u64::MAX));
                return Ok(inode);
            }
        }
    }
}

/// Returns false while a long truncation has further to go.
fn apply(txn: &mut Txn, inode: &mut Inode, changes: &Changes, now: Time) -> Result<bool> {
    match (Changes { touch: false, ..*changes }) == Changes::default() {
        true => inode.check_may_append()?,
        false => inode.check_may_alter()?,
    }
    let mut done = true;
    if let Some(size) = changes.size {
        match inode.kind() {
            Kind::File if size > FILE_BYTES_MAX => return Err(Errno::EFBIG),
            Kind::File => {}
            Kind::Directory => return Err(Errno::EISDIR),
            _ => return Err(Errno::EINVAL),
        }
        done = resize(txn, inode, size)?;
        inode.modified = now;
    }
    if changes.touch {
        (inode.accessed, inode.modified) = (now, now);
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
    inode.changed = now;
    Ok(done)
}

/// Takes one step towards `size`, and returns whether that was the last. As on ext4, a file that
/// does not grow gives back what it had reserved past its new end.
pub fn resize(txn: &mut Txn, file: &mut Inode, size: u64) -> Result<bool> {
    reservations::tracking(txn, file, |txn, file| {
        if size > file.size {
            file.size = size;
            return Ok(true);
        }
        Ok(reservations::release(txn, file, &(size..u64::MAX), BATCH_EXTENTS)? && extents::shrink(txn, file, size)?)
    })
}
