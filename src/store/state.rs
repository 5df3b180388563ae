//! What a mount knows of its disks and segments.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::ring::Seat;
use super::root::{Agenda, Member, Role, Root};
use super::segment::{Scheme, Segment, SegmentId};
use super::{DISKS_MAX, mask_of, ones};
use crate::code::Code;
use crate::disk::label::DiskId;
use crate::disk::{BLOCK, Drive, Pending};

pub struct State {
    /// The next root, as it stands.
    pub(super) root: Root,
    pub(super) root_changed: bool,
    pub(super) code: Code,
    /// This mount writes without a majority.
    pub(super) forced: bool,
    pub(super) bays: Vec<Bay>,
    /// The voters of the last acknowledged root, and the seats of those that have left since.
    pub(super) last_voters: Vec<DiskId>,
    pub(super) departing: Vec<Seat>,
    segments: BTreeMap<u64, Segment>,
    schemes: Vec<Arc<Scheme>>,
    /// Segments that differ from the last manifest.
    pub(super) changed: BTreeSet<u64>,
    /// Data segments with nothing live.
    pub(super) empty: BTreeSet<u64>,
    pub(super) retiring: Vec<Retiring>,
    /// Segments as they were before their data moved, each until this draft is acknowledged. A
    /// mount after a crash would still need them.
    pub(super) vacated: Vec<(u64, Segment)>,
    /// Shards being copied to a disk that does not hold them yet, by disk and segment.
    pub(super) incoming: BTreeSet<(usize, u64)>,
    pub(super) catalog_bytes: u64,
    pub(super) catalog_live: u64,
    /// How many manifests this mount has drafted, and the last of them to be acknowledged.
    pub(super) drafts: u64,
    pub(super) acknowledged: u64,
    pub(super) last_root: Option<Arc<Root>>,
    /// Why a directory is not in use.
    pub(super) notices: BTreeMap<PathBuf, String>,
    /// The uptime when a member that had been online was last found to be away.
    pub(super) left_at: Option<Duration>,
    /// The disks have been let go, and none is waited for.
    pub(super) is_released: bool,
    /// Counts arrivals of disks, and changes of members or code.
    pub(super) generation: u64,
    /// Counts changes to segments.
    pub(super) version: u64,
}

/// The place of one member.
#[derive(Clone, Default)]
pub(super) struct Bay {
    /// Stays after its drive fails, to say why.
    pub seat: Option<Seat>,
    /// A working disk that this one replaces. It is read only as a last resort.
    pub donor: Option<Drive>,
    /// The uptime when the member was found to be away.
    pub away_since: Option<Duration>,
    /// It has gone away during this mount, at least once.
    pub has_left: bool,
    /// It came back with an older root, which a mount that relied on it would adopt.
    pub lacks_root: bool,
    pub probe: Option<Pending<()>>,
    /// Bytes of data shards, with those that wait to be deleted.
    pub data_bytes: u64,
    pub lacking_bytes: u64,
    /// The part of that which is written already, and does not count until it is flushed.
    pub arriving_bytes: u64,
}

/// A shard that is no longer needed.
pub(super) struct Retiring {
    pub slot: usize,
    pub segment: u64,
    pub name: String,
    /// Counted in its bay's `data_bytes` until it is deleted.
    pub data_bytes: u64,
    pub pin: Weak<()>,
    /// It may go once this draft is acknowledged.
    pub after: u64,
}

impl State {
    pub(super) fn new(root: Root, code: Code) -> State {
        let last_voters = if root.outgoing.is_empty() { root.voter_ids() } else { root.outgoing.clone() };
        State {
            last_root: root.manifest.map(|_| Arc::new(root.clone())),
            drafts: 0,
            acknowledged: 0,
            notices: BTreeMap::new(),
            root,
            root_changed: false,
            code,
            forced: false,
            bays: vec![Bay::default(); DISKS_MAX],
            last_voters,
            departing: Vec::new(),
            segments: BTreeMap::new(),
            schemes: Vec::new(),
            changed: BTreeSet::new(),
            empty: BTreeSet::new(),
            retiring: Vec::new(),
            vacated: Vec::new(),
            incoming: BTreeSet::new(),
            catalog_bytes: 0,
            catalog_live: 0,
            left_at: None,
            is_released: false,
            generation: 0,
            version: 0,
        }
    }

    pub fn code(&self) -> &Code {
        &self.code
    }

    pub fn agenda(&self) -> &Agenda {
        &self.root.agenda
    }

    pub fn members(&self) -> &BTreeMap<usize, Member> {
        &self.root.members
    }

    pub fn slots_with(&self, role: Role) -> u64 {
        self.root.slots_with(role)
    }

    pub fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.segments.values()
    }

    pub fn segment(&self, number: u64) -> Option<&Segment> {
        self.segments.get(&number)
    }

    pub(super) fn seat(&self, slot: usize) -> Option<&Seat> {
        self.bays[slot].seat.as_ref().filter(|seat| seat.drive.is_alive())
    }

    /// The member's drive, if it is online.
    pub fn drive(&self, slot: usize) -> Option<&Drive> {
        self.seat(slot).map(|seat| &seat.drive)
    }

    /// Whether `drive` is the latest to have sat in this bay, alive or not.
    pub(super) fn is_seated(&self, slot: usize, drive: &Drive) -> bool {
        self.bays[slot].seat.as_ref().is_some_and(|seat| seat.drive.is(drive))
    }

    pub fn online(&self) -> u64 {
        mask_of(self.root.members.keys().copied().filter(|&slot| self.seat(slot).is_some()))
    }

    pub fn is_any_voter_away(&self) -> bool {
        self.root.voters() & !self.online() != 0
    }

    /// Differs whenever a disk has come or gone, or the members or the code have changed.
    pub fn lineup(&self) -> (u64, u64) {
        (self.generation, self.online())
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn lacking_bytes(&self, slot: usize) -> u64 {
        self.bays[slot].lacking_bytes
    }

    pub fn data_bytes(&self, slot: usize) -> u64 {
        self.bays[slot].data_bytes
    }

    pub fn away_since(&self, slot: usize) -> Option<Duration> {
        self.bays[slot].away_since
    }

    /// Shares one copy of each scheme and code, with what has been worked out about it.
    pub(super) fn intern(&mut self, code: &Code, rotations: Vec<u64>) -> Arc<Scheme> {
        let codes = self.schemes.iter().map(|scheme| &scheme.code);
        let code = std::iter::once(&self.code).chain(codes).find(|known| *known == code).unwrap_or(code).clone();
        let scheme = Scheme { code, rotations };
        self.schemes.iter().find(|known| ***known == scheme).cloned().unwrap_or_else(|| {
            let scheme = Arc::new(scheme);
            self.schemes.push(scheme.clone());
            scheme
        })
    }

    pub(super) fn catalog_disks(&self) -> Arc<[u8]> {
        ones(self.root.voters()).map(|slot| slot as u8).collect()
    }

    /// Adds an empty segment, which stays open while the returned lease lives.
    pub(super) fn open_segment(&mut self, scheme: Option<Arc<Scheme>>, disks: Arc<[u8]>) -> (Segment, Arc<()>) {
        let id = SegmentId { number: self.root.next_segment, mount: self.root.history.mount() };
        self.root.next_segment += 1;
        let lease = Arc::new(());
        let segment = Segment {
            scrubbed: self.root.agenda.scrub,
            lease: Arc::downgrade(&lease),
            ..Segment::new(id, scheme, disks)
        };
        self.insert(segment.clone());
        (segment, lease)
    }

    pub(super) fn insert(&mut self, segment: Segment) {
        self.remove(segment.id.number);
        self.count(&segment, u64::saturating_add);
        if segment.live == 0 && !segment.is_catalog() {
            self.empty.insert(segment.id.number);
        }
        self.changed.insert(segment.id.number);
        self.segments.insert(segment.id.number, segment);
    }

    pub(super) fn remove(&mut self, number: u64) -> Option<Segment> {
        self.version += 1;
        let segment = self.segments.remove(&number)?;
        self.count(&segment, u64::saturating_sub);
        self.empty.remove(&number);
        self.changed.insert(number);
        Some(segment)
    }

    pub(super) fn update(&mut self, number: u64, change: impl FnOnce(&mut Segment)) {
        if let Some(mut segment) = self.remove(number) {
            let before = segment.clone();
            change(&mut segment);
            if before.live > 0 && !before.is_catalog() && (segment.live == 0 || segment.disks != before.disks) {
                self.vacated.push((self.next_draft(), Segment { pin: Arc::default(), ..before }));
            }
            self.insert(segment);
        }
    }

    /// For a change that a mount works out by itself, and that so calls for no commit.
    pub(super) fn update_unrecorded(&mut self, number: u64, change: impl FnOnce(&mut Segment)) {
        let was_changed = self.changed.contains(&number);
        self.update(number, change);
        if !was_changed {
            self.changed.remove(&number);
        }
    }

    /// The first draft that will hold a change made now.
    pub(super) fn next_draft(&self) -> u64 {
        self.drafts + 1
    }

    /// Updates every segment that `wanted` picks.
    pub(super) fn update_where(&mut self, wanted: impl Fn(&Segment) -> bool, change: impl Fn(&mut Segment)) {
        let numbers: Vec<u64> =
            self.segments().filter(|segment| wanted(segment)).map(|segment| segment.id.number).collect();
        numbers.into_iter().for_each(|number| self.update(number, &change));
    }

    fn count(&mut self, segment: &Segment, apply: fn(u64, u64) -> u64) {
        let bytes = u64::from(segment.taken) * BLOCK as u64;
        if segment.is_catalog() {
            self.catalog_bytes = apply(self.catalog_bytes, bytes);
            self.catalog_live = apply(self.catalog_live, segment.live);
        } else {
            for slot in ones(segment.slots()) {
                self.bays[slot].data_bytes = apply(self.bays[slot].data_bytes, bytes);
            }
        }
        for &(slot, from) in &segment.behind {
            let bay = &mut self.bays[usize::from(slot)];
            bay.lacking_bytes = apply(bay.lacking_bytes, u64::from(segment.rows - from) * BLOCK as u64);
        }
    }

    /// Queues one shard for deletion once the draft `after` is acknowledged.
    pub(super) fn retire(&mut self, segment: &Segment, column: usize, after: u64) {
        let slot = segment.slot(column);
        let data_bytes = if segment.is_catalog() { 0 } else { u64::from(segment.taken) * BLOCK as u64 };
        self.bays[slot].data_bytes += data_bytes;
        let (name, pin) = (segment.shard_name(column), Arc::downgrade(&segment.pin));
        self.retiring.push(Retiring { slot, segment: segment.id.number, name, data_bytes, pin, after });
    }

    /// Whether nobody can read or extend the segment.
    pub(super) fn is_unused(&self, number: u64) -> bool {
        self.segment(number).is_some_and(|segment| !segment.is_open() && Arc::strong_count(&segment.pin) == 1)
    }

    pub(super) fn drop_segment(&mut self, number: u64, after: u64) {
        if let Some(segment) = self.remove(number) {
            (0..segment.disks.len()).for_each(|column| self.retire(&segment, column, after));
        }
    }

    pub(super) fn blame(&mut self, slot: usize, checksum_errors: u64, io_errors: u64) {
        let Some(member) = self.root.members.get_mut(&slot).filter(|_| checksum_errors + io_errors > 0) else { return };
        member.checksum_errors = member.checksum_errors.saturating_add(checksum_errors);
        member.io_errors = member.io_errors.saturating_add(io_errors);
        member.recent_errors = member.recent_errors.saturating_add(checksum_errors + io_errors);
        member.erred = true;
        self.root_changed = true;
    }
}
