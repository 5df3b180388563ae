//! What the filesystems beneath a volume say of themselves.

mod common;

use std::process::Command;

use common::*;

#[test]
fn an_idle_disk_that_ext4_has_turned_read_only_is_set_aside() {
    let volume = Scratch::on_loops(3, 64);
    volume.start(&[], &[], 1);
    // A mount that has nothing to save leaves no write that could meet the error.
    volume.unmount();
    volume.mount(&[]);
    volume.loops[1].turn_read_only();
    volume.wait_for_disk(1, &["failed"]);
    volume.command("status").exits(3).says("Read-only");
    volume.verify();
}

/// A volume on XFS whose first disk gets another device number, as it might at a reboot.
fn renumbered_after(change: impl FnOnce(&Scratch)) -> Scratch {
    let mut volume = Scratch::new(0);
    for _ in 0..3 {
        volume.add_loop_with(320, "xfs");
    }
    volume.start(&[], &[], 1);
    volume.unmount();
    change(&volume);
    let first = &mut volume.loops[0];
    first.unplug();
    // The old device stays attached meanwhile, so that the new one has another number.
    let device = Command::new("losetup").args(["--find", "--show"]).arg(&first.image).exits(0).out;
    let old = std::mem::replace(&mut first.device, device.trim().into());
    Command::new("losetup").args(["-d", &old]).exits(0);
    first.plug();
    volume.mount(&[]);
    volume
}

#[test]
fn a_wiped_xfs_disk_is_known_under_another_device_number() {
    let volume = renumbered_after(|volume| {
        Command::new("find").arg(&volume.disks[0]).args(["-mindepth", "1", "-delete"]).exits(0);
    });
    wait_for("the rebuild", || volume.log().contains("was wiped"));
    volume.verify_healed(&[1]);
}

#[test]
fn a_new_xfs_filesystem_is_not_taken_for_the_old_one() {
    let volume = renumbered_after(|volume| {
        volume.loops[0].unplug();
        volume.loops[0].format();
        volume.loops[0].plug();
    });
    volume.keep("meanwhile", 20, MIB);
    volume.wait_for_notice("disk0 is empty");
    volume.unmount();
    assert!(files_under(&volume.disks[0]).is_empty());
}
