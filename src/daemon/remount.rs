//! Keeping the daemon in step with the flags that `mount -o remount` changes.
//!
//! FUSE tells a daemon nothing of a remount. Our mount helper does, and waits for the outcome. Other
//! programs go straight to the kernel, so the daemon watches the mount table as well. A change that arrives
//! before it has seen the mount turn writable makes it look at once.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Context, Result, bail, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use parking_lot::Mutex;

use super::mounts::{Mount, MountTable, SuperFlags};
use super::process;
use super::reload::Reloader;
use super::settings::split_list;
use crate::fuse::Session;
use crate::mountinfo;
use crate::volume::Volume;

/// A remount from another mount namespace does not wake us.
const LOOK_EVERY_MILLISECONDS: u16 = 1000;

pub struct Remounts {
    volume: Arc<Volume>,
    session: Session,
    reloader: Arc<Reloader>,
    device: String,
    /// The flags last acted on, or `None` once the daemon is stopping. Held for a whole change.
    flags: Mutex<Option<SuperFlags>>,
    /// What those say, once they have taken effect.
    is_read_only: AtomicBool,
}

impl Remounts {
    pub fn start(
        volume: &Arc<Volume>,
        session: &Session,
        reloader: &Arc<Reloader>,
        mount: &Mount,
    ) -> Result<Arc<Remounts>> {
        let remounts = Arc::new(Remounts {
            volume: volume.clone(),
            session: session.clone(),
            reloader: reloader.clone(),
            device: mount.device.clone(),
            flags: Mutex::new(Some(mount.flags)),
            is_read_only: mount.flags.read_only.into(),
        });
        let follower = Arc::downgrade(&remounts);
        session.before_change(move || {
            follower.upgrade().filter(|it| it.is_read_only.load(SeqCst)).inspect(|it| _ = it.look());
        });
        let (table, watcher) = (File::open(mountinfo::OURS)?, remounts.clone());
        process::spawn("remounts", move || {
            while watcher.look() {
                let _ = poll(&mut [PollFd::new(table.as_fd(), PollFlags::POLLPRI)], LOOK_EVERY_MILLISECONDS);
            }
        })?;
        Ok(remounts)
    }

    /// The one place where new kernel flags take effect in the daemon.
    fn adopt(&self, flags: SuperFlags) -> Result<()> {
        self.session.set_sync(flags.sync);
        self.is_read_only.fetch_or(flags.read_only, SeqCst);
        let outcome = if flags.read_only {
            self.forbid_writes()
        } else {
            self.allow_writes(self.reloader.settings().volume.degraded)
        };
        self.is_read_only.store(flags.read_only, SeqCst);
        outcome
    }

    /// Comes before the kernel's part of a remount. Refuses options that cannot change, and gets the
    /// volume ready if it is to be writable.
    pub fn prepare(&self, options: &[String], writable: bool) -> Result<()> {
        let flags = self.flags.lock();
        ensure!(flags.is_some(), STOPPING);
        let current = self.reloader.settings();
        let mut wanted = (*current).clone();
        for option in split_list(&options.join(",")) {
            wanted.set_list(&option)?;
            if !wanted.differs_only_by_remount(&current) {
                bail!(
                    "{option} differs from what the volume is mounted with, and cannot change by a remount; leave it out, and use `blrcfs reload` or unmount and mount again"
                );
            }
        }
        if writable { self.allow_writes(wanted.volume.degraded) } else { Ok(()) }
    }

    /// Comes after the kernel's part, with the flags that it has now.
    pub fn complete(&self, now: SuperFlags) -> Result<()> {
        let mut flags = self.flags.lock();
        *flags.as_mut().context(STOPPING)? = now;
        self.adopt(now)
    }

    /// `None` if the volume is no longer mounted in our namespace.
    pub fn kernel_flags(&self) -> Option<SuperFlags> {
        let flags = MountTable::read().ok()?.of_volume(&self.device).next()?.flags;
        self.session.is_connected().then_some(flags)
    }

    /// Waits for a change that is under way, and allows no more.
    pub fn finish(&self) {
        *self.flags.lock() = None;
    }

    /// False once the daemon is stopping.
    fn look(&self) -> bool {
        let mut flags = self.flags.lock();
        let Some(known) = flags.as_mut() else { return false };
        if let Some(now) = self.kernel_flags().filter(|now| now != known) {
            *known = now;
            if let Err(error) = self.adopt(now) {
                log::error!("after a remount, {error:#}");
            }
        }
        true
    }

    fn forbid_writes(&self) -> Result<()> {
        if !self.volume.is_read_only() {
            self.volume.forbid_writes().context("the last changes cannot be saved yet")?;
            log::info!("the volume is now read-only");
        }
        Ok(())
    }

    fn allow_writes(&self, degraded: bool) -> Result<()> {
        if self.volume.is_read_only() {
            self.volume.allow_writes(degraded).context("the volume stays read-only")?;
            log::info!("the volume is now writable");
        }
        Ok(())
    }
}

const STOPPING: &str = "the volume is being unmounted; mount it again";
