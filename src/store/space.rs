//! How much room there is, and which disks a new segment takes.
//!
//! Each disk keeps a reserve that `df` does not show, and [`Floor`] says who may dig how far into
//! it. The last quarter is for commits, so a full volume can always delete and clean.
//!
//! A disk whose reserve others have used up is *choked*. While the code can do without it, it
//! counts with the size that it last had and falls behind, as if it were away.

use super::block::PAYLOAD;
use super::root::Role;
use super::segment::CELL_ROWS_MAX;
use super::state::State;
use super::{has, mask_of, ones};
use crate::code::{Code, usable_bytes};
use crate::disk::{BLOCK, Drive, Room};
use crate::error::{Error, Result};

const MIB: u64 = 1 << 20;
/// Shards grow from the first size to the second, to keep a large disk to this many of them.
const SHARD_BYTES_USUAL: u64 = 64 * MIB;
pub(super) const SHARD_BYTES_MAX: u64 = 256 * MIB;
const SHARDS_PER_DISK: u64 = 1 << 16;
/// With fewer inodes than this a disk takes no new data, so that what is in memory can still go there.
const INODES_MIN: u64 = 16;
/// Wide codes get shorter cells, so that a stripe stays about this small.
const STRIPE_ROWS_MAX: usize = 4096;

/// How much of the reserve must be left alone, in eighths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Floor {
    /// Where `df` shows nothing free, and files stop growing.
    Growth = 8,
    /// Where new names and attributes stop, so that they never take the room of overwrites.
    Records = 7,
    /// Where writers wait for the cleaner to take dead data away.
    Writer = 4,
    /// The same for mapped pages, whose program has been told that they were stored.
    WriteBack = 3,
    Mover = 2,
}

#[derive(Clone, Copy, Debug)]
pub struct DiskRoom {
    /// What the volume has on it, plus what is free or was before it was choked.
    pub size: u64,
    /// Free, less what it must still be given. Nothing if it is short of inodes.
    pub free: u64,
    /// The same, whatever its inodes.
    free_blocks: u64,
    /// Free, less the room that the catalog may need for dead pages.
    spare: u64,
    data: u64,
    /// It is taken out of the reserve, so that it costs no capacity.
    data_ballast: u64,
    /// What others took when they choked it.
    choked_by: u64,
}

pub(super) fn reserve(disk_bytes: u64) -> u64 {
    (disk_bytes / 25).max((disk_bytes / 4).min(64 * MIB))
}

/// What `df` shows for a new volume on disks of these sizes.
pub fn capacity_when_new(n: usize, k: usize, disk_bytes: &[u64]) -> u64 {
    payload(n, k, disk_bytes.iter().map(|&size| size - reserve(size)))
}

impl DiskRoom {
    pub fn is_choked(&self) -> bool {
        self.choked_by > 0
    }

    /// Whether it has blocks to spare, and no inodes to use them with.
    pub fn is_out_of_inodes(&self) -> bool {
        self.free == 0 && self.free_blocks > self.reserve() / 4
    }

    pub fn reserve(&self) -> u64 {
        reserve(self.size)
    }

    pub fn shard_bytes(&self) -> u64 {
        let longest = (self.size / SHARDS_PER_DISK).clamp(SHARD_BYTES_USUAL, SHARD_BYTES_MAX);
        (self.reserve() / 8).clamp(16 * BLOCK as u64, longest)
    }

    /// What file data must leave to commits, even on a disk that others have filled.
    pub(super) fn last_resort(&self) -> u64 {
        self.shard_bytes() / 2
    }

    /// What it can hold of data shards.
    pub fn capacity(&self) -> u64 {
        self.capacity_above(Floor::Growth)
    }

    fn capacity_above(&self, floor: Floor) -> u64 {
        (self.spare + self.data).saturating_sub(self.kept(floor))
    }

    fn kept(&self, floor: Floor) -> u64 {
        (self.reserve() - self.data_ballast.min(self.reserve() / 4)) * floor as u64 / 8
    }

    /// Negative once it has dug into its reserve.
    pub fn headroom(&self) -> i64 {
        self.spare as i64 - self.kept(Floor::Growth) as i64
    }

    pub fn above(&self, floor: Floor) -> u64 {
        self.spare.saturating_sub(self.kept(floor))
    }
}

/// The file data that disks with this much room can hold.
fn payload(n: usize, k: usize, rooms: impl Iterator<Item = u64>) -> u64 {
    usable_bytes(n, k, &rooms.collect::<Vec<_>>()) / BLOCK as u64 * PAYLOAD as u64
}

impl State {
    pub fn room(&self, slot: usize) -> DiskRoom {
        let (bay, member) = (&self.bays[slot], self.root.members.get(&slot));
        let catalog = if member.is_some_and(|member| member.role == Role::Spare) { 0 } else { self.catalog_bytes };
        let used = bay.data_bytes + catalog;
        let free_blocks = match self.drive(slot) {
            Some(drive) => {
                // Members on one filesystem split its free space, so as to end up equally full.
                let is_beside = |other: &Drive| other.site().device == drive.site().device;
                let others = self.root.members.iter().filter(|&(&other, member)| {
                    other != slot && member.role == Role::Data && self.drive(other).is_some_and(is_beside)
                });
                let (count, data) = others.fold((1, bay.data_bytes), |(count, data), (&other, _)| {
                    (count + 1, data + self.bays[other].data_bytes)
                });
                let Room { free, queued, .. } = drive.room();
                let share = (free.min(1 << 56) / count)
                    .saturating_sub(queued + bay.lacking_bytes.saturating_sub(bay.arriving_bytes));
                (share + data / count).saturating_sub(bay.data_bytes).min(2 * share)
            }
            None => member.map_or(0, |member| member.size.min(1 << 56)).saturating_sub(used),
        };
        let free = if self.has_inodes(slot, INODES_MIN) { free_blocks } else { 0 };
        let spare = free.saturating_sub((2 * self.catalog_live).saturating_sub(self.catalog_bytes));
        let size = member.map_or(0, |member| member.size.min(1 << 56));
        let choked_by = Some(size.saturating_sub(free + used))
            .filter(|&taken| free < reserve(size) / 4 && taken > reserve(size) / 4)
            .unwrap_or(0);
        let data_ballast = self.seat(slot).map_or(0, |seat| seat.data_ballast.bytes());
        DiskRoom {
            size: free + used + choked_by,
            free,
            free_blocks,
            spare,
            data: bay.data_bytes,
            data_ballast,
            choked_by,
        }
    }

    /// Differs whenever a disk has been measured with another result, or has come or gone.
    pub fn measured(&self) -> u64 {
        let rooms = ones(self.online()).filter_map(|slot| self.drive(slot)).map(Drive::room);
        let fold = |sum: u64, number: u64| sum.rotate_left(7) ^ number;
        rooms.flat_map(|room| [room.free, room.inodes.unwrap_or(0)]).fold(fold(self.generation, self.online()), fold)
    }

    fn has_inodes(&self, slot: usize, count: u64) -> bool {
        self.drive(slot).and_then(|drive| drive.room().inodes).is_none_or(|inodes| inodes >= count)
    }

    /// The rooms of these disks as writers see them.
    fn rooms_for_writers(&self, slots: u64) -> impl Iterator<Item = DiskRoom> {
        let rooms: Vec<(usize, DiskRoom)> = ones(slots).map(|slot| (slot, self.room(slot))).collect();
        let usable = rooms.iter().filter(|(slot, room)| room.choked_by == 0 && self.drive(*slot).is_some()).count();
        let is_excused = (1..self.code.distance()).contains(&self.code.n().saturating_sub(usable));
        rooms
            .into_iter()
            .map(move |(_, room)| DiskRoom { spare: room.spare + if is_excused { room.choked_by } else { 0 }, ..room })
    }

    /// The file data that these disks could hold with this code.
    pub fn capacity_of(&self, code: &Code, slots: u64) -> u64 {
        payload(code.n(), code.k(), ones(slots).map(|slot| self.room(slot).capacity()))
    }

    /// The size that `df` shows.
    pub fn capacity(&self) -> u64 {
        self.capacity_above(Floor::Growth)
    }

    /// The file data that would fit once all dead data had been cleaned away.
    pub fn capacity_above(&self, floor: Floor) -> u64 {
        let rooms = self.rooms_for_writers(self.slots_with(Role::Data));
        payload(self.code.n(), self.code.k(), rooms.map(|room| room.capacity_above(floor)))
    }

    /// The disks that new segments may take: only those online, if there are enough.
    fn candidates(&self) -> u64 {
        let all = self.slots_with(Role::Data);
        let online = all & self.online();
        if online.count_ones() as usize >= self.code.n() { online } else { all }
    }

    /// The file data that could be written now, with no cleaning.
    pub fn writable_bytes(&self, floor: Floor) -> u64 {
        // Moving data must not take a column from it.
        let counts = |room: &DiskRoom| floor != Floor::Mover || room.choked_by == 0;
        let rooms = self.rooms_for_writers(self.candidates());
        payload(self.code.n(), self.code.k(), rooms.map(|room| if counts(&room) { room.above(floor) } else { 0 }))
    }

    /// Whether enough disks could take a commit with `bytes` of new records, and then some more.
    pub fn has_room_for_records(&self, bytes: u64) -> bool {
        let voters = self.root.voters() & self.online();
        let (mut roomy, mut short, mut choked) = (0, 0, 0);
        for room in ones(voters).map(|slot| self.room(slot)) {
            match room.above(Floor::Mover) > bytes {
                true => roomy += 1,
                false if room.choked_by > 0 => choked += 1,
                false => short += 1,
            }
        }
        roomy > short + choked || short == 0 && roomy >= choked
    }

    /// The bytes of changed records that most disks have room to commit. Each small one may cost a
    /// whole page, up to the whole catalog, and the pages that it replaces go two commits later.
    pub fn records_that_fit(&self) -> u64 {
        let mut free: Vec<u64> =
            ones(self.root.voters() & self.online()).map(|slot| self.room(slot).free_blocks).collect();
        free.sort_unstable();
        let free = free.get(free.len() / 2).copied().unwrap_or(0);
        (free / 256).max(free.saturating_sub(4 * self.catalog_live) / 16)
    }

    /// Whether the disk is online and can take `bytes` of what it lacks, with room left to commit.
    pub fn has_room_to_catch_up(&self, slot: usize, bytes: u64) -> bool {
        let fits = |Room { free, queued, .. }| free >= queued + bytes + self.room(slot).last_resort();
        self.drive(slot).map(Drive::room).is_some_and(fits) && self.has_inodes(slot, INODES_MIN)
    }

    /// What must be freed on the disk for it to take all that it lacks, and go on taking writes.
    pub fn room_wanted(&self, slot: usize) -> u64 {
        let free = self.drive(slot).map_or(0, |drive| drive.room().free);
        (self.lacking_bytes(slot) + self.room(slot).reserve() / 2).saturating_sub(free)
    }

    /// The disk of each column of a new segment. Taking those with the most room fills them all
    /// together, and each gets its usual column if it can, so that local groups stay put.
    pub(super) fn choose_disks(&self) -> Vec<u8> {
        let online = self.online();
        let mut chosen: Vec<usize> = ones(self.candidates()).collect();
        if chosen.len() > self.code.n() {
            chosen.sort_by_cached_key(|&slot| (!has(online, slot), -self.room(slot).headroom()));
            chosen.truncate(self.code.n());
        }
        let mut columns = vec![None; self.code.n()];
        chosen.retain(|slot| match columns.get_mut(self.root.members[slot].column) {
            Some(free @ None) => free.replace(*slot as u8).is_some(),
            _ => true,
        });
        let mut homeless = chosen.into_iter().map(|slot| slot as u8);
        columns.into_iter().filter_map(|slot| slot.or_else(|| homeless.next())).collect()
    }

    /// The columns that a new segment would be written without.
    pub fn columns_away(&self) -> u64 {
        let online = self.online();
        if self.candidates() & !online == 0 {
            return 0;
        }
        let disks = self.choose_disks();
        mask_of((0..disks.len()).filter(|&column| !has(online, disks[column].into())))
    }

    /// The disk's free bytes, with the part of its ballast that stands in for its last resort.
    pub(super) fn free_for_data(&self, slot: usize) -> u64 {
        let (room, ballast) = (self.room(slot), self.seat(slot).map_or(0, |seat| seat.ballast.bytes()));
        if self.has_inodes(slot, 1) { room.free_blocks + ballast.min(room.last_resort() / 2) } else { 0 }
    }

    /// The rows of file data that the disk could take if it had to.
    pub(super) fn free_rows(&self, slot: usize) -> u64 {
        self.free_for_data(slot).saturating_sub(self.room(slot).last_resort()) / BLOCK as u64
    }

    pub(super) fn shard_rows(&self, slots: u64) -> u32 {
        let bytes = ones(slots).map(|slot| self.room(slot).shard_bytes()).min();
        (bytes.unwrap_or(SHARD_BYTES_USUAL) / BLOCK as u64) as u32
    }

    /// The rows of a full cell.
    pub(super) fn cell_rows(&self) -> u32 {
        let rows = (self.shard_rows(self.candidates()) / 4).min((STRIPE_ROWS_MAX / self.code.n()) as u32);
        1 << rows.clamp(1, CELL_ROWS_MAX).ilog2()
    }

    /// The file data in a full stripe.
    pub fn stripe_bytes(&self) -> u64 {
        u64::from(self.cell_rows()) * (self.code.k() * PAYLOAD) as u64
    }

    pub(super) fn is_quorum(&self, present: usize, voters: usize) -> bool {
        present * 2 >= voters || self.forced && present > 0
    }

    /// Whether enough disks are here to store new data and acknowledge it.
    pub fn check_writable(&self) -> Result<()> {
        let voters = self.root.voters();
        let present = voters & self.online();
        let enough = present == voters
            || self.is_quorum(present.count_ones() as usize, voters.count_ones() as usize)
                && self.code.margin(self.columns_away()).is_some();
        if enough { Ok(()) } else { Err(Error::TooFewDisks) }
    }
}
