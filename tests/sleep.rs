//! Whole files and the catalog cache on real mounts.

mod common;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{MIB, Run, Scratch, blrcfs, files_under, random_bytes, wait_for};

fn layout(path: &Path) -> Command {
    let mut command = blrcfs("layout");
    command.arg(path);
    command
}

fn disks_of(path: &Path) -> Vec<usize> {
    let found = blrcfs("where").arg("--json").arg(path).exits(0).json();
    serde_json::from_value(found["disks"].clone()).unwrap()
}

fn film(number: usize) -> (String, Vec<u8>) {
    (format!("films/{number}"), random_bytes(number as u64, 5 * MIB + number * 100_000))
}

fn write_films(volume: &Scratch) {
    volume.shell("mkdir films").exits(0);
    layout(&volume.mnt.join("films")).arg("whole").exits(0);
    (0..12).map(film).for_each(|(name, bytes)| volume.write(name, &bytes));
}

fn with_cache(volume: &Scratch, cache: &Path) {
    volume.mount(&["-o", &format!("catalog_cache={}", cache.display())]);
}

fn wait_for_cache(volume: &Scratch) {
    wait_for("the cache to fill", || volume.status()["catalog_cached"] == true);
}

/// The disks that are read from meanwhile.
fn read_from_by(volume: &Scratch, work: impl FnOnce()) -> Vec<usize> {
    let read = || Vec::from_iter(volume.loops.iter().map(|disk| disk.traffic().0));
    let before = read();
    work();
    (0..before.len()).filter(|&disk| read()[disk] > before[disk]).collect()
}

#[test]
fn a_layout_is_inherited_shown_and_refused_where_it_cannot_be() {
    let volume = Scratch::mounted(4);
    volume.shell("mkdir -p a/b/c; echo x >a/b/c/file").exits(0);
    let shown = |path: &str| layout(&volume.mnt.join(path)).exits(0).out;
    layout(&volume.mnt.join("a/b/c/file")).arg("whole").exits(1).says("only a directory");
    layout(&volume.mnt.join("a")).arg("hole").exits(2).says("whole");
    layout(&volume.home).exits(1).says("not in a mounted volume");
    layout(&volume.mnt.join("a/b")).arg("striped").exits(0);
    assert_eq!((shown("a"), volume.status()["features"].clone()), ("striped\n".into(), ["recovery"].into()));
    layout(&volume.mnt.join("a")).arg("WHOLE").exits(0);
    assert_eq!([shown(""), shown("a"), shown("a/b/c/file")], ["striped\n", "whole\n", "striped\n"]);
    layout(&volume.mnt.join("a/b")).arg("inherit").exits(0);
    blrcfs("snapshot").arg("create").arg(&volume.mnt).arg("s").exits(0);
    volume.crash();
    volume.mount(&[]);
    let found = layout(&volume.mnt.join("a/b/c")).arg("--json").exits(0).json();
    assert_eq!(found, serde_json::json!({"layout": "whole", "inherited": true}));
    layout(&volume.mnt.join(".blrcfs/snapshots/s/a")).arg("striped").exits(1).says("never changes");
    volume.shell("rm -r a").exits(0);
    blrcfs("snapshot").arg("restore").arg(&volume.mnt).arg("s").arg(volume.mnt.join("a")).exits(0);
    assert_eq!(shown("a/b"), "whole\n");
}

#[test]
fn a_film_is_read_from_one_disk_and_is_still_there_when_only_that_is_left() {
    let volume = Scratch::on_loops(4, 96);
    volume.init(&[]);
    volume.mount(&[]);
    write_films(&volume);
    wait_for("the count", || volume.status()["waiting_bytes"].as_u64() > Some(60 << 20));
    volume.command("status").exits(0).says("waiting to be laid out whole").says("idle for");
    blrcfs("defrag").arg(&volume.mnt).exits(0);
    volume.unmount();
    with_cache(&volume, &volume.home.join("cache"));
    wait_for_cache(&volume);
    let homes = Vec::from_iter((0..12).map(|number| disks_of(&volume.mnt.join(film(number).0))));
    let (kept, lost): (Vec<_>, Vec<_>) = (0..12).partition(|&number| homes[number] == homes[0]);
    let play = || kept.iter().map(|&number| film(number)).for_each(|(name, bytes)| volume.expect(name, &bytes));
    assert!(homes.iter().all(|home| home.len() == 1), "{homes:?}");
    assert_eq!(read_from_by(&volume, play), homes[0]);
    volume.unmount();
    let survivor = &volume.disks[homes[0][0]];
    volume.mount_with(blrcfs("mount").args(["-f", "-o", "ro,salvage"]).arg(survivor).arg(&volume.mnt));
    play();
    assert_eq!(volume.status()["damaged_files"].as_array().unwrap().len(), lost.len());
}

fn cached_files(cache: &Path) -> Vec<PathBuf> {
    files_under(cache).into_iter().filter(|path| path.is_file()).collect()
}

#[test]
fn browsing_reads_no_member_and_the_cache_is_private_and_mends_itself() {
    let volume = Scratch::on_loops(4, 64);
    let cache = volume.home.join("not/yet/there");
    volume.init(&[]);
    with_cache(&volume, &cache);
    volume.shell("mkdir many; cd many; seq 3000 | xargs touch").exits(0);
    for ruin in ["true", "rm -r not", "for f in not/yet/there/*/shards/*; do yes | head -c 99999 >$f; done"] {
        volume.unmount();
        Command::new("sh").args(["-c", ruin]).current_dir(&volume.home).exits(0);
        with_cache(&volume, &cache);
        wait_for_cache(&volume);
        let browse = || drop(volume.shell("test $(find . -size 0 | wc -l) = 3000; du -s .; df .").exits(0));
        assert_eq!(read_from_by(&volume, browse), [0; 0], "{ruin}");
    }
    let files = cached_files(&cache);
    let is_private = |path: &Path| path.metadata().unwrap().mode() & 0o077 == 0;
    assert!(!files.is_empty() && files.iter().all(|file| is_private(file) && is_private(file.parent().unwrap())));
    std::fs::remove_dir_all(&cache).unwrap();
    wait_for("the cache to be made again", || cache.exists() && !cached_files(&cache).is_empty());
    wait_for_cache(&volume);
    volume.unmount();
    let inside = format!("catalog_cache={}/cache", volume.mnt.display());
    blrcfs("mount").args(["-o", &inside]).args(&volume.disks).arg(&volume.mnt).exits(1).says("inside the volume");
}

#[test]
fn a_cache_that_hangs_or_is_full_stops_nothing_and_is_reported_once() {
    let mut volume = Scratch::on_loops(3, 64);
    volume.init(&[]);
    let cache = volume.add_loop(32);
    volume.disks.pop();
    with_cache(&volume, &cache);
    wait_for_cache(&volume);
    let complaints = || volume.log().matches("cannot be kept up to date").count();
    volume.loops[3].freeze(true);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        volume.keep("during the hang", 1, 3 * MIB);
        volume.wait_for_notice("catalog cache");
        volume.keep("after it", 2, 3 * MIB);
        volume.verify();
    }));
    volume.loops[3].freeze(false);
    outcome.unwrap();
    wait_for_cache(&volume);
    assert_eq!(complaints(), 1);
    volume.loops[3].stuff();
    volume.keep("while it is full", 3, 3 * MIB);
    volume.wait_for_notice("No space");
    volume.verify();
    assert_eq!((complaints(), volume.status()["state"].clone()), (2, "healthy".into()));
}
