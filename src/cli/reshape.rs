//! The commands that change a mounted volume's disks or code, and those that steer their jobs.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::follow::{follow, goes_on, interrupted, sentence};
use super::layout::{count, print, table};
use super::{CodeChoice, report, target};
use crate::daemon::control::{Daemon, Disk, Reply, Request};
use crate::daemon::events::noun;
use crate::daemon::{config, paths};
use crate::status::{DiskRead, DiskState, EndedJob, Status};
use crate::text::escape_path;
use crate::units::format_bytes;

#[derive(Debug, clap::Args)]
struct Common {
    /// Return once the job has started
    #[arg(long)]
    background: bool,
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

/// Rebuild a disk onto an empty directory
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  blrcfs replace /srv/pool /mnt/disk3 /mnt/disk9
  blrcfs replace /srv/pool 3 /mnt/disk3")]
pub struct Replace {
    #[command(flatten)]
    common: Common,
    /// The disk to replace: its path, or its index in `blrcfs status`
    old: PathBuf,
    /// An empty directory, which may be at the same path
    new: PathBuf,
}

/// Add disks, and spread the data over them
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  blrcfs add /srv/pool /mnt/disk9 /mnt/disk10
  blrcfs add --spare /srv/pool /mnt/disk11")]
pub struct Add {
    /// Keep them empty, to take over from a disk that is gone
    #[arg(long)]
    spare: bool,
    #[command(flatten)]
    common: Common,
    /// Empty directories, one for each disk
    #[arg(value_name = "DIR", required = true)]
    dirs: Vec<PathBuf>,
}

/// Move everything off a disk, live or dead, and retire it
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  blrcfs remove /srv/pool /mnt/disk3
  blrcfs remove --background /srv/pool 3")]
pub struct Remove {
    #[command(flatten)]
    common: Common,
    /// Its path, or its index in `blrcfs status`
    disk: PathBuf,
}

/// Move all data to another code
#[derive(Debug, clap::Args)]
#[command(mut_group("CodeChoice", |group| group.required(true)), after_help = "Examples:
  blrcfs recode /srv/pool --tolerate 3
  blrcfs recode /srv/pool --code hamming:m=3")]
pub struct Recode {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    choice: CodeChoice,
}

#[derive(Debug, clap::Args)]
pub struct Steer {
    /// Where the volume is mounted
    mountpoint: PathBuf,
}

impl Replace {
    pub fn run(self) -> Result<()> {
        let (old, new) = (disk(&self.old)?, paths::absolute(&self.new)?.into());
        self.common.run(|_| Ok(Request::Replace { old, new }))
    }
}

impl Add {
    pub fn run(self) -> Result<()> {
        let dirs = paths::all_absolute(&self.dirs)?;
        let (dirs, spare) = (dirs.into_iter().map(OsString::from).collect(), self.spare);
        self.common.run(|_| Ok(Request::Add { dirs, spare }))
    }
}

impl Remove {
    pub fn run(self) -> Result<()> {
        self.common.run(|_| Ok(Request::Remove(disk(&self.disk)?)))
    }
}

impl Recode {
    pub fn run(self) -> Result<()> {
        self.common.run(|status| {
            let code = self.choice.for_disks(data_disks(status))?;
            Ok(Request::Recode { spec: code.spec().to_owned(), n: code.n(), checks: code.checks().to_vec() })
        })
    }
}

impl Steer {
    pub fn run(self, request: Request, verb: &str) -> Result<()> {
        let daemon = target::daemon_at(&self.mountpoint)?;
        let job = daemon.report()?.status.job;
        daemon.ask(&request)?;
        print(&[format!("{verb} the {}.", job.map_or("job".into(), |job| noun(job.kind)))])
    }
}

fn data_disks(status: &Status) -> usize {
    let disks = status.disks.iter();
    disks.filter(|disk| !disk.spare && !disk.leaving).count()
}

/// Digits alone are an index. A directory with such a name can be given as `./3`.
fn disk(given: &Path) -> Result<Disk> {
    Ok(match given.to_str().and_then(|text| text.parse().ok()) {
        Some(index) => Disk::Index(index),
        None => Disk::Path(paths::absolute(given)?.into()),
    })
}

impl Common {
    fn run(&self, request: impl FnOnce(&Status) -> Result<Request>) -> Result<()> {
        let mount = target::mount_at(&self.mountpoint)?;
        let (daemon, point) = (Daemon::of_mount(&mount)?, escape_path(&mount.point));
        let before = daemon.report()?.status;
        let request = request(&before)?;
        let mut lines = match daemon.ask(&request)? {
            Reply::Done => vec!["Done.".to_owned()],
            Reply::Started(_) if self.background => vec![goes_on(&point)],
            Reply::Started(id) => {
                let during = daemon.report()?.status;
                let Some(job) = follow(&daemon, id)? else {
                    let lines = [vec![goes_on(&point)], listing(&before, &during)];
                    bail!(interrupted(&lines.concat().join("\n")));
                };
                let mut lines = vec![sentence(&job)];
                if matches!(request, Request::Replace { .. }) {
                    lines.extend(reads(&job, &before));
                }
                lines
            }
            other => bail!(other.unexpected()),
        };
        let after = daemon.report()?.status;
        lines.push(format!(
            "{point} {}. It has room for {} in all.",
            report::verdict(&after),
            format_bytes(after.space.total_bytes)
        ));
        lines.extend(report::unusable(&after));
        let disks = data_disks(&after);
        if matches!(request, Request::Add { spare: false, .. }) && disks > after.code.n {
            lines.push(format!(
                "Its code is still {}. A wider one may give more room or safety: blrcfs plan --disks {disks}",
                after.code.spec
            ));
        }
        lines.extend(listing(&before, &after));
        print(&lines)
    }
}

fn reads(job: &EndedJob, status: &Status) -> Vec<String> {
    if job.reads.is_empty() {
        return vec!["Nothing was copied, since that directory already held all of the disk.".into()];
    }
    let rows = job.reads.iter().map(|&DiskRead { index, bytes }| {
        let disk = status.disks.iter().find(|disk| disk.index == index);
        let path = disk.map(|disk| disk.path.clone()).unwrap_or_default();
        [format!("{index:>2}"), path, format_bytes(bytes)]
    });
    let disks = count(job.reads.len(), "disk", "disks");
    [vec![format!("It read {disks}.")], table(rows)].concat()
}

/// What the next mount must be given, if that has changed.
fn listing(before: &Status, after: &Status) -> Vec<String> {
    let paths = |status: &Status| {
        let disks = status.disks.iter();
        Vec::from_iter(disks.map(|disk| (disk.path.clone(), disk.leaving)))
    };
    if paths(before) == paths(after) {
        return Vec::new();
    }
    let staying = after.disks.iter().filter(|disk| !disk.leaving);
    let staying: Vec<&str> = staying.map(|disk| disk.path.as_str()).collect();
    let is_rebuilding = after.disks.iter().any(|disk| disk.state == DiskState::Rebuilding);
    let is_replaced = is_rebuilding && before.disks.len() == after.disks.len();
    let when = match () {
        () if is_replaced => "Until the job has ended, list the old disk too if it can be read. After that",
        () if staying.len() < after.disks.len() => "When the job has ended",
        () => "From now on",
    };
    vec![
        String::new(),
        format!("{when}, mount with these disks, or with a glob that matches them all."),
        format!("  In the config:  {}", config::disks_line(staying.iter().copied())),
        format!("  In fstab:       {}", staying.join(":").replace(' ', r"\040")),
    ]
}
