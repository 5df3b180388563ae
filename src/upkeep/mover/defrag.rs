//! Laying scattered files out again: under the paths that `defrag` was given, and automatically once a file has
//! gone quiet.
//!
//! The job keeps only its roots on record. After a crash it walks them again, and passes quickly over what
//! is tidy.

use super::clean::{SPARSE_PERCENT, clean_one};
use super::compress::CompressAll;
use super::idle::Policy;
use super::moves::{Rewrite, advance};
use super::skips::Skips;
use super::whole::{Passes, Purpose};
use crate::error::Result;
use crate::fs::{Ino, Standard, Walk, Window};
use crate::status::{Layout, SkipReason};
use crate::store::Floor;
use crate::upkeep::context::{JobContext, Stop};
use crate::upkeep::job::{Job, Pacer, Progress};
use crate::upkeep::registry::Findings;

/// Files or windows looked at in one turn, which ends sooner if one is rewritten.
const LOOKS_PER_TURN: usize = 256;

/// How far the job has got.
enum Stage {
    /// It first adds up the bytes that it has to cover.
    Counting(Walk, u64),
    /// With the file under way, and the offset to go on from.
    Working(Walk, Option<(Ino, u64)>),
}

#[derive(Default)]
pub struct Defrag {
    compression: Option<CompressAll>,
    passes: Passes,
    stage: Option<Stage>,
}

impl Job for Defrag {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<Progress, Stop> {
        cx.check_full_width()?;
        let roots = cx.defrag_queue.roots();
        let compression = self.compression.get_or_insert_with(|| CompressAll::new(cx, &roots));
        if !compression.is_over() {
            return compression.step(cx, pacer).map(|()| Progress::Worked);
        } else if !self.passes.lay_out(cx, Purpose::Defrag, &roots, pacer)? {
            return Ok(Progress::Worked);
        } else if self.passes.has_moved_data {
            // The disks should be free to sleep once the job has ended.
            self.passes.has_moved_data = clean_one(cx, SPARSE_PERCENT, &mut |bytes| pacer.pace_later(bytes))?;
            return Ok(Progress::Worked);
        }
        let stage = self.stage.get_or_insert_with(|| Stage::Counting(Walk::new(&roots), 0));
        let skips = &mut self.passes.skips;
        for _ in 0..LOOKS_PER_TURN {
            match stage {
                Stage::Counting(walk, total) if walk.is_over() => {
                    pacer.set_left(0, *total);
                    // Data has no layout to judge until it has a place.
                    cx.catalog.committer.commit_changes()?;
                    *stage = Stage::Working(Walk::new(&roots), None);
                }
                Stage::Counting(walk, total) => {
                    let file = walk.step(&cx.fs.files).ok().flatten().filter(|&(_, ino)| is_striped(cx, ino));
                    let file = file.and_then(|(_, ino)| cx.fs.files.attributes(ino).ok());
                    *total = total.saturating_add(file.map_or(0, |file| file.stored_bytes));
                }
                Stage::Working(walk, None) if walk.is_over() => {
                    let skipped = [compression.skips.report(&cx.fs), skips.report(&cx.fs)].concat();
                    return Ok(Progress::Finished(Findings { skipped, ..Findings::default() }));
                }
                Stage::Working(walk, file @ None) => {
                    let found = or_skip(walk.step(&cx.fs.files), None, skips);
                    *file = found.map(|(_, ino)| (ino, 0)).filter(|&(ino, _)| is_striped(cx, ino))
                }
                Stage::Working(_, file) => {
                    let (ino, from) = file.unwrap_or_default();
                    let Some(window) = or_skip(cx.fs.defragmenter.window(ino, from), Some(ino), skips) else {
                        *file = None;
                        continue;
                    };
                    if window.is_scattered(Standard::Strict) {
                        return rewrite_for_job(cx, (ino, window), file, skips, pacer);
                    }
                    skips.note(SkipReason::Shared, Some(ino), window.scattered_shared_bytes());
                    *file = Some((ino, window.end));
                    pacer.skip(window.stored_bytes);
                }
            }
        }
        Ok(Progress::Worked)
    }

    fn start_afresh(&mut self) {
        *self = Defrag::default();
    }
}

/// Sets `resume_at` to how far it got.
fn rewrite_for_job(
    cx: &JobContext,
    (ino, window): (Ino, Window),
    resume_at: &mut Option<(Ino, u64)>,
    skips: &mut Skips,
    pacer: &mut Pacer,
) -> Result<Progress, Stop> {
    let (shared_bytes, end) = (window.scattered_shared_bytes(), window.end);
    let mut rewrite = Rewrite { window, may_make_room: true };
    let outcome = advance(cx, &mut rewrite, &mut |bytes| pacer.pace(bytes));
    let Rewrite { window, .. } = rewrite;
    *resume_at = Some((ino, window.start()));
    // A window that is not done is looked at again.
    skips.note(SkipReason::Shared, Some(ino), if window.start() == end { shared_bytes } else { 0 });
    if window.unreadable_bytes > 0 {
        skips.note(SkipReason::Unreadable, Some(ino), window.unreadable_bytes);
    }
    outcome.map(|_| Progress::Worked)
}

/// Packing a file puts it in order too, so it need not be written twice.
fn is_striped(cx: &JobContext, ino: Ino) -> bool {
    !cx.fs.layouts.uses_whole_files() || !matches!(cx.fs.layouts.of(ino), Ok(Some((Layout::Whole, _))))
}

/// The policy of rewriting files that writes have scattered.
pub struct AutoDefrag;

impl Policy for AutoDefrag {
    fn step(&mut self, cx: &JobContext, pacer: &mut Pacer) -> Result<bool, Stop> {
        if let Some(_command) = cx.commands.try_take() {
            let _ = cx.defrag_queue.save(&cx.store, &cx.fs);
        }
        let (defragmenter, now) = (&cx.fs.defragmenter, cx.store.uptime());
        let next = defragmenter.scattered().next_quiet(now).filter(|_| cx.store.options().auto_defrag);
        let Some((ino, from)) = next.filter(|_| cx.check_full_width().is_ok()) else { return Ok(false) };
        let Ok(Some(window)) = defragmenter.window(ino, from) else {
            defragmenter.scattered().advance(ino, from, u64::MAX);
            return Ok(true);
        };
        // Nobody asked for this, so it must not make the cleaner work or a writer wait.
        let is_due = window.is_scattered(Standard::Lenient)
            && cx.store.rooms().writable_bytes(Floor::Growth) >= 2 * window.bytes()
            && defragmenter.scattered().spend(ino, window.bytes(), now);
        let end = window.end;
        if is_due {
            advance(cx, &mut Rewrite { window, may_make_room: false }, &mut |bytes| pacer.pace(bytes))?;
        }
        defragmenter.scattered().advance(ino, from, end);
        Ok(true)
    }
}

/// Damage to one file must not end the work on others.
fn or_skip<T>(found: crate::fs::Result<Option<T>>, file: Option<Ino>, skips: &mut Skips) -> Option<T> {
    found.inspect_err(|_| skips.note(SkipReason::Unreadable, file, 0)).ok()?
}
