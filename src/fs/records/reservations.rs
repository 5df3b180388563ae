//! The ranges of files for which `fallocate` has set room aside.
//!
//! Nothing is overwritten in place, so a reservation holds no blocks: it is a claim on the room that
//! `df` shows, which a write into its range uses up. It covers what a write would not free, which is
//! holes, and data that other files or snapshots share.
//! It may lie past the end of its file. Reservations never overlap or touch.

use std::ops::Range;

use rangemap::RangeSet;

use super::extent_map::{self, BATCH_EXTENTS};
use super::history::Holder;
use super::inode::{Flags, Inode, Reserver};
use super::keys::{self, FILE_BYTES_MAX, PREFIX_BYTES, Result, Tag, damaged};
use super::numbering::Epoch;
use crate::catalog::{self, Tables, Txn};
use crate::disk::record::encode;

pub fn decode(key: &[u8], value: &[u8]) -> Result<Range<u64>> {
    let (offset, length): (u64, u64) = (keys::number_after(key, PREFIX_BYTES)?, keys::decode(value)?);
    let end = offset.saturating_add(length);
    if length > 0 && end <= FILE_BYTES_MAX { Ok(offset..end) } else { Err(damaged("reservation")) }
}

fn save(txn: &mut Txn, file: &Inode, offsets: Range<u64>) {
    if !offsets.is_empty() {
        txn.put(&file.ino.key_at(Tag::Reservation, offsets.start), encode(&(offsets.end - offsets.start)));
    }
}

/// The first `limit` reservations that overlap `offsets`, whole.
pub fn overlapping(tables: &impl Tables, file: &Inode, offsets: &Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
    if file.reserved_bytes == 0 || offsets.is_empty() {
        return Ok(Vec::new());
    }
    let key = |offset| file.ino.key_at(Tag::Reservation, offset);
    let first = tables.last(&key(0), &key(offsets.start + 1))?.map(|(key, value)| decode(&key, &value));
    let mut found = Vec::from_iter(first.transpose()?.filter(|first| first.end > offsets.start));
    if found.first().is_none_or(|first| first.end < offsets.end) {
        for (key, value) in tables.scan(&key(offsets.start + 1), &key(offsets.end), limit - found.len())? {
            found.push(decode(&key, &value)?);
        }
    }
    Ok(found)
}

/// The end of the longest start of `offsets` whose extents and reservations fit in one batch.
pub fn batch_end(tables: &impl Tables, file: &Inode, offsets: &Range<u64>) -> Result<u64> {
    let end = extent_map::batch_end(tables, file, offsets)?;
    let found = overlapping(tables, file, &(offsets.start..end), BATCH_EXTENTS + 1)?;
    Ok(found.get(BATCH_EXTENTS).map_or(end, |next| next.start))
}

/// The parts of `offsets` where the file alone holds data, so that a write would free as much as
/// it took.
pub fn exclusive(tables: &impl Tables, file: &Inode, offsets: &Range<u64>) -> Result<RangeSet<u64>> {
    let (mut parts, holder) = (RangeSet::new(), Holder::of(tables, file.ino, Epoch::NOW)?);
    for extent in extent_map::overlapping(tables, file, offsets, usize::MAX)? {
        if holder.map_or(Ok(false), |holder| holder.shares(tables, extent.offset))? {
            continue;
        }
        let part = extent.clip(offsets);
        parts.insert(part.offset..part.end());
        for shared in catalog::shared(tables, part.addresses())? {
            parts.remove(part.offset + (shared.start - part.address)..part.offset + (shared.end - part.address));
        }
    }
    Ok(parts)
}

/// The parts of one batch that a write would need more room for.
pub fn unprovided(tables: &impl Tables, file: &Inode, offsets: &Range<u64>) -> Result<Vec<Range<u64>>> {
    let mut provided = exclusive(tables, file, offsets)?;
    provided.extend(overlapping(tables, file, offsets, usize::MAX)?);
    Ok(provided.gaps(offsets).collect())
}

/// Provides for writes to one batch of offsets.
pub fn reserve(txn: &mut Txn, file: &mut Inode, offsets: &Range<u64>) -> Result<()> {
    for gap in unprovided(txn, file, offsets)? {
        txn.reserve(gap.end - gap.start);
        let mut merged = gap.clone();
        for neighbour in overlapping(txn, file, &(gap.start.saturating_sub(1)..gap.end + 1), usize::MAX)? {
            txn.delete(&file.ino.key_at(Tag::Reservation, neighbour.start));
            merged = merged.start.min(neighbour.start)..merged.end.max(neighbour.end);
        }
        save(txn, file, merged);
        file.reserved_bytes += gap.end - gap.start;
    }
    Ok(())
}

/// Gives back what the first `limit` reservations in `offsets` hold there. Returns whether that
/// was all.
pub fn release(txn: &mut Txn, file: &mut Inode, offsets: &Range<u64>, limit: usize) -> Result<bool> {
    let found = overlapping(txn, file, offsets, limit)?;
    for whole in &found {
        let gone = whole.start.max(offsets.start)..whole.end.min(offsets.end);
        txn.delete(&file.ino.key_at(Tag::Reservation, whole.start));
        save(txn, file, whole.start..gone.start);
        save(txn, file, gone.end..whole.end);
        txn.unreserve(gone.end - gone.start);
        file.reserved_bytes = file.reserved_bytes.saturating_sub(gone.end - gone.start);
    }
    Ok(found.len() < limit)
}

/// Runs a change to a file's size, extents or reservations, and keeps its [`Reserver`] record in
/// step. The caller saves the inode.
pub fn tracking<'a, T>(
    txn: &mut Txn<'a>,
    file: &mut Inode,
    edit: impl FnOnce(&mut Txn<'a>, &mut Inode) -> Result<T>,
) -> Result<T> {
    let was_listed = file.flags.contains(Flags::HAS_RESERVATIONS);
    let outcome = edit(txn, file)?;
    file.flags.set(Flags::HAS_RESERVATIONS, file.reserved_bytes > 0);
    if file.reserved_bytes > 0 {
        txn.put(&file.ino.reserver_key(), encode(&Reserver::of(file)));
    } else if was_listed {
        txn.delete(&file.ino.reserver_key());
    }
    Ok(outcome)
}

/// Takes one step towards `size`, and returns whether that was the last. As on ext4, a file that
/// does not grow gives back what it had reserved past its new end.
pub fn resize(txn: &mut Txn, file: &mut Inode, size: u64) -> Result<bool> {
    tracking(txn, file, |txn, file| {
        if size > file.size {
            file.size = size;
            return Ok(true);
        }
        Ok(release(txn, file, &(size..u64::MAX), BATCH_EXTENTS)? && extent_map::shrink(txn, file, size)?)
    })
}
