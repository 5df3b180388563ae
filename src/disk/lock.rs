//! Keeping two blrcfs processes off one directory, without letting other users keep blrcfs off it.
//!
//! `flock` needs only read access, so any user can lock a member's directory. The lock that counts
//! is therefore on the shard folder, which only its owner can open. Older releases know only the lock
//! on the directory, and take it exclusively. So we hold that one too, as firmly as others let us,
//! and give way to an exclusive holder unless it is provably a *stranger*: a process of a user who
//! could not be serving the disk.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::sys::stat::{major, minor};
use nix::unistd::{Pid, geteuid};

/// The lock on the directory lasts until the file given to `take` is closed too.
pub struct DirLock {
    shards: Option<File>,
    holders: Holders,
    /// Set while a stranger has the directory, and we are in line for it.
    is_waiting: Arc<AtomicBool>,
}

impl DirLock {
    /// `None` if another blrcfs process has the directory, or may have it. `device` is that of the
    /// whole filesystem.
    pub fn take(top: &File, shards: Option<File>, device: u64) -> io::Result<Option<DirLock>> {
        if let Some(shards) = &shards
            && !is_granted(shards.try_lock())?
        {
            return Ok(None);
        }
        let about = top.metadata()?;
        let shards_owner = shards.as_ref().map(File::metadata).transpose()?.map(|shards| shards.uid());
        let holders = Holders {
            inode: format!("{:02x}:{:02x}:{}", major(device), minor(device), about.ino()),
            owners: [0, geteuid().as_raw(), about.uid()].into_iter().chain(shards_owner).collect(),
        };
        let lock = DirLock { shards, holders, is_waiting: Arc::default() };
        if is_granted(top.try_lock())? || is_granted(top.try_lock_shared())? {
            return Ok(Some(lock));
        } else if lock.holders.find() != Holder::Stranger {
            return Ok(None);
        }
        // The clone shares its lock with `top`. If the thread outlasts `top`, it keeps the disk busy
        // no longer than the stranger does.
        let (top, is_waiting) = (top.try_clone()?, lock.is_waiting.clone());
        is_waiting.store(true, SeqCst);
        std::thread::Builder::new().name("lock".into()).spawn(move || {
            while top.lock_shared().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {}
            is_waiting.store(false, SeqCst);
        })?;
        Ok(Some(lock))
    }

    /// Extends the lock to a shard folder that has been made since.
    pub fn cover(&mut self, open_shards: impl FnOnce() -> io::Result<File>) -> io::Result<()> {
        if self.shards.is_none() {
            let shards = open_shards()?;
            if !is_granted(shards.try_lock())? {
                return Err(taken_over());
            }
            self.shards = Some(shards);
        }
        Ok(())
    }

    /// Fails if a possible daemon got the directory in the instant when a stranger let go of it.
    pub fn check(&self) -> io::Result<()> {
        if self.is_waiting.load(SeqCst) && self.holders.find() == Holder::Owner { Err(taken_over()) } else { Ok(()) }
    }
}

fn taken_over() -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, "another blrcfs process has locked it")
}

fn is_granted(attempt: Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Who has a directory's exclusive lock, the least worrying first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
    Stranger,
    /// Nobody that we can see. Locks of another PID namespace are hidden.
    Unknown,
    Owner,
}

struct Holders {
    /// As `/proc/locks` writes it.
    inode: String,
    /// The users who could be serving the disk.
    owners: Vec<u32>,
}

impl Holders {
    /// Subvolumes of one btrfs repeat inode numbers, so several locks may match. The worst counts.
    fn find(&self) -> Holder {
        let Ok(table) = File::open("/proc/locks") else { return Holder::Unknown };
        let pids = BufReader::new(table).lines().map_while(Result::ok).filter_map(|line| self.pid_in(&line));
        let others = pids.filter(|&pid| pid != Pid::this());
        others.map(|pid| self.judge(pid)).max().unwrap_or(Holder::Unknown)
    }

    /// The line of a process that only waits has an arrow as its second field.
    fn pid_in(&self, line: &str) -> Option<Pid> {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "FLOCK", _, "WRITE", pid, inode, ..] if inode == self.inode => {
                pid.parse().ok().filter(|&pid| pid > 0).map(Pid::from_raw)
            }
            _ => None,
        }
    }

    fn judge(&self, pid: Pid) -> Holder {
        let status = fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let uid = status.lines().find_map(|line| line.strip_prefix("Uid:")?.split_whitespace().next()?.parse().ok());
        match uid {
            Some(uid) if self.owners.contains(&uid) => Holder::Owner,
            Some(_) => Holder::Stranger,
            // It has left the lock to a parent or child, which no daemon does.
            None if kill(pid, None) == Err(Errno::ESRCH) => Holder::Stranger,
            None => Holder::Unknown,
        }
    }
}
