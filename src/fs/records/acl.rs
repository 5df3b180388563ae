//! POSIX ACLs. The kernel enforces them; this keeps them in step with the mode, and inherits them.
//!
//! They are stored as extended attributes, in Linux's own format. An access ACL that says no more
//! than the mode is not stored.

use nix::errno::Errno;

use super::inode::{Inode, Kind};
use super::keys::{Result, damaged};
use super::xattr::{self, ACCESS_ACL, DEFAULT_ACL};
use crate::catalog::{Tables, Txn};

const HEADER: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const USER: u8 = 0x02;
const OWNING_GROUP: u8 = 0x04;
const GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

/// A valid ACL. An entry is a 16-bit tag, 16 bits of permissions and a 32-bit id, little-endian.
pub struct Acl {
    entries: Vec<[u8; 8]>,
    /// The entries that the mode's three classes stand for: owner, group and others.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Option<Acl> {
        let (entries, []) = bytes.strip_prefix(&HEADER)?.as_chunks::<8>() else {
            return None;
        };
        let is_named = |entry: &[u8; 8]| matches!(entry[0], USER | GROUP);
        let well_formed =
            entries.iter().all(|entry| matches!(entry, [tag @ ..=OTHERS, 0, 0..=7, 0, ..] if tag.is_power_of_two()));
        let ordered = entries.is_sorted_by(|a, b| a[0] < b[0] || (a[0] == b[0] && is_named(a)));
        let position = |tag| entries.iter().position(|entry| entry[0] == tag);
        let mask = position(MASK);
        if !well_formed || !ordered || (mask.is_none() && entries.iter().any(is_named)) {
            return None;
        }
        let group = mask.unwrap_or(position(OWNING_GROUP)?);
        Some(Acl { classes: [position(OWNER)?, group, position(OTHERS)?], entries: entries.to_vec() })
    }

    fn load(tables: &impl Tables, inode: &Inode, name: &[u8]) -> Result<Option<Acl>> {
        let bytes = xattr::get(tables, inode, name)?;
        let acl = bytes.map(|bytes| Acl::parse(&bytes).ok_or_else(|| damaged("ACL")));
        acl.transpose()
    }

    fn bytes(&self) -> Vec<u8> {
        [&HEADER, self.entries.as_flattened()].concat()
    }

    fn permissions(&self) -> u32 {
        let class = |index: usize| u32::from(self.entries[self.classes[index]][2]);
        class(0) << 6 | class(1) << 3 | class(2)
    }

    fn set_permissions(&mut self, mode: u32) {
        for (index, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.entries[index][2] = (mode >> shift & 7) as u8;
        }
    }

    /// Makes this the inode's access ACL, and sets its mode to match.
    fn grant(&self, txn: &mut Txn, inode: &mut Inode) -> Result<()> {
        inode.mode = inode.mode & !0o777 | self.permissions();
        match self.entries.len() {
            3 => xattr::remove(txn, inode, ACCESS_ACL).map(drop),
            _ => xattr::put(txn, inode, ACCESS_ACL, &self.bytes()),
        }
    }
}

pub fn set(txn: &mut Txn, inode: &mut Inode, name: &[u8], value: &[u8]) -> Result<()> {
    if value.is_empty() || value == HEADER {
        return xattr::remove(txn, inode, name).map(drop);
    }
    let acl = Acl::parse(value).ok_or(Errno::EINVAL)?;
    match inode.kind() {
        Kind::Symlink => Err(Errno::EOPNOTSUPP),
        _ if name == ACCESS_ACL => acl.grant(txn, inode),
        Kind::Directory => xattr::put(txn, inode, DEFAULT_ACL, value),
        _ => Err(Errno::EACCES),
    }
}

/// Brings the access ACL into line after `chmod`.
pub fn follow_mode(txn: &mut Txn, inode: &mut Inode) -> Result<()> {
    match Acl::load(txn, inode, ACCESS_ACL)? {
        Some(mut acl) if acl.permissions() != inode.mode & 0o777 => {
            acl.set_permissions(inode.mode);
            acl.grant(txn, inode)
        }
        _ => Ok(()),
    }
}

/// Gives a new inode its directory's default ACL. Returns whether there is one.
pub fn inherit(txn: &mut Txn, parent: &Inode, child: &mut Inode) -> Result<bool> {
    let Some(mut acl) = Acl::load(txn, parent, DEFAULT_ACL)? else {
        return Ok(false);
    };
    if child.is_directory() {
        xattr::put(txn, child, DEFAULT_ACL, &acl.bytes())?;
    }
    acl.set_permissions(acl.permissions() & child.mode);
    acl.grant(txn, child)?;
    Ok(true)
}
