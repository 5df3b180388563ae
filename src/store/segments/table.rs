//! The table of segments, with the counts and indexes that follow from it.
//!
//! A segment's `rows` count only what has been flushed, and its `behind` list says which disks lack
//! some of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::deletes::{self, DraftNumber, PendingDelete, Release, ShardFile};
use super::layout::{Place, Span};
use super::placement::Placement;
use super::segment::{KeepOpen, Scheme, Segment};
use crate::crypto::MasterKey;
use crate::disk::BLOCK;
use crate::locks::{ReadGuard, RwLock};
use crate::store::format::shard;
use crate::store::ids::{DiskIndex, DiskSet, PerDisk, SegmentId, SegmentNumber};

/// Segments of which a disk has fewer rows than the table says, with the rows that it has.
pub type Shortfall = Vec<(SegmentNumber, u32)>;

pub struct SegmentTable(RwLock<Segments>);

#[derive(Default)]
pub struct Segments {
    by_number: BTreeMap<SegmentNumber, Segment>,
    /// The first number that the adopted root had not given out.
    first_new: SegmentNumber,
    next_number: SegmentNumber,
    schemes: Vec<Arc<Scheme>>,
    /// The key of the segments from this number on.
    sealing: Option<(MasterKey, SegmentNumber)>,
    /// Those that differ from the last manifest.
    changed: BTreeSet<SegmentNumber>,
    /// Data segments with nothing live.
    empty: BTreeSet<SegmentNumber>,
    pending_deletes: Vec<PendingDelete>,
    /// Segments as they were before their data moved, each until this draft is acknowledged. A
    /// mount after a crash would still need them.
    vacated: Vec<(DraftNumber, Segment)>,
    /// Shards being copied to a disk.
    incoming: BTreeSet<(DiskIndex, SegmentNumber)>,
    usage: PerDisk<DiskUsage>,
    catalog_bytes: u64,
    catalog_live: u64,
    data_live: u64,
    committed_data_live: u64,
    drafted: DraftNumber,
    acknowledged: DraftNumber,
    /// The uptime when that was.
    acknowledged_at: Duration,
    version: u64,
}

#[derive(Clone, Copy, Default)]
pub struct DiskUsage {
    /// Bytes of data shards, and of all shards that wait to be deleted.
    pub data_bytes: u64,
    /// The part of that which would save the other disks room if this one took no new data.
    pub settled_bytes: u64,
    pub lacking_bytes: u64,
    /// The part of that which is written already, and does not count until it is flushed.
    pub arriving_bytes: u64,
}

impl Segments {
    pub fn iter(&self) -> impl Iterator<Item = &Segment> {
        self.by_number.values()
    }

    pub fn get(&self, number: SegmentNumber) -> Option<&Segment> {
        self.by_number.get(&number)
    }

    pub fn key_for(&self, number: SegmentNumber) -> Option<MasterKey> {
        self.sealing.clone().filter(|(_, from)| number >= *from).map(|(key, _)| key)
    }

    pub fn vacated(&self) -> impl Iterator<Item = &Segment> {
        self.vacated.iter().map(|(_, segment)| segment)
    }

    pub fn usage(&self, disk: DiskIndex) -> DiskUsage {
        self.usage[disk]
    }

    /// Those of these disks that lack something.
    pub fn lagging(&self, disks: DiskSet) -> DiskSet {
        disks.iter().filter(|&disk| self.usage[disk].lacking_bytes > 0).collect()
    }

    /// What the catalog takes on each disk.
    pub fn catalog_bytes(&self) -> u64 {
        self.catalog_bytes
    }

    pub fn catalog_live(&self) -> u64 {
        self.catalog_live
    }

    pub fn data_live(&self) -> u64 {
        self.data_live
    }

    /// As of the last commit. Since then, data that was overwritten counts twice.
    pub fn committed_data_live(&self) -> u64 {
        self.committed_data_live
    }

    /// Counts changes.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The bytes that this disk keeps only for earlier roots.
    pub fn kept_on(&self, disk: DiskIndex) -> u64 {
        self.kept().filter(|shard| shard.disk == disk).map(|shard| shard.bytes).sum()
    }

    /// Since when it has kept the oldest of them.
    pub fn kept_since(&self, disk: DiskIndex) -> Option<Duration> {
        self.kept().filter(|shard| shard.disk == disk).filter_map(|shard| shard.kept_since).min()
    }

    fn kept(&self) -> impl Iterator<Item = &PendingDelete> {
        self.pending_deletes.iter().filter(|shard| shard.kept_since.is_some())
    }

    /// Tells whether no segment owns this shard file of the disk, and no deletion of it is queued.
    pub fn stray_test(&self, disk: DiskIndex) -> impl Fn(SegmentNumber, &str) -> bool {
        let queued = self.pending_deletes.iter().filter(|shard| shard.disk == disk);
        let queued = BTreeSet::from_iter(queued.map(|shard| shard.name.as_str()));
        move |segment, name| !self.wants(disk, segment, name) && !queued.contains(name)
    }

    fn next_draft(&self) -> DraftNumber {
        DraftNumber(self.drafted.0 + 1)
    }

    fn unused_empty(&self) -> impl Iterator<Item = &Segment> {
        self.empty.iter().filter_map(|&number| self.get(number)).filter(|segment| segment.is_unused())
    }

    fn wants(&self, disk: DiskIndex, number: SegmentNumber, name: &str) -> bool {
        self.get(number).is_some_and(|segment| segment.disks().contains(disk) && segment.shard_name(disk) == name)
            || self.incoming.contains(&(disk, number))
    }

    fn insert(&mut self, segment: Segment) {
        self.version += 1;
        self.count(&segment, u64::saturating_add);
        if segment.live == 0 && !segment.is_catalog() {
            self.empty.insert(segment.number());
        }
        self.changed.insert(segment.number());
        self.by_number.insert(segment.number(), segment);
    }

    fn remove(&mut self, number: SegmentNumber) -> Option<Segment> {
        self.version += 1;
        let segment = self.by_number.remove(&number)?;
        self.count(&segment, u64::saturating_sub);
        self.empty.remove(&number);
        self.changed.insert(number);
        Some(segment)
    }

    pub fn next_number(&self) -> SegmentNumber {
        self.next_number
    }

    fn count(&mut self, segment: &Segment, apply: fn(u64, u64) -> u64) {
        if segment.is_catalog() {
            self.catalog_bytes = apply(self.catalog_bytes, segment.taken_bytes());
            self.catalog_live = apply(self.catalog_live, segment.live);
        } else {
            self.data_live = apply(self.data_live, segment.live);
            for disk in segment.disks() {
                let usage = &mut self.usage[disk];
                usage.data_bytes = apply(usage.data_bytes, segment.taken_bytes());
                usage.settled_bytes = apply(usage.settled_bytes, segment.settled_bytes());
            }
        }
        for &(disk, from) in &segment.behind {
            let usage = &mut self.usage[disk];
            usage.lacking_bytes = apply(usage.lacking_bytes, u64::from(segment.rows - from) * BLOCK as u64);
        }
    }

    fn update(&mut self, number: SegmentNumber, change: impl FnOnce(&mut Segment)) {
        let Some(mut segment) = self.remove(number) else { return };
        let before = segment.clone();
        change(&mut segment);
        if before.live > 0 && !before.is_catalog() && (segment.live == 0 || segment.disks() != before.disks()) {
            self.vacated.push((self.next_draft(), before.without_pin()));
        }
        self.insert(segment);
    }

    /// For a change that a mount works out by itself, and that so calls for no commit.
    fn update_unrecorded(&mut self, number: SegmentNumber, change: impl FnOnce(&mut Segment)) {
        let was_changed = self.changed.contains(&number);
        self.update(number, change);
        if !was_changed {
            self.changed.remove(&number);
        }
    }

    fn update_where(&mut self, wanted: impl Fn(&Segment) -> bool, change: impl Fn(&mut Segment)) {
        let numbers = Vec::from_iter(self.iter().filter(|segment| wanted(segment)).map(Segment::number));
        numbers.into_iter().for_each(|number| self.update(number, &change));
    }

    fn delete_shard(&mut self, segment: &Segment, disk: DiskIndex, after: DraftNumber) {
        self.usage[disk].data_bytes += segment.taken_bytes();
        let (name, pins) = (segment.shard_name(disk), segment.pins());
        self.pending_deletes.push(PendingDelete {
            disk,
            segment: segment.number(),
            name,
            bytes: segment.taken_bytes(),
            is_catalog: segment.is_catalog(),
            pins,
            after,
            is_stray: false,
            kept_since: None,
        });
    }

    fn delete_segment(&mut self, number: SegmentNumber, after: DraftNumber) {
        if let Some(segment) = self.remove(number) {
            segment.disks().iter().for_each(|disk| self.delete_shard(&segment, disk, after));
        }
    }
}

/// Reading.
impl SegmentTable {
    pub fn new(next_number: SegmentNumber, sealing: Option<(MasterKey, SegmentNumber)>) -> SegmentTable {
        SegmentTable(RwLock::new(Segments { first_new: next_number, next_number, sealing, ..Segments::default() }))
    }

    pub fn read(&self) -> ReadGuard<'_, Segments> {
        self.0.read()
    }

    pub fn pin(&self, number: SegmentNumber) -> Option<Segment> {
        self.read().get(number).cloned()
    }

    /// `None` if the place lies outside every segment.
    pub fn span(&self, place: Place) -> Option<Span> {
        Span::within(self.pin(place.segment)?, place)
    }
}

/// Writing data.
impl SegmentTable {
    /// Shares one copy of each scheme and code, with what has been worked out about it.
    pub fn intern(&self, mut scheme: Scheme) -> Arc<Scheme> {
        let schemes = &mut self.0.write().schemes;
        if let Some(known) = schemes.iter().find(|known| ***known == scheme) {
            return known.clone();
        } else if let Some(known) = schemes.iter().find(|known| known.code == scheme.code) {
            scheme.code = known.code.clone();
        }
        schemes.push_mut(Arc::new(scheme)).clone()
    }

    /// Returns the number of the first segment that will have the key.
    pub fn seal_from_now(&self, key: &MasterKey) -> SegmentNumber {
        let table = &mut *self.0.write();
        table.sealing.insert((key.clone(), table.next_number)).1
    }

    /// Adds an empty segment, which stays open while the guard lives. `scrub` need not check it.
    pub fn open(
        &self,
        mount: u64,
        scrub: u32,
        scheme: Option<Arc<Scheme>>,
        placement: Placement,
    ) -> (Segment, KeepOpen) {
        let mut table = self.0.write();
        let mut segment = Segment::new(SegmentId { number: table.next_number, mount }, scheme, placement.into(), 0);
        table.next_number.0 += 1;
        (segment.scrubbed, segment.key) = (scrub, table.key_for(segment.number()));
        let keep_open = segment.keep_open();
        table.insert(segment.clone());
        (segment, keep_open)
    }

    /// Counts rows up to `end` as taking room.
    pub fn note_sent(&self, number: SegmentNumber, end: u32) {
        self.0.write().update(number, |segment| segment.taken = end);
    }

    /// Records rows up to `end` as flushed, on all the segment's disks but `lacking`.
    pub fn extend(&self, number: SegmentNumber, end: u32, lacking: DiskSet) {
        self.0.write().update(number, |segment| segment.extend(end, lacking));
    }

    /// The same for rows that hold a manifest record which says as much.
    pub fn extend_by_record(&self, number: SegmentNumber, end: u32, lacking: DiskSet) {
        self.0.write().update_unrecorded(number, |segment| segment.extend(end, lacking));
    }

    /// Adds to, or takes from, the live bytes of a data segment.
    pub fn count_live(&self, number: SegmentNumber, change: i64) {
        self.0.write().update(number, |segment| segment.live = segment.live.saturating_add_signed(change));
    }

    /// The same for a catalog segment, whose live bytes a mount counts from the page map.
    pub fn count_live_pages(&self, number: SegmentNumber, change: i64) {
        self.0.write().update_unrecorded(number, |segment| segment.live = segment.live.saturating_add_signed(change));
    }

    /// Sets the live bytes of every data segment, which are none for those not listed.
    pub fn set_live(&self, live: &BTreeMap<SegmentNumber, u64>) {
        let wanted =
            |segment: &Segment| live.get(&segment.number()).map_or(0, |&live| live.min(segment.payload_bytes()));
        let differs = |segment: &Segment| !segment.is_catalog() && segment.live != wanted(segment);
        self.0.write().update_where(differs, |segment| segment.live = wanted(segment));
    }
}

/// Disks that lose, gain and pass on shards.
impl SegmentTable {
    /// Returns how many of the shards had lost rows.
    pub fn record_shortfall(&self, disk: DiskIndex, shortfall: &Shortfall) -> u64 {
        let (mut table, mut count) = (self.0.write(), 0);
        for &(number, rows) in shortfall {
            if table.get(number).is_some_and(|segment| segment.disks().contains(disk) && segment.rows_on(disk) > rows) {
                table.update(number, |segment| {
                    segment.set_rows_on(disk, rows);
                    segment.has_lost_rows = true;
                });
                count += 1;
            }
        }
        count
    }

    /// Records a shard as lacking from this row on, unless that would make sound data look lost.
    pub fn leave_to_rebuild(&self, segment: &Segment, disk: DiskIndex, row: u32) {
        let mut table = self.0.write();
        let is_harmless = |now: &Segment| {
            now.placement == segment.placement && now.is_readable_with(!DiskSet::of(disk)) && now.rows_on(disk) > row
        };
        if table.get(segment.number()).is_some_and(is_harmless) {
            table.update(segment.number(), |segment| segment.set_rows_on(disk, row));
        }
    }

    /// Records that the disk has none of its shards.
    pub fn mark_blank(&self, disk: DiskIndex) {
        self.0.write().update_where(|segment| segment.disks().contains(disk), |segment| segment.set_rows_on(disk, 0));
    }

    pub fn put_catalog_on(&self, disks: DiskSet) {
        let placement = Arc::new(Placement::mirrored(disks));
        self.0.write().update_where(Segment::is_catalog, |segment| {
            segment.placement = placement.clone();
            segment.behind.retain(|(disk, _)| disks.contains(*disk));
        });
    }

    /// For a disk that has left the volume.
    pub fn forget_disk(&self, disk: DiskIndex) {
        let mut table = self.0.write();
        table.pending_deletes.retain(|shard| shard.disk != disk);
        table.usage[disk] = DiskUsage::default();
    }

    /// Starts giving `to` the shard of `from`, which may be itself. Returns the segment as it is
    /// now, unless its disks have changed. Only one that is no longer open may change disks.
    pub fn begin_copy(&self, segment: &Segment, from: DiskIndex, to: DiskIndex) -> Option<Segment> {
        let mut table = self.0.write();
        let now = table.get(segment.number()).filter(|now| now.placement == segment.placement)?.clone();
        if !now.disks().contains(from) || from != to && (now.is_open() || now.disks().contains(to)) {
            return None;
        }
        table.incoming.insert((to, now.number()));
        Some(now)
    }

    pub fn count_arriving(&self, disk: DiskIndex, change: i64) {
        let usage = &mut self.0.write().usage[disk];
        usage.arriving_bytes = usage.arriving_bytes.saturating_add_signed(change);
    }

    pub fn note_caught_up(&self, number: SegmentNumber, disk: DiskIndex, rows: u32) {
        self.0.write().update(number, |segment| segment.set_rows_on(disk, rows));
    }

    pub fn note_moved(&self, segment: &Segment, from: DiskIndex, to: DiskIndex) {
        let mut table = self.0.write();
        let after = table.next_draft();
        table.delete_shard(segment, from, after);
        table.update(segment.number(), |segment| {
            segment.set_rows_on(from, segment.rows);
            segment.placement = segment.placement.moved(from, to).into();
        });
        // The file may have been here before. Its old deletion must not fall due after it has left again.
        let name = segment.shard_name(from);
        let revived = table.pending_deletes.extract_if(.., |shard| shard.disk == to && shard.name == name);
        let counted_twice: u64 = revived.map(|shard| shard.bytes).sum();
        table.usage[to].data_bytes = table.usage[to].data_bytes.saturating_sub(counted_twice);
    }

    /// Returns whether the copy was in vain.
    pub fn end_copy(&self, number: SegmentNumber, to: DiskIndex) -> bool {
        let mut table = self.0.write();
        table.incoming.remove(&(to, number));
        table.get(number).is_some_and(|segment| !segment.disks().contains(to))
    }

    pub fn mark_scrubbed(&self, number: SegmentNumber, scrub: u32) {
        self.0.write().update(number, |segment| segment.scrubbed = scrub);
    }
}

/// Commits.
impl SegmentTable {
    /// Fills it from the manifest.
    pub fn load(&self, segments: impl IntoIterator<Item = Segment>) {
        let mut table = self.0.write();
        segments.into_iter().for_each(|segment| table.insert(segment));
        table.changed.clear();
        table.committed_data_live = table.data_live;
    }

    /// Adds a data segment that a journal record lists, or brings it up to date. It stays open while the guard lives,
    /// so that it counts before the catalog has placed anything in it. `None` if it contradicts the table.
    pub fn restore(&self, mut segment: Segment) -> Option<KeepOpen> {
        let mut table = self.0.write();
        let is_same =
            |known: &Segment| (known.id, &known.scheme) == (segment.id, &segment.scheme) && known.rows <= segment.rows;
        if segment.is_catalog() || segment.number().0 >= 1 << 61 || !table.get(segment.number()).is_none_or(is_same) {
            return None;
        }
        segment.live = table.remove(segment.number()).map_or(0, |known| known.live);
        table.next_number = table.next_number.max(SegmentNumber(segment.number().0 + 1));
        let keep_open = segment.keep_open();
        table.insert(segment);
        Some(keep_open)
    }

    pub fn has_changes(&self) -> bool {
        let table = self.read();
        !table.changed.is_empty()
            || table.unused_empty().next().is_some()
            || table.pending_deletes.iter().any(|shard| shard.after > table.acknowledged)
    }

    /// Takes out, and returns, the segments that nothing needs. Their files outlive the next draft.
    pub fn drop_unused(&self, holds_manifest: impl Fn(SegmentNumber) -> bool) -> Vec<SegmentNumber> {
        let mut table = self.0.write();
        let is_dead_catalog = |segment: &&Segment| {
            segment.is_catalog() && segment.live == 0 && segment.is_unused() && !holds_manifest(segment.number())
        };
        let dead =
            Vec::from_iter(table.iter().filter(is_dead_catalog).chain(table.unused_empty()).map(Segment::number));
        let after = table.next_draft();
        dead.iter().for_each(|&number| table.delete_segment(number, after));
        dead
    }

    /// Shows `add` every segment, or each change since the last draft, where `None` is a segment
    /// that has gone. Returns the number of the next segment.
    pub fn draft(&self, is_full: bool, mut add: impl FnMut(SegmentNumber, Option<&Segment>)) -> SegmentNumber {
        let mut table = self.0.write();
        let changed = std::mem::take(&mut table.changed);
        match is_full {
            true => table.iter().for_each(|segment| add(segment.number(), Some(segment))),
            false => changed.into_iter().for_each(|number| add(number, table.get(number))),
        }
        table.drafted = table.next_draft();
        table.next_number
    }

    /// The root of the last draft is durable, at this uptime.
    pub fn acknowledge(&self, now: Duration) {
        let table = &mut *self.0.write();
        let is_freed = |shard: &&mut PendingDelete| {
            !shard.is_stray && table.acknowledged < shard.after && shard.after <= table.drafted
        };
        table.pending_deletes.iter_mut().filter(is_freed).for_each(|shard| shard.kept_since = Some(now));
        (table.acknowledged, table.acknowledged_at, table.version) = (table.drafted, now, table.version + 1);
        table.vacated.retain(|(after, _)| *after > table.acknowledged);
        table.committed_data_live = table.data_live;
    }
}

/// Deleting shards.
impl SegmentTable {
    /// For a segment that no flush ever reached.
    pub fn abandon(&self, number: SegmentNumber) {
        self.0.write().delete_segment(number, DraftNumber::default());
    }

    /// Queues those of these files of a disk that no segment owns. Until they go they count as the volume's, so
    /// that their room is not taken for another program's.
    pub fn delete_strays(&self, disk: DiskIndex, files: &[ShardFile]) {
        let mut table = self.0.write();
        // The last acknowledged root may still need a shard that was freed since.
        let (after, is_stray) = (table.next_draft(), table.stray_test(disk));
        let stray = |file: &ShardFile| PendingDelete {
            disk,
            segment: file.segment,
            name: file.name.clone(),
            bytes: file.bytes,
            is_catalog: shard::is_catalog(file.name.as_bytes()),
            pins: Default::default(),
            after,
            is_stray: true,
            kept_since: None,
        };
        let strays = Vec::from_iter(files.iter().filter(move |file| is_stray(file.segment, &file.name)).map(stray));
        table.usage[disk].data_bytes += strays.iter().map(|shard| shard.bytes).sum::<u64>();
        table.pending_deletes.extend(strays);
    }

    /// Lets the strays go at once that earlier mounts wrote after the adopted root. `mount` is our id.
    pub fn release_leftovers(&self, mount: u64) {
        let table = &mut *self.0.write();
        let is_leftover = |shard: &&mut PendingDelete| {
            shard.is_stray && shard.segment >= table.first_new && !shard::is_from_mount(&shard.name, mount)
        };
        table.pending_deletes.iter_mut().filter(is_leftover).for_each(|shard| shard.after = DraftNumber::default());
    }

    /// Lets shards go that only earlier roots need. Returns whether there were any.
    pub fn release_kept(&self, which: Release) -> bool {
        let table = &mut *self.0.write();
        deletes::release(&mut table.pending_deletes, which, table.acknowledged_at)
    }

    pub fn keeps_data_on(&self, disks: DiskSet) -> bool {
        self.read().kept().any(|shard| !shard.is_catalog && disks.contains(shard.disk))
    }

    pub fn may_have_deletes(&self) -> bool {
        let table = self.read();
        !table.pending_deletes.is_empty() || !table.empty.is_empty()
    }

    pub fn has_dead_shards(&self, number: SegmentNumber) -> bool {
        let table = self.read();
        !table.get(number).is_some_and(Segment::matters)
            || table.pending_deletes.iter().any(|shard| shard.segment == number)
    }

    /// The pins of data shards that are dead and still take room.
    pub fn pins_of_dead(&self) -> Vec<Weak<()>> {
        let table = self.read();
        let empty = table.empty.iter().filter_map(|&number| table.get(number)).filter(|segment| !segment.is_open());
        let dropped =
            table.pending_deletes.iter().filter(|shard| shard.bytes > 0 && !shard.is_catalog && !shard.is_stray);
        empty.map(Segment::pins).chain(dropped.map(|shard| shard.pins.clone())).collect()
    }

    /// Has `queue` start deleting some of the shards that may go from these disks. It runs under
    /// the lock, so that a copy which later makes the same name comes after. Returns the bytes that
    /// each takes, for [`SegmentTable::note_deleted`].
    pub fn start_deletes(&self, disks: DiskSet, queue: impl Fn(DiskIndex, String)) -> Vec<(DiskIndex, u64)> {
        let table = &mut *self.0.write();
        // Its files may be what keeps a full disk from taking the next segment.
        let unflushed = table.unused_empty().filter(|segment| segment.rows == 0).map(Segment::number);
        for number in Vec::from_iter(unflushed) {
            table.delete_segment(number, DraftNumber::default());
        }
        let due = deletes::take_due(&mut table.pending_deletes, table.acknowledged, disks);
        for shard in due.iter().filter(|shard| !table.wants(shard.disk, shard.segment, &shard.name)) {
            queue(shard.disk, shard.name.clone());
        }
        due.iter().map(|shard| (shard.disk, shard.bytes)).collect()
    }

    pub fn note_deleted(&self, disk: DiskIndex, bytes: u64) {
        let usage = &mut self.0.write().usage[disk];
        usage.data_bytes = usage.data_bytes.saturating_sub(bytes);
    }
}
