//! A volume on a simulated machine, with the steps that tests are written in.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bstr::ByteSlice;
use fastrand::Rng;
use nix::errno::Errno;

use super::disk::Block;
use super::machine::{Machine, path_of};
use super::model::Tree;
use crate::code::Code;
use crate::crypto::{Cipher, Key, Secret, witness};
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Kind, NewFile, Origin, Privileges};
use crate::options::Options;
use crate::status::{DiskState, EndedJob, JobState, Outcome, ScrubReport, State, Status};
use crate::volume::{Chore, Volume};

pub const MIB: u64 = 1 << 20;
pub const SECOND: Duration = Duration::from_secs(1);
pub const CHORES: [Chore; 7] =
    [Chore::Probe, Chore::Discover, Chore::Repair, Chore::Work, Chore::Commit, Chore::Schedule, Chore::Cache];
/// Longer than the engine leaves a disk that keeps failing, or a job that has to wait.
const LONG_PAUSE: Duration = Duration::from_secs(70);
const ROUNDS_MAX: usize = 5000;

pub const CIPHERS: [Cipher; 2] = [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305];
/// Stands for all that an encrypted volume must not show.
pub const MARKER: &str = "swordfish";

pub fn passphrase() -> Secret {
    Secret::from_saved(b"correct horse")
}

pub struct Rig {
    pub machine: Machine,
    pub options: Options,
    /// What each mount is given.
    pub dirs: Vec<PathBuf>,
    /// What the owner answers if a mount asks for a key.
    pub secret: Option<Secret>,
    volume: Option<Arc<Volume>>,
}

pub fn code(spec: &str) -> Code {
    Code::parse(spec).expect(spec)
}

/// Bytes that follow from the seed.
pub fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

impl Rig {
    /// A mounted volume with a small disk for each column.
    pub fn new(spec: &str) -> Rig {
        Rig::with_disks(spec, &vec![16 * MIB; code(spec).n()])
    }

    pub fn with_disks(spec: &str, sizes: &[u64]) -> Rig {
        let mut rig = Rig::create(Machine::new(1, false), code(spec), sizes);
        rig.mount();
        rig
    }

    pub fn create(machine: Machine, code: Code, sizes: &[u64]) -> Rig {
        Rig::create_with(machine, code, sizes, None)
    }

    pub fn create_with(machine: Machine, code: Code, sizes: &[u64], cipher: Option<Cipher>) -> Rig {
        witness::forget_all();
        let _ = env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("off"))
            .format_timestamp(None)
            .is_test(true)
            .try_init();
        let options = Options { cache_bytes: Options::CACHE_BYTES_MIN, ..Options::default() };
        let mut rig = Rig { machine, options, dirs: Vec::new(), secret: cipher.map(|_| passphrase()), volume: None };
        sizes.iter().for_each(|&size| drop(rig.new_disk(size)));
        Volume::create(&rig.machine.host(), &rig.dirs, code, (0, 0), rig.secret.as_ref().zip(cipher)).expect("init");
        rig
    }

    /// Plugs in an empty disk, which later mounts are given too.
    pub fn new_disk(&mut self, size_bytes: u64) -> PathBuf {
        let disk = self.machine.world().add_disk(size_bytes);
        self.dirs.push_mut(path_of(disk)).clone()
    }

    pub fn unlock<T>(&self, open: impl Fn(Option<Key>) -> Result<T>) -> Result<T> {
        match open(None) {
            Err(Error::Locked) => open(self.secret.clone().map(Key::new)),
            outcome => outcome,
        }
    }

    pub fn try_mount(&mut self) -> Result<()> {
        assert!(self.volume.is_none(), "it is mounted");
        let volume =
            self.unlock(|key| Volume::open(&self.machine.host(), &self.dirs, Options { key, ..self.options.clone() }))?;
        self.volume = Some(volume);
        Ok(())
    }

    pub fn mount(&mut self) {
        self.try_mount().expect("mount");
    }

    pub fn try_unmount(&mut self) -> Result<()> {
        let closed = self.volume().close();
        self.volume = None;
        closed
    }

    pub fn unmount(&mut self) {
        self.try_unmount().expect("unmount");
    }

    /// Ends the engine where it stands, and starts the machine again.
    pub fn reboot(&mut self) {
        self.volume = None;
        self.machine.world().reboot();
    }

    pub fn cut_power(&mut self) {
        self.machine.world().cut_power();
        self.reboot();
    }

    /// An unmounted copy, as a power cut now and the loss of these disks might leave it.
    pub fn copy_without(&self, lost: &[usize]) -> Rig {
        let copy = Rig {
            machine: self.machine.after_a_power_cut(),
            options: self.options.clone(),
            dirs: self.dirs.clone(),
            secret: self.secret.clone(),
            volume: None,
        };
        copy.pull(lost);
        copy
    }

    pub fn pull(&self, disks: &[usize]) {
        (disks.iter()).for_each(|&disk| self.machine.world().pull(disk));
    }

    pub fn plug(&self, disks: &[usize]) {
        (disks.iter()).for_each(|&disk| self.machine.world().plug(disk));
    }

    /// From now on any change to a disk fails the test.
    pub fn forbid_changes(&self) {
        (self.machine.world().disks.iter_mut()).for_each(|disk| disk.is_forbidden = true);
    }

    pub fn volume(&self) -> &Arc<Volume> {
        self.volume.as_ref().expect("it is mounted")
    }

    pub fn fs(&self) -> &Fs {
        self.volume().fs()
    }

    pub fn status(&self) -> Status {
        self.volume().status()
    }

    pub fn state_of(&self, index: usize) -> DiskState {
        let disk = self.status().disks.into_iter().find(|d| d.index == index);
        disk.expect("it is a member").state
    }

    pub fn pass(&self, time: Duration) {
        self.machine.world().clock += time;
    }

    /// Does each chore once. Returns whether any has more to do.
    pub fn round(&self) -> bool {
        let busy = CHORES.map(|chore| self.volume().do_chore(chore).is_zero());
        busy.contains(&true) && self.machine.is_up()
    }

    /// Lets time pass with only these chores running.
    pub fn wait(&self, time: Duration, chores: &[Chore]) {
        for _ in 0..time.as_millis() / 500 {
            (chores.iter()).for_each(|&chore| _ = self.volume().do_chore(chore));
            self.pass(SECOND / 2);
        }
    }

    /// Does chores until there are none left.
    pub fn finish_chores(&self) {
        let mut idle = 0;
        for _ in 0..ROUNDS_MAX {
            idle = if self.round() { 0 } else { idle + 1 };
            match idle {
                0 => {}
                4 => return,
                _ => self.pass(LONG_PAUSE),
            }
        }
        panic!("the chores never end: {:#?}", self.status());
    }

    pub fn run_to_end(&self, job: u64) -> EndedJob {
        self.finish_chores();
        match self.volume().upkeep.job(job) {
            Some(JobState::Ended(ended)) => ended,
            other => panic!("the job has not ended: {other:#?}"),
        }
    }

    pub fn finish(&self, job: Result<u64>) -> EndedJob {
        let ended = self.run_to_end(job.expect("the command is accepted"));
        assert_eq!(ended.outcome, Outcome::Done, "{ended:#?}");
        ended
    }

    pub fn scrub(&self) -> ScrubReport {
        self.finish(self.volume().upkeep.scrub()).scrub.expect("a report")
    }

    /// With a disk away, which must make it fail.
    pub fn scrub_degraded(&self) -> ScrubReport {
        let ended = self.run_to_end(self.volume().upkeep.scrub().expect("the command is accepted"));
        assert_eq!(ended.outcome, Outcome::Failed);
        ended.scrub.filter(|report| report.unchecked_bytes > 0).expect("a report of what was left out")
    }

    /// The file of this name in the root directory, made if need be.
    pub fn file(&self, name: &str) -> Result<Ino, Errno> {
        let new = NewFile { mode: Kind::File.bits() | 0o644, ..NewFile::default() };
        let found = self.fs().names.lookup(Ino::ROOT, name.as_bytes());
        let inode = found.or_else(|_| self.fs().names.create(Ino::ROOT, name.as_bytes(), &new))?;
        self.fs().orphans.forget(inode.ino, 1);
        Ok(inode.ino)
    }

    pub fn try_write(&self, name: &str, offset: u64, bytes: &[u8]) -> Result<usize, Errno> {
        (self.fs()).writer.write(self.file(name)?, offset, bytes, Origin::Call(Privileges::Keep))
    }

    /// Writes this much noise to the file, and syncs.
    pub fn put(&self, name: &str, len: u64) {
        let bytes = noise(self.machine.world().rng.u64(..), len);
        assert_eq!(self.try_write(name, 0, &bytes), Ok(bytes.len()));
        self.fs().sync().expect("sync");
    }

    /// Puts the marker in a name, in a stripe and in a journal record.
    pub fn put_markers(&self) {
        for count in [100_000, 1] {
            assert!(self.try_write(MARKER, 0, MARKER.repeat(count).as_bytes()).is_ok());
            self.fs().sync().expect("sync");
        }
    }

    #[track_caller]
    pub fn assert_lacks(&self, disk: usize, words: &[&[u8]]) {
        let files = Vec::from_iter(self.machine.disk(disk).names().map(String::from));
        for name in files {
            let has_any = |block: &Block| words.iter().any(|words| block.bytes().contains_str(words));
            assert_eq!(
                self.machine.disk(disk).file(&name).blocks.iter().position(has_any),
                None,
                "{name} on disk {disk}"
            );
        }
    }

    pub fn delete(&self, name: &str) {
        self.fs().names.unlink(Ino::ROOT, name.as_bytes()).expect(name);
    }

    #[track_caller]
    pub fn tree(&self) -> Tree {
        Tree::read(self.fs()).expect("everything reads")
    }

    #[track_caller]
    pub fn assert_holds(&self, wanted: &Tree) {
        assert!(self.tree() == *wanted, "the files differ");
    }

    #[track_caller]
    pub fn assert_healthy(&self) {
        let status = self.status();
        let wanted = (State::Healthy, status.code.d - 1, true);
        let found = (status.state, status.tolerates, status.writable);
        assert_eq!(found, wanted, "{status:#?}");
    }

    /// All that is here now must outlast a power cut and the loss of these disks.
    #[track_caller]
    pub fn assert_survives(&self, lost: &[usize]) {
        let mut copy = self.copy_without(lost);
        let mounted = copy.try_mount();
        assert_eq!(mounted, Ok(()), "without disks {lost:?}");
        let is_whole = Tree::read(copy.fs()) == Ok(self.tree());
        assert!(is_whole, "files are lost without disks {lost:?}");
    }
}
