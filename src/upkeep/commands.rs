//! The commands that start and steer jobs. Each checks all that it can before changing anything,
//! and returns once its change is durable.

use std::path::{Path, PathBuf};

use super::Upkeep;
use super::rebuild::lacking;
use crate::code::Code;
use crate::error::{Error, Result, refuse};
use crate::fs::Ino;
use crate::locks::TurnGuard;
use crate::status::{EndedJob, Job, JobKind, JobState, Layout, Outcome};
use crate::store::admin::{self, DiskName};
use crate::store::{CodeRecord, DiskSet, Features, Role, Rooms, Segment};
use crate::units::format_bytes;

/// Refuses unless these disks could hold `used` bytes under this code.
fn check_fit(rooms: &Rooms, code: &Code, disks: DiskSet, used: u64, remedy: &str) -> Result<()> {
    let (count, n) = (disks.len(), code.n());
    if count < n {
        refuse!(
            "the code {} needs {n} disks and there would be {count}; add {} more, or {remedy}",
            code.spec(),
            n - count
        );
    }
    if (disks & rooms.responsive()).len() < n {
        let away: Vec<String> = (disks - rooms.responsive()).iter().map(|disk| rooms.members().name(disk)).collect();
        refuse!("the code {} needs {n} disks online; first reconnect or replace {}", code.spec(), away.join(", "));
    }
    let capacity = rooms.capacity_of(code, disks);
    if capacity < used {
        refuse!(
            "there would be room for {} and the volume holds {}; delete {}, add a disk, or {remedy}",
            format_bytes(capacity),
            format_bytes(used),
            format_bytes(used - capacity)
        );
    }
    Ok(())
}

impl Upkeep {
    /// No other command, and no change to or from read-only, comes while this is held.
    pub fn begin_command(&self) -> Result<TurnGuard<'_, ()>> {
        let turn = self.commands.take();
        if self.catalog.is_read_only() { Err(Error::ReadOnly) } else { Ok(turn) }
    }

    fn begin_change_of_disks(&self) -> Result<TurnGuard<'_, ()>> {
        let turn = self.begin_command()?;
        self.store.allocator.check_writable()?;
        self.catalog.committer.commit_changes()?;
        Ok(turn)
    }

    fn commit_jobs(&self) -> Result<()> {
        self.save_defrag()?;
        self.catalog.committer.commit()
    }

    fn start(&self, kind: JobKind) -> Result<u64> {
        self.store.jobs.change(|jobs| jobs.paused.remove(&kind));
        self.commit_jobs()?;
        let mut registry = self.registry.lock();
        (registry.try_afresh, registry.has_new_command) = (true, true);
        Ok(registry.post(kind, self.store.context.host.uptime(), false))
    }

    /// Joins the scrub that is running, if there is one.
    pub fn scrub(&self) -> Result<u64> {
        // No member changes, so the commit in `start` is the only one needed.
        let _command = self.begin_command()?;
        self.store.allocator.check_writable()?;
        self.begin_scrub();
        self.store.rescanner.request_for_all();
        self.start(JobKind::Scrub)
    }

    pub fn replace(&self, old: &DiskName, new: &Path) -> Result<u64> {
        let _command = self.begin_change_of_disks()?;
        admin::replace_disk(&self.store, admin::find_member(&self.store, old)?, new)?;
        self.store.prober.probe_and_measure();
        self.start(JobKind::Rebuild)
    }

    /// Spares need no job.
    pub fn add(&self, dirs: &[PathBuf], spare: bool) -> Result<Option<u64>> {
        let _command = self.begin_change_of_disks()?;
        admin::add_disks(&self.store, dirs, if spare { Role::Spare } else { Role::Data })?;
        self.store.prober.probe_and_measure();
        if spare {
            return self.catalog.committer.commit().map(|()| None);
        }
        self.start(JobKind::Rebalance).map(Some)
    }

    pub fn remove(&self, disk: &DiskName) -> Result<u64> {
        let _command = self.begin_change_of_disks()?;
        let disk = admin::find_member(&self.store, disk)?;
        let members = self.store.members.view();
        let (code, rest) = (members.code(), members.with_role(Role::Data).without(disk));
        if members.with_role(Role::Spare).contains(disk) {
            let erase = admin::drop_member(&self.store, disk);
            self.catalog.committer.commit()?;
            erase.into_iter().for_each(|erase| erase());
        } else {
            let used = self.catalog.account.space().used;
            check_fit(&self.store.allocator.rooms(), code, rest, used, "first `blrcfs recode` to a code that fits")?;
            admin::set_role(&self.store, disk, Role::Leaving);
        }
        self.start(JobKind::Remove)
    }

    pub fn recode(&self, code: Code) -> Result<u64> {
        let _command = self.begin_change_of_disks()?;
        let (used, rooms) = (self.catalog.account.space().used, self.store.allocator.rooms());
        let members = rooms.members();
        check_fit(&rooms, &code, members.with_role(Role::Data), used, "choose another code with `blrcfs plan`")?;
        let (from, is_new) = (CodeRecord::of(members.code()), !members.is_current(&code));
        // The job goes on record first, so no commit can hold the new code without it.
        self.store.jobs.change(|jobs| jobs.recode_from = jobs.recode_from.take().filter(|_| !is_new).or(Some(from)));
        admin::set_code(&self.store, code);
        self.start(JobKind::Recode)
    }

    /// Joins the defrag that is running, if there is one.
    pub fn defrag(&self, root: Ino) -> Result<u64> {
        let _command = self.begin_command()?;
        self.store.allocator.check_writable()?;
        if !root.is_live() {
            refuse!("a snapshot is never rewritten; give a path outside `.blrcfs`");
        }
        self.add_defrag_root(root)?;
        self.start(JobKind::Defrag)
    }

    /// With `None` the directory follows the one above it again.
    pub fn set_layout(&self, directory: Ino, layout: Option<Layout>) -> Result<()> {
        let _command = self.begin_command()?;
        self.fs.check_may_set_layout(directory)?;
        if layout == Some(Layout::Whole) {
            self.store.allocator.check_writable()?;
            if admin::switch_on(&self.store, Features::WHOLE_FILES) {
                self.catalog.committer.commit()?;
                log::info!("the volume now uses whole files, so older releases will refuse it");
            }
            self.fs.note_whole_files();
        }
        if let Err(errno) = self.fs.set_layout(directory, layout) {
            refuse!("the layout cannot be set: {}; see `blrcfs status`", errno.desc());
        }
        // What a pass has planned may no longer be wanted.
        let registry = &mut *self.registry.lock();
        (registry.try_afresh, registry.has_new_command) = (true, true);
        Ok(())
    }

    pub fn job(&self, id: u64) -> Option<JobState> {
        let paused = self.store.jobs.get().paused;
        self.registry.lock().state_of(id, &paused)
    }

    /// The jobs in the registry, the one that is getting on first.
    pub fn jobs(&self) -> Vec<Job> {
        let paused = self.store.jobs.get().paused;
        let mut jobs = self.registry.lock().jobs(&paused);
        jobs.sort_by_key(|job| (job.paused, job.waiting_for.is_some()));
        jobs
    }

    pub fn ended_jobs(&self) -> Vec<EndedJob> {
        self.registry.lock().ended()
    }

    fn current_job(&self) -> Result<Job> {
        match self.jobs().into_iter().next() {
            Some(job) => Ok(job),
            None => refuse!("no job is running; `blrcfs status --json` lists the last ones"),
        }
    }

    /// An `add` begins by rebuilding the catalog on its disks, which nobody means to stop.
    fn job_to_cancel(&self) -> Result<Job> {
        let (current, responsive) = (self.current_job()?, self.store.members.view().responsive());
        let is_catching_up = current.kind == JobKind::Rebuild
            && lacking(&self.store.segments.read(), responsive).all(Segment::is_catalog);
        let rebalance = self.jobs().into_iter().find(|job| is_catching_up && job.kind == JobKind::Rebalance);
        Ok(rebalance.unwrap_or(current))
    }

    /// Pauses every job in the registry, since the next would otherwise take over the disks.
    pub fn pause(&self) -> Result<()> {
        let _command = self.begin_command()?;
        self.current_job()?;
        let jobs = self.jobs();
        self.store.jobs.change(|record| record.paused.extend(jobs.iter().map(|job| job.kind)));
        self.commit_jobs()
    }

    pub fn resume(&self) -> Result<()> {
        let _command = self.begin_command()?;
        if self.registry.lock().held.is_empty() {
            self.current_job()?;
        }
        self.store.jobs.change(|jobs| jobs.paused.clear());
        self.registry.lock().try_afresh = true;
        self.commit_jobs()
    }

    /// What has moved stays where it is. A rebuild starts again with `resume`, or when a disk
    /// comes or goes.
    pub fn cancel(&self) -> Result<()> {
        let _command = self.begin_command()?;
        let Job { kind, id, .. } = self.job_to_cancel()?;
        let (members, recode_from) = (self.store.members.view(), self.store.jobs.get().recode_from);
        let (leaving, disks) = (members.with_role(Role::Leaving), members.with_role(Role::Data).len());
        let earlier = recode_from.as_ref().and_then(CodeRecord::code).filter(|code| code.n() <= disks);
        match kind {
            JobKind::Rebuild => {
                self.registry.lock().held.insert(kind);
                self.forget_rebuild();
            }
            JobKind::Remove => leaving.iter().for_each(|disk| admin::set_role(&self.store, disk, Role::Data)),
            JobKind::Recode => {
                earlier.into_iter().for_each(|code| admin::set_code(&self.store, code));
                self.store.jobs.change(|jobs| jobs.recode_from = None);
            }
            JobKind::Rebalance => self.store.jobs.change(|jobs| jobs.rebalance = false),
            JobKind::Scrub => self.end_scrub(Outcome::Cancelled),
            JobKind::Defrag => self.defrag.lock().roots.clear(),
        }
        self.store.jobs.change(|jobs| jobs.paused.remove(&kind));
        self.registry.lock().end(id, Outcome::Cancelled, Default::default(), self.store.context.host.uptime());
        self.commit_jobs()?;
        // An open segment of the code that was given up would go on counting against `tolerates`.
        if kind == JobKind::Recode { self.catalog.mover.seal() } else { Ok(()) }
    }
}
