//! Dropping the saved values that no snapshot needs any more.
//!
//! Deleting a snapshot leaves a record of the part of the index that it read. A sweep goes through that in
//! batches and keeps its place in the record, so it resumes after a crash.

use crate::catalog::{self, Tables, Txn};
use crate::disk::record::encode;
use crate::error::Result;
use crate::fs::records::extent_map::{BATCH_BYTES, BATCH_EXTENTS};
use crate::fs::records::history::{addresses_in, covers, needed_by, saved_since};
use crate::fs::records::keys::split_key;
use crate::fs::records::snapshot::{SWEEPS, Sweep, TALLY, Tally, index_key, read_index, saved_key};
use crate::fs::records::{FRAME_BYTES, Tag};

/// Does one batch. Returns false if there was none to do.
pub fn sweep(txn: &mut Txn) -> Result<bool> {
    let Some((record, value)) = txn.scan(SWEEPS[0], SWEEPS[1], 1)?.pop() else { return Ok(false) };
    let Sweep { from, mut until } = catalog::decode(&value)?;
    let ((keys, mut from), mut budget) = (read_index(txn, &from, until, BATCH_EXTENTS)?, 16 * BATCH_BYTES);
    if keys.is_empty() {
        txn.delete(&record);
        return Ok(true);
    }
    for (key, epoch) in keys {
        // If the next snapshot leaves out an inode and a later one has it again, what was saved for that one may have
        // stayed for ours.
        if let Some((ino, _)) = split_key(&key, Tag::Inode)
            && let Some(later) = saved_since(txn, &key, until)?
            && !covers(ino, later.value.as_deref(), true)?
        {
            until = catalog::load::<Tally>(txn, TALLY)?.unwrap_or_default().last_epoch.next().max(until);
        }
        if needed_by(txn, &key, epoch, epoch)?.is_some() {
            continue;
        }
        let value = catalog::load::<Option<Vec<u8>>>(txn, &saved_key(&key, epoch))?.flatten();
        if let Some(addresses) = addresses_in(&key, value.as_deref())? {
            // A frame cannot be cut short.
            let kept = (addresses.end - addresses.start).saturating_sub(budget.max(FRAME_BYTES));
            txn.let_go(addresses.start + kept..addresses.end)?;
            budget = budget.saturating_sub(addresses.end - addresses.start - kept);
            if kept > 0 {
                txn.put(&saved_key(&key, epoch), encode(&Some(encode(&(addresses.start, kept)))));
                from = index_key(&key, epoch);
                break;
            }
        }
        txn.delete(&saved_key(&key, epoch));
        txn.delete(&index_key(&key, epoch));
    }
    txn.put(&record, encode(&Sweep { from, until }));
    Ok(true)
}
