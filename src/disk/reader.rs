//! Reading files from a drive, with care for its [slow blocks](super::slow_blocks).

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::drive::SLOW_AFTER;
use super::slow_blocks::{ReadPermit, SlowBlocks};
use super::{BLOCK, Fault, File, Host};
use crate::locks::Mutex;

/// How long one read may hold up the whole drive. Linux itself gives up on a command after about three minutes.
pub(super) const TRIAL_TIME_MAX: Duration = Duration::from_secs(600);

/// One drive's.
pub struct ShardReader {
    host: Arc<dyn Host>,
    state: Mutex<ReaderState>,
}

#[derive(Default)]
struct ReaderState {
    slow: SlowBlocks,
    reads: usize,
    /// When each trial that is under way began.
    trials: Vec<Duration>,
    /// When a trial last ended, or a read was last excused.
    last_excuse: Duration,
    timed_out_at: Option<Duration>,
}

impl ShardReader {
    pub(super) fn new(host: &Arc<dyn Host>) -> ShardReader {
        ShardReader { host: host.clone(), state: Mutex::default() }
    }

    /// Fills `out` from this row on, and returns how many bytes the file had. Only for the drive's own threads.
    pub fn read(&self, file: &dyn File, shard: &str, row: u32, out: &mut [u8]) -> Result<usize, Fault> {
        let (rows, began) = (row..row + (out.len() / BLOCK) as u32, self.host.uptime());
        let mut state = self.state.lock();
        let permit = state.slow.permit(shard, &rows, began);
        match permit {
            ReadPermit::Refused => return Err(Fault::new(ErrorKind::Other, "these blocks were slow to fail before")),
            ReadPermit::Trial => state.trials.push(began),
            ReadPermit::Read => {}
        }
        state.reads += 1;
        drop(state);

        let outcome = file.read_at(out, u64::from(row) * BLOCK as u64);

        let (now, state) = (self.host.uptime(), &mut *self.state.lock());
        state.reads -= 1;
        let (is_slow, has_failed) = (now > began + SLOW_AFTER, outcome.is_err() || state.timed_out_at.is_some());
        if permit == ReadPermit::Trial {
            state.trials.extract_if(.., |other| *other == began).next();
            state.last_excuse = now;
        }
        match permit {
            ReadPermit::Trial if !is_slow => state.slow.forget(shard, &rows),
            ReadPermit::Trial if has_failed => state.slow.note_failed_trial(shard, row, now),
            _ if is_slow && has_failed => state.slow.suspect(shard, rows),
            _ => {}
        }
        Ok(outcome?)
    }

    pub fn note_written(&self, shard: &str, rows: &Range<u32>) {
        self.state.lock().slow.forget(shard, rows);
    }

    pub(super) fn note_timeout(&self) {
        self.state.lock().timed_out_at.get_or_insert(self.host.uptime());
    }

    pub(super) fn excuse(&self) {
        self.state.lock().last_excuse = self.host.uptime();
    }

    /// Until this uptime, trials account for the drive's slowness.
    pub(super) fn excused_until(&self) -> Duration {
        let state = self.state.lock();
        state.trials.first().map_or(state.last_excuse, |began| *began + TRIAL_TIME_MAX)
    }

    /// When the drive timed out, if a slow sector may be why.
    pub fn timed_out_reading(&self) -> Option<Duration> {
        let state = self.state.lock();
        state.timed_out_at.filter(|_| state.reads > 0 || !state.slow.is_empty())
    }

    /// Carries on from the same disk's last attachment. If that ended for another reason than a timeout, such as a
    /// pulled cable, its failures say nothing of the sectors.
    pub fn inherit(&self, earlier: &ShardReader) {
        if earlier.timed_out_reading().is_some() {
            let slow = earlier.state.lock().slow.clone();
            self.state.lock().slow.merge(slow);
        }
    }

    /// Rows of a shard that should be rewritten. Each is given once.
    pub fn take_unreported(&self) -> Option<(Arc<str>, Range<u32>)> {
        self.state.lock().slow.take_unreported()
    }
}
