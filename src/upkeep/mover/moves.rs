//! The one loop that moves data, and the kinds of move that it makes.
//!
//! Every step reads a bounded amount, writes it elsewhere and swaps the old for the new. The old copy stands until
//! then, so a move can stop at any point.

use std::collections::VecDeque;
use std::ops::Range;

use crate::catalog::{Evacuation, OnLoss, Queues};
use crate::error::{Error, Result};
use crate::fs::Window;
use crate::store::{Floor, Pace, SegmentNumber};
use crate::upkeep::context::{JobContext, Stop};

pub trait Move {
    /// Tells `go_on` how many bytes it has moved, and returns whether there is more.
    fn step(&mut self, cx: &JobContext, go_on: &mut dyn FnMut(u64) -> bool) -> Result<bool>;

    /// Follows a step that found no free space. Returns whether another may.
    fn make_room(&mut self, _: &JobContext) -> Result<bool> {
        Ok(false)
    }
}

/// Takes one step, and returns whether there is more.
pub fn advance(cx: &JobContext, work: &mut impl Move, pace: Pace) -> Result<bool, Stop> {
    let mut paced = Ok(());
    let mut go_on = |bytes| {
        paced = pace(bytes);
        paced.is_ok()
    };
    let has_more = match work.step(cx, &mut go_on) {
        Err(Error::Full) if work.make_room(cx)? => true,
        outcome => outcome?,
    };
    Ok(paced.map(|()| has_more)?)
}

/// Moves a segment's live data away. Returns whether all of it went.
pub fn evacuate(cx: &JobContext, segment: SegmentNumber, on_loss: OnLoss, pace: Pace) -> Result<bool, Stop> {
    let mut evacuation = Evacuation::of(segment, on_loss);
    while advance(cx, &mut evacuation, pace)? {}
    Ok(!evacuation.is_stuck)
}

impl Move for Evacuation {
    fn step(&mut self, cx: &JobContext, go_on: &mut dyn FnMut(u64) -> bool) -> Result<bool> {
        let bytes = cx.catalog.mover.evacuate(self)?;
        Ok(bytes > 0 && go_on(bytes))
    }
}

/// Cleans the packed segments of which under this percentage is live.
pub struct Compaction(pub u64);

impl Move for Compaction {
    fn step(&mut self, cx: &JobContext, go_on: &mut dyn FnMut(u64) -> bool) -> Result<bool> {
        cx.catalog.mover.compact(self.0, go_on)
    }
}

/// Spreads the data at these addresses over the disks.
#[derive(Default)]
pub struct Striping(pub VecDeque<Range<u64>>);

impl Move for Striping {
    fn step(&mut self, cx: &JobContext, go_on: &mut dyn FnMut(u64) -> bool) -> Result<bool> {
        go_on(cx.catalog.mover.stripe(&mut self.0)?);
        Ok(!self.0.is_empty())
    }

    fn make_room(&mut self, cx: &JobContext) -> Result<bool> {
        cx.catalog.mover.make_room(false)
    }
}

/// Puts files on the disks that they have been given, one segment at a step.
pub struct Packing {
    pub queues: Queues,
    pub rows_left: u64,
    /// Other whole files may be striped to make room for these.
    pub is_urgent: bool,
    /// They have no company, and get plain copies in place of parity.
    pub is_alone: bool,
    /// A step has failed after taking from the queues.
    pub is_spoilt: bool,
}

impl Move for Packing {
    fn step(&mut self, cx: &JobContext, go_on: &mut dyn FnMut(u64) -> bool) -> Result<bool> {
        let (rooms, loads, packer) =
            (cx.store.rooms(), self.queues.loads(cx.store.members().payload()), &cx.catalog.mover.packer);
        let segment = if self.is_alone {
            rooms.next_copies(&loads)
        } else {
            self.rows_left = self.rows_left.max(rooms.forecast(&loads).map_or(0, |forecast| forecast.rows));
            rooms.next_packing(&loads, self.rows_left)
        };
        let segment = segment.ok_or(Error::TooFewDisks)?;
        // It takes a little from many segments and may empty none, so it must leave the cleaner's room alone.
        if !packer.find_room(&segment, Floor::Writer)? {
            return Err(Error::Full);
        }
        let rows =
            packer.pack(&mut self.queues, segment, Floor::Writer, go_on).inspect_err(|_| self.is_spoilt = true)?;
        self.rows_left = self.rows_left.saturating_sub(rows.into());
        Ok(self.queues.bytes() > 0)
    }

    fn make_room(&mut self, cx: &JobContext) -> Result<bool> {
        Ok(!self.is_spoilt && !self.is_alone && cx.catalog.mover.make_room(self.is_urgent)?)
    }
}

/// Puts part of a file in order. Unless it is shared it gets new addresses, so that its extents merge.
pub struct Rewrite {
    pub window: Window,
    pub may_make_room: bool,
}

impl Move for Rewrite {
    fn step(&mut self, cx: &JobContext, go_on: &mut dyn FnMut(u64) -> bool) -> Result<bool> {
        cx.fs.defragmenter.rewrite(&mut self.window)?;
        go_on(self.window.stored_bytes);
        Ok(false)
    }

    fn make_room(&mut self, cx: &JobContext) -> Result<bool> {
        // Its pins would keep whatever is cleaned.
        self.window.cut_short();
        match self.window.is_shared {
            _ if !self.may_make_room => Ok(false),
            true => cx.catalog.mover.make_room(false),
            false => cx.catalog.admission.make_room_to_rewrite(),
        }
    }
}
