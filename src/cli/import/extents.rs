//! Asking a filesystem where the data of a file lies, and how many files refer to it.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::Result;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

const EXTENTS_AT_ONCE: usize = 64;
const FIEMAP_FLAG_SYNC: u32 = 1;
const LAST: u32 = 0x1;
const ENCODED: u32 = 0x8;
const SHARED: u32 = 0x2000;
/// `UNKNOWN`, `NOT_ALIGNED` and `UNWRITTEN`: it has no blocks of its own, or no data in them.
const NO_DATA_BLOCKS: u32 = 0x2 | 0x100 | 0x800;

/// `struct fiemap_extent`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Extent {
    pub offset: u64,
    pub physical: u64,
    pub len: u64,
    reserved: [u64; 2],
    flags: u32,
    padding: [u32; 3],
}

impl Extent {
    pub fn is_shared(&self) -> bool {
        self.flags & SHARED != 0
    }

    /// If so, it takes less than `len` from `physical` on.
    pub fn is_compressed(&self) -> bool {
        self.flags & ENCODED != 0
    }
}

/// `struct fiemap`, with room for `N` extents.
#[repr(C)]
struct Map<const N: usize> {
    start: u64,
    len: u64,
    flags: u32,
    mapped: u32,
    room: u32,
    reserved: u32,
    extents: [Extent; N],
}

const FS_IOC_FIEMAP: Opcode = opcode::read_write::<Map<0>>(b'f', 11);

/// Those that hold data, by offset. It stops once it has `limit` or a few more.
pub fn of(file: &File, limit: usize) -> Result<Vec<Extent>> {
    let (mut found, mut start) = (Vec::new(), 0);
    while found.len() < limit {
        let (extents, room) = ([Extent::default(); EXTENTS_AT_ONCE], EXTENTS_AT_ONCE as u32);
        let mut map = Map { start, len: u64::MAX, flags: FIEMAP_FLAG_SYNC, mapped: 0, room, reserved: 0, extents };
        // SAFETY: the kernel fills the header and at most `room` extents after it, and any bytes are valid for those.
        unsafe { ioctl(file, Updater::<FS_IOC_FIEMAP, _>::new(&mut map)) }?;
        let mapped = &map.extents[..map.mapped.min(room) as usize];
        found.extend(mapped.iter().filter(|extent| extent.flags & NO_DATA_BLOCKS == 0 && extent.len > 0));
        match mapped.last().filter(|last| last.flags & LAST == 0).map(|last| last.offset.saturating_add(last.len)) {
            Some(end) if end > start => start = end,
            _ => break,
        }
    }
    Ok(found)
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
