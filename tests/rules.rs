//! The rules of a folder on real mounts, used through ordinary programs.

mod common;

use std::process::Command;

use common::{MIB, Run, Scratch, blrcfs, random_bytes, wait_for};
use serde_json::{Value, json};

const AS_STRANGER: &str = "setpriv --reuid 4321 --regid 4321 --clear-groups";
/// Reads a mapping of the first file, and then stores a byte in each page of twenty sparse files of 3 MiB.
const STORES: &str = "import mmap, os
def mapping(name, size):
    os.ftruncate(fd := os.open(f'capped/{name}', os.O_RDWR | os.O_CREAT), size)
    return mmap.mmap(fd, size)
print(mapping('text', 100 << 20)[:6 << 20].count(0), 'zeros', flush=True)
for pages in [mapping(name, 3 << 20) for name in range(20)]:
    pages[::4096] = b'x' * 768";

fn set(volume: &Scratch, dir: &str, rules: &str) -> Command {
    std::fs::create_dir_all(volume.mnt.join(dir)).unwrap();
    let mut command = blrcfs("set");
    command.arg(volume.mnt.join(dir)).args(rules.split(' '));
    command
}

fn get(volume: &Scratch, path: &str) -> Value {
    blrcfs("get").arg("--json").arg(volume.mnt.join(path)).exits(0).json()
}

fn snapshot(volume: &Scratch, verb: &str, words: &str) -> Command {
    let mut command = blrcfs("snapshot");
    command.arg(verb).arg(&volume.mnt).args(words.split_whitespace());
    command
}

fn used(volume: &Scratch) -> usize {
    volume.status()["space"]["used_bytes"].as_u64().unwrap() as usize
}

fn text(len: usize) -> Vec<u8> {
    (0..)
        .flat_map(|line: u64| format!("line {line}, of square {}\n", line * line % 977).into_bytes())
        .take(len)
        .collect()
}

#[test]
fn rules_are_inherited_shown_with_their_origins_and_changed_only_by_the_owner() {
    let volume = Scratch::mounted(4);
    set(&volume, "a", "limit=1G Compression=ZSTD:9 backup=off").exits(0);
    set(&volume, "a/b", "compression=off layout=whole").exits(0);
    volume.remount(&[]);
    let (found, a) = (get(&volume, "a/b"), volume.mnt.join("a"));
    let rules = ["limit", "snapshots", "backup", "compression", "layout"].map(|name| &found[name]);
    assert_eq!(json!(rules), json!([1 << 30, "on", "off", "off", "whole"]));
    assert_eq!(json!([found["from"]["limit"], found["from"]["snapshots"]]), json!([a, null]));
    blrcfs("layout").arg(a.join("b")).exits(0).says("whole");
    set(&volume, "a/b", "compression=inherit").exits(0).says("zstd:9");
    set(&volume, "a", "limit=none").exits(0);
    assert_eq!(json!([get(&volume, "a/b")["limit"], get(&volume, "a/b")["used_bytes"]]), json!([null, null]));

    set(&volume, "a", "quota=1G").exits(2).says("choose from limit");
    set(&volume, "a", "limit=1G limit=2G").exits(2).says("twice");
    volume.shell("touch file; blrcfs set file limit=1G").exits(1).says("only a directory");
    volume.shell(&format!("{AS_STRANGER} blrcfs set a limit=1G")).exits(1).says("only root");
    volume.shell(&format!("{AS_STRANGER} blrcfs get a")).exits(0).says("zstd:9");
}

#[test]
fn limits_nest_count_a_file_once_and_stop_writes_reservations_links_and_moves() {
    let volume = Scratch::mounted(4);
    volume
        .shell(
            "mkdir -p outer/inner tree/deep; head -c 6M /dev/urandom >outer/inner/six; ln outer/inner/six outer/again",
        )
        .exits(0);
    set(&volume, "outer", "limit=10M").exits(0).says("6.0 MiB used");
    set(&volume, "outer/inner", "limit=20M").exits(0);
    volume.shell("df --output=size,used,avail -m outer/inner | tail -1 | xargs").exits(0).says("20 6 4");
    volume.write("tree/deep/five", &random_bytes(1, 5 * MIB));
    let refused = [
        "fallocate -l 5M outer/inner/new",
        "ln tree/deep/five outer",
        "mv tree/deep/five outer",
        "mv tree outer/inner",
    ];
    for script in refused.into_iter().chain(["dd if=tree/deep/five of=outer/inner/new bs=64k"]) {
        volume.shell(script).exits(1).says("quota exceeded");
    }
    volume.command("status").exits(0).says("NEARLY FULL").says("blrcfs set");
    volume.command("status").arg("--prometheus").exits(0).says("blrcfs_folder_nearly_full");
    wait_for("the event", || volume.status()["events"].to_string().contains("limit-near"));

    set(&volume, "outer", "limit=1M").exits(0).says("over its limit");
    volume
        .shell(
            "dd if=/dev/zero of=outer/again bs=1M count=6 conv=notrunc; mv outer/again outer/inner; rm outer/inner/new",
        )
        .exits(0);
    set(&volume, "outer", "limit=10M").exits(0);
    volume
        .shell(
            "exec 3<outer/inner/six; rm outer/inner/*; inode=$(stat -c %i tree); mv tree outer/inner
        test $inode = $(stat -c %i outer/inner/tree); sync .",
        )
        .exits(0);
    volume.crash();
    volume.mount(&[]);
    assert_eq!(
        ["outer", "outer/inner/tree/deep/five"].map(|path| get(&volume, path)["used_bytes"].clone()),
        [5 * MIB; 2]
    );
}

#[test]
fn mappings_cannot_fill_sparse_files_past_a_limit() {
    let volume = Scratch::mounted(4);
    set(&volume, "capped", "limit=10M compression=on").exits(0);
    volume.write("capped/text", &text(6 * MIB));
    volume.shell("python3 -c \"$0\" || test $? = 135").arg(STORES).exits(0).says("0 zeros");
    let used_bytes = get(&volume, "capped")["used_bytes"].as_u64().unwrap() as usize;
    assert!((7 * MIB..=10 * MIB).contains(&used_bytes), "{used_bytes}");
}

#[test]
fn a_stranger_sees_limits_without_the_names_of_private_folders() {
    let volume = Scratch::mounted(4);
    set(&volume, "home/secret", "limit=1K").exits(0);
    set(&volume, "public", "limit=1G").exits(0);
    volume.shell("chmod 700 home; head -c 1000 /dev/zero >home/secret/file").exits(0);
    wait_for("the event", || volume.status()["events"].to_string().contains("/home/secret"));
    let seen = volume.shell(&format!("{AS_STRANGER} blrcfs status --json .")).exits(0).says("/public");
    assert!(!seen.out.contains("secret"), "{}", seen.out);
}

#[test]
fn snapshots_leave_out_a_folder_but_for_links_and_exceptions_and_keep_what_they_have() {
    let volume = Scratch::mounted(4);
    volume.shell("mkdir -p downloads/tv/keep library; echo old >downloads/early").exits(0);
    snapshot(&volume, "create", "before").exits(0);
    set(&volume, "downloads", "snapshots=off").exits(0);
    set(&volume, "downloads/tv/keep", "snapshots=on").exits(0);
    let churn = "cd downloads; echo new >early; echo kept >tv/keep/note; echo film >tv/film; ln tv/film ../library
        mkdir parts; head -c 9M /dev/urandom >parts/one";
    volume.shell(churn).exits(0);
    snapshot(&volume, "create", "after").exits(0);
    volume.shell("rm -r downloads/* library/film").exits(0);
    volume.remount(&[]);
    let listing = "cd .blrcfs/snapshots; find * -type f -printf '%p %n ' -exec cat {} ';' | sort | xargs
        test ! -e after/downloads/early; test ! -e after/downloads/parts";
    let wanted = "after/downloads/tv/keep/note 1 kept after/library/film 1 film before/downloads/early 1 old\n";
    assert_eq!(volume.shell(listing).exits(0).out, wanted);
    assert!(used(&volume) < MIB);
}

#[test]
fn data_is_compressed_however_it_is_written_and_keeps_its_size_and_times() {
    let (volume, data) = (Scratch::mounted(4), text(4 * MIB));
    std::fs::write(volume.home.join("text"), &data).unwrap();
    volume.shell("mkdir logs; cp ~/text logs/earlier").exits(0);
    set(&volume, "logs", "compression=on").exits(0);
    let writes = "cd logs; cp ~/text large; dd if=$HOME/text of=drips bs=1000; fallocate -l 4M reserved
        dd if=$HOME/text of=reserved bs=4k conv=notrunc; dd if=$HOME/text of=odd bs=100001; cp --reflink=auto large clone
        python3 -c \"import mmap, os, sys; fd = os.open('mapped', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 4 << 20)
mmap.mmap(fd, 0).write(sys.stdin.buffer.read())\" <~/text";
    volume.shell(writes).exits(0);
    let describe = || volume.shell("stat -c '%n %s %b %y %z' logs/*").exits(0).out;
    let before = describe();
    wait_for("all but the earlier file to shrink", || used(&volume) < 8 * MIB);
    snapshot(&volume, "create", "a").exits(0);
    blrcfs("defrag").arg(volume.mnt.join("logs")).exits(0);
    assert_eq!(snapshot(&volume, "diff", "a").exits(0).out, "");
    snapshot(&volume, "delete", "a").exits(0);
    wait_for("that one too", || used(&volume) < 4 * MIB);
    assert!(get(&volume, "logs")["saved_bytes"].as_u64().unwrap() > 24 << 20);
    assert_eq!(get(&volume, "logs")["saved_bytes"], volume.status()["space"]["saved_bytes"]);
    volume.unmount();
    volume.take_away(1);
    volume.mount(&[]);
    for name in ["earlier", "large", "drips", "reserved", "odd", "clone", "mapped"] {
        volume.expect(format!("logs/{name}"), &data);
    }
    assert!(before == describe() && before.matches(" 4194304 8192 ").count() == 7, "{before}");
}

#[test]
fn a_reservation_over_compressed_data_takes_noise_on_a_full_volume() {
    let (volume, noise) = (Scratch::on_loops(4, 64), random_bytes(2, 8 * MIB));
    volume.init(&[]);
    volume.mount(&[]);
    set(&volume, "db", "compression=on").exits(0);
    std::fs::write(volume.home.join("noise"), &noise).unwrap();
    ["db/reserved", "db/plain"].iter().for_each(|name| volume.write(name, &text(8 * MIB)));
    volume.shell("fallocate -l 8M db/reserved").exits(0);
    volume.leave_free(0);
    volume.shell("dd if=$HOME/noise of=db/plain bs=1M conv=notrunc").exits(1).says("No space");
    volume.shell("dd if=$HOME/noise of=db/reserved bs=100k conv=notrunc").exits(0);
    volume.remount(&[]);
    volume.expect("db/reserved", &noise);
}

#[test]
fn snapshots_are_priced_together_and_status_names_those_that_free_room() {
    let volume = Scratch::on_loops(4, 64);
    volume.init(&[]);
    volume.mount(&[]);
    snapshot(&volume, "create", "empty").exits(0);
    volume.write("film", &random_bytes(3, 20 * MIB));
    ["a", "b", "c"].iter().for_each(|name| drop(snapshot(&volume, "create", name).exits(0)));
    volume.shell("rm film").exits(0);
    snapshot(&volume, "create", "later").exits(0);
    let listed = snapshot(&volume, "list", "--json").exits(0).json();
    let column = |name: &str| Vec::from_iter((0..5).map(|row| listed["snapshots"][row][name].as_u64().unwrap() >> 20));
    let columns = ["added_bytes", "held_bytes", "with_older_bytes"].map(column);
    assert_eq!(columns, [[0, 20, 0, 0, 0], [0; 5], [0, 0, 0, 20, 20]]);

    volume.leave_free(MIB);
    assert_eq!(volume.status()["snapshots_to_delete"], json!(["a", "b", "c"]));
    snapshot(&volume, "hold", "b").exits(0);
    volume.command("status").exits(0).says("snapshot list");
    snapshot(&volume, "delete", "a b c").exits(1).says("is held");
    snapshot(&volume, "delete", "a nonsense").exits(1).says("no snapshot named nonsense");
    let priced = snapshot(&volume, "delete", "--dry-run --json --through c").exits(0).json();
    assert_eq!(priced, json!({"snapshots": ["empty", "a", "c"], "freed_bytes": 0}));
    snapshot(&volume, "release", "b").exits(0);
    volume.shell("eval \"$(blrcfs status . | sed -n 's/^Next: .*: blrcfs/blrcfs/p')\"").exits(0).says("20.0 MiB");
    wait_for("the room", || volume.free_bytes() > 20 * MIB);
    assert_eq!(volume.status()["snapshots"], 2);
}
