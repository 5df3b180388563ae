//! The part of a disk's reserve that is preallocated, so that other programs cannot take it.
//!
//! It is a few files of one size, which hold blocks and no data. When the disk's filesystem is full, a new
//! shard is made by renaming one of them, and a deleted shard is renamed back. No block is free in between,
//! so commits can go on for as long as each frees about as much as it writes.
//!
//! A file that has been a shard keeps its old length and bytes, since cutting it would free its blocks. Those
//! bytes fail the checksums of any other shard. Such files are replaced as soon as the filesystem has room.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::disk::{Access, BLOCK, Buffer, Dir, Drive, Fault, File, Lane, Pending, names};
use crate::locks::Mutex;

const RETRY_AFTER: Duration = Duration::from_secs(5);
const DOUBLINGS_MAX: u32 = 14;
/// Small shards come back as small files. This many times the usual count are kept.
const FILES_FACTOR_MAX: usize = 4;

/// What a disk should have preallocated.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Stock {
    pub files: usize,
    pub file_bytes: u64,
}

impl Stock {
    pub fn bytes(self) -> u64 {
        self.files as u64 * self.file_bytes
    }

    /// Whether a filesystem with this much free can spare one more file.
    fn fits_in(self, free: u64) -> bool {
        free >= 2 * self.file_bytes
    }
}

#[derive(Clone)]
pub struct ReserveFiles(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    files: Vec<ReserveFile>,
    wanted: Stock,
    /// The number in the next file's name, or `None` until the directory has been listed.
    next_number: Option<u64>,
    next_try: Duration,
    /// Each failure in a row doubles the pause, so that a disk which never has the room can still sleep.
    failures: u32,
}

struct ReserveFile {
    name: String,
    /// Less than was asked for on a filesystem that preallocates nothing, such as ZFS.
    bytes: u64,
    /// The size that it was made for, or zero if it has held data.
    made_for: u64,
}

impl State {
    fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    fn is_fresh(&self, file: &ReserveFile) -> bool {
        (self.wanted.file_bytes..2 * self.wanted.file_bytes).contains(&file.made_for)
    }

    fn is_complete(&self) -> bool {
        self.files.len() == self.wanted.files && self.files.iter().all(|file| self.is_fresh(file))
    }

    fn new_name(&mut self) -> Option<String> {
        let number = self.next_number.as_mut()?;
        *number += 1;
        Some(format!("{}{}", names::RESERVE, *number - 1))
    }

    /// Takes out files of at least `bytes` in all, the largest first.
    fn pop(&mut self, mut bytes: u64) -> Vec<ReserveFile> {
        self.files.sort_by_key(|file| (file.bytes, file.made_for));
        let next = || self.files.pop_if(|_| bytes > 0).inspect(|file| bytes = bytes.saturating_sub(file.bytes.max(1)));
        std::iter::from_fn(next).collect()
    }
}

impl ReserveFiles {
    /// Queues a look at what the disk has.
    pub fn on(drive: &Drive) -> ReserveFiles {
        let reserve = ReserveFiles(Arc::default());
        let listed = reserve.clone();
        drive.submit(Lane::Write, move |_, dir| listed.list(dir));
        reserve
    }

    pub fn bytes(&self) -> u64 {
        self.0.lock().bytes()
    }

    /// Calls [`ReserveFiles::restock`], unless that has just been done.
    pub fn maintain(&self, drive: &Drive, wanted: Stock, now: Duration) {
        let mut state = self.0.lock();
        state.wanted = wanted;
        if now >= state.next_try {
            drop(state);
            let has_tried = self.restock(drive);
            let mut state = self.0.lock();
            state.failures = if has_tried { state.failures } else { 0 };
            state.next_try =
                now + RETRY_AFTER * (u32::from(has_tried) << state.failures.saturating_sub(1).min(DOUBLINGS_MAX));
        }
    }

    /// Queues the making of the files that are missing, if there is room. Returns whether it sent a request.
    pub fn restock(&self, drive: &Drive) -> bool {
        let (state, room) = (self.0.lock(), drive.room());
        let is_due = (!state.is_complete() || room.refused > 0) && state.wanted.fits_in(room.free + room.refused);
        if state.wanted.files == 0 || !is_due {
            return false;
        }
        drop(state);
        let reserve = self.clone();
        drive.submit(Lane::Write, move |drive, dir| {
            let outcome = reserve.list(dir).and_then(|()| reserve.make_files(drive, dir));
            let failures = &mut reserve.0.lock().failures;
            *failures = if outcome.is_ok() { 0 } else { failures.saturating_add(1) };
            outcome
        });
        true
    }

    fn list(&self, dir: &dyn Dir) -> Result<(), Fault> {
        if self.0.lock().next_number.is_some() {
            return Ok(());
        }
        let (mut files, mut next_number) = (Vec::new(), 0);
        let listing = dir.list(names::TOP)?;
        for name in listing.iter().filter_map(|name| name.to_str()).filter(|name| names::is_reserve(name)) {
            let number = name.strip_prefix(names::RESERVE).and_then(|number| number.parse::<u32>().ok());
            next_number = next_number.max(number.map_or(0, |number| u64::from(number) + 1));
            let Ok(file) = dir.open(name, Access::Read) else { continue };
            let (bytes, is_unused) = (file.allocated()?, number.is_some() && file.length()? == 0);
            files.push(ReserveFile { name: name.into(), bytes, made_for: if is_unused { bytes } else { 0 } });
        }
        let mut state = self.0.lock();
        (state.files, state.next_number) = (files, Some(next_number));
        Ok(())
    }

    fn make_files(&self, drive: &Drive, dir: &dyn Dir) -> Result<(), Fault> {
        let wanted = self.0.lock().wanted;
        // A filesystem that has refused a write has to take one more file before it is believed again.
        while wanted.fits_in(dir.free()?.bytes) {
            let mut state = self.0.lock();
            let stale = state.files.iter().position(|file| !state.is_fresh(file));
            if let Some(index) = stale.or(Some(0)).filter(|_| state.files.len() > wanted.files) {
                let file = state.files.swap_remove(index);
                drop(state);
                dir.remove(&file.name)?;
            } else if !state.is_complete() || drive.room().refused > 0 {
                let name = state.new_name().unwrap_or_default();
                drop(state);
                let file = dir.open(&name, Access::Write)?;
                file.reserve(0, wanted.file_bytes).inspect_err(|_| drop(dir.remove(&name)))?;
                let made = ReserveFile { name, bytes: file.allocated()?, made_for: wanted.file_bytes };
                self.0.lock().files.push(made);
                drive.forget_refusal();
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Queues the renaming of a file to a new shard that needs `bytes`, and returns how many it will have.
    /// If no file is that large, others are deleted to make up the rest. It `wipes` one that may have plain data.
    pub fn give_to(&self, drive: &Drive, shard: String, bytes: u64, wipes: bool) -> u64 {
        let files = self.0.lock().pop(bytes);
        let given = files.iter().map(|file| file.bytes).sum();
        drive.submit(Lane::Write, move |_, dir| {
            let is_renamed = files.first().is_some_and(|file| {
                (!wipes || wipe(dir, &file.name).is_ok()) && dir.rename(&file.name, &shard).is_ok()
            });
            delete(dir, &files[usize::from(is_renamed)..])
        });
        given
    }

    /// Queues the writing of zeros over whatever the files held as shards.
    pub fn wipe(&self, drive: &Drive) -> Pending<()> {
        drive.submit(Lane::Write, |_, dir| {
            let listing = dir.list(names::TOP)?;
            listing
                .iter()
                .filter_map(|name| name.to_str())
                .filter(|name| names::is_reserve(name))
                .try_for_each(|name| wipe(dir, name))
        })
    }

    /// Deletes files of about `bytes`, for a copy-on-write filesystem, which needs new blocks even to overwrite.
    pub fn release(&self, dir: &dyn Dir, bytes: u64) -> Result<(), Fault> {
        let files = self.0.lock().pop(bytes);
        delete(dir, &files)
    }

    /// Takes a dead shard if files are missing and cannot be made. Returns whether it did.
    pub fn recycle(&self, dir: &dyn Dir, shard: &str) -> Result<bool, Fault> {
        let mut state = self.0.lock();
        let wanted = state.wanted;
        let is_short = state.bytes() < wanted.bytes() && state.files.len() < FILES_FACTOR_MAX * wanted.files;
        let Some(name) = is_short.then(|| state.new_name()).flatten() else { return Ok(false) };
        drop(state);
        if wanted.fits_in(dir.free()?.bytes) {
            return Ok(false);
        }
        let bytes = dir.open(shard, Access::Read)?.allocated()?;
        dir.rename(shard, &name)?;
        if bytes >= 2 * wanted.file_bytes {
            dir.open(&name, Access::Write)?.keep_only(wanted.file_bytes)?;
        }
        self.0.lock().files.push(ReserveFile { name, bytes: bytes.min(wanted.file_bytes), made_for: 0 });
        Ok(true)
    }
}

/// Flushes them too.
pub(super) fn write_zeros(file: &dyn File, bytes: Range<usize>) -> Result<(), Fault> {
    let zeros = Buffer::zeroed(1 << 20)?;
    for at in bytes.clone().step_by(zeros.len()) {
        file.write_at(&zeros[..zeros.len().min(bytes.end - at)], at as u64)?;
    }
    Ok(file.sync()?)
}

fn wipe(dir: &dyn Dir, name: &str) -> Result<(), Fault> {
    let file = dir.open(name, Access::Write)?;
    write_zeros(&*file, 0..(file.length()? as usize).next_multiple_of(BLOCK))
}

fn delete(dir: &dyn Dir, files: &[ReserveFile]) -> Result<(), Fault> {
    files.iter().try_for_each(|file| dir.remove(&file.name))?;
    // Freed blocks can be used only once that is durable. And a crash must not leave a shard with two names.
    Ok(dir.sync(names::TOP)?)
}
