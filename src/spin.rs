//! Waiting awake, for what is due within microseconds.
//!
//! Waking a sleeping processor takes longer than a small request does, above all in a virtual
//! machine. A thread that waits here gives way to any other that can run.

use std::time::{Duration, Instant};

/// About how long a busy program takes to send its next request.
pub const NEXT_REQUEST: Duration = Duration::from_micros(50);

pub fn until(limit: Duration, is_done: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_done() && start.elapsed() < limit {
        std::thread::yield_now();
    }
}
