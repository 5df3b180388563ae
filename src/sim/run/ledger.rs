//! Which disks the run has harmed, and so what the engine still owes.
//!
//! This is kept apart from the engine's own opinion. While fewer than d members are unsound,
//! every promise holds in full.

use std::collections::{BTreeMap, BTreeSet};

use crate::sim::disk::Disk;
use crate::sim::workload::Excuses;
use crate::status::{DiskStatus, Status};

#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub index: usize,
    pub disk: usize,
    pub is_spare: bool,
}

#[derive(Default)]
pub struct Ledger {
    /// But for the SSDs.
    pub members: Vec<Member>,
    pub ssds: Vec<Member>,
    /// `ssd_hold` is set.
    pub holds: bool,
    /// The least distance of any code that data may still be in.
    pub distance: usize,
    /// The fewest voters that any root on a member may name.
    pub fewest_voters: usize,
    /// Indexes whose disk may have missed writes.
    pub stale: BTreeSet<usize>,
    /// Disks that may be damaged in ways that only a scrub finds.
    pub damaged: BTreeSet<usize>,
    /// Disks that never come back.
    pub dead: BTreeSet<usize>,
    /// Old copies of disks.
    pub images: BTreeMap<usize, Disk>,
}

/// The disk that belongs at this path.
pub fn disk_of(path: &str) -> usize {
    path.trim_start_matches("/disk").parse().expect(path)
}

impl Ledger {
    pub fn new(distance: usize) -> Ledger {
        Ledger { distance, fewest_voters: usize::MAX, ..Ledger::default() }
    }

    pub fn observe(&mut self, status: &Status) {
        let member = |disk: &DiskStatus| Member { index: disk.index, disk: disk_of(&disk.path), is_spare: disk.spare };
        let members = Vec::from_iter(status.disks.iter().filter(|disk| !disk.ssd).map(member));
        self.ssds = status.disks.iter().filter(|disk| disk.ssd).map(member).collect();
        // Whoever takes over from a damaged or dead disk starts with nothing.
        let is_gone = |old: &&Member| !members.iter().any(|new| new.disk == old.disk);
        for old in self.members.iter().filter(is_gone) {
            if members.iter().any(|new| new.index == old.index) {
                self.stale.insert(old.index);
            }
        }
        self.members = members;
        let staying = status.disks.iter().filter(|disk| disk.takes_data());
        self.fewest_voters = self.fewest_voters.min(staying.count());
    }

    pub fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| !member.is_spare)
    }

    pub fn is_sound(&self, member: &Member) -> bool {
        !self.stale.contains(&member.index) && !self.damaged.contains(&member.disk) && !self.dead.contains(&member.disk)
    }

    pub fn unsound(&self) -> usize {
        self.voters().filter(|voter| !self.is_sound(voter)).count()
    }

    /// Whether every promise would still hold if this member were harmed.
    pub fn can_afford(&self, member: &Member) -> bool {
        self.unsound() + usize::from(self.is_sound(member) && !member.is_spare) < self.distance
    }

    pub fn is_past_limit(&self) -> bool {
        self.unsound() >= self.distance
    }

    /// A new mount needs more than half of the voters in order to write.
    pub fn may_lack_majority(&self) -> bool {
        self.unsound() * 2 >= self.fewest_voters
    }

    /// Whether every SSD may be away.
    pub fn may_lack_ssds(&self) -> bool {
        !self.ssds.is_empty() && self.ssds.iter().all(|ssd| !self.is_sound(ssd))
    }

    pub fn excuses(&self) -> Excuses {
        let reads = self.is_past_limit() || self.holds && self.may_lack_ssds();
        Excuses { reads, writes: reads || self.unsound() * 2 > self.fewest_voters }
    }
}
