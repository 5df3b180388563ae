//! Giving a disk a shard: the rest of its own, or all of another disk's.
//!
//! A disk counts as having rows only after the flush that follows their copy.

use std::io::ErrorKind;
use std::sync::Arc;

use super::patch::Patch;
use super::reader::Reader;
use super::repair::{Halt, Pace, ahead, chunks};
use super::solution::Solution;
use crate::disk::{BLOCK, Fault};
use crate::store::context::Context;
use crate::store::ids::{DiskIndex, SegmentNumber};
use crate::store::members::Members;
use crate::store::segments::{Segment, SegmentTable};

#[derive(Clone, Debug)]
pub enum Copied {
    /// This many blocks were written.
    Whole(u64),
    /// A row could not be rebuilt, so neither it nor those after it were written.
    Unsolved,
    Refused(Fault),
}

pub struct Copier {
    context: Arc<Context>,
    members: Arc<Members>,
    segments: Arc<SegmentTable>,
    reader: Arc<Reader>,
}

/// A shard on its way to a disk. It counts only once finished.
pub struct Copying<'a> {
    copier: &'a Copier,
    segment: Segment,
    from: DiskIndex,
    to: DiskIndex,
    /// The rows that the disk will have.
    end: u32,
    patch: Patch,
}

impl Copier {
    pub fn new(
        context: &Arc<Context>,
        members: &Arc<Members>,
        segments: &Arc<SegmentTable>,
        reader: &Arc<Reader>,
    ) -> Self {
        Copier {
            context: context.clone(),
            members: members.clone(),
            segments: segments.clone(),
            reader: reader.clone(),
        }
    }

    /// Catches `to` up if it is `from`. Otherwise moves the shard of `from` there. Gives `None` if
    /// the disks have changed so that it cannot be done.
    pub fn copy(
        &self,
        segment: &Segment,
        from: DiskIndex,
        to: DiskIndex,
        pace: Pace,
    ) -> Result<Option<Copying<'_>>, Halt> {
        let begun = self.members.while_unchanged(|members| {
            Some((members.responsive_device(to)?.drive.clone(), self.segments.begin_copy(segment, from, to)?))
        });
        let Some((drive, segment)) = begun else { return Ok(None) };
        let start = if from == to { segment.rows_on(to) } else { 0 };
        let patch = Patch::new(&drive, segment.shard_name(from));
        let mut copying = Copying { copier: self, segment: segment.clone(), from, to, end: start, patch };
        let chunks = chunks(&self.context, &self.reader, &segment, start..segment.rows).map(|mut gather| {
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
            self.reader.note_bad_rows(&gather);
            pace((gather.rows().len() * BLOCK) as u64)?;
            if copying.patch.is_spoilt() {
                break;
            }
        }
        Ok(Some(copying))
    }
}

impl Copying<'_> {
    fn write(&mut self, solution: Solution) {
        let bytes = solution.rows.len() * BLOCK;
        self.end = solution.rows.end;
        self.patch.write(solution);
        if self.from == self.to {
            self.copier.segments.count_arriving(self.to, bytes as i64);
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
        let (segments, is_whole) = (&self.copier.segments, self.end == self.segment.rows);
        self.copier.members.while_unchanged(|members| {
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
            self.copier.segments.count_arriving(self.to, -(self.patch.bytes() as i64));
        }
        if self.copier.segments.end_copy(self.segment(), self.to) {
            // That finds the file which was written in vain.
            self.patch.drive().request_rescan();
        }
    }
}
