//! When a mount may write, and when a root counts as saved.
//!
//! Some codes, such as (8,4), have two halves that each decode, so decoding alone cannot give the
//! right to write. A writable mount first gets *more than half* of the voters to promise its epoch.
//! It then takes a root as acknowledged once *at least half* have it. Those two sets always share a
//! disk, so the next mount sees every acknowledged root and takes a higher epoch.
//!
//! With eight disks, a mount needs five to start and goes on with four. If those four are then
//! unplugged and the other four plugged in, they can only be read: they are no majority, and may
//! have missed something. `-o degraded` forces a mount to write all the same.
//!
//! Spares do not vote. A root that changes the voters needs a quorum of the old ones and of the new.

use std::sync::Arc;

use super::fork::Side;
use crate::disk::label::DiskId;
use crate::store::format::history::History;
use crate::store::format::root::Root;
use crate::store::ids::MountEpoch;

#[derive(Clone)]
pub struct Quorum {
    /// With the last root that was begun.
    history: History,
    /// The disks that the root adopted at the mount was sent to.
    adopted_from: Vec<DiskId>,
    /// The last that was acknowledged, or `None` until a new volume's first commit.
    last_root: Option<Arc<Root>>,
    last_voters: Vec<DiskId>,
    /// This mount writes without a majority.
    is_forced: bool,
    has_own_epoch: bool,
}

impl Quorum {
    pub(super) fn new(root: &Root) -> Quorum {
        Quorum {
            history: root.history.clone(),
            adopted_from: root.sent_to.clone(),
            last_root: root.manifest.map(|_| Arc::new(root.clone())),
            last_voters: if root.outgoing.is_empty() { root.voter_ids() } else { root.outgoing.clone() },
            is_forced: false,
            has_own_epoch: false,
        }
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn last_root(&self) -> Option<&Arc<Root>> {
        self.last_root.as_ref()
    }

    pub(super) fn last_voters(&self) -> &[DiskId] {
        &self.last_voters
    }

    /// This mount's side of a fork.
    pub fn side<'a>(&'a self, disks: &'a [DiskId]) -> Side<'a> {
        Side { history: &self.history, sent_to: &self.adopted_from, disks }
    }

    pub fn is_met(&self, present: usize, voters: usize) -> bool {
        present * 2 >= voters || self.is_forced && present > 0
    }

    /// Whether a root with these voters is acknowledged if the disks `reached` have it.
    pub fn accepts(&self, reached: &[DiskId], voters: &[DiskId]) -> bool {
        [voters, &self.last_voters].iter().all(|voters| self.is_met(count_among(voters, reached), voters.len()))
    }

    /// Whether the disks `present` may start writing.
    pub(super) fn is_majority(&self, present: &[DiskId], voters: &[DiskId]) -> bool {
        [voters, &self.last_voters].iter().all(|voters| count_among(voters, present) * 2 > voters.len())
    }

    /// For a new volume, which has had none before.
    pub(super) fn set_first_voters(&mut self, voters: Vec<DiskId>) {
        self.last_voters = voters;
    }

    pub fn is_forced(&self) -> bool {
        self.is_forced
    }

    pub(super) fn set_forced(&mut self, is_forced: bool) {
        self.is_forced = is_forced;
    }

    pub(super) fn begin_mount(&mut self, id: u64, epoch: MountEpoch) {
        self.history.begin_mount(id, epoch, self.is_forced);
        self.has_own_epoch = true;
    }

    /// False until this mount has first been writable.
    pub fn has_own_epoch(&self) -> bool {
        self.has_own_epoch
    }

    /// Gives the root the next sequence number, and the voters before it if it changes them.
    pub(super) fn begin_root(&mut self, root: &mut Root, changes_files: bool) {
        self.history.begin_root(changes_files);
        root.history = self.history.clone();
        root.outgoing = if self.last_voters == root.voter_ids() { Vec::new() } else { self.last_voters.clone() };
    }

    /// Enough disks have the root. Returns whether it is the last of its commit, which it is not if
    /// it changed the voters or missed a disk that it was sent to.
    pub(super) fn acknowledge(&mut self, root: &Arc<Root>, reached: usize) -> bool {
        self.history.acknowledge();
        self.last_voters = root.voter_ids();
        let is_last = reached == root.sent_to.len() && root.outgoing.is_empty();
        if is_last {
            // Any later majority now includes a disk that knows of this mount.
            self.is_forced &= reached * 2 <= self.last_voters.len();
            self.last_root = Some(root.clone());
        }
        is_last
    }
}

fn count_among(voters: &[DiskId], present: &[DiskId]) -> usize {
    voters.iter().filter(|voter| present.contains(voter)).count()
}
