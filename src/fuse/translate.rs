//! Conversions between the kernel's terms and those of [`crate::fs`].

use fuser::{FileAttr, FileType, INodeNo, Owner, Request};
use nix::errno::Errno;
use nix::libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};

use crate::fs::{Allocate, Inode, Kind, NewFile, Rename, Result};

/// The unit of `statfs`.
pub const BLOCK_BYTES: u32 = 4096;
/// Programs size their buffers by `st_blksize`, and databases their pages.
const PREFERRED_IO_BYTES: u32 = 4096;

pub fn errno(errno: Errno) -> fuser::Errno {
    fuser::Errno::from_i32(errno as i32)
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharDevice => FileType::CharDevice,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Socket => FileType::Socket,
    }
}

pub fn attr(inode: &Inode) -> FileAttr {
    // Any file may have data in the kernel's cache, and `tar --sparse` would save one with no
    // blocks as zeros.
    let blocks_min = u64::from(inode.kind() == Kind::File);
    FileAttr {
        ino: INodeNo(inode.ino.0),
        size: inode.size,
        blocks: inode.stored_bytes.div_ceil(512).max(blocks_min),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind()),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// Inode 0 tells the kernel that a name does not exist, in a way that it may remember.
pub fn absent() -> FileAttr {
    let mut inode = Inode::default();
    inode.mode = Kind::File.bits();
    attr(&inode)
}

pub fn new_file(mode: u32, umask: u32, owner: Owner) -> NewFile<'static> {
    NewFile { mode, umask, uid: owner.uid, gid: owner.gid, ..NewFile::default() }
}

pub fn rename(flags: fuser::RenameFlags) -> Result<Rename> {
    match flags {
        fuser::RenameFlags::RENAME_NOREPLACE => Ok(Rename::NoReplace),
        fuser::RenameFlags::RENAME_EXCHANGE => Ok(Rename::Exchange),
        _ if flags.is_empty() => Ok(Rename::Replace),
        _ => Err(Errno::EINVAL),
    }
}

pub fn allocate(mode: i32) -> Result<Allocate> {
    let punch = match mode & !FALLOC_FL_KEEP_SIZE {
        0 => false,
        FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE => true,
        _ => return Err(Errno::EOPNOTSUPP),
    };
    let keep_size = mode & FALLOC_FL_KEEP_SIZE != 0;
    Ok(Allocate { punch, keep_size })
}

/// Requests carry no capabilities, so root stands for having them.
pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// Whether the caller may keep a set-group-id bit. Requests carry only its main group.
pub fn is_in_group(request: &Request, gid: u32) -> bool {
    is_root(request) || request.gid() == Some(gid) || {
        let status = std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
        groups.is_some_and(|groups| groups.split_whitespace().any(|id| id.parse() == Ok(gid)))
    }
}
