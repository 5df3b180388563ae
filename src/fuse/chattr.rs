//! The four ioctls behind `lsattr` and `chattr`.
//!
//! The kernel sends them itself, once it has checked that the caller owns the file and, for the
//! immutable and append-only flags, has `CAP_LINUX_IMMUTABLE`.

use nix::errno::Errno;
use nix::libc::c_long;
use nix::{request_code_read, request_code_write};

use crate::fs::{Flags, Fs, Ino, Result};

/// A `struct fsxattr`: the flags, then four numbers and padding that we have no use for.
const FSXATTR_BYTES: usize = 28;

const GETFLAGS: u32 = request_code_read!(b'f', 1, size_of::<c_long>()) as u32;
const SETFLAGS: u32 = request_code_write!(b'f', 2, size_of::<c_long>()) as u32;
const FSGETXATTR: u32 = request_code_read!(b'X', 31, FSXATTR_BYTES) as u32;
const FSSETXATTR: u32 = request_code_write!(b'X', 32, FSXATTR_BYTES) as u32;

/// Each flag with its bit in a `struct fsxattr`.
const XFLAGS: [(Flags, u32); 4] =
    [(Flags::IMMUTABLE, 0x08), (Flags::APPEND_ONLY, 0x10), (Flags::NO_ATIME, 0x40), (Flags::NO_DUMP, 0x80)];

pub fn is_change(command: u32) -> bool {
    matches!(command, SETFLAGS | FSSETXATTR)
}

/// Returns the bytes of the reply.
pub fn ioctl(fs: &Fs, ino: Ino, command: u32, argument: &[u8]) -> Result<Vec<u8>> {
    let current = || fs.files.attributes(ino).map(|inode| inode.flags & Flags::PUBLIC);
    let given =
        || argument.split_first_chunk().map(|(bits, rest)| (u32::from_ne_bytes(*bits), rest)).ok_or(Errno::EINVAL);
    match command {
        GETFLAGS => Ok(current()?.bits().to_ne_bytes().into()),
        SETFLAGS => fs.attributes.set_flags(ino, Flags::from_bits_retain(given()?.0)).map(|()| Vec::new()),
        FSGETXATTR => {
            let flags = current()?;
            let bits: u32 = XFLAGS.iter().filter(|(flag, _)| flags.contains(*flag)).map(|(_, bit)| bit).sum();
            Ok([bits.to_ne_bytes().as_slice(), &[0; FSXATTR_BYTES - 4]].concat())
        }
        FSSETXATTR => {
            let (bits, rest) = given()?;
            let known = XFLAGS.iter().filter(|(_, bit)| bits & bit != 0);
            if known.clone().count() != bits.count_ones() as usize || rest.iter().any(|&byte| byte != 0) {
                return Err(Errno::EOPNOTSUPP);
            }
            fs.attributes.set_flags(ino, known.map(|(flag, _)| *flag).collect()).map(|()| Vec::new())
        }
        // Terminal probes are routine.
        _ => Err(Errno::ENOTTY),
    }
}
