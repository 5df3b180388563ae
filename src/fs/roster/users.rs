//! Who is using each snapshot. None of this outlasts the mount.
//!
//! | Sign | Comes from | Stops the schedule | Keeps a deleted snapshot |
//! |---|---|---|---|
//! | A *pin* | Each open file, and each command that reads the snapshot | Yes | Yes |
//! | A *program* that has a directory open, or works in one | A search, since the kernel does not say | Yes | Yes |
//! | A recent request | A backup that is between two files, or an NFS client | Yes | No |

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::errno::Errno;

use crate::fs::records::{Epoch, Ino, Result};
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
    pub fn set_program_search(&self, search: impl Fn() -> Programs + Send + Sync + 'static) {
        self.search.get_or_init(|| Box::new(search));
    }

    /// Brings what is known of programs up to date. It can take seconds.
    pub fn search_for_programs(&self) {
        if let Some(search) = self.search.get().filter(|_| self.is_visited.load(Relaxed)) {
            let programs = search();
            self.state.lock().programs = programs;
        }
    }

    /// Says that a program has asked about this inode. It costs nothing for a live one.
    pub fn note_use(&self, ino: Ino, now: impl FnOnce() -> Duration) {
        if !ino.is_live() {
            self.is_visited.store(true, Relaxed);
        }
        if let Some(epoch) = ino.snapshot() {
            self.state.lock().by_epoch.entry(epoch).or_default().last_request = Some(now());
        }
    }

    pub fn unpin(&self, ino: Ino) {
        if let Some(epoch) = ino.snapshot() {
            self.state.lock().by_epoch.entry(epoch).and_modify(|it| it.pins = it.pins.saturating_sub(1));
        }
    }

    /// Whether something holds the snapshot, or has asked about its files `within` this time.
    pub fn is_in_use(&self, epoch: Epoch, within: Duration, now: Duration) -> bool {
        let state = self.state.lock();
        let last_request = state.by_epoch.get(&epoch).and_then(|it| it.last_request);
        state.is_held(epoch) || last_request.is_some_and(|last| now < last + within)
    }

    pub fn pin(&self, epoch: Epoch) -> Result<()> {
        match self.state.lock().by_epoch.entry(epoch).or_default() {
            Use { is_sealed: true, .. } => return Err(Errno::ESTALE),
            Use { pins, .. } => *pins += 1,
        }
        Ok(())
    }

    pub(in crate::fs) fn is_held(&self, epoch: Epoch) -> bool {
        self.state.lock().is_held(epoch)
    }

    /// Those that the last search found.
    pub(in crate::fs) fn programs(&self, epoch: Epoch) -> Vec<String> {
        self.state.lock().programs.get(&epoch).cloned().unwrap_or_default()
    }

    /// Fails if something holds the snapshot. Otherwise nothing can from now on.
    pub(in crate::fs) fn try_seal(&self, epoch: Epoch) -> bool {
        let state = &mut *self.state.lock();
        let is_free = !state.is_held(epoch);
        state.by_epoch.entry(epoch).or_default().is_sealed |= is_free;
        is_free
    }

    /// For a snapshot whose record has gone.
    pub(in crate::fs) fn forget(&self, epoch: Epoch) {
        self.state.lock().by_epoch.remove(&epoch);
    }
}
