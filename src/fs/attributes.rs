//! `chmod`, `chown`, `utimes`, `truncate`, `chattr` and extended attributes.

use std::sync::Arc;

use nix::errno::Errno;
use nix::libc::S_ISGID;

use super::editor::{Editor, Privileges};
use super::files::Files;
use super::mappings::Mappings;
use super::records::keys::FILE_BYTES_MAX;
use super::records::{Flags, Ino, Inode, Kind, Result, Time, acl, reservations, xattr};
use crate::catalog::{Need, Txn};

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

#[derive(Clone, Copy, Debug, Default)]
pub struct SetXattr {
    pub must_be_new: bool,
    pub must_exist: bool,
    /// For an access ACL set by someone outside the file's group, as `chmod` would.
    pub clear_setgid: bool,
}

pub struct Attributes {
    files: Arc<Files>,
    editor: Arc<Editor>,
    mappings: Arc<Mappings>,
}

impl Attributes {
    pub(super) fn new(files: &Arc<Files>, editor: &Arc<Editor>, mappings: &Arc<Mappings>) -> Attributes {
        Attributes { files: files.clone(), editor: editor.clone(), mappings: mappings.clone() }
    }

    /// None of these changes needs free space.
    pub fn set(&self, ino: Ino, changes: &Changes) -> Result<Inode> {
        if changes.touch || changes.accessed.or(changes.modified).is_some() {
            ino.check_live()?;
        }
        let need = match changes.size {
            Some(size) if size <= self.files.attributes(ino)?.size => Need::Nothing,
            _ => Need::NoGrowth,
        };
        loop {
            let (inode, done) = self.editor.change_attributes(ino, need, |txn| {
                let mut inode = Inode::load(txn, ino)?;
                let done = apply(txn, &mut inode, changes, self.files.now())?;
                inode.save(txn)?;
                Ok((inode, done))
            })?;
            if done {
                changes.size.inspect(|&size| self.mappings.note_dropped(ino, size..u64::MAX));
                return Ok(inode);
            }
        }
    }

    /// Replaces the public flags.
    pub fn set_flags(&self, ino: Ino, flags: Flags) -> Result<()> {
        ino.check_live()?;
        if !Flags::PUBLIC.contains(flags) {
            return Err(Errno::EOPNOTSUPP);
        }
        // Lifting a flag may be the first step of deleting a file to make room.
        let need = if flags.intersects(Flags::PROTECTIVE) { Need::NoGrowth } else { Need::Nothing };
        self.editor.change(need, |txn| {
            let mut inode = Inode::load(txn, ino)?;
            inode.flags = inode.flags.difference(Flags::PUBLIC) | flags;
            inode.mark_changed(self.files.now());
            inode.save(txn)
        })
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr) -> Result<()> {
        xattr::check_name(name)?;
        if value.len() > xattr::VALUE_BYTES_MAX {
            return Err(Errno::E2BIG);
        }
        self.editor.change_attributes(ino, Need::Records, |txn| {
            let mut inode = Inode::load(txn, ino)?;
            inode.check_may_alter()?;
            match xattr::get(txn, &inode, name)? {
                Some(_) if how.must_be_new => return Err(Errno::EEXIST),
                None if how.must_exist => return Err(Errno::ENODATA),
                _ if xattr::is_acl(name) => acl::set(txn, &mut inode, name, value)?,
                _ => xattr::put(txn, &mut inode, name, value)?,
            }
            if how.clear_setgid {
                inode.mode &= !S_ISGID;
            }
            inode.mark_changed(self.files.now());
            inode.save(txn)
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        xattr::check_name(name)?;
        self.editor.change_attributes(ino, Need::NoGrowth, |txn| {
            let mut inode = Inode::load(txn, ino)?;
            inode.check_may_alter()?;
            if xattr::remove(txn, &mut inode, name)? {
                inode.mark_changed(self.files.now());
                inode.save(txn)?;
            } else if !xattr::is_acl(name) {
                return Err(Errno::ENODATA);
            }
            Ok(())
        })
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
        done = reservations::resize(txn, inode, size)?;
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
    inode.mark_changed(now);
    Ok(done)
}
