//! Blocks of the catalog, the manifest and the journal that a disk loses when it has no other to ask.

use fastrand::Rng;

use super::*;
use crate::fs::Ino;
use crate::sim::model::Tree;
use crate::sim::rig::{MIB, SECOND, noise};

/// A mirror whose manifest has a long first record, so that the chain has one more for each round.
fn with_manifest_chain(rounds: u64) -> Rig {
    let rig = Rig::with_files("mirror:n=2");
    (0..400).for_each(|file| _ = rig.file(&format!("{file:0100}")).unwrap());
    for round in 0..rounds {
        rig.put_bytes(&format!("round {round}"), &noise(round, 9000));
    }
    rig
}

#[test]
fn no_one_block_of_a_lone_disk_costs_anything_but_its_own_file_data() {
    let mut rig = with_manifest_chain(8);
    let tree = rig.tree();
    rig.unmount();
    rig.pull(&[1]);
    rig.options.degraded = true;
    let own = [(names::LABEL.into(), 1), (names::ROOTS.into(), 129)];
    let mut tried = 0;
    for (name, row) in rig
        .catalog_rows(0)
        .into_iter()
        .chain(own)
        .flat_map(|(name, rows)| (0..rows).map(move |row| (name.clone(), row)))
    {
        if matches!(rig.machine.disk(0).file(&name).blocks[row], Block::Zero) {
            continue;
        }
        println!("row {row} of {name}");
        let mut copy = rig.copy_without(&[]);
        copy.machine.disk(0).rot(&name, row, &mut Rng::with_seed(tried));
        copy.mount();
        copy.assert_holds(&tree);
        assert_eq!((copy.scrub_degraded().unrecoverable_blocks, copy.status().catalog_loss), (0, None));
        tried += 1;
    }
    assert!(tried > 100, "{tried} blocks");
}

#[test]
fn no_three_neighbouring_blocks_take_a_record_of_the_manifest() {
    let mut rig = with_manifest_chain(3);
    let tree = rig.tree();
    super::salvage::unmount_later(&mut rig);
    let mut tried = 0;
    for (name, rows) in rig.catalog_rows(0) {
        let is_footer = |row: &usize| rig.machine.disk(0).file(&name).blocks[*row].bytes().starts_with(b"BLRCFS-B");
        // A record ends just before a footer, and its copy starts after the parity.
        for first in (0..rows).filter(is_footer).flat_map(|footer| footer.saturating_sub(3)..=footer + 2) {
            let mut copy = rig.copy_without(&[]);
            (0..2).for_each(|disk| _ = copy.flip(disk, &name, |row| (first..first + 3).contains(&row)));
            copy.mount();
            // The same blocks may hold a page or two.
            let is_whole = Tree::read(copy.fs()).is_ok_and(|found| found == tree);
            copy.scrub();
            assert!(is_whole || copy.status().catalog_loss.is_some(), "from row {first} of {name}");
            assert!(copy.fs().usage().unwrap().inodes > 300, "from row {first} of {name}");
            tried += 1;
        }
    }
    assert!(tried > 30, "{tried} places");
}

/// One disk of a mirror after a power cut. For each record of its journal, gives the first row and the files
/// before it; the last pair is the end of the journal and all the files.
fn with_journal() -> (Rig, Vec<(usize, Tree)>) {
    let mut rig = Rig::with_disks("mirror:n=2", &[512 * MIB; 2]);
    rig.put_bytes("old", &noise(1, 400_000));
    (0..2).for_each(|disk| rig.machine.disk(disk).file(names::JOURNAL).blocks.fill(Block::Zero));
    rig.pass(SECOND);
    let end = |rig: &Rig| {
        let is_used = |block: &Block| block.bytes() != [0; 4096];
        rig.machine.disk(0).file(names::JOURNAL).blocks.iter().rposition(is_used).map_or(0, |last| last + 1)
    };
    let mut steps = vec![(0, rig.tree())];
    for (file, len) in [100, 10_000, 100, 6000].into_iter().enumerate() {
        rig.put(&format!("synced {file}"), len);
        steps.push((end(&rig), rig.tree()));
    }
    assert!(steps.is_sorted_by(|(one, _), (next, _)| one + 2 <= *next));
    rig.cut_power();
    rig.pull(&[1]);
    rig.options.degraded = true;
    (rig, steps)
}

#[test]
fn no_one_block_of_the_journal_costs_anything() {
    let (rig, mut steps) = with_journal();
    let (end, tree) = steps.pop().unwrap();
    for seed in 0..3 * end {
        let mut copy = rig.copy_without(&[]);
        copy.machine.disk(0).rot(names::JOURNAL, seed % end, &mut Rng::with_seed(seed as u64));
        copy.mount();
        copy.assert_holds(&tree);
    }
}

#[test]
fn a_lost_record_of_the_journal_is_given_up_only_by_a_recovery_unless_it_is_the_last() {
    let (rig, steps) = with_journal();
    for (record, (first, tree)) in steps[..4].iter().enumerate() {
        let mut copy = rig.copy_without(&[]);
        copy.flip(0, names::JOURNAL, |row| (*first..first + 2).contains(&row));
        // The last looks just like one that the power cut short.
        if record < 3 {
            let mut untouched = copy.copy_without(&[]);
            untouched.forbid_changes();
            assert_refused(untouched.try_mount(), "a record of its journal is lost");
            let salvaged = copy.mount_to_salvage();
            salvaged.assert_holds(tree);
            salvaged.assert_notice(&format!("before the last {} or more saves", 4 - record));
            assert_eq!(copy.plan_recovery().newest.status.rollback, salvaged.status().rollback);

            let mut reconnected = copy.copy_without(&[]);
            reconnected.plug(&[1]);
            reconnected.mount();
            reconnected.assert_holds(&steps[4].1);
        }
        assert_eq!(copy.mount_or_recover(), record < 3);
        copy.assert_holds(tree);
        assert_eq!(copy.status().catalog_loss.is_some(), record < 3);
        let lost = steps[4].1.0.keys().copied().max().unwrap_or(Ino::ROOT);
        assert!(copy.file("later").unwrap() > lost);
    }
}
