//! Disks that a recovery gives up, and those that come back after all.

use super::*;
use crate::fs::Ino;
use crate::rules::Rule;
use crate::sim::rig::{MIB, SECOND, code, noise};
use crate::status::State;
use crate::volume::Chore;

#[test]
fn a_volume_that_lost_too_many_disks_goes_on_with_those_that_are_left() {
    let cases = [("parity:n=3", 3, 2), ("parity:n=4", 4, 2), ("vector:n=6,k=4,d=3", 6, 3), ("mirror:n=2", 4, 2)];
    for ((spec, disks, lost), is_whole) in cases.into_iter().flat_map(|case| [(case, false), (case, true)]) {
        let mut rig = Rig::with_disks(spec, &vec![32 * MIB; disks]);
        rig.options.padding_percent = 1000;
        let files = Vec::from_iter((0..12).map(|seed| (format!("file {seed}"), noise(seed, 20_000 + 60_000 * seed))));
        files.iter().for_each(|(name, bytes)| rig.put_bytes(name, bytes));
        if is_whole {
            rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Layout(Some(crate::status::Layout::Whole))]).unwrap();
            rig.finish(rig.volume().upkeep.defrag(Ino::ROOT));
        }
        rig.unmount();
        rig.pull(&Vec::from_iter(0..lost));
        let losses = |rig: &Rig| Vec::from_iter(files.iter().map(|(name, bytes)| rig.unreadable_blocks(name, bytes)));
        let salvaged = rig.mount_to_salvage();
        let before = losses(&salvaged);
        assert!(salvaged.status().needs_recovery && before.iter().any(|&blocks| blocks > 0), "{spec}: {before:?}");

        assert!(rig.mount_or_recover());
        rig.put("later", 300_000);
        rig.finish_chores();
        rig.cut_power();
        rig.mount();
        let status = rig.status();
        assert_eq!((status.disks.len(), status.writable, losses(&rig)), (disks - lost, true, before.clone()), "{spec}");
        for ((name, _), _) in files.iter().zip(&before).filter(|(_, blocks)| **blocks > 0) {
            assert!(status.damaged_files.iter().any(|file| file.path[1..] == **name), "{name}: {status:#?}");
            rig.delete(name);
        }
        rig.scrub();
        rig.assert_healthy();
    }
}

#[test]
fn disks_that_were_given_up_stay_if_they_return_before_they_have_left() {
    // The code, how many disks there are and are left off, and how many of those return first.
    let cases = [("parity:n=3", 3, 2, 2), ("parity:n=3", 3, 2, 1), ("parity:n=4", 4, 3, 1), ("mirror:n=2", 4, 2, 2)];
    for ((spec, disks, away, first), is_mounted) in cases.into_iter().flat_map(|case| [(case, false), (case, true)]) {
        println!("{spec}, {first} of {away} return, mounted: {is_mounted}");
        let mut rig = Rig::with_disks(spec, &vec![32 * MIB; disks]);
        (0..6).for_each(|file| rig.put_bytes(&format!("file {file}"), &noise(file, MIB)));
        let mut tree = rig.tree();
        rig.unmount();
        let away = Vec::from_iter(0..away);
        rig.pull(&away);
        rig.try_recover().unwrap();
        for returning in [&away[..first], &away[first..]] {
            if !is_mounted {
                rig.plug(returning);
            }
            rig.mount();
            rig.plug(returning);
            rig.wait(3 * SECOND, &[Chore::Probe, Chore::Discover]);
            assert!(returning.iter().all(|&disk| !rig.status().disks[disk].leaving));
            if spec != "parity:n=4" {
                assert_eq!(rig.status().code.spec, code(spec).spec());
                rig.finish_chores();
                rig.assert_holds(&tree);
                rig.put("later", 300_000);
                tree = rig.tree();
            } else if returning.len() == first {
                // Two disks are still too few to decode, but they can mirror each other.
                assert_eq!((rig.status().code.n, rig.status().state), (2, State::Failed));
            }
            rig.unmount();
        }
        rig.mount();
        rig.finish_chores();
        rig.assert_holds(&tree);
        rig.assert_healthy();
        assert_eq!((rig.status().disks.len(), rig.status().code.spec), (disks, code(spec).spec().into()));
        rig.assert_survives_each(0..disks);
    }
}

#[test]
fn what_was_written_without_the_disks_that_were_given_up_is_protected_once_they_return() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.unmount();
    rig.pull(&[1, 2]);
    assert!(rig.mount_or_recover());
    rig.put_bytes("meanwhile", &noise(1, 400_000));
    rig.plug(&[1, 2]);
    rig.wait(3 * SECOND, &[Chore::Probe, Chore::Discover]);
    rig.finish_chores();
    rig.assert_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn a_disk_that_returns_after_another_has_left_brings_back_no_code_that_is_too_wide() {
    let mut rig = Rig::new("parity:n=3");
    rig.unmount();
    rig.pull(&[1, 2]);
    rig.try_recover().unwrap();
    at_every_cut(
        &rig,
        7,
        |copy| _ = (0..200).map(|_| copy.round()).filter(|&busy| busy).count(),
        |copy| {
            copy.plug(&[2]);
            copy.mount_or_recover();
            assert!(copy.status().disks.len() >= copy.status().code.n, "{:#?}", copy.status());
            copy.put("later", 300_000);
        },
    );
}
