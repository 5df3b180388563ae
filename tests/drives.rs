//! Telling which drive a disk is, and how it is. A script stands in for `smartctl`.

mod common;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use common::{Run, Scratch, blrcfs, wait_for};
use serde_json::json;

fn write_script(path: &Path, body: &str) {
    // Another process writes it, so that no child of this one can be holding it open.
    Command::new("sh").args(["-c", r##"printf '#!/bin/sh\n%s\n' "$1" >"$0""##]).arg(path).arg(body).exits(0);
    fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
}

/// `smartctl` notes its arguments in `home/asked`, and then runs `home/answer`.
fn mount_with_smart(volume: &Scratch) {
    let home = volume.home.display();
    write_script(&volume.home.join("smartctl"), &format!(r#"echo "$@" >>{home}/asked; . {home}/answer"#));
    let note = r#"echo "$BLRCFS_EVENT $BLRCFS_DISK_SERIAL $BLRCFS_MESSAGE""#;
    write_script(&volume.home.join("hook"), &format!("{note} >>{home}/events"));
    let mut mount = blrcfs("mount");
    mount.args(["--foreground", "-o", &format!("smart_every=1s,hook={home}/hook")]).args(&volume.disks);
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
