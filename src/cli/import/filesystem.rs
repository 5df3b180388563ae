//! What matters about the filesystem that a source or a member is on.

use std::fs::File;
use std::path::Path;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use twox_hash::XxHash3_128;

use crate::cli::node::Node;
use crate::disk::real_host;
use crate::mountinfo::{self, Line};
use crate::options::IoMode;

#[derive(Default)]
pub struct Filesystem {
    /// Equal for those that draw on the same free space, as the subvolumes of btrfs and the datasets of a ZFS pool do.
    pub pool: u64,
    /// As the mount table has it. That leaves out the mount that a chroot is in.
    mount: Option<Line>,
}

impl Filesystem {
    pub fn of(directory: &Path) -> Option<Filesystem> {
        let device = real_host().open(directory, IoMode::default()).ok()?.site().device;
        let mut found = Filesystem { pool: device, mount: mountinfo::mount_of(&Node::directory(directory).ok()?.fd) };
        if let Some(pool) = found.zfs().and_then(|mount| mount.source.iter().next()) {
            found.pool = XxHash3_128::oneshot(pool.as_encoded_bytes()) as u64;
        }
        Some(found)
    }

    fn of_kind(&self, kinds: &[&str]) -> Option<&Line> {
        self.mount.as_ref().filter(|mount| kinds.contains(&&*mount.kind))
    }

    fn zfs(&self) -> Option<&Line> {
        self.of_kind(&["zfs", "fuse.zfs"])
    }

    pub fn is_zfs(&self) -> bool {
        self.zfs().is_some()
    }

    pub fn is_btrfs(&self) -> bool {
        self.of_kind(&["btrfs"]).is_some()
    }

    /// Whether its files may share data, and it says which.
    pub fn shows_sharing(&self) -> bool {
        self.mount.is_none() || self.of_kind(&["btrfs", "xfs", "bcachefs", "ocfs2"]).is_some()
    }

    /// Whether it has snapshots and does not say what they hold, so that removing a file may free nothing.
    pub fn has_opaque_snapshots(&self) -> bool {
        let snapshots = self.zfs().and_then(|mount| mount.point.join(".zfs/snapshot").read_dir().ok());
        snapshots.is_some_and(|mut snapshots| snapshots.next().is_some())
    }

    /// Whether it keeps something of its own under this name in its top directory.
    pub fn owns(&self, name: &str) -> bool {
        let is_quota = matches!(
            name.strip_suffix(".new").unwrap_or(name).split_once('.'),
            Some(("aquota" | "quota", "user" | "group" | "project"))
        );
        let mut options = self.mount.iter().flat_map(|mount| mount.options.split(','));
        is_quota
            || options.any(|option| option.split_once("jquota=").is_some_and(|(_, file)| file == name))
            || name == ".zfs" && self.is_zfs()
    }
}

/// `struct btrfs_ioctl_logical_ino_args`.
#[repr(C)]
struct Question {
    physical: u64,
    answer_bytes: u64,
    reserved: [u64; 4],
    answer: u64,
}

const BTRFS_IOC_LOGICAL_INO: Opcode = opcode::read_write::<Question>(0x94, 36);

/// How often files refer to this byte, in every subvolume and snapshot. Only btrfs says, and only to root.
#[allow(unsafe_code)]
pub fn btrfs_references(btrfs: &File, physical: u64) -> Option<usize> {
    // A `struct btrfs_data_container` with no space for the references themselves.
    let mut answer = [0_u32; 4];
    let (answer_bytes, address) = (size_of_val(&answer) as u64, answer.as_mut_ptr().expose_provenance() as u64);
    let mut question = Question { physical, answer_bytes, reserved: [0; 4], answer: address };
    // SAFETY: no other filesystem has a request of this type. It writes at most `answer_bytes` to `answer`, which
    // outlives the call and for which any bytes are valid.
    unsafe { ioctl(btrfs, Updater::<BTRFS_IOC_LOGICAL_INO, _>::new(&mut question)) }.ok()?;
    // Each is an inode, an offset and a subvolume.
    let [_, _, given, left_out] = answer;
    Some((given as usize + left_out as usize) / 3)
}
