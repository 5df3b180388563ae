//! Draining a disk, changing the code and evening out the disks.
//!
//! A shard moves by itself where that will do, which reads one disk or its local group and writes
//! one. Otherwise the segment's live data is written afresh.

use super::pace::Pacer;
use super::{Plan, Stop, Task, Turn, Upkeep};
use crate::catalog::OnLoss;
use crate::store::{Copied, DISKS_MAX, Floor, Role, Segment, State, ones};

fn unreadable(command: &str) -> Stop {
    Stop::Failed(format!(
        "some data cannot be read, so it cannot be moved; reconnect the disks that are away, or delete the files that `blrcfs status` lists, then run `blrcfs {command}` again"
    ))
}

/// The moves that leave the disks with about the same room each, and their bytes.
fn plan_moves(state: &State) -> (Vec<Task>, u64) {
    let slots = state.slots_with(Role::Data) & state.online();
    let mut headroom: Vec<i64> =
        (0..DISKS_MAX).map(|slot| if slots >> slot & 1 == 1 { state.room(slot).headroom() } else { 0 }).collect();
    let (mut tasks, mut total) = (Vec::new(), 0);
    for segment in state.segments().filter(|segment| !segment.is_catalog() && !segment.is_open() && segment.live > 0) {
        let (mut givers, mut takers, bytes) =
            (segment.slots() & slots, !segment.slots() & slots, segment.shard_bytes() as i64);
        while let Some(from) = ones(givers).min_by_key(|&slot| headroom[slot]) {
            // A disk whose usual column this is gets it, unless another has clearly more room.
            let is_home = |slot: usize| Some(state.members()[&slot].column) == segment.column_on(from);
            let Some(to) = ones(takers).max_by_key(|&slot| headroom[slot] + 2 * bytes * i64::from(is_home(slot)))
            else {
                break;
            };
            let gap_min = bytes + state.room(from).shard_bytes() as i64;
            if headroom[to] - headroom[from] < gap_min || headroom[to] < bytes {
                break;
            }
            (headroom[from], headroom[to]) = (headroom[from] + bytes, headroom[to] - bytes);
            (givers, takers) = (givers & !(1 << from), takers & !(1 << to));
            tasks.push(Task { segment: segment.id.number, between: (from, to) });
            total += bytes as u64;
        }
    }
    (tasks, total)
}

impl Upkeep {
    /// Data that is written afresh without a disk could end up less protected than it was.
    fn check_full_width(&self) -> Result<(), Stop> {
        let state = self.store.state();
        match ones(state.slots_with(Role::Data) & !state.online()).next().filter(|_| state.columns_away() != 0) {
            Some(slot) => Err(Stop::wait_for(format!("{} to be reconnected or replaced", state.name(slot)))),
            None => Ok(()),
        }
    }

    /// Returns whether the shard moved.
    fn move_shard(&self, number: u64, (from, to): (usize, usize), pacer: &mut Pacer) -> Result<bool, Stop> {
        let Some(segment) = self.segment(number).filter(|segment| segment.live > 0) else { return Ok(false) };
        let fits = self.store.state().room(to).above(Floor::Writer) >= segment.shard_bytes();
        let Some(column) = segment.column_on(from).filter(|_| fits) else { return Ok(false) };
        let copying = self.store.copy_shard(&segment, column, to, &mut |bytes| pacer.pace(bytes))?;
        Ok(matches!(copying.map(|copying| copying.finish()), Some(Copied::Whole(_))))
    }

    /// Lists the data segments that `wanted` picks, once none of them can grow any more.
    fn plan_segments(
        &self,
        plan: &mut Plan,
        pacer: &Pacer,
        wanted: impl Fn(&State, &Segment) -> Option<u64>,
    ) -> Result<(), Stop> {
        self.catalog.seal()?;
        let state = self.store.state();
        let online = state.online();
        let segments = state
            .segments()
            .filter(|segment| !segment.is_catalog() && segment.live > 0 && !plan.stuck.contains(&segment.id.number));
        let mut chosen: Vec<_> = segments.filter_map(|segment| Some((segment, wanted(&state, segment)?))).collect();
        chosen.sort_by_cached_key(|(segment, _)| segment.margin(segment.lost(online)));
        plan.tasks = chosen.iter().map(|(segment, _)| Task::of(segment.id.number)).collect();
        plan.stuck.retain(|&number| state.segment(number).is_some_and(|segment| segment.live > 0));
        let left = chosen.iter().map(|(_, bytes)| bytes).sum();
        drop(state);
        pacer.set_left(0, left);
        Ok(())
    }

    pub(super) fn drain(&self, plan: &mut Plan, pacer: &mut Pacer) -> Result<Turn, Stop> {
        let leaving = self.store.state().slots_with(Role::Leaving);
        if plan.tasks.is_empty() {
            let bytes = |segment: &Segment| segment.shard_bytes() * u64::from((segment.slots() & leaving).count_ones());
            self.plan_segments(plan, pacer, |_, segment| Some(bytes(segment)).filter(|&bytes| bytes > 0))?;
        }
        let Some(Task { segment: number, .. }) = plan.tasks.pop_front() else {
            return if plan.stuck.is_empty() { self.retire(leaving) } else { Err(unreadable("remove")) };
        };
        for from in ones(leaving) {
            let state = self.store.state();
            let Some(segment) = state.segment(number).filter(|segment| segment.column_on(from).is_some()) else {
                continue;
            };
            let takers = ones(state.slots_with(Role::Data) & state.online() & !segment.slots());
            let bytes = segment.shard_bytes();
            let to = takers.max_by_key(|&slot| state.room(slot).headroom());
            drop(state);
            if !to.map_or(Ok(false), |to| self.move_shard(number, (from, to), pacer))? {
                self.check_full_width()?;
                if !self.evacuate(number, OnLoss::GiveUp, &mut |bytes| pacer.pace_aside(bytes))? {
                    plan.stuck.insert(number);
                }
                pacer.skip(bytes);
                break;
            }
        }
        Ok(Turn::Worked)
    }

    fn retire(&self, leaving: u64) -> Result<Turn, Stop> {
        self.catalog.free_dead_segments()?;
        for slot in ones(leaving) {
            let _orders = self.orders.lock();
            let Some(erase) = self.store.drop_member(slot) else {
                return Err(Stop::wait_for("the disk's last readers, and a whole catalog on another disk"));
            };
            self.catalog.commit()?;
            erase();
        }
        Ok(Turn::Finished(None))
    }

    pub(super) fn recode_some(&self, plan: &mut Plan, pacer: &mut Pacer) -> Result<Turn, Stop> {
        self.check_full_width()?;
        if plan.tasks.is_empty() {
            self.plan_segments(plan, pacer, |state, segment| {
                segment.code().filter(|code| !state.is_current(code)).map(|_| segment.live)
            })?;
        }
        let Some(Task { segment, .. }) = plan.tasks.pop_front() else {
            return if plan.stuck.is_empty() { Ok(Turn::Finished(None)) } else { Err(unreadable("recode")) };
        };
        if !self.evacuate(segment, OnLoss::GiveUp, &mut |bytes| pacer.pace(bytes))? {
            plan.stuck.insert(segment);
        }
        Ok(Turn::Worked)
    }

    pub(super) fn rebalance(&self, plan: &mut Plan, pacer: &mut Pacer) -> Result<Turn, Stop> {
        if plan.tasks.is_empty() {
            self.catalog.seal()?;
            self.catalog.free_dead_segments()?;
            let (tasks, left) = plan_moves(&self.store.state());
            plan.tasks = tasks.into_iter().filter(|task| !plan.stuck.contains(&task.segment)).collect();
            pacer.set_left(0, left);
        }
        let Some(Task { segment, between }) = plan.tasks.pop_front() else { return Ok(Turn::Finished(None)) };
        self.move_shard(segment, between, pacer)?;
        // Each segment is considered once, so the job ends however writers shift the balance.
        plan.stuck.insert(segment);
        Ok(Turn::Worked)
    }
}
