//! An import from its first directory to its last, with its progress.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::fs::{self, AtFlags};

use super::batch::{Copied, Transfer};
use super::folders::Folders;
use super::forecast::kept_for;
use super::holding;
use super::plan::{Plan, plan};
use super::sharing::Sharing;
use super::space::SpaceModel;
use super::symlinks::Symlinks;
use super::tree::Tree;
use super::wait::VolumeWatch;
use crate::cli::node::Node;
use crate::cli::output::print;
use crate::cli::say;
use crate::text::escape_path;
use crate::units::{format_bytes, format_duration};

const BATCH_BYTES_MAX: u64 = 1 << 30;
const STRETCH_BYTES_MIN: u64 = 1 << 20;
const BATCH_ITEMS_MAX: usize = 4096;
/// A source that stays for another's sake is given up for its space only if it frees this much.
const WORTH_FREEING_BYTES: u64 = 1 << 20;
/// ZFS frees the space of removed files in the background, in steps of five seconds.
const ZFS_FREES_WITHIN: Duration = Duration::from_secs(12);
/// How often progress is told where there is no terminal.
const TELL_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct ImportOutcome {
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

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Untried,
    /// For space, or for another item.
    Waiting,
    Failed,
    Copied,
    /// Its copy is durable, and has been read back.
    Verified,
    Removed,
}

struct Importer<'a> {
    tree: &'a Tree,
    target: &'a Node,
    watch: &'a VolumeWatch<'a>,
    transfer: Transfer<'a>,
    progress: Progress,
    stages: Vec<Stage>,
    batch: Vec<Copied>,
    /// What the batch may still take.
    budget: u64,
    /// Verified items whose sources stay for the sake of others.
    kept: Vec<Copied>,
    outcome: ImportOutcome,
}

/// It is said at once, since a later run could not know of it.
fn tell_conflict(old: &Path, new: &Path) {
    let _ = print(&[format!("Conflict: {} is now {}", escape_path(old), escape_path(new))]);
}

pub fn run(
    tree: &Tree,
    mut folders: Folders,
    sharing: Sharing,
    symlinks: &Symlinks,
    plan: Plan,
    watch: &VolumeWatch,
) -> Result<ImportOutcome> {
    let mut outcome = ImportOutcome::default();
    let mut made = Vec::new();
    for folder in 0..tree.folders.len() {
        let make = || {
            let is_renamed = folder > 0 && folders.make(folder)?;
            if tree.folders[folder].is_placeholder {
                folders.adopt(folder)?;
            }
            io::Result::Ok(is_renamed)
        };
        match watch.retrying(make)? {
            Ok(is_renamed) => {
                if is_renamed {
                    tell_conflict(&tree.first_path(folder), &folders.top_path.join(folders.path(folder)));
                }
                made.push(folder);
            }
            Err(error) => outcome.left.push((tree.first_path(folder), error.to_string())),
        }
    }
    let mut importer = Importer {
        tree,
        target: folders.top,
        watch,
        transfer: Transfer::new(tree, &folders, sharing, symlinks)?,
        progress: Progress::new(plan.bytes)?,
        stages: vec![Stage::Untried; tree.items.len()],
        batch: Vec::new(),
        budget: 0,
        kept: Vec::new(),
        outcome,
    };
    importer.move_all(plan.order)?;
    let mut finished = Vec::new();
    for folder in made {
        match watch.retrying(|| folders.finish(folder))? {
            Ok(()) if folder > 0 => finished.push(folder),
            Ok(()) => {}
            Err(error) => importer.outcome.left.push((tree.first_path(folder), error.to_string())),
        }
    }
    watch.commit()?;
    for folder in finished.into_iter().rev().map(|folder| &tree.folders[folder]) {
        // One that still holds something stays.
        let parents = folder.sources.iter().filter_map(|&source| tree.open(source, folder.parent).ok());
        parents.for_each(|parent| _ = fs::unlinkat(&parent.fd, &folder.name, AtFlags::REMOVEDIR));
    }
    Ok(importer.outcome)
}

impl Importer<'_> {
    fn leave_item(&mut self, index: usize, why: impl ToString) {
        for name in &self.tree.items[index].names {
            self.outcome.left.push((self.tree.path(name), why.to_string()));
        }
    }

    /// Files that find no space wait for those after them to make some.
    fn move_all(&mut self, mut order: Vec<usize>) -> Result<()> {
        self.end_batch()?;
        loop {
            let (tried, waiting) = (order.len(), self.try_each(order)?);
            if waiting.is_empty() || waiting.len() == tried && !self.make_space()? {
                let kept = std::mem::take(&mut self.kept).into_iter().map(|copied| copied.item);
                for index in waiting.into_iter().chain(kept) {
                    self.leave_item(index, self.why_left(index));
                }
                return Ok(());
            }
            waiting.iter().for_each(|&index| self.stages[index] = Stage::Untried);
            order = self.plan(waiting)?;
        }
    }

    fn why_left(&self, index: usize) -> String {
        let name = |other: usize| self.tree.shown(&self.tree.items[other]);
        match (self.stages[index], self.awaited(index), self.needed_by(index)) {
            (Stage::Verified, _, Some(other)) => kept_for(&name(other)),
            (_, Some(other), _) => format!("{} must move first", name(other)),
            _ => "the volume has no space for it, or for its attributes".into(),
        }
    }

    /// The last resort when nothing fits. Returns whether it is worth trying again.
    fn make_space(&mut self) -> Result<bool> {
        let before = self.free_bytes();
        // The copies still lend their data for as long as this run lasts.
        let may_go = |copied: &mut Copied| {
            self.tree.items[copied.item].frees >= WORTH_FREEING_BYTES && self.tree.ties(copied.item).links.is_empty()
        };
        let lacks_space = |index| self.stages[index] == Stage::Waiting && self.awaited(index).is_none();
        if !(0..self.stages.len()).any(lacks_space) {
            return Ok(false);
        }
        let batch = Vec::from_iter(self.kept.extract_if(.., may_go));
        if !batch.is_empty() {
            self.remove_sources(batch)?;
        } else if self.tree.sources.iter().any(|source| source.filesystem.is_zfs()) {
            std::thread::sleep(ZFS_FREES_WITHIN);
        }
        self.end_batch()?;
        Ok(self.free_bytes() >= before.saturating_add(WORTH_FREEING_BYTES / 2))
    }

    fn plan(&self, items: Vec<usize>) -> Result<Vec<usize>> {
        Ok(plan(self.tree, SpaceModel::of(&self.watch.status()?), items).order)
    }

    /// Returns those that have to wait. The model of the space drifts, so the order is planned anew each time
    /// that half as much as is free has moved.
    fn try_each(&mut self, mut left: Vec<usize>) -> Result<Vec<usize>> {
        let mut waiting = Vec::new();
        while !left.is_empty() {
            let (mut stretch, mut order) = ((self.free_bytes() / 2).max(STRETCH_BYTES_MIN), left.into_iter());
            while stretch > 0
                && let Some(index) = order.next()
            {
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

    /// An item that must have a copy first: one with a better claim to a name, one whose data this would otherwise
    /// store again, or the one that this links to.
    fn awaited(&self, index: usize) -> Option<usize> {
        let (ties, stage) = (self.tree.ties(index), |other: &&usize| self.stages[**other]);
        let rivals = self.tree.items[index].after.iter().filter(|&&other| other != index);
        let rivals = rivals.filter(|other| matches!(stage(other), Stage::Waiting | Stage::Failed));
        let lenders = ties.lenders.iter().filter(|other| stage(other) == Stage::Waiting);
        rivals.chain(lenders).chain(ties.leads_to.iter().filter(|other| stage(other) < Stage::Copied)).next().copied()
    }

    /// An item that a later run could not move rightly without this one's source.
    fn needed_by(&self, index: usize) -> Option<usize> {
        let ties = self.tree.ties(index);
        let sharers = ties.lenders.iter().chain(&ties.borrowers).filter(|&&other| self.stages[other] < Stage::Verified);
        sharers.chain(ties.links.iter().filter(|&&link| self.stages[link] < Stage::Removed)).next().copied()
    }

    /// Returns false if it has to wait.
    fn add(&mut self, index: usize) -> Result<bool> {
        self.stages[index] = Stage::Waiting;
        if self.awaited(index).is_some() {
            return Ok(false);
        }
        let bytes = self.tree.items[index].bytes;
        if bytes > self.budget && !self.batch.is_empty() || self.batch.len() >= BATCH_ITEMS_MAX {
            self.end_batch()?;
        }
        let (began, mut is_tried) = (self.progress.bar.position(), false);
        let copied = self.watch.retrying(|| {
            self.progress.bar.set_position(began);
            // A copy that fails for lack of space would only take more of it, until that is cleaned.
            if self.batch.is_empty() && bytes > self.free_bytes() {
                return Err(io::ErrorKind::StorageFull.into());
            }
            is_tried = true;
            self.transfer.copy(index, &|bytes| self.progress.add(bytes))
        });
        match copied? {
            Ok(copied) => {
                self.batch.push(copied);
                self.stages[index] = Stage::Copied;
                self.budget = self.budget.saturating_sub(bytes);
            }
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                self.progress.bar.set_position(began);
                return if is_tried { self.end_batch().map(|()| false) } else { Ok(false) };
            }
            Err(error) => {
                // If the volume has gone, every other file would fail as well.
                if error.kind() == io::ErrorKind::NotConnected {
                    self.watch.commit()?;
                }
                self.stages[index] = Stage::Failed;
                self.leave_item(index, &error);
            }
        }
        self.progress.bar.set_position(began + bytes);
        Ok(true)
    }

    fn end_batch(&mut self) -> Result<()> {
        if !self.batch.is_empty() {
            self.watch.commit()?;
            for copied in std::mem::take(&mut self.batch) {
                match self.watch.retrying(|| self.transfer.verify(&copied))? {
                    Ok(()) => {
                        self.stages[copied.item] = Stage::Verified;
                        self.kept.push(copied);
                    }
                    Err(error) => self.undo(&copied, &error),
                }
            }
        }
        // Removing a link may free the file that it leads to.
        loop {
            let (ready, kept): (Vec<_>, _) =
                std::mem::take(&mut self.kept).into_iter().partition(|copied| self.needed_by(copied.item).is_none());
            self.kept = kept;
            if ready.is_empty() {
                break;
            }
            self.remove_sources(ready)?;
        }
        self.watch.commit()?;
        self.budget = (self.free_bytes() / 2).min(BATCH_BYTES_MAX);
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        fs::fstatvfs(&self.target.fd).map_or(0, |about| about.f_bavail.saturating_mul(about.f_frsize))
    }

    fn remove_sources(&mut self, mut batch: Vec<Copied>) -> Result<()> {
        // Reading back may be what shows that a disk has gone.
        self.watch.wait()?;
        let names = batch.iter().flat_map(|copied| &self.tree.items[copied.item].names);
        let folders = BTreeSet::from_iter(names.map(|name| (name.source, name.folder)));
        batch.retain_mut(|copied| {
            let held = self.transfer.hold_source(copied);
            if let Err(error) = &held {
                self.keep_source(copied, error);
            }
            held.is_ok()
        });
        self.transfer.forget_writers();
        for copied in &batch {
            let removed = self.transfer.check_again(copied).and_then(|()| {
                for (old, new) in self.transfer.renamed(copied) {
                    self.progress.bar.suspend(|| tell_conflict(&old, &new));
                }
                self.transfer.remove_source(copied)
            });
            match removed {
                Ok(()) => {
                    self.stages[copied.item] = Stage::Removed;
                    self.outcome.moved += self.tree.items[copied.item].names.len();
                }
                Err(error) => self.keep_source(copied, &error),
            }
        }
        // The last scan lists any that stays.
        for (source, folder) in folders {
            let _ = self.tree.open(source, folder).and_then(|directory| holding::empty(&directory));
        }
        // Some filesystems count the space as free only once they have saved its freeing.
        self.tree.sources.iter().for_each(|source| _ = source.root.read().map(fs::syncfs));
        Ok(())
    }

    /// For an item whose copy has been read back. If the error is the system's, the source's disk may be dying,
    /// and the copy is kept. Any other says that the copy is out of date.
    fn keep_source(&mut self, copied: &Copied, error: &io::Error) {
        self.transfer.release_source(copied);
        match error.raw_os_error() {
            Some(_) => self.leave_item(copied.item, format!("it was copied, and cannot be removed: {error}")),
            None => self.undo(copied, error),
        }
    }

    fn undo(&mut self, copied: &Copied, error: &io::Error) {
        self.transfer.undo(copied);
        self.stages[copied.item] = Stage::Failed;
        self.leave_item(copied.item, error);
    }
}
