//! Finding the volumes that are mounted, and taking mounts away.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use serde::{Deserialize, Serialize};

use super::globs;
use super::process::within;
use crate::fuse::MountOptions;
use crate::mountinfo;
use crate::text::escape_path;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub point: PathBuf,
    /// `major:minor`, which bind mounts of it share.
    pub device: String,
    pub kind: String,
    pub is_blrcfs: bool,
    /// Who mounted it, if it is FUSE.
    pub owner: u32,
    pub flags: SuperFlags,
    /// It only waits to mount something here.
    pub is_autofs: bool,
    nosuid: bool,
    nodev: bool,
    noexec: bool,
}

/// The flags that a remount can change for a whole filesystem, rather than for one mount of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SuperFlags {
    pub read_only: bool,
    pub sync: bool,
}

pub struct MountTable(Vec<Mount>);

impl MountTable {
    pub fn read() -> Result<MountTable> {
        let bytes = std::fs::read(mountinfo::OURS);
        Ok(Self::parse(&bytes.context("cannot read /proc/self/mountinfo; mount /proc")?))
    }

    pub fn of_process(pid: i32) -> Option<MountTable> {
        Some(Self::parse(&std::fs::read(format!("/proc/{pid}/mountinfo")).ok()?))
    }

    pub fn parse(bytes: &[u8]) -> MountTable {
        let mount = |line: mountinfo::Line| {
            let owner = line.options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok());
            Mount {
                is_blrcfs: matches!(&*line.kind, "fuse.blrcfs" | "fuseblk.blrcfs"),
                is_autofs: line.kind == "autofs",
                flags: SuperFlags { read_only: line.has_option("ro"), sync: line.has_option("sync") },
                nosuid: line.has_mount_option("nosuid"),
                nodev: line.has_mount_option("nodev"),
                noexec: line.has_mount_option("noexec"),
                kind: line.kind,
                point: line.point,
                device: line.device,
                owner: owner.unwrap_or(0),
            }
        };
        MountTable(mountinfo::parse(bytes).map(mount).collect())
    }

    pub fn all(&self) -> &[Mount] {
        &self.0
    }

    /// The topmost mount that holds `path`, which must have no symlinks in it.
    pub fn holding(&self, path: &Path) -> Option<&Mount> {
        let holders = self.0.iter().filter(|mount| path.starts_with(&mount.point));
        holders.max_by_key(|mount| mount.point.as_os_str().len())
    }

    pub fn volume_holding(&self, path: &Path) -> Option<&Mount> {
        self.holding(path).filter(|mount| mount.is_blrcfs)
    }

    /// Every mount of the volume with this device number.
    pub fn of_volume(&self, device: &str) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(move |mount| mount.is_blrcfs && mount.device == device)
    }

    /// The first mount of each volume.
    pub fn volumes(&self) -> Vec<Mount> {
        self.0.iter().filter(|mount| mount.is_blrcfs).unique_by(|mount| &mount.device).cloned().collect()
    }

    pub fn volume_at(&self, point: &Path) -> Option<&Mount> {
        self.volume_holding(point).filter(|mount| mount.point == point)
    }
}

impl Mount {
    /// Those of its options that a remount can change.
    pub fn options(&self) -> MountOptions {
        let (SuperFlags { read_only, sync }, noexec) = (self.flags, self.noexec);
        MountOptions { read_only, sync, noexec, suid: !self.nosuid, dev: !self.nodev, ..MountOptions::default() }
    }

    /// True if its daemon has died. One that is merely stuck is not dead.
    pub fn is_dead(&self) -> bool {
        let point = self.point.clone();
        // The kernel answers `stat` from its cache, but always passes `statfs` on.
        let probe = move || nix::sys::statvfs::statvfs(&point).err();
        matches!(within(Duration::from_millis(500), probe), Some(Some(Errno::ENOTCONN | Errno::ECONNABORTED)))
    }

    /// Unmounts, and gives false if the mount is busy. A `lazy` unmount is never refused so. The last
    /// unmount of a `fuseblk` mount returns when its daemon has closed the volume.
    pub fn detach(&self, lazy: bool) -> Result<bool> {
        let name = escape_path(&self.point);
        let mut flags = MntFlags::UMOUNT_NOFOLLOW;
        flags.set(MntFlags::MNT_DETACH, lazy);
        match umount2(&self.point, flags) {
            Ok(()) => return Ok(true),
            Err(Errno::EBUSY) => return Ok(false),
            Err(Errno::EPERM) => {}
            Err(error) => bail!("cannot unmount {name}: {}", error.desc()),
        }
        let output = Command::new("fusermount3")
            .args([if lazy { "-uz" } else { "-u" }, "--"])
            .arg(&self.point)
            .env("LC_ALL", "C")
            .stdin(Stdio::null())
            .output()
            .context("cannot run fusermount3; install the fuse3 package")?;
        let said = String::from_utf8_lossy(&output.stderr);
        if said.trim_end().ends_with("busy") {
            return Ok(false);
        }
        ensure!(output.status.success(), "cannot unmount {name}; try as root ({})", said.trim());
        Ok(true)
    }
}

/// A process that has this volume in its mount namespace, and where.
pub fn holder(device: &str) -> Option<(i32, PathBuf)> {
    std::fs::read_dir("/proc").ok()?.find_map(|entry| {
        let pid = entry.ok()?.file_name().to_str()?.parse().ok()?;
        let table = MountTable::of_process(pid)?;
        table.of_volume(device).next().map(|mount| (pid, mount.point.clone()))
    })
}

/// Has the automounter mount whatever these paths or globs lie on, apart from `except`.
///
/// It ignores its own process group, which its mount helpers belong to, so others do the asking.
pub fn trigger_automounts(patterns: &[PathBuf], except: Option<&Path>) -> Result<()> {
    let table = MountTable::read()?;
    let idle = table.0.iter().filter(|mount| mount.is_autofs && table.holding(&mount.point) == Some(mount));
    let is_wanted = |point: &&PathBuf| {
        Some(point.as_path()) != except && patterns.iter().any(|pattern| globs::reaches(pattern, point))
    };
    let enter = |point: &PathBuf| {
        let mut test = Command::new("test");
        test.arg("-d").arg(point.join(".")).stdin(Stdio::null()).process_group(0).spawn().ok()
    };
    let children: Vec<_> = idle.map(|mount| &mount.point).filter(is_wanted).filter_map(enter).collect();
    // A disk that does not come is found missing later.
    children.into_iter().for_each(|mut child| drop(child.wait()));
    Ok(())
}

/// Removes what killed daemons have left at `point`, and says whether there was anything.
pub fn clear_dead(point: &Path) -> Result<bool> {
    let mut cleared = false;
    while let Some(mount) = MountTable::read()?.volume_at(point)
        && mount.is_dead()
        && mount.detach(true)?
    {
        cleared = true;
    }
    Ok(cleared)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_topmost_mount_holds_a_path() {
        let table = MountTable::parse(
            b"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n\
              2 1 0:40 / /my\\040pool rw shared:1 - fuse.blrcfs x rw,user_id=1000,group_id=1\n\
              3 2 0:41 / /my\\040pool/tmp rw - tmpfs tmpfs rw\n\
              4 1 0:42 / /hidden rw - fuse.blrcfs x rw,user_id=0\n\
              5 4 0:43 / /hidden rw - tmpfs tmpfs rw\nrubbish -\n",
        );
        let found = table.volume_holding(Path::new("/my pool/a")).unwrap();
        assert_eq!((found.device.as_str(), found.owner), ("0:40", 1000));
        for path in ["/my pool/tmp/a", "/my pool2", "/hidden", "/"] {
            assert_eq!(table.volume_holding(Path::new(path)), None, "{path}");
        }
    }
}
