//! Lets `write` itself fail once a file's pages are being refused.
//!
//! The kernel reports a failed write-back only at `fsync` or `close`, so `cat /dev/zero >file`
//! would never end. But before each buffered write it refreshes attributes that are out of date,
//! with a request that names an open file, and passes on that request's error. So after a refusal
//! we put the attributes out of date, and fail the refresh if the cause still stands.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::fs::Ino;

/// Much later, a refresh is more likely a reader's, whose attributes have simply expired.
const REMEMBER_FOR: Duration = Duration::from_secs(60);
const FILES_MAX: usize = 256;

/// Newest first: a file, the bytes that it was refused, and when.
#[derive(Default)]
pub struct Refusals(Mutex<VecDeque<(Ino, u64, Instant)>>);

impl Refusals {
    pub fn note(&self, ino: Ino, bytes: u64) {
        let mut refusals = self.0.lock();
        refusals.retain(|(file, ..)| *file != ino);
        refusals.truncate(FILES_MAX - 1);
        refusals.push_front((ino, bytes, Instant::now()));
    }

    /// The size of the file's last refused write, once.
    pub fn take(&self, ino: Ino) -> Option<u64> {
        let mut refusals = self.0.lock();
        let index = refusals.iter().position(|(file, ..)| *file == ino)?;
        let (_, bytes, when) = refusals.remove(index)?;
        (when.elapsed() < REMEMBER_FOR).then_some(bytes)
    }
}
