//! `import` on real mounts. Set `IMPORT_ROUNDS` for more kills and power cuts, and `IMPORT_SEED` to replay them.

mod common;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use common::{MIB, Ran, Run, Scratch, blrcfs, files_under, random_bytes, require_root, wait_for};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Prints everything that an import must keep of the directory that it is run in.
const DESCRIBE: &str = r#"
    find . -mindepth 1 \( -type d -printf '%p %m %U %G %T@\n' -o -printf '%p %y %m %U %G %T@ %s %n %l\n' \) | sort
    find . -mindepth 1 -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
    find . -type f -print0 | sort -z | xargs -0 cksum
    stat -c %t:%T device"#;

fn import(volume: &Scratch, sources: &[impl AsRef<Path>]) -> Command {
    let mut command = blrcfs("import");
    command.args(sources.iter().map(|source| volume.home.join(source))).arg(&volume.mnt);
    command
}

#[test]
fn every_attribute_and_kind_of_file_arrives() {
    require_root();
    let volume = Scratch::mounted(3);
    let make = r#"cd; mkdir -p old/tv/season old/empty outside; cd old; echo secret >../outside/file
        seq 300000 >tv/film; ln tv/film tv/season/link; : >nothing; echo bytes >"$(printf 'caf\351\n')"
        truncate -s 1G sparse; echo middle | dd of=sparse bs=1M seek=500 conv=notrunc
        ln -s ../outside away; ln -s nowhere dangling; mkfifo pipe; mknod device c 1 3
        chown -h 1234:5678 tv/film away tv/season; chmod 6750 tv/film; chmod 1500 empty
        setfattr -n user.tag -v drama tv/film tv; setfacl -m u:42:r nothing; setfacl -d -m g:43:rx tv
        find . -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +"#;
    volume.shell(make).exits(0);
    let before = volume.shell(&format!("cd ~/old; {DESCRIBE}")).exits(0).out;
    import(&volume, &["old"]).arg("--dry-run").exits(0).says("It will fit");
    assert_eq!(volume.shell("ls -A").exits(0).out, "");
    import(&volume, &["old"]).exits(0).says("Moved 9 files");
    volume.remount(&[]);
    assert_eq!(volume.shell(DESCRIBE).exits(0).out, before);
    volume.shell("test $(stat -c %b sparse) -lt 1000; test -z \"$(ls -A ~/old)\"; test -f ~/outside/file").exits(0);
}

#[test]
fn sources_are_merged_and_different_files_of_one_name_are_both_kept() {
    let volume = Scratch::mounted(3);
    let make = "cd; mkdir -p a/tv b/tv b/either; echo 1 >a/tv/one; echo 2 >b/tv/two; echo 3 | tee a/same b/same
        echo first >a/film.mkv; echo other >b/film.mkv; echo file >a/either; echo inner >b/either/inner";
    volume.shell(make).exits(0);
    import(&volume, &["a", "b"]).arg("-n").exits(0).says("b/film.mkv has the name");
    import(&volume, &["a", "b"]).exits(0).says("film.conflict1.mkv");
    let found = volume.shell("cat tv/one tv/two same* film.mkv film.conflict1.mkv; grep -rh . either* | sort");
    assert_eq!({ found }.exits(0).out, "1\n2\n3\nfirst\nother\nfile\ninner\n");
    assert_eq!(volume.shell("cd; find a b -mindepth 1").exits(0).out, "");
}

#[test]
fn what_is_not_the_owners_data_stays() {
    let volume = Scratch::mounted(3);
    let make = r#"cd; mkdir lost+found old; echo 1 | tee lost+found/x snapraid.parity old/odd-name old/film
        printf 'SNAPCNT2' >old/snapraid.content
        printf '\357\273\277 2-Parity %s/old/odd-name \r\n' "$HOME" >snapraid.conf"#;
    volume.shell(make).exits(0);
    import(&volume, &[""])
        .arg("--snapraid-config")
        .arg(volume.home.join("snapraid.conf"))
        .exits(1)
        .says("daemon.log stays");
    assert_eq!(volume.shell("find . -type f | sort").exits(0).out, "./old/film\n./snapraid.conf\n");
    volume.shell("cd; ls lost+found/x snapraid.parity old/odd-name old/snapraid.content").exits(0);
    import(&volume, &["disk0"]).exits(1);
    import(&volume, &["mnt/old"]).exits(1);
    volume.remount(&[]);
    assert_eq!(volume.status()["state"], "healthy");
    volume.expect("old/film", b"1\n");
}

#[test]
fn a_file_that_is_being_written_or_is_unreadable_stays_and_is_listed() {
    let volume = Scratch::mounted(3);
    volume.shell("cd; mkdir old; echo 1 | tee old/fine old/busy old/locked; chmod 0 old/locked").exits(0);
    let writer = fs::File::options().append(true).open(volume.home.join("old/busy")).unwrap();
    std::os::unix::fs::fchown(&writer, Some(1234), None).unwrap();
    let mut powerless = Command::new("setpriv");
    powerless.args(["--bounding-set=-dac_override,-dac_read_search,-lease,-sys_ptrace", common::BINARY, "import"]);
    let ran = powerless.arg(volume.home.join("old")).arg(&volume.mnt).exits(1);
    ran.says("old/busy stays where it is").says("old/locked stays where it is");
    assert_eq!(volume.shell("ls; ls ~/old").exits(0).out, "fine\nbusy\nlocked\n");
    drop(writer);
    import(&volume, &["old"]).exits(0);
    assert_eq!(volume.shell("ls; ls ~/old").exits(0).out, "busy\nfine\nlocked\n");
}

#[test]
fn a_write_or_a_new_file_in_the_last_moment_is_kept_and_listed() {
    let volume = Scratch::mounted(3);
    // Each rename and removal waits for a second before it is made.
    let race = r#"cd; mkdir old; echo old | tee old/a old/b
        calls=renameat2,unlinkat
        strace -o trace -e trace=$calls -e inject=$calls:delay_enter=1000000 "$0" import old mnt &
        await() { until grep -qs "$1" trace; do sleep 0.01; done; }
        await '"a"'; echo more >>old/a
        await '"b"'; echo new | tee old/late >old/next; mv old/next old/b
        wait $!"#;
    volume.shell(race).arg(common::BINARY).exits(1).says("old/late stays where it is");
    import(&volume, &["old"]).exits(0);
    // A racer that lost has written a new file, and then both are kept.
    assert_eq!(volume.shell("cat a* b* late | sort -u").exits(0).out, "more\nnew\nold\n");
}

/// Imports `old`, and runs `meanwhile` in `$HOME` when the copies have been read back and no source has been touched.
fn import_racing(volume: &Scratch, make: &str, meanwhile: &str) -> Command {
    import_stopped_at(volume, ("mkdirat", 1), "old", make, meanwhile)
}

/// The same after some call of the import's, and with any sources.
fn import_stopped_at(
    volume: &Scratch,
    (call, nth): (&str, u32),
    sources: &str,
    make: &str,
    meanwhile: &str,
) -> Command {
    let race = format!(
        r#"cd; mkdir old; {make}
        strace -f -o trace -e trace={call} -e inject={call}:signal=STOP:when={nth} "$0" import {sources} mnt & first=$!
        until grep -qs 'stopped by' trace; do sleep 0.01; done
        go_on() {{ kill -CONT $(head -1 trace | cut -d' ' -f1); }}
        trap go_on EXIT; {meanwhile}
        trap - EXIT; go_on; wait $first"#
    );
    let mut command = volume.shell(&race);
    command.arg(common::BINARY);
    command
}

#[test]
fn a_write_to_a_copy_is_kept() {
    let volume = Scratch::mounted(3);
    let meanwhile = "echo source | tee -a old/a; echo copy >>mnt/a; exec 3>>mnt/b; echo source >>old/b";
    import_racing(&volume, "echo old | tee old/a old/b", meanwhile).exits(1).says("its copy has been changed");
    assert_eq!(volume.shell("ls -A; cat a b ~/old/a").exits(0).out, "a\nb\nold\ncopy\nold\nold\nsource\n");
}

#[test]
fn a_change_to_a_copy_is_kept_though_it_leaves_the_time_of_modification() {
    let volume = Scratch::mounted(3);
    let meanwhile = "echo new >mnt/a; touch -r old/a mnt/a; chmod 600 mnt/b; echo source | tee -a old/a old/b";
    import_racing(&volume, "echo old | tee old/a old/b", meanwhile).exits(1);
    assert_eq!(volume.shell("cat a; stat -c %a b").exits(0).out, "new\n600\n");
}

#[test]
fn the_first_of_three_sources_keeps_a_name_though_the_last_is_the_fullest() {
    let mut volume = Scratch::on_loops(3, 64);
    let make = "cd; for n in 0 1 2; do mkdir disk$n/old disk$n/blrcfs; echo $n >disk$n/old/a; done
        head -c 5M /dev/urandom >disk2/old/z";
    volume.shell(make).exits(0);
    let sources = Vec::from_iter(volume.disks.iter().map(|disk| disk.join("old")));
    volume.disks.iter_mut().for_each(|disk| disk.push("blrcfs"));
    volume.init(&[]);
    volume.mount(&[]);
    import(&volume, &sources).exits(0);
    assert_eq!(volume.shell("cat a a.conflict1 a.conflict2").exits(0).out, "0\n1\n2\n");
}

#[test]
fn the_forecast_counts_the_room_of_deleted_files_once() {
    let volume = Scratch::on_loops(3, 48);
    let make = "for n in $(seq 300); do head -c 100K /dev/urandom >$n; done; sync .; rm *[05]; sync .
        mkdir ~/old; for n in $(seq 100); do fallocate -l 1M ~/old/$n; done";
    volume.init(&[]);
    volume.mount(&[]);
    volume.shell(make).exits(0);
    import(&volume, &["old"]).arg("--dry-run").exits(1).says("not fit");
}

#[test]
fn a_write_that_alters_no_time_is_kept() {
    let volume = Scratch::mounted(3);
    let write = |text| format!("echo {text} >old/a; touch -d 2100-01-01 old/a");
    import_racing(&volume, &write("old"), &write("new")).exits(1).says("it changed");
    assert_eq!(volume.shell("ls -A; cat ~/old/a").exits(0).out, "new\n");
}

#[test]
fn a_second_import_cannot_rely_on_a_copy_that_the_first_takes_back() {
    let volume = Scratch::mounted(3);
    let meanwhile = r#"echo changed >old/a; "$0" import other mnt || "$0" status mnt"#;
    let ran = import_racing(&volume, "mkdir other; echo same | tee old/a other/a", meanwhile).exits(1);
    ran.says("another import is running").says("let the import finish");
    import(&volume, &["other", "old"]).exits(0);
    assert_eq!(volume.shell("cat a a.conflict1").exits(0).out, "same\nchanged\n");
}

#[test]
fn a_good_copy_is_kept_when_the_disk_of_its_source_fails() {
    let volume = Scratch::mounted(3);
    volume.shell("cd; mkdir old; echo only >old/a").exits(0);
    let mut failing = Command::new("strace");
    failing.args(["-o", "/dev/null", "-e", "inject=renameat2:error=EIO", common::BINARY, "import"]);
    failing.arg(volume.home.join("old")).arg(&volume.mnt).exits(1).says("it was copied, and cannot be removed");
    volume.expect("a", b"only\n");
}

#[test]
fn bind_mounts_disguise_no_source_and_no_target() {
    require_root();
    let volume = Scratch::mounted(3);
    let make = "mkdir in; cd; mkdir -p old/inner over/pool; echo 1 >old/inner/a
        bind() { mkdir -p $2; mount --bind $1 $2; }
        bind old/inner inner; bind disk0 member; bind disk0/shards shards; bind mnt/in in
        bind mnt over/pool; mount -t tmpfs none over; mkdir over/pool";
    volume.shell(make).exits(0);
    import(&volume, &["old", "inner"]).exits(1).says("overlap");
    import(&volume, &["member"]).exits(1).says("is a disk of a blrcfs volume");
    import(&volume, &["shards"]).exits(1).says("is a disk of a blrcfs volume");
    import(&volume, &["in"]).exits(1).says("in the volume itself");
    let into = |target| blrcfs("import").args(["inner", target]).current_dir(&volume.home).run();
    assert_eq!(into("over/pool").says("not in a mounted volume").code, 1);
    assert_eq!(into("in").code, 0);
    volume.expect("in/a", b"1\n");
}

#[test]
fn nothing_moves_into_a_volume_that_has_lost_its_redundancy_unless_forced() {
    let volume = Scratch::new(3);
    volume.init(&["--code", "parity:n=3"]);
    volume.take_away(2);
    volume.mount(&[]);
    volume.shell("cd; mkdir old; echo 1 >old/a").exits(0);
    import(&volume, &["old"]).exits(1).says("--force");
    import(&volume, &["old"]).arg("--force").exits(0).says("Moved 1 file");
}

#[test]
fn files_that_a_killed_run_was_about_to_remove_are_taken_up_again() {
    let volume = Scratch::mounted(3);
    volume.shell("echo same >a; cd; mkdir -p old/.blrcfs-removing; cd old/.b*; echo same >a; echo changed >b").exits(0);
    import(&volume, &["old"]).exits(0);
    assert_eq!(volume.shell("grep . *; ls -A ~/old").exits(0).out, "a:same\nb:changed\n");
}

#[test]
fn merging_keeps_links_and_rightful_names_and_tells_what_it_overrules() {
    let volume = Scratch::mounted(3);
    let make = "cd; mkdir -p s1/d s2/d s2/.blrcfs; chmod 700 s2/d; echo x | tee s1/b s2/a s2/.blrcfs/c; ln s2/a s2/b
        echo shown >s1/f; echo hidden >s2/f";
    volume.shell(make).exits(0);
    blrcfs("snapshot").arg("create").arg(&volume.mnt).exits(0);
    let writer = fs::File::options().append(true).open(volume.home.join("s1/f")).unwrap();
    import(&volume, &["s1", "s2"]).exits(1).says("s2/d joins a directory").says("must move first");
    drop(writer);
    import(&volume, &["s1", "s2"]).exits(0);
    assert_eq!(volume.shell("test a -ef b; cat f f.conflict1 .blrcfs.conflict1/c").exits(0).out, "shown\nhidden\nx\n");
}

/// Runs the command that a refusal has named.
fn follow_advice(volume: &Scratch, refusal: &Ran) -> Ran {
    let advice = refusal.err.lines().find_map(|line| line.strip_prefix("  blrcfs ")).expect("a command");
    volume.shell(&format!(r#""$0" {advice}"#)).arg(common::BINARY).exits(0)
}

#[test]
fn cutting_hard_links_is_refused_and_the_command_that_is_named_keeps_them() {
    let mut volume = Scratch::mounted(3);
    (0..2).for_each(|_| drop(volume.add_loop(16)));
    // The second disk's links show only once `torrents` is taken.
    let make = r#"mkdir media; cd; mkdir -p disk3/media disk3/torrents/done disk3/other disk4/media disk4/torrents "disk4/my seeds"
        echo 1 >disk3/media/a; ln disk3/media/a disk3/torrents/done/a; echo 2 >disk4/media/b; echo 3 >disk3/other/c
        echo 4 >disk4/torrents/d; ln disk4/torrents/d "disk4/my seeds/d""#;
    volume.shell(make).exits(0);
    let media = |flags: &[&str]| {
        let mut command = blrcfs("import");
        command.args(flags).args(["disk3/media", "disk4/media", "mnt/media"]).current_dir(&volume.home).exits(1)
    };
    media(&["--dry-run"]).says("disk3/media/a has 1 name outside the sources");
    let refusal = media(&[]).says("would cut the hard links of 1 file").says("--force");
    assert_eq!(volume.shell("find . -type f").exits(0).out, "");
    follow_advice(&volume, &refusal).says("Moved 5 files");
    volume.shell("test media/a -ef torrents/done/a; test torrents/d -ef 'my seeds/d'; test -f media/b").exits(0);
    assert_eq!(volume.shell("cd; find disk3 disk4 -type f").exits(0).out, "disk3/other/c\n");
    follow_advice(&volume, &refusal).says("Moved 0 files");
}

#[test]
fn hard_links_are_kept_under_a_target_of_another_name_and_cut_by_force() {
    let mut volume = Scratch::mounted(3);
    volume.add_loop(16);
    let make =
        "cd ~/disk3; mkdir -p data/tv seeds one two; echo 1 >data/tv/a; ln data/tv/a seeds; echo 2 >one/b; ln one/b two
        mkdir three; echo 3 >three/c; ln three/c lost+found";
    volume.shell(make).exits(0);
    follow_advice(&volume, &import(&volume, &["disk3/data/tv"]).exits(1).says("mnt/data/tv, and `mv`"));
    import(&volume, &["disk3/three"]).exits(1).says("-samefile");
    import(&volume, &["disk3/one", "disk3/three"]).exits(1).says("mnt/one and ").says("mnt/three, and `mv`");
    import(&volume, &["disk3/one"]).arg("--force").exits(0).says("warning: it would cut");
    volume.shell("test data/tv/a -ef seeds/a; cmp b ~/disk3/two/b; test ! -e ~/disk3/one/b").exits(0);
    import(&volume, &["disk3"]).args(["--only", "../mnt"]).exits(2).says("inside the sources");
    import(&volume, &["disk3"]).args(["--only", "typo"]).exits(1).says("no source has typo");
    import(&volume, &["disk3"]).args(["--only", "./two/"]).exits(0).says("Moved 1 file");
}

/// A volume with room for some 50 MiB, and an empty source at `disk3`.
fn small_volume_and_source(filesystem: &'static str) -> Scratch {
    let mut volume = Scratch::on_loops(3, 48);
    volume.init(&[]);
    volume.mount(&[]);
    volume.add_loop_with(320, filesystem);
    volume.disks.pop();
    volume
}

fn used_mib(volume: &Scratch) -> u64 {
    volume.status()["space"]["used_bytes"].as_u64().unwrap() / MIB as u64
}

const SUMS: &str = "find . -type f | sort | xargs cksum";

#[test]
fn shared_data_stays_shared_and_is_counted_once() {
    for filesystem in ["xfs", "btrfs"] {
        let volume = small_volume_and_source(filesystem);
        let make = "cd ~/disk3; head -c 8000001 /dev/urandom >a; for n in $(seq 12); do cp --reflink a copy$n; done
            head -c 1M /dev/urandom | dd of=copy3 bs=4k seek=300 conv=notrunc; fallocate -p -o 1M -l 1M copy5
            xfs_io -f -c 'reflink a 2m 4k 4m' shifted; head -c 1M /dev/urandom >itself
            for n in 1 2 3 4; do xfs_io -c \"reflink itself 0 ${n}m 1m\" itself; done";
        volume.shell(make).exits(0);
        let before = volume.shell(&format!("cd ~/disk3; {SUMS}")).exits(0).out;
        let ran = import(&volume, &["disk3"]).exits(0).says("with 9.6 MiB").says("stays shared");
        assert!(!ran.out.contains("frees no space"), "{}", ran.out);
        volume.remount(&[]);
        assert_eq!((volume.shell(SUMS).exits(0).out, used_mib(&volume)), (before, 9));
    }
}

#[test]
fn parts_of_compressed_data_are_told_apart() {
    let volume = small_volume_and_source("btrfs");
    let make = "cd ~/disk3; chattr +c .; seq 1000000 | head -c 4M >a; sync -f .; cp --reflink a b
        xfs_io -f -c 'reflink a 64k 0 1m' part; sync -f .";
    volume.shell(make).exits(0);
    let before = volume.shell(&format!("cd ~/disk3; {SUMS}")).exits(0).out;
    let ran = import(&volume, &["disk3"]).exits(0).says("with 4.1 MiB").says("some files are compressed");
    assert!(!ran.out.contains("frees no space"), "{}", ran.out);
    assert_eq!((volume.shell(SUMS).exits(0).out, used_mib(&volume)), (before, 4));
}

#[test]
fn data_stays_shared_when_a_run_is_killed_or_has_to_leave_a_file() {
    let volume = small_volume_and_source("xfs");
    let make = "cd ~/disk3; head -c 4M /dev/urandom >a; for n in b c d e f; do cp --reflink a $n; done";
    volume.shell(make).exits(0);
    let before = volume.shell(&format!("cd ~/disk3; {SUMS}")).exits(0).out;
    let writer = fs::File::options().append(true).open(volume.home.join("disk3/f")).unwrap();
    // The first removal is of a probe.
    for kill in ["linkat:signal=KILL:when=3", "unlinkat:signal=KILL:when=3"] {
        let mut killed = Command::new("strace");
        killed.args(["-o", "/dev/null", "-e", &format!("inject={kill}"), common::BINARY, "import", "disk3", "mnt"]);
        killed.current_dir(&volume.home).exits(-1);
    }
    import(&volume, &["disk3"]).arg("-n").exits(1).says("disk3/e stays where it is: it is kept beside its copy");
    import(&volume, &["disk3"]).exits(1).says("disk3/e stays where it is: it is kept beside its copy");
    drop(writer);
    import(&volume, &["disk3"]).exits(0).says("with 0 B");
    assert_eq!((volume.shell(SUMS).exits(0).out, used_mib(&volume)), (before, 4));
}

#[test]
fn data_that_only_seems_shared_is_copied() {
    let volume = small_volume_and_source("xfs");
    let make = "head -c 1M /dev/urandom >disk3/a; cp --reflink disk3/a disk3/b";
    let meanwhile = "echo new | dd of=disk3/b conv=notrunc; cp disk3/b wanted";
    import_stopped_at(&volume, ("linkat", 1), "disk3", make, meanwhile).exits(0);
    volume.shell("cmp b ~/wanted; if cmp a b; then false; fi").exits(0);
}

#[test]
fn a_copy_that_stands_for_a_removed_duplicate_is_never_taken_back() {
    let volume = small_volume_and_source("xfs");
    // `a` is kept for the link, so it is removed after its duplicate.
    let make = "echo taken >mnt/a; echo only | tee disk3/a old/a; ln -s ~/disk3/a disk3/link";
    let ran =
        import_stopped_at(&volume, ("syncfs", 1), "disk3 old", make, "test ! -e old/a; echo new >disk3/a").exits(1);
    ran.says("it changed");
    assert_eq!(volume.shell("cat a a.conflict1 ~/disk3/a").exits(0).out, "taken\nonly\nnew\n");
}

fn spare_mib(forecast: &Ran) -> f64 {
    let (_, rest) = forecast.out.split_once("with about ").expect("room to spare");
    rest.split_once(" MiB").unwrap().0.parse().unwrap()
}

#[test]
fn subvolumes_share_their_room_and_snapshots_keep_theirs() {
    let mut volume = Scratch::new(0);
    volume.add_loop_with(256, "btrfs");
    volume.add_loop(512);
    let make = "cd; mkdir disk1/blrcfs; cd disk0; btrfs subvolume create blrcfs; btrfs subvolume create old
        head -c 16M /dev/urandom >old/a; head -c 16M /dev/urandom >old/b; cp --reflink old/b old/c; sync -f .";
    volume.shell(make).exits(0);
    volume.disks.iter_mut().for_each(|disk| disk.push("blrcfs"));
    volume.init(&["--code", "mirror:n=2"]);
    volume.mount(&[]);
    let freed = spare_mib(&import(&volume, &["disk0/old"]).arg("-n").exits(0));
    volume.shell("cd ~/disk0; btrfs subvolume snapshot -r old past; sync -f .").exits(0);
    let pinned =
        spare_mib(&import(&volume, &["disk0/old"]).arg("-n").exits(0).says("32.0 MiB in").says("frees no space"));
    assert!((20.0..36.0).contains(&(freed - pinned)), "{freed} and {pinned}");
    import(&volume, &["disk0"]).args(["--only", "old"]).exits(0).says("Moved 3 files");
}

#[test]
fn datasets_of_one_pool_share_their_room() {
    let mut volume = Scratch::on_loops(2, 32);
    volume.init(&["--code", "mirror:n=2"]);
    volume.mount(&[]);
    volume.add_loop(64);
    volume.shell("for n in $(seq 22); do fallocate -l 1M ~/disk2/$n; done").exits(0);
    // Only the mount table tells a dataset, so the command is shown one in which the source and a member are such.
    let forecast = |pool: &str| {
        let script = format!(
            r#"sed -E "\, $HOME/disk2 ,s, - ext4 [^ ]*, - zfs tank/films,; \, $HOME/disk[01] ,s, - ext4 [^ ]*, - zfs {pool}/member," \
            /proc/$$/mountinfo >~/table; mount --bind ~/table /proc/$$/mountinfo; exec "$0" import -n ~/disk2 ~/mnt"#
        );
        let mut command = Command::new("unshare");
        command
            .args(["-m", "--propagation=slave", "sh", "-ec", &script, common::BINARY])
            .env("HOME", &volume.home)
            .run()
    };
    forecast("other").says("will not fit");
    forecast("tank").says("It will fit");
    volume.shell("mkdir -p ~/disk2/.zfs/snapshot/daily").exits(0);
    forecast("tank").says("will not fit").says("has snapshots").says(".zfs: it belongs to the disk");
}

#[test]
fn a_forecast_can_be_overruled() {
    let volume = small_volume_and_source("ext4");
    // Room that was only set aside is counted, and is not copied.
    volume.shell("cd ~/disk3; for n in $(seq 20); do fallocate -l 8M $n; done").exits(0);
    import(&volume, &["disk3"]).arg("-n").exits(1).says("the volume would have no space for it");
    import(&volume, &["disk3"]).args(["-n", "--force"]).exits(1).says("the volume would have no space for it");
    import(&volume, &["disk3"]).exits(1).says("will not fit").says("--force");
    import(&volume, &["disk3"]).arg("--force").exits(0).says("warning: it will not fit").says("Moved 20 files");
}

#[test]
fn a_file_that_only_looks_like_its_copy_is_counted() {
    let volume = Scratch::mounted(3);
    volume.shell("mkdir ~/old; head -c 1M /dev/urandom >a; cp -a a ~/old; chmod 400 a").exits(0);
    import(&volume, &["old"]).arg("-n").exits(0).says("with 1.0 MiB").says("has the name of another; both are kept");
}

#[test]
fn files_that_find_no_room_do_not_each_cost_a_commit() {
    let volume = small_volume_and_source("ext4");
    let script = r#"cd; for n in $(seq 40); do fallocate -l 4M disk3/$n; done
        strace -f -o trace -s 99 -e trace=write,writev,sendto,sendmsg "$0" import --force disk3 mnt"#;
    volume.leave_free(2 * MIB);
    volume.shell(script).arg(common::BINARY).exits(1).says("40 entries cannot be moved");
    let commits = fs::read_to_string(volume.home.join("trace")).unwrap().to_lowercase().matches("commit").count();
    assert!((1..20).contains(&commits), "{commits}");
}

#[test]
fn links_that_are_made_or_replaced_during_a_run_are_kept() {
    let mut volume = Scratch::mounted(3);
    volume.add_loop(16);
    let make = "echo 1 >disk3/a; echo 2 >disk3/b; ln -s ~/disk3/a disk3/latest";
    // ext4 gives the new link the inode number of the old one.
    let meanwhile = "rm disk3/latest; ln -s ~/disk3/b disk3/latest; ln disk3/a disk3/twin";
    let ran = import_stopped_at(&volume, ("symlinkat", 1), "disk3", make, meanwhile).exits(1);
    ran.says("latest stays where it is: it changed").says("a stays where it is: it was given another hard link");
    import(&volume, &["disk3"]).exits(0);
    assert_eq!(volume.shell("test a -ef twin; readlink latest").exits(0).out, "b\n");
}

#[test]
fn a_link_into_a_directory_that_cannot_be_made_yet_keeps_its_way() {
    let volume = Scratch::mounted(3);
    let script = r#"cd; mkdir -p old/d; echo inner >old/d/a; echo outer >old/a; ln -s d/a old/near; ln -s ~/old/d/a old/far
        strace -o /dev/null -e inject=mkdirat:error=EIO:when=1 "$0" import old mnt"#;
    volume.shell(script).arg(common::BINARY).exits(1).says("its directory could not be made");
    import(&volume, &["old"]).exits(0);
    assert_eq!(volume.shell("cat near far").exits(0).out, "inner\ninner\n");
}

#[test]
fn links_through_a_bind_mount_are_mended_and_those_into_a_union_are_named() {
    let mut volume = Scratch::mounted(3);
    volume.add_loop(16);
    let make = "cd; mkdir -p old/media bound; echo 1 | tee old/media/a disk3/a; mount --bind old/media bound
        ln -s ~/bound/a old/bound; ln -s ~/disk3/a old/pooled";
    volume.shell(make).exits(0);
    // Only the mount table tells a union, so the command is shown one in which `disk3` is such.
    let script = r#"sed "\, $HOME/disk3 ,s, - ext4 , - fuse.mergerfs ," /proc/$$/mountinfo >~/table
        mount --bind ~/table /proc/$$/mountinfo; exec "$0" import ~/old ~/mnt"#;
    let mut command = Command::new("unshare");
    command.args(["-m", "--propagation=slave", "sh", "-ec", script, common::BINARY]).env("HOME", &volume.home);
    command.exits(0).says("disk3/a leads into a union");
    assert_eq!(volume.shell("readlink bound").exits(0).out, "media/a\n");
}

#[test]
fn symbolic_links_are_mended_or_named_also_by_a_run_that_carries_on() {
    let make = r#"ln -s ~/a/tv/one earlier; cd; mkdir -p a/tv b/tv b/either outside a/lost+found; ln -s a alias
        echo one >a/tv/one; echo first >a/film; echo second >b/film; echo file >a/either; echo inner >b/either/inner
        echo out >outside/file; echo lost >a/lost+found/file; echo same >b/same; ln -s ~/b/same a/same
        cd b/tv; ln -s ~/a/tv/one absolute; ln -s ~/alias/tv/ aliased; ln -s ../../a/tv/one across; ln -s one merged
        ln -s ~/b/film renamed; ln -s ../film near; ln -s ../either/inner deep; ln -s ~/a/tv/one twice; ln twice ../again
        ln -s ~/outside/file far; ln -s ../../outside/file broken; ln -s ~/a/lost+found/file stays; ln -s ~/b/tv/loop loop"#;
    for kill in [None, Some(2), Some(14), Some(20), Some(26)] {
        let volume = Scratch::mounted(3);
        volume.shell(make).exits(0);
        let forecast = import(&volume, &["a", "b"]).arg("-n").exits(0).says("b/tv/absolute will be mended");
        let broken = Vec::from_iter(forecast.out.lines().filter(|line| line.starts_with("Broken link")));
        assert!(
            matches!(broken[..], [ours, theirs] if ours.contains("tv/broken") && theirs.contains("mnt/earlier")),
            "{broken:?}"
        );
        if let Some(nth) = kill {
            let mut killed = Command::new("strace");
            killed.args(["-o", "/dev/null", "-e", &format!("inject=unlinkat:signal=KILL:when={nth}"), common::BINARY]);
            killed.args(["import", "a", "b", "mnt"]).current_dir(&volume.home).exits(-1);
        }
        import(&volume, &["a", "b"]).exits(0).says("mnt/earlier");
        let read = "cd tv; cat absolute aliased/one across merged twice ../again renamed near deep far stays ../same*
            readlink absolute merged broken; ls .. . | grep conflict";
        let wanted = "one one one one one one second second inner out lost same same one one ../../outside/file \
            either.conflict1 film.conflict1 same.conflict1 ";
        assert_eq!(volume.shell(read).exits(0).out.replace('\n', " "), wanted, "{kill:?}");
    }
}

#[test]
fn the_dry_run_names_all_that_the_move_then_leaves() {
    let mut volume = Scratch::mounted(3);
    volume.add_loop(16);
    let make = "cd; mkdir old; echo other >old/busy; cd disk3; mkdir shut deep
        echo 1 | tee fine busy fixed log secret shut/file aquota.user quota.group deep/aquota.user
        chattr +i fixed shut aquota.user; chattr +a log; chmod 0 secret";
    volume.shell(make).exits(0);
    let _writer = fs::File::options().append(true).open(volume.home.join("disk3/busy")).unwrap();
    let staying = |flags: &[&str]| {
        let mut command = Command::new("setpriv");
        command.args(["--bounding-set=-dac_override,-dac_read_search", common::BINARY, "import"]).args(flags);
        let ran = command.args(["disk3", "old", "mnt"]).current_dir(&volume.home).exits(1);
        let ran = ran.says("aquota.user: it belongs to the disk").says("quota.group: it belongs to the disk");
        let paths =
            ran.err.lines().filter_map(|line| line.split_once(" stays where")?.0.split_once(volume.home.to_str()?));
        Vec::from_iter(BTreeSet::from_iter(paths.map(|(_, path)| path.to_owned()))).join(" ")
    };
    let wanted = "/disk3/busy /disk3/fixed /disk3/log /disk3/secret /disk3/shut/file /old/busy";
    assert_eq!([staying(&["-n"]), staying(&[])], [wanted; 2]);
    assert_eq!(volume.shell("find . -name '*quota*'").exits(0).out, "./deep/aquota.user\n");
}

#[test]
fn a_directory_that_was_made_ahead_takes_the_owner_and_mode_of_its_source() {
    require_root();
    let volume = Scratch::mounted(3);
    let make = r#"mkdir -p media/films used top; mkdir -m 700 laid private; echo 1 >used/file
        mkdir -m 2775 shared; chgrp 56 shared; mkdir -m 755 shared/inner
        for it in media/films laid used; do "$0" layout $it whole; done
        cd; mkdir -p old/media/films old/used old/laid old/private old/shared/inner other; echo 1 | tee old/media/films/a other/b
        chown -R 12:34 old other; chmod 2570 old/* old/media/films other; setfacl -d -m u:42:r old/laid
        touch -d @1000 old/media/films other"#;
    volume.shell(make).arg(common::BINARY).exits(0);
    let mut killed = Command::new("strace");
    killed.args([
        "-o",
        "/dev/null",
        "-e",
        "inject=fchmodat:signal=KILL:when=2",
        common::BINARY,
        "import",
        "old",
        "mnt",
    ]);
    killed.current_dir(&volume.home).exits(-1);
    import(&volume, &["old"]).exits(0).says("old/used joins").says("old/private joins");
    blrcfs("import").args(["other", "mnt/top"]).current_dir(&volume.home).exits(0);
    let look = r#"stat -c '%n %u:%g %a' . laid media media/films private top used; stat -c %Y media/films top
        stat -c %g shared shared/inner; getfacl -cn laid | grep 42; getfattr -Rd .; "$0" layout media/films"#;
    let wanted = ". 0:0 755\nlaid 12:34 2570\nmedia 12:34 2570\nmedia/films 12:34 2570\nprivate 0:0 700\n\
        top 12:34 2570\nused 0:0 755\n1000\n1000\n56\n34\ndefault:user:42:r--\nwhole\n";
    assert_eq!(volume.shell(look).arg(common::BINARY).exits(0).out, wanted);
}

#[test]
fn a_disk_that_stalls_and_is_set_aside_is_waited_for() {
    let volume = Scratch::on_loops(3, 64);
    volume.init(&["--code", "parity:n=3"]);
    volume.mount(&["-o", "disk_timeout=5s"]);
    let said = volume.home.join("said");
    let make = "exec 2>said; for n in 1 2 3; do head -c 2M /dev/urandom >old/$n; done; cp -r old wanted";
    let mut command =
        import_stopped_at(&volume, ("linkat", 1), "old", make, "until test -e frozen; do sleep 0.01; done");
    std::thread::scope(|scope| {
        let running = scope.spawn(|| command.run());
        wait_for("the first copy", || volume.mnt.join("1").exists());
        volume.loops[1].freeze(true);
        fs::write(volume.home.join("frozen"), "").unwrap();
        volume.wait_for_disk(1, &["failed"]);
        wait_for("it to wait", || fs::read_to_string(&said).unwrap().contains("waiting for disk 1 ("));
        assert_eq!(files_under(&volume.home.join("old")).len(), 3);
        volume.loops[1].freeze(false);
        assert_eq!(running.join().unwrap().says("Moved 3 files").code, 0);
    });
    let said = fs::read_to_string(&said).unwrap();
    assert!(said.contains("which does not answer") && !said.contains("has failed"), "{said}");
    volume.shell("diff -r . ~/wanted").exits(0);
}

/// Three data disks and an empty one, each with a member of a mounted volume on it.
struct Pool {
    volume: Scratch,
    tops: Vec<PathBuf>,
    /// The source, seed and length of each file.
    files: BTreeMap<String, (usize, u64, usize)>,
}

impl Pool {
    fn new(mib: usize, percent_full: usize, code: &[&str]) -> Pool {
        let (mut volume, mut files, mut rng) =
            (Scratch::on_loops(4, mib), BTreeMap::new(), fastrand::Rng::with_seed(1));
        let tops = volume.disks.clone();
        for (source, top) in tops[..3].iter().enumerate() {
            let room = nix::sys::statvfs::statvfs(top).unwrap();
            let mut left = (room.blocks_available() * room.fragment_size()) as usize / 100 * percent_full;
            while left > 0 {
                let len = if rng.u8(..8) == 0 { rng.usize(..6 * MIB) } else { rng.usize(..20_000) }.min(left);
                let (name, seed) = (format!("{}/{}", rng.u8(..5), files.len()), rng.u64(..));
                fs::create_dir_all(top.join(&name).parent().unwrap()).unwrap();
                fs::write(top.join(&name), random_bytes(seed, len)).unwrap();
                files.insert(name, (source, seed, len));
                left -= len;
            }
            Command::new("sync").arg("-f").arg(top).exits(0);
        }
        volume.disks = Vec::from_iter(tops.iter().map(|top| top.join("blrcfs")));
        volume.disks.iter().for_each(|member| fs::create_dir(member).unwrap());
        volume.init(code);
        volume.mount(&[]);
        Pool { volume, tops, files }
    }

    fn import(&self) -> Command {
        import(&self.volume, &self.tops[..3])
    }

    /// Checks that each file is whole in one place at least. Returns how many are still in their source.
    fn check(&self) -> usize {
        let is_in_source = |(name, &(source, seed, len)): (&String, &(usize, u64, usize))| {
            let [old, new] = [&self.tops[source], &self.volume.mnt].map(|top| fs::read(top.join(name)).ok());
            let wanted = random_bytes(seed, len);
            assert!(old.is_some() || new.is_some(), "{name} is lost");
            assert!(old.iter().chain(&new).all(|bytes| *bytes == wanted), "{name} is damaged");
            old.is_some()
        };
        self.files.iter().map(is_in_source).filter(|&is| is).count()
    }

    fn assert_moved(&self) {
        assert_eq!((self.check(), files_under(&self.volume.mnt).len()), (0, self.files.len()));
    }

    /// Kills the command, or its daemon too, or cuts the power of every disk as well.
    fn interrupt(&self, after: Duration, severity: u8) -> bool {
        let mut child = self.import().stdout(Stdio::null()).stderr(Stdio::null()).process_group(0).spawn().unwrap();
        let began = Instant::now();
        while began.elapsed() < after {
            if let Some(status) = child.try_wait().unwrap() {
                assert!(status.success(), "{status}");
                return false;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        if severity == 2 {
            kill(Pid::from_raw(child.id() as i32), Signal::SIGSTOP).unwrap();
            self.volume.signal(Signal::SIGSTOP);
            self.volume.loops.iter().for_each(|disk| disk.kill());
        }
        child.kill().unwrap();
        if severity > 0 {
            self.volume.crash();
        }
        child.wait().unwrap();
        for (disk, top) in self.volume.loops.iter().zip(&self.tops).filter(|_| severity == 2) {
            // While another mount namespace has it, the filesystem that was shut down comes back.
            wait_for("the disk to work", || {
                disk.unplug();
                disk.plug();
                fs::write(top.join("lost+found/probe"), "").is_ok()
            });
        }
        if severity > 0 {
            self.volume.mount(&[]);
        }
        true
    }
}

#[test]
fn the_room_that_each_file_leaves_takes_the_next() {
    // Disks this small keep a quarter in reserve.
    let pool = Pool::new(256, 70, &["--code", "parity:n=4"]);
    assert!(3 * pool.volume.free_bytes() < pool.files.values().map(|(.., len)| len).sum());
    pool.import().exits(0);
    pool.volume.remount(&[]);
    pool.assert_moved();
}

#[test]
fn a_large_file_goes_while_there_is_room_for_it_beside_its_source() {
    // The volume's room shrinks with each file, since these disks hold it twice.
    let mut volume = Scratch::on_loops(2, 128);
    volume.shell("cd; mkdir disk0/old disk0/blrcfs disk1/blrcfs").exits(0);
    let old = volume.disks[0].join("old");
    (0..48).for_each(|name| fs::write(old.join(name.to_string()), vec![1; MIB]).unwrap());
    // The volume can have three quarters of what is then free, and later 12 MiB less.
    let room = nix::sys::statvfs::statvfs(&old).unwrap();
    fs::write(old.join("last"), vec![2; (room.blocks_available() * room.fragment_size()) as usize * 35 / 100]).unwrap();
    volume.disks.iter_mut().for_each(|disk| disk.push("blrcfs"));
    volume.init(&["--code", "mirror:n=2"]);
    volume.mount(&[]);
    import(&volume, &[old]).exits(0).says("Moved 49 files");
}

#[test]
fn what_will_not_fit_is_refused_before_anything_moves() {
    let pool = Pool::new(64, 80, &["--code", "mirror:n=4"]);
    pool.import().arg("--dry-run").exits(1).says("it will not fit");
    pool.import().exits(1).says("moved nothing");
    assert_eq!(pool.check(), pool.files.len());
}

#[test]
fn kills_and_power_cuts_leave_a_whole_copy_and_the_next_run_carries_on() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let first = number("IMPORT_SEED").unwrap_or(1);
    for seed in first..first + number("IMPORT_ROUNDS").unwrap_or(1) {
        println!("IMPORT_SEED={seed}");
        let (pool, mut rng) = (Pool::new(96, 60, &["--code", "parity:n=4"]), fastrand::Rng::with_seed(seed));
        let mut patience = 100;
        for severity in [2, 0, 2, 1].into_iter().cycle() {
            let left = pool.check();
            if !pool.interrupt(Duration::from_millis(rng.u64(..patience)), severity) {
                break;
            }
            println!("interrupted with severity {severity} and {left} files left");
            patience += 40;
        }
        pool.assert_moved();
    }
}
