//! POSIX behaviour, with no FUSE in it.

use std::sync::Arc;

use nix::errno::Errno;

use crate::catalog::Catalog;
use crate::status::DamagedFile;

pub struct Fs;

impl Fs {
    /// Writes the root directory of a new volume.
    pub fn format(_catalog: &Catalog, _uid: u32, _gid: u32) -> Result<(), Errno> {
        todo!()
    }
    /// Starts no thread and changes nothing.
    pub fn open(_catalog: Arc<Catalog>) -> Result<Fs, Errno> {
        todo!()
    }
    /// Frees a bounded part of the deleted files that nothing holds open, such as those left by a
    /// crash. Returns whether more remain. Costs nothing when there are none.
    pub fn reap(&self) -> Result<bool, Errno> {
        todo!()
    }
    /// Drops every reference that the kernel held, once the mount has ended.
    pub fn forget_all(&self) {
        todo!()
    }
    /// The files with unreadable ranges, and whether that is all of them.
    pub fn damaged_files(&self) -> Result<(Vec<DamagedFile>, bool), Errno> {
        todo!()
    }
}
