//! Volumes that are encrypted from the start or on the way, and their keys.

use super::{Run, Step};
use crate::crypto::Secret;
use crate::sim::machine::path_of;
use crate::sim::rig::{CIPHERS, MARKER};

impl Run {
    pub(super) fn give_key_command(&mut self) -> Step {
        let Some(secret) = self.rig.secret.clone().filter(|_| !self.ledger.excuses().writes) else { return Ok(()) };
        let volume = self.rig.volume().clone();
        // The first slot is the run's own.
        let (what, outcome) = match volume.slots().map(|slots| self.rng.choice(slots.into_iter().skip(1))) {
            Err(_) => ("encryptions", volume.upkeep.encrypt(&secret, CIPHERS[self.rng.usize(..2)]).map(drop)),
            Ok(Some(slot)) if self.rng.bool() => ("keys removed", volume.upkeep.remove_key(slot.slot)),
            Ok(_) => ("keys added", volume.upkeep.add_key(&secret, Some(&Secret::from_saved(b"another"))).map(drop)),
        };
        self.judge_command(what, outcome)
    }

    /// For a volume that has been healed, and has no job left.
    pub(super) fn audit_secrecy(&mut self) {
        let status = self.rig.status();
        if status.cipher.is_some() {
            assert!(status.encrypted, "{status:#?}");
            // A cache that the job was not given must be cleared by the first mount that is.
            if let Some(disk) = self.cache {
                self.bring_back(disk);
                self.rig.options.catalog_cache = Some(path_of(disk));
                self.rig.unmount();
                self.rig.mount();
                self.workload.lock().check_everything(self.rig.fs());
                self.workload.lock().restart(self.rig.tree());
                self.rig.finish_chores();
            }
            let disks = self.ledger.members.iter().chain(&self.ledger.ssds).map(|member| member.disk);
            // The second is in every plain batch of the catalog.
            disks.chain(self.cache).for_each(|disk| self.rig.assert_lacks(disk, &[MARKER.as_bytes(), b"BLRCFS-B"]));
            self.count("encrypted runs");
        }
    }
}
