//! What hard disks need: files that lie together, and few requests. These count, and time nothing.

use fastrand::Rng;

use super::at_every_cut;
use crate::catalog::{Evacuation, OnLoss};
use crate::fs::{Ino, Privileges};
use crate::sim::rig::{CHORES, MIB, Rig, SECOND, noise};
use crate::status::JobKind;
use crate::store::Segment;

const IMAGE_BYTES: u64 = 2 * MIB;
/// What a tidy file of that size may have, with the short segments of small disks.
const FEW_EXTENTS: u64 = 6;

impl Rig {
    fn with_scattered_image() -> Rig {
        let rig = Rig::with_disks("parity:n=3", &[48 * MIB; 3]);
        rig.put("image", IMAGE_BYTES);
        let mut rng = Rng::with_seed(5);
        for write in 0..150 {
            rig.try_write("image", rng.u64(..IMAGE_BYTES / 4096) * 4096, &noise(write, 4096)).unwrap();
        }
        assert!(rig.extents("image") > 100);
        rig
    }

    fn extents(&self, name: &str) -> u64 {
        self.fs().defragmenter.whereabouts(self.file(name).unwrap()).unwrap().extents
    }

    fn requests_of(&self, work: impl FnOnce()) -> u64 {
        let before = self.machine.world().requests;
        work();
        self.machine.world().requests - before
    }

    fn remount(&mut self) {
        self.unmount();
        self.mount();
    }
}

#[test]
fn files_written_at_once_each_lie_together() {
    let rig = Rig::with_disks("parity:n=3", &[512 * MIB; 3]);
    let (names, piece) = (["first", "second"], MIB / 8);
    for (turn, name) in (0..128).flat_map(|turn| names.map(|name| (turn, name))) {
        rig.try_write(name, turn * piece, &noise(turn, piece)).unwrap();
    }
    // Only their beginnings are in slices.
    assert!(names.iter().all(|name| rig.extents(name) < 20), "{:?}", names.map(|name| rig.extents(name)));
    rig.assert_survives_each(0..3);
    let shards = rig.data_shards(0).len();
    names.iter().for_each(|name| rig.delete(name));
    rig.finish_chores();
    assert!(shards >= 3 && rig.data_shards(0).len() <= 1, "idle streams keep deleted data");
}

#[test]
fn a_defrag_changes_nothing_but_the_layout() {
    let rig = Rig::with_scattered_image();
    let look = || (rig.tree(), format!("{:?}", rig.fs().files.attributes(rig.file("image").unwrap())));
    let (before, used) = (look(), rig.fs().usage().unwrap().space.used);
    rig.pass(SECOND);
    rig.finish(rig.volume().upkeep.defrag(Ino::ROOT));
    assert!(look() == before && rig.extents("image") <= FEW_EXTENTS);
    assert_eq!(rig.fs().usage().unwrap().space.used, used);
    let shards = rig.data_shards(0);
    rig.finish(rig.volume().upkeep.defrag(Ino::ROOT));
    assert_eq!(rig.data_shards(0), shards, "a tidy file was written again");
}

#[test]
fn a_defrag_cleans_for_itself_on_a_nearly_full_volume() {
    let mut rig = Rig::with_disks("parity:n=3", &[48 * MIB; 3]);
    (rig.options.auto_defrag, rig.options.cache_bytes) = (false, 256 * MIB);
    rig.remount();
    let (pieces, mut rng) = (rig.status().space.free_bytes * 97 / 100 / 65536, Rng::with_seed(5));
    rig.put("image", pieces * 65536);
    for write in 0..2 * pieces {
        rig.try_write("image", rng.u64(..pieces) * 65536, &noise(write, 65536)).unwrap();
    }
    let (before, wanted) = (rig.extents("image"), rig.tree());
    rig.volume().upkeep.defrag(Ino::ROOT).unwrap();
    while let Some(job) = rig.status().job {
        assert!(!job.needs_room);
        rig.round();
    }
    assert!(rig.extents("image") < before / 4, "{} of {before}", rig.extents("image"));
    rig.assert_holds(&wanted);
}

#[test]
fn a_defrag_resumes_after_a_power_cut_at_any_point() {
    let mut rig = Rig::with_scattered_image();
    rig.options.auto_defrag = false;
    rig.volume().upkeep.defrag(rig.file("image").unwrap()).unwrap();
    let wanted = rig.tree();
    let work = |copy: &mut Rig| (0..30).for_each(|_| _ = copy.round());
    at_every_cut(&rig, 3, work, |copy| {
        copy.mount();
        copy.assert_holds(&wanted);
        copy.finish_chores();
        copy.assert_holds(&wanted);
        assert!(copy.extents("image") <= 2 * FEW_EXTENTS && copy.status().job.is_none());
    });
}

#[test]
fn a_defrag_passes_over_what_is_deleted_meanwhile() {
    let rig = Rig::with_scattered_image();
    rig.put("gone", 5000);
    rig.volume().upkeep.defrag(rig.file("gone").unwrap()).unwrap();
    let job = rig.volume().upkeep.defrag(rig.file("image").unwrap());
    rig.delete("gone");
    rig.round();
    rig.delete("image");
    rig.finish(job);
}

#[test]
fn a_paused_defrag_stays_paused_over_a_mount_and_a_cancelled_one_is_gone() {
    let mut rig = Rig::with_scattered_image();
    rig.options.auto_defrag = false;
    rig.volume().upkeep.defrag(Ino::ROOT).unwrap();
    rig.volume().upkeep.pause().unwrap();
    rig.remount();
    rig.finish_chores();
    assert_eq!(rig.status().job.map(|job| (job.kind, job.paused)), Some((JobKind::Defrag, true)));
    rig.volume().upkeep.cancel().unwrap();
    rig.remount();
    rig.finish_chores();
    assert!(rig.status().job.is_none() && rig.extents("image") > 100);
}

#[test]
fn what_is_written_or_shared_while_it_is_being_rewritten_stays_so() {
    let rig = Rig::with_scattered_image();
    let (fs, image, copy) = (rig.fs(), rig.file("image").unwrap(), rig.file("copy").unwrap());
    let mut window = fs.defragmenter.window(image, 0).unwrap().unwrap();
    rig.try_write("image", 5000, &noise(1, 70_000)).unwrap();
    fs.writer.copy_range((image, 200_000), (copy, 0), 300_000, Privileges::Keep).unwrap();
    let (wanted, used) = (rig.tree(), fs.usage().unwrap().space.used);
    fs.defragmenter.rewrite(&mut window).unwrap();
    rig.finish(rig.volume().upkeep.defrag(Ino::ROOT));
    rig.assert_holds(&wanted);
    assert_eq!(fs.usage().unwrap().space.used, used, "shared data was copied");
}

#[test]
fn a_file_that_has_gone_quiet_is_tidied_unasked_unless_that_is_switched_off() {
    for auto_defrag in [true, false] {
        let mut rig = Rig::with_scattered_image();
        // The work outlives the mount.
        rig.wait(SECOND, &CHORES);
        rig.options.auto_defrag = auto_defrag;
        rig.remount();
        let wanted = rig.tree();
        rig.wait(30 * SECOND, &CHORES);
        assert_eq!(rig.extents("image") <= FEW_EXTENTS, auto_defrag);
        rig.assert_holds(&wanted);
    }
}

#[test]
fn nothing_is_rewritten_while_a_disk_that_others_have_filled_would_miss_it() {
    let rig = Rig::with_scattered_image();
    rig.machine.disk(2).fill(0);
    rig.put("measured", 2 * MIB);
    rig.delete("measured");
    rig.wait(30 * SECOND, &CHORES);
    rig.volume().upkeep.defrag(Ino::ROOT).unwrap();
    rig.wait(30 * SECOND, &CHORES);
    assert!(rig.status().job.is_some_and(|job| job.needs_room) && rig.extents("image") > 100);
}

#[test]
fn disks_that_may_be_asleep_are_not_woken_to_tidy() {
    let rig = Rig::with_scattered_image();
    rig.wait(10 * SECOND, &CHORES);
    rig.pass(3600 * SECOND);
    rig.forbid_changes();
    rig.wait(30 * SECOND, &CHORES);
    assert!(rig.extents("image") > 100);
}

#[test]
fn a_logger_costs_few_requests_and_loses_no_more_than_five_seconds() {
    let rig = Rig::new("bg:n=8,r=3");
    rig.put("log", 100);
    let mut requests = 0;
    for second in 1..=30 {
        rig.try_write("log", second * 100, &noise(second, 100)).unwrap();
        requests += rig.requests_of(|| rig.wait(SECOND, &[crate::volume::Chore::Commit]));
        let mut copy = rig.copy_without(&[0, 3, 6]);
        copy.mount();
        let lines = copy.fs().files.attributes(copy.file("log").unwrap()).unwrap().size / 100;
        assert!(lines + 4 > second, "{lines} lines after {second} s");
    }
    // A dozen journal records, each written and flushed on four disks.
    assert!(requests <= 12 * 8, "{requests} requests");
}

#[test]
fn a_backup_of_small_files_takes_far_fewer_requests_than_it_has_files() {
    let mut rig = Rig::with_disks("parity:n=3", &[512 * MIB; 3]);
    let names = Vec::from_iter((0..1000).map(|number| format!("{number:04}")));
    names.iter().for_each(|name| _ = rig.try_write(name, 0, &noise(1, 8000)).unwrap());
    rig.remount();
    let read = |name: &String| assert_eq!(rig.fs().reader.read(rig.file(name).unwrap(), 0, &mut [0; 9000]), Ok(8000));
    let requests = rig.requests_of(|| names.iter().for_each(read));
    assert!(requests < 150, "{requests} requests");
}

#[test]
fn data_that_a_snapshot_has_is_put_in_order_and_stays_shared_and_in_order_when_it_is_cleaned() {
    let rig = Rig::with_scattered_image();
    rig.volume().snapshots.create(Some(b"before")).unwrap();
    let (wanted, used) = (rig.tree(), rig.fs().usage().unwrap().space.used);
    rig.finish(rig.volume().upkeep.defrag(Ino::ROOT));
    assert!(rig.extents("image") <= FEW_EXTENTS, "{}", rig.extents("image"));
    let catalog = rig.volume().catalog();
    catalog.mover.seal().unwrap();
    let segments = Vec::from_iter(catalog.store.segments().iter().filter(|it| !it.is_catalog()).map(Segment::number));
    for mut evacuation in segments.into_iter().map(|segment| Evacuation::of(segment, OnLoss::Keep)) {
        while catalog.mover.evacuate(&mut evacuation).unwrap() > 0 {}
    }
    assert!(rig.extents("image") <= 2 * FEW_EXTENTS, "{}", rig.extents("image"));
    assert_eq!(rig.fs().usage().unwrap().space.used, used);
    rig.assert_holds(&wanted);
    rig.assert_survives_each(0..3);
}

#[test]
fn clones_that_differ_do_not_undo_each_others_order() {
    let rig = Rig::with_scattered_image();
    let (image, clone) = (rig.file("image").unwrap(), rig.file("clone").unwrap());
    rig.fs().writer.copy_range((image, 0), (clone, 0), IMAGE_BYTES, Privileges::Keep).unwrap();
    (0..20).for_each(|write| _ = rig.try_write("clone", write * 100_000, &noise(write, 4096)).unwrap());
    let (wanted, used) = (rig.tree(), rig.fs().usage().unwrap().space.used);
    rig.finish(rig.volume().upkeep.defrag(Ino::ROOT));
    let extents = ["image", "clone"].map(|name| rig.extents(name));
    assert!(extents[0] <= FEW_EXTENTS && extents[1] <= 40 + FEW_EXTENTS, "{extents:?}");
    let shards = rig.data_shards(0);
    rig.finish(rig.volume().upkeep.defrag(Ino::ROOT));
    assert_eq!((rig.data_shards(0), rig.fs().usage().unwrap().space.used), (shards, used));
    rig.assert_holds(&wanted);
}
