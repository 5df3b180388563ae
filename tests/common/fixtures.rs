//! The volumes in `tests/fixtures`, which `scripts/fixture.sh` made.

use std::process::Command;

use super::{Run, Scratch};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

impl Scratch {
    /// A copy of a fixture's disks, and the listing of its files.
    pub fn from_fixture(name: &str, disks: usize) -> (Scratch, String) {
        let volume = Scratch::new(disks);
        Command::new("tar").arg("-xzf").arg(format!("{FIXTURES}/{name}.tar.gz")).current_dir(&volume.home).exits(0);
        (volume, std::fs::read_to_string(format!("{FIXTURES}/{name}.txt")).unwrap())
    }

    /// Lists the mounted volume and its snapshots in the same way.
    pub fn list(&self) -> Command {
        let mut command = Command::new(format!("{FIXTURES}/list.sh"));
        command.arg(&self.mnt);
        command
    }
}

/// Shows the first difference rather than both listings.
#[track_caller]
pub fn assert_same_listing(found: &str, wanted: &str) {
    found.lines().zip(wanted.lines()).for_each(|(found, wanted)| assert_eq!(found, wanted));
    assert_eq!(found.len(), wanted.len(), "one listing is cut short");
}
