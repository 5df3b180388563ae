//! Vector codes on real mounts.

mod common;

use common::{Run, Scratch, blrcfs, in_both_io_modes, rot};

const ROOMIEST: &[&str] = &["--tolerate", "2", "--prefer", "space"];

#[test]
fn six_of_eight_disks_hold_data_and_heal_under_traffic() {
    in_both_io_modes(|flags| {
        let volume = Scratch::on_loops(8, 64);
        volume.start(ROOMIEST, flags, 12);
        let status = volume.status();
        assert_eq!([&status["code"]["k"], &status["code"]["w"], &status["tolerates"], &status["format"]], [6, 4, 2, 3]);
        rot(&volume.disks[2]);
        volume.under_traffic(|| {
            volume.loops[7].kill();
            volume.wait_for_disk(7, &["missing", "failed"]);
        });
        volume.verify();
        volume.loops[7].unplug();
        volume.loops[7].plug();
        volume.wait_for_state("healthy");
        volume.command("scrub").exits(0);
        volume.verify_healed(&[0, 5]);
    });
}

#[test]
fn only_a_vector_code_changes_the_format_and_says_so() {
    let volume = Scratch::new(8);
    volume.start(&[], &[], 6);
    volume.command("recode").args(["--tolerate", "3"]).exits(0);
    assert_eq!(volume.status()["features"], serde_json::json!(["recovery"]));
    volume.command("recode").args(ROOMIEST).exits(0);
    volume.command("status").exits(0).says("Format    3, for vector codes");
    volume.command("recode").args(["--code", "bg:n=8,r=3"]).exits(0);
    volume.verify_healed(&[0, 1, 7]);
    Scratch::new(8).init(&["--tolerate", "2"]).says("vector:n=8,k=5,d=3").says("Format    3, for vector codes");
}

#[test]
fn init_and_plan_agree_on_disks_of_different_sizes() {
    let sizes = [576, 448, 384, 256, 256, 128];
    for flags in [&[][..], &["--tolerate", "1"], ROOMIEST] {
        let mut volume = Scratch::new(0);
        sizes.iter().for_each(|&mib| drop(volume.add_loop(mib)));
        let plan = blrcfs("plan").arg("--json").args(flags).args(sizes.map(|mib| format!("{mib}M"))).exits(0).json();
        assert!(plan["recommended"]["n"].as_u64().unwrap() < 6, "{plan}");
        volume.init(flags).says(plan["recommended"]["spec"].as_str().unwrap());
    }
}

#[test]
fn a_preference_cannot_be_given_with_a_code() {
    let volume = Scratch::new(8);
    blrcfs("init").args(["--code", "bg:n=8,r=3", "--prefer", "space"]).args(&volume.disks).exits(2);
    blrcfs("plan").args(["--disks", "8"]).exits(0).says("RAID6's space rules out local repair");
}
