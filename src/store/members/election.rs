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

/// The root that every other disk's root gives way to.
pub fn choose_root(found: &[Found]) -> Result<Arc<Root>> {
    let rooted = found
        .iter()
        .filter_map(|one| one.label().and_then(|(label, entry)| Some((one, entry.root.as_ref()?, label.disk))));
    let mut rooted: Vec<(&Found, &Arc<Root>, DiskId)> = rooted.collect();
    rooted.sort_by_key(|(_, root, _)| std::cmp::Reverse(root.history.rank()));
    let judge = |first: &(&Found, &Arc<Root>, DiskId), second: &(&Found, &Arc<Root>, DiskId)| {
        fork::compare(side_of(first.1, &first.2), side_of(second.1, &second.2))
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
            (!one.1.is_member(other.2) || !other.1.is_voter(other.2)) && one.1.history.rank() > other.1.history.rank()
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

pub fn side_of<'a>(root: &'a Root, disk: &'a DiskId) -> Side<'a> {
    Side { history: &root.history, sent_to: &root.sent_to, disks: std::slice::from_ref(disk) }
}

/// The highest epoch that any mount has announced to these disks.
pub fn highest_promise(found: &[Found]) -> MountEpoch {
    found.iter().filter_map(Found::label).map(|(_, entry)| entry.promised).max().unwrap_or_default()
}
