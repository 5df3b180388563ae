//! Scratch volumes for the integration tests, on plain directories or on loop devices.
//!
//! A test that mounts must not hang the run or leave a mount behind. So each daemon is a child of
//! the test, and is killed when the test ends or runs out of time. That also frees any thread that
//! is stuck inside the mount.
#![allow(dead_code, unused_imports, reason = "each test binary uses its own share of this")]

mod contents;
mod disk;
mod fixtures;
mod run;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

pub use contents::{EIGHT, in_both_io_modes, rot, shards};
pub use disk::LoopDisk;
pub use fixtures::assert_same_listing;
pub use run::{BINARY, Ran, Run, blrcfs, wait_for};

pub const MIB: usize = 1 << 20;
const TIME_LIMIT: Duration = Duration::from_secs(240);

pub struct Scratch {
    pub home: PathBuf,
    pub mnt: PathBuf,
    /// `home/disk0` and so on. These are the directories that `init` and `mount` are given.
    pub disks: Vec<PathBuf>,
    /// The devices behind `disks`, if they are loop devices.
    pub loops: Vec<LoopDisk>,
    daemon: Arc<Mutex<Option<Child>>>,
    /// The seed and length of each file that `verify` checks.
    kept: Mutex<BTreeMap<String, (u64, usize)>>,
    made: usize,
    _timer: Sender<()>,
    _home: tempfile::TempDir,
}

impl Scratch {
    /// Empty plain directories.
    pub fn new(disks: usize) -> Scratch {
        let guard = tempfile::Builder::new().prefix("blrcfs-test-").tempdir().unwrap();
        let home = guard.path().canonicalize().unwrap();
        std::fs::set_permissions(&home, PermissionsExt::from_mode(0o755)).unwrap();
        let mnt = home.join("mnt");
        std::fs::create_dir(&mnt).unwrap();
        let daemon = Arc::<Mutex<Option<Child>>>::default();
        let (timer, ended) = channel();
        let (watched, watched_home) = (daemon.clone(), home.clone());
        std::thread::spawn(move || {
            if ended.recv_timeout(TIME_LIMIT) == Err(RecvTimeoutError::Timeout) {
                eprintln!("out of time: killing the daemon");
                stop_everything(&watched, &watched_home);
            }
        });
        let mut scratch = Scratch {
            home,
            mnt,
            disks: Vec::new(),
            loops: Vec::new(),
            daemon,
            kept: Mutex::default(),
            made: 0,
            _timer: timer,
            _home: guard,
        };
        for _ in 0..disks {
            scratch.add_dir();
        }
        scratch
    }

    /// Empty ext4 filesystems of `mib` each. Needs root.
    pub fn on_loops(disks: usize, mib: usize) -> Scratch {
        let mut scratch = Scratch::new(0);
        for _ in 0..disks {
            scratch.add_loop(mib);
        }
        scratch
    }

    /// A mounted volume with the default code, on plain directories.
    pub fn mounted(disks: usize) -> Scratch {
        let scratch = Scratch::new(disks);
        scratch.init(&[]);
        scratch.mount(&[]);
        scratch
    }

    pub fn add_dir(&mut self) -> PathBuf {
        let path = self.home.join(format!("disk{}", self.made));
        self.made += 1;
        std::fs::create_dir(&path).unwrap();
        self.disks.push(path.clone());
        path
    }

    pub fn add_loop(&mut self, mib: usize) -> PathBuf {
        self.add_loop_with(mib, "ext4")
    }

    pub fn add_loop_with(&mut self, mib: usize, filesystem: &'static str) -> PathBuf {
        let path = self.add_dir();
        self.loops.push(LoopDisk::new(&path, mib, filesystem));
        path
    }

    pub fn init(&self, flags: &[&str]) -> Ran {
        blrcfs("init").args(flags).args(&self.disks).exits(0)
    }

    /// Mounts all the disks, and returns once the volume is usable.
    pub fn mount(&self, flags: &[&str]) {
        self.mount_with(blrcfs("mount").arg("--foreground").args(flags).args(&self.disks).arg(&self.mnt));
    }

    /// As `mount`, for any command that serves `mnt` in the foreground.
    pub fn mount_with(&self, command: &mut Command) {
        let log = File::options().append(true).create(true).open(self.home.join("daemon.log"));
        let log = log.unwrap();
        let child = command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
        let listening = || {
            let open = std::fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
            open.flatten().any(|task| std::fs::read(task.path().join("comm")).is_ok_and(|name| name == b"control\n"))
        };
        let earlier = self.daemon.lock().unwrap().replace(child);
        wait_for("the mount", || {
            assert_eq!(self.exit_code(), None, "the daemon gave up");
            listening()
        });
        if let Some(mut earlier) = earlier {
            assert!(earlier.wait().unwrap().success(), "the earlier daemon failed");
        }
    }

    /// Unmounts, and checks that the daemon ends cleanly.
    pub fn unmount(&self) {
        self.command("unmount").exits(0);
        assert_eq!(self.wait(), 0);
    }

    pub fn remount(&self, flags: &[&str]) {
        self.unmount();
        self.mount(flags);
    }

    /// Runs a shell script in the volume. `$HOME` is a directory outside it.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(&self.mnt).env("HOME", &self.home).env("LC_ALL", "C");
        let folder = Path::new(BINARY).parent().unwrap().display();
        command.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
        command
    }

    pub fn free_bytes(&self) -> usize {
        let room = nix::sys::statvfs::statvfs(&self.mnt).unwrap();
        (room.blocks_available() * room.fragment_size()) as usize
    }

    /// Writes `filler`, so that about this much is free. Records take their room at a commit, which may come at any
    /// moment, so each write asks `df` again. It may fail only if `df` has shrunk since.
    pub fn leave_free(&self, bytes: usize) {
        let (mut filler, chunk) = (File::create(self.mnt.join("filler")).unwrap(), vec![7; MIB]);
        assert!(self.free_bytes() >= bytes, "less than {bytes} bytes are free already");
        loop {
            let free = self.free_bytes();
            let Some(excess @ 1..) = free.checked_sub(bytes) else { return filler.sync_all().unwrap() };
            if let Err(error) = filler.write_all(&chunk[..excess.min(MIB)]) {
                assert!(self.free_bytes() < free, "a write failed although `df` shows {free} bytes: {error}");
            }
        }
    }

    /// Kills the daemon, which leaves a dead mount.
    pub fn crash(&self) {
        self.signal(Signal::SIGKILL);
        self.wait();
    }

    pub fn pid(&self) -> u32 {
        self.daemon.lock().unwrap().as_ref().expect("a daemon").id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// The daemon's exit code, or -1 if a signal ended it.
    pub fn wait(&self) -> i32 {
        wait_for("the daemon to end", || self.exit_code().is_some());
        let mut daemon = self.daemon.lock().unwrap().take().expect("a daemon");
        daemon.wait().unwrap().code().unwrap_or(-1)
    }

    fn exit_code(&self) -> Option<i32> {
        let status = self.daemon.lock().unwrap().as_mut()?.try_wait().unwrap();
        status.map(|status| status.code().unwrap_or(-1))
    }

    /// True for a dead mount too.
    pub fn is_mounted(&self) -> bool {
        mount_points().contains(&self.mnt)
    }

    /// `blrcfs NAME MOUNTPOINT`, ready for more arguments.
    pub fn command(&self, name: &str) -> Command {
        let mut command = blrcfs(name);
        command.arg(&self.mnt);
        command
    }

    pub fn status(&self) -> Value {
        self.command("status").arg("--json").exits_any(&[0, 3, 4]).json()
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) {
        wait_for(state, || self.status()["state"] == state);
    }

    /// Waits until the disk is in one of these states.
    #[track_caller]
    pub fn wait_for_disk(&self, disk: usize, states: &[&str]) {
        wait_for(&format!("disk {disk} to be {states:?}"), || {
            let found = &self.status()["disks"][disk]["state"];
            states.iter().any(|state| found == state)
        });
    }

    #[track_caller]
    pub fn wait_for_notice(&self, words: &str) {
        wait_for(words, || self.status()["notices"].to_string().contains(words));
    }

    /// Waits until the running job has done some of its work, and is not yet finished.
    #[track_caller]
    pub fn wait_for_progress(&self, kind: &str) {
        wait_for(kind, || {
            let job = &self.status()["job"];
            job["kind"] == kind && job["done_bytes"] != 0
        });
    }

    /// Waits until the volume is healthy and has no job.
    #[track_caller]
    pub fn wait_for_rest(&self) {
        wait_for("health and no job", || {
            let status = self.status();
            status["state"] == "healthy" && status["job"].is_null()
        });
    }

    pub fn log(&self) -> String {
        let bytes = std::fs::read(self.home.join("daemon.log")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Writes and syncs a file in the volume.
    pub fn write(&self, name: impl AsRef<OsStr>, bytes: &[u8]) {
        let mut file = File::create(self.mnt.join(name.as_ref())).unwrap();
        file.write_all(bytes).unwrap();
        file.sync_all().unwrap();
    }

    #[track_caller]
    pub fn expect(&self, name: impl AsRef<OsStr>, bytes: &[u8]) {
        let found = std::fs::read(self.mnt.join(name.as_ref())).unwrap();
        assert!(found == bytes, "{:?} differs", name.as_ref());
    }

    /// Moves a plain directory away, and leaves an empty one as an unmounted disk would.
    pub fn take_away(&self, disk: usize) {
        let path = &self.disks[disk];
        std::fs::rename(path, self.home.join(format!("away{disk}"))).unwrap();
        std::fs::create_dir(path).unwrap();
    }

    /// Fails if anything was written into the empty directory.
    pub fn bring_back(&self, disk: usize) {
        std::fs::rename(self.home.join(format!("away{disk}")), &self.disks[disk]).unwrap();
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let status = Command::new(BINARY).arg("status").arg(&self.mnt).output();
            let status = status.map(|status| status.stdout).unwrap_or_default();
            eprintln!("{}the daemon's log:\n{}", String::from_utf8_lossy(&status), self.log());
        }
        stop_everything(&self.daemon, &self.home);
        for point in mount_points().iter().rev().filter(|point| point.starts_with(&self.home)) {
            if !Command::new("umount").arg("-l").arg(point).output().is_ok_and(|ran| ran.status.success()) {
                let _ = Command::new("fusermount3").arg("-uz").arg(point).output();
            }
        }
    }
}

fn stop_everything(daemon: &Mutex<Option<Child>>, home: &Path) {
    let points = mount_points();
    let points = points.iter().filter(|point| point.starts_with(home));
    // A daemon cannot die while it waits for a frozen disk.
    for disk in points.clone().filter(|point| point.with_extension("img").is_file()) {
        let _ = Command::new("fsfreeze").arg("-u").arg(disk).output();
    }
    if let Some(mut child) = daemon.lock().unwrap_or_else(|held| held.into_inner()).take() {
        let _ = child.kill();
        let _ = child.wait();
    }
    // This reaches the daemons that went into the background.
    for point in points {
        let _ = Command::new("timeout").args(["10", BINARY, "unmount", "--force"]).arg(point).output();
    }
}

pub fn mount_points() -> Vec<PathBuf> {
    let table = std::fs::read("/proc/self/mounts").unwrap();
    let table = String::from_utf8_lossy(&table);
    let points = table.lines().filter_map(|line| line.split(' ').nth(1));
    points.map(|point| point.replace(r"\040", " ").into()).collect()
}

/// The same bytes for the same seed.
pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Every file under `dir`, largest first.
pub fn files_under(dir: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(files_under(&path));
        } else {
            files.push(path);
        }
    }
    files.sort_by_cached_key(|file| std::cmp::Reverse(file.metadata().map_or(0, |meta| meta.len())));
    files
}

/// Fails loudly, since a test that passed without running would mislead.
#[track_caller]
pub fn require_root() {
    assert!(nix::unistd::geteuid().is_root(), "this test needs root; run scripts/test.sh");
}
