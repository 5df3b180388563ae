//! Lost and torn commits, and the way back to a volume that can be written.

use fastrand::Rng;
use nix::errno::Errno;

use super::*;
use crate::disk::label::Label;
use crate::fs::Ino;
use crate::options::Keep;
use crate::sim::machine::{Machine, path_of};
use crate::sim::model::Tree;
use crate::sim::rig::{MIB, SECOND, code, noise};
use crate::status::State;
use crate::store::RingEntry;
use crate::volume::Chore;
use crate::volume::Opener;

/// The catalog's shards on a disk, with their rows.
type Rows = Vec<(String, usize)>;

impl Rig {
    pub(super) fn catalog_rows(&self, disk: usize) -> Rows {
        let (mut disk, mut rows) = (self.machine.disk(disk), Rows::new());
        for name in disk.shards().into_iter().filter(|name| !is_data_shard(name)) {
            rows.push((name.clone(), disk.file(&name).blocks.len()));
        }
        rows
    }

    /// Zeroes what these disks' catalog shards have gained since they had those rows.
    pub(super) fn lose_catalog_since(&self, before: &Rows, disks: &[usize]) {
        for &disk in disks {
            for (name, _) in self.catalog_rows(disk) {
                let kept = before.iter().find(|(other, _)| *other == name).map_or(0, |(_, rows)| *rows);
                self.machine.disk(disk).file(&name).blocks[kept..].fill(Block::Zero);
            }
        }
    }

    pub(super) fn commit(&self) {
        self.volume().commit().expect("commit");
    }

    pub(super) fn mount_to_salvage(&self) -> Rig {
        let mut copy = self.copy_without(&[]);
        (copy.options.read_only, copy.options.salvage) = (true, true);
        copy.forbid_changes();
        copy.mount();
        copy
    }

    pub(super) fn put_bytes(&self, name: &str, bytes: &[u8]) {
        assert_eq!(self.try_write(name, 0, bytes), Ok(bytes.len()));
        self.commit();
    }
}

/// An unmounted volume whose last commit is lost on these disks, what it held before, and the number of the
/// file that the commit made.
fn without_last_commit(spec: &str, disks: &[usize]) -> (Rig, Tree, Ino) {
    let mut rig = Rig::with_files(spec);
    rig.commit();
    let (tree, rows) = (rig.tree(), rig.catalog_rows(0));
    rig.pass(2 * SECOND);
    rig.put_bytes("new", &noise(1, 400_000));
    let new = rig.file("new").unwrap();
    rig.put("journalled", 100);
    rig.cut_power();
    rig.lose_catalog_since(&rows, disks);
    (rig, tree, new)
}

#[test]
fn a_lost_commit_is_refused_untouched_and_salvage_shows_the_one_before_and_its_age() {
    let (mut rig, tree, _) = without_last_commit("parity:n=3", &[0, 1, 2]);
    rig.forbid_changes();
    assert_refused(rig.try_mount(), "blrcfs recover");
    rig.options.read_only = true;
    assert_refused(rig.try_mount(), "ro,salvage");
    let plan = rig.plan_recovery().newest;
    assert!(plan.is_needed && plan.write_off.disks.is_empty());

    let salvaged = rig.mount_to_salvage();
    salvaged.assert_holds(&tree);
    let status = salvaged.status();
    let rollback = status.rollback.unwrap();
    assert_eq!((status.state, status.needs_recovery, plan.status.rollback), (State::Failed, true, Some(rollback)));
    assert_eq!((rollback.commits, rollback.newest_time.unwrap() - rollback.time.unwrap()), (1, 2));
    assert_eq!((status.catalog_loss, plan.time), (None, rollback.time));
    salvaged.assert_notice("1 commit before the last one");
    assert_refused(salvaged.volume().allow_writes(true), "blrcfs recover");
}

#[test]
fn a_commit_that_lost_only_some_pages_costs_no_older_file() {
    let mut rig = Rig::with_files("mirror:n=2");
    rig.commit();
    let (before, rows) = (rig.tree(), rig.catalog_rows(0));
    rig.put_bytes("new", &noise(1, 400_000));
    let after = rig.tree();
    rig.cut_power();
    let (name, end) = rig.catalog_rows(0).pop().unwrap();
    let start = rows.iter().find(|(other, _)| *other == name).map_or(0, |(_, rows)| *rows);
    let mut outcomes = [0; 2];
    for (first, second) in (start..end).flat_map(|first| (first + 1..end).map(move |second| (first, second))) {
        let mut copy = rig.copy_without(&[]);
        (0..2).for_each(|disk| _ = copy.flip(disk, &name, |row| row == first || row == second));
        copy.mount_or_recover();
        let found = copy.tree();
        assert!(found == before || found == after, "without rows {first} and {second}");
        outcomes[usize::from(found == after)] += 1;
    }
    assert!(!outcomes.contains(&0), "{outcomes:?}");
}

#[test]
fn the_owner_chooses_between_a_commit_that_lost_records_and_the_whole_one_before() {
    let mut rig = Rig::with_disks("mirror:n=2", &[512 * MIB; 2]);
    let old = Vec::from_iter((0..60).map(|file| format!("{file:0100}")));
    old.iter().for_each(|name| rig.put(name, 100));
    rig.commit();
    let (before, start) = (rig.tree(), rig.catalog_rows(0).pop().unwrap().1);
    // Far more new files than old ones, and on the same pages.
    old.iter().for_each(|name| (0..10).for_each(|file| _ = rig.file(&format!("{name} {file}")).unwrap()));
    rig.commit();
    let after = rig.tree();
    rig.cut_power();
    let (name, end) = rig.catalog_rows(0).pop().unwrap();
    let (mut choices, mut salvages) = (0, 0);
    for first in (start..end - 10).step_by(6) {
        let mut copy = rig.copy_without(&[]);
        (0..2).for_each(|disk| _ = copy.flip(disk, &name, |row| (first..first + 6).contains(&row)));
        if copy.try_mount().is_ok() {
            old.iter()
                .for_each(|name| assert_eq!(copy.fs().names.lookup(Ino::ROOT, name.as_bytes()).unwrap().size, 100));
            assert!(copy.status().catalog_loss.is_some_and(|loss| !loss.files.is_empty()) || copy.tree() == after);
            salvages += usize::from(copy.status().catalog_loss.is_some_and(|loss| !loss.files.is_empty()));
            continue;
        }
        let plans = copy.plan_recovery();
        if plans.whole.is_none() {
            assert!(plans.newest.status.rollback.is_some());
            continue;
        }
        choices += 1;
        assert_eq!(plans.default, Keep::Whole);
        for keep in [Keep::Newest, Keep::Whole] {
            let mut chosen = copy.copy_without(&[]);
            chosen.options.keep = Some(keep);
            let salvaged = chosen.mount_to_salvage();
            assert!(salvaged.status().needs_recovery && salvaged.status().state == State::Failed);
            Opener { host: &chosen.machine.host(), dirs: &chosen.dirs }
                .recover(plans.plan(keep).unwrap(), None)
                .unwrap();
            chosen.mount();
            for rig in [salvaged, chosen] {
                match keep {
                    Keep::Newest => {
                        assert!(rig.status().catalog_loss.is_some() && rig.fs().usage().unwrap().inodes > 400)
                    }
                    Keep::Whole => rig.assert_holds(&before),
                }
            }
        }
    }
    assert!(choices > 5 && salvages > 0, "{choices} choices and {salvages} salvages");
}

#[test]
fn what_only_the_catalog_cache_has_is_written_again_by_the_first_commit() {
    // The pages alone, the manifest's record too, and the length of the file too.
    rescue_from_cache(|blocks, start| blocks.split_last_mut().unwrap().1[start..].fill(Block::Zero));
    rescue_from_cache(|blocks, start| blocks[start..].fill(Block::Zero));
    rescue_from_cache(|blocks, start| blocks.truncate(start));
}

/// `spoil` gets each member's newest catalog shard, and the row where the last commit began.
fn rescue_from_cache(spoil: fn(&mut Vec<Block>, usize)) {
    let mut rig = Rig::with_disks("mirror:n=2", &[512 * MIB; 2]);
    rig.unmount();
    let cache = rig.machine.world().add_disk(16 * MIB);
    rig.options.catalog_cache = Some(path_of(cache));
    rig.mount();
    let start = rig.catalog_rows(0).pop().unwrap().1;
    (0..300).for_each(|file| _ = rig.file(&format!("{file:0100}")).unwrap());
    rig.commit();
    rig.wait(3 * SECOND, &[Chore::Cache]);
    let tree = rig.tree();
    // The cache is never flushed, so only a kill is sure to leave it whole.
    rig.machine.world().crash = Some(crate::sim::machine::Crash::Kill);
    rig.reboot();
    let (name, _) = rig.catalog_rows(0).pop().unwrap();
    (0..2).for_each(|disk| spoil(&mut rig.machine.disk(disk).file(&name).blocks, start));
    let without_cache = |rig: &Rig| {
        let mut copy = rig.copy_without(&[]);
        copy.options.catalog_cache = None;
        copy
    };
    assert_refused(without_cache(&rig).try_mount(), "blrcfs recover");

    rig.options.read_only = true;
    rig.mount();
    rig.assert_notice("only the catalog cache");
    rig.unmount();
    rig.options.read_only = false;
    rig.mount();
    let mut copy = without_cache(&rig);
    copy.mount();
    copy.assert_holds(&tree);
    for rig in [rig, copy] {
        rig.scrub();
        rig.assert_healthy();
        assert_eq!((rig.status().catalog_loss, rig.status().notices), (None, Vec::new()));
    }
}

#[test]
fn recovery_is_all_or_nothing_whenever_the_power_goes_and_however_often() {
    let (rig, tree, new) = without_last_commit("parity:n=3", &[0, 1, 2]);
    for changes in 0.. {
        let mut copy = rig.copy_without(&[]);
        let mut was_whole = false;
        for _ in 0..5 {
            let plan = copy.plan_recovery().newest;
            if plan.is_needed {
                copy.machine.world().after(changes, |world| world.cut_power());
                let _ = Opener { host: &copy.machine.host(), dirs: &copy.dirs }.recover(&plan, None);
                was_whole = copy.machine.is_up();
                copy.machine.world().disarm();
                copy.cut_power();
            }
        }
        copy.mount_or_recover();
        copy.assert_holds(&tree);
        assert!(copy.status().catalog_loss.is_some_and(|loss| loss.files[0].lost.contains("last changes")));
        assert!(copy.file("later").unwrap() > Ino(new.0 + 1));
        copy.finish_chores();
        copy.assert_healthy();
        if was_whole {
            return assert!(changes > 10);
        }
    }
}

#[test]
fn a_disk_that_returns_with_the_abandoned_commit_and_its_journal_brings_nothing_back() {
    for (spec, away, writes_first) in [("mirror:n=2", 1, true), ("mirror:n=2", 1, false), ("parity:n=3", 2, true)] {
        let (mut rig, _, _) = without_last_commit(spec, &Vec::from_iter(0..away));
        rig.pull(&[away]);
        assert!(rig.mount_or_recover());
        assert!(rig.status().writable);
        writes_first.then(|| rig.put("later", 300_000));
        let tree = rig.tree();
        assert_eq!(rig.fs().names.lookup(Ino::ROOT, b"new").err(), Some(Errno::ENOENT));

        let mut remounted = rig.copy_without(&[]);
        remounted.plug(&[away]);
        remounted.mount();
        rig.plug(&[away]);
        for rig in [rig, remounted] {
            rig.finish_chores();
            rig.assert_holds(&tree);
            rig.assert_healthy();
            rig.assert_survives(&[0]);
        }
    }
}

#[test]
fn a_second_recovery_does_not_go_back_to_what_the_first_gave_up() {
    let (mut rig, tree, _) = without_last_commit("mirror:n=2", &[0]);
    let rows = rig.catalog_rows(0);
    rig.pull(&[1]);
    rig.try_recover().unwrap();
    rig.lose_catalog_since(&rows, &[0]);
    rig.plug(&[1]);
    assert!(rig.mount_or_recover());
    rig.assert_holds(&tree);
}

#[test]
fn a_disk_that_has_returned_is_waited_for_again() {
    let (mut rig, _, _) = without_last_commit("mirror:n=2", &[0]);
    rig.pull(&[1]);
    rig.mount_or_recover();
    rig.plug(&[1]);
    rig.finish_chores();
    rig.unmount();
    rig.pull(&[1]);
    rig.mount();
    assert!(rig.volume().is_read_only());
}

#[test]
fn no_number_of_an_abandoned_commit_is_given_out_again() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.commit();
    let rows = rig.catalog_rows(0);
    rig.volume().snapshots.create(Some(b"abandoned")).unwrap();
    rig.put_bytes("new", &noise(1, 400_000));
    // As if many more files had been made than a recovery skips in any case.
    let lineage = &rig.volume().catalog().store.lineage();
    lineage.note_issued(crate::store::Issued { inode: 1 << 30, ..Default::default() });
    rig.volume().catalog().committer.commit().unwrap();
    let (issued, epoch) = (lineage.issued(), rig.fs().snapshots.get(b"abandoned").unwrap().epoch);
    assert!(issued.address >= 1_900_000 && issued.snapshot == epoch.0, "{issued:?}");
    let shards = rig.machine.disk(0).shards();
    rig.cut_power();
    rig.lose_catalog_since(&rows, &[0, 1, 2]);
    assert!(rig.mount_or_recover());

    rig.put_bytes("later", b"x");
    rig.volume().snapshots.create(Some(b"later")).unwrap();
    assert!(rig.file("later").unwrap() > Ino(1 << 30) && rig.fs().snapshots.get(b"later").unwrap().epoch > epoch);
    assert!(rig.volume().catalog().store.lineage().issued().address > issued.address);
    let number = |name: &String| name.split('-').next().unwrap().to_owned();
    let is_old_or_above = |name: &String| shards.contains(name) || Some(number(name)) > shards.last().map(number);
    assert!(rig.machine.disk(0).shards().iter().all(is_old_or_above));
}

#[test]
fn a_recovery_gives_nothing_up_if_the_disks_read_differently_the_second_time() {
    let (rig, _, _) = without_last_commit("mirror:n=2", &[0]);
    rig.pull(&[1]);
    let plan = rig.plan_recovery().newest;
    rig.plug(&[1]);
    rig.forbid_changes();
    assert_refused(Opener { host: &rig.machine.host(), dirs: &rig.dirs }.recover(&plan, None), "nothing was given up");
    assert!(!rig.plan_recovery().newest.is_needed);
}

#[test]
fn mounts_that_never_commit_leave_the_earlier_roots_in_the_ring() {
    let rig = Rig::create(Machine::new(1, false), code("mirror:n=2"), &[16 * MIB; 2]);
    let roots = Vec::from_iter(rig.machine.disk(0).file(names::ROOTS).blocks.iter().map(Block::bytes)).concat();
    let (newest, _) = RingEntry::newest(&Label::decode(&roots).unwrap(), &roots).unwrap();
    let with_root = |serial: u64| {
        let mut entry = RingEntry { serial, ..newest.clone() };
        std::sync::Arc::make_mut(entry.root.as_mut().unwrap()).next_segment.0 = serial;
        (entry, 2)
    };
    let mut ring = [4, 5, 6, 7].map(with_root);
    let mut entry = ring[3].0.clone();
    for _ in 0..9 {
        let serial = entry.serial_of_repeat(&ring);
        assert!(serial > entry.serial && serial % 4 != entry.serial % 4);
        entry.serial = serial;
        ring[serial as usize % 4].0 = entry.clone();
    }
    assert_eq!([ring[1].0.serial, ring[2].0.serial], [5, 6]);
}

#[test]
fn drives_that_lie_about_flushes_cost_only_the_latest_changes() {
    let mut recoveries = 0;
    for seed in 0..super::seeds::setting("SIM_SEEDS").unwrap_or(150) {
        println!("seed {seed}");
        let code = code(["mirror:n=2", "parity:n=3", "vector:n=5,k=3,d=3"][seed as usize % 3]);
        let mut rig = Rig::create(Machine::new(seed, false), code.clone(), &vec![64 * MIB; code.n()]);
        rig.mount();
        (0..seed % 4 * 40).for_each(|file| rig.put(&format!("{file:0100}"), 500));
        rig.put("large", 1_500_000);
        rig.commit();
        let aftermath = rig.outlast_lies(&mut Rng::with_seed(seed));
        assert_eq!(aftermath.harmed, 0, "{:#?}", rig.status());
        recoveries += usize::from(aftermath.was_recovered);
    }
    assert!(recoveries > 0);
}

#[test]
fn a_full_volume_keeps_the_commit_from_before_the_drives_began_to_lie() {
    for seed in 0..12 {
        println!("seed {seed}");
        let (mut rig, mut rng) =
            (Rig::create(Machine::new(seed, false), code("parity:n=3"), &[16 * MIB; 3]), Rng::with_seed(seed));
        rig.mount();
        let names = Vec::from_iter((0..300).map(|file| format!("{file:0100}")));
        names.iter().for_each(|name| _ = rig.try_write(name, 0, name.as_bytes()).unwrap());
        rig.put("database", MIB);
        super::space::fill(&rig, "filler");
        rig.commit();
        rig.wait(10 * SECOND, &crate::sim::rig::CHORES);
        rig.machine.world().disks.iter_mut().for_each(|disk| disk.lies_about_flushes = true);
        // Each refusal follows a search for room, with its commits.
        for round in 0..20 {
            assert_eq!(rig.try_write("database", rng.u64(..256) * 4096, &noise(round, 4096)), Ok(4096));
            assert_eq!(rig.try_write("database", MIB, &noise(round, MIB)).err(), Some(nix::errno::Errno::ENOSPC));
            rig.commit();
        }
        rig.cut_power();
        rig.machine.world().disks.iter_mut().for_each(|disk| disk.lies_about_flushes = false);
        rig.mount_or_recover();
        names.iter().for_each(|name| assert_eq!(rig.unreadable_blocks(name, name.as_bytes()), 0));
    }
}
