//! The rules of a folder, through power cuts and the snapshot schedule.

use super::at_every_cut;
use crate::fs::{Changes, Ino};
use crate::rules::{Compression, Rule};
use crate::schedule::Schedule;
use crate::sim::rig::{CHORES, Rig, SECOND};
use crate::volume::Chore;

#[test]
fn a_rule_that_a_power_cut_interrupts_reaches_every_file_by_itself() {
    let rig = Rig::new("parity:n=3");
    (0..600).for_each(|number| assert_eq!(rig.try_write(&number.to_string(), 0, b"ten bytes!"), Ok(10)));
    rig.fs().sync().unwrap();
    let set = |copy: &mut Rig| {
        let _ = copy.fs().rules.set(Ino::ROOT, &[Rule::Limit(Some(1 << 20)), Rule::Snapshots(Some(false))]);
        while copy.fs().sync().is_ok() && copy.fs().files.settle(200) == Ok(true) {}
    };
    at_every_cut(&rig, 2, set, |copy| {
        copy.mount();
        copy.finish_chores();
        copy.fs().check();
        assert!(copy.status().limits.iter().all(|root| root.used_bytes == 6000), "{:?}", copy.status().limits);
    });
}

#[test]
fn small_writes_are_compressed_after_a_power_cut_and_then_left_alone() {
    let (mut rig, text) = (Rig::new("parity:n=3"), b"all work and no play ".repeat(30_000));
    rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Compression(Some(Compression::On))]).unwrap();
    for (part, offset) in text.chunks(3000).zip((0..).step_by(3000)) {
        assert_eq!(rig.try_write("log", offset, part), Ok(part.len()));
    }
    rig.fs().sync().unwrap();
    let wanted = rig.tree();
    rig.cut_power();
    rig.mount();
    rig.wait(15 * SECOND, &CHORES);
    assert!(rig.status().space.used_bytes < 6000);
    let version = rig.volume().catalog().version();
    rig.wait(60 * SECOND, &CHORES);
    assert_eq!(rig.volume().catalog().version(), version);
    rig.assert_holds(&wanted);
    // What is left of a frame must not keep all of it.
    rig.fs().attributes.set(rig.file("log").unwrap(), &Changes { size: Some(9), ..Changes::default() }).unwrap();
    rig.wait(15 * SECOND, &CHORES);
    assert_eq!(rig.status().space.used_bytes, 9);
}

#[test]
fn the_schedule_spares_a_snapshot_while_it_is_held() {
    let mut rig = Rig::new("mirror:n=2");
    rig.unmount();
    rig.options.snapshots = Schedule::parse("2 minutely").unwrap();
    rig.mount();
    let take_turns = || {
        for _ in 0..5 {
            rig.put("file", 100);
            rig.wait(60 * SECOND, &[Chore::Schedule, Chore::Commit]);
        }
        rig.fs().snapshots.list().unwrap().remove(0).name
    };
    let held = take_turns();
    rig.volume().snapshots.set_held(&held, true).unwrap();
    assert_eq!(take_turns(), held);
    rig.volume().snapshots.set_held(&held, false).unwrap();
    assert_ne!(take_turns(), held);
}
