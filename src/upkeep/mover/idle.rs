//! The one scheduler of moves that nobody has asked for.

use std::time::Duration;

use crate::error::Result;
use crate::store::DiskSet;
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

/// Each commit of a move also brings held changes to the disks, and those may call for the next move. So under
/// `ssd_hold`, work that gets little done in one spell rests for long enough that the disks can fall asleep.
const SPELL: Duration = Duration::from_secs(120);
const SPELL_BYTES_MIN: u64 = 256 << 20;
const REST: Duration = Duration::from_secs(180);

pub struct IdleMover {
    /// In order of priority, each with the uptime until which it is left alone.
    policies: Vec<(Box<dyn Policy>, Duration)>,
    /// When the spell begins, and what upkeep had read by then.
    spell: Option<(Duration, u64)>,
}

impl IdleMover {
    pub fn new(policies: Vec<Box<dyn Policy>>) -> IdleMover {
        IdleMover { policies: policies.into_iter().map(|policy| (policy, Duration::ZERO)).collect(), spell: None }
    }

    fn is_resting(&mut self, cx: &JobContext) -> bool {
        let (now, read) = (cx.store.uptime(), DiskSet::ALL.iter().map(|disk| cx.store.background_bytes(disk)).sum());
        let (start, read_before) = self.spell.get_or_insert((now, read));
        if now >= *start + SPELL {
            (*start, *read_before) = (if read < *read_before + SPELL_BYTES_MIN { now + REST } else { now }, read);
        }
        now < *start
    }

    /// Wakes no disk. Returns whether there may be more to do at once.
    pub fn step(&mut self, cx: &JobContext) -> bool {
        if !cx.store.sleep().are_all_awake() || cx.store.check_writable().is_err() {
            self.spell = None;
            return false;
        }
        if cx.store.options().ssd_hold.is_some() && self.is_resting(cx) || cx.catalog.committer.is_draining() {
            return false;
        }
        for (policy, paused_until) in &mut self.policies {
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
        self.policies.iter_mut().for_each(|(policy, _)| policy.start_afresh());
    }
}
