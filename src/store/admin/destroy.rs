//! Removing a volume's files from its disks, whether or not it could still be mounted.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::label::VolumeId;
use crate::disk::{Host, Lane, names};
use crate::error::{Result, refuse};
use crate::options::Options;
use crate::store::format::shard;
use crate::store::members::Device;
use crate::store::members::election::choose_volume;
use crate::store::members::examine::{self, Content, Found, examine, examine_given};

pub fn is_shard_name(name: &str) -> bool {
    shard::number_in_name(name).is_some()
}

/// Disks that all belong to one volume.
pub struct Doomed {
    pub volume: VolumeId,
    found: Vec<Found>,
    /// Directories that hold shards, with no label to say whose.
    pub unknown: Vec<PathBuf>,
}

impl Doomed {
    /// Directories with nothing of any volume in them are passed over, so an attempt that was cut short can be repeated.
    pub fn find(host: &Arc<dyn Host>, dirs: &[PathBuf]) -> Result<Doomed> {
        let mut found = examine_given(host, dirs, &Options::default())?;
        let volume = choose_volume(&found)?;
        let hides_one =
            |one: &&Found| one.disks_below().iter().any(|it| it.label.is_some_and(|it| it.volume == volume));
        if let Some(above) = found.iter().find(hides_one) {
            refuse!("{}; give that directory, or leave it out. Nothing was removed", above.excuse());
        }
        let has_shards =
            |one: &Found| matches!(one.drive.submit(Lane::Write, |_, dir| Ok(shard::any_in(dir))).wait(), Ok(true));
        let unlabelled = found.extract_if(.., |one| matches!(one.content, Ok(Content::Unlabelled { .. })));
        let unknown = unlabelled.filter(has_shards).map(|one| one.drive.path().to_owned()).collect();
        Doomed { volume, found, unknown }.checked()
    }

    fn checked(self) -> Result<Doomed> {
        match self.found.iter().find(|one| !one.belongs_to(self.volume)) {
            Some(other) => {
                refuse!("{}; list only the disks of the volume to destroy. Nothing was removed", other.excuse())
            }
            None => Ok(self),
        }
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.found.iter().map(|one| one.drive.path())
    }

    pub fn destroy(self, host: &dyn Host) -> Result<()> {
        examine::lock(host, &Vec::from_iter(self.found.iter().map(|one| &one.drive)))?;
        // They may have changed while the owner was asked.
        let locked = Doomed { found: examine(self.found.into_iter().map(|one| one.drive)), ..self }.checked()?;
        for one in &locked.found {
            let Some((label, entry)) = one.label() else { continue };
            let erased = Device::new(one.drive.clone(), label, entry.clone()).erase();
            let is_labelled = one
                .drive
                .submit(Lane::Write, |_, dir| Ok(dir.length(names::LABEL).or(dir.length(names::ROOTS)).is_ok()));
            if erased.wait().is_err() || !matches!(is_labelled.wait(), Ok(false)) {
                refuse!("{} could not be wiped; check that it is writable, and run this again", one.name());
            }
        }
        Ok(())
    }
}
