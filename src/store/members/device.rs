//! An attached device, and the files of its own: its labels, its ring of roots and its journal.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::reserve::{ReserveFiles, write_zeros};
use crate::crypto::Slot;
use crate::disk::label::Label;
use crate::disk::{Access, BLOCK, Buffer, Dir, Drive, Fault, Lane, Pending, names};
use crate::locks::Mutex;
use crate::store::format::journal::{JOURNAL_BYTES_MIN, end_mark, journal_bytes};
use crate::store::format::ring::{ENTRIES, ENTRY_BYTES_MAX, ROOTS_BYTES, RingEntry};
use crate::store::format::root::Root;
use crate::store::format::shard;
use crate::store::ids::MountEpoch;

/// Up to `limit` bytes of a file. A block that cannot be read comes back as zeros.
pub fn read_file(drive: &Drive, dir: &dyn Dir, name: &str, limit: usize) -> Result<Buffer, Fault> {
    read_file_from(drive, dir, name, 0, limit)
}

pub fn read_file_from(drive: &Drive, dir: &dyn Dir, name: &str, row: u32, limit: usize) -> Result<Buffer, Fault> {
    let file = match dir.open(name, Access::Read) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Buffer::default()),
        other => other?,
    };
    let mut buffer = Buffer::new(limit)?;
    let error = match drive.shard_reader().read(&*file, name, row, &mut buffer) {
        Ok(len) => return Ok(buffer.cut_to(len)),
        Err(error) => error,
    };
    let mut any_read = false;
    buffer.fill(0);
    for (block, row) in buffer.chunks_mut(BLOCK).zip(row..) {
        any_read |= drive.shard_reader().read(&*file, name, row, block).is_ok();
    }
    if any_read { Ok(buffer) } else { Err(error) }
}

/// Makes a file at least this long, and returns its length. It gets real zeros, so that later overwrites need no space
/// and no metadata.
fn grow(dir: &dyn Dir, name: &str, bytes: usize) -> Result<usize, Fault> {
    let file = dir.open(name, Access::Write)?;
    let had = file.length()? as usize / BLOCK * BLOCK;
    if had < bytes {
        write_zeros(&*file, had..bytes)?;
    }
    Ok(had.max(bytes))
}

/// A drive with the label of a member.
#[derive(Clone)]
pub struct Device {
    pub drive: Drive,
    pub label: Label,
    /// Changed only on the drive's write lane.
    entry: Arc<Mutex<RingEntry>>,
    pub reserve: ReserveFiles,
    /// Zero until it has been initialized.
    journal_bytes: Arc<AtomicUsize>,
    /// The slots that every entry of its ring is known to have.
    ring_slots: Arc<Mutex<Vec<Slot>>>,
    is_journal_wiped: Arc<AtomicBool>,
}

impl Device {
    pub fn new(drive: Drive, label: Label, entry: RingEntry) -> Device {
        let (reserve, entry) = (ReserveFiles::on(&drive), Arc::new(Mutex::new(entry)));
        Device {
            drive,
            label,
            entry,
            reserve,
            journal_bytes: Arc::default(),
            ring_slots: Arc::default(),
            is_journal_wiped: Arc::default(),
        }
    }

    pub fn journal_bytes(&self) -> usize {
        self.journal_bytes.load(SeqCst)
    }

    pub fn entry(&self) -> RingEntry {
        self.entry.lock().clone()
    }

    /// Makes whatever is missing of the disk's own files, and announces `epoch` to it. The disk
    /// keeps its own root, so that a stale one does not look current.
    pub fn initialize(&self, epoch: MountEpoch) -> Pending<()> {
        let device = self.clone();
        self.drive.must(move |_, dir| {
            dir.make_shard_folder()?;
            grow(dir, names::ROOTS, ROOTS_BYTES)?;
            let shortest = grow(dir, names::JOURNAL, JOURNAL_BYTES_MIN)?;
            // A quota may refuse a longer one, which is only faster.
            let is_ssd = device.drive.is_ssd();
            let longest = grow(dir, names::JOURNAL, journal_bytes(dir.free()?.bytes, is_ssd));
            let journal = longest.or_else(|fault| if fault.is_full() { Ok(shortest) } else { Err(fault) })?;
            device.journal_bytes.store(journal.min(journal_bytes(u64::MAX, is_ssd)), SeqCst);
            let serial = device.serial_of_repeat(dir);
            device.advance(dir, |entry| (entry.serial, entry.promised) = (serial, entry.promised.max(epoch)))?;
            device.repair_labels(dir)?;
            dir.sync(names::TOP)?;
            dir.probe(true)?;
            Ok(())
        })
    }

    /// Reads the ring only if nothing else leads to the earlier commits.
    fn serial_of_repeat(&self, dir: &dyn Dir) -> u64 {
        let entry = self.entry();
        let needs_ring = entry.root.as_ref().is_some_and(|root| root.recovery.earlier.is_empty());
        let roots = if needs_ring { read_file(&self.drive, dir, names::ROOTS, ROOTS_BYTES).ok() } else { None };
        entry.serial_of_repeat(&RingEntry::all(&self.label, &roots.unwrap_or_default()).unwrap_or_default())
    }

    pub fn write_root(&self, root: Arc<Root>) -> Pending<()> {
        let device = self.clone();
        self.drive.must(move |_, dir| device.advance(dir, |entry| entry.root = Some(root)))
    }

    pub fn has_only_slots(&self, slots: &[Slot]) -> bool {
        *self.ring_slots.lock() == slots
    }

    /// Fills the ring with this acknowledged root, if any entry has other slots. A removed slot would otherwise still give
    /// the master key.
    pub fn renew_slots(&self, root: Arc<Root>) -> Pending<()> {
        let device = self.clone();
        self.drive.must(move |drive, dir| {
            let ring =
                RingEntry::all(&device.label, &read_file(drive, dir, names::ROOTS, ROOTS_BYTES)?).unwrap_or_default();
            let has_others = |entry: &RingEntry| entry.root.as_ref().is_none_or(|old| old.slots() != root.slots());
            if ring.is_empty() || ring.iter().any(|(entry, _)| has_others(entry)) {
                (0..ENTRIES).try_for_each(|_| {
                    device.advance_over(dir, ENTRY_BYTES_MAX, |entry| entry.root = Some(root.clone()))
                })?;
            }
            *device.ring_slots.lock() = root.slots().to_vec();
            Ok(())
        })
    }

    pub fn is_journal_wiped(&self) -> bool {
        self.is_journal_wiped.load(SeqCst)
    }

    /// No mount may need any of its records.
    pub fn wipe_journal(&self) -> Pending<()> {
        let device = self.clone();
        self.drive.submit(Lane::Write, move |drive, dir| {
            let (file, mark) =
                (dir.open(names::JOURNAL, Access::Write)?, if drive.is_ssd() { end_mark().len() } else { 0 });
            let half = device.journal_bytes() / 2;
            [0, half]
                .into_iter()
                .try_for_each(|start| write_zeros(&*file, start..start + half.saturating_sub(mark)))?;
            device.is_journal_wiped.store(true, SeqCst);
            Ok(())
        })
    }

    fn advance(&self, dir: &dyn Dir, change: impl FnOnce(&mut RingEntry)) -> Result<(), Fault> {
        self.advance_over(dir, 0, change)
    }

    /// Pads the entry with zeros to `len`.
    fn advance_over(&self, dir: &dyn Dir, len: usize, change: impl FnOnce(&mut RingEntry)) -> Result<(), Fault> {
        let mut entry = self.entry();
        entry.serial += 1;
        change(&mut entry);
        let mut bytes = entry.encode();
        bytes.resize(bytes.len().max(len), 0);
        let bytes = Buffer::padded(&bytes)?;
        let offset = entry.offset();
        match self.drive.overwrite(dir, names::ROOTS, &[offset], &bytes) {
            // A copy-on-write filesystem needs room even to overwrite.
            Err(fault) if fault.is_full() && self.reserve.release(dir, u64::MAX).is_ok() => {
                self.drive.overwrite(dir, names::ROOTS, &[offset], &bytes)?;
            }
            other => other?,
        }
        *self.entry.lock() = entry;
        Ok(())
    }

    /// Rewrites each copy of the label that is not right, and counts them.
    fn repair_labels(&self, dir: &dyn Dir) -> Result<u64, Fault> {
        let wanted = Buffer::padded(&self.label.encode())?;
        let mut repaired = 0;
        for name in [names::ROOTS, names::LABEL] {
            if read_file(&self.drive, dir, name, BLOCK).ok().as_deref() != Some(&wanted) {
                let file = dir.open(name, Access::Write)?;
                file.write_at(&wanted, 0)?;
                file.sync()?;
                self.drive.shard_reader().note_written(name, &(0..1));
                repaired += 1;
            }
        }
        Ok(repaired)
    }

    /// Checks the labels and the entry in force, and counts the blocks that it had to rewrite.
    pub fn scrub(&self) -> Pending<u64> {
        let device = self.clone();
        self.drive.submit(Lane::Write, move |drive, dir| {
            let repair = || {
                // Repairing a directory that was wiped would make it look like a whole disk.
                drive.check_directory(dir, true)?;
                let roots = read_file(drive, dir, names::ROOTS, ROOTS_BYTES).unwrap_or_default();
                let damaged = RingEntry::newest(&device.label, &roots) != Ok((device.entry(), 2));
                if damaged {
                    device.advance(dir, |_| ())?;
                }
                Ok(device.repair_labels(dir)? + u64::from(damaged))
            };
            repair().inspect_err(|fault: &Fault| drive.fail(fault.clone()))
        })
    }

    /// Deletes all that the volume put in the directory.
    pub fn erase(&self) -> Pending<()> {
        // One request for each file keeps every request within the deadline.
        let listing = self.drive.submit(Lane::Write, |_, dir| Ok(dir.list(names::SHARDS)?));
        let shards = listing.wait().into_iter().flatten().filter_map(|name| name.to_str());
        for name in shards.filter(|name| shard::number_in_name(name).is_some()) {
            let name = format!("{}/{name}", names::SHARDS);
            self.drive.submit(Lane::Write, move |_, dir| Ok(dir.remove(&name)?));
        }
        self.drive.submit(Lane::Write, |_, dir| {
            // The label stays for as long as any data does, so that this can be tried again.
            if shard::any_in(dir) {
                return Err(Fault::new(std::io::ErrorKind::DirectoryNotEmpty, "a shard cannot be deleted"));
            }
            let listing = dir.list(names::TOP).unwrap_or_default();
            let reserve = listing.iter().filter_map(|name| name.to_str()).filter(|name| names::is_reserve(name));
            for name in reserve.chain(names::FIXED.into_iter().rev()) {
                let _ = dir.remove(name);
            }
            Ok(dir.sync(names::TOP)?)
        })
    }
}
