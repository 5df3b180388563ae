//! Extended attributes.
//!
//! An inode counts its attributes and their bytes. That bounds the work of listing or freeing
//! them, and spares most files the search.

use nix::errno::Errno;

use super::inode::Inode;
use super::keys::{self, PREFIX_BYTES, Result, Tag};
use crate::catalog::{Tables, Txn};
use crate::disk::record::encode;

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

pub fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

pub const NAME_BYTES_MAX: usize = 255;
pub const VALUE_BYTES_MAX: usize = 64 << 10;
/// So many of the longest names still fit in the 64 KiB that `listxattr` can return.
pub const COUNT_MAX: u32 = 256;
pub const TOTAL_BYTES_MAX: u32 = 256 << 10;

pub fn check_name(name: &[u8]) -> Result<()> {
    let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    match spaces.iter().find_map(|space| name.strip_prefix(*space)) {
        _ if name.is_empty() || name.len() > NAME_BYTES_MAX => Err(Errno::ERANGE),
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(Errno::EINVAL),
        None if !is_acl(name) => Err(Errno::EOPNOTSUPP),
        _ => Ok(()),
    }
}

pub fn get(tables: &impl Tables, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
    if inode.xattrs == 0 {
        return Ok(None);
    }
    let record = tables.get(&inode.ino.key(Tag::Xattr, name))?;
    let value = record.map(|record| keys::decode(&record).map(<[u8]>::to_vec));
    value.transpose()
}

pub fn names(tables: &impl Tables, inode: &Inode) -> Result<Vec<Vec<u8>>> {
    if inode.xattrs == 0 {
        return Ok(Vec::new());
    }
    let from = inode.ino.key(Tag::Xattr, &[]);
    let found = tables.scan(&from, &inode.ino.key_after(Tag::Xattr), COUNT_MAX as usize)?;
    let names = found.iter().map(|(key, _)| key[PREFIX_BYTES..].to_vec());
    Ok(names.collect())
}

/// The caller saves the inode.
pub fn put(txn: &mut Txn, inode: &mut Inode, name: &[u8], value: &[u8]) -> Result<()> {
    remove(txn, inode, name)?;
    inode.xattrs = inode.xattrs.saturating_add(1);
    inode.xattr_bytes = inode.xattr_bytes.saturating_add(value.len() as u32);
    if inode.xattrs > COUNT_MAX || inode.xattr_bytes > TOTAL_BYTES_MAX {
        return Err(Errno::ENOSPC);
    }
    txn.put(&inode.ino.key(Tag::Xattr, name), encode(value));
    Ok(())
}

/// Returns whether it existed. The caller saves the inode.
pub fn remove(txn: &mut Txn, inode: &mut Inode, name: &[u8]) -> Result<bool> {
    let Some(value) = get(txn, inode, name)? else {
        return Ok(false);
    };
    txn.delete(&inode.ino.key(Tag::Xattr, name));
    inode.xattrs -= 1;
    inode.xattr_bytes = inode.xattr_bytes.saturating_sub(value.len() as u32);
    Ok(true)
}
