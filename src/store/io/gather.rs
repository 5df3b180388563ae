//! Gets some rows of a shard by any means: from its own disk, its local group, or wider decoding.
//!
//! Nothing leaves here unverified. The choice is made row by row, so damage on many disks is
//! overcome as long as each row decodes.

use std::ops::Range;

use super::fetch::{Blocks, Fetcher};
use crate::disk::{Drive, Lane, Pending};
use crate::store::format::block::Salt;
use crate::store::ids::{DiskIndex, DiskSet};
use crate::store::members::Members;
use crate::store::segments::Segment;

/// Verified blocks whose XOR is some rows of one shard.
pub struct Solution {
    pub rows: Range<u32>,
    salt: Salt,
    is_direct: bool,
    sources: Vec<Pending<Blocks>>,
}

impl Solution {
    /// The blocks themselves, if their own disk had them.
    pub fn direct(&self) -> Option<&[u8]> {
        Some(self.sources.first().filter(|_| self.is_direct)?.peek()?.ok()?.rows(&self.rows))
    }

    /// Returns whether the result has the checksums that its sources predict.
    #[must_use]
    pub fn fill(&self, out: &mut [u8]) -> bool {
        let arrived = self.sources.iter().filter_map(|blocks| blocks.peek()?.ok());
        let sources = Vec::from_iter(arrived.map(|blocks| (blocks.salt(), blocks.rows(&self.rows))));
        self.salt.derive(out, self.rows.start, &sources);
        self.salt.verify(out, self.rows.start).all(|sound| sound)
    }
}

/// Rows that a disk should have given and did not.
pub struct BadRows {
    pub drive: Drive,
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

impl BadRows {
    /// The checksum errors and I/O errors that it counts as.
    pub fn errors(&self) -> (u64, u64) {
        if self.cause == Cause::Checksum { (self.rows.len() as u64, 0) } else { (0, 1) }
    }
}

pub struct Gather<'a> {
    members: &'a Members,
    fetcher: &'a Fetcher,
    segment: &'a Segment,
    rows: Range<u32>,
    lane: Lane,
    /// The cell that the rows lie in, if it may have been read ahead.
    cell: Option<Range<u32>>,
    answers: Vec<(DiskIndex, Pending<Blocks>)>,
    /// Whether a disk that was replaced is asked for the rows that its successor lacks.
    asks_replace_sources: bool,
    /// The second try, since a successor may have more than is on record.
    without_replace_sources: Option<Box<Gather<'a>>>,
}

impl<'a> Gather<'a> {
    pub fn new(members: &'a Members, fetcher: &'a Fetcher, segment: &'a Segment, rows: Range<u32>, lane: Lane) -> Self {
        Gather {
            members,
            fetcher,
            segment,
            rows,
            lane,
            cell: None,
            answers: Vec::new(),
            asks_replace_sources: true,
            without_replace_sources: None,
        }
    }

    /// Lets an application's read use what was read ahead of this cell.
    pub fn within(self, cell: &Range<u32>) -> Self {
        Gather { cell: (self.lane == Lane::Read).then(|| cell.clone()), ..self }
    }

    pub fn segment(&self) -> &'a Segment {
        self.segment
    }

    pub fn rows(&self) -> Range<u32> {
        self.rows.clone()
    }

    pub fn asked(&self) -> DiskSet {
        self.answers.iter().map(|(disk, _)| *disk).collect()
    }

    fn answer(&self, disk: DiskIndex) -> Option<&Pending<Blocks>> {
        self.answers.iter().find(|(asked, _)| *asked == disk).map(|(_, blocks)| blocks)
    }

    fn fetched_ahead(&self, disk: DiskIndex) -> Option<Pending<Blocks>> {
        self.fetcher.fetched_ahead(self.segment, disk, self.cell.as_ref()?)
    }

    /// Starts reading from these disks.
    pub fn ask(&mut self, disks: DiskSet) {
        for disk in (disks & self.segment.disks()) - self.asked() {
            let blocks = self.fetched_ahead(disk).or_else(|| {
                let members = self.members.view();
                let source = members.replace_source(disk);
                let is_lacking = self.asks_replace_sources && self.segment.rows_on(disk) < self.rows.end;
                let drive = source.filter(|_| is_lacking).or(members.drive(disk)).or(source)?;
                Some(self.fetcher.fetch(drive, self.lane, self.segment, disk, self.rows()))
            });
            self.answers.extend(blocks.map(|blocks| (disk, blocks)));
        }
    }

    /// Starts reading what the shard of `disk` will most likely need.
    pub fn ask_for(&mut self, disk: DiskIndex) {
        self.ask(self.choose_sources(disk, self.rows.start).unwrap_or_default());
    }

    /// The disks known to be sound in this row, and those known not to be.
    fn known(&self, row: u32) -> (DiskSet, DiskSet) {
        let (mut sound, mut unsound) = (DiskSet::EMPTY, DiskSet::EMPTY);
        for (disk, blocks) in &self.answers {
            match blocks.peek() {
                Some(Ok(blocks)) if blocks.verdict(row) == Some(true) => sound = sound.with(*disk),
                Some(_) => unsound = unsound.with(*disk),
                None => {}
            }
        }
        (sound, unsound)
    }

    fn choose_sources(&self, disk: DiskIndex, row: u32) -> Option<DiskSet> {
        let (sound, unsound) = self.known(row);
        if sound.contains(disk) {
            return Some(DiskSet::of(disk));
        }
        let (members, behind) = (self.members.view(), self.segment.behind_at(row + 1));
        if !(unsound | behind).contains(disk) && members.drive(disk).is_some_and(|drive| !drive.is_slow_to_read()) {
            return Some(DiskSet::of(disk));
        }
        let online = self.segment.disks() & members.online();
        let those = |is_so: fn(&Drive) -> bool| {
            DiskSet::from_iter(members.drives(online).filter(|(_, drive)| is_so(drive)).map(|(disk, _)| disk))
        };
        let mut burdened = members.failing() | those(Drive::is_busy);
        if self.segment.is_catalog() && self.lane == Lane::Background {
            // Any disk has the catalog, and a rebuild should wake only its local group.
            let group = members.local_groups().into_iter().find(|group| group.contains(disk));
            burdened |= !group.unwrap_or(DiskSet::ALL);
        }
        // What is already on its way costs nothing more.
        let at_hand =
            (self.asked() - unsound) | online.iter().filter(|&disk| self.fetched_ahead(disk).is_some()).collect();
        let costly = if at_hand.without(disk).is_empty() { burdened } else { !at_hand };
        // A disk that is behind may still have the rows, and their checksums will tell.
        let tiers =
            [online - behind - those(Drive::is_slow_to_read), online - behind, online | members.with_replace_source()];
        tiers.into_iter().find_map(|usable| self.segment.placement.repair_set(disk, (usable | sound) - unsound, costly))
    }

    /// Solves as many of `rows` as one set of sources will do for, or is `None` if the first is lost.
    pub fn solve(&mut self, disk: DiskIndex, rows: Range<u32>) -> Option<Solution> {
        loop {
            let Some(sources) = self.choose_sources(disk, rows.start) else {
                return self.solve_alone(disk, rows.start).or_else(|| self.solve_without_replace_sources(disk, rows));
            };
            self.ask(sources);
            if let Some(awaited) = (sources - self.known(rows.start).0).iter().next() {
                // The choice is made again meanwhile, in case that disk turns out to be slow.
                self.answer(awaited).and_then(Pending::wait_briefly);
                continue;
            }
            let answers = Vec::from_iter(sources.iter().filter_map(|source| self.answer(source).cloned()));
            let sound_until = |blocks: &Pending<Blocks>| {
                let blocks = blocks.peek().and_then(Result::ok);
                rows.clone().find(|&row| blocks.and_then(|blocks| blocks.verdict(row)) != Some(true))
            };
            return Some(Solution {
                rows: rows.start..answers.iter().filter_map(sound_until).min().unwrap_or(rows.end),
                salt: self.fetcher.salt(self.segment, disk),
                is_direct: sources == DiskSet::of(disk),
                sources: answers,
            });
        }
    }

    /// One bad sector fails a whole request, so the row may yet be read by itself.
    fn solve_alone(&self, disk: DiskIndex, row: u32) -> Option<Solution> {
        if self.rows.len() == 1 || !self.met_io_error() {
            return None;
        }
        let mut alone = Gather::new(self.members, self.fetcher, self.segment, row..row + 1, Lane::Background);
        alone.asks_replace_sources = self.asks_replace_sources;
        alone.answers = self.answers.iter().filter(|(_, blocks)| blocks.has_succeeded()).cloned().collect();
        alone.solve(disk, row..row + 1)
    }

    fn solve_without_replace_sources(&mut self, disk: DiskIndex, rows: Range<u32>) -> Option<Solution> {
        if !self.asks_replace_sources || !self.segment.disks().intersects(self.members.view().with_replace_source()) {
            return None;
        }
        let again = Gather::new(self.members, self.fetcher, self.segment, self.rows(), self.lane);
        let again = || Gather { asks_replace_sources: false, ..again }.into();
        self.without_replace_sources.get_or_insert_with(again).solve(disk, rows)
    }

    pub fn met_io_error(&self) -> bool {
        self.answers.iter().any(|(_, blocks)| matches!(blocks.peek(), Some(Err(fault)) if !fault.is_missing()))
    }

    pub fn wait(&self, disk: DiskIndex) {
        let _ = self.answer(disk).map(Pending::wait);
    }

    /// What is wrong with the disk's answer, if it has come from a drive that is still in use.
    pub fn bad_rows(&self, disk: DiskIndex) -> Option<BadRows> {
        let answer = self.answer(disk)?;
        let owed = self.rows.start..self.rows.end.min(self.segment.rows_on(disk));
        let (rows, cause) = match answer.peek()? {
            Err(fault) => (Vec::from_iter(owed), if fault.is_missing() { Cause::Absent } else { Cause::Io }),
            Ok(blocks) => {
                let rows: Vec<u32> = owed.filter(|&row| blocks.verdict(row) != Some(true)).collect();
                let is_short = blocks.verdict(*rows.last()?).is_none();
                (rows, if is_short { Cause::Absent } else { Cause::Checksum })
            }
        };
        let is_in_use = self.members.view().drive(disk).is_some_and(|drive| drive.is(answer.drive()));
        (is_in_use && !rows.is_empty()).then(|| BadRows { drive: answer.drive().clone(), rows, cause })
    }
}
