//! Keeping two blrcfs processes off one directory, without letting other users keep blrcfs off it.
//!
//! `flock` needs only read access, so any user can lock a member's directory. The lock that counts is therefore on the
//! shard folder, which only its owner can open. A directory that has none yet goes to the process that makes it.
//!
//! Release 0.1.0 locks only the directory, exclusively, and serves only format 1. So we also take a shared lock on the
//! directory if we can, and give way to whoever prevents that only on a disk of format 1.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, Read};

use super::{BLOCK, names, record};

/// More than a `roots` file of any format has.
const ROOTS_BYTES_MAX: u64 = 1 << 20;

/// The lock on the directory lasts until the file given to `take` is closed too.
pub struct DirLock {
    shards: Option<File>,
}

impl DirLock {
    /// `None` if another blrcfs process has the directory, or may have it. `open` opens a name in `top`.
    pub fn take(top: &File, open: impl Fn(&str) -> io::Result<File>) -> io::Result<Option<DirLock>> {
        let shards = if_present(open(names::SHARDS))?;
        if let Some(shards) = &shards
            && !is_granted(shards.try_lock())?
        {
            return Ok(None);
        }
        if !is_granted(top.try_lock_shared())?
            && let Some(roots) = if_present(open(names::ROOTS))?
            && is_of_format_1(roots)?
        {
            return Ok(None);
        }
        Ok(Some(DirLock { shards }))
    }

    /// Extends the lock to a shard folder that has appeared since, provided that we are the ones who made it.
    pub fn cover(&mut self, shards: File, is_our_own: bool) -> io::Result<()> {
        if self.shards.is_none() {
            if !is_our_own || !is_granted(shards.try_lock())? {
                return Err(io::Error::new(ErrorKind::ResourceBusy, "another blrcfs process has taken it"));
            }
            self.shards = Some(shards);
        }
        Ok(())
    }
}

/// An entry without a root, such as a spare's, has version 1 in every format, and so says nothing.
fn is_of_format_1(roots: File) -> io::Result<bool> {
    let mut bytes = Vec::new();
    roots.take(ROOTS_BYTES_MAX).read_to_end(&mut bytes)?;
    // An entry starts with the disk's id, a serial number, an epoch, and whether a root follows.
    let has_root = |body| matches!(postcard::from_bytes::<([u64; 3], bool)>(body), Ok((_, true)));
    let entries = (0..bytes.len()).step_by(BLOCK).filter_map(|at| record::open(b"BLRCFS-R", &bytes[at..]));
    let formats = entries.filter(|&(version, body, _)| version > 1 || has_root(body)).map(|(version, ..)| version);
    Ok(formats.max() == Some(1))
}

fn if_present(opened: io::Result<File>) -> io::Result<Option<File>> {
    match opened {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn is_granted(attempt: Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

#[test]
fn an_empty_directory_goes_to_the_first_who_makes_its_shard_folder() {
    let home = tempfile::tempdir().unwrap();
    let open = || super::real_host().open(home.path(), Default::default()).unwrap();
    let [first, second] = [open(), open()];
    assert_eq!([first.lock().unwrap(), second.lock().unwrap()], [super::Lock::Taken; 2]);
    first.make_shard_folder().unwrap();
    assert_eq!(open().lock().unwrap(), super::Lock::InUse);
    drop(first);
    assert_eq!(second.make_shard_folder().unwrap_err().kind(), ErrorKind::ResourceBusy);
}
