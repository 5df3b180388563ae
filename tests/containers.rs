//! What containers and backup tools expect: flags, whiteouts and idmapped mounts.

mod common;

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Command, Stdio};

use common::*;
use nix::libc;

#[track_caller]
fn assert_each_is_refused(volume: &Scratch, scripts: &[&str]) {
    for script in scripts {
        let ran = volume.shell(script).run();
        assert!(ran.code != 0 && ran.err.contains("not permitted"), "`{script}`: {ran:?}");
    }
}

/// What neither flag allows to be done to the file `f`.
const ALTERATIONS: [&str; 13] = [
    "rm -f f",
    "mv f g",
    "mv other f",
    "ln f g",
    ": >f",
    "echo x 1<>f",
    "truncate -s 99 f",
    "fallocate -p -o 0 -l 2 f",
    "chmod 600 f",
    "chown 1 f",
    "touch -d 2001-01-01 f",
    "setfattr -n user.new f",
    "setfattr -x user.old f",
];

fn with_flagged_file(flag: &str) -> Scratch {
    require_root();
    let volume = Scratch::mounted(3);
    volume
        .shell(&format!("echo kept >f; : >other; setfattr -n user.old f; mkdir d; : >d/inside; chattr {flag} f d"))
        .exits(0);
    volume.remount(&[]);
    volume
}

#[test]
fn an_immutable_file_or_directory_resists_root() {
    let volume = with_flagged_file("+i");
    volume.shell("lsattr f").exits(0).says("----i----");
    assert_each_is_refused(&volume, &ALTERATIONS);
    assert_each_is_refused(
        &volume,
        &["echo x >>f", "touch f", ": >d/new", "mkdir d/new", "rm d/inside", "mv other d", "mv d e"],
    );
    volume.expect("f", b"kept\n");
    volume.shell("echo x >d/inside; cp -a f copy; rm copy; chattr -i f d; rm -r f d").exits(0);
}

#[test]
fn an_append_only_file_or_directory_only_grows() {
    let volume = with_flagged_file("+a");
    assert_each_is_refused(&volume, &ALTERATIONS);
    assert_each_is_refused(&volume, &["rm d/inside", "mv d/inside out", "mv other d/inside"]);
    volume.shell("echo more >>f; touch f; : >d/new; mv other d").exits(0);
    volume.expect("f", b"kept\nmore\n");
}

#[test]
fn a_flag_binds_files_that_were_open_already_and_takes_root_to_set() {
    let volume = with_flagged_file("+d");
    let file = File::options().write(true).open(volume.mnt.join("f")).unwrap();
    volume.shell("chattr +i f").exits(0);
    assert_eq!(file.write_at(b"x", 0).unwrap_err().raw_os_error(), Some(libc::EPERM));
    volume.shell(": >d/new; lsattr d/new").exits(0).says("-d-");
    volume.shell("chattr +c other").exits(1).says("not supported");
    assert_each_is_refused(&volume, &["chown 65534 other; setpriv --reuid 65534 chattr +i other"]);
}

#[test]
fn the_volume_can_be_the_upper_layer_of_an_overlay() {
    require_root();
    let volume = Scratch::mounted(3);
    let overlay = |script: &str| {
        let layers = "lowerdir=$HOME/lower,upperdir=$PWD/upper,workdir=$PWD/work";
        volume.shell(&format!(
            "mount -t overlay -o {layers} overlay ~/merged; trap 'cd /; umount ~/merged' EXIT; cd ~/merged; {script}"
        ))
    };
    volume
        .shell("mkdir upper work ~/lower ~/lower/dir ~/merged; cd ~/lower; touch deleted renamed changed dir/old")
        .exits(0);
    overlay("rm deleted; mv renamed new; echo x >>changed; rm -r dir; mkdir dir").exits(0);
    volume.remount(&[]);
    assert_eq!(overlay("ls -R . | xargs; cat changed").exits(0).out, ".: changed dir new ./dir:\nx\n");
    assert_eq!(volume.shell("stat -c '%F %t:%T' upper/renamed").exits(0).out, "character special file 0:0\n");
}

/// Needs Linux 6.12. The clone is never attached, and so goes with its descriptor.
#[test]
fn an_idmapped_mount_shifts_owners_both_ways() {
    require_root();
    let volume = Scratch::mounted(3);
    volume.shell("mkdir -m 777 home; : >home/file; chown 5:6 home/file").exits(0);
    let mut guest = Command::new("unshare").args(["-U", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
    let about = |name: &str| format!("/proc/{}/{name}", guest.id());
    wait_for("the namespace", || fs::read(about("comm")).is_ok_and(|name| name == b"cat\n"));
    ["uid_map", "gid_map"].iter().for_each(|map| fs::write(about(map), "0 100000 65536").unwrap());
    let users = File::open(about("ns/user")).unwrap();
    drop(guest.stdin.take());
    guest.wait().unwrap();

    let path = std::ffi::CString::new(volume.mnt.as_os_str().as_bytes()).unwrap();
    let attributes = [libc::MOUNT_ATTR_IDMAP, 0, 0, users.as_raw_fd() as u64];
    #[allow(unsafe_code)]
    // SAFETY: both calls only read their arguments, which outlive them, and the first gives a new descriptor.
    let clone = unsafe {
        let clone = libc::syscall(libc::SYS_open_tree, libc::AT_FDCWD, path.as_ptr(), libc::OPEN_TREE_CLONE);
        let outcome = libc::syscall(libc::SYS_mount_setattr, clone, c"".as_ptr(), libc::AT_EMPTY_PATH, &attributes, 32);
        assert_eq!(outcome, 0, "{}", std::io::Error::last_os_error());
        OwnedFd::from_raw_fd(clone as i32)
    };
    let mapped = format!("/proc/self/fd/{}/home", clone.as_raw_fd());
    let owner = |path: &std::path::Path| path.metadata().map(|about| (about.uid(), about.gid())).unwrap();
    assert_eq!(owner(format!("{mapped}/file").as_ref()), (100_005, 100_006));
    Command::new("setpriv")
        .args(["--reuid=100007", "--regid=100008", "--clear-groups", "touch", "new"])
        .current_dir(mapped)
        .exits(0);
    assert_eq!(owner(&volume.mnt.join("home/new")), (7, 8));
}
