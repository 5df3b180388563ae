//! Refusing sources from which nothing could be moved safely.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{self, AtFlags};

use super::exclude::is_member;
use super::tree::Source;
use crate::cli::node::Node;
use crate::daemon::mounts::{Mount, MountTable};
use crate::mountinfo::{self, Line};
use crate::store::admin::is_shard_name;
use crate::text::escape_path;

const SOURCES_MAX: usize = 256;
const LOCK_WAIT: Duration = Duration::from_secs(5);
/// Removing a name from these removes it from every branch, also where it hid another file.
const UNIONS: [&str; 6] = ["fuse.mergerfs", "fuse.shfs", "fuse.mhddfs", "fuse.unionfs", "fuse.unionfs-fuse", "aufs"];

/// Those of the mounted unions.
pub fn union_devices() -> Vec<u64> {
    let unions = mountinfo::read().into_iter().filter(|mount| UNIONS.contains(&&*mount.kind));
    unions.filter_map(|mount| mount.device_number()).collect()
}

/// Where a directory lies in its filesystem, whichever mount it was reached through.
struct Location {
    device: String,
    kind: String,
    path: PathBuf,
}

impl Location {
    fn of(directory: &Node, path: &Path) -> Location {
        match mountinfo::mount_of(&directory.fd) {
            Some(Line { device, kind, root, point, .. }) => {
                Location { device, kind, path: root.join(path.strip_prefix(point).unwrap_or(path)) }
            }
            // The table leaves out the mount that a chroot is in.
            None => Location { device: String::new(), kind: String::new(), path: path.to_owned() },
        }
    }

    fn overlaps(&self, other: &Location) -> bool {
        self.device == other.device && (self.path.starts_with(&other.path) || other.path.starts_with(&self.path))
    }
}

/// The mount of the volume that the directory is in. Its path alone might lead to one that another mount hides.
pub fn volume_of(target: &Node) -> Result<Option<Mount>> {
    let (table, mount) = (MountTable::read()?, mountinfo::mount_of(&target.fd));
    Ok(mount.and_then(|mount| table.of_volume(&mount.device).find(|it| it.point == mount.point).cloned()))
}

/// Also returns the locks that keep other imports off them.
pub fn open(given: &[PathBuf], volume: &Mount) -> Result<(Vec<Source>, Vec<File>)> {
    ensure!(given.len() <= SOURCES_MAX, "there are over {SOURCES_MAX} sources; import them in several runs");
    let (mut sources, mut places, mut locks) = (Vec::<Source>::new(), Vec::<Location>::new(), Vec::new());
    for path in given {
        let name = escape_path(path);
        let source =
            Source::open(path).with_context(|| format!("cannot use {name}; give a directory as each source"))?;
        let Source { root, path, .. } = &source;
        let place = Location::of(root, path);
        ensure!(place.device != volume.device, "{name} is in the volume itself; use `mv` there");
        ensure!(
            !UNIONS.contains(&&*place.kind),
            "{name} is a union of several disks; give each of those disks instead"
        );
        let member = path.ancestors().find(|path| Node::directory(path).is_ok_and(|node| is_member(&node)));
        if let Some(disk) = member.or_else(|| holds_shards(root).then_some(path)) {
            bail!(
                "{} is a disk of a blrcfs volume, and nothing is taken from there; leave {name} out",
                escape_path(disk)
            );
        }
        if let Some(other) = places.iter().position(|other| other.overlaps(&place)) {
            bail!("{name} and {} overlap; give each directory once", escape_path(&sources[other].path));
        }
        places.push(place);
        let is_read_only = fs::fstatvfs(&root.fd).is_ok_and(|it| it.f_flag.contains(fs::StatVfsMountFlags::RDONLY));
        ensure!(
            !is_read_only,
            "{name} is read-only, so nothing can be moved from it; remount it, or copy with `rsync -aHAX`"
        );
        let lock = root.read().with_context(|| format!("cannot read {name}; run this as its owner, or with sudo"))?;
        // One that has just been killed may still be waiting for a disk.
        let began = Instant::now();
        while matches!(lock.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            ensure!(began.elapsed() < LOCK_WAIT, "another import is using {name}; wait for that one");
            std::thread::sleep(Duration::from_millis(20));
        }
        locks.push(lock);
        sources.push(source);
    }
    Ok((sources, locks))
}

/// A bind mount can show a member's shards without the rest of it.
fn holds_shards(directory: &Node) -> bool {
    directory.names().is_ok_and(|names| names.iter().filter_map(|name| name.to_str()).any(is_shard_name))
}

/// A source that is the target by another way, such as NFS, would have each file taken for its own copy.
pub fn check_apart(sources: &[Source], target: &Node) -> Result<()> {
    let probe = OsString::from(format!(".blrcfs-importing-{:x}", fastrand::u64(..)));
    // Only a name that is there at the time shows it.
    fs::symlinkat("nowhere", &target.fd, &probe).context("cannot write to the target; see `blrcfs status`")?;
    let same = sources.iter().find(|source| source.root.has(&probe));
    fs::unlinkat(&target.fd, &probe, AtFlags::empty())?;
    match same {
        Some(same) => {
            bail!("{} shows the target itself; give the disks that hold the old files", escape_path(&same.path))
        }
        None => Ok(()),
    }
}
