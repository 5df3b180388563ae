//! Reading bytes from their places.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::ahead::{ReadAhead, ShardRows};
use super::fetch::Fetcher;
use super::gather::{BadRows, Cause, Gather};
use super::outage::Outage;
use super::part::Part;
use super::suspects::{Suspect, Suspects, Unrepaired};
use crate::disk::Lane;
use crate::error::{Error, Result};
use crate::store::context::Context;
use crate::store::ids::{DiskIndex, DiskSet};
use crate::store::segments::{CELL_ROWS_MAX, Piece, Segment, Span, whole_bands};

/// Limits on what one read keeps on its way at once.
const PIECES_IN_FLIGHT: usize = 64;
const ROWS_IN_FLIGHT: usize = 8 * CELL_ROWS_MAX as usize;
/// A span this long is part of something longer, so its cells are read ahead whole.
const WHOLE_CELLS_FROM: usize = 512 << 10;

/// Why rows are read ahead.
#[derive(Clone, Copy, PartialEq)]
pub enum Urge {
    /// One read needs them all, and would otherwise ask for one after another.
    Now,
    Soon,
    /// They and whatever shares their cells will probably be wanted.
    Nearby,
}

/// The parts of a read that could not be recovered.
#[derive(Default)]
pub struct Losses {
    pub bytes: Vec<Range<usize>>,
    /// A disk was away or returned errors, so another try might do better.
    pub in_doubt: bool,
}

pub struct Reader {
    pub(super) cx: Arc<Context>,
    outage: Outage,
    fetcher: Fetcher,
    ahead: ReadAhead,
    pub(super) suspects: Suspects,
    pub(super) unrepaired: Unrepaired,
}

impl Reader {
    pub fn new(cx: &Arc<Context>) -> Reader {
        Reader {
            cx: cx.clone(),
            outage: Outage { cx: cx.clone() },
            fetcher: Fetcher::new(cx),
            ahead: ReadAhead::new(cx.options.cache_bytes),
            suspects: Suspects::default(),
            unrepaired: Unrepaired::default(),
        }
    }

    /// Fills `out` with the spans, one after another, as far as they can be recovered.
    pub fn read(&self, spans: &[Span], out: &mut [u8], lane: Lane) -> Result<Losses> {
        self.read_parts(spans, lane, &mut |at, part| _ = part.copy_to(&mut out[at..]))
    }

    /// Gives `take` each part that can be recovered, in order and with how many bytes come before it. A read that an
    /// application waits for outlasts a short outage, and then starts again.
    pub fn read_parts(&self, spans: &[Span], lane: Lane, take: &mut dyn FnMut(usize, Part)) -> Result<Losses> {
        let mut held_since = None;
        loop {
            let epoch = self.cx.members.epoch();
            let losses = self.read_once(spans, lane, take)?;
            if lane != Lane::Read || !losses.in_doubt {
                return Ok(losses);
            }
            // A disk that has just gone fails reads before anything has noticed its absence.
            self.outage.check_disks_now();
            let is_whole = spans.iter().all(|span| span.segment().disks().is_subset(epoch.online));
            loop {
                if is_whole && self.cx.members.epoch() == epoch || !self.outage.wait_a_moment(&mut held_since) {
                    return Ok(losses);
                } else if self.cx.members.epoch() != epoch {
                    break;
                }
            }
        }
    }

    fn read_once(&self, spans: &[Span], lane: Lane, take: &mut dyn FnMut(usize, Part)) -> Result<Losses> {
        let mut pieces = spans.iter().flat_map(|span| span.pieces().map(|piece| (span.segment(), piece)));
        let (mut in_flight, epoch) = (VecDeque::new(), self.cx.members.epoch());
        let (mut losses, mut at, mut rows) = (Losses::default(), 0, 0);
        loop {
            while in_flight.len() < PIECES_IN_FLIGHT
                && rows < ROWS_IN_FLIGHT
                && let Some((segment, piece)) = pieces.next()
            {
                let mut gather = self.gather(segment, piece.rows.clone(), lane).using(&self.ahead);
                gather.ask_for(piece.disk);
                rows += piece.rows.len();
                in_flight.push_back((piece, gather));
            }
            let Some((piece, mut gather)) = in_flight.pop_front() else { return Ok(losses) };
            let lost = read_piece(&mut gather, &piece, |skip, part| take(at + skip, part))?;
            self.note_bad_rows(&gather);
            if !lost.is_empty() {
                let members = self.cx.members.view();
                if members.is_released() {
                    // A forced unmount has overtaken the read, and nothing is lost.
                    return Err(Error::TooFewDisks);
                }
                losses.in_doubt |=
                    gather.met_io_error() || members.awaits_a_disk(gather.segment()) || members.epoch() != epoch;
                losses.bytes.extend(lost.into_iter().map(|lost| at + lost.start..at + lost.end));
            }
            at += piece.len;
            rows -= piece.rows.len();
        }
    }

    pub(super) fn gather<'a>(&'a self, segment: &'a Segment, rows: Range<u32>, lane: Lane) -> Gather<'a> {
        Gather::new(&self.cx.members, &self.fetcher, segment, rows, lane)
    }

    /// Counts what a reader met against its disk, once, and queues it for repair.
    pub(super) fn note_bad_rows(&self, gather: &Gather) {
        for (disk, mut bad) in gather.all_bad_rows() {
            if bad.cause == Cause::Absent {
                bad.drive.request_rescan();
                continue;
            }
            let rows = bad.rows[0]..bad.rows[bad.rows.len() - 1] + 1;
            let known = self.suspects.add(Suspect { segment: gather.segment().number(), disk, rows });
            // Two reads may share a block.
            bad.rows.retain(|row| known.as_ref().is_none_or(|known| !known.contains(row)));
            self.count(gather.segment(), disk, bad);
        }
    }

    /// Rows that could not be repaired have been counted already.
    pub(super) fn count(&self, segment: &Segment, disk: DiskIndex, mut bad: BadRows) {
        bad.rows.retain(|&row| !self.unrepaired.contains((segment.number(), disk), row));
        if !bad.rows.is_empty() {
            let (checksum_errors, io_errors) = bad.errors();
            self.cx.members.count_errors(disk, checksum_errors, io_errors);
        }
    }

    /// The bytes of the span that the disks present cannot give, going by the records alone.
    pub fn out_of_reach(&self, span: &Span) -> Vec<Range<usize>> {
        let members = self.cx.members.view();
        match members.is_out_of_reach(span.segment()) {
            true => span.out_of_reach(members.online(), members.with_replace_source()),
            false => Vec::new(),
        }
    }

    /// Starts reading the spans, or what rebuilds the parts that are away, in as few requests as may be.
    pub fn prefetch<'a>(&self, spans: impl IntoIterator<Item = &'a Span>, urge: Urge) {
        let (members, mut runs, mut segments) = (self.cx.members.view(), Vec::new(), BTreeMap::new());
        let prompt = members.drives(DiskSet::ALL).filter(|(_, drive)| !drive.is_slow_to_read());
        let prompt = DiskSet::from_iter(prompt.map(|(disk, _)| disk));
        for span in spans {
            let (segment, placement) = (span.segment(), &span.segment().placement);
            segments.insert(segment.number(), segment);
            let takes_cells = urge == Urge::Nearby || urge == Urge::Soon && span.len() >= WHOLE_CELLS_FROM;
            for Piece { disk, stripe, rows, .. } in span.pieces() {
                let mut rows = if takes_cells && !segment.is_catalog() { stripe.rows } else { rows };
                // The stripe's other data cells are about to be read anyway.
                let (usable, costly) = (prompt - segment.behind_at(rows.end), !placement.disks_of(stripe.data));
                let sources = placement.repair_set(disk, usable, costly).unwrap_or_default();
                if sources != DiskSet::of(disk) {
                    rows = whole_bands(&rows, segment.w());
                }
                runs.extend(sources.iter().map(|source| ShardRows::new(segment.number(), source, &rows)));
            }
        }
        let lane = if urge == Urge::Now { Lane::Read } else { Lane::Ahead };
        self.ahead.fill(runs, self.cx.host.uptime(), |ShardRows { segment, disk, start, end }| {
            Some(self.fetcher.fetch(members.drive(disk)?, lane, segments[&segment], disk, start..end))
        });
    }

    /// As [`ReadAhead::budget`].
    pub fn prefetch_bytes(&self) -> u64 {
        self.ahead.budget(self.cx.host.uptime())
    }

    /// As [`ReadAhead::note_write_memory`].
    pub fn note_write_memory(&self, bytes: u64) {
        self.ahead.note_write_memory(bytes, self.cx.host.uptime());
    }

    pub fn forget_read_ahead(&self) {
        self.ahead.forget();
    }

    /// The disks that a read of the span would ask, if none were slow.
    pub fn disks_for(&self, span: &Span) -> DiskSet {
        let (segment, online) = (span.segment(), self.cx.members.view().online());
        span.pieces().fold(DiskSet::EMPTY, |disks, piece| {
            let usable = online - segment.behind_at(piece.rows.end);
            disks | segment.placement.repair_set(piece.disk, usable, !disks).unwrap_or_default()
        })
    }

    pub fn would_wake(&self, span: &Span) -> bool {
        self.cx.members.view().drives(self.disks_for(span)).any(|(_, drive)| drive.may_be_asleep())
    }

    /// How much upkeep has read from the disk during this mount.
    pub fn background_bytes(&self, disk: DiskIndex) -> u64 {
        self.fetcher.background_bytes(disk)
    }
}

/// Returns the bytes of the piece that are lost.
fn read_piece(gather: &mut Gather, piece: &Piece, mut take: impl FnMut(usize, Part)) -> Result<Vec<Range<usize>>> {
    let (mut row, mut lost) = (piece.rows.start, Vec::new());
    while row < piece.rows.end {
        let Some(solution) = gather.solve(piece.disk, row..piece.rows.end) else {
            lost.push(piece.bytes_before(row)..piece.bytes_before(row + 1));
            row += 1;
            continue;
        };
        let skip = if row == piece.rows.start { piece.skip } else { 0 };
        let (start, end) = (piece.bytes_before(row), piece.bytes_before(solution.rows.end));
        row = solution.rows.end;
        let Some(part) = Part::of(solution, skip..skip + end - start, piece.payload)? else {
            log::error!("a rebuilt block failed its checksum; test this machine's memory");
            return Err(Error::Unreadable);
        };
        take(start, part);
    }
    Ok(lost)
}
