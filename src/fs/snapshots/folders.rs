//! `.blrcfs` and `.blrcfs/snapshots`, whose records are made up as they are read.
//!
//! They exist from the first snapshot on, and `.blrcfs` is in no listing. If the root has a real directory
//! of that name, `snapshots` is found in that instead.

use super::records::{self, Epoch, Snapshot, TALLY, Tally};
use crate::catalog::{Record, Tables};
use crate::disk::record::encode;
use crate::error::Result;
use crate::fs::directory::Link;
use crate::fs::records::{FIRST_COOKIE, Tag, split_key};
use crate::fs::{Ino, Inode, Kind};

const CONTROL: &[u8] = b".blrcfs";
const SNAPSHOTS: &[u8] = b"snapshots";

/// Whether what this name stands for can change without the kernel's knowledge.
pub fn is_fleeting(parent: Ino, name: &[u8]) -> bool {
    parent == Ino::SNAPSHOTS || matches!(name, CONTROL | SNAPSHOTS)
}

fn control(tables: &impl Tables) -> Result<Ino> {
    Ok(records::load::<Link>(tables, &Ino::ROOT.key(Tag::ByName, CONTROL))?.map_or(Ino::CONTROL, |link| link.ino))
}

/// What a name stands for that the directory has no entry of.
pub fn hidden_entry(tables: &impl Tables, parent: Ino, name: &[u8]) -> Result<Option<Ino>> {
    let ino = match name {
        CONTROL if parent == Ino::ROOT => Ino::CONTROL,
        SNAPSHOTS if parent == control(tables)? => Ino::SNAPSHOTS,
        _ => return Ok(None),
    };
    Ok(tables.get(TALLY)?.map(|_| ino))
}

fn cookie(epoch: Epoch) -> u64 {
    FIRST_COOKIE + epoch.previous().0
}

fn inode(tables: &impl Tables, ino: Ino, tally: Tally) -> Result<Inode> {
    let mut inode = Inode::new(ino, Kind::Directory.bits() | 0o555, 0, 0, tally.changed);
    (inode.parent, inode.entries, inode.cookies_used) = match ino {
        Ino::CONTROL => (Ino::ROOT, 1, 1),
        _ => (control(tables)?, tally.count.into(), tally.last_epoch.0),
    };
    inode.links = (inode.entries as u32).saturating_add(2);
    Ok(inode)
}

pub fn get(tables: &impl Tables, key: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(match (split_key(key, Tag::Inode), split_key(key, Tag::ByName)) {
        (Some((ino @ (Ino::CONTROL | Ino::SNAPSHOTS), _)), _) => match records::load(tables, TALLY)? {
            Some(tally) => Some(encode(&inode(tables, ino, tally)?)),
            None => None,
        },
        (_, Some((Ino::CONTROL, SNAPSHOTS))) => Some(encode(&Link { ino: Ino::SNAPSHOTS, cookie: FIRST_COOKIE })),
        (_, Some((Ino::SNAPSHOTS, name))) => Snapshot::named(tables, name)?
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
        Ino::CONTROL if first <= FIRST_COOKIE && limit > 0 => vec![entry(FIRST_COOKIE, Ino::SNAPSHOTS, SNAPSHOTS)],
        Ino::SNAPSHOTS => {
            let snapshots = Snapshot::from(tables, Epoch(first.saturating_sub(FIRST_COOKIE) + 1), limit)?;
            snapshots.iter().map(|it| entry(cookie(it.epoch), Ino::ROOT.at(it.epoch), &it.name)).collect()
        }
        _ => Vec::new(),
    })
}
