//! Work that nobody waits for: rebuilding, draining, recoding, rebalancing, scrubbing, cleaning,
//! defragmenting, packing whole files.
//!
//! No job keeps a list of its own on disk. What is left to do follows from the members and the
//! segments, so a job resumes after a crash by looking again. Jobs take turns on one thread, the
//! most urgent first, and one that has to wait lets the next go ahead.

mod clean;
mod commands;
mod defrag;
mod pace;
mod rebuild;
mod registry;
mod reshape;
mod scrub;
mod skips;
mod whole;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::catalog::Catalog;
use crate::error::Error;
use crate::fs::{Fs, Ino, Note};
use crate::locks::{Mutex, Turn};
use crate::status::{JobKind, Outcome};
use crate::store::{DiskIndex, DiskSet, Halt, MembershipEpoch, Role, SegmentNumber, Store};
use crate::text::escape_path;
use defrag::{DefragState, Sweep};
use pace::Pacer;
use registry::{Findings, JobRegistry, Wait};

const KINDS: [JobKind; 6] =
    [JobKind::Rebuild, JobKind::Remove, JobKind::Recode, JobKind::Rebalance, JobKind::Scrub, JobKind::Defrag];
/// A job that waits is tried again this often, and whenever a disk comes or goes.
const RETRY_AFTER: Duration = Duration::from_secs(5);
const PATIENCE_MIN: Duration = Duration::from_secs(1);

pub struct Upkeep {
    catalog: Arc<Catalog>,
    store: Arc<Store>,
    fs: Arc<Fs>,
    /// When the volume was made, in seconds since 1970.
    born: u64,
    defrag: Mutex<DefragState>,
    waiting_bytes: Mutex<Option<u64>>,
    work: Turn<Work>,
    /// Taken while a command or the end of a job changes what is to be done.
    commands: Turn<()>,
    registry: Mutex<JobRegistry>,
    stopping: AtomicBool,
}

#[derive(Default)]
struct Work {
    epoch: MembershipEpoch,
    /// By job id.
    plans: BTreeMap<u64, Plan>,
    /// Segments that could not be rebuilt with the disks that are here.
    beyond_repair: BTreeSet<SegmentNumber>,
    /// When to look for segments to clean again, and the version last found clean.
    clean_at: Duration,
    clean_version: u64,
    /// How far the damaged data has been tried again since the disks changed.
    recheck_from: Option<u64>,
    /// When to try defragmenting unasked again, after trouble.
    defrag_at: Duration,
    whole: whole::Unasked,
}

/// The rest of one job, worked out anew when it runs out or the disks change.
#[derive(Default)]
struct Plan {
    tasks: VecDeque<Task>,
    /// Segments that hold unreadable data.
    stuck: BTreeSet<SegmentNumber>,
    /// The disks that a rebuild has been filling, or whose own files a scrub could not check.
    disks: DiskSet,
    partly: BTreeMap<SegmentNumber, scrub::Partly>,
    sweep: Option<Sweep>,
    passes: whole::Passes,
    /// A root says what they lack.
    is_on_record: bool,
    /// When a rate limit next lets it go on, and when to try again after waiting.
    limit: pace::Limit,
    retry_at: Duration,
    /// How long the next turn goes on although a rescan is due. It doubles with each turn that one cuts
    /// short for no lost shard, so that false alarms cannot keep a job from getting on.
    patience: Duration,
}

#[derive(Clone, Copy)]
struct Task {
    segment: SegmentNumber,
    /// For a rebalance, the disk to move a shard from and the one to move it to.
    between: (DiskIndex, DiskIndex),
}

impl Task {
    fn of(segment: SegmentNumber) -> Task {
        Task { segment, between: Default::default() }
    }
}

/// Why a turn ended without getting on.
enum Stop {
    Halted,
    Waiting(Wait),
    /// It must not start again until something changes.
    Failed(String),
    /// It has done all that it could, and nothing will start it again for what is left.
    Broken(String),
}

impl Stop {
    fn wait_for(what: impl Into<String>) -> Stop {
        Stop::Waiting(Wait { what: what.into(), is_room: false })
    }

    fn wait_for_room(what: impl Into<String>) -> Stop {
        Stop::Waiting(Wait { what: what.into(), is_room: true })
    }
}

impl From<Halt> for Stop {
    fn from(_: Halt) -> Stop {
        Stop::Halted
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        match error {
            Error::Full => Stop::wait_for_room("room on the disks"),
            Error::TooFewDisks => Stop::wait_for("the disks that are away"),
            Error::OutOfMemory | Error::Refused(_) => Stop::wait_for(format!("another try ({error})")),
            Error::ReadOnly | Error::Unreadable | Error::Corrupt(_) => Stop::Failed(error.to_string()),
        }
    }
}

enum Progress {
    Worked,
    Finished,
    /// The same, with something to tell.
    Reported(Findings),
}

impl Upkeep {
    pub fn new(catalog: Arc<Catalog>, fs: Arc<Fs>) -> Upkeep {
        let store = catalog.store.clone();
        let born = fs.attributes(Ino::ROOT).ok().and_then(|root| root.born.seconds().try_into().ok());
        let upkeep = Upkeep {
            born: born.unwrap_or(store.jobs.get().scrub_clock),
            catalog,
            store,
            fs,
            defrag: Mutex::default(),
            waiting_bytes: Mutex::default(),
            work: Turn::default(),
            commands: Turn::default(),
            registry: Mutex::default(),
            stopping: false.into(),
        };
        upkeep.load_defrag();
        upkeep.registry.lock().owes_scrub = upkeep.fs.note(Note::FailedScrub).unwrap_or(false);
        match upkeep.post_jobs(&BTreeSet::new()).into_iter().find(|(kind, _)| *kind == JobKind::Rebuild) {
            Some((_, id)) => upkeep.show_rebuild_progress(id),
            None => upkeep.forget_rebuild(),
        }
        upkeep
    }

    /// Ends the turn under way soon. The jobs stay on record.
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    /// Undoes `stop`. First runs `change`, which may turn the volume read-only or writable, while no
    /// command is under way.
    pub fn restart_after<T>(&self, change: impl FnOnce() -> T) -> T {
        let _command = self.commands.take();
        let outcome = change();
        let wait = || Wait { what: "the volume to be remounted writable".into(), is_room: false };
        let mut registry = self.registry.lock();
        for (_, id) in registry.running() {
            registry.set_waiting(id, self.catalog.is_read_only().then(wait));
        }
        registry.try_afresh = true;
        self.stopping.store(false, SeqCst);
        outcome
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Takes one turn. Returns whether there may be more to do at once.
    pub fn step(&self) -> bool {
        let work = &mut *self.work.take();
        let lost_shards = self.store.rescanner.rescan();
        let epoch = self.store.members.epoch();
        let is_new_epoch = std::mem::replace(&mut work.epoch, epoch) != epoch;
        if is_new_epoch || lost_shards || std::mem::take(&mut self.registry.lock().try_afresh) {
            work.beyond_repair.clear();
            work.whole.restart();
            for plan in work.plans.values_mut() {
                *plan = Plan { disks: plan.disks, partly: std::mem::take(&mut plan.partly), ..Plan::default() };
            }
            self.registry.lock().held.clear();
        }
        // A little at each step, so that a long list holds up no rebuild.
        if let Some(from) = if is_new_epoch { Some(0) } else { work.recheck_from } {
            let next = self.catalog.heap.recheck_damage(from);
            let next = next.inspect_err(|error| log::warn!("could not try the damaged data again: {error}"));
            work.recheck_from = next.ok().flatten();
        }
        if self.catalog.is_read_only() {
            return work.recheck_from.is_some();
        }
        if is_new_epoch {
            self.store.pages.retry_lost();
        }
        self.schedule_scrub();
        self.mark_broken_files();
        let jobs = self.post_jobs(&work.beyond_repair);
        work.plans.retain(|id, _| jobs.iter().any(|(_, job)| job == id));
        jobs.into_iter().any(|(kind, id)| self.take_turn(work, kind, id))
            || work.recheck_from.is_some()
            || self.defrag_unasked(work)
            || self.lay_out_unasked(&mut work.whole)
            || self.clean(work)
    }

    /// Puts every job that is called for in the registry, and returns those on it.
    fn post_jobs(&self, beyond_repair: &BTreeSet<SegmentNumber>) -> Vec<(JobKind, u64)> {
        // The status of a volume that is not mounted shows them too.
        let is_unmounted = self.store.context.options.inspect;
        // A command under way posts its own job, once that is durable.
        if let Some(_command) = self.commands.try_take().filter(|_| is_unmounted || !self.catalog.is_read_only()) {
            for kind in KINDS.into_iter().filter(|&kind| self.is_called_for(kind, beyond_repair)) {
                let (is_paused, mut registry) = (self.store.jobs.get().paused.contains(&kind), self.registry.lock());
                if !registry.held.contains(&kind) {
                    let id = registry.post(kind, self.store.context.host.uptime(), is_paused);
                    if is_unmounted {
                        registry
                            .set_waiting(id, Some(Wait { what: "the volume to be mounted".into(), is_room: false }));
                    }
                }
            }
        }
        self.registry.lock().running()
    }

    fn is_called_for(&self, kind: JobKind, beyond_repair: &BTreeSet<SegmentNumber>) -> bool {
        let (members, jobs) = (self.store.members.view(), self.store.jobs.get());
        match kind {
            JobKind::Rebuild => rebuild::lacking(&self.store.segments.read(), members.responsive())
                .any(|segment| !beyond_repair.contains(&segment.number())),
            JobKind::Remove => !members.with_role(Role::Leaving).is_empty(),
            JobKind::Recode => jobs.recode_from.is_some(),
            JobKind::Rebalance => jobs.rebalance,
            JobKind::Scrub => jobs.scrub_progress.is_some(),
            JobKind::Defrag => !self.defrag.lock().roots.is_empty(),
        }
    }

    fn take_turn(&self, work: &mut Work, kind: JobKind, id: u64) -> bool {
        let plan = work.plans.entry(id).or_default();
        if self.store.jobs.get().paused.contains(&kind) || self.store.context.host.uptime() < plan.retry_at {
            return false;
        }
        let pacer = &mut Pacer::new(self, Some((kind, id)), plan.limit, plan.patience);
        let ready = pacer.begin_turn().map_err(Stop::from).and_then(|()| Ok(self.store.allocator.check_writable()?));
        let turn = ready.and_then(|()| match kind {
            JobKind::Rebuild => self.rebuild(plan, &mut work.beyond_repair, pacer),
            JobKind::Remove => self.drain(plan, pacer),
            JobKind::Recode => self.recode_some(plan, pacer),
            JobKind::Rebalance => self.rebalance(plan, pacer),
            JobKind::Scrub => self.scrub_some(plan, pacer),
            JobKind::Defrag => self.defrag_some(plan, pacer),
        });
        plan.limit = pacer.end_turn();
        let turn = match turn {
            Err(Stop::Failed(_) | Stop::Broken(_)) => self.await_retrying_disk().and(turn),
            turn => turn,
        };
        let turn = turn.and_then(|turn| match turn {
            Progress::Finished => self.finish(kind, id, Findings::default(), &work.beyond_repair),
            Progress::Reported(findings) => self.finish(kind, id, findings, &work.beyond_repair),
            Progress::Worked => Ok(()),
        });
        plan.patience = match turn {
            Err(Stop::Halted) if self.store.rescanner.is_due() && !pacer.is_recalled() => {
                plan.patience.saturating_mul(2).max(PATIENCE_MIN)
            }
            Ok(()) => Duration::ZERO,
            Err(_) => plan.patience,
        };
        let (now, mut registry) = (self.store.context.host.uptime(), self.registry.lock());
        registry.set_waiting(id, None);
        match turn {
            Ok(()) => {}
            Err(Stop::Halted) => plan.tasks.clear(),
            Err(Stop::Waiting(wait)) => {
                (plan.tasks, plan.retry_at) = (VecDeque::new(), now + RETRY_AFTER);
                registry.set_waiting(id, Some(wait));
                return false;
            }
            Err(Stop::Failed(reason)) => {
                registry.held.insert(kind);
                registry.end(id, Outcome::Failed, Findings::failure(reason), now);
            }
            Err(Stop::Broken(reason)) => registry.end(id, Outcome::Failed, Findings::failure(reason), now),
        }
        true
    }

    fn await_retrying_disk(&self) -> Result<(), Stop> {
        match self.store.members.view().retrying() {
            Some(drive) => Err(Stop::wait_for(format!("{} to get past a read", escape_path(drive.path())))),
            None => Ok(()),
        }
    }

    /// A job is reported done only once that is durable, and if no command has given it more.
    fn finish(
        &self,
        kind: JobKind,
        id: u64,
        findings: Findings,
        beyond_repair: &BTreeSet<SegmentNumber>,
    ) -> Result<(), Stop> {
        let _command = self.commands.take();
        if std::mem::take(&mut self.registry.lock().has_new_command) || !self.registry.lock().is_running(id) {
            return Ok(());
        }
        let outcome = if findings.error.is_some() { Outcome::Failed } else { Outcome::Done };
        match kind {
            JobKind::Rebuild | JobKind::Remove if self.is_called_for(kind, beyond_repair) => return Ok(()),
            JobKind::Rebuild => self.forget_rebuild(),
            JobKind::Remove => {}
            JobKind::Recode => self.store.jobs.change(|jobs| jobs.recode_from = None),
            JobKind::Rebalance => self.store.jobs.change(|jobs| jobs.rebalance = false),
            JobKind::Scrub => self.end_scrub(outcome),
            JobKind::Defrag => self.defrag.lock().roots.clear(),
        }
        self.save_defrag()?;
        self.catalog.committer.commit_and_purge()?;
        self.registry.lock().end(id, outcome, findings, self.store.context.host.uptime());
        Ok(())
    }
}
