//! Reading from catalog segments, where the parity of a batch stands in for a block that no disk can give.
//!
//! Nothing is written here. The reader has queued the bad block for repair, which finds no copy of it
//! and so has the segment emptied.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::disk::Lane;
use crate::error::Result;
use crate::store::format::batch;
use crate::store::io::{Losses, Reader};
use crate::store::segments::{CELL_ROWS_MAX, Place, Segment, Span};

/// As [`Reader::read`]. `has_parity` says whether the batches of the segment have trailers.
pub fn read(reader: &Reader, span: &Span, has_parity: bool, out: &mut [u8]) -> Result<Losses> {
    let mut losses = reader.read(std::slice::from_ref(span), out, Lane::Read)?;
    let (start, size) = (span.offset() as usize, span.segment().payload());
    let row_of = |lost: &Range<usize>| ((start + lost.start) / size) as u32;
    let lost_rows = BTreeSet::from_iter(losses.bytes.iter().map(row_of));
    // A trailer lies between any two batches, so neighbours share one parity block.
    let is_alone = |row: u32| !lost_rows.contains(&(row + 1)) && !lost_rows.contains(&row.wrapping_sub(1));
    for lost in std::mem::take(&mut losses.bytes) {
        let row = row_of(&lost);
        match if has_parity && is_alone(row) { rebuild(reader, span.segment(), row)? } else { None } {
            Some(payload) => out[lost.clone()].copy_from_slice(&payload[(start + lost.start) % size..][..lost.len()]),
            None => losses.bytes.push(lost),
        }
    }
    Ok(losses)
}

/// The payload of a row, unless a second block of its batch is lost.
fn rebuild(reader: &Reader, segment: &Segment, row: u32) -> Result<Option<Vec<u8>>> {
    let (mut sum, mut bounds) = (vec![0; segment.payload()], None);
    each_row(reader, segment, row + 1..segment.rows, |at, payload| {
        bounds = batch::first_row(payload, segment.id, at).map(|first| (first, at));
        bounds.is_none().then(|| batch::xor_into(&mut sum, payload)).is_some()
    })?;
    let Some((first, footer)) = bounds.filter(|&(first, _)| first <= row) else { return Ok(None) };
    for rows in [footer + 1..footer + 2, first..row] {
        let add = |_, payload: &[u8]| {
            batch::xor_into(&mut sum, payload);
            true
        };
        if !each_row(reader, segment, rows, add)? {
            return Ok(None);
        }
    }
    Ok(Some(sum))
}

/// Shows `visit` each payload until it returns false or a row is lost. Returns whether it saw them all.
fn each_row(
    reader: &Reader,
    segment: &Segment,
    mut rows: Range<u32>,
    mut visit: impl FnMut(u32, &[u8]) -> bool,
) -> Result<bool> {
    // The steps start short, since the next row is often bad too, and bad sectors are slow to read.
    let (mut step, size) = (2, segment.payload());
    while !rows.is_empty() {
        let mut bytes = vec![0; rows.len().min(step) * size];
        let place = Place::in_catalog(segment.number(), u64::from(rows.start) * size as u64, bytes.len() as u64);
        let Some(span) = Span::within(segment.clone(), place) else { return Ok(false) };
        let first_lost = reader.read(&[span], &mut bytes, Lane::Read)?.bytes.first().map(|lost| lost.start);
        let mut sound = bytes[..first_lost.unwrap_or(bytes.len())].chunks(size).zip(&mut rows);
        if !sound.all(|(payload, row)| visit(row, payload)) || first_lost.is_some() {
            return Ok(false);
        }
        step = (4 * step).min(CELL_ROWS_MAX as usize);
    }
    Ok(true)
}
