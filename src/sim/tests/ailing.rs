//! Sectors that are slow to fail, and scrubs and replacements that say no more and no less than is so.

use std::thread;
use std::time::Duration;

use super::hangs::{Release, finish, until};
use super::*;
use crate::options::Options;
use crate::sim::rig::{MIB, SECOND};
use crate::status::{DiskState, JobState, Outcome, State};
use crate::store::Role;
use crate::store::admin::DiskName;
use crate::volume::{Chore, Volume};

/// Several segments, each checked in a turn of its own.
fn with_segments(spec: &str) -> Rig {
    let mut rig = Rig::new(spec);
    for file in 0..4 {
        rig.put(&format!("file {file}"), MIB);
        rig.unmount();
        rig.options.scrub_rate = Some(1 << 40);
        rig.mount();
    }
    rig
}

#[test]
fn a_scrub_without_a_disk_checks_the_others_and_is_not_recorded() {
    let rig = with_segments("bg:n=8,r=3");
    let whole = rig.scrub();
    let last = rig.status().last_scrub;
    rig.flip(2, &rig.data_shards(2)[3], |row| row == 0);
    let id = rig.volume().upkeep.scrub().unwrap();
    rig.volume().do_chore(Chore::Work);
    rig.pull(&[1]);
    let job = rig.run_to_end(id);
    let report = job.scrub.unwrap();
    assert_eq!((job.outcome, report.repaired_blocks, rig.status().last_scrub), (Outcome::Failed, 1, last));
    assert!(job.error.unwrap().contains("on disk 1 "));
    assert!(report.unchecked_bytes > 0 && report.checked_bytes >= whole.checked_bytes * 7 / 8, "{report:?}");
}

#[test]
fn a_scrub_goes_back_for_a_disk_that_returns() {
    let rig = with_segments("bg:n=8,r=3");
    let rotten = rig.flip_rows(1, |row| row == 0);
    let id = rig.volume().upkeep.scrub().unwrap();
    rig.pull(&[1]);
    rig.wait(SECOND, &[Chore::Probe]);
    (0..3).for_each(|_| _ = rig.volume().do_chore(Chore::Work));
    assert!(matches!(rig.volume().upkeep.job(id), Some(JobState::Running(job)) if job.done_bytes > 0));
    rig.plug(&[1]);
    let job = rig.run_to_end(id);
    assert_eq!((job.outcome, job.scrub.unwrap().unchecked_bytes), (Outcome::Done, 0));
    assert_eq!(rig.status().disks[1].checksum_errors, rotten);
    assert!(rig.status().last_scrub.is_some());
}

/// Also gives the name of the film's shard on disk 1.
fn with_short_deadline(prepare: impl FnOnce(&mut Rig)) -> (Rig, String) {
    let mut rig = Rig::with_threads("parity:n=3", |rig| rig.put("later", 20 * MIB));
    rig.unmount();
    rig.options.disk_timeout = 30 * SECOND;
    prepare(&mut rig);
    rig.mount();
    let shard = rig.data_shards(1).remove(0);
    (rig, shard)
}

/// The same, with a bad sector in that shard.
fn with_bad_sector(prepare: impl FnOnce(&mut Rig)) -> (Rig, String) {
    let (rig, shard) = with_short_deadline(prepare);
    rig.machine.disk(1).file(&shard).blocks[70] = Block::Unreadable;
    (rig, shard)
}

fn has_ended(rig: &Rig, job: u64) -> bool {
    matches!(rig.volume().upkeep.job(job), Some(JobState::Ended(_)))
}

/// The first read of the file on disk 1 takes minutes, which must not cost `work` the disk.
fn assert_is_patient(rig: &Rig, name: &str, work: impl FnOnce() + Send) {
    let name = name.to_owned();
    rig.machine.hang(move |request| (request.disk, request.verb, request.name) == (1, Verb::Read, &name));
    thread::scope(|scope| {
        let (release, work) = (Release(rig), scope.spawn(work));
        rig.until_hung(1);
        pass_slowly(rig, 12, 10 * SECOND);
        drop(release);
        finish("the work", work);
    });
}

/// For when the clock will leap, which would make any disk that is at work seem late.
fn lift_deadlines(rig: &Rig) {
    rig.volume().reconfigure(&Options { disk_timeout: 365 * 24 * 3600 * SECOND, ..rig.options.clone() });
    rig.volume().do_chore(Chore::Probe);
}

/// Each waiter gets a look at the clock after every step.
fn pass_slowly(rig: &Rig, steps: usize, step: Duration) {
    for _ in 0..steps {
        rig.pass(step);
        thread::sleep(Duration::from_millis(150));
    }
}

/// Does chores until `is_done`. Meanwhile the first read of the shard takes so long that its disk is set aside.
fn time_out_on(rig: &Rig, shard: &str, is_done: impl Fn() -> bool + Sync) {
    let shard = shard.to_owned();
    rig.machine.hang(move |request| (request.disk, request.verb, request.name) == (1, Verb::Read, &shard));
    thread::scope(|scope| {
        let release = Release(rig);
        let chores = scope.spawn(|| until("it is done", || !rig.round() && is_done()));
        rig.until_hung(1);
        until("the disk is set aside", || {
            rig.linger(10 * SECOND, &[1]);
            rig.volume().do_chore(Chore::Probe);
            rig.state_of(1) == DiskState::Failed
        });
        drop(release);
        until("the disk is back", || {
            rig.linger(SECOND, &[]);
            chores.is_finished() || rig.state_of(1) == DiskState::Online
        });
        finish("the chores", chores);
    });
    lift_deadlines(rig);
}

#[test]
fn a_scrub_rewrites_a_slow_sector_unread_and_checks_the_rest_of_its_disk() {
    let (rig, shard) = with_bad_sector(|_| ());
    let last = rig.data_shards(1).pop().unwrap();
    assert!(last != shard && rig.flip(1, &last, |row| row == 3) == 1);
    let id = rig.volume().upkeep.scrub().unwrap();
    rig.volume().catalog().store.rescan();
    time_out_on(&rig, &shard, || has_ended(&rig, id));
    assert_eq!(rig.run_to_end(id).outcome, Outcome::Done);
    assert_eq!((rig.status().disks[1].checksum_errors, rig.scrub().repaired_blocks), (1, 0));
    assert!(rig.machine.disk(1).failed_reads <= 1, "the sector was read again");
    rig.assert_healthy();
}

/// Replaces disk 0, while the first read of this shard on disk 1 takes minutes.
fn rebuild_slowly(rig: &mut Rig, shard: &str) {
    let id = replace(rig, 0);
    rig.volume().catalog().store.rescan();
    assert_is_patient(rig, shard, || until("it ends", || !rig.round() && has_ended(rig, id)));
}

#[test]
fn a_rebuild_that_needs_a_slow_sector_loses_only_that() {
    let (mut rig, shard) = with_bad_sector(|rig| rig.pull(&[0]));
    rebuild_slowly(&mut rig, &shard);
    lift_deadlines(&rig);
    rig.finish_chores();
    let damaged = rig.status().damaged_files;
    let lost: u64 = damaged.iter().flat_map(|file| &file.ranges).map(|[start, end]| end - start).sum();
    assert!((1..=2 * 4096).contains(&lost), "{damaged:?}");
}

#[test]
fn a_rebuild_waits_for_a_slow_sector_that_is_read_in_the_end() {
    let (mut rig, shard) = with_short_deadline(|rig| rig.pull(&[0]));
    rebuild_slowly(&mut rig, &shard);
    assert_eq!((rig.status().disks[1].io_errors, rig.status().state), (0, State::Healthy));
}

#[test]
fn a_mount_waits_for_a_slow_sector_in_its_only_copy_of_the_catalog() {
    let mut rig = Rig::with_threads("mirror:n=2", |_| ());
    rig.unmount();
    rig.pull(&[0]);
    (rig.options.disk_timeout, rig.options.read_only) = (30 * SECOND, true);
    let mount = || Volume::open(&rig.machine.host(), &rig.dirs, rig.options.clone()).unwrap().close().unwrap();
    assert_is_patient(&rig, &rig.catalog_rows(1).pop().unwrap().0, mount);
}

#[test]
fn a_mount_waits_for_disks_that_spin_up_one_after_another() {
    let mut rig = Rig::with_threads("parity:n=3", |_| ());
    rig.unmount();
    rig.options.disk_timeout = 30 * SECOND;
    thread::scope(|scope| {
        let _release = Release(&rig);
        rig.machine.hang(|_| true);
        let mount = scope.spawn(|| Volume::open(&rig.machine.host(), &rig.dirs, rig.options.clone()).unwrap());
        rig.until_hung(3);
        for last in 0..3 {
            pass_slowly(&rig, 4, 10 * SECOND);
            rig.machine.hang(move |request| request.disk > last);
            until("it answers", || rig.machine.world().hung_requests == 2 - last);
            pass_slowly(&rig, 1, Duration::ZERO);
        }
        let volume = finish("the mount", mount);
        assert_eq!((volume.status().state, volume.close()), (State::Healthy, Ok(())));
    });
}

#[test]
fn a_slow_sector_among_the_roots_ends_neither_the_scrub_nor_the_disk() {
    let (rig, _) = with_short_deadline(|_| ());
    rig.machine.disk(1).file(names::ROOTS).blocks[100] = Block::Unreadable;
    rig.machine.disk(1).time_to_fail = 2 * SECOND;
    let id = rig.volume().upkeep.scrub().unwrap();
    rig.volume().catalog().store.rescan();
    time_out_on(&rig, names::ROOTS, || has_ended(&rig, id));
    assert_eq!(rig.run_to_end(id).outcome, Outcome::Done);
    assert!(rig.machine.disk(1).failed_reads <= 2, "the sector was read again and again");
}

#[test]
fn a_scrub_that_failed_is_repeated_once_the_disks_are_back() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.pull(&[1]);
    rig.scrub_degraded();
    let after_two_days = |rig: &mut Rig| {
        rig.unmount();
        rig.pass(2 * 24 * 3600 * SECOND);
        rig.mount();
        rig.finish_chores();
        rig.status().ended_jobs.iter().filter(|job| job.scrub.is_some()).count()
    };
    assert_eq!(after_two_days(&mut rig), 0);
    rig.plug(&[1]);
    assert_eq!([after_two_days(&mut rig), after_two_days(&mut rig)], [1, 0]);
    assert!(rig.status().last_scrub.is_some());
}

fn replace(rig: &mut Rig, disk: usize) -> u64 {
    let new = rig.new_disk(64 * MIB);
    rig.volume().upkeep.replace(&DiskName::Index(disk), &new).unwrap()
}

/// Whichever disk goes, old or new, and whatever the power does.
#[track_caller]
fn assert_tolerates_one(rig: &Rig) {
    assert_eq!(rig.status().tolerates, 1, "{:#?}", rig.status());
    for lost in 0..rig.dirs.len() {
        let mut copy = rig.copy_without(&[lost]);
        copy.options.read_only = true;
        assert_eq!(copy.try_mount(), Ok(()), "without {lost}");
        copy.assert_holds(&rig.tree());
    }
}

#[test]
fn healthy_disks_that_are_being_replaced_still_count() {
    for spec in ["mirror:n=2", "parity:n=3"] {
        let mut rig = Rig::with_files(spec);
        replace(&mut rig, 0);
        assert_tolerates_one(&rig);
        rig.put("between", MIB);
        replace(&mut rig, 1);
        assert_tolerates_one(&rig);
        rig.cut_power();
        rig.mount();
        assert_eq!(rig.status().disks[1].replaces.as_deref(), rig.dirs[1].to_str());
        while rig.status().state != State::Healthy {
            assert_tolerates_one(&rig);
            rig.round();
        }
        rig.finish_chores();
        rig.pull(&[0, 1]);
        rig.assert_survives(&[]);
        rig.assert_healthy();
    }
}

#[test]
fn a_replaced_disk_stops_counting_when_it_goes_or_loses_a_shard() {
    let mut rig = Rig::with_files("parity:n=3");
    replace(&mut rig, 0);
    rig.volume().upkeep.pause().unwrap();
    let tolerates = |rig: &Rig| {
        rig.wait(5 * SECOND, &[Chore::Probe, Chore::Discover, Chore::Work]);
        rig.status().tolerates
    };
    assert_eq!(tolerates(&rig), 1);
    rig.pull(&[0]);
    assert_eq!(tolerates(&rig), 0);
    rig.plug(&[0]);
    assert_eq!(tolerates(&rig), 1);
    let shard = rig.data_shards(0).remove(0);
    rig.machine.disk(0).delete(&shard);
    assert_eq!(tolerates(&rig), 0);
}

#[test]
fn a_scrub_reads_a_replaced_disk_that_still_counts() {
    let mut rig = Rig::with_files("parity:n=3");
    replace(&mut rig, 0);
    rig.volume().upkeep.pause().unwrap();
    assert_eq!((rig.scrub().repaired_blocks, rig.status().tolerates), (0, 1));
    rig.flip_rows(0, |row| row == 0);
    assert_eq!((rig.scrub().unrecoverable_blocks, rig.status().tolerates), (0, 0));
}

#[test]
fn replaced_disks_that_are_away_are_asked_for() {
    let mut rig = Rig::with_files("parity:n=3");
    let tree = rig.tree();
    [0, 1].into_iter().for_each(|disk| _ = replace(&mut rig, disk));
    rig.pull(&[0, 1]);
    rig.wait(5 * SECOND, &[Chore::Probe]);
    let status = rig.status();
    assert!(status.state == State::Failed && status.disks[0].source_away && !status.disks[2].source_away);
    assert_eq!(status.notices.iter().filter(|notice| notice.contains("reconnect it")).count(), 2, "{status:#?}");
    rig.plug(&[0, 1]);
    rig.wait(5 * SECOND, &[Chore::Probe, Chore::Discover]);
    rig.finish_chores();
    rig.assert_holds(&tree);
    rig.assert_healthy();
}

#[test]
fn no_spare_takes_the_place_of_a_disk_whose_data_a_stale_source_lacks() {
    let mut rig = Rig::with_files("parity:n=3");
    let spare = rig.new_disk(64 * MIB);
    rig.volume().upkeep.add(&[spare], Role::Spare).unwrap();
    rig.pull(&[0]);
    rig.put("missed", MIB);
    replace(&mut rig, 0);
    rig.plug(&[0]);
    rig.wait(5 * SECOND, &[Chore::Probe, Chore::Discover]);
    rig.pull(&[1]);
    rig.wait(rig.options.spare_after + 60 * SECOND, &[Chore::Probe, Chore::Discover]);
    assert_eq!([rig.state_of(1), rig.state_of(3)], [DiskState::Missing, DiskState::Spare]);
}

#[test]
fn a_disk_that_was_behind_when_it_was_replaced_does_not_count() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.pull(&[0]);
    rig.put("missed", MIB);
    rig.plug(&[0]);
    rig.wait(5 * SECOND, &[Chore::Probe, Chore::Discover]);
    replace(&mut rig, 0);
    assert_eq!(rig.status().tolerates, 0);
    // The second old disk stands in for its successor, but the first successor could not.
    replace(&mut rig, 1);
    let new = rig.new_disk(16 * MIB);
    assert_refused(rig.volume().upkeep.replace(&DiskName::Index(1), &new), "let the rebuild finish first");
    let tree = rig.tree();
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_holds(&tree);
}
