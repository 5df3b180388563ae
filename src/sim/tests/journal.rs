//! An `fsync` of any size goes through the journal, and is as safe as a commit.

use super::{at_every_cut, is_data_shard};
use crate::disk::names;
use crate::sim::rig::{MIB, Rig, noise};
use crate::store::Store;

const SPECS: [(&str, usize); 2] = [("vector:n=6,k=4,d=3", 6), ("parity:n=3", 5)];

impl Rig {
    /// Large enough for a journal of 4 MiB. Only a root that changed files is followed by records.
    fn with_open_journal(spec: &str, disks: usize) -> Rig {
        let mut rig = Rig::with_disks(spec, &vec![1024 * MIB; disks]);
        rig.options.cache_bytes = 64 * MIB;
        rig.unmount();
        rig.mount();
        rig.file("first").unwrap();
        rig.commit();
        rig
    }

    fn store(&self) -> &Store {
        &self.volume().catalog().store
    }

    fn roots_written(&self) -> u64 {
        self.store().members().quorum().history().sequence()
    }
}

#[test]
fn an_fsync_of_any_size_needs_no_commit_and_outlasts_a_power_cut_with_lost_disks() {
    for (spec, disks) in SPECS {
        let rig = Rig::with_open_journal(spec, disks);
        let (roots, tolerated) = (rig.roots_written(), rig.status().tolerates);
        // The last is more than may stay in memory.
        for (number, bytes) in [5000, MIB, 3 * MIB, 100, 40 * MIB].into_iter().enumerate() {
            rig.put(&format!("file{}", number % 3), bytes);
            assert_eq!(rig.roots_written(), roots, "{bytes} bytes");
            rig.assert_survives(&Vec::from_iter((number..number + tolerated).map(|disk| disk % disks)));
        }
        let mut copy = rig.copy_without(&[]);
        copy.mount();
        copy.finish_chores();
        copy.assert_healthy();
        assert_eq!(copy.scrub().repaired_blocks, 0);
        assert_eq!(copy.store().segments().data_live(), copy.fs().usage().unwrap().space.used);
    }
}

#[test]
fn an_fsync_amid_other_writers_saves_theirs_too() {
    let rig = Rig::with_open_journal("parity:n=3", 3);
    let roots = rig.roots_written();
    for (turn, name) in (0..24).flat_map(|turn| ["one", "two"].map(|name| (turn, name))) {
        rig.try_write(name, turn * MIB / 4, &noise(turn, MIB / 4)).unwrap();
        if turn % 10 == 9 || turn == 20 {
            rig.put("note", 100 + turn);
            rig.assert_survives(&[turn as usize % 3]);
        }
    }
    assert!(rig.fs().writer.has_own_stream(rig.file("one").unwrap()) && rig.roots_written() == roots);
}

#[test]
fn a_power_cut_during_a_large_fsync_or_its_replay_leaves_one_state_or_the_other() {
    let mut rig = Rig::with_disks("parity:n=3", &[48 * MIB; 3]);
    rig.put("file", 700_000);
    let (before, bytes) = (rig.tree(), noise(1, 900_000));
    let overwrite = |rig: &mut Rig| _ = rig.try_write("file", 0, &bytes).and_then(|_| rig.fs().sync());
    let (start, roots) = (rig.copy_without(&[]), rig.roots_written());
    overwrite(&mut rig);
    let after = rig.tree();
    assert_eq!(rig.roots_written(), roots);
    let action = |copy: &mut Rig| {
        // The same bytes again, for a root that changes files.
        let _ = copy.try_write("file", 0, &before_bytes(copy)).map(|_| copy.volume().catalog().committer.commit());
        overwrite(copy);
    };
    at_every_cut(&start, 1, action, |copy| {
        copy.mount();
        assert!([&before, &after].contains(&&copy.tree()));
    });
    for changes in 0..60 {
        let mut copy = rig.copy_without(&[]);
        copy.machine.world().after(changes, |world| world.cut_power());
        let _ = copy.try_mount();
        copy.machine.world().disarm();
        copy.cut_power();
        copy.mount();
        copy.assert_holds(&after);
    }
}

fn before_bytes(rig: &Rig) -> Vec<u8> {
    let mut bytes = vec![0; 100];
    assert_eq!(rig.fs().reader.read(rig.file("file").unwrap(), 0, &mut bytes), Ok(100));
    bytes
}

#[test]
fn a_disk_that_lost_a_shard_which_only_the_journal_lists_gets_it_back() {
    let rig = Rig::with_open_journal("parity:n=3", 3);
    rig.put("large", 30 * MIB);
    let mut copy = rig.copy_without(&[]);
    let newest = copy.machine.disk(1).shards().into_iter().rfind(|name| is_data_shard(name)).unwrap();
    copy.machine.disk(1).file(&newest).blocks.truncate(1);
    copy.mount();
    assert_eq!(copy.status().tolerates, 0);
    copy.finish_chores();
    copy.assert_healthy();
    copy.assert_holds(&rig.tree());
    copy.assert_survives_each(0..3);
}

#[test]
fn on_tiny_disks_a_large_fsync_is_a_commit() {
    let rig = Rig::with_disks("parity:n=3", &[128 * MIB; 3]);
    rig.put("first", 100);
    let roots = rig.roots_written();
    rig.put("file", MIB - 1);
    assert_eq!(rig.roots_written(), roots);
    rig.put("file", MIB);
    assert!(rig.roots_written() > roots);
}

#[test]
fn the_journal_grows_with_the_disk() {
    let lengths = [48, 1024, 16 << 10].map(|mib| {
        let rig = Rig::with_disks("parity:n=3", &[mib * MIB; 3]);
        rig.machine.disk(0).file(names::JOURNAL).blocks.len() / 256
    });
    assert_eq!(lengths, [1, 4, 32]);
}

#[test]
fn records_beyond_several_lost_ones_are_noticed() {
    let mut rig = Rig::with_disks("mirror:n=2", &[8192 * MIB; 2]);
    rig.options.cache_bytes = 256 * MIB;
    rig.unmount();
    rig.mount();
    rig.file("first").unwrap();
    rig.commit();
    (0..3).for_each(|file| rig.put(&format!("file{file}"), 4_000_000));
    rig.cut_power();
    for disk in 0..2 {
        let mut disk = rig.machine.disk(disk);
        let blocks = &mut disk.file(names::JOURNAL).blocks;
        let blank = blocks.last().unwrap().clone();
        blocks[..1900].fill(blank);
    }
    super::assert_refused(rig.try_mount(), "blrcfs recover");
}

#[test]
fn a_record_that_a_mount_has_not_seen_keeps_its_shards_until_there_is_a_new_root() {
    let mut rig = Rig::with_open_journal("parity:n=3", 3);
    rig.put("large", 8 * MIB);
    rig.cut_power();
    let has_record =
        |disk: usize| rig.machine.disk(disk).file(names::JOURNAL).blocks[0].bytes().starts_with(b"BLRCFS-J");
    let holders = Vec::from_iter((0..3).filter(|&disk| has_record(disk)));
    rig.machine.disk(holders[1]).file(names::JOURNAL).blocks.reverse();
    rig.pull(&holders[..1]);
    rig.options.read_only = true;
    rig.mount();
    rig.plug(&holders[..1]);
    rig.wait(3 * crate::sim::rig::SECOND, &crate::sim::rig::CHORES);
    assert!(!rig.store().members().is_any_voter_away() && rig.store().log.journal.may_hide_records());
}
