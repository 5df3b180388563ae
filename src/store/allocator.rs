//! Opening new segments: their disks, their code, their layout, and the blocks that their shards take.

use std::sync::Arc;

use super::context::Context;
use super::format::root::Role;
use super::format::shard::ROWS_MAX;
use super::ids::{ColumnSet, DiskIndex, DiskSet, MembershipEpoch, SegmentNumber};
use super::members::{Device, Membership};
use super::segments::{KeepOpen, Placement, Scheme, Segment, rotations};
use super::space::{Floor, Packing, Rooms};
use crate::code::Code;
use crate::disk::{BLOCK, ShardWriter};
use crate::error::{Error, Result};

/// A new data segment.
pub struct Allocation {
    pub segment: Segment,
    pub keep_open: KeepOpen,
    /// The disks were chosen for this.
    pub epoch: MembershipEpoch,
    /// For those of its disks that respond and have room.
    pub writers: Vec<(DiskIndex, ShardWriter)>,
    pub rows_max: u32,
}

/// A new catalog segment.
pub struct CatalogAllocation {
    pub number: SegmentNumber,
    _keep_open: KeepOpen,
    pub epoch: MembershipEpoch,
    /// The disks on which its shard is a preallocated file, and the rows of the shortest.
    pub preallocated: (DiskSet, u64),
}

fn open(cx: &Context, members: &Membership, scheme: Option<Arc<Scheme>>, placement: Placement) -> (Segment, KeepOpen) {
    cx.segments.open(members.quorum().history().mount(), cx.jobs.get().scrub, scheme, placement)
}

/// Opens a segment with room for at least `rows`, on each disk that has it.
pub fn open_catalog_segment(cx: &Context, rows: u64) -> CatalogAllocation {
    let (rooms, (segment, keep_open)) = cx.members.while_unchanged(|members| {
        (cx.rooms_of(members), open(cx, members, None, Placement::mirrored(members.voters())))
    });
    let full = rooms.needing_preallocated(rows);
    let preallocated = (full, give_preallocated(&rooms, &segment, full, rows));
    CatalogAllocation { number: segment.number(), _keep_open: keep_open, epoch: rooms.epoch(), preallocated }
}

/// Opens a segment with room for at least `rows`. Data that has been accepted and has no other place
/// `may_take_reserve`.
pub fn open_data_segment(cx: &Context, rows: u64, may_take_reserve: bool) -> Result<Allocation> {
    if cx.is_read_only() {
        return Err(Error::ReadOnly);
    }
    cx.members.while_unchanged(|members| allocate(cx, &cx.rooms_of(members), rows, may_take_reserve))
}

/// Refuses unless the packing still suits the code and the disks.
pub fn open_packed_segment(cx: &Context, Packing { placement, data }: Packing) -> Result<Allocation> {
    if cx.is_read_only() {
        return Err(Error::ReadOnly);
    }
    cx.members.while_unchanged(|members| {
        let (code, disks) = (placement.code().ok_or(Error::TooFewDisks)?.clone(), placement.disks());
        let is_copies = code.k() == 1 && code.n() >= members.code().distance();
        if code != *members.code() && !is_copies
            || !disks.is_subset(members.with_role(Role::Data) & members.responsive())
        {
            return Err(Error::TooFewDisks);
        }
        let scheme = cx.segments.intern(Scheme { code, rotations: vec![placement.columns_on(data)] });
        let (segment, keep_open) = open(cx, members, Some(scheme), placement);
        let writers =
            members.drives(disks).map(|(disk, drive)| (disk, ShardWriter::new(drive, segment.shard_name(disk))));
        let writers = writers.collect();
        Ok(Allocation { segment, keep_open, epoch: members.epoch(), writers, rows_max: ROWS_MAX })
    })
}

/// Opens a mirror on all the SSDs, with room for at least `rows`.
pub fn open_held_segment(cx: &Context, rows: u64) -> Result<Allocation> {
    if cx.is_read_only() {
        return Err(Error::ReadOnly);
    }
    cx.members.while_unchanged(|members| {
        let (rooms, ssds) = (cx.rooms_of(members), members.ssds());
        if ssds.is_empty()
            || ssds.iter().any(|ssd| {
                !rooms.responsive().contains(ssd) || rooms.on(ssd).above(Floor::Writer) < rows * BLOCK as u64
            })
        {
            return Err(Error::Full);
        }
        let code = Code::mirror(ssds.len());
        let placement = Placement::coded(&code, ssds.iter().collect()).ok_or(Error::TooFewDisks)?;
        let scheme = cx.held.intern(Scheme { rotations: rotations(&code, ColumnSet::EMPTY), code });
        let (segment, keep_open) = cx.held.open(members.quorum().history().mount(), 0, Some(scheme), placement);
        let writers =
            members.drives(ssds).map(|(ssd, drive)| (ssd, ShardWriter::new(drive, segment.shard_name(ssd)))).collect();
        Ok(Allocation { segment, keep_open, epoch: rooms.epoch(), writers, rows_max: rooms.shard_rows(ssds) })
    })
}

fn allocate(cx: &Context, rooms: &Rooms, rows: u64, may_take_reserve: bool) -> Result<Allocation> {
    rooms.check_writable()?;
    let (members, placement) = (rooms.members(), rooms.next_placement().ok_or(Error::TooFewDisks)?);
    let (disks, present) = (placement.disks(), placement.disks() & rooms.responsive());
    let roomy = DiskSet::from_iter(present.iter().filter(|&disk| rooms.on(disk).free_rows() >= rows));
    // A full disk that the code can do without falls behind, and keeps its files for commits.
    let needs_reserve = may_take_reserve && !placement.survives(disks - roomy);
    let bytes_min = rows * BLOCK as u64 + rooms.geometry.commit_bytes / 2;
    let has_files = |&disk: &_| members.device(disk).is_some_and(|device| device.reserve.bytes() >= bytes_min);
    let full = DiskSet::from_iter((present - roomy).iter().filter(|_| needs_reserve).filter(has_files));
    let skipped = disks - roomy - full;
    if !placement.survives(skipped) {
        return Err(Error::Full);
    }

    // Plain data goes to the disks that will have it, so that reading it needs no decoding.
    let (code, rotations) = (members.code().clone(), rotations(members.code(), placement.columns_on(skipped)));
    let (segment, keep_open) = open(cx, members, Some(cx.segments.intern(Scheme { code, rotations })), placement);
    let longest = give_preallocated(rooms, &segment, full, rows).min(rooms.shard_rows(disks).into());
    let rows_max = roomy.iter().map(|disk| rooms.on(disk).free_rows()).fold(longest, u64::min) as u32;
    let writer = |disk| Some((disk, &members.slot(disk).device.as_ref()?.drive));
    let drives = segment.placement.in_order(roomy | full).filter_map(writer);
    let writers = drives.map(|(disk, drive)| (disk, ShardWriter::new(drive, segment.shard_name(disk)))).collect();
    Ok(Allocation { segment, keep_open, epoch: rooms.epoch(), writers, rows_max })
}

/// Makes the segment's shards on these disks from preallocated files. Returns the rows of the shortest.
fn give_preallocated(rooms: &Rooms, segment: &Segment, disks: DiskSet, rows: u64) -> u64 {
    let give = |disk| {
        let Device { reserve, drive, .. } = rooms.members().device(disk)?;
        Some(
            reserve.give_to(drive, segment.shard_name(disk), rows * BLOCK as u64, rooms.members().is_being_encrypted())
                / BLOCK as u64,
        )
    };
    disks.iter().filter_map(give).min().unwrap_or(u64::MAX)
}
