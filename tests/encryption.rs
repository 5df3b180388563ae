//! Encrypted volumes on real mounts, and the ways of giving a key.

mod common;

use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use common::{BINARY, MIB, Ran, Run, Scratch, blrcfs, files_under, wait_for};

const SECRETS: &str = "yes swordfish | head -c 2000000 >swordfish; setfattr -n user.swordfish -v swordfish swordfish
    blrcfs snapshot create . swordfish; echo swordfish >small; sync small";

fn key_file(volume: &Scratch, name: &str, text: &str) -> String {
    std::fs::write(volume.home.join(name), text).unwrap();
    volume.home.join(name).to_str().unwrap().into()
}

fn try_mount(volume: &Scratch, options: &str) -> Command {
    let mut command = blrcfs("mount");
    command.args(["-o", options]).args(&volume.disks).arg(&volume.mnt);
    command
}

fn recovery_key(ran: &Ran) -> &str {
    ran.out.lines().find_map(|line| line.strip_prefix("Recovery key: ")).expect("a recovery key")
}

fn files_with_secrets(dirs: &[PathBuf]) -> Vec<PathBuf> {
    let has_secret = |file: &PathBuf| std::fs::read(file).unwrap().windows(9).any(|bytes| bytes == b"swordfish");
    dirs.iter().flat_map(|dir| files_under(dir)).filter(has_secret).collect()
}

#[test]
fn a_volume_is_locked_without_its_key_and_opens_with_each_kind() {
    let volume = Scratch::new(3);
    let key = key_file(&volume, "key", "correct horse\n");
    let made = volume.init(&["--encrypt", "--key-file", &key]);
    volume.mount(&["-o", &format!("key_file={key},io=mmap")]);
    volume.shell(SECRETS).exits(0);
    volume.keep("film", 1, 9 * MIB);
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", volume.pid())).unwrap();
    assert!(limits.lines().any(|line| line.split_whitespace().eq(["Max", "core", "file", "size", "0", "0", "bytes"])));
    volume.crash();
    assert_eq!(files_with_secrets(&volume.disks), [""; 0].map(PathBuf::from));

    try_mount(&volume, "rw").exits(1).says("no key was given");
    for (text, complaint) in [("wrong", "does not open"), ("\n", "empty"), (&"x".repeat(9000), "too long")] {
        try_mount(&volume, &format!("key_file={}", key_file(&volume, "bad", text))).exits(1).says(complaint);
    }
    try_mount(&volume, "key_command=exit 3").exits(1).says("it failed");
    blrcfs("status").args(&volume.disks).exits(0).says("locked");
    assert_eq!(blrcfs("find").arg("--json").arg(&volume.home).exits(0).json()["volumes"][0]["locked"], true);
    let status = blrcfs("status").args(["--json", "--key-file", &key]).args(&volume.disks).exits(0).json();
    assert_eq!(
        [&status["locked"], &status["encrypted"], &status["snapshots"]].map(ToString::to_string),
        ["false", "true", "1"]
    );
    blrcfs("scrub").args(["--key-file", &key]).args(&volume.disks).exits(0);
    blrcfs("recover").args(["--key-file", &key]).args(&volume.disks).exits(0).says("nothing was changed");

    let saved_by_notepad = key_file(&volume, "notepad", "\u{feff}correct horse\r\n");
    let copied = key_file(&volume, "recovery", &format!(" {} \n", recovery_key(&made).to_uppercase()));
    for option in
        [format!("key_file={saved_by_notepad}"), format!("key_file={copied}"), format!("key_command=cat {key}")]
    {
        volume.mount(&["-o", &option]);
        volume.verify();
        volume.unmount();
    }
    volume.mount_with(
        blrcfs("mount")
            .args(["-f", "-o", &format!("ro,salvage,key_file={key}")])
            .arg(&volume.disks[0])
            .arg(&volume.mnt),
    );
    volume.shell("test -f film").exits(0);
}

#[test]
fn a_volume_in_use_is_encrypted_and_its_key_is_changed() {
    let volume = Scratch::new(3);
    let (old, new) = (key_file(&volume, "old", "correct horse"), key_file(&volume, "new", "battery staple"));
    let cache = volume.home.join("cache");
    volume.start(&[], &["-o", &format!("catalog_cache={}", cache.display())], 8);
    volume.shell(SECRETS).exits(0);
    volume.shell("echo key >key; blrcfs encrypt --key-file key .").exits(1).says("inside the volume");
    volume.command("encrypt").exits(1).says("--key-file");
    blrcfs("key").arg("list").arg(&volume.mnt).exits(1).says("not encrypted");
    volume.command("encrypt").args(["--key-file", &old]).exits(0).says("Recovery key").says("free blocks");
    assert_eq!(volume.status()["encrypted"], true);
    assert_eq!(files_with_secrets(&[&volume.disks[..], &[cache]].concat()), [""; 0].map(PathBuf::from));

    let key = |words: &[&str]| {
        let mut command = blrcfs("key");
        command.arg(words[0]).arg(&volume.mnt).args(&words[1..]);
        command
    };
    key(&["add", "--key-file", &new, "--new-key-file", &new]).exits(1).says("does not open");
    key(&["add", "--key-file", &old, "--new-key-file", &new]).exits(0).says("slot 2");
    key(&["list"]).exits(0).says("recovery key");
    ["0", "1"].iter().for_each(|slot| _ = key(&["remove", slot]).exits(0));
    key(&["remove", "2"]).exits(1).says("last way");
    volume.unmount();
    try_mount(&volume, &format!("key_file={old}")).exits(1).says("does not open");
    volume.mount(&["-o", &format!("key_file={new}")]);
    volume.verify();
}

/// Types each answer once its question has come. Returns all that the terminal showed.
fn on_a_terminal(words: &str, answers: &[(&str, &str)]) -> String {
    let mut command = Command::new("timeout");
    command.args(["60", "script", "-qec", &format!("{BINARY} {words}"), "/dev/null"]).env_remove("NOTIFY_SOCKET");
    let mut terminal = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut screen, mut shown) = (terminal.stdout.take().unwrap(), String::new());
    for (question, answer) in answers {
        let mut line = Vec::new();
        while !line.ends_with(question.as_bytes()) {
            screen.read_exact(std::slice::from_mut(line.push_mut(0))).expect(question);
        }
        shown += &String::from_utf8_lossy(&line);
        writeln!(terminal.stdin.as_mut().unwrap(), "{answer}").unwrap();
    }
    screen.read_to_string(&mut shown).unwrap();
    terminal.wait().unwrap();
    shown
}

#[test]
fn a_passphrase_is_asked_for_twice_at_first_and_again_after_a_mistake() {
    let volume = Scratch::new(2);
    let disks = format!("{}/disk?", volume.home.display());
    let init =
        |second| on_a_terminal(&format!("init --encrypt {disks}"), &[("passphrase: ", "a horse"), ("again: ", second)]);
    assert!(init("a house").contains("the two differ") && init("a horse").contains("Recovery key"));
    let answers = [("mnt: ", "a house"), ("mnt: ", "a horse")];
    let shown = on_a_terminal(&format!("mount {disks} {}", volume.mnt.display()), &answers);
    assert!(shown.contains("does not open"), "{shown}");
    wait_for("the mount", || volume.is_mounted());
    volume.command("unmount").exits(0);
}
