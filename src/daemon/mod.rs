//! The life of a mount, and everything around the engine: settings, the control channel, alerts
//! and systemd.
//!
//! Once the volume is open, every way out closes it. No thread of the daemon enters its own mount.
//! Each module uses only those listed above it.

pub mod globs;
pub mod logging;
mod allocator;
pub mod process;
pub mod keys;
pub mod mounts;
pub mod paths;
pub mod smart;
pub mod fstab;
pub mod settings;
pub mod config;
pub mod events;
pub mod generator;
pub mod hooks;
pub mod listing;
pub mod reload;
mod remount;
pub mod control;
pub mod leftover;
mod monitor;
mod preflight;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use control::{Mounted, Server};
use events::Event;
use hooks::Hooks;
use listing::Listing;
use log::Level;
use logging::Style;
use monitor::{Monitor, notify};
use mounts::MountTable;
use reload::Reloader;
use remount::Remounts;
use sd_notify::NotifyState;
use settings::Settings;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::fuse;
use crate::options::Options;
use crate::text::escape_path;
use crate::volume::Volume;

/// How long programs get to close their files, once the mount has been detached.
const LINGER: Duration = Duration::from_secs(1);
/// A mount that has failed waits this long for its hook, at most, before it says why.
const LAST_HOOK_TIME_MAX: Duration = Duration::from_secs(10);

/// Mounts the volume, and returns when it has been unmounted and closed.
pub fn serve(mut settings: Settings) -> Result<()> {
    process::prepare();
    settings.mountpoint = paths::real(&settings.mountpoint)?;
    // Staying would keep the starting directory's filesystem busy.
    std::env::set_current_dir("/")?;

    let running = Running::start(&settings).inspect_err(|error| {
        let message = format!("the volume could not be mounted: {error:#}");
        let event = Event::new("mount-failed", Level::Error, message);
        if let Err(error) = hooks::run_within(&settings, &event, LAST_HOOK_TIME_MAX) {
            log::error!("{error:#}");
        }
    })?;
    running.run()
}

struct Running {
    mounted: Arc<Mounted>,
    server: Arc<Server>,
    signals: Signals,
    monitor: Monitor,
}

impl Running {
    fn start(settings: &Settings) -> Result<Running> {
        let host = crate::disk::real_host();
        let dirs = preflight::check(&host, settings)?;
        let log = settings.log.as_deref().map(logging::open).transpose()?;
        let name = settings.config.as_deref().and_then(|file| file.file_stem()?.to_str());
        let open = |key| Volume::open(&host, &dirs, Options { key, ..settings.volume.clone() });
        let volume = settings.key.unlock(name, &escape_path(&settings.mountpoint), open)?;
        Running::mount(&volume, settings, dirs, log).inspect_err(|_| {
            if let Err(error) = volume.close() {
                log::error!("{error}");
            }
        })
    }

    fn mount(volume: &Arc<Volume>, settings: &Settings, dirs: Vec<PathBuf>, log: Option<File>) -> Result<Running> {
        let (point, status) = (&settings.mountpoint, volume.status());
        let name = escape_path(point);
        preflight::check_members(&status, point)?;
        for notice in status.notices.iter().chain(&status.hold_warning().filter(|_| status.writable)) {
            log::warn!("{notice}");
        }
        let mut options = settings.kernel.clone();
        options.read_only = volume.is_read_only();
        if options.source.is_empty() {
            options.source = format!("blrcfs-{:.8}", status.volume);
        }
        // SIGHUP is caught so that a closing terminal does not kill the mount.
        let signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
        let hooks = Arc::new(Hooks::start(settings)?);
        let listing = Arc::new(Listing::new(volume, settings));
        let reloader = Arc::new(Reloader::new(volume, &hooks, &listing, settings));
        volume.start();
        let session = fuse::mount(volume.fs().clone(), point, &options).with_context(|| {
            format!("cannot mount at {name} (that takes /dev/fuse and, for a user other than root, fusermount3 and a mount point of their own)")
        })?;

        let rest = || {
            let mount = MountTable::read()?.volume_at(point).cloned();
            let mount = mount.with_context(|| format!("{name} was unmounted at once"))?;
            let remounts = Remounts::start(volume, &session, &reloader, &mount)?;
            let mounted = Arc::new(Mounted { mount, session: session.clone(), remounts, listing, hooks, reloader });
            let server = Server::start(volume, Some(mounted.clone()))?;
            let how = if options.read_only { " read-only" } else { "" };
            let health = monitor::headline(&status);
            let say_so = || log::info!("mounted {name}{how}, {health}");
            if process::was_launched() || log.is_some() {
                say_so();
            }
            leave_the_terminal(log.as_ref())?;
            say_so();
            notify(&[NotifyState::Ready, NotifyState::Status(&health)]);
            let monitor = Monitor::start(volume, &mounted, dirs)?;
            Ok(Running { mounted, server, signals, monitor })
        };
        rest().inspect_err(|_| drop(session.unmount()))
    }

    fn run(mut self) -> Result<()> {
        let Mounted { session, mount, hooks, .. } = &*self.mounted;
        let ended = loop {
            if let Some(outcome) = session.wait_for(Duration::from_millis(50)) {
                break Some(outcome);
            }
            if self.server.is_stopping() || self.signals.pending().any(|signal| signal != SIGHUP) {
                break None;
            }
        };
        self.server.stop();
        // Flushing may take longer than the watchdog allows. The stop timeout covers it.
        notify(&[NotifyState::Stopping, NotifyState::WatchdogUsec(0)]);
        let ended = ended.or_else(|| self.detach());
        self.monitor.finish();
        let closed = self.server.close();
        session.release();
        hooks.finish();
        closed?;
        ended.unwrap_or(Ok(())).context("the connection to the kernel broke")?;
        log::info!("unmounted {}", escape_path(&mount.point));
        Ok(())
    }

    /// Takes in the kernel's dirty pages and gives up the mount point, even if it is busy.
    fn detach(&self) -> Option<std::io::Result<()>> {
        let Mounted { session, mount, .. } = &*self.mounted;
        let table = MountTable::read().ok();
        let topmost = table.as_ref().and_then(|table| table.volume_at(&mount.point));
        let is_attached = topmost.is_some_and(|topmost| topmost.device == mount.device) && session.is_connected();
        session.collect_dirty_pages(is_attached);
        if is_attached && let Err(error) = session.unmount() {
            log::warn!("cannot unmount {}: {error}", escape_path(&mount.point));
        }
        let ended = session.wait_for(LINGER);
        if ended.is_none() {
            log::warn!("the volume is still in use; those programs will now get errors");
        }
        ended
    }
}

/// Sends the log where it belongs from now on, and lets a waiting `blrcfs mount` return.
fn leave_the_terminal(log: Option<&File>) -> Result<()> {
    if process::was_launched() {
        // Not before the mount is made. While an automount is under way, only the process group that
        // runs the mount helper can reach the mount point, and anyone else waits for the mount.
        nix::unistd::setsid()?;
        process::release_launcher(log)?;
    } else if let Some(file) = log {
        nix::unistd::dup2_stderr(file)?;
    }
    logging::set_style(match logging::style() {
        _ if log.is_some() => Style::Dated,
        _ if process::was_launched() => Style::Syslog,
        Style::Journal => Style::Journal,
        _ => Style::Dated,
    });
    Ok(())
}
