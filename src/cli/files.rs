//! The commands that take a path inside a mounted volume: `defrag` and `where`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::follow::{follow, goes_on, interrupted, sentence};
use super::layout::{count, print, print_json, table};
use crate::daemon::control::{Daemon, Reply, Request};
use crate::daemon::mounts::MountTable;
use crate::text::escape_path;

/// Lay out scattered files so that they read quickly
#[derive(Debug, clap::Args)]
#[command(after_help = "Files keep their times, and can be used meanwhile. Data that files share is left as it is.

Examples:
  blrcfs defrag /srv/pool/images/guest.raw
  blrcfs defrag --background /srv/pool")]
pub struct Defrag {
    /// Return once the job has started
    #[arg(long)]
    background: bool,
    /// A file or directory in a mounted volume
    path: PathBuf,
}

/// Show which disks a file lies on, and in how many pieces
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  blrcfs where /srv/pool/images/guest.raw
  blrcfs where --json /srv/pool/films/heat.mkv")]
pub struct Where {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A file in a mounted volume
    path: PathBuf,
}

struct Found {
    daemon: Daemon,
    mountpoint: String,
    about: std::fs::Metadata,
}

fn find(path: &Path) -> Result<Found> {
    let name = escape_path(path);
    let real = path.canonicalize().with_context(|| format!("cannot find {name}; give a path in a mounted volume"))?;
    let (about, table) = (real.metadata().with_context(|| format!("cannot look at {name}"))?, MountTable::read()?);
    let mount = table.holding(&real).filter(|mount| mount.is_blrcfs);
    let mount =
        mount.with_context(|| format!("{name} is not in a mounted volume; give a path under its mount point"))?;
    Ok(Found { daemon: Daemon::of_mount(mount)?, mountpoint: escape_path(&mount.point), about })
}

impl Defrag {
    pub fn run(self) -> Result<()> {
        let Found { daemon, mountpoint, about } = find(&self.path)?;
        ensure!(
            about.is_file() || about.is_dir(),
            "{} holds no data; give a file or a directory",
            escape_path(&self.path)
        );
        match daemon.ask(&Request::Defrag(about.ino()))? {
            Reply::Started(_) if self.background => print(&[goes_on(&mountpoint)]),
            Reply::Started(id) => {
                let job = follow(&daemon, id)?.ok_or_else(|| interrupted(&goes_on(&mountpoint)))?;
                print(&[sentence(&job)])
            }
            other => bail!(other.unexpected()),
        }
    }
}

impl Where {
    pub fn run(self) -> Result<()> {
        let (name, Found { daemon, about, .. }) = (escape_path(&self.path), find(&self.path)?);
        ensure!(about.is_file(), "{name} is not a regular file; give one");
        let found = match daemon.ask(&Request::Where(about.ino()))? {
            Reply::Where(found) if self.json => return print_json(&found),
            Reply::Where(found) if found.extents == 0 => return print(&[format!("{name} has no data on the disks.")]),
            Reply::Where(found) => found,
            other => bail!(other.unexpected()),
        };
        let (extents, disks) = (count(found.extents as usize, "extent", "extents"), daemon.report()?.status.disks);
        let needed = disks.into_iter().filter(|disk| found.disks.contains(&disk.index));
        let mut lines =
            vec![format!("{name} lies in {extents}. Reading it needs {}:", count(found.disks.len(), "disk", "disks"))];
        lines.extend(table(needed.map(|disk| [format!("{:>2}", disk.index), disk.path])));
        print(&lines)
    }
}
