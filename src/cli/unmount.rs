//! `blrcfs unmount`: returns only when the daemon has made everything durable and freed the disks.
//!
//! The unmounting is done here. In the daemon, it would wait for writes that the daemon must serve.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::{say, target};
use crate::daemon::control::{self, Daemon, Report, Request};
use crate::daemon::mounts::{self, Mount, MountTable, clear_dead};
use crate::daemon::{config, leftover, paths};
use crate::text::escape_path;

/// Unmount a volume, and wait until everything is on its disks
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  blrcfs unmount /srv/pool
  blrcfs unmount --force /srv/pool")]
pub struct UnmountArgs {
    /// Flush and unmount even if programs are using it; they then get errors. Drops changes that cannot be saved
    #[arg(short, long)]
    force: bool,
    /// Only clear a mount that a dead daemon left, if there is one
    #[arg(long, conflicts_with = "force")]
    if_dead: bool,
    /// Take the mount point from this config file
    #[arg(long, value_name = "FILE", conflicts_with = "mountpoint")]
    config: Option<PathBuf>,
    /// Where the volume is mounted
    #[arg(required_unless_present = "config")]
    mountpoint: Option<PathBuf>,
}

pub fn run(args: UnmountArgs) -> Result<()> {
    let point = paths::real(&match &args.config {
        Some(file) => config::load(file)?.mountpoint,
        None => args.mountpoint.unwrap_or_default(),
    })?;
    let name = escape_path(&point);
    // Our own working directory must not keep the mount busy.
    std::env::set_current_dir("/")?;
    control::sweep();
    if clear_dead(&point)? {
        ensure!(
            args.if_dead,
            "the daemon behind {name} had died, so its last few seconds of changes may be lost; the mount is now cleared"
        );
        say(&format!("blrcfs: cleared the dead mount at {name}"));
    }
    if args.if_dead {
        return Ok(());
    }

    if args.force
        && let Some((daemon, _)) = target::left_over(&point)
    {
        let mut closing = daemon.await_close(true)?;
        while !closing.wait(Duration::from_secs(30))? {
            say("blrcfs: waiting for the disks");
        }
        return Ok(());
    }
    let mount = target::mount_at(&point)?;
    let daemon = Daemon::of_mount(&mount)?;
    if !args.force {
        if let Some(other) = MountTable::read()?.of_volume(&mount.device).find(|other| other.point != point) {
            let other = escape_path(&other.point);
            bail!("the volume is also mounted at {other}; run `umount` on the bind mount first, or add --force");
        }
        // Changes that cannot be saved yet wait in the daemon, and would be lost with it.
        if let Err(error) = daemon.ask(&Request::Sync) {
            bail!(
                "{name} stays mounted, since its last changes cannot be saved yet: {error}. To drop them instead, add --force"
            );
        }
    }

    let mut closing = daemon.await_close(args.force)?;
    ensure!(
        args.force || detach_patiently(&mount)?,
        "{name} is busy; stop what uses it (`fuser -vm {name}` lists that), or add --force"
    );
    for round in 0.. {
        if closing.wait(Duration::from_secs(3))? {
            break;
        }
        // A daemon that still answers, and is not stopping, has not been let go by the kernel.
        if let Ok(Report { status, stopping: false }) = daemon.report()
            && let Some(first_point) = status.mountpoint
            && mounts::holder(&mount.device).is_some()
            && let Some(account) = leftover::explain(&daemon, &first_point)
        {
            bail!(account);
        }
        if round == 1 {
            say("blrcfs: waiting for the disks");
        }
    }
    if closing.has_held_changes {
        say(
            "blrcfs: the SSDs still hold changes, so the next mount needs one of them. To do without, mount again and run `blrcfs flush` before unmounting",
        );
    }
    Ok(())
}

/// Any passing `df` or file indexer makes a mount busy for a moment.
fn detach_patiently(mount: &Mount) -> Result<bool> {
    for _ in 0..10 {
        if mount.detach(false)? {
            return Ok(true);
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(false)
}
