//! From a class of write to a new segment: its disks, its code and its layout.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::ballast;
use super::packing::Packing;
use super::rooms::Rooms;
use crate::disk::{BLOCK, ShardWriter};
use crate::error::{Error, Result};
use crate::store::context::Context;
use crate::store::format::root::Role;
use crate::store::format::shard::ROWS_MAX;
use crate::store::ids::{DiskIndex, DiskSet, MembershipEpoch};
use crate::store::jobs::Jobs;
use crate::store::members::{Members, Membership};
use crate::store::segments::{Lease, Placement, Scheme, Segment, SegmentTable, rotations};

/// What a stream of data is for.
#[derive(Clone, Copy, PartialEq)]
pub enum WriteClass {
    Ordinary,
    /// Data in memory that full disks have refused. Its shards are made from their ballast, for as
    /// long as they have any.
    LastResort,
}

/// A new data segment.
pub struct Allocation {
    pub segment: Segment,
    pub lease: Lease,
    /// The disks were chosen for this.
    pub epoch: MembershipEpoch,
    /// For those of its disks that respond and have room.
    pub writers: Vec<(DiskIndex, ShardWriter)>,
    pub rows_max: u32,
}

pub struct Allocator {
    context: Arc<Context>,
    members: Arc<Members>,
    segments: Arc<SegmentTable>,
    jobs: Arc<Jobs>,
    pledged: AtomicU64,
}

impl Allocator {
    pub fn new(context: &Arc<Context>, members: &Arc<Members>, segments: &Arc<SegmentTable>, jobs: &Arc<Jobs>) -> Self {
        Allocator {
            context: context.clone(),
            members: members.clone(),
            segments: segments.clone(),
            jobs: jobs.clone(),
            pledged: 0.into(),
        }
    }

    pub fn rooms(&self) -> Rooms {
        self.members.while_unchanged(|members| Rooms::of(members, &self.segments.read())).less(self.pledged())
    }

    pub fn pledged(&self) -> u64 {
        self.pledged.load(Relaxed)
    }

    /// Keeps files from growing into the room for this much data, which could not be refused if it came.
    pub fn set_pledged(&self, bytes: u64) {
        self.pledged.store(bytes, Relaxed);
    }

    /// As [`Rooms::check_writable`], but quick while all is well.
    pub fn check_writable(&self) -> Result<()> {
        let is_whole = self.members.while_unchanged(|members| members.voters().is_subset(members.responsive()));
        if is_whole { Ok(()) } else { self.rooms().check_writable() }
    }

    /// The most data that may be in memory.
    pub fn held_bytes_max(&self) -> u64 {
        self.members.while_unchanged(|members| ballast::held_bytes_max(members, self.context.options.cache_bytes))
    }

    fn open(&self, members: &Membership, scheme: Option<Arc<Scheme>>, placement: Placement) -> (Segment, Lease) {
        self.segments.open(members.quorum().history().mount(), self.jobs.get().scrub, scheme, placement)
    }

    pub(in crate::store) fn open_catalog_segment(&self) -> (Segment, Lease, MembershipEpoch) {
        self.members.while_unchanged(|members| {
            let (segment, lease) = self.open(members, None, Placement::mirrored(members.voters()));
            (segment, lease, members.epoch())
        })
    }

    /// Opens a segment with room for at least `rows`.
    pub(in crate::store) fn open_data_segment(&self, class: WriteClass, rows: u32) -> Result<Allocation> {
        if self.context.is_read_only() {
            return Err(Error::ReadOnly);
        }
        self.members.while_unchanged(|members| {
            let rooms = Rooms::of(members, &self.segments.read());
            self.allocate(&rooms, class, rows.into())
        })
    }

    /// Refuses unless the packing still suits the code and the disks.
    pub(in crate::store) fn open_packed_segment(&self, Packing { placement, data }: Packing) -> Result<Allocation> {
        if self.context.is_read_only() {
            return Err(Error::ReadOnly);
        }
        self.members.while_unchanged(|members| {
            let (code, disks) = (members.code().clone(), placement.disks());
            if placement.code() != Some(&code) || !disks.is_subset(members.with_role(Role::Data) & members.responsive())
            {
                return Err(Error::TooFewDisks);
            }
            let scheme = self.segments.intern(Scheme { code, rotations: vec![placement.columns_on(data)] });
            let (segment, lease) = self.open(members, Some(scheme), placement);
            let writers =
                members.drives(disks).map(|(disk, drive)| (disk, ShardWriter::new(drive, segment.shard_name(disk))));
            let writers = writers.collect();
            Ok(Allocation { segment, lease, epoch: members.epoch(), writers, rows_max: ROWS_MAX })
        })
    }

    fn allocate(&self, rooms: &Rooms, class: WriteClass, rows: u64) -> Result<Allocation> {
        rooms.check_writable()?;
        let (members, placement) = (rooms.members(), rooms.next_placement().ok_or(Error::TooFewDisks)?);
        // Each disk that will be written, with the rows that it can take and the ballast to take them from.
        let mut takers = Vec::new();
        for (_, disk) in placement.columns().filter(|(_, disk)| rooms.responsive().contains(*disk)) {
            let Some(device) = &members.slot(disk).device else { continue };
            let ballast_rows = device.data_ballast.bytes() / BLOCK as u64;
            match rooms.on(disk).free_rows() {
                _ if class == WriteClass::LastResort && ballast_rows >= rows => {
                    takers.push((disk, device, ballast_rows, true))
                }
                free_rows if free_rows >= rows => takers.push((disk, device, free_rows, false)),
                _ => {}
            }
        }
        let skipped = placement.disks() - DiskSet::from_iter(takers.iter().map(|(disk, ..)| *disk));
        if !placement.survives(skipped) {
            return Err(Error::Full);
        }
        let is_on_ballast = takers.iter().any(|(.., is_on_ballast)| *is_on_ballast);
        let longest = if is_on_ballast { ROWS_MAX } else { rooms.shard_rows(placement.disks()) };
        let rows_max = takers.iter().map(|(_, _, rows, _)| *rows).fold(longest.into(), u64::min) as u32;

        // Plain data goes to the disks that will have it, so that reading it needs no decoding.
        let (code, rotations) = (members.code().clone(), rotations(members.code(), placement.columns_on(skipped)));
        let (segment, lease) = self.open(members, Some(self.segments.intern(Scheme { code, rotations })), placement);
        let mut writers = Vec::new();
        for (disk, device, _, is_on_ballast) in takers {
            if is_on_ballast {
                device.data_ballast.turn_into(&device.drive, segment.shard_name(disk));
            }
            writers.push((disk, ShardWriter::new(&device.drive, segment.shard_name(disk))));
        }
        Ok(Allocation { segment, lease, epoch: rooms.epoch(), writers, rows_max })
    }
}
