//! The machine's own directories and clock.

use std::ffi::{OsStr, OsString};
use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, SystemTime};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise};
use nix::sys::stat::{Mode, fstatat, mkdirat};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{UnlinkatFlags, unlinkat};
use parking_lot::Mutex;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
use rustix::param::page_size;

use super::head::Head;
use super::lock::DirLock;
use super::search::{Finding, Sighting, open_quietly, search};
use super::{Access, BLOCK, Backing, Dir, File, Free, Host, Lock, Site, mapping, names, site};
use crate::options::IoMode;

const GLANCE_DEPTH: usize = 3;
const GLANCE_TIME: Duration = Duration::from_secs(1);

pub fn real_host() -> Arc<dyn Host> {
    Arc::new(RealHost { started: Instant::now() })
}

struct RealHost {
    started: Instant,
}

impl Host for RealHost {
    fn open(&self, path: &Path, io: IoMode) -> io::Result<Arc<dyn Dir>> {
        let top = fs::OpenOptions::new().read(true).custom_flags(OFlag::O_DIRECTORY.bits()).open(path)?;
        let site = site::of(path, &top)?;
        Ok(Arc::new(RealDir {
            path: path.into(),
            top,
            site,
            io,
            lock: Mutex::default(),
            watched: Mutex::default(),
            closing: Mutex::default(),
            unwritten_heads: Arc::default(),
        }))
    }

    fn make_private(&self, path: &Path) -> io::Result<()> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let found = fs::symlink_metadata(path)?;
        if !found.is_dir() || found.uid() != nix::unistd::geteuid().as_raw() {
            return Err(io::Error::new(ErrorKind::PermissionDenied, "it is a link, or belongs to another user"));
        } else if found.mode() & 0o077 != 0 {
            fs::set_permissions(path, fs::Permissions::from_mode(0o700))?;
        }
        Ok(())
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    fn uptime_with_suspend(&self) -> Duration {
        nix::time::ClockId::CLOCK_BOOTTIME.now().map_or_else(|_| self.uptime(), Duration::from)
    }

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }

    fn random(&self) -> u64 {
        let bytes = ring::rand::generate(&ring::rand::SystemRandom::new()).expect("Linux has a random source");
        u64::from_le_bytes(bytes.expose())
    }

    fn is_threaded(&self) -> bool {
        true
    }
}

struct RealDir {
    path: PathBuf,
    top: fs::File,
    site: Site,
    io: IoMode,
    lock: Mutex<Option<DirLock>>,
    watched: Mutex<Option<WatchedFiles>>,
    /// The label, locked while this process is closing the volume.
    closing: Mutex<Option<fs::File>>,
    unwritten_heads: Arc<AtomicU64>,
}

/// Holding these open keeps their inodes in memory, so checking them wakes no disk.
struct WatchedFiles {
    files: Vec<(&'static str, fs::File)>,
    shards: fs::File,
    shards_changed_at: SystemTime,
    tampered: bool,
}

impl RealDir {
    fn open_with(&self, name: &str, flags: OFlag) -> io::Result<fs::File> {
        open_quietly(&self.top, name.as_ref(), flags)
    }

    /// It does not wait if a stranger's FIFO bears one of our names.
    fn open_to_read(&self, name: &str) -> io::Result<fs::File> {
        self.open_with(name, OFlag::O_RDONLY | OFlag::O_NONBLOCK)
    }

    /// Runs a change of ours to the shard folder, so that it is not taken for someone else's.
    fn change<T>(&self, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let mut watched = self.watched.lock();
        let Some(watched) = watched.as_mut() else { return change() };
        watched.tampered |= watched.shards.metadata()?.modified()? != watched.shards_changed_at;
        let result = change();
        watched.shards_changed_at = watched.shards.metadata()?.modified()?;
        result
    }

    fn watch(&self, writable: bool) -> io::Result<WatchedFiles> {
        let mut files = Vec::new();
        for name in names::FIXED {
            match self.open_with(name, OFlag::O_RDONLY) {
                Ok(file) => files.push((name, file)),
                // A read-only mount cannot put back what was missing from the start.
                Err(error) if !writable && error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        let shards = self.open_with(names::SHARDS, OFlag::O_RDONLY).or_else(|_| self.top.try_clone())?;
        Ok(WatchedFiles { files, shards_changed_at: shards.metadata()?.modified()?, shards, tampered: false })
    }
}

fn gone(what: String) -> io::Error {
    io::Error::new(ErrorKind::NotFound, what)
}

impl Dir for RealDir {
    fn site(&self) -> Site {
        self.site.clone()
    }

    fn backing(&self) -> Backing {
        site::backing(&self.top)
    }

    fn disks_below(&self) -> Vec<Sighting> {
        let (top, mut disks) = (&self.site.real_path, Vec::new());
        search(top, GLANCE_DEPTH, GLANCE_TIME, |finding| {
            if let Finding::Disk(Sighting { path, label }) = finding {
                disks.extend(path.strip_prefix(top).map(|below| Sighting { path: self.path.join(below), label }));
            }
        });
        disks
    }

    fn list(&self, folder: &str) -> io::Result<Vec<OsString>> {
        let mut listing = nix::dir::Dir::from_fd(self.open_with(folder, OFlag::O_RDONLY | OFlag::O_DIRECTORY)?.into())?;
        let mut found = Vec::new();
        for entry in listing.iter() {
            let name = OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned();
            if name != "." && name != ".." {
                found.push(name);
            }
        }
        Ok(found)
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        Ok(fstatat(&self.top, name, AtFlags::AT_SYMLINK_NOFOLLOW)?.st_size as u64)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let file = match access {
            Access::Read => self.open_to_read(name)?,
            Access::Write => {
                self.change(|| self.open_with(name, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_NONBLOCK))?
            }
        };
        let is_overwritten = [names::ROOTS, names::JOURNAL].contains(&name) || names::is_reserve(name);
        if access == Access::Write && is_overwritten && file.metadata()?.len() == 0 {
            // Otherwise a full btrfs could not overwrite them. Other filesystems refuse the flag.
            let _ = ioctl_getflags(&file).and_then(|flags| ioctl_setflags(&file, flags | IFlags::NOCOW));
        }
        // Direct writes beside mapped ones would fight over the same cached pages.
        let mapped = access == Access::Write && self.io == IoMode::Mmap && name.starts_with(names::SHARDS);
        let head = name.starts_with(names::SHARDS).then(|| Head::new(&self.unwritten_heads));
        let file = RealFile { file, direct: AtomicBool::new(false), head };
        if mapped || file.set_direct(true).is_err() {
            file.set_direct(false)?;
        }
        Ok(Arc::new(file))
    }

    fn make_shard_folder(&self) -> io::Result<()> {
        let mut lock = self.lock.lock();
        let is_our_own = match mkdirat(&self.top, names::SHARDS, Mode::S_IRWXU) {
            Ok(()) => true,
            Err(Errno::EEXIST) => false,
            Err(error) => return Err(error.into()),
        };
        let Some(lock) = lock.as_mut() else { return Ok(()) };
        lock.cover(self.open_with(names::SHARDS, OFlag::O_RDONLY | OFlag::O_DIRECTORY)?, is_our_own)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let kind = if name == names::SHARDS { UnlinkatFlags::RemoveDir } else { UnlinkatFlags::NoRemoveDir };
        self.change(|| Ok(unlinkat(&self.top, name, kind)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(|| Ok(nix::fcntl::renameat(&self.top, from, &self.top, to)?))
    }

    fn sync(&self, folder: &str) -> io::Result<()> {
        match self.open_with(folder, OFlag::O_RDONLY | OFlag::O_DIRECTORY)?.sync_all() {
            // Some network filesystems make names durable at once, and refuse this call.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            other => other,
        }
    }

    fn free(&self) -> io::Result<Free> {
        let about = fstatvfs(&self.top)?;
        let bytes = (about.blocks_available() as u64).saturating_mul(about.fragment_size() as u64);
        Ok(Free {
            bytes: bytes.saturating_add(self.unwritten_heads.load(Relaxed)),
            inodes: (about.files() > 0).then_some(about.files_available() as u64),
        })
    }

    fn lock(&self) -> io::Result<Lock> {
        let mut lock = self.lock.lock();
        if lock.is_none() {
            *lock = DirLock::take(&self.top, |name| self.open_to_read(name))?;
        }
        if lock.is_some() {
            return Ok(Lock::Taken);
        }
        let label = self.open_to_read(names::LABEL);
        let closing = label.is_ok_and(|label| matches!(label.try_lock(), Err(TryLockError::WouldBlock)));
        Ok(if closing { Lock::Closing } else { Lock::InUse })
    }

    fn announce_closing(&self) {
        let label = self.open_to_read(names::LABEL);
        *self.closing.lock() = label.ok().filter(|label| label.lock_shared().is_ok());
    }

    fn probe(&self, writable: bool) -> io::Result<bool> {
        let held = self.top.metadata()?;
        match fs::metadata(&self.path) {
            Ok(now) if (now.dev(), now.ino()) == (held.dev(), held.ino()) => {}
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => return Err(gone("it is no longer at its path".into())),
        }
        if writable && site::is_read_only(&self.top)? {
            return Err(Errno::EROFS.into());
        }
        let mut watched = self.watched.lock();
        let watched = match &mut *watched {
            Some(watched) => watched,
            empty => empty.insert(self.watch(writable)?),
        };
        for (name, file) in &watched.files {
            let held = file.metadata()?;
            match fstatat(&self.top, *name, AtFlags::AT_SYMLINK_NOFOLLOW) {
                Ok(named) if named.st_ino == held.ino() => {}
                Ok(_) | Err(Errno::ENOENT) => return Err(gone(format!("its `{name}` has vanished"))),
                Err(error) => return Err(error.into()),
            }
            if held.is_file() {
                // Past the end there is nothing to fetch, but a filesystem that was shut down
                // still says so.
                file.read_at(&mut [0], 1 << 30)?;
            }
        }
        let changed_at = watched.shards.metadata()?.modified()?;
        let changed = std::mem::replace(&mut watched.shards_changed_at, changed_at) != changed_at;
        Ok(std::mem::take(&mut watched.tampered) || changed)
    }
}

struct RealFile {
    file: fs::File,
    direct: AtomicBool,
    /// Only a shard has one.
    head: Option<Head>,
}

impl RealFile {
    fn set_direct(&self, direct: bool) -> io::Result<()> {
        let kept = OFlag::from_bits_retain(fcntl(&self.file, FcntlArg::F_GETFL)?) & OFlag::O_NOATIME;
        fcntl(&self.file, FcntlArg::F_SETFL(if direct { kept | OFlag::O_DIRECT } else { kept }))?;
        self.direct.store(direct, Relaxed);
        Ok(())
    }

    /// Some filesystems accept `O_DIRECT` and then refuse requests of our alignment.
    fn or_buffered<T>(&self, mut request: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let direct = self.direct.load(Relaxed);
        match request() {
            Err(error) if direct && error.kind() == ErrorKind::InvalidInput => {
                self.set_direct(false)?;
                request()
            }
            other => other,
        }
    }

    /// Keeps a second copy out of memory, and makes the next read come from the device.
    fn drop_cached(&self, offset: u64, len: usize) {
        // Where pages are larger than our blocks, those of btrfs may be too. It then serves a direct read of less
        // than one from the cache.
        if !self.direct.load(Relaxed) || page_size() > BLOCK {
            let (offset, len) = whole_pages(offset, len as u64, page_size() as u64);
            let _ = posix_fadvise(&self.file, offset as i64, len as i64, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }
}

/// Widens an offset and a length, since the kernel keeps a page that is dropped only in part.
fn whole_pages(offset: u64, len: u64, page_bytes: u64) -> (u64, u64) {
    let start = offset - offset % page_bytes;
    (start, (offset + len).next_multiple_of(page_bytes) - start)
}

impl File for RealFile {
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<usize> {
        self.drop_cached(offset, out.len());
        let mut done = 0;
        while done < out.len() {
            match self.or_buffered(|| self.file.read_at(&mut out[done..], offset + done as u64)) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.head.iter().for_each(|head| head.before_write(&self.file, offset, bytes.len() as u64));
        self.or_buffered(|| self.file.write_all_at(bytes, offset))
    }

    fn write_mapped(&self, offset: u64, len: usize, fill: &mut dyn FnMut(&mut [u8])) -> io::Result<()> {
        // With the blocks taken first, a full disk is an error here rather than a fault later.
        match fallocate(&self.file, FallocateFlags::empty(), offset as i64, len as i64) {
            Err(Errno::EOPNOTSUPP) if self.length()? < offset + len as u64 => self.file.set_len(offset + len as u64)?,
            Ok(()) | Err(Errno::EOPNOTSUPP) => {}
            Err(error) => return Err(error.into()),
        }
        mapping::fill(&self.file, offset, len, fill)
    }

    fn reserve(&self, offset: u64, len: u64) -> io::Result<()> {
        match fallocate(&self.file, FallocateFlags::FALLOC_FL_KEEP_SIZE, offset as i64, len as i64) {
            Ok(()) | Err(Errno::EOPNOTSUPP) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn end_writes(&self) {
        self.head.iter().for_each(|head| head.give_back(&self.file));
    }

    fn allocated(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.blocks().saturating_mul(512))
    }

    fn keep_only(&self, bytes: u64) -> io::Result<()> {
        // Only a truncation that shortens the file is sure to free blocks, and to keep the earlier ones.
        self.file.set_len(self.allocated()?.max(bytes + 1))?;
        self.file.set_len(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
        self.drop_cached(0, 0);
        if self.file.metadata()?.nlink() == 0 { Err(gone("a file was deleted while in use".into())) } else { Ok(()) }
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }
}

#[test]
fn a_block_is_dropped_from_the_cache_with_every_page_that_it_touches() {
    assert_eq!(whole_pages(20 << 10, 4 << 10, 4 << 10), (20 << 10, 4 << 10));
    assert_eq!(whole_pages(20 << 10, 4 << 10, 16 << 10), (16 << 10, 16 << 10));
    assert_eq!(whole_pages(60 << 10, 8 << 10, 64 << 10), (0, 128 << 10));
    // That length stands for the whole file.
    assert_eq!(whole_pages(0, 0, 16 << 10), (0, 0));
}
