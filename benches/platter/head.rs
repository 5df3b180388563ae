//! One head over a platter that turns at 7,200 rpm and passes 150 MB a second.
//!
//! The bytes lie on one spiral, and time is counted in the bytes that pass under the head. So byte
//! `b` comes round whenever `time % REVOLUTION == b % REVOLUTION`, exactly: a transfer that starts
//! where and when the last one ended waits for nothing, and one that is a tick late waits a turn.

use std::ops::Range;

/// A time or a duration, in bytes that pass under the head.
pub type Ticks = u64;

pub const SECOND: Ticks = 150_000_000;
pub const MILLISECOND: Ticks = SECOND / 1000;
pub const REVOLUTION: Ticks = SECOND / 120;

/// With half a turn, these make the average random access 8 ms.
const SETTLE: Ticks = MILLISECOND;
const FULL_STROKE: Ticks = 53 * MILLISECOND / 10;

pub struct Head {
    disk_bytes: u64,
    /// The byte after the last one transferred.
    position: u64,
}

impl Head {
    pub fn new(disk_bytes: u64) -> Self {
        Self { disk_bytes, position: 0 }
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// When `offset` is first under the head, if it sets out at `now`.
    pub fn reaches(&self, offset: u64, now: Ticks) -> Ticks {
        let on_track = now + self.seek(offset);
        on_track + (offset % REVOLUTION + REVOLUTION - on_track % REVOLUTION) % REVOLUTION
    }

    /// Returns when the transfer ends.
    pub fn transfer(&mut self, bytes: &Range<u64>, now: Ticks) -> Ticks {
        let start = self.reaches(bytes.start, now);
        self.position = bytes.end;
        start + (bytes.end - bytes.start)
    }

    fn seek(&self, offset: u64) -> Ticks {
        if (self.position..self.position + REVOLUTION).contains(&offset) {
            return 0;
        }
        // The arm speeds up for half the way and brakes for the rest, hence the root.
        let share = offset.abs_diff(self.position) as f64 / self.disk_bytes as f64;
        SETTLE + (FULL_STROKE as f64 * share.sqrt()) as Ticks
    }
}
