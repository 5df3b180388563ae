//! How promptly a drive answers. All times are uptimes.
//!
//! A drive that gets a request after a long rest may have to spin up. It is given time for that, until it has
//! answered its first slow request. An enclosure starts its drives one after another, so that time starts afresh
//! whenever another drive has come up.

use std::time::Duration;

use crossbeam::atomic::AtomicCell;

/// A healthy disk takes far less over any one of our requests.
const STALL: Duration = Duration::from_millis(500);
/// A disk that has had no request for this long may have spun down.
const ASLEEP_AFTER: Duration = Duration::from_secs(60);
/// The first requests may be answered from memory, but one within this time needs the platters.
const WAKES_WITHIN: Duration = Duration::from_secs(15);
const SPIN_UP_MIN: Duration = Duration::from_secs(2);
/// Seagate allows its large drives 30 s, and 20 s more when they are hot or cold.
const SPIN_UP_MAX: Duration = Duration::from_secs(60);
/// Time to answer what has queued up meanwhile.
const BACKLOG: Duration = Duration::from_secs(5);

type Moment = AtomicCell<Option<Duration>>;

#[derive(Default)]
pub struct Pulse {
    /// For each of the drive's threads, when its request began.
    running: Box<[Moment]>,
    /// For each, when its last stall ended.
    stalled: Box<[Moment]>,
    last_use: Moment,
    woken: Moment,
    spun_up: Moment,
    others_spun_up: Moment,
}

impl Pulse {
    pub fn new(threads: usize) -> Pulse {
        let moments = || (0..threads).map(|_| Moment::default()).collect();
        Pulse { running: moments(), stalled: moments(), ..Pulse::default() }
    }

    /// Notes a request that may need the platters.
    pub fn note_use(&self, now: Duration) {
        if self.may_be_asleep(now) && !(0..self.running.len()).any(|thread| self.is_stalled(thread, now)) {
            self.set_woken(Some(now));
        }
        self.last_use.store(Some(now));
    }

    /// `None` for a drive that is known to be spinning.
    pub fn set_woken(&self, time: Option<Duration>) {
        self.spun_up.store(None);
        self.woken.store(time);
    }

    pub fn idle_for(&self, now: Duration) -> Duration {
        self.last_use.load().map_or(Duration::ZERO, |last| now.saturating_sub(last))
    }

    pub fn may_be_asleep(&self, now: Duration) -> bool {
        self.idle_for(now) > ASLEEP_AFTER
    }

    pub fn may_be_spinning_up(&self, now: Duration) -> bool {
        let Some(woken) = self.woken.load() else { return false };
        let is_first = |began: &Moment| began.load().is_some_and(|began| began < woken + WAKES_WITHIN);
        let its_turn = self.others_spun_up.load().map_or(woken, |others| others.max(woken));
        now < woken + WAKES_WITHIN
            || now < its_turn + SPIN_UP_MAX && self.running.iter().any(is_first) && self.spun_up().is_none()
            || self.spun_up().is_some_and(|spun_up| now < spun_up + BACKLOG)
    }

    /// When it answered the first slow request since it was last woken.
    pub fn spun_up(&self) -> Option<Duration> {
        self.spun_up.load()
    }

    pub fn note_others_spun_up(&self, last: Option<Duration>) {
        self.others_spun_up.store(last.max(self.others_spun_up.load()));
    }

    pub fn begin(&self, thread: usize, now: Duration) {
        self.running[thread].store(Some(now));
    }

    pub fn end(&self, thread: usize, now: Duration) {
        if self.is_stalled(thread, now) {
            if !self.may_be_spinning_up(now) {
                self.stalled[thread].store(Some(now));
            } else if self.spun_up().is_none() && self.began(thread).is_some_and(|began| now > began + SPIN_UP_MIN) {
                self.spun_up.store(Some(now));
            }
        }
        self.running[thread].store(None);
    }

    /// When the thread's request began, if it has one.
    pub fn began(&self, thread: usize) -> Option<Duration> {
        self.running[thread].load()
    }

    fn is_stalled(&self, thread: usize, now: Duration) -> bool {
        self.began(thread).is_some_and(|began| now > began + STALL)
    }

    pub fn has_stalled_since(&self, thread: usize, since: Duration, now: Duration) -> bool {
        self.is_stalled(thread, now) || self.stalled[thread].load().is_some_and(|ended| ended > since)
    }
}
