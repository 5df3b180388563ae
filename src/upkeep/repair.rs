//! Dealing with damage that readers, a scrub or a rebuild have met.

use super::context::{JobContext, Stop};
use super::mover::evacuate;
use crate::catalog::OnLoss;
use crate::error::Result;
use crate::store::{Halt, Pace, SegmentNumber};

/// Deals with a segment that has rows which cannot be rebuilt: finds out which live data that
/// costs, and moves the rest to where it is fully protected again.
pub fn evacuate_damaged(cx: &JobContext, number: SegmentNumber, pace: Pace) -> Result<(), Stop> {
    let (Some(segment), members) = (cx.store.pin(number), cx.store.members()) else {
        return Ok(());
    };
    let (is_catalog, is_open) = (segment.is_catalog(), segment.is_open());
    // Held data is about to move anyway.
    let can_move = !number.is_held()
        && segment.disks().is_subset(members.responsive())
        && cx.store.rooms().is_full_width()
        && !cx.catalog.is_read_only();
    let is_known = members.is_out_of_reach(&segment);
    drop(segment);
    if is_catalog && !cx.catalog.is_read_only() {
        cx.store.evacuate_pages(number);
        // The second commit drops what the first emptied.
        cx.catalog.committer.commit()?;
        cx.catalog.committer.commit()?;
    } else if can_move {
        if is_open {
            cx.catalog.mover.seal()?;
        }
        match evacuate(cx, number, OnLoss::Keep, pace) {
            Err(Stop::Waiting(_)) => cx.catalog.heap.survey(number)?,
            other => drop(other?),
        }
    } else if !is_known && !is_catalog {
        cx.catalog.heap.survey(number)?;
    }
    Ok(())
}

/// Repairs one piece of the damage that readers met. Returns whether there was any.
pub fn repair_next(cx: &JobContext) -> bool {
    let Some((number, checked)) = cx.store.repairer().repair_next() else { return false };
    count_repairs(cx, 0, checked.repaired_blocks);
    // Readers keep meeting what cannot be repaired, and once is enough to look into it.
    let epoch = cx.store.epoch();
    if checked.unsolved_blocks > 0 && cx.registry.lock().is_first_evacuation(number, epoch) {
        let go_on = &mut |_| if cx.is_stopping() { Err(Halt) } else { Ok(()) };
        match evacuate_damaged(cx, number, go_on) {
            Err(Stop::Failed(reason)) => log::warn!("could not move data away from damage: {reason}"),
            Err(Stop::Waiting(wait)) => log::warn!("moving data away from damage must wait for {}", wait.what),
            _ => {}
        }
    }
    true
}

/// Adds to the findings of the scrub under way, if there is one.
pub fn count_repairs(cx: &JobContext, checked_bytes: u64, repaired_blocks: u64) {
    if cx.store.jobs().get().scrub_progress.is_some() {
        let add =
            |(bytes, blocks): (u64, u64)| (bytes.saturating_add(checked_bytes), blocks.saturating_add(repaired_blocks));
        cx.store.jobs().change(|jobs| jobs.scrub_progress = jobs.scrub_progress.map(add));
    }
}
