//! Each of these once failed.

use nix::errno::Errno;

use super::*;
use crate::catalog::{Catalog, Need, Txn};
use crate::disk::record;
use crate::fs::Ino;
use crate::sim::disk::Mishap;
use crate::sim::rig::{MIB, SECOND, noise};
use crate::status::{DiskState, JobKind, Outcome, State};
use crate::store::{DiskIndex, Role, admin};
use crate::volume::{Chore, DiskName};

/// Mounts with `-o degraded` and without these disks.
fn force(rig: &mut Rig, without: &[usize]) {
    rig.pull(without);
    rig.options.degraded = true;
    rig.mount();
    rig.options.degraded = false;
}

#[test]
fn a_power_cut_while_lost_shards_are_rewritten_leaves_no_hole_that_passes_for_data() {
    let rig = Rig::with_files("parity:n=3");
    let lose_and_rebuild = |rig: &mut Rig| {
        (rig.data_shards(0).iter()).for_each(|name| rig.machine.disk(0).delete(name));
        rig.finish_chores();
    };
    for _ in 0..4 {
        at_every_cut(&rig, 1, lose_and_rebuild, |rig| {
            rig.mount();
            rig.finish_chores();
            rig.assert_healthy();
            rig.assert_survives(&[1]);
        });
    }
}

#[test]
fn a_disk_that_returns_counts_only_once_it_has_the_newest_root() {
    let rig = Rig::with_files("mirror:n=2");
    rig.pull(&[1]);
    rig.put("missed", MIB);
    rig.plug(&[1]);
    rig.wait(SECOND, &[Chore::Probe, Chore::Discover]);
    while rig.status().tolerates == 0 {
        assert!(rig.volume().do_chore(Chore::Work).is_zero());
    }
    rig.assert_survives(&[0]);
}

#[test]
fn a_diverged_disk_that_is_plugged_in_later_is_left_untouched() {
    let mut rig = Rig::with_files("mirror:n=2");
    for (away, name) in [(1, "left"), (0, "right")] {
        rig.cut_power();
        rig.plug(&[0, 1]);
        force(&mut rig, &[away]);
        rig.put(name, 5000);
    }
    rig.machine.disk(0).is_forbidden = true;
    rig.plug(&[0]);
    rig.finish_chores();
    rig.assert_notice("diverged");
}

#[test]
fn a_replaced_disk_completes_its_successor_after_a_crash_and_a_second_loss() {
    for is_late in [false, true] {
        let mut rig = Rig::with_files("parity:n=3");
        let (tree, new) = (rig.tree(), rig.new_disk(16 * MIB));
        rig.volume().upkeep.replace(&DiskName::Index(0), &new).unwrap();
        rig.cut_power();
        rig.pull(if is_late { &[0, 1] } else { &[1] });
        rig.mount();
        assert_eq!(rig.status().state == State::Failed, is_late);
        rig.finish_chores();
        rig.plug(&[0]);
        rig.finish_chores();
        rig.pull(&[0]);
        rig.assert_holds(&tree);
        assert_eq!(rig.status().state, State::Degraded);
    }
}

#[test]
fn a_replaced_disk_is_read_when_its_successor_dies_too() {
    let mut rig = Rig::new("parity:n=3");
    rig.put("file", 20 * MIB);
    let (tree, new) = (rig.tree(), rig.new_disk(16 * MIB));
    rig.volume().upkeep.replace(&DiskName::Index(0), &new).unwrap();
    rig.volume().do_chore(Chore::Work);
    rig.pull(&[1, 3]);
    rig.volume().do_chore(Chore::Probe);
    rig.assert_holds(&tree);
}

#[test]
fn the_cleaner_takes_no_column_from_data_while_a_disk_is_away() {
    let rig = Rig::new("parity:n=3");
    rig.try_write("dead", 0, &noise(1, 400_000)).unwrap();
    rig.put("live", 50_000);
    rig.pull(&[0]);
    rig.volume().do_chore(Chore::Probe);
    rig.delete("dead");
    rig.put("more", 300_000);
    let shards = rig.data_shards(1);
    rig.finish_chores();
    assert_eq!(rig.data_shards(1), shards);
}

#[test]
fn a_disk_that_lost_its_roots_makes_no_majority_with_a_stale_one() {
    let mut rig = Rig::with_files("mirror:n=3");
    rig.pull(&[2]);
    rig.put("missed", 5000);
    rig.unmount();
    rig.pull(&[0]);
    rig.machine.disk(1).delete(names::ROOTS);
    rig.plug(&[2]);
    rig.forbid_changes();
    rig.mount();
    rig.assert_notice("out of date");
}

#[test]
fn a_degraded_mount_needs_a_quorum_again_once_it_has_had_a_majority() {
    let mut rig = Rig::with_files("mirror:n=3");
    rig.unmount();
    force(&mut rig, &[1, 2]);
    rig.plug(&[1, 2]);
    rig.finish_chores();
    rig.pull(&[1, 2]);
    rig.volume().do_chore(Chore::Probe);
    assert_eq!(rig.try_write("small", 0, b"new"), Err(Errno::EIO));
}

#[test]
fn a_spare_never_looks_diverged_however_old_its_root() {
    let mut rig = Rig::with_files("mirror:n=2");
    let spare = [rig.new_disk(16 * MIB)];
    rig.volume().upkeep.add(&spare, Role::Spare).unwrap();
    rig.unmount();
    force(&mut rig, &[1]);
    rig.plug(&[1]);
    rig.finish_chores();
    for _ in 0..260 {
        rig.unmount();
        rig.mount();
    }
    assert_eq!(rig.state_of(2), DiskState::Spare);
}

#[test]
fn deleting_what_did_not_fit_on_disks_filled_from_outside_gets_commits_going_again() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.finish_chores();
    // An earlier spell of crowding has left too few preallocated files for the data.
    rig.unmount();
    super::full::keep_reserve_files(&rig, 5);
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.fill(0));
    rig.mount();
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.foreign_bytes = 0);
    rig.volume().catalog().store.members().all_drives().for_each(|drive| _ = drive.measure());
    (0..100).for_each(|file| _ = rig.file(&file.to_string()).unwrap());
    (rig.machine.world()).after(0, |world| world.disks.iter_mut().for_each(|disk| disk.fill(0)));
    assert!(rig.try_write("too large", 0, &noise(1, MIB)).is_ok());
    assert_eq!(rig.fs().sync(), Err(Errno::ENOSPC));
    assert_eq!(rig.status().state, State::Degraded);
    rig.delete("too large");
    rig.delete("large");
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn data_that_has_moved_counts_as_safer_only_once_a_root_says_where_it_is() {
    let rig = Rig::with_disks("parity:n=3", &[16 * MIB; 4]);
    rig.try_write("dead", 0, &noise(1, 400_000)).unwrap();
    rig.put("live", 50_000);
    rig.delete("dead");
    let holders = Vec::from_iter((0..4).filter(|&disk| !rig.data_shards(disk).is_empty()));
    let mut rig = rig;
    rig.unmount();
    rig.pull(&[holders[0]]);
    rig.mount();
    while rig.status().tolerates == 0 {
        rig.wait(SECOND, &[Chore::Commit, Chore::Work]);
    }
    rig.assert_survives(&[holders[1]]);
}

#[test]
fn a_corrupt_inode_costs_one_shard_and_not_its_disk() {
    let mut rig = Rig::with_files("parity:n=3");
    let tree = rig.tree();
    rig.unmount();
    for disk in 0..2 {
        rig.machine.disk(disk).corrupt_inodes = vec![rig.data_shards(disk).remove(disk)];
    }
    rig.mount();
    rig.assert_holds(&tree);
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn a_repair_that_a_disk_refuses_still_counts_against_tolerates() {
    let rig = Rig::with_files("parity:n=3");
    rig.finish_chores();
    rig.flip_rows(0, |row| row == 1);
    let is_repair = |request: &Request| request.verb == Verb::Write && is_data_shard(request.name);
    rig.machine.world().when(is_repair, |world| world.disks[0].mishap = Some(Mishap::FailedWrite));
    rig.scrub();
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn shards_that_vanish_during_a_slow_job_are_noticed_at_once() {
    let rig = with_a_slow_scrub();
    let (machine, volume, mut doomed) = (rig.machine.clone(), rig.volume().clone(), rig.data_shards(0));
    let vandal = move || {
        doomed.drain(..).for_each(|name| machine.disk(0).delete(&name));
        volume.do_chore(Chore::Probe);
    };
    let start = rig.machine.world().clock;
    rig.machine.beside(vandal, || rig.volume().do_chore(Chore::Work));
    assert!(rig.machine.world().clock < start + SECOND);
    rig.volume().do_chore(Chore::Work);
    rig.assert_survives(&[1]);
}

/// A volume on which a scrub has begun that would take days.
fn with_a_slow_scrub() -> Rig {
    let mut rig = Rig::with_files("parity:n=3");
    rig.unmount();
    rig.options.scrub_rate = Some(1000);
    rig.mount();
    rig.finish_chores();
    rig.volume().upkeep.scrub().unwrap();
    rig
}

/// Takes a turn, in whose every rest a rescan is asked for. Returns how long it took.
fn turn_under_alarms(rig: &Rig) -> std::time::Duration {
    let (store, start) = (rig.volume().catalog().store.clone(), rig.machine.world().clock);
    rig.machine.beside(move || store.request_rescans(), || rig.volume().do_chore(Chore::Work));
    rig.machine.world().clock - start
}

#[test]
fn a_false_alarm_puts_off_the_next_rescan_only_briefly_and_many_stop_no_job() {
    let rig = with_a_slow_scrub();
    assert!((0..3).all(|_| turn_under_alarms(&rig) < 3 * SECOND));
    assert!((0..1000).any(|_| (turn_under_alarms(&rig), rig.status().job).1.is_none()));
}

#[test]
fn turns_that_are_cut_short_keep_to_the_rate_limit() {
    let rig = with_a_slow_scrub();
    let read = || rig.volume().catalog().store.background_bytes(DiskIndex::default());
    turn_under_alarms(&rig);
    let after_one = read();
    turn_under_alarms(&rig);
    assert!(after_one > 0 && read() == after_one);
}

#[test]
fn a_scrub_reports_the_repairs_of_a_turn_that_was_cut_short() {
    let rig = with_a_slow_scrub();
    let (flipped, job) = (rig.flip_rows(0, |row| row == 0), rig.volume().upkeep.scrub());
    while rig.status().job.is_some() {
        let volume = rig.volume().clone();
        // Each turn that repairs something is ended.
        let mut errors = volume.status().disks[0].checksum_errors;
        let pause = move || {
            let now = volume.status().disks[0].checksum_errors;
            if std::mem::replace(&mut errors, now) != now {
                volume.upkeep.pause().unwrap();
            }
        };
        rig.machine.beside(pause, || rig.volume().do_chore(Chore::Work));
        let _ = rig.volume().upkeep.resume();
    }
    assert!(flipped > 0 && rig.finish(job).scrub.unwrap().repaired_blocks == flipped);
}

#[test]
fn a_slow_rebuild_goes_on_while_writers_wait_for_the_pins_of_others() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.unmount();
    rig.options.rebuild_rate = Some(100_000);
    rig.data_shards(0).iter().for_each(|name| rig.machine.disk(0).delete(name));
    rig.mount();
    rig.put("doomed", MIB);
    let store = rig.volume().catalog().store.clone();
    let newest = store.segments().iter().filter(|it| !it.is_catalog()).last().cloned();
    rig.delete("doomed");
    while rig.fs().orphans.reap().unwrap() {}
    rig.volume().catalog().mover.seal().unwrap();
    let recalls = store.pin_recalls();
    let wait = move || _ = store.log.purger.wait_for_pins(store.uptime() + SECOND / 2);
    rig.machine.beside(wait, || (0..20).for_each(|_| _ = rig.volume().do_chore(Chore::Work)));
    assert!(rig.volume().catalog().store.pin_recalls() > recalls && newest.is_some());
    assert_eq!(rig.status().state, State::Healthy);
}

#[test]
fn a_read_that_an_unmount_overtakes_finds_no_damage() {
    let mut rig = Rig::new("parity:n=3");
    rig.put("film", MIB);
    rig.fs().sync().unwrap();
    let (volume, film) = (rig.volume().clone(), rig.file("film").unwrap());
    rig.fs().defragmenter.whereabouts(film).unwrap();
    rig.unmount();
    let before = volume.catalog().heap.damage_generation();
    assert_eq!(volume.fs().reader.read(film, 0, &mut [0; 100]), Err(Errno::EIO));
    assert_eq!(volume.catalog().heap.damage_generation(), before);
}

#[test]
fn the_size_of_a_volume_stays_when_a_disk_goes() {
    let rig = Rig::with_disks("parity:n=4", &[300 * MIB; 4]);
    rig.put("film", MIB);
    rig.finish_chores();
    let before = rig.status().space.total_bytes;
    rig.pull(&[1]);
    rig.wait(SECOND, &[Chore::Probe]);
    let after = rig.status().space.total_bytes;
    assert!(after.abs_diff(before) < MIB, "{after} after {before}");
}

#[test]
fn a_disk_that_has_room_again_is_left_out_of_no_more_stripes() {
    let rig = Rig::with_files("parity:n=3");
    rig.machine.disk(0).fill(0);
    rig.wait(SECOND, &[Chore::Probe]);
    rig.put("meanwhile", 300_000);
    rig.machine.disk(0).foreign_bytes = 0;
    rig.finish_chores();
    rig.put("after", 300_000);
    rig.assert_healthy();
}

#[test]
fn a_stale_predecessor_hides_nothing_that_its_successor_has() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.pull(&[0]);
    rig.put("missed", 300_000);
    rig.plug(&[0]);
    let new = rig.new_disk(16 * MIB);
    rig.volume().upkeep.replace(&DiskName::Index(0), &new).unwrap();
    while rig.status().tolerates == 0 {
        rig.volume().do_chore(Chore::Work);
    }
    rig.assert_survives(&[1]);
}

#[test]
fn a_spare_that_is_shown_in_a_disks_place_keeps_it_after_a_crash() {
    let mut rig = Rig::with_files("mirror:n=2");
    let spare = [rig.new_disk(16 * MIB)];
    rig.volume().upkeep.add(&spare, Role::Spare).unwrap();
    rig.pull(&[0]);
    rig.wait(rig.options.spare_after + 2 * SECOND, &[Chore::Probe, Chore::Discover]);
    assert_eq!(rig.status().disks[0].path, "/disk2");
    rig.cut_power();
    rig.mount();
    assert!(rig.status().writable);
}

#[test]
fn a_listed_range_far_longer_than_the_data_is_checked_in_no_time() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.unmount();
    let (store, journal) = admin::open(&rig.machine.host(), &rig.dirs, rig.options.clone()).unwrap();
    let catalog = Catalog::open(store.into(), &journal, crate::fs::FSCK).unwrap();
    let list_everything = |txn: &mut Txn| {
        txn.put(b"D", record::encode(&vec![(0u64, u64::MAX)]));
        Ok(())
    };
    catalog.change(Need::Nothing, list_everything).and_then(|()| catalog.committer.commit()).unwrap();
    admin::release(&catalog.store);
    rig.mount();
    rig.finish_chores();
    rig.assert_healthy();
}

#[test]
fn small_writes_that_cannot_be_saved_keep_to_the_cache() {
    let rig = Rig::with_disks("parity:n=3", &[1 << 31; 3]);
    rig.put("log", 1);
    (0..3).for_each(|disk| rig.machine.disk(disk).is_over_quota = true);
    let is_refused = |&count: &u64| {
        rig.wait(3 * SECOND, &[Chore::Commit]);
        rig.try_write("log", count, b"x") == Err(Errno::ENOSPC)
    };
    // Each commit that fails leaves one more stripe of 2 MiB in memory.
    let accepted = (1..100).find(is_refused).expect("no write was refused");
    assert!(accepted * 2 * MIB <= rig.options.cache_bytes, "{accepted} were accepted");
    (0..3).for_each(|disk| rig.machine.disk(disk).is_over_quota = false);
    rig.finish_chores();
    assert_eq!(rig.fs().names.lookup(Ino::ROOT, b"log").unwrap().size, accepted);
    rig.assert_healthy();
}

#[test]
fn a_long_list_of_damage_holds_up_no_rebuild() {
    let rig = Rig::new("parity:n=3");
    rig.put("film", 8 * MIB);
    let (tree, film) = (rig.tree(), rig.file("film").unwrap());
    rig.pull(&[0, 1]);
    rig.wait(2 * SECOND, &[Chore::Probe]);
    let failed = (0..8 * MIB).step_by(20_000).filter(|&at| rig.fs().reader.read(film, at, &mut [0; 100]).is_err());
    assert!(failed.count() > 100);
    rig.data_shards(0).iter().for_each(|name| rig.machine.disk(0).delete(name));
    rig.plug(&[0, 1]);
    rig.wait(2 * SECOND, &[Chore::Discover]);
    rig.volume().do_chore(Chore::Work);
    let status = rig.status();
    assert!(status.job.is_some() && !status.damaged_files.is_empty(), "{status:#?}");
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_holds(&tree);
}

/// What crashed mounts had written could go only after a commit, for which it left no room.
#[test]
fn crashes_in_a_row_do_not_leave_a_full_volume_stuck() {
    let mut rig = Rig::with_disks("parity:n=3", &[8 * MIB; 3]);
    rig.put("filler", rig.status().space.free_bytes - MIB / 2);
    rig.put("journalled", 200_000);
    let wanted = rig.tree();
    rig.cut_power();
    for _ in 0..30 {
        // Only the root itself is kept from the disks.
        let mut has_flushed_catalog = false;
        let is_due = move |request: &Request| {
            has_flushed_catalog |= request.verb == Verb::Flush && request.name.ends_with("catalog");
            has_flushed_catalog && request.name == names::ROOTS
        };
        rig.machine.world().when(is_due, |world| world.cut_power());
        let _ = rig.try_mount();
        rig.machine.world().disarm();
        rig.cut_power();
    }
    rig.mount();
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_holds(&wanted);
}

/// The room of large disks that were away was counted on, although small ones had to take their columns.
#[test]
fn a_degraded_volume_of_mixed_disks_accepts_only_what_it_can_keep() {
    let rig = Rig::with_disks("vector:n=5,k=3,d=3", &[8, 8, 32, 32, 32, 32].map(|mib| mib * MIB));
    rig.pull(&[4, 5]);
    rig.wait(2 * SECOND, &[Chore::Probe]);
    let refusal = (0..99).find_map(|mib| rig.try_write("file", mib * MIB, &noise(mib, MIB)).err());
    assert_eq!((refusal, rig.fs().sync()), (Some(Errno::ENOSPC), Ok(())));
}

#[test]
fn what_crashes_leave_is_deleted_although_each_mount_ends_before_its_chores() {
    let mut rig = Rig::new("parity:n=3");
    let mut counts = Vec::new();
    for _ in 0..6 {
        rig.try_write("never saved", 0, &noise(1, 600_000)).unwrap();
        rig.machine.world().crash = Some(crate::sim::machine::Crash::Kill);
        rig.reboot();
        let data_shards = |rig: &Rig| rig.machine.disk(0).shards().iter().filter(|it| is_data_shard(it)).count();
        let left = data_shards(&rig);
        rig.mount();
        counts.push((left, data_shards(&rig)));
    }
    assert_eq!(counts, [(1, 0); 6]);
}

#[test]
fn once_a_deleted_shard_is_rebuilt_new_data_does_not_go_to_the_deleted_file() {
    let rig = Rig::new("parity:n=3");
    rig.put("first", 2 * MIB);
    let shards = rig.machine.disk(0).shards();
    shards.iter().filter(|name| is_data_shard(name)).for_each(|name| rig.machine.disk(0).delete(name));
    rig.scrub();
    rig.finish_chores();
    rig.assert_healthy();
    rig.put("second", 2 * MIB);
    rig.assert_healthy();
}

#[test]
fn a_rebuild_keeps_its_progress_over_a_crash_and_shows_while_unmounted() {
    let mut rig = Rig::new("parity:n=3");
    rig.pull(&[0]);
    rig.finish_chores();
    rig.put("film", 19 * MIB);
    rig.plug(&[0]);
    rig.volume().do_chore(Chore::Probe);
    let job = |rig: &Rig| rig.status().job.map_or((0, 0), |job| (job.done_bytes, job.total_bytes));
    assert!((0..1000).any(|_| {
        rig.pass(SECOND);
        rig.round();
        job(&rig).0 > 0
    }));
    rig.put("note", 1);
    rig.volume().commit().unwrap();
    let (done, total) = job(&rig);
    assert!(done < total);
    rig.cut_power();
    let usual = rig.options.clone();
    (rig.options.read_only, rig.options.inspect) = (true, true);
    rig.mount();
    assert_eq!(rig.status().job.and_then(|job| job.waiting_for).as_deref(), Some("the volume to be mounted"));
    rig.unmount();
    rig.options = usual;
    rig.mount();
    assert!(job(&rig).0 >= done / 2 && job(&rig).1 >= total, "{:?} after {done} of {total}", job(&rig));
}

#[test]
fn a_block_beyond_repair_counts_against_its_disk_once() {
    let rig = Rig::new("parity:n=3");
    rig.put("film", MIB);
    let flipped = [0, 1].map(|disk| rig.flip_rows(disk, |row| row == 3));
    for _ in 0..3 {
        assert!(rig.scrub().unrecoverable_blocks > 0);
        assert_eq!([0, 1].map(|disk| rig.status().disks[disk].checksum_errors), flipped);
    }
}

#[test]
fn a_disk_that_comes_back_too_full_to_catch_up_hands_its_share_to_the_others() {
    let rig = Rig::with_disks("mirror:n=4", &[24 * MIB; 5]);
    rig.pull(&[3, 4]);
    rig.finish_chores();
    rig.put("film", 12 * MIB);
    assert!(rig.status().disks[3..].iter().all(|disk| disk.lacking_bytes > 4 * MIB));
    rig.machine.disk(3).fill(3 * MIB);
    rig.plug(&[3, 4]);
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_survives(&[1, 2, 3]);
}

#[test]
fn a_disk_that_falls_behind_does_not_seem_to_grow() {
    for last in [32, 96] {
        let rig = Rig::with_disks("mirror:n=6", &[32, 96, 96, 96, 96, 96, last].map(|size| size * MIB));
        rig.pull(&[5, 6]);
        rig.finish_chores();
        let total = rig.status().space.total_bytes;
        rig.put("film", total * 7 / 10);
        rig.put("other", total / 5);
        rig.finish_chores();
        rig.delete("other");
        rig.finish_chores();
        let status = rig.status();
        assert!(status.space.total_bytes <= total + total / 10, "it was {total}: {status:#?}");
        assert!(status.disks.iter().all(|disk| !disk.crowded_out) && status.disks[0].size_bytes <= 32 * MIB);
        rig.plug(&[5, 6]);
        rig.finish_chores();
        rig.assert_healthy();
    }
}

#[test]
fn cancelling_straight_after_an_add_stops_the_rebalance() {
    let mut rig = Rig::with_files("parity:n=3");
    let new = [rig.new_disk(16 * MIB)];
    rig.volume().upkeep.add(&new, Role::Data).unwrap();
    rig.volume().do_chore(Chore::Work);
    assert_eq!(rig.status().job.unwrap().kind, JobKind::Rebuild);
    rig.volume().upkeep.cancel().unwrap();
    rig.finish_chores();
    let cancelled = rig.status().ended_jobs.into_iter().filter(|job| job.outcome == Outcome::Cancelled);
    assert_eq!(Vec::from_iter(cancelled.map(|job| job.kind)), [JobKind::Rebalance]);
    rig.assert_healthy();
}

#[test]
fn the_empty_place_of_a_replaced_disk_is_not_mentioned() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.pull(&[0]);
    rig.finish_chores();
    let new = rig.new_disk(16 * MIB);
    rig.finish(rig.volume().upkeep.replace(&DiskName::Index(0), &new));
    rig.machine.disk(0).wipe();
    rig.plug(&[0]);
    rig.finish_chores();
    assert_eq!(rig.status().notices, [""; 0]);
}
