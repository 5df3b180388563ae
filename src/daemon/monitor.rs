//! The daemon's rounds: events, news for systemd, disks that a glob or a reload has come to name, and disks
//! that the config file need no longer list.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use sd_notify::NotifyState;

use super::control::Mounted;
use super::events::{EventTracker, summary, word};
use super::reload::Reloader;
use super::smart::Poller;
use super::{globs, logging, paths, process};
use crate::status::Status;
use crate::volume::Volume;

const ROUND: Duration = Duration::from_secs(1);
const GLOBS_EVERY: Duration = Duration::from_secs(3);

pub struct Monitor {
    /// Dropping this wakes the threads.
    alive: Sender<()>,
    rounds: JoinHandle<()>,
}

impl Monitor {
    pub fn start(volume: &Arc<Volume>, mounted: &Arc<Mounted>, dirs: Vec<PathBuf>) -> Result<Monitor> {
        let (alive, ended) = bounded(0);
        let settings = mounted.reloader.settings();
        // On a thread of its own, since listing a directory can hang.
        if settings.config.is_some() || settings.disks.iter().any(|disk| globs::is_glob(disk)) {
            let (volume, reloader, ended) = (volume.clone(), mounted.reloader.clone(), ended.clone());
            process::spawn("globs", move || follow_globs(&volume, &reloader, dirs, &ended))?;
        }
        // Likewise, since the config file may be on any disk.
        if settings.config.is_some() {
            let (listing, ended) = (mounted.listing.clone(), ended.clone());
            process::spawn("listing", move || {
                while pause(&ended, ROUND) {
                    listing.follow();
                }
            })?;
        }
        let (volume, mounted) = (volume.clone(), mounted.clone());
        let rounds = std::thread::Builder::new().name("monitor".into()).spawn(move || {
            let (mut tracker, mut poller) = (EventTracker::default(), Poller::default());
            loop {
                round(&volume, &mounted, &mut tracker);
                let settings = mounted.reloader.settings();
                if let Some(every) = settings.smart_every {
                    poller.poll(&volume, every, &settings.smart_types);
                }
                if !pause(&ended, ROUND) {
                    return round(&volume, &mounted, &mut tracker);
                }
            }
        })?;
        Ok(Monitor { alive, rounds })
    }

    /// Tells of what happened since the last round. Call it before closing the volume, which lets
    /// the disks go.
    pub fn finish(self) {
        drop(self.alive);
        let _ = self.rounds.join();
    }
}

fn round(volume: &Volume, mounted: &Mounted, tracker: &mut EventTracker) {
    let settings = mounted.reloader.settings();
    volume.drives.expect_smart(settings.smart_every.is_some());
    let was_read_only = volume.is_read_only();
    let status = volume.status_for(settings.low_space);
    if was_read_only || volume.is_read_only() {
        tracker.expect_no_writes();
    }
    for event in tracker.news(&status, settings.low_space) {
        mounted.hooks.raise(event);
    }
    notify(&[NotifyState::Status(&headline(&status))]);
    if volume.is_alive() {
        notify(&[NotifyState::Watchdog]);
    } else {
        log::error!("a background thread has stalled; if that lasts, mount again");
    }
    logging::tick();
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
