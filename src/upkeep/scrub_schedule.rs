//! When scrubs begin, and whether one is overdue.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, UNIX_EPOCH};

use super::context::JobContext;
use crate::fs::{Ino, Note};
use crate::status::{JobKind, Outcome};

/// A scrub that could not check everything is repeated this much later, or once the disks are all back.
const REPEAT_AFTER: Duration = Duration::from_secs(24 * 3600);

pub struct ScrubSchedule {
    /// When the volume was made, in seconds since 1970.
    born: u64,
    /// The last scrub could not check everything.
    has_failed: AtomicBool,
}

fn seconds_since_1970(cx: &JobContext) -> u64 {
    cx.store.host().now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// A look at disks that are not mounted does not know their settings.
pub fn every(cx: &JobContext) -> Option<Duration> {
    cx.store.options().scrub_every.filter(|_| !cx.store.mount_options().inspect)
}

pub fn begin(cx: &JobContext) {
    if cx.store.jobs().get().scrub_progress.is_none() {
        cx.store.review_errors(false);
        cx.store.jobs().change(|jobs| (jobs.scrub, jobs.scrub_progress) = (jobs.scrub.wrapping_add(1), Some((0, 0))));
    }
}

impl ScrubSchedule {
    pub fn load(cx: &JobContext) -> ScrubSchedule {
        let born = cx.fs.files.attributes(Ino::ROOT).ok().and_then(|root| root.born.seconds().try_into().ok());
        let has_failed = cx.fs.files.note(Note::FailedScrub).unwrap_or(false).into();
        ScrubSchedule { born: born.unwrap_or(cx.store.jobs().get().scrub_clock), has_failed }
    }

    pub fn is_due(&self, cx: &JobContext) -> bool {
        // A clock that was once far ahead must not put scrubs off for years.
        let since = seconds_since_1970(cx).abs_diff(cx.store.jobs().get().scrub_clock);
        let is_to_repeat =
            since >= REPEAT_AFTER.as_secs() && self.has_failed.load(SeqCst) && !cx.store.members().is_any_voter_away();
        every(cx).is_some_and(|every| since >= every.as_secs().max(1) || is_to_repeat)
    }

    /// Whether half as long again as `scrub_every` has passed without a whole scrub, and none is in sight. One
    /// is in sight if it is about to start, as after the machine was off, or will end within that period.
    pub fn is_overdue(&self, cx: &JobContext) -> bool {
        let Some(every) = every(cx).map(|every| every.as_secs()) else { return false };
        let (record, jobs) = (cx.store.jobs().get(), cx.jobs());
        let age = seconds_since_1970(cx).saturating_sub(record.last_scrub.unwrap_or(self.born));
        let is_in_sight = match jobs.first() {
            _ if cx.catalog.is_read_only() => false,
            _ if jobs.iter().all(|job| job.kind != JobKind::Scrub) => {
                self.is_due(cx) && !cx.registry.lock().held.contains(&JobKind::Scrub)
            }
            job => job.is_some_and(|job| {
                let is_moving = !job.paused && job.waiting_for.is_none();
                is_moving && job.seconds_left.is_none_or(|left| left <= every)
            }),
        };
        age > every + every / 2 && !is_in_sight
    }

    pub fn end(&self, cx: &JobContext, outcome: Outcome) {
        let (now, is_complete, has_failed) =
            (seconds_since_1970(cx), outcome == Outcome::Done, outcome == Outcome::Failed);
        if self.has_failed.swap(has_failed, SeqCst) != has_failed {
            let _ = cx.fs.files.save_note(Note::FailedScrub, has_failed.then_some(&true));
        }
        cx.store.review_errors(is_complete);
        cx.store.jobs().change(|jobs| {
            (jobs.scrub_progress, jobs.scrub_clock) = (None, now);
            jobs.last_scrub = if is_complete { Some(now) } else { jobs.last_scrub };
            jobs.paused.remove(&JobKind::Scrub);
        });
    }
}
