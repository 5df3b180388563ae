//! What a job must be able to do, and the pacer that keeps it out of applications' way, within its rate limit, and
//! answerable.

use std::time::Duration;

use super::context::{JobContext, Stop};
use super::registry::Findings;
use crate::error::Result;
use crate::status::JobKind;
use crate::store::{DiskSet, Halt, MembershipEpoch, PerDisk, SegmentNumber};

/// While applications have used the volume this recently, a job rests as long as it works.
const YIELD_WITHIN: Duration = Duration::from_millis(500);
const YIELD_MAX: Duration = Duration::from_millis(500);
const NAP: Duration = Duration::from_millis(50);

pub enum Progress {
    Worked,
    Finished(Findings),
}

/// The rest of one job. It is worked out anew whenever it runs out, so it need not be saved.
pub trait Job: Send {
    /// Takes one turn.
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<Progress, Stop>;

    /// After a turn that was cut short, the segments that it has listed may be out of date.
    fn drop_tasks(&mut self) {}

    /// The disks have changed, or a command has changed what is to be done.
    fn start_afresh(&mut self);
}

/// A job's rate limit, and the uptime until which it must rest to keep to that.
#[derive(Clone, Copy, Default)]
pub struct Limit {
    rate: Option<u64>,
    until: Duration,
}

/// One turn of a job, or of automatic work.
pub struct Pacer<'a> {
    cx: &'a JobContext,
    job: Option<(JobKind, u64)>,
    epoch: MembershipEpoch,
    pin_recalls: u64,
    /// What this turn has pinned, if it says.
    pinned: Vec<SegmentNumber>,
    reads: PerDisk<u64>,
    last_paced: Duration,
    limit: Limit,
    /// Until then it goes on while shards may have been lost.
    patient_until: Duration,
}

impl<'a> Pacer<'a> {
    pub fn new(cx: &'a JobContext, job: Option<(JobKind, u64)>, limit: Limit, patience: Duration) -> Self {
        let (store, epoch) = (&cx.store, cx.store.epoch());
        let mut reads = PerDisk::default();
        DiskSet::ALL.iter().for_each(|disk| reads[disk] = store.background_bytes(disk));
        let (pin_recalls, last_paced) = (store.pin_recalls(), store.uptime());
        let patient_until = last_paced.saturating_add(patience);
        Pacer { cx, job, epoch, pin_recalls, pinned: Vec::new(), reads, last_paced, limit, patient_until }
    }

    /// For work that is no job. It has no rate limit, so its turns are short.
    pub fn automatic(cx: &'a JobContext) -> Self {
        Pacer::new(cx, None, Limit::default(), Duration::MAX)
    }

    /// Sleeps off what the last turn owes to the rate limit.
    pub fn begin_turn(&mut self) -> Result<(), Halt> {
        if self.limit.until > self.last_paced { self.rest(Duration::ZERO, true) } else { Ok(()) }
    }

    pub fn set_left(&self, done_at_least: u64, left: u64) {
        self.job.inspect(|(_, id)| self.cx.registry.lock().set_left(*id, done_at_least, left));
    }

    /// Counts `bytes` as progress.
    pub fn pace(&mut self, bytes: u64) -> Result<(), Halt> {
        let until = self.count(bytes, bytes);
        self.rest(until, true)
    }

    /// For work on the side, which takes the disks' time and is no progress.
    pub fn pace_aside(&mut self, bytes: u64) -> Result<(), Halt> {
        let until = self.count(bytes, 0);
        self.rest(until, true)
    }

    /// The same for work that writers may be waiting behind. The next turn sleeps for the rate limit.
    pub fn pace_later(&mut self, bytes: u64) -> Result<(), Halt> {
        let until = self.count(bytes, 0);
        self.rest(until, false)
    }

    /// Counts progress that was made on the side.
    pub fn skip(&self, bytes: u64) {
        self.job.inspect(|(_, id)| self.cx.registry.lock().advance(*id, bytes, Duration::ZERO));
    }

    /// Takes up a rate that has been changed. What was owed to the old one, perhaps minutes, is forgiven.
    fn follow_rate(&mut self) -> Limit {
        if let Some((kind, id)) = self.job {
            let options = self.cx.store.options();
            let rate = if kind == JobKind::Scrub { options.scrub_rate } else { options.rebuild_rate };
            if rate != self.limit.rate {
                self.limit = Limit { rate, until: Duration::ZERO };
                self.cx.registry.lock().forget_speed(id);
            }
        }
        self.limit
    }

    /// Returns until when to give way to applications.
    fn count(&mut self, bytes: u64, progress: u64) -> Duration {
        let rate = self.follow_rate().rate;
        let (store, began) = (&self.cx.store, self.last_paced);
        let now = store.uptime();
        let allowed = rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64));
        self.limit.until = self.limit.until.max(began) + allowed;
        let yielded = if store.was_used_within(YIELD_WITHIN) { (now - began).min(YIELD_MAX) } else { Duration::ZERO };
        let time = allowed.max(now + yielded - began);
        self.job.inspect(|(_, id)| self.cx.registry.lock().advance(*id, progress, time));
        now + yielded
    }

    fn rest(&mut self, least_until: Duration, keeps_to_rate: bool) -> Result<(), Halt> {
        let host = self.cx.store.host();
        while self.may_go_on()
            && let until = if keeps_to_rate { self.follow_rate().until.max(least_until) } else { least_until }
            && host.uptime() < until
        {
            host.sleep(until.saturating_sub(host.uptime()).min(NAP));
        }
        self.last_paced = host.uptime();
        self.check()
    }

    /// A halt loses the work on a whole shard, so a turn that names its pins is spared for those of others.
    pub fn note_pin(&mut self, segment: SegmentNumber) {
        self.pinned.push(segment);
    }

    pub fn is_recalled(&self) -> bool {
        let store = &self.cx.store;
        store.pin_recalls() != self.pin_recalls
            && (self.pinned.is_empty() || self.pinned.iter().any(|&segment| store.has_dead_shards(segment)))
    }

    pub fn check(&self) -> Result<(), Halt> {
        if self.may_go_on() { Ok(()) } else { Err(Halt) }
    }

    /// A change of disks ends the turn, since something may now be more urgent. So does a writer that needs
    /// the room of pinned shards.
    fn may_go_on(&self) -> bool {
        self.cx.store.epoch() == self.epoch
            && !self.is_recalled()
            && self.job.is_none_or(|(kind, _)| !self.cx.store.jobs().get().paused.contains(&kind))
            && (self.cx.store.uptime() < self.patient_until || !self.cx.store.is_rescan_due())
            && !self.cx.is_stopping()
            && self.job.is_none_or(|(_, id)| self.cx.registry.lock().is_running(id))
    }

    /// Returns when the rate limit lets the next turn go on.
    pub fn end_turn(&self) -> Limit {
        let read = DiskSet::ALL.iter().map(|disk| (disk, self.cx.store.background_bytes(disk) - self.reads[disk]));
        self.job.inspect(|(_, id)| self.cx.registry.lock().add_reads(*id, read));
        self.limit
    }
}
