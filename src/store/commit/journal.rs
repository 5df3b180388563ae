//! The journal, which makes an `fsync` cost one write on a few disks.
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

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::segment_list::{ListWriter, read_list};
use crate::crypto::MasterKey;
use crate::disk::{BLOCK, Buffer, Dir, Drive, Fault, Lane, Pending, names};
use crate::error::Error;
use crate::locks::{JobGuard, JobLock, Mutex};
use crate::store::context::Context;
use crate::store::format::history::History;
use crate::store::format::journal::{JOURNAL_BYTES_MAX, JOURNAL_BYTES_MIN, RECORD_BYTES_MAX, Record, Stamp};
use crate::store::format::recovery::Commit;
use crate::store::format::root::Role;
use crate::store::ids::{DiskSet, MembershipEpoch, SegmentNumber};
use crate::store::io::SlowDisks;
use crate::store::members::Device;
use crate::store::members::device::read_file_from;
use crate::store::segments::KeepOpen;
use crate::store::space::Rooms;

/// A mount reads this much of a journal with one request, on this many disks at once.
const READ_BYTES: usize = 1 << 20;
const DISKS_AT_ONCE: usize = 8;

/// The next record's stamp and the epoch that it may be written in, or `None` while the journal is closed.
type Next = Option<(Stamp, MembershipEpoch)>;

pub struct Journal {
    cx: Arc<Context>,
    slow_disks: Arc<SlowDisks>,
    next: JobLock<Next>,
    /// On the segments that the replayed records list, until a root has those.
    keep_open: Mutex<Vec<KeepOpen>>,
    /// Until the mount has a root of its own.
    replayed: Mutex<Option<Replayed>>,
}

#[derive(Clone, Copy)]
struct Replayed {
    first: Stamp,
    records: usize,
    /// A disk that was away may have more.
    was_any_away: bool,
}

/// The records that extend a commit.
#[derive(Default)]
pub struct Replay {
    pub records: Vec<Record>,
    /// At least this many more were acknowledged.
    pub lost: u64,
}

/// A record on its way to the disks. No other is written, and no checkpoint begins, while this lives.
pub struct Appending<'a> {
    slow_disks: &'a SlowDisks,
    next: JobGuard<'a, Next>,
    after: Next,
    writes: Vec<Pending<()>>,
}

impl Appending<'_> {
    /// Returns whether the record is durable. If not, only a checkpoint will do.
    pub fn wait(mut self) -> bool {
        self.slow_disks.wait_for(&self.writes, || true);
        *self.next = self.after.filter(|_| self.writes.iter().all(Pending::has_succeeded));
        self.next.is_some()
    }
}

/// What one disk has of the records that follow this stamp, by their offsets, each with the stamp after it.
fn scan(
    drive: &Drive,
    dir: &dyn Dir,
    first: Stamp,
    key: Option<&MasterKey>,
) -> Result<BTreeMap<usize, (Record, Stamp)>, Fault> {
    let (mut journal, mut len) = (Vec::new(), 0);
    let (mut starts, mut last_end) = (BTreeSet::from([0]), 0);
    while len < JOURNAL_BYTES_MAX && len.is_multiple_of(READ_BYTES) {
        let more = read_file_from(drive, dir, names::JOURNAL, (len / BLOCK) as u32, READ_BYTES)?;
        if more.is_empty() {
            break;
        }
        for (block, offset) in more.chunks(BLOCK).zip((len..).step_by(BLOCK)) {
            if let Some(end) = first.at(offset).claimed_end(block) {
                starts.extend([offset, end]);
                last_end = last_end.max(end);
            }
        }
        // What lies further than one record's length beyond the last is of no use, and so takes no memory.
        if len <= last_end + RECORD_BYTES_MAX {
            journal.resize(len, 0);
            journal.extend_from_slice(&more);
        }
        len += more.len();
    }
    let mut found = BTreeMap::new();
    while let Some(stamp) = starts.pop_first().map(|offset| first.at(offset)) {
        if let Some((record, after)) = stamp.decode(&journal, key).or_else(|| stamp.rebuild(&journal, key)) {
            starts = starts.split_off(&after.offset);
            starts.insert(after.offset);
            found.insert(stamp.offset, (record, after));
        }
    }
    Ok(found)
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
        drive.overwrite(dir, names::JOURNAL, &[offset as u64], &bytes).inspect_err(|fault: &Fault| {
            if !fault.is_full() {
                drive.fail(fault.clone());
            }
        })
    })
}

impl Journal {
    pub fn new(cx: &Arc<Context>, slow_disks: &Arc<SlowDisks>) -> Journal {
        Journal {
            cx: cx.clone(),
            slow_disks: slow_disks.clone(),
            next: JobLock::default(),
            keep_open: Mutex::default(),
            replayed: Mutex::default(),
        }
    }

    /// Takes records that extend the root with this history.
    pub(super) fn open(&self, history: &History, epoch: MembershipEpoch) {
        *self.next.take() = Some((Stamp::first(history), epoch));
    }

    /// A root of this mount is durable, so no earlier record will be replayed.
    pub(super) fn note_root(&self) {
        *self.replayed.lock() = None;
    }

    /// For a checkpoint, by which time the catalog has placed the replayed data.
    pub(super) fn end_replay(&self) {
        self.keep_open.lock().clear();
    }

    /// Refuses records until the next checkpoint has succeeded.
    pub fn close(&self) {
        *self.next.take() = None;
    }

    /// How long a record it would take now.
    pub fn room(&self) -> usize {
        let next = self.next.take().filter(|(_, epoch)| *epoch == self.cx.members.epoch());
        next.map_or(0, |(stamp, _)| self.capacity().saturating_sub(stamp.offset).min(RECORD_BYTES_MAX))
    }

    /// Each mount that replays the records must find memory and space for their data, so not all may be usable.
    pub fn capacity(&self) -> usize {
        self.len().min(self.cx.geometry().buffered_bytes_max as usize / 4)
    }

    /// Whether one record may stand for this much file data. Only a commit frees what that data replaced, and disks so
    /// small that they have the shortest journal cannot spare the space.
    pub fn covers(&self, data_bytes: u64) -> bool {
        data_bytes < JOURNAL_BYTES_MIN as u64 || self.len() > JOURNAL_BYTES_MIN
    }

    fn len(&self) -> usize {
        let members = self.cx.members.view();
        let lengths =
            members.voters().iter().filter_map(|disk| members.responsive_device(disk)).map(Device::journal_bytes);
        lengths.min().unwrap_or(0)
    }

    /// `body`, with the state of the segments in which it places data. `None` if one has gone.
    pub fn record_of(&self, body: Vec<u8>, segments: BTreeSet<SegmentNumber>) -> Option<Record> {
        let mut listed = ListWriter::default();
        for number in segments {
            listed.add(self.cx.table_of(number).read().get(number)?);
        }
        Some(Record { body, segments: listed.list })
    }

    /// Starts making the record durable. After `None` only a checkpoint will do.
    pub fn append(&self, record: &Record) -> Option<Appending<'_>> {
        let mut next = self.next.take();
        let (stamp, epoch) = next.take()?;
        let bytes = Arc::new(Buffer::padded(&self.cx.encode_record(stamp, record)).ok()?);
        let (rooms, after) = (self.cx.rooms(), stamp.after(bytes.len()));
        if rooms.epoch() != epoch || bytes.len() > RECORD_BYTES_MAX || after.offset > self.capacity() {
            return None;
        }
        // A drive that has failed since is asked too, so that its failure cannot go unnoticed.
        let devices = choose_disks(&rooms).iter().flat_map(|disk| &rooms.members().slot(disk).device);
        let writes = devices.map(|device| start_write(&device.drive, stamp.offset, bytes.clone())).collect();
        Some(Appending { slow_disks: &self.slow_disks, next, after: Some((after, epoch)), writes })
    }

    /// The records that extend the adopted commit.
    pub(in crate::store) fn replay(&self, commit: &Commit) -> Replay {
        let (first, was_any_away) = (Stamp::first_after(commit), self.cx.members.view().is_any_voter_away());
        let replay = self.read(first);
        let was_any_away = was_any_away || self.cx.members.view().is_any_voter_away();
        self.replayed.lock().get_or_insert(Replayed { first, records: replay.records.len(), was_any_away });
        replay
    }

    /// Adds the records' segments to those of the manifest, and returns their bodies.
    pub(in crate::store) fn restore_segments(&self, records: Vec<Record>) -> Result<Vec<Vec<u8>>, Error> {
        let (members, mut bodies) = (self.cx.members.view(), Vec::new());
        let corrupt = || Error::Corrupt("a record of its journal makes no sense".into());
        for Record { body, segments } in records {
            for segment in read_list(segments, &members, &self.cx.segments).ok_or_else(corrupt)? {
                let disks = if segment.number().is_held() { members.ssds() } else { members.all() - members.ssds() };
                let segment = Some(segment).filter(|segment| segment.disks().is_subset(disks));
                let keep_open = segment
                    .and_then(|segment| self.cx.table_of(segment.number()).restore(segment))
                    .ok_or_else(corrupt)?;
                self.keep_open.lock().push(keep_open);
            }
            bodies.push(body);
        }
        Ok(bodies)
    }

    /// Whether disks that have come since the mount know of more of them.
    pub(in crate::store) fn has_more_than_replayed(&self) -> bool {
        let Some(replayed) = *self.replayed.lock() else { return false };
        let Replay { records, lost } = self.read(replayed.first);
        lost > 0 || records.len() > replayed.records
    }

    /// Whether a crash could bring back records that this mount has not seen, which may need any leftover shard. Ask
    /// with every disk present.
    pub fn may_hide_records(&self) -> bool {
        let was_any_away = self.replayed.lock().is_some_and(|replayed| replayed.was_any_away);
        was_any_away && self.has_more_than_replayed()
    }

    fn read(&self, first: Stamp) -> Replay {
        let (members, found) = (self.cx.members.view(), Arc::new(Mutex::new(BTreeMap::new())));
        let read = |(_, drive): &(_, &Drive)| {
            let (found, key) = (found.clone(), members.key().cloned());
            drive.submit(Lane::Read, move |drive, dir| {
                // A disk whose journal cannot be read must not count as one that has no records.
                let mut records =
                    scan(drive, dir, first, key.as_ref()).inspect_err(|fault| drive.fail(fault.clone()))?;
                found.lock().append(&mut records);
                Ok(())
            })
        };
        for drives in Vec::from_iter(members.drives(members.voters())).chunks(DISKS_AT_ONCE) {
            Vec::from_iter(drives.iter().map(read)).iter().for_each(|read| _ = read.wait());
        }
        let (mut found, mut stamp, mut records) = (std::mem::take(&mut *found.lock()), first, Vec::new());
        while let Some((record, after)) = found.remove(&stamp.offset) {
            records.push(record);
            stamp = after;
        }
        let later = found.range(stamp.offset..).count() as u64;
        Replay { records, lost: later + u64::from(later > 0) }
    }
}
