//! The shards that are kept for a while, so that a volume can go back to the commits that needed them.

use super::*;
use crate::disk::BLOCK;
use crate::fs::Ino;
use crate::rules::Rule;
use crate::sim::rig::{CHORES, MIB, SECOND, code, noise};
use crate::status::{JobState, Layout};
use crate::store::Role;
use crate::volume::{Chore, DiskName};

/// An unmounted volume on which `doomed` was deleted by commits that are lost, and what that file held.
fn with_deletion_undone(after_deleting: impl Fn(&Rig)) -> (Rig, Vec<u8>) {
    let (mut rig, bytes) = (Rig::new("parity:n=3"), noise(1, 3 * MIB));
    rig.put_bytes("doomed", &bytes);
    rig.volume().catalog().mover.seal().unwrap();
    let rows = rig.catalog_rows(0);
    rig.pass(10 * SECOND);
    rig.delete("doomed");
    for round in 0..30 {
        rig.put_bytes("busy", &noise(round, 10));
        rig.wait(SECOND / 2, &[Chore::Repair, Chore::Commit]);
    }
    let mut kept = rig.copy_without(&[]);
    after_deleting(&rig);
    for disk in 0..3 {
        let left = rig.data_shards(disk);
        let gone = kept.data_shards(disk).into_iter().filter(|name| !left.contains(name));
        gone.for_each(|name| kept.machine.disk(disk).delete(&name));
    }
    rig.cut_power();
    kept.lose_catalog_since(&rows, &[0, 1, 2]);
    assert!(kept.mount_or_recover());
    (kept, bytes)
}

#[test]
fn the_shards_of_the_last_half_minute_are_kept_however_many_commits_it_had() {
    let (rig, bytes) = with_deletion_undone(|_| ());
    assert_eq!(rig.unreadable_blocks("doomed", &bytes), 0);
    rig.finish_chores();
    rig.assert_healthy();
}

#[test]
fn a_file_whose_shards_were_let_go_comes_back_named_and_gives_errors() {
    let (rig, bytes) = with_deletion_undone(|rig| rig.volume().catalog().committer.free_dead_segments().unwrap());
    assert_eq!(rig.status().damaged_files[0].path, "/doomed");
    assert_eq!(rig.unreadable_blocks("doomed", &bytes), bytes.len() / BLOCK);
    rig.delete("doomed");
    rig.put("later", 300_000);
    rig.finish_chores();
    rig.assert_healthy();
}

#[test]
fn kept_shards_go_while_the_disks_still_spin_and_nothing_follows() {
    let rig = Rig::with_files("parity:n=3");
    rig.volume().catalog().mover.seal().unwrap();
    rig.delete("small");
    rig.delete("large");
    rig.commit();
    rig.wait(4 * SECOND, &CHORES);
    assert!(!rig.data_shards(0).is_empty());
    rig.wait(2 * SECOND, &CHORES);
    assert_eq!(rig.data_shards(0), [""; 0]);
    let requests = rig.machine.world().requests;
    rig.wait(600 * SECOND, &CHORES);
    assert_eq!(rig.machine.world().requests, requests);
}

#[test]
fn kept_shards_never_make_a_write_fail() {
    let rig = Rig::new("parity:n=3");
    let len = rig.status().space.free_bytes * 8 / 10;
    for _ in 0..5 {
        for offset in (0..len).step_by(MIB as usize) {
            assert!(rig.try_write("file", offset, &noise(offset, MIB.min(len - offset))).is_ok());
        }
        rig.delete("file");
        rig.commit();
    }
    rig.assert_healthy();
}

#[test]
fn commits_that_are_lost_just_after_a_job_or_an_unmount_cost_no_file() {
    for job in ["recode", "defrag", "remove", "remove a lost disk", "rebalance", "scrub", "unmount", "read-only"] {
        println!("{job}");
        let mut rig = Rig::with_disks("parity:n=3", &vec![64 * MIB; 3 + usize::from(job.starts_with("remove"))]);
        rig.options.padding_percent = 1000;
        (0..8).for_each(|file| rig.put_bytes(&format!("file {file}"), &noise(file, MIB)));
        if job == "rebalance" {
            let new = rig.new_disk(64 * MIB);
            rig.volume().upkeep.add(&[new], Role::Data).unwrap();
            while rig.status().job.is_some_and(|job| job.kind != crate::status::JobKind::Rebalance)
                || rig.state_of(3) != crate::status::DiskState::Online
            {
                rig.volume().do_chore(Chore::Work);
            }
        }
        rig.volume().catalog().mover.seal().unwrap();
        rig.wait(10 * SECOND, &[Chore::Commit]);
        let (tree, rows, volume) = (rig.tree(), rig.catalog_rows(0), rig.volume().clone());
        let id = match job {
            "recode" => volume.upkeep.recode(code("mirror:n=2")).ok(),
            "defrag" => volume
                .upkeep
                .set_rules(Ino::ROOT, &[Rule::Layout(Some(Layout::Whole))])
                .and_then(|()| volume.upkeep.defrag(Ino::ROOT))
                .ok(),
            "remove" => volume.upkeep.remove(&DiskName::Index(0)).ok(),
            "remove a lost disk" => {
                rig.pull(&[1]);
                volume.do_chore(Chore::Probe);
                volume.upkeep.remove(&DiskName::Index(1)).ok()
            }
            "rebalance" => volume.status().job.map(|job| job.id),
            _ => {
                (0..8).for_each(|file| rig.put_bytes(&format!("file {file}"), &noise(10 + file, MIB)));
                volume.upkeep.scrub().ok()
            }
        };
        match job {
            "unmount" => rig.unmount(),
            "read-only" => volume.forbid_writes().unwrap(),
            _ => {
                while volume.do_chore(Chore::Work).is_zero() {}
                // A disk cannot leave while an earlier commit needs it.
                assert_eq!(
                    matches!(volume.upkeep.job(id.unwrap()), Some(JobState::Ended(_))),
                    !job.starts_with("remove")
                );
            }
        }
        drop(volume);
        rig.cut_power();
        rig.lose_catalog_since(&rows, &Vec::from_iter(0..rig.dirs.len()));
        assert!(rig.mount_or_recover());
        rig.assert_holds(&tree);
    }
}

#[test]
fn what_an_unmount_leaves_counts_as_free_and_goes_with_the_next_writable_mount() {
    let mut rig = Rig::with_disks("parity:n=3", &[64 * MIB; 3]);
    let free = rig.status().space.free_bytes;
    (0..20).for_each(|file| rig.put_bytes("file", &noise(file, MIB)));
    rig.delete("file");
    rig.unmount();
    assert!(rig.data_shards(0).len() > 1);
    let shown = rig.mount_to_salvage().status().space.free_bytes;
    assert!(shown.abs_diff(free) < MIB, "{shown} of {free} are free");
    rig.mount();
    rig.wait(SECOND, &[Chore::Commit]);
    assert_eq!(rig.data_shards(0), [""; 0]);
}
