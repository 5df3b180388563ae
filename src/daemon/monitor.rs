//! The daemon's rounds: events, news for systemd, and disks that globs have come to match.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use sd_notify::NotifyState;

use super::events::{Told, summary, word};
use super::hooks::Hooks;
use super::settings::Settings;
use super::{logging, paths, process};
use crate::status::Status;
use crate::volume::Volume;

const ROUND: Duration = Duration::from_secs(1);
const GLOBS_EVERY: Duration = Duration::from_secs(3);

/// The rounds end when this is dropped.
pub struct Monitor {
    _alive: Sender<()>,
}

impl Monitor {
    pub fn start(
        volume: &Arc<Volume>,
        settings: &Settings,
        hooks: &Arc<Hooks>,
        dirs: Vec<PathBuf>,
    ) -> Result<Monitor> {
        let (alive, ended) = bounded(0);
        // On a thread of its own, since listing a directory can hang.
        if settings.disks.iter().any(|disk| paths::is_glob(disk)) {
            let (volume, settings, ended) = (volume.clone(), settings.clone(), ended.clone());
            process::spawn("globs", move || {
                follow_globs(&volume, &settings, dirs, &ended)
            })?;
        }
        let (volume, hooks, low_space) = (volume.clone(), hooks.clone(), settings.low_space);
        process::spawn("monitor", move || {
            let mut told = Told::default();
            loop {
                let status = volume.status();
                // A volume that is closing lets its disks go, which is no news.
                if !pause(&ended, Duration::ZERO) {
                    return;
                }
                for event in told.news(&status, low_space) {
                    hooks.raise(event);
                }
                notify(&[NotifyState::Status(&headline(&status))]);
                if volume.is_alive() {
                    notify(&[NotifyState::Watchdog]);
                } else {
                    log::error!("a background thread has stalled; if that lasts, mount again");
                }
                logging::tick();
                pause(&ended, ROUND);
            }
        })?;
        Ok(Monitor { _alive: alive })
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
        text += &format!("; {} at {:.0}%", word(job.kind), percent.floor());
    }
    text
}

/// False once the monitor has been dropped.
fn pause(ended: &Receiver<()>, time: Duration) -> bool {
    ended.recv_timeout(time) == Err(RecvTimeoutError::Timeout)
}

fn follow_globs(
    volume: &Volume,
    settings: &Settings,
    mut known: Vec<PathBuf>,
    ended: &Receiver<()>,
) {
    while pause(ended, GLOBS_EVERY) {
        let found = paths::expand(&settings.disks, &settings.mountpoint);
        for dir in found
            .inspect_err(|error| log::warn!("{error:#}"))
            .unwrap_or_default()
        {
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
