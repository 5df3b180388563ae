//! When changes stay on the SSDs alone, and when that has to end.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::store::{Floor, Rooms, Store};

/// A commit and what follows it keep the disks from counting as asleep for less than this.
const OWN_WAKE: Duration = Duration::from_secs(120);
/// While upkeep is calling for one commit after another, nothing is gained by holding between them.
const CALM_AFTER: Duration = Duration::from_secs(10);
/// Half of those that `discard_ssd` skips.
const ADDRESSES_MAX: u64 = 1 << 43;

/// Nothing new is held while one lives.
pub struct Suspension(Arc<AtomicUsize>);

impl Suspension {
    pub fn new(count: &Arc<AtomicUsize>) -> Suspension {
        count.fetch_add(1, SeqCst);
        Suspension(count.clone())
    }
}

impl Drop for Suspension {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

/// All times are uptimes.
#[derive(Default)]
pub struct Hold {
    /// When the oldest change was seen that no commit has.
    since: Option<Duration>,
    last_commit: Duration,
    /// A disk has been asleep since then.
    has_slept: bool,
    calm_from: Duration,
}

impl Hold {
    /// Whether a hold may begin.
    pub fn is_allowed(&self, store: &Store) -> bool {
        let is_scrubbing = || {
            let jobs = store.jobs().get();
            jobs.scrub_progress.is_some() && jobs.paused.is_empty()
        };
        let is_whole = || {
            let rooms = store.rooms();
            let voters = rooms.members().voters();
            voters.is_subset(rooms.responsive()) && rooms.is_full_width() && store.segments().lagging(voters).is_empty()
        };
        store.options().ssd_hold.is_some()
            && store.uptime() >= self.calm_from
            && store.log.ssds.can_hold()
            && !is_scrubbing()
            && is_whole()
    }

    /// Why the changes should go to the other disks now, if they should. `has_changes` if any program has made one.
    pub fn reason_to_end(&mut self, store: &Store, has_changes: bool, next_address: u64) -> Option<&'static str> {
        let (now, are_awake) = (store.uptime(), store.sleep().are_all_awake());
        self.has_slept |= !are_awake;
        self.since = has_changes.then(|| self.since.unwrap_or(now));
        if store.log.checkpointer.has_changes() {
            self.calm_from = now + CALM_AFTER;
            return Some("the disks or their jobs have changed");
        }
        let is_short = |rooms: Rooms| rooms.writable_bytes(Floor::Writer) < rooms.held / 2;
        match self.since {
            _ if !self.is_allowed(store) => Some("an SSD or a disk is full or away, or the setting is off"),
            None => None,
            // Other programs may be filling them, and nothing can be freed there until the held data has fitted.
            Some(_) if is_short(store.rooms()) => Some("the disks are short of room"),
            Some(since) if store.options().ssd_hold.is_some_and(|hold| now >= since + hold) => Some("their time is up"),
            Some(_) if are_awake && (self.has_slept || now >= self.last_commit + OWN_WAKE) => {
                Some("the disks are awake anyway")
            }
            Some(_) => {
                (next_address > store.lineage().issued().address + ADDRESSES_MAX).then_some("they are very many")
            }
        }
    }

    /// It has had all the changes from before it `began`.
    pub fn note_commit(&mut self, began: Duration, now: Duration) {
        (self.since, self.last_commit, self.has_slept) = (Some(began), now, false);
    }
}
