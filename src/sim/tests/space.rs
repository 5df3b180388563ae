//! How much fits, and that room comes back.

use fastrand::Rng;
use nix::errno::Errno;

use super::allocations::held_after;
use super::*;
use crate::catalog::Catalog;
use crate::sim::rig::{MIB, SECOND, noise};
use crate::store::admin;
use crate::volume::Chore;

/// Writes until the volume is full, and returns how much it took.
pub fn fill(rig: &Rig, name: &str) -> u64 {
    let (bytes, mut size) = (noise(1, 128 << 10), 0);
    loop {
        match rig.try_write(name, size, &bytes) {
            Ok(count) => size += count as u64,
            Err(errno) => break assert_eq!(errno, Errno::ENOSPC),
        }
    }
    rig.fs().sync().expect("what was accepted fits");
    size
}

#[track_caller]
fn assert_within_5_percent(found: u64, wanted: u64) {
    assert!(found.abs_diff(wanted) <= wanted / 20, "{found} is not near {wanted}");
}

#[test]
fn df_is_within_5_percent_of_what_fits_and_a_full_volume_mounts_deletes_and_refills() {
    for spec in ["mirror:n=2", "parity:n=4", "bg:n=8,r=3"] {
        let mut rig = Rig::new(spec);
        let promised = rig.status().space.free_bytes;
        assert_within_5_percent(fill(&rig, "first"), promised);
        rig.cut_power();
        rig.mount();
        rig.delete("first");
        assert_within_5_percent(fill(&rig, "second"), promised);
        rig.assert_healthy();
    }
}

#[test]
fn disks_of_mixed_sizes_fill_together_to_within_5_percent_of_the_best() {
    for sizes in [&[16, 16, 24, 32, 40][..], &[16, 16, 20, 80]] {
        let sizes = Vec::from_iter(sizes.iter().map(|size| size * MIB));
        let rig = Rig::with_disks("parity:n=3", &sizes);
        // A disk this small keeps a quarter in reserve beside its roots and journal, and gives a column at most one shard.
        let rooms = (0..sizes.len()).map(|disk| (sizes[disk] - 3 * MIB / 2) * 3 / 4);
        let rooms = Vec::from_iter(rooms);
        let fits = |column: &u64| rooms.iter().map(|room| room.min(column)).sum::<u64>() >= 3 * column;
        let best = 2 * (0..).step_by(4096).take_while(fits).last().unwrap();
        assert_within_5_percent(rig.status().space.total_bytes, best);
        assert_within_5_percent(fill(&rig, "file"), best);
        rig.assert_healthy();
    }
}

#[test]
fn random_overwrites_of_ten_times_a_volume_that_is_80_percent_full_run_to_the_end() {
    let rig = Rig::with_disks("parity:n=3", &[12 * MIB; 3]);
    let total = rig.status().space.total_bytes;
    let (mut wanted, source) = (noise(1, total / 5 * 4), noise(2, MIB));
    rig.try_write("file", 0, &wanted).unwrap();
    let (mut rng, mut written) = (Rng::with_seed(3), 0);
    while written < 10 * total {
        let len = rng.usize(1..=128 << 10);
        let (at, bytes) = (rng.usize(..wanted.len() - len), &source[rng.usize(..source.len() - len)..][..len]);
        assert_eq!(rig.try_write("file", at as u64, bytes), Ok(len), "after {written} bytes");
        wanted[at..at + len].copy_from_slice(bytes);
        written += len as u64;
        rig.pass(SECOND / 100);
        if rng.u8(..10) == 0 {
            rig.round();
        }
    }
    rig.fs().sync().unwrap();
    assert_eq!(rig.unreadable_blocks("file", &wanted), 0);
    rig.assert_healthy();
    rig.assert_survives(&[0]);
}

#[test]
fn the_cleaner_reclaims_the_padding_of_small_commits() {
    let mut rig = Rig::new("parity:n=4");
    for file in 0..200 {
        rig.put(&file.to_string(), 100);
        rig.wait(3 * SECOND, &[Chore::Commit]);
        rig.wait(SECOND, &[Chore::Commit]);
    }
    let tree = rig.tree();
    rig.unmount();
    rig.mount();
    let rows = |rig: &Rig| -> usize {
        let shards = rig.data_shards(0).into_iter();
        shards.map(|name| rig.machine.disk(0).file(&name).blocks.len()).sum()
    };
    assert!(rows(&rig) >= 200);
    rig.finish_chores();
    assert!(rows(&rig) < 10, "{} rows", rows(&rig));
    rig.assert_holds(&tree);
}

#[test]
fn a_volume_full_of_empty_files_can_still_delete_them() {
    let mut rig = Rig::with_disks("mirror:n=2", &[8 * MIB; 2]);
    let name = |file: usize| format!("{file:0200}");
    let count = (0..).take_while(|&file| rig.file(&name(file)).is_ok()).count();
    assert_eq!(rig.file(&name(count)), Err(Errno::ENOSPC));
    rig.fs().sync().expect("what was accepted fits");
    rig.cut_power();
    rig.mount();
    let mut files = Vec::from_iter(0..count);
    Rng::with_seed(1).shuffle(&mut files);
    files.into_iter().for_each(|file| rig.delete(&name(file)));
    rig.fs().sync().unwrap();
    rig.finish_chores();
    rig.put("file", MIB);
    rig.assert_healthy();
}

#[test]
fn a_volume_of_200_terabytes_mounts_from_a_small_manifest_without_touching_its_shards() {
    const SEGMENTS: usize = 186_500;
    let mut rig = Rig::with_disks("bg:n=8,r=3", &[1 << 46; 8]);
    rig.unmount();
    let (store, journal) = admin::open(&rig.machine.host(), &rig.dirs, rig.options.clone()).unwrap();
    admin::testing::invent_segments(&store, SEGMENTS, 1 << 16);
    let catalog = Catalog::open(store.into(), &journal, crate::fs::FSCK).unwrap();
    catalog.committer.commit().unwrap();
    admin::release(&catalog.store);
    drop(catalog);
    let read_bytes = |rig: &Rig| (0..8).map(|disk| rig.machine.disk(disk).read_bytes).sum::<u64>();
    let before = read_bytes(&rig);
    let requests = rig.machine.world().requests;
    let start = std::time::Instant::now();
    let held = held_after(|| rig.mount());
    println!("{:?} to mount, {} bytes read, {held} bytes held", start.elapsed(), read_bytes(&rig) - before);
    assert!(rig.machine.world().requests - requests < 1000);
    assert!(read_bytes(&rig) - before < 20 * MIB && held < 400 * SEGMENTS as isize);
    assert!(rig.status().disks[0].used_bytes * 4 > 200_000_000_000_000);
}

/// A newer redb could write a file that earlier releases cannot open, which takes a new format.
#[test]
fn a_new_catalog_is_in_redb_format_3() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.unmount();
    let (store, _) = admin::open(&rig.machine.host(), &rig.dirs, rig.options.clone()).unwrap();
    let mut header = [0; crate::store::PAGE];
    store.log.pages.read(0, &mut header).unwrap();
    assert_eq!((&header[..4], header[64], header[192]), (&b"redb"[..], 3, 3));
}
