//! Starting a volume's threads, and turning it read-only and back while it is open. The caller makes one change at a time.

use std::sync::Arc;

use super::Volume;
use crate::error::{Error, Result};
use crate::store::admin;

impl Volume {
    /// Starts the threads that commit, watch the disks and run jobs.
    pub fn start(self: &Arc<Self>) {
        let volume = self.clone();
        self.threads.start(self.store.host(), move |chore| volume.do_chore(chore));
    }

    /// False if a background thread has died or stopped making rounds.
    pub fn is_alive(&self) -> bool {
        self.threads.are_alive(self.store.uptime())
    }

    /// Makes everything durable, and writes nothing more to the disks. Jobs wait. If changes cannot
    /// be saved the volume stays writable, so that it goes on trying.
    pub fn forbid_writes(self: &Arc<Self>) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        self.while_still(|| {
            self.catalog.set_closed(true);
            self.store.with_all_disks(|| self.catalog.mover.seal()).inspect_err(|_| self.catalog.set_closed(false))?;
            // Everything is durable, and what this cannot delete is deleted later.
            let _ = self.catalog.committer.commit_and_purge();
            admin::forbid_writes(&self.store);
            Ok(())
        })
    }

    /// Refuses where a writable mount would be refused. `degraded` lets a minority write.
    pub fn allow_writes(self: &Arc<Self>, degraded: bool) -> Result<()> {
        if !self.is_read_only() {
            return Ok(());
        }
        self.while_still(|| {
            // No change may be accepted until a commit has shown that it can be saved.
            self.catalog.set_closed(true);
            admin::allow_writes(&self.store, degraded)?;
            match self.catalog.committer.commit_changes() {
                // A volume that others have filled commits once there is room.
                Ok(()) | Err(Error::Full) => self.catalog.set_closed(false),
                Err(error) => {
                    admin::forbid_writes(&self.store);
                    return Err(error);
                }
            }
            Ok(())
        })
    }

    /// Runs `change` while no chore and no command is under way.
    fn while_still(self: &Arc<Self>, change: impl FnOnce() -> Result<()>) -> Result<()> {
        let was_started = self.threads.are_started();
        self.upkeep.stop();
        self.threads.stop();
        let outcome = self.upkeep.restart_after(change);
        if was_started {
            self.start();
        }
        outcome
    }
}
