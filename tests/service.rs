//! Running unattended: the config file, hooks, and what systemd is told.

mod common;

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use common::*;

const HOOKS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/systemd/hooks");

fn config(volume: &Scratch, more: &str) -> PathBuf {
    let (path, home) = (volume.home.join("pool.toml"), volume.home.display());
    let text = format!("disks = ['{home}/disk*']\nmountpoint = '{home}/mnt'\n{more}\n");
    fs::write(&path, text).unwrap();
    path
}

/// A hook that notes each event in `home/events`, and then does `more`.
fn noting_hook(volume: &Scratch, more: &str) -> String {
    let note = r#"echo "$BLRCFS_EVENT $BLRCFS_MESSAGE" >>"$0""#;
    let home = volume.home.display();
    format!("hook = ['/bin/sh', '-c', '{note}; {more}', '{home}/events']")
}

fn wait_for_event(volume: &Scratch, words: &str) {
    let events = || fs::read_to_string(volume.home.join("events")).unwrap_or_default();
    wait_for(words, || events().contains(words));
}

#[test]
fn init_writes_a_config_that_still_works_when_saved_on_windows() {
    let volume = Scratch::new(3);
    let path = volume.home.join("etc/pool.toml");
    volume.init(&["--config", path.to_str().unwrap(), "--mountpoint", volume.mnt.to_str().unwrap()]);
    let text = fs::read_to_string(&path).unwrap() + "Cache = \"64 MB\" \nread-only = true";
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    fs::write(&path, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    volume.mount_with(blrcfs("mount").args(["--foreground", "--config"]).arg(&path));
    assert_eq!(volume.status()["writable"], false);
    assert!(fs::write(volume.mnt.join("file"), "x").is_err());
    blrcfs("unmount").arg("--config").arg(&path).exits(0);
    assert_eq!(volume.wait(), 0);

    let path = config(&volume, "cach = '1G'");
    blrcfs("mount").arg("--config").arg(path).exits(1).says("line 3").says("`cache`");
}

#[test]
fn the_example_config_is_valid_with_every_line_in_use() {
    let scratch = Scratch::new(0);
    let example = include_str!("../systemd/example.toml").replace("# ", "## ").replace("\n#", "\n");
    let path = scratch.home.join("example.toml");
    fs::write(&path, example).unwrap();
    blrcfs("test-hook").args(["-o", "hook=/bin/true", "--config"]).arg(path).exits(0);
}

#[test]
fn a_glob_finds_a_late_disk_and_a_stuck_hook_hears_of_it_all() {
    let volume = Scratch::new(3);
    volume.init(&[]);
    let path = config(&volume, &(noting_hook(&volume, "sleep 600") + "\nhook_timeout = '3s'"));
    let late = volume.home.join("late");
    fs::rename(&volume.disks[1], &late).unwrap();
    volume.mount_with(blrcfs("mount").args(["--foreground", "--config"]).arg(path));
    wait_for_event(&volume, "protection-dropped degraded");
    volume.write("file", b"written meanwhile");
    fs::rename(&late, volume.home.join("disk $(x)")).unwrap();
    wait_for_event(&volume, "protection-restored healthy");
    volume.command("scrub").exits(0);
    wait_for_event(&volume, "job-ended the scrub finished");
    let pid = volume.pid();
    wait_for("the hooks to be killed", || {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let mut names = threads.flat_map(|thread| fs::read(thread.path().join("comm")));
        !names.any(|name| name == b"bounded\n")
    });
    assert!(volume.log().contains("was killed after 3s"));
    volume.unmount();
}

#[test]
fn the_hook_hears_of_low_space_a_failing_disk_and_lost_data() {
    let volume = Scratch::on_loops(2, 64);
    volume.init(&[]);
    let path = config(&volume, &(noting_hook(&volume, "") + "\nlow_space = '90%'"));
    volume.mount_with(blrcfs("mount").args(["--foreground", "--config"]).arg(path));
    volume.write("film", &random_bytes(1, 12 * MIB));
    wait_for_event(&volume, "space-low");
    let file = fs::File::options().write(true).open(&shards(&volume.disks[0])[0]);
    file.unwrap().write_all_at(&[7; 200_000], 4096).unwrap();
    volume.command("scrub").exits(0);
    wait_for_event(&volume, "disk-failing disk 0");
    let name = shards(&volume.disks[0])[0].file_stem().unwrap().to_owned();
    for shard in volume.disks.iter().flat_map(|disk| shards(disk)) {
        if shard.file_stem() == Some(&name) {
            let file = fs::File::options().write(true).open(shard).unwrap();
            file.write_all_at(b"bit rot", 4096).unwrap();
        }
    }
    volume.command("scrub").exits(4);
    // An event in the mount's last moment is not lost.
    volume.unmount();
    wait_for_event(&volume, "data-lost");
}

#[test]
fn the_hook_is_tried_until_it_has_heard_of_an_overdue_scrub() {
    let volume = Scratch::on_loops(2, 64);
    volume.init(&[]);
    volume.mount(&[]);
    volume.write("film", &vec![1; 4 * MIB]);
    volume.unmount();
    let hook = noting_hook(&volume, "").replace("'echo", r#"'test -e "$0.network" || exit 1; echo"#);
    let more = "\nsnapshots = '5 minutely'\nscrub_every = '1s'\nscrub_rate = '64K/s'";
    volume.mount_with(blrcfs("mount").args(["--foreground", "--config"]).arg(config(&volume, &(hook + more))));
    wait_for("a snapshot", || volume.status()["snapshots"] == 1);
    volume.command("status").exits(0).says("Schedule  5 minutely").says("; the newest is ");
    volume.wait_for_notice("alerts are not getting out");
    volume.command("status").exits(0).says("OVERDUE");
    fs::write(volume.home.join("events.network"), "").unwrap();
    wait_for_event(&volume, "scrub-overdue");
    wait_for("the hook to be trusted again", || volume.status()["hook_error"].is_null());
    let metrics = volume.command("status").arg("--prometheus").exits(0).out;
    let value = |name| metrics.lines().find(|it| it.starts_with(name)).unwrap().rsplit(' ').next().unwrap();
    assert_eq!(["blrcfs_scrub_overdue", "blrcfs_snapshot_schedule", "blrcfs_needs_attention"].map(value), ["1"; 3]);
    assert_ne!(value("blrcfs_last_snapshot_timestamp_seconds"), "0");
}

#[test]
fn the_hook_hears_of_a_volume_that_does_not_mount() {
    let volume = Scratch::new(3);
    volume.init(&[]);
    volume.take_away(0);
    volume.take_away(1);
    let second_time = r#"'test -e "$0.tried" || { touch "$0.tried"; exit 1; }; echo"#;
    blrcfs("mount")
        .arg("--config")
        .arg(config(&volume, &noting_hook(&volume, "").replace("'echo", second_time)))
        .exits(1);
    wait_for_event(&volume, "mount-failed");
    blrcfs("test-hook").args(["-o", "hook=/bin/false"]).exits(1).says("failed");
    blrcfs("test-hook").arg("--config").arg(config(&volume, "")).exits(1).says("no hook");
}

#[test]
fn the_service_manager_hears_of_readiness_health_and_stopping() {
    let volume = Scratch::new(2);
    volume.init(&[]);
    let path = volume.home.join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let hear = |words: &str| {
        let mut buffer = [0; 1024];
        let mut messages = std::iter::repeat_with(|| {
            let len = manager.recv(&mut buffer).unwrap();
            String::from_utf8_lossy(&buffer[..len]).into_owned()
        });
        assert!(messages.by_ref().take(100).any(|message| message.contains(words)), "{words}");
    };
    let mut mount = blrcfs("mount");
    volume.mount_with(mount.arg("-f").args(&volume.disks).arg(&volume.mnt).env("NOTIFY_SOCKET", &path));
    hear("READY=1");
    hear("STATUS=healthy");
    hear("WATCHDOG=1");
    volume.unmount();
    hear("STOPPING=1");
}

#[test]
fn the_mail_hook_hands_its_message_to_mail() {
    let scratch = Scratch::new(0);
    let mock = "printf '#!/bin/sh\\necho \"$@\"; cat' >mail && chmod +x mail";
    Command::new("sh").args(["-c", mock]).current_dir(&scratch.home).exits(0);
    let path = config(&scratch, &format!("hook = ['{HOOKS}/mail', 'someone']"));
    let mut test = blrcfs("test-hook");
    test.arg("--config").arg(path).env("PATH", format!("{}:/usr/bin:/bin", scratch.home.display()));
    test.exits(0).says("/mnt someone\nthis is a test").says("BLRCFS_EVENT=test");
}

#[test]
fn the_ntfy_hook_posts_its_message() {
    let scratch = Scratch::new(0);
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/topic", server.local_addr().unwrap());
    let mock = std::thread::spawn(move || {
        let mut peer = BufReader::new(server.accept().unwrap().0);
        let mut request = String::new();
        while peer.read_line(&mut request).unwrap() > 2 {}
        let answer = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
        let length = request.lines().find_map(|line| line.strip_prefix("Content-Length: "));
        let length = length.unwrap().parse().unwrap();
        peer.by_ref().take(length).read_to_string(&mut request).unwrap();
        peer.get_mut().write_all(answer).unwrap();
        request
    });
    let path = config(&scratch, &format!("hook = ['{HOOKS}/ntfy', '{url}', '--noproxy', '*']"));
    blrcfs("test-hook").arg("--config").arg(path).exits(0);
    let request = mock.join().unwrap();
    for words in ["POST /topic", "Priority: low", "/mnt: this is a test"] {
        assert!(request.contains(words), "{request}");
    }
}
