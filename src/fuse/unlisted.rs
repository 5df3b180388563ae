//! Shows `.blrcfs` in the one listing that needs it.
//!
//! To open a directory by its file handle, the kernel climbs to the root. At each step it looks up `..`, and then
//! lists that parent to learn the child's name. A name that is in no listing makes the handle stale. So when a
//! thread has climbed out of an unlisted folder, its next listing of the parent has that folder. Programs never
//! send a lookup of `..`, so they never get such a listing.
//!
//! The kernel caches listings. It must not answer that thread from its cache, nor others from what the thread got.
//! So the cache is dropped before the climb goes on, and again for each other listing meanwhile. The entry's cookie
//! is one from which no ordinary listing goes on, so a cache that takes the entry in is never completed, or used.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::fs::{DirEntry, Ino, Kind};

const COOKIE: u64 = i64::MAX as u64;
/// The listing follows at once, unless the climb has failed.
const EXPECTED_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Climbs(Mutex<Vec<Climb>>);

struct Climb {
    thread: u32,
    parent: Ino,
    entry: DirEntry,
    since: Instant,
}

pub enum ListingPlan {
    /// This entry alone.
    Unlisted(DirEntry),
    /// The usual one after this cookie, once the kernel's cache of it has been dropped.
    Uncached(u64),
    Usual,
}

impl Climbs {
    pub fn expect(&self, thread: u32, parent: Ino, (name, ino): (&[u8], Ino)) {
        let entry = DirEntry { name: name.into(), ino, kind: Kind::Directory, cookie: COOKIE };
        self.0.lock().push(Climb { thread, parent, entry, since: Instant::now() });
    }

    pub fn listing(&self, thread: u32, directory: Ino, after: u64) -> ListingPlan {
        let climbs = &mut *self.0.lock();
        climbs.retain(|climb| climb.since.elapsed() < EXPECTED_FOR);
        match climbs.iter().position(|climb| (climb.thread, climb.parent, 0) == (thread, directory, after)) {
            Some(at) => ListingPlan::Unlisted(climbs.swap_remove(at).entry),
            // Threads outside our namespace all have the id 0, so one may have been taken for another.
            None if after == COOKIE => ListingPlan::Uncached(0),
            None if climbs.iter().any(|climb| climb.parent == directory) => ListingPlan::Uncached(after),
            None => ListingPlan::Usual,
        }
    }
}
