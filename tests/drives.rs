//! Telling which drive a disk is, and how it is. A script stands in for `smartctl`.

mod common;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use common::{LoopDisk, Run, Scratch, blrcfs, wait_for};
use serde_json::json;

fn write_script(path: &Path, body: &str) {
    // Another process writes it, so that no child of this one can be holding it open.
    Command::new("sh").args(["-c", r##"printf '#!/bin/sh\n%s\n' "$1" >"$0""##]).arg(path).arg(body).exits(0);
    fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
}

/// `smartctl` notes its arguments in `home/asked`, and then runs `home/answer`.
fn mount_with_smart(volume: &Scratch) {
    mount_with_smart_and(volume, "");
}

fn mount_with_smart_and(volume: &Scratch, options: &str) {
    let home = volume.home.display();
    write_script(&volume.home.join("smartctl"), &format!(r#"echo "$@" >>{home}/asked; . {home}/answer"#));
    let note = r#"echo "$BLRCFS_EVENT $BLRCFS_DISK_SERIAL $BLRCFS_MESSAGE""#;
    write_script(&volume.home.join("hook"), &format!("{note} >>{home}/events"));
    let mut mount = blrcfs("mount");
    mount.args(["--foreground", "-o", &format!("smart_every=1s,hook={home}/hook,{options}")]).args(&volume.disks);
    volume.mount_with(mount.arg(&volume.mnt).env("PATH", format!("{home}:{}", std::env::var("PATH").unwrap())));
}

fn answer(volume: &Scratch, script: &str) {
    fs::write(volume.home.join("next"), script).unwrap();
    fs::rename(volume.home.join("next"), volume.home.join("answer")).unwrap();
}

fn answer_with(volume: &Scratch, passed: bool, pending: u64) {
    let table = json!([{"id": 197, "name": "Current_Pending_Sector", "raw": {"value": pending}}]);
    let report = json!({"model_name": "Model <1>", "serial_number": "SN-7", "smart_status": {"passed": passed},
        "temperature": {"current": 37}, "power_on_time": {"hours": 900}, "ata_smart_attributes": {"table": table}});
    answer(volume, &format!("echo '{report}'; exit {}", if passed { 0 } else { 8 }));
}

fn wait_for_text(volume: &Scratch, file: &str, words: &str) {
    wait_for(words, || fs::read_to_string(volume.home.join(file)).is_ok_and(|text| text.contains(words)));
}

#[test]
fn a_missing_disk_is_described_as_last_seen_after_a_new_mount() {
    let volume = Scratch::on_loops(3, 64);
    volume.init(&[]);
    volume.mount(&[]);
    let found = Command::new("findmnt").args(["-no", "SOURCE"]).arg(&volume.disks[1]).exits(0).out;
    let uuid = Command::new("blkid").args(["-p", "-s", "UUID", "-o", "value", found.trim()]).exits(0).out;
    volume.unmount();
    volume.loops[1].unplug();
    volume.mount(&[]);
    let disk = &volume.status()["disks"][1];
    assert_eq!([&disk["state"], &disk["device"], &disk["uuid"]], ["missing", found.trim(), uuid.trim()]);
    volume.command("status").exits(3).says(uuid.trim());
}

#[test]
fn a_rising_count_and_a_failed_check_mark_the_disk_and_reach_the_hook() {
    let volume = Scratch::on_loops(2, 64);
    volume.init(&[]);
    answer_with(&volume, true, 2);
    mount_with_smart(&volume);
    wait_for("a reading", || volume.status()["disks"][0]["smart"]["celsius"] == 37);
    assert_eq!(volume.status()["disks"][0]["failing"], false);
    wait_for_text(&volume, "asked", "-n standby");
    answer_with(&volume, true, 9);
    wait_for_text(&volume, "events", "disk-failing SN-7");
    wait_for_text(&volume, "events", "pending sectors rose from 2 to 9");
    volume.unmount();
    mount_with_smart(&volume);
    assert_eq!(volume.status()["disks"][0]["failing"], true);
    volume.command("status").exits(0).says("mnt is healthy, but disk");
    answer_with(&volume, false, 9);
    wait_for_text(&volume, "events", "failed its own health check");
}

#[test]
fn a_smartctl_that_hangs_or_talks_nonsense_harms_nothing() {
    let volume = Scratch::on_loops(2, 64);
    volume.init(&[]);
    let hang = format!("while [ -e {}/answer ]; do sleep 0.1; done", volume.home.display());
    for script in ["echo '{\"smart_status\": ['; exit 8", "exit 2", "exec yes", &hang] {
        answer(&volume, script);
        mount_with_smart(&volume);
        wait_for_text(&volume, "asked", "--json");
        volume.write("file", script.as_bytes());
        let status = volume.status();
        assert_eq!((&status["state"], &status["disks"][0]["failing"]), (&json!("healthy"), &json!(false)));
        volume.unmount();
        fs::remove_file(volume.home.join("asked")).unwrap();
    }
}

/// A drive that gives its device's name as its serial number.
fn report(pending: u64) -> String {
    let table = json!([{"id": 197, "name": "Current_Pending_Sector", "raw": {"value": pending}}]);
    let report =
        json!({"serial_number": "@", "smart_status": {"passed": true}, "ata_smart_attributes": {"table": table}});
    format!(r#"for last; do :; done; echo '{report}' | sed "s|@|SN$last|""#)
}

fn refusal(message: &str, code: i32) -> String {
    format!("echo '{}'; exit {code}", json!({"smartctl": {"messages": [{"string": message}]}}))
}

#[test]
fn a_drive_without_smart_says_why_and_takes_a_device_type() {
    let volume = Scratch::on_loops(2, 64);
    volume.init(&[]);
    let (known, unknown) = (report(0), refusal("Unknown USB bridge", 1));
    answer(&volume, &format!(r#"case "$*" in *"-d sat,12 "*) {known};; *) {unknown};; esac"#));
    mount_with_smart_and(&volume, &format!("smart_type={}=sat,12", volume.disks[1].display()));
    let serial = format!("SN{}", volume.loops[1].device);
    wait_for("both answers", || {
        let disks = &volume.status()["disks"];
        disks[0]["smart_error"].is_string() && disks[1]["serial"] == serial
    });
    volume.command("status").exits(0).says("No SMART data for disk 0: ").says("Unknown USB bridge").says("smart_type");
    volume.unmount();
    volume.loops[1].unplug();
    volume.mount(&["-o", "smart_every=never"]);
    assert_eq!(volume.status()["disks"][1]["serial"], serial);
    assert!(!volume.command("status").exits(3).out.contains("SMART"));
}

#[test]
fn only_a_failed_power_query_is_left_out_and_only_while_data_moves() {
    let volume = Scratch::on_loops(2, 64);
    volume.init(&[]);
    let [sleep, standby] = ["SLEEP", "STANDBY"].map(|mode| refusal(&format!("Device is in {mode} mode, exit(2)"), 2));
    let (awake, bridged) = (report(0), &volume.loops[0].device);
    answer(&volume, &format!(r#"case "$*" in *"-n never"*) {awake};; *{bridged}) {sleep};; *) {standby};; esac"#));
    mount_with_smart(&volume);
    wait_for("the reason", || volume.status()["disks"][0]["smart_error"].to_string().contains("power query"));
    wait_for("a reading", || {
        volume.write("file", b"keeps the drives busy");
        volume.status()["disks"][0]["smart"].is_object()
    });
    let disks = &volume.status()["disks"];
    assert!(disks[0]["smart_error"].is_null() && disks[1]["smart"].is_null());
    assert!(disks[1]["smart_error"].to_string().contains("standby"));
}

#[test]
fn every_drive_of_a_btrfs_is_shown_and_watched_and_one_that_is_shared_gets_a_warning() {
    let mut volume = Scratch::new(0);
    let [first, second] = [128, 512].map(|mib| volume.add_loop_with(mib, "btrfs"));
    let [one, other]: &[LoopDisk; 2] = volume.loops[..].try_into().unwrap();
    [one, other].iter().for_each(|disk| disk.unplug());
    // The second device is split, and its first half joins the first.
    let halves = [1, 2].map(|number| format!("{}p{number}", other.device));
    let _partitions = Partitions(&other.device);
    for (number, start) in [("1", "2048"), ("2", "524288")] {
        Command::new("addpart").args([&other.device, number, start, "500000"]).exits(0);
    }
    wait_for("the partitions", || halves.iter().all(|half| Path::new(half).exists()));
    Command::new("mkfs.btrfs").args(["-qfK", "-msingle", "-dsingle", &one.device, &halves[0]]).exits(0);
    Command::new("mkfs.ext4").args(["-qF", &halves[1]]).exits(0);
    Command::new("mount").args(["-o", &format!("device={}", halves[0]), &one.device]).arg(&first).exits(0);
    Command::new("mount").arg(&halves[1]).arg(&second).exits(0);
    volume.init(&[]).says("are on the same device");

    answer(&volume, &report(0));
    mount_with_smart(&volume);
    let drives = || volume.status()["disks"][0]["drives"].as_array().unwrap().clone();
    wait_for("two readings", || drives().iter().filter(|drive| drive["smart"].is_object()).count() == 2);
    let serials = [one, other].map(|disk| format!("serial SN{}", disk.device));
    volume.command("status").exits(0).says(&serials[0]).says(&serials[1]);
    answer(&volume, &format!(r#"case "$*" in *{}) {};; *) {};; esac"#, other.device, report(3), report(0)));
    wait_for_text(&volume, "events", &format!("{}: its pending sectors rose from 0 to 3", serials[1]));
    volume.unmount();
    Command::new("umount").args([&first, &second]).exits(0);
}

/// A loop device would keep them for its next user.
struct Partitions<'a>(&'a str);

impl Drop for Partitions<'_> {
    fn drop(&mut self) {
        for number in ["1", "2"] {
            let _ = Command::new("delpart").args([self.0, number]).output();
        }
    }
}

#[test]
fn plain_status_reports_every_mounted_volume() {
    let volumes = [Scratch::mounted(2), Scratch::mounted(3)];
    // The exit code is that of the worst volume on the machine.
    let all = blrcfs("status").arg("--json").run().json();
    for volume in &volumes {
        let found = all["volumes"].as_array().unwrap().iter().find(|it| it["mountpoint"] == json!(volume.mnt));
        assert_eq!(found.unwrap()["volume"], volume.status()["volume"]);
    }
}
