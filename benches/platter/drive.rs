//! The firmware: what the head does next, and when each request is answered.
//!
//! - A write is answered once it is in the cache. A flush is answered once the cache is empty,
//!   and the writes behind it wait.
//! - A read is answered at once if the cache or the read buffer has it. Of the other reads, and of
//!   the cached writes, the head takes whichever it can reach soonest.
//! - Reads go before cached writes, unless a write or a flush is waiting. Then the two take turns.
//!   A turn of reads starts with the oldest, so that a stream cannot starve a distant read.
//! - A head with nothing else to do reads on past the last read.
//!
//! Each choice is made as of the moment that the head came free, so a caller that looks in late
//! delays answers but does not slow the head.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeSet;

use crate::head::{Head, MILLISECOND, Ticks};

pub const CACHE_BYTES: u64 = 32 << 20;
pub const READ_AHEAD_BYTES: u64 = 2 << 20;
pub const TURN: Ticks = 50 * MILLISECOND;
/// The read buffer holds the ends of this many runs of reads.
const RUNS_MAX: usize = 4;
const RUN_BYTES_MAX: u64 = 2 * READ_AHEAD_BYTES;
/// How many reads, or cached writes, the firmware chooses among: the depth of SATA's queue.
const CHOICES_MAX: usize = 32;
/// A long cached write goes out in pieces, so that a read can come between them.
const PIECE_BYTES_MAX: u64 = 512 << 10;

pub enum Request {
    Read(Range<u64>),
    Write(Range<u64>),
    Flush,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Reads,
    Writes,
}

enum Transfer<T> {
    Read(T),
    Write { bytes: u64 },
}

/// `T` is whatever the caller needs to answer a request.
pub struct Drive<T> {
    head: Head,
    /// When the transfer under way ends, or since when the head has had none.
    free_at: Ticks,
    transfer: Option<Transfer<T>>,
    turn: Side,
    turn_ends: Ticks,
    reads: VecDeque<(Range<u64>, T)>,
    /// In order of arrival. A flush has no range.
    writes: VecDeque<(Option<Range<u64>>, T)>,
    dirty: RangeSet<u64>,
    /// Counts the piece being written too, which has left `dirty`.
    cached_bytes: u64,
    /// The newest is last.
    runs: VecDeque<Range<u64>>,
    /// How far to extend the newest run, as long as the head is at its end.
    read_ahead_to: Option<u64>,
    answers: Vec<T>,
}

impl<T> Drive<T> {
    pub fn new(disk_bytes: u64) -> Self {
        Self {
            head: Head::new(disk_bytes),
            free_at: 0,
            transfer: None,
            turn: Side::Reads,
            turn_ends: 0,
            reads: VecDeque::new(),
            writes: VecDeque::new(),
            dirty: RangeSet::new(),
            cached_bytes: 0,
            runs: VecDeque::new(),
            read_ahead_to: None,
            answers: Vec::new(),
        }
    }

    /// Ranges must not be empty, and `now` must never go back.
    pub fn submit(&mut self, request: Request, tag: T, now: Ticks) {
        self.run_until(now);
        if self.transfer.is_none() {
            self.idle_until(now);
        }
        match request {
            Request::Read(bytes) if self.holds(&bytes) => {
                self.keep_ahead_of(&bytes);
                self.answers.push(tag);
            }
            Request::Read(bytes) => self.reads.push_back((bytes, tag)),
            Request::Write(bytes) => self.writes.push_back((Some(bytes), tag)),
            Request::Flush => self.writes.push_back((None, tag)),
        }
        self.dispatch();
    }

    /// Takes the requests that are done by `now`.
    pub fn answers(&mut self, now: Ticks) -> Vec<T> {
        self.run_until(now);
        std::mem::take(&mut self.answers)
    }

    /// When to ask for answers again, if any request is waiting.
    pub fn next_event(&self) -> Option<Ticks> {
        let is_reading = matches!(self.transfer, Some(Transfer::Read(_)));
        (is_reading || !self.reads.is_empty() || !self.writes.is_empty()).then_some(self.free_at)
    }

    fn run_until(&mut self, now: Ticks) {
        while self.free_at <= now
            && let Some(transfer) = self.transfer.take()
        {
            match transfer {
                Transfer::Read(tag) => self.answers.push(tag),
                Transfer::Write { bytes } => self.cached_bytes -= bytes,
            }
            self.dispatch();
        }
    }

    fn idle_until(&mut self, now: Ticks) {
        if let Some(limit) = self.read_ahead_to {
            let from = self.head.position();
            let to = limit.min(from + now.saturating_sub(self.head.reaches(from, self.free_at)));
            if to > from {
                self.read_into_buffer(from..to);
            }
        }
        self.free_at = now;
    }

    fn holds(&self, bytes: &Range<u64>) -> bool {
        self.runs.iter().chain(self.dirty.get(&bytes.start)).any(|held| covers(held, bytes))
    }

    fn keep_ahead_of(&mut self, bytes: &Range<u64>) {
        if self.runs.back().is_some_and(|run| covers(run, bytes)) {
            self.read_ahead_to = self.read_ahead_to.map(|limit| limit.max(bytes.end + READ_AHEAD_BYTES));
        }
    }

    fn dispatch(&mut self) {
        self.admit_writes();
        if self.transfer.is_some() || (self.reads.is_empty() && self.dirty.is_empty()) {
            return;
        }
        let is_turn_over = self.free_at >= self.turn_ends;
        let side = match (self.reads.is_empty(), self.writes.is_empty(), self.turn) {
            (true, _, _) => Side::Writes,
            (false, true, _) => Side::Reads,
            (false, false, Side::Reads) if is_turn_over => Side::Writes,
            (false, false, Side::Writes) if is_turn_over => Side::Reads,
            (false, false, turn) => turn,
        };
        let is_new_turn = is_turn_over || side != self.turn;
        if is_new_turn {
            (self.turn, self.turn_ends) = (side, self.free_at + TURN);
        }
        match side {
            Side::Reads => self.start_read(if is_new_turn { 1 } else { CHOICES_MAX }),
            Side::Writes => self.start_write(),
        }
    }

    fn admit_writes(&mut self) {
        // An empty cache takes a write of any size, or one larger than the cache would wait for ever.
        while let Some((bytes, tag)) = self.writes.pop_front_if(|(bytes, _)| {
            self.cached_bytes == 0 || bytes.as_ref().is_some_and(|new| self.cached_bytes + len(new) <= CACHE_BYTES)
        }) {
            if let Some(bytes) = bytes {
                self.cached_bytes += self.dirty.gaps(&bytes).map(|gap| len(&gap)).sum::<u64>();
                self.dirty.insert(bytes);
            }
            self.answers.push(tag);
        }
    }

    fn start_read(&mut self, choices: usize) {
        let (index, missing) = (self.reads.iter().take(choices))
            .map(|(bytes, _)| self.unbuffered(bytes))
            .enumerate()
            .min_by_key(|(_, rest)| if rest.is_empty() { 0 } else { self.head.reaches(rest.start, self.free_at) })
            .expect("a read is waiting");
        let (_, tag) = self.reads.remove(index).expect("it was just found");
        if !missing.is_empty() {
            self.read_ahead_to = Some(missing.end + READ_AHEAD_BYTES);
            self.read_into_buffer(missing);
        }
        self.transfer = Some(Transfer::Read(tag));
    }

    fn unbuffered(&self, bytes: &Range<u64>) -> Range<u64> {
        let held_to = self.runs.iter().filter(|run| run.contains(&bytes.start)).map(|run| run.end).max();
        held_to.unwrap_or(bytes.start).min(bytes.end)..bytes.end
    }

    fn read_into_buffer(&mut self, bytes: Range<u64>) {
        self.free_at = self.head.transfer(&bytes, self.free_at);
        let continued = self.runs.iter().position(|run| run.end == bytes.start);
        let start = continued.and_then(|index| self.runs.remove(index)).map_or(bytes.start, |run| run.start);
        self.runs.push_back(start.max(bytes.end.saturating_sub(RUN_BYTES_MAX))..bytes.end);
        if self.runs.len() > RUNS_MAX {
            self.runs.pop_front();
        }
    }

    /// Chooses among the next few ranges of a sweep up the disk.
    fn start_write(&mut self) {
        let position = self.head.position();
        let (ahead, behind) = (position..u64::MAX, 0..position);
        let nearest = (self.dirty.overlapping(&ahead).chain(self.dirty.overlapping(&behind)))
            .take(CHOICES_MAX)
            .min_by_key(|bytes| self.head.reaches(bytes.start, self.free_at))
            .expect("a write or a flush waits only while the cache holds something");
        let piece = nearest.start..nearest.end.min(nearest.start + PIECE_BYTES_MAX);
        self.free_at = self.head.transfer(&piece, self.free_at);
        self.transfer = Some(Transfer::Write { bytes: len(&piece) });
        self.read_ahead_to = None;
        self.dirty.remove(piece);
    }
}

fn len(bytes: &Range<u64>) -> u64 {
    bytes.end - bytes.start
}

fn covers(outer: &Range<u64>, inner: &Range<u64>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}
