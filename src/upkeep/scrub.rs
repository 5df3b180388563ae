//! Reading everything back from the disks, and repairing what is wrong.
//!
//! Each segment records the last scrub that checked it, so a scrub can take them in any order and
//! resume anywhere.

use std::time::UNIX_EPOCH;

use super::pace::Pacer;
use super::{Plan, Progress, Stop, Task, Upkeep};
use crate::status::{JobKind, ScrubReport};
use crate::store::Segment;

const TURN_SHARD_BYTES: u64 = 32 << 20;

impl Upkeep {
    fn seconds_since_1970(&self) -> u64 {
        self.store.context.host.now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
    }

    pub(super) fn schedule_scrub(&self) {
        let (now, clock) = (self.seconds_since_1970(), self.store.jobs.get().scrub_clock);
        // A clock that was once far ahead must not put scrubs off for years.
        if self.store.context.options.scrub_every.is_some_and(|every| now.abs_diff(clock) >= every.as_secs().max(1)) {
            self.begin_scrub();
        }
    }

    pub(super) fn begin_scrub(&self) {
        if self.store.jobs.get().scrub_progress.is_none() {
            self.store.members.review_errors(false);
            self.store
                .jobs
                .change(|jobs| (jobs.scrub, jobs.scrub_progress) = (jobs.scrub.wrapping_add(1), Some((0, 0))));
        }
    }

    pub(super) fn end_scrub(&self, is_complete: bool) {
        let now = self.seconds_since_1970();
        self.store.members.review_errors(is_complete);
        self.store.jobs.change(|jobs| {
            (jobs.scrub_progress, jobs.scrub_clock) = (None, now);
            jobs.last_scrub = if is_complete { Some(now) } else { jobs.last_scrub };
            jobs.paused.remove(&JobKind::Scrub);
        });
    }

    /// Adds to the findings of the scrub under way, if there is one.
    pub(super) fn count_repairs(&self, checked_bytes: u64, repaired_blocks: u64) {
        if self.store.jobs.get().scrub_progress.is_some() {
            let add = |(bytes, blocks): (u64, u64)| {
                (bytes.saturating_add(checked_bytes), blocks.saturating_add(repaired_blocks))
            };
            self.store.jobs.change(|jobs| jobs.scrub_progress = jobs.scrub_progress.map(add));
        }
    }

    pub(super) fn scrub_some(&self, plan: &mut Plan, pacer: &mut Pacer) -> Result<Progress, Stop> {
        let scrub = self.store.jobs.get().scrub;
        if plan.tasks.is_empty() {
            self.plan_scrub(plan, scrub, pacer);
        }
        if plan.tasks.is_empty() {
            return self.report_scrub();
        }
        let segments = self.segments_to_scrub(plan);
        segments.iter().for_each(|segment| pacer.note_pin(segment.number()));
        let mut findings = self.store.repairer.check(&segments, &mut |bytes| pacer.pace(bytes));
        let numbers: Vec<_> = segments.into_iter().map(|segment| segment.number()).collect();
        // It will be checked again from the start, and then these blocks will be sound.
        findings.pop_if(|last| last.was_halted).inspect(|checked| self.count_repairs(0, checked.repaired_blocks));
        findings.iter().for_each(|checked| self.count_repairs(checked.bytes, checked.repaired_blocks));
        for (&number, &checked) in numbers.iter().zip(&findings) {
            if checked.unsolved_blocks > 0 {
                self.evacuate_damaged(number, &mut |bytes| pacer.pace_aside(bytes))?;
            }
            self.store.segments.mark_scrubbed(number, scrub);
            let online = self.store.members.view().online();
            let is_whole = self.store.segments.pin(number).is_none_or(|segment| segment.is_readable_with(online));
            if is_whole && checked.unsolved_blocks == 0 {
                self.store.pages.forget_lost_in(number);
            }
        }
        if findings.len() == numbers.len() { Ok(Progress::Worked) } else { Err(Stop::Halted) }
    }

    /// Small segments share a turn, so that the disks do not idle between them. None of them can
    /// be freed meanwhile, so under a rate limit each has its own.
    fn segments_to_scrub(&self, plan: &mut Plan) -> Vec<Segment> {
        let (mut segments, mut bytes) = (Vec::new(), 0);
        while bytes < TURN_SHARD_BYTES
            && (segments.is_empty() || self.store.context.options.scrub_rate.is_none())
            && let Some(task) = plan.tasks.pop_front()
        {
            let segment = self.store.segments.pin(task.segment).filter(Segment::matters);
            bytes += segment.as_ref().map_or(0, Segment::shard_bytes);
            segments.extend(segment);
        }
        segments
    }

    fn plan_scrub(&self, plan: &mut Plan, scrub: u32, pacer: &Pacer) {
        let (online, table) = (self.store.members.view().online(), self.store.segments.read());
        let mut segments: Vec<&Segment> =
            table.iter().filter(|segment| segment.scrubbed != scrub && segment.matters()).collect();
        segments.sort_by_cached_key(|segment| segment.margin_with(online));
        plan.tasks = segments.iter().map(|segment| Task::of(segment.number())).collect();
        let left = segments.iter().map(|segment| segment.shard_bytes() * (segment.disks() & online).len() as u64).sum();
        drop(table);
        let done = self.store.jobs.get().scrub_progress.map_or(0, |(bytes, _)| bytes);
        pacer.set_left(done, left);
    }

    fn report_scrub(&self) -> Result<Progress, Stop> {
        self.count_repairs(0, self.store.repairer.check_devices());
        if self.catalog.heap.damage_generation().is_some() || self.store.pages.lost_count() > 0 {
            // Data that was deleted meanwhile is no loss.
            self.catalog.committer.commit_changes()?;
        }
        let go_on = || !self.is_stopping();
        let mut next = Some(0);
        while let Some(from) = next.filter(|_| go_on()) {
            next = self.catalog.heap.recheck_damage(from)?;
        }
        let unrecoverable_blocks = self.catalog.heap.damaged_blocks(&go_on)? + self.store.pages.lost_count();
        if !go_on() {
            return Err(Stop::Halted);
        }
        let (checked_bytes, repaired_blocks) = self.store.jobs.get().scrub_progress.unwrap_or_default();
        Ok(Progress::Finished(Some(ScrubReport { checked_bytes, repaired_blocks, unrecoverable_blocks })))
    }
}
