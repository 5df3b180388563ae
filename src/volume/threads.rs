//! The threads that do a mounted volume's chores.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};

use crate::disk::Host;
use crate::locks::Mutex;

/// One round of a volume's background work. Each has a thread of its own, so that none waits
/// for a disk that hangs another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    Commit,
    Probe,
    Discover,
    Repair,
    Work,
    Schedule,
    Cache,
}

const CHORES: [Chore; 7] =
    [Chore::Commit, Chore::Probe, Chore::Discover, Chore::Repair, Chore::Work, Chore::Schedule, Chore::Cache];
/// Probing never waits for a disk, so only a deadlock stops it for this long.
const SILENCE_MAX: Duration = Duration::from_secs(60);

/// Sending wakes it, and dropping the sender ends it.
type Thread = (Chore, Sender<()>, JoinHandle<()>);

#[derive(Default)]
pub struct Threads {
    running: Mutex<Vec<Thread>>,
    /// The uptime in seconds at the last probe.
    last_probe: Arc<AtomicU64>,
}

impl Threads {
    /// `work` does one round of a chore, and returns how long to rest.
    pub fn start(&self, host: &Arc<dyn Host>, work: impl Fn(Chore) -> Duration + Clone + Send + 'static) {
        let mut running = self.running.lock();
        self.last_probe.store(host.uptime().as_secs(), Relaxed);
        for chore in CHORES {
            let (bell, rung) = bounded(1);
            let (host, work, last_probe) = (host.clone(), work.clone(), self.last_probe.clone());
            let run = move || {
                let mut pause = Duration::ZERO;
                while rung.recv_timeout(pause) != Err(RecvTimeoutError::Disconnected) {
                    pause = work(chore);
                    if chore == Chore::Probe {
                        last_probe.store(host.uptime().as_secs(), Relaxed);
                    }
                }
            };
            let thread = std::thread::Builder::new().name(format!("{chore:?}").to_lowercase()).spawn(run);
            running.push((chore, bell, thread.expect("a volume cannot be served without its threads")));
        }
    }

    pub fn wake(&self, wanted: Chore) {
        for (_, bell, _) in self.running.lock().iter().filter(|(chore, ..)| *chore == wanted) {
            let _ = bell.try_send(());
        }
    }

    pub fn are_started(&self) -> bool {
        !self.running.lock().is_empty()
    }

    /// False if a background thread has died or stopped making rounds.
    pub fn are_alive(&self, now: Duration) -> bool {
        let silence = now.saturating_sub(Duration::from_secs(self.last_probe.load(Relaxed)));
        self.running.lock().iter().all(|(_, _, thread)| !thread.is_finished() && silence < SILENCE_MAX)
    }

    /// Commits go on while a job that waits for a disk is ending.
    pub fn stop(&self) {
        let mut running = std::mem::take(&mut *self.running.lock());
        let last = Vec::from_iter(running.extract_if(.., |(chore, ..)| matches!(chore, Chore::Commit | Chore::Probe)));
        for group in [running, last] {
            for thread in Vec::from_iter(group.into_iter().map(|(_, _, thread)| thread)) {
                if thread.join().is_err() {
                    log::error!("a background thread had died");
                }
            }
        }
    }
}
