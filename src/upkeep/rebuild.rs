//! Giving each disk that is online the rows that it lacks, the most endangered segments first.

use std::collections::BTreeSet;
use std::time::Duration;

use super::pace::Pacer;
use super::{Plan, Stop, Task, Turn, Upkeep};
use crate::disk::BLOCK;
use crate::store::{Copied, Copying, Segment, State, ones};
use crate::units::format_bytes;

const SEGMENTS_PER_TURN: usize = 16;
/// Shards copied within this time are flushed together, which costs a disk's filesystem little
/// more than one flush. The next is read meanwhile.
const GROUP_TIME: Duration = Duration::from_millis(100);

/// The segments of which a disk that is online lacks rows.
pub fn lacking(state: &State) -> impl Iterator<Item = &Segment> {
    let lagging = state.lagging();
    let segments = state.segments().take_while(move |_| lagging != 0);
    segments.filter(move |segment| segment.matters() && segment.slots_behind(u32::MAX) & lagging != 0)
}

fn bytes_lacked(segment: &Segment, slot: usize) -> u64 {
    u64::from(segment.rows - segment.rows_on(slot)) * BLOCK as u64
}

impl Upkeep {
    pub(super) fn rebuild(
        &self,
        plan: &mut Plan,
        beyond_repair: &mut BTreeSet<u64>,
        pacer: &mut Pacer,
    ) -> Result<Turn, Stop> {
        if plan.tasks.is_empty() && !self.plan_rebuild(plan, beyond_repair, pacer)? {
            return self.end_rebuild(plan, beyond_repair);
        }
        // Until its lack is on record, a file that a power cut left with holes would pass for whole.
        if !std::mem::replace(&mut plan.is_on_record, true) {
            self.catalog.commit_changes().inspect_err(|_| plan.is_on_record = false)?;
        }
        let (mut group, mut flushing, mut unsolved) = (Vec::new(), Vec::new(), BTreeSet::new());
        let mut due = self.store.host.uptime() + GROUP_TIME;
        let mut copy_some = || {
            for Task { segment, .. } in plan.tasks.drain(..plan.tasks.len().min(SEGMENTS_PER_TURN)) {
                let Some(segment) = self.segment(segment).filter(Segment::matters) else { continue };
                for slot in ones(segment.slots_behind(u32::MAX)) {
                    let has_room = self.store.state().has_room_to_catch_up(slot, bytes_lacked(&segment, slot));
                    let Some(column) = segment.column_on(slot).filter(|_| has_room) else { continue };
                    pacer.check()?;
                    group.extend(self.store.copy_shard(&segment, column, slot, &mut |bytes| pacer.pace(bytes))?);
                    self.finish_copies(std::mem::take(&mut flushing), &mut unsolved)?;
                    if self.store.host.uptime() >= due {
                        due = self.store.host.uptime() + GROUP_TIME;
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
            self.salvage(segment, &mut |bytes| pacer.pace_aside(bytes))?;
            beyond_repair.insert(segment);
        }
        self.store.finish_rebuilds();
        Ok(Turn::Worked)
    }

    /// Returns whether anything is left.
    fn plan_rebuild(&self, plan: &mut Plan, beyond_repair: &BTreeSet<u64>, pacer: &Pacer) -> Result<bool, Stop> {
        let state = self.store.state();
        let (online, mut left, mut full) = (state.online(), 0, None);
        let mut segments: Vec<&Segment> =
            lacking(&state).filter(|segment| !beyond_repair.contains(&segment.id.number)).collect();
        segments.retain(|segment| {
            let mut fits = false;
            for slot in ones(segment.slots_behind(u32::MAX) & online) {
                let bytes = bytes_lacked(segment, slot);
                (left, plan.slots) = (left + bytes, plan.slots | 1 << slot);
                if state.has_room_to_catch_up(slot, bytes) { fits = true } else { full = Some(slot) }
            }
            fits
        });
        // Without the catalog a disk can tell nothing, and it is small.
        segments.sort_by_cached_key(|segment| {
            (!segment.is_catalog(), segment.margin(segment.lost(online)).unwrap_or(usize::MAX))
        });
        plan.tasks = segments.iter().map(|segment| Task::of(segment.id.number)).collect();
        let full = full.map(|slot| {
            format!("{} more room on {}, which is full", format_bytes(state.room_wanted(slot)), state.name(slot))
        });
        drop(state);
        pacer.set_left(0, left);
        match full {
            Some(reason) if plan.tasks.is_empty() => Err(Stop::wait_for_room(reason)),
            _ => Ok(!plan.tasks.is_empty()),
        }
    }

    /// One that fails does not keep the others from counting.
    fn finish_copies(&self, mut copies: Vec<Copying>, unsolved: &mut BTreeSet<u64>) -> Result<(), Stop> {
        copies.iter_mut().for_each(Copying::flush);
        let outcomes: Vec<_> = copies.into_iter().map(|copying| self.finish_copy(copying, unsolved)).collect();
        outcomes.into_iter().collect()
    }

    fn finish_copy(&self, copying: Copying, unsolved: &mut BTreeSet<u64>) -> Result<(), Stop> {
        let segment = copying.segment();
        match copying.finish() {
            Copied::Whole(blocks) => self.count_repairs(0, blocks),
            Copied::Unsolved => drop(unsolved.insert(segment)),
            // Its name can never be used again, so its data moves to another segment.
            Copied::Refused(fault) if fault.is_corrupt() => drop(unsolved.insert(segment)),
            // The next inventory says how much of the file is left.
            Copied::Refused(fault) if fault.is_missing() => return Err(Stop::Halted),
            Copied::Refused(fault) if fault.is_full() => {
                return Err(Stop::wait_for_room("room on a disk that is full"));
            }
            Copied::Refused(fault) => return Err(Stop::wait_for(format!("a disk that refused a write ({fault})"))),
        }
        Ok(())
    }

    fn end_rebuild(&self, plan: &Plan, beyond_repair: &BTreeSet<u64>) -> Result<Turn, Stop> {
        self.catalog.free_dead_segments()?;
        self.store.finish_rebuilds();
        let state = self.store.state();
        if lacking(&state).any(|segment| !beyond_repair.contains(&segment.id.number)) {
            return Ok(Turn::Worked);
        }
        if let Some(slot) = ones(plan.slots & !state.online()).find(|&slot| state.lacking_bytes(slot) > 0) {
            let name = state.name(slot);
            return Err(Stop::Broken(format!("{name} went away before it was rebuilt; reconnect or replace it")));
        }
        if lacking(&state).next().is_some() {
            let reason = "some data cannot be rebuilt from the disks present; reconnect or replace the disks that are away, or restore the files that `blrcfs status` lists";
            return Err(Stop::Broken(reason.into()));
        }
        Ok(Turn::Finished(None))
    }
}
