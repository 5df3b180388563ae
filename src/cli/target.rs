//! What the paths on a command line stand for: a mounted volume, or its disks.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::daemon::control::Daemon;
use crate::daemon::mounts::{Mount, MountTable};
use crate::daemon::paths;
use crate::disk::real_host;
use crate::text::escape_path;
use crate::volume::Volume;

pub enum Target {
    Served(Daemon),
    Unmounted(Vec<PathBuf>),
}

impl Target {
    pub fn find(given: &[PathBuf]) -> Result<Target> {
        if let [path] = given
            && let Some(mount) = MountTable::read()?.volume_holding(&paths::real(path)?)
        {
            return Ok(Target::Served(Daemon::of_mount(mount)?));
        }
        let dirs = paths::all_absolute(given)?;
        let (id, served) = match (Volume::identify(&real_host(), &dirs), &dirs[..]) {
            (Err(error), [path]) => {
                let name = escape_path(path);
                bail!("no volume is mounted at {name}, and as a disk: {error}")
            }
            (found, _) => found?,
        };
        let daemon = served.then(|| Daemon::of_volume(&id, &dirs)).transpose()?;
        Ok(daemon
            .flatten()
            .map_or(Target::Unmounted(dirs), Target::Served))
    }
}

/// The volume mounted at exactly this path.
pub fn mount_at(path: &Path) -> Result<Mount> {
    let (real, table) = (paths::real(path)?, MountTable::read()?);
    table.volume_at(&real).cloned().with_context(|| {
        let volumes = table.all().iter().filter(|mount| mount.is_blrcfs);
        let points: Vec<String> = volumes.map(|mount| escape_path(&mount.point)).collect();
        let advice = match &points[..] {
            [] => "none is mounted anywhere".to_owned(),
            _ => format!("name a mount point: {}", points.join(", ")),
        };
        format!("no volume is mounted at {}; {advice}", escape_path(&real))
    })
}

pub fn daemon_at(path: &Path) -> Result<Daemon> {
    Daemon::of_mount(&mount_at(path)?)
}
