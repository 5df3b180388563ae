//! `blrcfs snapshot` and its commands.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::output::{print, print_json, table};
use super::target::{self, ask};
use super::{restore, say};
use crate::daemon::control::{Reply, Request};
use crate::daemon::events::word;
use crate::fs::Ino;
use crate::fuse::programs;
use crate::schedule::format_time;
use crate::text::escape_path;
use crate::units::format_bytes;

/// Keep the volume as it is now, and get files back from then
#[derive(Debug, clap::Subcommand)]
#[command(after_help = "Snapshots appear in MOUNTPOINT/.blrcfs/snapshots, where nothing can be changed.

Examples:
  blrcfs snapshot create /srv/pool before-upgrade
  blrcfs snapshot diff /srv/pool before-upgrade
  blrcfs snapshot restore /srv/pool before-upgrade /srv/pool/photos/2019")]
pub enum Command {
    /// Make a snapshot of the whole volume
    #[command(after_help = "Example:\n  blrcfs snapshot create /srv/pool before-upgrade")]
    Create {
        /// Where the volume is mounted
        mountpoint: PathBuf,
        /// What to call it [default: the time in UTC]
        name: Option<OsString>,
    },
    /// List the snapshots, and what deleting each would free
    #[command(after_help = "Example:\n  blrcfs snapshot list /srv/pool")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Where the volume is mounted
        mountpoint: PathBuf,
    },
    /// Delete a snapshot; its space comes back once no program is using it
    #[command(after_help = "Example:\n  blrcfs snapshot delete /srv/pool before-upgrade")]
    Delete {
        /// Where the volume is mounted
        mountpoint: PathBuf,
        /// The snapshot
        name: OsString,
    },
    /// List what was added, changed and removed since a snapshot
    #[command(after_help = "Example:\n  blrcfs snapshot diff /srv/pool monday tuesday")]
    Diff {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Where the volume is mounted
        mountpoint: PathBuf,
        /// The snapshot
        name: OsString,
        /// Another to compare it with [default: the live files]
        other: Option<OsString>,
    },
    Restore(restore::RestoreArgs),
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Create { mountpoint, name } => create(&mountpoint, name),
        Command::List { json, mountpoint } => list(&mountpoint, json),
        Command::Delete { mountpoint, name } => delete(&mountpoint, name),
        Command::Diff { json, mountpoint, name, other } => diff(&mountpoint, Request::Diff(name, other), json),
        Command::Restore(args) => restore::run(args),
    }
}

/// Whether one of the user's own files stands where this folder of snapshots should be.
pub fn is_hidden(folder: &Path) -> bool {
    let is_shut_out = |error: std::io::Error| error.kind() == std::io::ErrorKind::PermissionDenied;
    folder.metadata().map_or_else(|error| !is_shut_out(error), |about| Ino(about.ino()) != Ino::SNAPSHOTS)
}

fn create(mountpoint: &Path, name: Option<OsString>) -> Result<()> {
    let name = ask!(target::daemon_at(mountpoint)?, Request::CreateSnapshot(name), Reply::Created);
    let folder = mountpoint.join(".blrcfs/snapshots");
    if is_hidden(&folder) {
        say(&format!("blrcfs: a file of yours hides {}; rename it to browse or restore", escape_path(&folder)));
    }
    print(&[format!("{}/{name}", escape_path(&folder))])
}

fn delete(mountpoint: &Path, name: OsString) -> Result<()> {
    let (daemon, shown) = (target::daemon_at(mountpoint)?, escape_path(name.as_ref()));
    let about = mountpoint.join(".blrcfs/snapshots").join(&name).metadata().ok();
    daemon.ask(&Request::DeleteSnapshot(name))?;
    let users = about.and_then(|about| programs::in_snapshots(about.dev()).remove(&Ino(about.ino()).snapshot()?));
    print(&[match users {
        Some(users) => {
            format!("Deleted {shown}. Its space comes back once it is no longer used by {}.", users.join(", "))
        }
        None => format!("Deleted {shown}. Its space comes back in the background."),
    }])
}

fn list(mountpoint: &Path, json: bool) -> Result<()> {
    let daemon = target::daemon_at(mountpoint)?;
    let snapshots = ask!(daemon, Request::ListSnapshots, Reply::Snapshots);
    let total = daemon.report()?.status.space.snapshot_bytes;
    if json {
        return print_json(&serde_json::json!({ "snapshots": snapshots, "held_bytes": total }));
    } else if snapshots.is_empty() {
        return print(&["There are no snapshots.".into()]);
    }
    let rows = snapshots.into_iter().map(|it| {
        let by = if it.scheduled { "schedule" } else { "command" };
        [
            it.name,
            format_time(it.created),
            by.into(),
            format_bytes(it.held_bytes),
            if it.in_use { "yes" } else { "no" }.into(),
        ]
    });
    let mut lines =
        table(std::iter::once(["Name", "Made", "By", "Deleting it frees", "In use"].map(String::from)).chain(rows));
    lines.push(format!(
        "\nTogether they hold {}. What several share is freed with the last of them.",
        format_bytes(total)
    ));
    print(&lines)
}

fn diff(mountpoint: &Path, request: Request, json: bool) -> Result<()> {
    let mut changes = Vec::new();
    target::daemon_at(mountpoint)?.ask_in_parts(&request, |part| {
        let Reply::Changes(part) = part else { return Err(part.unexpected()) };
        changes.extend(part);
        Ok(())
    })?;
    changes.sort_unstable();
    match json {
        true => print_json(&serde_json::json!({ "changes": changes })),
        false if changes.is_empty() => Ok(()),
        false => print(&Vec::from_iter(changes.iter().map(|it| format!("{:8}{}", word(it.change), it.path)))),
    }
}
