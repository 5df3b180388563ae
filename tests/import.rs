//! `import` on real mounts. Set `IMPORT_ROUNDS` for more kills and power cuts, and `IMPORT_SEED` to replay them.

mod common;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use common::{MIB, Run, Scratch, blrcfs, files_under, random_bytes, require_root, wait_for};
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
    let race = format!(
        r#"cd; mkdir old; {make}
        strace -f -o trace -e trace=mkdirat -e inject=mkdirat:signal=STOP:when=1 "$0" import old mnt & first=$!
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
