//! Whole files and the catalog cache.

use super::faults::spoil_shard;
use super::{Run, Step};
use crate::error::Error;
use crate::fs::{Ino, Kind};
use crate::rules::Rule;
use crate::sim::disk::Mishap;
use crate::sim::machine::path_of;
use crate::sim::rig::{CHORES, SECOND};
use crate::status::Layout;

impl Run {
    pub(super) fn ruin_cache(&mut self) -> Step {
        let Some(disk) = self.cache else { return Ok(()) };
        self.count("caches ruined or restored");
        let (kind, left) = (self.rng.u8(..12), self.rng.u64(..100_000));
        if kind == 0 {
            // The mounts that go without it leave it stale.
            let setting = &mut self.rig.options.catalog_cache;
            *setting = setting.take().xor(Some(path_of(disk)));
        }
        self.soon(move |world| match kind {
            1 => world.disks[disk].rot_anywhere(20, &mut world.rng),
            2 => world.disks[disk].wipe(),
            3 => spoil_shard(world, disk),
            4 => world.disks[disk].fill(left),
            5 => world.disks[disk].is_read_only = true,
            6 => world.disks[disk].mishap = Some(Mishap::MisdirectedWrite),
            7 => world.pull(disk),
            _ => {
                (world.disks[disk].is_read_only, world.disks[disk].foreign_bytes) = (false, 0);
                world.plug(disk);
            }
        });
        Ok(())
    }

    pub(super) fn change_layout(&mut self) -> Step {
        if self.ledger.excuses().writes {
            return Ok(());
        }
        let directory = self.rng.choice(self.workload.lock().timeline.now().all(Kind::Directory));
        let directory = directory.filter(|_| self.rng.bool()).unwrap_or(Ino::ROOT);
        let layout = [None, Some(Layout::Striped), Some(Layout::Whole)][self.rng.usize(..8).min(2)];
        log::debug!("{directory:?} is to be {layout:?}");
        let mut outcome = self.rig.volume().upkeep.set_rules(directory, &[Rule::Layout(layout)]);
        if self.rng.bool() {
            outcome = outcome.and_then(|()| self.rig.volume().upkeep.defrag(Ino::ROOT).map(drop));
        } else {
            // Long enough for files to go quiet, and not for disks to fall asleep.
            self.rig.pass(21 * SECOND);
        }
        self.check_up()?;
        assert!(matches!(outcome, Ok(()) | Err(Error::Refused(_))), "the layout was not set: {outcome:?}");
        for _ in 0..self.rng.usize(..12) {
            self.rig.wait(SECOND / 2, &CHORES);
            self.observe()?;
        }
        if self.rig.volume().catalog().store.segments().iter().any(|it| it.is_packed() && it.live > 0) {
            self.count("layouts set with whole files there");
        }
        Ok(())
    }
}
