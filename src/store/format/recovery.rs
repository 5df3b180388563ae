//! What a root of format 3 keeps so that the volume can do without its newest commits, or some of its disks.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::manifest::Position;
use crate::disk::label::DiskId;
use crate::store::ids::{DISKS_MAX, SegmentNumber};

pub const EARLIER_MAX: usize = 16;

/// One state of the volume.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Commit {
    /// Those of its root, which the journal's records name.
    pub mount: u64,
    pub sequence: u64,
    /// In seconds since 1970, or 0 if its root was of an earlier format.
    pub time: u64,
    pub manifest: Position,
}

/// The highest of the numbers that must never be given out twice. The catalog has them too, but a
/// recovery needs those of commits whose catalog cannot be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Issued {
    pub address: u64,
    pub inode: u64,
    pub snapshot: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RecoveryRecord {
    /// Of this root, as [`Commit::time`].
    pub time: u64,
    /// Some of the commits before this one, newest first.
    pub earlier: Vec<Commit>,
    /// The sequence number of the last root that a recovery gave up.
    pub abandoned_through: u64,
    pub issued: Issued,
    /// In catalog segments from this one on, each batch has a trailer.
    pub parity_from: SegmentNumber,
    /// The voters that a recovery did without, and that have not been seen since.
    pub written_off: Vec<DiskId>,
    /// Disks that lacked nothing when they were replaced, each with the first segment that came after it.
    pub whole_predecessors: BTreeMap<DiskId, SegmentNumber>,
    /// Set if SSDs may have later changes. The members' own journals then have none.
    pub ssd_log: Option<SsdLogRecord>,
}

/// Where the changes after a root are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SsdLogRecord {
    /// Random, and new with each mount and each change of holders. So a log that was given up extends no later root.
    pub id: u64,
    /// Each has every record that was acknowledged.
    pub holders: Vec<DiskId>,
    /// The sequence number of the first record that the root lacks.
    pub first: u64,
}

impl RecoveryRecord {
    pub(super) fn is_bounded(&self) -> bool {
        self.earlier.len() <= EARLIER_MAX
            && self.ssd_log.as_ref().is_none_or(|log| log.holders.len() <= DISKS_MAX && log.first < 1 << 62)
            && self.written_off.len().max(self.whole_predecessors.len()) <= 2 * DISKS_MAX
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::record::to_bytes;
    use crate::store::ids::SegmentId;

    #[test]
    fn it_is_laid_out_as_the_format_page_says() {
        let manifest = Position { segment: SegmentId { number: SegmentNumber(5), mount: 6 }, offset: 7, len: 8 };
        let record = RecoveryRecord {
            time: 1,
            earlier: vec![Commit { mount: 2, sequence: 3, time: 4, manifest }],
            abandoned_through: 9,
            issued: Issued { address: 10, inode: 11, snapshot: 12 },
            parity_from: SegmentNumber(13),
            written_off: vec![DiskId(14)],
            whole_predecessors: [(DiskId(15), SegmentNumber(16))].into(),
            ssd_log: Some(SsdLogRecord { id: 17, holders: vec![DiskId(18)], first: 19 }),
        };
        assert_eq!(
            to_bytes(&record),
            [1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 1, 14, 1, 15, 16, 1, 17, 1, 18, 19]
        );
    }
}
