//! `destroy` takes one volume's files, and only when told its id.

mod common;

use common::{Run, Scratch, blrcfs};

fn destroy(volume: &Scratch, id: &str) -> std::process::Command {
    let mut command = blrcfs("destroy");
    command.args(["--id", id]).args(&volume.disks);
    command
}

#[test]
fn it_is_refused_while_mounted_unconfirmed_or_given_two_volumes() {
    let (volume, other) = (Scratch::mounted(3), Scratch::new(2));
    other.init(&[]);
    volume.write("file", b"kept");
    let id = volume.status()["volume"].as_str().unwrap().to_owned();
    destroy(&volume, &id).exits(1).says("mounted");
    volume.unmount();
    destroy(&volume, "0123").exits(1).says("nothing was removed");
    blrcfs("destroy").args(&volume.disks).exits(1).says("holds 4 B of files").says("no id was typed");
    destroy(&volume, &id).args(&other.disks).exits(1);
    volume.mount(&[]);
    other.mount(&[]);
    volume.expect("file", b"kept");
}

#[test]
fn it_leaves_other_files_and_the_directories_can_be_used_again() {
    let volume = Scratch::mounted(3);
    volume.write("file", &[7; 300_000]);
    let id = volume.status()["volume"].as_str().unwrap().to_uppercase();
    volume.unmount();
    volume.shell("cd; echo mine >disk1/notes").exits(0);
    destroy(&volume, &format!(" {id}\r")).exits(0);
    assert_eq!(volume.shell("cd; find disk? -mindepth 1; rm disk1/notes").exits(0).out, "disk1/notes\n");
    volume.init(&[]);
}

#[test]
fn data_that_stays_is_named_and_can_be_removed_later() {
    let volume = Scratch::on_loops(3, 64);
    volume.init(&[]);
    volume.mount(&[]);
    let id = volume.status()["volume"].as_str().unwrap().to_owned();
    volume.unmount();
    volume.shell("cd; chattr +i disk1/shards").exits(0);
    destroy(&volume, &id).exits(1).says("disk1 could not be wiped");
    volume.shell("cd; chattr -i disk1/shards").exits(0);
    destroy(&volume, &id).exits(0);
    assert_eq!(volume.shell("cd; find disk? -type f").exits(0).out, "");
}
