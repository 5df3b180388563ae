//! Volumes that earlier releases wrote open whole. `scripts/fixture.sh` made each of them.

mod common;

use std::process::Command;

use common::{Run, Scratch, blrcfs};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

#[test]
fn a_volume_of_format_1_opens_whole_heals_takes_new_files_and_keeps_its_format() {
    check_fixture(1);
}

#[test]
fn a_volume_of_format_2_does_too() {
    check_fixture(2);
}

fn check_fixture(format: u32) {
    let (volume, fixture) = (Scratch::new(10), format!("{FIXTURES}/format-{format}"));
    Command::new("tar").arg("-xzf").arg(format!("{fixture}.tar.gz")).current_dir(&volume.home).exits(0);
    let wanted = String::from_utf8_lossy(&std::fs::read(format!("{fixture}.txt")).unwrap()).into_owned();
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
    assert_eq!(volume.status()["format"], format);
    volume.unmount();
    volume.verify_without(&[0]);
}
