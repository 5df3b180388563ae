//! `blrcfs mount`, and `blrcfs reload` and `blrcfs test-hook`, which read the same settings.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::output::print;
use super::target::{self, ask};
use super::{Exit, Usage, remount};
use crate::daemon::control::{Reply, Request};
use crate::daemon::events::Event;
use crate::daemon::reload::Reloaded;
use crate::daemon::settings::Settings;
use crate::daemon::{self, config, hooks, logging, paths, process};

const DETAILS: &str = "Options for -o, which are also the config file's keys beside `disks` and `mountpoint`:
  ro                   Write nothing to the disks
  degraded             Write even with no more than half of the disks
  salvage              With ro: serve what is left after too many losses
  keep=newest|whole    With salvage: the newest state, or the newest that lost no record
  inspect              With ro: take no lock on the disks
  io=direct|mmap       How parity reaches the disks [direct]
  cache=SIZE           Memory for data and catalog [256M]
  disk_timeout=TIME    Set a disk aside when it hangs this long [30s]
  scrub_every=TIME     Or `never` [30d]
  scrub_rate=RATE      Such as 100M/s [unlimited]
  rebuild_rate=RATE    Also for add, remove, recode and defrag [unlimited]
  spare_after=TIME     How long a disk is gone before a spare takes over [15m]
  auto_defrag=on|off   Lay out scattered files once they are quiet [on]
  snapshots=SCHEDULE   Such as 24hourly+7daily+12monthly [off]
  hook=PROGRAM         Run on each event
  hook_timeout=TIME    Kill a hook after this long [1m]
  low_space=PERCENT    Run the hook when less is free [10%]
  catalog_cache=DIR    Keep a copy of the catalog here, so that browsing wakes no disk
  ssd_hold=TIME        How long changes may stay on the SSDs alone [off]
  discard_ssd          For one mount: give up what only absent SSDs have
  key_file=FILE        The key of an encrypted volume; without one, it asks
  key_command=COMMAND  A command that prints the key
  encrypted            Ask for a key, and refuse disks that need none
  smart_every=TIME     How often to ask a spinning drive for SMART data, or never [10m]
  smart_type=TYPE      The device type for smartctl, such as sat; DIR=TYPE for one disk
  log=FILE             Log here, instead of to syslog or standard error
  allow_other          Let other users in [on for root]
  fuseblk=on|off       Take a loop device, so that sync and umount wait for the disks [on for root]
  suid, dev, noexec, sync, dirsync, fsname=NAME
  remount              Change ro, rw, suid, dev, noexec or sync on a mounted volume

Examples:
  blrcfs mount /mnt/disk* /srv/pool
  blrcfs mount -o ro,salvage /mnt/disk* /srv/rescue
  blrcfs mount -o remount,ro /srv/pool
  blrcfs mount --foreground --config /etc/blrcfs/pool.toml";

/// Mount a volume from its disks, in any order
#[derive(Debug, clap::Args)]
#[command(
    after_help = DETAILS,
    override_usage = "blrcfs mount [OPTIONS] DIR... MOUNTPOINT\n       blrcfs mount [OPTIONS] --config FILE"
)]
pub struct MountArgs {
    /// Stay attached until the volume is unmounted
    #[arg(short, long)]
    foreground: bool,
    /// Take the disks, mount point and options from a TOML file
    #[arg(long, value_name = "FILE", conflicts_with = "paths")]
    config: Option<PathBuf>,
    /// Mount options, separated by commas; they override the file's
    #[arg(short = 'o', long, value_name = "OPTS")]
    options: Vec<String>,
    /// The disks, then the mount point
    #[arg(value_name = "DIR", required_unless_present = "config")]
    paths: Vec<PathBuf>,
}

pub fn run(args: MountArgs) -> Result<Exit> {
    if remount::is_wanted(&args.options) {
        let point = match &args.config {
            Some(file) => config::load(file)?.mountpoint,
            None => args.paths.last().cloned().unwrap_or_default(),
        };
        return remount::run(&point, &args.options, None).map(|()| Exit::Done);
    }
    start(args.foreground, &args.options, || {
        if let Some(file) = &args.config {
            return config::load(file);
        }
        let mut disks = paths::all_absolute(&args.paths)?;
        match disks.pop() {
            Some(mountpoint) if !disks.is_empty() => Ok(Settings { disks, mountpoint, ..Settings::default() }),
            _ => bail!(Usage("give the disks and then the mount point: blrcfs mount DIR... MOUNTPOINT".into())),
        }
    })
}

/// Only the process that becomes the daemon calls `load`, since a file may be a pipe.
pub fn start(foreground: bool, options: &[String], load: impl FnOnce() -> Result<Settings>) -> Result<Exit> {
    if !foreground && !process::was_launched() {
        return Ok(match process::launch()? {
            None => Exit::Done,
            Some(code) if code == Exit::Usage as i32 => Exit::Usage,
            Some(_) => Exit::Failed,
        });
    }
    logging::start("info,fuser=error");
    daemon::serve(with_options(load()?, options)?)?;
    Ok(Exit::Done)
}

fn with_options(settings: Settings, options: &[String]) -> Result<Settings> {
    Ok(settings.override_with(options).map_err(|error| Usage(format!("{error:#}")))?)
}

/// Take changed settings from the config file, without unmounting
#[derive(Debug, clap::Args)]
#[command(
    after_help = "It names the settings that need a new mount. A file with a mistake changes nothing, and options
that were given with -o still win.

Examples:
  blrcfs reload /srv/pool
  systemctl reload blrcfs@pool"
)]
pub struct ReloadArgs {
    /// Take the mount point from this config file
    #[arg(long, value_name = "FILE", conflicts_with = "mountpoint")]
    config: Option<PathBuf>,
    /// Where the volume is mounted
    #[arg(required_unless_present = "config")]
    mountpoint: Option<PathBuf>,
}

pub fn reload(args: ReloadArgs) -> Result<()> {
    let daemon = match &args.config {
        Some(file) => target::daemon_at(&config::load(file).context("nothing was changed")?.mountpoint)
            .context("nothing was changed, and a new `mountpoint` needs a new mount")?,
        None => target::daemon_at(&args.mountpoint.unwrap_or_default())?,
    };
    let Reloaded { file, changed, need_mount, overridden, unlisted } = ask!(daemon, Request::Reload, Reply::Reloaded);
    let mut lines = vec![format!("Read {file}{}.", if changed.is_empty() { ", and changed nothing" } else { "" })];
    let warning =
        if changed.iter().any(|name| name == "ssd_hold") { daemon.report()?.status.hold_warning() } else { None };
    for (heading, names) in [
        ("Now in force", changed),
        ("Not in force until a new mount", need_mount),
        ("Kept as given with -o, which wins over the file", overridden),
        ("Not in its `disks`, so the next mount would lack them", unlisted),
    ] {
        lines.extend((!names.is_empty()).then(|| format!("{heading}: {}", names.join(", "))));
    }
    lines.extend(warning);
    print(&lines)
}

/// Send a test event to a hook, and wait for it
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  blrcfs test-hook --config /etc/blrcfs/pool.toml
  blrcfs test-hook -o hook=/usr/local/bin/tell-me")]
pub struct TestHook {
    /// The config file that names the hook
    #[arg(long, value_name = "FILE", required_unless_present = "options")]
    config: Option<PathBuf>,
    /// Options, as for mount
    #[arg(short = 'o', long, value_name = "OPTS")]
    options: Vec<String>,
}

pub fn test_hook(args: TestHook) -> Result<()> {
    let settings = args.config.as_deref().map(config::load).transpose()?;
    let settings = with_options(settings.unwrap_or_default(), &args.options)?;
    ensure!(!settings.hook.is_empty(), "no hook is set; add a line such as hook = \"/usr/local/bin/tell-me\"");
    let message = "this is a test; alerts reach you".to_owned();
    hooks::run(&settings, &Event::new("test", log::Level::Info, message))?;
    print(&["The hook ran and succeeded.".into()])
}
