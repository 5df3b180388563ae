//! Draining a disk, changing the code and evening out the disks.
//!
//! A shard moves by itself where that will do, which reads one disk or its local group and writes
//! one. Otherwise the segment's live data is written afresh.

use std::cmp::Reverse;

use super::pace::Pacer;
use super::{Plan, Progress, Stop, Task, Upkeep};
use crate::catalog::OnLoss;
use crate::store::admin;
use crate::store::{Copied, DiskIndex, DiskSet, Floor, PerDisk, Role, Rooms, Segment, SegmentNumber, Segments};

fn unreadable(command: &str) -> Stop {
    Stop::Failed(format!(
        "some data cannot be read, so it cannot be moved; reconnect the disks that are away, or delete the files that `blrcfs status` lists, then run `blrcfs {command}` again"
    ))
}

/// The moves that leave the disks with about the same room each, and their bytes.
fn plan_moves(rooms: &Rooms, segments: &Segments) -> (Vec<Task>, u64) {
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
            tasks.push(Task { segment: segment.number(), between: (from, to) });
            total += bytes as u64;
        }
    }
    (tasks, total)
}

impl Upkeep {
    /// Data that is written afresh without a disk could end up less protected than it was.
    pub(super) fn check_full_width(&self) -> Result<(), Stop> {
        let rooms = self.store.allocator.rooms();
        match (rooms.candidates() - rooms.responsive()).iter().next() {
            Some(disk) => Err(Stop::wait_for(format!("{} to be reconnected or replaced", rooms.members().name(disk)))),
            None if rooms.is_full_width() => Ok(()),
            None => Err(Stop::wait_for_room("room on the disks that other programs have filled")),
        }
    }

    /// Returns whether the shard moved.
    fn move_shard(
        &self,
        number: SegmentNumber,
        (from, to): (DiskIndex, DiskIndex),
        pacer: &mut Pacer,
    ) -> Result<bool, Stop> {
        let room = || self.store.allocator.rooms().on(to).above(Floor::Writer);
        let bytes = self.store.segments.read().get(number).map_or(0, Segment::shard_bytes);
        if bytes > room() && self.store.segments.keeps_data_on(DiskSet::of(to)) {
            self.catalog.committer.reclaim_room()?;
        }
        let room = room();
        let fits = |segment: &Segment| segment.live > 0 && segment.shard_bytes() <= room;
        let Some(segment) = self.store.segments.pin(number).filter(fits) else { return Ok(false) };
        pacer.note_pin(number);
        if segment.packed_disks().contains(from) {
            self.catalog.mover.note_broken_files();
        }
        let copying = self.store.copier.copy(&segment, from, to, &mut |bytes| pacer.pace(bytes))?;
        Ok(matches!(copying.map(|copying| copying.finish()), Some(Copied::Whole(_))))
    }

    /// Lists the data segments that `wanted` picks, once none of them can grow any more.
    fn plan_segments(
        &self,
        plan: &mut Plan,
        pacer: &Pacer,
        wanted: impl Fn(&Segment) -> Option<u64>,
    ) -> Result<(), Stop> {
        self.catalog.mover.seal()?;
        let (online, table) = (self.store.members.view().online(), self.store.segments.read());
        let segments = table
            .iter()
            .filter(|segment| !segment.is_catalog() && segment.live > 0 && !plan.stuck.contains(&segment.number()));
        let mut chosen: Vec<_> = segments.filter_map(|segment| Some((segment, wanted(segment)?))).collect();
        chosen.sort_by_cached_key(|(segment, _)| segment.margin_with(online));
        plan.tasks = chosen.iter().map(|(segment, _)| Task::of(segment.number())).collect();
        plan.stuck.retain(|&number| table.get(number).is_some_and(|segment| segment.live > 0));
        let left = chosen.iter().map(|(_, bytes)| bytes).sum();
        drop(table);
        pacer.set_left(0, left);
        Ok(())
    }

    pub(super) fn drain(&self, plan: &mut Plan, pacer: &mut Pacer) -> Result<Progress, Stop> {
        let leaving = self.store.members.view().with_role(Role::Leaving);
        if plan.tasks.is_empty() {
            if !self.keep_whole(&mut plan.passes, |segment| segment.packed_disks().intersects(leaving), pacer)? {
                return Ok(Progress::Worked);
            }
            let bytes = |segment: &Segment| segment.shard_bytes() * (segment.disks() & leaving).len() as u64;
            self.plan_segments(plan, pacer, |segment| Some(bytes(segment)).filter(|&bytes| bytes > 0))?;
        }
        let Some(Task { segment: number, .. }) = plan.tasks.pop_front() else {
            return if plan.stuck.is_empty() { self.retire(leaving) } else { Err(unreadable("remove")) };
        };
        for from in leaving {
            if !self.move_off(number, from, OnLoss::GiveUp, pacer)? {
                plan.stuck.insert(number);
                break;
            }
        }
        Ok(Progress::Worked)
    }

    /// Takes a segment off a disk. Returns false if some of its data cannot be read, and stays.
    pub(super) fn move_off(
        &self,
        number: SegmentNumber,
        from: DiskIndex,
        on_loss: OnLoss,
        pacer: &mut Pacer,
    ) -> Result<bool, Stop> {
        let segment = self.store.segments.pin(number).filter(|it| it.live > 0 && it.disks().contains(from));
        let Some((holders, bytes)) = segment.map(|it| (it.disks(), it.shard_bytes())) else { return Ok(true) };
        let rooms = self.store.allocator.rooms();
        let takers = (rooms.members().with_role(Role::Data) & rooms.responsive()) - holders;
        let to = takers.iter().max_by_key(|&disk| rooms.on(disk).headroom());
        if to.map_or(Ok(false), |to| self.move_shard(number, (from, to), pacer))? {
            return Ok(true);
        }
        self.check_full_width()?;
        let is_emptied = self.evacuate(number, on_loss, &mut |bytes| pacer.pace_aside(bytes))?;
        pacer.skip(bytes);
        Ok(is_emptied)
    }

    fn retire(&self, leaving: DiskSet) -> Result<Progress, Stop> {
        self.catalog.committer.commit_and_purge()?;
        // No commit that has data on a disk can be gone back to once the disk has left.
        if self.store.segments.keeps_data_on(leaving) {
            return Err(Stop::wait_for("the other drives to empty their caches"));
        }
        for disk in leaving {
            let _command = self.commands.take();
            let Some(erase) = admin::drop_member(&self.store, disk) else {
                return Err(Stop::wait_for("the disk's last readers, and a whole catalog on another disk"));
            };
            self.catalog.committer.commit()?;
            erase();
        }
        Ok(Progress::Finished)
    }

    pub(super) fn recode_some(&self, plan: &mut Plan, pacer: &mut Pacer) -> Result<Progress, Stop> {
        // Until they have left, this job's record is what remembers the code that they would bring back.
        if !self.store.members.view().given_up().is_empty() {
            return Err(Stop::wait_for("the disks that a recovery gave up to leave"));
        }
        self.check_full_width()?;
        if plan.tasks.is_empty() {
            let members = self.store.members.view();
            let is_old = |segment: &Segment| segment.code().is_some_and(|code| !members.is_current(code));
            if !self.keep_whole(&mut plan.passes, is_old, pacer)? {
                return Ok(Progress::Worked);
            }
            self.plan_segments(plan, pacer, |segment| is_old(segment).then_some(segment.live))?;
        }
        // New segments may have to take the fullest disks, so old ones must leave those first.
        let short = self.store.allocator.rooms().short_of(Floor::Writer, 1);
        let segments = self.store.segments.read();
        let relief = |task: &Task| segments.get(task.segment).map_or(0, |it| (it.disks() & short).len());
        let next =
            (0..plan.tasks.len()).take_while(|_| !short.is_empty()).min_by_key(|&at| Reverse(relief(&plan.tasks[at])));
        drop(segments);
        let Some(Task { segment, .. }) = plan.tasks.remove(next.unwrap_or(0)) else {
            return if plan.stuck.is_empty() { Ok(Progress::Finished) } else { Err(unreadable("recode")) };
        };
        if !self.evacuate(segment, OnLoss::GiveUp, &mut |bytes| pacer.pace(bytes))? {
            plan.stuck.insert(segment);
        }
        Ok(Progress::Worked)
    }

    pub(super) fn rebalance(&self, plan: &mut Plan, pacer: &mut Pacer) -> Result<Progress, Stop> {
        if plan.tasks.is_empty() {
            self.catalog.mover.seal()?;
            self.catalog.committer.commit_and_purge()?;
            let (tasks, left) = plan_moves(&self.store.allocator.rooms(), &self.store.segments.read());
            plan.tasks = tasks.into_iter().filter(|task| !plan.stuck.contains(&task.segment)).collect();
            pacer.set_left(0, left);
        }
        let Some(Task { segment, between }) = plan.tasks.pop_front() else { return Ok(Progress::Finished) };
        self.move_shard(segment, between, pacer)?;
        // Each segment is considered once, so the job ends however writers shift the balance.
        plan.stuck.insert(segment);
        Ok(Progress::Worked)
    }
}
