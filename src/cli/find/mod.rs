//! `blrcfs find`: looks for volumes, and prints a config for each.

mod places;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::output::{count, print, print_json};
use super::{report, say};
use crate::daemon::control::Daemon;
use crate::daemon::{config, paths, process};
use crate::disk::real_host;
use crate::store::admin::{self, Surveyed};
use crate::text::{escape_path, quote, unescape_path};

const DAEMON_TIME_MAX: Duration = Duration::from_secs(2);
const MOUNTPOINT: &str = "/srv/pool";

/// Look for volumes, and print a config file for each
#[derive(Debug, clap::Args)]
#[command(
    after_help = "It looks five levels down from each directory, and from each local filesystem that is mounted beneath
one. Network and FUSE filesystems are searched only if you name them. It writes nothing, and exits 1 if it finds no volume.

Examples:
  blrcfs find
  blrcfs find --mountpoint /srv/pool /mnt >/etc/blrcfs/pool.toml
  blrcfs find --json /mnt/disk*"
)]
pub struct FindArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The mount point for the config [default: where the volume is mounted, or /srv/pool]
    #[arg(long, value_name = "DIR")]
    mountpoint: Option<PathBuf>,
    /// Where to look [default: every local filesystem that is mounted]
    #[arg(value_name = "DIR")]
    dirs: Vec<PathBuf>,
}

#[derive(Serialize)]
struct Found {
    #[serde(flatten)]
    surveyed: Surveyed,
    disks: Vec<String>,
    /// Where it is mounted now.
    mountpoint: Option<String>,
}

pub fn run(args: FindArgs) -> Result<()> {
    let wanted = args.mountpoint.as_deref().map(paths::absolute).transpose()?;
    wanted.as_deref().map(config::check_holds).transpose()?;
    let (mut notices, mut mounted) = (Vec::new(), BTreeMap::new());
    let dirs = places::labelled(&args.dirs, &mut notices)?;
    let (volumes, excuses) = admin::survey(&real_host(), &dirs, |id, dirs| {
        mounted_at(id, dirs).map(|point| mounted.insert(dirs.to_vec(), point)).is_some()
    });
    notices.extend(excuses);
    let mut volumes = Vec::from_iter(volumes.into_iter().map(|surveyed| Found {
        disks: surveyed.dirs.iter().map(|dir| escape_path(dir)).collect(),
        mountpoint: mounted.remove(&surveyed.dirs),
        surveyed,
    }));
    volumes.sort_by(|one, other| one.disks.cmp(&other.disks));
    if args.json {
        print_json(&serde_json::json!({ "volumes": volumes, "notices": notices }))?;
    } else {
        notices.iter().for_each(|notice| say(&format!("blrcfs: warning: {notice}")));
        for (index, volume) in volumes.iter().enumerate() {
            let own = volume.mountpoint.as_deref().map(unescape_path);
            let point = wanted.clone().or(own).unwrap_or(MOUNTPOINT.into());
            print(&volume.config(point, (index, volumes.len())))?;
        }
    }
    ensure!(
        !volumes.is_empty(),
        "no volume was found; mount the disks' filesystems, or name a directory at most {} levels above them",
        places::DEPTH
    );
    Ok(())
}

/// Where a daemon serves these very disks. It may be serving a copy.
fn mounted_at(id: &str, dirs: &[PathBuf]) -> Option<String> {
    let (id, dirs) = (id.to_owned(), dirs.to_vec());
    process::within(DAEMON_TIME_MAX, move || {
        let report = Daemon::of_volume(&id, &dirs)?.report().ok()?;
        let mut used = report.status.disks.iter().filter_map(|disk| paths::real(&unescape_path(&disk.path)).ok());
        report.status.mountpoint.filter(|_| used.any(|dir| dirs.contains(&dir)))
    })?
}

impl Found {
    /// All but the keys is a comment, so that the output can be saved as it is.
    fn config(&self, point: PathBuf, (index, volumes): (usize, usize)) -> Vec<String> {
        let Surveyed { volume, dirs, notices, locked, .. } = &self.surveyed;
        let mut lines = Vec::from_iter((index > 0).then(String::new));
        lines.push(format!("# Volume {volume}, on {}.", count(dirs.len(), "directory")));
        if volumes > 1 {
            lines.push(format!("# Config {} of {volumes}; each needs a file and a mount point of its own.", index + 1));
        }
        lines.extend(self.mountpoint.iter().map(|point| format!("# It is mounted at {point}.")));
        lines.extend(
            (*locked && self.mountpoint.is_none())
                .then(|| "# It is encrypted and locked, so a mount asks for its key.".into()),
        );
        lines.extend(notices.iter().map(|notice| format!("# Note: {notice}.")));
        let name = quote(&escape_path(&point));
        match dirs.iter().try_for_each(|dir| config::check_holds(dir)).and_then(|()| config::render(dirs, &point)) {
            Ok(text) => {
                let next = format!("# Next: save this as FILE, then: mkdir -p {name} && blrcfs mount --config FILE");
                lines.extend(self.mountpoint.is_none().then_some(next));
                lines.push(text.trim_end().into());
                lines.extend(locked.then(|| "encrypted = true".into()));
            }
            Err(error) => lines.push(format!("# Note: {error}, or: blrcfs mount {} {name}", report::words(dirs))),
        }
        lines
    }
}
