//! Draining a disk, changing the code and evening out the disks.
//!
//! A shard moves by itself where that will do, which reads one disk or its local group and writes
//! one. Otherwise the segment's live data is written afresh.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};

use super::context::{JobContext, Stop};
use super::job::{Job, Pacer, Progress};
use super::mover::{Passes, evacuate};
use super::registry::Findings;
use crate::catalog::OnLoss;
use crate::error::Result;
use crate::store::{Copied, DiskIndex, DiskSet, Floor, PerDisk, Role, Rooms, Segment, SegmentNumber, Segments, admin};

pub(super) fn unreadable(command: &str) -> Stop {
    Stop::Failed(format!(
        "some data cannot be read, so it cannot be moved; reconnect the disks that are away, or delete the files that `blrcfs status` lists, then run `blrcfs {command}` again"
    ))
}

struct ShardMove {
    segment: SegmentNumber,
    /// The disk to move it from, and the one to move it to.
    between: (DiskIndex, DiskIndex),
}

/// The moves that leave the disks with about the same room each, and their bytes.
fn plan_moves(rooms: &Rooms, segments: &Segments) -> (Vec<ShardMove>, u64) {
    let disks = rooms.members().with_role(Role::Data) & rooms.responsive();
    let mut headroom = PerDisk::default();
    disks.iter().for_each(|disk| headroom[disk] = rooms.on(disk).headroom() + segments.kept_on(disk) as i64);
    let (mut tasks, mut total) = (Vec::new(), 0);
    for segment in segments.iter().filter(|segment| !segment.is_catalog() && !segment.is_open() && segment.live > 0) {
        // Moving one shard of a whole file would leave it on two disks.
        let (mut givers, mut takers, bytes) =
            ((disks & segment.disks()) - segment.packed_disks(), disks - segment.disks(), segment.shard_bytes() as i64);
        while let Some(from) = givers.iter().min_by_key(|&disk| headroom[disk]) {
            // A disk whose usual column this is gets it, unless another has clearly more room.
            let is_home = |disk| Some(rooms.members().records()[&disk].column) == segment.placement.column_on(from);
            let Some(to) = takers.iter().max_by_key(|&disk| headroom[disk] + 2 * bytes * i64::from(is_home(disk)))
            else {
                break;
            };
            let gap_min = bytes + rooms.on(from).shard_bytes() as i64;
            if headroom[to] - headroom[from] < gap_min || headroom[to] < bytes {
                break;
            }
            (headroom[from], headroom[to]) = (headroom[from] + bytes, headroom[to] - bytes);
            (givers, takers) = (givers.without(from), takers.without(to));
            tasks.push(ShardMove { segment: segment.number(), between: (from, to) });
            total += bytes as u64;
        }
    }
    (tasks, total)
}

/// Returns whether the shard moved.
fn move_shard(
    cx: &JobContext,
    number: SegmentNumber,
    (from, to): (DiskIndex, DiskIndex),
    pacer: &mut Pacer,
) -> Result<bool, Stop> {
    let room = || cx.store.rooms().on(to).above(Floor::Writer);
    let bytes = cx.store.segments().get(number).map_or(0, Segment::shard_bytes);
    if bytes > room() && cx.store.keeps_data_on(DiskSet::of(to)) {
        cx.catalog.committer.reclaim_room()?;
    }
    let room = room();
    let fits = |segment: &Segment| segment.live > 0 && segment.shard_bytes() <= room;
    let Some(segment) = cx.store.pin(number).filter(fits) else { return Ok(false) };
    pacer.note_pin(number);
    if segment.packed_disks().contains(from) {
        cx.catalog.mover.note_broken_files();
    }
    let copying = cx.store.copy_shard(&segment, from, to, &mut |bytes| pacer.pace(bytes))?;
    Ok(matches!(copying.map(|copying| copying.finish()), Some(Copied::Whole(_))))
}

/// Takes a segment off a disk. Returns false if some of its data cannot be read, and stays.
pub fn move_off(
    cx: &JobContext,
    number: SegmentNumber,
    from: DiskIndex,
    on_loss: OnLoss,
    pacer: &mut Pacer,
) -> Result<bool, Stop> {
    let segment = cx.store.pin(number).filter(|it| it.live > 0 && it.disks().contains(from));
    let Some((holders, bytes)) = segment.map(|it| (it.disks(), it.shard_bytes())) else { return Ok(true) };
    let rooms = cx.store.rooms();
    let takers = (rooms.members().with_role(Role::Data) & rooms.responsive()) - holders;
    let to = takers.iter().max_by_key(|&disk| rooms.on(disk).headroom());
    if to.map_or(Ok(false), |to| move_shard(cx, number, (from, to), pacer))? {
        return Ok(true);
    }
    cx.check_full_width()?;
    // The job was admitted on room that dead data and plain copies may still take. This segment may free none on the
    // fullest disk, and without the writers' part of the reserve nothing could be cleaned any more.
    while cx.store.rooms().writable_bytes(Floor::Writer) == 0 && cx.catalog.mover.make_room(true)? {
        pacer.check()?;
    }
    let is_emptied = evacuate(cx, number, on_loss, &mut |bytes| pacer.pace_aside(bytes))?;
    pacer.skip(bytes);
    Ok(is_emptied)
}

/// The segments that a job has to empty.
#[derive(Default)]
pub(super) struct Worklist {
    pub tasks: VecDeque<SegmentNumber>,
    /// Those that hold unreadable data.
    pub stuck: BTreeSet<SegmentNumber>,
    pub passes: Passes,
}

impl Worklist {
    /// Writes the segment's live data afresh, and notes if some of it had to stay.
    pub fn rewrite(&mut self, cx: &JobContext, segment: SegmentNumber, pacer: &mut Pacer) -> Result<Progress, Stop> {
        if !evacuate(cx, segment, OnLoss::GiveUp, &mut |bytes| pacer.pace(bytes))? {
            self.stuck.insert(segment);
        }
        Ok(Progress::Worked)
    }
    /// Lists the data segments that `wanted` picks, once none of them can grow any more.
    pub fn plan(
        &mut self,
        cx: &JobContext,
        pacer: &Pacer,
        wanted: impl Fn(&Segment) -> Option<u64>,
    ) -> Result<(), Stop> {
        cx.catalog.mover.seal()?;
        let (online, table) = (cx.store.members().online(), cx.store.segments());
        let segments = table
            .iter()
            .filter(|segment| !segment.is_catalog() && segment.live > 0 && !self.stuck.contains(&segment.number()));
        let mut chosen: Vec<_> = segments.filter_map(|segment| Some((segment, wanted(segment)?))).collect();
        chosen.sort_by_cached_key(|(segment, _)| segment.margin_with(online));
        self.tasks = chosen.iter().map(|(segment, _)| segment.number()).collect();
        self.stuck.retain(|&number| table.get(number).is_some_and(|segment| segment.live > 0));
        let left = chosen.iter().map(|(_, bytes)| bytes).sum();
        drop(table);
        pacer.set_left(0, left);
        Ok(())
    }
}

#[derive(Default)]
pub struct Remove(Worklist);

impl Job for Remove {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<Progress, Stop> {
        let list = &mut self.0;
        let leaving = cx.store.members().with_role(Role::Leaving);
        if list.tasks.is_empty() {
            if !list.passes.keep_whole(cx, |segment| segment.packed_disks().intersects(leaving), pacer)? {
                return Ok(Progress::Worked);
            }
            let bytes = |segment: &Segment| segment.shard_bytes() * (segment.disks() & leaving).len() as u64;
            list.plan(cx, pacer, |segment| Some(bytes(segment)).filter(|&bytes| bytes > 0))?;
        }
        let Some(number) = list.tasks.pop_front() else {
            return if list.stuck.is_empty() { retire(cx, leaving) } else { Err(unreadable("remove")) };
        };
        for from in leaving {
            if !move_off(cx, number, from, OnLoss::GiveUp, pacer)? {
                list.stuck.insert(number);
                break;
            }
        }
        Ok(Progress::Worked)
    }

    fn drop_tasks(&mut self) {
        self.0.tasks.clear();
    }

    fn start_afresh(&mut self) {
        *self = Remove::default();
    }
}

fn retire(cx: &JobContext, leaving: DiskSet) -> Result<Progress, Stop> {
    cx.catalog.committer.commit_and_purge()?;
    // No commit that has data on a disk can be gone back to once the disk has left.
    if cx.store.keeps_data_on(leaving) {
        return Err(Stop::wait_for("the other drives to empty their caches"));
    }
    for disk in leaving {
        let _command = cx.commands.take();
        let Some(erase) = admin::drop_member(&cx.store, disk) else {
            return Err(Stop::wait_for("the disk's last readers, and a whole catalog on another disk"));
        };
        cx.catalog.committer.commit()?;
        erase();
    }
    Ok(Progress::Finished(Findings::default()))
}

#[derive(Default)]
pub struct Recode(Worklist);

impl Job for Recode {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<Progress, Stop> {
        let list = &mut self.0;
        // Until they have left, this job's record is what remembers the code that they would bring back.
        if !cx.store.members().given_up().is_empty() {
            return Err(Stop::wait_for("the disks that a recovery gave up to leave"));
        }
        cx.check_full_width()?;
        if list.tasks.is_empty() {
            let members = cx.store.members();
            let is_old = |segment: &Segment| segment.code().is_some_and(|code| !members.is_current(code));
            if !list.passes.keep_whole(cx, is_old, pacer)? {
                return Ok(Progress::Worked);
            }
            list.plan(cx, pacer, |segment| is_old(segment).then_some(segment.live))?;
        }
        // New segments may have to take the fullest disks, so old ones must leave those first.
        let short = cx.store.rooms().short_of(Floor::Writer, 1);
        let segments = cx.store.segments();
        let relief = |&number: &SegmentNumber| segments.get(number).map_or(0, |it| (it.disks() & short).len());
        let next =
            (0..list.tasks.len()).take_while(|_| !short.is_empty()).min_by_key(|&at| Reverse(relief(&list.tasks[at])));
        drop(segments);
        let Some(segment) = list.tasks.remove(next.unwrap_or(0)) else {
            return if list.stuck.is_empty() {
                Ok(Progress::Finished(Findings::default()))
            } else {
                Err(unreadable("recode"))
            };
        };
        list.rewrite(cx, segment, pacer)
    }

    fn drop_tasks(&mut self) {
        self.0.tasks.clear();
    }

    fn start_afresh(&mut self) {
        *self = Recode::default();
    }
}

#[derive(Default)]
pub struct Rebalance {
    tasks: VecDeque<ShardMove>,
    considered: BTreeSet<SegmentNumber>,
}

impl Job for Rebalance {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<Progress, Stop> {
        if self.tasks.is_empty() {
            cx.catalog.mover.seal()?;
            cx.catalog.committer.commit_and_purge()?;
            let (tasks, left) = plan_moves(&cx.store.rooms(), &cx.store.segments());
            self.tasks = tasks.into_iter().filter(|task| !self.considered.contains(&task.segment)).collect();
            pacer.set_left(0, left);
        }
        let Some(ShardMove { segment, between }) = self.tasks.pop_front() else {
            return Ok(Progress::Finished(Findings::default()));
        };
        move_shard(cx, segment, between, pacer)?;
        // Each segment is considered once, so the job ends however writers shift the balance.
        self.considered.insert(segment);
        Ok(Progress::Worked)
    }

    fn drop_tasks(&mut self) {
        self.tasks.clear();
    }

    fn start_afresh(&mut self) {
        *self = Rebalance::default();
    }
}
