//! What one member's slot holds, in the root and in memory.

use std::path::Path;
use std::time::Duration;

use super::device::Device;
use crate::disk::Drive;
use crate::disk::label::DiskId;
use crate::store::format::code::shorten;
use crate::store::format::root::{Member, Role};
use crate::store::ids::{Column, DiskIndex, DiskSet, SegmentNumber};
use crate::text::escape_path;

/// A disk with this many errors since it last came clean through a scrub is called failing.
const FAILING_ERRORS: u64 = 20;

/// What a mount knows of a member, beyond its record.
#[derive(Clone, Default)]
pub struct Slot {
    /// Stays after its drive fails, to say why.
    pub device: Option<Device>,
    pub replace_source: Option<ReplaceSource>,
    /// The uptime when the member was found to be away.
    pub away_since: Option<Duration>,
    /// It has gone away during this mount, at least once.
    pub has_left: bool,
    /// It has an older root, which a mount that relied on it would adopt.
    pub lacks_root: bool,
}

/// A working disk that a member replaces. It is read only as a last resort.
#[derive(Clone)]
pub struct ReplaceSource {
    pub id: DiskId,
    pub drive: Drive,
    /// It has been seen to hold its shards since it was attached.
    pub is_checked: bool,
}

/// For each member whose replace source is known to stand in for it, the first segment for which it does not.
pub struct StandIns(pub(super) Vec<(DiskIndex, SegmentNumber)>);

impl StandIns {
    pub fn disks(&self) -> DiskSet {
        self.0.iter().map(|(disk, _)| *disk).collect()
    }

    /// The members whose source has their shard of this segment.
    pub fn covering(&self, segment: SegmentNumber) -> DiskSet {
        self.0.iter().filter(|(_, end)| segment < *end).map(|(disk, _)| *disk).collect()
    }
}

impl Member {
    pub(super) fn new(device: &Device, role: Role) -> Member {
        Member {
            disk: device.label.disk,
            role,
            column: Column::default(),
            path: String::new(),
            identity: device.drive.site().identity,
            size: device.drive.room().free,
            blank: role.votes(),
            predecessors: Vec::new(),
            checksum_errors: 0,
            io_errors: 0,
            recent_errors: 0,
            erred: false,
        }
    }

    pub fn was_last_at(&self, path: &Path) -> bool {
        self.path == shorten(&escape_path(path))
    }

    /// Whether this is provably the directory that it was last seen in.
    pub fn was_last_in(&self, drive: &Drive) -> bool {
        self.identity.proves_same(&drive.site().identity, self.was_last_at(drive.path()))
    }

    pub fn is_failing(&self) -> bool {
        self.recent_errors >= FAILING_ERRORS
    }

    pub(super) fn count_errors(&mut self, checksum_errors: u64, io_errors: u64) {
        self.checksum_errors = self.checksum_errors.saturating_add(checksum_errors);
        self.io_errors = self.io_errors.saturating_add(io_errors);
        self.recent_errors = self.recent_errors.saturating_add(checksum_errors + io_errors);
        self.erred = true;
    }
}
