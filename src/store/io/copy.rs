//! Giving a disk a shard: the rest of its own, or all of another disk's.
//!
//! A disk counts as having rows only after the flush that follows their copy.

use std::io::ErrorKind;

use super::patch::Patch;
use super::reader::Reader;
use super::repair::{Halt, Pace, ahead, chunks};
use super::solution::Solution;
use crate::disk::{BLOCK, Fault};
use crate::store::context::Context;
use crate::store::ids::{DiskIndex, SegmentNumber};
use crate::store::segments::Segment;

#[derive(Clone, Debug)]
pub enum Copied {
    /// This many blocks were written.
    Whole(u64),
    /// A row could not be rebuilt, so neither it nor those after it were written.
    Unsolved,
    Refused(Fault),
}

/// A shard on its way to a disk. It counts only once finished.
pub struct Copying<'a> {
    cx: &'a Context,
    segment: Segment,
    from: DiskIndex,
    to: DiskIndex,
    /// The rows that the disk will have.
    end: u32,
    patch: Patch,
}

impl<'a> Copying<'a> {
    /// Catches `to` up if it is `from`. Otherwise moves the shard of `from` there. Gives `None` if
    /// the disks have changed so that it cannot be done.
    pub fn start(
        reader: &'a Reader,
        segment: &Segment,
        from: DiskIndex,
        to: DiskIndex,
        pace: Pace,
    ) -> Result<Option<Self>, Halt> {
        let cx = &*reader.cx;
        let begun = cx.members.while_unchanged(|members| {
            Some((members.responsive_device(to)?.drive.clone(), cx.segments.begin_copy(segment, from, to)?))
        });
        let Some((drive, segment)) = begun else { return Ok(None) };
        let start = if from == to { segment.rows_on(to) } else { 0 };
        let patch = Patch::new(cx.volume, &drive, &segment, from);
        let mut copying = Copying { cx, segment: segment.clone(), from, to, end: start, patch };
        let chunks = chunks(reader, &segment, start..segment.rows).map(|mut gather| {
            gather.ask_for(from);
            gather
        });
        for mut gather in ahead(chunks) {
            while copying.end < gather.rows().end {
                let Some(solution) = gather.solve(from, copying.end..gather.rows().end) else {
                    return Ok(Some(copying));
                };
                copying.write(solution);
            }
            reader.note_bad_rows(&gather);
            pace((gather.rows().len() * BLOCK) as u64)?;
            if copying.patch.is_spoilt() {
                break;
            }
        }
        Ok(Some(copying))
    }

    fn write(&mut self, solution: Solution) {
        let bytes = solution.rows.len() * BLOCK;
        self.end = solution.rows.end;
        self.patch.write(solution);
        if self.from == self.to {
            self.cx.segments.count_arriving(self.to, bytes as i64);
        }
    }

    pub fn segment(&self) -> SegmentNumber {
        self.segment.number()
    }

    /// Starts the flush that `finish` waits for.
    pub fn flush(&mut self) {
        self.patch.flush();
    }

    pub fn finish(mut self) -> Copied {
        let blocks = match self.patch.finish() {
            Ok(blocks) => blocks,
            Err(fault) => return Copied::Refused(fault),
        };
        let (segments, is_whole) = (&self.cx.segments, self.end == self.segment.rows);
        self.cx.members.while_unchanged(|members| {
            if !members.is_attached(self.to, self.patch.drive()) {
                return Copied::Refused(Fault::new(ErrorKind::NotFound, "the disk went away"));
            } else if self.from == self.to {
                segments.note_caught_up(self.segment(), self.to, self.end);
            } else if is_whole {
                segments.note_moved(&self.segment, self.from, self.to);
            }
            if is_whole { Copied::Whole(blocks) } else { Copied::Unsolved }
        })
    }
}

impl Drop for Copying<'_> {
    fn drop(&mut self) {
        if self.from == self.to {
            self.cx.segments.count_arriving(self.to, -(self.patch.bytes() as i64));
        }
        if self.cx.segments.end_copy(self.segment(), self.to) {
            // That finds the file which was written in vain.
            self.patch.drive().request_rescan();
        }
    }
}
