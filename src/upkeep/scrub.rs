//! Reading everything back from the disks, and mending what is wrong.
//!
//! Each segment records the last scrub that checked it, so a scrub can take them in any order and
//! resume anywhere.

use std::time::UNIX_EPOCH;

use super::pace::Pacer;
use super::{Plan, Stop, Task, Turn, Upkeep};
use crate::status::{JobKind, ScrubReport};
use crate::store::Segment;

const TURN_SHARD_BYTES: u64 = 32 << 20;

impl Upkeep {
    fn seconds_since_1970(&self) -> u64 {
        self.store.host.now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
    }

    pub(super) fn schedule_scrub(&self) {
        let (now, clock) = (self.seconds_since_1970(), self.store.state().agenda().scrub_clock);
        // A clock that was once far ahead must not put scrubs off for years.
        if self.store.options.scrub_every.is_some_and(|every| now.abs_diff(clock) >= every.as_secs().max(1)) {
            self.begin_scrub();
        }
    }

    pub(super) fn begin_scrub(&self) {
        if self.store.state().agenda().scrub_progress.is_none() {
            self.store.review_errors(false);
            self.store.change_agenda(|agenda| {
                (agenda.scrub, agenda.scrub_progress) = (agenda.scrub.wrapping_add(1), Some((0, 0)))
            });
        }
    }

    pub(super) fn end_scrub(&self, is_complete: bool) {
        let now = self.seconds_since_1970();
        self.store.review_errors(is_complete);
        self.store.change_agenda(|agenda| {
            (agenda.scrub_progress, agenda.scrub_clock) = (None, now);
            agenda.last_scrub = if is_complete { Some(now) } else { agenda.last_scrub };
            agenda.paused.remove(&JobKind::Scrub);
        });
    }

    /// Adds to the findings of the scrub under way, if there is one.
    pub(super) fn count_repairs(&self, checked_bytes: u64, repaired_blocks: u64) {
        if self.store.state().agenda().scrub_progress.is_some() {
            let add = |(bytes, blocks): (u64, u64)| {
                (bytes.saturating_add(checked_bytes), blocks.saturating_add(repaired_blocks))
            };
            self.store.change_agenda(|agenda| agenda.scrub_progress = agenda.scrub_progress.map(add));
        }
    }

    pub(super) fn scrub_some(&self, plan: &mut Plan, pacer: &mut Pacer) -> Result<Turn, Stop> {
        let scrub = self.store.state().agenda().scrub;
        if plan.tasks.is_empty() {
            self.plan_scrub(plan, scrub, pacer);
        }
        if plan.tasks.is_empty() {
            return self.report_scrub();
        }
        let segments = self.segments_to_scrub(plan);
        let findings = self.store.check(&segments, &mut |bytes| pacer.pace(bytes));
        let numbers: Vec<u64> = segments.into_iter().map(|segment| segment.id.number).collect();
        findings.iter().for_each(|checked| self.count_repairs(checked.bytes, checked.repaired_blocks));
        for (&number, &checked) in numbers.iter().zip(&findings) {
            if checked.unsolved_blocks > 0 {
                self.salvage(number, &mut |bytes| pacer.pace_aside(bytes))?;
            }
            self.store.mark_scrubbed(number, scrub, checked);
        }
        if findings.len() == numbers.len() { Ok(Turn::Worked) } else { Err(Stop::Halted) }
    }

    /// Small segments share a turn, so that the disks do not idle between them. None of them can
    /// be freed meanwhile, so under a rate limit each has its own.
    fn segments_to_scrub(&self, plan: &mut Plan) -> Vec<Segment> {
        let (mut segments, mut bytes) = (Vec::new(), 0);
        while bytes < TURN_SHARD_BYTES
            && (segments.is_empty() || self.store.options.scrub_rate.is_none())
            && let Some(task) = plan.tasks.pop_front()
        {
            let segment = self.segment(task.segment).filter(Segment::matters);
            bytes += segment.as_ref().map_or(0, Segment::shard_bytes);
            segments.extend(segment);
        }
        segments
    }

    fn plan_scrub(&self, plan: &mut Plan, scrub: u32, pacer: &Pacer) {
        let state = self.store.state();
        let online = state.online();
        let mut segments: Vec<&Segment> =
            state.segments().filter(|segment| segment.scrubbed != scrub && segment.matters()).collect();
        segments.sort_by_cached_key(|segment| segment.margin(segment.lost(online)));
        plan.tasks = segments.iter().map(|segment| Task::of(segment.id.number)).collect();
        let left = segments
            .iter()
            .map(|segment| segment.shard_bytes() * u64::from((segment.slots() & online).count_ones()))
            .sum();
        let done = state.agenda().scrub_progress.map_or(0, |(bytes, _)| bytes);
        drop(state);
        pacer.set_left(done, left);
    }

    fn report_scrub(&self) -> Result<Turn, Stop> {
        self.count_repairs(0, self.store.check_members());
        if self.catalog.damage_generation().is_some() || self.store.lost_catalog_pages() > 0 {
            // Data that was deleted meanwhile is no loss.
            self.catalog.commit_changes()?;
        }
        let go_on = || !self.is_stopping();
        let mut next = Some(0);
        while let Some(from) = next.filter(|_| go_on()) {
            next = self.catalog.recheck_damage(from)?;
        }
        let unrecoverable_blocks = self.catalog.damaged_blocks(&go_on)? + self.store.lost_catalog_pages();
        if !go_on() {
            return Err(Stop::Halted);
        }
        let (checked_bytes, repaired_blocks) = self.store.state().agenda().scrub_progress.unwrap_or_default();
        Ok(Turn::Finished(Some(ScrubReport { checked_bytes, repaired_blocks, unrecoverable_blocks })))
    }
}
