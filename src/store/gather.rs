//! Gets some rows of a shard by any means: from its own disk, its local group, or wider decoding.
//!
//! Nothing leaves here unverified. The choice is made row by row, so damage on many disks is
//! overcome as long as each row decodes.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use super::block::Salt;
use super::segment::Segment;
use super::{Store, has, mask_of, ones};
use crate::disk::{Access, BLOCK, Buffer, Drive, Fault, Lane, Pending};

/// Rows as one disk returned them. Each is checked when first wanted, so that it is still in the
/// processor's cache when it is used.
pub struct Blocks {
    buffer: Buffer,
    salt: Salt,
    first_row: u32,
    /// Shorter than was asked for if the file is.
    sound: Vec<OnceLock<bool>>,
}

impl Blocks {
    fn verdict(&self, row: u32) -> Option<bool> {
        let check = || self.salt.verify(self.rows(&(row..row + 1)), row).all(|sound| sound);
        self.sound.get((row - self.first_row) as usize).map(|sound| *sound.get_or_init(check))
    }

    fn rows(&self, rows: &Range<u32>) -> &[u8] {
        &self.buffer[(rows.start - self.first_row) as usize * BLOCK..][..rows.len() * BLOCK]
    }
}

/// Verified blocks whose XOR is some rows of one shard.
pub struct Solution {
    pub rows: Range<u32>,
    salt: Salt,
    is_direct: bool,
    sources: Vec<(Salt, Pending<Blocks>)>,
}

impl Solution {
    fn sources(&self) -> Vec<(Salt, &[u8])> {
        let arrived = self.sources.iter().filter_map(|(salt, blocks)| Some((*salt, blocks.peek()?.ok()?)));
        arrived.map(|(salt, blocks)| (salt, blocks.rows(&self.rows))).collect()
    }

    /// The blocks themselves, if their own disk had them.
    pub fn direct(&self) -> Option<&[u8]> {
        Some(self.sources.first().filter(|_| self.is_direct)?.1.peek()?.ok()?.rows(&self.rows))
    }

    /// Returns whether the result has the checksums that its sources predict.
    #[must_use]
    pub fn fill(&self, out: &mut [u8]) -> bool {
        self.salt.derive(out, self.rows.start, &self.sources());
        self.salt.verify(out, self.rows.start).all(|sound| sound)
    }
}

/// Rows that a disk should have given and did not.
pub struct Damage {
    pub rows: Vec<u32>,
    pub cause: Cause,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Checksum,
    Io,
    /// The file is missing or short.
    Absent,
}

pub struct Gather<'a> {
    store: &'a Store,
    segment: &'a Segment,
    pub rows: Range<u32>,
    lane: Lane,
    asked: Vec<(usize, Pending<Blocks>)>,
    /// Whether a disk that was replaced is asked for the rows that its successor lacks.
    asks_donors: bool,
    /// The second try, since a successor may have more than is on record.
    without_donors: Option<Box<Gather<'a>>>,
}

impl Store {
    pub(super) fn fetch(
        &self,
        drive: &Drive,
        lane: Lane,
        segment: &Segment,
        column: usize,
        rows: Range<u32>,
    ) -> Pending<Blocks> {
        let (name, salt) = (segment.shard_name(column), segment.salt(self.volume, column));
        if lane == Lane::Background {
            self.upkeep_reads[segment.slot(column)].fetch_add((rows.len() * BLOCK) as u64, Relaxed);
        }
        drive.submit(lane, move |drive, dir| {
            // A file kept open would still read well after being deleted, and fool a scrub.
            let file = if lane == Lane::Read { drive.reader(dir, &name)? } else { dir.open(&name, Access::Read)? };
            let mut buffer = Buffer::new(rows.len() * BLOCK)?;
            let len = file.read_at(&mut buffer, u64::from(rows.start) * BLOCK as u64)?;
            Ok(Blocks { buffer, salt, first_row: rows.start, sound: vec![OnceLock::new(); len / BLOCK] })
        })
    }
}

impl<'a> Gather<'a> {
    pub fn new(store: &'a Store, segment: &'a Segment, rows: Range<u32>, lane: Lane) -> Gather<'a> {
        Gather { store, segment, rows, lane, asked: Vec::new(), asks_donors: true, without_donors: None }
    }

    fn answer(&self, column: usize) -> Option<&Pending<Blocks>> {
        self.asked.iter().find(|(asked, _)| *asked == column).map(|(_, blocks)| blocks)
    }

    /// Starts reading these columns.
    pub fn ask(&mut self, columns: u64) {
        for column in ones(columns) {
            if self.answer(column).is_some() {
                continue;
            }
            let ahead =
                (self.lane == Lane::Read).then(|| self.store.read_ahead(self.segment, column, &self.rows)).flatten();
            let blocks = ahead.or_else(|| {
                let (state, slot) = (self.store.state(), self.segment.slot(column));
                let donor = state.bays[slot].donor.as_ref().filter(|donor| donor.is_alive());
                let drive = donor
                    .filter(|_| self.asks_donors && self.segment.rows_on(slot) < self.rows.end)
                    .or(state.drive(slot))
                    .or(donor)?
                    .clone();
                drop(state);
                Some(self.store.fetch(&drive, self.lane, self.segment, column, self.rows.clone()))
            });
            self.asked.extend(blocks.map(|blocks| (column, blocks)));
        }
    }

    /// Starts reading what `column` will most likely need.
    pub fn ask_for(&mut self, column: usize) {
        let recipe = self.recipe(column, self.rows.start);
        self.ask(recipe.unwrap_or(0));
    }

    /// The columns known to be sound in this row, and those known not to be.
    fn known(&self, row: u32) -> (u64, u64) {
        let (mut sound, mut unsound) = (0, 0);
        for (column, blocks) in &self.asked {
            match blocks.peek() {
                Some(Ok(blocks)) if blocks.verdict(row) == Some(true) => sound |= 1 << column,
                Some(_) => unsound |= 1 << column,
                None => {}
            }
        }
        (sound, unsound)
    }

    fn recipe(&self, column: usize, row: u32) -> Option<u64> {
        let (sound, unsound) = self.known(row);
        let state = self.store.state();
        let behind = self.segment.columns_on(self.segment.slots_behind(row + 1));
        let is_prompt = |column| state.drive(self.segment.slot(column)).is_some_and(|drive| !drive.is_slow());
        if has(sound, column) || !has(unsound | behind, column) && is_prompt(column) {
            return Some(1 << column);
        }
        let all = 0..self.segment.disks.len();
        let online = self.segment.columns_on(state.online());
        let prompt = mask_of(ones(online).filter(|&column| is_prompt(column)));
        let donated = self.segment.columns_on(state.donated());
        // Any disk has the catalog, and a rebuild should wake only its local group.
        let groups =
            if self.segment.is_catalog() && self.lane == Lane::Background { state.local_groups() } else { Vec::new() };
        let group = groups.iter().find(|group| group.contains(&self.segment.slot(column)));
        let burdened = mask_of(all.filter(|&column| {
            let slot = self.segment.slot(column);
            state.is_failing(slot)
                || state.drive(slot).is_some_and(Drive::is_busy)
                || group.is_some_and(|group| !group.contains(&slot))
        }));
        drop(state);
        // What is already on its way costs nothing more.
        let mut at_hand = mask_of(self.asked.iter().map(|(column, _)| *column)) & !unsound;
        if self.lane == Lane::Read {
            at_hand |= mask_of(
                ones(online).filter(|&column| self.store.read_ahead(self.segment, column, &self.rows).is_some()),
            );
        }
        let costly = if at_hand & !(1 << column) == 0 { burdened } else { !at_hand };
        // A disk that is behind may still have the rows, and their checksums will tell.
        let tiers = [prompt & !behind, online & !behind, online | donated];
        tiers.into_iter().find_map(|usable| self.segment.recipe(column, (usable | sound) & !unsound, costly))
    }

    /// Solves as many of `rows` as one recipe will do for, or is `None` if the first is lost.
    pub fn solve(&mut self, column: usize, rows: Range<u32>) -> Option<Solution> {
        loop {
            let Some(recipe) = self.recipe(column, rows.start) else {
                return self.solve_alone(column, rows.start).or_else(|| self.solve_without_donors(column, rows));
            };
            self.ask(recipe);
            let missing = recipe & !self.known(rows.start).0;
            if let Some(source) = ones(missing).next() {
                self.answer(source).and_then(Pending::wait_briefly);
                continue;
            }
            let sources: Vec<_> = self.asked.iter().filter(|(source, _)| has(recipe, *source)).collect();
            let sound_until = |blocks: &Pending<Blocks>| {
                let blocks = blocks.peek().and_then(Result::ok);
                rows.clone().find(|&row| blocks.and_then(|blocks| blocks.verdict(row)) != Some(true))
            };
            let end = sources.iter().filter_map(|(_, blocks)| sound_until(blocks)).min().unwrap_or(rows.end);
            let salt = |column| self.segment.salt(self.store.volume, column);
            return Some(Solution {
                rows: rows.start..end,
                salt: salt(column),
                is_direct: recipe == 1 << column,
                sources: sources.into_iter().map(|(source, blocks)| (salt(*source), blocks.clone())).collect(),
            });
        }
    }

    /// One bad sector fails a whole request, so the row may yet be read by itself.
    fn solve_alone(&self, column: usize, row: u32) -> Option<Solution> {
        if self.rows.len() == 1 || !self.met_io_error() {
            return None;
        }
        let mut alone = Gather::new(self.store, self.segment, row..row + 1, Lane::Background);
        alone.asks_donors = self.asks_donors;
        alone.asked = self.asked.iter().filter(|(_, blocks)| matches!(blocks.peek(), Some(Ok(_)))).cloned().collect();
        alone.solve(column, row..row + 1)
    }

    fn solve_without_donors(&mut self, column: usize, rows: Range<u32>) -> Option<Solution> {
        if !self.asks_donors || self.segment.slots() & self.store.state().donated() == 0 {
            return None;
        }
        let second =
            || Gather { asks_donors: false, ..Gather::new(self.store, self.segment, self.rows.clone(), self.lane) };
        self.without_donors.get_or_insert_with(|| second().into()).solve(column, rows)
    }

    pub fn met_io_error(&self) -> bool {
        self.asked.iter().any(|(_, blocks)| matches!(blocks.peek(), Some(Err(fault)) if !fault.is_missing()))
    }

    pub fn asked(&self) -> u64 {
        mask_of(self.asked.iter().map(|(column, _)| *column))
    }

    pub fn wait(&self, column: usize) {
        let _ = self.answer(column).map(Pending::wait);
    }

    /// What is wrong with the column's answer, if it has come from a disk that is still in use.
    pub fn damage(&self, column: usize) -> Option<(Drive, Damage)> {
        let (blocks, slot) = (self.answer(column)?, self.segment.slot(column));
        let owed = self.rows.start..self.rows.end.min(self.segment.rows_on(slot));
        let cause_of = |fault: &Fault| if fault.is_missing() { Cause::Absent } else { Cause::Io };
        let damage = match blocks.peek()? {
            Err(fault) => Damage { rows: owed.collect(), cause: cause_of(fault) },
            Ok(blocks) => {
                let rows: Vec<u32> = owed.filter(|&row| blocks.verdict(row) != Some(true)).collect();
                let is_short = blocks.verdict(*rows.last()?).is_none();
                Damage { rows, cause: if is_short { Cause::Absent } else { Cause::Checksum } }
            }
        };
        let in_use = self.store.state().drive(slot).is_some_and(|drive| drive.is(blocks.drive()));
        (in_use && !damage.rows.is_empty()).then(|| (blocks.drive().clone(), damage))
    }
}

impl Damage {
    /// The checksum errors and I/O errors that it counts as.
    pub fn errors(&self) -> (u64, u64) {
        if self.cause == Cause::Checksum { (self.rows.len() as u64, 0) } else { (0, 1) }
    }
}
