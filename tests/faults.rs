//! Every way of losing a disk while the volume is in use. Applications must notice none of them.
//!
//! Most volumes here survive one loss, so reading without a second disk proves the first whole.

mod common;

use std::fs::{self, File};
use std::process::Command;
use std::time::Duration;

use common::*;
use nix::sys::signal::Signal;

const AWAY: &[&str] = &["failed", "missing"];

fn four_disks(flags: &[&str]) -> Scratch {
    let volume = Scratch::on_loops(4, 256);
    volume.start(&[], flags, 6);
    volume
}

/// The lost disk can be unmounted, its mount point stays empty, and it catches up on its return.
fn reconnect(volume: &Scratch, disk: usize) {
    volume.wait_for_disk(disk, AWAY);
    volume.command("status").exits(3).says("blrcfs replace");
    volume.loops[disk].unplug();
    volume.keep("meanwhile", 20, MIB);
    assert_eq!(fs::read_dir(&volume.disks[disk]).unwrap().count(), 0);
    volume.loops[disk].plug();
    volume.verify_healed(&[0]);
}

fn wipe(disk: &std::path::Path) {
    wait_for("the wipe", || Command::new("find").arg(disk).args(["-mindepth", "1", "-delete"]).run().code == 0);
}

#[test]
fn a_disk_that_gives_io_errors() {
    in_both_io_modes(|mode| {
        let volume = four_disks(mode);
        volume.under_traffic(|| volume.loops[2].kill());
        wait_for("the blame", || volume.status()["disks"][2]["io_errors"] != 0);
        reconnect(&volume, 2);
    });
}

/// Unlike ext4, a dead XFS answers a store into a mapping with SIGBUS.
#[test]
fn a_dead_xfs_among_other_filesystems() {
    in_both_io_modes(|mode| {
        let mut volume = Scratch::on_loops(1, 320);
        volume.add_loop_with(320, "xfs");
        volume.add_loop_with(320, "btrfs");
        volume.start(&[], mode, 6);
        volume.under_traffic(|| volume.loops[1].kill());
        reconnect(&volume, 1);
    });
}

#[test]
fn a_disk_whose_flush_fails() {
    in_both_io_modes(|mode| {
        let mut volume = four_disks(mode);
        volume.under_traffic(|| volume.loops[1].lose_the_medium());
        volume.wait_for_disk(1, AWAY);
        assert_eq!(volume.status()["tolerates"], 0);
        volume.loops[1].unplug();
        let new = volume.add_loop(256);
        volume.command("replace").arg("1").arg(new).exits(0);
        volume.verify_healed(&[0]);
    });
}

#[test]
fn a_disk_that_turns_read_only() {
    in_both_io_modes(|mode| {
        let volume = four_disks(mode);
        volume.under_traffic(|| volume.loops[3].turn_read_only());
        reconnect(&volume, 3);
    });
}

#[test]
fn shards_that_are_cut_short_or_deleted() {
    in_both_io_modes(|mode| {
        let volume = four_disks(mode);
        volume.under_traffic(|| {
            for _ in 0..30 {
                for shard in shards(&volume.disks[1]) {
                    // The daemon may have deleted it since it was listed.
                    let _ = File::options().write(true).truncate(true).open(shard);
                }
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        // Nothing but reading can find a shard that was cut short after its last flush.
        volume.command("scrub").exits_any(&[0, 3]);
        volume.wait_for_rest();

        let doomed = shards(&volume.disks[2]);
        volume.under_traffic(|| doomed.iter().for_each(|shard| drop(fs::remove_file(shard))));
        wait_for("the film's shard", || shards(&volume.disks[2]).iter().any(|shard| doomed.contains(shard)));
        volume.verify_healed(&[0]);
    });
}

#[test]
fn a_disk_that_someone_else_fills() {
    in_both_io_modes(|mode| {
        let volume = Scratch::on_loops(4, 256);
        volume.start(&["--code", "parity:n=4"], mode, 6);
        let hog = volume.disks[1].join("hog");
        volume.under_traffic(|| {
            Command::new("fallocate").args(["-l", "256M"]).arg(&hog).exits(1);
        });
        fs::remove_file(hog).unwrap();
        volume.verify_healed(&[0]);
    });
}

#[test]
fn a_disk_that_is_full_says_how_much_room_it_needs() {
    let volume = four_disks(&[]);
    let hog = volume.disks[1].join("hog");
    Command::new("fallocate").args(["-l", "256M"]).arg(&hog).exits(1);
    wait_for("the mark", || volume.status()["disks"][1]["crowded_out"] == true);
    volume.keep("meanwhile", 20, 40 * MIB);
    let mut wanted = None;
    wait_for("the amount", || {
        let status = volume.status();
        let waiting = status["job"]["waiting_for"].as_str().unwrap_or_default();
        wanted = waiting.split_once(" MiB more room").map(|(mib, _)| mib.parse::<f64>().unwrap());
        wanted.is_some() && status["job"]["needs_room"] == true
    });
    volume.command("status").exits(3).says("Next: free some room on the filesystems");
    Command::new("truncate").arg(format!("--size=-{}M", wanted.unwrap().ceil())).arg(&hog).exits(0);
    volume.verify_healed(&[0]);
}

#[test]
fn changes_that_cannot_be_saved_yet_keep_the_volume_mounted() {
    let volume = Scratch::on_loops(3, 256);
    volume.start(&[], &[], 3);
    fs::create_dir(volume.mnt.join("late")).unwrap();
    volume.loops[..2].iter().for_each(LoopDisk::kill);
    volume.command("unmount").exits(1).says("stays mounted");
    for disk in &volume.loops[..2] {
        disk.unplug();
        disk.plug();
    }
    volume.unmount();
    volume.mount(&[]);
    assert!(volume.mnt.join("late").is_dir());
}

#[test]
fn a_disk_that_is_lazily_unmounted() {
    let volume = four_disks(&[]);
    volume.under_traffic(|| drop(Command::new("umount").arg("-l").arg(&volume.disks[2]).exits(0)));
    volume.wait_for_disk(2, &["missing"]);
    volume.keep("meanwhile", 20, MIB);
    assert_eq!(fs::read_dir(&volume.disks[2]).unwrap().count(), 0);
    volume.loops[2].plug();
    volume.verify_healed(&[0]);
}

#[test]
fn a_directory_that_is_renamed_and_then_removed() {
    let volume = Scratch::new(4);
    volume.start(&[], &[], 6);
    volume.under_traffic(|| volume.take_away(1));
    volume.wait_for_disk(1, &["missing"]);
    volume.keep("meanwhile", 20, MIB);
    volume.bring_back(1);
    volume.wait_for_rest();

    let removed = &volume.disks[2];
    volume.under_traffic(|| {
        // Renamed first, since a directory that is merely empty is rebuilt.
        fs::rename(removed, volume.home.join("trash")).unwrap();
        wait_for("the removal", || fs::remove_dir_all(volume.home.join("trash")).is_ok());
    });
    volume.wait_for_disk(2, &["missing"]);
    fs::create_dir(removed).unwrap();
    volume.wait_for_notice("disk2 is empty");
    volume.command("status").exits(3);
    volume.command("replace").args([removed, removed]).exits(0);
    volume.verify_healed(&[0]);
}

#[test]
fn a_wiped_disk_is_rebuilt_unasked_but_a_new_filesystem_waits() {
    let volume = four_disks(&[]);
    wipe(&volume.disks[1]);
    wait_for("the rebuild", || volume.log().contains("was wiped"));
    volume.wait_for_rest();
    volume.unmount();

    volume.loops[2].unplug();
    volume.loops[2].format();
    volume.loops[2].plug();
    volume.mount(&[]);
    volume.wait_for_notice("disk2 is empty");
    volume.keep("meanwhile", 20, MIB);
    assert!(files_under(&volume.disks[2]).is_empty());
    volume.command("replace").arg("2").arg(&volume.disks[2]).exits(0);
    volume.verify_healed(&[0]);
}

#[test]
fn a_hung_disk_is_set_aside_and_taken_back() {
    let volume = Scratch::on_loops(8, 128);
    volume.start(EIGHT, &["-o", "disk_timeout=8s"], 6);
    volume.under_traffic(|| {
        volume.loops[1].freeze(true);
        // Each of these must be answered within the command's own two seconds.
        volume.wait_for_disk(1, &["failed"]);
    });
    volume.command("status").exits(3).says("did not answer");
    volume.loops[1].freeze(false);
    volume.verify_healed(&[0, 2, 3]);
}

#[test]
fn writes_go_round_a_hung_disk_which_then_catches_up() {
    let volume = Scratch::on_loops(8, 128);
    volume.start(EIGHT, &["-o", "disk_timeout=1h"], 6);
    volume.under_traffic(|| {
        volume.loops[1].freeze(true);
        volume.wait_for_disk(1, &["stale"]);
    });
    volume.command("status").exits(3).says("writes bypass it");
    assert_eq!(volume.status()["tolerates"], 2);
    volume.verify();
    volume.loops[1].freeze(false);
    volume.verify_healed(&[0, 2, 3]);
}

#[test]
fn a_disk_that_writes_go_round_holds_back_neither_freed_room_nor_the_next_mount() {
    let volume = Scratch::on_loops(8, 64);
    volume.start(EIGHT, &["-o", "disk_timeout=1h"], 2);
    volume.loops[1].freeze(true);
    // Several times what the volume holds.
    for _ in 0..16 {
        let mut file = fs::File::create(volume.mnt.join("again")).unwrap();
        std::io::Write::write_all(&mut file, &vec![7; 24 << 20]).unwrap();
        file.sync_all().unwrap();
    }
    volume.command("unmount").exits(0);
    std::thread::scope(|scope| {
        // This returns only once the first daemon has ended, which it cannot while the disk is frozen.
        scope.spawn(|| volume.mount(&["-o", "disk_timeout=1h"]));
        wait_for("the second mount", || volume.is_mounted());
        volume.wait_for_notice("still held by another blrcfs process");
        volume.verify();
        volume.loops[1].freeze(false);
    });
    volume.verify_healed(&[0, 2, 3]);
}

/// A frozen filesystem still serves reads. A directory in a volume whose daemon is stopped does not.
#[test]
fn reads_and_status_go_round_a_disk_that_does_not_answer() {
    let mut volume = Scratch::new(3);
    let host = Scratch::mounted(2);
    volume.disks.push(host.mnt.clone());
    volume.start(&[], &["-o", "disk_timeout=1h"], 12);
    volume.unmount();
    volume.mount(&["-o", "disk_timeout=1h"]);
    host.signal(Signal::SIGSTOP);
    volume.verify();
    blrcfs("status").args(&volume.disks).exits(0).says("/mnt is healthy");
    host.signal(Signal::SIGCONT);
    volume.verify_healed(&[0]);
}

#[test]
fn an_idle_volume_leaves_its_disks_alone_and_still_notices_a_lost_label() {
    let volume = four_disks(&[]);
    let traffic = || Vec::from_iter(volume.loops.iter().map(LoopDisk::traffic));
    wait_for("three quiet seconds", || {
        Command::new("sync").arg("-f").args(&volume.disks).exits(0);
        let before = traffic();
        std::thread::sleep(Duration::from_secs(3));
        volume.command("status").exits(0);
        before == traffic()
    });
    let label = volume.disks[1].join("label");
    fs::remove_file(&label).unwrap();
    wait_for("the label to be put back", || label.exists());
    volume.verify_healed(&[0]);
}

/// Each subvolume has a device number of its own, yet they share one disk and its free space.
#[test]
fn subvolumes_of_one_btrfs_are_known_for_one_disk() {
    let mut volume = Scratch::new(0);
    let disk = volume.add_loop_with(320, "btrfs");
    volume.disks = Vec::from(["a", "b"].map(|name| disk.join(name)));
    for subvolume in &volume.disks {
        Command::new("btrfs").args(["subvolume", "create"]).arg(subvolume).exits(0);
    }
    volume.init(&[]);
    volume.mount(&[]);
    volume.wait_for_notice("are on the same device");
    assert!(volume.status()["space"]["total_bytes"].as_u64().unwrap() < 160 * MIB as u64);
    volume.unmount();
}
