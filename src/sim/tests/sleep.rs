//! What wakes a disk, and what must not.

use std::time::Duration;

use crate::fs::{Ino, Kind};
use crate::schedule::Schedule;
use crate::sim::machine::path_of;
use crate::sim::rig::{CHORES, MIB, Rig, SECOND};
use crate::volume::Chore;

const MINUTE: Duration = Duration::from_secs(60);
const MEMBERS: usize = 8;

impl Rig {
    /// Freshly mounted, with its disks asleep.
    fn with_films_and_cache(schedule: &str) -> (Rig, Ino, Vec<Ino>) {
        let (mut rig, directory, films) = Rig::with_films("bg:n=8,r=3", &[64 * MIB; MEMBERS]);
        rig.shelve(rig.directory(Ino::ROOT, "letters"), 400, 1000);
        rig.unmount();
        let cache = rig.machine.world().add_disk(16 * MIB);
        (rig.options.catalog_cache, rig.options.snapshots) = (Some(path_of(cache)), Schedule::parse(schedule).unwrap());
        rig.mount();
        rig.wait(3 * MINUTE, &CHORES);
        (rig, directory, films)
    }

    fn woken_by(&self, work: impl FnOnce()) -> Vec<usize> {
        let requests = |disk: usize| self.machine.disk(disk).requests;
        let before = Vec::from_iter((0..MEMBERS).map(requests));
        work();
        (0..MEMBERS).filter(|&disk| requests(disk) > before[disk]).collect()
    }

    fn browse(&self, directory: Ino) {
        for entry in self.fs().files.list(directory, 2, usize::MAX).unwrap() {
            if self.fs().files.attributes(entry.ino).unwrap().kind() == Kind::Directory {
                self.browse(entry.ino);
            }
        }
        self.fs().usage().unwrap();
        self.status();
    }

    fn play(&self, film: Ino) {
        let (mut at, mut piece) = (0, vec![0; 128 << 10]);
        while let count @ 1.. = self.fs().reader.read(film, at, &mut piece).unwrap() {
            at += count as u64;
            self.wait(5 * SECOND, &CHORES);
        }
    }
}

#[test]
fn an_idle_hour_and_browsing_wake_nothing_although_a_snapshot_and_other_work_fall_due() {
    let (mut rig, directory, _) = Rig::with_films_and_cache("1 hourly");
    for name in ["first", "second", "third"] {
        rig.shelve(rig.directory(directory, name), 1, MIB);
        rig.wait(3 * MINUTE, &CHORES);
        let newest = || rig.fs().snapshots.list().unwrap().pop().unwrap().epoch;
        let before = newest();
        assert_eq!(rig.woken_by(|| (rig.wait(61 * MINUTE, &CHORES), rig.browse(Ino::ROOT)).0), [0; 0]);
        assert!(newest() > before && rig.status().disks.iter().all(|disk| disk.idle_seconds > Some(3600)));
    }
    rig.put("note", 1);
    rig.wait(10 * SECOND, &CHORES);
    assert!(rig.status().snapshots <= 2, "pruning was left undone");
    let wanted = rig.tree();
    rig.cut_power();
    rig.mount();
    rig.assert_holds(&wanted);
}

#[test]
fn a_film_wakes_its_own_disk_and_a_striped_file_or_a_change_wakes_all_it_needs_at_once() {
    let (rig, _, films) = Rig::with_films_and_cache("off");
    for &film in &films[..6] {
        assert_eq!(rig.woken_by(|| rig.play(film)), rig.disks_of(film));
    }
    rig.wait(2 * MINUTE, &CHORES);
    assert_eq!(rig.woken_by(|| _ = rig.directory(Ino::ROOT, "new")).len(), MEMBERS);
    rig.put("striped", 20 * MIB);
    rig.wait(3 * MINUTE, &CHORES);
    let striped = rig.file("striped").unwrap();
    assert_eq!(rig.woken_by(|| _ = rig.fs().reader.read(striped, 0, &mut [0; 4096]).unwrap()), rig.disks_of(striped));
}

#[test]
fn a_cache_that_is_ruined_is_done_without_reported_and_refilled() {
    let (mut rig, _, films) = Rig::with_films_and_cache("off");
    let wanted = rig.tree();
    for ruin in 0..5 {
        rig.unmount();
        match (ruin, &mut *rig.machine.world()) {
            (0, world) => world.disks[MEMBERS].rot_anywhere(30, &mut world.rng),
            (1, world) => world.disks[MEMBERS].wipe(),
            (2, world) => world.pull(MEMBERS),
            (3, world) => world.disks[MEMBERS].fill(0),
            (_, world) => world.disks[MEMBERS].is_read_only = true,
        }
        rig.mount();
        rig.assert_holds(&wanted);
        rig.wait(20 * SECOND, &CHORES);
        assert_eq!(
            rig.status().notices.iter().filter(|it| it.contains("catalog cache")).count(),
            usize::from(ruin > 1)
        );
        rig.wait(5 * MINUTE, &CHORES);
        assert_eq!(rig.woken_by(|| rig.wait(20 * MINUTE, &CHORES)), [0; 0], "{ruin}");
        rig.plug(&[MEMBERS]);
        rig.machine.disk(MEMBERS).foreign_bytes = 0;
        rig.machine.disk(MEMBERS).is_read_only = false;
        rig.pass(10 * MINUTE);
        rig.fs().reader.read(films[0], 0, &mut [0; 10]).unwrap();
        rig.wait(20 * SECOND, &[Chore::Cache]);
        assert_eq!((rig.status().catalog_cached, rig.status().notices), (Some(true), Vec::new()), "{ruin}");
        let [cached, mut kept] = [MEMBERS, 0].map(|disk| rig.machine.disk(disk).shards());
        kept.retain(|name| name.ends_with("catalog"));
        assert_eq!(cached, kept);
    }
}
