//! Directories that are offered as disks while their disks are not mounted.

mod common;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use common::*;

fn is_empty(dir: &Path) -> bool {
    fs::read_dir(dir).unwrap().next().is_none()
}

#[test]
fn replace_refuses_the_lost_disks_bare_mount_point_unless_forced() {
    let volume = Scratch::on_loops(3, 64);
    volume.start(&[], &[], 1);
    volume.unmount();
    volume.loops[2].unplug();
    volume.mount(&[]);
    let (bare, alias) = (&volume.disks[2], volume.home.join("alias"));
    symlink(bare, &alias).unwrap();
    for new in [bare, &alias] {
        volume.command("replace").arg("2").arg(new).exits(1).says("is not mounted").says("--force");
        volume.command("add").arg(new).exits(1).says("is not mounted");
    }
    assert!(is_empty(bare));
    volume.command("replace").args(["--force", "2"]).arg(bare).exits(0).says("warning");
    volume.verify_healed(&[0]);
}

#[test]
fn a_directory_beneath_a_mount_point_is_taken_only_with_its_disk() {
    let mut volume = Scratch::on_loops(3, 64);
    volume.disks.iter_mut().for_each(|disk| disk.push("data"));
    volume.disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
    volume.start(&[], &[], 1);
    volume.unmount();
    let (lost, dir) = (&volume.loops[1], &volume.disks[1]);
    lost.unplug();
    volume.mount(&[]);
    volume.command("replace").arg("1").arg(&lost.path).exits(1).says("is not mounted");
    fs::create_dir(dir).unwrap();
    volume.command("replace").arg("1").arg(dir).exits(1).says("is not mounted");
    assert!(is_empty(dir));

    lost.format();
    lost.plug();
    fs::create_dir(dir).unwrap();
    assert!(!volume.command("replace").arg("1").arg(dir).exits(0).err.contains("not be mounted"));
    volume.verify_healed(&[0]);
}

#[test]
fn a_mount_point_from_fstab_is_refused_by_every_command() {
    let mut volume = Scratch::mounted(2);
    let [bare, plain] = [(); 2].map(|()| volume.add_dir());
    let (fstab, beneath) = (volume.home.join("fstab"), bare.join("data"));
    fs::create_dir(&beneath).unwrap();
    let lines = format!("#LABEL=a {} ext4 nofail\nLABEL=b\t{}/ ext4 nofail 0 2\n", plain.display(), bare.display());
    fs::write(&fstab, lines).unwrap();
    let run = |command: &mut Command, code| command.env("LIBMOUNT_FSTAB", &fstab).exits(code).says("fstab");
    run(volume.command("replace").arg("0").arg(&beneath), 1);
    run(volume.command("add").arg("--spare").arg(&beneath), 1);
    run(blrcfs("init").args([&plain, &beneath]), 1);
    assert!(is_empty(&beneath) && is_empty(&plain));
    run(blrcfs("init").arg("--force").args([&plain, &beneath]), 0);
}

#[test]
fn a_plain_directory_among_disks_is_named_and_still_serves() {
    let mut volume = Scratch::on_loops(2, 64);
    let plain = volume.add_dir();
    let said = volume.init(&[]).err;
    assert!(said.contains("disk2 may not be mounted") && !said.contains("disk1"), "{said}");
    volume.mount(&[]);
    let spare = volume.add_dir();
    volume.command("add").arg("--spare").arg(spare).exits(0).says("disk3 may not be mounted");
    volume.take_away(2);
    volume.wait_for_disk(2, &["missing"]);
    volume.command("replace").arg("2").arg(plain).exits(0);
}

#[test]
fn plain_directories_on_one_filesystem_raise_no_doubt() {
    let volume = Scratch::mounted(3);
    volume.take_away(1);
    volume.wait_for_disk(1, &["missing"]);
    let said = volume.command("replace").arg("1").arg(&volume.disks[1]).exits(0).err;
    assert!(!said.contains("warning"), "{said}");
}
