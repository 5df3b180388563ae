//! The policy of packing whole files while the disks are spinning anyway.

use std::time::Duration;

use super::pass::{Pass, Purpose};
use crate::error::Result;
use crate::fs::{Ino, Mark};
use crate::status::JobKind;
use crate::upkeep::context::{JobContext, RETRY_AFTER, Stop};
use crate::upkeep::job::Pacer;
use crate::upkeep::mover::idle::Policy;

const LOOK_EVERY: Duration = Duration::from_secs(5);

/// Looking takes at most one part in this many of the time.
const LOOKING_SHARE: u32 = 20;

/// Waiting files grow less choosy with time, so they are looked at again even if nothing has changed.
const REVIEW_EVERY: Duration = Duration::from_secs(3600);

/// A volume that grows by more than this between two looks is being copied to, and the mover keeps off.
const COPYING_BYTES: u64 = 8 << 20;

#[derive(Default)]
pub struct AutoLayout {
    pass: Option<Box<Pass>>,
    /// How long its turns have taken.
    worked: Duration,
    look_at: Duration,
    /// The version of the catalog that the last pass dealt with in full, and when.
    settled: Option<(u64, Duration)>,
    began_with: u64,
    growth: Growth,
    /// What `auto_defrag` was at the last look.
    was_allowed: bool,
}

#[derive(Default)]
struct Growth {
    seen_at: Duration,
    used_bytes: u64,
    is_copying: bool,
}

impl Policy for AutoLayout {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<bool, Stop> {
        if !cx.fs.layouts.uses_whole_files() {
            return Ok(false);
        }
        let (now, version) = (cx.store.uptime(), cx.catalog.version());
        if now >= self.growth.seen_at + LOOK_EVERY {
            let used_bytes = cx.catalog.account.space().used;
            self.growth =
                Growth { seen_at: now, used_bytes, is_copying: used_bytes > self.growth.used_bytes + COPYING_BYTES };
        }
        let is_reshaping =
            |(kind, _): &(JobKind, u64)| matches!(kind, JobKind::Remove | JobKind::Recode | JobKind::Encrypt);
        let is_allowed = cx.store.options().auto_defrag;
        if std::mem::replace(&mut self.was_allowed, is_allowed) != is_allowed {
            self.settled = None;
        }
        let may_move = is_allowed
            && !self.growth.is_copying
            && cx.check_full_width().is_ok()
            && !cx.registry.lock().running().iter().any(is_reshaping);
        let is_settled = self.settled.is_some_and(|(seen, at)| seen == version && now < at + REVIEW_EVERY);
        let mut pass = match self.pass.take().filter(|pass| may_move || pass.purpose == Purpose::Count) {
            Some(pass) => pass,
            None if is_settled || now < self.look_at => return Ok(false),
            None => {
                (self.worked, self.began_with, self.look_at) = (Duration::ZERO, version, now + LOOK_EVERY);
                Box::new(Pass::new(cx, if may_move { Purpose::Automatic } else { Purpose::Count }, &[])?)
            }
        };
        let is_over = pass.step(cx, pacer)?;
        let end = cx.store.uptime();
        self.worked += if pass.has_moved_data { Duration::ZERO } else { end - now };
        if is_over || pass.has_moved_data {
            cx.registry.lock().waiting_bytes = Some(pass.waiting_bytes());
        }
        if is_over {
            let has_done_all = pass.purpose == Purpose::Automatic || !is_allowed;
            let is_final = has_done_all && !pass.has_met_busy_files && !pass.has_sequel();
            self.settled = is_final.then_some((self.began_with, end));
            self.look_at = end + LOOK_EVERY.max(self.worked * LOOKING_SHARE);
        } else {
            self.pass = Some(pass);
        }
        Ok(!is_over)
    }

    /// Trying again at once would keep the disks awake for as long as the trouble lasts.
    fn pause_after(&self, stop: &Stop) -> Duration {
        if matches!(stop, Stop::Halted) { RETRY_AFTER } else { REVIEW_EVERY }
    }

    fn start_afresh(&mut self) {
        (self.pass, self.settled) = (None, None);
    }
}

/// Has the next pass look everywhere, if whole files have been broken up by something that knows no files.
pub fn mark_broken_files(cx: &JobContext) {
    if cx.fs.layouts.uses_whole_files()
        && cx.catalog.mover.take_has_broken_files()
        && cx.fs.layouts.add_marks(&[Mark { directory: Ino::ROOT, is_deep: true }]).is_err()
    {
        cx.catalog.mover.note_broken_files();
    }
}
