//! The journal, which makes a small `fsync` cost one write on a few disks.
//!
//! Its records extend one root, and name it. They start on block boundaries and at the same offset
//! on each disk, so a torn one harms no other and a copy that rotted is found on the next disk.
//! The next root makes them all obsolete, and the journal starts again at its beginning.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ring::read_file;
use super::root::{Role, Root};
use super::state::State;
use super::{Store, ones};
use crate::disk::record::{self, Magic};
use crate::disk::{BLOCK, Buffer, Drive, Lane, names};

const MAGIC: Magic = *b"BLRCFS-J";
pub(super) const JOURNAL_BYTES: usize = 1 << 20;
/// Anything larger is cheaper to stripe.
pub const JOURNAL_RECORD_BYTES_MAX: usize = JOURNAL_BYTES / 4;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Stamp {
    mount: u64,
    sequence: u64,
    offset: usize,
}

pub(super) struct Journal {
    next: Stamp,
    lineup: (u64, u64),
}

impl Journal {
    pub fn new(root: &Root, lineup: (u64, u64)) -> Journal {
        Journal { next: Stamp { mount: root.history.mount(), sequence: root.history.sequence(), offset: 0 }, lineup }
    }
}

impl State {
    /// A mount needs disks that decode, and those always include one column of any codeword. It
    /// also needs a majority, which always includes one of the disks online now.
    fn journal_drives(&self) -> Vec<Drive> {
        let voters = self.root.voters();
        let is_plain = voters == self.slots_with(Role::Data) && voters & !self.online() == 0;
        let slots: Vec<usize> = if is_plain && voters.count_ones() as usize == self.code.n() {
            let disks = self.choose_disks();
            ones(self.code.lightest_codeword()).map(|column| disks[column].into()).collect()
        } else {
            ones(voters & self.online()).collect()
        };
        slots.into_iter().filter_map(|slot| Some(self.bays[slot].seat.as_ref()?.drive.clone())).collect()
    }
}

impl Store {
    /// Makes `body` durable, or returns false. After that only a checkpoint will do.
    pub fn write_journal(&self, body: &[u8]) -> bool {
        let mut log = self.log.lock();
        let Some(mut journal) = log.journal.take() else { return false };
        let Ok(bytes) = Buffer::padded(&record::seal(&MAGIC, &(journal.next, body))) else { return false };
        let (bytes, offset) = (Arc::new(bytes), journal.next.offset);
        let state = self.state();
        // In this order, a disk that fails in between cannot go unnoticed.
        let drives = state.journal_drives();
        if state.lineup() != journal.lineup || offset + bytes.len() > JOURNAL_BYTES {
            return false;
        }
        drop(state);
        let write = |drive: &Drive| {
            let bytes = bytes.clone();
            drive.submit(Lane::Write, move |drive, dir| {
                let written = drive.overwrite(dir, names::JOURNAL, offset as u64, &bytes);
                written.inspect_err(|fault| {
                    if !fault.is_full() {
                        drive.fail(fault.clone())
                    }
                })
            })
        };
        let writes: Vec<_> = drives.iter().map(write).collect();
        journal.next.offset += bytes.len();
        log.journal = writes.iter().all(|write| write.wait().is_ok()).then_some(journal);
        log.journal.is_some()
    }

    /// Refuses records until the next checkpoint has succeeded.
    pub fn close_journal(&self) {
        self.log.lock().journal = None;
    }

    /// The bodies of the records that extend the adopted root.
    pub(super) fn read_journal(&self) -> Vec<Vec<u8>> {
        // There are seldom many.
        self.read_records(JOURNAL_BYTES / 16).or_else(|| self.read_records(JOURNAL_BYTES)).unwrap_or_default()
    }

    /// `None` if they may go on past `limit`.
    fn read_records(&self, limit: usize) -> Option<Vec<Vec<u8>>> {
        let state = self.state();
        let mut next = Journal::new(&state.root, state.lineup()).next;
        let drives: Vec<Drive> = ones(state.root.voters()).filter_map(|slot| state.drive(slot).cloned()).collect();
        drop(state);
        let read = |drive: &Drive| {
            drive.submit(Lane::Read, move |drive, dir| {
                // A disk whose journal cannot be read must not count as one that has no records.
                read_file(dir, names::JOURNAL, limit).inspect_err(|fault| drive.fail(fault.clone()))
            })
        };
        let reads: Vec<_> = drives.iter().map(read).collect();
        let journals: Vec<&Buffer> = reads.iter().filter_map(|read| read.wait().ok()).collect();
        let mut bodies = Vec::new();
        while let Some((body, len)) = journals.iter().find_map(|journal| {
            let ((stamp, body), len) = record::unseal::<(Stamp, Vec<u8>)>(&MAGIC, journal.get(next.offset..)?).ok()?;
            (stamp == next).then_some((body, len))
        }) {
            bodies.push(body);
            next.offset += len.next_multiple_of(BLOCK);
        }
        let goes_on = |journal: &&Buffer| journal.get(next.offset..).and_then(record::peek) == Some(next);
        (limit == JOURNAL_BYTES || next.offset < limit && !journals.iter().any(goes_on)).then_some(bodies)
    }
}
