//! Gets some rows of a shard by any means: from its own disk, its local group, or wider decoding.
//!
//! Nothing leaves here unverified. The choice is made row by row, so damage on many disks is
//! overcome as long as each band decodes. A repair within a local group needs only the same rows of
//! the others. Any other repair of a vector code needs the whole bands that they lie in.

use std::ops::Range;
use std::sync::Arc;

use super::ahead::{ReadAhead, ShardRows};
use super::fetch::{Blocks, Fetcher};
use super::solution::Solution;
use crate::code::Schedule;
use crate::disk::{Drive, Lane, Pending};
use crate::store::ids::{DiskIndex, DiskSet};
use crate::store::members::Members;
use crate::store::segments::{Segment, whole_bands};

const POLLED_ROWS_MAX: usize = 8;

/// Rows that a disk should have given and did not.
#[derive(Clone)]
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

/// A way to get some rows of a shard.
struct Recipe {
    sources: DiskSet,
    /// `None` if the one source is the shard itself.
    schedule: Option<Arc<Schedule>>,
}

impl Recipe {
    /// It works on this many rows at a time.
    fn w(&self) -> usize {
        self.schedule.as_ref().map_or(1, |schedule| schedule.w)
    }
}

/// When a disk that was replaced is asked instead of its successor. Each is tried in turn.
#[derive(Clone, Copy, PartialEq)]
enum AskSources {
    WhereLacking,
    /// A successor may have more than is on record.
    Never,
    /// Or less: a mount reads the manifest before it has any records.
    Always,
}

pub struct Gather<'a> {
    members: &'a Members,
    fetcher: &'a Fetcher,
    segment: &'a Segment,
    rows: Range<u32>,
    lane: Lane,
    /// `None` if the disks themselves must be asked.
    ahead: Option<&'a ReadAhead>,
    answers: Vec<(DiskIndex, Pending<Blocks>)>,
    ask_sources: AskSources,
    /// The same rows, with the next choice of sources.
    next_try: Option<Box<Gather<'a>>>,
    /// The same for whole bands, if the rows are not and a repair has needed them.
    widened: Option<Box<Gather<'a>>>,
    /// The blocks of one band, each read by itself, from disks that failed to give more at once.
    singles: Vec<(DiskIndex, u32, Pending<Blocks>)>,
}

impl<'a> Gather<'a> {
    pub fn new(members: &'a Members, fetcher: &'a Fetcher, segment: &'a Segment, rows: Range<u32>, lane: Lane) -> Self {
        Gather {
            members,
            fetcher,
            segment,
            rows,
            lane,
            ahead: None,
            answers: Vec::new(),
            ask_sources: AskSources::WhereLacking,
            next_try: None,
            widened: None,
            singles: Vec::new(),
        }
    }

    /// For the same segment and choice of sources, with nothing asked yet.
    fn afresh(&self, rows: Range<u32>, lane: Lane) -> Self {
        Gather { ask_sources: self.ask_sources, ..Gather::new(self.members, self.fetcher, self.segment, rows, lane) }
    }

    /// Lets an application's read use what was read ahead.
    pub fn using(self, ahead: &'a ReadAhead) -> Self {
        Gather { ahead: (self.lane == Lane::Read).then_some(ahead), ..self }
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

    fn rows_on(&self, disk: DiskIndex) -> ShardRows {
        ShardRows::new(self.segment.number(), disk, &self.rows)
    }

    /// Starts reading from these disks.
    pub fn ask(&mut self, disks: DiskSet) {
        for disk in (disks & self.segment.disks()) - self.asked() {
            let blocks = self.ahead.and_then(|ahead| ahead.take(self.rows_on(disk))).or_else(|| {
                let members = self.members.view();
                let source = members.replace_source(disk);
                let prefers_source = match self.ask_sources {
                    AskSources::WhereLacking => self.segment.rows_on(disk) < self.rows.end,
                    other => other == AskSources::Always,
                };
                let drive = source.filter(|_| prefers_source).or(members.drive(disk)).or(source)?;
                Some(self.fetcher.fetch(drive, self.lane, self.segment, disk, self.rows()))
            });
            self.answers.extend(blocks.map(|blocks| (disk, blocks)));
        }
    }

    /// Starts reading what the shard of `disk` will most likely need.
    pub fn ask_for(&mut self, disk: DiskIndex) {
        match self.choose_recipe(disk, self.rows.start) {
            Some(recipe) if recipe.w() > 1 && !self.has_whole_bands() => self.widen().ask_for(disk),
            recipe => self.ask(recipe.map(|recipe| recipe.sources).unwrap_or_default()),
        }
    }

    fn has_whole_bands(&self) -> bool {
        whole_bands(&self.rows, self.segment.w()) == self.rows
    }

    fn widen(&mut self) -> &mut Gather<'a> {
        let wider = self.afresh(whole_bands(&self.rows, self.segment.w()), self.lane);
        self.widened.get_or_insert_with(|| {
            // A bad sector takes seconds to fail, and would fail a longer request too.
            let failed = self.answers.iter().filter(|(_, blocks)| matches!(blocks.peek(), Some(Err(_))));
            Gather { answers: failed.cloned().collect(), ahead: self.ahead, ..wider }.into()
        })
    }

    /// The disks known to be sound in all these rows, and those known not to be.
    fn known(&self, rows: &Range<u32>) -> (DiskSet, DiskSet) {
        let (mut sound, mut unsound) = (DiskSet::EMPTY, DiskSet::EMPTY);
        for (disk, blocks) in &self.answers {
            match blocks.peek() {
                Some(Ok(blocks)) if rows.clone().all(|row| blocks.verdict(row) == Some(true)) => {
                    sound = sound.with(*disk)
                }
                Some(_) => unsound = unsound.with(*disk),
                None => {}
            }
        }
        (sound, unsound)
    }

    fn choose_recipe(&self, disk: DiskIndex, row: u32) -> Option<Recipe> {
        let choose = |rows: Range<u32>| {
            let sources = self.choose_sources(disk, rows)?;
            let schedule = (sources != DiskSet::of(disk)).then(|| self.segment.placement.schedule(disk, sources));
            Some(Recipe { sources, schedule })
        };
        match choose(row..row + 1)? {
            recipe if recipe.w() > 1 && self.has_whole_bands() => choose(whole_bands(&(row..row + 1), recipe.w())),
            recipe => Some(recipe),
        }
    }

    fn choose_sources(&self, disk: DiskIndex, rows: Range<u32>) -> Option<DiskSet> {
        let (sound, unsound) = self.known(&rows);
        if sound.contains(disk) {
            return Some(DiskSet::of(disk));
        }
        let (members, behind) = (self.members.view(), self.segment.behind_at(rows.end));
        if self.segment.is_catalog()
            && !self.asked().contains(disk)
            && members.drive(disk).is_some_and(Drive::may_be_asleep)
        {
            // Any copy will do, so one that is spinning is asked first.
            let mut copies = members.drives(self.segment.disks() - unsound - behind);
            if let Some((other, _)) = copies.find(|(_, drive)| !drive.may_be_asleep() && !drive.is_slow_to_read()) {
                return Some(DiskSet::of(other));
            }
        }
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
        let at_hand = (self.asked() - unsound)
            | online.iter().filter(|&disk| self.ahead.is_some_and(|ahead| ahead.has(self.rows_on(disk)))).collect();
        let costly = if at_hand.without(disk).is_empty() { burdened } else { !at_hand };
        // A disk that is behind may still have the rows, and their checksums will tell.
        let tiers =
            [online - behind - those(Drive::is_slow_to_read), online - behind, online | members.with_replace_source()];
        tiers.into_iter().find_map(|usable| self.segment.placement.repair_set(disk, (usable | sound) - unsound, costly))
    }

    /// Solves as many of `rows` as one set of sources will do for, or is `None` if the first is lost.
    pub fn solve(&mut self, disk: DiskIndex, rows: Range<u32>) -> Option<Solution> {
        self.solve_as_asked(disk, rows.clone())
            .or_else(|| self.solve_alone(disk, rows.start))
            .or_else(|| self.solve_with_other_sources(disk, rows))
    }

    fn solve_as_asked(&mut self, disk: DiskIndex, rows: Range<u32>) -> Option<Solution> {
        loop {
            let recipe = match self.choose_recipe(disk, rows.start) {
                Some(recipe) if recipe.w() == 1 || self.has_whole_bands() => recipe,
                None if self.has_whole_bands() => return self.solve_by_blocks(disk, rows.start),
                _ => return self.widen().solve_as_asked(disk, rows),
            };
            self.ask(recipe.sources);
            let (w, first_band) = (recipe.w(), whole_bands(&(rows.start..rows.start + 1), recipe.w()));
            if let Some(awaited) = (recipe.sources - self.known(&first_band).0).iter().next() {
                // The choice is made again meanwhile, so a disk that is slow is chosen only for want of another.
                if let Some(answer) = self.answer(awaited) {
                    self.fetcher.insist_on(answer, self.lane);
                    if self.lane == Lane::Read && self.rows.len() <= POLLED_ROWS_MAX {
                        answer.poll_briefly();
                    }
                    answer.wait_briefly();
                }
                continue;
            }
            let answers = || self.segment.placement.in_order(recipe.sources).filter_map(|source| self.answer(source));
            let sound_until = |blocks: &Pending<Blocks>| {
                let blocks = blocks.peek().and_then(Result::ok);
                whole_bands(&rows, w).find(|&row| blocks.and_then(|blocks| blocks.verdict(row)) != Some(true))
            };
            // Part of a band is computed in full and then copied, so it is best solved by itself.
            let end = answers().filter_map(sound_until).fold(rows.end, u32::min);
            let end = match rows.start == first_band.start && end >= first_band.end {
                true => end - end % w as u32,
                false => end.min(first_band.end),
            };
            let salt = self.fetcher.salt(self.segment, disk);
            return Some(Solution::new(rows.start..end, salt, recipe.schedule, answers().cloned()));
        }
    }

    /// Too many disks have a bad block in the row's band to do without them all. What is sound of them
    /// may yet be enough.
    fn solve_by_blocks(&mut self, disk: DiskIndex, row: u32) -> Option<Solution> {
        let (placement, members) = (&self.segment.placement, self.members.view());
        let present = members.online() | members.with_replace_source();
        if placement.w() == 1 || placement.repair_set(disk, present, DiskSet::EMPTY).is_none() {
            return None;
        }
        self.ask(present);
        self.asked().iter().for_each(|other| self.wait(other));
        let band = whole_bands(&(row..row + 1), placement.w());
        self.ask_for_singles(&band);
        let sound_block = |other: DiskIndex, row: u32| {
            let single = self.singles.iter().find(|single| (single.0, single.1) == (other, row));
            let blocks = single.map(|(.., block)| block).or(self.answer(other))?;
            (blocks.wait().ok()?.verdict(row) == Some(true)).then(|| (blocks.clone(), row))
        };
        let sound_in = |row| self.asked().iter().filter(|&other| sound_block(other, row).is_some()).collect();
        let sources = match sound_block(disk, row) {
            Some(own) => vec![own],
            None => {
                let sound = Vec::from_iter(band.clone().map(sound_in));
                let used = placement.repair_block(disk, (row - band.start) as usize, &sound)?.into_iter().zip(band);
                used.flat_map(|(disks, row)| disks.iter().map(move |other| sound_block(other, row)))
                    .collect::<Option<_>>()?
            }
        };
        Some(Solution::of_blocks(row, self.fetcher.salt(self.segment, disk), sources))
    }

    fn ask_for_singles(&mut self, band: &Range<u32>) {
        if self.singles.first().is_some_and(|(_, row, _)| *row == band.start) {
            return;
        }
        let failed =
            self.answers.iter().filter(|(_, blocks)| matches!(blocks.peek(), Some(Err(fault)) if !fault.is_missing()));
        let singles = failed.flat_map(|(disk, blocks)| band.clone().map(move |row| (*disk, row, blocks.drive())));
        let fetch = |(disk, row, drive)| {
            (disk, row, self.fetcher.fetch(drive, Lane::Background, self.segment, disk, row..row + 1))
        };
        self.singles = singles.map(fetch).collect();
    }

    /// One bad sector fails a whole request, so the row may yet be read by itself.
    fn solve_alone(&self, disk: DiskIndex, row: u32) -> Option<Solution> {
        if self.rows.len() == 1 || !self.met_io_error() {
            return None;
        }
        let mut alone = self.afresh(row..row + 1, Lane::Background);
        alone.answers = self.answers.iter().filter(|(_, blocks)| blocks.has_succeeded()).cloned().collect();
        alone.solve(disk, row..row + 1)
    }

    fn solve_with_other_sources(&mut self, disk: DiskIndex, rows: Range<u32>) -> Option<Solution> {
        let ask_sources = match self.ask_sources {
            _ if !self.segment.disks().intersects(self.members.view().with_replace_source()) => return None,
            AskSources::WhereLacking => AskSources::Never,
            AskSources::Never => AskSources::Always,
            AskSources::Always => return None,
        };
        let again = self.afresh(self.rows(), self.lane);
        self.next_try.get_or_insert_with(|| Gather { ask_sources, ..again }.into()).solve(disk, rows)
    }

    pub fn met_io_error(&self) -> bool {
        self.answers.iter().any(|(_, blocks)| matches!(blocks.peek(), Some(Err(fault)) if !fault.is_missing()))
            || self.widened.as_ref().is_some_and(|widened| widened.met_io_error())
    }

    pub fn wait(&self, disk: DiskIndex) {
        while let Some(answer) = self.answer(disk).filter(|answer| answer.wait_briefly().is_none()) {
            let members = self.members.view();
            if !members.can_read(self.segment, members.online().without(disk)) {
                self.fetcher.insist_on(answer, self.lane);
            }
        }
    }

    /// Whether this drive was asked for the shard, and has shown that some rows are not sound.
    pub fn is_at_fault(&self, disk: DiskIndex, drive: &Drive) -> bool {
        self.answer(disk).is_some_and(|answer| answer.drive().is(drive))
            && drive.is_alive()
            && self.known(&self.rows).1.contains(disk)
    }

    /// Whether the member itself has shown which of its rows are sound and which are not, and is still in use.
    pub fn has_heard_from(&self, disk: DiskIndex) -> bool {
        self.answer(disk).is_some_and(|answer| self.is_from_member(disk, answer))
            && self.bad_rows(disk).is_none_or(|bad| bad.cause != Cause::Absent)
    }

    fn is_from_member(&self, disk: DiskIndex, answer: &Pending<Blocks>) -> bool {
        self.members.view().drive(disk).is_some_and(|drive| drive.is(answer.drive()))
    }

    /// As [`Gather::bad_rows`], for every disk that was asked.
    pub fn all_bad_rows(&self) -> impl Iterator<Item = (DiskIndex, BadRows)> {
        let widened = self.widened.as_deref();
        let bad_rows = move |disk| self.bad_rows(disk).or_else(|| widened?.bad_rows(disk));
        let asked = self.asked() | widened.map(Gather::asked).unwrap_or_default();
        asked.iter().filter_map(move |disk| Some((disk, bad_rows(disk)?)))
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
        (self.is_from_member(disk, answer) && !rows.is_empty()).then(|| BadRows {
            drive: answer.drive().clone(),
            rows,
            cause,
        })
    }
}
