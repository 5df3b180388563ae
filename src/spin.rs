//! Waiting awake, for what is due within microseconds.
//!
//! Waking a sleeping processor takes longer than a small request does, above all in a virtual
//! machine. A thread that waits here gives way to any other that can run. On a busy machine that
//! costs it a whole time slice, so then nobody waits like this for a while.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// About how long a busy program takes to send its next request.
pub const NEXT_REQUEST: Duration = Duration::from_micros(50);
/// A wait that overruns by this much has lost the processor to other work.
const OVERRUN: Duration = Duration::from_millis(1);
const REST: Duration = Duration::from_millis(100);

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
static RESTING_UNTIL_MICROS: AtomicU64 = AtomicU64::new(0);

pub fn until(limit: Duration, is_done: impl Fn() -> bool) {
    let start = EPOCH.elapsed();
    if start < Duration::from_micros(RESTING_UNTIL_MICROS.load(Relaxed)) {
        return;
    }
    let mut now = start;
    while now < start + limit && !is_done() {
        std::thread::yield_now();
        now = EPOCH.elapsed();
    }
    if now > start + limit + OVERRUN {
        RESTING_UNTIL_MICROS.store((now + REST).as_micros() as u64, Relaxed);
    }
}
