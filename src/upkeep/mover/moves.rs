//! The kinds of move that policies and jobs make.
//!
//! Every step reads a bounded amount, writes it elsewhere and swaps the old for the new. The old copy stands until
//! then, so a move can stop at any point. A step that finds no free space may make some instead, for the next.

use std::collections::VecDeque;
use std::ops::Range;

use crate::catalog::{Evacuation, OnLoss, Queues};
use crate::error::{Error, Result};
use crate::fs::Window;
use crate::store::{Floor, Pace, SegmentNumber};
use crate::upkeep::context::{JobContext, Stop};

/// Moves a segment's live data away. Returns whether all of it went.
pub fn evacuate(cx: &JobContext, segment: SegmentNumber, on_loss: OnLoss, pace: Pace) -> Result<bool, Stop> {
    let mut evacuation = Evacuation::of(segment, on_loss);
    while let bytes @ 1.. = cx.catalog.mover.evacuate(&mut evacuation)? {
        pace(bytes)?;
    }
    Ok(!evacuation.is_stuck)
}

/// Cleans a segment of which under `percent` is live. Returns whether there was one.
pub fn clean_one(cx: &JobContext, percent: u64, pace: Pace) -> Result<bool, Stop> {
    match cx.catalog.mover.sparsest(percent) {
        Some(segment) => evacuate(cx, segment, OnLoss::Keep, pace).map(|_| true),
        None => paced(pace, |go_on| cx.catalog.mover.compact(percent, go_on)),
    }
}

/// Spreads the first of the data at these addresses over the disks, and takes that off the list.
pub fn stripe(cx: &JobContext, addresses: &mut VecDeque<Range<u64>>, pace: Pace) -> Result<(), Stop> {
    match cx.catalog.mover.stripe(addresses) {
        Err(Error::Full) if cx.catalog.mover.make_room(false)? => Ok(()),
        bytes => Ok(pace(bytes?)?),
    }
}

/// Gives part of a file new addresses, in order. The other moves change only places, so they cannot merge extents.
pub fn rewrite(cx: &JobContext, window: &mut Window, may_make_room: bool, pace: Pace) -> Result<(), Stop> {
    let outcome = cx.fs.defragmenter.rewrite(window);
    if outcome == Err(Error::Full) {
        // Its pins would keep whatever is cleaned.
        window.cut_short();
        if may_make_room && cx.catalog.admission.make_room_to_rewrite()? {
            return Ok(());
        }
    }
    outcome?;
    Ok(pace(window.stored_bytes)?)
}

/// Files that have been given their disks.
pub struct Packing {
    pub queues: Queues,
    pub rows_left: u64,
    /// Other whole files may be striped to make room for these.
    pub is_urgent: bool,
}

impl Packing {
    /// Fills one segment, and returns whether there is more. After an error other than a halt it is of no use.
    pub fn step(&mut self, cx: &JobContext, pace: Pace) -> Result<bool, Stop> {
        let (rooms, loads, mover) = (cx.store.rooms(), self.queues.loads(), &cx.catalog.mover);
        self.rows_left = self.rows_left.max(rooms.forecast(&loads).map_or(0, |forecast| forecast.rows));
        let segment = rooms.next_packing(&loads, self.rows_left).ok_or(Error::TooFewDisks)?;
        // It takes a little from many segments and may empty none, so it must leave the cleaner's room alone.
        match mover.packer.find_room(&segment, Floor::Writer) {
            Ok(true) => {}
            Ok(false) | Err(Error::Full) if mover.make_room(self.is_urgent)? => return Ok(true),
            Ok(false) => return Err(Error::Full.into()),
            Err(error) => return Err(error.into()),
        }
        paced(pace, |go_on| {
            let rows = mover.packer.pack(&mut self.queues, segment, Floor::Writer, go_on)?;
            self.rows_left = self.rows_left.saturating_sub(rows.into());
            Ok(self.queues.bytes() > 0)
        })
    }
}

/// For work that asks whether to go on, and keeps what it has done if it is told not to.
fn paced(pace: Pace, work: impl FnOnce(&mut dyn FnMut(u64) -> bool) -> Result<bool>) -> Result<bool, Stop> {
    let mut halt = Ok(());
    let has_more = work(&mut |bytes| {
        halt = pace(bytes);
        halt.is_ok()
    })?;
    halt?;
    Ok(has_more)
}
