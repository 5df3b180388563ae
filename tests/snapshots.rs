//! Snapshots on real mounts, used through ordinary programs.

mod common;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use common::{MIB, Run, Scratch, blrcfs, random_bytes, wait_for};

/// A tree with every kind of file and attribute.
const ASSORTED: &str = "mkdir -p tree/deep/er tree/empty; cd tree; echo one >deep/er/linked; ln deep/er/linked other
    truncate -s 9M sparse; echo end >>sparse; ln -s nowhere link; mkfifo pipe; mknod null c 1 3
    echo secret >private; chown -h 1234:99 private link pipe deep; chmod 600 private; printf x >\"$(printf 'odd\\377\\nname')\"
    echo run >setid; chown 7:7 setid; chmod 6755 setid; setfattr -n user.tag -v blue sparse deep; setfattr -hn trusted.t -v 1 link
    setfacl -m u:55:r sparse; setfacl -dm u:56:rx deep; touch -hd 2001-02-03T04:05:06.789 link sparse deep/er deep .";
/// Prints all of that for the current directory.
const DESCRIBE: &str =
    "find . -printf '%p %y %m %U:%G %s %b %n %T@ %l\\n' | sort; find . -type f -exec cksum {} + | sort
    find . -print0 | sort -z | xargs -0 getfattr -hdm -";

/// With paths, saves their file handles. Without, opens those, and prints where each leads and what is in it.
const HANDLES: &str = "import ctypes, os, pickle, sys
libc, store = ctypes.CDLL(None, use_errno=True), os.environ['HOME'] + '/handles'
def handle(path):
    found = ctypes.create_string_buffer((128).to_bytes(4, sys.byteorder), 136)
    assert libc.name_to_handle_at(-100, path.encode(), found, ctypes.byref(ctypes.c_int()), 0) == 0
    return found.raw
if sys.argv[1:]:
    sys.exit(pickle.dump([handle(path) for path in sys.argv[1:]], open(store, 'wb', 0)))
for saved in pickle.load(open(store, 'rb')):
    fd = libc.open_by_handle_at(os.open('.', 0), saved, 0)
    if fd < 0:
        print(os.strerror(ctypes.get_errno()))
    else:
        print(os.path.relpath(os.readlink(f'/proc/self/fd/{fd}')), *os.listdir(fd))";
const AS_STRANGER: &str = "setpriv --reuid 4321 --regid 4321 --clear-groups";

fn snapshot(volume: &Scratch, verb: &str) -> Command {
    let mut command = blrcfs("snapshot");
    command.arg(verb).arg(&volume.mnt);
    command
}

fn output(volume: &Scratch, script: &str) -> String {
    let output = volume.shell(script).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

fn describe(volume: &Scratch, directory: &str) -> String {
    output(volume, &format!("cd {directory}; {DESCRIBE}"))
}

fn with_assorted_snapshot() -> (Scratch, String) {
    let volume = Scratch::mounted(4);
    volume.shell(ASSORTED).exits(0);
    snapshot(&volume, "create").arg("a").exits(0);
    let wanted = describe(&volume, "tree");
    (volume, wanted)
}

#[test]
fn a_snapshot_shows_everything_as_it_was_under_numbers_of_its_own_and_outlasts_a_kill() {
    let (volume, wanted) = with_assorted_snapshot();
    let number = |path: &str| volume.mnt.join(path).metadata().unwrap().ino();
    let numbers = [number("tree/other"), number(".blrcfs/snapshots/a/tree/other")];
    volume.shell("echo more >>tree/other; chmod 0 tree/sparse; rm -r tree/deep; : >tree/new").exits(0);
    assert_eq!(describe(&volume, ".blrcfs/snapshots/a/tree"), wanted);
    volume.crash();
    volume.mount(&[]);
    assert_eq!(describe(&volume, ".blrcfs/snapshots/a/tree"), wanted);
    assert!(numbers[0] != numbers[1] && numbers[1] == number(".blrcfs/snapshots/a/tree/deep/er/linked"));
    assert_eq!(
        output(&volume, "ls -A . .blrcfs .blrcfs/snapshots | tr '\\n' ' '"),
        ".: tree  .blrcfs: snapshots  .blrcfs/snapshots: a "
    );
    let as_stranger = format!("{AS_STRANGER} cat .blrcfs/snapshots/a/tree");
    volume.shell(&format!("{as_stranger}/other; ! {as_stranger}/private")).exits(0).says("Permission denied");
}

#[test]
fn not_even_root_can_change_one() {
    let (volume, wanted) = with_assorted_snapshot();
    let changes = [
        "echo x >>$s/other",
        "truncate -s0 $s/other",
        "rm $s/other",
        "rmdir $s/empty",
        "mkdir $s/new",
        "mv $s/other $s/renamed",
        "mv tree/other $s/other2",
        "ln $s/other linked",
        "chmod 777 $s/private",
        "touch $s",
        "chmod 700 .blrcfs/snapshots/a",
        "touch .blrcfs/snapshots",
        "setfattr -n user.x -v 1 $s/other",
        "chattr +i $s/other",
        "rmdir .blrcfs/snapshots/a",
        "mv .blrcfs/snapshots/a .blrcfs/snapshots/b",
        "mkdir .blrcfs/snapshots/b",
        "mv .blrcfs gone",
        "mv -T tree/empty .blrcfs",
    ];
    for change in changes {
        volume.shell(&format!("s=.blrcfs/snapshots/a/tree; {change}")).exits_any(&[1, 2]).says("Read-only file system");
    }
    assert_eq!(describe(&volume, ".blrcfs/snapshots/a/tree"), wanted);
}

#[test]
fn restore_brings_back_every_attribute_and_overwrites_only_by_force() {
    let (volume, wanted) = with_assorted_snapshot();
    let restore = |path: &str| {
        let mut command = snapshot(&volume, "restore");
        command.arg("a").arg(volume.mnt.join(path));
        command
    };
    volume.shell("rm -r tree; ! test -e tree; setfacl -dm u:99:rwx .").exits(0);
    restore("tree").exits(0);
    assert_eq!(describe(&volume, "tree"), wanted);
    restore("tree").exits(0).says("Restored 0 files");

    // As ransomware might, with the size and time kept.
    volume.shell("cd tree; cp -p setid ~/time; echo bad >setid; chmod 6755 setid; touch -r ~/time setid; rm -r deep; ln -s ~ deep").exits(0);
    restore("tree/setid").exits(1).says("--force");
    restore("tree/deep/er/linked").exits(1).says("in the way");
    volume.expect("tree/setid", b"bad\n");
    restore("tree").arg("--force").exits(0);
    assert_eq!(describe(&volume, "tree"), wanted);
    volume.shell("! test -e ~/er; chmod 777 . tree/empty").exits(0);
    restore("").exits(1).says("tree/empty exists, and differs");
    restore("").arg("--force").exits(0);
    assert_eq!(output(&volume, "stat -c %a . tree/empty"), "755\n755\n");
    volume.shell("mkdir other; mount --bind other tree/deep").exits(0);
    restore("tree").arg("--force").exits(1).says("something is mounted there");
    volume.shell("umount tree/deep; rmdir other").exits(0);
    volume.shell("rm -r tree").exits(0);
    restore("tree/deep/er/linked").exits(0);
    assert_eq!(output(&volume, "stat -c %u tree/deep; find tree -type f"), "1234\ntree/deep/er/linked\n");
    restore("absent").exits(1).says("has no");
    restore("../elsewhere").exits(1).says("is not under");
}

#[test]
fn restore_and_cp_share_data_and_the_room_comes_back() {
    let (volume, film) = (Scratch::mounted(4), random_bytes(1, 40 * MIB));
    volume.write("film", &film);
    volume.shell("ln film second; chattr +i film").exits(0);
    snapshot(&volume, "create").arg("a").exits(0);
    volume.shell("chattr -i film; rm film second").exits(0);
    wait_for("the file to be held", || volume.status()["space"]["snapshot_bytes"] == film.len());
    assert_eq!(snapshot(&volume, "list").arg("--json").exits(0).json()["snapshots"][0]["held_bytes"], film.len());
    snapshot(&volume, "restore").arg("a").arg(&volume.mnt).exits(0);
    volume.shell("cp .blrcfs/snapshots/a/film copy; test film -ef second; ! rm film; chattr -i film").exits(0);
    volume.expect("film", &film);
    assert_eq!(volume.status()["space"]["used_bytes"], film.len());
    volume.shell("rm film second copy").exits(0);
    snapshot(&volume, "delete").arg("a").exits(0);
    wait_for("the room", || volume.status()["space"]["used_bytes"] == 0);
    assert_eq!(output(&volume, "ls .blrcfs/snapshots; ! test -e .blrcfs/snapshots/a"), "");
}

#[test]
fn diff_lists_what_was_added_changed_and_removed() {
    let (volume, _) = with_assorted_snapshot();
    volume.shell("cd tree; echo more >>other; mv empty moved; rm pipe; mkdir -p new/er; chmod 700 deep; cat sparse >/dev/null").exits(0);
    snapshot(&volume, "create").arg("b").exits(0);
    let wanted = "changed /tree/deep/\nchanged /tree/deep/er/linked\nremoved /tree/empty/\nadded   /tree/moved/\n\
        added   /tree/new/\nadded   /tree/new/er/\nchanged /tree/other\nremoved /tree/pipe\n";
    for names in [&["a"][..], &["a", "b"]] {
        assert_eq!(String::from_utf8(snapshot(&volume, "diff").args(names).output().unwrap().stdout).unwrap(), wanted);
    }
    assert_eq!(snapshot(&volume, "diff").args(["b", "--json"]).exits(0).json()["changes"], serde_json::json!([]));
}

#[test]
fn bad_names_are_refused_and_leave_the_format_alone() {
    let volume = Scratch::mounted(4);
    for (name, words) in [("", "empty"), (".", "cannot"), ("..", "cannot"), ("a/b", "slash"), (&"n".repeat(256), "255")]
    {
        snapshot(&volume, "create").arg(name).exits(1).says(words);
    }
    assert_eq!(volume.status()["features"], serde_json::json!(["recovery"]));
    volume.shell("! test -e .blrcfs").exits(0);
    (0..2).for_each(|_| drop(snapshot(&volume, "create").exits(0)));
    snapshot(&volume, "create").arg("a").exits(0);
    snapshot(&volume, "create").arg("a").exits(1).says("already exists");
    ["delete", "diff"]
        .iter()
        .for_each(|verb| drop(snapshot(&volume, verb).arg("b").exits(1).says("no snapshot named b")));
    assert_eq!(output(&volume, "ls .blrcfs/snapshots | wc -l"), "3\n");
}

#[test]
fn a_full_volume_names_the_snapshot_to_delete_and_deletes_it() {
    let volume = Scratch::on_loops(4, 64);
    volume.init(&[]);
    volume.mount(&["-o", "snapshots=24 hourly, 7 daily"]);
    wait_for("the first turn", || volume.status()["snapshots"] == 1);
    volume.leave_free(MIB);
    let first = volume.status()["oldest_snapshot"].as_str().unwrap().to_owned();
    snapshot(&volume, "create").arg("a").exits(0);
    snapshot(&volume, "delete").arg(first).exits(0);
    let mappable = std::fs::File::options().read(true).write(true).open(volume.mnt.join("filler")).unwrap();
    snapshot(&volume, "create").arg("b").exits(0);
    snapshot(&volume, "delete").arg("b").exits(0);
    drop(mappable);
    volume.shell("rm filler; ! dd if=/dev/zero of=new bs=1M count=9").exits(0).says("No space");
    volume.command("status").exits(0).says("snapshots hold").says("blrcfs snapshot delete");
    snapshot(&volume, "delete").arg("a").exits(0);
    volume.write("new", &vec![1; 30 * MIB]);
}

#[test]
fn inode_numbers_are_distinct_and_fit_a_double_so_bsdtar_keeps_hard_links_apart() {
    let volume = Scratch::mounted(4);
    volume.shell("mkdir d; for n in 1 2 3 4 5; do echo $n >d/episode$n; ln d/episode$n seed$n; done").exits(0);
    ["a", "b"].iter().for_each(|name| drop(snapshot(&volume, "create").arg(name).exits(0)));
    let mut numbers = BTreeSet::new();
    let mut directories = vec![volume.mnt.clone(), volume.mnt.join(".blrcfs")];
    while let Some(directory) = directories.pop() {
        numbers.insert(directory.metadata().unwrap().ino());
        for entry in directory.read_dir().unwrap().map(Result::unwrap) {
            assert_eq!(std::os::unix::fs::DirEntryExt::ino(&entry), entry.metadata().unwrap().ino());
            numbers.insert(entry.metadata().unwrap().ino());
            directories.extend(entry.path().is_dir().then(|| entry.path()));
        }
    }
    assert!(numbers.len() == 3 * 7 + 2 && numbers.last() < Some(&(1 << 53)), "{numbers:?}");
    let unpack = "mkdir ~/out; bsdtar -cf - -C .blrcfs/snapshots/a . | bsdtar -xf - -C ~/out; cd ~/out
        test seed3 -ef d/episode3; cat d/* seed* | tr -d '\\n'";
    assert_eq!(output(&volume, unpack), "1234512345");
}

#[test]
fn handles_of_directories_in_a_snapshot_outlast_the_kernels_cache() {
    let volume = Scratch::mounted(4);
    std::fs::write(volume.home.join("handles.py"), HANDLES).unwrap();
    volume.shell("mkdir -p deep/er; : >deep/er/file").exits(0);
    snapshot(&volume, "create").arg("a").exits(0);
    let save = "s=.blrcfs/snapshots; python3 ~/handles.py $s/a/deep/er $s/a $s .blrcfs";
    let wanted = ".blrcfs/snapshots/a/deep/er file\n.blrcfs/snapshots/a deep\n.blrcfs/snapshots a\n.blrcfs snapshots\n";
    volume.shell(save).exits(0);
    // The kernel may or may not have the root's listing, and must never show `.blrcfs` in it.
    for before in ["", "ls >/dev/null;"] {
        volume.remount(&[]);
        assert_eq!(output(&volume, &format!("{before} python3 ~/handles.py")), wanted);
        assert_eq!(output(&volume, "ls -A; ls -A"), "deep\ndeep\n");
    }
    snapshot(&volume, "delete").arg("a").exits(0);
    snapshot(&volume, "create").arg("a").exits(0);
    volume.remount(&[]);
    assert!(output(&volume, "python3 ~/handles.py").starts_with(&"Stale file handle\n".repeat(2)));

    // In a real `.blrcfs`, it is `snapshots` that no listing has.
    let volume = Scratch::mounted(4);
    std::fs::write(volume.home.join("handles.py"), HANDLES).unwrap();
    volume.shell("mkdir .blrcfs").exits(0);
    snapshot(&volume, "create").arg("a").exits(0);
    volume.shell("python3 ~/handles.py .blrcfs/snapshots/a").exits(0);
    volume.remount(&[]);
    assert_eq!(output(&volume, "ls .blrcfs; python3 ~/handles.py; ls .blrcfs"), ".blrcfs/snapshots/a .blrcfs\n");
}

#[test]
fn a_snapshot_that_is_deleted_serves_those_who_use_it_and_then_frees_its_room() {
    let (volume, film) = (Scratch::mounted(4), random_bytes(1, 8 * MIB));
    volume.write("film", &film);
    volume.write("note", b"old");
    let names = ["opened", "entered", "listed", "read", "idle"];
    names.iter().for_each(|name| drop(snapshot(&volume, "create").arg(name).exits(0)));
    volume.shell("rm film note; ls -l .blrcfs/snapshots; cat .blrcfs/snapshots/read/note").exits(0);
    let folder = volume.mnt.join(".blrcfs/snapshots");
    let (mut file, listing) = (File::open(folder.join("opened/film")).unwrap(), folder.join("listed").read_dir());
    let mut backup = Command::new("sh");
    backup.args(["-c", "read go; cat note"]).current_dir(folder.join("entered"));
    let backup = backup.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let listed = snapshot(&volume, "list").arg("--json").exits(0).json();
    assert_eq!([0, 1, 2, 3, 4].map(|at| listed["snapshots"][at]["in_use"] == true), [true, true, true, true, false]);
    snapshot(&volume, "list").exits(0).says("In use");

    snapshot(&volume, "delete").arg("entered").exits(0).says(&format!("used by sh (process {})", backup.id()));
    ["opened", "listed"].iter().for_each(|name| drop(snapshot(&volume, "delete").arg(name).exits(0).says("used by")));
    ["read", "idle"].iter().for_each(|name| drop(snapshot(&volume, "delete").arg(name).exits(0).says("background")));
    assert_eq!((output(&volume, "ls .blrcfs/snapshots"), &volume.status()["snapshots"]), (String::new(), &0.into()));
    snapshot(&volume, "create").arg("opened").exits(0);
    assert_eq!(listing.unwrap().count(), 2);
    assert_eq!(backup.wait_with_output().unwrap().stdout, b"old");
    let mut read = Vec::new();
    file.read_to_end(&mut read).unwrap();
    assert!(read == film);
    drop(file);
    wait_for("the room", || volume.status()["space"]["used_bytes"] == 0);
}

#[test]
fn permissions_of_the_folders_are_enforced_and_outlast_a_kill() {
    let volume = Scratch::mounted(4);
    volume.write("keys", b"private");
    ["a", "deleted"].iter().for_each(|name| drop(snapshot(&volume, "create").arg(name).exits(0)));
    let read = format!("{AS_STRANGER} cat .blrcfs/snapshots/a/keys");
    let steps = [
        ("chmod 700 .blrcfs/snapshots", 1),
        ("setfacl -m u:4321:rx .blrcfs/snapshots", 0),
        ("chmod g-x .blrcfs/snapshots", 1),
        ("setfacl -b .blrcfs/snapshots; chown :4321 .blrcfs/snapshots; chmod 750 .blrcfs/snapshots", 0),
        ("setfacl -m u:4321:- .blrcfs", 1),
    ];
    volume.shell(&format!("{read}; {AS_STRANGER} chmod 777 .blrcfs/snapshots")).exits(1).says("not permitted");
    for (change, code) in steps {
        volume.shell(change).exits(0);
        volume.shell(&read).exits(code);
    }
    let (describe, reader) =
        ("getfacl -n .blrcfs .blrcfs/snapshots", File::open(volume.mnt.join(".blrcfs/snapshots/deleted/keys")));
    let wanted = output(&volume, describe);
    snapshot(&volume, "delete").arg("deleted").exits(0);
    volume.crash();
    drop(reader.unwrap());
    let mut audit = Command::new("/usr/bin/python3");
    audit.args(["-B", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/reader/main.py"), "--audit"]).args(&volume.disks);
    let listing = audit.exits(0).says("record x").says("record z0").says("record z2").out;
    volume.mount(&[]);
    assert_eq!((volume.list().exits(0).out, output(&volume, describe)), (listing, wanted));
    volume.shell(&read).exits(1).says("Permission denied");
    volume.shell("mkdir .blrcfs/snapshots/b").exits(1).says("Read-only");
    std::fs::copy(env!("CARGO_BIN_EXE_blrcfs"), volume.home.join("blrcfs")).unwrap();
    for command in ["list .", "diff . a", "restore . a keys"] {
        volume.shell(&format!("{AS_STRANGER} ~/blrcfs snapshot {command}")).exits(1).says("only root");
    }
}

#[test]
fn restoring_one_folder_keeps_its_hard_links_to_the_outside_or_says_why_not() {
    let volume = Scratch::mounted(4);
    let make = "mkdir -p media/deep torrents; for f in same moved changed gone locked; do
        echo $f >torrents/$f; ln torrents/$f media/$f; ln torrents/$f media/deep/$f; done; chattr +i torrents/locked";
    volume.shell(make).exits(0);
    snapshot(&volume, "create").arg("a").exits(0);
    let spoil = "chattr -i torrents/locked; rm -r media torrents/gone; chattr +i torrents/locked
        mv torrents/moved elsewhere; echo more >>torrents/changed";
    volume.shell(spoil).exits(0);
    let restore = |path: &str| snapshot(&volume, "restore").arg("a").arg(volume.mnt.join(path)).exits(0);
    let ran = restore("media").says("torrents/changed, which has changed").says("torrents/gone, which has");
    assert_eq!(ran.says("torrents/locked, which takes no more names").err.lines().count(), 3);
    let check = "test media/same -ef torrents/same; test media/moved -ef elsewhere
        for f in same moved changed gone locked; do test media/$f -ef media/deep/$f; grep -x $f media/$f; done
        test $(stat -c %h media/changed) = 2; chattr -i torrents/locked media/locked";
    volume.shell(check).exits(0);
    // The other name is now a copy from the snapshot, and no longer the inode that it had.
    assert_eq!(restore("torrents/gone").err, "");
    volume.shell("test torrents/gone -ef media/gone").exits(0);
}

#[test]
fn restore_sees_stores_to_a_mapping_and_prefers_a_link_that_stays() {
    let volume = Scratch::mounted(3);
    volume.shell("mkdir a b r z; echo old | tee a/f own r/3; echo four >r/4; ln a/f b/f; ln r/4 z/4").exits(0);
    snapshot(&volume, "create").arg("s").exits(0);
    let script = r#"rm a/f; mv r/4 r/3; /usr/bin/python3 -c 'import mmap, os, subprocess, sys
restore = "read go; $0 snapshot restore --force . s a; $0 snapshot restore --force . s own"
# It starts first, since a child that closed these files would write the stores back.
child = subprocess.Popen(["sh", "-ec", restore, sys.argv[1]], stdin=subprocess.PIPE)
maps = [mmap.mmap(os.open(name, os.O_RDWR), 0) for name in ["b/f", "own"]]
for it in maps:
    it[:3] = b"new"
child.communicate(b"go\n")
sys.exit(child.returncode)' "$0"
        "$0" snapshot restore --force . s r; test r/4 -ef z/4; cat a/f own b/f"#;
    assert!(volume.shell(script).arg(common::BINARY).exits(0).out.ends_with("old\nold\nnew\n"));
}

#[test]
fn a_bind_mount_holds_a_snapshot() {
    let volume = Scratch::mounted(3);
    volume.shell("mkdir d; echo old >d/f").exits(0);
    snapshot(&volume, "create").arg("s").exits(0);
    let script = r#"rm -r d; mkdir ~/bound; mount --bind .blrcfs/snapshots/s/d ~/bound; trap 'umount ~/bound' EXIT
        "$0" snapshot delete . s; sleep 1; grep old ~/bound/f"#;
    volume.shell(script).arg(common::BINARY).exits(0).says("the mount at");
}

#[test]
fn a_rollback_leaves_a_tree_exactly_as_it_was_and_can_be_undone() {
    let volume = Scratch::mounted(4);
    let more = "mkdir -p moved/inner gone/with; echo 1 >moved/inner/file; echo 2 >gone/with/file; echo 3 >swapped
        mkdir turned; echo 4 >turned/file; blrcfs set gone limit=1G";
    volume.shell(&format!("{ASSORTED}; {more}")).exits(0);
    let describe = || output(&volume, &format!("cd tree; {DESCRIBE}"));
    let (good, moved) = (describe(), output(&volume, "stat -c %i tree/moved/inner/file"));
    snapshot(&volume, "create").arg("good").exits(0);
    let harm = "echo stays >outside; cd tree; echo locked >other; mv private private.locked; chmod 777 deep; rm link swapped
        mkdir -p new/er swapped; echo pay >swapped/note; mv moved/inner new/er; mv moved new; echo pay >new/er/inner/note
        rm -r gone turned; echo file >turned; touch empty; chattr +i private.locked new/er";
    volume.shell(harm).exits(0);
    let ruined = describe();

    let ran = snapshot(&volume, "rollback").args(["good", "tree"]).exits(0);
    assert_eq!(describe(), good);
    assert_eq!(output(&volume, "stat -c %i tree/moved/inner/file"), moved, "a moved tree was copied");
    volume.shell("test -e outside; blrcfs get tree/gone").exits(0).says("1.0 GiB");
    volume.shell(ran.out.lines().next().unwrap().split_once("To undo this: ").unwrap().1).exits(0);
    assert_eq!(describe(), ruined);
    volume.shell("lsattr -d tree/new/er; chattr -i tree/private.locked tree/new/er").exits(0).says("-i-");
    assert_eq!(volume.status()["snapshots"], 3);
    snapshot(&volume, "rollback").args(["good", "outside"]).exits(1).says("has no");
}

#[test]
fn a_rollback_passes_limits_keeps_links_exact_and_leaves_alone_what_no_snapshot_has() {
    let volume = Scratch::mounted(4);
    let before = "mkdir downloads later capped; echo old >later/deleted; blrcfs set downloads snapshots=off
        head -c 2M /dev/urandom | tee ~/good >capped/file; echo only copy >downloads/done; echo film >downloads/seed
        ln downloads/seed film; echo twin >twin; cp -a twin clone; echo pair >pair; ln pair linked; echo old >log";
    volume.shell(before).exits(0);
    snapshot(&volume, "create").arg("good").exits(0);
    let since = "mkdir new; blrcfs set later snapshots=off; blrcfs set new snapshots=off; rm later/deleted
        for dir in downloads later new; do echo only copy >$dir/file; done; head -c 3M /dev/urandom >capped/file
        blrcfs set capped limit=1M; mv downloads/done .; mv film renamed; ln -f twin clone; rm linked; cp -a pair linked";
    volume.shell(since).exits(0);
    let while_open = "exec 3>>log; echo new >&3; blrcfs snapshot rollback . good .";
    volume.shell(while_open).exits(1).says("log is left, since a program has it open");
    snapshot(&volume, "rollback").arg("good").arg(&volume.mnt).exits(0).says("left alone");
    volume
        .shell("cmp ~/good capped/file; test film -ef downloads/seed -a pair -ef linked; ! test twin -ef clone")
        .exits(0);
    let wanted = "only copy\n".repeat(4) + "old\nold\n";
    assert_eq!(output(&volume, "cat downloads/file later/file new/file done later/deleted log"), wanted);
}
