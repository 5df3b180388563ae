//! Skipping the numbers that abandoned commits gave out, so that a handle from then names no other file.

use super::snapshots;
use crate::catalog::{Tables, Txn};
use crate::error::{Error, Result};
use crate::fs::records::keys::COUNTERS;
use crate::fs::records::{Ino, InodeCounters};
use crate::store::Issued;

/// The newest root does not know of what went into its journal, or into a root on a disk that is away.
const INODES_SKIPPED: u64 = 1 << 24;

pub fn skip_issued(txn: &mut Txn, issued: Issued, has_snapshots: bool) -> Result<()> {
    // Counters that are lost are for the repair to make.
    if txn.get(COUNTERS)?.is_some() {
        let corrupt = |errno| Error::Corrupt(format!("its count of inodes cannot be read: {errno}"));
        let counters = InodeCounters::load(txn).map_err(corrupt)?;
        let last_ino = Ino(counters.last_ino.0.max(issued.inode).saturating_add(INODES_SKIPPED));
        InodeCounters { last_ino, ..counters }.save(txn);
    }
    if has_snapshots { snapshots::skip_epochs(txn, issued.snapshot) } else { Ok(()) }
}
