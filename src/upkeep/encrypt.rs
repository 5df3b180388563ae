//! Encrypting what a volume had before it got its key.

use super::context::{JobContext, Stop};
use super::job::{Job, Pacer, Progress};
use super::registry::Findings;
use super::reshape::{Worklist, unreadable};
use crate::store::{Segment, admin};

#[derive(Default)]
pub struct Encrypt(Worklist);

fn is_plain(segment: &Segment) -> bool {
    segment.key.is_none()
}

impl Job for Encrypt {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<Progress, Stop> {
        let list = &mut self.0;
        cx.check_full_width()?;
        if list.tasks.is_empty() {
            // The names come first, since they take only a moment.
            if move_some_pages(cx)? || !list.passes.keep_whole(cx, is_plain, pacer)? {
                return Ok(Progress::Worked);
            }
            list.plan(cx, pacer, |segment| is_plain(segment).then_some(segment.live))?;
        }
        let Some(segment) = list.tasks.pop_front() else {
            return if list.stuck.is_empty() { finish(cx) } else { Err(unreadable("resume")) };
        };
        list.rewrite(cx, segment, pacer)
    }

    fn drop_tasks(&mut self) {
        self.0.tasks.clear();
    }

    fn start_afresh(&mut self) {
        *self = Encrypt::default();
    }
}

/// Returns whether the catalog had a plain segment, and has now left it.
fn move_some_pages(cx: &JobContext) -> Result<bool, Stop> {
    let first = || cx.store.segments().iter().find(|it| it.is_catalog() && is_plain(it)).map(Segment::number);
    let Some(number) = first() else { return Ok(false) };
    cx.store.evacuate_pages(number);
    // One commit empties it, and the next drops it.
    cx.catalog.committer.commit()?;
    cx.catalog.committer.commit()?;
    if first() == Some(number) {
        Err(Stop::wait_for("the catalog's plain pages to be readable and free"))
    } else {
        Ok(true)
    }
}

fn finish(cx: &JobContext) -> Result<Progress, Stop> {
    cx.catalog.committer.commit_and_purge()?;
    if cx.store.segments().iter().any(is_plain) {
        return Err(Stop::wait_for("the last readers of plain data"));
    }
    match admin::plain_leftovers(&cx.store) {
        None => Ok(Progress::Finished(Findings::default())),
        Some(what) => {
            // A root of this mount is what lets a journal be wiped.
            cx.catalog.committer.commit_changes()?;
            Err(Stop::wait_for(what))
        }
    }
}
