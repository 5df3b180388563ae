//! The log on the SSDs, which takes the place of the members' journals while a root names it.
//!
//! Its records are numbered, and a commit cuts the changes at a number. The new root says that the log starts there.
//! So records can go on while the commit runs: under the old root a mount replays both those before the cut and those
//! after it, and under the new one only those after.
//!
//! A record is acknowledged once every *holder* has it. If one fails, the log takes no more, since a mount might find
//! only that SSD. A new log then starts on the others, and counts from when a root names it.

use std::sync::Arc;
use std::time::Duration;

use super::ring::Ring;
use super::{bases, replay};
use crate::disk::{Buffer, Dir, Drive, Lane, Pending, names};
use crate::locks::{JobLock, Mutex};
use crate::store::commit::journal::Replay;
use crate::store::context::Context;
use crate::store::format::base::Base;
use crate::store::format::journal::{RECORD_BYTES_MAX, Record, Stamp, end_mark};
use crate::store::format::recovery::SsdLogRecord;
use crate::store::format::shard::{self, BASE};
use crate::store::ids::DiskSet;
use crate::store::io::Purger;
use crate::store::members::device::read_file;
use crate::store::members::{Device, Membership};
use crate::store::segments::Release;
use crate::store::space::Floor;

/// An SSD that was too full to start a log on is tried again by a commit after this long.
const RETRY_AFTER: Duration = Duration::from_secs(60);

pub struct SsdLog {
    cx: Arc<Context>,
    purger: Purger,
    /// Held while a record or a base is on its way.
    writing: JobLock<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The log that the last root names, if this mount started it.
    current: Option<Log>,
    /// The SSDs that were here when a log was last started, and the uptime then.
    tried: (Vec<Device>, Duration),
    /// The volume is closing, so the next root must need no SSD.
    is_retired: bool,
}

pub struct Log {
    id: u64,
    holders: Vec<Device>,
    /// As the last root has it.
    first: u64,
    next: u64,
    /// The sequence number of its base.
    base: u64,
    ring: Ring,
    /// Where a lone holder has the second copy of the ring.
    second_half: usize,
    has_ended: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Appended {
    Durable,
    /// A commit or a base would make room.
    NoRoom,
    Refused,
}

impl Log {
    pub fn record(&self, first: u64) -> SsdLogRecord {
        SsdLogRecord { id: self.id, holders: self.holders.iter().map(|it| it.label.disk).collect(), first }
    }

    fn is_working(&self) -> bool {
        !self.has_ended && self.holders.iter().all(|holder| holder.drive.is_alive())
    }
}

fn are_same(one: &[Device], other: &[Device]) -> bool {
    one.len() == other.len() && one.iter().zip(other).all(|(one, other)| one.drive.is(&other.drive))
}

impl State {
    /// A minority may be out of date, and must leave alone what the other disks' root needs.
    fn usable(&self, members: &Membership) -> Vec<Device> {
        let ssds = if self.is_retired || members.quorum().is_forced() { DiskSet::EMPTY } else { members.ssds() };
        ssds.iter().filter_map(|ssd| members.responsive_device(ssd)).cloned().collect()
    }

    fn working(&mut self, members: &Membership) -> Option<&mut Log> {
        self.current.as_mut().filter(|log| log.is_working() && members.is_on_record())
    }
}

/// Records.
impl SsdLog {
    pub fn new(cx: &Arc<Context>) -> SsdLog {
        SsdLog {
            cx: cx.clone(),
            purger: Purger::new(cx, &cx.held),
            writing: JobLock::default(),
            state: Mutex::default(),
        }
    }

    pub(in crate::store) fn replay(&self, log: &SsdLogRecord) -> Option<Replay> {
        replay::replay(&self.cx, log)
    }

    pub fn is_open(&self) -> bool {
        let members = self.cx.members.view();
        self.state.lock().working(&members).is_some()
    }

    /// Whether it is open on all the volume's SSDs, and each has room for file data.
    pub fn can_hold(&self) -> bool {
        let rooms = self.cx.rooms();
        let ssds = rooms.members().ssds();
        self.state.lock().working(rooms.members()).is_some_and(|log| log.holders.len() == ssds.len())
            && ssds.iter().all(|ssd| rooms.on(ssd).above(Floor::Growth) > 0)
    }

    /// Each mount that replays the records must find memory and space for the file data in them.
    pub fn data_bytes_max(&self) -> usize {
        let ring = self.state.lock().current.as_ref().map_or(0, |log| log.ring.len);
        ring.min(self.cx.geometry().buffered_bytes_max as usize / 4)
    }

    pub fn is_half_full(&self) -> bool {
        let data_bytes_max = self.data_bytes_max();
        let is_half_full = |Log { ring, .. }: &Log| ring.used > ring.len / 2 || ring.data_bytes > data_bytes_max / 2;
        self.state.lock().current.as_ref().is_some_and(is_half_full)
    }

    /// The record has `data_bytes` of file data in it. One that `is_lasting` gets a second copy, on a lone SSD too.
    pub fn append(&self, sequence: u64, record: &Record, data_bytes: usize, is_lasting: bool) -> Appended {
        let (_writing, members, data_bytes_max) = (self.writing.take(), self.cx.members.view(), self.data_bytes_max());
        let Some(id) = self.state.lock().working(&members).map(|log| log.id) else { return Appended::Refused };
        let Ok(bytes) = Buffer::padded(&self.cx.encode_record(Stamp::in_log(id, sequence), record)).map(Arc::new)
        else {
            return Appended::Refused;
        };
        let mut state = self.state.lock();
        let log = match state.working(&members) {
            Some(log) if sequence < log.first => return Appended::Durable,
            Some(log) if sequence == log.next && bytes.len() <= RECORD_BYTES_MAX => log,
            _ => return Appended::Refused,
        };
        let has_room = log.ring.data_bytes + data_bytes <= data_bytes_max;
        let Some(offset) = has_room.then(|| log.ring.add(sequence, bytes.len(), data_bytes)).flatten() else {
            return Appended::NoRoom;
        };
        let copies = if is_lasting && log.holders.len() == 1 { 2 } else { 1 };
        let offsets = Vec::from_iter([offset, offset + log.second_half].into_iter().take(copies).map(|it| it as u64));
        let holders = log.holders.clone();
        log.next += 1;
        drop(state);
        let start = |holder: &Device| {
            let (offsets, bytes) = (offsets.clone(), bytes.clone());
            holder.drive.must(move |drive, dir| drive.overwrite(dir, names::JOURNAL, &offsets, &bytes))
        };
        let writes = Vec::from_iter(holders.iter().map(start));
        writes.iter().for_each(|write| _ = write.wait());
        if writes.iter().all(Pending::has_succeeded) { Appended::Durable } else { Appended::Refused }
    }

    /// Makes a record with every change since the last root take the place of the earlier ones. Returns whether it is durable.
    pub fn rebase(&self, sequence: u64, record: Record) -> bool {
        let (_writing, members) = (self.writing.take(), self.cx.members.view());
        let log = self.state.lock().working(&members).map(|log| (log.id, log.first, log.holders.clone()));
        let Some((id, first, holders)) = log else { return false };
        self.draft_held();
        let is_durable =
            bases::write(&self.cx, &holders, (id, sequence), Base { first, record }).len() == holders.len();
        let mut state = self.state.lock();
        let Some(log) = &mut state.current else { return false };
        log.has_ended |= !is_durable;
        if is_durable {
            log.ring.release_before(sequence);
            log.next = sequence + 1;
            let older = shard::base_name(std::mem::replace(&mut log.base, sequence), id, BASE);
            drop(state);
            holders.iter().for_each(|holder| remove(&holder.drive, older.clone()));
            self.cx.held.acknowledge(self.cx.host.uptime());
        }
        is_durable
    }

    /// Takes no more records. The next commit starts a new log.
    pub fn end(&self) {
        let _writing = self.writing.take();
        self.state.lock().current.iter_mut().for_each(|log| log.has_ended = true);
    }

    pub fn set_retired(&self, is_retired: bool) {
        self.state.lock().is_retired = is_retired;
    }
}

fn remove(drive: &Drive, name: String) {
    drive.submit(Lane::Write, move |drive, dir| {
        drive.forget_reader(&name);
        Ok(dir.remove(&name)?)
    });
}

/// Roots.
impl SsdLog {
    /// Whether the next root should name another log than the last one does.
    pub fn has_changes(&self) -> bool {
        let (members, state) = (self.cx.members.view(), self.state.lock());
        let is_named = members.quorum().last_root().is_some_and(|root| root.recovery.ssd_log.is_some());
        is_named && !state.current.as_ref().is_some_and(Log::is_working)
            || !are_same(&state.usable(&members), &state.tried.0)
    }

    /// Comes before a commit cuts the changes. Returns whether the log goes on. If not, no record can follow the cut,
    /// where the new root would miss it.
    pub fn prepare_for_commit(&self) -> bool {
        let (_writing, members) = (self.writing.take(), self.cx.members.view());
        let state = &mut *self.state.lock();
        let (usable, (tried, at)) = (state.usable(&members), &state.tried);
        let is_fresh = are_same(&usable, tried) && self.cx.host.uptime() < *at + RETRY_AFTER;
        state.current.take_if(|log| !log.is_working() || !is_fresh && !are_same(&usable, &log.holders));
        state.current.is_some()
    }

    /// What the commit's root is to say, and the log if that is a new one.
    pub(in crate::store) fn draft(&self, first: u64) -> (Option<SsdLogRecord>, Option<Log>) {
        self.draft_held();
        if let Some(log) = &self.state.lock().current {
            return (Some(log.record(first)), None);
        }
        // Its base is one that the root has no need of. It shows that an SSD has the log.
        let log = self.start(DiskSet::ALL, first, first.saturating_sub(1), Record::default());
        (log.as_ref().map(|log| log.record(first)), log)
    }

    /// Starts a log for the last root, on the SSDs that have all the held data. `record` has every change since that root.
    pub(in crate::store) fn restart(&self, sequence: u64, record: Record) -> Option<Log> {
        self.end();
        self.draft_held();
        let in_use =
            Vec::from_iter(self.cx.held.read().iter().filter(|it| it.live > 0).map(|it| it.disks() - it.incomplete()));
        self.start(in_use.into_iter().fold(DiskSet::ALL, |all, disks| all & disks), sequence, sequence, record)
    }

    fn start(&self, among: DiskSet, first: u64, base: u64, record: Record) -> Option<Log> {
        let members = self.cx.members.view();
        let mut devices = self.state.lock().usable(&members);
        self.state.lock().tried = (devices.clone(), self.cx.host.uptime());
        devices.retain(|device| members.index_of(device.label.disk).is_some_and(|ssd| among.contains(ssd)));
        devices.first()?;
        let (id, mark) = (self.cx.host.random(), Arc::new(Buffer::padded(&end_mark()).ok()?));
        devices.retain(|device| {
            let (half, mark) = (device.journal_bytes() / 2, mark.clone());
            // One after the other, so that a power cut can tear only one.
            let write = move |drive: &Drive, dir: &dyn Dir| {
                [half, 2 * half]
                    .iter()
                    .try_for_each(|end| drive.overwrite(dir, names::JOURNAL, &[(end - mark.len()) as u64], &mark))
            };
            device.drive.submit(Lane::Write, write).wait().is_ok()
        });
        let holders = bases::write(&self.cx, &devices, (id, base), Base { first, record });
        let second_half = holders.iter().map(Device::journal_bytes).min()? / 2;
        let ring = Ring::new(second_half - mark.len());
        Some(Log { id, holders, first, next: base + 1, base, ring, second_half, has_ended: false })
    }

    /// A root is durable that names the log from `first` on, or this new one.
    pub(in crate::store) fn acknowledge(&self, first: u64, new: Option<Log>) {
        self.cx.held.acknowledge(self.cx.host.uptime());
        if let Some(log) = &new {
            log.holders
                .iter()
                .for_each(|holder| self.remove_leftovers(holder, shard::base_name(log.base, log.id, BASE)));
        }
        let current = &mut self.state.lock().current;
        *current = new.or(current.take());
        if let Some(log) = current {
            (log.first, log.next) = (first, log.next.max(first));
            log.ring.release_before(first);
        }
    }

    /// What earlier logs and mounts have left.
    fn remove_leftovers(&self, Device { drive, label, .. }: &Device, base: String) {
        let (members, listing) =
            (self.cx.members.view(), drive.submit(Lane::Write, |_, dir| Ok(dir.list(names::SHARDS)?)));
        let (Some(ssd), Ok(files)) = (members.index_of(label.disk), listing.wait()) else { return };
        let (is_cache, held) = (
            members.caching_ssd().is_some_and(|it| it.is(drive)) && self.cx.options.catalog_cache.is_none(),
            self.cx.held.read(),
        );
        let is_stray = held.stray_test(ssd);
        let leftover = |name: &str| {
            let (number, name) = (shard::number_in_name(name)?, format!("{}/{name}", names::SHARDS));
            (name != base && !(is_cache && shard::is_catalog(name.as_bytes())) && is_stray(number, &name))
                .then_some(name)
        };
        let leftovers = Vec::from_iter(files.iter().filter_map(|name| leftover(name.to_str()?)));
        drop(is_stray);
        drop(held);
        leftovers.into_iter().for_each(|name| remove(drive, name));
    }
}

/// Held segments.
impl SsdLog {
    /// Those that are empty go once the next root or base is durable.
    fn draft_held(&self) {
        self.cx.held.drop_unused(|_| false);
        self.cx.held.draft(false, |_, _| ());
    }

    /// Never waits.
    pub fn purge_some(&self) {
        if self.cx.held.may_have_deletes() {
            self.cx.held.release_kept(Release::Expired(self.cx.host.uptime()));
        }
        self.purger.purge_some();
    }

    /// The further SSDs that can be lost without losing a held change.
    pub fn tolerates(&self) -> usize {
        let members = self.cx.members.view();
        let named = members.quorum().last_root().and_then(|root| root.recovery.ssd_log.as_ref());
        let holders =
            DiskSet::from_iter(named.iter().flat_map(|log| &log.holders).filter_map(|&id| members.index_of(id)))
                & members.online();
        let held = self.cx.held.read();
        let margins = held.iter().filter(|it| it.live > 0).map(|it| it.margin_with(holders).unwrap_or(0));
        margins.fold(holders.len().saturating_sub(1), usize::min)
    }

    /// Whether each segment with held data is on an SSD that is here.
    pub fn has_all_held(&self) -> bool {
        let online = self.cx.members.view().online();
        self.cx.held.read().iter().all(|segment| segment.live == 0 || segment.is_readable_with(online))
    }

    /// Sets aside each SSD that has gone or cannot read its own label, so that its errors do not pass for rot.
    pub fn check_ssds(&self) {
        let members = self.cx.members.view();
        for (_, drive) in members.drives(members.ssds()) {
            let check = drive.must(|drive, dir| {
                drive.check_directory(dir, false)?;
                read_file(drive, dir, names::LABEL, crate::disk::BLOCK).map(drop)
            });
            let _ = check.wait();
        }
    }
}
