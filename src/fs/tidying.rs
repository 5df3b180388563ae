//! The record of what is still to be defragmented, by which that work outlives a mount.

use serde::{Deserialize, Serialize};

use super::scattered::FILES_MAX;
use super::{Fs, Ino, Note};

pub const ROOTS_MAX: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tidying {
    /// The files and directories that `defrag` was given, while that job runs.
    pub roots: Vec<Ino>,
    pub is_paused: bool,
    /// Files that writes have scattered.
    pub files: Vec<Ino>,
}

impl Fs {
    /// One that cannot be read counts as empty.
    pub fn load_tidying(&self) -> Tidying {
        let is_sane = |found: &Tidying| found.roots.len() <= ROOTS_MAX && found.files.len() <= FILES_MAX;
        self.note(Note::Tidying).filter(is_sane).unwrap_or_default()
    }

    /// It is durable with the next commit.
    pub fn save_tidying(&self, tidying: &Tidying) -> crate::error::Result<()> {
        self.save_note(Note::Tidying, Some(tidying).filter(|&tidying| *tidying != Tidying::default()))
    }
}
