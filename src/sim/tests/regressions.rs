//! Each of these once failed.

use super::*;
use crate::sim::rig::{MIB, SECOND};
use crate::volume::Chore;

#[test]
fn a_power_cut_while_lost_shards_are_rewritten_leaves_no_hole_that_passes_for_data() {
    let rig = Rig::with_files("parity:n=3");
    let lose_and_rebuild = |rig: &mut Rig| {
        (rig.data_shards(0).iter()).for_each(|name| rig.machine.disk(0).delete(name));
        rig.settle();
    };
    for _ in 0..4 {
        at_every_cut(&rig, 1, lose_and_rebuild, |rig| {
            rig.mount();
            rig.settle();
            rig.assert_healthy();
            rig.assert_survives(&[1]);
        });
    }
}

#[test]
fn a_disk_that_returns_counts_only_once_it_has_the_newest_root() {
    let rig = Rig::with_files("mirror:n=2");
    rig.pull(&[1]);
    rig.put("missed", MIB);
    rig.plug(&[1]);
    rig.wait(SECOND, &[Chore::Probe, Chore::Greet]);
    while rig.status().tolerates == 0 {
        assert!(rig.volume().do_chore(Chore::Work));
    }
    rig.assert_survives(&[0]);
}
