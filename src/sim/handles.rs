//! Open directories and files of simulated disks, which answer as the real ones do.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::disk::{Block, Disk, Mishap, folder_of};
use super::machine::{Machine, Request, Verb, World};
use crate::disk::{Access, BLOCK, Dir, File, Free, Identity, Lock, Site, names};

const WATCHED: [&str; 4] = [names::LABEL, names::ROOTS, names::JOURNAL, names::SHARDS];

/// One attachment of one disk.
#[derive(Clone)]
struct Cable {
    machine: Machine,
    disk: usize,
    attachment: u64,
}

impl Cable {
    fn check<'a>(&self, world: MutexGuard<'a, World>) -> io::Result<MutexGuard<'a, World>> {
        let is_live = world.crash.is_none() && world.disks[self.disk].attachment == self.attachment;
        Ok(is_live.then_some(world).ok_or(Errno::EIO)?)
    }

    /// For what the kernel answers from memory.
    fn peek(&self) -> io::Result<MappedMutexGuard<'_, Disk>> {
        let world = self.check(self.machine.world())?;
        Ok(MutexGuard::map(world, |world| &mut world.disks[self.disk]))
    }

    fn request(&self, verb: Verb, name: &str) -> io::Result<MutexGuard<'_, World>> {
        let (disk, request) = (self.disk, Request { disk: self.disk, verb, name });
        let mut world = self.check(self.machine.wait_while_hung(&request))?;
        world.note(&request);
        let world = self.check(world)?;
        if verb != Verb::Read {
            let is_forbidden = world.disks[disk].is_forbidden;
            assert!(!is_forbidden, "{verb:?} of `{name}` on a forbidden disk");
            if world.disks[disk].is_read_only {
                return Err(Errno::EROFS.into());
            }
        }
        Ok(world)
    }
}

pub struct SimDir {
    cable: Cable,
    path: PathBuf,
    serial: u64,
    has_lock: AtomicBool,
    /// The volume's own files and the count of tamperings, as last probed.
    watched: Mutex<Option<([Option<u64>; 4], u64)>>,
}

impl SimDir {
    pub fn new(machine: &Machine, path: &Path, disk: usize) -> SimDir {
        let about = machine.disk(disk);
        SimDir {
            cable: Cable { machine: machine.clone(), disk, attachment: about.attachment },
            path: path.into(),
            serial: about.serial,
            has_lock: false.into(),
            watched: Mutex::default(),
        }
    }

    fn find_or_create(&self, name: &str) -> io::Result<u64> {
        let found = self.cable.peek()?.find(name);
        found.or_else(|_| self.cable.request(Verb::Create, name)?.disks[self.cable.disk].create(name))
    }
}

impl Dir for SimDir {
    fn site(&self) -> Site {
        Site {
            real_path: self.path.clone(),
            device: self.serial,
            hardware: self.serial.to_string(),
            identity: Identity { filesystem: self.serial, inode: 2, born: Some((self.serial, 0)) },
        }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<OsString>> {
        let disk = self.cable.peek()?;
        if folder != names::TOP {
            disk.find(folder)?;
        }
        let inside = disk.names().filter(|name| folder_of(name) == folder);
        let inside = inside.filter_map(|name| name.rsplit('/').next());
        Ok(inside.map(OsString::from).collect())
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        let disk = &mut self.cable.request(Verb::Read, name)?.disks[self.cable.disk];
        let node = disk.check(name)?.find(name)?;
        Ok((disk.node(node).blocks.len() * BLOCK) as u64)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        self.cable.peek()?.check(name)?;
        let node = match access {
            Access::Read => self.cable.peek()?.find(name)?,
            Access::Write => self.find_or_create(name)?,
        };
        self.cable.peek()?.node(node).handles += 1;
        let (cable, name) = (self.cable.clone(), name.into());
        Ok(Arc::new(SimFile { cable, name, node }))
    }

    fn make_shard_folder(&self) -> io::Result<()> {
        self.find_or_create(names::SHARDS).map(drop)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.cable.request(Verb::Remove, name)?.disks[self.cable.disk].remove(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.cable.request(Verb::Remove, from)?.disks[self.cable.disk].rename(from, to)
    }

    fn sync(&self, folder: &str) -> io::Result<()> {
        let disk = &mut self.cable.request(Verb::Flush, folder)?.disks[self.cable.disk];
        if folder != names::TOP {
            disk.find(folder)?;
        }
        if !disk.lies_about_flushes {
            disk.flush_folder(folder);
        }
        Ok(())
    }

    fn free(&self) -> io::Result<Free> {
        Ok(Free { bytes: self.cable.peek()?.free_bytes(), inodes: None })
    }

    fn lock(&self) -> io::Result<Lock> {
        let mut disk = self.cable.peek()?;
        if disk.is_locked && !self.has_lock.load(Relaxed) {
            return Ok(Lock::InUse);
        }
        disk.is_locked = true;
        self.has_lock.store(true, Relaxed);
        Ok(Lock::Taken)
    }

    fn announce_closing(&self) {}

    fn probe(&self, writable: bool) -> io::Result<bool> {
        if self.cable.machine.world().paths.get(&self.path) != Some(&self.cable.disk) {
            return Err(Errno::ENOENT.into());
        }
        let disk = self.cable.peek()?;
        if writable && disk.is_read_only {
            return Err(Errno::EROFS.into());
        }
        let files = WATCHED.map(|name| disk.find(name).ok());
        let mut watched = self.watched.lock();
        let (known, tamperings) = watched.get_or_insert((files, disk.tamperings));
        let is_gone = |(known, now): (&Option<u64>, Option<u64>)| known.map_or(writable, |_| *known != now);
        if known.iter().zip(files).any(is_gone) {
            return Err(Errno::ENOENT.into());
        }
        Ok(std::mem::replace(tamperings, disk.tamperings) != disk.tamperings)
    }
}

impl Drop for SimDir {
    fn drop(&mut self) {
        if let Ok(mut disk) = self.cable.peek() {
            disk.is_locked &= !self.has_lock.load(Relaxed);
        }
    }
}

struct SimFile {
    cable: Cable,
    name: String,
    node: u64,
}

fn first_block(offset: u64, len: usize) -> usize {
    let is_aligned = (offset as usize | len).is_multiple_of(BLOCK);
    assert!(is_aligned, "{len} bytes at {offset} are not whole blocks");
    offset as usize / BLOCK
}

impl File for SimFile {
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<usize> {
        let world = &mut *self.cable.request(Verb::Read, &self.name)?;
        let disk = &mut world.disks[self.cable.disk];
        let blocks = disk.node(self.node).blocks.iter();
        let blocks = blocks.skip(first_block(offset, out.len()));
        let mut done = 0;
        for (out, block) in out.chunks_mut(BLOCK).zip(blocks) {
            if matches!(block, Block::Unreadable) {
                world.clock += disk.time_to_fail;
                disk.failed_reads += 1;
                return Err(Errno::EIO.into());
            }
            out.copy_from_slice(block.bytes());
            done += BLOCK;
        }
        disk.read_bytes += done as u64;
        Ok(done)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let world = &mut *self.cable.request(Verb::Write, &self.name)?;
        let tail = bytes.last_chunk().copied().map_or(0, u64::from_le_bytes);
        world.absorb(offset ^ tail);
        let at = first_block(offset, bytes.len());
        world.disks[self.cable.disk].write(self.node, at, bytes, &mut world.rng)
    }

    fn write_mapped(&self, offset: u64, len: usize, fill: &mut dyn FnMut(&mut [u8])) -> io::Result<()> {
        // Not zeros, since a mapping holds whatever the file did.
        let mut bytes = vec![0xa5; len];
        fill(&mut bytes);
        self.write_at(&bytes, offset)
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        let disk = &mut self.cable.request(Verb::Write, &self.name)?.disks[self.cable.disk];
        let (wanted, reach) = (((offset + len) as usize).div_ceil(BLOCK), disk.reach(self.node));
        let node = disk.node(self.node);
        node.reserved_blocks = node.reserved_blocks.max(wanted.min(reach));
        Ok((wanted <= reach).then_some(()).ok_or(Errno::ENOSPC)?)
    }

    fn allocated(&self) -> io::Result<u64> {
        Ok((self.cable.peek()?.node(self.node).taken_blocks() * BLOCK) as u64)
    }

    fn keep_only(&self, bytes: u64) -> io::Result<()> {
        let disk = &mut self.cable.request(Verb::Write, &self.name)?.disks[self.cable.disk];
        let node = disk.node(self.node);
        node.reserved_blocks = node.reserved_blocks.min(bytes as usize / BLOCK);
        node.blocks.resize(bytes as usize / BLOCK, Block::Zero);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let world = &mut *self.cable.request(Verb::Flush, &self.name)?;
        let disk = &mut world.disks[self.cable.disk];
        let mishap = disk.mishap.take_if(|next| *next == Mishap::FailedFlush);
        let (is_lying, node) = (disk.lies_about_flushes, disk.node(self.node));
        if mishap.is_some() {
            node.spoil(&mut world.rng);
            return Err(Errno::EIO.into());
        }
        if !is_lying {
            node.flush();
        }
        Ok(node.is_linked.then_some(()).ok_or(Errno::ENOENT)?)
    }

    fn length(&self) -> io::Result<u64> {
        Ok((self.cable.peek()?.node(self.node).blocks.len() * BLOCK) as u64)
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        if let Ok(mut disk) = self.cable.peek() {
            disk.node(self.node).handles -= 1;
        }
    }
}
