//! The result of a disk request that may not have finished.

use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::libc::{EBADMSG, EUCLEAN};
use parking_lot::{Condvar, Mutex};

use super::Drive;
use crate::locks;

/// An I/O error that can be kept and shared.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{text}")]
pub struct Fault {
    pub kind: ErrorKind,
    text: Arc<str>,
}

impl Fault {
    pub fn new(kind: ErrorKind, text: &str) -> Fault {
        Fault { kind, text: text.into() }
    }

    pub fn is_full(&self) -> bool {
        matches!(self.kind, ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
    }

    /// The disk's own filesystem cannot make sense of this one file.
    pub fn is_corrupt(&self) -> bool {
        self.kind == ErrorKind::InvalidData
    }

    pub fn is_missing(&self) -> bool {
        self.kind == ErrorKind::NotFound
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Fault {
        let is_corrupt = matches!(error.raw_os_error(), Some(EUCLEAN | EBADMSG));
        Fault::new(if is_corrupt { ErrorKind::InvalidData } else { error.kind() }, &error.to_string())
    }
}

impl From<crate::error::Error> for Fault {
    fn from(error: crate::error::Error) -> Fault {
        Fault::new(ErrorKind::OutOfMemory, &error.to_string())
    }
}

struct Completion<T> {
    result: OnceLock<Result<T, Fault>>,
    lock: Mutex<()>,
    filled: Condvar,
}

/// Any number of threads may wait for it, and none waits past its disk's deadline.
pub struct Pending<T> {
    completion: Arc<Completion<T>>,
    drive: Drive,
}

impl<T> Clone for Pending<T> {
    fn clone(&self) -> Self {
        Pending { completion: self.completion.clone(), drive: self.drive.clone() }
    }
}

impl<T> Pending<T> {
    pub(super) fn new(drive: Drive) -> Pending<T> {
        let completion = Completion { result: OnceLock::new(), lock: Mutex::new(()), filled: Condvar::new() };
        Pending { completion: Arc::new(completion), drive }
    }

    /// The first result stands: one that arrives after the deadline is dropped.
    pub(super) fn finish(&self, result: Result<T, Fault>) {
        let _ = self.completion.result.set(result);
        drop(self.completion.lock.lock());
        self.completion.filled.notify_all();
    }

    pub fn drive(&self) -> &Drive {
        &self.drive
    }

    pub fn peek(&self) -> Option<Result<&T, &Fault>> {
        if self.completion.result.get().is_none()
            && let Some(fault) = self.drive.fault()
        {
            self.finish(Err(fault));
        }
        self.completion.result.get().map(Result::as_ref)
    }

    /// Waits a moment, after which the caller may prefer another disk.
    #[track_caller]
    pub fn wait_briefly(&self) -> Option<Result<&T, &Fault>> {
        locks::before_waiting();
        let mut lock = self.completion.lock.lock();
        let late = self.completion.result.get().is_none()
            && self.completion.filled.wait_for(&mut lock, Duration::from_millis(50)).timed_out();
        drop(lock);
        if late {
            self.drive.enforce_deadline();
        }
        self.peek()
    }

    /// For a small read that a program waits for. An SSD answers it in about the time that waking a thread takes.
    pub fn poll_briefly(&self) {
        locks::before_waiting();
        let deadline = Instant::now() + Duration::from_micros(150);
        while self.completion.result.get().is_none() && Instant::now() < deadline {
            std::thread::yield_now();
        }
    }

    pub fn has_succeeded(&self) -> bool {
        matches!(self.peek(), Some(Ok(_)))
    }

    pub fn has_met_full_disk(&self) -> bool {
        matches!(self.peek(), Some(Err(fault)) if fault.is_full())
    }

    #[track_caller]
    pub fn wait(&self) -> Result<&T, &Fault> {
        loop {
            if let Some(result) = self.wait_briefly() {
                return result;
            }
        }
    }
}
