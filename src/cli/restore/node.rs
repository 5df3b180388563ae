//! One file of any kind, held by a descriptor, and the copying of its attributes.
//!
//! Root may be working in a directory that others can write to. So each file is opened once without
//! following links, and every later call goes to that very file.

use std::ffi::{OsStr, OsString};
use std::io::{self, Result};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, Gid, IFlags, Mode, OFlags, ResolveFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

/// The most that Linux gives for a list of names or a value.
const XATTR_BYTES_MAX: usize = 64 << 10;

pub struct Node {
    pub fd: OwnedFd,
    pub about: std::fs::Metadata,
}

impl Node {
    pub fn of(fd: OwnedFd) -> Result<Node> {
        let file = std::fs::File::from(fd);
        Ok(Node { about: file.metadata()?, fd: file.into() })
    }

    pub fn directory(path: &Path) -> Result<Node> {
        Node::of(fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
    }

    pub fn child(&self, name: &OsStr) -> Result<Option<Node>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match fs::openat2(&self.fd, name, flags, Mode::empty(), ResolveFlags::NO_XDEV) {
            Err(Errno::NOENT) => Ok(None),
            Err(Errno::XDEV) => Err(io::Error::other("something is mounted there; unmount it first")),
            opened => Node::of(opened?).map(Some),
        }
    }

    /// It leads to the file itself, even if that is a symbolic link.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd()).into()
    }

    pub fn names(&self) -> Result<Vec<OsString>> {
        std::fs::read_dir(self.path())?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn xattr_names(&self) -> Result<Vec<OsString>> {
        let mut list = vec![0; XATTR_BYTES_MAX];
        let length = fs::listxattr(self.path(), &mut list[..])?;
        let names = list[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty());
        Ok(names.map(|name| OsStr::from_bytes(name).into()).collect())
    }

    /// The owner comes first, since changing it drops set-id bits and capabilities.
    pub fn take_attributes(&self, source: &Node) -> Result<()> {
        let (path, about) = (self.path(), &source.about);
        let (uid, gid) = (Uid::from_raw(about.uid()), Gid::from_raw(about.gid()));
        fs::chownat(&self.fd, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH)?;
        let names = source.xattr_names()?;
        // A new file inherits its directory's default ACL.
        for name in self.xattr_names()?.iter().filter(|name| !names.contains(name)) {
            fs::removexattr(&path, name)?;
        }
        let mut value = vec![0; if names.is_empty() { 0 } else { XATTR_BYTES_MAX }];
        for name in names {
            let length = fs::getxattr(source.path(), &name, &mut value[..])?;
            fs::setxattr(&path, &name, &value[..length], XattrFlags::empty())?;
        }
        if !about.is_symlink() {
            fs::chmod(&path, Mode::from_raw_mode(about.mode()))?;
        }
        let last_access = Timespec { tv_sec: about.atime(), tv_nsec: about.atime_nsec() as _ };
        let last_modification = Timespec { tv_sec: about.mtime(), tv_nsec: about.mtime_nsec() as _ };
        Ok(fs::utimensat(CWD, &path, &Timestamps { last_access, last_modification }, AtFlags::empty())?)
    }

    /// Those of `chattr`, which only files and directories have.
    pub fn flags(&self) -> Result<IFlags> {
        match self.about.is_file() || self.about.is_dir() {
            true => Ok(fs::ioctl_getflags(std::fs::File::open(self.path())?)?),
            false => Ok(IFlags::empty()),
        }
    }

    pub fn set_flags(&self, flags: IFlags) -> Result<()> {
        if self.flags()? == flags { Ok(()) } else { Ok(fs::ioctl_setflags(std::fs::File::open(self.path())?, flags)?) }
    }

    /// Makes it share all of the source's data and holes.
    pub fn take_data(&self, source: &Node) -> Result<()> {
        let (from, mut left) = (std::fs::File::open(source.path())?, source.about.len());
        while left > 0 {
            match fs::copy_file_range(&from, None, &self.fd, None, left.min(1 << 30) as usize)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                copied => left -= copied as u64,
            }
        }
        Ok(())
    }
}
