//! The config file's list of disks, through `add`, `replace` and `remove`.

mod common;

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use common::*;

fn text(volume: &Scratch, disks: &[&Path]) -> String {
    let lines = String::from_iter(disks.iter().map(|disk| format!("  {disk:?},\r\n")));
    format!("\u{feff}# Mine\r\ndisks = [ # in the cellar\r\n{lines}]\r\nmountpoint = {:?}\r\n", volume.mnt)
}

fn config(volume: &Scratch) -> PathBuf {
    volume.home.join("pool.toml")
}

fn mount(volume: &Scratch, flags: &[&str]) {
    volume.mount_with(blrcfs("mount").args(["-f", "--config", "pool.toml"]).args(flags).current_dir(&volume.home));
}

/// A volume with a film on it, mounted from a file that lists its disks one by one.
fn configured(disks: usize, init: &[&str], flags: &[&str]) -> Scratch {
    let volume = Scratch::new(disks);
    volume.init(init);
    fs::write(config(&volume), text(&volume, &Vec::from_iter(volume.disks.iter().map(PathBuf::as_path)))).unwrap();
    mount(&volume, flags);
    volume.keep("film", 1, 8 * MIB);
    volume
}

fn lists(volume: &Scratch, disks: &[usize]) -> bool {
    let disks = Vec::from_iter(disks.iter().map(|&disk| volume.disks[disk].as_path()));
    fs::read_to_string(config(volume)).unwrap() == text(volume, &disks)
}

const SLOWLY: [&str; 2] = ["-o", "rebuild_rate=64K"];

#[test]
fn the_file_follows_the_disks_and_keeps_all_else() {
    require_root();
    let mut volume = configured(3, &[], &[]);
    let real = volume.home.join("real.toml");
    fs::rename(config(&volume), &real).unwrap();
    symlink("real.toml", config(&volume)).unwrap();
    chown(&real, Some(12), Some(34)).unwrap();
    fs::set_permissions(&real, PermissionsExt::from_mode(0o640)).unwrap();
    rustix::fs::setxattr(&real, "trusted.note", b"kept", rustix::fs::XattrFlags::empty()).unwrap();
    let [fourth, spare, new, full] = [(); 4].map(|()| volume.add_dir());

    fs::write(full.join("other"), "").unwrap();
    volume.command("add").args([&fourth, &full]).exits(1).says("not empty");
    assert!(lists(&volume, &[0, 1, 2]));
    volume.command("add").arg(&fourth).exits(0).says(&format!("Added {} to", fourth.display()));
    volume.command("add").arg("--spare").arg(&spare).exits(0).says("pool.toml");
    assert!(lists(&volume, &[0, 1, 2, 3, 4]));
    volume.command("replace").arg("1").arg(&new).exits(0).says("disk5 to").says("disk1 from");
    volume.command("remove").arg(&volume.disks[0]).exits(0).says("disk0 from");
    volume.command("remove").arg(&spare).exits(0).says("disk4 from");
    assert!(lists(&volume, &[2, 3, 5]));

    let about = real.metadata().unwrap();
    assert_eq!((about.uid(), about.gid(), about.mode() & 0o7777), (12, 34, 0o640));
    assert_eq!(rustix::fs::getxattr(&real, "trusted.note", &mut [0; 8]), Ok(4));
    assert!(config(&volume).is_symlink());
    assert!(
        fs::read_dir(&volume.home).unwrap().all(|entry| !entry.unwrap().file_name().to_string_lossy().starts_with('.'))
    );
    volume.unmount();
    mount(&volume, &[]);
    volume.command("status").exits(0);
    volume.verify();
}

#[test]
fn a_replaced_disk_stays_listed_through_a_crash_until_the_rebuild_ends() {
    for is_dead in [false, true] {
        let mut volume = configured(3, &[], &SLOWLY);
        if is_dead {
            volume.take_away(1);
            volume.wait_for_disk(1, &["missing"]);
        }
        let new = volume.add_dir();
        volume.command("replace").args(["--background", "1"]).arg(new).exits(0).says("disk1 stays in");
        volume.crash();
        assert!(lists(&volume, &[0, 1, 2, 3]));
        mount(&volume, &[]);
        wait_for("the old disk to be unlisted", || lists(&volume, &[0, 2, 3]));
        volume.wait_for_rest();
        volume.verify();
    }
}

#[test]
fn a_disk_that_is_being_removed_stays_listed_until_it_has_gone() {
    let volume = configured(4, &["--code", "parity:n=3"], &SLOWLY);
    let fullest = (0..4).max_by_key(|&disk| volume.status()["disks"][disk]["used_bytes"].as_u64()).unwrap();
    let remove = || volume.command("remove").arg("--background").arg(fullest.to_string()).exits(0).says("stays in");
    remove();
    volume.command("cancel").exits(0);
    volume.unmount();
    assert!(lists(&volume, &[0, 1, 2, 3]));
    mount(&volume, &SLOWLY);
    remove();
    volume.crash();
    assert!(lists(&volume, &[0, 1, 2, 3]));
    mount(&volume, &[]);
    let rest = Vec::from_iter((0..4).filter(|&disk| disk != fullest));
    wait_for("the disk to be unlisted", || lists(&volume, &rest));
    volume.verify();
}

#[test]
fn a_disk_that_a_spare_took_over_from_is_unlisted() {
    let mut volume = configured(3, &[], &["-o", "spare_after=1s"]);
    let spare = volume.add_dir();
    volume.command("add").arg("--spare").arg(spare).exits(0);
    volume.take_away(0);
    wait_for("the lost disk to be unlisted", || lists(&volume, &[1, 2, 3]));
}

#[test]
fn a_glob_or_another_spelling_needs_no_edit() {
    let mut volume = Scratch::new(3);
    volume.init(&[]);
    let before = text(&volume, &[&volume.home.join("disk?")]);
    fs::write(config(&volume), &before).unwrap();
    let helper = volume.home.join("mount.fuse.blrcfs");
    symlink(BINARY, &helper).unwrap();
    Command::new(helper).args([&config(&volume), &volume.mnt]).exits(0);
    let (alias, outside) = (volume.home.join("alias"), volume.home.join("outside"));
    symlink(volume.add_dir(), &alias).unwrap();
    volume.command("add").arg(&alias).exits(0).says("needs no change");
    volume.command("remove").arg("0").exits(0).says("needs no change");
    assert_eq!(fs::read_to_string(config(&volume)).unwrap(), before);
    fs::create_dir(&outside).unwrap();
    volume.command("add").arg(&outside).exits(0).says("outside to");
}

#[test]
fn a_list_that_cannot_be_edited_is_reported_and_stops_nothing() {
    let mut volume = configured(2, &[], &[]);
    let warns = |volume: &mut Scratch, why: &str| {
        let new = volume.add_dir();
        let ran = volume.command("add").arg("--spare").arg(new).exits(0).says("In the config");
        assert!(ran.err.contains("warning") && ran.err.contains(why), "{}", ran.err);
        volume.unmount();
    };
    fs::set_permissions(config(&volume), PermissionsExt::from_mode(0o444)).unwrap();
    warns(&mut volume, "it is read-only");
    assert!(lists(&volume, &[0, 1]));

    let (pipe, mut feed) = std::io::pipe().unwrap();
    std::io::Write::write_all(&mut feed, &fs::read(config(&volume)).unwrap()).unwrap();
    drop(feed);
    volume.mount_with(blrcfs("mount").args(["-f", "--config", "/dev/stdin"]).stdin(pipe));
    warns(&mut volume, "not a regular file");
    volume.mount(&[]);
    warns(&mut volume, "command line");
}
