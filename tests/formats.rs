//! Volumes that earlier releases wrote open whole. `scripts/fixture.sh` made each of them.

mod common;

use std::process::Command;

use common::{Run, Scratch, blrcfs};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

#[test]
fn a_volume_of_format_1_opens_whole_heals_and_takes_new_files() {
    let volume = Scratch::new(10);
    Command::new("tar").arg("-xzf").arg(format!("{FIXTURES}/format-1.tar.gz")).current_dir(&volume.home).exits(0);
    let wanted = String::from_utf8_lossy(&std::fs::read(format!("{FIXTURES}/format-1.txt")).unwrap()).into_owned();
    let list = || Command::new(format!("{FIXTURES}/list.sh")).arg(&volume.mnt).exits(0).out;

    volume.mount(&["-o", "ro"]);
    assert_eq!(list(), wanted);
    let states = [3, 4, 9].map(|disk| volume.status()["disks"][disk]["state"].clone());
    assert_eq!(states, ["online", "stale", "spare"]);
    volume.unmount();

    volume.mount(&[]);
    volume.verify_healed(&[]);
    volume.mount_with(blrcfs("mount").arg("-f").args(&volume.disks[1..]).arg(&volume.mnt));
    assert_eq!(list(), wanted);
    volume.keep("later", 1, 100_000);
    volume.unmount();
    volume.verify_without(&[0]);
}
