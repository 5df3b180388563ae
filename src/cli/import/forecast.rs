//! Saying beforehand what an import will do.

use std::collections::BTreeMap;
use std::path::PathBuf;

use itertools::Itertools;

use super::hard_links;
use super::plan::Plan;
use super::scan::Findings;
use super::survey::Survey;
use super::symlinks::Symlinks;
use super::tree::Tree;
use crate::cli::lease;
use crate::cli::output::count;
use crate::text::escape_path;
use crate::units::{format_bytes, format_duration};

pub fn leaving(findings: &Findings) -> impl Iterator<Item = String> {
    findings.excluded.iter().map(|(path, why)| format!("Leaving {}: {why}", escape_path(path)))
}

pub struct Forecast<'a> {
    pub tree: &'a Tree,
    pub findings: &'a Findings,
    pub survey: &'a Survey,
    pub symlinks: &'a Symlinks,
    pub plan: &'a Plan,
}

impl Forecast<'_> {
    /// A dry run also lists what a real one says as it happens, or only counts.
    pub fn lines(&self, is_dry: bool) -> Vec<String> {
        let mut lines = if is_dry { self.details() } else { Vec::new() };
        lines.extend(self.symlinks.broken.iter().cloned());
        lines.extend(self.notes(is_dry).into_iter().map(|note| format!("Note: {note}")));
        let files = count(self.tree.items.iter().map(|item| item.names.len()).sum(), "file");
        let (plan, verb) = (self.plan, if files == "1 file" { "is" } else { "are" });
        lines.push(format!("There {verb} {files} to move, with {}.", format_bytes(plan.bytes)));
        let saved = self.survey.sharing.saved_bytes;
        if saved > 0 {
            lines.push(format!("Another {} is shared with that, and stays shared.", format_bytes(saved)));
        }
        if plan.bytes_over == 0 {
            let (free, time) = (format_bytes(plan.free_afterwards), format_duration(plan.time));
            lines.push(format!("It will fit, with about {free} to spare, and should take about {time} on hard disks."));
            let warning = "At one point there will be little to spare, so it may yet stop for lack of space.";
            lines.extend(plan.is_tight.then(|| warning.into()));
        }
        lines
    }

    fn item_path(&self, item: usize) -> String {
        self.tree.shown(&self.tree.items[item])
    }

    /// The links whose text is certain to change.
    fn mended(&self) -> Vec<usize> {
        let mended = self.symlinks.destinations.iter().filter(|(_, destination)| destination.unmended.is_none());
        mended.map(|(&link, _)| link).sorted_unstable().collect()
    }

    fn details(&self) -> Vec<String> {
        let mut lines = Vec::from_iter(leaving(self.findings));
        for (path, may_be_same) in &self.findings.conflicts {
            let (alike, unless) = if *may_be_same { ("name and size", " if they differ") } else { ("name", "") };
            lines.push(format!("Conflict: {} has the {alike} of another; both are kept{unless}", escape_path(path)));
        }
        lines.extend(hard_links::cut(self.tree).map(|item| {
            let outside = count((item.links - item.names.len() as u64) as usize, "name");
            format!("Hard link: {} has {outside} outside the sources", self.tree.shown(item))
        }));
        for link in self.mended() {
            lines.push(format!("Link: {} will be mended to lead into the volume", self.item_path(link)));
        }
        lines
    }

    fn notes(&self, is_dry: bool) -> Vec<String> {
        let mut notes = Vec::from_iter(self.findings.overruled.iter().map(|path| {
            format!("{} joins a directory with another owner, mode or attributes, which are kept", escape_path(path))
        }));
        for (index, source) in self.tree.sources.iter().enumerate() {
            let name = escape_path(&source.path);
            if let Some(&bytes) = self.survey.sharing.pinned_bytes.get(&index) {
                notes.push(format!(
                    "{} in {name} frees no space, since snapshots or files outside the sources share it; delete those, or import them in the same run",
                    format_bytes(bytes)
                ));
            }
            if source.filesystem.has_opaque_snapshots() {
                notes.push(format!(
                    "{name} has snapshots, so this does not count on its files freeing any space; destroy them first"
                ));
            }
            if lease::is_networked(&source.root) {
                notes
                    .push(format!("stop other machines from writing to {name}, since their open files cannot be seen"));
            }
        }
        if self.survey.sharing.has_compressed_files {
            notes.push("some files are compressed, and will free less space than this counts on".into());
        }
        let (mended, staying) = (self.mended().len(), self.staying().len());
        if !is_dry && mended > 0 {
            notes.push(format!("{} will be mended to lead into the volume", count(mended, "symbolic link")));
        }
        if !is_dry && staying > 0 {
            notes.push(format!("{} cannot be moved as things are; --dry-run says why", count(staying, "entry")));
        }
        notes
    }

    /// What the move would leave behind, apart from what it never takes, each with why.
    pub fn staying(&self) -> Vec<(PathBuf, String)> {
        let Forecast { tree, survey, plan, .. } = *self;
        let over = plan.order.iter().rev().take(plan.items_over);
        let mut items =
            BTreeMap::from_iter(over.map(|&item| (item, "the volume would have no space for it".to_owned())));
        items.extend(survey.stuck_items.iter().map(|it| (it.item, it.why.clone())));
        // One that can be copied but not removed holds up only the file that it links to.
        let mut has_no_copy = vec![false; tree.items.len()];
        survey.stuck_items.iter().for_each(|it| has_no_copy[it.item] = !it.can_be_copied);
        for &index in &plan.order {
            let mut earlier = tree.items[index].after.iter().chain(&tree.ties(index).leads_to);
            if let Some(&other) = earlier.find(|&&other| other != index && has_no_copy[other]) {
                has_no_copy[index] = true;
                items.entry(index).or_insert_with(|| format!("{} must move first", self.item_path(other)));
            }
        }
        for &index in plan.order.iter().rev() {
            let ties = tree.ties(index);
            let sharers = ties.lenders.iter().chain(&ties.borrowers).filter(|&&other| has_no_copy[other]);
            let needing = sharers.chain(ties.links.iter().filter(|link| items.contains_key(link))).next();
            if let Some(&other) = needing {
                items.entry(index).or_insert_with(|| kept_for(&self.item_path(other)));
            }
        }
        let folders = survey.stuck_folders.iter().map(|(folder, why)| (tree.first_path(*folder), why.clone()));
        let names =
            items.iter().flat_map(|(&item, why)| tree.items[item].names.iter().map(|it| (tree.path(it), why.clone())));
        self.findings.unreadable.iter().cloned().chain(folders).chain(names).collect()
    }
}

pub fn kept_for(other: &str) -> String {
    format!("it is kept beside its copy until {other} has moved, which links to it or shares its data")
}
