//! Whether this mount writes, and changing that while it is mounted.
//!
//! A mount that has never written is held to the rules of a fresh one before it starts. One that
//! has written keeps its locks and its epoch while it is read-only, so it only has to carry on.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::admit::Watch;
use super::elect::choose_root;
use super::examine::{Found, examine};
use super::{Store, ones};
use crate::disk::{Drive, Lane};
use crate::error::{Result, refuse};
use crate::text::escape_path;

#[derive(Default)]
pub(super) struct Access {
    read_only: AtomicBool,
    /// What this mount shows lacks pages of the catalog that the disks have not given up.
    is_salvaged: AtomicBool,
    /// Until the mount has an epoch of its own, how many journal records it has replayed.
    replayed: Mutex<Option<usize>>,
}

impl Access {
    pub fn opened_read_only(replayed: usize) -> Access {
        Access { read_only: true.into(), replayed: Mutex::new(Some(replayed)), ..Access::default() }
    }
}

impl Store {
    pub fn is_read_only(&self) -> bool {
        self.access.read_only.load(SeqCst)
    }

    /// Returns once no write is under way, and no file on the disks is open for writing. The caller
    /// has committed everything.
    pub fn forbid_writes(&self) {
        self.access.read_only.store(true, SeqCst);
        let closed: Vec<_> = self.drives().iter().map(Drive::close_records).collect();
        closed.iter().for_each(|closed| _ = closed.wait());
    }

    pub(super) fn note_salvage(&self) {
        self.access.is_salvaged.fetch_or(self.is_read_only(), SeqCst);
    }

    /// A refusal leaves the volume readable. `degraded` lets a minority write.
    pub fn allow_writes(&self, degraded: bool) -> Result<()> {
        if self.options.inspect {
            refuse!(
                "the volume was mounted with `inspect`, so the disks may have changed since; unmount it and mount it again"
            );
        } else if self.options.salvage || self.access.is_salvaged.load(SeqCst) {
            refuse!(
                "this mount shows only what could be salvaged, and writing would give up the rest; unmount, and mount with all the disks"
            );
        }
        let mut watches = self.paths.lock();
        let greet = |watches: &mut [Watch]| {
            watches.iter_mut().for_each(Watch::forget);
            self.greet_all(watches);
        };
        greet(&mut watches);
        let outcome = self.prepare_to_write(&watches, degraded);
        if outcome.is_ok() {
            self.state.write().notices.remove(Path::new(""));
            self.access.read_only.store(false, SeqCst);
            // A read-only mount leaves stray shards alone.
            self.doubt_disks();
        }
        // Now a wiped disk can be taken in, or one that refused the write can be read again.
        greet(&mut watches);
        self.settle_in();
        outcome
    }

    fn prepare_to_write(&self, watches: &[Watch], degraded: bool) -> Result<()> {
        self.check_filesystems()?;
        let mut replayed = self.access.replayed.lock();
        let Some(records) = *replayed else {
            let epoch = self.state().root.history.epoch;
            self.announce(epoch);
            if self.state().check_writable().is_err() {
                refuse!("too few disks can be written; reconnect or fix {}", self.absent());
            }
            return Ok(());
        };
        if !self.decodes() {
            refuse!("too few disks to decode the volume; reconnect {}", self.absent());
        } else if !degraded && !self.state().has_majority() {
            refuse!(
                "no more than half of the disks are here; reconnect {}, or remount with `-o remount,rw,degraded` to write anyway",
                self.absent()
            );
        }
        // Disks that came after the mount may know of changes that it does not show.
        let found = examine(watches.iter().map(|watch| Drive::new(&self.host, watch.path(), &self.options)));
        found.iter().for_each(|one| one.drive.release());
        let is_ours = |one: &Found| one.label().is_some_and(|(label, _)| label.volume == self.volume);
        let ours: Vec<Found> = found.into_iter().filter(is_ours).collect();
        let is_same_root = choose_root(&ours)?.history == self.state().root.history;
        if !is_same_root || self.read_journal().len() > records {
            refuse!("the disks now hold other changes than this mount shows; unmount, and mount with all the disks");
        }
        let promised = ours.iter().filter_map(Found::label).map(|(_, entry)| entry.promised).max();
        self.begin_mount(promised.unwrap_or(0), degraded)?;
        *replayed = None;
        Ok(())
    }

    /// Trying to write would set read-only disks aside, and reads would fail until they were back.
    fn check_filesystems(&self) -> Result<()> {
        let state = self.state();
        let drives: Vec<Drive> = ones(state.root.voters()).filter_map(|slot| state.drive(slot).cloned()).collect();
        drop(state);
        let probe = |drive: &Drive| drive.submit(Lane::Write, |drive, dir| drive.look_over(dir, true));
        let probes: Vec<_> = drives.iter().map(probe).collect();
        let refusals = probes.iter().filter_map(|probe| Some((probe.drive(), probe.wait().err()?)));
        let refusals = Vec::from_iter(refusals.map(|(drive, fault)| format!("{}: {fault}", escape_path(drive.path()))));
        if refusals.len() * 2 > drives.len() {
            refuse!("too few disks can be written ({}); fix them first", refusals.join("; "));
        }
        Ok(())
    }
}
