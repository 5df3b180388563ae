//! `blrcfs reload`: has the daemon read its config file again.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::output::print;
use super::target::{self, ask};
use crate::daemon::config;
use crate::daemon::control::{Reply, Request};
use crate::daemon::reload::Reloaded;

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

pub fn run(args: ReloadArgs) -> Result<()> {
    let daemon = match &args.config {
        Some(file) => target::daemon_at(&config::load(file).context("nothing was changed")?.mountpoint)
            .context("nothing was changed, and a new `mountpoint` needs a new mount")?,
        None => target::daemon_at(&args.mountpoint.unwrap_or_default())?,
    };
    let Reloaded { file, changed, need_mount, overridden, unlisted } = ask!(daemon, Request::Reload, Reply::Reloaded);
    let mut lines = vec![format!("Read {file}{}.", if changed.is_empty() { ", and changed nothing" } else { "" })];
    for (heading, names) in [
        ("Now in force", changed),
        ("Not in force until a new mount", need_mount),
        ("Kept as given with -o, which wins over the file", overridden),
        ("Not in its `disks`, so the next mount would lack them", unlisted),
    ] {
        lines.extend((!names.is_empty()).then(|| format!("{heading}: {}", names.join(", "))));
    }
    print(&lines)
}
