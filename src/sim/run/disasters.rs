//! Harm to every disk at once. It is done to a copy of the machine, so that the run can go on.

use super::ledger::Member;
use super::{Run, Step};
use crate::disk::names;
use crate::fs::Ino;
use crate::rules::Rule;
use crate::sim::model::Tree;
use crate::sim::rig::Rig;

impl Run {
    /// As a power cut would leave it, and only while no disk has been harmed in another way.
    pub(super) fn sound_copy(&self) -> Option<Rig> {
        let is_sound = self.ledger.members.iter().chain(&self.ledger.ssds).all(|member| self.ledger.is_sound(member));
        let mut copy = is_sound.then(|| self.rig.copy_without(&[]))?;
        (copy.options.degraded, copy.options.catalog_cache) = (false, None);
        Some(copy)
    }

    /// Every copy of one block is lost, which is what a disk that is alone makes of losing its own. That
    /// must cost nothing.
    pub(super) fn lose_one_block(&mut self) -> Step {
        let Some(mut copy) = self.sound_copy() else { return Ok(()) };
        let voters = Vec::from_iter(self.ledger.voters().map(|voter| voter.disk));
        let chosen = self.rng.choice(voters).expect("a voter");
        let mut files = copy.machine.disk(chosen).shards();
        files.retain(|name| name.ends_with("catalog"));
        // The newest shard holds the manifest, and the pages that every file depends on.
        let favoured = [files.last().cloned(), Some(names::JOURNAL.into()), None][self.rng.usize(..3)].clone();
        files.extend([names::LABEL, names::ROOTS].map(String::from));
        let name = favoured.or_else(|| self.rng.choice(files)).expect("a file");
        let mut rows = Vec::from_iter(
            (copy.machine.disk(chosen).file(&name).blocks.iter().enumerate())
                .filter_map(|(row, block)| (block.bytes() != [0; 4096]).then_some(row)),
        );
        if name == names::JOURNAL {
            // The records in force are at its start, and those of earlier roots after them.
            rows.truncate(1 << self.rng.u8(..8));
        }
        let Some(row) = self.rng.choice(rows) else { return Ok(()) };
        log::debug!("row {row} of {name} is lost on every disk of a copy");
        self.count("blocks lost on every disk");
        self.outlast_rot(&mut copy, self.ledger.members.clone(), &name, row);
        assert_eq!(copy.status().catalog_loss, None);
        Ok(())
    }

    /// Spoils this row of the file on each of these disks that has it, and then mounts and reads the copy.
    pub(super) fn outlast_rot(&mut self, copy: &mut Rig, members: Vec<Member>, name: &str, row: usize) {
        for member in members {
            let mut disk = copy.machine.disk(member.disk);
            if disk.find(name).is_ok() && row < disk.file(name).blocks.len() {
                disk.rot(name, row, &mut self.rng);
            }
        }
        copy.mount();
        self.workload.lock().timeline.check_after_crash(&Tree::read(copy.fs()).expect("everything reads"));
    }

    pub(super) fn let_drives_lie(&mut self) -> Step {
        let Some(mut copy) = self.sound_copy() else { return Ok(()) };
        self.count("power cuts under drives that lie");
        copy.mount();
        // What follows writes until the volume is full.
        if copy.fs().rules.quota(Ino::ROOT) != Ok(None) {
            copy.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Limit(None)]).expect("a limit can be lifted");
        }
        if !self.ledger.ssds.is_empty() {
            copy.volume().upkeep.flush().expect("a flush");
        }
        let aftermath = copy.outlast_lies(&mut self.rng);
        aftermath.was_recovered.then(|| self.count("recoveries"));
        (aftermath.harmed > 0).then(|| self.count("lies that harmed an older file"));
        Ok(())
    }
}
