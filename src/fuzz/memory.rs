//! Disks in memory that never fail, and are cheap to copy for each input.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use crate::disk::hardware::{Backing, PhysicalDrive};
use crate::disk::{Access, BLOCK, Dir, File, Free, Host, Identity, Lock, Site, names};
use crate::options::IoMode;

const DISK_BYTES: u64 = 8 << 20;
/// In January 2027.
const BOOTED: Duration = Duration::from_secs(1_800_000_000);

#[derive(Clone, Default)]
pub struct MemoryContents {
    /// Those that are not all zeros, by their number.
    blocks: BTreeMap<usize, Arc<[u8; BLOCK]>>,
    pub len: usize,
    reserved: u64,
}

impl MemoryContents {
    pub fn read(&self, offset: usize, out: &mut [u8]) -> usize {
        let len = out.len().min(self.len.saturating_sub(offset));
        for (number, out) in (offset / BLOCK..).zip(out[..len].chunks_mut(BLOCK)) {
            out.copy_from_slice(&self.blocks.get(&number).map_or(&[0; BLOCK], |block| &**block)[..out.len()]);
        }
        len
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        self.read(0, &mut bytes);
        bytes
    }

    /// Starts at a block, and pads the last with zeros.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        for (number, part) in (offset / BLOCK..).zip(bytes.chunks(BLOCK)) {
            let mut block = [0; BLOCK];
            block[..part.len()].copy_from_slice(part);
            match block == [0; BLOCK] {
                true => self.blocks.remove(&number),
                false => self.blocks.insert(number, block.into()),
            };
        }
        self.len = self.len.max(offset + bytes.len().next_multiple_of(BLOCK));
    }

    fn allocated(&self) -> u64 {
        self.reserved.max(self.len as u64)
    }
}

/// The files of one directory, by their names in it.
pub type MemoryFiles = BTreeMap<String, MemoryContents>;

#[derive(Clone, Default)]
pub struct Image {
    pub dirs: BTreeMap<PathBuf, MemoryFiles>,
    pub clock: Duration,
    draws: u64,
}

#[derive(Clone, Default)]
pub struct Machine(pub Arc<Mutex<Image>>);

impl Host for Machine {
    fn open(&self, path: &Path, _: IoMode) -> io::Result<Arc<dyn Dir>> {
        let dir = MemoryDir { machine: self.clone(), path: path.into() };
        dir.with(|_| Ok(()))?;
        Ok(Arc::new(dir))
    }

    fn make_private(&self, path: &Path) -> io::Result<()> {
        self.0.lock().dirs.entry(path.into()).or_default();
        Ok(())
    }

    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + BOOTED + self.uptime()
    }

    fn uptime(&self) -> Duration {
        self.0.lock().clock
    }

    fn sleep(&self, time: Duration) {
        self.0.lock().clock += time;
    }

    fn random(&self) -> u64 {
        let mut image = self.0.lock();
        image.draws += 1;
        fastrand::Rng::with_seed(image.draws).u64(..)
    }

    fn is_threaded(&self) -> bool {
        false
    }
}

#[derive(Clone)]
struct MemoryDir {
    machine: Machine,
    path: PathBuf,
}

impl MemoryDir {
    fn with<T>(&self, work: impl FnOnce(&mut MemoryFiles) -> io::Result<T>) -> io::Result<T> {
        work(self.machine.0.lock().dirs.get_mut(&self.path).ok_or(ErrorKind::NotFound)?)
    }

    fn with_file<T>(&self, name: &str, work: impl FnOnce(&mut MemoryContents) -> T) -> io::Result<T> {
        self.with(|files| Ok(work(files.get_mut(name).ok_or(ErrorKind::NotFound)?)))
    }
}

impl Dir for MemoryDir {
    fn site(&self) -> Site {
        let hardware = self.path.display().to_string();
        let device = crc_fast::crc32_iscsi(hardware.as_bytes()).into();
        let identity = Identity { filesystem: device | 1 << 63, inode: 2, born: Some((1, 0)) };
        Site { real_path: self.path.clone(), device, hardware, identity }
    }

    fn backing(&self) -> Backing {
        let (device, unit) = (self.path.display().to_string(), self.path.clone());
        Backing { uuid: None, drives: vec![PhysicalDrive { device, unit, ..PhysicalDrive::default() }] }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<OsString>> {
        let inside = |name: &String| match name.split_once('/').unwrap_or((names::TOP, name)) {
            (parent, name) if parent == folder => Some(name.into()),
            _ => None,
        };
        self.with(|files| Ok(files.keys().filter_map(inside).collect()))
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        self.with_file(name, |file| file.len as u64)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        match access {
            Access::Read => self.with_file(name, |_| ())?,
            Access::Write => self.with(|files| Ok(_ = files.entry(name.into()).or_default()))?,
        }
        Ok(Arc::new(MemoryFile { dir: self.clone(), name: name.into() }))
    }

    fn make_shard_folder(&self) -> io::Result<()> {
        self.open(names::SHARDS, Access::Write).map(drop)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.with(|files| files.remove(name).map(drop).ok_or(ErrorKind::NotFound.into()))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.with(|files| {
            let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
            files.insert(to.into(), file);
            Ok(())
        })
    }

    fn sync(&self, _: &str) -> io::Result<()> {
        self.with(|_| Ok(()))
    }

    fn free(&self) -> io::Result<Free> {
        let used: u64 = self.with(|files| Ok(files.values().map(MemoryContents::allocated).sum()))?;
        Ok(Free { bytes: DISK_BYTES.saturating_sub(used), inodes: None })
    }

    fn lock(&self) -> io::Result<Lock> {
        Ok(Lock::Taken)
    }

    fn announce_closing(&self) {}

    fn probe(&self, _: bool) -> io::Result<bool> {
        self.with(|_| Ok(false))
    }
}

struct MemoryFile {
    dir: MemoryDir,
    name: String,
}

impl File for MemoryFile {
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<usize> {
        self.dir.with_file(&self.name, |file| file.read(offset as usize, out))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        if offset + bytes.len() as u64 > DISK_BYTES {
            return Err(ErrorKind::StorageFull.into());
        }
        self.dir.with_file(&self.name, |file| file.write(offset as usize, bytes))
    }

    fn write_mapped(&self, offset: u64, len: usize, fill: &mut dyn FnMut(&mut [u8])) -> io::Result<()> {
        let mut bytes = vec![0; len];
        fill(&mut bytes);
        self.write_at(&bytes, offset)
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        self.dir.with_file(&self.name, |file| file.reserved = file.reserved.max(offset + len))
    }

    fn allocated(&self) -> io::Result<u64> {
        self.dir.with_file(&self.name, |file| file.allocated())
    }

    fn keep_only(&self, bytes: u64) -> io::Result<()> {
        self.dir.with_file(&self.name, |file| {
            file.blocks.split_off(&(bytes as usize).div_ceil(BLOCK));
            (file.len, file.reserved) = (bytes as usize, 0);
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.length().map(drop)
    }

    fn length(&self) -> io::Result<u64> {
        self.dir.length(&self.name)
    }
}
