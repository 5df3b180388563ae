//! Adding and removing disks, changing the code, and spares.

mod common;

use std::fs;

use common::*;

/// Slow enough that a job stays unfinished for as long as a test needs.
const CRAWL: &[&str] = &["-o", "rebuild_rate=512K,cache=16M"];

fn number(value: &serde_json::Value) -> usize {
    value.as_u64().unwrap() as usize
}

#[test]
fn four_disks_grow_to_eight_and_shrink_to_seven_while_in_use() {
    in_both_io_modes(|mode| {
        let mut volume = Scratch::on_loops(4, 128);
        volume.start(&[], mode, 16);
        let before = number(&volume.status()["space"]["total_bytes"]);
        let new = [(); 4].map(|()| volume.add_loop(128));
        volume.under_traffic(|| {
            volume.command("add").args(&new).exits(0).says("disk7");
            assert!(number(&volume.status()["space"]["total_bytes"]) > before * 3 / 2);
            volume.command("recode").args(["--tolerate", "3"]).exits(0);
            assert_eq!(volume.status()["tolerates"], 3);
            volume.command("remove").arg("0").exits(1).says("recode");
            volume.command("recode").args(["--code", "hamming:m=3"]).exits(0);
            let said = volume.command("remove").arg(&volume.disks[0]).exits(0).says("In fstab").out;
            assert!(!said.contains("disk0"), "{said}");
        });
        volume.loops[0].unplug();
        volume.verify_healed(&[3, 6]);
    });
}

#[test]
fn add_spreads_the_data_and_a_dead_disk_is_removed_into_free_space() {
    let mut volume = Scratch::on_loops(3, 128);
    volume.start(&[], &[], 64);
    let new = volume.add_loop(128);
    volume.command("add").arg(new).exits(0);
    assert!(number(&volume.status()["disks"][3]["used_bytes"]) > 12 * MIB);
    volume.loops[1].kill();
    volume.wait_for_state("degraded");
    volume.command("remove").arg("1").exits(0).says("healthy");
    assert_eq!(volume.status()["disks"].as_array().unwrap().len(), 3);
    volume.verify_healed(&[0, 1]);
}

#[test]
fn what_would_not_fit_is_refused_at_once() {
    let mut volume = Scratch::on_loops(4, 64);
    volume.init(&["--code", "parity:n=3"]);
    volume.mount(&[]);
    volume.keep("film", 1, number(&volume.status()["space"]["free_bytes"]) * 9 / 10);
    volume.command("remove").arg("0").exits(1).says("add a disk");
    volume.command("recode").args(["--code", "mirror:n=4"]).exits(1).says("add a disk");
    volume.command("recode").args(EIGHT).exits(1).says("needs 8 disks");
    let small = volume.add_loop(16);
    volume.command("replace").arg("0").arg(&small).exits(1).says("larger disk");
    volume.command("add").arg(&volume.disks[1]).exits(1).says("disk1");
    assert!(files_under(&small).is_empty());
    volume.command("recode").args(["--tolerate", "1"]).exits(0);
    volume.verify_healed(&[2]);
}

#[test]
fn room_that_the_code_cannot_use_is_named_and_unlocked_by_a_larger_disk() {
    let mut volume = Scratch::on_loops(1, 64);
    volume.add_loop(256);
    volume.init(&[]).says("Unusable");
    volume.mount(&[]);
    volume.keep("film", 1, 4 * MIB);
    volume.command("status").exits(0).says("Unusable");
    let new = volume.add_loop(256);
    volume.command("replace").arg("0").arg(new).exits(0);
    let space = volume.status()["space"].clone();
    assert!(number(&space["total_bytes"]) > 140 * MIB && space["unlock"].is_null(), "{space}");
    let df = nix::sys::statvfs::statvfs(&volume.mnt).unwrap();
    let df = (df.blocks() * df.fragment_size()) as usize;
    assert!(df.abs_diff(number(&space["total_bytes"])) < MIB, "{df}, {space}");
    volume.loops[0].unplug();
    volume.verify_healed(&[1]);
}

#[test]
fn a_recode_goes_on_after_a_pause_a_crash_and_a_lost_disk() {
    let volume = Scratch::on_loops(8, 128);
    volume.start(&["--code", "parity:n=8"], CRAWL, 80);
    volume.command("recode").arg("--background").args(EIGHT).exits(0);
    volume.wait_for_progress("recode");
    volume.command("pause").exits(0).says("Paused the recode");
    assert_eq!(volume.status()["tolerates"], 1);
    volume.crash();
    volume.loops[4].unplug();
    volume.mount(&[]);
    wait_for("the paused job", || volume.status()["job"]["paused"] == true);
    volume.verify();
    volume.command("resume").exits(0);
    volume.loops[4].plug();
    volume.wait_for_rest();
    assert_eq!(volume.status()["tolerates"], 3);
    volume.verify_healed(&[0, 1, 7]);
}

#[test]
fn add_says_that_it_waits_for_a_rebuild_and_the_log_says_that_one_is_paused() {
    let mut volume = Scratch::new(3);
    volume.start(&["--code", "parity:n=3"], CRAWL, 80);
    let [new, more] = [(); 2].map(|()| volume.add_dir());
    volume.command("replace").args(["--background", "0"]).arg(new).exits(0);
    let said = volume.home.join("said");
    let mut add = volume.command("add").arg(more).stderr(fs::File::create(&said).unwrap()).spawn().unwrap();
    let words = "the rebalance is waiting for every disk to get the catalog, and any data that it lacks";
    wait_for(words, || fs::read_to_string(&said).unwrap().contains(words));
    add.kill().and_then(|()| add.wait()).unwrap();
    volume.command("pause").exits(0).says("Paused the rebuild");
    volume.unmount();
    blrcfs("status").args(&volume.disks).exits(3).says("Job       rebuild");
    let before = volume.log().len();
    volume.mount(CRAWL);
    let log = &volume.log()[before..];
    assert!(log.contains("the rebuild is paused; `blrcfs resume`") && !log.contains("rebuild started"), "{log}");
}

#[test]
fn a_removal_can_be_cancelled_and_one_cut_by_a_crash_is_finished() {
    let volume = Scratch::on_loops(3, 128);
    volume.start(&["--code", "mirror:n=2"], CRAWL, 40);
    let start = || {
        volume.command("remove").args(["--background", "0"]).exits(0).says("When the job has ended");
    };
    start();
    volume.wait_for_progress("remove");
    volume.command("cancel").exits(0).says("Cancelled the removal");
    assert_eq!(volume.status()["disks"][0]["leaving"], false);
    volume.verify();
    start();
    volume.crash();
    volume.mount(&[]);
    wait_for("the disk to be emptied", || fs::read_dir(&volume.disks[0]).unwrap().count() == 1);
    volume.loops[0].unplug();
    volume.verify_healed(&[]);
}

#[test]
fn a_spare_takes_over_from_a_disk_that_stays_away() {
    let mut volume = Scratch::on_loops(3, 128);
    volume.start(&[], &["-o", "spare_after=1s"], 6);
    let spare = volume.add_loop(128);
    volume.command("add").arg("--spare").arg(&spare).exits(0);
    volume.command("status").exits(0).says("Spares");
    volume.under_traffic(|| volume.loops[1].kill());
    wait_for("the spare", || volume.status()["disks"][1]["path"] == spare.to_str().unwrap());
    volume.loops[1].unplug();
    volume.verify_healed(&[0]);
}
