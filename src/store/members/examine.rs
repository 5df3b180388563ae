//! Finding out what a directory holds, and claiming it. Nothing here writes.

use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::device::read_file;
use crate::disk::label::{Label, VolumeId};
use crate::disk::record::Unusable;
use crate::disk::search::Sighting;
use crate::disk::{BLOCK, Drive, Fault, Host, Lane, Lock, Pending, names};
use crate::error::{Result, refuse};
use crate::options::Options;
use crate::store::format::ring::{ROOTS_BYTES, RingEntry};
use crate::store::format::root::Root;
use crate::store::format::shard;
use crate::store::ids::DISKS_MAX;
use crate::text::{escape, escape_path};

/// Long enough for a daemon to notice that it was unmounted, and say that it is closing.
const IN_USE_PATIENCE: Duration = Duration::from_secs(3);
const CLOSING_PATIENCE: Duration = Duration::from_secs(600);
/// Some of the directories given may be empty mount points or strangers.
const DIRS_MAX: usize = 4 * DISKS_MAX;

#[derive(Clone, Debug)]
pub enum Content {
    /// It has no label. These are one of its entries, and one that a member would not have.
    Unlabelled {
        any: Option<String>,
        foreign: Option<String>,
        /// What may have been meant, such as `DIR/blrcfs`.
        below: Vec<Sighting>,
    },
    Newer(u32),
    /// It has the label of an encrypted volume, and a root that denies it.
    FalselyPlain,
    Labelled {
        label: Label,
        entry: RingEntry,
        /// The roots of all its entries.
        ring: Vec<Arc<Root>>,
    },
}

pub struct Found {
    pub drive: Drive,
    pub content: Result<Content, Fault>,
}

impl Found {
    pub fn name(&self) -> String {
        escape_path(self.drive.path())
    }

    pub fn label(&self) -> Option<(Label, &RingEntry)> {
        match &self.content {
            Ok(Content::Labelled { label, entry, .. }) => Some((*label, entry)),
            _ => None,
        }
    }

    pub fn ring(&self) -> &[Arc<Root>] {
        if let Ok(Content::Labelled { ring, .. }) = &self.content { ring } else { &[] }
    }

    pub fn belongs_to(&self, volume: VolumeId) -> bool {
        self.label().is_some_and(|(label, _)| label.volume == volume)
    }

    pub fn disks_below(&self) -> &[Sighting] {
        if let Ok(Content::Unlabelled { below, .. }) = &self.content { below } else { &[] }
    }

    fn names_below(&self) -> String {
        let names = Vec::from_iter(self.disks_below().iter().take(DISKS_MAX).map(|disk| escape_path(&disk.path)));
        names.join(" and ")
    }

    /// Why it is not a disk of the volume that is being mounted.
    pub fn excuse(&self) -> String {
        let name = self.name();
        match &self.content {
            Err(fault) if fault.is_missing() => format!("{name} does not exist"),
            Err(fault) => format!("{name} cannot be read: {fault}"),
            Ok(Content::Unlabelled { any: None, .. }) => format!("{name} is empty, so its disk may not be mounted"),
            Ok(Content::Unlabelled { below, .. }) if !below.is_empty() => {
                format!("{name} has no blrcfs label, but there is one in {}", self.names_below())
            }
            Ok(Content::Unlabelled { .. }) => format!("{name} has no blrcfs label"),
            Ok(Content::FalselyPlain) => format!(
                "{name} claims that the volume is not encrypted, so it is refused. If `encrypt` was cut short, mount without a key. Otherwise it has been tampered with; empty it and `blrcfs replace` it"
            ),
            Ok(Content::Newer(version)) => format!(
                "{name} was written by a newer blrcfs (format {version}, with features that this one does not know); upgrade blrcfs to use it"
            ),
            Ok(Content::Labelled { label, .. }) => format!("{name} belongs to another volume ({})", label.volume),
        }
    }

    /// Refuses unless the directory is empty, or holds only what an interrupted attempt to add it
    /// to this volume left there.
    pub fn check_vacant(&self, volume: Option<VolumeId>) -> Result<()> {
        let name = self.name();
        match &self.content {
            Ok(Content::Unlabelled { any: None, .. }) => Ok(()),
            Ok(Content::Unlabelled { foreign: None, .. }) if volume.is_some() && !has_data(&self.drive) => Ok(()),
            Ok(Content::Labelled { label, .. }) if Some(label.volume) == volume && !has_data(&self.drive) => Ok(()),
            Ok(Content::Unlabelled { below, .. }) if !below.is_empty() => refuse!(
                "{name} is not empty: it has a disk of a blrcfs volume in {}; `blrcfs find` prints a config that mounts that volume. For a new disk, use an empty directory",
                self.names_below()
            ),
            Ok(Content::Unlabelled { any: Some(entry), .. }) => {
                refuse!("{name} is not empty (it holds `{entry}`); use an empty directory, such as a new one inside it")
            }
            Ok(Content::Labelled { label, .. }) if Some(label.volume) == volume => {
                refuse!("{name} holds a former disk of this volume; empty it first, or use another directory")
            }
            Ok(_) => refuse!(
                "{name} already belongs to a blrcfs volume; mount that, or empty the directory if its data is not needed"
            ),
            Err(fault) if fault.is_missing() => {
                refuse!("{name} does not exist; mount its disk, or make the directory first")
            }
            Err(fault) if fault.kind == ErrorKind::NotADirectory => {
                refuse!("{name} is not a directory; give the directory where the disk is mounted")
            }
            Err(fault) => refuse!("{name} cannot be read: {fault}; check the disk and the directory's permissions"),
        }
    }
}

fn has_data(drive: &Drive) -> bool {
    let listing = drive.submit(Lane::Background, |_, dir| Ok(dir.list(names::SHARDS)?));
    listing.wait().map_or_else(
        |fault| !fault.is_missing(),
        |shards| !shards.iter().all(|name| shard::is_catalog(name.as_bytes())),
    )
}

fn start_examining(drive: &Drive) -> Pending<Content> {
    drive.submit(Lane::Background, |drive, dir| {
        let mut entries = dir.list(names::TOP)?;
        entries.retain(|name| name != "lost+found");
        entries.sort();
        let read = |name: &str, limit| {
            if entries.iter().any(|entry| entry == name) {
                read_file(drive, dir, name, limit)
            } else {
                Ok(Default::default())
            }
        };
        let (label, roots) = match (read(names::LABEL, BLOCK), read(names::ROOTS, ROOTS_BYTES)) {
            // Without its roots a disk would vote as if it had never seen any.
            (_, Err(fault)) => return Err(fault),
            (label, Ok(roots)) => (label.unwrap_or_default(), roots),
        };
        let label = match (Label::decode(&label), Label::decode(&roots)) {
            (Err(Unusable::Newer(version)), _) | (_, Err(Unusable::Newer(version))) => {
                return Ok(Content::Newer(version));
            }
            (Ok(label), _) | (_, Ok(label)) => label,
            _ => {
                let foreign = entries.iter().find(|entry| !entry.to_str().is_some_and(names::is_ours));
                let show = |entry: &std::ffi::OsString| escape(entry.as_bytes());
                return Ok(Content::Unlabelled {
                    any: foreign.or(entries.first()).map(show),
                    foreign: foreign.map(show),
                    below: foreign.map_or(Vec::new(), |_| dir.disks_below()),
                });
            }
        };
        let entries = match RingEntry::all(&label, &roots) {
            Err(Unusable::Newer(version)) => return Ok(Content::Newer(version)),
            entries => entries.unwrap_or_default(),
        };
        let entry = entries.first().map_or(RingEntry::none(label.disk), |(entry, _)| entry.clone());
        Ok(Content::Labelled { label, entry, ring: entries.into_iter().filter_map(|(entry, _)| entry.root).collect() })
    })
}

fn finish_examining(content: &Pending<Content>) -> Found {
    Found { drive: content.drive().clone(), content: content.wait().cloned().map_err(Fault::clone) }
}

pub fn examine(drives: impl IntoIterator<Item = Drive>) -> Vec<Found> {
    let started: Vec<_> = drives.into_iter().map(|drive| start_examining(&drive)).collect();
    started.iter().map(finish_examining).collect()
}

/// The same for disks that may have to spin up first.
pub fn wake_and_examine(host: &Arc<dyn Host>, dirs: &[PathBuf], options: &Options) -> Vec<Found> {
    let drives = Vec::from_iter(dirs.iter().map(|dir| Drive::new(host, dir, options)));
    Drive::wake_with(&drives, start_examining).iter().map(finish_examining).collect()
}

/// Examines directories that a user named, none of which may be another or lie inside one.
pub fn examine_given(host: &Arc<dyn Host>, dirs: &[PathBuf], options: &Options) -> Result<Vec<Found>> {
    if dirs.len() > DIRS_MAX {
        refuse!("{} directories were given, and a volume has at most {DISKS_MAX} disks; list only its own", dirs.len());
    }
    let found = wake_and_examine(host, dirs, options);
    for (at, one) in found.iter().enumerate().filter(|(_, one)| one.content.is_ok()) {
        for earlier in found[..at].iter().filter(|earlier| earlier.content.is_ok()) {
            check_apart(&earlier.drive, &one.drive)?;
        }
    }
    Ok(found)
}

pub fn is_same_directory(first: &Drive, second: &Drive) -> bool {
    let (first, second) = (first.site(), second.site());
    (first.device, first.identity) == (second.device, second.identity)
}

pub fn check_apart(first: &Drive, second: &Drive) -> Result<()> {
    let names = (escape_path(first.path()), escape_path(second.path()));
    if is_same_directory(first, second) {
        refuse!("{} and {} are the same directory, given twice; name each disk once", names.0, names.1);
    }
    let (first, second) = (&first.site().real_path, &second.site().real_path);
    if first.starts_with(second) || second.starts_with(first) {
        refuse!("one of {} and {} lies inside the other; give each disk a directory of its own", names.0, names.1);
    }
    Ok(())
}

pub fn try_lock(drive: &Drive) -> Result<Lock, Fault> {
    drive.submit(Lane::Background, |_, dir| Ok(dir.lock()?)).wait().copied().map_err(Fault::clone)
}

/// Takes the directories' locks in order, waiting for a daemon that is on its way out. A disk that cannot
/// even be locked is failed. So is one that such a daemon still hangs on once it has let go of most.
pub fn lock(host: &dyn Host, drives: &[&Drive]) -> Result<()> {
    let (start, mut left, mut taken) = (host.uptime(), Vec::from(drives), 0);
    let (mut last_closing, mut last_without_most) = (start, start);
    loop {
        let (now, mut still) = (host.uptime(), Vec::new());
        let mut is_in_use = false;
        for drive in left {
            // Going on past one that is in use would let two mounts each get half.
            match if is_in_use { Ok(Lock::InUse) } else { try_lock(drive) } {
                Ok(Lock::Taken) => taken += 1,
                Err(fault) => drive.fail(fault),
                Ok(busy) => {
                    is_in_use = busy == Lock::InUse;
                    last_closing = if is_in_use { last_closing } else { now };
                    still.push(drive);
                }
            }
        }
        left = still;
        let Some(first) = left.first() else { return Ok(()) };
        if is_in_use || taken * 2 <= drives.len() {
            last_without_most = now;
        } else if now > last_without_most + IN_USE_PATIENCE {
            let fault = Fault::new(ErrorKind::TimedOut, "the last daemon is still waiting for it to answer");
            left.iter().for_each(|drive| drive.fail(fault.clone()));
            return Ok(());
        }
        if now > (last_closing + IN_USE_PATIENCE).min(start + CLOSING_PATIENCE) {
            refuse!(
                "{} is in use by another blrcfs process; unmount the volume first. If it was killed, it ends once its disks answer. If none is running, `lslocks` shows what has locked the directory",
                escape_path(first.path())
            );
        }
        host.sleep(Duration::from_millis(20));
    }
}
