//! The ranges of files for which `fallocate` has set room aside.
//!
//! Nothing is overwritten in place, so a reservation holds no blocks: it is a claim on the room that
//! `df` shows, which a write into its range uses up. It covers what a write would not free, which is
//! holes, compressed data, and data that other files or snapshots share.
//! It may lie past the end of its file. Reservations never overlap or touch.

use std::ops::Range;

use rangemap::RangeSet;

use super::extent_map::{self, BATCH_EXTENTS};
use super::history::Holder;
use super::inode::{Flags, Inode, Reserver};
use super::keys::{Result, Tag};
use super::numbering::Epoch;
use super::reservation::{overlapping, save};
use crate::catalog::{self, Tables, Txn};
use crate::disk::record::encode;

/// The end of the longest start of `offsets` whose extents and reservations fit in one batch.
pub fn batch_end(tables: &impl Tables, file: &Inode, offsets: &Range<u64>) -> Result<u64> {
    let end = extent_map::batch_end(tables, file, offsets)?;
    let found = overlapping(tables, file, &(offsets.start..end), BATCH_EXTENTS + 1)?;
    Ok(found.get(BATCH_EXTENTS).map_or(end, |next| next.start))
}

/// The parts of `offsets` where the file alone holds data and has not compressed it, so that a write would free as
/// much as it took.
pub fn exclusive(tables: &impl Tables, file: &Inode, offsets: &Range<u64>) -> Result<RangeSet<u64>> {
    let (mut parts, holder) = (RangeSet::new(), Holder::of(tables, file.ino, Epoch::NOW)?);
    for extent in extent_map::overlapping(tables, file, offsets, usize::MAX)? {
        if extent.frame.is_some() || holder.map_or(Ok(false), |holder| holder.shares(tables, extent.offset))? {
            continue;
        }
        let part = extent.clip(offsets);
        parts.insert(part.offset..part.end());
        for shared in catalog::shared(tables, part.addresses())? {
            parts.remove(part.offsets_of(&shared));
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

/// The parts that have neither data nor a reservation.
pub fn holes(tables: &impl Tables, file: &Inode, offsets: &Range<u64>) -> Result<Vec<Range<u64>>> {
    let mut taken = RangeSet::from_iter(overlapping(tables, file, offsets, usize::MAX)?);
    taken.extend(extent_map::overlapping(tables, file, offsets, usize::MAX)?.iter().map(|it| it.offset..it.end()));
    Ok(taken.gaps(offsets).collect())
}

fn stored_in(tables: &impl Tables, file: &Inode, offsets: &Range<u64>) -> Result<u64> {
    Ok(extent_map::overlapping(tables, file, offsets, usize::MAX)?.iter().map(|it| it.clip(offsets).length).sum())
}

/// Provides for writes to one batch of offsets.
pub fn reserve(txn: &mut Txn, file: &mut Inode, offsets: &Range<u64>) -> Result<()> {
    if !exclusive(txn, file, offsets)?.is_empty() {
        file.flags.insert(Flags::STAYS_RAW);
    }
    for gap in unprovided(txn, file, offsets)? {
        txn.reserve(gap.end - gap.start);
        let mut merged = gap.clone();
        for neighbour in overlapping(txn, file, &(gap.start.saturating_sub(1)..gap.end + 1), usize::MAX)? {
            txn.delete(&file.ino.key_at(Tag::Reservation, neighbour.start));
            merged = merged.start.min(neighbour.start)..merged.end.max(neighbour.end);
        }
        save(txn, file, merged);
        file.reserved_bytes += gap.end - gap.start;
        file.ruling.file.overlaid_bytes = file.ruling.file.overlaid_bytes.saturating_add(stored_in(txn, file, &gap)?);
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
        if let overlaid @ 1.. = file.ruling.file.overlaid_bytes {
            file.ruling.file.overlaid_bytes = overlaid.saturating_sub(stored_in(txn, file, &gone)?);
        }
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
        } else if size == 0 {
            file.flags.remove(Flags::STAYS_RAW);
        }
        Ok(release(txn, file, &(size..u64::MAX), BATCH_EXTENTS)? && extent_map::shrink(txn, file, size)?)
    })
}
