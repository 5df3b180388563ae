//! The daemon's rounds: events, news for systemd, disks that a glob or a reload has come to name, and disks
//! that the config file need no longer list.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;
use sd_notify::NotifyState;

use super::events::{Told, summary, word};
use super::hooks::Hooks;
use super::listing::Listing;
use super::reload::Reloader;
use super::smart::Poller;
use super::{logging, paths, process};
use crate::status::Status;
use crate::volume::Volume;

const ROUND: Duration = Duration::from_secs(1);
const GLOBS_EVERY: Duration = Duration::from_secs(3);

pub struct Monitor {
    /// Dropping this wakes the threads.
    _alive: Sender<()>,
    /// Gone once the rounds have ended.
    lookout: Arc<Mutex<Option<Lookout>>>,
}

struct Lookout {
    volume: Arc<Volume>,
    hooks: Arc<Hooks>,
    reloader: Arc<Reloader>,
    told: Told,
    smart: Option<Poller>,
}

impl Monitor {
    pub fn start(
        volume: &Arc<Volume>,
        reloader: &Arc<Reloader>,
        hooks: &Arc<Hooks>,
        listing: Arc<Listing>,
        dirs: Vec<PathBuf>,
    ) -> Result<Monitor> {
        let (alive, ended) = bounded(0);
        let settings = reloader.settings();
        // On a thread of its own, since listing a directory can hang.
        if settings.config.is_some() || settings.disks.iter().any(|disk| paths::is_glob(disk)) {
            let (volume, reloader, ended) = (volume.clone(), reloader.clone(), ended.clone());
            process::spawn("globs", move || follow_globs(&volume, &reloader, dirs, &ended))?;
        }
        // Likewise, since the config file may be on any disk.
        if settings.config.is_some() {
            let ended = ended.clone();
            process::spawn("listing", move || {
                while pause(&ended, ROUND) {
                    listing.follow();
                }
            })?;
        }
        let lookout = Arc::new(Mutex::new(Some(Lookout {
            volume: volume.clone(),
            hooks: hooks.clone(),
            reloader: reloader.clone(),
            told: Told::default(),
            smart: Some(Poller::default()),
        })));
        let shared = lookout.clone();
        process::spawn("monitor", move || {
            while shared.lock().as_mut().map(Lookout::round).is_some() {
                pause(&ended, ROUND);
            }
        })?;
        Ok(Monitor { _alive: alive, lookout })
    }

    /// Tells of what happened since the last round. Call it before closing the volume, which lets
    /// the disks go.
    pub fn finish(self) {
        if let Some(mut lookout) = self.lookout.lock().take() {
            lookout.smart = None;
            lookout.round();
        }
    }
}

impl Lookout {
    fn round(&mut self) {
        let settings = self.reloader.settings();
        self.volume.drives.expect_smart(settings.smart_every.is_some());
        let was_read_only = self.volume.is_read_only();
        let status = self.volume.status();
        if was_read_only || self.volume.is_read_only() {
            self.told.expect_no_writes();
        }
        for event in self.told.news(&status, settings.low_space) {
            self.hooks.raise(event);
        }
        notify(&[NotifyState::Status(&headline(&status))]);
        if self.volume.is_alive() {
            notify(&[NotifyState::Watchdog]);
        } else {
            log::error!("a background thread has stalled; if that lasts, mount again");
        }
        if let Some((poller, every)) = self.smart.as_mut().zip(settings.smart_every) {
            poller.poll(&self.volume, every, &settings.smart_types);
        }
        logging::tick();
    }
}

/// Does nothing unless systemd started us.
pub fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot notify systemd: {error}");
    }
}

pub fn headline(status: &Status) -> String {
    let mut text = summary(status);
    if let Some(job) = &status.job {
        let percent = job.done_bytes as f64 * 100.0 / job.total_bytes.max(1) as f64;
        let progress = if job.paused { "paused".into() } else { format!("at {:.0}%", percent.floor()) };
        text += &format!("; {} {progress}", word(job.kind));
    }
    text
}

/// False once the monitor has been dropped.
fn pause(ended: &Receiver<()>, time: Duration) -> bool {
    ended.recv_timeout(time) == Err(RecvTimeoutError::Timeout)
}

fn follow_globs(volume: &Volume, reloader: &Reloader, mut known: Vec<PathBuf>, ended: &Receiver<()>) {
    while pause(ended, GLOBS_EVERY) {
        let settings = reloader.settings();
        let found = paths::expand(&settings.disks, &settings.mountpoint);
        for dir in found.inspect_err(|error| log::warn!("{error:#}")).unwrap_or_default() {
            if known.contains(&dir) {
                continue;
            }
            known.push(dir.clone());
            let new = [dir];
            match paths::keep_apart(&new, &settings.mountpoint) {
                Ok(()) => volume.watch(&new),
                Err(error) => log::warn!("{error:#}"),
            }
        }
    }
}
