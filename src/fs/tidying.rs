//! The record of what is still to be defragmented, by which that work outlives a mount.
//!
//! It is only a list of places to look. Releases that do not know it leave it alone, and it does no harm
//! when it is out of date.

use serde::{Deserialize, Serialize};

use super::records::{self, TIDYING};
use super::scattered::FILES_MAX;
use super::{Fs, Ino};
use crate::catalog::{Need, Tables};
use crate::disk::record;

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
        let stored = self.catalog.view(|view| view.get(TIDYING)).ok().flatten();
        let is_sane = |found: &Tidying| found.roots.len() <= ROOTS_MAX && found.files.len() <= FILES_MAX;
        stored.and_then(|bytes| record::decode(&bytes)).filter(is_sane).unwrap_or_default()
    }

    /// It is durable with the next commit.
    pub fn save_tidying(&self, tidying: &Tidying) -> crate::error::Result<()> {
        self.catalog.change(Need::Housekeeping, |txn| {
            match *tidying == Tidying::default() {
                true => txn.delete(TIDYING),
                false => txn.put(TIDYING, records::encode(tidying)),
            }
            Ok(())
        })
    }
}
