//! Files that a volume must keep, and ways to prove that it does.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED;
use nix::fcntl::posix_fadvise;

use super::{MIB, Run, Scratch, blrcfs, files_under, random_bytes, wait_for};

/// Survives any three losses, and rebuilds a disk from three.
pub const EIGHT: &[&str] = &["--code", "bg:n=8,r=3"];

/// Runs the test twice at once, with the mount flags of each mode.
pub fn in_both_io_modes(test: impl Fn(&[&str]) + Sync) {
    std::thread::scope(|scope| {
        for mode in ["io=direct", "io=mmap"] {
            let (thread, test) = (std::thread::Builder::new().name(mode.into()), &test);
            thread.spawn_scoped(scope, move || test(&["-o", mode])).unwrap();
        }
    });
}

/// A disk's shard files, largest first.
pub fn shards(disk: &Path) -> Vec<PathBuf> {
    files_under(&disk.join("shards"))
}

/// Spoils one block in the middle of the disk's largest shard.
pub fn rot(disk: &Path) {
    let file = File::options().write(true).open(&shards(disk)[0]).unwrap();
    file.write_all_at(b"bit rot", file.metadata().unwrap().len() / 2).unwrap();
    file.sync_all().unwrap();
}

struct RaiseOnDrop<'a>(&'a AtomicBool);

impl Drop for RaiseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl Scratch {
    /// Makes the volume, mounts it, and stores `film` of `mib` beside some small files.
    pub fn start(&self, code: &[&str], flags: &[&str], mib: usize) {
        self.init(code);
        self.mount(flags);
        for (seed, len) in [0, 1, 5000, 70_000].into_iter().enumerate() {
            self.keep(&format!("small{seed}"), seed as u64, len);
        }
        self.keep("film", 9, mib * MIB + 3);
    }

    /// Writes and syncs a file that `verify` checks from then on.
    pub fn keep(&self, name: &str, seed: u64, len: usize) {
        self.write(name, &random_bytes(seed, len));
        self.kept.lock().unwrap().insert(name.into(), (seed, len));
    }

    /// A hold begins only once the volume is at rest.
    pub fn keep_until_held(&self) {
        wait_for("a change to be held", || {
            self.keep("first", 1, 100);
            let is_held = self.status()["held_bytes"] != 0;
            if !is_held {
                self.command("flush").exits(0);
            }
            is_held
        });
    }

    /// Reads every kept file, past the kernel's cache.
    #[track_caller]
    pub fn verify(&self) {
        let kept = self.kept.lock().unwrap().clone();
        for (name, (seed, len)) in kept {
            let file = File::open(self.mnt.join(&name)).unwrap();
            posix_fadvise(&file, 0, 0, POSIX_FADV_DONTNEED).unwrap();
            self.expect(&name, &random_bytes(seed, len));
        }
    }

    /// With the volume unmounted: everything reads back without these entries of `disks`.
    #[track_caller]
    pub fn verify_without(&self, lost: &[usize]) {
        let disks = self.disks.iter().enumerate();
        let rest = disks.filter(|(at, _)| !lost.contains(at)).map(|(_, disk)| disk);
        self.mount_with(blrcfs("mount").args(["-f", "-o", "ro"]).args(rest).arg(&self.mnt));
        self.verify();
        self.unmount();
    }

    /// Waits for health, and then proves it: a scrub finds nothing, and `lost` can be spared.
    #[track_caller]
    pub fn verify_healed(&self, lost: &[usize]) {
        self.wait_for_rest();
        let scrub = self.command("scrub").arg("--json").exits(0).json();
        assert_eq!(scrub["repaired_blocks"], 0, "called healthy too soon");
        self.unmount();
        self.verify_without(lost);
    }

    /// Runs `fault` while an application writes, syncs and reads, which must notice nothing.
    pub fn under_traffic(&self, fault: impl FnOnce()) {
        let (rounds, stop) = (AtomicU64::new(0), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let application = scope.spawn(|| {
                while !stop.load(SeqCst) {
                    let round = rounds.load(SeqCst);
                    self.keep(&format!("flow{}", round % 2), round, 5 * MIB + round as usize);
                    self.verify();
                    rounds.fetch_add(1, SeqCst);
                    // Slow down during a long wait, which would otherwise starve the other tests.
                    std::thread::sleep(Duration::from_millis(20 * round.min(25)));
                }
            });
            let _stop = RaiseOnDrop(&stop);
            let go_on_for = |more| {
                let goal = rounds.load(SeqCst) + more;
                wait_for("the application", || application.is_finished() || rounds.load(SeqCst) >= goal);
            };
            go_on_for(1);
            fault();
            go_on_for(2);
        });
    }
}
