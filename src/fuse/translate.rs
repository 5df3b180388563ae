//! Conversions between the kernel's terms and those of [`crate::fs`].

use fuser::{FileAttr, FileType, INodeNo, Owner, RenameFlags};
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
    // A mapping may hold data that we have not seen, and `tar --sparse` would save a file with no
    // blocks as zeros.
    let blocks_min = u64::from(inode.kind() == Kind::File && inode.size > 0);
    FileAttr {
        ino: INodeNo(inode.ino.0),
        size: inode.size,
        blocks: (inode.stored_bytes + inode.reserved_bytes).div_ceil(512).max(blocks_min),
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

pub fn rename(flags: RenameFlags, whiteout_owner: Option<Owner>) -> Result<Rename> {
    let plain = match flags.difference(RenameFlags::RENAME_WHITEOUT) {
        RenameFlags::RENAME_NOREPLACE => Rename::NoReplace,
        RenameFlags::RENAME_EXCHANGE => Rename::Exchange,
        rest if rest.is_empty() => Rename::Replace,
        _ => return Err(Errno::EINVAL),
    };
    match whiteout_owner {
        _ if !flags.contains(RenameFlags::RENAME_WHITEOUT) => Ok(plain),
        Some(Owner { uid, gid }) if plain != Rename::Exchange => {
            Ok(Rename::Whiteout { owner: (uid, gid), may_replace: plain == Rename::Replace })
        }
        _ => Err(Errno::EINVAL),
    }
}

pub fn allocate(mode: i32) -> Result<Allocate> {
    let (punch, reserve) = match mode & !FALLOC_FL_KEEP_SIZE {
        0 => (false, true),
        FALLOC_FL_PUNCH_HOLE => (true, false),
        FALLOC_FL_ZERO_RANGE => (true, true),
        _ => return Err(Errno::EOPNOTSUPP),
    };
    Ok(Allocate { punch, reserve, keep_size: mode & FALLOC_FL_KEEP_SIZE != 0 })
}
