//! Telling whether any program has a file open for writing, which its times do not show.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc::{F_RDLCK, F_SETLEASE, F_UNLCK, fcntl};

/// `file` is open for reading. The caller must survive SIGIO, which comes if a writer opens the file during
/// the call. Where leases cannot be had, the answer is no.
pub fn is_being_written(file: &File) -> bool {
    // SAFETY: this request takes an integer, and touches none of our memory.
    let set = |kind: i32| Errno::result(unsafe { fcntl(file.as_raw_fd(), F_SETLEASE, kind) });
    // NFS gives the same refusal for a file that it merely has no delegation for.
    let is_local =
        || nix::sys::statfs::fstatfs(file).is_ok_and(|it| !NETWORKED.contains(&(it.filesystem_type().0 as u32)));
    set(F_RDLCK).and_then(|_| set(F_UNLCK)) == Err(Errno::EAGAIN) && is_local()
}

/// The magic numbers of NFS, CIFS and SMB2.
const NETWORKED: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];
