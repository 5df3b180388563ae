//! The one scheduler of moves that nobody has asked for.
//!
//! A *policy* chooses data that is worth moving. At each step it makes one move or less, and returns whether there
//! may be more to do at once.

use std::time::Duration;

use super::defrag::auto_defrag;
use super::moves::{SPARSE_PERCENT, clean_one};
use super::whole::AutoLayout;
use crate::error::Result;
use crate::store::Floor;
use crate::upkeep::context::{JobContext, RETRY_AFTER, Stop};
use crate::upkeep::job::Pacer;

/// Trying a layout again at once would keep the disks awake for as long as the trouble lasts.
const RETRY_LAYOUT_AFTER: Duration = Duration::from_secs(3600);
/// While files are being deleted, a sparse segment may yet empty by itself.
const CLEAN_WHEN_QUIET_FOR: Duration = Duration::from_secs(3);
/// When room is short, a segment is cleaned if less than this is live.
const TIGHT_PERCENT: u64 = 70;

#[derive(Default)]
pub struct IdleMover {
    layout: AutoLayout,
    cleaner: Cleaner,
    /// For each policy in order of priority, the uptime until which it is left alone after trouble.
    paused_until: [Duration; 3],
}

impl IdleMover {
    /// Wakes no disk. Returns whether there may be more to do at once.
    pub fn step(&mut self, cx: &JobContext) -> bool {
        if !cx.store.sleep().are_all_awake() || cx.store.check_writable().is_err() {
            return false;
        }
        let [defrag, layout, cleaner] = &mut self.paused_until;
        try_policy(cx, defrag, RETRY_AFTER, |pacer| auto_defrag(cx, pacer))
            || try_policy(cx, layout, RETRY_LAYOUT_AFTER, |pacer| self.layout.step(cx, pacer))
            || try_policy(cx, cleaner, RETRY_AFTER, |pacer| self.cleaner.step(cx, pacer))
    }

    /// Its plans may be out of date.
    pub fn start_afresh(&mut self) {
        self.layout.start_afresh();
    }
}

fn try_policy(
    cx: &JobContext,
    paused_until: &mut Duration,
    retry_after: Duration,
    step: impl FnOnce(&mut Pacer) -> Result<bool, Stop>,
) -> bool {
    if cx.store.uptime() < *paused_until {
        return false;
    }
    step(&mut Pacer::automatic(cx)).unwrap_or_else(|stop| {
        let pause = if matches!(stop, Stop::Halted) { RETRY_AFTER } else { retry_after };
        *paused_until = cx.store.uptime() + pause;
        false
    })
}

/// The policy of moving live data out of sparse segments.
#[derive(Default)]
struct Cleaner {
    /// When to look again, and the version of the segments that was last dealt with.
    look_at: Duration,
    version: u64,
}

impl Cleaner {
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
        let cleaned = clean_one(cx, percent, &mut |bytes| pacer.pace(bytes));
        match cleaned {
            Ok(true) => {}
            Ok(false) => (self.look_at, self.version) = (now + Duration::from_secs(1), version),
            Err(_) => self.version = cx.store.segments().version(),
        }
        cleaned
    }
}
