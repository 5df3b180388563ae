//! Asking a filesystem where the data of a file lies, and how many files refer to it.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::Result;

use fiemap::{Fiemap, FiemapExtent, FiemapExtentFlags as Flags, FiemapFlags};
use itertools::Itertools;
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

/// It has no blocks of its own, or no data in them.
const NO_DATA_BLOCKS: Flags = Flags::UNKNOWN.union(Flags::NOT_ALIGNED).union(Flags::UNWRITTEN);

/// Those of the first `limit` that hold data, by offset.
pub fn of(file: &File, limit: usize) -> Result<Vec<FiemapExtent>> {
    let extents = Fiemap::with_flags(file, FiemapFlags::SYNC).take(limit);
    extents.filter_ok(|extent| extent.fe_length > 0 && !extent.fe_flags.intersects(NO_DATA_BLOCKS)).collect()
}

/// If so, it takes less on the disk than its length.
pub fn is_compressed(extent: &FiemapExtent) -> bool {
    extent.fe_flags.contains(Flags::ENCODED)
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
pub fn references(btrfs: &File, physical: u64) -> Option<usize> {
    // A `struct btrfs_data_container` with no room for the references themselves.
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
