//! Finding out where a real directory is: on which filesystem, and on which disk.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use nix::sys::stat::{major, minor};
use nix::sys::statfs::{EXT4_SUPER_MAGIC, fstatfs};
use nix::sys::statvfs::{FsFlags, fstatvfs};

use super::{Backing, Identity, Site, hardware, uuid};
use crate::mountinfo::{self, mount_of};

/// `top` is the directory at `path`, open.
pub fn of(path: &Path, top: &fs::File) -> io::Result<Site> {
    let about = top.metadata()?;
    let born = about.created().ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    // Each btrfs subvolume has a device number of its own, which stands for no disk.
    let mounted = (major(about.dev()) == 0).then(|| mounted_from(top)).flatten();
    let (device, block_device) = mounted.unwrap_or((about.dev(), None));
    Ok(Site {
        real_path: path.canonicalize()?,
        device,
        hardware: whole_disk(block_device.unwrap_or(device)),
        identity: Identity {
            filesystem: filesystem_id(top)?,
            inode: about.ino(),
            born: born.filter(|time| !time.is_zero()).map(|time| (time.as_secs(), time.subsec_nanos())),
        },
    })
}

pub fn backing(top: &fs::File) -> Backing {
    let device = top.metadata().map_or(0, |about| about.dev());
    let block_device = if major(device) == 0 { mounted_from(top).and_then(|(_, source)| source) } else { Some(device) };
    block_device.map(|device| hardware::of(top, device)).unwrap_or_default()
}

fn filesystem_id(top: &fs::File) -> io::Result<u64> {
    Ok(
        match uuid::of_xfs(top)
            .map(|bytes| [0, 8].map(|at| u64::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte]))))
        {
            // Folded as ext4 folds its own. The top bit tells it from a device number.
            Some([first, second]) => (first ^ second) | 1 << 63,
            None => fstatvfs(top)?.filesystem_id() as u64,
        },
    )
}

/// Whether the directory's filesystem refuses writes. Reads no disk.
pub fn is_read_only(top: &fs::File) -> io::Result<bool> {
    // After an error, ext4 may say so only in its options.
    let has_given_up = |mount: mountinfo::Line| mount.has_option("emergency_ro");
    Ok(fstatvfs(top)?.flags().contains(FsFlags::ST_RDONLY)
        || fstatfs(top)?.filesystem_type() == EXT4_SUPER_MAGIC && mount_of(top).is_some_and(has_given_up))
}

/// The device number of the whole filesystem, and of the block device that it was mounted from.
fn mounted_from(top: &fs::File) -> Option<(u64, Option<u64>)> {
    let mount = mount_of(top)?;
    let source = Some(&mount.source).filter(|source| source.starts_with("/dev"));
    let block_device = source.and_then(|source| fs::metadata(source).ok()).map(|node| node.rdev());
    Some((mount.device_number()?, block_device.filter(|&device| device != 0)))
}

/// Two partitions of one disk get the same name.
fn whole_disk(device: u64) -> String {
    let number = format!("{}:{}", major(device), minor(device));
    match fs::canonicalize(format!("/sys/dev/block/{number}")) {
        Ok(node) if node.join("partition").exists() => node.parent().unwrap_or(&node).display().to_string(),
        Ok(node) => node.display().to_string(),
        Err(_) => number,
    }
}
