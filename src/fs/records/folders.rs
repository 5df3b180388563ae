//! `.blrcfs` and `.blrcfs/snapshots`, whose entries are made up as they are read. Only their owners,
//! permissions and extended attributes are stored, once they have been set.
//!
//! They exist from the first snapshot on, and `.blrcfs` is in no listing. If the root has a real directory
//! of that name, `snapshots` is found in that instead.

use nix::errno::Errno;

use super::entries::find;
use super::inode::{CONTROL_NAME, Inode, Kind, Link, control, unset};
use super::keys::{FIRST_COOKIE, Tag, split_key};
use super::numbering::{Epoch, Ino};
use super::snapshot::{Snapshot, TALLY};
use super::xattr;
use crate::catalog::{Gaps, Record, Tables, Txn};
use crate::disk::record::encode;
use crate::error::Result;

const SNAPSHOTS_NAME: &[u8] = b"snapshots";

/// Whether what this name stands for can change without the kernel's knowledge.
pub fn is_fleeting(parent: Ino, name: &[u8]) -> bool {
    parent == Ino::SNAPSHOTS || matches!(name, CONTROL_NAME | SNAPSHOTS_NAME)
}

/// What a name stands for that the directory has no entry of.
pub fn hidden_entry(tables: &impl Tables, parent: Ino, name: &[u8]) -> Result<Option<Ino>> {
    let ino = match name {
        CONTROL_NAME if parent == Ino::ROOT => Ino::CONTROL,
        SNAPSHOTS_NAME if parent == control(tables)? => Ino::SNAPSHOTS,
        _ => return Ok(None),
    };
    Ok(tables.get(TALLY)?.map(|_| ino))
}

fn cookie(epoch: Epoch) -> u64 {
    FIRST_COOKIE + epoch.previous().0
}

/// Whether the permissions let every user list the snapshots. An ACL may shut some out, and so may a real
/// `.blrcfs`, whose changes nothing here hears of.
pub fn are_public(tables: &impl Tables) -> Result<bool> {
    let allows = |ino: Ino, bits: u32| -> Result<bool> {
        let inode = tables.get(&ino.key(Tag::Inode, &[]))?.map(|bytes| Inode::decode(ino, &bytes));
        let has_acl = tables.get(&ino.key(Tag::Xattr, xattr::ACCESS_ACL))?.is_some();
        Ok(!has_acl && inode.is_none_or(|inode| inode.is_ok_and(|inode| inode.mode & bits == bits)))
    };
    Ok(control(tables)? == Ino::CONTROL && allows(Ino::CONTROL, 0o011)? && allows(Ino::SNAPSHOTS, 0o055)?)
}

/// For when it is not known who was let in: shuts out all but the user who mounted.
pub fn close(txn: &mut Txn) -> Result<()> {
    reset(txn, Ino::SNAPSHOTS, 0o700)
}

fn reset(txn: &mut Txn, ino: Ino, permissions: u32) -> Result<()> {
    for (key, _) in txn.scan(&ino.key(Tag::Xattr, &[]), &ino.key_after(Tag::Xattr), xattr::COUNT_MAX as usize)? {
        txn.delete(&key);
    }
    unset(ino, permissions, txn.now().into()).save_uncounted(txn);
    Ok(())
}

/// Closes the snapshots if a salvage may have lost what kept others out. Returns whether it did.
pub fn repair(txn: &mut Txn, gaps: &Gaps) -> Result<bool> {
    let mut is_any_lost = false;
    for ino in [Ino::CONTROL, Ino::SNAPSHOTS] {
        let (key, end) = (ino.key(Tag::Inode, &[]), ino.key_after(Tag::Xattr));
        let xattrs = txn.scan(&ino.key(Tag::Xattr, &[]), &end, xattr::COUNT_MAX as usize)?.len();
        let is_whole = match txn.get(&key)? {
            Some(bytes) => Inode::decode(ino, &bytes).is_ok_and(|inode| inode.xattrs as usize == xattrs),
            None => !gaps.contains(&key),
        };
        if !is_whole {
            reset(txn, ino, 0o555)?;
            is_any_lost = true;
        }
    }
    if is_any_lost { close(txn).map(|()| true) } else { Ok(false) }
}

pub fn get(tables: &impl Tables, key: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(match split_key(key, Tag::ByName) {
        Some((Ino::CONTROL, SNAPSHOTS_NAME)) => Some(encode(&Link { ino: Ino::SNAPSHOTS, cookie: FIRST_COOKIE })),
        Some((Ino::SNAPSHOTS, name)) => Snapshot::named(tables, name)?
            .map(|snapshot| encode(&Link { ino: Ino::ROOT.at(snapshot.epoch), cookie: cookie(snapshot.epoch) })),
        _ => None,
    })
}

/// Only listings scan these directories, and those run to the end.
pub fn scan(tables: &impl Tables, from: &[u8], limit: usize) -> Result<Vec<Record>> {
    let Some((directory, Ok(first))) = split_key(from, Tag::ByCookie).map(|(ino, rest)| (ino, rest.try_into())) else {
        return Ok(Vec::new());
    };
    let first = u64::from_be_bytes(first);
    let entry = |cookie, ino: Ino, name: &[u8]| {
        (directory.key_at(Tag::ByCookie, cookie), encode(&(ino, Kind::Directory as u8, name)))
    };
    Ok(match directory {
        Ino::CONTROL if first <= FIRST_COOKIE && limit > 0 => vec![entry(FIRST_COOKIE, Ino::SNAPSHOTS, SNAPSHOTS_NAME)],
        Ino::SNAPSHOTS => {
            let snapshots = Snapshot::listed_from(tables, Epoch(first.saturating_sub(FIRST_COOKIE) + 1), limit)?;
            snapshots.iter().map(|it| entry(cookie(it.epoch), Ino::ROOT.at(it.epoch), &it.name)).collect()
        }
        _ => Vec::new(),
    })
}

/// The name that the directory has for this inode, if its listing leaves that out.
pub fn unlisted_name(tables: &impl Tables, directory: Ino, ino: Ino) -> Result<Option<&'static [u8]>, Errno> {
    let name = if ino == Ino::CONTROL { CONTROL_NAME } else { SNAPSHOTS_NAME };
    let is_hidden = find(tables, directory, name)?.is_none() && hidden_entry(tables, directory, name)? == Some(ino);
    Ok(is_hidden.then_some(name))
}
