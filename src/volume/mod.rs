//! One volume, put together: what the daemon and the commands talk to.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::code::Code;
use crate::disk::Host;
use crate::error::Result;
use crate::fs::Fs;
use crate::options::Options;
use crate::status::{JobState, Status};

pub struct Volume;

/// Every path given to these functions is absolute. Each refuses duplicates, nested, used and
/// non-empty directories by itself, with a message that names the directory and the remedy.
impl Volume {
    /// Makes a volume whose root directory belongs to `owner` (uid, gid). Disks that share a
    /// device are named in the notices.
    pub fn create(
        _host: &Arc<dyn Host>,
        _dirs: &[PathBuf],
        _code: Code,
        _owner: (u32, u32),
    ) -> Result<Status> {
        todo!()
    }
    /// The id of the volume on these directories, and whether a daemon is serving it.
    pub fn identify(_host: &Arc<dyn Host>, _dirs: &[PathBuf]) -> Result<(String, bool)> {
        todo!()
    }
    /// Waits for a daemon that is closing these disks, and refuses if one is serving them.
    /// Directories that are not members now are named in the notices and watched. A minority
    /// opens read-only.
    pub fn open(
        _host: &Arc<dyn Host>,
        _dirs: &[PathBuf],
        _options: Options,
    ) -> Result<Arc<Volume>> {
        todo!()
    }
    /// Starts the threads that commit, watch the disks and run jobs.
    pub fn start(self: &Arc<Self>) {
        todo!()
    }
    /// Also watches these directories for members that are away.
    pub fn watch(&self, _dirs: &[PathBuf]) {
        todo!()
    }
    pub fn fs(&self) -> &Arc<Fs> {
        todo!()
    }
    pub fn is_read_only(&self) -> bool {
        todo!()
    }
    /// Answers within about a second whatever the disks do. Cheap, and wakes no disk.
    pub fn status(&self) -> Status {
        todo!()
    }
    /// False if a background thread has died or stopped making rounds.
    pub fn is_alive(&self) -> bool {
        todo!()
    }
    /// Stops the threads, makes everything durable and frees the disks.
    pub fn close(&self) -> Result<()> {
        todo!()
    }

    /// Each of these records a job durably, and returns its id. A disk is a path or an index.
    pub fn scrub(&self) -> Result<u64> {
        todo!()
    }
    pub fn replace(&self, _old: &DiskName, _new: &Path) -> Result<u64> {
        todo!()
    }
    /// Spares need no job.
    pub fn add(&self, _dirs: &[PathBuf], _spare: bool) -> Result<Option<u64>> {
        todo!()
    }
    pub fn remove(&self, _disk: &DiskName) -> Result<u64> {
        todo!()
    }
    pub fn recode(&self, _code: Code) -> Result<u64> {
        todo!()
    }
    /// Works for a job that waits behind another, too.
    pub fn job(&self, _id: u64) -> Option<JobState> {
        todo!()
    }
    /// These act on the job that `status` shows.
    pub fn pause(&self) -> Result<()> {
        todo!()
    }
    pub fn resume(&self) -> Result<()> {
        todo!()
    }
    pub fn cancel(&self) -> Result<()> {
        todo!()
    }
}

#[derive(Clone, Debug)]
pub enum DiskName {
    Index(usize),
    Path(PathBuf),
}
