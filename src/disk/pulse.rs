//! How promptly a drive answers. All times are uptimes.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// A healthy disk takes far less over any one of our requests.
const STALL: Duration = Duration::from_millis(500);
/// A disk that has had no request for this long may have spun down.
const ASLEEP_AFTER: Duration = Duration::from_secs(60);
const SPIN_UP: Duration = Duration::from_secs(15);

/// A time in microseconds plus one, or zero for none.
#[derive(Default)]
struct Moment(AtomicU64);

impl Moment {
    fn get(&self) -> Option<Duration> {
        self.0.load(SeqCst).checked_sub(1).map(Duration::from_micros)
    }

    fn set(&self, time: Option<Duration>) {
        self.0.store(time.map_or(0, |time| time.as_micros() as u64 + 1), SeqCst);
    }
}

pub struct Pulse {
    /// For each of the drive's threads, when its request began.
    running: Box<[Moment]>,
    /// For each, when its last stall ended.
    stalled: Box<[Moment]>,
    last_use: Moment,
    woken: Moment,
}

impl Pulse {
    pub fn new(threads: usize) -> Pulse {
        let moments = || (0..threads).map(|_| Moment::default()).collect();
        Pulse { running: moments(), stalled: moments(), last_use: Moment::default(), woken: Moment::default() }
    }

    /// Notes a request that may need the platters.
    pub fn note_use(&self, now: Duration) {
        if self.may_be_asleep(now) {
            self.woken.set(Some(now));
        }
        self.last_use.set(Some(now));
    }

    pub fn idle_for(&self, now: Duration) -> Duration {
        self.last_use.get().map_or(Duration::ZERO, |last| now.saturating_sub(last))
    }

    pub fn may_be_asleep(&self, now: Duration) -> bool {
        self.idle_for(now) > ASLEEP_AFTER
    }

    pub fn may_be_spinning_up(&self, now: Duration) -> bool {
        self.woken.get().is_some_and(|woken| now < woken + SPIN_UP)
    }

    pub fn begin(&self, thread: usize, now: Duration) {
        self.running[thread].set(Some(now));
    }

    pub fn end(&self, thread: usize, now: Duration) {
        if self.is_stalled(thread, now) {
            self.stalled[thread].set(Some(now));
        }
        self.running[thread].set(None);
    }

    /// When the thread's request began, if it has one.
    pub fn began(&self, thread: usize) -> Option<Duration> {
        self.running[thread].get()
    }

    fn is_stalled(&self, thread: usize, now: Duration) -> bool {
        self.began(thread).is_some_and(|began| now > began + STALL)
    }

    pub fn has_stalled_since(&self, thread: usize, since: Duration, now: Duration) -> bool {
        self.is_stalled(thread, now) || self.stalled[thread].get().is_some_and(|ended| ended > since)
    }
}
