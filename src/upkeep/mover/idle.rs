//! The one scheduler of moves that nobody has asked for.

use std::time::Duration;

use crate::error::Result;
use crate::upkeep::context::{JobContext, RETRY_AFTER, Stop};
use crate::upkeep::job::Pacer;

/// Chooses data that is worth moving.
pub trait Policy: Send {
    /// Makes one move or less, and returns whether there may be more to do at once.
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<bool, Stop>;

    /// How long to leave it alone after trouble.
    fn pause_after(&self, _: &Stop) -> Duration {
        RETRY_AFTER
    }

    /// Its plans may be out of date.
    fn start_afresh(&mut self) {}
}

/// The policies in order of priority, each with the uptime until which it is left alone.
pub struct IdleMover(Vec<(Box<dyn Policy>, Duration)>);

impl IdleMover {
    pub fn new(policies: Vec<Box<dyn Policy>>) -> IdleMover {
        IdleMover(policies.into_iter().map(|policy| (policy, Duration::ZERO)).collect())
    }

    /// Wakes no disk. Returns whether there may be more to do at once.
    pub fn step(&mut self, cx: &JobContext) -> bool {
        if !cx.store.sleep().are_all_awake() || cx.store.check_writable().is_err() {
            return false;
        }
        for (policy, paused_until) in &mut self.0 {
            if cx.store.uptime() >= *paused_until {
                match policy.step(cx, &mut Pacer::automatic(cx)) {
                    Ok(true) => return true,
                    Ok(false) => {}
                    Err(stop) => *paused_until = cx.store.uptime() + policy.pause_after(&stop),
                }
            }
        }
        false
    }

    pub fn start_afresh(&mut self) {
        self.0.iter_mut().for_each(|(policy, _)| policy.start_afresh());
    }
}
