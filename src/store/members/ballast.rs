//! Room that a disk keeps for itself, against other programs that fill its filesystem.
//!
//! Two files hold blocks and no data. The other program may take whatever they give up. So the one
//! for commits is given up in slices, each just before the write that needs it. The one for data
//! gives up nothing: it becomes the shard for the data that was in memory when the disk filled.

use std::sync::Arc;
use std::time::Duration;

use crate::disk::{Access, BLOCK, Dir, Drive, Fault, Lane, names};
use crate::locks::Mutex;

/// btrfs frees an extent only as a whole, so the file is made of this many.
const EXTENTS: u64 = 32;
const RETRY_AFTER: Duration = Duration::from_secs(5);
const DOUBLINGS_MAX: u32 = 14;

#[derive(Clone)]
pub struct Ballast {
    name: &'static str,
    known: Arc<Mutex<BallastFile>>,
}

#[derive(Default)]
struct BallastFile {
    /// `None` until the file has been looked at.
    bytes: Option<u64>,
    next_try: Duration,
    /// Each failure in a row doubles the pause, so that a disk which never has the room can still sleep.
    failures: u32,
}

impl Ballast {
    pub fn new(name: &'static str) -> Ballast {
        Ballast { name, known: Arc::default() }
    }

    pub fn bytes(&self) -> u64 {
        self.known.lock().bytes.unwrap_or(0)
    }

    /// Brings it up to `target` bytes if `may_take` allows what is missing. One that could not be
    /// made is tried again later.
    pub fn top_up(&self, drive: &Drive, target: u64, now: Duration, may_take: impl Fn(u64) -> bool) {
        let mut known = self.known.lock();
        // The target moves a little with the disk's free space.
        let is_wanted = known.bytes.is_none_or(|bytes| bytes < target - target / EXTENTS);
        let takes = is_wanted && may_take(target - known.bytes.unwrap_or(0));
        if !takes {
            // Whatever kept it from being made may be over by the time that there is room again.
            (known.next_try, known.failures) = (known.next_try.min(now + RETRY_AFTER), 0);
        }
        if now < known.next_try || !takes && known.bytes.is_some() {
            return;
        }
        known.next_try = now + RETRY_AFTER * (1 << known.failures.min(DOUBLINGS_MAX));
        known.failures += u32::from(takes);
        drop(known);
        let ballast = self.clone();
        drive.submit(Lane::Write, move |_, dir| {
            ballast.known.lock().bytes.get_or_insert(0);
            let file = dir.open(ballast.name, if takes { Access::Write } else { Access::Read })?;
            let (had, step) = (file.allocated()?, (target / EXTENTS).next_multiple_of(BLOCK as u64).max(BLOCK as u64));
            let mut starts = (had - had % BLOCK as u64..target).step_by(step as usize);
            let is_made = takes && starts.try_for_each(|start| file.reserve(start, step.min(target - start))).is_ok();
            // Some filesystems reserve nothing, and asking again would not help.
            let bytes = Some(if is_made { target.max(had) } else { file.allocated()? });
            let known = &mut *ballast.known.lock();
            known.bytes = bytes;
            if is_made {
                (known.next_try, known.failures) = (now + RETRY_AFTER, 0);
            }
            Ok(())
        });
    }

    /// Gives up `bytes` more, or as many as leave `kept`.
    pub fn spend(&self, dir: &dyn Dir, bytes: u64, kept: u64) -> Result<(), Fault> {
        let had = dir.open(self.name, Access::Read)?.allocated()?;
        let left = had.saturating_sub(bytes).max(kept) / BLOCK as u64 * BLOCK as u64;
        if left == 0 {
            // That frees an inode too.
            dir.remove(self.name)?;
            dir.sync(names::TOP)?;
        } else if left < had {
            let file = dir.open(self.name, Access::Write)?;
            file.keep_only(left)?;
            // Freed blocks can be used only once that is durable.
            file.sync()?;
        }
        self.known.lock().bytes = Some(left.min(had));
        Ok(())
    }

    /// Queues its renaming to a new shard, which then has its blocks.
    pub fn turn_into(&self, drive: &Drive, shard: String) {
        self.known.lock().bytes = Some(0);
        let ballast = self.clone();
        drive.submit(Lane::Write, move |_, dir| {
            ballast.known.lock().bytes = Some(0);
            // Failing that, the shard has to race for the blocks.
            if dir.length(ballast.name)? > 0 || dir.rename(ballast.name, &shard).is_err() {
                dir.remove(ballast.name)?;
            }
            Ok(dir.sync(names::TOP)?)
        });
    }
}
