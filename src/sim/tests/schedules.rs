//! The status tells when a schedule is not being kept, and only then.

use std::time::Duration;

use super::*;
use crate::schedule::Schedule;
use crate::sim::rig::SECOND;
use crate::volume::Chore;

const DAY: Duration = Duration::from_secs(86_400);

fn scrubbed_every_ten_days() -> Rig {
    let mut rig = Rig::with_files("parity:n=3");
    rig.unmount();
    rig.options.scrub_every = Some(10 * DAY);
    rig.mount();
    rig
}

#[test]
fn a_scrub_that_is_cancelled_or_paused_becomes_overdue() {
    let mut rig = scrubbed_every_ten_days();
    rig.pass(14 * DAY);
    rig.volume().upkeep.scrub().unwrap();
    rig.volume().upkeep.cancel().unwrap();
    assert!(!rig.status().scrub_overdue);
    rig.pass(2 * DAY);
    rig.unmount();
    rig.mount();
    assert!(rig.status().scrub_overdue, "no scrub has finished since the volume was made");
    rig.scrub();
    assert!(!rig.status().scrub_overdue);
    rig.volume().upkeep.scrub().unwrap();
    rig.volume().upkeep.pause().unwrap();
    rig.pass(16 * DAY);
    assert!(rig.status().scrub_overdue);
}

#[test]
fn a_machine_that_was_off_raises_no_alarm_unless_it_cannot_scrub() {
    let mut rig = scrubbed_every_ten_days();
    rig.unmount();
    rig.pass(100 * DAY);
    rig.options.read_only = true;
    rig.mount();
    assert!(rig.status().scrub_overdue);
    rig.unmount();
    rig.options.read_only = false;
    rig.mount();
    for _ in 0..100 {
        assert!(!rig.status().scrub_overdue);
        rig.volume().do_chore(Chore::Work);
    }
    assert!(rig.status().last_scrub.is_some());
}

#[test]
fn a_scheduled_snapshot_that_fails_is_in_the_status_until_one_is_made() {
    let mut rig = Rig::with_files("parity:n=3");
    rig.unmount();
    rig.options.snapshots = Schedule::parse("2 hourly").unwrap();
    rig.mount();
    rig.pull(&[0, 1]);
    rig.wait(90 * SECOND, &[Chore::Probe]);
    rig.wait(SECOND, &[Chore::Schedule]);
    assert!(rig.status().snapshot_error.is_some());
    rig.plug(&[0, 1]);
    rig.wait(90 * SECOND, &[Chore::Probe, Chore::Discover, Chore::Commit, Chore::Schedule]);
    let status = rig.status();
    assert_eq!((status.snapshot_error, status.snapshot_schedule.as_deref()), (None, Some("2 hourly")));
    assert!(matches!(&status.recent_snapshots[..], [only] if only.scheduled));
}
