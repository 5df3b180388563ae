//! A full commit: catalog pages, then a manifest record, then a root.
//!
//! Each step is flushed before the next refers to it. A commit that fails leaves the last root
//! whole, and can be tried again with the same pages.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use rangemap::RangeSet;

use super::compact::{self, Compactor};
use super::journal::Journal;
use super::lineage::{Condition, Lineage};
use super::manifest::{Chain, DISCARDED_PAGES_MAX};
use super::pages::{Page, PageChanges, PageMap, STAGED_PAGES};
use super::roots;
use super::ssd::SsdLog;
use crate::disk::{BLOCK, Buffer, Lane, Pending, ShardWriter, record};
use crate::error::{Error, Result};
use crate::locks::JobLock;
use crate::store::allocator::{CatalogAllocation, open_catalog_segment};
use crate::store::context::Context;
use crate::store::format::batch::{self, TRAILER_ROWS};
use crate::store::format::block::{self, Salt};
use crate::store::format::code::CodeRecord;
use crate::store::format::journal::Record;
use crate::store::format::manifest::{ManifestRecord, PAGE, PageAt, Position};
use crate::store::format::root::Root;
use crate::store::ids::{Column, DISKS_MAX, DiskIndex, DiskSet, MembershipEpoch, SegmentNumber};
use crate::store::io::{Reader, SlowDisks, Writer};
use crate::store::members::{Device, Membership};
use crate::store::segments::{CELL_ROWS_MAX, Segment};
use crate::store::space::Rooms;

/// The number of a page that only keeps others apart.
const FILLER: u64 = u64::MAX;

pub struct Checkpointer {
    cx: Arc<Context>,
    slow_disks: Arc<SlowDisks>,
    pages: Arc<PageMap>,
    journal: Arc<Journal>,
    ssds: Arc<SsdLog>,
    compactor: Compactor,
    lineage: Arc<Lineage>,
    tail: JobLock<Tail>,
    /// A draft was made and has not been acknowledged, or the catalog has been replaced.
    has_failed: AtomicBool,
}

/// Where the next commit appends.
#[derive(Default)]
struct Tail {
    chain: Chain,
    /// The catalog segment being written.
    open: Option<CatalogAllocation>,
}

/// A root to write, and the devices whose lacks its manifest describes.
struct Draft {
    record: ManifestRecord,
    root: Root,
    devices: Vec<Device>,
    epoch: MembershipEpoch,
}

impl Checkpointer {
    pub fn new(
        writer: &Writer,
        pages: &Arc<PageMap>,
        journal: &Arc<Journal>,
        ssds: &Arc<SsdLog>,
        lineage: &Arc<Lineage>,
    ) -> Checkpointer {
        Checkpointer {
            cx: writer.cx.clone(),
            slow_disks: writer.slow_disks.clone(),
            pages: pages.clone(),
            journal: journal.clone(),
            ssds: ssds.clone(),
            compactor: Compactor::default(),
            lineage: lineage.clone(),
            tail: JobLock::default(),
            has_failed: false.into(),
        }
    }

    /// Fills the table of segments and the page map from the manifest of the adopted commit.
    pub(in crate::store) fn load(&self, root: &Root, manifest: Position, reader: &Reader) -> Result<()> {
        let Context { members, segments, .. } = &*self.cx;
        self.tail.take().chain = Chain::load(root, manifest, &members.view(), reader, segments, &self.pages)?;
        Ok(())
    }

    /// Whether anything of the store's own awaits a commit.
    pub fn has_changes(&self) -> bool {
        self.has_failed.load(SeqCst)
            || self.cx.members.view().has_changes()
            || self.cx.segments.has_changes()
            || self.cx.jobs.has_changes()
            || self.pages.has_changes()
            || self.pages.has_rescued()
            || self.ssds.has_changes()
            || self.cx.members.view().with_old_slots().next().is_some()
    }

    /// Whether more commits would give back room that dead pages take.
    pub fn is_compacting(&self) -> bool {
        self.compactor.is_busy()
    }

    /// Forgets the pages that redb has freed, which are those outside `allocated`. They read as zeros from now on.
    pub fn discard_outside(&self, allocated: &RangeSet<u64>) {
        let mut tail = self.tail.take();
        self.pages.discard(allocated.gaps(&(1..DISCARDED_PAGES_MAX)));
        // Only a full record can leave pages out.
        tail.chain.restart();
    }

    /// Makes the pages and the store's own state durable. The caller keeps live counts still. The
    /// pages in `apart` share no block with the others. `next_record` is the first of the SSDs' log that the pages lack.
    pub fn checkpoint(
        &self,
        changes: &PageChanges,
        apart: &RangeSet<u64>,
        changes_files: bool,
        next_record: u64,
    ) -> Result<()> {
        let tail = &mut *self.tail.take();
        let Context { members, segments, .. } = &*self.cx;
        self.journal.close();
        self.journal.end_replay();
        self.cx.check_writable()?;
        self.has_failed.store(true, SeqCst);
        self.pages.set_len(changes.len);
        self.pages.drop_from(changes.pages_kept);
        tail.chain.note_truncation(changes.pages_kept);
        for gone in segments.drop_unused(|number| tail.chain.lies_in(number)) {
            self.pages.forget_lost_in(gone);
        }

        if self.pages.has_rescued() {
            tail.chain.restart();
        }
        let mut moved = self.pages_to_move(tail, changes);
        moved.extend(self.pages.rescued().into_iter().filter(|(number, _)| !changes.pages.contains_key(number)));
        let mut pages = Vec::from_iter(moved);
        let changed = changes.pages.iter().map(|(&number, page)| (number, page.clone()));
        let (last, first): (Vec<_>, Vec<_>) = changed.partition(|(number, _)| apart.contains(number));
        let filler = (!last.is_empty()).then(|| (FILLER, Arc::new([0; PAGE])));
        pages.extend(first.into_iter().chain(filler).chain(last));
        let Draft { mut root, devices, epoch, .. } = self.write_pages(tail, &pages)?;
        let new_log;
        (root.recovery.ssd_log, new_log) = self.ssds.draft(next_record);
        // A fork is judged by roots alone, so records may only follow one that changed files.
        let has_log = root.recovery.ssd_log.is_some();
        // Nor may a fork undo a change of keys.
        let changes_keys = members.view().quorum().last_root().is_some_and(|last| last.slots() != root.slots());
        let root = roots::write(members, &self.slow_disks, root, devices, changes_files || changes_keys || has_log)?;
        self.erase_secrets(&root, has_log && new_log.is_none());
        self.ssds.acknowledge(next_record, new_log);
        segments.acknowledge(self.cx.host.uptime());
        self.lineage.acknowledge(&root);
        self.journal.note_root();
        self.pages.forget_rescued();
        self.has_failed.store(false, SeqCst);
        self.compactor.note_commit(&self.cx, !changes.pages.is_empty());
        if root.history.carries_changes() && !has_log {
            self.journal.open(&root.history, epoch);
        }
        Ok(())
    }

    /// Writes the last root again, naming a new log that starts with `record`. That has every change since, so no held
    /// data need move first. After `None` only a checkpoint will do.
    pub fn restart_log(&self, sequence: u64, record: Record) -> Option<()> {
        let (_tail, members) = (self.tail.take(), self.cx.members.view());
        let is_sound = !self.has_failed.load(SeqCst)
            && self.lineage.condition() == Condition::default()
            && !self.pages.has_rescued();
        let mut root = Root::clone(members.quorum().last_root().filter(|_| is_sound && members.is_on_record())?);
        // Its manifest says what these disks lack, and may not for others.
        let is_current = |device: &&Device| device.entry().root.is_some_and(|own| own.manifest == root.manifest);
        let devices = Vec::from_iter(
            members.voters().iter().filter_map(|disk| members.responsive_device(disk)).filter(is_current).cloned(),
        );
        let ids = Vec::from_iter(devices.iter().map(|device| device.label.disk));
        let log = members.quorum().accepts(&ids, &root.voter_ids()).then(|| self.ssds.restart(sequence, record))??;
        root.recovery.ssd_log = Some(log.record(sequence));
        self.journal.close();
        roots::write(&self.cx.members, &self.slow_disks, root, devices, true)
            .inspect_err(|_| self.has_failed.store(true, SeqCst))
            .ok()?;
        self.ssds.acknowledge(sequence, Some(log));
        // What an interrupted drain left may be the room that the next one needs.
        self.cx.segments.release_leftovers(members.quorum().history().mount());
        Some(())
    }

    /// Once this root is durable, nothing needs a slot that it lacks, or the plain records in a journal.
    fn erase_secrets(&self, root: &Arc<Root>, has_same_log: bool) {
        let members = self.cx.members.view();
        // A minority must leave alone the log that the other disks' root names.
        let is_log_needed = has_same_log || members.quorum().is_forced();
        let is_converting = root.encryption.as_ref().is_some_and(|encryption| encryption.is_converting);
        let devices = members.all().iter().filter(|_| is_converting).filter_map(|disk| members.responsive_device(disk));
        let unwiped = devices.filter(|device| !(device.is_journal_wiped() || is_log_needed && device.drive.is_ssd()));
        let renewals = members.with_old_slots().map(|device| device.renew_slots(root.clone()));
        self.slow_disks.wait_for(&Vec::from_iter(unwiped.map(Device::wipe_journal).chain(renewals)), || true);
    }

    fn pages_to_move(&self, tail: &mut Tail, changes: &PageChanges) -> BTreeMap<u64, Page> {
        let mut victims = self.pages.take_evacuations();
        victims.extend(compact::choose_victims(&self.cx, &self.pages, changes.pages.len()));
        if victims.is_empty() {
            return BTreeMap::new();
        }
        tail.open.take_if(|open| victims.contains(&open.number));
        if victims.iter().any(|&number| tail.chain.lies_in(number)) {
            tail.chain.restart();
        }
        compact::read_survivors(&self.pages, &victims, changes)
    }

    /// Writes the pages in batches. The last also holds a manifest record, and is followed by
    /// another record for as long as a disk fails to take one, so that the lack is on record.
    fn write_pages(&self, tail: &mut Tail, mut pages: &[(u64, Page)]) -> Result<Draft> {
        let mut excused = DiskSet::EMPTY;
        for _ in 0..pages.len() + 2 * DISKS_MAX {
            let is_last = pages.len() + self.record_rows() <= self.batch_pages();
            let batch = &pages[..pages.len().min(self.batch_pages())];
            match self.write_batch(tail, batch, is_last, &mut excused)? {
                Some(draft) => return Ok(draft),
                None => pages = &pages[batch.len()..],
            }
        }
        Err(Error::TooFewDisks)
    }

    /// As many as fit in one preallocated file.
    fn batch_pages(&self) -> usize {
        (self.cx.geometry().catalog_rows - TRAILER_ROWS) as usize * self.cx.geometry().payload / PAGE
    }

    /// What a manifest record and its copy are expected to take at most.
    fn record_rows(&self) -> usize {
        self.cx.geometry().catalog_rows as usize / 4
    }

    /// The segment to append this many rows to.
    fn open_segment(&self, tail: &mut Tail, rooms: &Rooms, rows: u64, excused: DiskSet) -> SegmentNumber {
        let full = rooms.needing_preallocated(rows) - excused;
        let is_usable = |open: &&CatalogAllocation| {
            let (on_files, file_rows) = open.preallocated;
            let has_room = |segment: &Segment| {
                segment.rows < rooms.geometry.catalog_rows
                    && !segment.incomplete().intersects(rooms.responsive() - excused)
                    && (full.is_empty() || full.is_subset(on_files) && u64::from(segment.rows) + rows <= file_rows)
            };
            open.epoch == rooms.epoch() && self.cx.segments.read().get(open.number).is_some_and(has_room)
        };
        let usable = tail.open.as_ref().filter(is_usable).map(|open| open.number);
        usable.unwrap_or_else(|| tail.open.insert(open_catalog_segment(&self.cx, rows)).number)
    }

    /// Returns a draft if this was the last batch, and every disk that it was sent to took it. `excused` gathers
    /// the disks that respond but could not take a batch.
    fn write_batch(
        &self,
        tail: &mut Tail,
        pages: &[(u64, Page)],
        is_last: bool,
        excused: &mut DiskSet,
    ) -> Result<Option<Draft>> {
        let rooms = self.cx.rooms();
        let record_rows = if is_last { self.record_rows() } else { 0 };
        let rows = batch::rows_with_trailer((pages.len() * PAGE) as u64, rooms.geometry.payload) + record_rows as u64;
        let number = self.open_segment(tail, &rooms, rows, *excused);
        // The segments, the root and the devices are taken at one moment, so that they agree.
        let (segment, devices, mut draft) = self.cx.members.change(|members| {
            let segment = self.cx.segments.pin(number).expect("an open segment stays in the table");
            let disks = (segment.disks() & members.voters()) - segment.incomplete() - *excused;
            let devices = BTreeMap::from_iter(
                disks.iter().filter_map(|disk| Some((disk, members.responsive_device(disk)?.clone()))),
            );
            let draft =
                is_last.then(|| self.draft(tail, members, &rooms, !DiskSet::from_iter(devices.keys().copied())));
            (segment, devices, draft)
        });

        let start = segment.rows as usize * segment.payload();
        let at = |index: usize| PageAt { segment: number, offset: (start + index * PAGE) as u32 };
        let placed = pages.iter().enumerate().map(|(index, (page, _))| (*page, at(index)));
        let placed = BTreeMap::from_iter(placed.filter(|(page, _)| *page != FILLER));
        draft.iter_mut().for_each(|draft| tail.chain.add_pages(&mut draft.record, &self.pages, &placed));
        let encoded = draft.as_ref().map(|draft| record::encode(&draft.record)).unwrap_or_default();
        let mut blocks = pack(pages, &encoded, &segment)?;
        Salt::new(self.cx.volume, segment.id, Column::default()).toggle(&mut blocks, segment.rows);

        segment.seal(self.cx.volume, None).inspect(|seal| seal.close_in_place(&mut blocks, segment.rows));
        let blocks = Arc::new(blocks);
        let on_files = tail.open.as_ref().map_or(DiskSet::EMPTY, |open| open.preallocated.0);
        let failed = self.append(&segment, &devices, on_files, &blocks, is_last).inspect_err(|_| {
            // These rows may be on some disks, so they must never be written with other bytes.
            tail.open = None;
            if segment.rows == 0 {
                self.cx.segments.abandon(number);
            }
        })?;
        *excused |= failed;
        self.pages.cache.append(&segment, segment.rows, &blocks);
        self.pages.place(&placed);
        let Some(mut draft) = draft else {
            tail.chain.note_moved(placed.keys());
            return Ok(None);
        };
        let position =
            Position { segment: segment.id, offset: at(pages.len()).offset.into(), len: encoded.len() as u32 };
        tail.chain.push(&draft.record, position);
        draft.root.manifest = Some(position);
        Ok(failed.is_empty().then_some(draft))
    }

    fn draft(&self, tail: &mut Tail, members: &mut Membership, rooms: &Rooms, lacking: DiskSet) -> Draft {
        let (record, next_segment) = tail.chain.draft(&self.cx.segments, lacking);
        let epoch = members.epoch();
        let measured = if rooms.epoch() == epoch { epoch.responsive } else { DiskSet::EMPTY };
        let devices = members.draft(measured.iter().map(|disk| (disk, rooms.on(disk).size)));
        let root = Root {
            features: members.features(),
            volume: self.cx.volume,
            history: members.quorum().history().clone(),
            members: members.records().clone(),
            outgoing: Vec::new(),
            sent_to: Vec::new(),
            code: CodeRecord::of(members.code()),
            manifest: None,
            next_segment,
            jobs: self.cx.jobs.draft(),
            lost_pages: self.pages.draft_lost(),
            recovery: self.lineage.draft(members),
            encryption: members.encryption().cloned(),
        };
        Draft { record, root, devices, epoch }
    }

    /// Appends the blocks to the segment on each device. Returns the disks that failed, unless too
    /// few are left. `on_files` are those where the shard is a preallocated file.
    fn append(
        &self,
        segment: &Segment,
        devices: &BTreeMap<DiskIndex, Device>,
        on_files: DiskSet,
        blocks: &Arc<Buffer>,
        has_record: bool,
    ) -> Result<DiskSet> {
        let Context { members, segments, .. } = &*self.cx;
        let step = CELL_ROWS_MAX as usize * BLOCK;
        let write = |(&disk, device): (&DiskIndex, &Device)| {
            let shard = ShardWriter::new(&device.drive, segment.shard_name(disk));
            for at in (0..blocks.len()).step_by(step) {
                shard.write(segment.shard_bytes() + at as u64, blocks.clone(), at..blocks.len().min(at + step));
            }
            let synced = shard.sync();
            device.drive.measure();
            (disk, synced)
        };
        let syncs = BTreeMap::from_iter(devices.iter().map(write));
        let those = |is_so: &dyn Fn(DiskIndex, &Pending<()>) -> bool| {
            DiskSet::from_iter(syncs.iter().filter(|(disk, sync)| is_so(**disk, sync)).map(|(disk, _)| *disk))
        };
        let quorum = |members: &Membership| {
            let arrived = those(&|disk, sync| sync.has_succeeded() && members.is_attached(disk, sync.drive()));
            members.quorum().is_met(arrived.len(), members.voters().len()).then_some(arrived)
        };
        self.slow_disks.wait_for(syncs.values(), || quorum(&members.view()).is_some());
        let full = those(&|_, sync| sync.has_met_full_disk());
        for Device { drive, reserve, .. } in (full & on_files).iter().map(|disk| &devices[&disk]) {
            // The file was too short, or its filesystem never overwrites. The next try gets the blocks of others.
            let (reserve, bytes) = (reserve.clone(), blocks.len() as u64);
            drive.submit(Lane::Write, move |drive, dir| reserve.release(dir, bytes).map(|()| drive.forget_refusal()));
        }
        members.while_unchanged(|members| {
            let arrived = quorum(members).ok_or(if full.is_empty() { Error::TooFewDisks } else { Error::Full })?;
            let (failed, end) = (those(&|_, _| true) - arrived, segment.rows + (blocks.len() / BLOCK) as u32);
            // A record implies the rows that hold it. Anything more needs a record of its own.
            match has_record && failed.is_empty() {
                true => segments.extend_by_record(segment.number(), end, !arrived),
                false => segments.extend(segment.number(), end, !arrived),
            }
            Ok(failed)
        })
    }
}

/// Salvage builds a new catalog beside the old one.
impl Checkpointer {
    /// Writes pages of the new catalog. No checkpoint may run until they are adopted or dropped.
    pub fn stage(&self, changes: &PageChanges) -> Result<()> {
        let tail = &mut *self.tail.take();
        self.pages.drop_from(STAGED_PAGES.saturating_add(changes.pages_kept));
        let pages = Vec::from_iter(changes.pages.iter().map(|(number, page)| (STAGED_PAGES + number, page.clone())));
        let mut excused = DiskSet::EMPTY;
        pages
            .chunks(self.batch_pages())
            .try_for_each(|batch| self.write_batch(tail, batch, false, &mut excused).map(drop))
    }

    pub fn drop_staged(&self) {
        self.pages.drop_from(STAGED_PAGES);
    }

    /// Makes the staged pages the catalog's only ones, from the next checkpoint on.
    pub fn adopt_staged(&self) {
        let mut tail = self.tail.take();
        self.pages.adopt_staged();
        tail.chain.restart();
        tail.open = None;
        self.has_failed.store(true, SeqCst);
        self.cx.note_salvage();
    }
}

/// The pages, the manifest record if any, a trailer and a copy of the record, in unsalted blocks for the end of
/// the segment.
fn pack(pages: &[(u64, Page)], record: &[u8], segment: &Segment) -> Result<Buffer> {
    let len = pages.len() * PAGE + record.len();
    let batch_rows = batch::rows_with_trailer(len as u64, segment.payload()) as usize;
    let mut blocks = Buffer::new((batch_rows + record.len().div_ceil(segment.payload())) * BLOCK)?;
    let (batch, copy) = blocks.split_at_mut(batch_rows * BLOCK);
    let parts = pages.iter().map(|(_, page)| page.as_slice()).chain([record]);
    parts.enumerate().for_each(|(index, part)| block::pack(batch, segment.payload(), index * PAGE, part));
    block::pad(batch, segment.payload(), len);
    batch::finish(batch, segment.id, segment.rows);
    block::pack(copy, segment.payload(), 0, record);
    block::pad(copy, segment.payload(), record.len());
    Ok(blocks)
}
