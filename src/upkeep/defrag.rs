//! Laying scattered files out again: under the paths that `defrag` was given, and unasked once a file has
//! gone quiet.
//!
//! The job keeps only its roots on record. After a crash it walks them again, and passes quickly over what
//! is tidy.

use super::clean::SPARSE_PERCENT;
use super::pace::Pacer;
use super::skips::Skips;
use super::whole::Purpose;
use super::{Findings, Plan, Progress, RETRY_AFTER, Stop, Upkeep, Work};
use crate::error::{Error, Result, refuse};
use crate::fs::{Ino, ROOTS_MAX, Standard, Tidying, Walk, Window};
use crate::status::{JobKind, Layout, SkipReason};
use crate::store::Floor;

/// Files or windows looked at in one turn, which ends sooner if one is rewritten.
const LOOKS_PER_TURN: usize = 256;

/// How far the job has got.
pub enum Sweep {
    /// It first adds up the bytes that it has to cover.
    Counting(Walk, u64),
    /// With the file under way, and the offset to go on from.
    Working(Walk, Option<(Ino, u64)>),
}

/// The roots of the job, and what the catalog was last told.
#[derive(Clone, Default)]
pub struct DefragState {
    pub roots: Vec<Ino>,
    saved: Tidying,
}

impl Upkeep {
    /// Takes up what the last mount left.
    pub(super) fn load_defrag(&self) {
        let saved = self.fs.load_tidying();
        saved.files.iter().for_each(|&ino| self.fs.scattered().restore(ino));
        if saved.is_paused && !saved.roots.is_empty() {
            self.store.jobs.change(|jobs| jobs.paused.insert(JobKind::Defrag));
        }
        *self.defrag.lock() = DefragState { roots: saved.roots.clone(), saved };
    }

    /// Brings the catalog's record up to date. The caller has the turn for commands.
    pub(super) fn save_defrag(&self) -> Result<()> {
        let files =
            if self.store.context.current_options().auto_defrag { self.fs.scattered().list() } else { Vec::new() };
        let DefragState { roots, saved } = self.defrag.lock().clone();
        let is_paused = !roots.is_empty() && self.store.jobs.get().paused.contains(&JobKind::Defrag);
        let wanted = Tidying { roots, is_paused, files };
        if wanted != saved {
            self.fs.save_tidying(&wanted)?;
            self.defrag.lock().saved = wanted;
        }
        Ok(())
    }

    pub(super) fn add_defrag_root(&self, root: Ino) -> Result<()> {
        let roots = &mut self.defrag.lock().roots;
        if roots.len() == ROOTS_MAX && !roots.contains(&root) {
            refuse!("{ROOTS_MAX} paths are being defragmented already; wait, or name a directory above them");
        }
        roots.retain(|&other| other != root);
        roots.push(root);
        Ok(())
    }

    pub(super) fn defrag_some(&self, plan: &mut Plan, pacer: &mut Pacer) -> Result<Progress, Stop> {
        self.check_full_width()?;
        let roots = self.defrag.lock().roots.clone();
        if !self.lay_out(&mut plan.passes, (Purpose::Defrag, &roots), pacer)? {
            return Ok(Progress::Worked);
        } else if plan.passes.has_moved_data {
            // The disks should be free to sleep once the job has ended.
            plan.passes.has_moved_data = self.clean_one(SPARSE_PERCENT, &mut |bytes| pacer.pace_later(bytes))?;
            return Ok(Progress::Worked);
        }
        let sweep = plan.sweep.get_or_insert_with(|| Sweep::Counting(Walk::new(&roots), 0));
        let skips = &mut plan.passes.skips;
        for _ in 0..LOOKS_PER_TURN {
            match sweep {
                Sweep::Counting(walk, total) if walk.is_over() => {
                    pacer.set_left(0, *total);
                    // Data has no layout to judge until it has a place.
                    self.catalog.committer.commit_changes()?;
                    *sweep = Sweep::Working(Walk::new(&roots), None);
                }
                Sweep::Counting(walk, total) => {
                    let file = walk.step(&self.fs).ok().flatten().filter(|&(_, ino)| self.is_striped(ino));
                    let file = file.and_then(|(_, ino)| self.fs.attributes(ino).ok());
                    *total = total.saturating_add(file.map_or(0, |file| file.stored_bytes));
                }
                Sweep::Working(walk, None) if walk.is_over() => {
                    return Ok(Progress::Reported(Findings { skipped: skips.report(&self.fs), ..Findings::default() }));
                }
                Sweep::Working(walk, file @ None) => {
                    let found = or_skip(walk.step(&self.fs), None, skips);
                    *file = found.map(|(_, ino)| (ino, 0)).filter(|&(ino, _)| self.is_striped(ino))
                }
                Sweep::Working(_, file) => {
                    let (ino, from) = file.unwrap_or_default();
                    let Some(window) = or_skip(self.fs.window(ino, from), Some(ino), skips) else {
                        *file = None;
                        continue;
                    };
                    if window.is_scattered(Standard::Strict) {
                        return self.rewrite_for_job((ino, window), file, skips, pacer);
                    }
                    skips.note(SkipReason::Shared, Some(ino), window.scattered_shared_bytes());
                    *file = Some((ino, window.end));
                    pacer.skip(window.stored_bytes);
                }
            }
        }
        Ok(Progress::Worked)
    }

    /// Sets `resume_at` to how far it got.
    fn rewrite_for_job(
        &self,
        (ino, mut window): (Ino, Window),
        resume_at: &mut Option<(Ino, u64)>,
        skips: &mut Skips,
        pacer: &mut Pacer,
    ) -> Result<Progress, Stop> {
        let shared_bytes = window.scattered_shared_bytes();
        let rewritten = self.fs.rewrite(&mut window);
        *resume_at = Some((ino, window.start()));
        // A window that is not done is looked at again.
        skips.note(SkipReason::Shared, Some(ino), if rewritten.is_ok() { shared_bytes } else { 0 });
        if window.unreadable_bytes > 0 {
            skips.note(SkipReason::Unreadable, Some(ino), window.unreadable_bytes);
        }
        let done = window.stored_bytes.saturating_sub(window.bytes());
        // Its pins would keep whatever is cleaned.
        drop(window);
        match rewritten {
            Err(Error::Full) if self.catalog.admission.make_room_to_rewrite()? => {}
            other => other?,
        }
        Ok(pacer.pace(done).map(|()| Progress::Worked)?)
    }

    /// Packing a file puts it in order too, so it need not be written twice.
    fn is_striped(&self, ino: Ino) -> bool {
        !self.fs.uses_whole_files() || !matches!(self.fs.layout(ino), Ok(Some((Layout::Whole, _))))
    }

    /// Deals with some of a file that has gone quiet. Returns whether there may be more to do at once.
    pub(super) fn defrag_unasked(&self, work: &mut Work) -> bool {
        let (context, now) = (&self.store.context, self.store.context.host.uptime());
        if !self.store.sleep.are_all_awake() || now < work.defrag_at || self.store.allocator.check_writable().is_err() {
            return false;
        }
        if let Some(_command) = self.commands.try_take() {
            let _ = self.save_defrag();
        }
        let next = self.fs.scattered().next_quiet(now).filter(|_| context.current_options().auto_defrag);
        let Some((ino, from)) = next.filter(|_| self.check_full_width().is_ok()) else { return false };
        let mut pacer = Pacer::unasked(self);
        match self.rewrite_if_due(ino, from) {
            Ok((to, bytes)) => {
                self.fs.scattered().advance(ino, from, to);
                bytes == 0 || pacer.pace(bytes).is_ok()
            }
            Err(_) => {
                work.defrag_at = now + RETRY_AFTER;
                false
            }
        }
    }

    /// Returns where to go on, and how many bytes it wrote.
    fn rewrite_if_due(&self, ino: Ino, from: u64) -> Result<(u64, u64)> {
        let Ok(Some(mut window)) = self.fs.window(ino, from) else { return Ok((u64::MAX, 0)) };
        // Nobody asked for this, so it must not make the cleaner work or a writer wait.
        let is_due = window.is_scattered(Standard::Lenient)
            && self.store.allocator.rooms().writable_bytes(Floor::Growth) >= 2 * window.bytes()
            && self.fs.scattered().spend(ino, window.bytes(), self.store.context.host.uptime());
        let bytes = if is_due { window.bytes() } else { 0 };
        if is_due {
            self.fs.rewrite(&mut window)?;
        }
        Ok((window.end, bytes))
    }
}

/// Damage to one file must not end the work on others.
fn or_skip<T>(found: crate::fs::Result<Option<T>>, file: Option<Ino>, skips: &mut Skips) -> Option<T> {
    found.inspect_err(|_| skips.note(SkipReason::Unreadable, file, 0)).ok()?
}
