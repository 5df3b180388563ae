//! Checking shards and rewriting their bad blocks, for a scrub or after a read has met them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::gather::{Cause, Gather};
use super::patch::Patch;
use super::reader::Reader;
use super::suspects::Suspect;
use crate::disk::{BLOCK, Lane};
use crate::store::context::Context;
use crate::store::format::shard;
use crate::store::ids::{DiskIndex, DiskSet, SegmentNumber};
use crate::store::segments::Segment;
use crate::text::escape_path;

/// The job was told to stop.
#[derive(Clone, Copy, Debug)]
pub struct Halt;

/// Called with the bytes just handled. It may sleep, or end the work.
pub type Pace<'a> = &'a mut dyn FnMut(u64) -> Result<(), Halt>;

/// Chunks read before they are needed, so that no disk idles.
const CHUNKS_AHEAD: usize = 3;
/// Between these, a chunk of every shard takes a sixteenth of the cache.
const CHUNK_ROWS_MIN: u64 = 64;
const CHUNK_ROWS_MAX: u64 = 512;

#[derive(Clone, Copy, Debug, Default)]
pub struct Checked {
    pub bytes: u64,
    pub repaired_blocks: u64,
    /// These may hold only dead data or parity.
    pub unsolved_blocks: u64,
    /// The disks that were away for some of their rows, and how much that was.
    pub unchecked: DiskSet,
    pub unchecked_bytes: u64,
    /// It was told to stop before the end.
    pub was_halted: bool,
}

/// Cuts the rows into chunks for upkeep to read.
pub(super) fn chunks<'a>(
    reader: &'a Reader,
    segment: &'a Segment,
    rows: Range<u32>,
) -> impl ExactSizeIterator<Item = Gather<'a>> + use<'a> {
    let share = reader.cx.options.cache_bytes / 16 / (segment.placement.n() * BLOCK) as u64;
    let chunk_rows: u32 = 1 << share.clamp(CHUNK_ROWS_MIN, CHUNK_ROWS_MAX).ilog2();
    let starts = rows.clone().step_by(chunk_rows as usize);
    starts.map(move |row| reader.gather(segment, row..rows.end.min(row + chunk_rows), Lane::Background))
}

/// Takes a few items before they are wanted, so that their reads are under way.
pub(super) fn ahead<T>(mut chunks: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let mut taken = VecDeque::new();
    std::iter::from_fn(move || {
        taken.extend(chunks.by_ref().take(CHUNKS_AHEAD - taken.len()));
        taken.pop_front()
    })
}

pub struct Repairer {
    pub(in crate::store) cx: Arc<Context>,
    pub(in crate::store) reader: Arc<Reader>,
}

impl Repairer {
    /// Chunks that each start reading those of the disks which should have their rows.
    fn chunks_to_check<'a>(
        &'a self,
        segment: &'a Segment,
        disks: DiskSet,
        rows: Range<u32>,
    ) -> impl ExactSizeIterator<Item = Gather<'a>> {
        chunks(&self.reader, segment, rows).map(move |mut gather| {
            let covered = self.cx.members.view().stand_ins().covering(segment.number());
            gather.ask(disks - (segment.behind_at(gather.rows().start + 1) - covered));
            gather
        })
    }

    /// Reads every block of the segments from the disks themselves, and rewrites the bad ones.
    /// Gives the findings of as many as it had begun when `pace` halted it.
    pub fn check(&self, segments: &[Segment], pace: Pace) -> Vec<Checked> {
        let chunks_of = |segment| self.chunks_to_check(segment, DiskSet::ALL, 0..segment.rows);
        let mut chunks = ahead(segments.iter().flat_map(chunks_of));
        let mut findings = Vec::new();
        for segment in segments {
            let checked = self.check_chunks(segment, chunks.by_ref().take(chunks_of(segment).len()), true, pace);
            findings.push(checked);
            if checked.was_halted {
                break;
            }
        }
        findings
    }

    /// Repairs one piece of the damage that readers met.
    pub fn repair_next(&self) -> Option<(SegmentNumber, Checked)> {
        self.collect_slow_blocks();
        let suspect = self.reader.suspects.first()?;
        let checked = self.cx.table_of(suspect.segment).pin(suspect.segment).map(|segment| {
            let chunks = ahead(self.chunks_to_check(&segment, DiskSet::of(suspect.disk), suspect.rows.clone()));
            self.check_chunks(&segment, chunks, false, &mut |_| Ok(()))
        });
        // Readers would otherwise meet the old blocks again, and count them again.
        self.reader.forget_read_ahead();
        self.reader.suspects.remove(&suspect);
        Some((suspect.segment, checked.unwrap_or_default()))
    }

    /// Their readers turned to other disks long before they failed, and so have not seen that.
    fn collect_slow_blocks(&self) {
        for (disk, drive) in self.cx.members.view().drives(DiskSet::ALL) {
            while let Some((name, rows)) = drive.shard_reader().take_unreported() {
                if let Some(segment) = name.rsplit('/').next().and_then(shard::number_in_name) {
                    self.reader.suspects.add(Suspect { segment, disk, rows });
                }
            }
        }
    }

    fn check_chunks<'a>(
        &self,
        segment: &Segment,
        mut chunks: impl Iterator<Item = Gather<'a>>,
        counts_errors: bool,
        pace: Pace,
    ) -> Checked {
        let (mut checked, mut patches) = (Checked::default(), BTreeMap::new());
        let halted = chunks.try_for_each(|mut gather| {
            let read = gather.asked();
            for disk in read {
                checked.unsolved_blocks += self.check_shard(&mut gather, disk, counts_errors, &mut patches);
            }
            let owing = segment.disks() - segment.behind_at(gather.rows().start + 1);
            let unchecked = DiskSet::from_iter(owing.iter().filter(|&disk| !gather.has_heard_from(disk)));
            let bytes_on = |disks: DiskSet| (gather.rows().len() * BLOCK * disks.len()) as u64;
            checked.unchecked |= unchecked;
            checked.unchecked_bytes += bytes_on(unchecked);
            checked.bytes += bytes_on(read - unchecked);
            pace(bytes_on(read))
        });
        patches.values_mut().for_each(Patch::flush);
        for (disk, mut patch) in patches {
            match patch.finish() {
                Ok(blocks) => checked.repaired_blocks += blocks,
                Err(fault) => {
                    log::warn!("could not repair {}: {fault}", escape_path(patch.drive().path()));
                    self.cx.segments.leave_to_rebuild(segment, disk, patch.first_row());
                }
            }
        }
        Checked { was_halted: halted.is_err(), ..checked }
    }

    /// Starts rewriting the disk's bad rows, and returns how many of them cannot be rebuilt.
    fn check_shard(
        &self,
        gather: &mut Gather,
        disk: DiskIndex,
        counts_errors: bool,
        patches: &mut BTreeMap<DiskIndex, Patch>,
    ) -> u64 {
        gather.wait(disk);
        let Some(bad) = gather.bad_rows(disk) else {
            self.check_source(gather, disk);
            return 0;
        };
        // A power cut could leave a rewritten file with holes, so its loss goes on record first.
        if bad.cause == Cause::Absent {
            bad.drive.request_rescan();
            return 0;
        } else if counts_errors {
            self.reader.count(gather.segment(), disk, bad.clone());
        }
        let mut unsolved = 0;
        for run in bad.rows.chunk_by(|row, next| row + 1 == *next) {
            let (mut row, end) = (run[0], run[0] + run.len() as u32);
            while row < end {
                let solution = gather.solve(disk, row..end);
                let rows = solution.as_ref().map_or(row..row + 1, |solution| solution.rows.clone());
                let stays_bad = solution.is_none() || self.cx.is_read_only();
                row = rows.end;
                self.reader.unrepaired.set((gather.segment().number(), disk), rows, stays_bad);
                let new = || Patch::new(self.cx.volume, &bad.drive, gather.segment(), disk);
                match solution {
                    Some(_) if self.cx.is_read_only() => {}
                    Some(solution) => patches.entry(disk).or_insert_with(new).write(solution),
                    None => unsolved += 1,
                }
            }
        }
        unsolved
    }

    /// A replace source is never written, so one that is damaged stops counting instead.
    fn check_source(&self, gather: &Gather, disk: DiskIndex) {
        if let Some(drive) = self.cx.members.view().replace_source(disk).filter(|it| gather.is_at_fault(disk, it)) {
            self.cx.members.change(|members| members.note_source_checked(disk, drive, false));
        }
    }

    /// Checks the labels and roots of every disk. Returns how many blocks were rewritten, and the disks that failed
    /// meanwhile.
    pub fn check_devices(&self) -> (u64, DiskSet) {
        let (members, mut repaired, mut failed) = (self.cx.members.view(), 0, DiskSet::EMPTY);
        let checks = members.online().iter().filter_map(|disk| Some((disk, members.device(disk)?.scrub())));
        for (disk, check) in Vec::from_iter(checks) {
            let blocks = check.wait().copied().inspect_err(|_| failed = failed.with(disk)).unwrap_or(0);
            self.cx.members.count_errors(disk, blocks, 0);
            repaired += blocks;
        }
        (repaired, failed)
    }
}
