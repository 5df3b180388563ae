//! The options that choose a code, for `init`, `recode` and `plan`.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::Result;
use nix::sys::statvfs::statvfs;

use super::say;
use crate::code::{Code, Requirements};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Preference {
    /// Rebuild a disk from a few others, where that is possible
    Repair,
    /// As much space as RAID6 or raidz3, and a rebuild reads as many disks as they do
    Space,
}

#[derive(Debug, clap::Args)]
pub struct CodeChoice {
    /// The code to use; see `blrcfs codes list`
    #[arg(long, value_name = "SPEC", conflicts_with_all = ["tolerate", "prefer"])]
    code: Option<String>,
    /// Survive this many lost disks, with local repair and as much space as that allows
    #[arg(long, value_name = "F")]
    tolerate: Option<usize>,
    /// What matters more; `blrcfs plan` shows both
    #[arg(long, value_name = "WHAT", ignore_case = true)]
    prefer: Option<Preference>,
}

pub fn requirements(tolerate: Option<usize>, prefer: Option<Preference>) -> Requirements {
    Requirements { tolerate, prefers_space: prefer == Some(Preference::Space) }
}

/// `--prefer space` falls back on a binary code where a vector code could not be checked.
pub fn warn_of_shortfall(prefer: Option<Preference>, [n, k, d]: [usize; 3]) {
    if prefer == Some(Preference::Space) && k + d <= n {
        say(&format!(
            "blrcfs: warning: only {k} of {n} disks will hold data, since the code with the most space has too many ways to lose {} to check; tolerate fewer for more space",
            d - 1
        ));
    }
}

impl CodeChoice {
    pub fn for_disks(&self, disk_bytes: &[u64]) -> Result<Code> {
        Ok(match &self.code {
            Some(spec) => Code::parse(spec)?,
            None => {
                let code = requirements(self.tolerate, self.prefer).choose(disk_bytes)?;
                warn_of_shortfall(self.prefer, [code.n(), code.k(), code.distance()]);
                code
            }
        })
    }
}

/// The size of each directory's filesystem, shared out where several are on one. What it holds now does
/// not count, since that may be about to move into the volume. If one cannot be measured they all count as
/// equal, and making the volume says what is wrong.
pub fn disk_sizes(dirs: &[PathBuf]) -> Vec<u64> {
    let measure = |dir: &PathBuf| {
        let about = statvfs(dir).ok()?;
        let blocks = about.blocks().saturating_sub(about.blocks_free().saturating_sub(about.blocks_available()));
        Some((dir.metadata().ok()?.dev(), blocks.saturating_mul(about.fragment_size())))
    };
    let Some(found) = dirs.iter().map(measure).collect::<Option<Vec<(u64, u64)>>>() else { return vec![0; dirs.len()] };
    let sharing = |device| found.iter().filter(|(other, _)| *other == device).count() as u64;
    found.iter().map(|&(device, bytes)| bytes / sharing(device)).collect()
}
