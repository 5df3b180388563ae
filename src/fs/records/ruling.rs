//! What the rules of folders add to an inode.
//!
//! A directory has its own rules, and a *scope*: what those and the rules above it mean for its entries. Every inode
//! counts its names by their scopes, so a change to a file finds its limits and its snapshots with no walk up the tree,
//! and a file may have names in any number of scopes. An inode that no rule touches stores none of this.

use serde::{Deserialize, Serialize};

use super::numbering::Ino;
use crate::rules::Compression;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ruling {
    /// How many of its names lie under `snapshots=off`.
    pub hidden_names: u32,
    pub directory: DirectoryRuling,
    pub file: FileRuling,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope {
    /// The directories that keep a total of what is in it, outermost first.
    pub totals: Vec<Ino>,
    pub is_hidden: bool,
    /// Zero for no compression.
    pub zstd_level: u8,
}

/// Its layout is among the inode's flags.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirectoryRuling {
    pub limit: Option<u64>,
    pub snapshots: Option<bool>,
    pub backup: Option<bool>,
    pub compression: Option<Compression>,
    /// How many directories below it have `snapshots=on`. A snapshot shows the way to those.
    pub exceptions_below: u32,
    pub scope: Scope,
    /// While its entries change over: their new scope, and the first cookie that still has the old.
    pub next: Option<(Scope, u64)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRuling {
    /// The totals that it counts in, each with how many of its names are under that. A file with no name keeps those
    /// that it had last, or was made under.
    pub totals: Vec<(Ino, u32)>,
    /// What it adds to each of them.
    pub counted_bytes: u64,
    /// How much of what it has reserved lies over its data, and so does not count twice.
    pub overlaid_bytes: u64,
    /// What it had when it lost its last name. That room is free at once, though a program may still have it open.
    pub forgiven_bytes: u64,
    /// How many of its names lie under compression, and the level of the newest.
    pub compressing_names: u32,
    pub zstd_level: u8,
    /// How much of it is in frames, and by how much those are smaller.
    pub compressed_bytes: u64,
    pub saved_bytes: u64,
}

impl DirectoryRuling {
    pub fn scope_of(&self, cookie: u64) -> &Scope {
        self.next.as_ref().filter(|(_, until)| cookie < *until).map_or(&self.scope, |(next, _)| next)
    }

    pub fn keeps_total(&self) -> bool {
        self.limit.is_some() || self.compression.is_some_and(|it| it != Compression::Off)
    }

    /// The scope that the directory `ino` should have, if its own name is in `outer`.
    pub fn scope_within(&self, ino: Ino, outer: &Scope) -> Scope {
        Scope {
            totals: outer.totals.iter().copied().chain(self.keeps_total().then_some(ino)).collect(),
            is_hidden: self.snapshots.map_or(outer.is_hidden, |is_on| !is_on),
            zstd_level: self.compression.map_or(outer.zstd_level, Compression::zstd_level),
        }
    }

    /// With itself.
    pub fn exceptions(&self) -> u32 {
        self.exceptions_below.saturating_add(u32::from(self.snapshots == Some(true)))
    }

    /// Whether a snapshot shows none of its entries.
    pub fn is_sealed(&self) -> bool {
        self.scope.is_hidden && self.exceptions_below == 0
    }
}

impl FileRuling {
    /// Counts `step` more names in this scope.
    pub fn count_names(&mut self, scope: &Scope, step: i32) {
        for &total in &scope.totals {
            match self.totals.iter_mut().find(|(other, _)| *other == total) {
                Some((_, names)) => *names = names.saturating_add_signed(step),
                None => self.totals.push((total, step.max(0) as u32)),
            }
        }
        if scope.zstd_level > 0 {
            self.compressing_names = self.compressing_names.saturating_add_signed(step);
            self.zstd_level = if step < 0 { self.zstd_level } else { scope.zstd_level };
        }
    }
}
