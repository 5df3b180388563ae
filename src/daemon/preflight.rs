//! What must hold before a mount. Nothing here writes to a disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::control::{Daemon, UNREACHABLE};
use super::mounts::{MountTable, clear_dead, trigger_automounts};
use super::settings::Settings;
use super::{leftover, paths, process};
use crate::disk::{Host, search};
use crate::status::Status;
use crate::text::escape_path;
use crate::volume::Volume;

/// Time for a daemon that has just been told to stop to say that it is stopping.
const GRACE: Duration = Duration::from_millis(1500);
const FORGOTTEN: &str = "put the mount point, an empty directory, after the disks";

/// Gives the directories to open. The mount point must be a real path.
pub fn check(host: &Arc<dyn Host>, settings: &Settings) -> Result<Vec<PathBuf>> {
    let point = &settings.mountpoint;
    let table = MountTable::read()?;
    let real = Vec::from_iter(settings.disks.iter().map(|disk| paths::resolve(disk, &table, Some(point))));
    trigger_automounts(&real, Some(point))?;
    let dirs = paths::expand(&settings.disks, point)?;
    if let ([], [pattern, ..]) = (&dirs[..], &settings.disks[..]) {
        bail!("no directory matches {}; mount the disks, or correct the pattern", escape_path(pattern));
    }
    paths::keep_apart(&dirs, point)?;
    settings.check_files(point)?;
    if !settings.volume.inspect {
        wait_for_predecessor(host, &dirs)?;
    }
    check_mountpoint(point)?;
    Ok(dirs)
}

/// The engine waits for a daemon that is closing its disks. This covers the time before that,
/// in which the kernel hands over its dirty pages.
fn wait_for_predecessor(host: &Arc<dyn Host>, dirs: &[PathBuf]) -> Result<()> {
    let mut deadline = Instant::now() + GRACE;
    while let Ok((id, true)) = Volume::identify(host, dirs) {
        let daemon = Daemon::of_volume(&id, dirs);
        let asked = daemon.clone();
        let report = process::within(GRACE, move || asked?.report().ok()).flatten();
        if report.as_ref().is_some_and(|report| report.stopping) {
            deadline = Instant::now() + GRACE;
        } else if Instant::now() > deadline {
            // The engine refuses the disks, unless their holder lets go meanwhile.
            if daemon.is_none() {
                log::warn!("these disks are in use by a process that cannot be reached. {UNREACHABLE}");
            }
            if let Some((daemon, point)) = daemon.zip(report.and_then(|report| report.status.mountpoint)) {
                if let Some(account) = leftover::explain(&daemon, &point) {
                    bail!(account);
                }
                bail!("these disks are already mounted at {point}; use the volume there, or unmount it first");
            }
            break;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

fn check_mountpoint(point: &Path) -> Result<()> {
    let name = escape_path(point);
    if clear_dead(point)? {
        log::info!("cleared the dead mount at {name}");
    }
    ensure!(
        MountTable::read()?.volume_at(point).is_none(),
        "a volume is already mounted at {name}; unmount it, or choose another mount point"
    );
    let mut entries =
        point.read_dir().with_context(|| format!("cannot use the mount point {name}; make it an empty directory"))?;
    for dir in point.ancestors() {
        if matches!(search::disk_at(dir), Ok(Some(_))) {
            ensure!(dir != point, "{name} is a disk of a volume; {FORGOTTEN}");
            bail!("the mount point {name} lies inside the disk {}; choose one outside the disks", escape_path(dir));
        }
    }
    if entries.next().is_some() {
        log::warn!("{name} is not empty; what it holds is hidden while the volume is mounted");
    }
    Ok(())
}

/// A disk that is away leaves an empty directory, which looks just like a mount point.
pub fn check_members(status: &Status, point: &Path) -> Result<()> {
    let name = escape_path(point);
    match status.disks.iter().find(|disk| disk.path == name) {
        Some(disk) => bail!("{name} is where disk {} belongs; {FORGOTTEN}", disk.index),
        None => Ok(()),
    }
}
