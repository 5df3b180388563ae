//! Why directories are not in use, for `status` and the log.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::disk::Drive;
use crate::locks::Mutex;
use crate::store::format::code::shorten;
use crate::text::escape_path;

pub struct Notices {
    /// The empty path stands for the whole volume.
    by_path: Mutex<BTreeMap<PathBuf, String>>,
    is_logged: bool,
}

impl Notices {
    pub fn new(is_logged: bool) -> Notices {
        Notices { by_path: Mutex::default(), is_logged }
    }

    pub fn all(&self) -> Vec<String> {
        self.by_path.lock().values().cloned().collect()
    }

    pub fn about(&self, path: &Path) -> Option<String> {
        self.by_path.lock().get(path).cloned()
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
