//! Who is using each snapshot. None of this outlasts the mount.
//!
//! | Sign | Comes from | Stops the schedule | Keeps a deleted snapshot |
//! |---|---|---|---|
//! | A *pin* | Each open file, and each command that reads the snapshot | Yes | Yes |
//! | A *program* that has a directory open, or works in one | A search, since the kernel does not say | Yes | Yes |
//! | A recent request | A backup that is between two files, or an NFS client | Yes | No |

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::errno::Errno;

use super::records::Epoch;
use crate::fs::{Fs, Ino, Result};
use crate::locks::Mutex;

/// For each snapshot, what to call the programs that hold on to something in it.
pub type Programs = BTreeMap<Epoch, Vec<String>>;

#[derive(Default)]
pub struct Users {
    state: Mutex<State>,
    search: OnceLock<Box<dyn Fn() -> Programs + Send + Sync>>,
    /// Until something has gone through `.blrcfs`, there is nobody to search for.
    is_visited: AtomicBool,
}

#[derive(Default)]
struct State {
    by_epoch: BTreeMap<Epoch, Use>,
    /// As of the last search.
    programs: Programs,
}

#[derive(Default)]
struct Use {
    pins: u64,
    last_request: Option<Duration>,
    /// It is deleted and its records are about to go, so it takes no more pins.
    is_sealed: bool,
}

impl State {
    fn is_held(&self, epoch: Epoch) -> bool {
        self.programs.contains_key(&epoch) || self.by_epoch.get(&epoch).is_some_and(|it| it.pins > 0)
    }
}

impl Users {
    pub(super) fn is_held(&self, epoch: Epoch) -> bool {
        self.state.lock().is_held(epoch)
    }

    /// Those that the last search found.
    pub(super) fn programs(&self, epoch: Epoch) -> Vec<String> {
        self.state.lock().programs.get(&epoch).cloned().unwrap_or_default()
    }

    /// Fails if something holds the snapshot. Otherwise nothing can from now on.
    pub(super) fn try_seal(&self, epoch: Epoch) -> bool {
        let state = &mut *self.state.lock();
        let is_free = !state.is_held(epoch);
        state.by_epoch.entry(epoch).or_default().is_sealed |= is_free;
        is_free
    }

    /// For a snapshot whose record has gone.
    pub(super) fn forget(&self, epoch: Epoch) {
        self.state.lock().by_epoch.remove(&epoch);
    }
}

impl Fs {
    pub fn set_program_search(&self, search: impl Fn() -> Programs + Send + Sync + 'static) {
        self.roster.users.search.get_or_init(|| Box::new(search));
    }

    /// Brings what is known of programs up to date. It can take seconds.
    pub fn search_for_programs(&self) {
        let users = &self.roster.users;
        if let Some(search) = users.search.get().filter(|_| users.is_visited.load(Relaxed)) {
            let programs = search();
            users.state.lock().programs = programs;
        }
    }

    /// Says that a program has asked about this inode. It costs nothing for a live one.
    pub fn note_use(&self, ino: Ino) {
        if !ino.is_live() {
            self.roster.users.is_visited.store(true, Relaxed);
        }
        if let Some(epoch) = ino.snapshot() {
            let now = self.catalog.uptime();
            self.roster.users.state.lock().by_epoch.entry(epoch).or_default().last_request = Some(now);
        }
    }

    /// Keeps the snapshot that this inode is in, if any, readable until [`Fs::unpin`].
    pub fn pin(&self, ino: Ino) -> Result<()> {
        let Some(epoch) = ino.snapshot() else { return Ok(()) };
        match self.roster.users.state.lock().by_epoch.entry(epoch).or_default() {
            Use { is_sealed: true, .. } => return Err(Errno::ESTALE),
            Use { pins, .. } => *pins += 1,
        }
        // The seal is forgotten once the snapshot has gone.
        self.attributes(ino).map(drop).inspect_err(|_| self.unpin(ino))
    }

    pub fn unpin(&self, ino: Ino) {
        if let Some(epoch) = ino.snapshot() {
            self.roster.users.state.lock().by_epoch.entry(epoch).and_modify(|it| it.pins = it.pins.saturating_sub(1));
        }
    }

    /// Whether something holds the snapshot, or has asked about its files `within` this time.
    pub fn is_in_use(&self, epoch: Epoch, within: Duration) -> bool {
        let (now, state) = (self.catalog.uptime(), self.roster.users.state.lock());
        let last_request = state.by_epoch.get(&epoch).and_then(|it| it.last_request);
        state.is_held(epoch) || last_request.is_some_and(|last| now < last + within)
    }
}
