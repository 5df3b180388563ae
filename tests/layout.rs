//! `defrag` and `where` on real mounts.

mod common;

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use common::{MIB, Run, Scratch, blrcfs, random_bytes, wait_for};

const PAGE: usize = 4096;

fn extents(path: &Path) -> u64 {
    blrcfs("where").arg("--json").arg(path).exits(0).json()["extents"].as_u64().unwrap()
}

/// Overwrites pages at random, in the file and in `wanted`.
fn scatter(path: &Path, wanted: &mut [u8], seeds: std::ops::Range<u64>) {
    let file = File::options().write(true).open(path).unwrap();
    for seed in seeds {
        let (at, page) = (fastrand::Rng::with_seed(seed).usize(..wanted.len() / PAGE) * PAGE, random_bytes(seed, PAGE));
        file.write_all_at(&page, at as u64).unwrap();
        wanted[at..at + PAGE].copy_from_slice(&page);
    }
}

fn scattered_image(volume: &Scratch, flags: &[&str]) -> Vec<u8> {
    volume.init(&[]);
    volume.mount(flags);
    let mut wanted = random_bytes(1, 24 * MIB);
    volume.write("image", &wanted);
    scatter(&volume.mnt.join("image"), &mut wanted, 0..1000);
    assert!(extents(&volume.mnt.join("image")) > 1000);
    wanted
}

#[test]
fn defrag_tidies_a_tree_and_changes_no_time() {
    let volume = Scratch::new(4);
    let wanted = scattered_image(&volume, &["-o", "auto_defrag=off"]);
    volume.shell("mkdir -p a/b; mv image a/b; ln -s / a/link; mkfifo a/pipe; : >a/empty").exits(0);
    let image = volume.mnt.join("a/b/image");
    let times = || image.metadata().map(|it| [it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec()]).unwrap();
    let before = times();
    blrcfs("defrag").arg(volume.mnt.join("a")).exits(0);
    volume.remount(&[]);
    assert!(extents(&image) < 8 && times() == before);
    volume.expect("a/b/image", &wanted);
    assert_eq!(volume.status()["features"], serde_json::json!(["recovery"]));
    blrcfs("where").arg(&image).exits(0).says("Reading it needs");
    blrcfs("where").arg(volume.mnt.join("a/empty")).exits(0).says("has no data");
}

#[test]
fn defrag_names_what_it_skips() {
    let volume = Scratch::new(4);
    scattered_image(&volume, &["-o", "auto_defrag=off"]);
    volume.shell("mkdir films").exits(0);
    blrcfs("layout").arg(volume.mnt.join("films")).arg("whole").exits(0);
    volume.write("films/alone", &random_bytes(2, 8 * MIB));
    volume.write("tidy", &random_bytes(3, MIB));
    blrcfs("snapshot").arg("create").arg(&volume.mnt).arg("s").exits(0);
    let ran = volume.command("defrag").exits(0);
    let alone = blrcfs("where").arg("--json").arg(volume.mnt.join("films/alone")).exits(0).json();
    assert!(alone["disks"].as_array().unwrap().len() == 1 && !ran.out.contains("alone"), "{alone}");
    assert!(!ran.out.contains("tidy") && !ran.out.contains("image") && extents(&volume.mnt.join("image")) < 8);
    volume.shell("cp image clone").exits(0);
    scatter(&volume.mnt.join("clone"), &mut vec![0; 24 * MIB], 2000..2100);
    volume.command("defrag").exits(0).says("that lies in the order of another file").says("  /clone");
    assert!(extents(&volume.mnt.join("image")) < 8);
}

#[test]
fn writes_that_race_with_a_defrag_are_kept() {
    let volume = Scratch::new(4);
    let (mut wanted, image) = (scattered_image(&volume, &[]), volume.mnt.join("image"));
    std::thread::scope(|scope| {
        let defrags = scope.spawn(|| (0..3).for_each(|_| drop(blrcfs("defrag").arg(&image).exits(0))));
        for batch in (100..).take_while(|_| !defrags.is_finished()) {
            scatter(&image, &mut wanted, batch * 10..batch * 10 + 10);
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
    });
    volume.remount(&[]);
    volume.expect("image", &wanted);
}

#[test]
fn a_file_that_has_gone_quiet_is_tidied_unasked() {
    let volume = Scratch::new(4);
    let wanted = scattered_image(&volume, &[]);
    wait_for("the file to be tidied", || extents(&volume.mnt.join("image")) < 8);
    volume.remount(&[]);
    volume.expect("image", &wanted);
}

#[test]
fn paths_that_cannot_be_meant_are_refused_with_the_remedy() {
    let volume = Scratch::mounted(4);
    volume.shell("mkfifo pipe; echo text >file").exits(0);
    for command in ["defrag", "where"] {
        blrcfs(command).arg(&volume.home).exits(1).says("not in a mounted volume");
        blrcfs(command).arg(volume.mnt.join("absent")).exits(1).says("cannot find");
        blrcfs(command).arg(volume.mnt.join("pipe")).exits(1).says("give");
    }
    volume.remount(&["-o", "ro"]);
    blrcfs("defrag").arg(&volume.mnt).exits(1).says("read-only");
    assert_eq!(extents(&volume.mnt.join("file")), 1);
}

#[test]
fn a_shard_keeps_no_blocks_beyond_its_end_once_its_stream_has_paused() {
    let volume = Scratch::on_loops(3, 512);
    volume.init(&[]);
    volume.mount(&[]);
    let free = volume.free_bytes();
    volume.write("film", &random_bytes(1, 5 * MIB));
    let is_tight = |shard: &Path| shard.metadata().is_ok_and(|about| about.blocks() * 512 < about.len() + MIB as u64);
    let shards = common::shards(&volume.disks[0]);
    assert!(shards.iter().any(|shard| shard.metadata().unwrap().len() > 2 * MIB as u64));
    assert!(shards.iter().all(|shard| is_tight(shard)) && free - volume.free_bytes() < 6 * MIB);
}
