//! What differs when a codeword spans several rows.

use super::*;
use crate::code::{Checks, Code};
use crate::disk::{BLOCK, record};
use crate::options::IoMode;
use crate::sim::machine::Machine;
use crate::sim::rig::{MIB, SECOND, code, noise};
use crate::status::State;
use crate::volume::{Chore, DiskName};

const ROOMIEST: &str = "vector:n=8,k=6,d=3";
const FILM_BYTES: u64 = 3 * MIB + 12_345;

fn with_film(code: Code, io: IoMode) -> (Rig, Vec<u8>) {
    let (sizes, film) = (vec![16 * MIB; code.n()], noise(1, FILM_BYTES));
    let mut rig = Rig::create(Machine::new(1, false), code, &sizes);
    rig.options.io = io;
    rig.mount();
    assert_eq!(rig.try_write("film", 0, &film), Ok(film.len()));
    rig.unmount();
    (rig, film)
}

/// The family needs w = 8 only from 18 disks.
fn deep_code() -> Code {
    let entries = vec![1, 1, 1, 1, 0, 0, 1, 77, 200, 1];
    Code::from_checks("deep", 5, &Checks::Vector { polynomial: 0x11d, entries }).unwrap()
}

impl Rig {
    /// The format versions of the entries in all the rings.
    fn ring_versions(&self) -> Vec<u32> {
        let mut versions = Vec::new();
        for disk in 0..self.dirs.len() {
            let roots =
                Vec::from_iter(self.machine.disk(disk).file(names::ROOTS).blocks.iter().map(Block::bytes)).concat();
            let entries = (0..roots.len()).step_by(BLOCK).filter_map(|at| record::open(b"BLRCFS-R", &roots[at..]));
            versions.extend(entries.map(|(version, ..)| version));
        }
        versions.sort_unstable();
        versions.dedup();
        versions
    }
}

#[test]
fn small_reads_are_right_without_any_two_disks_in_both_io_modes() {
    for (code, io) in
        [(code(ROOMIEST), IoMode::Mmap), (code("vector:n=8,k=5,d=3"), IoMode::Direct), (deep_code(), IoMode::Mmap)]
    {
        let (n, (rig, film)) = (code.n(), with_film(code, io));
        for lost in (0..n).flat_map(|first| (0..=first).map(move |second| [first, second])) {
            let mut copy = rig.copy_without(&lost);
            copy.mount();
            assert_eq!(copy.unreadable_blocks("film", &film), 0, "without {lost:?}");
        }
    }
}

#[test]
fn a_bad_block_in_every_row_is_repaired_though_every_band_has_four_bad_disks() {
    let (mut rig, film) = with_film(code(ROOMIEST), IoMode::Direct);
    let before = Vec::from_iter((0..8).map(|disk| rig.shard_bytes(disk)));
    let flipped: u64 = (0..8).map(|disk| rig.flip_rows(disk, |row| row % 8 == disk)).sum();
    rig.options.read_only = true;
    rig.mount();
    assert_eq!(rig.unreadable_blocks("film", &film), 0);
    rig.unmount();
    rig.options.read_only = false;
    rig.mount();
    let report = rig.scrub();
    assert_eq!((report.repaired_blocks, report.unrecoverable_blocks), (flipped, 0));
    assert!((0..8).all(|disk| rig.shard_bytes(disk) == before[disk]));
}

#[test]
fn bad_sectors_on_many_disks_are_overcome_while_each_band_decodes() {
    let (mut rig, film) = with_film(code(ROOMIEST), IoMode::Direct);
    for disk in 0..7 {
        for name in rig.data_shards(disk) {
            let mut medium = rig.machine.disk(disk);
            let rows = medium.file(&name).blocks.iter_mut().enumerate();
            rows.filter(|(row, _)| row % 28 == disk * 4 + 1).for_each(|(_, block)| *block = Block::Unreadable);
        }
    }
    rig.pull(&[7]);
    rig.options.read_only = true;
    rig.mount();
    assert_eq!(rig.unreadable_blocks("film", &film), 0);
}

#[test]
fn bad_sectors_in_different_rows_of_a_band_cost_only_their_own_blocks() {
    let (mut rig, film) = with_film(code(ROOMIEST), IoMode::Direct);
    for (disk, row) in [(1, 4), (7, 5), (3, 6)] {
        rig.data_shards(disk).iter().for_each(|name| rig.machine.disk(disk).file(name).blocks[row] = Block::Unreadable);
    }
    rig.options.read_only = true;
    rig.mount();
    assert_eq!(rig.unreadable_blocks("film", &film), 0);
}

#[test]
fn damage_beyond_the_code_costs_only_its_own_band() {
    let (mut rig, film) = with_film(code(ROOMIEST), IoMode::Direct);
    (0..3).for_each(|disk| _ = rig.flip_rows(disk, |row| (4..8).contains(&row)));
    rig.mount();
    let (lost, segments) = (rig.unreadable_blocks("film", &film), rig.data_shards(0).len());
    assert!((4..=3 * 5 * segments).contains(&lost), "{lost} blocks were lost in {segments} segments");
}

#[test]
fn shards_that_end_within_a_band_are_completed() {
    let (mut rig, _) = with_film(code(ROOMIEST), IoMode::Direct);
    let before = [2, 7].map(|disk| rig.shard_bytes(disk));
    for (disk, rows) in [(2, 5), (7, 2)] {
        rig.data_shards(disk).iter().for_each(|name| rig.machine.disk(disk).file(name).blocks.truncate(rows));
    }
    rig.mount();
    rig.finish_chores();
    rig.assert_healthy();
    assert!([2, 7].map(|disk| rig.shard_bytes(disk)) == before);
}

#[test]
fn each_disk_is_rebuilt_from_its_local_group_alone() {
    let (rig, _) = with_film(code("vector:n=12,k=9,d=3"), IoMode::Direct);
    for lost in 0..12 {
        let mut copy = rig.copy_without(&[lost]);
        copy.mount();
        let new = copy.new_disk(16 * MIB);
        let job = copy.finish(copy.volume().upkeep.replace(&DiskName::Index(lost), &new));
        let mut read = Vec::from_iter(job.reads.iter().map(|read| read.index).chain([lost]));
        read.sort_unstable();
        assert!(copy.status().local_groups.contains(&read), "{lost} was rebuilt from {read:?}");
        assert!(copy.shard_bytes(12) == rig.shard_bytes(lost));
    }
}

#[test]
fn the_feature_comes_with_the_root_that_first_has_a_vector_code_and_never_back() {
    let rig = Rig::with_files("bg:n=8,r=3");
    rig.finish(rig.volume().upkeep.recode(code("vector:n=8,k=4,d=3")));
    rig.scrub();
    assert_eq!((rig.status().features, rig.ring_versions()), (vec!["recovery".into()], vec![3]));
    let wanted = rig.tree();
    let recode = |copy: &mut Rig| {
        if copy.volume().upkeep.recode(code(ROOMIEST)).is_ok() {
            while copy.round() {}
        }
    };
    at_every_cut(&rig, 5, recode, |copy| {
        copy.mount();
        let status = copy.status();
        assert_eq!(status.code.w > 1, status.features[0] == "vector_codes");
        copy.assert_holds(&wanted);
    });
    rig.finish(rig.volume().upkeep.recode(code(ROOMIEST)));
    rig.assert_survives(&[0, 7]);
    rig.finish(rig.volume().upkeep.recode(code("bg:n=8,r=3")));
    rig.assert_survives(&[0, 3, 7]);
    assert_eq!(rig.status().features, ["vector_codes", "recovery"]);
}

#[test]
fn a_root_with_an_unknown_feature_or_version_is_refused_untouched() {
    let (rig, _) = with_film(code(ROOMIEST), IoMode::Direct);
    for (version, features) in [(2, 1 << 40 | 1), (2, 0), (3, 1u64), (2, 8), (3, 1 << 40 | 8), (4, 8)] {
        let mut copy = rig.copy_without(&[]);
        let mut entry = record::seal_as(version, b"BLRCFS-R", &features);
        entry.resize(BLOCK, 0);
        copy.machine.disk(3).file(names::ROOTS).blocks[20] = Block::of(&entry);
        copy.forbid_changes();
        assert_refused(copy.try_mount(), "newer blrcfs");
    }
}

#[test]
fn small_fsyncs_take_at_most_half_as_much_again_as_with_the_binary_code() {
    let space = |spec: &str| {
        let rig = Rig::with_disks(spec, &vec![64 * MIB; code(spec).n()]);
        for count in 0..1000 {
            assert_eq!(rig.try_write("log", count * 4096, &noise(count, 4096)), Ok(4096));
            rig.fs().sync().unwrap();
            rig.pass(SECOND / 50);
            rig.volume().do_chore(Chore::Commit);
        }
        assert_eq!(rig.status().state, State::Healthy);
        (0..rig.dirs.len()).map(|disk| rig.shard_bytes(disk).len()).sum::<usize>()
    };
    for (binary, vector) in [("bg:n=8,r=3", ROOMIEST), ("best:n=12,d=3", "vector:n=12,k=9,d=3")] {
        assert!(2 * space(vector) <= 3 * space(binary), "{vector}");
    }
}
