//! The commands that take a path inside a mounted volume: `layout`, `defrag` and `where`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::follow::{follow, goes_on, interrupted, sentence};
use super::output::{count, print, print_json, table};
use super::target::ask;
use crate::daemon::control::{Daemon, Reply, Request};
use crate::daemon::events::word;
use crate::daemon::mounts::MountTable;
use crate::status::{Layout, SkipReason, Skipped};
use crate::text::{escape_path, quote};

/// Show or choose how the files under a directory lie on the disks
#[derive(Debug, clap::Args)]
#[command(after_help = "Files are written striped, and move later. `blrcfs defrag` moves them now.

Examples:
  blrcfs layout /srv/pool/films whole
  blrcfs layout /srv/pool/films")]
pub struct SetLayout {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A directory in a mounted volume
    path: PathBuf,
    #[arg(ignore_case = true)]
    layout: Option<LayoutChoice>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum LayoutChoice {
    /// Each file on one disk, so that reading it wakes no other
    Whole,
    /// Each file over all disks, which is faster
    Striped,
    /// As the directory above it
    Inherit,
}

/// Lay files out now: whole where `layout` says so, and in order if they are scattered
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

struct InVolume {
    daemon: Daemon,
    mountpoint: String,
    about: std::fs::Metadata,
}

fn find(path: &Path) -> Result<InVolume> {
    let name = escape_path(path);
    let real = path.canonicalize().with_context(|| format!("cannot find {name}; give a path in a mounted volume"))?;
    let about = real.metadata().with_context(|| format!("cannot look at {name}"))?;
    let table = MountTable::read()?;
    let Some(mount) = table.volume_holding(&real) else {
        bail!("{name} is not in a mounted volume; give a path under its mount point");
    };
    Ok(InVolume { daemon: Daemon::of_mount(mount)?, mountpoint: escape_path(&mount.point), about })
}

pub fn layout(args: SetLayout) -> Result<()> {
    let (name, InVolume { daemon, about, .. }) = (escape_path(&args.path), find(&args.path)?);
    if let Some(choice) = args.layout {
        let layout = match choice {
            LayoutChoice::Whole => Some(Layout::Whole),
            LayoutChoice::Striped => Some(Layout::Striped),
            LayoutChoice::Inherit => None,
        };
        daemon.ask(&Request::SetLayout(about.ino(), layout))?;
    }
    // A file may have other names, in directories with other layouts.
    let real = args.path.canonicalize()?;
    let directory = real.parent().filter(|_| !about.is_dir()).unwrap_or(&real).metadata()?;
    let found = ask!(daemon, Request::Layout(directory.ino()), Reply::Layout);
    let (layout, from) = found.unwrap_or((Layout::Striped, 0));
    if args.json {
        return print_json(&serde_json::json!({ "layout": layout, "inherited": from != about.ino() }));
    }
    match args.layout {
        None => print(&[word(layout)]),
        Some(_) => print(&[format!(
            "{name} is {}. Its files move while the disks are spinning; to move them now: blrcfs defrag {}",
            word(layout),
            quote(&name)
        )]),
    }
}

pub fn defrag(args: Defrag) -> Result<()> {
    let InVolume { daemon, mountpoint, about } = find(&args.path)?;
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
    let (name, InVolume { daemon, about, .. }) = (escape_path(&args.path), find(&args.path)?);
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
