//! Giving each disk that responds the rows that it lacks, the most endangered segments first.

use std::collections::BTreeSet;
use std::time::Duration;

use super::pace::Pacer;
use super::{Plan, Progress, Stop, Task, Upkeep};
use crate::catalog::OnLoss;
use crate::disk::BLOCK;
use crate::fs::Note;
use crate::status::JobKind;
use crate::store::admin;
use crate::store::{Copied, Copying, DiskIndex, DiskSet, Role, Segment, SegmentNumber, Segments};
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

impl Upkeep {
    /// For a rebuild that an earlier mount began.
    pub(super) fn show_rebuild_progress(&self, id: u64) {
        let (responsive, total) = (self.store.members.view().responsive(), self.fs.note::<u64>(Note::Rebuild));
        let left = bytes_left(lacking(&self.store.segments.read(), responsive), responsive);
        self.registry.lock().set_left(id, total.unwrap_or(0).min(1 << 62).saturating_sub(left), left);
    }

    /// Only the showing of progress depends on it.
    fn remember_rebuild(&self) {
        let total = self.jobs().into_iter().find(|job| job.kind == JobKind::Rebuild).map(|job| job.total_bytes);
        if total.is_some_and(|total| total >= REMEMBERED_FROM_BYTES) && total != self.fs.note(Note::Rebuild) {
            let _ = self.fs.save_note(Note::Rebuild, total.as_ref());
        }
    }

    pub(super) fn forget_rebuild(&self) {
        if self.fs.note::<u64>(Note::Rebuild).is_some() {
            let _ = self.fs.save_note(Note::Rebuild, None::<&u64>);
        }
    }

    pub(super) fn rebuild(
        &self,
        plan: &mut Plan,
        beyond_repair: &mut BTreeSet<SegmentNumber>,
        pacer: &mut Pacer,
    ) -> Result<Progress, Stop> {
        if plan.tasks.is_empty() {
            let full = self.plan_rebuild(plan, beyond_repair, pacer);
            if plan.tasks.is_empty() {
                return match full {
                    Some(disk) => self.relieve(disk, plan, pacer),
                    None => self.end_rebuild(plan, beyond_repair),
                };
            }
        }
        // Until its lack is on record, a file that a power cut left with holes would pass for whole.
        if !std::mem::replace(&mut plan.is_on_record, true) {
            self.remember_rebuild();
            self.catalog.committer.commit_changes().inspect_err(|_| plan.is_on_record = false)?;
        }
        let (mut group, mut flushing, mut unsolved) = (Vec::new(), Vec::new(), BTreeSet::new());
        let mut due = self.store.context.host.uptime() + GROUP_TIME;
        let mut copy_some = || {
            for Task { segment, .. } in plan.tasks.drain(..plan.tasks.len().min(SEGMENTS_PER_TURN)) {
                let Some(segment) = self.store.segments.pin(segment).filter(Segment::matters) else { continue };
                pacer.note_pin(segment.number());
                for disk in segment.incomplete() {
                    if !self.store.allocator.rooms().on(disk).can_catch_up(bytes_lacked(&segment, disk)) {
                        continue;
                    }
                    pacer.check()?;
                    group.extend(self.store.copier.copy(&segment, disk, disk, &mut |bytes| pacer.pace(bytes))?);
                    self.finish_copies(std::mem::take(&mut flushing), &mut unsolved)?;
                    if self.store.context.host.uptime() >= due {
                        due = self.store.context.host.uptime() + GROUP_TIME;
                        group.iter_mut().for_each(Copying::flush);
                        flushing.append(&mut group);
                    }
                }
            }
            Ok(())
        };
        let copied: Result<(), Stop> = copy_some();
        flushing.append(&mut group);
        copied.and(self.finish_copies(flushing, &mut unsolved))?;
        for segment in unsolved {
            self.evacuate_damaged(segment, &mut |bytes| pacer.pace_aside(bytes))?;
            beyond_repair.insert(segment);
        }
        admin::finish_rebuilds(&self.store);
        Ok(Progress::Worked)
    }

    /// Returns a disk that has no room for something that it lacks, if there is one.
    fn plan_rebuild(
        &self,
        plan: &mut Plan,
        beyond_repair: &BTreeSet<SegmentNumber>,
        pacer: &Pacer,
    ) -> Option<DiskIndex> {
        let (rooms, table) = (self.store.allocator.rooms(), self.store.segments.read());
        let (responsive, mut full) = (rooms.responsive(), None);
        let mut segments: Vec<&Segment> =
            lacking(&table, responsive).filter(|segment| !beyond_repair.contains(&segment.number())).collect();
        let left = bytes_left(segments.iter().copied(), responsive);
        segments.retain(|segment| {
            let mut fits = false;
            for disk in segment.incomplete() & responsive {
                plan.disks = plan.disks.with(disk);
                if rooms.on(disk).can_catch_up(bytes_lacked(segment, disk)) { fits = true } else { full = Some(disk) }
            }
            fits
        });
        // Without the catalog a disk can tell nothing, and it is small.
        segments.sort_by_cached_key(|segment| {
            (!segment.is_catalog(), segment.margin_with(responsive).unwrap_or(usize::MAX))
        });
        plan.tasks = segments.iter().map(|segment| Task::of(segment.number())).collect();
        drop(table);
        pacer.set_left(0, left);
        full
    }

    /// The disk has no room for what it lacks. If the code can do without it, one such segment moves to the others.
    fn relieve(&self, disk: DiskIndex, plan: &mut Plan, pacer: &mut Pacer) -> Result<Progress, Stop> {
        let rooms = self.store.allocator.rooms();
        let (members, shortage) = (rooms.members(), format_bytes(rooms.on(disk).shortage()));
        let wait = Stop::wait_for_room(format!("{shortage} more room on {}, which is full", members.name(disk)));
        let others = (members.with_role(Role::Data) & rooms.responsive()).without(disk);
        if others.len() < members.code().n() {
            return Err(wait);
        }
        let table = self.store.segments.read();
        let held = table.iter().filter(|it| !it.is_catalog() && it.live > 0 && it.incomplete().contains(disk));
        let chosen = held.filter(|it| !plan.stuck.contains(&it.number())).max_by_key(|it| bytes_lacked(it, disk));
        let Some((number, is_open)) = chosen.map(|it| (it.number(), it.is_open())) else { return Err(wait) };
        drop(table);
        if is_open {
            self.catalog.mover.seal()?;
        }
        match self.move_off(number, disk, OnLoss::Keep, pacer) {
            Err(Stop::Waiting(_)) => return Err(wait),
            outcome => plan.stuck.extend((!outcome?).then_some(number)),
        }
        self.catalog.committer.reclaim_room()?;
        Ok(Progress::Worked)
    }

    /// One that fails does not keep the others from counting.
    fn finish_copies(&self, mut copies: Vec<Copying>, unsolved: &mut BTreeSet<SegmentNumber>) -> Result<(), Stop> {
        copies.iter_mut().for_each(Copying::flush);
        let outcomes: Vec<_> = copies.into_iter().map(|copying| self.finish_copy(copying, unsolved)).collect();
        outcomes.into_iter().collect()
    }

    fn finish_copy(&self, copying: Copying, unsolved: &mut BTreeSet<SegmentNumber>) -> Result<(), Stop> {
        let segment = copying.segment();
        match copying.finish() {
            Copied::Whole(blocks) => self.count_repairs(0, blocks),
            Copied::Unsolved => drop(unsolved.insert(segment)),
            // Its name can never be used again, so its data moves to another segment.
            Copied::Refused(fault) if fault.is_corrupt() => drop(unsolved.insert(segment)),
            // The next rescan says how much of the file is left.
            Copied::Refused(fault) if fault.is_missing() => return Err(Stop::Halted),
            Copied::Refused(fault) if fault.is_full() => {
                return Err(Stop::wait_for_room("room on a disk that is full"));
            }
            Copied::Refused(fault) => return Err(Stop::wait_for(format!("a disk that refused a write ({fault})"))),
        }
        Ok(())
    }

    fn end_rebuild(&self, plan: &Plan, beyond_repair: &BTreeSet<SegmentNumber>) -> Result<Progress, Stop> {
        self.catalog.committer.commit_and_purge()?;
        admin::finish_rebuilds(&self.store);
        let (members, segments) = (self.store.members.view(), self.store.segments.read());
        let (responsive, unfinished) = (members.responsive(), segments.lagging(plan.disks));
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
        Ok(Progress::Finished)
    }
}
