//! Keeping scattered writes from filling a full volume with their records.
//!
//! A write into a reservation, or over a file's own data, claims no room and must succeed. But it adds a few
//! records, which every disk has to hold: for 4 KiB at a random offset, a tenth of its own size or more. So once
//! the catalog has outgrown its part of the reserve, a write first turns the part of the file around it into one
//! extent. Reserved holes in between become zeros, which is what their room was set aside for.

use std::ops::Range;

use rangemap::RangeSet;

use crate::catalog::{Tables, WRITE_BYTES_MAX};
use crate::fs::records::{Extent, Inode, Result, extent_map, reservations};

pub const CHUNK_BYTES: u64 = WRITE_BYTES_MAX as u64;
/// One small write into a long extent leaves three.
const EXTENTS_SPARED: usize = 3;

/// How one chunk of a file lies. Addresses are never reused, so two that are equal hold the same bytes.
#[derive(PartialEq)]
pub struct Chunk {
    pub extents: Vec<Extent>,
    /// The runs that could be written with no new claim, and that hold more than one extent.
    pub runs: Vec<Range<u64>>,
}

impl Chunk {
    pub fn at(tables: &impl Tables, file: &Inode, start: u64) -> Result<Chunk> {
        let offsets = start..file.size.clamp(start, start + CHUNK_BYTES);
        let extents = extent_map::overlapping(tables, file, &offsets, usize::MAX)?;
        if extents.len() <= EXTENTS_SPARED {
            return Ok(Chunk { extents, runs: Vec::new() });
        }
        let unprovided = RangeSet::from_iter(reservations::unprovided(tables, file, &offsets)?);
        let has_several = |run: &Range<u64>| {
            let first = extents.partition_point(|extent| extent.end() <= run.start);
            extents.get(first + 1).is_some_and(|second| second.offset < run.end)
        };
        let runs = unprovided.gaps(&offsets).filter(has_several).collect();
        Ok(Chunk { extents, runs })
    }
}
