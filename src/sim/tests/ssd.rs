//! SSDs: what they hold, what wakes the hard disks, and what is left when either goes.

use std::thread;
use std::time::Duration;

use super::hangs::{Release, finish, until};
use super::{assert_refused, at_every_cut, is_data_shard};
use crate::disk::names;
use crate::error::Error;
use crate::fs::{Ino, Rename};
use crate::rules::Rule;
use crate::schedule::Schedule;
use crate::sim::disk::Block;
use crate::sim::machine::{Machine, Request, Verb};
use crate::sim::model::Tree;
use crate::sim::rig::{CHORES, MIB, Rig, SECOND, code, noise};
use crate::status::{DiskState, Layout, State};
use crate::volume::{Chore, Role};

const MINUTE: Duration = Duration::from_secs(60);
const HALF_A_DAY: Option<Duration> = Some(Duration::from_secs(12 * 3600));
/// The hard disks come first.
const SSD: usize = 3;

impl Rig {
    /// Three hard disks that have `old` and are asleep, and so many SSDs.
    fn with_ssds(machine: Machine, count: usize, ssd_bytes: u64, hold: Option<Duration>) -> Rig {
        let mut rig = Rig::create(machine, code("parity:n=3"), &[128 * MIB; SSD]);
        rig.options.ssd_hold = hold;
        rig.mount();
        rig.put("old", MIB);
        let ssds = Vec::from_iter((0..count).map(|_| rig.new_disk(ssd_bytes)));
        rig.volume().upkeep.add(&ssds, Role::Ssd).unwrap();
        rig.wait(3 * MINUTE, &CHORES);
        rig
    }

    fn holding(count: usize) -> Rig {
        Rig::with_ssds(Machine::new(1, false), count, 128 * MIB, HALF_A_DAY)
    }

    fn hard_requests(&self) -> u64 {
        (0..SSD).map(|disk| self.machine.disk(disk).requests).sum()
    }

    fn hard_bytes(&self) -> u64 {
        (0..SSD).map(|disk| self.machine.disk(disk).written_bytes).sum()
    }

    /// Reading the volume itself would wake its disks.
    fn tree_of_copy(&self) -> Tree {
        let mut copy = self.copy_without(&[]);
        copy.mount();
        copy.tree()
    }

    fn write_piece(&self, name: &str, offset: u64, len: u64) {
        assert_eq!(self.try_write(name, offset, &noise(offset, len)), Ok(len as usize));
    }
}

#[test]
fn a_day_of_logs_downloads_and_database_commits_wakes_the_disks_at_most_three_times() {
    let mut rig = Rig::with_ssds(Machine::new(1, false), 2, 256 * MIB, HALF_A_DAY);
    rig.unmount();
    (rig.options.snapshots, rig.options.cache_bytes) = (Schedule::parse("4 hourly").unwrap(), 64 * MIB);
    rig.mount();
    rig.wait(3 * MINUTE, &CHORES);
    let (mut rng, mut wakes, mut quiet_minutes) = (fastrand::Rng::with_seed(1), 0, 5);
    for minute in 0..24 * 60 {
        let (before, download) = (rig.hard_requests(), format!("download{}", minute / 120));
        rig.write_piece("log", minute * 300, 300);
        rig.write_piece(&download, minute * 37 % 120 * 40_000, 40_000);
        rig.put("database-journal", 5000);
        rig.write_piece("database", rng.u64(..200) * 4096, 4096);
        rig.delete("database-journal");
        rig.fs().sync().unwrap();
        if minute % 120 == 119 {
            let done = format!("{download}.done");
            rig.fs()
                .names
                .rename((Ino::ROOT, download.as_bytes()), (Ino::ROOT, done.as_bytes()), Rename::Replace)
                .unwrap();
        }
        for _ in 0..6 {
            while rig.round() {}
            rig.pass(10 * SECOND);
        }
        let is_awake = rig.hard_requests() > before;
        wakes += u32::from(is_awake && quiet_minutes >= 5);
        quiet_minutes = if is_awake { 0 } else { quiet_minutes + 1 };
        assert!(minute % 720 < 20 || minute % 720 > 710 || !is_awake, "the disks are awake in minute {minute}");
    }
    assert!((1..=3).contains(&wakes) && rig.status().snapshots >= 4, "{wakes} wakes");
    rig.fs().sync().unwrap();
    rig.assert_survives(&[0, SSD]);
}

#[test]
fn a_flush_writes_only_what_is_still_live_and_puts_a_download_in_order() {
    let rig = Rig::holding(1);
    let before = (rig.hard_requests(), rig.hard_bytes());
    for round in 0..20 {
        rig.put("temporary", 3 * MIB);
        (round * 8..round * 8 + 8).for_each(|piece| rig.write_piece("download", piece * 37 % 160 * 50_000, 50_000));
        rig.delete("temporary");
        rig.wait(6 * SECOND, &CHORES);
    }
    let (wanted, held) = (rig.tree_of_copy(), rig.status().held_bytes);
    assert!(rig.hard_requests() == before.0 && (8_000_000..9_000_000).contains(&held), "{held}");
    rig.volume().upkeep.flush().unwrap();
    assert!(rig.hard_bytes() - before.1 < 14 * MIB && rig.status().held_bytes == 0);
    let download = rig.file("download").unwrap();
    assert!(rig.fs().defragmenter.whereabouts(download).unwrap().extents <= 3);
    let mut copy = rig.copy_without(&[0, SSD]);
    copy.options.discard_ssd = true;
    copy.mount();
    copy.assert_holds(&wanted);
}

#[test]
fn a_power_cut_during_a_flush_leaves_everything_with_an_ssd_and_a_whole_volume_without() {
    let rig = Rig::holding(2);
    let older = rig.tree();
    rig.put("large", 3 * MIB);
    rig.delete("old");
    rig.put("small", 100);
    let wanted = rig.tree();
    let check = |copy: &mut Rig| {
        for lost in [[0, SSD], [1, SSD + 1], [SSD, SSD + 1]] {
            let mut copy = copy.copy_without(&lost);
            copy.options.discard_ssd = lost[0] == SSD;
            copy.mount();
            let found = copy.tree();
            assert!(found == wanted || lost[0] == SSD && found == older, "without {lost:?}");
        }
    };
    at_every_cut(&rig, 1, |copy| _ = copy.volume().upkeep.flush(), check);
}

#[test]
fn a_stop_leaves_held_data_alone_and_the_next_mount_reads_none_of_it_to_be_ready() {
    let mut rig = Rig::holding(1);
    rig.put("large", 30 * MIB);
    let (wanted, before) = (rig.tree_of_copy(), rig.hard_requests());
    rig.unmount();
    assert_eq!(rig.hard_requests(), before);
    let mut alone = rig.copy_without(&[SSD]);
    alone.forbid_changes();
    assert_refused(alone.try_mount(), "discard_ssd");
    let read = rig.machine.disk(SSD).read_bytes;
    rig.mount();
    assert!(rig.machine.disk(SSD).read_bytes - read < 12 * MIB && rig.status().held_bytes > 30 * MIB);
    rig.assert_holds(&wanted);
    rig.volume().upkeep.flush().unwrap();
    rig.unmount();
    rig.pull(&[SSD]);
    rig.mount();
    rig.assert_holds(&wanted);
}

#[test]
fn an_ssd_that_is_small_or_is_filled_by_others_fails_no_write() {
    for hold in [None, HALF_A_DAY] {
        let rig = Rig::with_ssds(Machine::new(1, false), 1, 16 * MIB, hold);
        rig.put("larger than the SSD", 50 * MIB);
        rig.wait(3 * MINUTE, &CHORES);
        rig.put("first", MIB);
        rig.machine.disk(SSD).fill(0);
        (0..20).for_each(|number| rig.put(&format!("then {number}"), 1 << number));
        rig.put("last", 20 * MIB);
        rig.assert_survives(&[1]);
    }
}

#[test]
fn a_mirror_that_loses_an_ssd_flushes_at_once_and_holds_again_when_it_is_back() {
    let rig = Rig::holding(2);
    rig.put("held", 5 * MIB);
    assert_eq!(rig.status().held_tolerates, Some(1));
    rig.pull(&[SSD]);
    rig.wait(5 * SECOND, &CHORES);
    assert_eq!((rig.status().held_bytes, rig.status().state), (0, State::Degraded));
    rig.wait(3 * MINUTE, &CHORES);
    rig.put("not held", 100);
    rig.wait(5 * SECOND, &CHORES);
    let mut copy = rig.copy_without(&[SSD + 1]);
    copy.options.discard_ssd = true;
    copy.mount();
    copy.assert_holds(&rig.tree());
    rig.plug(&[SSD]);
    rig.finish_chores();
    rig.assert_healthy();
    let before = rig.hard_requests();
    rig.put("held again", MIB);
    rig.wait(MINUTE, &CHORES);
    assert_eq!(rig.hard_requests(), before);
    rig.assert_survives_each([SSD, SSD + 1]);
}

#[test]
fn a_lone_ssd_that_goes_with_held_data_spoils_nothing_and_is_waited_for() {
    let rig = Rig::holding(1);
    let older = rig.tree();
    rig.put("old", 2 * MIB);
    let wanted = rig.tree();
    rig.pull(&[SSD]);
    rig.wait(10 * SECOND, &CHORES);
    assert_eq!((rig.volume().upkeep.flush(), rig.status().state), (Err(Error::SsdAway), State::Failed));
    let mut copy = rig.copy_without(&[]);
    copy.options.discard_ssd = true;
    copy.mount();
    copy.assert_holds(&older);
    rig.plug(&[SSD]);
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_holds(&wanted);
}

#[test]
fn rot_in_held_data_is_mended_from_the_mirror_or_costs_only_its_file() {
    for count in [1, 2] {
        let mut rig = Rig::holding(count);
        assert_eq!(rig.try_write("harmed", 0, &noise(7, MIB)), Ok(MIB as usize));
        rig.put("spared", MIB);
        rig.cut_power();
        let shard = rig.data_shards(SSD).into_iter().find(|name| name.ends_with(".0")).unwrap();
        assert_eq!(rig.flip(SSD, &shard, |row| row == 5), 1);
        rig.mount();
        rig.volume().upkeep.flush().unwrap();
        rig.unmount();
        rig.pull(&Vec::from_iter(SSD..SSD + count));
        rig.mount();
        let named = Vec::from_iter(rig.status().damaged_files.into_iter().map(|file| file.path));
        let (lost, wanted) = if count == 1 { (1..3, vec!["/harmed".to_owned()]) } else { (0..1, Vec::new()) };
        assert!(lost.contains(&rig.unreadable_blocks("harmed", &noise(7, MIB))) && named == wanted, "{named:?}");
        rig.delete("harmed");
        Tree::read(rig.fs()).unwrap();
    }
}

#[test]
fn an_ssd_that_hangs_is_done_without_and_taken_back() {
    for (count, hold) in [(1, None), (2, None), (2, HALF_A_DAY)] {
        let rig = Rig::with_ssds(Machine::new(1, true), count, 64 * MIB, hold);
        rig.put("before", MIB);
        rig.machine.hang(|request| request.disk == SSD);
        thread::scope(|scope| {
            let _release = Release(&rig);
            let writer = scope.spawn(|| [100, 3 * MIB, 200].into_iter().for_each(|len| rig.put("during", len)));
            rig.until_hung(1);
            until("the SSD is set aside", || {
                rig.linger(SECOND, &[SSD]);
                rig.volume().do_chore(Chore::Probe);
                rig.state_of(SSD) == DiskState::Failed
            });
            finish("the writer", writer);
            rig.assert_survives(&[0]);
        });
        until("it is back", || {
            rig.finish_chores();
            rig.status().state == State::Healthy
        });
        rig.put("after", 100);
        rig.assert_survives(&[1]);
    }
}

#[test]
fn an_fsync_does_not_wait_for_a_flush_that_hangs_and_is_valid_under_either_root() {
    for step in ["data", "catalog", "roots"] {
        let rig = Rig::with_ssds(Machine::new(1, true), 1, 64 * MIB, HALF_A_DAY);
        rig.put("held", 2 * MIB);
        rig.machine.hang(move |request| {
            let is_step = if step == "data" { is_data_shard(request.name) } else { request.name.ends_with(step) };
            request.disk < SSD && request.verb == Verb::Flush && is_step
        });
        thread::scope(|scope| {
            let release = Release(&rig);
            let flush = scope.spawn(|| rig.volume().upkeep.flush());
            rig.until_hung(SSD);
            finish(step, scope.spawn(|| (1..4).for_each(|len| rig.put("meanwhile", len * 1000))));
            rig.assert_survives(&[0]);
            drop(release);
            assert_eq!(finish("the flush", flush), Ok(()));
        });
        rig.assert_survives(&[0]);
    }
}

#[test]
fn a_lone_film_lies_on_one_disk_and_gives_its_room_back_to_company_and_to_writers() {
    let rig = Rig::with_disks("vector:n=8,k=6,d=3", &[48 * MIB; 8]);
    rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Layout(Some(Layout::Whole))]).unwrap();
    let raw_bytes = || rig.status().disks.iter().map(|disk| disk.used_bytes).sum::<u64>();
    let add = |number: u64| {
        rig.put(&format!("film{number}"), 4 * MIB);
        rig.wait(50 * SECOND, &CHORES);
        let disks = rig.disks_of(rig.file(&format!("film{number}")).unwrap());
        assert_eq!((disks.len(), rig.status().tolerates, rig.status().waiting_bytes), (1, 2, Some(0)), "{number}");
        disks[0]
    };
    let home = add(0);
    (0..8).filter(|&other| other != home).for_each(|other| rig.assert_survives(&[home, other]));
    (1..6).for_each(|number| _ = add(number));
    rig.finish_chores();
    assert!(raw_bytes() < 6 * 4 * MIB * 2, "six films take {}", raw_bytes());
    (6..9).for_each(|number| _ = add(number));
    rig.put("filler", rig.status().space.free_bytes * 97 / 100);
    rig.assert_survives(&[0, 1]);
}

#[test]
fn rot_is_not_given_up_while_the_ssd_with_the_other_copy_is_away() {
    let mut rig = Rig::holding(2);
    rig.put("old", MIB);
    let wanted = rig.tree_of_copy();
    rig.cut_power();
    assert!(rig.flip_rows(SSD, |row| row == 5) > 0);
    rig.pull(&[SSD + 1]);
    rig.mount();
    assert_eq!(rig.volume().upkeep.flush(), Err(Error::SsdAway));
    let mut copy = rig.copy_without(&[]);
    copy.options.discard_ssd = true;
    copy.mount();
    copy.volume().upkeep.flush().unwrap();
    assert_eq!(copy.status().damaged_files.len(), 1);
    rig.plug(&[SSD + 1]);
    rig.finish_chores();
    rig.assert_holds(&wanted);
}

#[test]
fn an_ssd_whose_journal_was_emptied_does_not_pass_for_one_with_no_records() {
    let mut rig = Rig::holding(1);
    rig.put("held", 100);
    rig.cut_power();
    rig.machine.disk(SSD).file(names::JOURNAL).blocks.fill(Block::Zero);
    assert_refused(rig.try_mount(), "discard_ssd");
}

#[test]
fn a_flush_that_a_crash_interrupts_leaves_room_for_the_next_with_a_disk_lost() {
    let mut rig = Rig::with_ssds(Machine::new(1, false), 1, 400 * MIB, HALF_A_DAY);
    rig.put("large", rig.status().space.free_bytes * 3 / 4);
    let mut shards = 0;
    let is_late = move |request: &Request| {
        shards += u32::from((request.disk, request.verb) == (0, Verb::Create));
        shards == 18
    };
    rig.machine.world().when(is_late, |world| world.cut_power());
    assert!(rig.volume().upkeep.flush().is_err());
    rig.reboot();
    rig.pull(&[1]);
    rig.mount();
    assert_eq!(rig.volume().upkeep.flush(), Ok(()));
    rig.tree();
}

#[test]
fn a_hold_ends_while_its_data_still_fits_beside_another_programs() {
    let rig = Rig::holding(1);
    rig.put("held", 60 * MIB);
    for left in (0..12).rev() {
        (0..SSD).for_each(|disk| rig.machine.disk(disk).fill(left * 8 * MIB));
        rig.wait(70 * SECOND, &CHORES);
    }
    assert_eq!(rig.status().held_bytes, 0);
}
