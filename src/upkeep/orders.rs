//! The commands that start and steer jobs. Each checks all that it can before changing anything,
//! and returns once its change is durable.

use std::path::{Path, PathBuf};

use parking_lot::MutexGuard;

use super::Upkeep;
use crate::code::Code;
use crate::error::{Error, Result, refuse};
use crate::status::{EndedJob, Job, JobKind, JobState, Outcome};
use crate::store::{CodeRecord, DiskName, Role, State, ones};
use crate::units::format_bytes;

/// Refuses unless these disks could hold `used` bytes under this code.
fn check_fit(state: &State, code: &Code, slots: u64, used: u64, remedy: &str) -> Result<()> {
    let (count, n) = (slots.count_ones() as usize, code.n());
    if count < n {
        refuse!(
            "the code {} needs {n} disks and there would be {count}; add {} more, or {remedy}",
            code.spec(),
            n - count
        );
    }
    if ((slots & state.online()).count_ones() as usize) < n {
        let away: Vec<String> = ones(slots & !state.online()).map(|slot| state.name(slot)).collect();
        refuse!("the code {} needs {n} disks online; first reconnect or replace {}", code.spec(), away.join(", "));
    }
    let capacity = state.capacity_of(code, slots);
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
    fn lock_orders(&self) -> Result<MutexGuard<'_, ()>> {
        let orders = self.orders.lock();
        if self.catalog.is_read_only() { Err(Error::ReadOnly) } else { Ok(orders) }
    }

    fn take_orders(&self) -> Result<MutexGuard<'_, ()>> {
        let orders = self.lock_orders()?;
        self.catalog.commit()?;
        Ok(orders)
    }

    fn start(&self, kind: JobKind) -> Result<u64> {
        self.store.change_agenda(|agenda| agenda.paused.remove(&kind));
        self.catalog.commit()?;
        let mut board = self.board.lock();
        (board.try_afresh, board.has_new_orders) = (true, true);
        Ok(board.post(kind, self.store.host.uptime()))
    }

    /// Joins the scrub that is running, if there is one.
    pub fn scrub(&self) -> Result<u64> {
        // No member changes, so the commit in `start` is the only one needed.
        let _orders = self.lock_orders()?;
        self.store.state().check_writable()?;
        self.begin_scrub();
        self.store.doubt_disks();
        self.start(JobKind::Scrub)
    }

    pub fn replace(&self, old: &DiskName, new: &Path) -> Result<u64> {
        let _orders = self.take_orders()?;
        self.store.replace_disk(self.store.find_member(old)?, new)?;
        self.store.settle_in();
        self.start(JobKind::Rebuild)
    }

    /// Spares need no job.
    pub fn add(&self, dirs: &[PathBuf], spare: bool) -> Result<Option<u64>> {
        let _orders = self.take_orders()?;
        self.store.add_disks(dirs, if spare { Role::Spare } else { Role::Data })?;
        self.store.settle_in();
        if spare {
            return self.catalog.commit().map(|()| None);
        }
        self.start(JobKind::Rebalance).map(Some)
    }

    pub fn remove(&self, disk: &DiskName) -> Result<u64> {
        let _orders = self.take_orders()?;
        let slot = self.store.find_member(disk)?;
        let state = self.store.state();
        let (role, code, rest) =
            (state.members()[&slot].role, state.code().clone(), state.slots_with(Role::Data) & !(1 << slot));
        drop(state);
        if role == Role::Spare {
            let erase = self.store.drop_member(slot);
            self.catalog.commit()?;
            erase.into_iter().for_each(|erase| erase());
        } else {
            let used = self.catalog.space().used;
            check_fit(&self.store.state(), &code, rest, used, "first `blrcfs recode` to a code that fits")?;
            self.store.set_role(slot, Role::Leaving);
        }
        self.start(JobKind::Remove)
    }

    pub fn recode(&self, code: Code) -> Result<u64> {
        let _orders = self.take_orders()?;
        let (used, state) = (self.catalog.space().used, self.store.state());
        check_fit(&state, &code, state.slots_with(Role::Data), used, "choose another code with `blrcfs plan`")?;
        let (from, is_new) = (CodeRecord::of(state.code()), !state.is_current(&code));
        drop(state);
        // The job goes on record first, so no commit can hold the new code without it.
        self.store
            .change_agenda(|agenda| agenda.recode_from = agenda.recode_from.take().filter(|_| !is_new).or(Some(from)));
        self.store.set_code(code);
        self.start(JobKind::Recode)
    }

    pub fn job(&self, id: u64) -> Option<JobState> {
        let paused = self.store.state().agenda().paused.clone();
        self.board.lock().state_of(id, &paused)
    }

    /// The jobs on the board, the one that is getting on first.
    pub fn jobs(&self) -> Vec<Job> {
        let paused = self.store.state().agenda().paused.clone();
        let mut jobs = self.board.lock().jobs(&paused);
        jobs.sort_by_key(|job| (job.paused, job.waiting_for.is_some()));
        jobs
    }

    pub fn ended_jobs(&self) -> Vec<EndedJob> {
        self.board.lock().ended()
    }

    fn current_job(&self) -> Result<Job> {
        match self.jobs().into_iter().next() {
            Some(job) => Ok(job),
            None => refuse!("no job is running; `blrcfs status --json` lists the last ones"),
        }
    }

    /// Pauses every job on the board, since the next would otherwise take over the disks.
    pub fn pause(&self) -> Result<()> {
        let _orders = self.lock_orders()?;
        self.current_job()?;
        let jobs = self.jobs();
        self.store.change_agenda(|agenda| agenda.paused.extend(jobs.iter().map(|job| job.kind)));
        self.catalog.commit()
    }

    pub fn resume(&self) -> Result<()> {
        let _orders = self.lock_orders()?;
        if self.board.lock().held.is_empty() {
            self.current_job()?;
        }
        self.store.change_agenda(|agenda| agenda.paused.clear());
        self.board.lock().try_afresh = true;
        self.catalog.commit()
    }

    /// What has moved stays where it is. A rebuild starts again with `resume`, or when a disk
    /// comes or goes.
    pub fn cancel(&self) -> Result<()> {
        let _orders = self.lock_orders()?;
        let Job { kind, id, .. } = self.current_job()?;
        let state = self.store.state();
        let (leaving, disks) = (state.slots_with(Role::Leaving), state.slots_with(Role::Data).count_ones() as usize);
        let earlier = state.agenda().recode_from.as_ref().and_then(CodeRecord::code).filter(|code| code.n() <= disks);
        drop(state);
        match kind {
            JobKind::Rebuild => drop(self.board.lock().held.insert(kind)),
            JobKind::Remove => ones(leaving).for_each(|slot| self.store.set_role(slot, Role::Data)),
            JobKind::Recode => {
                earlier.into_iter().for_each(|code| self.store.set_code(code));
                self.store.change_agenda(|agenda| agenda.recode_from = None);
            }
            JobKind::Rebalance => self.store.change_agenda(|agenda| agenda.rebalance = false),
            JobKind::Scrub => self.end_scrub(false),
        }
        self.store.change_agenda(|agenda| agenda.paused.remove(&kind));
        self.board.lock().end(id, Outcome::Cancelled, None, None, self.store.host.uptime());
        self.catalog.commit()
    }
}
