//! The UUID of a filesystem. Asking needs no privilege, and reads no disk.
#![allow(unsafe_code)]

use std::fs::File;

use nix::sys::statfs::{XFS_SUPER_MAGIC, fstatfs};
use rustix::ioctl::{Getter, Opcode, ioctl, opcode};

/// `struct xfs_fsop_geom`, which has this layout on every architecture.
#[repr(C)]
struct XfsGeometry {
    sizes: [u64; 8],
    uuid: [u8; 16],
    rest: [u64; 22],
}

const XFS_IOC_FSGEOMETRY: Opcode = opcode::read::<XfsGeometry>(b'X', 126);

/// `struct fsuuid2`.
#[repr(C)]
struct FsUuid {
    len: u8,
    bytes: [u8; 16],
}

const FS_IOC_GETFSUUID: Opcode = opcode::read::<FsUuid>(0x15, 0);

/// Before Linux 6.9 only XFS says.
pub fn of(file: &File) -> Option<[u8; 16]> {
    // SAFETY: this request is the same for every filesystem, and fills the whole of a `FsUuid`, for whose fields any
    // bytes are valid.
    let answer = unsafe { ioctl(file, Getter::<FS_IOC_GETFSUUID, FsUuid>::new()) };
    answer.ok().filter(|uuid| uuid.len == 16).map(|uuid| uuid.bytes).or_else(|| of_xfs(file))
}

/// `None` on any other filesystem. The `f_fsid` of XFS is only its device number.
pub fn of_xfs(file: &File) -> Option<[u8; 16]> {
    fstatfs(file).ok().filter(|about| about.filesystem_type() == XFS_SUPER_MAGIC)?;
    // SAFETY: the file is on XFS, where this request fills the whole of a `XfsGeometry`. Its size is
    // part of the opcode, and any bytes are valid for its fields.
    let geometry = unsafe { ioctl(file, Getter::<XFS_IOC_FSGEOMETRY, XfsGeometry>::new()) };
    Some(geometry.ok()?.uuid)
}
