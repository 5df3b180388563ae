//! The map from a file's offsets to addresses in the catalog's heap.
//!
//! Extents never overlap, are never empty, and end within the file. Each byte of one owns a
//! reference to its address. Neighbours with adjacent addresses are merged. Whoever calls a
//! function that changes an [`Inode`] saves it afterwards.

use std::ops::Range;

use super::cell::Cell;
use super::extent::Extent;
use super::inode::Inode;
use super::keys::{Result, Tag, damaged};
use super::{history, reservation};
use crate::catalog::{Tables, Txn};

/// The most that one batch of a long operation takes on, counted both ways, since one long
/// extent can stand for many records of the heap.
pub const BATCH_EXTENTS: usize = 256;
pub const BATCH_BYTES: u64 = 64 << 20;

/// The last extent that starts before `offset`.
fn last_before(tables: &impl Tables, file: &Inode, offset: u64) -> Result<Option<Extent>> {
    if file.stored_bytes == 0 || offset == 0 {
        return Ok(None);
    }
    let key = |offset| file.ino.key_at(Tag::Extent, offset);
    let last = tables.last(&key(0), &key(offset))?;
    last.map(|(key, value)| Extent::decode(&key, &value)).transpose()
}

/// The first `limit` extents that overlap `offsets`, whole.
pub fn overlapping(tables: &impl Tables, file: &Inode, offsets: &Range<u64>, limit: usize) -> Result<Vec<Extent>> {
    let end = offsets.end.min(file.size);
    if file.stored_bytes == 0 || offsets.start >= end {
        return Ok(Vec::new());
    }
    let first = last_before(tables, file, offsets.start + 1)?;
    let mut found = Vec::from_iter(first.filter(|first| first.end() > offsets.start));
    let mut reached = found.first().map_or(offsets.start, Extent::end);
    if reached < end && found.len() < limit {
        let key = |offset| file.ino.key_at(Tag::Extent, offset);
        for (key, value) in tables.scan(&key(reached), &key(end), limit - found.len())? {
            let extent = Extent::decode(&key, &value)?;
            if extent.offset < reached {
                return Err(damaged("extent"));
            }
            reached = extent.end();
            found.push(extent);
        }
    }
    Ok(found)
}

/// The end of the longest start of `offsets` that fits in one batch. Holes cost nothing.
pub fn batch_end(tables: &impl Tables, file: &Inode, offsets: &Range<u64>) -> Result<u64> {
    let found = overlapping(tables, file, offsets, BATCH_EXTENTS + 1)?;
    let mut budget = BATCH_BYTES;
    for (count, extent) in found.iter().enumerate() {
        let part = extent.clip(offsets);
        if count == BATCH_EXTENTS {
            return Ok(part.offset);
        } else if part.length > budget {
            return Ok(part.offset + budget);
        }
        budget -= part.length;
    }
    Ok(offsets.end)
}

/// Removes the part of `extent` that lies in `offsets`.
fn cut(txn: &mut Txn, file: &mut Inode, extent: Extent, offsets: &Range<u64>) -> Result<()> {
    let gone = extent.clip(offsets);
    file.stored_bytes = (file.stored_bytes.checked_sub(gone.length)).ok_or_else(|| damaged("count of stored bytes"))?;
    if let overlaid @ 1.. = file.ruling.file.overlaid_bytes {
        let reserved = reservation::overlapping(txn, file, &(gone.offset..gone.end()), usize::MAX)?;
        file.ruling.file.overlaid_bytes = overlaid.saturating_sub(reserved.iter().map(|it| gone.clip(it).length).sum());
    }
    if extent.offset < gone.offset {
        extent.clip(&(0..gone.offset)).save(txn, file.ino);
    } else {
        txn.delete(&file.ino.key_at(Tag::Extent, extent.offset));
    }
    if gone.end() < extent.end() {
        extent.clip(&(gone.end()..u64::MAX)).save(txn, file.ino);
    }
    history::save_changed(txn)?;
    if gone.frame.is_none() {
        return Ok(txn.release(gone.addresses())?);
    }
    let counts = &mut file.ruling.file;
    counts.compressed_bytes = counts.compressed_bytes.saturating_sub(gone.length);
    counts.saved_bytes = counts.saved_bytes.saturating_sub(gone.saved_bytes());
    if gone == extent {
        return Ok(txn.release(gone.addresses())?);
    }
    // What is left keeps the whole frame until the mover has stored it again. Each part needs a reference.
    Cell::around(file.ino, gone.offset).mark(txn);
    if extent.offset < gone.offset && gone.end() < extent.end() { Ok(txn.share(gone.addresses())?) } else { Ok(()) }
}

/// Makes `offsets` a hole, however many extents that takes.
pub fn punch(txn: &mut Txn, file: &mut Inode, offsets: &Range<u64>) -> Result<()> {
    for extent in overlapping(txn, file, offsets, usize::MAX)? {
        cut(txn, file, extent, offsets)?;
    }
    Ok(())
}

/// Puts an extent into a hole or past the end, taking over the caller's reference to its bytes.
/// Returns whether it continues the one before it.
pub fn insert(txn: &mut Txn, file: &mut Inode, new: Extent) -> Result<bool> {
    let mut merged = new;
    if let Some(before) = last_before(txn, file, new.offset)?.filter(|last| last.runs_into(&new)) {
        merged = before;
        merged.length += new.length;
    }
    if new.end() < file.size {
        let key = file.ino.key_at(Tag::Extent, new.end());
        let after = txn.get(&key)?.map(|value| Extent::decode(&key, &value));
        if let Some(after) = after.transpose()?.filter(|after| new.runs_into(after)) {
            txn.delete(&key);
            merged.length += after.length;
        }
    }
    merged.save(txn, file.ino);
    file.stored_bytes += new.length;
    if new.frame.is_some() {
        let counts = &mut file.ruling.file;
        counts.compressed_bytes = counts.compressed_bytes.saturating_add(new.length);
        counts.saved_bytes = counts.saved_bytes.saturating_add(new.saved_bytes());
    }
    file.size = file.size.max(new.end());
    Ok(merged.offset < new.offset)
}

/// Takes one batch off the end of a file, which stays a true prefix of what it was. Returns
/// whether it is now `size` bytes long.
pub fn shrink(txn: &mut Txn, file: &mut Inode, size: u64) -> Result<bool> {
    let mut budget = BATCH_BYTES;
    for _ in 0..BATCH_EXTENTS {
        let Some(last) = last_before(txn, file, file.size)?.filter(|last| last.end() > size) else {
            file.size = size;
            return Ok(true);
        };
        if budget == 0 {
            break;
        }
        let from = size.max(last.offset).max(last.end().saturating_sub(budget));
        cut(txn, file, last, &(from..u64::MAX))?;
        budget -= last.end() - from;
        file.size = from;
    }
    Ok(false)
}
