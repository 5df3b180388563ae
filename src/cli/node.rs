//! One file of any kind, held by a descriptor, and the copying of its attributes.
//!
//! Root may be working in a directory that others can write to. So each file is opened once without
//! following links, and every later call goes to that very file.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Result};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::fs::{
    self, AtFlags, CWD, FileType, Gid, IFlags, Mode, OFlags, ResolveFlags, Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::Errno;

/// The most that Linux gives for a list of names or a value.
const XATTR_BYTES_MAX: usize = 64 << 10;

pub struct Node {
    pub fd: OwnedFd,
    pub about: std::fs::Metadata,
}

pub fn times_of(about: &std::fs::Metadata) -> Timestamps {
    let last_access = Timespec { tv_sec: about.atime(), tv_nsec: about.atime_nsec() as _ };
    Timestamps { last_access, last_modification: Timespec { tv_sec: about.mtime(), tv_nsec: about.mtime_nsec() as _ } }
}

/// The settings of btrfs, the second copy of an ACL that XFS shows, and the likes of NFS 4's ACLs.
fn is_private(xattr: &[u8]) -> bool {
    xattr.starts_with(b"btrfs.")
        || xattr.starts_with(b"trusted.SGI_ACL_")
        || xattr.starts_with(b"system.") && !xattr.starts_with(b"system.posix_acl_")
}

impl Node {
    pub fn of(fd: OwnedFd) -> Result<Node> {
        let file = std::fs::File::from(fd);
        Ok(Node { about: file.metadata()?, fd: file.into() })
    }

    pub fn directory(path: &Path) -> Result<Node> {
        Node::of(fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
    }

    pub fn try_clone(&self) -> Result<Node> {
        Ok(Node { fd: self.fd.try_clone()?, about: self.about.clone() })
    }

    /// Another descriptor of it, with its attributes as they are now.
    pub fn again(&self) -> Result<Node> {
        Node::of(self.fd.try_clone()?)
    }

    /// Leaves its access time alone, if this user may.
    pub fn read(&self) -> Result<std::fs::File> {
        let open =
            |flags| fs::open(self.path(), OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | flags, Mode::empty());
        Ok(open(OFlags::NOATIME).or_else(|_| open(OFlags::empty()))?.into())
    }

    /// Makes a file with no name in this directory, open for writing.
    pub fn create_unnamed(&self, flags: OFlags, mode: Mode) -> Result<OwnedFd> {
        match fs::openat(&self.fd, ".", OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC | flags, mode) {
            Err(Errno::OPNOTSUPP) => Err(io::Error::other("this takes Linux 6.1 or later; use rsync instead")),
            created => Ok(created?),
        }
    }

    pub fn child(&self, name: &OsStr) -> Result<Option<Node>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match fs::openat2(&self.fd, name, flags, Mode::empty(), ResolveFlags::NO_XDEV) {
            Err(Errno::NOENT) => Ok(None),
            Err(Errno::XDEV) => {
                Err(io::Error::new(io::ErrorKind::CrossesDevices, "something is mounted there; unmount it first"))
            }
            opened => Node::of(opened?).map(Some),
        }
    }

    pub fn has(&self, name: impl AsRef<OsStr>) -> bool {
        matches!(self.child(name.as_ref()), Ok(Some(_)))
    }

    /// Gives it a further name.
    pub fn link(&self, directory: &Node, name: &OsStr) -> Result<()> {
        Ok(fs::linkat(CWD, self.path(), &directory.fd, name, AtFlags::SYMLINK_FOLLOW)?)
    }

    /// It leads to the file itself, even if that is a symbolic link.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd()).into()
    }

    pub fn link_text(&self) -> Result<PathBuf> {
        Ok(OsString::from_vec(fs::readlinkat(&self.fd, "", Vec::new())?.into_bytes()).into())
    }

    pub fn names(&self) -> Result<Vec<OsString>> {
        let names =
            fs::Dir::new(self.read()?)?.map(|entry| Ok(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned()));
        names.filter(|name| !name.as_ref().is_ok_and(|name| name == "." || name == "..")).collect()
    }

    /// Without those that only their own kind of filesystem can hold.
    fn xattr_names(&self) -> Result<Vec<OsString>> {
        let mut list = Vec::with_capacity(XATTR_BYTES_MAX);
        match fs::listxattr(self.path(), spare_capacity(&mut list)) {
            Ok(_) | Err(Errno::OPNOTSUPP) => {}
            Err(errno) => return Err(errno.into()),
        }
        let names = list.split(|&byte| byte == 0).filter(|name| !name.is_empty() && !is_private(name));
        Ok(names.map(|name| OsStr::from_bytes(name).into()).collect())
    }

    pub fn xattrs(&self) -> Result<BTreeMap<OsString, Vec<u8>>> {
        let with_value = |name: OsString| {
            let mut value = Vec::with_capacity(XATTR_BYTES_MAX);
            fs::getxattr(self.path(), &name, spare_capacity(&mut value))?;
            Ok((name, value.to_vec()))
        };
        self.xattr_names()?.into_iter().map(with_value).collect()
    }

    /// The ACLs come after the `user` attributes, since they may take away the right to set those.
    pub fn set_xattrs(&self, xattrs: &BTreeMap<OsString, Vec<u8>>) -> Result<()> {
        for (name, value) in xattrs.iter().rev() {
            fs::setxattr(self.path(), name, value, XattrFlags::empty())?;
        }
        Ok(())
    }

    pub fn take_owner(&self, source: &Node) -> Result<()> {
        let (uid, gid) = (Uid::from_raw(source.about.uid()), Gid::from_raw(source.about.gid()));
        Ok(fs::chownat(&self.fd, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH)?)
    }

    /// The owner comes first, since changing it drops set-id bits and capabilities.
    pub fn take_attributes(&self, source: &Node) -> Result<()> {
        let (path, about, xattrs) = (self.path(), &source.about, source.xattrs()?);
        // Nothing can have changed a file that has no name, so calls that would leave it as it is can be saved.
        let is_owned = self.about.nlink() == 0 && (self.about.uid(), self.about.gid()) == (about.uid(), about.gid());
        if !is_owned {
            self.take_owner(source)?;
        }
        // A new file inherits its directory's default ACL.
        let inherited = self.xattr_names()?;
        for name in inherited.iter().filter(|name| !xattrs.contains_key(*name)) {
            fs::removexattr(&path, name)?;
        }
        self.set_xattrs(&xattrs)?;
        let is_plain = self.about.nlink() == 0 && inherited.is_empty() && xattrs.is_empty();
        if !(about.is_symlink() || is_plain && self.about.mode() == about.mode()) {
            fs::chmod(&path, Mode::from_raw_mode(about.mode()))?;
        }
        self.set_times(&times_of(about))
    }

    pub fn set_times(&self, times: &Timestamps) -> Result<()> {
        Ok(fs::utimensat(CWD, self.path(), times, AtFlags::empty())?)
    }

    /// Makes, in this directory, a copy of anything but a regular file. That of a directory is empty, and that of a
    /// symbolic link has `link_text` if that is given.
    pub fn make_like(&self, source: &Node, name: &OsStr, link_text: Option<&Path>) -> Result<Node> {
        match FileType::from_raw_mode(source.about.mode()) {
            FileType::Directory => fs::mkdirat(&self.fd, name, Mode::RWXU)?,
            FileType::Symlink if let Some(text) = link_text => fs::symlinkat(text, &self.fd, name)?,
            FileType::Symlink => fs::symlinkat(source.link_text()?, &self.fd, name)?,
            kind => fs::mknodat(&self.fd, name, kind, Mode::empty(), source.about.rdev())?,
        }
        let is_ours = |new: &Node| {
            new.about.file_type() == source.about.file_type()
                && new.about.uid() == rustix::process::geteuid().as_raw()
                && new.about.nlink() == 1 + u64::from(new.about.is_dir())
        };
        let new = self.child(name)?.filter(is_ours).ok_or(io::Error::other("another program took its place"))?;
        new.take_attributes(source).map(|()| new)
    }

    /// Those of `chattr`, which only files and directories have.
    pub fn flags(&self) -> Result<IFlags> {
        match self.about.is_file() || self.about.is_dir() {
            true => Ok(fs::ioctl_getflags(std::fs::File::open(self.path())?)?),
            false => Ok(IFlags::empty()),
        }
    }

    pub fn set_flags(&self, flags: IFlags) -> Result<()> {
        if self.flags()? != flags {
            fs::ioctl_setflags(std::fs::File::open(self.path())?, flags)?;
        }
        Ok(())
    }

    /// Makes it share all of the source's data and holes.
    pub fn take_data(&self, source: &Node) -> Result<()> {
        let (from, size, mut done) = (std::fs::File::open(source.path())?, source.about.len(), 0);
        while done < size {
            let (mut read_at, length) = (done, (size - done).min(1 << 30) as usize);
            if fs::copy_file_range(&from, Some(&mut read_at), &self.fd, Some(&mut done), length)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }
}
