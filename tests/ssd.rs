//! SSDs on real mounts.

mod common;

use std::path::PathBuf;

use common::{MIB, Run, Scratch, blrcfs, wait_for};

const HOLD: &[&str] = &["-o", "ssd_hold=12h"];

/// Three hard disks with a film, and then the SSDs.
fn with_ssds(mut volume: Scratch, count: usize) -> Scratch {
    volume.start(&[], &[], 4);
    let add = |_| if volume.loops.is_empty() { volume.add_dir() } else { volume.add_loop(128) };
    let ssds: Vec<PathBuf> = (0..count).map(add).collect();
    volume.command("add").arg("--ssd").args(ssds).exits(0).says("ssd_hold");
    volume
}

#[test]
fn an_ssd_that_dies_costs_no_write_and_is_taken_back_replaced_and_removed() {
    let mut volume = with_ssds(Scratch::on_loops(3, 96), 1);
    assert_eq!(volume.status()["disks"][3]["ssd"], true);
    wait_for("the cache", || volume.status()["catalog_cached"] == true);
    volume.keep("before", 1, 5000);
    volume.loops[3].kill();
    volume.keep("during", 2, 5000);
    volume.wait_for_state("degraded");
    volume.command("status").exits(3).says("reconnect the SSD");
    volume.loops[3].unplug();
    volume.loops[3].plug();
    volume.wait_for_rest();
    volume.command("scrub").exits(0);
    let new = volume.add_loop(128);
    volume.command("replace").arg("3").arg(&new).exits(0);
    volume.disks.remove(3);
    wait_for("no note about the old SSD", || !volume.status()["notices"].to_string().contains("disk3"));
    volume.keep("after", 3, 5000);
    volume.crash();
    blrcfs("mount").args(&volume.disks[..3]).arg(&volume.mnt).exits(1).says("discard_ssd");
    volume.mount(&[]);
    volume.command("remove").arg(&new).exits(0);
    volume.disks.pop();
    volume.keep("without", 4, 5000);
    volume.crash();
    volume.mount(&[]);
    volume.verify();
    volume.wait_for_rest();
}

#[test]
fn held_changes_are_shown_outlive_a_crash_and_an_ssd_and_need_none_after_a_flush() {
    let volume = with_ssds(Scratch::new(3), 2);
    volume.remount(HOLD);
    volume.keep_until_held();
    assert!(volume.log().contains("they survive the loss of one SSD"));
    volume.keep("held", 1, 20 * MIB);
    volume.shell("ln held link; mkdir folder; mv link folder; sync .").exits(0);
    volume.command("status").exits(0).says("only on the SSDs");
    volume.command("status").arg("--prometheus").exits(0).says("held_bytes");
    volume.crash();
    volume.take_away(3);
    volume.mount(HOLD);
    volume.shell("test held -ef folder/link").exits(0);
    volume.command("flush").exits(0);
    assert_eq!(volume.status()["held_bytes"], 0);
    volume.unmount();
    volume.verify_without(&[0, 3, 4]);
}
