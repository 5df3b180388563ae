//! Room that a disk keeps for itself, against other programs that fill its filesystem.
//!
//! Two files hold blocks and no data. The other program may take whatever they give up. So the one
//! for commits is given up in slices, each just before the write that needs it. The one for data
//! gives up nothing: it becomes the shard for the data that was in memory when the disk filled.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::root::Role;
use super::space::{SHARD_BYTES_MAX, reserve};
use super::state::State;
use crate::disk::{Access, BLOCK, Dir, Drive, Fault, Lane, Pending, names};

/// btrfs frees an extent only as a whole, so the file is made of this many.
const EXTENTS: u64 = 32;
/// What a nearly full filesystem wants for itself before it takes a write.
const MARGIN_BYTES: u64 = 128 << 10;
/// The largest write.
const HELD_BYTES_MIN: u64 = 1 << 20;
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// How much of the ballast a write may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// It leaves a part for the other kind.
    Ordinary,
    /// It frees room, or is the last before the volume closes.
    Last,
}

#[derive(Clone)]
pub struct Ballast {
    name: &'static str,
    known: Arc<Mutex<Known>>,
}

#[derive(Default)]
struct Known {
    /// `None` until the file has been looked at.
    bytes: Option<u64>,
    next_try: Duration,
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
        if now < known.next_try || !takes && known.bytes.is_some() {
            return;
        }
        known.next_try = now + RETRY_AFTER;
        drop(known);
        let ballast = self.clone();
        drive.submit(Lane::Write, move |_, dir| {
            ballast.known.lock().bytes.get_or_insert(0);
            let file = dir.open(ballast.name, if takes { Access::Write } else { Access::Read })?;
            let (had, step) = (file.allocated()?, (target / EXTENTS).next_multiple_of(BLOCK as u64).max(BLOCK as u64));
            let mut starts = (had - had % BLOCK as u64..target).step_by(step as usize);
            let is_made = takes && starts.try_for_each(|start| file.reserve(start, step.min(target - start))).is_ok();
            // Some filesystems reserve nothing, and asking again would not help.
            ballast.known.lock().bytes = Some(if is_made { target.max(had) } else { file.allocated()? });
            Ok(())
        });
    }

    /// Gives up `bytes` more, or as many as leave `kept`. Returns whether any were given up.
    pub fn spend(&self, dir: &dyn Dir, bytes: u64, kept: u64) -> Result<bool, Fault> {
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
        Ok(left < had)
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

impl State {
    /// A disk's share of all the data that may be in memory, with a quarter more for padding.
    fn data_ballast_target(&self, disk_bytes: u64, cache_bytes: u64) -> u64 {
        let k = self.code.k() as u64;
        let bytes = (cache_bytes / 2 / k / 4 * 5)
            .min(disk_bytes / 64)
            .min(reserve(disk_bytes) / 4)
            .clamp(HELD_BYTES_MIN / k / 4 * 5, SHARD_BYTES_MAX);
        bytes.next_multiple_of(BLOCK as u64)
    }

    /// The most data that may be in memory. Small disks lower it to what their ballast could take.
    pub fn held_bytes_max(&self, cache_bytes: u64) -> u64 {
        let sizes = self.root.members.values().filter(|member| member.role == Role::Data).map(|member| member.size);
        let ballast = self.data_ballast_target(sizes.min().unwrap_or(u64::MAX), cache_bytes);
        (ballast / 5 * 4 * self.code.k() as u64).min(cache_bytes / 2)
    }

    pub(super) fn top_up_ballast(&self, slot: usize, cache_bytes: u64, now: Duration) {
        let (Some(seat), room) = (self.seat(slot), self.room(slot)) else { return };
        // Room that appears on a disk which others fill is theirs unless we take it.
        let may_take = |bytes| room.free > room.reserve() / 2 || room.is_choked() && room.free > 2 * bytes;
        seat.ballast.top_up(&seat.drive, room.last_resort() / BLOCK as u64 * BLOCK as u64, now, may_take);
        let for_data = self.data_ballast_target(self.root.members[&slot].size, cache_bytes);
        seat.data_ballast.top_up(&seat.drive, for_data, now, |bytes| room.free > room.reserve() / 2 + bytes);
    }

    /// Queues the giving up of `bytes`, and a margin.
    pub(super) fn spend_ballast(&self, slot: usize, bytes: u64, urgency: Urgency) -> Option<Pending<()>> {
        let seat = self.seat(slot)?;
        let kept = if urgency == Urgency::Last { 0 } else { self.room(slot).last_resort() / 4 };
        let (ballast, bytes) = (seat.ballast.clone(), bytes.saturating_add(MARGIN_BYTES));
        seat.drive.submit(Lane::Write, move |_, dir| ballast.spend(dir, bytes, kept));
        Some(seat.drive.measure())
    }

    /// The same, if the disk was last seen without room for a write of `bytes`.
    pub(super) fn make_way_for(&self, slot: usize, bytes: u64, urgency: Urgency) {
        let Some(seat) = self.seat(slot).filter(|seat| seat.ballast.bytes() > 0) else { return };
        let room = seat.drive.room();
        if room.free.saturating_sub(room.queued) < bytes + MARGIN_BYTES / 2 {
            self.spend_ballast(slot, bytes, urgency);
        }
    }
}
