//! Each way that a disk can fail, and how the volume heals.

use nix::errno::Errno;

use super::*;
use crate::fs::Ino;
use crate::options::IoMode;
use crate::sim::disk::Mishap;
use crate::sim::machine::{World, path_of};
use crate::sim::rig::{CHORES, MIB, SECOND, code, noise};
use crate::status::{DiskState, JobKind, State};
use crate::volume::{Chore, DiskName, Volume};

#[test]
fn every_way_of_losing_a_disk_in_mid_write_goes_unnoticed_by_applications() {
    type Way = fn(&mut World);
    let ways: [(&str, Way); 8] = [
        ("pulled", |world| world.pull(1)),
        ("unmounted", |world| world.unmount(1)),
        ("renamed", |world| _ = world.paths.remove(&path_of(1))),
        ("read-only", |world| world.disks[1].is_read_only = true),
        ("full", |world| world.disks[1].fill(0)),
        ("wiped", |world| world.disks[1].wipe()),
        ("failed write", |world| world.disks[1].mishap = Some(Mishap::FailedWrite)),
        ("failed flush", |world| world.disks[1].mishap = Some(Mishap::FailedFlush)),
    ];
    for ((name, way), io) in ways.into_iter().flat_map(|way| [(way, IoMode::Direct), (way, IoMode::Mmap)]) {
        println!("{name}, {io:?}");
        let mut rig = Rig::with_files("parity:n=4");
        rig.unmount();
        rig.options.io = io;
        rig.mount();
        rig.machine.world().after(9, way);
        rig.put("during", 2 * MIB);
        rig.wait(2 * SECOND, &[Chore::Probe]);
        let status = rig.status();
        assert_eq!((status.state, status.tolerates), (State::Degraded, 0));
        rig.put("after", 5000);
        rig.assert_survives(&[1]);
        rig.plug(&[1]);
        rig.machine.disk(1).is_read_only = false;
        rig.machine.disk(1).foreign_bytes = 0;
        rig.finish_chores();
        rig.assert_healthy();
        rig.assert_survives_each(0..4);
    }
}

#[test]
fn a_scrub_mends_data_parity_catalog_roots_and_labels() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.finish_chores();
    let blocks = rig.flip_rows(2, |row| row % 5 == 0);
    let catalog = rig.machine.disk(2).shards().into_iter().filter(|name| !is_data_shard(name));
    catalog.for_each(|name| _ = rig.flip(2, &name, |_| true));
    rig.flip(2, names::ROOTS, |_| true);
    rig.flip(2, names::LABEL, |_| true);
    let report = rig.scrub();
    assert!(report.repaired_blocks > blocks && report.unrecoverable_blocks == 0, "{report:?}");
    assert_eq!(rig.scrub().repaired_blocks, 0);
    rig.assert_survives_each(0..3);
    rig.cut_power();
    rig.mount();
    let errors = Vec::from_iter(rig.status().disks.iter().map(|disk| disk.checksum_errors > 0));
    assert_eq!(errors, [false, false, true]);
}

#[test]
fn rot_on_every_disk_is_mended_while_each_row_decodes() {
    let rig = Rig::with_files("parity:n=4");
    let tree = rig.tree();
    let blocks: u64 = (0..4).map(|disk| rig.flip_rows(disk, |row| row % 4 == disk)).sum();
    let report = rig.scrub();
    assert_eq!((report.repaired_blocks, report.unrecoverable_blocks), (blocks, 0));
    rig.assert_holds(&tree);
    rig.assert_survives_each(0..4);
}

#[test]
fn damage_that_a_reader_meets_is_repaired_and_a_disk_full_of_it_is_failing() {
    let mut rig = Rig::with_files("mirror:n=2");
    let tree = rig.tree();
    rig.unmount();
    rig.mount();
    let blocks = rig.flip_rows(0, |_| true);
    rig.assert_holds(&tree);
    while rig.volume().do_chore(Chore::Repair).is_zero() {}
    let disks = rig.status().disks;
    assert!(disks[0].failing && !disks[1].failing);
    assert_eq!(rig.scrub().repaired_blocks + disks[0].checksum_errors, blocks);
}

#[test]
fn lost_and_misdirected_writes_give_no_wrong_bytes() {
    for mishap in [Mishap::LostWrite, Mishap::MisdirectedWrite] {
        for changes in 0..30 {
            let rig = Rig::new("parity:n=3");
            (rig.machine.world()).after(changes, move |world| world.disks[0].mishap = Some(mishap));
            let bytes = noise(changes, 400_000);
            rig.try_write("file", 0, &bytes).unwrap();
            rig.fs().sync().unwrap();
            rig.machine.world().disarm();
            assert_eq!(rig.unreadable_blocks("file", &bytes), 0);
            rig.scrub();
            rig.assert_survives(&[1]);
        }
    }
}

#[test]
fn a_scrub_starts_on_schedule_and_resumes_after_a_crash() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.put("more", 6 * MIB);
    rig.unmount();
    // With a limit, each segment takes a turn of its own.
    rig.options.scrub_rate = Some(100 * MIB);
    rig.mount();
    rig.pass(rig.options.scrub_every.unwrap());
    (0..6).for_each(|_| _ = rig.volume().do_chore(Chore::Work));
    rig.wait(5 * SECOND, &[Chore::Commit]);
    let before = rig.status().job.unwrap();
    assert!(before.kind == JobKind::Scrub && before.done_bytes > MIB);
    rig.cut_power();
    rig.mount();
    let read = rig.machine.disk(0).read_bytes;
    let report = rig.finish(Ok(rig.status().job.unwrap().id)).scrub.unwrap();
    let read = rig.machine.disk(0).read_bytes - read;
    assert!(3 * read < report.checked_bytes + 3 * 600_000 - before.done_bytes + MIB, "{read}");
    assert!(rig.status().last_scrub.is_some());
}

#[test]
fn a_scrub_that_is_halted_among_small_segments_skips_none() {
    let rig = Rig::with_files("parity:n=3");
    rig.put("more", 6 * MIB);
    rig.finish_chores();
    let (flipped, shards) = (rig.flip_rows(0, |row| row == 0), rig.data_shards(0));
    assert!(shards.len() > 4);
    let (second, doomed) = (shards[1].clone(), shards[3].clone());
    let is_second = move |request: &Request| request.verb == Verb::Read && request.name == second;
    rig.machine.world().when(is_second, move |world| world.disks[0].delete(&doomed));
    assert!(rig.scrub().repaired_blocks >= flipped - 1);
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn an_idle_volume_wakes_no_disk_and_still_notices_a_vanished_label() {
    let rig = Rig::with_files("parity:n=3");
    rig.finish_chores();
    let requests = rig.machine.world().requests;
    rig.wait(600 * SECOND, &CHORES);
    assert_eq!(rig.machine.world().requests, requests);
    rig.machine.disk(1).delete(names::LABEL);
    rig.wait(2 * SECOND, &[Chore::Probe]);
    assert_eq!(rig.state_of(1), DiskState::Missing);
    assert!(!rig.machine.disk(1).is_locked, "it is not let go");
}

#[test]
fn a_wiped_directory_is_rebuilt_unasked_and_any_other_blank_one_waits() {
    let rig = Rig::with_files("parity:n=3");
    rig.machine.disk(0).wipe();
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
    rig.machine.world().unmount(0);
    rig.finish_chores();
    assert_eq!(rig.state_of(0), DiskState::Missing);
    rig.machine.disk(3).is_forbidden = false;
    rig.finish(rig.volume().upkeep.replace(&DiskName::Index(0), &path_of(0)));
    rig.assert_healthy();
    rig.assert_survives_each(1..4);
}

#[test]
fn another_volumes_disk_is_never_written() {
    let mut rig = Rig::with_files("parity:n=3");
    let strangers = [3, 4].map(|_| path_of(rig.machine.world().add_disk(16 * MIB)));
    Volume::create(&rig.machine.host(), &strangers, code("mirror:n=2"), (0, 0), None).unwrap();
    rig.machine.disk(3).is_forbidden = true;
    rig.pull(&[2]);
    rig.machine.world().paths.insert(path_of(2), 3);
    rig.finish_chores();
    rig.assert_notice("another volume");
    assert_refused(rig.volume().upkeep.replace(&DiskName::Index(2), &path_of(2)), "already belongs");
    rig.cut_power();
    rig.mount();
    rig.put("more", MIB);
    rig.assert_notice("another volume");
}

#[test]
fn disks_are_known_by_their_labels_and_not_their_paths() {
    let mut rig = Rig::with_files("hamming:m=3");
    let tree = rig.tree();
    rig.unmount();
    rig.machine.world().paths = (0..7).map(|disk| (path_of((disk + 3) % 7), disk)).collect();
    rig.mount();
    rig.assert_holds(&tree);
    rig.assert_healthy();
}

#[test]
fn a_disk_that_comes_late_gets_only_what_it_missed() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.put("old", 8 * MIB);
    rig.unmount();
    rig.pull(&[2]);
    rig.mount();
    rig.put("missed", MIB);
    rig.plug(&[2]);
    let before = rig.machine.disk(2).written_bytes;
    rig.wait(SECOND, &[Chore::Discover]);
    assert_eq!((rig.state_of(2), rig.status().tolerates), (DiskState::Stale, 0));
    rig.finish_chores();
    assert!(rig.machine.disk(2).written_bytes - before < MIB);
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn an_old_clone_is_stale_and_a_second_copy_is_never_counted() {
    let mut rig = Rig::with_files("parity:n=3");
    let image = rig.machine.disk(0).clone();
    rig.put("large", 1_500_000);
    let tree = rig.tree();
    rig.unmount();
    rig.new_disk(0);
    rig.machine.world().restore(3, &image);
    rig.machine.disk(3).serial = 99;
    rig.mount();
    rig.assert_notice("second copy");
    rig.assert_healthy();
    assert_refused(rig.copy_without(&[1, 2]).try_mount(), "too few");
    rig.unmount();
    rig.pull(&[0]);
    rig.mount();
    assert_eq!((rig.state_of(0), rig.status().tolerates), (DiskState::Stale, 0));
    rig.assert_holds(&tree);
    rig.finish_chores();
    rig.assert_survives_each(1..4);
}

#[test]
fn a_replaced_disk_that_comes_back_is_named_and_ignored() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.pull(&[0]);
    let new = rig.new_disk(16 * MIB);
    rig.finish(rig.volume().upkeep.replace(&DiskName::Index(0), &new));
    rig.machine.disk(0).is_forbidden = true;
    rig.plug(&[0]);
    rig.finish_chores();
    rig.assert_notice("/disk0 was replaced");
    rig.cut_power();
    rig.mount();
    rig.assert_notice("/disk0 was replaced");
    rig.assert_healthy();
}

#[test]
fn writes_stop_while_too_many_disks_are_away_and_none_that_was_accepted_is_lost() {
    let rig = Rig::with_files("parity:n=4");
    let bytes = noise(1, MIB);
    rig.try_write("waiting", 0, &bytes).unwrap();
    rig.pull(&[0, 3]);
    assert_eq!(rig.fs().sync(), Err(Errno::EIO));
    assert_eq!(rig.try_write("refused", 0, &bytes), Err(Errno::EIO));
    rig.assert_notice("writes have stopped");
    rig.plug(&[0, 3]);
    rig.finish_chores();
    rig.assert_healthy();
    assert_eq!(rig.unreadable_blocks("waiting", &bytes), 0);
    rig.assert_survives_each(0..4);
}

#[test]
fn a_replacement_reads_its_local_group_and_only_the_space_in_use() {
    let mut rig = Rig::with_files("bg:n=8,r=3");
    rig.put("more", 8 * MIB);
    rig.finish_chores();
    for lost in 0..8 {
        let mut rig = rig.copy_without(&[lost]);
        rig.mount();
        let new = rig.new_disk(16 * MIB);
        let job = rig.finish(rig.volume().upkeep.replace(&DiskName::Index(lost), &new));
        let share = rig.status().disks[lost].used_bytes;
        let large = job.reads.iter().filter(|read| read.bytes > share / 4);
        let mut group = Vec::from_iter(large.map(|read| read.index).chain([lost]));
        group.sort();
        assert!(rig.status().local_groups.contains(&group), "{job:?}");
        assert!(job.reads.iter().map(|read| read.bytes).sum::<u64>() <= 3 * share);
    }
    rig.unmount();
}

#[test]
fn a_replacement_survives_a_crash_and_a_second_loss() {
    let mut rig = Rig::with_files("best:n=5,d=3");
    let tree = rig.tree();
    rig.pull(&[0]);
    let new = rig.new_disk(16 * MIB);
    let replace = |rig: &mut Rig| {
        let _ = rig.volume().upkeep.replace(&DiskName::Index(0), &new);
        rig.finish_chores();
    };
    at_every_cut(&rig, 2, replace, |rig| {
        rig.pull(&[3]);
        rig.mount();
        rig.assert_holds(&tree);
        rig.plug(&[3]);
        rig.finish_chores();
        if rig.state_of(0) == DiskState::Missing {
            rig.finish(rig.volume().upkeep.replace(&DiskName::Index(0), &new));
        }
        rig.assert_healthy();
        rig.assert_survives(&[1, 2]);
    });
}

#[test]
fn past_the_limit_only_the_lost_ranges_fail_and_stay_listed_until_deleted() {
    let mut rig = Rig::new("parity:n=3");
    let bytes = noise(1, 300_000);
    rig.try_write("hit", 0, &bytes).unwrap();
    rig.put("spared", 1000);
    rig.finish_chores();
    (0..3).for_each(|disk| _ = rig.flip(disk, &rig.data_shards(disk)[0], |row| row == 1));
    assert_eq!(rig.scrub().unrecoverable_blocks, 2);
    rig.cut_power();
    rig.mount();
    let status = rig.status();
    let paths = Vec::from_iter(status.damaged_files.iter().map(|file| file.path.as_str()));
    assert_eq!((status.state, paths), (State::Failed, vec!["/hit"]));
    assert!((2..=4).contains(&rig.unreadable_blocks("hit", &bytes)));
    rig.delete("hit");
    rig.finish_chores();
    rig.assert_healthy();
}

#[test]
fn salvage_serves_what_is_left_and_writes_nothing() {
    let mut rig = Rig::new("parity:n=4");
    let bytes = noise(1, 4 * MIB);
    rig.try_write("file", 0, &bytes).unwrap();
    rig.unmount();
    rig.pull(&[0, 1]);
    rig.forbid_changes();
    assert_refused(rig.try_mount(), "salvage");
    (rig.options.read_only, rig.options.salvage) = (true, true);
    rig.mount();
    // One or two of each stripe's three cells, and the blocks across their edges.
    assert!((341..=683 + 32).contains(&rig.unreadable_blocks("file", &bytes)));
    assert_eq!(rig.fs().names.unlink(Ino::ROOT, b"file"), Err(Errno::EROFS));
    rig.finish_chores();
    rig.unmount();
}

#[test]
fn a_write_is_durable_after_five_seconds_without_a_sync() {
    let rig = Rig::new("parity:n=3");
    rig.try_write("file", 0, &noise(1, 5000)).unwrap();
    rig.wait(5 * SECOND, &[Chore::Commit]);
    rig.assert_survives_each(0..3);
}
