//! The filesystem fails with the numbers that programs see.

use nix::errno::Errno;

pub type Result<T, E = Errno> = std::result::Result<T, E>;

pub fn damaged(what: &str) -> Errno {
    log::error!("the catalog holds a damaged {what}; restore the affected files from a backup");
    Errno::EIO
}
