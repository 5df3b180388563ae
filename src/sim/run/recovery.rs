//! Crashes, and what must be there after them.

use super::{Run, Step};
use crate::sim::machine::{Crash, World};
use crate::sim::model::Tree;

impl Run {
    pub(super) fn plan_crash(&mut self) -> Step {
        if !std::mem::replace(&mut self.is_crash_planned, true) {
            let crash = match self.rng.u8(..12) {
                0 => Crash::Kill,
                _ => Crash::PowerCut,
            };
            // A commit makes about five changes to each disk.
            let changes = self.ledger.members.len() as u64 * [1, 4, 8, 30][self.rng.usize(..4)];
            let changes = self.rng.u64(..changes);
            log::debug!("{crash:?} after {changes} changes");
            let event = move |world: &mut World| world.crash = Some(crash);
            self.rig.machine.world().after(changes, event);
        }
        Ok(())
    }

    pub(super) fn remount(&mut self) -> Step {
        self.count("unmounts");
        let closed = self.rig.try_unmount();
        self.check_up()?;
        match closed {
            Ok(()) => self.promise(),
            Err(error) => assert!(self.ledger.excuses().writes, "unmounting failed: {error}"),
        }
        self.recover();
        Ok(())
    }

    /// Mounts again, through further crashes and losses, until the volume is writable.
    pub(super) fn recover(&mut self) {
        let mut may_lose_disks = true;
        loop {
            let crash = self.rig.machine.world().crash;
            if let Some(crash) = crash {
                self.is_crash_planned = false;
                self.count(match crash {
                    Crash::PowerCut => "power cuts",
                    Crash::Kill => "kills",
                });
            }
            self.rig.reboot();
            if may_lose_disks {
                self.shuffle_disks();
            }
            if self.rng.u8(..3) == 0 {
                let _ = self.plan_crash();
            }
            match self.mount_and_check() {
                Ok(true) if self.observe().is_ok() => return,
                Ok(false) => {
                    assert!(may_lose_disks, "it is not writable with every disk back");
                    may_lose_disks = false;
                    self.bring_all_back();
                    // Nothing else brings back a majority that has died.
                    let living = self.ledger.voters().count() - self.lost_for_good();
                    self.rig.options.degraded = living * 2 <= self.ledger.voters().count()
                        || self.lost_for_good() * 2 >= self.ledger.fewest_voters;
                }
                _ => self.count("crashes during recovery"),
            }
        }
    }

    fn lost_for_good(&self) -> usize {
        let voters = self.ledger.voters();
        (voters.filter(|voter| self.ledger.damaged.contains(&voter.disk))).count()
    }

    fn shuffle_disks(&mut self) {
        self.rig.options.degraded = false;
        if self.rng.u8(..8) == 0 {
            for _ in 0..self.rng.usize(1..=self.ledger.distance) {
                let Some(member) = self.victim() else { break };
                log::debug!("disk {} is lost in the crash", member.disk);
                self.count("disks lost in a crash");
                self.ledger.stale.insert(member.index);
                self.rig.pull(&[member.disk]);
            }
        }
        if self.rng.u8(..16) == 0 {
            let _ = self.harm_ssd();
        }
        if self.rng.u8(..4) == 0 {
            let _ = self.return_disk();
        }
    }

    /// Returns whether the run can go on with this mount.
    fn mount_and_check(&mut self) -> Result<bool, super::Down> {
        log::debug!("mount, degraded: {}", self.rig.options.degraded);
        let mounted = self.rig.try_mount();
        self.check_up()?;
        let is_past_limit = self.ledger.excuses().reads;
        if let Err(error) = mounted {
            log::debug!("refused: {error}");
            let lacks_ssds = self.ledger.may_lack_ssds() && error.to_string().contains("discard_ssd");
            let is_excused = is_past_limit || self.ledger.may_lack_majority() || lacks_ssds;
            assert!(is_excused, "the mount was refused: {error}");
            return Ok(false);
        }
        let is_read_only = self.rig.volume().is_read_only();
        let is_excused = is_past_limit || self.ledger.may_lack_majority();
        assert!(!is_read_only || is_excused, "the mount is read-only");
        let found = Tree::read(self.rig.fs());
        self.check_up()?;
        let mut workload = self.workload.lock();
        match found {
            // A minority may be out of date.
            _ if is_read_only && self.ledger.is_past_limit() => {}
            Ok(found) => {
                workload.timeline.check_after_crash(&found);
                if !is_read_only {
                    workload.restart(found);
                    if self.rig.fs().files.settle(0) == Ok(false) {
                        let checked = workload.check_totals(self.rig.fs());
                        assert!(checked.is_ok() || is_past_limit || !self.rig.machine.is_up(), "{checked:?}");
                    }
                    return Ok(true);
                }
            }
            Err(errno) => assert!(is_past_limit, "files cannot be read: {errno}"),
        }
        Ok(false)
    }
}
