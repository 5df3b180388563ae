//! SSDs: the harm that they come to, the commands for them, and what is left without them.

use super::faults::spoil_shard;
use super::ledger::Member;
use super::{Run, Step};
use crate::disk::{BLOCK, names};
use crate::error::Error;
use crate::sim::disk::Mishap;
use crate::sim::rig::MIB;
use crate::store::Role;
use crate::volume::DiskName;

impl Run {
    pub(super) fn new_ssd(&mut self) -> std::path::PathBuf {
        self.rig.new_disk([6, 16, 32][self.rng.usize(..3)] * MIB)
    }

    /// Any may go away. Only one of a mirror that is otherwise sound is damaged.
    pub(super) fn harm_ssd(&mut self) -> Step {
        let is_any_damaged = self.ledger.ssds.iter().any(|ssd| self.ledger.damaged.contains(&ssd.disk));
        let Some(ssd) = self.rng.choice(&self.ledger.ssds).copied().filter(|_| !is_any_damaged) else { return Ok(()) };
        if self.ledger.ssds.iter().filter(|ssd| self.ledger.is_sound(ssd)).count() < 2 || self.rng.bool() {
            self.count("SSDs taken away");
            self.take_away(ssd);
            return Ok(());
        }
        self.count("SSDs damaged");
        let (Member { disk, .. }, kind, blocks) = (ssd, self.rng.u8(..6), self.rng.usize(1..60));
        self.ledger.damaged.insert(disk);
        self.soon(move |world| match kind {
            0 => world.disks[disk].mishap = Some(Mishap::LostWrite),
            1 => world.disks[disk].mishap = Some(Mishap::MisdirectedWrite),
            2 => world.disks[disk].wipe(),
            3 => spoil_shard(world, disk),
            _ => world.disks[disk].rot_anywhere(blocks, &mut world.rng),
        });
        Ok(())
    }

    pub(super) fn give_ssd_command(&mut self) -> Step {
        let Some(ssd) = self.rng.choice(&self.ledger.ssds).copied().filter(|_| !self.ledger.excuses().writes) else {
            return Ok(());
        };
        let (upkeep, is_sound) =
            (self.rig.volume().upkeep.clone(), self.ledger.ssds.iter().all(|it| self.ledger.is_sound(it)));
        let (what, outcome) = match self.rng.u8(..8) {
            0 if is_sound && self.ledger.ssds.len() == 1 => {
                ("SSDs added", upkeep.add(&[self.new_ssd()], Role::Ssd).map(drop))
            }
            1 if is_sound => ("SSDs removed", upkeep.remove(&DiskName::Index(ssd.index)).map(drop)),
            2 if is_sound => ("SSDs replaced", upkeep.replace(&DiskName::Index(ssd.index), &self.new_ssd()).map(drop)),
            _ => ("flushes", upkeep.flush()),
        };
        self.check_up()?;
        match outcome {
            Ok(()) => self.workload.lock().timeline.promise_without_ssds(),
            Err(Error::Refused(reason)) => log::debug!("refused: {reason}"),
            Err(error) => panic!("one of the {what} failed: {error}"),
        }
        self.count(what);
        Ok(())
    }

    /// On a copy of the machine: the hard disks alone must have a whole volume, and the log must not come back.
    pub(super) fn lose_every_ssd(&mut self) -> Step {
        let Some(mut copy) = self.sound_copy().filter(|_| !self.ledger.ssds.is_empty()) else { return Ok(()) };
        let ssds = Vec::from_iter(self.ledger.ssds.iter().map(|ssd| ssd.disk));
        copy.pull(&ssds);
        self.count("losses of every SSD");
        if let Err(error) = copy.try_mount() {
            assert!(error.to_string().contains("discard_ssd"), "{error}");
            copy.options.discard_ssd = true;
            copy.mount();
            self.workload.lock().timeline.check_without_ssds(&copy.tree());
        } else {
            self.workload.lock().timeline.check_after_crash(&copy.tree());
        }
        let older = copy.tree();
        copy.cut_power();
        copy.plug(&ssds);
        copy.options.discard_ssd = false;
        copy.mount();
        copy.assert_holds(&older);
        Ok(())
    }

    /// On a copy too: one block of the records is lost on every SSD, which must cost nothing.
    pub(super) fn lose_block_of_log(&mut self) -> Step {
        let (Some(mut copy), Some(first)) = (self.sound_copy(), self.ledger.ssds.first()) else { return Ok(()) };
        let mut files = copy.machine.disk(first.disk).shards();
        files.retain(|name| name.ends_with(".base") && self.rng.bool());
        let name = files.pop().unwrap_or(names::JOURNAL.into());
        let blocks = copy.machine.disk(first.disk).file(&name).blocks.clone();
        let written = Vec::from_iter((0..blocks.len()).filter(|&row| blocks[row].bytes() != [0; BLOCK]));
        let Some(row) = self.rng.choice(written) else { return Ok(()) };
        self.count("blocks lost on every SSD");
        self.outlast_rot(&mut copy, self.ledger.ssds.clone(), &name, row);
        Ok(())
    }
}
