//! Translates FUSE requests into calls on [`Fs`].
//!
//! Every change passes through the kernel, so whatever it caches stays true. Files and
//! directories have no handles. Locks stay in the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::*;
use nix::errno::Errno;
use nix::libc::{S_ISGID, XATTR_CREATE, XATTR_REPLACE};

use super::order::WriteOrder;
use super::refusals::Refusals;
use super::relay::Relay;
use super::translate::{self, BLOCK_BYTES, attr, is_root, new_file};
use super::{negotiate, seek};
use crate::fs::{self, Changes, Fs, Ino, Inode, Kind, NewFile, Privileges, Result, SetXattr};

const LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);
/// The least that an entry takes in a reply to `readdir`, and to `readdirplus`.
const ENTRY_BYTES_MIN: usize = 32;
const FULL_ENTRY_BYTES_MIN: usize = 160;
/// The reply to `copy_file_range` counts in 32 bits.
const COPY_BYTES_MAX: u64 = 1 << 31;

pub struct Adapter {
    fs: Arc<Fs>,
    /// Set before the first request after `init`.
    kernel: Arc<OnceLock<Notifier>>,
    writes: WriteOrder,
    refusals: Refusals,
    syncs: Relay<ReplyEmpty>,
    seeks: Relay<(Ino, i64, i32, ReplyLseek)>,
}

/// A panic would end only its own thread, leaving a mount that limps or hangs. Ending the process
/// fails the callers at once, and is as safe for the volume as a power cut.
fn or_abort<T>(work: impl FnOnce() -> T) -> T {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort())
}

/// Evaluates `$work`, and replies with its error or else with `$send`.
macro_rules! answer {
    ($reply:ident, $work:expr, |$value:pat_param| $send:expr) => {
        or_abort(|| match $work {
            Ok($value) => $send,
            Err(errno) => $reply.error(translate::errno(errno)),
        })
    };
    ($reply:ident, $work:expr) => {
        answer!($reply, $work, |()| $reply.ok())
    };
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, kernel: Arc<OnceLock<Notifier>>) -> Adapter {
        Adapter {
            fs,
            kernel,
            writes: WriteOrder::default(),
            refusals: Refusals::default(),
            syncs: Relay::new(),
            seeks: Relay::new(),
        }
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: &NewFile, reply: ReplyEntry) {
        entry(reply, || self.fs.create(Ino(parent.0), name.as_bytes(), new));
    }

    /// The kernel ignores a short count here, but one request is one atomic change.
    fn write_back(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<usize> {
        let length = data.len() as u64;
        let write = || self.fs.write(ino, offset, data, Privileges::Keep);
        let offsets = offset..offset.saturating_add(length);
        self.writes.in_turn(ino, offsets, write).inspect_err(|_| {
            self.refusals.note(ino, length);
            // With a negative offset this touches no page, and so cannot wait for our reply.
            let _ = self.kernel.wait().inval_inode(INodeNo(ino.0), -1, 0);
        })
    }

    fn attributes(&self, ino: Ino, is_open: bool) -> Result<Inode> {
        if is_open && let Some(bytes) = self.refusals.take(ino) {
            self.fs.check_room(bytes)?;
        }
        self.fs.attributes(ino)
    }

    /// One commit answers every `fsync` that arrived before it began.
    fn sync(&self, reply: ReplyEmpty) {
        self.syncs.submit(reply, |replies| {
            let outcome = or_abort(|| self.fs.sync());
            for reply in replies {
                match outcome {
                    Ok(()) => reply.ok(),
                    Err(errno) => reply.error(translate::errno(errno)),
                }
            }
        });
    }

    /// What a change to a file's contents or owner takes from it.
    fn privileges(&self, request: &Request, ino: Ino, drop_set_id: bool) -> Result<Privileges> {
        Ok(match drop_set_id {
            false => Privileges::DropCapabilities,
            true if self.loses_setgid(request, ino)? => Privileges::DropAll,
            true => Privileges::DropSetId,
        })
    }

    fn loses_setgid(&self, request: &Request, ino: Ino) -> Result<bool> {
        let inode = self.fs.attributes(ino)?;
        Ok(inode.mode & S_ISGID != 0 && !translate::is_in_group(request, inode.gid))
    }

    fn set_attributes(&self, request: &Request, ino: Ino, mut changes: Changes, drop_set_id: bool) -> Result<Inode> {
        if drop_set_id || changes.uid.or(changes.gid).is_some() || changes.size.is_some() {
            changes.strip = self.privileges(request, ino, drop_set_id)?;
        } else if changes == Changes::default() && self.fs.attributes(ino)?.kind() == Kind::File {
            // The kernel sends an empty request before an unprivileged change to a set-id file.
            // Dropping the bits now lets the reply correct the mode that it has cached.
            changes.strip = self.privileges(request, ino, !is_root(request))?;
        }
        self.fs.set_attributes(ino, &changes)
    }

    fn xattr_rules(&self, req: &Request, ino: Ino, name: &[u8], flags: i32) -> Result<SetXattr> {
        let clear_setgid = name == fs::ACCESS_ACL && self.loses_setgid(req, ino)?;
        Ok(SetXattr { must_be_new: flags & XATTR_CREATE != 0, must_exist: flags & XATTR_REPLACE != 0, clear_setgid })
    }
}

fn entry(reply: ReplyEntry, work: impl FnOnce() -> Result<Inode>) {
    answer!(reply, work(), |inode| {
        reply.entry(&LIFETIME, &attr(&inode), GENERATION);
    });
}

/// A `room` of zero asks how much is needed.
fn sized(reply: ReplyXattr, room: u32, work: impl FnOnce() -> Result<Vec<u8>>) {
    answer!(reply, work(), |bytes| match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

// Declared here, where the macro is in scope.
mod requests;
