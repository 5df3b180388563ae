//! A full commit: catalog pages, then a manifest record, then a root.
//!
//! Each step is flushed before the next refers to it. A commit that fails leaves the last root
//! whole, and can be tried again with the same pages.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rangemap::RangeSet;

use super::ballast::Urgency;
use super::block::{self, PAYLOAD};
use super::journal::Journal;
use super::manifest::{CHAIN_MAX, PageAt, Record};
use super::pages::{PAGE, Page, PageChanges};
use super::ring::Seat;
use super::root::{Position, Root};
use super::segment::{CELL_ROWS_MAX, Segment};
use super::state::State;
use super::{DISKS_MAX, Store, mask_of, ones};
use crate::disk::{BLOCK, Buffer, ShardWriter, record};
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct Log {
    /// The manifest records in force, oldest first.
    pub chain: Vec<Position>,
    /// The catalog segment being written, with its lease and the lineup it was opened for.
    pub open: Option<(u64, Arc<()>, (u64, u64))>,
    /// Pages that have moved since the last record, and the lowest cut since then.
    unrecorded: BTreeSet<u64>,
    pub pages_kept: Option<u64>,
    /// The next record must be a full copy.
    pub restart_chain: bool,
    /// Catalog segments to empty, because some of their rows are lost.
    pub condemned: BTreeSet<u64>,
    pub journal: Option<Journal>,
}

/// The number of a page that only keeps others apart.
const FILLER: u64 = u64::MAX;
/// Each retry on a full disk gives up four times as much ballast, and the last all that it may.
const FULL_RETRIES: u32 = 4;

/// How the writing of one commit's pages is going.
struct Attempt {
    /// The disks that are online but could not take an earlier batch.
    excused: u64,
    urgency: Urgency,
    retries: u32,
}

/// A root to write, and the disks whose lacks its manifest describes.
struct Draft {
    root: Root,
    seats: Vec<Seat>,
    lineup: (u64, u64),
}

impl Store {
    /// Whether anything of the store's own awaits a commit.
    pub fn has_changes(&self) -> bool {
        let state = self.state();
        state.root_changed
            || !state.changed.is_empty()
            || state.empty.iter().any(|&number| state.is_unused(number))
            || state.retiring.iter().any(|shard| shard.after > state.acknowledged)
    }

    /// Adds to, or takes from, the live bytes of a segment.
    pub fn count_live(&self, number: u64, change: i64) {
        self.state.write().update(number, |segment| segment.live = segment.live.saturating_add_signed(change));
    }

    /// Sets the live bytes of every data segment, which are none for those not listed.
    pub fn set_live(&self, live: &BTreeMap<u64, u64>) {
        let wanted =
            |segment: &Segment| live.get(&segment.id.number).map_or(0, |&live| live.min(segment.payload_bytes()));
        let differs = |segment: &Segment| !segment.is_catalog() && segment.live != wanted(segment);
        self.state.write().update_where(differs, |segment| segment.live = wanted(segment));
    }

    /// Makes the pages and the table of segments durable. The caller keeps live counts still.
    /// The pages in `apart` share no block with the others.
    pub fn checkpoint(
        &self,
        changes: &PageChanges,
        apart: &RangeSet<u64>,
        changes_files: bool,
        urgency: Urgency,
    ) -> Result<()> {
        let mut log = self.log.lock();
        log.journal = None;
        self.state().check_writable()?;
        self.cut_pages(&mut log, changes);
        self.drop_unused(&mut log);
        let mut pages = Vec::from_iter(self.pages_to_move(&mut log, changes));
        let changed = changes.pages.iter().map(|(&number, page)| (number, page.clone()));
        let (last, first): (Vec<_>, Vec<_>) = changed.partition(|(number, _)| apart.contains(number));
        let filler = (!last.is_empty()).then(|| (FILLER, Arc::new([0; PAGE])));
        pages.extend(first.into_iter().chain(filler).chain(last));
        let result = self
            .write_pages(&mut log, &pages, urgency)
            .and_then(|draft| self.write_roots(&mut log, draft, changes_files));
        if result.is_err() {
            self.state.write().root_changed = true;
        }
        result
    }

    /// Takes the segments that nothing needs out of the table. Their files outlive this commit.
    fn drop_unused(&self, log: &mut Log) {
        let mut state = self.state.write();
        let in_chain = |number: u64| log.chain.iter().any(|position| position.segment.number == number);
        let catalog = state
            .segments()
            .filter(|segment| segment.is_catalog() && segment.live == 0)
            .map(|segment| segment.id.number);
        let dead = catalog.filter(|&number| !in_chain(number)).chain(state.empty.iter().copied());
        for number in dead.filter(|&number| state.is_unused(number)).collect::<Vec<_>>() {
            let after = state.next_draft();
            state.drop_segment(number, after);
            state.root.lost_pages.remove(&number);
        }
    }

    /// Writes the pages in batches. The last also holds a manifest record, and is followed by
    /// another record for as long as a disk fails to take one, so that the lack is on record.
    fn write_pages(&self, log: &mut Log, mut pages: &[(u64, Page)], urgency: Urgency) -> Result<Draft> {
        let mut attempt = Attempt { excused: 0, urgency, retries: 0 };
        for _ in 0..pages.len() + 2 * DISKS_MAX {
            let batch = &pages[..pages.len().min(self.state().catalog_rows() as usize)];
            match self.write_batch(log, batch, batch.len() == pages.len(), &mut attempt) {
                Ok(Some(draft)) => return Ok(draft),
                Ok(None) => pages = &pages[batch.len()..],
                // The full disks have given up some ballast by now.
                Err(Error::Full) if attempt.retries < FULL_RETRIES => {
                    (attempt.excused, attempt.retries) = (0, attempt.retries + 1);
                }
                Err(error) => return Err(error),
            }
        }
        Err(Error::TooFewDisks)
    }

    /// Writes pages that a later manifest record may list.
    pub(super) fn write_unrecorded(&self, log: &mut Log, pages: &[(u64, Page)]) -> Result<()> {
        let mut attempt = Attempt { excused: 0, urgency: Urgency::Ordinary, retries: 0 };
        let batch_pages = self.state().catalog_rows() as usize;
        pages.chunks(batch_pages).try_for_each(|batch| self.write_batch(log, batch, false, &mut attempt).map(drop))
    }

    fn open_catalog_segment(&self, log: &mut Log, excused: u64) -> Segment {
        let mut state = self.state.write();
        let usable = |(number, _, lineup): &(u64, Arc<()>, (u64, u64))| {
            let segment = state.segment(*number)?;
            let skips_a_disk = segment.slots_behind(u32::MAX) & state.online() & !excused != 0;
            (*lineup == state.lineup() && segment.rows < state.catalog_rows() && !skips_a_disk).then(|| segment.clone())
        };
        log.open.as_ref().and_then(usable).unwrap_or_else(|| {
            let disks = state.catalog_disks();
            let (segment, lease) = state.open_segment(None, disks);
            log.open = Some((segment.id.number, lease, state.lineup()));
            segment
        })
    }

    fn write_batch(
        &self,
        log: &mut Log,
        pages: &[(u64, Page)],
        is_last: bool,
        attempt: &mut Attempt,
    ) -> Result<Option<Draft>> {
        let segment = self.open_catalog_segment(log, attempt.excused);
        let (number, start) = (segment.id.number, segment.rows as usize * PAYLOAD);
        let placed = pages
            .iter()
            .enumerate()
            .map(|(index, (page, _))| (*page, PageAt { segment: number, offset: (start + index * PAGE) as u32 }));
        let placed: BTreeMap<u64, PageAt> = placed.filter(|(page, _)| *page != FILLER).collect();

        let mut state = self.state.write();
        let slots = segment.slots() & state.root.voters() & !segment.slots_behind(u32::MAX) & !attempt.excused;
        let seats: Vec<(usize, Seat)> =
            ones(slots).filter_map(|slot| Some((slot, state.seat(slot)?.clone()))).collect();
        let lacking = !mask_of(seats.iter().map(|(slot, _)| *slot));
        let drafted = is_last.then(|| state.draft(log, lacking));
        drop(state);
        let (record, draft) = drafted.map(|(record, draft)| (self.with_pages(log, record, &placed), draft)).unzip();
        // The record took the list of changed segments with it, so until it is safe the next
        // one has to say everything.
        log.restart_chain |= is_last;
        let tail = record.as_ref().map(record::encode).unwrap_or_default();

        let len = pages.len() * PAGE + tail.len();
        let mut blocks = Buffer::new(len.div_ceil(PAYLOAD) * BLOCK)?;
        let parts = pages.iter().map(|(_, page)| page.as_slice()).chain([tail.as_slice()]);
        parts.enumerate().for_each(|(index, part)| block::pack(&mut blocks, index * PAGE, part));
        block::pad(&mut blocks, len);
        segment.salt(self.volume, 0).toggle(&mut blocks, segment.rows);
        let failed = self.copy_to(&seats, &segment, blocks, is_last, attempt, log)?;
        attempt.excused |= failed;

        let mut map = self.pages.write();
        let replaced: Vec<PageAt> = placed.iter().filter_map(|(page, at)| map.pages.insert(*page, *at)).collect();
        self.recount(replaced.iter().map(|at| (at.segment, -1)).chain([(number, placed.len() as i64)]));
        drop(map);
        let (Some(record), Some(mut draft)) = (record, draft) else {
            log.unrecorded.extend(placed.keys());
            return Ok(None);
        };
        let position =
            Position { segment: segment.id, offset: (start + pages.len() * PAGE) as u64, len: tail.len() as u32 };
        if record.previous.is_none() {
            log.chain.clear();
        }
        log.chain.push(position);
        (log.unrecorded, log.pages_kept, log.restart_chain) = (BTreeSet::new(), None, false);
        draft.root.manifest = Some(position);
        Ok((failed == 0).then_some(draft))
    }

    fn with_pages(&self, log: &Log, mut record: Record, placed: &BTreeMap<u64, PageAt>) -> Record {
        let map = self.pages.read();
        (record.len, record.pages_kept) = (map.len, log.pages_kept.unwrap_or(u64::MAX));
        let mut add = |(page, at): (&u64, &PageAt)| {
            if !placed.contains_key(page) {
                record.add_page(*page, *at)
            }
        };
        if log.needs_full_record() {
            map.pages.iter().for_each(&mut add);
        } else {
            log.unrecorded.iter().filter_map(|page| map.pages.get_key_value(page)).for_each(&mut add);
        }
        placed.iter().for_each(|(page, at)| record.add_page(*page, *at));
        record
    }

    /// Appends the blocks to the segment on each disk. Returns the disks that failed, unless too
    /// few are left.
    fn copy_to(
        &self,
        seats: &[(usize, Seat)],
        segment: &Segment,
        blocks: Buffer,
        has_record: bool,
        attempt: &Attempt,
        log: &mut Log,
    ) -> Result<u64> {
        let (blocks, step) = (Arc::new(blocks), CELL_ROWS_MAX as usize * BLOCK);
        let write = |(slot, seat): &(usize, Seat)| {
            self.state().make_way_for(*slot, blocks.len() as u64, attempt.urgency);
            let writer = ShardWriter::new(&seat.drive, segment.shard_name(0));
            for at in (0..blocks.len()).step_by(step) {
                writer.write(segment.shard_bytes() + at as u64, blocks.clone(), at..blocks.len().min(at + step));
            }
            writer.sync()
        };
        let syncs: Vec<_> = seats.iter().map(write).collect();
        let results: Vec<_> = seats.iter().zip(&syncs).map(|((slot, seat), sync)| (*slot, seat, sync.wait())).collect();
        let full = results.iter().filter(|(.., result)| result.is_err_and(|fault| fault.is_full()));
        let full = mask_of(full.map(|(slot, ..)| *slot));
        let slice = match attempt.retries + 1 {
            FULL_RETRIES.. => u64::MAX,
            tries => (blocks.len() as u64).max(64 << 10) << (2 * tries),
        };
        let spent: Vec<_> =
            ones(full).filter_map(|slot| self.state().spend_ballast(slot, slice, attempt.urgency)).collect();
        spent.iter().for_each(|spent| _ = spent.wait());
        let mut state = self.state.write();
        let arrived =
            results.iter().filter(|(slot, seat, result)| result.is_ok() && state.is_seated(*slot, &seat.drive));
        let arrived = mask_of(arrived.map(|(slot, ..)| *slot));
        if !state.is_quorum(arrived.count_ones() as usize, state.root.voters().count_ones() as usize) {
            // These rows may be on some disks, so they must never be written with other bytes.
            log.open = None;
            if segment.rows == 0 {
                state.drop_segment(segment.id.number, 0);
            }
            return Err(if full == 0 { Error::TooFewDisks } else { Error::Full });
        }
        let failed = mask_of(seats.iter().map(|(slot, _)| *slot)) & !arrived;
        let extend = |now: &mut Segment| now.extend(segment.rows + (blocks.len() / BLOCK) as u32, !arrived);
        // A record implies the rows that hold it. Anything more needs a record of its own.
        if has_record && failed == 0 {
            state.update_unrecorded(segment.id.number, extend);
        } else {
            state.update(segment.id.number, extend);
        }
        Ok(failed)
    }

    /// Writes the root, and writes it again after any disk fails to take it or the voters change.
    /// So a root that a disk was sent and does not have was either never acknowledged, or has a
    /// successor that says it was.
    fn write_roots(
        &self,
        log: &mut Log,
        Draft { mut root, mut seats, lineup }: Draft,
        mut changes_files: bool,
    ) -> Result<()> {
        let voters = root.voter_ids();
        loop {
            let mut state = self.state.write();
            state.root.history.begin_root(std::mem::take(&mut changes_files));
            root.history = state.root.history.clone();
            root.outgoing = if state.last_voters == voters { Vec::new() } else { state.last_voters.clone() };
            drop(state);
            root.sent_to = seats.iter().map(|seat| seat.label.disk).collect();
            let shared = Arc::new(root.clone());
            let writes: Vec<_> = seats.iter().map(|seat| seat.write_root(shared.clone())).collect();
            let mut results = writes.iter().map(|write| write.wait().is_ok());
            seats.retain(|_| results.next() == Some(true));

            let mut state = self.state.write();
            let is_quorum =
                |of: &[_]| state.is_quorum(seats.iter().filter(|seat| of.contains(&seat.label.disk)).count(), of.len());
            if !is_quorum(&voters) || !is_quorum(&state.last_voters) {
                return Err(Error::TooFewDisks);
            }
            state.root.history.acknowledge();
            state.last_voters = voters.clone();
            if seats.len() < root.sent_to.len() || !root.outgoing.is_empty() {
                seats.retain(|seat| voters.contains(&seat.label.disk));
                continue;
            }
            // Any later majority now includes a disk that knows of this mount.
            state.forced &= seats.len() * 2 <= voters.len();
            state.note_acknowledged(&seats);
            let current = state.root.voter_ids();
            state.departing.retain(|seat| voters.contains(&seat.label.disk) && !current.contains(&seat.label.disk));
            state.last_root = Some(shared);
            log.journal = root.history.carries_changes().then(|| Journal::new(&root, lineup));
            return Ok(());
        }
    }
}

impl Log {
    fn needs_full_record(&self) -> bool {
        let deltas: u64 = self.chain.iter().skip(1).map(|position| u64::from(position.len)).sum();
        let full = self.chain.first().map(|position| u64::from(position.len));
        self.restart_chain || self.chain.len() >= CHAIN_MAX || full.is_none_or(|full| deltas > full)
    }
}

impl State {
    fn note_acknowledged(&mut self, seats: &[Seat]) {
        (self.acknowledged, self.version) = (self.drafts, self.version + 1);
        self.vacated.retain(|(after, _)| *after > self.acknowledged);
        for slot in ones(self.online()) {
            self.bays[slot].lacks_root &= !seats.iter().any(|seat| self.is_seated(slot, &seat.drive));
        }
    }

    pub(super) fn catalog_rows(&self) -> u32 {
        (self.shard_rows(self.root.voters()) / 4).clamp(16, 4096)
    }

    /// Takes the segments, the root and the disks at one moment, so that they agree.
    fn draft(&mut self, log: &Log, lacking: u64) -> (Record, Draft) {
        let (mut record, mut schemes) = (Record::default(), Vec::new());
        record.lacking = lacking;
        let changed = std::mem::take(&mut self.changed);
        if log.needs_full_record() {
            self.segments().for_each(|segment| record.add_segment(segment.id.number, Some(segment), &mut schemes));
        } else {
            record.previous = log.chain.last().copied();
            changed.into_iter().for_each(|number| record.add_segment(number, self.segment(number), &mut schemes));
        }
        for slot in ones(self.online()) {
            let size = self.room(slot).size;
            self.root.members.entry(slot).and_modify(|member| member.size = size);
        }
        self.root_changed = false;
        self.drafts += 1;
        let voters = ones(self.root.voters()).filter_map(|slot| self.seat(slot));
        let seats = voters.chain(self.departing.iter().filter(|seat| seat.drive.is_alive())).cloned().collect();
        (record, Draft { root: self.root.clone(), seats, lineup: self.lineup() })
    }
}
