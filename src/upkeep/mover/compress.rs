//! Compressing data that is stored raw: what small writes have marked, and all under the paths that `defrag` was given.

use std::time::Duration;

use super::idle::Policy;
use super::moves::{Move, advance};
use super::skips::Skips;
use crate::error::Result;
use crate::fs::{CELLS_AT_ONCE, Cell, Ino, Reach, Walk};
use crate::status::SkipReason;
use crate::upkeep::context::{JobContext, Stop};
use crate::upkeep::job::Pacer;

const LOOK_EVERY: Duration = Duration::from_secs(2);
const LOOKS_PER_TURN: usize = 256;

/// Compresses the cells, and takes them off the list once that is done.
struct Compression<'a> {
    cells: &'a mut Vec<Cell>,
    reach: Reach,
    /// Only work that was asked for tells what it has left, and makes the cleaner work for it.
    skips: Option<&'a mut Skips>,
}

impl Move for Compression<'_> {
    fn step(&mut self, cx: &JobContext, go_on: &mut dyn FnMut(u64) -> bool) -> Result<bool> {
        let prepared = cx.fs.compressor.prepare(self.cells, self.reach);
        let (bytes, left) = (prepared.read_bytes, cx.fs.compressor.apply(prepared)?);
        self.cells.clear();
        if let Some(skips) = &mut self.skips {
            left.into_iter().for_each(|(ino, reason, bytes)| skips.note(reason, Some(ino), bytes));
        }
        go_on(bytes);
        Ok(false)
    }

    fn make_room(&mut self, cx: &JobContext) -> Result<bool> {
        Ok(self.skips.is_some() && cx.catalog.admission.make_room_to_rewrite()?)
    }
}

/// The policy of compressing what small writes have left alone for a while.
#[derive(Default)]
pub struct AutoCompress {
    from: Vec<u8>,
    look_at: Duration,
}

impl Policy for AutoCompress {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<bool, Stop> {
        let now = cx.store.uptime();
        if now < self.look_at {
            return Ok(false);
        }
        let mut due =
            cx.fs.compressor.due_marks(&self.from).map_err(|_| Stop::wait_for("the catalog to be readable"))?;
        if !due.cells.is_empty() {
            cx.check_full_width()?;
            let mut work = Compression { cells: &mut due.cells, reach: Reach::Own, skips: None };
            advance(cx, &mut work, &mut |bytes| pacer.pace(bytes))?;
        }
        cx.fs.compressor.remove_marks(&due)?;
        self.look_at = if due.next.is_some() { now } else { now + LOOK_EVERY };
        self.from = due.next.unwrap_or_default();
        Ok(!self.from.is_empty())
    }
}

/// The first part of a `defrag`.
pub struct CompressAll {
    /// Until it is over, this adds up the bytes to cover.
    counting: (Walk, u64),
    walk: Walk,
    /// The file under way, and the offset to go on from.
    file: Option<(Ino, u64)>,
    cells: Vec<Cell>,
    pub skips: Skips,
}

impl CompressAll {
    pub fn new(cx: &JobContext, roots: &[Ino]) -> CompressAll {
        let walk = || Walk::new(if cx.fs.rules.may_have_totals() { roots } else { &[] });
        CompressAll { counting: (walk(), 0), walk: walk(), file: None, cells: Vec::new(), skips: Skips::default() }
    }

    pub fn is_over(&self) -> bool {
        self.walk.is_over() && self.file.is_none() && self.cells.is_empty()
    }

    pub fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<(), Stop> {
        for _ in 0..LOOKS_PER_TURN {
            let (counting, total) = &mut self.counting;
            if !counting.is_over() {
                let file =
                    counting.step(&cx.fs.files).ok().flatten().and_then(|(_, ino)| cx.fs.files.attributes(ino).ok());
                *total =
                    total.saturating_add(file.filter(|it| it.zstd_level().is_some()).map_or(0, |it| it.stored_bytes));
                pacer.set_left(0, *total);
            } else if self.cells.len() < CELLS_AT_ONCE && (self.file.is_some() || !self.walk.is_over()) {
                if self.gather(cx).is_err() {
                    self.skips.note(SkipReason::Unreadable, self.file.take().map(|(ino, _)| ino), 0);
                }
            } else {
                // What snapshots keep takes room twice, which must not be what fills the volume.
                let space = cx.catalog.account.space();
                let reach = if space.free > space.total / 10 { Reach::Snapshotted } else { Reach::Own };
                let mut work = Compression { cells: &mut self.cells, reach, skips: Some(&mut self.skips) };
                return advance(cx, &mut work, &mut |bytes| pacer.pace(bytes)).map(drop);
            }
        }
        Ok(())
    }

    fn gather(&mut self, cx: &JobContext) -> crate::fs::Result<()> {
        self.file = match self.file {
            None => self.walk.step(&cx.fs.files)?.map(|(_, ino)| (ino, 0)),
            Some((ino, from)) => {
                cx.fs.compressor.next_cell(ino, from)?.map(|cell| (ino, self.cells.push_mut(cell).offsets().end))
            }
        };
        Ok(())
    }
}
