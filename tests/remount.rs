//! `mount -o remount`, and the mount helper's other duties to mount(8) and systemd.

mod common;

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use common::*;

/// Runs mount(8) with this fstab, through `mount.fuse`, which finds `blrcfs` by the line's source.
fn remount(volume: &Scratch, fstab_options: &str, options: &str) -> Command {
    require_root();
    let (fstab, point) = (volume.home.join("fstab"), volume.mnt.display());
    fs::write(&fstab, format!("{BINARY}#any-source {point} fuse {fstab_options} 0 0\n")).unwrap();
    let mut command = Command::new("mount");
    command.arg("-T").arg(fstab).args(["-o", &format!("remount,{options}")]).arg(&volume.mnt);
    command
}

fn mount_options(volume: &Scratch) -> Vec<String> {
    let out = Command::new("findmnt").args(["-no", "OPTIONS"]).arg(&volume.mnt).exits(0).out;
    out.trim().split(',').map(String::from).collect()
}

#[track_caller]
fn expect_writable(volume: &Scratch, writable: bool) {
    assert_eq!(volume.status()["writable"], writable);
    let refusal = fs::write(volume.mnt.join("probe"), "x").err().map(|error| error.kind());
    assert_eq!(refusal, (!writable).then_some(ErrorKind::ReadOnlyFilesystem));
}

fn contents(dir: &Path) -> Vec<Vec<u8>> {
    let mut files = files_under(dir);
    files.sort();
    files.iter().map(|file| fs::read(file).unwrap()).collect()
}

#[test]
fn remounting_read_only_makes_everything_durable() {
    let volume = Scratch::on_loops(3, 64);
    volume.start(&[], &[], 1);
    let bytes = random_bytes(1, 3 * MIB);
    fs::write(volume.mnt.join("unsynced"), &bytes).unwrap();
    remount(&volume, "defaults", "ro").exits(0);
    volume.loops.iter().for_each(LoopDisk::kill);
    volume.crash();
    for disk in &volume.loops {
        disk.unplug();
        disk.plug();
    }
    volume.mount(&[]);
    volume.expect("unsynced", &bytes);
}

#[test]
fn a_read_only_volume_leaves_its_disks_alone_until_it_is_writable_again() {
    let volume = Scratch::on_loops(3, 64);
    volume.start(&[], &["-o", "scrub_rate=64K"], 4);
    volume.command("scrub").arg("--background").exits(0);
    let writer = File::create(volume.mnt.join("open")).unwrap();
    remount(&volume, "defaults", "ro").exits_any(&[1, 32]).says("is busy");
    expect_writable(&volume, true);
    drop(writer);
    wait_for("the remount", || remount(&volume, "defaults", "ro").run().code == 0);
    expect_writable(&volume, false);
    assert!(volume.status()["job"]["waiting_for"].to_string().contains("writable"));
    volume.command("cancel").exits(1).says("read-only");

    let set_disks = |how: &str| {
        volume.disks.iter().for_each(|disk| drop(Command::new("mount").args(["-o", how]).arg(disk).exits(0)))
    };
    set_disks("remount,ro");
    remount(&volume, "defaults", "rw").exits_any(&[1, 32]).says("stays read-only").says("disk1");
    expect_writable(&volume, false);
    volume.verify();
    set_disks("remount,rw");
    remount(&volume, "defaults", "rw").exits(0);
    expect_writable(&volume, true);
    volume.command("cancel").exits(0);
    volume.keep("later", 2, 2 * MIB);
    volume.unmount();
    assert!(!volume.log().contains("cannot be saved"), "{}", volume.log());
    volume.verify_without(&[0]);
}

#[test]
fn kernel_flags_change_and_the_daemons_options_may_only_be_repeated() {
    let volume = Scratch::new(2);
    volume.start(&[], &["-o", "cache=64M,noexec"], 1);
    let has = |name: &str| mount_options(&volume).contains(&name.into());
    remount(&volume, "cache=64M,nofail,x-systemd.automount", "sync,nosuid").exits(0);
    assert!(has("sync") && has("nosuid") && !has("noexec") && has("noatime"));
    remount(&volume, "cache=1G", "ro").exits_any(&[1, 32]).says("cache=1G");
    expect_writable(&volume, true);

    // Without a line in fstab, mount(8) repeats the mount table.
    let helper = volume.home.join("mount.fuse.blrcfs");
    symlink(BINARY, &helper).unwrap();
    for (program, source, change) in [(helper.as_path(), "blrcfs-1234", "ro"), (BINARY.as_ref(), "status", "rw")] {
        let options = format!("{},{change},remount", mount_options(&volume).join(","));
        Command::new(program).arg(source).arg(&volume.mnt).args(["-o", &options]).exits(0);
        assert!(has(change) && has("sync") && has("nosuid"));
    }
    volume.command("mount").args(["-o", "remount,async,noexec"]).exits(0);
    assert!(!has("sync") && has("noexec") && has("nosuid"));
    expect_writable(&volume, true);
}

#[test]
fn the_flags_of_a_config_file_that_fstab_names_outlast_a_remount() {
    require_root();
    let volume = Scratch::new(2);
    volume.init(&[]);
    let (config, helper) = (volume.home.join("pool.toml"), volume.home.join("mount.fuse.blrcfs"));
    fs::write(&config, format!("disks = {:?}\nmountpoint = {:?}\nnoexec = true", volume.disks, volume.mnt)).unwrap();
    symlink(BINARY, &helper).unwrap();
    for options in ["rw", "ro,remount"] {
        Command::new(&helper).args([&config, &volume.mnt]).args(["-o", options]).exits(0);
    }
    assert_eq!(mount_options(&volume)[..4], ["ro", "nosuid", "nodev", "noexec"]);
}

#[test]
fn a_remount_that_goes_straight_to_the_kernel_is_followed() {
    let volume = Scratch::mounted(2);
    remount(&volume, "defaults", "ro").arg("--internal-only").exits(0);
    expect_writable(&volume, false);
    wait_for("the daemon to follow", || volume.log().contains("now read-only"));
    remount(&volume, "defaults", "rw").arg("--internal-only").exits(0);
    wait_for("the daemon to follow", || volume.status()["writable"] == true);
    expect_writable(&volume, true);
}

/// mount(8) does this where fstab has no line and `mount.fuseblk.blrcfs` is not installed.
#[test]
fn any_change_works_at_once_after_the_kernel_alone_has_made_the_mount_writable() {
    use nix::mount::MsFlags;
    require_root();
    let volume = Scratch::mounted(2);
    volume.write("file", b"x");
    let (file, other, none) = (volume.mnt.join("file"), volume.mnt.join("other"), None::<&str>);
    let changes: [&dyn Fn() -> std::io::Result<()>; 9] = [
        &|| fs::create_dir(&other),
        &|| fs::remove_dir(&other),
        &|| fs::hard_link(&file, &other),
        &|| fs::remove_file(&other),
        &|| std::os::unix::fs::chown(&file, Some(1), None),
        &|| Ok(rustix::fs::setxattr(&file, "user.a", b"", rustix::fs::XattrFlags::empty())?),
        &|| Ok(rustix::fs::removexattr(&file, "user.a")?),
        &|| std::io::Write::write_all(&mut File::options().append(true).open(&file)?, b"y"),
        &|| fs::rename(&file, &other),
    ];
    for (number, change) in changes.iter().enumerate() {
        volume.command("mount").args(["-o", "remount,ro"]).exits(0);
        nix::mount::mount(none, &volume.mnt, none, MsFlags::MS_REMOUNT | MsFlags::MS_NOATIME, none).unwrap();
        change().unwrap_or_else(|error| panic!("change {number}: {error}"));
    }
    volume.expect("other", b"xy");
}

#[test]
fn a_volume_mounted_read_only_after_a_crash_becomes_writable() {
    let volume = Scratch::new(3);
    volume.start(&[], &[], 1);
    (0..8).for_each(|seed| volume.keep(&format!("journalled{seed}"), seed, 100_000));
    volume.crash();
    let before = contents(&volume.disks[0]);
    volume.mount(&["-o", "ro"]);
    remount(&volume, "ro", "noexec").exits(0);
    expect_writable(&volume, false);
    assert!(contents(&volume.disks[0]) == before);
    remount(&volume, "ro", "rw").exits(0);
    expect_writable(&volume, true);
    volume.keep("later", 20, 2 * MIB);
    volume.crash();
    volume.mount(&[]);
    volume.verify_healed(&[1]);
}

#[test]
fn a_minority_becomes_writable_only_with_more_disks_or_when_told() {
    for is_told in [false, true] {
        let volume = Scratch::new(2);
        volume.start(&[], &[], 1);
        volume.unmount();
        volume.take_away(1);
        volume.mount(&[]);
        remount(&volume, "defaults", "rw").exits_any(&[1, 32]).says("half of the disks").says("degraded");
        expect_writable(&volume, false);
        if is_told {
            remount(&volume, "defaults", "rw,degraded").exits(0);
            expect_writable(&volume, true);
        }
        volume.bring_back(1);
        remount(&volume, "defaults", "rw").exits(0);
        volume.keep("later", 20, MIB);
        assert!(!volume.status()["notices"].to_string().contains("read-only"));
        volume.verify_healed(&[0]);
    }
}

#[test]
fn a_mount_that_is_out_of_date_stays_read_only() {
    let volume = Scratch::new(3);
    volume.start(&["--tolerate", "2"], &[], 1);
    volume.take_away(0);
    volume.wait_for_disk(0, &["missing"]);
    volume.keep("newer", 20, 5000);
    volume.unmount();
    volume.bring_back(0);
    [1, 2].into_iter().for_each(|disk| volume.take_away(disk));
    volume.mount(&[]);
    [1, 2].into_iter().for_each(|disk| volume.bring_back(disk));
    remount(&volume, "defaults", "rw,degraded").exits_any(&[1, 32]).says("mount with all the disks");
    expect_writable(&volume, false);
    volume.unmount();
    volume.mount(&["-o", "ro,inspect"]);
    remount(&volume, "defaults", "rw").exits_any(&[1, 32]).says("inspect");
    volume.verify();
}

/// An automounter lets only that process group reach the mount point. `scripts/systemd-test.sh` tries
/// a real one.
#[test]
fn the_daemon_stays_in_the_helpers_process_group_until_it_has_mounted() {
    let volume = Scratch::new(2);
    volume.init(&[]);
    // The daemon opens its log after it has looked at the mount point, and a pipe makes it wait there.
    let log = volume.home.join("log");
    Command::new("mkfifo").arg(&log).exits(0);
    let mut helper = Command::new("timeout");
    helper.args(["60", BINARY]).arg(volume.home.join("disk?")).arg(&volume.mnt);
    let mut helper = helper.args(["-o", &format!("log={}", log.display())]).process_group(0).spawn().unwrap();
    let child_of = |pid: u32| {
        let children = || fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap().trim().parse::<u32>();
        wait_for("a child", || children().is_ok());
        children().unwrap()
    };
    let daemon = child_of(child_of(helper.id()));
    let group = || nix::unistd::getpgid(Some(nix::unistd::Pid::from_raw(daemon as i32))).unwrap().as_raw() as u32;
    let is_waiting = || {
        fs::read_to_string(format!("/proc/{daemon}/wchan"))
            .is_ok_and(|call| call.contains("partner") || call.contains("fifo"))
    };
    wait_for("the daemon to open its log", is_waiting);
    let before = group();
    let _reader = File::open(&log).unwrap();
    assert!(helper.wait().unwrap().success());
    assert_eq!((before, group()), (helper.id(), daemon));
    volume.command("unmount").exits(0);
}

/// Writes `home/pool.toml`, with these lines after the disks and the mount point.
fn configure(volume: &Scratch, lines: &str) {
    let text = format!("disks = {:?}\nmountpoint = {:?}\n{lines}\n", volume.disks, volume.mnt);
    fs::write(volume.home.join("pool.toml"), text).unwrap();
}

fn mount_configured(volume: &Scratch, lines: &str, options: &str) {
    configure(volume, lines);
    volume.mount_with(
        blrcfs("mount").args(["--foreground", "-o", options, "--config"]).arg(volume.home.join("pool.toml")),
    );
}

fn reload(volume: &Scratch, lines: &str) -> Ran {
    configure(volume, lines);
    volume.command("reload").exits(0)
}

/// At the old rate, either job would take longer than any wait of a test.
#[test]
fn a_reload_changes_the_rate_of_a_running_job_and_starts_a_scrub_that_is_due() {
    let mut volume = Scratch::new(2);
    volume.init(&[]);
    mount_configured(&volume, "scrub_rate = '64K'\nrebuild_rate = '64K'", "");
    volume.keep("film", 1, 16 * MIB);
    reload(&volume, "scrub_rate = '64K'\nrebuild_rate = '64K'\nscrub_every = '1s'").says("Now in force: scrub_every\n");
    volume.wait_for_progress("scrub");
    reload(&volume, "rebuild_rate = '64K'").says("Now in force: scrub_every, scrub_rate\n");
    volume.wait_for_rest();
    let new = volume.add_dir();
    volume.command("replace").args(["--background", "0"]).arg(new).exits(0);
    volume.wait_for_progress("rebuild");
    reload(&volume, "");
    volume.wait_for_rest();
    volume.verify();
    volume.unmount();
}

#[test]
fn a_reload_takes_a_hook_a_log_and_a_disk_and_a_bad_file_changes_nothing() {
    let mut volume = Scratch::on_loops(3, 64);
    volume.init(&[]);
    let late = volume.disks.pop().unwrap();
    mount_configured(&volume, "low_space = 0", "");
    volume.leave_free(volume.free_bytes() / 2);
    let [events, log] = ["events", "new.log"].map(|name| volume.home.join(name));
    let good = format!("low_space = 99\nhook = ['/bin/sh', '-c', 'echo $BLRCFS_EVENT >>$0', {events:?}]");
    for (bad, complaint) in [
        ("cache = 'lots'".into(), "line 5"),
        ("salvage = true".into(), "read-only"),
        (format!("log = {:?}", volume.mnt.join("log")), "inside the volume"),
        (format!("log = {:?}", volume.home.join("absent/log")), "cannot write the log"),
    ] {
        configure(&volume, &format!("{good}\n{bad}"));
        volume.command("reload").exits(1).says("nothing was changed").says(complaint);
    }
    reload(&volume, &good).says("Now in force: hook, low_space\n").says(&format!("lack them: {}", late.display()));
    wait_for("the hook", || fs::read_to_string(&events).is_ok_and(|events| events.contains("space-low")));
    volume.disks.push(late);
    reload(&volume, &format!("log = {log:?}"));
    volume.wait_for_disk(2, &["online", "stale"]);
    wait_for("the log", || fs::read_to_string(&log).unwrap().contains("is back"));
    reload(&volume, "").says("new mount: log");
    volume.unmount();
}

#[test]
fn a_reload_shortens_the_waits_for_a_hung_disk_and_for_its_spare() {
    let mut volume = Scratch::on_loops(3, 64);
    volume.init(&[]);
    mount_configured(&volume, "disk_timeout = '1h'\nspare_after = '1h'", "");
    let spare = volume.add_loop(64);
    volume.command("add").arg("--spare").arg(&spare).exits(0);
    reload(&volume, "disk_timeout = '2s'\nspare_after = '1s'").says("Now in force: disks, disk_timeout, spare_after\n");
    volume.loops[0].freeze(true);
    volume.write("file", b"goes round it");
    wait_for("the spare", || volume.status()["disks"][0]["path"] == spare.to_str().unwrap());
    volume.loops[0].freeze(false);
    volume.unmount();
}

#[test]
fn a_reload_names_what_it_cannot_change_and_keeps_to_the_options_of_the_mount() {
    let volume = Scratch::new(2);
    volume.init(&[]);
    mount_configured(&volume, "", "scrub_rate=1M,io=mmap");
    let lines = "scrub_rate = '2M'\nio = 'direct'\ncache = '64M'\nnoexec = true\nsmart_type = {'/a' = 'sat,12'}";
    reload(&volume, lines).says("in force: smart_type\n").says("mount: noexec, cache\n").says("file: scrub_rate\n");
    let remount =
        |options: &str| blrcfs("mount").args(["-o", &format!("remount,{options}")]).arg(&volume.mnt).run().code;
    assert_eq!([remount("scrub_rate=2M"), remount("ro,noexec,scrub_rate=1M,smart_type=/a=sat,12")], [1, 0]);
    blrcfs("reload").arg("--config").arg(volume.home.join("pool.toml")).exits(0).says("mount: cache\n");
    expect_writable(&volume, false);
    assert_eq!(remount("rw"), 0);
    expect_writable(&volume, true);

    let program = volume.home.join("blrcfs");
    Command::new("cp").arg(BINARY).arg(&program).exits(0);
    Command::new(program).arg("reload").arg(&volume.mnt).uid(65534).gid(65534).exits(1).says("only root");
    volume.remount(&[]);
    volume.command("reload").exits(1).says("not mounted from a config file");
    volume.unmount();

    // As mount(8) would call it. The mount point in the file then means nothing.
    let file = volume.home.join("pool.toml");
    fs::write(&file, format!("disks = {:?}\nmountpoint = '/elsewhere'", volume.disks)).unwrap();
    Command::new(BINARY).args([&file, &volume.mnt]).args(["-o", "rw,dev,suid"]).exits(0);
    assert!(volume.command("reload").exits(0).out.ends_with("and changed nothing.\n"));
}

#[test]
fn a_reload_starts_a_snapshot_schedule() {
    let volume = Scratch::new(2);
    volume.init(&[]);
    mount_configured(&volume, "", "");
    volume.write("file", b"kept");
    assert_eq!(volume.status()["snapshots"], 0);
    reload(&volume, "snapshots = '24 hourly'").says("Now in force: snapshots");
    wait_for("a snapshot", || volume.status()["snapshots"] != 0);
    volume.unmount();
}

#[test]
fn the_hook_hears_of_a_scheduled_snapshot_that_fails() {
    let volume = Scratch::on_loops(2, 64);
    volume.init(&[]);
    mount_configured(&volume, "", "");
    // A snapshot would leave no room for stores to this mapping.
    volume.write("image", &vec![1; volume.free_bytes() * 2 / 3]);
    let file = std::fs::File::options().read(true).write(true).open(volume.mnt.join("image")).unwrap();
    let mapping = memmap2::MmapRaw::map_raw(&file).unwrap();
    mapping.advise(memmap2::Advice::PopulateRead).unwrap();
    let events = volume.home.join("events");
    let hook = format!("hook = ['/bin/sh', '-c', 'echo $BLRCFS_EVENT $BLRCFS_MESSAGE >>$0', '{}']", events.display());
    reload(&volume, &format!("snapshots = '24 hourly'\n{hook}"));
    let heard = || std::fs::read_to_string(&events).unwrap_or_default();
    wait_for("the alert", || heard().contains("snapshot-failed") && heard().contains("/image"));
    assert!(!volume.command("status").exits(0).says("24 hourly, STOPPED").out.contains("nothing is needed"));
    reload(&volume, "");
    volume.command("status").exits(0).says("nothing is needed");
}
