//! Giving each disk that responds the rows that it lacks, the most endangered segments first.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::context::{JobContext, Stop};
use super::job::{Job, Pacer, Progress};
use super::registry::Findings;
use super::repair::{count_repairs, evacuate_damaged};
use super::reshape::move_off;
use crate::catalog::OnLoss;
use crate::disk::BLOCK;
use crate::error::Result;
use crate::fs::Note;
use crate::status::JobKind;
use crate::store::{Copied, Copying, DiskIndex, DiskSet, Role, Segment, SegmentNumber, Segments, admin};
use crate::units::format_bytes;

/// A shorter rebuild is not worth a record.
const REMEMBERED_FROM_BYTES: u64 = 1 << 20;
const SEGMENTS_PER_TURN: usize = 16;
/// Shards copied within this time are flushed together, which costs a disk's filesystem little
/// more than one flush. The next is read meanwhile.
const GROUP_TIME: Duration = Duration::from_secs(2);

/// The segments of which one of these disks lacks rows.
pub fn lacking(segments: &Segments, disks: DiskSet) -> impl Iterator<Item = &Segment> {
    let lagging = segments.lagging(disks);
    let segments = segments.iter().take_while(move |_| !lagging.is_empty());
    segments.filter(move |segment| segment.matters() && segment.incomplete().intersects(lagging))
}

fn bytes_lacked(segment: &Segment, disk: DiskIndex) -> u64 {
    u64::from(segment.rows - segment.rows_on(disk)) * BLOCK as u64
}

fn bytes_left<'a>(segments: impl Iterator<Item = &'a Segment>, disks: DiskSet) -> u64 {
    segments.flat_map(|segment| (segment.incomplete() & disks).iter().map(|disk| bytes_lacked(segment, disk))).sum()
}

/// Whether a disk that responds lacks something that may yet be rebuilt.
pub fn is_called_for(cx: &JobContext) -> bool {
    let (responsive, beyond_repair) = (cx.store.members().responsive(), cx.registry.lock().beyond_repair.clone());
    lacking(&cx.store.segments(), responsive).any(|segment| !beyond_repair.contains(&segment.number()))
        || !admin::filled_successors(&cx.store).is_empty()
}

/// A disk that was replaced stays on record until it is erased, so a crash cannot leave that half done.
fn retire_predecessors(cx: &JobContext) -> Result<(), Stop> {
    let filled = admin::filled_successors(&cx.store);
    if !filled.is_empty() {
        cx.catalog.committer.commit_changes()?;
        admin::erase_predecessors(&cx.store, filled & admin::filled_successors(&cx.store));
    }
    admin::finish_rebuilds(&cx.store);
    Ok(())
}

#[derive(Default)]
pub struct Rebuild {
    tasks: VecDeque<SegmentNumber>,
    /// Segments that could not be moved off a full disk.
    stuck: BTreeSet<SegmentNumber>,
    /// The disks that it has been filling.
    disks: DiskSet,
    /// A root says what they lack.
    is_on_record: bool,
}

impl Job for Rebuild {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<Progress, Stop> {
        if self.tasks.is_empty() {
            let full = self.plan(cx, pacer);
            if self.tasks.is_empty() {
                return match full {
                    Some(disk) => self.relieve(cx, disk, pacer),
                    None => self.end(cx),
                };
            }
        }
        // Until its lack is on record, a file that a power cut left with holes would pass for whole.
        if !std::mem::replace(&mut self.is_on_record, true) {
            remember_total(cx);
            cx.catalog.committer.commit_changes().inspect_err(|_| self.is_on_record = false)?;
        }
        let (mut group, mut flushing, mut unsolved) = (Vec::new(), Vec::new(), BTreeSet::new());
        let mut due = cx.store.uptime() + GROUP_TIME;
        let mut copy_some = || {
            for segment in self.tasks.drain(..self.tasks.len().min(SEGMENTS_PER_TURN)) {
                let Some(segment) = cx.store.pin(segment).filter(Segment::matters) else { continue };
                pacer.note_pin(segment.number());
                for disk in segment.incomplete() {
                    if !cx.store.rooms().on(disk).can_catch_up(bytes_lacked(&segment, disk)) {
                        continue;
                    }
                    pacer.check()?;
                    group.extend(cx.store.copy_shard(&segment, disk, disk, &mut |bytes| pacer.pace(bytes))?);
                    finish_copies(cx, std::mem::take(&mut flushing), &mut unsolved)?;
                    if cx.store.uptime() >= due {
                        due = cx.store.uptime() + GROUP_TIME;
                        group.iter_mut().for_each(Copying::flush);
                        flushing.append(&mut group);
                    }
                }
            }
            Ok(())
        };
        let copied: Result<(), Stop> = copy_some();
        flushing.append(&mut group);
        copied.and(finish_copies(cx, flushing, &mut unsolved))?;
        for segment in unsolved {
            evacuate_damaged(cx, segment, &mut |bytes| pacer.pace_aside(bytes))?;
            cx.registry.lock().beyond_repair.insert(segment);
        }
        retire_predecessors(cx)?;
        Ok(Progress::Worked)
    }

    fn drop_tasks(&mut self) {
        self.tasks.clear();
    }

    fn start_afresh(&mut self) {
        *self = Rebuild { disks: self.disks, ..Rebuild::default() };
    }
}

impl Rebuild {
    /// Returns a disk that has no room for something that it lacks, if there is one.
    fn plan(&mut self, cx: &JobContext, pacer: &Pacer) -> Option<DiskIndex> {
        let beyond_repair = cx.registry.lock().beyond_repair.clone();
        let (rooms, table) = (cx.store.rooms(), cx.store.segments());
        let (responsive, mut full) = (rooms.responsive(), None);
        let mut segments: Vec<&Segment> =
            lacking(&table, responsive).filter(|segment| !beyond_repair.contains(&segment.number())).collect();
        let left = bytes_left(segments.iter().copied(), responsive);
        segments.retain(|segment| {
            let mut fits = false;
            for disk in segment.incomplete() & responsive {
                self.disks = self.disks.with(disk);
                if rooms.on(disk).can_catch_up(bytes_lacked(segment, disk)) { fits = true } else { full = Some(disk) }
            }
            fits
        });
        // Without the catalog a disk can tell nothing, and it is small.
        segments.sort_by_cached_key(|segment| {
            (!segment.is_catalog(), segment.margin_with(responsive).unwrap_or(usize::MAX))
        });
        self.tasks = segments.iter().map(|segment| segment.number()).collect();
        drop(table);
        pacer.set_left(0, left);
        full
    }

    /// The disk has no room for what it lacks. If the code can do without it, one such segment moves to the others.
    fn relieve(&mut self, cx: &JobContext, disk: DiskIndex, pacer: &mut Pacer) -> Result<Progress, Stop> {
        let rooms = cx.store.rooms();
        let (members, shortage) = (rooms.members(), format_bytes(rooms.on(disk).shortage()));
        let wait = Stop::wait_for_room(format!("{shortage} more room on {}, which is full", members.name(disk)));
        let others = (members.with_role(Role::Data) & rooms.responsive()).without(disk);
        if others.len() < members.code().n() {
            return Err(wait);
        }
        let table = cx.store.segments();
        let held = table.iter().filter(|it| !it.is_catalog() && it.live > 0 && it.incomplete().contains(disk));
        let chosen = held.filter(|it| !self.stuck.contains(&it.number())).max_by_key(|it| bytes_lacked(it, disk));
        let Some((number, is_open)) = chosen.map(|it| (it.number(), it.is_open())) else { return Err(wait) };
        drop(table);
        if is_open {
            cx.catalog.mover.seal()?;
        }
        match move_off(cx, number, disk, OnLoss::Keep, pacer) {
            Err(Stop::Waiting(_)) => return Err(wait),
            outcome => self.stuck.extend((!outcome?).then_some(number)),
        }
        cx.catalog.committer.reclaim_room()?;
        Ok(Progress::Worked)
    }

    fn end(&self, cx: &JobContext) -> Result<Progress, Stop> {
        cx.catalog.committer.commit_and_purge()?;
        retire_predecessors(cx)?;
        let beyond_repair = cx.registry.lock().beyond_repair.clone();
        let (members, segments) = (cx.store.members(), cx.store.segments());
        let (responsive, unfinished) = (members.responsive(), segments.lagging(self.disks));
        if lacking(&segments, responsive).any(|segment| !beyond_repair.contains(&segment.number())) {
            return Ok(Progress::Worked);
        } else if let Some(disk) = (unfinished - members.online()).iter().next() {
            let name = members.name(disk);
            return Err(Stop::Broken(format!("{name} went away before it was rebuilt; reconnect or replace it")));
        } else if let Some(disk) = (segments.lagging(members.online()) - responsive).iter().next() {
            return Err(Stop::wait_for(format!("{} to answer", members.name(disk))));
        } else if lacking(&segments, responsive).next().is_some() {
            let reason = "some data cannot be rebuilt from the disks present; reconnect or replace the disks that are away, or restore the files that `blrcfs status` lists";
            return Err(Stop::Broken(reason.into()));
        }
        Ok(Progress::Finished(Findings::default()))
    }
}

/// For a rebuild that an earlier mount began.
pub fn show_progress(cx: &JobContext, id: u64) {
    let (responsive, total) = (cx.store.members().responsive(), cx.fs.files.note::<u64>(Note::Rebuild));
    let left = bytes_left(lacking(&cx.store.segments(), responsive), responsive);
    cx.registry.lock().set_left(id, total.unwrap_or(0).min(1 << 62).saturating_sub(left), left);
}

/// Only the showing of progress depends on it.
fn remember_total(cx: &JobContext) {
    let total = cx.jobs().into_iter().find(|job| job.kind == JobKind::Rebuild).map(|job| job.total_bytes);
    if total.is_some_and(|total| total >= REMEMBERED_FROM_BYTES) && total != cx.fs.files.note(Note::Rebuild) {
        let _ = cx.fs.files.save_note(Note::Rebuild, total.as_ref());
    }
}

pub fn forget_total(cx: &JobContext) {
    if cx.fs.files.note::<u64>(Note::Rebuild).is_some() {
        let _ = cx.fs.files.save_note(Note::Rebuild, None::<&u64>);
    }
}

/// One that fails does not keep the others from counting.
fn finish_copies(
    cx: &JobContext,
    mut copies: Vec<Copying>,
    unsolved: &mut BTreeSet<SegmentNumber>,
) -> Result<(), Stop> {
    copies.iter_mut().for_each(Copying::flush);
    let outcomes: Vec<_> = copies.into_iter().map(|copying| finish_copy(cx, copying, unsolved)).collect();
    outcomes.into_iter().collect()
}

fn finish_copy(cx: &JobContext, copying: Copying, unsolved: &mut BTreeSet<SegmentNumber>) -> Result<(), Stop> {
    let segment = copying.segment();
    match copying.finish() {
        Copied::Whole(blocks) => count_repairs(cx, 0, blocks),
        Copied::Unsolved => drop(unsolved.insert(segment)),
        // Its name can never be used again, so its data moves to another segment.
        Copied::Refused(fault) if fault.is_corrupt() => drop(unsolved.insert(segment)),
        // The next rescan says how much of the file is left.
        Copied::Refused(fault) if fault.is_missing() => return Err(Stop::Halted),
        Copied::Refused(fault) if fault.is_full() => {
            return Err(Stop::wait_for_room("free space on a disk that is full"));
        }
        Copied::Refused(fault) => return Err(Stop::wait_for(format!("a disk that refused a write ({fault})"))),
    }
    Ok(())
}
