//! Passes for a job: for `defrag`, and ahead of a `remove` or a `recode`.

use super::pass::{Pass, Purpose};
use crate::error::Result;
use crate::fs::Ino;
use crate::store::Segment;
use crate::upkeep::context::{JobContext, Stop};
use crate::upkeep::mover::skips::Skips;
use crate::upkeep::pace::Pacer;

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

impl Passes {
    /// Takes a turn for a job, and returns whether it had no more to take.
    pub fn lay_out(
        &mut self,
        cx: &JobContext,
        (purpose, roots): (Purpose, &[Ino]),
        pacer: &mut Pacer,
    ) -> Result<bool, Stop> {
        if self.ended >= PASSES_MAX || !cx.fs.layouts.uses_whole_files() {
            return Ok(true);
        }
        let mut pass = match self.running.take() {
            Some(pass) => pass,
            None => {
                cx.catalog.mover.seal()?;
                Box::new(Pass::new(cx, purpose, roots)?)
            }
        };
        let turn = pass.step(cx, pacer);
        self.has_moved_data |= pass.has_moved_data;
        match turn {
            Ok(true) => {
                cx.registry.lock().waiting_bytes = Some(pass.waiting_bytes());
                self.skips = pass.skips().clone();
                self.ended = if pass.has_sequel() { self.ended + 1 } else { PASSES_MAX };
            }
            Ok(false) | Err(Stop::Halted) => self.running = Some(pass),
            Err(Stop::Waiting(_)) if pass.is_striping() => self.running = Some(pass),
            Err(_) => {}
        }
        turn.map(|_| false)
    }

    /// The same for a job that is about to empty the packed segments that `has_to_go` picks.
    pub fn keep_whole(
        &mut self,
        cx: &JobContext,
        has_to_go: impl Fn(&Segment) -> bool,
        pacer: &mut Pacer,
    ) -> Result<bool, Stop> {
        let is_due = |segment: &Segment| segment.is_packed() && segment.live > 0 && has_to_go(segment);
        let is_needed = self.running.is_some() || self.ended < PASSES_MAX && cx.store.segments().iter().any(is_due);
        match is_needed && cx.check_full_width().is_ok() {
            true => self.lay_out(cx, (Purpose::Reshape, &[Ino::ROOT]), pacer),
            false => Ok(true),
        }
    }
}
