//! The room on all the disks at one moment, and which of them a new segment would take.

use std::cell::LazyCell;
use std::sync::Arc;

use smallvec::SmallVec;

use super::room::{DATA_BALLAST_SHARE, DiskRoom, Facts, Floor, SHARD_BYTES_USUAL, payload};
use crate::code::Code;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::store::format::block::PAYLOAD;
use crate::store::format::root::Role;
use crate::store::ids::{DiskIndex, DiskSet, Element, MembershipEpoch, PerDisk};
use crate::store::members::Membership;
use crate::store::segments::{CELL_ROWS_MAX, Placement, Segments};

/// Wide codes get shorter cells, so that a stripe stays about this small.
const STRIPE_ROWS_MAX: usize = 4096;
/// More than any disk, and little enough that no sum overflows.
const DISK_BYTES_MAX: u64 = 1 << 56;

pub struct Rooms {
    members: Arc<Membership>,
    epoch: MembershipEpoch,
    all: DiskSet,
    data_disks: DiskSet,
    responsive: DiskSet,
    /// One for each member, in order.
    rooms: Vec<DiskRoom>,
    catalog_live: u64,
    pledged: u64,
}

impl Rooms {
    pub fn of(members: &Arc<Membership>, segments: &Segments) -> Rooms {
        let (epoch, data_disks) = (members.epoch(), members.with_role(Role::Data));
        let device = |disk| members.slot(disk).device.as_ref().filter(|_| epoch.responsive.contains(disk));
        let filesystem = |disk| device(disk).map(|device| device.drive.site().device);
        let filesystems = SmallVec::<[_; 16]>::from_iter(data_disks.iter().map(|disk| (disk, filesystem(disk))));
        let largest_ballast = LazyCell::new(|| {
            epoch.responsive.iter().filter_map(|disk| Some(device(disk)?.data_ballast.bytes())).max().unwrap_or(0)
        });
        let mut rooms = Vec::with_capacity(members.records().len());
        for (&disk, member) in members.records() {
            let usage = segments.usage(disk);
            let mut facts = Facts {
                last_size: member.size.min(DISK_BYTES_MAX),
                data: usage.data_bytes,
                catalog: if member.role == Role::Spare { 0 } else { segments.catalog_bytes() },
                lacking: usage.lacking_bytes,
                catalog_slack: (2 * segments.catalog_live()).saturating_sub(segments.catalog_bytes()),
                ..Facts::default()
            };
            facts.free = facts.last_size.saturating_sub(facts.data + facts.catalog);
            facts.overdraft = (facts.data + facts.catalog).saturating_sub(facts.last_size).min(facts.lacking);
            if let Some(device) = device(disk) {
                // Members on one filesystem split its free space, so as to end up equally full.
                let ours = filesystem(disk);
                let beside = filesystems.iter().filter(|(other, theirs)| *other != disk && *theirs == ours);
                let (count, data) = beside.fold((1, facts.data), |(count, data), (other, _)| {
                    (count + 1, data + segments.usage(*other).data_bytes)
                });
                let measured = device.drive.room();
                let unsent = usage.lacking_bytes.saturating_sub(usage.arriving_bytes);
                let left = (measured.free.min(DISK_BYTES_MAX) / count).saturating_sub(measured.queued);
                let share = left.saturating_sub(unsent);
                facts.overdraft = unsent.saturating_sub(left);
                facts.free = (share + data / count).saturating_sub(facts.data).min(2 * share);
                facts.measured = Some(measured);
                (facts.ballast, facts.data_ballast) = (device.ballast.bytes(), device.data_ballast.bytes());
            } else if member.role != Role::Spare {
                // The size that it last had leaves out its ballast, which will be like the others'.
                facts.data_ballast = (*largest_ballast).min(facts.last_size / DATA_BALLAST_SHARE);
            }
            rooms.push(DiskRoom::new(facts));
        }
        let (all, responsive, catalog_live) = (members.all(), epoch.responsive, segments.catalog_live());
        Rooms { members: members.clone(), epoch, all, data_disks, responsive, rooms, catalog_live, pledged: 0 }
    }

    pub(super) fn less(self, pledged: u64) -> Rooms {
        Rooms { pledged, ..self }
    }

    /// Whether writes could go round these disks, as well as those that others have filled.
    pub(in crate::store) fn can_do_without(self, disks: DiskSet) -> bool {
        let full = self.responsive.iter().filter(|&disk| self.on(disk).is_externally_full()).collect();
        Rooms { responsive: self.responsive - disks - full, ..self }.check_writable().is_ok()
    }

    pub fn members(&self) -> &Membership {
        &self.members
    }

    /// The one that all this is true of.
    pub fn epoch(&self) -> MembershipEpoch {
        self.epoch
    }

    pub fn responsive(&self) -> DiskSet {
        self.responsive
    }

    pub fn on(&self, disk: DiskIndex) -> DiskRoom {
        if self.all.contains(disk) { self.rooms[self.all.rank(disk)] } else { DiskRoom::default() }
    }

    fn code(&self) -> &Code {
        self.members.code()
    }

    /// The rooms of these disks as writers see them.
    fn for_writers(&self, disks: DiskSet) -> impl Iterator<Item = DiskRoom> {
        let usable = (disks & self.responsive).iter().filter(|&disk| !self.on(disk).is_externally_full()).count();
        let is_excused = (1..self.code().distance()).contains(&self.code().n().saturating_sub(usable));
        disks.iter().map(move |disk| if is_excused { self.on(disk).excused() } else { self.on(disk) })
    }

    /// The file data that these disks could hold with this code.
    pub fn capacity_of(&self, code: &Code, disks: DiskSet) -> u64 {
        payload(code.n(), code.k(), disks.iter().map(|disk| self.on(disk).capacity()))
    }

    /// The size that `df` shows.
    pub fn capacity(&self) -> u64 {
        self.unpledged_above(Floor::Growth)
    }

    /// The file data that would fit once all dead data had been cleaned away.
    pub fn capacity_above(&self, floor: Floor) -> u64 {
        let rooms = self.for_writers(self.data_disks);
        payload(self.code().n(), self.code().k(), rooms.map(|room| room.capacity_above(floor)))
    }

    /// The same, if what is pledged must still fit afterwards.
    pub fn unpledged_above(&self, floor: Floor) -> u64 {
        match self.pledged {
            0 => self.capacity_above(floor),
            pledged => self.capacity_above(floor).min(self.capacity_above(Floor::Writer).saturating_sub(pledged)),
        }
    }

    /// The disks that new segments may take: only those that respond, if there are enough.
    fn candidates(&self) -> DiskSet {
        Some(self.data_disks & self.responsive)
            .filter(|disks| disks.len() >= self.code().n())
            .unwrap_or(self.data_disks)
    }

    /// The file data that could be written now, with no cleaning.
    pub fn writable_bytes(&self, floor: Floor) -> u64 {
        // Moving data must not take a shard from it.
        let counts = |room: &DiskRoom| floor != Floor::Mover || !room.is_externally_full();
        let rooms = self.for_writers(self.candidates());
        let rooms = rooms.map(|room| if counts(&room) { room.above(floor) } else { 0 });
        payload(self.code().n(), self.code().k(), rooms).min(self.writable_without_absent(floor))
    }

    /// On each disk, the room that new segments cannot reach, because the other disks would fill first.
    pub fn stranded(&self) -> PerDisk<u64> {
        let reached = self.writable_bytes(Floor::Mover) / (self.code().k() * PAYLOAD) as u64 * BLOCK as u64;
        let mut stranded = PerDisk::default();
        for disk in self.candidates().iter().filter(|_| self.is_full_width()) {
            stranded[disk] = self.on(disk).above(Floor::Mover).saturating_sub(reached);
        }
        stranded
    }

    /// With fewer disks here than columns, each is in every new segment, and the room of those that are
    /// away cannot stand in for it. Only as many may run out as the segment can spare.
    fn writable_without_absent(&self, floor: Floor) -> u64 {
        if self.is_full_width() {
            return u64::MAX;
        }
        let mut rooms =
            Vec::from_iter((self.data_disks & self.responsive).iter().map(|disk| self.on(disk).above(floor)));
        rooms.sort_unstable();
        let room = self.next_margin().and_then(|spared| rooms.get(spared)).unwrap_or(&0);
        room / BLOCK as u64 * (self.code().k() * PAYLOAD) as u64
    }

    fn of_responsive_voters(&self) -> impl Iterator<Item = DiskRoom> {
        (self.members.voters() & self.responsive).iter().map(|disk| self.on(disk))
    }

    /// Whether enough disks could take a commit with `bytes` of new records, and then some more.
    pub fn has_room_for_records(&self, bytes: u64) -> bool {
        let (mut roomy, mut short, mut filled) = (0, 0, 0);
        for room in self.of_responsive_voters() {
            match room.above(Floor::Mover) > bytes {
                true => roomy += 1,
                false if room.is_externally_full() => filled += 1,
                false => short += 1,
            }
        }
        // With others away, a commit may need every disk that is here.
        let is_quorum = self.members.quorum().is_met(roomy, self.members.voters().len());
        roomy > short + filled && (short == 0 || is_quorum) || short == 0 && roomy >= filled
    }

    /// The bytes of changed records that most disks have room to commit. Each small one may cost a
    /// whole page, up to the whole catalog, and the pages that it replaces go two commits later.
    pub fn records_that_fit(&self) -> u64 {
        let mut free = Vec::from_iter(self.of_responsive_voters().map(|room| room.free_blocks()));
        free.sort_unstable();
        let free = free.get(free.len() / 2).copied().unwrap_or(0);
        (free / 256).max(free.saturating_sub(4 * self.catalog_live) / 16)
    }

    /// The disks of a new segment, or `None` if there are fewer than the code has columns. Taking
    /// those with the most room fills them all together, and each gets its usual column if it can,
    /// so that local groups stay put.
    pub(in crate::store) fn next_placement(&self) -> Option<Placement> {
        self.placement_with(DiskSet::EMPTY)
    }

    /// The same, with these disks before any others.
    pub(super) fn placement_with(&self, wanted: DiskSet) -> Option<Placement> {
        let (n, mut chosen) = (self.code().n(), Vec::from_iter(self.candidates()));
        if chosen.len() > n {
            chosen.sort_by_cached_key(|&disk| {
                (!self.responsive.contains(disk), !wanted.contains(disk), -self.on(disk).headroom())
            });
            chosen.truncate(n);
        }
        let mut columns = vec![None; n];
        chosen.retain(|disk| match columns.get_mut(self.members.records()[disk].column.get()) {
            Some(free @ None) => free.replace(*disk).is_some(),
            _ => true,
        });
        let mut homeless = chosen.into_iter();
        Placement::coded(self.code(), columns.into_iter().filter_map(|disk| disk.or_else(|| homeless.next())).collect())
    }

    /// Whether a new segment would get all its shards.
    pub fn is_full_width(&self) -> bool {
        self.candidates().is_subset(self.responsive)
    }

    /// The further losses that a new segment would be certain to survive, if it could be written.
    pub fn next_margin(&self) -> Option<usize> {
        match self.is_full_width() {
            true => self.code().margin(0),
            false => self.next_placement()?.margin(!self.responsive),
        }
    }

    /// Whether enough disks respond to store new data and acknowledge it.
    pub fn check_writable(&self) -> Result<()> {
        let voters = self.members.voters();
        let is_enough = self.members.quorum().is_met((voters & self.responsive).len(), voters.len());
        if is_enough && self.next_margin().is_some() { Ok(()) } else { Err(Error::TooFewDisks) }
    }

    pub(super) fn shard_rows(&self, disks: DiskSet) -> u32 {
        let bytes = disks.iter().map(|disk| self.on(disk).shard_bytes()).min();
        (bytes.unwrap_or(SHARD_BYTES_USUAL) / BLOCK as u64) as u32
    }

    /// The rows of a full catalog segment.
    pub(in crate::store) fn catalog_rows(&self) -> u32 {
        (self.shard_rows(self.members.voters()) / 4).clamp(16, 4096)
    }

    /// The file data in a full stripe.
    pub fn stripe_bytes(&self) -> u64 {
        let rows = (self.shard_rows(self.candidates()) / 4).min((STRIPE_ROWS_MAX / self.code().n()) as u32);
        (1 << rows.clamp(self.code().w() as u32, CELL_ROWS_MAX).ilog2()) * (self.code().k() * PAYLOAD) as u64
    }
}
