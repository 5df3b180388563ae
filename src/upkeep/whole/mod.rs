//! Laying each file of a `whole` directory on one disk: unasked while the disks are spinning, for `defrag`,
//! and ahead of a `remove` or a `recode`.

mod assign;
mod pass;
mod pool;
mod survey;

use std::time::Duration;

use super::pace::Pacer;
use super::skips::Skips;
use super::{RETRY_AFTER, Stop, Upkeep};
use crate::fs::{Ino, Mark};
use crate::status::JobKind;
use crate::store::Segment;
use pass::Pass;
pub use pass::Purpose;

const LOOK_EVERY: Duration = Duration::from_secs(5);
/// Looking takes at most one part in this many of the time.
const LOOKING_SHARE: u32 = 20;
/// Waiting files grow less choosy with time, so they are looked at again even if nothing has changed.
const REVIEW_EVERY: Duration = Duration::from_secs(3600);
/// A volume that grows by more than this between two looks is being copied to, and the mover keeps off.
const COPYING_BYTES: u64 = 8 << 20;
const PASSES_MAX: u32 = 64;

/// The passes of one job.
#[derive(Default)]
pub struct Passes {
    running: Option<Box<Pass>>,
    ended: u32,
    pub has_moved_data: bool,
    /// What the last pass left. A defrag goes on to add what it leaves of striped files.
    pub skips: Skips,
}

/// The work that nobody has asked for.
#[derive(Default)]
pub struct Unasked {
    pass: Option<Box<Pass>>,
    /// How long its turns have taken.
    worked: Duration,
    look_at: Duration,
    /// The version of the catalog that the last pass dealt with in full, and when.
    settled: Option<(u64, Duration)>,
    began_with: u64,
    /// The bytes in use when last seen, when that was, and whether they had grown much.
    growth: (u64, Duration, bool),
    /// What `auto_defrag` was then.
    was_allowed: bool,
}

impl Unasked {
    /// For when its plans may be out of date.
    pub fn restart(&mut self) {
        (self.pass, self.settled) = (None, None);
    }
}

impl Upkeep {
    /// The bytes that are to be whole and are not, if a pass has counted them.
    pub fn waiting_bytes(&self) -> Option<u64> {
        *self.waiting_bytes.lock()
    }

    /// Takes a turn for a job, and returns whether it had no more to take.
    pub(super) fn lay_out(
        &self,
        passes: &mut Passes,
        (purpose, roots): (Purpose, &[Ino]),
        pacer: &mut Pacer,
    ) -> Result<bool, Stop> {
        if passes.ended >= PASSES_MAX || !self.fs.uses_whole_files() {
            return Ok(true);
        }
        let mut pass = match passes.running.take() {
            Some(pass) => pass,
            None => {
                self.catalog.mover.seal()?;
                Box::new(Pass::new(self, purpose, roots)?)
            }
        };
        let turn = pass.step(self, pacer);
        passes.has_moved_data |= pass.has_moved_data;
        match turn {
            Ok(true) => {
                *self.waiting_bytes.lock() = Some(pass.waiting_bytes());
                passes.skips = pass.skips().clone();
                passes.ended = if pass.has_sequel() { passes.ended + 1 } else { PASSES_MAX };
            }
            Ok(false) | Err(Stop::Halted) => passes.running = Some(pass),
            Err(Stop::Waiting(_)) if pass.is_striping() => passes.running = Some(pass),
            Err(_) => {}
        }
        turn.map(|_| false)
    }

    /// The same for a job that is about to empty the packed segments that `has_to_go` picks.
    pub(super) fn keep_whole(
        &self,
        passes: &mut Passes,
        has_to_go: impl Fn(&Segment) -> bool,
        pacer: &mut Pacer,
    ) -> Result<bool, Stop> {
        let is_due = |segment: &Segment| segment.is_packed() && segment.live > 0 && has_to_go(segment);
        let is_needed =
            passes.running.is_some() || passes.ended < PASSES_MAX && self.store.segments.read().iter().any(is_due);
        match is_needed && self.check_full_width().is_ok() {
            true => self.lay_out(passes, (Purpose::Reshape, &[Ino::ROOT]), pacer),
            false => Ok(true),
        }
    }

    /// Has the next pass look everywhere, if whole files have been broken up by something that knows no files.
    pub fn mark_broken_files(&self) {
        if self.fs.uses_whole_files()
            && self.catalog.mover.take_has_broken_files()
            && self.fs.add_marks(&[Mark { directory: Ino::ROOT, is_deep: true }]).is_err()
        {
            self.catalog.mover.note_broken_files();
        }
    }

    /// Returns whether there may be more to do at once.
    pub(super) fn lay_out_unasked(&self, work: &mut Unasked) -> bool {
        let (now, version) = (self.store.context.host.uptime(), self.catalog.version());
        if !self.fs.uses_whole_files() || !self.store.sleep.are_all_awake() {
            return false;
        }
        if now >= work.growth.1 + LOOK_EVERY {
            let used = self.catalog.account.space().used;
            work.growth = (used, now, used > work.growth.0 + COPYING_BYTES);
        }
        let is_reshaping = |(kind, _): &(JobKind, u64)| matches!(kind, JobKind::Remove | JobKind::Recode);
        let is_allowed = self.store.context.current_options().auto_defrag;
        if std::mem::replace(&mut work.was_allowed, is_allowed) != is_allowed {
            work.settled = None;
        }
        let may_move = is_allowed
            && !work.growth.2
            && self.check_full_width().is_ok()
            && !self.registry.lock().running().iter().any(is_reshaping);
        let is_settled = work.settled.is_some_and(|(seen, at)| seen == version && now < at + REVIEW_EVERY);
        let mut pass = match work.pass.take().filter(|pass| may_move || pass.purpose == Purpose::Count) {
            Some(pass) => pass,
            None if is_settled || now < work.look_at => return false,
            None => {
                (work.worked, work.began_with, work.look_at) = (Duration::ZERO, version, now + LOOK_EVERY);
                let Ok(pass) = Pass::new(self, if may_move { Purpose::Unasked } else { Purpose::Count }, &[]) else {
                    return false;
                };
                Box::new(pass)
            }
        };
        let turn = pass.step(self, &mut Pacer::unasked(self));
        let end = self.store.context.host.uptime();
        work.worked += if pass.has_moved_data { Duration::ZERO } else { end - now };
        match turn {
            Ok(true) => {
                *self.waiting_bytes.lock() = Some(pass.waiting_bytes());
                let is_final =
                    !pass.has_met_busy_files && !pass.has_sequel() && (pass.purpose == Purpose::Unasked || !is_allowed);
                work.settled = is_final.then_some((work.began_with, end));
                work.look_at = end + LOOK_EVERY.max(work.worked * LOOKING_SHARE);
            }
            Ok(false) => {
                if pass.has_moved_data {
                    *self.waiting_bytes.lock() = Some(pass.waiting_bytes());
                }
                work.pass = Some(pass);
            }
            // Trying again at once would keep the disks awake for as long as the trouble lasts.
            Err(Stop::Halted) => work.look_at = end + RETRY_AFTER,
            Err(_) => work.look_at = end + REVIEW_EVERY,
        }
        work.pass.is_some()
    }
}
