//! An import from its first directory to its last, with its progress.

use std::cell::Cell;
use std::collections::{BTreeSet, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::fs::{self, AtFlags};

use super::batch::{Copied, Mover};
use super::folders::Folders;
use super::holding;
use super::plan::{Plan, plan};
use super::room::Room;
use super::tree::Tree;
use crate::cli::layout::print;
use crate::cli::node::Node;
use crate::cli::say;
use crate::daemon::control::{Daemon, Request};
use crate::text::escape_path;
use crate::units::{format_bytes, format_duration};

const BATCH_BYTES_MAX: u64 = 1 << 30;
const STRETCH_BYTES_MIN: u64 = 1 << 20;
const BATCH_ITEMS_MAX: usize = 4096;
/// How often progress is told where there is no terminal.
const TELL_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Outcome {
    pub moved: usize,
    /// Each with why it is still where it was.
    pub left: Vec<(PathBuf, String)>,
}

struct Progress {
    bar: ProgressBar,
    told: Cell<Instant>,
}

impl Progress {
    fn new(bytes: u64) -> Result<Progress> {
        let style = ProgressStyle::with_template("import [{bar:24}] {bytes} of {total_bytes}, about {eta} left")?;
        let bar = ProgressBar::new(bytes).with_style(style.progress_chars("#-")).with_finish(ProgressFinish::AndClear);
        Ok(Progress { bar, told: Instant::now().into() })
    }

    fn add(&self, bytes: u64) {
        self.bar.inc(bytes);
        if self.bar.is_hidden() && self.told.get().elapsed() >= TELL_EVERY {
            self.told.set(Instant::now());
            let [done, all] = [self.bar.position(), self.bar.length().unwrap_or(0)].map(format_bytes);
            say(&format!("blrcfs: copied {done} of {all}, about {} left", format_duration(self.bar.eta())));
        }
    }
}

struct Run<'a> {
    tree: &'a Tree,
    target: &'a Node,
    target_path: &'a Path,
    daemon: &'a Daemon,
    mover: Mover<'a>,
    progress: Progress,
    batch: Vec<Copied>,
    /// What the batch may still take.
    budget: u64,
    /// The items that have been tried and have no copy.
    stayed: HashSet<usize>,
    /// Whether the volume could lose a disk when the import began.
    was_protected: bool,
    outcome: Outcome,
}

/// It is said at once, since a later run could not know of it.
fn tell_conflict(old: &Path, new: &Path) {
    let _ = print(&[format!("Conflict: {} is now {}", escape_path(old), escape_path(new))]);
}

pub fn run(tree: &Tree, plan: Plan, (target, target_path): (&Node, &Path), daemon: &Daemon) -> Result<Outcome> {
    let (mut folders, mut outcome) = (Folders::new(tree, target), Outcome::default());
    let first_path = |folder: usize| tree.folder_path(tree.folders[folder].sources[0], folder);
    let mut made = Vec::new();
    for folder in 1..tree.folders.len() {
        match folders.make(folder) {
            Ok(is_renamed) => {
                if is_renamed {
                    tell_conflict(&first_path(folder), &target_path.join(folders.path(folder)));
                }
                made.push(folder);
            }
            Err(error) => outcome.left.push((first_path(folder), error.to_string())),
        }
    }
    let (mover, progress) = (Mover::new(tree, &folders)?, Progress::new(plan.bytes)?);
    let (batch, stayed, was_protected) = (Vec::new(), HashSet::new(), daemon.report()?.status.tolerates > 0);
    let mut run =
        Run { tree, target, target_path, daemon, mover, progress, batch, budget: 0, stayed, was_protected, outcome };
    run.move_all(plan.order)?;
    made.retain(|&folder| folders.finish(folder).inspect_err(|error| run.leave(first_path(folder), error)).is_ok());
    run.commit()?;
    for folder in made.into_iter().rev().map(|folder| &tree.folders[folder]) {
        // One that still holds something stays.
        let parents = folder.sources.iter().filter_map(|&source| tree.open(source, folder.parent).ok());
        parents.for_each(|parent| _ = fs::unlinkat(&parent.fd, &folder.name, AtFlags::REMOVEDIR));
    }
    Ok(run.outcome)
}

impl Run<'_> {
    fn leave(&mut self, path: PathBuf, error: &io::Error) {
        self.outcome.left.push((path, error.to_string()));
    }

    fn leave_item(&mut self, index: usize, error: &io::Error) {
        self.tree.items[index].names.iter().for_each(|name| self.leave(self.tree.path(name), error));
    }

    fn commit(&self) -> Result<()> {
        let committed = self.daemon.ask(&Request::Commit).map(drop);
        committed.context("the import has stopped with nothing lost; see `blrcfs status`, and run it again")
    }

    /// Files that find no room wait for those after them to make some.
    fn move_all(&mut self, mut order: Vec<usize>) -> Result<()> {
        self.end_batch()?;
        loop {
            let (before, waiting) = (self.outcome.moved, self.try_each(order)?);
            if waiting.is_empty() || self.outcome.moved == before {
                for index in waiting {
                    let why = match self.is_outranked(index) {
                        true => "the file of that name in an earlier source must move first",
                        false => "the volume has no room for it, or for its attributes",
                    };
                    self.leave_item(index, &io::Error::other(why));
                }
                return Ok(());
            }
            waiting.iter().for_each(|index| _ = self.stayed.remove(index));
            order = self.plan(waiting)?;
        }
    }

    fn plan(&self, items: Vec<usize>) -> Result<Vec<usize>> {
        Ok(plan(self.tree, Room::of(&self.daemon.report()?.status), items).order)
    }

    /// Returns those that have to wait. The model of the room drifts, so the order is planned anew each time
    /// that half as much as is free has moved.
    fn try_each(&mut self, mut left: Vec<usize>) -> Result<Vec<usize>> {
        let mut waiting = Vec::new();
        while !left.is_empty() {
            let (mut stretch, mut order) = ((self.free_bytes() / 2).max(STRETCH_BYTES_MIN), left.into_iter());
            while let Some(index) = (stretch > 0).then(|| order.next()).flatten() {
                match self.add(index)? {
                    true => stretch = stretch.saturating_sub(self.tree.items[index].bytes),
                    false => waiting.push(index),
                }
            }
            self.end_batch()?;
            left = self.plan(order.collect())?;
        }
        Ok(waiting)
    }

    /// Whether it would take a name to which another has a better claim.
    fn is_outranked(&self, index: usize) -> bool {
        self.tree.items[index].after.iter().any(|earlier| *earlier != index && self.stayed.contains(earlier))
    }

    /// Returns false if it has to wait.
    fn add(&mut self, index: usize) -> Result<bool> {
        self.stayed.insert(index);
        if self.is_outranked(index) {
            return Ok(false);
        }
        let bytes = self.tree.items[index].bytes;
        if bytes > self.budget || self.batch.len() >= BATCH_ITEMS_MAX {
            self.end_batch()?;
        }
        let began = self.progress.bar.position();
        // A copy that fails for want of room would only take more of it, until that is cleaned.
        let copied = match self.batch.is_empty() && bytes > self.free_bytes() {
            true => Err(io::ErrorKind::StorageFull.into()),
            false => self.mover.copy(index, &|bytes| self.progress.add(bytes)),
        };
        match copied {
            Ok(copied) => {
                self.batch.push(copied);
                self.stayed.remove(&index);
                self.budget = self.budget.saturating_sub(bytes);
            }
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                self.progress.bar.set_position(began);
                return self.end_batch().map(|()| false);
            }
            // If the volume has gone, every other file would fail as well.
            Err(error) if error.kind() == io::ErrorKind::NotConnected => {
                self.commit().map(|()| self.leave_item(index, &error))?
            }
            Err(error) => self.leave_item(index, &error),
        }
        self.progress.bar.set_position(began + bytes);
        Ok(true)
    }

    fn end_batch(&mut self) -> Result<()> {
        if !self.batch.is_empty() {
            self.commit()?;
            let mut batch = std::mem::take(&mut self.batch);
            batch.retain(|copied| self.mover.verify(copied).map_err(|error| self.undo(copied, &error)).is_ok());
            // Reading back may be what shows that a disk has gone.
            ensure!(
                !self.was_protected || self.daemon.report()?.status.tolerates > 0,
                "the volume has lost its redundancy, so the import has stopped with nothing lost; see `blrcfs status`"
            );
            self.remove_sources(batch);
            // Some filesystems count the room as free only once they have saved its freeing.
            self.tree.sources.iter().for_each(|source| _ = source.root.read().map(fs::syncfs));
        }
        self.commit()?;
        self.budget = (self.free_bytes() / 2).min(BATCH_BYTES_MAX);
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        fs::fstatvfs(&self.target.fd).map_or(0, |about| about.f_bavail.saturating_mul(about.f_frsize))
    }

    fn remove_sources(&mut self, mut batch: Vec<Copied>) {
        let names = batch.iter().flat_map(|copied| &self.tree.items[copied.item].names);
        let folders = BTreeSet::from_iter(names.map(|name| (name.source, name.folder)));
        batch.retain_mut(|copied| {
            self.mover.hold_source(copied).map_err(|error| self.keep_source(copied, &error)).is_ok()
        });
        self.mover.forget_writers();
        for copied in &batch {
            let removed = self.mover.check_again(copied).and_then(|()| {
                for (old, new) in self.mover.renamed(copied) {
                    self.progress.bar.suspend(|| tell_conflict(&old, &self.target_path.join(new)));
                }
                self.mover.remove_source(copied)
            });
            match removed {
                Ok(()) => self.outcome.moved += self.tree.items[copied.item].names.len(),
                Err(error) => self.keep_source(copied, &error),
            }
        }
        // The last scan lists any that stays.
        folders
            .into_iter()
            .for_each(|(source, folder)| _ = self.tree.open(source, folder).map(|it| holding::empty(&it)));
    }

    /// For an item whose copy has been read back. If the error is the system's, the source's disk may be dying,
    /// and the copy is kept. Any other says that the copy is out of date.
    fn keep_source(&mut self, copied: &Copied, error: &io::Error) {
        self.mover.release_source(copied);
        match error.raw_os_error() {
            Some(_) => self
                .leave_item(copied.item, &io::Error::other(format!("it was copied, and cannot be removed: {error}"))),
            None => self.undo(copied, error),
        }
    }

    fn undo(&mut self, copied: &Copied, error: &io::Error) {
        self.mover.undo(copied);
        self.stayed.insert(copied.item);
        self.leave_item(copied.item, error);
    }
}
