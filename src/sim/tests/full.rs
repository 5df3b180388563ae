//! What still works when the volume is full, or other programs have filled its disks.

use fastrand::Rng;
use nix::errno::Errno;

use super::space::fill;
use super::*;
use crate::fs::{Allocate, Changes, Ino, Privileges};
use crate::sim::rig::{CHORES, MIB, SECOND, code, noise};
use crate::status::DiskState;
use crate::volume::Chore;

const RESERVE: Allocate = Allocate { punch: false, reserve: true, keep_size: false };
const KEEP: Privileges = Privileges::Keep;

fn reserve(rig: &Rig, name: &str, bytes: u64) -> Result<(), Errno> {
    rig.fs().writer.allocate(rig.file(name)?, (0, bytes), RESERVE, KEEP)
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

fn reserve_files(rig: &Rig, disk: usize) -> Vec<String> {
    rig.machine.disk(disk).names().filter(|name| names::is_reserve(name)).map(String::from).collect()
}

pub fn keep_reserve_files(rig: &Rig, count: usize) {
    for disk in 0..rig.dirs.len() {
        reserve_files(rig, disk).iter().skip(count).for_each(|name| rig.machine.disk(disk).delete(name));
    }
}

/// From now on another program takes each block of the disks the moment that it is free.
fn crowd_for_ever(rig: &Rig) {
    fill_disks(rig);
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.is_hogged = true);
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
            rig.commit();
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
        .for_each(|&target| assert_eq!(rig.fs().writer.copy_range((source, 0), (target, 0), MIB, KEEP), Ok(MIB)));
    reserve(&rig, "reserved", MIB).unwrap();
    fill(&rig, "filler");
    assert_eq!(rig.try_write("copy", 0, &noise(1, MIB)), Err(Errno::ENOSPC));
    assert_eq!(rig.try_write("reserved", 0, &noise(1, MIB)), Ok(MIB as usize));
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
fn changes_go_on_for_ever_while_another_program_takes_every_block_that_comes_free() {
    for size in [16, 256] {
        let mut rig = Rig::with_disks("parity:n=3", &[size * MIB; 3]);
        (0..100).for_each(|file| rig.put(&file.to_string(), 5000));
        crowd_for_ever(&rig);
        for file in 0..100 {
            rig.delete(&file.to_string());
            match file % 3 {
                0 => rig.volume().commit().unwrap(),
                1 => (rig.unmount(), rig.mount()).0,
                _ => (rig.fs().sync().unwrap(), rig.cut_power(), rig.mount()).0,
            }
            rig.assert_survives(&[0]);
        }
        // With room again, the files that held shards give way to empty ones.
        rig.machine.world().disks.iter_mut().for_each(|disk| (disk.is_hogged, disk.foreign_bytes) = (false, 0));
        rig.finish_chores();
        rig.assert_healthy();
        let is_empty = |name: &String| rig.machine.disk(0).file(name).blocks.is_empty();
        assert!(reserve_files(&rig, 0).len() > 4 && reserve_files(&rig, 0).iter().all(is_empty));
    }
}

#[test]
fn whatever_was_accepted_fits_when_another_program_fills_the_disks_unnoticed() {
    for (spec, disks, size) in [("mirror:n=2", 2, 32), ("parity:n=3", 3, 256), ("bg:n=8,r=3", 8, 64)] {
        let rig = Rig::with_disks(spec, &vec![size * MIB; disks]);
        rig.put("earlier", MIB);
        crowd_for_ever(&rig);
        let piece = noise(1, 300_000);
        let accepted = (0..).take_while(|index| rig.try_write("film", index * 300_000, &piece).is_ok()).count();
        assert_eq!(rig.fs().sync(), Ok(()), "{spec}");
        assert!(accepted > 0 && rig.unreadable_blocks("film", &piece.repeat(accepted)) == 0, "{spec}");
        rig.assert_survives(&[0]);
    }
}

#[test]
fn deleting_makes_room_on_disks_that_others_have_filled() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.put("film", 12 * MIB);
    rig.unmount();
    fill_disks(&rig);
    rig.mount();
    assert_eq!((rig.status().space.free_bytes, rig.try_write("small", 0, &[1; 9000])), (0, Err(Errno::ENOSPC)));
    rig.delete("film");
    rig.put("small", MIB);
    rig.assert_survives_each(0..3);
    rig.finish_chores();
    rig.assert_healthy();
}

#[test]
fn no_data_goes_before_the_commit_that_frees_it() {
    let mut rig = Rig::new("parity:n=3");
    rig.put("document", 8 * MIB);
    rig.put("film", 4 * MIB);
    let (document, tree) = (rig.file("document").unwrap(), rig.tree());
    rig.unmount();
    keep_reserve_files(&rig, 0);
    crowd_for_ever(&rig);
    rig.mount();
    rig.fs().attributes.set(document, &Changes { size: Some(MIB), ..Changes::default() }).unwrap();
    rig.delete("film");
    assert_eq!(rig.fs().sync(), Err(Errno::ENOSPC));
    let touch = Changes { touch: true, ..Changes::default() };
    assert_eq!(rig.fs().attributes.set(Ino::ROOT, &touch).err(), Some(Errno::ENOSPC), "it could not be kept");
    rig.wait(10 * SECOND, &CHORES);
    rig.cut_power();
    rig.mount();
    rig.assert_holds(&tree);
}

#[test]
fn a_quota_that_leaves_the_disks_looking_empty_costs_no_accepted_write() {
    let rig = Rig::with_files("parity:n=3");
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.is_over_quota = true);
    let accepted = fill(&rig, "large");
    assert_eq!((accepted > 0, rig.status().space.free_bytes), (true, 0));
    rig.assert_survives(&[0]);
    rig.machine.world().disks.iter_mut().for_each(|disk| disk.is_over_quota = false);
    rig.wait(SECOND, &[]);
    rig.put("more", 4 * MIB);
}

#[test]
fn preallocated_files_that_could_not_be_made_are_tried_again() {
    let mut rig = Rig::new("parity:n=3");
    let count = reserve_files(&rig, 0).len();
    rig.unmount();
    keep_reserve_files(&rig, 0);
    rig.machine.disk(0).is_over_quota = true;
    rig.mount();
    assert_eq!([0, 1].map(|disk| reserve_files(&rig, disk).len()), [0, count]);
    rig.machine.disk(0).is_over_quota = false;
    rig.wait(10 * SECOND, &[Chore::Probe]);
    assert_eq!(reserve_files(&rig, 0).len(), count);
}

#[test]
fn a_disk_that_is_away_takes_its_room_out_of_df_and_breaks_no_promise() {
    for (spec, disks, lost) in [("mirror:n=2", 3, 1), ("parity:n=3", 5, 1), ("mirror:n=3", 4, 2), ("mirror:n=3", 5, 2)]
    {
        for reserved_percent in [10, 85] {
            let rig = Rig::with_disks(spec, &vec![24 * MIB; disks]);
            let reserved = rig.status().space.free_bytes / 100 * reserved_percent;
            rig.put("database", 2 * MIB);
            reserve(&rig, "reserved", reserved).unwrap();
            rig.pull(&[0, 1][..lost]);
            rig.wait(SECOND, &[Chore::Probe]);
            let promised = rig.status().space.free_bytes;
            assert!(fill(&rig, "filler") + MIB > promised && rig.status().space.free_bytes < MIB / 4, "{spec}");
            (0..20).for_each(|_| rig.put("database", 2 * MIB));
            rig.put("reserved", reserved);
            (0..20).for_each(|_| rig.put("database", 2 * MIB));
            let tree = rig.tree();
            rig.plug(&[0, 1][..lost]);
            rig.finish_chores();
            rig.assert_healthy();
            rig.assert_holds(&tree);
        }
    }
}

#[test]
fn new_data_keeps_its_full_protection_while_the_disks_present_can_hold_everything() {
    let rig = Rig::with_disks("mirror:n=2", &[24 * MIB; 3]);
    rig.pull(&[2]);
    rig.wait(SECOND, &[Chore::Probe]);
    rig.put("database", 2 * MIB);
    fill(&rig, "filler");
    (0..20).for_each(|_| rig.put("database", 2 * MIB));
    assert_eq!(rig.status().tolerates, 1);
}

#[test]
fn the_room_of_deleted_names_comes_back_unasked() {
    let rig = Rig::with_disks("parity:n=3", &[16 * MIB; 3]);
    let (total, name) = (rig.status().space.total_bytes, |file: usize| format!("{file:0200}"));
    let count = (0..).take_while(|&file| rig.file(&name(file)).is_ok()).count();
    assert_eq!(rig.status().space.free_bytes, 0);
    (0..count).for_each(|file| rig.delete(&name(file)));
    rig.wait(15 * SECOND, &CHORES);
    assert!(rig.status().space.free_bytes > total / 10 * 9, "{:?} of {total}", rig.status().space);
    let requests = rig.machine.world().requests;
    rig.wait(30 * SECOND, &CHORES);
    assert!(rig.machine.world().requests < requests + 300, "the commits go on");
    rig.assert_survives(&[0]);
}

#[test]
fn a_reservation_takes_small_writes_in_any_order() {
    for (spec, block, has_snapshot) in
        [("parity:n=6", 4096, false), ("parity:n=8", 4096, true), ("mirror:n=2", 200, false)]
    {
        let rig = Rig::with_disks(spec, &vec![12 * MIB; code(spec).n()]);
        let wanted = noise(1, rig.status().space.free_bytes / 100 * 95);
        reserve(&rig, "torrent", wanted.len() as u64).unwrap();
        if has_snapshot {
            rig.volume().snapshots.create(None).unwrap();
        }
        fill(&rig, "filler");
        let mut pieces = Vec::from_iter(wanted.chunks(block).zip((0..).step_by(block)));
        Rng::with_seed(2).shuffle(&mut pieces);
        for (done, (piece, at)) in pieces.iter().enumerate() {
            assert_eq!(rig.try_write("torrent", *at, piece), Ok(piece.len()), "{spec}: {done} of {}", pieces.len());
        }
        assert_eq!((rig.unreadable_blocks("torrent", &wanted), rig.status().space.reserved_bytes), (0, 0));
        rig.fs().check();
    }
}

#[test]
fn what_a_snapshot_has_can_be_deleted_from_a_volume_that_filled_since() {
    let (rig, name) = (Rig::with_disks("parity:n=3", &[32 * MIB; 3]), |file: usize| format!("old{file:0200}"));
    (0..3000).for_each(|file| _ = rig.try_write(&name(file), 0, b"text").unwrap());
    rig.volume().snapshots.create(None).unwrap();
    fill_to_the_brim(&rig);
    (0..3000).for_each(|file| rig.delete(&name(file)));
    rig.put("filler", MIB);
}

#[test]
fn where_only_deleting_a_snapshot_helps_the_status_names_it() {
    let (rig, name) = (Rig::new("parity:n=3"), |file: usize| format!("{file:0200}"));
    rig.put("database", MIB);
    let has_room = |&file: &usize| rig.status().space.free_bytes > 0 && rig.file(&name(file)).is_ok();
    let count = (0..).take_while(has_room).count();
    rig.volume().snapshots.create(Some(b"monday")).unwrap();
    let unlink = |file| rig.fs().names.unlink(Ino::ROOT, name(file).as_bytes());
    let refused = (0..count).find(|&file| unlink(file) == Err(Errno::ENOSPC)).expect("the records double");
    rig.assert_notice("delete the oldest snapshot, monday");
    rig.volume().snapshots.delete(&"monday".into()).unwrap();
    (refused..count).for_each(|file| rig.delete(&name(file)));
    assert_eq!(rig.status().notices, [""; 0]);
}

#[test]
fn no_inode_number_is_given_out_again_after_a_crash() {
    let (mut rig, mut given) = (Rig::new("mirror:n=2"), Vec::new());
    for mount in 0..4 {
        given.extend((0..3).map(|file| rig.file(&format!("{mount} {file}")).unwrap()));
        rig.cut_power();
        rig.mount();
        assert!(
            rig.fs().files.attributes(given[given.len() - 1]).is_err(),
            "the file was committed, which proves nothing"
        );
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

#[test]
fn the_padding_of_many_tiny_segments_comes_back() {
    let rig = Rig::with_disks("parity:n=8", &[12 * MIB; 8]);
    for file in 0..400 {
        rig.try_write(&format!("{file}"), 0, b"text").unwrap();
        rig.volume().catalog().mover.seal().unwrap();
    }
    let bytes = noise(1, rig.status().space.free_bytes / 100 * 99);
    assert_eq!(rig.try_write("large", 0, &bytes), Ok(bytes.len()));
    (0..400).for_each(|file| assert_eq!(rig.unreadable_blocks(&format!("{file}"), b"text"), 0));
    rig.fs().check();
}

#[test]
fn df_is_true_of_what_is_deleted_while_a_disk_is_away() {
    for step in [1, 2, 5] {
        let rig = Rig::with_disks("parity:n=3", &[24 * MIB; 4]);
        let names = Vec::from_iter((0..100).map(|file| format!("{file}")));
        names.iter().for_each(|name| rig.put(name, 400_000));
        rig.pull(&[0]);
        rig.wait(SECOND, &[Chore::Probe]);
        names.iter().step_by(step).for_each(|name| rig.delete(name));
        let promised = rig.status().space.free_bytes;
        let filled = fill(&rig, "filler");
        assert!(filled + MIB > promised, "every {step}: {filled} of {promised}");
    }
}

#[test]
fn a_reservation_is_kept_when_others_fill_more_disks_than_one_segment_may_lack() {
    for (spec, disks) in [("parity:n=3", 6), ("mirror:n=2", 5)] {
        let rig = Rig::with_disks(spec, &vec![24 * MIB; disks]);
        let reserved = rig.status().space.free_bytes / 100 * 98;
        reserve(&rig, "reserved", reserved).unwrap();
        (0..2).for_each(|disk| rig.machine.disk(disk).fill(0));
        rig.wait(10 * SECOND, &CHORES);
        rig.put("reserved", reserved);
        assert!(rig.machine.disk(2).written_bytes < 5 * 24 * MIB, "{spec}");
    }
}
