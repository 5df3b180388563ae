//! Noticing that a directory offered as a disk is a mount point with nothing mounted on it.
//!
//! Such a directory is empty and writable, so the volume would quietly fill the system's own disk.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::say;
use crate::daemon::mounts::{self, Mount, MountTable};
use crate::daemon::{fstab, paths};
use crate::disk::{Identity, real_host};
use crate::options::IoMode;
use crate::status::DiskStatus;
use crate::text::{escape_path, unescape_path};

/// The inode numbers of the top directory on tmpfs, ext4, XFS and btrfs.
const TOP_INODES: [u64; 4] = [1, 2, 128, 256];
/// Where disks are mounted by custom.
const MOUNT_FOLDERS: [&str; 2] = ["/mnt", "/media"];

/// Refuses a directory that plainly lacks its disk, unless `force` is set, and warns of one that may.
/// `members` are the disks that the volume has already, and `identities` those of the directories they were last in.
pub fn check(
    dirs: &[PathBuf],
    members: &[DiskStatus],
    identities: &BTreeMap<usize, Identity>,
    force: bool,
) -> Result<()> {
    mounts::trigger_automounts(&dirs.iter().map(|dir| paths::real(dir)).collect::<Result<Vec<_>>>()?, None)?;
    let table = MountTable::read()?;
    let real = |path: &PathBuf| paths::resolve(path, &table, None);
    let members = Vec::from_iter(members.iter().map(|disk| (disk.index, real(&unescape_path(&disk.path)))));
    let mounts_seen = MountCheck {
        declared: fstab::mount_points().iter().filter(|point| point.is_absolute()).map(real).collect(),
        all: dirs.iter().map(real).chain(members.iter().map(|(_, path)| path.clone())).collect(),
        members,
        identities,
        table: &table,
    };
    for given in dirs {
        let (name, dir) = (escape_path(given), real(given));
        // Where an automount has failed, the directory cannot be used at all.
        let is_plain = |mount: &&Mount| !mount.is_blrcfs && !mount.is_autofs && mount.point != dir;
        let Some(holder) = table.holding(&dir).filter(is_plain) else { continue };
        let outcome = format!("the data would go to the filesystem at {}", escape_path(&holder.point));
        if let Some(proof) =
            mounts_seen.declared_point(&dir, &holder.point).or_else(|| mounts_seen.lost_disk(&dir, &holder.point))
        {
            ensure!(
                force,
                "the disk for {name} is not mounted: {proof}, so {outcome}. Mount the disk there, or add --force if you mean that"
            );
            say(&format!("blrcfs: warning: the disk for {name} is not mounted: {proof}, so {outcome}"));
        } else if let Some(doubt) = mounts_seen.doubt(&dir, &holder.point).filter(|_| dir.is_dir()) {
            say(&format!("blrcfs: warning: the disk for {name} may not be mounted: {doubt}, and {outcome}"));
        }
    }
    Ok(())
}

/// Its paths are real ones. In its methods, `holder` is the mount point of the filesystem that `dir` is on.
struct MountCheck<'a> {
    table: &'a MountTable,
    declared: Vec<PathBuf>,
    members: Vec<(usize, PathBuf)>,
    identities: &'a BTreeMap<usize, Identity>,
    /// The members and the new directories.
    all: Vec<PathBuf>,
}

fn lies_beneath(path: &Path, top: &Path) -> bool {
    path != top && path.starts_with(top)
}

impl MountCheck<'_> {
    fn declared_point(&self, dir: &Path, holder: &Path) -> Option<String> {
        let point = self.declared.iter().find(|point| dir.starts_with(point) && lies_beneath(point, holder))?;
        Some(format!("fstab or a mount unit names {}, and nothing is mounted there", escape_path(point)))
    }

    /// A member was at this path on another filesystem, and no disk has taken that one's place.
    fn lost_disk(&self, dir: &Path, holder: &Path) -> Option<String> {
        let mut here = self.members.iter().filter(|(_, path)| dir.starts_with(path) || path.starts_with(dir));
        let (index, path) =
            here.find(|(_, path)| self.table.holding(path).is_some_and(|mount| mount.point == holder))?;
        // A btrfs subvolume has a filesystem id of its own, and nobody makes one by accident.
        if dir.metadata().ok()?.dev() != dir.parent()?.metadata().ok()?.dev() {
            return None;
        }
        let now = real_host().open(dir, IoMode::default()).ok()?.site().identity;
        let was_top =
            self.identities.get(index).is_some_and(|then| TOP_INODES.contains(&then.inode) && then.inode != now.inode);
        let is_unmounted = match self.identities.get(index).map(|then| (then.shares_filesystem(&now), then.filesystem))
        {
            Some((Some(true), _)) => false,
            _ if was_top && lies_beneath(path, holder) => true,
            // A new disk that is properly mounted holds no other member's path.
            Some((Some(false), _)) => holder == "/" || self.all.iter().any(|other| is_neighbour(other, path, holder)),
            Some((None, then)) if then == now.filesystem => false,
            _ => self.has_mounted_peer(holder),
        };
        is_unmounted.then(|| format!("disk {index} was on a filesystem of its own there"))
    }

    fn doubt(&self, dir: &Path, holder: &Path) -> Option<&'static str> {
        if self.has_mounted_peer(holder) {
            return Some("unlike other disks of the volume it has no filesystem of its own");
        }
        let is_customary =
            MOUNT_FOLDERS.iter().map(Path::new).any(|top| dir.starts_with(top) && lies_beneath(top, holder));
        is_customary.then_some("it is no mount point")
    }

    /// Whether another disk has a filesystem that is mounted inside this one.
    fn has_mounted_peer(&self, holder: &Path) -> bool {
        self.all.iter().filter_map(|path| self.table.holding(path)).any(|mount| lies_beneath(&mount.point, holder))
    }
}

fn is_neighbour(other: &Path, path: &Path, holder: &Path) -> bool {
    other.starts_with(holder) && !other.starts_with(path) && !path.starts_with(other)
}
