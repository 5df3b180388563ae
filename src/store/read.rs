//! Reading bytes from their places, and reading ahead.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::block::{self, PAYLOAD};
use super::gather::{Blocks, Cause, Damage, Gather};
use super::segment::{CELL_ROWS_MAX, Piece, Place, Segment};
use super::{State, Store, has, ones};
use crate::disk::{BLOCK, Buffer, Lane, Pending};
use crate::error::{Error, Result};

/// Limits on what one read keeps on its way at once.
const PIECES_IN_FLIGHT: usize = 64;
const ROWS_IN_FLIGHT: usize = 8 * CELL_ROWS_MAX as usize;
/// Reading a whole cell ahead for less than this would mostly fetch other data.
const PREFETCH_BYTES_MIN: u64 = 64 << 10;
const SUSPECTS_MAX: usize = 1 << 16;

/// A place that can be read for as long as this lives.
#[derive(Clone)]
pub struct Span {
    segment: Segment,
    place: Place,
}

/// The parts of a read that could not be recovered.
#[derive(Default)]
pub struct Losses {
    pub bytes: Vec<Range<usize>>,
    /// A disk was away or returned errors, so another try might do better.
    pub in_doubt: bool,
}

/// A cell's segment, column and first row.
type Cell = (u64, usize, u32);

#[derive(Default)]
pub(super) struct ReadAhead {
    /// Each with the row after its last.
    cells: BTreeMap<Cell, (u32, Pending<Blocks>)>,
    oldest_first: VecDeque<(Cell, u64)>,
    bytes: u64,
}

impl Span {
    pub(super) fn within(segment: Segment, mut place: Place) -> Option<Span> {
        if segment.is_catalog() {
            place.cell_rows = segment.rows;
        }
        place.fits(&segment).then_some(Span { segment, place })
    }

    pub(super) fn slice(self, skip: usize, len: usize) -> Span {
        Span { place: self.place.slice(skip as u64, len as u64), ..self }
    }

    pub fn len(&self) -> usize {
        self.place.len as usize
    }
}

impl State {
    /// Whether a disk that is away, or one that was replaced, may have more of the segment.
    fn awaits_a_disk(&self, segment: &Segment) -> bool {
        let is_new = |slot| self.root.members.get(&slot).is_some_and(|member| !member.predecessors.is_empty());
        segment.slots() & !self.online() != 0 || ones(segment.slots_behind(u32::MAX)).any(is_new)
    }
}

impl Store {
    pub fn span(&self, place: Place) -> Result<Span> {
        let segment = self.state().segment(place.segment).cloned();
        let span = segment.and_then(|segment| Span::within(segment, place));
        span.ok_or_else(|| Error::Corrupt("data is placed outside every segment".into()))
    }

    /// Fills `out` with the spans, one after another, as far as they can be recovered. A read that
    /// an application waits for outlasts a short outage.
    pub fn read(&self, spans: &[Span], out: &mut [u8], lane: Lane) -> Result<Losses> {
        let mut held_since = None;
        loop {
            let lineup = self.state().lineup();
            let losses = self.read_once(spans, out, lane)?;
            if lane != Lane::Read || !losses.in_doubt {
                return Ok(losses);
            }
            // A disk that has just gone fails reads before anything has noticed its absence.
            self.check_disks_now();
            let is_whole = |span: &Span| span.segment.slots() & !self.state().online() == 0;
            loop {
                let is_settled = self.state().lineup() == lineup && spans.iter().all(is_whole);
                if is_settled || !self.wait_for_disks(&mut held_since) {
                    return Ok(losses);
                } else if self.state().lineup() != lineup {
                    break;
                }
            }
        }
    }

    fn read_once(&self, spans: &[Span], out: &mut [u8], lane: Lane) -> Result<Losses> {
        let mut pieces =
            spans.iter().flat_map(|span| span.place.pieces(&span.segment).map(|piece| (&span.segment, piece)));
        let (mut in_flight, lineup) = (VecDeque::new(), self.state().lineup());
        let (mut losses, mut at, mut rows) = (Losses::default(), 0, 0);
        loop {
            while in_flight.len() < PIECES_IN_FLIGHT
                && rows < ROWS_IN_FLIGHT
                && let Some((segment, piece)) = pieces.next()
            {
                let mut gather = Gather::new(self, segment, piece.rows.clone(), lane);
                gather.ask_for(piece.column);
                rows += piece.rows.len();
                in_flight.push_back((segment, piece, gather));
            }
            let Some((segment, piece, mut gather)) = in_flight.pop_front() else { return Ok(losses) };
            let lost = read_piece(&mut gather, &piece, &mut out[at..at + piece.len])?;
            self.note_damage(segment, &gather);
            if !lost.is_empty() {
                let state = self.state();
                losses.in_doubt |= gather.met_io_error() || state.awaits_a_disk(segment) || state.lineup() != lineup;
                losses.bytes.extend(lost.into_iter().map(|lost| at + lost.start..at + lost.end));
            }
            at += piece.len;
            rows -= piece.rows.len();
        }
    }

    /// Counts what a reader met against its disk, once, and queues it for repair.
    pub(super) fn note_damage(&self, segment: &Segment, gather: &Gather) {
        for column in ones(gather.asked()) {
            let Some((drive, damage)) = gather.damage(column) else { continue };
            if damage.cause == Cause::Absent {
                drive.doubt();
                continue;
            }
            let found = damage.rows[0]..damage.rows[damage.rows.len() - 1] + 1;
            let key = (segment.id.number, column, found.start / CELL_ROWS_MAX);
            let mut suspects = self.suspects.lock();
            let known = suspects.get(&key).cloned();
            let all =
                known.as_ref().map_or(found.clone(), |known| known.start.min(found.start)..known.end.max(found.end));
            if known.is_some() || suspects.len() < SUSPECTS_MAX {
                suspects.insert(key, all.clone());
            }
            drop(suspects);
            if known != Some(all) {
                // Two reads may share a block.
                let rows =
                    damage.rows.iter().copied().filter(|row| known.as_ref().is_none_or(|known| !known.contains(row)));
                let (checksum_errors, io_errors) = Damage { rows: rows.collect(), cause: damage.cause }.errors();
                self.state.write().blame(segment.slot(column), checksum_errors, io_errors);
            }
        }
    }

    /// The bytes of the span that the disks present cannot give, going by the records alone.
    pub fn out_of_reach(&self, span: &Span) -> Vec<Range<usize>> {
        let (segment, state) = (&span.segment, self.state());
        let (online, donated) = (state.online(), state.donated());
        let usable_before = |end| segment.columns_on(online & !segment.slots_behind(end) | donated);
        let mut lost: Vec<Range<usize>> = Vec::new();
        if !state.is_out_of_reach(segment) {
            return lost;
        }
        let mut at = 0;
        for piece in span.place.pieces(segment) {
            let reachable = |row: u32| segment.recipe(piece.column, usable_before(row + 1), 0).is_some();
            // Disks lack only the ends of shards, so what is out of reach is the end of a piece.
            let edges = std::iter::once(piece.rows.start).chain(segment.behind.iter().map(|&(_, from)| from));
            if let Some(row) = edges.filter(|&row| piece.rows.contains(&row) && !reachable(row)).min() {
                let start = at + ((row - piece.rows.start) as usize * PAYLOAD).saturating_sub(piece.skip);
                match lost.last_mut() {
                    Some(last) if last.end == start => last.end = at + piece.len,
                    _ => lost.push(start..at + piece.len),
                }
            }
            at += piece.len;
        }
        lost
    }

    pub fn prefetch_bytes(&self) -> u64 {
        self.options.cache_bytes / 8
    }

    /// Starts reading every cell that the span touches, or what rebuilds those that are away.
    pub fn prefetch(&self, span: &Span) {
        let segment = &span.segment;
        for piece in span.place.pieces(segment).filter(|_| span.place.len >= PREFETCH_BYTES_MIN) {
            let state = self.state();
            let current = segment.slots() & !segment.slots_behind(piece.cell.end);
            let prompt = ones(current).filter(|&slot| state.drive(slot).is_some_and(|drive| !drive.is_slow()));
            let usable = segment.columns_on(super::mask_of(prompt));
            drop(state);
            // The stripe's other data cells are about to be read anyway.
            let recipe = segment.recipe(piece.column, usable, !piece.data_columns).unwrap_or(0);
            for column in ones(recipe).filter(|&column| has(usable, column)) {
                self.prefetch_cell(segment, column, &piece.cell);
            }
        }
    }

    fn prefetch_cell(&self, segment: &Segment, column: usize, rows: &Range<u32>) {
        let Some(drive) = self.state().drive(segment.slot(column)).cloned() else { return };
        let (cell, bytes) = ((segment.id.number, column, rows.start), (rows.len() * BLOCK) as u64);
        let mut ahead = self.ahead.lock();
        if ahead.cells.contains_key(&cell) || rows.len() > CELL_ROWS_MAX as usize {
            return;
        }
        while ahead.bytes + bytes > 2 * self.prefetch_bytes() {
            let Some(&(oldest, size)) = ahead.oldest_first.front() else { break };
            // Dropping a cell that is still on its way would free nothing.
            if ahead.cells.get(&oldest).is_some_and(|(_, blocks)| blocks.peek().is_none()) {
                return;
            }
            ahead.oldest_first.pop_front();
            ahead.cells.remove(&oldest);
            ahead.bytes -= size;
        }
        ahead.cells.insert(cell, (rows.end, self.fetch(&drive, Lane::Read, segment, column, rows.clone())));
        ahead.oldest_first.push_back((cell, bytes));
        ahead.bytes += bytes;
    }

    pub(super) fn read_ahead(&self, segment: &Segment, column: usize, rows: &Range<u32>) -> Option<Pending<Blocks>> {
        let (ahead, number) = (self.ahead.lock(), segment.id.number);
        let (_, (end, blocks)) = ahead.cells.range((number, column, 0)..=(number, column, rows.start)).next_back()?;
        (rows.end <= *end && !matches!(blocks.peek(), Some(Err(_)))).then(|| blocks.clone())
    }

    pub fn forget_read_ahead(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut *self.ahead.lock());
    }
}

/// Returns the parts of `out` that are lost.
fn read_piece(gather: &mut Gather, piece: &Piece, out: &mut [u8]) -> Result<Vec<Range<usize>>> {
    let offset = |row: u32| ((row - piece.rows.start) as usize * PAYLOAD).saturating_sub(piece.skip).min(piece.len);
    let (mut row, mut lost) = (piece.rows.start, Vec::new());
    while row < piece.rows.end {
        let Some(solution) = gather.solve(piece.column, row..piece.rows.end) else {
            lost.push(offset(row)..offset(row + 1));
            row += 1;
            continue;
        };
        let skip = if row == piece.rows.start { piece.skip } else { 0 };
        let part = &mut out[offset(row)..offset(solution.rows.end)];
        if let Some(blocks) = solution.direct() {
            block::unpack(blocks, skip, part);
        } else {
            let mut blocks = Buffer::new(solution.rows.len() * BLOCK)?;
            if !solution.fill(&mut blocks) {
                log::error!("a rebuilt block failed its checksum; test this machine's memory");
                return Err(Error::Unreadable);
            }
            block::unpack(&blocks, skip, part);
        }
        row = solution.rows.end;
    }
    Ok(lost)
}
