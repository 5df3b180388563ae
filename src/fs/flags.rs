//! The flags of `chattr`, and what they forbid. They bind root as well.
//!
//! The kernel decides who may set them, but leaves their meaning to a FUSE daemon.

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::{Fs, Ino, Inode, Result};
use crate::catalog::Need;

/// Those that Linux has too take its values. Unknown ones are carried along unchanged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Flags(u32);

bitflags::bitflags! {
    impl Flags: u32 {
        const IMMUTABLE = 0x10;
        const APPEND_ONLY = 0x20;
        /// For backup programs to read.
        const NO_DUMP = 0x40;
        /// Changes nothing, since no read updates the access time.
        const NO_ATIME = 0x80;
        /// The layout that a directory was given.
        const STRIPED = 1 << 29;
        const WHOLE = 1 << 30;
        const HAS_RESERVATIONS = 1 << 31;
    }
}

impl Flags {
    /// Those that `lsattr` shows and `chattr` sets.
    pub const PUBLIC: Flags = Flags::PROTECTIVE.union(Flags::INHERITED);
    pub(super) const INHERITED: Flags = Flags::NO_DUMP.union(Flags::NO_ATIME);
    pub(super) const PROTECTIVE: Flags = Flags::IMMUTABLE.union(Flags::APPEND_ONLY);
}

impl Inode {
    /// Allows adding to the end of a file, or adding a name to a directory.
    pub fn check_may_append(&self) -> Result<()> {
        if self.flags.contains(Flags::IMMUTABLE) { Err(Errno::EPERM) } else { Ok(()) }
    }

    /// Allows any other change to the inode, to its names or to what it holds.
    pub fn check_may_alter(&self) -> Result<()> {
        if self.flags.intersects(Flags::PROTECTIVE) { Err(Errno::EPERM) } else { Ok(()) }
    }

    pub(super) fn check_may_write_at(&self, offset: u64) -> Result<()> {
        if offset >= self.size { self.check_may_append() } else { self.check_may_alter() }
    }
}

impl Fs {
    /// Replaces the public flags.
    pub fn set_flags(&self, ino: Ino, flags: Flags) -> Result<()> {
        ino.check_live()?;
        if !Flags::PUBLIC.contains(flags) {
            return Err(Errno::EOPNOTSUPP);
        }
        // Lifting a flag may be the first step of deleting a file to make room.
        let need = if flags.intersects(Flags::PROTECTIVE) { Need::Commit } else { Need::Nothing };
        self.change(need, |txn| {
            let mut inode = Inode::load(txn, ino)?;
            (inode.flags, inode.changed) = (inode.flags.difference(Flags::PUBLIC) | flags, self.now());
            inode.save(txn);
            Ok(())
        })
    }
}
