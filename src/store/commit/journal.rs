//! The journal, which makes a small `fsync` cost one write on a few disks.
//!
//! A record must reach every mount that could follow, and need not reach every disk for that. A mount
//! needs disks that decode, so it is enough to write to a set that the code cannot do without: any
//! disks that decode include one of them. The smallest such set has d disks. With six disks that
//! survive two losses, that is three. Lose any two and a copy is left; lose all three and the volume
//! would not have mounted anyway.
//!
//! That holds only while every segment lies on the same disks. With more disks than columns, or one
//! that is away, slow or leaving, a record goes to all the voters that respond. Those are a quorum, so
//! the majority of a later mount includes one.
//!
//! Either way the choice holds for one membership epoch. After any change the journal refuses records
//! until a checkpoint has put on record what each disk lacks.
//!
//! It does the same after any write that fails, so a record is written only once the one before is safe. A last
//! record that cannot be read was therefore perhaps just cut short. One that has a sound record after it was
//! acknowledged, and is *lost*. So are those after it, since each builds on the last.

use std::sync::{Arc, OnceLock};

use crate::disk::{BLOCK, Buffer, Drive, Fault, Lane, Pending, names};
use crate::locks::JobLock;
use crate::store::context::Context;
use crate::store::format::history::History;
use crate::store::format::journal::{JOURNAL_BYTES, JOURNAL_RECORD_BYTES_MAX, Stamp};
use crate::store::format::recovery::Commit;
use crate::store::format::root::Role;
use crate::store::ids::{DiskSet, MembershipEpoch};
use crate::store::io::SlowDisks;
use crate::store::members::device::read_file;
use crate::store::space::Rooms;

pub struct Journal {
    cx: Arc<Context>,
    slow_disks: Arc<SlowDisks>,
    /// The next record's stamp and the epoch that it may be written in, or `None` while it is closed.
    next: JobLock<Option<(Stamp, MembershipEpoch)>>,
    /// How many records the mount found.
    replayed: OnceLock<usize>,
}

/// The records that extend a commit.
#[derive(Default)]
pub struct Replay {
    pub bodies: Vec<Vec<u8>>,
    /// At least this many more were acknowledged.
    pub lost: u64,
}

fn choose_disks(rooms: &Rooms) -> DiskSet {
    let (members, voters) = (rooms.members(), rooms.members().voters());
    let is_plain = voters == members.with_role(Role::Data)
        && voters.is_subset(rooms.responsive())
        && voters.len() == members.code().n();
    let placement = is_plain.then(|| rooms.next_placement()).flatten();
    placement.map_or(voters & rooms.responsive(), |placement| placement.fatal_set())
}

fn start_write(drive: &Drive, offset: usize, bytes: Arc<Buffer>) -> Pending<()> {
    drive.submit(Lane::Write, move |drive, dir| {
        drive.overwrite(dir, names::JOURNAL, offset as u64, &bytes).inspect_err(|fault: &Fault| {
            if !fault.is_full() {
                drive.fail(fault.clone());
            }
        })
    })
}

impl Journal {
    pub fn new(cx: &Arc<Context>, slow_disks: &Arc<SlowDisks>) -> Journal {
        Journal { cx: cx.clone(), slow_disks: slow_disks.clone(), next: JobLock::default(), replayed: OnceLock::new() }
    }

    /// Takes records that extend the root with this history.
    pub(super) fn open(&self, history: &History, epoch: MembershipEpoch) {
        *self.next.take() = Some((Stamp::first(history), epoch));
    }

    /// Refuses records until the next checkpoint has succeeded.
    pub fn close(&self) {
        *self.next.take() = None;
    }

    /// How long a record it would take now.
    pub fn room(&self) -> usize {
        let next = self.next.take().filter(|(_, epoch)| *epoch == self.cx.members.epoch());
        next.map_or(0, |(stamp, _)| {
            self.capacity().saturating_sub(BLOCK).min(JOURNAL_RECORD_BYTES_MAX).saturating_sub(stamp.offset)
        })
    }

    /// Each mount that replays the records must find room for their data, so tiny disks use only a part.
    fn capacity(&self) -> usize {
        JOURNAL_BYTES.min(self.cx.geometry().buffered_bytes_max as usize / 4)
    }

    /// Makes `body` durable, or returns false. After that only a checkpoint will do.
    pub fn write(&self, body: &[u8]) -> bool {
        let mut next = self.next.take();
        let Some((stamp, epoch)) = next.take() else { return false };
        let Ok(bytes) = Buffer::padded(&stamp.encode(body)).map(Arc::new) else { return false };
        let (rooms, after) = (self.cx.rooms(), stamp.after(bytes.len()));
        if rooms.epoch() != epoch || after.offset > self.capacity() {
            return false;
        }
        // A drive that has failed since is asked too, so that its failure cannot go unnoticed.
        let devices = choose_disks(&rooms).iter().flat_map(|disk| &rooms.members().slot(disk).device);
        let writes = Vec::from_iter(devices.map(|device| start_write(&device.drive, stamp.offset, bytes.clone())));
        self.slow_disks.wait_for(&writes, || true);
        *next = writes.iter().all(Pending::has_succeeded).then_some((after, epoch));
        next.is_some()
    }

    /// The records that extend the adopted commit.
    pub(in crate::store) fn replay(&self, commit: &Commit) -> Replay {
        let replay = self.read(Stamp::first_after(commit));
        self.replayed.get_or_init(|| replay.bodies.len());
        replay
    }

    /// Whether disks that have come since the mount know of more of them.
    pub(in crate::store) fn has_more_than_replayed(&self) -> bool {
        let Replay { bodies, lost } = self.read(Stamp::first(self.cx.members.view().quorum().history()));
        lost > 0 || bodies.len() > self.replayed.get().copied().unwrap_or(0)
    }

    fn read(&self, first: Stamp) -> Replay {
        let members = self.cx.members.view();
        let read = |(_, drive): (_, &Drive)| {
            drive.submit(Lane::Read, move |drive, dir| {
                // A disk whose journal cannot be read must not count as one that has no records.
                read_file(drive, dir, names::JOURNAL, JOURNAL_BYTES).inspect_err(|fault| drive.fail(fault.clone()))
            })
        };
        let reads = Vec::from_iter(members.drives(members.voters()).map(read));
        let journals: Vec<&Buffer> = reads.iter().filter_map(|read| read.wait().ok()).collect();
        let sound = |stamp: Stamp| journals.iter().find_map(|journal| stamp.decode(journal));
        let rebuilt = |stamp: Stamp| journals.iter().find_map(|journal| stamp.rebuild(journal));
        let (mut stamp, mut bodies) = (first, Vec::new());
        while let Some((body, after)) = sound(stamp).or_else(|| rebuilt(stamp)) {
            bodies.push(body);
            stamp = after;
        }
        let later = stamp.later().filter_map(sound).count() as u64;
        Replay { bodies, lost: later + u64::from(later > 0) }
    }
}
