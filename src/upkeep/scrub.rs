//! Reading everything back from the disks, and repairing what is wrong.
//!
//! Each segment records the last scrub that checked it, so a scrub can take them in any order and
//! resume anywhere. A segment of which a disk was away does not count as checked. It is read again if
//! that disk returns, and otherwise the scrub fails once it has done the rest.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::context::{JobContext, Stop};
use super::job::{Job, Pacer, Progress};
use super::registry::Findings;
use super::repair::{count_repairs, evacuate_damaged};
use crate::disk::BLOCK;
use crate::error::Result;
use crate::fs::{Ino, Note};
use crate::status::{JobKind, Outcome, ScrubReport};
use crate::store::{Checked, DiskSet, Segment, SegmentNumber};
use crate::units::format_bytes;

const TURN_SHARD_BYTES: u64 = 32 << 20;
/// So that a disk which keeps dropping out cannot make a scrub endless.
const TRIES_MAX: u32 = 8;
/// A scrub that could not check everything is repeated this much later, or once the disks are all back.
const REPEAT_AFTER: Duration = Duration::from_secs(24 * 3600);

/// The last findings for a segment that was checked without some of its disks.
#[derive(Default)]
struct Partly {
    checked: Checked,
    tries: u32,
}

#[derive(Default)]
pub struct Scrub {
    tasks: VecDeque<SegmentNumber>,
    partly: BTreeMap<SegmentNumber, Partly>,
    /// The disks whose labels and roots it could not check.
    disks: DiskSet,
}

impl Job for Scrub {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<Progress, Stop> {
        let scrub = cx.store.jobs().get().scrub;
        // Going on without a disk that is only retrying a bad sector would mean reading everything twice.
        cx.await_retrying_disk()?;
        if self.tasks.is_empty() {
            self.plan(cx, scrub, pacer);
        }
        if self.tasks.is_empty() {
            return self.report(cx);
        }
        let segments = self.next_segments(cx);
        segments.iter().for_each(|segment| pacer.note_pin(segment.number()));
        let mut findings = cx.store.repairer().check(&segments, &mut |bytes| pacer.pace(bytes));
        let numbers: Vec<_> = segments.into_iter().map(|segment| segment.number()).collect();
        // It will be checked again from the start, and then these blocks will be sound.
        findings.pop_if(|last| last.was_halted).inspect(|checked| count_repairs(cx, 0, checked.repaired_blocks));
        for checked in &findings {
            count_repairs(cx, if checked.unchecked.is_empty() { checked.bytes } else { 0 }, checked.repaired_blocks);
        }
        for (&number, &checked) in numbers.iter().zip(&findings) {
            if checked.unsolved_blocks > 0 {
                evacuate_damaged(cx, number, &mut |bytes| pacer.pace_aside(bytes))?;
            }
            if checked.unchecked.is_empty() {
                self.partly.remove(&number);
                cx.store.mark_scrubbed(number, scrub);
            } else {
                let partly = self.partly.entry(number).or_default();
                *partly = Partly { checked, tries: partly.tries + 1 };
            }
            let online = cx.store.members().online();
            let is_whole = cx.store.pin(number).is_none_or(|segment| segment.is_readable_with(online));
            if is_whole && checked.unsolved_blocks == 0 {
                cx.store.forget_lost_pages_in(number);
            }
        }
        if findings.len() == numbers.len() { Ok(Progress::Worked) } else { Err(Stop::Halted) }
    }

    fn drop_tasks(&mut self) {
        self.tasks.clear();
    }

    fn start_afresh(&mut self) {
        self.tasks.clear();
    }
}

impl Scrub {
    /// Small segments share a turn, so that the disks do not idle between them. None of them can
    /// be freed meanwhile, so under a rate limit each has its own.
    fn next_segments(&mut self, cx: &JobContext) -> Vec<Segment> {
        let (mut segments, mut bytes) = (Vec::new(), 0);
        while bytes < TURN_SHARD_BYTES
            && (segments.is_empty() || cx.store.options().scrub_rate.is_none())
            && let Some(number) = self.tasks.pop_front()
        {
            let segment = cx.store.pin(number).filter(Segment::matters);
            bytes += segment.as_ref().map_or(0, Segment::shard_bytes);
            segments.extend(segment);
        }
        segments
    }

    fn plan(&mut self, cx: &JobContext, scrub: u32, pacer: &Pacer) {
        let (online, table) = (cx.store.members().online(), cx.store.segments());
        self.partly.retain(|&number, _| table.get(number).is_some_and(Segment::matters));
        // A disk that has left the segment leaves nothing to check either.
        let is_due = |segment: &Segment| {
            self.partly.get(&segment.number()).is_none_or(|Partly { checked, tries }| {
                *tries < TRIES_MAX && !checked.unchecked.is_subset(segment.disks() - online)
            })
        };
        let mut segments = Vec::from_iter(table.iter().filter(|it| it.scrubbed != scrub && it.matters() && is_due(it)));
        segments.sort_by_cached_key(|segment| segment.margin_with(online));
        self.tasks = segments.iter().map(|segment| segment.number()).collect();
        let left = segments.iter().map(|segment| segment.shard_bytes() * (segment.disks() & online).len() as u64).sum();
        drop(table);
        let done = cx.store.jobs().get().scrub_progress.map_or(0, |(bytes, _)| bytes);
        pacer.set_left(done, left);
    }

    fn report(&mut self, cx: &JobContext) -> Result<Progress, Stop> {
        let (repaired, failed) = cx.store.repairer().check_devices();
        count_repairs(cx, 0, repaired);
        self.disks = (self.disks - cx.store.members().online()) | failed;
        cx.await_retrying_disk()?;
        if cx.catalog.heap.damage_generation().is_some() || cx.store.lost_pages() > 0 {
            // Data that was deleted meanwhile is no loss.
            cx.catalog.committer.commit_changes()?;
        }
        let go_on = || !cx.is_stopping();
        let mut next = Some(0);
        while let Some(from) = next.filter(|_| go_on()) {
            next = cx.catalog.heap.recheck_damage(from)?;
        }
        let unrecoverable_blocks = cx.catalog.heap.damaged_blocks(&go_on)? + cx.store.lost_pages();
        if !go_on() {
            return Err(Stop::Halted);
        }
        let (checked_bytes, repaired_blocks) = cx.store.jobs().get().scrub_progress.unwrap_or_default();
        let mut report = ScrubReport { checked_bytes, repaired_blocks, unrecoverable_blocks, unchecked_bytes: 0 };
        let (members, mut away) = (cx.store.members(), self.disks);
        report.unchecked_bytes = (away.len() * BLOCK) as u64;
        for Partly { checked, .. } in self.partly.values() {
            report.checked_bytes = report.checked_bytes.saturating_add(checked.bytes);
            report.unchecked_bytes += checked.unchecked_bytes;
            away |= checked.unchecked;
        }
        let names = Vec::from_iter(away.iter().map(|disk| members.name(disk))).join(", ");
        let shortfall = (!away.is_empty()).then(|| {
            let bytes = format_bytes(report.unchecked_bytes);
            format!("{bytes} on {names} could not be checked; reconnect or replace what is away, and scrub again")
        });
        Ok(Progress::Finished(Findings { error: shortfall, scrub: Some(report), skipped: Vec::new() }))
    }
}

/// When scrubs begin, and whether one is overdue.
pub struct ScrubSchedule {
    /// When the volume was made, in seconds since 1970.
    born: u64,
    /// The last scrub could not check everything.
    has_failed: AtomicBool,
}

fn seconds_since_1970(cx: &JobContext) -> u64 {
    cx.store.host().seconds_now()
}

/// A look at disks that are not mounted does not know their settings.
pub fn every(cx: &JobContext) -> Option<Duration> {
    cx.store.options().scrub_every.filter(|_| !cx.store.mount_options().inspect)
}

pub fn begin(cx: &JobContext) {
    if cx.store.jobs().get().scrub_progress.is_none() {
        cx.store.review_errors(false);
        // The scrub's commits will move the held data, after which its copies cannot be compared.
        let held = cx.store.check_held();
        cx.store.jobs().change(|jobs| (jobs.scrub, jobs.scrub_progress) = (jobs.scrub.wrapping_add(1), Some((0, 0))));
        held.iter().for_each(|checked| count_repairs(cx, checked.bytes, checked.repaired_blocks));
    }
}

impl ScrubSchedule {
    pub fn load(cx: &JobContext) -> ScrubSchedule {
        let born = cx.fs.files.attributes(Ino::ROOT).ok().and_then(|root| root.born.seconds().try_into().ok());
        let has_failed = cx.fs.files.note(Note::FailedScrub).unwrap_or(false).into();
        ScrubSchedule { born: born.unwrap_or(cx.store.jobs().get().scrub_clock), has_failed }
    }

    pub fn is_due(&self, cx: &JobContext) -> bool {
        // A clock that was once far ahead must not put scrubs off for years.
        let since = seconds_since_1970(cx).abs_diff(cx.store.jobs().get().scrub_clock);
        let is_to_repeat =
            since >= REPEAT_AFTER.as_secs() && self.has_failed.load(SeqCst) && !cx.store.members().is_any_voter_away();
        every(cx).is_some_and(|every| since >= every.as_secs().max(1) || is_to_repeat)
    }

    /// Whether half as long again as `scrub_every` has passed without a whole scrub, and none is in sight. One
    /// is in sight if it is about to start, as after the machine was off, or will end within that period.
    pub fn is_overdue(&self, cx: &JobContext) -> bool {
        let Some(every) = every(cx).map(|every| every.as_secs()) else { return false };
        let (record, jobs) = (cx.store.jobs().get(), cx.jobs());
        let age = seconds_since_1970(cx).saturating_sub(record.last_scrub.unwrap_or(self.born));
        let is_in_sight = match jobs.first() {
            _ if cx.catalog.is_read_only() => false,
            _ if jobs.iter().all(|job| job.kind != JobKind::Scrub) => {
                self.is_due(cx) && !cx.registry.lock().held.contains(&JobKind::Scrub)
            }
            job => job.is_some_and(|job| {
                let is_moving = !job.paused && job.waiting_for.is_none();
                is_moving && job.seconds_left.is_none_or(|left| left <= every)
            }),
        };
        age > every + every / 2 && !is_in_sight
    }

    pub fn end(&self, cx: &JobContext, outcome: Outcome) {
        let (now, is_complete, has_failed) =
            (seconds_since_1970(cx), outcome == Outcome::Done, outcome == Outcome::Failed);
        if self.has_failed.swap(has_failed, SeqCst) != has_failed {
            let _ = cx.fs.files.save_note(Note::FailedScrub, has_failed.then_some(&true));
        }
        cx.store.review_errors(is_complete);
        cx.store.jobs().change(|jobs| {
            (jobs.scrub_progress, jobs.scrub_clock) = (None, now);
            jobs.last_scrub = if is_complete { Some(now) } else { jobs.last_scrub };
            jobs.paused.remove(&JobKind::Scrub);
        });
    }
}
