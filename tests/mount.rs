//! Making, mounting and unmounting volumes, and the mistakes that people make with paths.

mod common;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::process::Command;

use common::*;
use nix::sys::signal::Signal;

#[test]
fn files_read_back_with_three_of_eight_disks_away() {
    let mut volume = Scratch::new(8);
    volume.init(&[]).says("any 3 lost disks").says("Local group");
    volume.mount(&[]);
    let bytes = random_bytes(1, 9 * MIB + 1);
    volume.write("film", &bytes);
    volume.unmount();
    for disk in [0, 3, 6] {
        volume.take_away(disk);
    }
    volume.disks.reverse();
    volume.mount(&[]);
    volume.expect("film", &bytes);
    volume.command("status").exits(3).says("blrcfs replace");
    assert!(volume.log().contains("disk3"));
    volume.unmount();
}

#[test]
fn relative_paths_and_odd_names_work_in_the_background() {
    let volume = Scratch::new(2);
    let odd = OsStr::from_bytes(b"odd [1],\n\xff");
    fs::create_dir(volume.home.join(odd)).unwrap();
    let log = format!("log={}/daemon.log", volume.home.display());
    let at_home = |name| {
        let mut command = blrcfs(name);
        command.current_dir(&volume.home);
        command
    };
    at_home("init").args(["disk0/", "./disk1"]).arg(odd).exits(0);
    at_home("mount").args(["-o", &log]).arg(odd).args(["mnt/../disk1", "disk0//", "mnt/"]).exits(0);
    volume.write("note", b"kept");
    let status = at_home("status").args(["--json", "mnt/note"]).exits(0).json();
    assert_eq!(status["disks"][0]["path"], volume.disks[0].to_str().unwrap());
    at_home("status").arg("disk1").exits(0).says(r"odd [1],\n\xff");
    blrcfs("unmount").arg(".").current_dir(&volume.mnt).exits(0);
    assert!(!volume.is_mounted());
    at_home("status").args(["disk0", "disk1"]).arg(odd).exits(0).says("not mounted");
    wait_for("the log's last line", || volume.log().contains("unmounted"));
}

#[test]
fn init_refuses_bad_directories_and_changes_nothing() {
    let volume = Scratch::new(3);
    let init = |words: &[&str]| blrcfs("init").args(words).current_dir(&volume.home).run();
    symlink("disk0", volume.home.join("alias")).unwrap();
    fs::write(volume.disks[2].join("precious"), "x").unwrap();
    for (words, code, name) in [
        (&["disk0", "disk1", "disk2"][..], 1, "disk2"),
        (&["disk0", "disk0/"], 1, "disk0"),
        (&["disk0", "alias"], 1, "alias"),
        (&["disk0", "absent"], 1, "absent"),
        (&["disk0"], 1, "disk"),
        (&["--code", "parity:n=4", "disk0", "disk1"], 1, "4"),
        (&["--code", "parity:n=2", "--tolerate", "1", "disk0", "disk1"], 2, "--tolerate"),
        (&["--config", "x.toml", "--mountpoint", "mnt", "disk0", "disk2"], 1, "disk2"),
        (&["--config", "x.toml", "--mountpoint", "disk0/m", "disk0", "disk1"], 1, "contains"),
        (&["--config", "disk2/precious", "--mountpoint", "mnt", "disk0", "disk1"], 1, "precious"),
    ] {
        assert_eq!(init(words).says(name).code, code, "{words:?}");
        assert_eq!(files_under(&volume.home), [volume.disks[2].join("precious")]);
    }
    assert_eq!(init(&["disk0", "disk1"]).code, 0);
    assert_eq!(init(&["disk0", "disk1"]).says("disk0").code, 1);
}

#[test]
fn a_mount_point_that_is_forgotten_or_overlaps_a_disk_is_refused() {
    let volume = Scratch::new(4);
    volume.init(&[]);
    let refused = |words: &[&str], code, remedy| {
        blrcfs("mount").args(words).current_dir(&volume.home).exits(code).says(remedy);
        assert!(!mount_points().iter().any(|point| point.starts_with(&volume.home)));
    };
    symlink("disk1", volume.home.join("alias")).unwrap();
    fs::create_dir(volume.disks[3].join("sub")).unwrap();
    let three = |last| ["disk0", "disk1", "disk2", last];
    refused(&["disk0"], 2, "then the mount point");
    refused(&three("disk3"), 1, "put the mount point");
    refused(&three("alias"), 1, "is also the mount point");
    refused(&three("disk2/sub"), 1, "contains the mount point");
    refused(&three("disk3/sub"), 1, "inside the disk");
    refused(&three("."), 1, "lies inside the mount point");
    refused(&three("absent"), 1, "make it an empty directory");
    refused(&["disk0", "disk1", "mnt"], 1, "disk3");
    refused(&["-o", "salvage", "disk0", "mnt"], 2, "ro,salvage");
    refused(&["-o", "chache=1G", "disk0", "mnt"], 2, "`cache`");
    let log = format!("-olog={}/log", volume.mnt.display());
    refused(&[&log, "disk?", "mnt"], 1, "inside the volume");
    volume.take_away(3);
    refused(&three("disk3"), 1, "put the mount point");
}

#[test]
fn a_second_daemon_is_refused() {
    let (volume, other) = (Scratch::mounted(2), Scratch::new(2));
    blrcfs("mount").args(&volume.disks).arg(&other.mnt).exits(1).says("already mounted");
    other.init(&[]);
    blrcfs("mount").args(&other.disks).arg(&volume.mnt).exits(1).says("already mounted");
    volume.write("still", b"works");
    volume.unmount();
}

#[test]
fn a_dead_mount_is_reported_and_cleared() {
    let volume = Scratch::mounted(2);
    volume.write("note", b"kept");
    volume.command("unmount").arg("--if-dead").exits(0);
    volume.crash();
    volume.command("status").exits(1).says("has died");
    volume.mount(&[]);
    volume.expect("note", b"kept");
    volume.crash();
    volume.command("unmount").exits(1).says("now cleared");
    assert!(!volume.is_mounted());
    volume.command("unmount").exits(1).says("no volume is mounted");
}

#[test]
fn every_way_of_stopping_keeps_what_an_open_file_had_written() {
    let volume = Scratch::mounted(3);
    let lazily = || {
        Command::new("umount").arg("-l").arg(&volume.mnt).exits(0);
        volume.signal(Signal::SIGTERM);
    };
    let ways: [&dyn Fn(); 4] = [
        &|| volume.signal(Signal::SIGTERM),
        &|| volume.signal(Signal::SIGINT),
        &|| drop(volume.command("unmount").arg("--force").exits(0)),
        &lazily,
    ];
    for (seed, stop) in ways.iter().enumerate() {
        let bytes = random_bytes(seed as u64, 3 * MIB + 7);
        let mut file = File::create(volume.mnt.join("open")).unwrap();
        volume.command("unmount").exits(1).says("is busy");
        file.write_all(&bytes).unwrap();
        stop();
        assert_eq!(volume.wait(), 0, "way {seed}");
        assert!(!volume.is_mounted());
        assert!(file.write_all(b"late").and_then(|()| file.sync_all()).is_err());
        volume.mount(&[]);
        volume.expect("open", &bytes);
    }
    volume.unmount();
}

#[test]
fn a_mount_right_after_a_stop_waits_for_it() {
    let volume = Scratch::mounted(3);
    for seed in 0..4 {
        let bytes = random_bytes(seed, 8 * MIB);
        fs::write(volume.mnt.join("unsynced"), &bytes).unwrap();
        if seed % 2 == 0 {
            wait_for("umount", || Command::new("umount").arg(&volume.mnt).run().code == 0);
        } else {
            volume.signal(Signal::SIGTERM);
        }
        volume.mount(&[]);
        volume.expect("unsynced", &bytes);
    }
    volume.unmount();
}

#[test]
fn unmount_names_a_bind_mount_that_would_keep_the_disks() {
    require_root();
    let mut volume = Scratch::mounted(2);
    let bound = volume.add_dir();
    Command::new("mount").arg("--bind").args([&volume.mnt, &bound]).exits(0);
    blrcfs("status").arg(&bound).exits(0);
    volume.command("add").arg(bound.join("new")).exits(1).says("lies inside");
    volume.command("unmount").exits(1).says("disk2");
    Command::new("umount").arg(&bound).exits(0);
    volume.unmount();
}

#[test]
fn unmount_frees_real_disks() {
    let volume = Scratch::on_loops(2, 256);
    assert_eq!(volume.init(&[]).err, "");
    volume.mount(&[]);
    fs::write(volume.mnt.join("unsynced"), random_bytes(1, MIB)).unwrap();
    volume.command("unmount").exits(0);
    Command::new("umount").args(&volume.disks).exits(0);
    assert_eq!(volume.wait(), 0);
}

#[test]
fn the_mount_helper_takes_an_fstab_line() {
    let volume = Scratch::new(3);
    volume.init(&[]);
    let helper = volume.home.join("mount.fuse.blrcfs");
    symlink(BINARY, &helper).unwrap();
    let home = volume.home.display();
    let source = format!("{home}/disk0:{home}/disk[12]");
    let options = format!("rw,noexec,nofail,x-systemd.automount,log={home}/daemon.log");
    for program in [helper.as_path(), BINARY.as_ref()] {
        Command::new(program).arg(&source).arg(&volume.mnt).args(["-o", &options]).exits(0);
        Command::new("findmnt").arg(&volume.mnt).exits(0).says(&source).says("noexec");
        volume.command("status").exits(0);
        volume.command("unmount").exits(0);
    }
}
