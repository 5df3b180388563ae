//! Telling the owner what a change of disks means for the next mount.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::say;
use super::target::ask;
use crate::daemon::control::{Daemon, Reply, Request};
use crate::daemon::listing::Listed;
use crate::daemon::{config, globs, paths};
use crate::status::{DiskState, Status};
use crate::text::escape_path;

/// The list of disks as it was before a command.
pub struct Before<'a> {
    daemon: &'a Daemon,
    mountpoint: &'a Path,
    listed: Listed,
    joining: &'a [PathBuf],
    leaving: Option<PathBuf>,
}

fn listed(daemon: &Daemon) -> Result<Listed> {
    Ok(ask!(daemon, Request::Listing, Reply::Listing))
}

impl<'a> Before<'a> {
    /// Warns if the list has to change and the daemon cannot change it.
    pub fn check(
        daemon: &'a Daemon,
        mountpoint: &'a Path,
        joining: &'a [PathBuf],
        leaving: Option<PathBuf>,
    ) -> Result<Self> {
        let real = |path: &Path| paths::real(path).ok();
        let leaving = leaving.filter(|old| !joining.iter().any(|new| real(new) == real(old)));
        let before = Before { daemon, mountpoint, listed: listed(daemon)?, joining, leaving };
        let unwritable = || joining.iter().find_map(|dir| config::check_holds(dir).err());
        let obstacle = match &before.listed {
            listed if before.missing(listed).is_empty() && before.outdated(listed).is_none() => None,
            Listed { file: None, .. } => {
                Some("the disks were listed in fstab or on the command line, which blrcfs cannot edit".to_owned())
            }
            Listed { file: Some(file), obstacle, .. } => {
                let why = obstacle.clone().or_else(|| Some(unwritable()?.to_string()));
                why.map(|why| format!("cannot edit {file}: {why}"))
            }
        };
        if let Some(obstacle) = obstacle {
            say(&format!("blrcfs: warning: {obstacle}; change the list of disks yourself before the next mount"));
        }
        Ok(before)
    }

    /// The new directories that the next mount would not find.
    fn missing(&self, listed: &Listed) -> Vec<PathBuf> {
        let entries = Vec::from_iter(listed.entries.iter().map(PathBuf::from));
        paths::unmatched(&entries, self.joining, self.mountpoint).unwrap_or_else(|_| self.joining.to_vec())
    }

    /// The entry of the disk that is leaving.
    fn outdated(&self, listed: &Listed) -> Option<PathBuf> {
        let (leaving, mut entries) = (self.leaving.clone()?, listed.entries.iter().map(PathBuf::from));
        if listed.file.is_none() {
            // Its owner may have listed it since the mount, unless a glob made that needless.
            let globs = Vec::from_iter(entries.filter(|entry| globs::is_glob(entry)));
            return paths::unmatched(&globs, &[leaving], self.mountpoint).ok()?.pop();
        }
        let leaving = paths::real(&leaving).ok()?;
        entries.find(|entry| paths::real(entry).is_ok_and(|entry| entry == leaving))
    }

    /// What has been changed since, and what is left to the daemon or to the owner.
    pub fn changes(&self, before: &Status, after: &Status) -> Vec<String> {
        let (old, Ok(new)) = (&self.listed, listed(self.daemon)) else { return by_hand(before, after) };
        let (is_complete, outdated) = (self.missing(&new).is_empty(), self.outdated(&new));
        let mut lines = Vec::new();
        if let Some(file) = &new.file {
            let only_in = |one: &Listed, other: &Listed| {
                let entries = one.entries.iter().filter(|entry| !other.entries.contains(entry));
                let names = Vec::from_iter(entries.map(|entry| escape_path(entry.as_ref())));
                (!names.is_empty()).then(|| names.join(", "))
            };
            lines.extend(only_in(&new, old).map(|names| format!("Added {names} to {file}.")));
            lines.extend(only_in(old, &new).map(|names| format!("Removed {names} from {file}.")));
            if !lines.is_empty() && file.starts_with("/etc/blrcfs/") {
                lines.push("So that systemd orders the volume after its disks: systemctl daemon-reload".into());
            }
        }
        let editable = new.file.as_ref().filter(|_| new.obstacle.is_none());
        match (is_complete, outdated, editable) {
            (true, None, Some(file)) if lines.is_empty() => lines.push(format!("{file} needs no change.")),
            (true, None, _) => {}
            (true, Some(entry), Some(file)) if after.job.is_some() => lines
                .push(format!("{} stays in {file} until the job has ended, and is then removed.", escape_path(&entry))),
            _ => lines.extend(by_hand(before, after)),
        }
        if lines.first().is_some_and(|line| !line.is_empty()) {
            lines.insert(0, String::new());
        }
        lines
    }
}

/// What the next mount must be given, if that has changed.
fn by_hand(before: &Status, after: &Status) -> Vec<String> {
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
    let when = if is_replaced {
        "Until the job has ended, also list each old disk that can be read. After that"
    } else if staying.len() < after.disks.len() {
        "When the job has ended"
    } else {
        "From now on"
    };
    vec![
        String::new(),
        format!("{when}, mount with these disks, or with a glob that matches them all."),
        format!("  In the config:  {}", config::disks_line(staying.iter().copied())),
        format!("  In fstab:       {}", staying.join(":").replace(' ', r"\040")),
    ]
}
