//! Deciding, from what the directories hold, which volume and root to mount.
//!
//! Each disk offers the newest root that it has, and the winner is the one that every other gives
//! way to. It is seldom a count of votes: one disk with a newer root beats seven with an older one,
//! since they may have been away when it was written. Votes decide only whether the mount may
//! *write*, which is the subject of `quorum.rs`.
//!
//! Say that the power fails while root 41 is on its way to six disks, and only disk 0 gets it. If
//! disk 0 is there at the next mount, 41 wins, and is safe to use because all that it points to was
//! flushed first. If disk 0 is away, 40 wins, and nothing is lost, as nobody was told that 41 was
//! saved. That mount takes a higher epoch, so when disk 0 returns its root 41 gives way.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::examine::{Content, Found};
use super::fork::{self, Side, Verdict};
use crate::disk::label::{DiskId, VolumeId};
use crate::error::{Result, refuse};
use crate::store::format::root::Root;
use crate::store::ids::MountEpoch;
use crate::text::{escape_path, quote};

/// The volume that most of the directories belong to.
pub fn choose_volume(found: &[Found]) -> Result<VolumeId> {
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
            let below = found.iter().flat_map(Found::disks_below).map(|disk| quote(&escape_path(&disk.path)));
            let remedy = match below.reduce(|all, next| format!("{all} {next}")) {
                Some(dirs) => format!("Give the directories that have the labels: {dirs}"),
                None if found.iter().any(is_denied) => "Run this as the disks' owner, or with sudo".into(),
                None => "Mount the disks first, look for them with `blrcfs find`, or make a volume with `blrcfs init`"
                    .into(),
            };
            refuse!("no blrcfs volume was found: {}. {remedy}", excuses.join("; "))
        }
        [(_, first), (_, second), ..] if first.len() == second.len() => {
            refuse!("{} and {} belong to different volumes; list the disks of one", first.join(", "), second.join(", "))
        }
        [(volume, _), ..] => Ok(*volume),
    }
}

/// The newest root that one disk has.
pub struct Offer<'a> {
    found: &'a Found,
    pub root: &'a Arc<Root>,
    pub disk: DiskId,
}

impl<'a> Offer<'a> {
    pub fn of(found: &'a Found) -> Option<Offer<'a>> {
        let (label, entry) = found.label()?;
        Some(Offer { found, root: entry.root.as_ref()?, disk: label.disk })
    }

    fn compare(&self, other: &Offer) -> Verdict {
        fork::compare(side_of(self.root, &self.disk), side_of(other.root, &other.disk))
    }

    pub(super) fn beats(&self, other: &Offer) -> bool {
        match self.compare(other) {
            Verdict::First => true,
            Verdict::Second => false,
            // A spare, or a disk that was replaced, has no say once it disagrees.
            Verdict::Diverged => {
                let has_no_say = !self.root.is_member(other.disk) || !other.root.is_voter(other.disk);
                has_no_say && self.root.history.rank() > other.root.history.rank()
            }
        }
    }
}

/// The root that every other disk's root gives way to.
pub fn choose_root(found: &[Found]) -> Result<Arc<Root>> {
    let mut rooted = Vec::from_iter(found.iter().filter_map(Offer::of));
    rooted.sort_by_key(|offer| std::cmp::Reverse(offer.root.history.rank()));
    let Some(newest) = rooted.first() else {
        let names: Vec<String> = found.iter().map(Found::name).collect();
        refuse!(
            "{} hold no root record; list the volume's other disks too, or, if `blrcfs init` was interrupted, empty them and run it again",
            names.join(", ")
        );
    };
    if let Some(winner) = rooted.iter().find(|one| rooted.iter().all(|other| one.beats(other))) {
        return Ok(winner.root.clone());
    }
    let side = |agrees: bool| {
        let offers = rooted.iter().filter(|other| (newest.compare(other) == Verdict::First) == agrees);
        Vec::from_iter(offers.map(|offer| offer.found.name())).join(", ")
    };
    refuse!(
        "the disks have diverged: {} and {} were each written without the others, and cannot be merged. Mount each group alone with `-o ro` and copy out what you need. Then mount the group to keep with `-o degraded`, empty the other disks and `blrcfs replace` them",
        side(true),
        side(false)
    )
}

pub fn side_of<'a>(root: &'a Root, disk: &'a DiskId) -> Side<'a> {
    Side { history: &root.history, sent_to: &root.sent_to, disks: std::slice::from_ref(disk) }
}

/// The highest epoch that any mount has announced to these disks. No signature covers it, so one is ignored
/// that no number of mounts since this root could have reached.
pub fn highest_promise(found: &[Found], root: &Root) -> MountEpoch {
    let promises = found.iter().filter_map(Found::label).map(|(_, entry)| entry.promised);
    promises.filter(|promised| promised.0 < root.history.epoch.0 + (1 << 32)).max().unwrap_or_default()
}
