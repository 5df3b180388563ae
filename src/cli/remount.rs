//! `mount -o remount`: changes the kernel's flags, and has the daemon follow.
//!
//! The daemon is ready for writes before the kernel lets any through, and commits after the kernel
//! has stopped them.

use std::path::Path;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::mount::MsFlags;

use super::{Usage, target};
use crate::daemon::control::{Daemon, Request};
use crate::daemon::mounts::Mount;
use crate::daemon::settings::{Settings, tidy};
use crate::fuse::MountOptions;
use crate::text::escape_path;

/// What the mount table shows beside our own options, and mount(8) therefore repeats.
const KERNEL_NAMES: [&str; 6] = ["user_id", "group_id", "max_read", "blksize", "seclabel", "idmapped"];

pub fn items(lists: &[String]) -> impl Iterator<Item = &str> {
    lists.iter().flat_map(|list| list.split(','))
}

fn name(option: &str) -> String {
    tidy(option.split_once('=').map_or(option, |(name, _)| name))
}

pub fn is_wanted(options: &[String]) -> bool {
    items(options).any(|option| name(option) == "remount")
}

/// Whether mount(8) took these from the mount table, as it does where fstab has no line.
pub fn repeats_the_mount_table(options: &[String]) -> bool {
    items(options).any(|option| name(option) == "user_id")
}

/// Flags that `options` do not mention are those of `defaults`, or else stay as they are.
pub fn run(point: &Path, options: &[String], defaults: Option<MountOptions>) -> Result<()> {
    let mount = target::mount_at(point)?;
    let is_ours = |option: &&str| name(option) != "remount" && !KERNEL_NAMES.contains(&name(option).as_str());
    let options: Vec<String> = items(options).filter(is_ours).map(String::from).collect();
    let mut settings = Settings { kernel: defaults.unwrap_or_else(|| mount.options()), ..Settings::default() };
    settings.volume.read_only = mount.flags.read_only;
    settings.set_list(&options.join(",")).map_err(|error| Usage(format!("{error:#}")))?;
    let wanted = MountOptions { read_only: settings.volume.read_only, ..settings.kernel };

    let daemon = Daemon::of_mount(&mount)?;
    daemon.ask(&Request::Remount { options, writable: !wanted.read_only })?;
    let change = |options: &MountOptions| {
        let changed = set_flags(&mount, options);
        // Also after a refusal, since the daemon may have got ready for writes.
        let followed = daemon.ask(&Request::Remounted(target::mount_at(&mount.point)?.flags));
        anyhow::Ok((changed, followed))
    };
    let (changed, followed) = change(&wanted)?;
    changed?;
    if followed.is_err() {
        let _ = change(&mount.options());
    }
    followed.map(drop).with_context(|| format!("{} was not remounted", escape_path(&mount.point)))
}

fn set_flags(mount: &Mount, options: &MountOptions) -> Result<()> {
    let name = escape_path(&mount.point);
    let mut flags = MsFlags::MS_REMOUNT | MsFlags::MS_NOATIME;
    flags.set(MsFlags::MS_RDONLY, options.read_only);
    flags.set(MsFlags::MS_NOSUID, !options.suid);
    flags.set(MsFlags::MS_NODEV, !options.dev);
    flags.set(MsFlags::MS_NOEXEC, options.noexec);
    flags.set(MsFlags::MS_SYNCHRONOUS, options.sync);
    match nix::mount::mount(None::<&str>, &mount.point, None::<&str>, flags, None::<&str>) {
        Ok(()) => Ok(()),
        Err(Errno::EBUSY) => bail!(
            "{name} is busy; stop what has files open for writing, or deleted files open (`fuser -vm {name}` lists that)"
        ),
        Err(Errno::EPERM) => bail!("only root may remount {name}; try sudo, or unmount it and mount it again"),
        Err(error) => bail!("cannot remount {name}: {}", error.desc()),
    }
}
