//! The commands that report on a volume and run its jobs.

mod common;

use std::fs;
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use common::*;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;

#[test]
fn every_command_has_examples_a_man_page_and_completions() {
    let scratch = Scratch::new(0);
    blrcfs("manpages").arg(&scratch.mnt).exits(0);
    let completions = blrcfs("completions").arg("bash").exits(0).out;
    let help = blrcfs("--help").exits(0).out;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next());
    let names: Vec<&str> = names.filter(|name| *name != "help").collect();
    assert!(names.len() >= 15, "{help}");
    for name in names {
        blrcfs(name).arg("--help").exits(0).says("Example");
        let needs_no_argument = ["status", "web", "find"].contains(&name);
        blrcfs(name).args(needs_no_argument.then_some("--no-such-flag")).exits(2);
        assert!(scratch.mnt.join(format!("blrcfs-{name}.1")).is_file());
        assert!(completions.contains(name));
    }
}

#[test]
fn status_keeps_its_fields_and_exit_codes() {
    let volume = Scratch::mounted(4);
    volume.write("file", &random_bytes(1, MIB));
    let status = volume.status();
    let code = json!({"spec": "parity:n=4", "n": 4, "k": 3, "d": 2, "r": 3, "w": 1});
    assert_eq!(status["code"], code);
    let fields = ["state", "tolerates", "damaged_files", "job"].map(|name| status.get(name));
    assert_eq!(json!(fields), json!(["healthy", 1, [], null]));
    let fields = ["index", "path", "state", "checksum_errors", "io_errors"];
    let fields = fields.map(|name| status["disks"][2].get(name));
    assert_eq!(json!(fields), json!([2, volume.disks[2], "online", 0, 0]));
    let metrics = volume.command("status").arg("--prometheus").exits(0).out;
    assert!(metrics.lines().any(|line| line.starts_with("blrcfs_tolerates{") && line.ends_with("} 1")));
    volume.unmount();

    let unmounted = || blrcfs("status").args(&volume.disks).run();
    assert_eq!(unmounted().says("Next: blrcfs mount").code, 0);
    volume.take_away(0);
    assert_eq!(unmounted().says("missing").code, 3);
    volume.take_away(1);
    assert_eq!(unmounted().says("ro,salvage").code, 4);
    volume.command("status").exits(1).says("no volume is mounted");
}

#[test]
fn status_gives_up_on_a_stuck_daemon() {
    let volume = Scratch::mounted(2);
    volume.signal(Signal::SIGSTOP);
    volume.command("status").exits(1).says("does not answer");
    volume.signal(Signal::SIGCONT);
    volume.unmount();
}

#[test]
fn scrub_repairs_mounted_or_not_and_reports_what_it_cannot() {
    let volume = Scratch::mounted(2);
    volume.write("film", &random_bytes(1, 6 * MIB));
    volume.unmount();
    let by_disks = || blrcfs("scrub").arg("--json").args(&volume.disks).exits(0).json();
    rot(&volume.disks[0]);
    assert_ne!(by_disks()["repaired_blocks"], 0);
    assert_eq!(by_disks()["repaired_blocks"], 0);
    blrcfs("scrub").arg("--background").args(&volume.disks).exits(2);

    rot(&volume.disks[1]);
    volume.mount(&[]);
    let report = by_disks();
    assert_ne!(report["repaired_blocks"], 0);
    assert!(report["checked_bytes"].as_u64().unwrap() >= 12 * MIB as u64);
    volume.disks.iter().for_each(|disk| rot(disk));
    assert_ne!(volume.command("scrub").arg("--json").exits(4).json()["unrecoverable_blocks"], 0);
    wait_for("the name", || volume.command("status").exits(4).out.contains("/film"));
    volume.unmount();
}

#[test]
fn a_job_outlives_ctrl_c_and_can_be_steered() {
    let volume = Scratch::new(2);
    volume.init(&[]);
    volume.mount(&["-o", "scrub_rate=256K"]);
    volume.write("film", &random_bytes(1, 32 * MIB));
    volume.command("pause").exits(1);
    let mut scrub = volume.command("scrub").stderr(Stdio::null()).spawn().unwrap();
    wait_for("the job", || volume.status()["job"]["kind"] == "scrub");
    kill(Pid::from_raw(scrub.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(scrub.wait().unwrap().signal(), Some(Signal::SIGINT as i32));
    volume.command("pause").exits(0).says("Paused the scrub");
    volume.command("status").exits(0).says("Next: blrcfs resume");
    volume.command("resume").exits(0);
    assert_eq!(volume.status()["job"]["paused"], false);
    volume.command("cancel").exits(0);
    wait_for("the end", || volume.status()["job"].is_null());
    volume.command("scrub").arg("--background").exits(0).says("--watch");
    volume.unmount();
}

#[test]
fn a_terminal_gets_a_progress_bar_and_a_live_view() {
    let volume = Scratch::new(2);
    volume.start(&[], &["-o", "scrub_rate=256K"], 32);
    for (words, wanted) in [("scrub", "left"), ("status --watch", "\x1b[H")] {
        let screen = volume.home.join(words);
        // A shell starts a job in the background with SIGINT ignored.
        let mut terminal = Command::new("env")
            .args(["--default-signal=INT", "script", "-qfc", &format!("stty cols 100; exec \"$B\" {words} mnt")])
            .arg(&screen)
            .envs([("B", BINARY), ("TERM", "xterm"), ("SHELL", "/bin/sh")])
            .current_dir(&volume.home)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        wait_for("the screen to be drawn twice", || {
            let text = fs::read_to_string(&screen).unwrap_or_default();
            text.contains("scrub [") && text.matches(wanted).count() > 1
        });
        terminal.stdin.as_mut().unwrap().write_all(b"\x03").unwrap();
        wait_for("Ctrl-C to end it", || terminal.try_wait().unwrap().is_some());
    }
    volume.unmount();
}

#[test]
fn reshaping_says_what_was_read_and_what_to_mount_from_now_on() {
    let mut volume = Scratch::mounted(3);
    let bytes = random_bytes(1, 5 * MIB);
    volume.write("film", &bytes);
    let [fourth, spare, new] = [(); 3].map(|()| volume.add_dir());
    fs::create_dir(volume.mnt.join("inner")).unwrap();
    for bad in [volume.mnt.join("inner"), volume.mnt.clone(), volume.home.clone()] {
        volume.command("add").arg(&bad).exits(1).says("mount point");
        volume.command("replace").arg("0").arg(&bad).exits(1).says("mount point");
    }
    volume.command("remove").arg("17").exits(1).says("17");
    volume.command("recode").exits(2);

    volume.command("add").arg(&fourth).exits(0).says(&format!("{fourth:?}]"));
    volume.command("add").arg("--spare").arg(&spare).exits(0).says("disk4");
    volume.command("recode").args(["--tolerate", "1"]).exits(0);
    assert_eq!(volume.status()["code"]["n"], 4);
    let replaced = volume.command("replace").args([&volume.disks[1], &new]).exits(0);
    let said = replaced.says("It read").out;
    let listing = said.lines().find(|line| line.contains("disks = ")).unwrap();
    assert!(listing.contains("disk5") && !listing.contains("disk1"), "{said}");
    volume.command("remove").arg(&spare).exits(0).says("In fstab");
    volume.unmount();

    volume.disks = vec![volume.disks[2].clone(), fourth, new];
    volume.mount(&[]);
    volume.expect("film", &bytes);
    volume.unmount();
}

fn copy(from: &Path, to: &Path) {
    Command::new("cp").arg("-a").args([from, to]).exits(0);
}

#[test]
fn commands_point_at_disks_that_lie_beneath_the_directories_given() {
    let mut volume = Scratch::new(4);
    let tops = volume.disks.clone();
    volume.disks[0].push("blrcfs");
    volume.disks[1].push("my data/pool");
    volume.disks[..2].iter().for_each(|disk| fs::create_dir_all(disk).unwrap());
    let id = volume.init(&[]).out.split(' ').nth(2).unwrap().to_owned();
    volume.mount(&[]);
    volume.keep("film", 1, MIB);
    volume.unmount();
    let [first, second] = [0, 1].map(|disk| volume.disks[disk].display().to_string());
    let points = |ran: Ran| {
        let said = format!("{}{}", ran.out, ran.err);
        let is_misleading =
            ["blrcfs replace", "blrcfs recover", "salvage", "blrcfs init"].iter().any(|it| said.contains(it));
        assert!(said.contains(&first) && !is_misleading, "{said}");
        ran
    };
    for given in [&tops[..2], &tops] {
        points(blrcfs("mount").args(given).arg(&volume.mnt).exits(1)).says(&format!("'{second}'"));
        points(blrcfs("status").args(given).exits_any(&[1, 4]));
        points(blrcfs("scrub").args(given).exits(1));
        points(blrcfs("recover").arg("--force").args(given).exits(1));
        points(blrcfs("destroy").args(["--id", &id]).args(given).exits(1));
        points(blrcfs("init").args(given).exits(1));
    }
    let members = volume.disks.clone();
    volume.disks[0].pop();
    volume.mount(&[]);
    points(volume.command("status").exits(3)).says("Next: unmount");
    points(volume.command("replace").arg("0").arg(&tops[0]).exits(1));
    volume.disks = members;
    volume.remount(&[]);
    volume.wait_for_rest();
    volume.unmount();
}

#[test]
fn find_prints_a_config_that_mounts_and_says_what_is_amiss() {
    let mut volume = Scratch::new(4);
    volume.disks[0].push("it's \"a\" [disk]");
    fs::create_dir(&volume.disks[0]).unwrap();
    volume.init(&["--tolerate", "2"]);
    let [old, backup] = ["old", "backup"].map(|name| volume.home.join(name));
    copy(&volume.disks[1], &old);
    volume.mount(&[]);
    volume.write("film", b"kept");
    let find = || {
        let mut command = blrcfs("find");
        command.arg(&volume.home);
        command
    };
    let found = |field: &str| find().arg("--json").exits(0).json()["volumes"][0][field].clone();
    assert_eq!([found("mountpoint"), found("disks")], [json!(volume.mnt), json!(volume.disks)]);
    volume.signal(Signal::SIGSTOP);
    assert_eq!(found("disks"), json!(volume.disks));
    blrcfs("find").arg(&volume.mnt).exits(1).says("in a mounted volume").says("no volume was found");
    volume.signal(Signal::SIGCONT);
    volume.unmount();

    copy(&volume.disks[2], &backup);
    [&volume.disks[1], &volume.disks[3]].iter().for_each(|disk| fs::remove_dir_all(disk).unwrap());
    let times = || Command::new("stat").args(["-c", "%x %y %z"]).args([&old, &old.join("roots")]).exits(0).out;
    let before = times();
    assert_eq!([found("missing"), found("stale")], [json!([3]), json!([1])]);
    assert_eq!(found("disks"), json!([volume.disks[0], volume.disks[2], old]));
    let config =
        find().arg("--mountpoint").arg(&volume.mnt).exits(0).says("backup is a copy of").says("disk 3 is missing");
    assert_eq!(times(), before);
    fs::write(volume.home.join("pool.toml"), config.out).unwrap();
    volume.mount_with(blrcfs("mount").args(["--foreground", "--config"]).arg(volume.home.join("pool.toml")));
    volume.expect("film", b"kept");
    volume.unmount();
    blrcfs("find").arg(volume.home.join("pool.toml")).exits(1).says("give a directory");
}

#[test]
fn find_keeps_volumes_and_diverged_halves_apart() {
    let mut volume = Scratch::new(2);
    volume.init(&[]);
    let halves = std::mem::take(&mut volume.disks);
    for half in &halves {
        volume.disks = vec![half.clone()];
        volume.mount(&["-o", "degraded"]);
        volume.write("file", b"its own");
        volume.unmount();
    }
    volume.disks.clear();
    let others = [(); 2].map(|()| volume.add_dir());
    volume.init(&[]);
    let found = blrcfs("find").arg("--json").arg(&volume.home).exits(0).says("have diverged").json();
    let disks = Vec::from_iter(found["volumes"].as_array().unwrap().iter().map(|volume| &volume["disks"]));
    assert_eq!(json!(disks), json!([[halves[0]], [halves[1]], others]));
}

/// In a root of its own, where the test's filesystems are the only ones.
#[test]
fn plain_find_searches_every_mounted_filesystem() {
    let volume = Scratch::on_loops(2, 64);
    volume.init(&[]);
    let libraries = Command::new("ldd").arg(BINARY).exits(0).out;
    let libraries = libraries.split_whitespace().filter(|word| word.starts_with('/'));
    Command::new("cp").args(["--parents", "-L"]).args(libraries).arg(&volume.home).exits(0);
    let [program, proc]: [PathBuf; 2] = ["program", "proc"].map(|name| volume.home.join(name));
    fs::write(&program, "").and_then(|()| fs::create_dir(&proc)).unwrap();
    Command::new("mount").args(["--bind", BINARY]).arg(&program).exits(0);
    Command::new("mount").args(["-t", "proc", "proc"]).arg(&proc).exits(0);
    let found = Command::new("chroot").arg(&volume.home).args(["/program", "find", "--json"]).exits(0).json();
    assert_eq!([&found["volumes"][0]["disks"], &found["notices"]], [&json!(["/disk0", "/disk1"]), &json!([])]);
}

#[test]
fn needrestart_spares_the_volumes_and_redb_is_pinned() {
    let conf = concat!(env!("CARGO_MANIFEST_DIR"), "/systemd/needrestart.conf");
    let script = r#"%nrconf = (override_rc => {qr(^dbus) => 0}); do shift; die $@ if $@; my $rules = $nrconf{override_rc};
        for my $unit (@ARGV) { print "$unit " if grep { $unit =~ /$_/ && !$rules->{$_} } keys %$rules }"#;
    let units = ["dbus.service", "blrcfs@pool.service", "blrcfs-web.service"];
    assert_eq!(
        Command::new("perl").args(["-e", script, conf]).args(units).exits(0).out,
        "dbus.service blrcfs@pool.service "
    );
    assert!(include_str!("../Cargo.toml").contains("\nredb = \"="));
}

#[test]
fn the_demo_and_the_drill_run_and_clean_up() {
    require_root();
    for (script, ending) in [("demo", "Every byte survived"), ("drill", "has healed")] {
        let scratch = Scratch::new(0);
        let mut command = Command::new(format!("{}/scripts/{script}.sh", env!("CARGO_MANIFEST_DIR")));
        command.env("BLRCFS", BINARY).env("TMPDIR", &scratch.mnt).stdin(Stdio::null());
        command.exits(0).says(ending);
        assert_eq!(fs::read_dir(&scratch.mnt).unwrap().count(), 0);
    }
}
