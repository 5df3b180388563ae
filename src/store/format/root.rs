//! The root record, from which everything else is found.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::code::{CodeRecord, NAME_BYTES_MAX};
use super::encryption::Encryption;
use super::features::Features;
use super::history::History;
use super::manifest::Position;
use super::recovery::{Commit, RecoveryRecord};
use crate::crypto::{MasterKey, Slot};
use crate::disk::label::{DiskId, VolumeId};
use crate::disk::{Identity, record};
use crate::status::JobKind;
use crate::store::ids::{Column, DISKS_MAX, DiskIndex, SegmentNumber};

pub const LOST_SEGMENTS_MAX: usize = 256;
pub const PREDECESSORS_MAX: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Root {
    /// The ring stores these ahead of its entry.
    #[serde(skip)]
    pub features: Features,
    pub volume: VolumeId,
    pub history: History,
    /// By index, which users see and segments refer to.
    pub members: BTreeMap<DiskIndex, Member>,
    /// The earlier voters, in the one root that changes them.
    pub outgoing: Vec<DiskId>,
    /// The disks that this root was sent to.
    pub sent_to: Vec<DiskId>,
    /// The code of new segments.
    pub code: CodeRecord,
    /// `None` only before the first commit.
    pub manifest: Option<Position>,
    pub next_segment: SegmentNumber,
    pub jobs: JobRecord,
    /// Catalog segments with pages that no disk could give, and how many.
    pub lost_pages: BTreeMap<SegmentNumber, u32>,
    /// The ring stores this after its entry.
    #[serde(skip)]
    pub recovery: RecoveryRecord,
    /// And this after that.
    #[serde(skip)]
    pub encryption: Option<Encryption>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub disk: DiskId,
    pub role: Role,
    /// The column that it takes when it can.
    pub column: Column,
    /// Where it was last seen, as plain text.
    pub path: String,
    pub identity: Identity,
    /// The bytes that it could give the volume when last seen.
    pub size: u64,
    /// Set while it is filled from nothing, as opposed to catching up.
    pub blank: bool,
    /// Until it is filled, the disks that it replaced, newest first. They may have what it lacks.
    pub predecessors: Vec<DiskId>,
    pub checksum_errors: u64,
    pub io_errors: u64,
    /// Errors since the start of the last scrub that found none on it.
    pub recent_errors: u64,
    /// Whether it has had any since the last scrub began.
    pub erred: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Data,
    /// Votes and holds data, but gets no new segments.
    Leaving,
    Spare,
    /// Has the log and the catalog cache.
    Ssd,
}

impl Role {
    /// Those that do also have the roots and the catalog.
    pub fn votes(self) -> bool {
        matches!(self, Role::Data | Role::Leaving)
    }
}

/// The jobs that must outlive a mount, apart from those that members and segments imply.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct JobRecord {
    /// The number of the scrub that is running, or ran last.
    pub scrub: u32,
    /// While a scrub runs, the bytes it has checked and the blocks it has repaired.
    pub scrub_progress: Option<(u64, u64)>,
    /// Seconds since 1970: when the last scrub ended, and when the schedule counts from.
    pub last_scrub: Option<u64>,
    pub scrub_clock: u64,
    pub rebalance: bool,
    /// While a recode runs, the code before it.
    pub recode_from: Option<CodeRecord>,
    pub paused: BTreeSet<JobKind>,
}

impl Root {
    /// `None` only before the first.
    pub fn commit(&self) -> Option<Commit> {
        let (mount, sequence) = (self.history.mount(), self.history.sequence());
        Some(Commit { mount, sequence, time: self.recovery.time, manifest: self.manifest? })
    }

    pub fn slots(&self) -> &[Slot] {
        self.encryption.as_ref().map_or(&[], |encryption| &encryption.slots)
    }

    fn signed_bytes(&self) -> Vec<u8> {
        let unsigned = self.encryption.clone().map(|encryption| Encryption { signature: [0; 32], ..encryption });
        record::to_bytes(&(self.features.bits(), self, &self.recovery, unsigned))
    }

    pub fn sign(&mut self, key: &MasterKey) {
        let signature = key.sign(&self.signed_bytes());
        self.encryption.iter_mut().for_each(|encryption| encryption.signature = signature);
    }

    pub fn is_signed_by(&self, key: &MasterKey) -> bool {
        self.encryption.as_ref().is_some_and(|encryption| key.has_signed(&self.signed_bytes(), &encryption.signature))
    }

    pub fn voter_ids(&self) -> Vec<DiskId> {
        self.members.values().filter(|member| member.role.votes()).map(|member| member.disk).collect()
    }

    pub fn is_voter(&self, disk: DiskId) -> bool {
        self.voter_ids().contains(&disk)
    }

    pub fn is_member(&self, disk: DiskId) -> bool {
        self.members.values().any(|member| member.disk == disk)
    }

    /// Whether the rest of the engine can rely on it.
    pub fn is_sane(&self) -> bool {
        let ids: BTreeSet<DiskId> = self.members.values().map(|member| member.disk).collect();
        let mut codes = self.jobs.recode_from.iter().chain([&self.code]);
        let data_disks = self.members.values().filter(|member| member.role == Role::Data).count();
        self.members.values().all(|member| member.path.len() <= NAME_BYTES_MAX)
            && codes
                .all(|code| code.is_bounded() && (!code.is_vector() || self.features.contains(Features::VECTOR_CODES)))
            && ids.len() == self.members.len()
            && self.history.is_sane()
            && self.members.values().all(|member| member.predecessors.len() <= PREDECESSORS_MAX)
            && self.manifest.is_some()
            && self.recovery.is_bounded()
            && self.encryption.as_ref().is_none_or(Encryption::is_bounded)
            && self.lost_pages.len() <= LOST_SEGMENTS_MAX
            && self.outgoing.len() <= DISKS_MAX
            && self.sent_to.len() <= 3 * DISKS_MAX
            && self.next_segment.0 < SegmentNumber::FIRST_HELD.0 / 2
            && self.code.code().is_some_and(|code| code.n() <= data_disks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Checks;
    use crate::disk::record::to_bytes;
    use crate::store::ids::{Element, MountEpoch, SegmentId};

    #[test]
    fn a_root_is_laid_out_as_the_format_page_says() {
        let mut history = History::default();
        history.begin_mount(3, MountEpoch(4), false);
        history.begin_root(true);
        history.acknowledge();
        history.begin_root(true);
        history.begin_root(false);
        let member = Member {
            disk: DiskId(6),
            role: Role::Leaving,
            column: Column::new(7).unwrap(),
            path: "/a".into(),
            identity: Identity { filesystem: 8, inode: 9, born: Some((10, 11)) },
            size: 12,
            blank: true,
            predecessors: vec![DiskId(13)],
            checksum_errors: 14,
            io_errors: 15,
            recent_errors: 16,
            erred: false,
        };
        let jobs = JobRecord {
            scrub: 26,
            scrub_progress: Some((27, 28)),
            last_scrub: Some(29),
            scrub_clock: 30,
            rebalance: true,
            recode_from: Some(CodeRecord { spec: "c".into(), n: 31, checks: Checks::Binary(vec![32]) }),
            paused: [JobKind::Scrub].into(),
        };
        let root = Root {
            encryption: None,
            features: Features::empty(),
            volume: VolumeId([1, 2]),
            history,
            members: [(DiskIndex::new(5).unwrap(), member)].into(),
            outgoing: vec![DiskId(17)],
            sent_to: vec![DiskId(18)],
            code: CodeRecord { spec: "b".into(), n: 19, checks: Checks::Binary(vec![20]) },
            manifest: Some(Position {
                segment: SegmentId { number: SegmentNumber(21), mount: 22 },
                offset: 23,
                len: 24,
            }),
            next_segment: SegmentNumber(25),
            jobs,
            lost_pages: [(SegmentNumber(33), 300)].into(),
            recovery: RecoveryRecord::default(),
        };
        let fields: [&[u8]; 10] = [
            &[1, 2],
            &[4, 1, 3, 0, 3, 2, 1, 0],
            &[1, 5, 6, 1, 7, 2, b'/', b'a', 8, 9, 1, 10, 11, 12, 1, 1, 13, 14, 15, 16, 0],
            &[1, 17],
            &[1, 18],
            &[1, b'b', 19, 1, 20],
            &[1, 21, 22, 23, 24],
            &[25],
            &[26, 1, 27, 28, 1, 29, 30, 1, 1, 1, b'c', 31, 1, 32, 1, 4],
            &[1, 33, 0xac, 2],
        ];
        assert_eq!(to_bytes(&root), fields.concat());
        assert_eq!(to_bytes(&[Role::Data, Role::Leaving, Role::Spare]), [0, 1, 2]);
        let kinds = [JobKind::Rebuild, JobKind::Remove, JobKind::Recode, JobKind::Rebalance, JobKind::Scrub];
        assert_eq!(to_bytes(&kinds), [0, 1, 2, 3, 4]);
    }
}
