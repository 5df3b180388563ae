//! Serves a filesystem to the kernel. This file mounts and unmounts; `adapter` answers requests.
//!
//! The daemon never opens its own mount: a thread waiting in there for its own process could not
//! be killed.

mod adapter;
mod clock;
mod order;
mod refusals;
mod relay;
mod seek;
mod translate;

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{Config, InitFlags, KernelConfig, MountOption, SessionACL, SessionUnmounter};
use parking_lot::{Condvar, Mutex};

use crate::catalog::WRITE_BYTES_MAX;
use crate::fs::Fs;
use crate::mountinfo;
use adapter::Adapter;

/// Threads that take requests. The kernel sends at most [`BACKGROUND_MAX`] read-ahead and
/// write-back requests at once, so slow disks always leave some threads free for the rest.
const THREADS: usize = 32;
const BACKGROUND_MAX: u16 = 20;
const REQUEST_BYTES_MAX: u32 = WRITE_BYTES_MAX as u32;
/// The kernel's default of 128 KiB makes streaming reads about three times slower.
const READ_AHEAD_KIB: u32 = 4096;

/// The default is a private, writable mount with `nosuid` and `nodev`. Every mount is `noatime`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountOptions {
    /// The first column of `mount` and `df`.
    pub source: String,
    pub read_only: bool,
    pub allow_other: bool,
    pub suid: bool,
    pub dev: bool,
    pub noexec: bool,
    pub sync: bool,
    pub dirsync: bool,
}

impl MountOptions {
    fn config(&self) -> Config {
        let mut config = Config::default();
        config.n_threads = Some(THREADS);
        if self.allow_other {
            config.acl = SessionACL::All;
        }
        config.mount_options = vec![
            MountOption::FSName(self.source.clone()),
            // `MountOption::Subtype` is ignored when root mounts without fusermount3.
            MountOption::CUSTOM("subtype=blrcfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        let flags = [
            (self.read_only, MountOption::RO),
            (self.suid, MountOption::Suid),
            (self.dev, MountOption::Dev),
            (self.noexec, MountOption::NoExec),
            (self.sync, MountOption::Sync),
            (self.dirsync, MountOption::DirSync),
        ];
        let chosen = flags.into_iter().filter(|(on, _)| *on);
        config.mount_options.extend(chosen.map(|(_, flag)| flag));
        config
    }
}

/// A live mount. Clones refer to the same one, and dropping them does not unmount it.
#[derive(Clone)]
pub struct Session(Arc<Shared>);

struct Shared {
    mountpoint: PathBuf,
    unmounter: Mutex<SessionUnmounter>,
    outcome: Mutex<Option<io::Result<()>>>,
    ended: Condvar,
}

/// Mounts `fs` with type `fuse.blrcfs`, and returns once the mount is usable.
pub fn mount(fs: Arc<Fs>, mountpoint: &Path, options: &MountOptions) -> io::Result<Session> {
    let mountpoint = mountpoint.canonicalize()?;
    let clock = clock::FileClock::new()?;
    fs.set_clock(Box::new(move || clock.now().ok()));
    let kernel = Arc::new(OnceLock::new());
    let adapter = Adapter::new(fs, kernel.clone());
    let mut session = fuser::Session::new(adapter, &mountpoint, &options.config())?;
    kernel.get_or_init(|| session.notifier());
    if let Err(error) = widen_read_ahead(&mountpoint) {
        log::debug!("keeping the kernel's default read-ahead, which only root can raise: {error}");
    }
    let shared = Arc::new(Shared {
        mountpoint,
        unmounter: Mutex::new(session.unmount_callable()),
        outcome: Mutex::new(None),
        ended: Condvar::new(),
    });
    let handle = Session(shared.clone());
    std::thread::Builder::new().name("fuse".into()).spawn(move || {
        let outcome = session.run();
        *shared.outcome.lock() = Some(outcome);
        shared.ended.notify_all();
    })?;
    Ok(handle)
}

impl Session {
    /// Returns when the kernel has ended the connection and every request has been answered, or
    /// with `None` after `limit`.
    pub fn wait_for(&self, limit: Duration) -> Option<io::Result<()>> {
        let mut outcome = self.0.outcome.lock();
        self.0.ended.wait_while_for(&mut outcome, |outcome| outcome.is_none(), limit);
        Some(match outcome.as_ref()? {
            Ok(()) => Ok(()),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        })
    }

    /// Has the kernel hand over its dirty pages, then detaches the mount. The connection lasts
    /// until the last open file is closed.
    pub fn unmount(&self) -> io::Result<()> {
        if self.0.outcome.lock().is_some() {
            return Ok(());
        }
        // Detaching a busy mount flushes nothing by itself.
        let flushed = Command::new("sync").arg("-f").arg(&self.0.mountpoint).stdin(Stdio::null()).output();
        if !flushed.is_ok_and(|output| output.status.success()) {
            log::warn!("`sync -f` failed, so files that are still open may lose buffered writes");
        }
        self.0.unmounter.lock().unmount()
    }
}

/// Agrees on the protocol with the kernel.
fn negotiate(config: &mut KernelConfig) -> io::Result<()> {
    let needed = InitFlags::FUSE_WRITEBACK_CACHE
        | InitFlags::FUSE_POSIX_ACL
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_NO_OPEN_SUPPORT
        | InitFlags::FUSE_NO_OPENDIR_SUPPORT;
    let wanted = InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_ASYNC_DIO;
    let refused = |what| io::Error::other(format!("FUSE lacks {what}; use Linux 5.14 or later"));
    config
        .add_capabilities(needed | wanted & config.capabilities())
        .map_err(|missing| refused(format!("{missing:?}")))?;
    config.set_max_write(REQUEST_BYTES_MAX).map_err(|_| refused("large writes".into()))?;
    // Past the threshold the kernel skips read-ahead, so put it as high as it goes.
    config
        .set_max_background(BACKGROUND_MAX)
        .and_then(|_| config.set_congestion_threshold(BACKGROUND_MAX))
        .map_err(|_| refused("background requests".into()))?;
    Ok(())
}

/// Finds the mount's device in the mount table, since `stat` would enter the mount.
fn widen_read_ahead(mountpoint: &Path) -> io::Result<()> {
    let table = std::fs::read(mountinfo::OURS)?;
    let topmost = mountinfo::parse(&table).filter(|mount| mount.point == mountpoint).last();
    let device = topmost.ok_or(io::ErrorKind::NotFound)?.device;
    std::fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), READ_AHEAD_KIB.to_string())
}
