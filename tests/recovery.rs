//! Disks that come back, in the wrong state or too late, and losses beyond the code's limit.

mod common;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use common::*;
use nix::errno::Errno;

fn copy(from: &Path, to: &Path) {
    Command::new("cp").arg("-aT").args([from, to]).exits(0);
}

/// Reads a file block by block, and gives how many blocks failed. The others must be right.
fn unreadable_blocks(path: &Path, wanted: &[u8]) -> usize {
    let file = File::open(path).unwrap();
    let is_lost = |(at, wanted): &(usize, &[u8])| {
        let mut found = vec![0; wanted.len()];
        match file.read_exact_at(&mut found, *at as u64 * 4096) {
            Ok(()) => assert!(found == *wanted, "wrong bytes in block {at}"),
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(Errno::EIO as i32));
                return true;
            }
        }
        false
    };
    wanted.chunks(4096).enumerate().filter(is_lost).count()
}

#[test]
fn a_late_disk_is_given_only_what_it_missed() {
    let volume = Scratch::on_loops(4, 256);
    volume.start(&[], &[], 48);
    volume.unmount();
    volume.loops[3].unplug();
    volume.mount(&[]);
    volume.keep("meanwhile", 20, 3 * MIB);
    assert_eq!(volume.status()["tolerates"], 0);
    let (_, before) = volume.loops[3].traffic();
    volume.loops[3].plug();
    volume.wait_for_rest();
    let written = volume.loops[3].traffic().1 - before;
    assert!((MIB..10 * MIB).contains(&written), "{written} bytes, of a share of 17 MiB");
    assert_eq!(volume.status()["tolerates"], 1);
    volume.verify_healed(&[0]);
}

#[test]
fn a_returning_disk_counts_only_once_it_has_caught_up() {
    let volume = Scratch::new(3);
    volume.start(&[], &["-o", "rebuild_rate=64K"], 1);
    volume.take_away(2);
    volume.wait_for_disk(2, &["missing"]);
    volume.keep("meanwhile", 20, 40 * MIB);
    volume.bring_back(2);
    volume.wait_for_disk(2, &["stale"]);
    assert_eq!(volume.status()["tolerates"], 0);
    volume.crash();
    volume.mount(&[]);
    volume.verify_healed(&[0]);
}

#[test]
fn an_old_clone_is_stale_and_a_second_copy_is_not_counted() {
    let mut volume = Scratch::new(3);
    volume.start(&[], &[], 2);
    volume.unmount();
    let clone = volume.add_dir();
    copy(&volume.disks[0], &clone);
    volume.mount(&[]);
    volume.wait_for_notice("disk3 is a second copy of disk 0");
    volume.keep("film", 20, 3 * MIB);
    volume.unmount();
    let mut twins = blrcfs("mount");
    twins.args([&volume.disks[0], &clone, &volume.mnt]).exits(1).says("too few disks");

    volume.disks.remove(0);
    volume.mount(&[]);
    volume.verify();
    volume.verify_healed(&[0]);
}

#[test]
fn a_replaced_disk_that_comes_back_is_named_and_ignored() {
    let mut volume = Scratch::new(3);
    volume.start(&[], &[], 2);
    volume.take_away(0);
    let new = volume.add_dir();
    volume.command("replace").arg("0").arg(new).exits(0);
    volume.keep("film", 20, 3 * MIB);
    volume.bring_back(0);
    volume.wait_for_notice("disk0 was replaced");
    volume.unmount();
    volume.mount(&[]);
    volume.command("status").exits(0).says("disk0 was replaced");
    volume.verify_healed(&[1]);
}

#[test]
fn writes_stop_while_too_many_are_away_and_go_on_when_they_return() {
    in_both_io_modes(|mode| {
        let volume = Scratch::on_loops(4, 256);
        volume.start(&[], mode, 6);
        for disk in &volume.loops[..2] {
            disk.kill();
        }
        let mut write = Command::new("dd");
        write.args(["if=/dev/zero", "bs=1M", "count=2", "conv=fsync", "of=refused"]);
        write.current_dir(&volume.mnt).exits(1);
        volume.wait_for_notice("writes have stopped");
        volume.command("status").exits(4).says("reconnect");
        for disk in &volume.loops[..2] {
            disk.unplug();
            disk.plug();
        }
        volume.wait_for_rest();
        volume.keep("afterwards", 20, 2 * MIB);
        volume.verify_healed(&[3]);
    });
}

#[test]
fn halves_that_were_both_written_are_refused_with_a_way_out() {
    let volume = Scratch::new(2);
    volume.start(&[], &[], 1);
    volume.unmount();
    for (away, name) in [(0, "second"), (1, "first")] {
        volume.take_away(away);
        volume.mount(&[]);
        volume.command("status").exits(3).says("-o degraded");
        assert!(fs::write(volume.mnt.join(name), "x").is_err());
        volume.unmount();
        blrcfs("scrub").args(&volume.disks).exits(1).says("more than half");
        volume.mount(&["-o", "degraded"]);
        volume.write(name, b"one side");
        volume.unmount();
        volume.bring_back(away);
    }
    let refusal = blrcfs("mount").args(&volume.disks).arg(&volume.mnt).exits(1);
    refusal.says("diverged").says("disk0").says("disk1").says("blrcfs replace");

    volume.take_away(1);
    volume.mount(&["-o", "degraded"]);
    volume.command("replace").arg("1").arg(&volume.disks[1]).exits(0);
    volume.expect("first", b"one side");
    assert!(!volume.mnt.join("second").exists());
    volume.verify_healed(&[0]);
}

#[test]
fn replace_reads_the_local_group_and_says_so() {
    in_both_io_modes(|mode| {
        let mut volume = Scratch::on_loops(8, 128);
        volume.start(EIGHT, mode, 32);
        volume.loops[5].kill();
        let new = volume.add_loop(128);
        let reads = || Vec::from_iter(volume.loops[..8].iter().map(|disk| disk.traffic().0));
        let before = reads();
        let said = volume.command("replace").arg("5").arg(new).exits(0).out;
        let grown = Vec::from_iter(reads().iter().zip(before).map(|(now, was)| now - was));
        let sources = Vec::from_iter((0..8).filter(|&disk| grown[disk] > 4 * MIB));
        assert_eq!(sources.len(), 3, "{grown:?}");
        let table = said.split("It read").nth(1).unwrap().split("healthy").next().unwrap();
        assert!(sources.iter().all(|disk| table.contains(&format!("/disk{disk} "))), "{said}");
        volume.verify_healed(&sources);
    });
}

#[test]
fn replace_survives_a_second_loss_and_a_power_cut() {
    let mut volume = Scratch::on_loops(8, 128);
    volume.start(EIGHT, &["-o", "rebuild_rate=256K"], 48);
    volume.loops[5].kill();
    let new = volume.add_loop(128);
    volume.command("replace").args(["--background", "5"]).arg(new).exits(0);
    volume.wait_for_progress("rebuild");
    let groups = volume.status()["local_groups"].clone();
    let groups: Vec<Vec<usize>> = serde_json::from_value(groups).unwrap();
    let group = groups.iter().find(|group| group.contains(&5)).unwrap();
    let neighbour = *group.iter().find(|disk| **disk != 5).unwrap();
    volume.loops[neighbour].kill();
    volume.wait_for_disk(neighbour, &["failed", "missing"]);
    volume.verify();

    volume.crash();
    for (at, disk) in volume.loops.iter().enumerate() {
        let was_lost = [5, neighbour].contains(&at);
        if !was_lost {
            disk.kill();
        }
        disk.unplug();
        if !was_lost {
            disk.plug();
        }
    }
    volume.mount(&[]);
    volume.wait_for_disk(5, &["online"]);
    assert_eq!(volume.status()["tolerates"], 2);
    volume.unmount();
    let others = Vec::from_iter((0..5).filter(|disk| *disk != neighbour).take(2));
    volume.verify_without(&others);
}

#[test]
fn rot_on_every_disk_is_mended_and_counted_across_mounts() {
    let volume = Scratch::on_loops(4, 256);
    volume.start(&[], &[], 12);
    volume.unmount();
    for (at, disk) in volume.disks.iter().enumerate() {
        let shard = File::options().write(true).open(&shards(disk)[0]).unwrap();
        let spots = if at == 3 { 40 } else { 1 };
        for spot in 0..spots {
            shard.write_all_at(b"bit rot", (100 + 4 * spot + at as u64) * 4096).unwrap();
        }
    }
    volume.mount(&[]);
    volume.verify();
    volume.command("scrub").exits(0);
    volume.unmount();
    volume.mount(&[]);
    let disks = volume.status()["disks"].clone();
    assert!((0..4).all(|at| disks[at]["checksum_errors"] != 0), "{disks}");
    volume.command("status").exits(0).says("disk 3 is failing");
    volume.verify_healed(&[0]);
}

#[test]
fn a_damaged_file_is_listed_until_it_is_deleted() {
    let volume = Scratch::new(2);
    volume.start(&[], &[], 8);
    volume.unmount();
    volume.disks.iter().for_each(|disk| rot(disk));
    volume.mount(&[]);
    let film = volume.mnt.join("film");
    let lost = unreadable_blocks(&film, &random_bytes(9, 8 * MIB + 3));
    assert!((1..=2).contains(&lost), "{lost} blocks");
    let is_listed = || volume.status()["damaged_files"][0]["path"] == "/film";
    wait_for("the name", is_listed);
    volume.unmount();
    volume.mount(&[]);
    wait_for("the name, again", is_listed);
    volume.command("status").exits(4).says("restore or delete");
    fs::remove_file(film).unwrap();
    volume.wait_for_rest();
    volume.command("scrub").exits(0);
    volume.unmount();
}

#[test]
fn salvage_lists_every_file_and_serves_what_is_left() {
    let volume = Scratch::on_loops(4, 256);
    volume.start(&[], &[], 8);
    volume.unmount();
    volume.loops[0].unplug();
    volume.loops[2].unplug();
    let refusal = blrcfs("mount").args(&volume.disks).arg(&volume.mnt).exits(1);
    refusal.says("disk0").says("disk2").says("ro,salvage");
    volume.mount(&["-o", "ro,salvage"]);
    assert_eq!(fs::read_dir(&volume.mnt).unwrap().count(), 5);
    let lost = unreadable_blocks(&volume.mnt.join("film"), &random_bytes(9, 8 * MIB + 3));
    assert!((1..1600).contains(&lost), "{lost} of 2049 blocks");
    wait_for("the name", || volume.command("status").exits(4).out.contains("/film"));
    volume.unmount();
    volume.loops[0].plug();
    volume.loops[2].plug();
    volume.mount(&[]);
    volume.verify_healed(&[1]);
}
