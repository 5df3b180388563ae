//! Deciding, from what the directories hold, which volume and root to mount, and whether to write.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::DISKS_MAX;
use super::examine::{Content, Found};
use super::history::{self, Verdict};
use super::root::Root;
use super::state::State;
use crate::disk::label::{DiskId, VolumeId};
use crate::error::{Result, refuse};

/// The volume that most of the directories belong to.
pub(super) fn choose_volume(found: &[Found]) -> Result<VolumeId> {
    if let Some(newer) = found.iter().find(|one| matches!(one.content, Ok(Content::Newer(_)))) {
        refuse!("{}", newer.excuse());
    }
    let mut counts = BTreeMap::<VolumeId, Vec<String>>::new();
    for one in found {
        if let Some((label, _)) = one.label() {
            counts.entry(label.volume).or_default().push(one.name());
        }
    }
    let mut volumes: Vec<_> = counts.into_iter().collect();
    volumes.sort_by_key(|(_, names)| std::cmp::Reverse(names.len()));
    match volumes.as_slice() {
        [] => {
            let excuses: Vec<String> = found.iter().map(Found::excuse).collect();
            let is_denied =
                |one: &Found| matches!(&one.content, Err(fault) if fault.kind == std::io::ErrorKind::PermissionDenied);
            let remedy = match found.iter().any(is_denied) {
                true => "Run this as the disks' owner, or with sudo",
                false => "Mount the disks first, or make a volume with `blrcfs init`",
            };
            refuse!("no blrcfs volume was found: {}. {remedy}", excuses.join("; "))
        }
        [(_, first), (_, second), ..] if first.len() == second.len() => {
            refuse!("{} and {} belong to different volumes; list the disks of one", first.join(", "), second.join(", "))
        }
        [(volume, _), ..] => Ok(*volume),
    }
}

/// The root that every other disk's root gives way to.
pub(super) fn choose_root(found: &[Found]) -> Result<Arc<Root>> {
    let rooted = found
        .iter()
        .filter_map(|one| one.label().and_then(|(label, entry)| Some((one, entry.root.as_ref()?, label.disk))));
    let mut rooted: Vec<(&Found, &Arc<Root>, DiskId)> = rooted.collect();
    rooted.sort_by_key(|(_, root, _)| std::cmp::Reverse(root.history.rank()));
    let judge = |first: &(&Found, &Arc<Root>, DiskId), second: &(&Found, &Arc<Root>, DiskId)| {
        history::compare((first.1, &[first.2]), (second.1, &[second.2]))
    };
    let Some(newest) = rooted.first() else {
        let names: Vec<String> = found.iter().map(Found::name).collect();
        refuse!(
            "{} hold no root record; list the volume's other disks too, or, if `blrcfs init` was interrupted, empty them and run it again",
            names.join(", ")
        );
    };
    let yields = |one: &(&Found, &Arc<Root>, DiskId), other: &(&Found, &Arc<Root>, DiskId)| match judge(one, other) {
        Verdict::First => true,
        Verdict::Second => false,
        // A spare, or a disk that was replaced, has no say once it disagrees.
        Verdict::Diverged => {
            (one.1.slot_of(other.2).is_none() || !other.1.is_voter(other.2))
                && one.1.history.rank() > other.1.history.rank()
        }
    };
    let winner = rooted.iter().find(|one| rooted.iter().all(|other| yields(one, other)));
    if let Some((_, root, _)) = winner {
        return Ok((*root).clone());
    }
    let side = |agrees: bool| {
        let names = rooted
            .iter()
            .filter(|other| (judge(newest, other) == Verdict::First) == agrees)
            .map(|(one, ..)| one.name());
        names.collect::<Vec<_>>().join(", ")
    };
    refuse!(
        "the disks have diverged: {} and {} were each written without the others, and cannot be merged. Mount each group alone with `-o ro` and copy out what you need. Then mount the group to keep with `-o degraded`, empty the other disks and `blrcfs replace` them",
        side(true),
        side(false)
    )
}

impl State {
    /// More than half of the voters, and of those before them if the root changed them. A disk
    /// that has lost its roots cannot tell whether it saw a newer one, and does not count.
    pub(super) fn has_majority(&self) -> bool {
        let seats = (0..DISKS_MAX)
            .filter_map(|slot| self.seat(slot))
            .chain(self.departing.iter().filter(|seat| seat.drive.is_alive()));
        let mut present: Vec<DiskId> =
            seats.filter(|seat| seat.entry().root.is_some()).map(|seat| seat.label.disk).collect();
        present.sort();
        present.dedup();
        let is_majority = |of: &[DiskId]| present.iter().filter(|disk| of.contains(disk)).count() * 2 > of.len();
        is_majority(&self.root.voter_ids()) && is_majority(&self.last_voters)
    }
}
