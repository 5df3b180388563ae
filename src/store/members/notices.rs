//! Why directories are not in use, for `status` and the log.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::examine::Found;
use crate::disk::Drive;
use crate::disk::label::DiskId;
use crate::locks::Mutex;
use crate::store::format::code::shorten;
use crate::text::escape_path;

pub struct Notices {
    /// The empty path stands for the whole volume.
    by_path: Mutex<BTreeMap<PathBuf, String>>,
    /// By a directory that was given, the disks that lie beneath it.
    below: Mutex<BTreeMap<PathBuf, Vec<(DiskId, PathBuf)>>>,
    is_logged: bool,
}

impl Notices {
    pub fn new(is_logged: bool) -> Notices {
        Notices { by_path: Mutex::default(), below: Mutex::default(), is_logged }
    }

    pub fn all(&self) -> Vec<String> {
        self.by_path.lock().values().cloned().collect()
    }

    pub fn about(&self, path: &Path) -> Option<String> {
        self.by_path.lock().get(path).cloned()
    }

    pub fn note_disks_below(&self, found: &Found) {
        let disks = found.disks_below().iter().filter_map(|disk| Some((disk.label?.disk, disk.path.clone())));
        self.below.lock().insert(found.drive.path().into(), disks.collect());
    }

    /// Where the disk is, if the directory above it was given in its place.
    pub fn found_at(&self, disk: DiskId) -> Option<String> {
        self.below.lock().values().flatten().find(|(id, _)| *id == disk).map(|(_, path)| escape_path(path))
    }

    pub fn post(&self, path: &Path, notice: String) {
        let earlier = self.by_path.lock().insert(path.into(), notice.clone());
        if earlier.as_ref() != Some(&notice) && self.is_logged {
            log::warn!("{notice}");
        }
    }

    /// Lets go of the drive, and says why.
    pub fn ignore(&self, drive: &Drive, notice: String) {
        drive.release();
        self.post(drive.path(), notice);
    }

    pub fn withdraw(&self, path: &Path) {
        self.by_path.lock().remove(path);
    }

    /// The same for a path as a root records it.
    pub fn withdraw_shown_as(&self, shown: &str) {
        self.by_path.lock().retain(|path, _| shorten(&escape_path(path)) != shown);
    }
}
