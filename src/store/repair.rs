//! Checking, mending and copying shards. None of it knows about files.
//!
//! A disk counts as having rows only after the flush that follows their repair.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::gather::{Cause, Gather, Solution};
use super::segment::Segment;
use super::{Store, ones};
use crate::disk::{BLOCK, Fault, Lane, Pending, ShardWriter};

/// The job was told to stop.
#[derive(Clone, Copy, Debug)]
pub struct Halt;

/// Called with the bytes just handled. It may sleep, or end the work.
pub type Pace<'a> = &'a mut dyn FnMut(u64) -> Result<(), Halt>;

/// Chunks read before they are needed, and chunks being written, so that no disk idles.
const CHUNKS_AHEAD: usize = 3;
/// Between these, a chunk of every column takes a sixteenth of the cache.
const CHUNK_ROWS_MIN: u64 = 64;
const CHUNK_ROWS_MAX: u64 = 512;

#[derive(Clone, Copy, Debug, Default)]
pub struct Checked {
    pub bytes: u64,
    pub repaired_blocks: u64,
    /// These may hold only dead data or parity.
    pub unsolved_blocks: u64,
}

#[derive(Clone, Debug)]
pub enum Copied {
    /// This many blocks were written.
    Whole(u64),
    /// A row could not be rebuilt, so neither it nor those after it were written.
    Unsolved,
    Refused(Fault),
}

/// Solved rows on their way to one shard.
struct Patch {
    writer: ShardWriter,
    first_row: u32,
    blocks: u64,
    in_flight: VecDeque<Pending<()>>,
    flushed: Option<Pending<()>>,
    miscomputed: Arc<AtomicBool>,
}

impl Patch {
    fn new(writer: ShardWriter) -> Patch {
        Patch {
            writer,
            first_row: u32::MAX,
            blocks: 0,
            in_flight: VecDeque::new(),
            flushed: None,
            miscomputed: Arc::default(),
        }
    }

    fn write(&mut self, solution: Solution) {
        if self.in_flight.len() >= CHUNKS_AHEAD {
            let _ = self.in_flight.pop_front().as_ref().map(Pending::wait);
        }
        let (rows, miscomputed) = (solution.rows.clone(), self.miscomputed.clone());
        self.first_row = self.first_row.min(rows.start);
        (self.blocks, self.flushed) = (self.blocks + rows.len() as u64, None);
        self.in_flight.push_back(self.writer.compute(
            u64::from(rows.start) * BLOCK as u64,
            rows.len() * BLOCK,
            move |out| {
                miscomputed.fetch_or(!solution.fill(out), SeqCst);
            },
        ));
    }

    /// Starts flushing what has been written, unless that is under way.
    fn flush(&mut self) {
        if self.blocks > 0 && self.flushed.is_none() {
            self.flushed = Some(self.writer.sync());
            self.writer.drive().measure();
        }
    }

    /// Waits until its blocks are durable, and counts them.
    fn finish(&mut self) -> Result<u64, Fault> {
        self.flush();
        self.flushed.as_ref().map_or(Ok(&()), Pending::wait).map_err(Fault::clone)?;
        if self.miscomputed.load(SeqCst) {
            return Err(Fault::new(
                ErrorKind::Other,
                "a rebuilt block failed its checksum; test this machine's memory",
            ));
        }
        Ok(self.blocks)
    }
}

/// Takes a few items before they are wanted, so that their reads are under way.
fn ahead<T>(mut chunks: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let mut taken = VecDeque::new();
    std::iter::from_fn(move || {
        taken.extend(chunks.by_ref().take(CHUNKS_AHEAD - taken.len()));
        taken.pop_front()
    })
}

/// A shard on its way to a disk. It counts only once finished.
pub struct Copying<'a> {
    store: &'a Store,
    segment: Segment,
    column: usize,
    to: usize,
    /// The rows that the disk will have.
    end: u32,
    patch: Patch,
}

impl Store {
    fn chunks<'a>(&'a self, segment: &'a Segment, rows: Range<u32>) -> impl ExactSizeIterator<Item = Gather<'a>> {
        let share = self.options.cache_bytes / 16 / (segment.disks.len() * BLOCK) as u64;
        let chunk_rows: u32 = 1 << share.clamp(CHUNK_ROWS_MIN, CHUNK_ROWS_MAX).ilog2();
        let starts = rows.clone().step_by(chunk_rows as usize);
        starts.map(move |row| Gather::new(self, segment, row..rows.end.min(row + chunk_rows), Lane::Background))
    }

    /// Chunks that each start reading those of the columns which should have their rows.
    fn chunks_to_check<'a>(
        &'a self,
        segment: &'a Segment,
        columns: u64,
        rows: Range<u32>,
    ) -> impl ExactSizeIterator<Item = Gather<'a>> {
        self.chunks(segment, rows).map(move |mut gather| {
            gather.ask(columns & segment.columns_on(!segment.slots_behind(gather.rows.start + 1)));
            gather
        })
    }

    /// Reads every block of the segments from the disks themselves, and rewrites the bad ones.
    /// Gives the findings of as many as it got through before `pace` halted it.
    pub fn check(&self, segments: &[Segment], pace: Pace) -> Vec<Checked> {
        let chunks_of = |segment| self.chunks_to_check(segment, u64::MAX, 0..segment.rows);
        let mut chunks = ahead(segments.iter().flat_map(chunks_of));
        let check =
            |segment| self.check_chunks(segment, chunks.by_ref().take(chunks_of(segment).len()), true, pace).ok();
        segments.iter().map_while(check).collect()
    }

    /// Mends one piece of the damage that readers met.
    pub fn mend_next(&self) -> Option<(u64, Checked)> {
        let (key @ (number, column, _), rows) =
            self.suspects.lock().first_key_value().map(|(key, rows)| (*key, rows.clone()))?;
        let segment = self.state().segment(number).filter(|segment| column < segment.disks.len()).cloned();
        let checked = segment.map(|segment| {
            let chunks = ahead(self.chunks_to_check(&segment, 1 << column, rows.clone()));
            self.check_chunks(&segment, chunks, false, &mut |_| Ok(()))
        });
        // Readers would otherwise meet the old blocks again, and count them again.
        self.forget_read_ahead();
        let mut suspects = self.suspects.lock();
        if suspects.get(&key) == Some(&rows) {
            suspects.remove(&key);
        }
        Some((number, checked.and_then(Result::ok).unwrap_or_default()))
    }

    fn check_chunks<'a>(
        &self,
        segment: &Segment,
        mut chunks: impl Iterator<Item = Gather<'a>>,
        blame: bool,
        pace: Pace,
    ) -> Result<Checked, Halt> {
        let mut checked = Checked::default();
        let mut patches: Vec<Option<Patch>> = segment.disks.iter().map(|_| None).collect();
        let visit = |mut gather: Gather| {
            let read = gather.asked();
            for column in ones(read) {
                gather.wait(column);
                let Some((drive, damage)) = gather.damage(column) else { continue };
                // A power cut could leave a rewritten file with holes, so its loss goes on record first.
                if damage.cause == Cause::Absent {
                    drive.doubt();
                    continue;
                }
                if blame {
                    let (checksum_errors, io_errors) = damage.errors();
                    self.state.write().blame(segment.slot(column), checksum_errors, io_errors);
                }
                for run in damage.rows.chunk_by(|row, next| row + 1 == *next) {
                    let (mut row, end) = (run[0], run[0] + run.len() as u32);
                    while row < end {
                        let solution = gather.solve(column, row..end);
                        row = solution.as_ref().map_or(row + 1, |solution| solution.rows.end);
                        let new = || Patch::new(ShardWriter::new(&drive, segment.shard_name(column)));
                        match solution {
                            Some(_) if self.is_read_only() => {}
                            Some(solution) => patches[column].get_or_insert_with(new).write(solution),
                            None => checked.unsolved_blocks += 1,
                        }
                    }
                }
            }
            let bytes = (gather.rows.len() * BLOCK) as u64 * u64::from(read.count_ones());
            checked.bytes += bytes;
            pace(bytes)
        };
        let halted = chunks.try_for_each(visit);
        patches.iter_mut().flatten().for_each(Patch::flush);
        for (column, patch) in
            patches.iter_mut().enumerate().filter_map(|(column, patch)| Some((column, patch.as_mut()?)))
        {
            match patch.finish() {
                Ok(blocks) => checked.repaired_blocks += blocks,
                Err(fault) => {
                    log::warn!("could not repair {}: {fault}", crate::text::escape_path(patch.writer.drive().path()));
                    self.leave_to_rebuild(segment, column, patch.first_row);
                }
            }
        }
        halted.map(|()| checked)
    }

    /// Records the shard as lacking from this row on, unless that would make sound data look lost.
    fn leave_to_rebuild(&self, segment: &Segment, column: usize, row: u32) {
        let (mut state, number) = (self.state.write(), segment.id.number);
        let decodes =
            |now: &Segment| now.disks == segment.disks && now.margin(now.lost(u64::MAX) | 1 << column).is_some();
        if state.segment(number).is_some_and(decodes) {
            state.record_shortfall(segment.slot(column), &vec![(number, row)]);
        }
    }

    /// Checks the labels and roots of every disk, and returns how many blocks were rewritten.
    pub fn check_members(&self) -> u64 {
        let state = self.state();
        let seats: Vec<_> = ones(state.online()).filter_map(|slot| Some((slot, state.seat(slot)?.clone()))).collect();
        drop(state);
        let checks: Vec<_> = seats.iter().map(|(slot, seat)| (*slot, seat.scrub())).collect();
        let mended = checks.iter().map(|(slot, mended)| (*slot, mended.wait().copied().unwrap_or(0)));
        mended.inspect(|&(slot, blocks)| self.state.write().blame(slot, blocks, 0)).map(|(_, blocks)| blocks).sum()
    }

    /// Gives the disk `to` a column of the segment: what it lacks of its own, or all of another
    /// disk's, which then loses it. Only a segment that is no longer open may change disks.
    pub fn copy_shard(
        &self,
        segment: &Segment,
        column: usize,
        to: usize,
        pace: Pace,
    ) -> Result<Option<Copying<'_>>, Halt> {
        let mut state = self.state.write();
        let (Some(drive), Some(segment)) = (
            state.drive(to).cloned(),
            state.segment(segment.id.number).filter(|now| now.disks == segment.disks).cloned(),
        ) else {
            return Ok(None);
        };
        let is_move = segment.slot(column) != to;
        if is_move && (segment.is_open() || segment.column_on(to).is_some()) {
            return Ok(None);
        }
        state.incoming.insert((to, segment.id.number));
        drop(state);
        let start = if is_move { 0 } else { segment.rows_on(to) };
        let patch = Patch::new(ShardWriter::new(&drive, segment.shard_name(column)));
        let mut copying = Copying { store: self, segment: segment.clone(), column, to, end: start, patch };
        let chunks = self.chunks(&segment, start..segment.rows).map(|mut gather| {
            gather.ask_for(column);
            gather
        });
        for mut gather in ahead(chunks) {
            while copying.end < gather.rows.end {
                let Some(solution) = gather.solve(column, copying.end..gather.rows.end) else {
                    return Ok(Some(copying));
                };
                copying.write(solution);
            }
            self.note_damage(&segment, &gather);
            pace((gather.rows.len() * BLOCK) as u64)?;
            if copying.patch.writer.is_spoilt() {
                break;
            }
        }
        Ok(Some(copying))
    }

    pub fn mark_scrubbed(&self, number: u64, scrub: u32, checked: Checked) {
        let mut state = self.state.write();
        state.update(number, |segment| segment.scrubbed = scrub);
        let is_whole =
            state.segment(number).is_none_or(|segment| segment.margin(segment.lost(state.online())).is_some());
        if is_whole && checked.unsolved_blocks == 0 {
            state.root.lost_pages.remove(&number);
        }
    }
}

impl Copying<'_> {
    fn is_catching_up(&self) -> bool {
        self.segment.slot(self.column) == self.to
    }

    fn write(&mut self, solution: Solution) {
        let bytes = (solution.rows.len() * BLOCK) as u64;
        self.end = solution.rows.end;
        self.patch.write(solution);
        if self.is_catching_up() {
            self.store.state.write().bays[self.to].arriving_bytes += bytes;
        }
    }

    pub fn segment(&self) -> u64 {
        self.segment.id.number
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
        let (number, from, is_whole) = (self.segment(), self.segment.slot(self.column), self.end == self.segment.rows);
        let mut state = self.store.state.write();
        if !state.is_seated(self.to, self.patch.writer.drive()) || !state.root.members.contains_key(&self.to) {
            return Copied::Refused(Fault::new(ErrorKind::NotFound, "the disk went away"));
        }
        if from == self.to {
            state.update(number, |segment| segment.set_rows_on(from, self.end));
        } else if is_whole {
            let after = state.next_draft();
            state.retire(&self.segment, self.column, after);
            state.update(number, |segment| {
                segment.set_rows_on(from, segment.rows);
                let moved = |&disk: &u8| if usize::from(disk) == from { self.to as u8 } else { disk };
                segment.disks = segment.disks.iter().map(moved).collect();
            });
        }
        if is_whole { Copied::Whole(blocks) } else { Copied::Unsolved }
    }
}

impl Drop for Copying<'_> {
    fn drop(&mut self) {
        let mut state = self.store.state.write();
        state.incoming.remove(&(self.to, self.segment()));
        if self.is_catching_up() {
            let bay = &mut state.bays[self.to];
            bay.arriving_bytes = bay.arriving_bytes.saturating_sub(self.patch.blocks * BLOCK as u64);
        }
        if state.segment(self.segment()).is_some_and(|segment| segment.column_on(self.to).is_none()) {
            // The next inventory deletes what was copied in vain.
            self.patch.writer.drive().doubt();
        }
    }
}
