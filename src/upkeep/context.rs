//! What every job works with, and the ways in which its turn can end.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::defrag_queue::DefragQueue;
use super::registry::{JobRegistry, Wait};
use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::locks::{JobLock, Mutex};
use crate::status::Job;
use crate::store::{Halt, Store};
use crate::text::escape_path;

/// A job that waits is tried again this often, and whenever a disk comes or goes.
pub const RETRY_AFTER: Duration = Duration::from_secs(5);

pub struct JobContext {
    pub catalog: Arc<Catalog>,
    pub store: Arc<Store>,
    pub fs: Arc<Fs>,
    pub registry: Mutex<JobRegistry>,
    pub defrag_queue: DefragQueue,
    /// Taken while a command or the end of a job changes what is to be done.
    pub commands: JobLock<()>,
    is_stopping: AtomicBool,
}

impl JobContext {
    pub fn new(catalog: Arc<Catalog>, fs: Arc<Fs>) -> JobContext {
        let (store, defrag_queue) = (catalog.store.clone(), DefragQueue::load(&catalog.store, &fs));
        let (registry, commands) = (Mutex::default(), JobLock::default());
        JobContext { catalog, store, fs, registry, defrag_queue, commands, is_stopping: false.into() }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    pub fn set_stopping(&self, is_stopping: bool) {
        self.is_stopping.store(is_stopping, SeqCst);
    }

    /// The jobs in the registry, the one that is getting on first.
    pub fn jobs(&self) -> Vec<Job> {
        let paused = self.store.jobs().get().paused;
        let mut jobs = self.registry.lock().jobs(&paused);
        jobs.sort_by_key(|job| (job.paused, job.waiting_for.is_some()));
        jobs
    }

    /// Data that is written afresh without a disk could end up less protected than it was.
    pub fn check_full_width(&self) -> Result<(), Stop> {
        let rooms = self.store.rooms();
        match (rooms.candidates() - rooms.responsive()).iter().next() {
            Some(disk) => Err(Stop::wait_for(format!("{} to be reconnected or replaced", rooms.members().name(disk)))),
            None if rooms.is_full_width() => Ok(()),
            None => Err(Stop::wait_for_room("free space on the disks that other programs have filled")),
        }
    }

    pub fn await_retrying_disk(&self) -> Result<(), Stop> {
        match self.store.members().retrying() {
            Some(drive) => Err(Stop::wait_for(format!("{} to get past a read", escape_path(drive.path())))),
            None => Ok(()),
        }
    }
}

/// Why a turn ended without getting on.
pub enum Stop {
    Halted,
    Waiting(Wait),
    /// It must not start again until something changes.
    Failed(String),
    /// It has done all that it could, and nothing will start it again for what is left.
    Broken(String),
}

impl Stop {
    pub fn wait_for(what: impl Into<String>) -> Stop {
        Stop::Waiting(Wait { what: what.into(), is_room: false })
    }

    pub fn wait_for_room(what: impl Into<String>) -> Stop {
        Stop::Waiting(Wait { what: what.into(), is_room: true })
    }

    pub fn is_for_room(&self) -> bool {
        matches!(self, Stop::Waiting(wait) if wait.is_room)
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
            Error::Full => Stop::wait_for_room("free space on the disks"),
            Error::TooFewDisks => Stop::wait_for("the disks that are away"),
            Error::SsdAway => Stop::wait_for("the SSD that holds the latest changes"),
            Error::OutOfMemory | Error::Refused(_) => Stop::wait_for(format!("another try ({error})")),
            Error::ReadOnly | Error::Locked | Error::WrongKey | Error::Unreadable | Error::Corrupt(_) => {
                Stop::Failed(error.to_string())
            }
        }
    }
}
