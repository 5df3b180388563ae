//! The jobs of this mount, as users see them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::status::{DiskRead, EndedJob, Job, JobKind, JobState, Outcome, ScrubReport, Skipped};
use crate::store::{DiskIndex, Element, MembershipEpoch, SegmentNumber};

const ENDED_JOBS_KEPT: usize = 32;

#[derive(Default)]
pub struct JobRegistry {
    runs: BTreeMap<JobKind, RunningJob>,
    ended: VecDeque<EndedJob>,
    last_id: u64,
    /// Jobs that failed or were cancelled, and do not start again until something changes.
    pub held: BTreeSet<JobKind>,
    /// Every job is to be planned anew.
    pub try_afresh: bool,
    pub has_new_command: bool,
    /// Segments that could not be rebuilt with the disks that are here.
    pub beyond_repair: BTreeSet<SegmentNumber>,
    /// The bytes that are to be whole and are not, if a pass has counted them.
    pub waiting_bytes: Option<u64>,
    /// The damaged segments that data has been moved out of, and in which epoch.
    evacuated: (BTreeSet<SegmentNumber>, MembershipEpoch),
}

#[derive(Default)]
struct RunningJob {
    id: u64,
    started: Duration,
    done: u64,
    total: u64,
    /// The bytes done in this mount, and the time spent on them.
    timed: (u64, Duration),
    read: BTreeMap<DiskIndex, u64>,
    wait: Option<Wait>,
}

/// What holds a job up.
pub struct Wait {
    /// To follow "waiting for".
    pub what: String,
    pub is_room: bool,
}

/// What a job has to tell at its end.
#[derive(Default)]
pub struct Findings {
    pub error: Option<String>,
    pub scrub: Option<ScrubReport>,
    pub skipped: Vec<Skipped>,
}

impl JobRegistry {
    /// The id of the job of this kind, which starts now if there was none.
    pub fn post(&mut self, kind: JobKind, started: Duration, is_paused: bool) -> u64 {
        let run = self.runs.entry(kind).or_insert_with(|| {
            let state = if is_paused { "is paused; `blrcfs resume` lets it go on" } else { "started" };
            log::info!("{} {state}", name(kind));
            self.last_id += 1;
            RunningJob { id: self.last_id, started, ..RunningJob::default() }
        });
        run.id
    }

    /// After a command, plans may be out of date, and a job that is about to finish should look again.
    pub fn note_command(&mut self) {
        (self.try_afresh, self.has_new_command) = (true, true);
    }

    /// Most urgent first.
    pub fn running(&self) -> Vec<(JobKind, u64)> {
        self.runs.iter().map(|(kind, run)| (*kind, run.id)).collect()
    }

    pub fn is_running(&self, id: u64) -> bool {
        self.runs.values().any(|run| run.id == id)
    }

    fn with(&mut self, id: u64, change: impl FnOnce(&mut RunningJob)) {
        self.runs.values_mut().find(|run| run.id == id).map(change);
    }

    pub fn set_left(&mut self, id: u64, done_at_least: u64, left: u64) {
        self.with(id, |run| {
            run.done = run.done.max(done_at_least);
            run.total = run.done + left;
        });
    }

    pub fn advance(&mut self, id: u64, bytes: u64, time: Duration) {
        self.with(id, |run| {
            run.done += bytes;
            run.total = run.total.max(run.done);
            run.timed = (run.timed.0 + bytes, run.timed.1 + time);
        });
    }

    /// For when its speed so far says nothing of the time left.
    pub fn forget_speed(&mut self, id: u64) {
        self.with(id, |run| run.timed = (0, Duration::ZERO));
    }

    pub fn add_reads(&mut self, id: u64, reads: impl Iterator<Item = (DiskIndex, u64)>) {
        self.with(id, |run| {
            reads.filter(|(_, bytes)| *bytes > 0).for_each(|(disk, bytes)| *run.read.entry(disk).or_default() += bytes)
        });
    }

    pub fn set_waiting(&mut self, id: u64, wait: Option<Wait>) {
        self.with(id, |run| run.wait = wait);
    }

    pub fn end(&mut self, id: u64, outcome: Outcome, Findings { error, scrub, skipped }: Findings, now: Duration) {
        let Some((kind, run)) = self.runs.extract_if(.., |_, run| run.id == id).next() else { return };
        log::debug!("{} ended: {outcome:?} {error:?}", name(kind));
        let seconds = now.saturating_sub(run.started).as_secs();
        let reads = run.read.into_iter().map(|(disk, bytes)| DiskRead { index: disk.get(), bytes }).collect();
        self.ended.push_back(EndedJob { id, kind, outcome, error, seconds, reads, scrub, skipped });
        self.ended.drain(..self.ended.len().saturating_sub(ENDED_JOBS_KEPT));
    }

    pub fn jobs(&self, paused: &BTreeSet<JobKind>) -> Vec<Job> {
        let job = |(&kind, run): (&JobKind, &RunningJob)| {
            let (paused, (bytes, time)) = (paused.contains(&kind), run.timed);
            let is_moving = !paused && run.wait.is_none() && bytes > 0;
            let seconds_left =
                is_moving.then(|| ((run.total - run.done) as f64 / bytes as f64 * time.as_secs_f64()).ceil() as u64);
            Job {
                id: run.id,
                kind,
                done_bytes: run.done,
                total_bytes: run.total,
                seconds_left,
                paused,
                waiting_for: run.wait.as_ref().map(|wait| wait.what.clone()),
                needs_room: run.wait.as_ref().is_some_and(|wait| wait.is_room),
            }
        };
        self.runs.iter().map(job).collect()
    }

    pub fn ended(&self) -> Vec<EndedJob> {
        self.ended.iter().cloned().collect()
    }

    pub fn state_of(&self, id: u64, paused: &BTreeSet<JobKind>) -> Option<JobState> {
        let jobs = self.jobs(paused);
        let Some(at) = jobs.iter().position(|job| job.id == id) else {
            return self.ended.iter().find(|job| job.id == id).cloned().map(JobState::Ended);
        };
        let ahead = jobs[..at].iter().find(|job| !job.paused && job.waiting_for.is_none());
        let turn = ahead.map(|ahead| match (ahead.kind, jobs[at].kind) {
            // A disk that was just added lacks the catalog, and nothing has been lost.
            (JobKind::Rebuild, JobKind::Rebalance) => {
                "every disk to get the catalog, and any data that it lacks".into()
            }
            (kind, _) => format!("{} to finish", name(kind)),
        });
        let waiting_for = jobs[at].waiting_for.clone().or(turn);
        Some(JobState::Running(Job { waiting_for, ..jobs[at].clone() }))
    }

    pub fn is_first_evacuation(&mut self, segment: SegmentNumber, epoch: MembershipEpoch) -> bool {
        if self.evacuated.1 != epoch {
            self.evacuated = (BTreeSet::new(), epoch);
        }
        self.evacuated.0.insert(segment)
    }
}

fn name(kind: JobKind) -> &'static str {
    match kind {
        JobKind::Rebuild => "the rebuild",
        JobKind::Remove => "the removal",
        JobKind::Recode => "the recode",
        JobKind::Encrypt => "the encryption",
        JobKind::Rebalance => "the rebalance",
        JobKind::Scrub => "the scrub",
        JobKind::Defrag => "the defrag",
    }
}
