//! The commands for how files lie on the disks: `defrag` and `where`.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::follow::{follow, goes_on, interrupted, sentence};
use super::output::{count, print, print_json, table};
use super::target::{InVolume, ask};
use crate::daemon::control::{Reply, Request};
use crate::status::{SkipReason, Skipped};
use crate::text::escape_path;

/// Lay files out now: in order, and compressed or whole where their rules say so
#[derive(Debug, clap::Args)]
#[command(after_help = "Files keep their times, and can be used meanwhile. Data that files share stays shared.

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

pub fn defrag(args: Defrag) -> Result<()> {
    let InVolume { daemon, mountpoint, about, .. } = InVolume::find(&args.path)?;
    ensure!(about.is_file() || about.is_dir(), "{} holds no data; give a file or a directory", escape_path(&args.path));
    let id = ask!(daemon, Request::Defrag(about.ino()), Reply::Started);
    if args.background {
        return print(&[goes_on(&mountpoint)]);
    }
    let job = follow(&daemon, id)?.ok_or_else(|| interrupted(&goes_on(&mountpoint)))?;
    let mut lines = vec![sentence(&job)];
    lines.extend(job.skipped.iter().flat_map(explain));
    print(&lines)
}

/// Why, what would help, and in which files.
fn explain(skipped: &Skipped) -> Vec<String> {
    let remedy = match skipped.reason {
        SkipReason::Unreadable => "What cannot be read stays where it is; `blrcfs status` says what is damaged.",
        SkipReason::Shared => {
            "Shared data can lie in the order of only one file. A copy made by `cat` has its own, and takes more space."
        }
        SkipReason::SharedUncompressed => {
            "Compressing data that another file has would unshare it. What snapshots have, or a program has mapped, is compressed only while there is space to spare."
        }
        SkipReason::NoRoom => {
            "Laying files out whole takes free space for a while; they stay striped until there is some."
        }
        SkipReason::NoCompany => {
            "A whole file shares its parity with files on other disks, so it stays striped until enough others are waiting."
        }
    };
    let more = skipped.files.saturating_sub(skipped.paths.len() as u64);
    let files = skipped.paths.iter().cloned().chain((more > 0).then(|| format!("and {more} more")));
    [String::new(), remedy.into()].into_iter().chain(files.map(|file| format!("  {file}"))).collect()
}

pub fn whereabouts(args: Where) -> Result<()> {
    let (name, InVolume { daemon, about, .. }) = (escape_path(&args.path), InVolume::find(&args.path)?);
    ensure!(about.is_file(), "{name} is not a regular file; give one");
    let found = ask!(daemon, Request::Where(about.ino()), Reply::Where);
    if args.json {
        return print_json(&found);
    } else if found.extents == 0 {
        return print(&[format!("{name} has no data on the disks.")]);
    } else if found.disks.is_empty() {
        return print(&[format!("{name} is on none of the disks that are here; see `blrcfs status`.")]);
    }
    let (extents, disks) = (count(found.extents as usize, "extent"), daemon.report()?.status.disks);
    let needed = disks.into_iter().filter(|disk| found.disks.contains(&disk.index));
    let mut lines = vec![format!("{name} lies in {extents}. Reading it needs {}:", count(found.disks.len(), "disk"))];
    lines.extend(table(needed.map(|disk| [format!("{:>2}", disk.index), disk.path])));
    print(&lines)
}
