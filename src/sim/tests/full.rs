//! What still works when the volume is full, or other programs have filled its disks.

use fastrand::Rng;
use nix::errno::Errno;

use super::space::fill;
use super::*;
use crate::fs::{Allocate, Changes, Ino, Origin, Privileges, Rename};
use crate::sim::rig::{MIB, SECOND, noise};
use crate::status::DiskState;
use crate::volume::Chore;

const RESERVE: Allocate = Allocate { punch: false, reserve: true, keep_size: false };
const KEEP: Privileges = Privileges::Keep;

fn reserve(rig: &Rig, name: &str, bytes: u64) -> Result<(), Errno> {
    rig.fs().allocate(rig.file(name)?, (0, bytes), RESERVE, KEEP)
}

/// Writes, and then makes empty files, until neither is allowed.
fn fill_to_the_brim(rig: &Rig) {
    fill(rig, "filler");
    let refusal = (0..).find_map(|file| rig.file(&format!("{file:0200}")).err());
    assert_eq!(refusal, Some(Errno::ENOSPC));
    rig.fs().sync().unwrap();
}

/// Another program takes every free block.
fn fill_disks(rig: &Rig) {
    (0..rig.dirs.len()).for_each(|disk| rig.machine.disk(disk).fill(0));
}

fn remove_ballast(rig: &Rig) {
    for name in [names::BALLAST, names::DATA_BALLAST] {
        (0..rig.dirs.len()).for_each(|disk| rig.machine.disk(disk).delete(name));
    }
}

fn ballast_blocks(rig: &Rig, disk: usize) -> usize {
    let mut disk = rig.machine.disk(disk);
    disk.find(names::BALLAST).map_or(0, |node| disk.node(node).reserved_blocks)
}

#[test]
fn a_full_volume_takes_overwrites_for_ever() {
    let (rig, mut rng) = (Rig::with_disks("parity:n=3", &[32 * MIB; 3]), Rng::with_seed(1));
    let mut wanted = noise(1, 4 * MIB);
    rig.try_write("database", 0, &wanted).unwrap();
    fill_to_the_brim(&rig);
    for round in 0..3000 {
        let (at, page) = (rng.usize(..wanted.len() / 8192) * 8192, noise(round, 8192));
        assert_eq!(rig.try_write("database", at as u64, &page), Ok(8192), "round {round}");
        assert_eq!(rig.try_write("database", 4 * MIB, &page), Err(Errno::ENOSPC));
        wanted[at..at + 8192].copy_from_slice(&page);
    }
    rig.fs().sync().unwrap();
    assert_eq!(rig.unreadable_blocks("database", &wanted), 0);
    rig.assert_survives(&[0]);
}

#[test]
fn overwrites_go_on_when_a_disk_returns_with_shards_that_were_freed_meanwhile() {
    const PIECE: u64 = 64 << 10;
    for spec in ["parity:n=3", "vector:n=8,k=5,d=3"] {
        for pieces in [10, 40, 160] {
            let (rig, mut rng) = (Rig::new(spec), Rng::with_seed(1));
            let mut wanted = noise(1, rig.status().space.free_bytes * 9 / 10 / PIECE * PIECE);
            assert_eq!(rig.try_write("database", 0, &wanted), Ok(wanted.len()));
            let mut overwrite = |count| {
                for round in 0..count {
                    let (at, piece) = (rng.u64(..wanted.len() as u64 / PIECE) * PIECE, noise(round, PIECE));
                    assert_eq!(rig.try_write("database", at, &piece), Ok(piece.len()), "{spec} after {pieces}");
                    wanted[at as usize..][..piece.len()].copy_from_slice(&piece);
                }
            };
            overwrite(300);
            rig.pull(&[1]);
            rig.wait(SECOND, &[Chore::Probe, Chore::Discover]);
            overwrite(pieces);
            rig.plug(&[1]);
            // No rescan comes, as when a job keeps its thread busy.
            rig.wait(10 * SECOND, &[Chore::Probe, Chore::Discover]);
            assert_eq!(rig.state_of(1), DiskState::Stale);
            overwrite(100);
            rig.finish_chores();
            rig.assert_healthy();
            assert_eq!(rig.unreadable_blocks("database", &wanted), 0);
        }
    }
}

#[test]
fn overwriting_shared_data_frees_nothing_and_so_needs_room() {
    let rig = Rig::new("parity:n=3");
    rig.put("source", MIB);
    let [source, copy, reserved] = ["source", "copy", "reserved"].map(|name| rig.file(name).unwrap());
    [copy, reserved]
        .iter()
        .for_each(|&target| assert_eq!(rig.fs().copy_range((source, 0), (target, 0), MIB, KEEP), Ok(MIB)));
    reserve(&rig, "reserved", MIB).unwrap();
    fill(&rig, "filler");
    assert_eq!(rig.try_write("copy", 0, &noise(1, MIB)), Err(Errno::ENOSPC));
    assert_eq!(rig.try_write("reserved", 0, &noise(1, MIB)), Ok(MIB as usize));
}

#[test]
fn mapped_pages_may_take_some_of_the_reserve() {
    let rig = Rig::new("parity:n=3");
    let file = rig.file("mapped").unwrap();
    fill_to_the_brim(&rig);
    let write_back = |piece: u64| {
        rig.fs().write(file, piece << 16, &[7; 1 << 16], Origin::Mapping { keep_modified: false, despite_flags: false })
    };
    let taken = (0..).take_while(|&piece| write_back(piece).is_ok()).count();
    assert!(taken << 16 >= 2 << 20, "only {taken} pieces");
    rig.fs().sync().expect("what was accepted fits");
    rig.assert_survives(&[1]);
}

#[test]
fn a_reservation_outlasts_a_crash_and_is_there_when_the_volume_is_full() {
    let mut rig = Rig::new("parity:n=3");
    let bytes = rig.status().space.free_bytes / 5 * 3;
    assert_eq!([reserve(&rig, "first", bytes), reserve(&rig, "second", bytes)], [Ok(()), Err(Errno::ENOSPC)]);
    rig.fs().sync().unwrap();
    rig.cut_power();
    rig.mount();
    let space = rig.status().space;
    assert_eq!((space.used_bytes, space.reserved_bytes), (bytes, bytes));
    fill_to_the_brim(&rig);

    let wanted = noise(1, bytes);
    let mut pieces = Vec::from_iter(wanted.chunks(1 << 16).zip((0..).step_by(1 << 16)));
    Rng::with_seed(2).shuffle(&mut pieces);
    pieces.into_iter().for_each(|(piece, at)| assert_eq!(rig.try_write("first", at, piece), Ok(piece.len())));
    rig.fs().sync().unwrap();
    assert_eq!((rig.unreadable_blocks("first", &wanted), rig.status().space.reserved_bytes), (0, 0));
    rig.fs().check();
}

#[test]
fn small_changes_go_on_while_another_program_takes_every_block_that_comes_free() {
    let mut rig = Rig::with_disks("parity:n=3", &[256 * MIB; 3]);
    (0..8).for_each(|file| rig.put(&file.to_string(), 5000));
    for file in 0..8 {
        rig.unmount();
        fill_disks(&rig);
        rig.mount();
        fill_disks(&rig);
        rig.delete(&file.to_string());
        rig.fs().sync().unwrap();
        rig.assert_survives(&[0]);
    }
}

#[test]
fn whatever_was_accepted_fits_when_another_program_fills_the_disks_unnoticed() {
    for (spec, disks, size) in [("mirror:n=2", 2, 32), ("parity:n=3", 3, 256), ("bg:n=8,r=3", 8, 64)] {
        let rig = Rig::with_disks(spec, &vec![size * MIB; disks]);
        rig.put("earlier", MIB);
        fill_disks(&rig);
        let piece = noise(1, 300_000);
        let accepted = (0..).take_while(|index| rig.try_write("film", index * 300_000, &piece).is_ok()).count();
        assert_eq!(rig.fs().sync(), Ok(()), "{spec}");
        assert!(accepted > 0 && rig.unreadable_blocks("film", &piece.repeat(accepted)) == 0, "{spec}");
        rig.assert_survives(&[0]);
    }
}

#[test]
fn deleting_is_a_way_out_with_no_ballast_and_with_data_that_waits_for_room() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.put("film", 8 * MIB);
    rig.unmount();
    rig.mount();
    remove_ballast(&rig);
    fill_disks(&rig);
    let late = noise(1, 2 * MIB);
    assert_eq!(rig.try_write("small", 0, &late[..MIB as usize]), Ok(MIB as usize));
    assert_eq!(rig.fs().sync(), Err(Errno::ENOSPC));
    let touch = Changes { touch: true, ..Changes::default() };
    assert_eq!(rig.fs().set_attributes(Ino::ROOT, &touch).err(), Some(Errno::ENOSPC), "it could not be kept");

    rig.delete("film");
    rig.fs().sync().unwrap();
    assert_eq!(rig.unreadable_blocks("small", &late[..MIB as usize]), 0);
    rig.assert_survives_each(0..3);
    rig.finish_chores();
    rig.assert_healthy();
}

#[test]
fn deleting_is_a_way_out_when_not_even_the_catalog_has_room() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.put("film", 8 * MIB);
    rig.unmount();
    remove_ballast(&rig);
    fill_disks(&rig);
    rig.mount();
    rig.delete("film");
    rig.fs().sync().unwrap();
    rig.assert_survives_each(0..3);
}

#[test]
fn data_that_was_only_replaced_is_never_dropped_ahead_of_a_root() {
    let mut rig = Rig::new("parity:n=3");
    rig.put("old", 8 * MIB);
    rig.put("spare", 10);
    let [old, new] = ["old", "new"].map(|name| rig.file(name).unwrap());
    let tree = rig.tree();
    rig.unmount();
    for is_renamed in [false, true] {
        let mut rig = rig.copy_without(&[]);
        rig.mount();
        remove_ballast(&rig);
        fill_disks(&rig);
        rig.fs().write(if is_renamed { new } else { old }, 0, &noise(1, 2 * MIB), Origin::Call(KEEP)).unwrap();
        if is_renamed {
            rig.fs().rename((Ino::ROOT, b"new"), (Ino::ROOT, b"old"), Rename::Replace).unwrap();
        }
        rig.delete("spare");
        assert_eq!(rig.fs().sync(), Err(Errno::ENOSPC));
        rig.cut_power();
        rig.mount();
        rig.assert_holds(&tree);
    }
}

#[test]
fn a_ballast_that_could_not_be_made_is_tried_again() {
    let mut rig = Rig::new("parity:n=3");
    let whole = ballast_blocks(&rig, 0);
    rig.unmount();
    remove_ballast(&rig);
    rig.machine.disk(0).is_over_quota = true;
    rig.mount();
    assert_eq!([0, 1].map(|disk| ballast_blocks(&rig, disk) > 0), [false, true]);
    rig.machine.disk(0).is_over_quota = false;
    rig.wait(10 * SECOND, &[Chore::Probe]);
    assert!(ballast_blocks(&rig, 0) >= whole * 9 / 10);
}

#[test]
fn no_inode_number_is_given_out_again_after_a_crash() {
    let (mut rig, mut given) = (Rig::new("mirror:n=2"), Vec::new());
    for mount in 0..4 {
        given.extend((0..3).map(|file| rig.file(&format!("{mount} {file}")).unwrap()));
        rig.cut_power();
        rig.mount();
        assert!(rig.fs().attributes(given[given.len() - 1]).is_err(), "the file was committed, which proves nothing");
    }
    assert!(given.is_sorted_by(|earlier, later| earlier < later), "{given:?}");
}

#[test]
fn changes_are_saved_as_soon_as_programs_pause() {
    let rig = Rig::new("parity:n=3");
    rig.try_write("copy", 0, &noise(1, 2 * MIB)).unwrap();
    let mut waited = std::time::Duration::ZERO;
    while waited < SECOND / 20 {
        let pause = rig.volume().do_chore(Chore::Commit);
        rig.pass(pause);
        waited += pause;
    }
    rig.assert_survives(&[0]);
}
