//! What is still to be defragmented, which outlives a mount in a note of the catalog.

use serde::{Deserialize, Serialize};

use crate::error::{Result, refuse};
use crate::fs::{Fs, Ino, Note, SCATTERED_FILES_MAX};
use crate::locks::Mutex;
use crate::status::JobKind;
use crate::store::Store;

const ROOTS_MAX: usize = 64;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Saved {
    roots: Vec<Ino>,
    is_paused: bool,
    /// Files that writes have scattered.
    files: Vec<Ino>,
}

pub struct DefragQueue {
    /// The files and directories that `defrag` was given, while that job runs.
    roots: Mutex<Vec<Ino>>,
    saved: Mutex<Saved>,
}

impl DefragQueue {
    /// Takes up what the last mount left. A note that cannot be read counts as empty.
    pub fn load(store: &Store, fs: &Fs) -> DefragQueue {
        let is_sane = |found: &Saved| found.roots.len() <= ROOTS_MAX && found.files.len() <= SCATTERED_FILES_MAX;
        let saved = fs.files.note(Note::Defrag).filter(is_sane).unwrap_or_default();
        saved.files.iter().for_each(|&ino| fs.defragmenter.scattered().restore(ino));
        if saved.is_paused && !saved.roots.is_empty() {
            store.jobs().change(|jobs| jobs.paused.insert(JobKind::Defrag));
        }
        DefragQueue { roots: Mutex::new(saved.roots.clone()), saved: Mutex::new(saved) }
    }

    /// It is durable with the next commit. The caller holds the lock for commands.
    pub fn save(&self, store: &Store, fs: &Fs) -> Result<()> {
        let files = if store.options().auto_defrag { fs.defragmenter.scattered().list() } else { Vec::new() };
        let roots = self.roots();
        let is_paused = !roots.is_empty() && store.jobs().get().paused.contains(&JobKind::Defrag);
        let wanted = Saved { roots, is_paused, files };
        if wanted != *self.saved.lock() {
            fs.files.save_note(Note::Defrag, Some(&wanted).filter(|&it| *it != Saved::default()))?;
            *self.saved.lock() = wanted;
        }
        Ok(())
    }

    pub fn roots(&self) -> Vec<Ino> {
        self.roots.lock().clone()
    }

    pub fn add(&self, root: Ino) -> Result<()> {
        let mut roots = self.roots.lock();
        if roots.len() == ROOTS_MAX && !roots.contains(&root) {
            refuse!("{ROOTS_MAX} paths are being defragmented already; wait, or name a directory above them");
        }
        roots.retain(|&other| other != root);
        roots.push(root);
        Ok(())
    }

    pub fn clear(&self) {
        self.roots.lock().clear();
    }
}
