//! What an import never takes.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::filesystem::Filesystem;
use crate::cli::node::Node;
use crate::disk::names;
use crate::status::Status;
use crate::{mountinfo, text};

const SNAPRAID_CONFIG: &str = "/etc/snapraid.conf";
const CONFIG_BYTES_MAX: usize = 1 << 20;
const CONTENT_MAGIC: &[u8; 7] = b"SNAPCNT";

#[derive(Clone, Default)]
pub struct Exclusions {
    /// Unless there are none, only these paths from the top of each source are taken.
    pub only: Vec<PathBuf>,
    /// Each by its device and inode.
    members: HashSet<(u64, u64)>,
    snapraid: HashSet<(u64, u64)>,
    swap: HashSet<(u64, u64)>,
    /// Those of SnapRAID's parity files that exist.
    pub parity: Vec<PathBuf>,
}

/// The parity and content files that a SnapRAID configuration names, or only the former.
pub fn snapraid_files(config: &str, with_content: bool) -> Vec<String> {
    let files_of = |line: &str| {
        let (key, value) = line.trim().split_once(char::is_whitespace)?;
        match key.to_lowercase() {
            key if key == "content" && with_content => {
                Some(["", ".tmp", ".lock"].map(|end| format!("{}{end}", value.trim())).to_vec())
            }
            key if is_parity(key.as_bytes()) => Some(value.split(',').map(|path| path.trim().to_owned()).collect()),
            _ => None,
        }
    };
    config.lines().filter_map(files_of).flatten().collect()
}

/// `parity`, `2-parity`, `z-parity` and the like.
fn is_parity(word: &[u8]) -> bool {
    matches!(word.strip_suffix(b"parity"), Some([] | [_, b'-']))
}

fn id_of(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|about| (about.dev(), about.ino()))
}

pub fn is_member(directory: &Node) -> bool {
    directory.has(names::SHARDS)
        && directory.has(names::ROOTS)
        && (directory.has(names::LABEL) || directory.has(names::JOURNAL))
}

impl Exclusions {
    pub fn new(only: Vec<PathBuf>, status: &Status, snapraid_config: Option<&Path>) -> Result<Exclusions> {
        let swaps = std::fs::read("/proc/swaps").unwrap_or_default();
        let paths = swaps.split(|&byte| byte == b'\n').filter_map(|line| line.split(u8::is_ascii_whitespace).next());
        let swap = paths.filter(|path| path.starts_with(b"/")).filter_map(|path| id_of(&mountinfo::unescape(path)));
        let mut exclusions = Exclusions { only, swap: swap.collect(), ..Exclusions::default() };
        for member in status.disks.iter().map(|disk| text::unescape_path(&disk.path)) {
            exclusions.members.extend(id_of(&member));
            // A link or a bind mount may have put its shards elsewhere.
            exclusions.members.extend(id_of(&member.join(names::SHARDS)));
        }
        let usual = Some(Path::new(SNAPRAID_CONFIG)).filter(|path| path.exists());
        if let Some(path) = snapraid_config.or(usual) {
            exclusions.add_snapraid_config(path)?;
        }
        Ok(exclusions)
    }

    /// The same, with all that is beside the chosen paths.
    pub fn widened(&self) -> Exclusions {
        Exclusions { only: Vec::new(), ..self.clone() }
    }

    /// Whether all of this path, from the top of a source, is chosen.
    pub fn takes(&self, path: &Path) -> bool {
        self.only.is_empty() || self.only.iter().any(|only| path.starts_with(only))
    }

    fn add_snapraid_config(&mut self, path: &Path) -> Result<()> {
        let config = text::read(path, CONFIG_BYTES_MAX)?;
        let files = snapraid_files(&config, true);
        ensure!(
            !files.is_empty(),
            "{} names no parity or content file; give SnapRAID's configuration",
            text::escape_path(path)
        );
        self.parity = snapraid_files(&config, false).into_iter().map(PathBuf::from).filter(|it| it.exists()).collect();
        self.snapraid.extend(files.iter().filter_map(|file| id_of(file.as_ref())));
        Ok(())
    }

    /// Why the entry at this path from the top of its source stays, if it does.
    pub fn reason(&self, path: &Path, node: &Node, filesystem: &Filesystem) -> Option<&'static str> {
        let (id, name, is_at_top) = ((node.about.dev(), node.about.ino()), path.file_name()?, path.iter().count() == 1);
        let is_its_own = is_at_top && name.to_str().is_some_and(|name| filesystem.owns(name));
        if node.about.is_dir() && name == "lost+found" || is_its_own {
            Some("it belongs to the disk's filesystem")
        } else if self.swap.contains(&id) {
            Some("it is in use as swap")
        } else if node.about.is_dir() && (self.members.contains(&id) || is_member(node)) {
            Some("it is a disk of a blrcfs volume")
        } else if node.about.is_file() && (self.snapraid.contains(&id) || looks_like_snapraid(name, node, is_at_top)) {
            Some("it belongs to SnapRAID")
        } else if self.takes(path) || node.about.is_dir() && self.only.iter().any(|only| only.starts_with(path)) {
            None
        } else {
            Some("--only does not name it")
        }
    }
}

fn looks_like_snapraid(name: &OsStr, file: &Node, is_at_top: bool) -> bool {
    let name = name.as_bytes().to_ascii_lowercase();
    let mut words = Vec::from_iter(name.split(|&byte| byte == b'.').filter(|word| !word.is_empty()));
    // A lock, a copy under way, or one part of a split parity.
    words.pop_if(|last| matches!(*last, b"lock" | b"tmp") || last.iter().all(u8::is_ascii_digit));
    let is_named = words.first().is_some_and(|first| first.starts_with(b"snapraid"));
    let has_magic = || {
        let mut start = [0; CONTENT_MAGIC.len()];
        file.read().and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == *CONTENT_MAGIC
    };
    match words.last() {
        Some(&b"content") => is_named || has_magic(),
        Some(last) => is_parity(last) && (is_named || is_at_top),
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapraid_configuration_gives_its_parity_and_content_files() {
        let config =
            "# parity /no\n  Parity\t/a/p one , /b/p\n2-parity /c/p \ncontent /d/c\ndata d1 /e\nexclude parity";
        assert_eq!(snapraid_files(config, true), ["/a/p one", "/b/p", "/c/p", "/d/c", "/d/c.tmp", "/d/c.lock"]);
    }
}
