//! How much ballast each disk keeps, and when it gives some up.

use std::time::Duration;

use super::room::{DATA_BALLAST_SHARE, SHARD_BYTES_MAX, reserve};
use super::rooms::Rooms;
use crate::disk::{BLOCK, Lane, Pending};
use crate::store::format::root::Role;
use crate::store::ids::DiskIndex;
use crate::store::members::Membership;

/// What a nearly full filesystem wants for itself before it takes a write.
const MARGIN_BYTES: u64 = 128 << 10;
/// The largest write.
const HELD_BYTES_MIN: u64 = 1 << 20;

/// How much of the ballast a commit may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// It leaves a part for the other kind.
    Ordinary,
    /// It frees room, or is the last before the volume closes.
    Last,
}

/// A disk's share of all the data that may be in memory, with a quarter more for padding.
fn data_target(members: &Membership, disk_bytes: u64, cache_bytes: u64) -> u64 {
    let k = members.code().k() as u64;
    let bytes = (cache_bytes / 2 / k / 4 * 5)
        .min(disk_bytes / DATA_BALLAST_SHARE)
        .min(reserve(disk_bytes) / 4)
        .clamp(HELD_BYTES_MIN / k / 4 * 5, SHARD_BYTES_MAX);
    bytes.next_multiple_of((members.code().w() * BLOCK) as u64)
}

/// The most data that may be in memory. Small disks lower it to what their ballast could take.
pub fn held_bytes_max(members: &Membership, cache_bytes: u64) -> u64 {
    let sizes = members.records().values().filter(|member| member.role == Role::Data).map(|member| member.size);
    let ballast = data_target(members, sizes.min().unwrap_or(u64::MAX), cache_bytes);
    (ballast / 5 * 4 * members.code().k() as u64).min(cache_bytes / 2)
}

pub fn top_up(rooms: &Rooms, disk: DiskIndex, cache_bytes: u64, now: Duration) {
    let (members, room) = (rooms.members(), rooms.on(disk));
    let Some(device) = members.responsive_device(disk) else { return };
    // Room that appears on a disk which others fill is theirs unless we take it.
    let may_take = |bytes| room.free > room.reserve() / 2 || room.is_externally_full() && room.free > 2 * bytes;
    device.ballast.top_up(&device.drive, room.last_resort() / BLOCK as u64 * BLOCK as u64, now, may_take);
    let for_data = data_target(members, members.records()[&disk].size, cache_bytes);
    device.data_ballast.top_up(&device.drive, for_data, now, |bytes| room.free > room.reserve() / 2 + bytes);
}

/// Queues the giving up of `bytes`, and a margin.
pub fn spend(rooms: &Rooms, disk: DiskIndex, bytes: u64, urgency: Urgency) -> Option<Pending<()>> {
    let device = rooms.members().device(disk)?;
    let kept = if urgency == Urgency::Last { 0 } else { rooms.on(disk).last_resort() / 4 };
    let (ballast, bytes) = (device.ballast.clone(), bytes.saturating_add(MARGIN_BYTES));
    device.drive.submit(Lane::Write, move |_, dir| ballast.spend(dir, bytes, kept));
    Some(device.drive.measure())
}

/// The same, if the disk was last seen without room for a write of `bytes`.
pub fn make_way_for(rooms: &Rooms, disk: DiskIndex, bytes: u64, urgency: Urgency) {
    let Some(device) = rooms.members().device(disk).filter(|device| device.ballast.bytes() > 0) else { return };
    let room = device.drive.room();
    if room.free.saturating_sub(room.queued) < bytes + MARGIN_BYTES / 2 {
        spend(rooms, disk, bytes, urgency);
    }
}
