//! Going through the files under a directory, a few at a time, while others change it.

use std::collections::VecDeque;

use nix::errno::Errno;

use super::files::Files;
use super::records::{Ino, Kind, Result};

const ENTRIES_AT_ONCE: usize = 256;

/// A file that is there throughout is met at least once, unless it or a directory above it is renamed.
pub struct Walk {
    /// The directories that are open, each with the cookie to go on after, and whether to go below it.
    directories: Vec<(Ino, u64, bool)>,
    files: VecDeque<(Option<Ino>, Ino)>,
}

impl Walk {
    /// Each root is a file or a directory.
    pub fn new(roots: &[Ino]) -> Walk {
        Walk { directories: roots.iter().rev().map(|&root| (root, 0, true)).collect(), files: VecDeque::new() }
    }

    /// Also meets the files that lie in these directories themselves.
    pub fn and_files_of(mut self, directories: impl Iterator<Item = Ino>) -> Walk {
        self.directories.extend(directories.map(|directory| (directory, 0, false)));
        self
    }

    pub fn is_over(&self) -> bool {
        self.directories.is_empty() && self.files.is_empty()
    }

    /// Takes a bounded step, which may or may not come to a file. One that is not a root comes with its directory.
    pub fn step(&mut self, files: &Files) -> Result<Option<(Option<Ino>, Ino)>> {
        if self.files.is_empty()
            && let Some((directory, after, is_deep)) = self.directories.pop()
        {
            match files.list(directory, after, ENTRIES_AT_ONCE) {
                Err(Errno::ENOTDIR) => self.files.push_back((None, directory)),
                Err(Errno::ESTALE) => {}
                listed => {
                    let listed = listed?;
                    self.directories.extend(listed.last().map(|last| (directory, last.cookie, is_deep)));
                    let entries = listed.iter().filter(|entry| !matches!(&entry.name[..], b"." | b".."));
                    let of_kind = |kind| entries.clone().filter(move |entry| entry.kind == kind).map(|entry| entry.ino);
                    self.files.extend(of_kind(Kind::File).map(|file| (Some(directory), file)));
                    self.directories
                        .extend(of_kind(Kind::Directory).rev().filter(|_| is_deep).map(|inner| (inner, 0, true)));
                }
            }
        }
        Ok(self.files.pop_front())
    }
}
