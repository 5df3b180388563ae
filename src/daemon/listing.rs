//! Keeping the config file right as disks join and leave, and as the volume is encrypted.
//!
//! Listing too much is harmless, and listing too little can stop the next mount. So a directory is
//! listed before it joins, and unlisted only once a durable root has no more use for its disk. No
//! other entry is touched, and no glob.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::config::{self, ConfigFile, edit};
use super::mounts::MountTable;
use super::settings::Settings;
use super::{globs, paths};
use crate::disk::label::DiskId;
use crate::status::DiskState;
use crate::text::escape_path;
use crate::volume::Volume;

pub struct Listing {
    volume: Arc<Volume>,
    file: Option<PathBuf>,
    /// The disks that the mount was given.
    given: Vec<PathBuf>,
    mountpoint: PathBuf,
    /// Where each disk that the volume needs was last seen. Held for a whole edit.
    known: Mutex<BTreeMap<DiskId, PathBuf>>,
}

/// What the next mount will be given.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Listed {
    /// The config file, escaped to plain text, if the volume was mounted from one.
    pub file: Option<String>,
    /// Paths and globs.
    pub entries: Vec<OsString>,
    /// Why the file cannot be edited.
    pub obstacle: Option<String>,
}

impl Listing {
    /// Call this before the volume's jobs start, since one may end at once.
    pub fn new(volume: &Arc<Volume>, settings: &Settings) -> Listing {
        let roster = volume.roster();
        let mut known: BTreeMap<_, _> = roster.iter().filter_map(|(id, path)| Some((*id, path.clone()?))).collect();
        // No root says where a replaced disk was. If it is dead and a mount has ended since, only
        // its entry is left, which is known by being the one that leads to no disk.
        let unplaced = Vec::from_iter(roster.keys().filter(|id| !known.contains_key(id)));
        let is_away = |state| matches!(state, DiskState::Missing | DiskState::Failed);
        if !unplaced.is_empty() && !volume.status().disks.iter().any(|disk| is_away(disk.state)) {
            let is_unused = |entry: &&PathBuf| !globs::is_glob(entry) && !known.values().any(|path| path == *entry);
            let unused = Vec::from_iter(settings.disks.iter().filter(is_unused).cloned());
            if unused.len() == unplaced.len() {
                known.extend(unplaced.into_iter().copied().zip(unused));
            }
        }
        Listing {
            volume: volume.clone(),
            file: settings.config.clone(),
            given: settings.disks.clone(),
            mountpoint: settings.mountpoint.clone(),
            known: Mutex::new(known),
        }
    }

    pub fn describe(&self) -> Listed {
        self.follow();
        let _no_edit = self.known.lock();
        let (entries, obstacle) = match self.file.as_deref().map(|file| self.read(file)) {
            Some(Ok((file, settings))) => {
                (settings.disks, edit::open(&file.bytes).and_then(|_| file.check_replaceable()).err())
            }
            Some(Err(error)) => (self.given.clone(), Some(error)),
            None => (self.given.clone(), None),
        };
        Listed {
            file: self.file.as_deref().map(escape_path),
            entries: entries.into_iter().map(OsString::from).collect(),
            obstacle: obstacle.map(|error| format!("{error:#}")),
        }
    }

    /// Lists `dirs`, and then lets `join` make members of them. A file that cannot be edited stops
    /// nothing, since the job may be urgent.
    pub fn admit<T>(&self, dirs: &[PathBuf], join: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut known = self.known.lock();
        self.catch_up(&mut known);
        let mut added = Vec::new();
        let edit = self.rewrite(|mut bytes, entries| {
            added = paths::unmatched(entries, dirs, &self.mountpoint)?;
            for dir in &added {
                bytes = edit::add(&bytes, dir)?;
            }
            Ok(bytes)
        });
        let outcome = join();
        let roster = self.volume.roster();
        let has_joined = |dir: &PathBuf| roster.values().flatten().any(|path| path == dir);
        match edit {
            Err(error) => log::warn!("{error:#}; list the new disks there yourself"),
            Ok(Some(edit)) if outcome.is_err() && !added.iter().any(has_joined) => self.undo(edit),
            Ok(_) => added.iter().for_each(|dir| log::info!("added {} to the config file", escape_path(dir))),
        }
        // `replace` can also find a disk again at a new path.
        let has_moved = |id| roster.get(id).is_some_and(|now| now.as_ref().is_some_and(|now| dirs.contains(now)));
        let left = Vec::from_iter(known.iter().filter(|(id, _)| has_moved(*id)).map(|(_, path)| path.clone()));
        self.catch_up(&mut known);
        self.unlist(&left, &known);
        outcome
    }

    /// For a volume that has just got its key.
    pub fn require_key(&self) {
        let _no_edit = self.known.lock();
        if let Err(error) = self.rewrite(|bytes, _| edit::require_key(&bytes)) {
            log::warn!("{error:#}; add `encrypted = true` to it yourself");
        }
    }

    /// Unlists the disks that have left. Touches no file unless one has.
    pub fn follow(&self) {
        self.catch_up(&mut self.known.lock());
    }

    fn catch_up(&self, known: &mut BTreeMap<DiskId, PathBuf>) {
        let roster = self.volume.roster();
        let left = Vec::from_iter(known.extract_if(.., |id, _| !roster.contains_key(id)).map(|(_, path)| path));
        known.extend(roster.into_iter().filter_map(|(id, path)| Some((id, path?))));
        self.unlist(&left, known);
    }

    /// Spares an entry that leads to another disk now.
    fn unlist(&self, left: &[PathBuf], known: &BTreeMap<DiskId, PathBuf>) {
        if left.is_empty() {
            return;
        }
        let mut removed = Vec::new();
        let edit = self.rewrite(|mut bytes, entries| {
            let table = MountTable::read()?;
            let real = |path: &PathBuf| paths::resolve(path, &table, Some(&self.mountpoint));
            let (left, needed) = (Vec::from_iter(left.iter().map(real)), Vec::from_iter(known.values().map(real)));
            for (index, entry) in entries.iter().enumerate().rev() {
                if left.contains(&real(entry)) && !needed.contains(&real(entry)) {
                    bytes = edit::remove(&bytes, index)?;
                    removed.push(escape_path(entry));
                }
            }
            Ok(bytes)
        });
        match edit {
            Ok(_) => removed.iter().for_each(|entry| log::info!("removed {entry} from the config file")),
            Err(error) => log::warn!("{error:#}; unlist the disks that have left yourself"),
        }
    }

    /// `None` if there is no file, or nothing to change.
    fn rewrite(&self, change: impl FnOnce(Vec<u8>, &[PathBuf]) -> Result<Vec<u8>>) -> Result<Option<Edit>> {
        let Some(path) = &self.file else { return Ok(None) };
        let rewrite = || {
            let (file, settings) = self.read(path)?;
            let after = change(file.bytes.clone(), &settings.disks)?;
            if after == file.bytes {
                return Ok(None);
            }
            file.replace(&after)?;
            anyhow::Ok(Some(Edit { before: file.bytes, after }))
        };
        rewrite().with_context(|| format!("cannot edit {}", escape_path(path)))
    }

    fn undo(&self, edit: Edit) {
        if let Err(error) = self.rewrite(|now, _| Ok(if now == edit.after { edit.before } else { now })) {
            log::warn!("{error:#}; it lists a directory that was refused");
        }
    }

    /// Reads the file anew each time, since its owner may have changed it.
    pub fn read(&self, path: &Path) -> Result<(ConfigFile, Settings)> {
        let file = ConfigFile::read(path, &self.mountpoint)?;
        let settings = config::from_bytes(&file.bytes).context("it has a mistake")?;
        let ours = Vec::from_iter(self.volume.roster().into_values().flatten());
        let is_ours = settings.disks.iter().any(|entry| self.given.contains(entry))
            || paths::unmatched(&settings.disks, &ours, &self.mountpoint)?.len() < ours.len();
        ensure!(is_ours, "it no longer lists any disk of this volume");
        Ok((file, settings))
    }
}

/// A file's bytes on either side of a change.
struct Edit {
    before: Vec<u8>,
    after: Vec<u8>,
}
