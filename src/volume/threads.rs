//! The threads that do a mounted volume's chores.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};

use super::{Chore, Volume};

const CHORES: [Chore; 7] =
    [Chore::Commit, Chore::Probe, Chore::Discover, Chore::Repair, Chore::Work, Chore::Schedule, Chore::Cache];
/// Probing never waits for a disk, so only a deadlock stops it for this long.
const SILENCE_MAX: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Threads {
    /// Sending wakes a thread, and dropping the sender ends it.
    running: Vec<(Chore, Sender<()>, JoinHandle<()>)>,
    /// The uptime in seconds at the last probe.
    last_probe: Arc<AtomicU64>,
}

impl Volume {
    /// Starts the threads that commit, watch the disks and run jobs.
    pub fn start(self: &Arc<Self>) {
        let mut threads = self.threads.lock();
        threads.last_probe.store(self.store.context.host.uptime().as_secs(), Relaxed);
        for chore in CHORES {
            let ((bell, rung), volume, last_probe) = (bounded(1), self.clone(), threads.last_probe.clone());
            let run = move || {
                let mut pause = Duration::ZERO;
                while rung.recv_timeout(pause) != Err(RecvTimeoutError::Disconnected) {
                    pause = volume.do_chore(chore);
                    if chore == Chore::Probe {
                        last_probe.store(volume.store.context.host.uptime().as_secs(), Relaxed);
                    }
                }
            };
            let thread = std::thread::Builder::new().name(format!("{chore:?}").to_lowercase()).spawn(run);
            threads.running.push((chore, bell, thread.expect("a volume cannot be served without its threads")));
        }
    }

    pub(super) fn wake(&self, wanted: Chore) {
        for (_, bell, _) in self.threads.lock().running.iter().filter(|(chore, ..)| *chore == wanted) {
            let _ = bell.try_send(());
        }
    }

    pub(super) fn is_started(&self) -> bool {
        !self.threads.lock().running.is_empty()
    }

    /// False if a background thread has died or stopped making rounds.
    pub fn is_alive(&self) -> bool {
        let threads = self.threads.lock();
        let silence =
            self.store.context.host.uptime().saturating_sub(Duration::from_secs(threads.last_probe.load(Relaxed)));
        threads.running.iter().all(|(_, _, thread)| !thread.is_finished() && silence < SILENCE_MAX)
    }

    /// Commits go on while a job that waits for a disk is ending.
    pub(super) fn stop_threads(&self) {
        let mut running = std::mem::take(&mut self.threads.lock().running);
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
