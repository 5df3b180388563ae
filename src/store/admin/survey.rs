//! Sorting directories into volumes by their labels and roots. Nothing here locks or writes.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use crate::disk::Host;
use crate::disk::label::{DiskId, VolumeId};
use crate::options::Options;
use crate::store::format::root::{Role, Root};
use crate::store::ids::Element;
use crate::store::members::election::{Offer, choose_root, side_of};
use crate::store::members::examine::{Found, is_same_directory, wake_and_examine};
use crate::store::members::fork::{self, Verdict};

#[derive(Debug, serde::Serialize)]
pub struct Surveyed {
    pub volume: String,
    /// What a mount should be given.
    #[serde(skip)]
    pub dirs: Vec<PathBuf>,
    /// Disks by their indexes.
    pub missing: Vec<usize>,
    pub stale: Vec<usize>,
    /// A mount needs a key.
    pub locked: bool,
    pub notices: Vec<String>,
}

/// Also says what is wrong with each directory that is part of none. The disks of a volume that `is_served` may be
/// read between two commits, so none of them counts as stale.
pub fn survey(
    host: &Arc<dyn Host>,
    dirs: &[PathBuf],
    mut is_served: impl FnMut(&str, &[PathBuf]) -> bool,
) -> (Vec<Surveyed>, Vec<String>) {
    let found = wake_and_examine(host, dirs, &Options::default());
    found.iter().for_each(|one| one.drive.release());
    let (mut by_volume, mut excuses) = (BTreeMap::<VolumeId, Vec<Found>>::new(), Vec::new());
    for one in found {
        match one.label() {
            Some((label, _)) => by_volume.entry(label.volume).or_default().push(one),
            None => excuses.push(one.excuse()),
        }
    }
    let mut volumes = Vec::new();
    for mut rest in by_volume.into_values() {
        let first = volumes.len();
        while !rest.is_empty() {
            let side = take_side(&mut rest);
            match choose_root(&side) {
                Ok(root) => volumes.push(describe(&root, side, &mut is_served)),
                Err(error) => excuses.push(error.to_string()),
            }
        }
        if let sides @ [_, _, ..] = &mut volumes[first..] {
            let notice = "the disks of this volume have diverged: each group was written without the others, and they cannot be merged. Look at each with `-o ro` before you choose one";
            sides.iter_mut().for_each(|side| side.notices.insert(0, notice.into()));
        }
    }
    (volumes, excuses)
}

/// All of them, unless they have diverged. Then the newest, and those that agree with it.
fn take_side(found: &mut Vec<Found>) -> Vec<Found> {
    let newest = found.iter().filter_map(Offer::of).max_by_key(|offer| offer.root.history.rank());
    let Some((newest, disk)) = newest.filter(|_| choose_root(found).is_err()).map(|it| (it.root.clone(), it.disk))
    else {
        return std::mem::take(found);
    };
    let agrees = |one: &mut Found| {
        Offer::of(one).is_none_or(|Offer { root, disk: other, .. }| {
            *root == newest || fork::compare(side_of(&newest, &disk), side_of(root, &other)) == Verdict::First
        })
    };
    found.extract_if(.., agrees).collect()
}

fn describe(root: &Root, mut found: Vec<Found>, is_served: &mut impl FnMut(&str, &[PathBuf]) -> bool) -> Surveyed {
    let id_of = |one: &Found| one.label().map(|(label, _)| label.disk);
    let is_current = |one: &Found| Offer::of(one).is_some_and(|own| own.root.history == root.history);
    // Of two copies, a mount would choose the same one.
    found.sort_by_cached_key(|one| {
        let member = root.members.values().find(|member| Some(member.disk) == id_of(one));
        let is_original = member.map(|member| (member.was_last_in(&one.drive), member.was_last_at(one.drive.path())));
        let rank = Offer::of(one).map(|own| own.root.history.rank());
        (Reverse((is_current(one), rank, is_original)), one.drive.path().to_owned())
    });
    let (mut kept, mut seen, mut notices) = (Vec::<&Found>::new(), Vec::<&Found>::new(), Vec::new());
    for one in &found {
        // A bind mount shows a directory twice.
        let is_alias = seen.iter().any(|other| is_same_directory(&one.drive, &other.drive));
        seen.push(one);
        let Some(id) = id_of(one).filter(|_| !is_alias) else { continue };
        let is_read = root.outgoing.contains(&id) || root.members.values().any(|it| it.predecessors.contains(&id));
        match kept.iter().find(|other| id_of(other) == Some(id)) {
            Some(other) => notices.push(format!("{} is a copy of {}, and is left out", one.name(), other.name())),
            None if root.is_member(id) || is_read => kept.push(one),
            None => notices.push(format!("{} was replaced or removed, and is left out", one.name())),
        }
    }
    let mut dirs = Vec::from_iter(kept.iter().map(|one| one.drive.path().to_owned()));
    dirs.sort();
    let (volume, mut missing, mut stale, mut lacking) = (root.volume.to_string(), Vec::new(), Vec::new(), 0);
    let is_served = is_served(&volume, &dirs);
    for (&index, member) in &root.members {
        let (is_voter, number) = (member.role.votes(), index.get());
        match kept.iter().find(|one| id_of(one) == Some(member.disk)) {
            None => {
                missing.push(number);
                lacking += usize::from(is_voter);
                let noun = match member.role {
                    Role::Spare => "the spare disk",
                    Role::Ssd => "the SSD that is disk",
                    Role::Data | Role::Leaving => "disk",
                };
                notices.push(format!("{noun} {index} is missing; it was last at {}", member.path));
            }
            Some(one) if is_voter && !is_served && (member.blank || !is_current(one)) => {
                stale.push(number);
                notices.push(format!("disk {index} ({}) is stale, and catches up after the mount", one.name()));
            }
            Some(_) => {}
        }
    }
    let is_awaited = |old: &DiskId| {
        root.recovery.whole_predecessors.contains_key(old) && kept.iter().all(|one| id_of(one) != Some(*old))
    };
    let orphaned = Vec::from_iter(root.members.iter().filter(|(_, member)| member.predecessors.iter().any(is_awaited)));
    for (index, _) in &orphaned {
        notices.push(format!("the old disk that disk {index} is being filled from is missing"));
    }
    let tolerates = root.code.code().map_or(0, |code| code.distance().saturating_sub(1));
    if lacking > 0 || !orphaned.is_empty() {
        let are_too_few = lacking + stale.len() > tolerates || lacking * 2 >= root.voter_ids().len();
        let outlook = match are_too_few {
            true => "these may be too few to mount, or to write; mount the filesystems of the others, and search again",
            false => {
                "the volume mounts without what is missing, but degraded; mount those filesystems first if you can"
            }
        };
        notices.push(outlook.into());
    }
    Surveyed { volume, dirs, missing, stale, locked: root.encryption.is_some(), notices }
}
