//! The room on all the disks at one moment, and which of them a new segment would take.
//!
//! A disk is *missing* while it is away, bypassed or crowded. New segments avoid missing disks, and `df` counts
//! only the room that they can reach that way. But a volume may have promised more before the disk went. Take
//! a mirror on three disks that is 90% full, and pull one: the other two cannot hold all the data twice, so
//! overwrites would soon run out of room. Once those two are full, new segments therefore take the missing disk
//! again. They lack that shard until it returns or is replaced, just as they would on a mirror of two disks.

use std::sync::Arc;

use smallvec::SmallVec;

use super::geometry::{Geometry, WRITE_BYTES_MAX, shard_bytes, smallest_size};
use super::room::{DiskRoom, Facts, Floor, payload};
use crate::code::Code;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::store::format::root::Role;
use crate::store::ids::{DiskIndex, DiskSet, Element, MembershipEpoch, PerDisk};
use crate::store::members::Membership;
use crate::store::segments::{Placement, Segments};

/// More than any disk, and little enough that no sum overflows.
const DISK_BYTES_MAX: u64 = 1 << 56;

pub struct Rooms {
    members: Arc<Membership>,
    epoch: MembershipEpoch,
    pub geometry: Geometry,
    all: DiskSet,
    data_disks: DiskSet,
    responsive: DiskSet,
    /// One for each member, in order.
    rooms: Vec<DiskRoom>,
    pub catalog_live: u64,
    data_live: u64,
    committed_data_live: u64,
    /// File data on SSDs, for which the other disks must keep room.
    pub held: u64,
    missing: DiskSet,
    /// The data disks that are not missing, and as many others as the code needs.
    usual: DiskSet,
    /// The disks that new segments may take.
    candidates: DiskSet,
    /// Commits need a crowded disk, and so live on its preallocated files.
    is_crowded_out: bool,
}

fn facts_of(disk: DiskIndex, members: &Membership, segments: &Segments, geometry: &Geometry) -> Facts {
    let (member, usage) = (&members.records()[&disk], segments.usage(disk));
    let mut facts = Facts {
        last_size: member.size.min(DISK_BYTES_MAX),
        data: usage.data_bytes,
        catalog: if member.role.votes() { segments.catalog_bytes() } else { 0 },
        settled: usage.settled_bytes,
        lacking: usage.lacking_bytes,
        catalog_slack: (2 * segments.catalog_live()).saturating_sub(segments.catalog_bytes()),
        catalog_excess: segments.catalog_bytes().saturating_sub(2 * segments.catalog_live()),
        stock: if member.role == Role::Ssd { 0 } else { geometry.stock.bytes() },
        write: (WRITE_BYTES_MAX / members.code().k()) as u64,
        ..Facts::default()
    };
    let Some(device) = members.responsive_device(disk) else {
        facts.free = facts.last_size.saturating_sub(facts.data + facts.catalog);
        facts.deficit = (facts.data + facts.catalog).saturating_sub(facts.last_size).min(facts.lacking);
        return facts;
    };
    // Members on one filesystem split its free space, so as to end up equally full.
    let (mut count, mut data) = (1, facts.data);
    let others = members.records().iter().filter(|_| member.role != Role::Ssd);
    for (&other, _) in others.filter(|(other, it)| **other != disk && it.role == Role::Data) {
        if members.responsive_device(other).is_some_and(|it| it.drive.site().device == device.drive.site().device) {
            (count, data) = (count + 1, data + segments.usage(other).data_bytes);
        }
    }
    let (measured, unsent) = (device.drive.room(), usage.lacking_bytes.saturating_sub(usage.arriving_bytes));
    let left = (measured.free.min(DISK_BYTES_MAX) / count).saturating_sub(measured.queued);
    let share = left.saturating_sub(unsent);
    Facts {
        measured: Some(measured),
        free: (share + data / count).saturating_sub(facts.data).min(2 * share),
        deficit: unsent.saturating_sub(left),
        preallocated: device.reserve.bytes().min(facts.stock),
        ..facts
    }
}

impl Rooms {
    pub fn of(members: &Arc<Membership>, [segments, held]: [&Segments; 2], cache_bytes: u64) -> Rooms {
        let (epoch, geometry, all) = (members.epoch(), Geometry::of(members, cache_bytes), members.all());
        let data_disks = members.with_role(Role::Data);
        let ssds = members.ssds();
        let table_on = |disk| if ssds.contains(disk) { held } else { segments };
        let rooms = Rooms {
            members: members.clone(),
            epoch,
            geometry,
            all,
            data_disks,
            responsive: epoch.responsive,
            rooms: all.iter().map(|disk| DiskRoom::new(facts_of(disk, members, table_on(disk), &geometry))).collect(),
            catalog_live: segments.catalog_live(),
            data_live: segments.data_live(),
            committed_data_live: segments.committed_data_live(),
            held: held.data_live(),
            missing: DiskSet::EMPTY,
            usual: data_disks,
            candidates: data_disks,
            is_crowded_out: false,
        };
        rooms.with_candidates()
    }

    fn with_candidates(mut self) -> Rooms {
        let (n, spared, voters) = (self.code().n(), self.code().distance() - 1, self.members.voters());
        let roomy = self.responsive - self.crowded();
        self.is_crowded_out =
            roomy != self.responsive && !self.members.quorum().is_met((voters & roomy).len(), voters.len());
        let can_spare_crowded = (self.data_disks & roomy).len() + spared >= n;
        self.missing = self.data_disks - if can_spare_crowded { roomy } else { self.responsive };

        let (present, mut missing) = (self.data_disks - self.missing, Vec::from_iter(self.missing));
        missing.sort_by_key(|&disk| (!self.responsive.contains(disk), -self.for_writers(disk).headroom()));
        let with_missing = |count: usize| present | missing.iter().copied().take(count).collect();
        self.usual = with_missing(n.saturating_sub(present.len()));
        let is_overcommitted = self.usual != self.data_disks
            && self.usual.iter().filter(|&disk| self.for_writers(disk).headroom() > 0).count() < n
            && self.committed_data_live > self.sum(self.usual, |_, room| room.capacity(Floor::Overdraft));
        self.candidates = if is_overcommitted { self.usual | with_missing(spared) } else { self.usual };
        self
    }

    /// Whether writes could bypass these disks, as well as those that are crowded.
    pub(in crate::store) fn can_do_without(self, disks: DiskSet) -> bool {
        let responsive = self.responsive - disks - self.crowded();
        Rooms { responsive, ..self }.with_candidates().check_writable().is_ok()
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

    pub fn candidates(&self) -> DiskSet {
        self.candidates
    }

    pub fn on(&self, disk: DiskIndex) -> DiskRoom {
        if self.all.contains(disk) { self.rooms[self.all.rank(disk)] } else { DiskRoom::default() }
    }

    fn code(&self) -> &Code {
        self.members.code()
    }

    fn crowded(&self) -> DiskSet {
        self.responsive.iter().filter(|&disk| self.on(disk).is_crowded()).collect()
    }

    fn for_writers(&self, disk: DiskIndex) -> DiskRoom {
        if self.missing.contains(disk) { self.on(disk).excused() } else { self.on(disk) }
    }

    /// The file data that fits in this many bytes of each of these disks.
    fn sum(&self, disks: DiskSet, bytes: impl Fn(DiskIndex, DiskRoom) -> u64) -> u64 {
        let disks = if self.is_crowded_out { DiskSet::EMPTY } else { disks };
        payload(
            self.code().n(),
            self.code().k(),
            self.geometry.payload,
            disks.iter().map(|disk| bytes(disk, self.for_writers(disk))),
        )
    }

    /// The file data that these disks could hold with this code.
    pub fn capacity_of(&self, code: &Code, disks: DiskSet) -> u64 {
        payload(
            code.n(),
            code.k(),
            self.geometry.payload,
            disks.iter().map(|disk| self.on(disk).capacity(Floor::Growth)),
        )
    }

    /// The file data that would fit once all dead data had been cleaned away. A disk that new segments avoid
    /// counts with the data that can stay on it. Only `used` bytes are live, though no commit may say so yet.
    pub fn capacity(&self, floor: Floor, used: u64) -> u64 {
        let freed = self.data_live.saturating_sub(used) / self.code().k() as u64 * self.code().n() as u64;
        self.sum(self.data_disks, |disk, room| match self.usual.contains(disk) {
            true => room.capacity(floor),
            false => room.capacity(floor).min(room.settled().saturating_sub(freed)),
        })
    }

    /// The same, if no disk were missing.
    pub fn capacity_when_whole(&self, floor: Floor) -> u64 {
        self.sum(self.data_disks, |_, room| room.capacity(floor))
    }

    /// The same, if segments took the missing disks too, as far as each can.
    pub fn capacity_at_most(&self, floor: Floor) -> u64 {
        if self.missing.is_empty() {
            return self.capacity_when_whole(floor);
        }
        let present = (self.data_disks - self.missing).iter().map(|disk| self.on(disk).capacity(floor));
        let on_present =
            payload(self.code().n() + 1 - self.code().distance(), self.code().k(), self.geometry.payload, present);
        // Some losses beyond the distance still decode.
        self.capacity_when_whole(floor).min(on_present).max(self.capacity(floor, self.data_live))
    }

    /// The file data that could be written now, with no cleaning.
    pub fn writable_bytes(&self, floor: Floor) -> u64 {
        self.sum(self.candidates, |_, room| room.above(floor)).saturating_sub(self.held)
    }

    /// The same, once each disk has taken so many bytes more.
    pub fn writable_after(&self, floor: Floor, taken: &PerDisk<u64>) -> u64 {
        self.sum(self.candidates, |disk, room| room.above(floor).saturating_sub(taken[disk])).saturating_sub(self.held)
    }

    /// On each disk, the room that new segments cannot reach, because the other disks would fill first.
    pub fn stranded(&self) -> PerDisk<u64> {
        let reached =
            self.writable_bytes(Floor::Mover) / (self.code().k() * self.geometry.payload) as u64 * BLOCK as u64;
        let mut stranded = PerDisk::default();
        for disk in self.candidates.iter().filter(|_| self.is_full_width() || self.candidates != self.usual) {
            stranded[disk] = self.for_writers(disk).above(Floor::Mover).saturating_sub(reached);
        }
        stranded
    }

    /// Whether a segment on these disks has all the missing ones that it may, so that moving it cannot spare the others.
    pub fn has_most_missing(&self, disks: DiskSet) -> bool {
        self.candidates != self.usual && (disks & self.missing).len() >= (self.candidates & self.missing).len()
    }

    fn of_responsive_voters(&self) -> impl Iterator<Item = DiskRoom> {
        (self.members.voters() & self.responsive).iter().map(|disk| self.on(disk))
    }

    /// The responsive disks that have less than `bytes` above this floor.
    pub fn short_of(&self, floor: Floor, bytes: u64) -> DiskSet {
        (self.members.voters() & self.responsive).iter().filter(|&disk| self.on(disk).above(floor) < bytes).collect()
    }

    /// Whether enough disks could take a commit with `bytes` of new records, without their preallocated files.
    pub fn has_room_for_records(&self, bytes: u64) -> bool {
        let roomy = self.of_responsive_voters().filter(|room| room.above(Floor::Mover) > bytes).count();
        let uncrowded = self.of_responsive_voters().filter(|room| !room.is_crowded()).count();
        2 * roomy > uncrowded && self.members.quorum().is_met(roomy, self.members.voters().len())
    }

    /// The disks that could take these rows of the catalog only in a preallocated file.
    pub(in crate::store) fn needing_preallocated(&self, rows: u64) -> DiskSet {
        let is_needed = |room: DiskRoom| room.has_preallocated() && !room.can_take(rows * BLOCK as u64);
        (self.members.voters() & self.responsive).iter().filter(|&disk| is_needed(self.on(disk))).collect()
    }

    /// The bytes of changed records that most disks have room to commit. Each small one may cost a
    /// whole page, up to the whole catalog, and the pages that it replaces go two commits later.
    pub fn records_that_fit(&self) -> u64 {
        let mut free = SmallVec::<[u64; 16]>::from_iter(self.of_responsive_voters().map(|room| room.for_commits()));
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
        let (n, mut chosen) = (self.code().n(), Vec::from_iter(self.candidates));
        if chosen.len() > n {
            chosen.sort_by_cached_key(|&disk| (!wanted.contains(disk), -self.for_writers(disk).headroom()));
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
        !self.candidates.intersects(self.missing)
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

    pub(in crate::store) fn shard_rows(&self, disks: DiskSet) -> u32 {
        (shard_bytes(smallest_size(&self.members, disks)) / BLOCK as u64) as u32
    }
}

impl std::fmt::Debug for Rooms {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} bytes of data and {} of catalog, on {:?}", self.data_live, self.catalog_live, self.rooms)
    }
}
