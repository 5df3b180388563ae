//! The harm that a run does to its disks.

use super::ledger::Member;
use super::{Run, Step};
use crate::sim::disk::Mishap;
use crate::sim::machine::World;

impl Run {
    pub(super) fn victim(&mut self) -> Option<Member> {
        let member = self.rng.choice(&self.ledger.members).copied();
        member.filter(|member| self.ledger.can_afford(member))
    }

    /// Does `event` now, or in the middle of what the engine does next.
    pub(super) fn soon(&mut self, event: impl Fn(&mut World) + Send + 'static) {
        let mut world = self.rig.machine.world();
        match self.rng.bool() {
            true => event(&mut world),
            false => world.after(self.rng.u64(..60), event),
        }
    }

    /// A fault that the engine is told of, and that spares all that was flushed.
    pub(super) fn lose_disk(&mut self) -> Step {
        if let Some(member) = self.victim() {
            self.take_away(member);
        }
        Ok(())
    }

    pub(super) fn take_away(&mut self, Member { index, disk, .. }: Member) {
        log::debug!("disk {disk} is to go");
        self.ledger.stale.insert(index);
        let left = self.rng.u64(..200_000);
        match self.rng.u8(..8) {
            0 => {
                self.count("disks unmounted");
                self.soon(move |world| world.unmount(disk));
            }
            1 => {
                self.count("disks turned read-only");
                self.soon(move |world| world.disks[disk].is_read_only = true);
            }
            2 => {
                self.count("disks filled from outside");
                self.soon(move |world| world.disks[disk].fill(left));
            }
            3 => {
                self.count("failed flushes");
                self.soon(move |world| world.disks[disk].mishap = Some(Mishap::FailedFlush));
            }
            4 => {
                self.count("failed writes");
                self.soon(move |world| world.disks[disk].mishap = Some(Mishap::FailedWrite));
            }
            _ => {
                self.count("disks pulled");
                self.soon(move |world| world.pull(disk));
            }
        }
    }

    /// More disks go than the code can do without. None loses what it had flushed.
    pub(super) fn cause_outage(&mut self) -> Step {
        if self.ledger.damaged.is_empty() && self.ledger.dead.is_empty() {
            self.count("outages");
            for member in self.ledger.members.clone() {
                if self.rng.bool() {
                    self.take_away(member);
                }
            }
        }
        Ok(())
    }

    pub(super) fn return_disk(&mut self) -> Step {
        let disks = self.rig.dirs.len();
        let disk = self.rng.usize(..disks);
        self.bring_back(self.disk_at(disk));
        Ok(())
    }

    /// The disk that belongs at one of the directories given.
    fn disk_at(&self, dir: usize) -> usize {
        super::ledger::disk_of(&self.rig.dirs[dir].to_string_lossy())
    }

    pub(super) fn bring_all_back(&mut self) {
        self.rig.machine.world().disarm();
        self.is_crash_planned = false;
        (0..self.rig.dirs.len()).for_each(|dir| self.bring_back(self.disk_at(dir)));
    }

    pub(super) fn bring_back(&self, disk: usize) {
        let mut world = self.rig.machine.world();
        if !world.is_plugged(disk) && !self.ledger.dead.contains(&disk) {
            log::debug!("disk {disk} is plugged in");
            world.plug(disk);
        }
        world.disks[disk].is_read_only = false;
        world.disks[disk].foreign_bytes = 0;
    }

    /// A fault that destroys what the disk had.
    pub(super) fn damage_disk(&mut self) -> Step {
        let Some(Member { disk, .. }) = self.victim() else {
            return Ok(());
        };
        log::debug!("disk {disk} is to be damaged");
        let kind = self.rng.u8(..10);
        if kind >= 8 && !self.ledger.images.contains_key(&disk) {
            let mut image = self.rig.machine.disk(disk).clone();
            image.cut_power(&mut self.rng);
            self.ledger.images.insert(disk, image);
            return Ok(());
        }
        self.ledger.damaged.insert(disk);
        match kind {
            0 | 1 => {
                self.count("disks rotted");
                let blocks = self.rng.usize(1..40);
                self.soon(move |world| world.disks[disk].rot_anywhere(blocks, &mut world.rng));
            }
            2 => {
                self.count("lost writes");
                self.soon(move |world| world.disks[disk].mishap = Some(Mishap::LostWrite));
            }
            3 => {
                self.count("misdirected writes");
                self.soon(move |world| world.disks[disk].mishap = Some(Mishap::MisdirectedWrite));
            }
            4 => {
                self.count("disks wiped");
                self.soon(move |world| world.disks[disk].wipe());
            }
            5 | 6 => {
                self.count("shards deleted or cut short");
                self.soon(move |world| spoil_shard(world, disk));
            }
            7 => {
                self.count("disks that died");
                self.ledger.dead.insert(disk);
                self.rig.pull(&[disk]);
            }
            _ => {
                self.count("old clones restored");
                let image = self.ledger.images.remove(&disk).expect("it was made above");
                self.soon(move |world| world.restore(disk, &image));
            }
        }
        Ok(())
    }
}

pub(super) fn spoil_shard(world: &mut World, disk: usize) {
    let (disk, rng) = (&mut world.disks[disk], &mut world.rng);
    match rng.choice(disk.shards()) {
        Some(name) if rng.bool() => disk.delete(&name),
        Some(name) => {
            let blocks = &mut disk.file(&name).blocks;
            blocks.truncate(rng.usize(..=blocks.len()));
        }
        None => {}
    }
}
