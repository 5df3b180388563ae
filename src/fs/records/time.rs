//! The times that inodes and snapshots keep.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// As in a `timespec`, the nanoseconds count forwards even before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    seconds: i64,
    nanos: u32,
}

const NANOS_PER_SECOND: u32 = 1_000_000_000;

impl Time {
    /// Since 1970.
    pub fn seconds(self) -> i64 {
        self.seconds
    }

    /// `now`, unless the clock is too coarse to show that it comes after this time.
    pub fn followed_by(self, now: Time) -> Time {
        match SystemTime::from(self).duration_since(now.into()) {
            Ok(ahead) if ahead.as_secs() == 0 => (SystemTime::from(self) + Duration::from_nanos(1)).into(),
            _ => now,
        }
    }

    /// False only for damaged bytes.
    pub fn is_valid(self) -> bool {
        self.nanos < NANOS_PER_SECOND
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            seconds: nanos.div_euclid(NANOS_PER_SECOND.into()) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = match time.seconds {
            0.. => UNIX_EPOCH + whole,
            _ => UNIX_EPOCH - whole,
        };
        second + Duration::from_nanos(time.nanos.into())
    }
}
