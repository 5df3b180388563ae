//! Room that a disk keeps for itself, against other programs that fill its filesystem.
//!
//! The `ballast` file holds blocks and no data. Whatever it gives up, the other program may take,
//! so it is given up in slices, each just before the write that needs it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::state::State;
use super::{Store, ones};
use crate::disk::{Access, BLOCK, Dir, Drive, Fault, Lane, Pending, names};

/// btrfs frees an extent only as a whole, so the file is made of this many.
const EXTENTS: u64 = 32;
/// What a nearly full filesystem wants for itself before it takes a write.
const MARGIN_BYTES: u64 = 128 << 10;
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// How much of the ballast a write may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// It leaves a part for the other kind.
    Ordinary,
    /// It frees room, or is the last before the volume closes.
    Last,
}

#[derive(Clone, Default)]
pub struct Ballast(Arc<Mutex<Known>>);

#[derive(Default)]
struct Known {
    /// `None` until the file has been looked at.
    bytes: Option<u64>,
    next_try: Duration,
}

impl Ballast {
    pub fn bytes(&self) -> u64 {
        self.0.lock().bytes.unwrap_or(0)
    }

    /// Brings it up to `target` bytes if `may_take` allows what is missing. One that could not be
    /// made is tried again later.
    pub fn top_up(&self, drive: &Drive, target: u64, now: Duration, may_take: impl Fn(u64) -> bool) {
        let mut known = self.0.lock();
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
            ballast.0.lock().bytes.get_or_insert(0);
            let file = dir.open(names::BALLAST, if takes { Access::Write } else { Access::Read })?;
            let (had, step) = (file.allocated()?, (target / EXTENTS).next_multiple_of(BLOCK as u64).max(BLOCK as u64));
            let mut starts = (had - had % BLOCK as u64..target).step_by(step as usize);
            let is_made = takes && starts.try_for_each(|start| file.reserve(start, step.min(target - start))).is_ok();
            // Some filesystems reserve nothing, and asking again would not help.
            ballast.0.lock().bytes = Some(if is_made { target.max(had) } else { file.allocated()? });
            Ok(())
        });
    }

    /// Gives up `bytes` more, or as many as leave `kept`. Returns whether any were given up.
    pub fn spend(&self, dir: &dyn Dir, bytes: u64, kept: u64) -> Result<bool, Fault> {
        let had = dir.open(names::BALLAST, Access::Read)?.allocated()?;
        let left = had.saturating_sub(bytes).max(kept) / BLOCK as u64 * BLOCK as u64;
        if left == 0 {
            // That frees an inode too.
            dir.remove(names::BALLAST)?;
            dir.sync(names::TOP)?;
        } else if left < had {
            let file = dir.open(names::BALLAST, Access::Write)?;
            file.keep_only(left)?;
            // Freed blocks can be used only once that is durable.
            file.sync()?;
        }
        self.0.lock().bytes = Some(left.min(had));
        Ok(left < had)
    }
}

impl State {
    /// A disk of any usual size keeps enough for all the data that may be in memory.
    pub(super) fn ballast_target(&self, slot: usize, cache_bytes: u64) -> u64 {
        let room = self.room(slot);
        let for_data = (cache_bytes / 2 / self.code.k() as u64 + room.shard_bytes()).min(room.size / 256);
        room.shard_bytes().max(for_data) / BLOCK as u64 * BLOCK as u64
    }

    /// Queues the giving up of `bytes`, and a margin.
    pub(super) fn spend_ballast(&self, slot: usize, bytes: u64, urgency: Urgency) -> Option<Pending<()>> {
        let seat = self.seat(slot)?;
        let kept = if urgency == Urgency::Last { 0 } else { self.room(slot).shard_bytes() / 4 };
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

impl Store {
    /// Has full disks give up ballast for this much file data, if they have that much.
    pub fn spend_ballast_on_data(&self, bytes: u64, urgency: Urgency) {
        let state = self.state();
        let spend = |slot: usize| {
            let (room, ballast) = (state.room(slot), state.seat(slot)?.ballast.bytes());
            let wanted = bytes / state.code.k() as u64 + room.last_resort();
            let missing = wanted.checked_sub(state.free_for_data(slot)).filter(|&missing| missing <= ballast)?;
            state.spend_ballast(slot, missing, urgency)
        };
        let spent: Vec<_> = ones(state.root.voters()).filter_map(spend).collect();
        drop(state);
        spent.iter().for_each(|spent| _ = spent.wait());
    }
}
