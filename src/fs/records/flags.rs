//! The flags of `chattr`, and what they forbid. They bind root as well.
//!
//! The kernel decides who may set them, but leaves their meaning to a FUSE daemon.

use serde::{Deserialize, Serialize};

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
    pub(in crate::fs) const INHERITED: Flags = Flags::NO_DUMP.union(Flags::NO_ATIME);
    pub(in crate::fs) const PROTECTIVE: Flags = Flags::IMMUTABLE.union(Flags::APPEND_ONLY);
}
