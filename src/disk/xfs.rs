//! The UUID of an XFS filesystem, whose `f_fsid` is only its device number.
#![allow(unsafe_code)]

use std::fs::File;

use nix::sys::statfs::{XFS_SUPER_MAGIC, fstatfs};
use rustix::ioctl::{Getter, Opcode, ioctl, opcode};

/// `struct xfs_fsop_geom`, which has this layout on every architecture.
#[repr(C)]
struct Geometry {
    sizes: [u64; 8],
    uuid: [u64; 2],
    rest: [u64; 22],
}

const XFS_IOC_FSGEOMETRY: Opcode = opcode::read::<Geometry>(b'X', 126);

/// `None` on any other filesystem. Needs no privilege, and reads no disk.
pub fn uuid(file: &File) -> Option<[u64; 2]> {
    fstatfs(file).ok().filter(|about| about.filesystem_type() == XFS_SUPER_MAGIC)?;
    // SAFETY: the file is on XFS, where this request fills the whole of a `Geometry`. Its size is
    // part of the opcode, and any bytes are valid for its fields.
    let geometry = unsafe { ioctl(file, Getter::<XFS_IOC_FSGEOMETRY, Geometry>::new()) };
    Some(geometry.ok()?.uuid.map(u64::from_le))
}
