//! The errors of the storage engine.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use nix::errno::Errno;

/// Why the engine could not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the volume is full, or its disks lack space or inodes; free some where `blrcfs status` says")]
    Full,
    #[error("the volume is mounted read-only; mount it writable first")]
    ReadOnly,
    #[error("too many disks are away to write safely; reconnect them (`blrcfs status` names them)")]
    TooFewDisks,
    #[error(
        "changes are held on an SSD that is away; reconnect it, or give them up by mounting again with `-o discard_ssd`"
    )]
    SsdAway,
    #[error(
        "the volume is encrypted, and no key was given; give a mount `key_file` or `key_command`, and any other command --key-file"
    )]
    Locked,
    #[error("that key does not open the volume; check it for stray spaces or lines, or try the recovery key")]
    WrongKey,
    #[error("the data cannot be read or rebuilt from the disks present; see `blrcfs status`")]
    Unreadable,
    #[error("the catalog is damaged ({0}); run `blrcfs scrub`")]
    Corrupt(String),
    #[error("out of memory for disk buffers; lower the cache size")]
    OutOfMemory,
    /// A request that changed nothing. The text names the cause and the remedy.
    #[error("{0}")]
    Refused(String),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl From<Error> for Errno {
    fn from(error: Error) -> Errno {
        match error {
            Error::Full => Errno::ENOSPC,
            Error::ReadOnly => Errno::EROFS,
            Error::OutOfMemory => Errno::ENOMEM,
            Error::Locked | Error::WrongKey => Errno::EACCES,
            Error::Refused(_) => Errno::EINVAL,
            Error::TooFewDisks | Error::SsdAway | Error::Unreadable | Error::Corrupt(_) => Errno::EIO,
        }
    }
}

thread_local! {
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Runs another crate's code on bytes from a disk, and gives `None` if it panics.
pub fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    let outer = IS_CONTAINED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    IS_CONTAINED.set(outer);
    outcome.ok()
}

/// Whether a panic on this thread would be caught by [`contain`].
pub fn is_contained() -> bool {
    IS_CONTAINED.get()
}

/// Returns [`Error::Refused`] with a formatted message.
macro_rules! refuse {
    ($($words:tt)*) => {
        return Err($crate::error::Error::Refused(format!($($words)*)))
    };
}
pub(crate) use refuse;
