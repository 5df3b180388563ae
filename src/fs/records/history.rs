//! Saving a record's old value when it first changes, and finding which snapshots need it.
//!
//! Say that a key changes after snapshot 3, and again after 7. Snapshots up to 3 read the value saved at 3,
//! those from 4 to 7 that saved at 7, and later ones the live value. If 7 is deleted its value stays where it
//! is for 6, and goes only when none from 4 to 7 is left.

use std::ops::Range;

use super::extent::Extent;
use super::inode::Inode;
use super::keys::{Tag, split_key};
use super::numbering::{Epoch, Ino};
use super::snapshot::{self, Snapshot, has_tag, index_key, ino_of, saved_from, saved_key};
use crate::catalog::{self, Tables, Txn, corrupt};
use crate::disk::record::encode;
use crate::error::Result;

pub struct Saved {
    pub epoch: Epoch,
    /// `None` if there was no such record.
    pub value: Option<Vec<u8>>,
}

/// The first value saved for the key from `epoch` on.
pub fn saved_since(tables: &impl Tables, key: &[u8], epoch: Epoch) -> Result<Option<Saved>> {
    let found = tables.scan(&saved_key(key, epoch), &saved_key(key, Epoch::NOW), 1)?.pop();
    found
        .map(|(key, value)| Ok(Saved { epoch: snapshot::split_saved(&key)?.1, value: catalog::decode(&value)? }))
        .transpose()
}

pub fn value_at(tables: &impl Tables, key: &[u8], epoch: Epoch) -> Result<Option<Vec<u8>>> {
    saved_since(tables, key, epoch)?.map_or_else(|| tables.get(key), |saved| Ok(saved.value))
}

/// The data that a value holds a reference to, if it is an extent.
pub fn addresses_in(key: &[u8], value: Option<&[u8]>) -> Result<Option<Range<u64>>> {
    let extent = value.filter(|_| has_tag(key, Tag::Extent)).map(|value| Extent::decode(key, value));
    Ok(extent.transpose().map_err(|_| corrupt())?.map(|extent| extent.addresses()))
}

/// Whether a snapshot that reads this value for an inode has that inode. With `has_entries`, it must also show some
/// of what is in it.
pub fn covers(ino: Ino, value: Option<&[u8]>, has_entries: bool) -> Result<bool> {
    let inode = value.map(|bytes| Inode::decode(ino, bytes)).transpose().map_err(|_| corrupt())?;
    Ok(inode.is_some_and(|inode| inode.is_covered() && !(has_entries && inode.ruling.directory.is_sealed())))
}

/// The newest snapshot that has an inode. A file that was deleted and still open is not in a snapshot, and nor is one
/// whose names were all under `snapshots=off`, although an older one may have it.
#[derive(Clone, Copy)]
pub struct Holder {
    ino: Ino,
    pub epoch: Epoch,
}

impl Holder {
    /// Of those no newer than `up_to`.
    pub fn of(tables: &impl Tables, ino: Ino, up_to: Epoch) -> Result<Option<Holder>> {
        Holder::find(tables, ino, up_to, false)
    }

    fn find(tables: &impl Tables, ino: Ino, mut up_to: Epoch, has_entries: bool) -> Result<Option<Holder>> {
        let key = ino.key(Tag::Inode, &[]);
        while let Some(Snapshot { epoch, .. }) = Snapshot::up_to(tables, up_to)?.filter(|it| ino <= it.last_ino) {
            if covers(ino, value_at(tables, &key, epoch)?.as_deref(), has_entries)? {
                return Ok(Some(Holder { ino, epoch }));
            }
            let Some((earlier, _)) = tables.last(&saved_from(&key), &saved_key(&key, epoch))? else { break };
            up_to = snapshot::split_saved(&earlier)?.1.min(epoch.previous());
        }
        Ok(None)
    }

    /// Whether the snapshot still reads the live extent at this offset. Its data then counts as shared,
    /// although it has only one reference so far.
    pub fn shares(&self, tables: &impl Tables, offset: u64) -> Result<bool> {
        Ok(saved_since(tables, &self.ino.key_at(Tag::Extent, offset), self.epoch)?.is_none())
    }
}

/// The newest snapshot, up to this epoch, that may read the key. It is the inode's own record that says
/// whether a snapshot has the file, so that is kept either way.
fn reader(tables: &impl Tables, key: &[u8], up_to: Epoch) -> Result<Option<Epoch>> {
    let ino = ino_of(key).ok_or_else(corrupt)?;
    Ok(match has_tag(key, Tag::Inode) {
        true => Snapshot::up_to(tables, up_to)?.filter(|snapshot| ino <= snapshot.last_ino).map(|it| it.epoch),
        false => {
            let is_entry = has_tag(key, Tag::ByName) || has_tag(key, Tag::ByCookie);
            Holder::find(tables, ino, up_to, is_entry)?.map(|holder| holder.epoch)
        }
    })
}

/// The newest snapshot, no newer than `up_to`, that reads the value saved for the key at `epoch`.
pub fn needed_by(tables: &impl Tables, key: &[u8], epoch: Epoch, up_to: Epoch) -> Result<Option<Epoch>> {
    let Some(reader) = reader(tables, key, up_to)? else { return Ok(None) };
    Ok(saved_since(tables, key, reader)?.filter(|saved| saved.epoch == epoch).map(|_| reader))
}

/// Saves what snapshots need of the records that the change has touched since the last call. It must come
/// before any of their data is released.
pub fn save_changed(txn: &mut Txn) -> Result<()> {
    let mut keys = txn.take_touched();
    let Some(newest) = (!keys.is_empty()).then(|| Snapshot::up_to(txn, Epoch::NOW)).transpose()?.flatten() else {
        return Ok(());
    };
    keys.retain(|key| ino_of(key).is_some_and(|ino| ino <= newest.last_ino) && !has_tag(key, Tag::Reservation));
    // An inode's own record comes first, and must be saved before the rest are judged by it.
    keys.sort_unstable();
    keys.dedup();
    for key in keys {
        if saved_since(txn, &key, newest.epoch)?.is_some() {
            continue;
        }
        let Some(epoch) = reader(txn, &key, newest.epoch)? else { continue };
        let old = txn.get_as_before(&key)?;
        let new = txn.get(&key)?;
        let is_unchanged = match split_key(&key, Tag::Inode) {
            // `diff` goes by inodes, so one is saved even if the clock was too coarse to change it.
            Some((ino, _)) => !covers(ino, old.as_deref(), false)? && !covers(ino, new.as_deref(), false)?,
            None => old == new,
        };
        if is_unchanged || epoch < newest.epoch && saved_since(txn, &key, epoch)?.is_some() {
            continue;
        }
        if let Some(addresses) = addresses_in(&key, old.as_deref())? {
            txn.hold(addresses)?;
        }
        txn.note_saved();
        txn.put(&saved_key(&key, epoch), encode(&old));
        txn.put(&index_key(&key, epoch), Vec::new());
    }
    Ok(())
}

/// Drops the record that a key was absent, if it is absent again. The change must not touch the key after this.
pub fn forget_absence(txn: &mut Txn, key: &[u8]) -> Result<()> {
    let Some(newest) = Snapshot::up_to(txn, Epoch::NOW)? else { return Ok(()) };
    if let Some(Saved { epoch, value: None }) = saved_since(txn, key, newest.epoch)?
        && txn.get(key)?.is_none()
        // One that a deleted snapshot has left would come into view.
        && saved_since(txn, key, epoch.next())?.is_none()
    {
        txn.delete(&saved_key(key, epoch));
        txn.delete(&index_key(key, epoch));
    }
    Ok(())
}
