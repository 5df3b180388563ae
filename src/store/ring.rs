//! A member's own files: its labels, its ring of roots and its journal.
//!
//! Each ring entry goes to the next of four slots, so a torn write spares the one before. It is
//! written twice within its slot, so that rot does not turn the disk's clock back.

use std::io::ErrorKind;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::ballast::Ballast;
use super::journal::JOURNAL_BYTES;
use super::root::Root;
use crate::disk::label::{DiskId, Label};
use crate::disk::record::{self, Magic, Unusable};
use crate::disk::{Access, BLOCK, Buffer, Dir, Drive, Fault, Lane, Pending, names};

const MAGIC: Magic = *b"BLRCFS-R";
const SLOTS: u64 = 4;
const SLOT_BYTES: usize = 128 << 10;
pub const ROOTS_BYTES: usize = BLOCK + SLOTS as usize * SLOT_BYTES;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub disk: DiskId,
    /// Counts this disk's entries. The highest is the one in force.
    pub turn: u64,
    /// The highest epoch that a mount has announced to this disk.
    pub promised: u64,
    pub root: Option<Arc<Root>>,
}

impl Entry {
    pub fn none(disk: DiskId) -> Entry {
        Entry { disk, turn: 0, promised: 0, root: None }
    }

    /// The entry in force in the bytes of a `roots` file, and how many copies of it are sound.
    pub fn newest(label: &Label, roots: &[u8]) -> Result<(Entry, usize), Unusable> {
        let mut copies = Vec::new();
        for at in (BLOCK..roots.len()).step_by(BLOCK) {
            match record::unseal::<(DiskId, u64)>(&MAGIC, &roots[at..]) {
                Ok(((disk, turn), len)) if disk == label.disk => copies.push((turn, &roots[at..at + len])),
                Err(Unusable::Newer(version)) => return Err(Unusable::Newer(version)),
                _ => {}
            }
        }
        copies.sort_by_key(|(turn, _)| std::cmp::Reverse(*turn));
        let usable = |(_, bytes): &(u64, &[u8])| {
            let (entry, _) = record::unseal::<Entry>(&MAGIC, bytes).ok()?;
            let is_sane = entry.turn.max(entry.promised) < 1 << 62
                && entry.root.as_ref().is_none_or(|root| root.volume == label.volume && root.is_sane());
            is_sane.then(|| (entry, copies.iter().filter(|(_, other)| other == bytes).count()))
        };
        Ok(copies.iter().find_map(usable).unwrap_or((Entry::none(label.disk), 0)))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut copy = record::seal(&MAGIC, self);
        copy.resize(copy.len().next_multiple_of(BLOCK), 0);
        copy.repeat(2)
    }
}

/// Up to `limit` bytes of a file. A block that cannot be read comes back as zeros.
pub fn read_file(dir: &dyn Dir, name: &str, limit: usize) -> Result<Buffer, Fault> {
    let file = match dir.open(name, Access::Read) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Buffer::default()),
        other => other?,
    };
    let mut buffer = Buffer::new(limit)?;
    let error = match file.read_at(&mut buffer, 0) {
        Ok(len) => return Ok(buffer.cut_to(len)),
        Err(error) => error,
    };
    let mut any_read = false;
    buffer.fill(0);
    for (block, offset) in buffer.chunks_mut(BLOCK).zip((0..).step_by(BLOCK)) {
        any_read |= file.read_at(block, offset).is_ok();
    }
    if any_read { Ok(buffer) } else { Err(error.into()) }
}

/// A drive that is in the volume.
#[derive(Clone)]
pub struct Seat {
    pub drive: Drive,
    pub label: Label,
    /// Changed only on the drive's write lane.
    entry: Arc<Mutex<Entry>>,
    pub ballast: Ballast,
    pub data_ballast: Ballast,
}

impl Seat {
    pub fn new(drive: Drive, label: Label, entry: Entry) -> Seat {
        let [ballast, data_ballast] = [names::BALLAST, names::DATA_BALLAST].map(Ballast::new);
        Seat { drive, label, entry: Arc::new(Mutex::new(entry)), ballast, data_ballast }
    }

    pub fn entry(&self) -> Entry {
        self.entry.lock().clone()
    }

    /// Makes whatever is missing of the disk's own files, and announces `epoch` to it. The disk
    /// keeps its own root, so that a stale one does not look current.
    pub fn furnish(&self, epoch: u64) -> Pending<()> {
        let seat = self.clone();
        self.drive.must(move |_, dir| {
            dir.make_shard_folder()?;
            for (name, bytes) in [(names::JOURNAL, JOURNAL_BYTES), (names::ROOTS, ROOTS_BYTES)] {
                let file = dir.open(name, Access::Write)?;
                let kept = (file.length()? as usize).min(bytes) / BLOCK * BLOCK;
                if kept < bytes {
                    // Real zeros, so that later overwrites need no room and no metadata.
                    file.write_at(&Buffer::zeroed(bytes - kept)?, kept as u64)?;
                    file.sync()?;
                }
            }
            seat.advance(dir, |entry| entry.promised = entry.promised.max(epoch))?;
            seat.mend_labels(dir)?;
            dir.sync(names::TOP)?;
            dir.probe(true)?;
            Ok(())
        })
    }

    pub fn write_root(&self, root: Arc<Root>) -> Pending<()> {
        let seat = self.clone();
        self.drive.must(move |_, dir| seat.advance(dir, |entry| entry.root = Some(root)))
    }

    fn advance(&self, dir: &dyn Dir, change: impl FnOnce(&mut Entry)) -> Result<(), Fault> {
        let mut entry = self.entry();
        entry.turn += 1;
        change(&mut entry);
        let bytes = Buffer::padded(&entry.encode())?;
        assert!(bytes.len() <= SLOT_BYTES, "every part of a root is bounded");
        let offset = BLOCK as u64 + entry.turn % SLOTS * SLOT_BYTES as u64;
        match self.drive.overwrite(dir, names::ROOTS, offset, &bytes) {
            // A copy-on-write filesystem needs room even to overwrite.
            Err(fault) if fault.is_full() && self.ballast.spend(dir, u64::MAX, 0).is_ok() => {
                self.drive.overwrite(dir, names::ROOTS, offset, &bytes)?;
            }
            other => other?,
        }
        *self.entry.lock() = entry;
        Ok(())
    }

    /// Rewrites each copy of the label that is not right, and counts them.
    fn mend_labels(&self, dir: &dyn Dir) -> Result<u64, Fault> {
        let wanted = Buffer::padded(&self.label.encode())?;
        let mut mended = 0;
        for name in [names::ROOTS, names::LABEL] {
            if read_file(dir, name, BLOCK).ok().as_deref() != Some(&wanted) {
                let file = dir.open(name, Access::Write)?;
                file.write_at(&wanted, 0)?;
                file.sync()?;
                mended += 1;
            }
        }
        Ok(mended)
    }

    /// Checks the labels and the entry in force, and counts the blocks that it had to rewrite.
    pub fn scrub(&self) -> Pending<u64> {
        let seat = self.clone();
        self.drive.submit(Lane::Write, move |drive, dir| {
            let mend = || {
                // Mending a directory that was wiped would make it look like a whole disk.
                drive.look_over(dir, true)?;
                let roots = read_file(dir, names::ROOTS, ROOTS_BYTES).unwrap_or_default();
                let damaged = Entry::newest(&seat.label, &roots) != Ok((seat.entry(), 2));
                if damaged {
                    seat.advance(dir, |_| ())?;
                }
                Ok(seat.mend_labels(dir)? + u64::from(damaged))
            };
            mend().inspect_err(|fault: &Fault| drive.fail(fault.clone()))
        })
    }

    /// Deletes all that the volume put in the directory.
    pub fn erase(&self) -> Pending<()> {
        // One request for each file keeps every request within the deadline.
        let listing = self.drive.submit(Lane::Write, |_, dir| Ok(dir.list(names::SHARDS)?));
        let shards = listing.wait().into_iter().flatten().filter_map(|name| name.to_str());
        for name in shards.filter(|name| super::segment::number_in_name(name).is_some()) {
            let name = format!("{}/{name}", names::SHARDS);
            self.drive.submit(Lane::Write, move |_, dir| Ok(dir.remove(&name)?));
        }
        self.drive.submit(Lane::Write, |_, dir| {
            for name in names::ALL.iter().rev() {
                let _ = dir.remove(name);
            }
            Ok(dir.sync(names::TOP)?)
        })
    }
}
