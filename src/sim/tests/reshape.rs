//! Adding, removing and recoding, and spares.

use super::*;
use crate::fs::Ino;
use crate::rules::Rule;
use crate::sim::machine::path_of;
use crate::sim::rig::{MIB, SECOND, code};
use crate::status::{DiskState, JobKind, Layout, Outcome};
use crate::store::Role;
use crate::upkeep::Upkeep;
use crate::volume::{Chore, DiskName};

/// Cuts the power all through a job. Afterwards nothing may be lost, even with another disk gone,
/// and the job must either finish by itself or never have started.
fn crash_during(rig: &Rig, command: impl Fn(&Rig) -> Result<u64, Error>, is_done: impl Fn(&Rig) -> bool) {
    let tree = rig.tree();
    let run = |rig: &mut Rig| {
        let _ = command(rig);
        rig.finish_chores();
    };
    at_every_cut(rig, 3, run, |rig| {
        let lost = rig.machine.world().rng.usize(..rig.dirs.len());
        let mut without = rig.copy_without(&[lost]);
        without.mount();
        without.assert_holds(&tree);
        rig.mount();
        rig.finish_chores();
        if !is_done(rig) {
            rig.finish(command(rig));
        }
        assert!(is_done(rig) && rig.status().job.is_none());
        rig.assert_healthy();
        rig.assert_survives(&[lost]);
        rig.assert_holds(&tree);
    });
}

fn with_four_disks() -> Rig {
    let rig = Rig::with_disks("parity:n=3", &[16 * MIB; 4]);
    rig.put("file", 2 * MIB);
    rig
}

#[test]
fn adding_disks_evens_them_out_and_makes_room() {
    let mut rig = Rig::new("parity:n=3");
    rig.put("file", 16 * MIB);
    let (tree, before) = (rig.tree(), rig.status().space.total_bytes);
    let new = [rig.new_disk(16 * MIB), rig.new_disk(16 * MIB)];
    rig.finish(rig.volume().upkeep.add(&new, Role::Data).map(Option::unwrap));
    let status = rig.status();
    let used = Vec::from_iter(status.disks.iter().map(|disk| disk.used_bytes));
    assert!(used.iter().max().unwrap() - used.iter().min().unwrap() < MIB, "{used:?}");
    assert!(status.space.total_bytes.abs_diff(before * 5 / 3) < before / 20);
    rig.assert_holds(&tree);
    rig.assert_survives_each(0..5);
}

#[test]
fn replacing_with_a_larger_disk_unlocks_room() {
    let mut rig = Rig::with_disks("parity:n=3", &[16 * MIB, 32 * MIB, 32 * MIB]);
    let before = rig.status().space;
    assert!(before.unusable_bytes > 20 * MIB && before.unlock.is_some());
    let new = rig.new_disk(32 * MIB);
    rig.finish(rig.volume().upkeep.replace(&DiskName::Index(0), &new));
    let after = rig.status().space;
    assert!(after.total_bytes > 2 * before.total_bytes && after.unusable_bytes == 0);
}

#[test]
fn a_full_disk_can_be_replaced_by_one_of_the_same_size() {
    let mut rig = Rig::with_disks("mirror:n=2", &[64 * MIB; 2]);
    rig.file("file").unwrap();
    rig.put("file", rig.status().space.free_bytes);
    let new = rig.new_disk(64 * MIB);
    rig.finish(rig.volume().upkeep.replace(&DiskName::Index(0), &new));
    rig.assert_survives(&[0, 1]);
}

#[test]
fn the_room_that_a_recode_promises_can_be_written_before_it_has_run() {
    let rig = Rig::new("mirror:n=3");
    rig.file("old").unwrap();
    rig.put("old", rig.status().space.free_bytes);
    assert_eq!(rig.try_write("new", 0, &[1; 100_000]), Err(nix::errno::Errno::ENOSPC));
    rig.volume().upkeep.recode(code("parity:n=3")).unwrap();
    let promised = rig.status().space.free_bytes;
    assert!(promised > 8 * MIB);
    rig.put("new", promised / 100 * 95);
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn the_room_that_a_new_disk_brings_can_be_written_without_its_rebalance() {
    for (spec, layout) in
        [("parity:n=3", Layout::Striped), ("parity:n=3", Layout::Whole), ("best:n=6,d=3", Layout::Striped)]
    {
        for stop in [Upkeep::pause, Upkeep::cancel] {
            let mut rig = Rig::new(spec);
            rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Layout(Some(layout))]).unwrap();
            let bytes = rig.status().space.free_bytes / 8;
            (0..6).for_each(|file| rig.put(&file.to_string(), bytes));
            rig.finish(rig.volume().upkeep.defrag(Ino::ROOT));
            let new = [rig.new_disk(16 * MIB)];
            rig.volume().upkeep.add(&new, Role::Data).unwrap();
            stop(&rig.volume().upkeep).unwrap();
            rig.file("new").unwrap();
            rig.put("new", rig.status().space.free_bytes / 100 * 95);
            rig.assert_survives_each(0..rig.dirs.len());
        }
    }
}

#[test]
fn with_a_disk_missing_new_data_goes_to_healthy_ones() {
    let rig = Rig::with_disks("parity:n=3", &[16 * MIB; 4]);
    rig.pull(&[0]);
    rig.finish_chores();
    rig.put("file", 3 * MIB);

    assert!(rig.status().disks[0].lacking_bytes < 200_000);
    let mut copy = rig.copy_without(&[1]);
    copy.mount();
    copy.assert_holds(&rig.tree());
}

#[test]
fn removing_drains_a_live_disk_and_rebuilds_a_dead_ones_share() {
    for is_dead in [false, true] {
        let rig = with_four_disks();
        let tree = rig.tree();
        rig.pull(if is_dead { &[1] } else { &[] });
        rig.finish_chores();
        rig.finish(rig.volume().upkeep.remove(&DiskName::Index(1)));
        assert_eq!(rig.machine.disk(1).names().count() == 0, !is_dead);
        assert_eq!(rig.status().disks.len(), 3);
        rig.assert_healthy();
        rig.assert_holds(&tree);
        rig.pull(&[1]);
        rig.assert_survives_each([0, 2, 3]);
    }
}

#[test]
fn what_cannot_be_finished_is_refused_at_once() {
    let mut rig = with_four_disks();
    rig.put("more", 21 * MIB);
    let volume = rig.volume().clone();
    assert_refused(volume.upkeep.remove(&DiskName::Index(0)), "delete");
    assert_refused(volume.upkeep.remove(&DiskName::Index(9)), "not a disk");
    assert_refused(volume.upkeep.recode(code("mirror:n=4")), "delete");
    assert_refused(volume.upkeep.recode(code("hamming:m=3")), "add 3 more");
    assert_refused(volume.upkeep.add(&[path_of(0)], Role::Data), "already holds");
    assert_refused(volume.upkeep.add(&[path_of(77)], Role::Data), "does not exist");
    let small = rig.new_disk(6 * MIB);
    rig.machine.disk(4).is_forbidden = true;
    assert_refused(volume.upkeep.replace(&DiskName::Index(0), &small), "larger disk");
    assert_refused(volume.upkeep.cancel(), "no job");
    assert_eq!((rig.status().disks.len(), rig.status().job), (4, None));
    let rig = Rig::new("parity:n=3");
    assert_refused(rig.volume().upkeep.remove(&DiskName::Index(0)), "needs 3 disks");
}

#[test]
fn recoding_a_nearly_full_volume_never_drops_below_the_weaker_code() {
    let mut rig = Rig::with_disks("parity:n=4", &[12 * MIB; 4]);
    rig.put("file", rig.status().space.free_bytes / 100 * 95);
    let tree = rig.tree();
    let new = [(); 4].map(|()| rig.new_disk(12 * MIB));
    rig.volume().upkeep.add(&new, Role::Data).unwrap();
    rig.volume().upkeep.recode(code("bg:n=8,r=3")).unwrap();
    while rig.status().job.is_some() {
        let is_mixed = rig.status().notices.is_empty() && rig.status().tolerates < 3;
        assert_eq!(rig.status().tolerates, if is_mixed { 1 } else { 3 });
        assert!(rig.round());
    }
    rig.assert_healthy();
    rig.assert_holds(&tree);
    rig.assert_survives(&[0, 1, 5]);
}

#[test]
fn a_removal_carries_on_after_a_crash() {
    let remove = |rig: &Rig| rig.volume().upkeep.remove(&DiskName::Index(1));
    crash_during(&with_four_disks(), remove, |rig| rig.status().disks.len() == 3);
}

#[test]
fn a_recode_carries_on_after_a_crash() {
    let recode = |rig: &Rig| rig.volume().upkeep.recode(code("parity:n=4"));
    crash_during(&with_four_disks(), recode, |rig| rig.status().code.n == 4);
}

#[test]
fn an_addition_carries_on_after_a_crash() {
    let mut rig = Rig::new("parity:n=3");
    rig.put("file", 2 * MIB);
    let new = [rig.new_disk(16 * MIB)];
    let add = |rig: &Rig| rig.volume().upkeep.add(&new, Role::Data).map(Option::unwrap);
    crash_during(&rig, add, |rig| rig.status().disks.len() == 4);
}

#[test]
fn a_removal_carries_on_when_the_leaving_disk_dies() {
    let rig = with_four_disks();
    let tree = rig.tree();
    let job = rig.volume().upkeep.remove(&DiskName::Index(1));
    rig.machine.world().after(8, |world| world.pull(1));
    rig.finish(job);
    rig.assert_healthy();
    rig.assert_holds(&tree);
}

#[test]
fn a_paused_job_stays_paused_across_a_crash_and_a_cancelled_one_loses_nothing() {
    let mut rig = with_four_disks();
    let tree = rig.tree();
    rig.volume().upkeep.remove(&DiskName::Index(1)).unwrap();
    rig.volume().do_chore(Chore::Work);
    rig.volume().upkeep.pause().unwrap();
    rig.cut_power();
    rig.mount();
    rig.finish_chores();
    let job = rig.status().job.unwrap();
    assert!(job.paused && job.kind == JobKind::Remove);
    rig.volume().upkeep.resume().unwrap();
    rig.volume().do_chore(Chore::Work);
    rig.volume().upkeep.cancel().unwrap();
    assert_eq!(rig.status().ended_jobs.pop().unwrap().outcome, Outcome::Cancelled);
    rig.cut_power();
    rig.mount();
    rig.finish_chores();
    let status = rig.status();
    assert!(status.disks.len() == 4 && status.disks.iter().all(|disk| !disk.leaving));
    rig.assert_holds(&tree);
    rig.assert_survives_each(0..4);
}

#[test]
fn a_spare_takes_over_only_after_its_time() {
    let mut rig = Rig::with_files("parity:n=3");
    let spare = [rig.new_disk(16 * MIB)];
    assert_eq!(rig.volume().upkeep.add(&spare, Role::Spare), Ok(None));
    rig.pull(&[1]);
    rig.wait(SECOND, &[Chore::Probe]);
    rig.pass(rig.options.spare_after - 2 * SECOND);
    rig.round();
    assert_eq!(rig.state_of(3), DiskState::Spare);
    rig.finish_chores();
    assert_eq!(rig.status().disks[1].path, "/disk3");
    rig.assert_healthy();
    rig.assert_survives_each([0, 2, 3]);
}
