//! Sequences that break a careless log on several disks.

use std::time::Duration;

use nix::errno::Errno;

use super::*;
use crate::fs::Ino;
use crate::sim::machine::Machine;
use crate::sim::rig::{MIB, SECOND, code, noise};
use crate::status::{DiskState, JobState, Outcome, State};
use crate::volume::{Chore, DiskName};

/// Cuts the power as the root of a new file is about to reach `disk`, and mounts without disk 0.
fn cut_before_root_on(disk: usize) -> Rig {
    let mut rig = Rig::with_files("parity:n=3");
    (rig.machine.world()).when(move |request| is_root_write(request, disk), |world| world.cut_power());
    rig.try_write("lost", 0, &noise(1, MIB)).unwrap();
    assert!(rig.volume().catalog().committer.commit().is_err());
    rig.reboot();
    rig.pull(&[0]);
    rig.mount();
    rig
}

#[test]
fn uncommitted_blocks_on_an_absent_disk_never_pass_for_newer_ones() {
    let mut rig = cut_before_root_on(0);
    rig.put("kept", MIB);
    let tree = rig.tree();
    rig.unmount();
    // The old shards take the names of the new ones, so that only their checksums can tell.
    let (old, new) = (rig.data_shards(0), rig.data_shards(1));
    let fresh = new.iter().map(|name| name.replace(".1", ".0"));
    let fresh = Vec::from_iter(fresh.filter(|name| !old.contains(name)));
    assert!(!fresh.is_empty());
    for (old, fresh) in old.iter().rev().zip(fresh.iter().rev()) {
        let mut disk = rig.machine.disk(0);
        let blocks = disk.file(old).blocks.clone();
        disk.create(fresh).unwrap();
        disk.file(fresh).blocks = blocks;
    }
    rig.plug(&[0]);
    rig.mount();
    rig.assert_holds(&tree);
    rig.finish_chores();
    rig.assert_survives_each(0..3);
}

#[test]
fn a_root_that_reached_one_disk_leaves_that_disk_merely_stale() {
    let mut rig = cut_before_root_on(1);
    assert_eq!(rig.fs().names.lookup(Ino::ROOT, b"lost"), Err(Errno::ENOENT));
    rig.put("kept", 5000);
    let tree = rig.tree();
    rig.cut_power();
    rig.plug(&[0]);
    rig.mount();
    rig.assert_holds(&tree);
    assert_eq!(rig.state_of(0), DiskState::Stale);
    rig.finish_chores();
    rig.assert_healthy();
}

#[test]
fn halves_that_both_acknowledged_writes_are_refused_together() {
    let mut rig = Rig::with_files("bg:n=8,r=3");
    rig.unmount();
    let code = code("bg:n=8,r=3");
    let is_half = |&half: &u64| half.count_ones() == 4 && code.decodes(half) && code.decodes(!half);
    let half = (0..256).find(is_half).unwrap();
    let halves: (Vec<usize>, Vec<usize>) = (0..8).partition(|disk| half >> disk & 1 == 1);
    for (away, name) in [(&halves.0, "left"), (&halves.1, "right")] {
        rig.pull(away);
        rig.options.degraded = false;
        rig.mount();
        assert!(rig.volume().is_read_only());
        rig.assert_notice("out of date");
        rig.unmount();
        rig.options.degraded = true;
        rig.mount();
        rig.put(name, 5000);
        rig.unmount();
        rig.plug(away);
    }
    rig.forbid_changes();
    assert_refused(rig.try_mount(), "diverged");
}

#[test]
fn a_stale_disk_with_the_newest_root_is_stale_until_its_repair_is_flushed() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.pull(&[1]);
    rig.put("missed", MIB);
    rig.plug(&[1]);
    rig.wait(5 * SECOND, &[Chore::Probe, Chore::Discover, Chore::Commit]);
    rig.cut_power();
    rig.mount();
    assert_eq!((rig.state_of(1), rig.status().tolerates), (DiskState::Stale, 0));
    let check = |rig: &mut Rig| {
        rig.mount();
        if rig.status().tolerates == 0 {
            rig.finish_chores();
        }
        rig.assert_healthy();
        rig.assert_survives(&[0]);
    };
    at_every_cut(&rig, 1, |rig| rig.finish_chores(), check);
}

#[test]
fn a_disk_whose_write_hangs_is_set_aside_and_readmitted_only_once_drained() {
    let mut rig = Rig::create(Machine::new(1, true), code("parity:n=3"), &[16 * MIB; 3]);
    rig.mount();
    rig.machine.hang(|request| (request.disk, request.verb) == (0, Verb::Write));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| rig.put("first", MIB));
        while !writer.is_finished() {
            // Time passes only while the other disks are at rest, so that none of them is late.
            let requests = rig.machine.world().requests;
            std::thread::sleep(Duration::from_millis(200));
            let mut world = rig.machine.world();
            if world.hung_requests > 0 && world.requests == requests {
                world.clock += rig.options.disk_timeout + SECOND;
                drop(world);
                return writer.join().unwrap();
            }
        }
    });
    for round in 0..6 {
        // Enough roots to go round the ring.
        rig.put("second", 300_000 + round);
        rig.wait(SECOND, &[Chore::Discover]);
        assert_eq!(rig.state_of(0), DiskState::Failed);
    }
    let tree = rig.tree();
    rig.machine.unhang();
    while rig.state_of(0) == DiskState::Failed {
        rig.wait(SECOND, &[Chore::Discover]);
    }
    while rig.volume().do_chore(Chore::Work).is_zero() {}
    rig.assert_healthy();
    rig.assert_holds(&tree);
    rig.assert_survives_each(0..3);
}

#[test]
fn a_flush_of_a_deleted_shard_vouches_for_nothing() {
    let rig = Rig::new("parity:n=3");
    rig.machine.world().when(
        |request| request.disk == 2 && request.verb == Verb::Flush && is_data_shard(request.name),
        |world| {
            let mut shards = world.disks[2].shards().into_iter();
            world.disks[2].delete(&shards.find(|name| is_data_shard(name)).unwrap());
        },
    );
    rig.put("file", MIB);
    assert_eq!((rig.state_of(2), rig.status().tolerates), (DiskState::Stale, 0));
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn disks_with_no_free_block_can_still_commit_a_deletion() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.put("doomed", 6 * MIB);
    rig.unmount();
    (0..3).for_each(|disk| rig.machine.disk(disk).fill(0));
    rig.mount();
    assert_eq!(rig.try_write("large", 0, &[1; 5000]), Err(Errno::ENOSPC));
    rig.delete("doomed");
    rig.fs().sync().unwrap();
    rig.finish_chores();
    assert!(rig.machine.disk(0).free_bytes() > 2 * MIB);
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn any_one_disk_lists_every_file_after_the_catalog_has_moved_many_times() {
    let mut rig = Rig::with_files("hamming:m=3");
    let first = rig.machine.disk(0).shards();
    for round in 0..60 {
        (0..20).for_each(|file| _ = rig.file(&format!("{round}-{file}")).unwrap());
        rig.wait(5 * SECOND, &[Chore::Commit]);
    }
    let listing = rig.fs().files.list(Ino::ROOT, 0, usize::MAX);
    let is_gone = |name: &String| rig.machine.disk(0).find(name).is_err();
    assert!(first.iter().any(is_gone), "the catalog never moved");
    (rig.options.read_only, rig.options.salvage) = (true, true);
    for kept in 0..7 {
        let mut copy = rig.copy_without(&Vec::from_iter((0..7).filter(|&disk| disk != kept)));
        copy.forbid_changes();
        copy.mount();
        assert_eq!(copy.fs().files.list(Ino::ROOT, 0, usize::MAX), listing);
        assert_eq!(copy.status().state, State::Failed);
    }
}

#[test]
fn the_mover_keeps_a_segment_that_an_absent_disk_could_complete() {
    let rig = Rig::with_disks("parity:n=3", &[16 * MIB; 5]);
    rig.put("file", 200_000);
    rig.put("other", 100_000);
    rig.finish_chores();
    let tree = rig.tree();
    let holders = Vec::from_iter((0..5).filter(|&disk| !rig.data_shards(disk).is_empty()));
    rig.flip_rows(holders[0], |row| row == 3);
    rig.pull(&[holders[1]]);
    rig.finish_chores();
    let id = rig.volume().upkeep.recode(code("parity:n=4")).unwrap();
    rig.finish_chores();
    let job = rig.volume().upkeep.job(id);
    assert!(matches!(&job, Some(JobState::Ended(job)) if job.outcome == Outcome::Failed), "{job:?}");
    assert_eq!(rig.status().state, State::Failed);
    rig.plug(&[holders[1]]);
    rig.finish_chores();
    rig.assert_holds(&tree);
    rig.assert_healthy();
}

#[test]
fn the_mover_keeps_a_segment_whose_reads_fail_for_a_while() {
    let rig = Rig::with_files("parity:n=3");
    rig.finish_chores();
    let (tree, shard) = (rig.tree(), |disk| rig.data_shards(disk).remove(0));
    let swap = |disk, block| {
        let name = shard(disk);
        std::mem::replace(&mut rig.machine.disk(disk).file(&name).blocks[3], block)
    };
    let sound = [0, 1].map(|disk| (disk, swap(disk, Block::Unreadable)));
    let id = rig.volume().upkeep.recode(code("mirror:n=3")).unwrap();
    rig.finish_chores();
    let job = rig.volume().upkeep.job(id);
    assert!(matches!(&job, Some(JobState::Ended(job)) if job.outcome == Outcome::Failed), "{job:?}");
    sound.into_iter().for_each(|(disk, block)| _ = swap(disk, block));
    assert_eq!(rig.scrub().unrecoverable_blocks, 0);
    rig.assert_holds(&tree);
    rig.assert_healthy();
}

#[test]
fn the_mover_carries_forward_what_no_disk_can_complete() {
    let mut rig = Rig::with_disks("parity:n=3", &[16 * MIB; 3]);
    let bytes = noise(1, 300_000);
    rig.try_write("file", 0, &bytes).unwrap();
    rig.fs().sync().unwrap();
    (0..3).for_each(|disk| _ = rig.flip_rows(disk, |row| row == 3));
    let old = rig.data_shards(0);
    rig.finish(rig.volume().upkeep.recode(code("mirror:n=3")));
    assert!(rig.data_shards(0).iter().all(|name| !old.contains(name)));
    rig.cut_power();
    rig.mount();
    assert!((2..=4).contains(&rig.unreadable_blocks("file", &bytes)));
    assert_eq!(rig.status().damaged_files[0].path, "/file");
}

#[test]
fn dead_blocks_are_not_damage() {
    let rig = Rig::new("mirror:n=2");
    rig.try_write("dead", 0, &noise(1, 20_000)).unwrap();
    rig.put("live", 300_000);
    rig.delete("dead");
    rig.wait(5 * SECOND, &[Chore::Commit]);
    let tree = rig.tree();
    (0..2).for_each(|disk| _ = rig.flip(disk, &rig.data_shards(disk)[0], |row| row < 3));
    assert_eq!(rig.scrub().unrecoverable_blocks, 0);
    rig.assert_holds(&tree);
    rig.assert_healthy();
    let mut rig = rig;
    let new = rig.new_disk(16 * MIB);
    rig.finish(rig.volume().upkeep.replace(&DiskName::Index(0), &new));
    rig.assert_healthy();
}
