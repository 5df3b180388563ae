//! The commands that an owner gives.

use super::ledger::Member;
use super::{CODES, Run, Step};
use crate::error::{Error, Result};
use crate::fs::{Ino, Kind};
use crate::sim::rig::{MIB, code};
use crate::store::Role;
use crate::volume::DiskName;

const MEMBERS_MAX: usize = 10;

impl Run {
    pub(super) fn give_command(&mut self) -> Step {
        if self.ledger.excuses().writes {
            return Ok(());
        }
        let volume = self.rig.volume().clone();
        let member = self.ledger.members[self.rng.usize(..self.ledger.members.len())];
        let (what, outcome) = match self.rng.u8(..14) {
            0 | 1 => ("scrubs", volume.upkeep.scrub().map(drop)),
            2 | 3 if self.ledger.can_afford(&member) => ("replacements", self.replace(member)),
            4 | 5 if self.ledger.members.len() < MEMBERS_MAX => {
                let dirs = Vec::from_iter((0..self.rng.usize(1..3)).map(|_| self.new_disk()));
                let spare = self.rng.bool();
                log::debug!("add {dirs:?}, spare: {spare}");
                let what = if spare { "spares added" } else { "additions" };
                (what, volume.upkeep.add(&dirs, if spare { Role::Spare } else { Role::Data }).map(drop))
            }
            6 | 7 => {
                log::debug!("remove {member:?}");
                let removed = volume.upkeep.remove(&DiskName::Index(member.index));
                ("removals", removed.map(drop))
            }
            8 => {
                let code = code(CODES[self.rng.usize(..CODES.len())]);
                if self.ledger.unsound() >= code.distance() {
                    return Ok(());
                }
                log::debug!("recode to {code:?}");
                self.ledger.distance = self.ledger.distance.min(code.distance());
                ("recodes", volume.upkeep.recode(code).map(drop))
            }
            9 => ("pauses", volume.upkeep.pause()),
            10 => ("cancellations", volume.upkeep.cancel()),
            11 | 12 => {
                let file = self.rng.choice(self.workload.lock().timeline.now().all(Kind::File));
                ("defrags", volume.upkeep.defrag(file.filter(|_| self.rng.bool()).unwrap_or(Ino::ROOT)).map(drop))
            }
            _ => ("resumptions", volume.upkeep.resume()),
        };
        self.judge_command(what, outcome)
    }

    /// A command may be refused, but must not fail while the machine is up.
    pub(super) fn judge_command(&mut self, what: &'static str, outcome: Result<()>) -> Step {
        self.check_up()?;
        match outcome {
            Ok(()) => self.count(what),
            Err(Error::Refused(reason)) => log::debug!("refused: {reason}"),
            Err(error) => panic!("one of the {what} failed: {error}"),
        }
        Ok(())
    }

    fn new_disk(&mut self) -> std::path::PathBuf {
        (self.rig).new_disk(self.disk_bytes + self.rng.u64(2..6) * MIB)
    }

    pub(super) fn replace(&mut self, member: Member) -> Result<()> {
        self.ledger.stale.insert(member.index);
        self.workload.lock().excuses = self.ledger.excuses();
        let new = self.new_disk();
        log::debug!("replace {member:?} with {new:?}");
        let old = DiskName::Index(member.index);
        match self.rig.volume().upkeep.replace(&old, &new) {
            // Sizes are drawn at random, so it may be smaller than the one it replaces.
            Err(Error::Refused(reason)) if reason.contains("use a larger disk") => {
                let larger = self.rig.new_disk(2 * self.disk_bytes + 8 * MIB);
                self.rig.volume().upkeep.replace(&old, &larger).map(drop)
            }
            outcome => outcome.map(drop),
        }
    }
}
