//! Finding the jobs that are called for, and giving each its turn.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::context::{JobContext, RETRY_AFTER, Stop};
use super::encrypt::Encrypt;
use super::job::{Job, Limit, Pacer, Progress};
use super::mover::{
    AutoCompress, AutoDefrag, AutoLayout, Cleaner, Defrag, IdleMover, Passes, Purpose, mark_broken_files,
};
use super::rebuild::{self, Rebuild};
use super::registry::{Findings, Wait};
use super::repair::repair_next;
use super::reshape::{Rebalance, Recode, Remove};
use super::scrub::{self, Scrub, ScrubSchedule};
use crate::catalog::Catalog;
use crate::fs::Fs;
use crate::locks::JobLock;
use crate::status::{JobKind, Outcome};
use crate::store::{MembershipEpoch, Role, admin};

const KINDS: [JobKind; 7] = [
    JobKind::Rebuild,
    JobKind::Remove,
    JobKind::Recode,
    JobKind::Rebalance,
    JobKind::Scrub,
    JobKind::Defrag,
    JobKind::Encrypt,
];
const PATIENCE_MIN: Duration = Duration::from_secs(1);

pub struct Upkeep {
    pub(super) cx: JobContext,
    pub(super) scrubs: ScrubSchedule,
    /// Has `step` called soon, since a command has given it something to do.
    pub(super) wake: Box<dyn Fn() + Send + Sync>,
    work: JobLock<Work>,
}

struct Work {
    epoch: MembershipEpoch,
    /// By job id.
    plans: BTreeMap<u64, Plan>,
    /// How far the damaged data has been tried again since the disks changed.
    recheck_from: Option<u64>,
    mover: IdleMover,
}

struct Plan {
    job: Box<dyn Job>,
    timing: Timing,
}

#[derive(Default)]
struct Timing {
    /// When a rate limit next lets it go on, and when to try again after waiting.
    limit: Limit,
    retry_at: Duration,
    /// How long the next turn goes on although a rescan is due. It doubles with each turn that one cuts
    /// short for no lost shard, so that false alarms cannot keep a job from getting on.
    patience: Duration,
}

fn new_job(kind: JobKind) -> Box<dyn Job> {
    match kind {
        JobKind::Rebuild => Box::new(Rebuild::default()),
        JobKind::Remove => Box::new(Remove::default()),
        JobKind::Recode => Box::new(Recode::default()),
        JobKind::Rebalance => Box::new(Rebalance::default()),
        JobKind::Encrypt => Box::new(Encrypt::default()),
        JobKind::Scrub => Box::new(Scrub::default()),
        JobKind::Defrag => Box::new(Defrag::default()),
    }
}

impl Upkeep {
    pub fn new(catalog: Arc<Catalog>, fs: Arc<Fs>, wake: impl Fn() + Send + Sync + 'static) -> Upkeep {
        let cx = JobContext::new(catalog, fs);
        let mover = IdleMover::new(vec![
            Box::new(AutoCompress::default()),
            Box::new(AutoDefrag),
            Box::new(AutoLayout::default()),
            Box::new(Cleaner::default()),
        ]);
        let work = Work { epoch: MembershipEpoch::default(), plans: BTreeMap::new(), recheck_from: None, mover };
        let upkeep = Upkeep { scrubs: ScrubSchedule::load(&cx), cx, wake: Box::new(wake), work: JobLock::new(work) };
        match upkeep.post_jobs().into_iter().find(|(kind, _)| *kind == JobKind::Rebuild) {
            Some((_, id)) => rebuild::show_progress(&upkeep.cx, id),
            None => rebuild::forget_total(&upkeep.cx),
        }
        upkeep
    }

    /// Repairs one piece of the damage that readers met. Returns whether there was any.
    pub fn repair_next(&self) -> bool {
        repair_next(&self.cx)
    }

    /// Takes the pass over whole files that would come in a while. What it cannot do is left to that one.
    pub(super) fn lay_out_now(&self) {
        let cx = &self.cx;
        if cx.store.options().auto_defrag && cx.jobs().is_empty() && cx.check_full_width().is_ok() {
            let (work, mut passes) = (&mut *self.work.take(), Passes::default());
            work.mover.start_afresh();
            while matches!(passes.lay_out(cx, Purpose::Defrag, &[], &mut Pacer::automatic(cx)), Ok(false)) {}
        }
    }

    /// Saves what only memory knows, ahead of the last commit.
    pub fn prepare_to_close(&self) {
        mark_broken_files(&self.cx);
    }

    /// Ends the turn under way soon. The jobs stay on record.
    pub fn stop(&self) {
        self.cx.set_stopping(true);
    }

    /// Undoes `stop`. First runs `change`, which may turn the volume read-only or writable, while no
    /// command is under way.
    pub fn restart_after<T>(&self, change: impl FnOnce() -> T) -> T {
        let _command = self.cx.commands.take();
        let outcome = change();
        let wait = || Wait { what: "the volume to be remounted writable".into(), is_room: false };
        let mut registry = self.cx.registry.lock();
        for (_, id) in registry.running() {
            registry.set_waiting(id, self.cx.catalog.is_read_only().then(wait));
        }
        registry.try_afresh = true;
        self.cx.set_stopping(false);
        outcome
    }

    pub fn is_stopping(&self) -> bool {
        self.cx.is_stopping()
    }

    /// Takes one turn. Returns whether there may be more to do at once.
    pub fn step(&self) -> bool {
        let cx = &self.cx;
        let work = &mut *self.work.take();
        let lost_shards = cx.store.rescan();
        let epoch = cx.store.epoch();
        let is_new_epoch = std::mem::replace(&mut work.epoch, epoch) != epoch;
        if is_new_epoch || lost_shards || std::mem::take(&mut cx.registry.lock().try_afresh) {
            work.mover.start_afresh();
            for plan in work.plans.values_mut() {
                plan.job.start_afresh();
                plan.timing = Timing::default();
            }
            cx.registry.lock().beyond_repair.clear();
            cx.registry.lock().held.clear();
        }
        // A little at each step, so that a long list holds up no rebuild.
        if let Some(from) = if is_new_epoch { Some(0) } else { work.recheck_from } {
            let next = cx.catalog.heap.recheck_damage(from);
            let next = next.inspect_err(|error| log::warn!("could not try the damaged data again: {error}"));
            work.recheck_from = next.ok().flatten();
        }
        if cx.catalog.is_read_only() {
            return work.recheck_from.is_some();
        }
        if is_new_epoch {
            cx.store.retry_lost_pages();
        }
        if self.scrubs.is_due(cx) {
            scrub::begin(cx);
        }
        mark_broken_files(cx);
        let jobs = self.post_jobs();
        work.plans.retain(|id, _| jobs.iter().any(|(_, job)| job == id));
        jobs.into_iter().any(|(kind, id)| self.take_turn(work, kind, id))
            || work.recheck_from.is_some()
            || work.mover.step(cx)
    }

    /// Puts every job that is called for in the registry, and returns those on it.
    fn post_jobs(&self) -> Vec<(JobKind, u64)> {
        let cx = &self.cx;
        // The status of a volume that is not mounted shows them too.
        let is_unmounted = cx.store.mount_options().inspect;
        // A command under way posts its own job, once that is durable.
        if let Some(_command) = cx.commands.try_take().filter(|_| is_unmounted || !cx.catalog.is_read_only()) {
            for kind in KINDS.into_iter().filter(|&kind| self.is_called_for(kind)) {
                let (is_paused, mut registry) = (cx.store.jobs().get().paused.contains(&kind), cx.registry.lock());
                if !registry.held.contains(&kind) {
                    let id = registry.post(kind, cx.store.uptime(), is_paused);
                    if is_unmounted {
                        registry
                            .set_waiting(id, Some(Wait { what: "the volume to be mounted".into(), is_room: false }));
                    }
                }
            }
        }
        cx.registry.lock().running()
    }

    fn is_called_for(&self, kind: JobKind) -> bool {
        let cx = &self.cx;
        let (members, jobs) = (cx.store.members(), cx.store.jobs().get());
        match kind {
            JobKind::Rebuild => rebuild::is_called_for(cx),
            JobKind::Remove => !members.with_role(Role::Leaving).is_empty(),
            JobKind::Recode => jobs.recode_from.is_some(),
            JobKind::Rebalance => jobs.rebalance,
            JobKind::Encrypt => members.is_being_encrypted(),
            JobKind::Scrub => jobs.scrub_progress.is_some(),
            JobKind::Defrag => !cx.defrag_queue.roots().is_empty(),
        }
    }

    fn take_turn(&self, work: &mut Work, kind: JobKind, id: u64) -> bool {
        let cx = &self.cx;
        let new = || Plan { job: new_job(kind), timing: Timing::default() };
        let Plan { job, timing } = work.plans.entry(id).or_insert_with(new);
        if cx.store.jobs().get().paused.contains(&kind) || cx.store.uptime() < timing.retry_at {
            return false;
        }
        let pacer = &mut Pacer::new(cx, Some((kind, id)), timing.limit, timing.patience);
        let ready = pacer.begin_turn().map_err(Stop::from).and_then(|()| Ok(cx.store.check_writable()?));
        let turn = ready.and_then(|()| job.step(cx, pacer));
        timing.limit = pacer.end_turn();
        let turn = match turn {
            Err(Stop::Failed(_) | Stop::Broken(_)) => cx.await_retrying_disk().and(turn),
            turn => turn,
        };
        let turn = turn.and_then(|turn| match turn {
            Progress::Finished(findings) => self.finish(kind, id, findings),
            Progress::Worked => Ok(()),
        });
        timing.patience = match turn {
            Err(Stop::Halted) if cx.store.is_rescan_due() && !pacer.is_recalled() => {
                timing.patience.saturating_mul(2).max(PATIENCE_MIN)
            }
            Ok(()) => Duration::ZERO,
            Err(_) => timing.patience,
        };
        let (now, mut registry) = (cx.store.uptime(), cx.registry.lock());
        let failure = |reason| Findings { error: Some(reason), ..Findings::default() };
        registry.set_waiting(id, None);
        match turn {
            Ok(()) => {}
            Err(Stop::Halted) => job.drop_tasks(),
            Err(Stop::Waiting(wait)) => {
                job.drop_tasks();
                timing.retry_at = now + RETRY_AFTER;
                registry.set_waiting(id, Some(wait));
                return false;
            }
            Err(Stop::Failed(reason)) => {
                registry.held.insert(kind);
                registry.end(id, Outcome::Failed, failure(reason), now);
            }
            Err(Stop::Broken(reason)) => registry.end(id, Outcome::Failed, failure(reason), now),
        }
        true
    }

    /// A job is reported done only once that is durable, and if no command has given it more.
    fn finish(&self, kind: JobKind, id: u64, findings: Findings) -> Result<(), Stop> {
        let cx = &self.cx;
        let _command = cx.commands.take();
        if std::mem::take(&mut cx.registry.lock().has_new_command) || !cx.registry.lock().is_running(id) {
            return Ok(());
        }
        let outcome = if findings.error.is_some() { Outcome::Failed } else { Outcome::Done };
        if matches!(kind, JobKind::Rebuild | JobKind::Remove) && self.is_called_for(kind) {
            return Ok(());
        }
        self.clear_record(kind, outcome);
        cx.defrag_queue.save(&cx.store, &cx.fs)?;
        cx.catalog.committer.commit_and_purge()?;
        cx.registry.lock().end(id, outcome, findings, cx.store.uptime());
        Ok(())
    }

    /// Forgets what was kept for a job that has ended. The caller holds the lock for commands.
    pub(super) fn clear_record(&self, kind: JobKind, outcome: Outcome) {
        let cx = &self.cx;
        match kind {
            JobKind::Rebuild => rebuild::forget_total(cx),
            JobKind::Remove => {}
            JobKind::Recode => cx.store.jobs().change(|jobs| jobs.recode_from = None),
            JobKind::Rebalance => cx.store.jobs().change(|jobs| jobs.rebalance = false),
            JobKind::Encrypt => admin::finish_encrypting(&cx.store),
            JobKind::Scrub => self.scrubs.end(cx, outcome),
            JobKind::Defrag => cx.defrag_queue.clear(),
        }
    }
}
