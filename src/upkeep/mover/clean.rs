//! The policy of moving live data out of sparse segments.

use std::time::Duration;

use super::idle::Policy;
use super::moves::{Compaction, advance, evacuate};
use crate::catalog::OnLoss;
use crate::error::Result;
use crate::store::{Floor, Pace};
use crate::upkeep::context::{JobContext, Stop};
use crate::upkeep::job::Pacer;

/// While files are being deleted, a sparse segment may yet empty by itself.
const CLEAN_WHEN_QUIET_FOR: Duration = Duration::from_secs(3);
/// A segment is cleaned if less than this is live, or the second when room is short.
pub const SPARSE_PERCENT: u64 = 50;
const TIGHT_PERCENT: u64 = 70;

#[derive(Default)]
pub struct Cleaner {
    /// When to look again, and the version of the segments that was last dealt with.
    look_at: Duration,
    version: u64,
}

impl Policy for Cleaner {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<bool, Stop> {
        let (now, version) = (cx.store.uptime(), cx.store.segments().version());
        if now < self.look_at || version == self.version {
            return Ok(false);
        }
        let rooms = cx.store.rooms();
        let is_tight = rooms.writable_bytes(Floor::Writer) < cx.catalog.account.space().free / 2;
        // Data that is moved while a disk is away would lose the shard which that disk still has.
        if !is_tight && (!rooms.is_full_width() || cx.store.was_used_within(CLEAN_WHEN_QUIET_FOR)) {
            return Ok(false);
        }
        let percent = if is_tight { TIGHT_PERCENT } else { SPARSE_PERCENT };
        let is_owed =
            rooms.writable_bytes(Floor::Writer) < cx.catalog.account.space().free / 4 && rooms.is_full_width();
        let pace = &mut |bytes| pacer.pace(bytes);
        let cleaned = clean_one(cx, percent, pace).and_then(|has_cleaned| match cx.catalog.mover.borrower() {
            Some(copies) if is_owed && !has_cleaned => evacuate(cx, copies, OnLoss::Keep, pace).map(|_| true),
            _ => Ok(has_cleaned),
        });
        match cleaned {
            Ok(true) => {}
            Ok(false) => (self.look_at, self.version) = (now + Duration::from_secs(1), version),
            Err(_) => self.version = cx.store.segments().version(),
        }
        cleaned
    }
}

/// Cleans a segment of which under `percent` is live. Returns whether there was one.
pub fn clean_one(cx: &JobContext, percent: u64, pace: Pace) -> Result<bool, Stop> {
    match cx.catalog.mover.sparsest(percent) {
        Some(segment) => evacuate(cx, segment, OnLoss::Keep, pace).map(|_| true),
        None => advance(cx, &mut Compaction(percent), pace),
    }
}
