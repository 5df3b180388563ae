//! The control channel of a daemon that the test has started: who may ask what, and how much.

mod common;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use common::*;
use nix::sys::signal::Signal;

/// The socket's name holds the volume's id.
fn address(volume: &Scratch) -> SocketAddr {
    let prefix = format!("@blrcfs/{}/", volume.status()["volume"].as_str().unwrap());
    let table = std::fs::read("/proc/net/unix").unwrap();
    let table = String::from_utf8_lossy(&table);
    let name = table.split_whitespace().find(|word| word.starts_with(&prefix));
    SocketAddr::from_abstract_name(&name.unwrap()[1..]).unwrap()
}

/// Gives whatever is answered before the daemon hangs up.
fn exchange(address: &SocketAddr, request: &[u8]) -> String {
    let mut stream = UnixStream::connect_addr(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let _ = stream.write_all(request).and_then(|()| stream.shutdown(Shutdown::Write));
    let mut reply = Vec::new();
    let _ = stream.read_to_end(&mut reply);
    String::from_utf8(reply).unwrap()
}

#[test]
fn a_stranger_may_see_the_status_and_do_nothing_else() {
    require_root();
    let volume = Scratch::mounted(2);
    // The build directory may be closed to others. `cp` keeps the copy from being open here
    // when another thread forks, which would make it busy.
    let binary = volume.home.join("blrcfs");
    Command::new("cp").arg(BINARY).arg(&binary).exits(0);
    let stranger = |words: &[&str]| {
        let mut command = Command::new(&binary);
        command.uid(65534).gid(65534).current_dir(&volume.home).args(words).run()
    };
    assert_eq!(stranger(&["status", "mnt"]).code, 0);
    for words in [&["scrub", "mnt"][..], &["unmount", "--force", "mnt"], &["remove", "mnt", "0"], &["cancel", "mnt"]] {
        assert_eq!(stranger(words).says("only root").code, 1);
    }
    volume.unmount();
}

#[test]
fn every_mangled_request_is_answered_and_harms_nothing() {
    let volume = Scratch::new(3);
    volume.start(&[], &[], 1);
    let address = address(&volume);
    // These name no directory, so no change to them can lead the daemon to one.
    let samples = [
        r#""Status""#,
        r#""Pause""#,
        r#""Cancel""#,
        r#"{"Job":18446744073709551615}"#,
        r#"{"Remove":{"Index":64}}"#,
        r#"{"Replace":{"old":{"Index":99},"new":{"Unix":[]}}}"#,
        r#"{"Add":{"dirs":[],"spare":true}}"#,
        r#"{"Recode":{"spec":"x","n":64,"checks":[0,18446744073709551615]}}"#,
        r#"{"Recode":{"spec":"","n":3,"checks":[1,2,48]}}"#,
    ];
    let mut understood = 0;
    for seed in 0..1000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut request = rng.choice(samples).unwrap().as_bytes().to_vec();
        for _ in 0..rng.usize(..3) {
            let at = rng.usize(..request.len());
            match rng.u8(..4) {
                0 => request[at] = rng.u8(..),
                1 => request.insert(at, rng.choice(*b"[{\",-09").unwrap()),
                _ if request[at].is_ascii_digit() => request[at] = rng.u8(b'0'..=b'9'),
                _ => {}
            }
        }
        request.push(b'\n');
        let reply = exchange(&address, &request);
        assert!(serde_json::from_str::<serde_json::Value>(&reply).is_ok(), "seed {seed}: {reply:?}");
        understood += usize::from(!reply.contains("cannot read the request"));
    }
    assert!((300..900).contains(&understood), "{understood} understood");
    volume.verify_healed(&[0]);
}

#[test]
fn a_request_that_is_too_long_or_never_ends_is_cut_off() {
    let volume = Scratch::mounted(2);
    let address = address(&volume);
    assert!(exchange(&address, &vec![b' '; 2 * MIB]).contains("longer than"));
    let silent = [(); 8].map(|()| UnixStream::connect_addr(&address).unwrap());
    volume.command("status").exits(0);
    for mut stream in silent {
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    volume.unmount();
}

fn device(volume: &Scratch) -> u64 {
    volume.mnt.metadata().unwrap().dev()
}

#[test]
fn a_daemon_that_has_lost_its_mount_is_not_taken_for_the_next() {
    require_root();
    let pair = [Scratch::mounted(2), Scratch::mounted(2)];
    let ids = pair.each_ref().map(|volume| volume.status()["volume"].clone());
    pair.iter().for_each(Scratch::unmount);
    for (last, next) in [(0, 1), (1, 0)] {
        // Any other mount on this machine may get the number first.
        wait_for("a device number to pass on", || {
            pair[last].mount(&[]);
            let number = device(&pair[last]);
            pair[last].signal(Signal::SIGSTOP);
            nix::mount::umount(&pair[last].mnt).unwrap();
            pair[next].mount(&[]);
            let has_passed_on = device(&pair[next]) == number;
            assert_eq!(pair[next].status()["volume"], ids[next]);
            pair[last].signal(Signal::SIGCONT);
            assert_eq!(pair[last].wait(), 0);
            pair[next].unmount();
            has_passed_on
        });
    }
}

#[test]
fn a_daemon_that_says_its_mount_has_gone_is_asked_nothing_more() {
    let volume = Scratch::mounted(2);
    assert_eq!(exchange(&address(&volume), b"\"HasMount\"\n"), "{\"HasMount\":true}\n");
    let (major, minor) = (nix::sys::stat::major(device(&volume)), nix::sys::stat::minor(device(&volume)));
    volume.crash();
    let name = format!("blrcfs/last/{major}:{minor}/{}", std::process::id());
    let address = SocketAddr::from_abstract_name(name).unwrap();
    let listener = UnixListener::bind_addr(&address).unwrap();
    let last = std::thread::spawn(move || {
        let answer = |mut peer: UnixStream| {
            let request = BufReader::new(&peer).lines().next()?.unwrap();
            let _ = peer.write_all(b"{\"HasMount\":false}\n");
            Some(request)
        };
        let requests = listener.incoming().flatten().filter_map(answer);
        requests.take_while(|request| request != "end").collect::<Vec<_>>()
    });
    let ran = volume.command("status").run();
    exchange(&address, b"end\n");
    let mut requests = last.join().unwrap();
    requests.dedup();
    assert_eq!(requests, ["\"HasMount\""]);
    ran.says("has died");
}
