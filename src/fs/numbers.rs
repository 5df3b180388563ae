//! Giving out inode numbers, none of them twice.
//!
//! A file handle holds an inode number, and an NFS client keeps its handles through our crash. If
//! a file that was never committed left its number to a later one, the client would write into the
//! wrong file. So numbers are leased, and a lease is durable before any of it is used. The next is
//! asked for well ahead, so that making a file does not wait for the disks.

use std::ops::Range;

use nix::errno::Errno;
use parking_lot::Mutex;

use super::records::Counters;
use super::{Ino, Result};
use crate::catalog::{Catalog, Need};

/// A mount drops what is left of its lease, and old programs need numbers of 32 bits. So the first
/// lease is short, and they grow with use.
const LEASE_MIN: u64 = 1 << 12;
const LEASE_MAX: u64 = 1 << 16;

#[derive(Default)]
pub struct InodeNumbers(Mutex<Leases>);

#[derive(Default)]
struct Leases {
    unused: Range<u64>,
    /// The lease to go on with, and the version of the catalog that has it.
    next: Option<(Range<u64>, u64)>,
    last_length: u64,
}

impl Leases {
    fn renew(&mut self, catalog: &Catalog) -> Result<(Range<u64>, u64)> {
        if let Some(next) = &self.next {
            return Ok(next.clone());
        }
        // Version 0.1 took no leases, and may have given out numbers that it never committed.
        let skipped = if self.last_length == 0 { LEASE_MIN } else { 0 };
        let length = (self.last_length * 4).clamp(LEASE_MIN, LEASE_MAX);
        let end = catalog.change(Need::Housekeeping, |txn| {
            let mut counters = Counters::load(txn)?;
            let start = counters.last_ino.0.saturating_add(1).max(self.unused.end);
            let end = start.checked_add(skipped + length).ok_or(Errno::EOVERFLOW)?;
            counters.last_ino = Ino(end - 1);
            counters.save(txn);
            Ok::<_, Errno>(end)
        })?;
        self.last_length = length;
        Ok(self.next.insert((end - length..end, catalog.version())).clone())
    }
}

impl InodeNumbers {
    /// Asks for the first lease, for the mount's own commit to make durable.
    pub fn prepare(&self, catalog: &Catalog) -> Result<()> {
        self.0.lock().renew(catalog).map(drop)
    }

    /// May make a change of its own, so hold no view.
    pub fn take(&self, catalog: &Catalog) -> Result<Ino> {
        let mut leases = self.0.lock();
        if leases.unused.is_empty() {
            let (lease, version) = leases.renew(catalog)?;
            catalog.sync_up_to(version)?;
            (leases.unused, leases.next) = (lease, None);
        } else if leases.unused.end - leases.unused.start < leases.last_length * 7 / 8 {
            leases.renew(catalog)?;
        }
        leases.unused.next().map(Ino).ok_or(Errno::EOVERFLOW)
    }
}
