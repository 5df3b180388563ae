//! What keeps a volume's disks in use, and what must not.

mod common;

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use common::*;

const NOBODY: u32 = 65534;

/// A shell that has run `script`, and stays until this is dropped.
struct Holder(Child);

impl Holder {
    fn start(command: &mut Command, script: &str, paths: &[&Path]) -> Holder {
        let script = format!("{script} && echo ready && read -r _");
        let ready = tempfile::tempfile().unwrap();
        command.args(["-c", &script]).args(paths).current_dir("/");
        let holder = Holder(command.stdin(Stdio::piped()).stdout(ready.try_clone().unwrap()).spawn().unwrap());
        wait_for("the holder", || ready.metadata().unwrap().len() > 0);
        holder
    }

    /// Another user's lock, held by the process that took it.
    fn stranger(how: &str, dir: &Path) -> Holder {
        Holder::start(Command::new("flock").args([how, "-F"]).arg(dir).arg("sh").uid(NOBODY).gid(NOBODY), "true", &[])
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Release 0.1.0 locks a directory just so.
fn lock_as_an_old_daemon(dir: &Path) -> Option<File> {
    Some(File::open(dir).unwrap()).filter(|dir| dir.try_lock().is_ok())
}

fn second_mount(volume: &Scratch) -> Command {
    let point = volume.home.join("second");
    fs::create_dir_all(&point).unwrap();
    let mut command = blrcfs("mount");
    command.args(&volume.disks).arg(point);
    command
}

#[test]
fn a_strangers_lock_stops_nothing_and_lets_no_second_daemon_in() {
    require_root();
    let volume = Scratch::new(3);
    let left_by_a_child = "exec 9<\"$0\" && flock -x 9";
    let strangers = [
        Holder::stranger("-s", &volume.disks[0]),
        Holder::stranger("-x", &volume.disks[1]),
        Holder::start(Command::new("sh").uid(NOBODY).gid(NOBODY), left_by_a_child, &[&volume.disks[2]]),
    ];
    volume.init(&[]);
    blrcfs("status").args(&volume.disks).exits(0).says("(not mounted)");
    blrcfs("scrub").args(&volume.disks).exits(0);
    volume.mount(&[]);
    volume.keep("file", 1, MIB);
    second_mount(&volume).exits(1).says("already mounted");
    blrcfs("status").arg(&volume.disks[1]).exits(0).says("mnt is healthy");

    drop(strangers);
    second_mount(&volume).exits(1).says("already mounted");
    volume.verify_healed(&[0]);
    wait_for("the locks to be free", || volume.disks.iter().all(|disk| lock_as_an_old_daemon(disk).is_some()));
}

#[test]
fn a_strangers_lock_stops_neither_a_spare_nor_a_volume_of_format_2() {
    require_root();
    let (volume, _) = Scratch::from_fixture("format-2", 10);
    let _strangers = [0, 9].map(|disk| Holder::stranger("-x", &volume.disks[disk]));
    volume.mount(&[]);
    assert_eq!(volume.status()["disks"][9]["state"], "spare");
}

#[test]
fn an_old_daemon_and_a_new_one_exclude_each_other() {
    let (volume, _) = Scratch::from_fixture("format-1", 10);
    let old = lock_as_an_old_daemon(&volume.disks[1]).unwrap();
    second_mount(&volume).exits(1).says("in use");
    drop(old);
    volume.mount(&[]);
    assert!(volume.disks.iter().all(|disk| lock_as_an_old_daemon(disk).is_none()));
}

#[test]
fn every_command_gives_the_same_account_of_a_mount_left_in_another_namespace() {
    require_root();
    let volume = Scratch::mounted(2);
    volume.keep("file", 1, 5000);
    let bound = volume.home.join("bound");
    fs::create_dir(&bound).unwrap();
    // The copy of the mount table must not keep other tests' disks and volumes busy.
    let script = r#"mount --bind "$0" "$1" && findmnt -rno TARGET | grep /blrcfs-test- | grep -vxF "$1" | xargs -rn1 umount -lc; true"#;
    let sandbox = Holder::start(Command::new("unshare").args(["-m", "sh"]), script, &[&volume.mnt, &bound]);
    Command::new("umount").arg(&volume.mnt).exits(0);

    let remedy = format!("nsenter -t {} -m umount {}", sandbox.0.id(), bound.display());
    for name in ["status", "scrub", "unmount", "pause"] {
        volume.command(name).exits(1).says("is not mounted at").says(&remedy);
    }
    blrcfs("mount").args(&volume.disks).arg(&volume.mnt).exits(1).says("is not mounted at").says(&remedy);
    blrcfs("status").args(&volume.disks).exits(0).says("still in use").says(&remedy);
    Command::new("sh").args(["-c", &remedy]).exits(0);
    assert_eq!(volume.wait(), 0);
    volume.mount(&[]);
    volume.verify();
}

#[test]
fn a_bind_mount_that_outlives_the_mount_is_named_and_can_be_cut_off() {
    require_root();
    let volume = Scratch::mounted(2);
    let bound = volume.home.join("bound");
    fs::create_dir(&bound).unwrap();
    Command::new("mount").args(["--bind", "--make-private"]).args([&volume.mnt, &bound]).exits(0);
    Command::new("umount").arg(&volume.mnt).exits(0);
    let remedy = format!("`umount {}`", bound.display());
    volume.command("status").exits(1).says(&remedy);
    blrcfs("mount").args(&volume.disks).arg(&volume.mnt).exits(1).says(&remedy);
    fs::write(bound.join("file"), "kept").unwrap();
    volume.command("unmount").arg("--force").exits(0);
    assert_eq!(volume.wait(), 0);
    volume.mount(&[]);
    volume.expect("file", b"kept");
}
