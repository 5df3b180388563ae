//! Reading everything back from the disks, and repairing what is wrong.
//!
//! Each segment records the last scrub that checked it, so a scrub can take them in any order and
//! resume anywhere. A segment of which a disk was away does not count as checked. It is read again if
//! that disk returns, and otherwise the scrub fails once it has done the rest.

use std::time::{Duration, UNIX_EPOCH};

use super::pace::Pacer;
use super::{Findings, Plan, Progress, Stop, Task, Upkeep};
use crate::disk::BLOCK;
use crate::fs::Note;
use crate::status::{JobKind, Outcome, ScrubReport};
use crate::store::{Checked, Segment};
use crate::units::format_bytes;

const TURN_SHARD_BYTES: u64 = 32 << 20;
/// So that a disk which keeps dropping out cannot make a scrub endless.
const TRIES_MAX: u32 = 8;
/// A scrub that could not check everything is repeated this much later, or once the disks are all back.
const REPEAT_AFTER: Duration = Duration::from_secs(24 * 3600);

/// The last findings for a segment that was checked without some of its disks.
#[derive(Default)]
pub struct Partly {
    checked: Checked,
    tries: u32,
}

impl Upkeep {
    fn seconds_since_1970(&self) -> u64 {
        self.store.context.host.now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
    }

    /// A look at disks that are not mounted does not know their settings.
    pub fn scrub_every(&self) -> Option<Duration> {
        self.store.context.current_options().scrub_every.filter(|_| !self.store.context.options.inspect)
    }

    fn is_scrub_due(&self) -> bool {
        // A clock that was once far ahead must not put scrubs off for years.
        let since = self.seconds_since_1970().abs_diff(self.store.jobs.get().scrub_clock);
        let is_to_repeat = since >= REPEAT_AFTER.as_secs()
            && self.registry.lock().owes_scrub
            && !self.store.members.view().is_any_voter_away();
        self.scrub_every().is_some_and(|every| since >= every.as_secs().max(1) || is_to_repeat)
    }

    pub(super) fn schedule_scrub(&self) {
        if self.is_scrub_due() {
            self.begin_scrub();
        }
    }

    /// Whether half as long again as `scrub_every` has passed without a whole scrub, and none is in sight. One
    /// is in sight if it is about to start, as after the machine was off, or will end within that period.
    pub fn is_scrub_overdue(&self) -> bool {
        let Some(every) = self.scrub_every().map(|every| every.as_secs()) else { return false };
        let (record, jobs) = (self.store.jobs.get(), self.jobs());
        let age = self.seconds_since_1970().saturating_sub(record.last_scrub.unwrap_or(self.born));
        let is_in_sight = match jobs.first() {
            _ if self.catalog.is_read_only() => false,
            _ if jobs.iter().all(|job| job.kind != JobKind::Scrub) => {
                self.is_scrub_due() && !self.registry.lock().held.contains(&JobKind::Scrub)
            }
            job => job.is_some_and(|job| {
                let is_moving = !job.paused && job.waiting_for.is_none();
                is_moving && job.seconds_left.is_none_or(|left| left <= every)
            }),
        };
        age > every + every / 2 && !is_in_sight
    }

    pub(super) fn begin_scrub(&self) {
        if self.store.jobs.get().scrub_progress.is_none() {
            self.store.members.review_errors(false);
            self.store
                .jobs
                .change(|jobs| (jobs.scrub, jobs.scrub_progress) = (jobs.scrub.wrapping_add(1), Some((0, 0))));
        }
    }

    pub(super) fn end_scrub(&self, outcome: Outcome) {
        let (now, is_complete, has_failed) =
            (self.seconds_since_1970(), outcome == Outcome::Done, outcome == Outcome::Failed);
        if std::mem::replace(&mut self.registry.lock().owes_scrub, has_failed) != has_failed {
            let _ = self.fs.save_note(Note::FailedScrub, has_failed.then_some(&true));
        }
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
        // Going on without a disk that is only retrying a bad sector would mean reading everything twice.
        self.await_retrying_disk()?;
        if plan.tasks.is_empty() {
            self.plan_scrub(plan, scrub, pacer);
        }
        if plan.tasks.is_empty() {
            return self.report_scrub(plan);
        }
        let segments = self.segments_to_scrub(plan);
        segments.iter().for_each(|segment| pacer.note_pin(segment.number()));
        let mut findings = self.store.repairer.check(&segments, &mut |bytes| pacer.pace(bytes));
        let numbers: Vec<_> = segments.into_iter().map(|segment| segment.number()).collect();
        // It will be checked again from the start, and then these blocks will be sound.
        findings.pop_if(|last| last.was_halted).inspect(|checked| self.count_repairs(0, checked.repaired_blocks));
        for checked in &findings {
            self.count_repairs(if checked.unchecked.is_empty() { checked.bytes } else { 0 }, checked.repaired_blocks);
        }
        for (&number, &checked) in numbers.iter().zip(&findings) {
            if checked.unsolved_blocks > 0 {
                self.evacuate_damaged(number, &mut |bytes| pacer.pace_aside(bytes))?;
            }
            if checked.unchecked.is_empty() {
                plan.partly.remove(&number);
                self.store.segments.mark_scrubbed(number, scrub);
            } else {
                let partly = plan.partly.entry(number).or_default();
                *partly = Partly { checked, tries: partly.tries + 1 };
            }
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
            && (segments.is_empty() || self.store.context.current_options().scrub_rate.is_none())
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
        plan.partly.retain(|&number, _| table.get(number).is_some_and(Segment::matters));
        // A disk that has left the segment leaves nothing to check either.
        let is_due = |segment: &Segment| {
            plan.partly.get(&segment.number()).is_none_or(|Partly { checked, tries }| {
                *tries < TRIES_MAX && !checked.unchecked.is_subset(segment.disks() - online)
            })
        };
        let mut segments = Vec::from_iter(table.iter().filter(|it| it.scrubbed != scrub && it.matters() && is_due(it)));
        segments.sort_by_cached_key(|segment| segment.margin_with(online));
        plan.tasks = segments.iter().map(|segment| Task::of(segment.number())).collect();
        let left = segments.iter().map(|segment| segment.shard_bytes() * (segment.disks() & online).len() as u64).sum();
        drop(table);
        let done = self.store.jobs.get().scrub_progress.map_or(0, |(bytes, _)| bytes);
        pacer.set_left(done, left);
    }

    fn report_scrub(&self, plan: &mut Plan) -> Result<Progress, Stop> {
        let (repaired, failed) = self.store.repairer.check_devices();
        self.count_repairs(0, repaired);
        plan.disks = (plan.disks - self.store.members.view().online()) | failed;
        self.await_retrying_disk()?;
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
        let mut report = ScrubReport { checked_bytes, repaired_blocks, unrecoverable_blocks, unchecked_bytes: 0 };
        let (members, mut away) = (self.store.members.view(), plan.disks);
        report.unchecked_bytes = (away.len() * BLOCK) as u64;
        for Partly { checked, .. } in plan.partly.values() {
            report.checked_bytes = report.checked_bytes.saturating_add(checked.bytes);
            report.unchecked_bytes += checked.unchecked_bytes;
            away |= checked.unchecked;
        }
        let names = Vec::from_iter(away.iter().map(|disk| members.name(disk))).join(", ");
        let shortfall = (!away.is_empty()).then(|| {
            let bytes = format_bytes(report.unchecked_bytes);
            format!("{bytes} on {names} could not be checked; reconnect or replace what is away, and scrub again")
        });
        Ok(Progress::Reported(Findings { error: shortfall, scrub: Some(report), skipped: Vec::new() }))
    }
}
