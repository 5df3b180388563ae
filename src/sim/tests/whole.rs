//! Files that each lie on one disk.

use std::collections::BTreeSet;

use super::at_every_cut;
use super::space::fill;
use crate::fs::{Ino, Kind, NewFile, Origin, Privileges, Rename};
use crate::rules::Rule;
use crate::sim::rig::{CHORES, MIB, Rig, SECOND, code, noise};
use crate::status::{Layout, State};
use crate::store::Role;
use crate::volume::DiskName;

const CODES: [&str; 4] = ["bg:n=8,r=3", "vector:n=8,k=6,d=3", "parity:n=4", "mirror:n=2"];

impl Rig {
    pub(super) fn directory(&self, parent: Ino, name: &str) -> Ino {
        let new = NewFile { mode: Kind::Directory.bits(), ..NewFile::default() };
        self.fs().names.create(parent, name.as_bytes(), &new).unwrap().ino
    }

    fn write_at(&self, file: Ino, offset: u64, len: u64) {
        let bytes = noise(file.0 + offset, len);
        assert_eq!(self.fs().writer.write(file, offset, &bytes, Origin::Call(Privileges::Keep)), Ok(bytes.len()));
    }

    /// Files of about this size, named by their place in the list.
    pub(super) fn shelve(&self, directory: Ino, count: u64, bytes: u64) -> Vec<Ino> {
        let (new, mut rng) =
            (NewFile { mode: Kind::File.bits(), ..NewFile::default() }, fastrand::Rng::with_seed(directory.0));
        let make = |number: u64| {
            let file = self.fs().names.create(directory, number.to_string().as_bytes(), &new).unwrap().ino;
            self.fs().orphans.forget(file, 1);
            self.write_at(file, 0, rng.u64(bytes * 3 / 4..bytes * 5 / 4));
            file
        };
        (0..count).map(make).collect()
    }

    pub(super) fn with_films(spec: &str, sizes: &[u64]) -> (Rig, Ino, Vec<Ino>) {
        let rig = Rig::with_disks(spec, sizes);
        let directory = rig.directory(Ino::ROOT, "films");
        rig.volume().upkeep.set_rules(directory, &[Rule::Layout(Some(Layout::Whole))]).unwrap();
        let films = rig.shelve(directory, 24, MIB);
        rig.lay_out();
        (rig, directory, films)
    }

    pub(super) fn lay_out(&self) {
        self.finish(self.volume().upkeep.defrag(Ino::ROOT));
    }

    pub(super) fn disks_of(&self, file: Ino) -> Vec<usize> {
        self.fs().defragmenter.whereabouts(file).unwrap().disks
    }

    fn is_packed(&self, file: Ino) -> bool {
        let mut is_packed = true;
        self.fs().defragmenter.each_run(file, |run| is_packed &= run.disk.is_some()).unwrap();
        is_packed
    }

    #[track_caller]
    fn assert_whole(&self, files: &[Ino]) {
        let broken =
            Vec::from_iter(files.iter().filter(|&&file| !self.is_packed(file) || self.disks_of(file).len() != 1));
        assert!(broken.is_empty(), "{} of {} are not whole: {broken:?}", broken.len(), files.len());
    }

    fn has_copies(&self) -> bool {
        let store = &self.volume().catalog().store;
        let members = store.members();
        store.segments().iter().any(|segment| segment.live > 0 && members.is_copies(segment))
    }

    /// What packed segments hold besides live data, in percent.
    fn waste(&self) -> u64 {
        let segments = self.volume().catalog().store.segments();
        let packed = || segments.iter().filter(|segment| segment.is_packed());
        let (all, live) = packed().fold((0, 0), |(all, live), it| (all + it.payload_bytes(), live + it.live));
        (all - live) * 100 / live.max(1)
    }
}

#[test]
fn films_become_whole_with_little_padding_and_outlive_every_other_disk() {
    for spec in CODES {
        let (mut rig, _, films) = Rig::with_films(spec, &vec![64 * MIB; code(spec).n()]);
        rig.assert_whole(&films);
        assert!(rig.waste() < 5 && rig.status().waiting_bytes == Some(0), "{spec}: {}%", rig.waste());
        assert!(rig.status().features.contains(&"whole_files".into()));
        rig.assert_survives(&Vec::from_iter(0..code(spec).distance() - 1));
        let (wanted, homes) = (rig.tree(), Vec::from_iter(films.iter().map(|&film| rig.disks_of(film)[0])));
        rig.unmount();
        let mut copy = rig.copy_without(&Vec::from_iter((0..code(spec).n()).filter(|&disk| disk != homes[0])));
        (copy.options.read_only, copy.options.salvage) = (true, true);
        copy.mount();
        let mut lost = 0;
        for (film, home) in films.iter().zip(&homes) {
            let mut bytes = vec![0; wanted.0[film].bytes.len()];
            let is_read = copy.fs().reader.read(*film, 0, &mut bytes).is_ok();
            assert!(if is_read { bytes == wanted.0[film].bytes } else { *home != homes[0] }, "{spec}");
            lost += usize::from(!is_read);
        }
        assert_eq!(copy.status().damaged_files.len(), lost, "{spec}");
    }
}

#[test]
fn a_power_cut_while_packing_loses_nothing_and_the_work_goes_on_unasked() {
    let rig = Rig::new("parity:n=3");
    rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Layout(Some(Layout::Whole))]).unwrap();
    let films = rig.shelve(Ino::ROOT, 9, MIB / 2);
    rig.volume().sync().unwrap();
    let wanted = rig.tree();
    let wait = |copy: &mut Rig| copy.wait(40 * SECOND, &CHORES);
    at_every_cut(&rig, 3, wait, |copy| {
        copy.mount();
        copy.assert_holds(&wanted);
        wait(copy);
        let whole = films.iter().filter(|&&film| copy.is_packed(film) && copy.disks_of(film).len() == 1).count();
        assert!(whole >= 6 && (whole == 9) == (copy.status().waiting_bytes == Some(0)), "{whole}");
        copy.assert_survives(&[0]);
    });
}

#[test]
fn seasons_keep_together_and_later_episodes_wait_to_join_them() {
    let rig = Rig::with_disks("bg:n=8,r=3", &[64 * MIB; 8]);
    rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Layout(Some(Layout::Whole))]).unwrap();
    let seasons = Vec::from_iter((0..8).map(|number| rig.directory(Ino::ROOT, &format!("season {number}"))));
    let episodes = Vec::from_iter(seasons.iter().map(|&season| rig.shelve(season, 6, MIB / 2)));
    rig.lay_out();
    let disks = |files: &[Ino]| BTreeSet::from_iter(files.iter().flat_map(|&file| rig.disks_of(file)));
    assert!(episodes.iter().all(|files| disks(files).len() == 1));

    let late = rig.shelve(rig.directory(Ino::ROOT, "new"), 8, MIB / 2);
    rig.wait(50 * SECOND, &CHORES);
    rig.assert_whole(&late);
    assert!(disks(&late).len() == 1 && rig.has_copies(), "a season by itself should wait for company, in one piece");
    assert_eq!(rig.status().waiting_bytes, Some(0));
    rig.lay_out();
    rig.assert_whole(&late);
}

#[test]
fn a_file_that_is_changed_or_moved_in_is_laid_out_once_it_is_quiet_and_sharing_stays() {
    let (rig, directory, films) = Rig::with_films("parity:n=4", &[64 * MIB; 4]);
    let home = rig.disks_of(films[0]);
    rig.volume().snapshots.create(Some(b"a")).unwrap();
    rig.write_at(films[0], 5000, 3000);
    let downloads = rig.directory(Ino::ROOT, "downloads");
    let moved = rig.shelve(downloads, 12, MIB);
    rig.volume().snapshots.create(Some(b"b")).unwrap();
    let copy = rig.shelve(rig.directory(directory, "copies"), 1, 8)[0];
    rig.fs().writer.copy_range((moved[0], 0), (copy, 0), u64::MAX, Privileges::Keep).unwrap();
    rig.wait(30 * SECOND, &CHORES);
    assert!(rig.disks_of(films[0]) == home && !rig.is_packed(moved[1]));
    let (wanted, used) = (rig.tree(), rig.status().space.used_bytes);
    rig.lay_out();
    rig.assert_holds(&wanted);
    rig.fs().names.rename((Ino::ROOT, b"downloads"), (directory, b"new"), Rename::Replace).unwrap();
    rig.pass(24 * 3600 * SECOND);
    rig.put("wakes the disks", 1);
    rig.wait(50 * SECOND, &CHORES);
    rig.assert_whole(&[&moved[..], &[copy]].concat());
    assert_eq!(rig.status().space.used_bytes, used + 1);
}

#[test]
fn a_directory_that_is_striped_again_has_its_files_moved_back() {
    let (rig, directory, films) = Rig::with_films("parity:n=4", &[64 * MIB; 4]);
    let wanted = rig.tree();
    rig.volume().upkeep.set_rules(directory, &[Rule::Layout(Some(Layout::Striped))]).unwrap();
    rig.wait(50 * SECOND, &CHORES);
    assert!(!rig.volume().catalog().store.segments().iter().any(|segment| segment.is_packed()));
    assert!(!films.iter().any(|&film| rig.is_packed(film)) && rig.fs().layouts.marks(9).unwrap().is_empty());
    rig.assert_holds(&wanted);
}

#[test]
fn a_defrag_with_no_room_to_stripe_waits_for_some() {
    let rig = Rig::with_disks("parity:n=4", &[64 * MIB; 4]);
    rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Layout(Some(Layout::Whole))]).unwrap();
    let seasons = ["a", "b", "c"].map(|name| rig.directory(Ino::ROOT, name));
    let [films, ..] = seasons.map(|season| rig.shelve(season, 32, MIB));
    rig.lay_out();
    fill(&rig, "filler");
    // One season leaves a gap that the cleaner cannot close, so striping it frees nothing.
    let directory = seasons[0];
    rig.volume().upkeep.set_rules(directory, &[Rule::Layout(Some(Layout::Striped))]).unwrap();
    let job = rig.volume().upkeep.defrag(directory);
    rig.finish_chores();
    assert!(films.iter().any(|&film| rig.is_packed(film)), "there was room after all");
    assert!(rig.status().job.is_some_and(|job| job.needs_room), "{:?}", rig.status().job);
    rig.delete("filler");
    rig.finish(job);
    assert!(!films.iter().any(|&film| rig.is_packed(film)));
}

#[test]
fn files_stay_whole_through_every_job() {
    let (mut rig, _, films) = Rig::with_films("parity:n=4", &[64 * MIB; 5]);
    let wanted = rig.tree();
    let [first, second] = [64, 96].map(|size| rig.new_disk(size * MIB));
    let check = |job| {
        rig.finish(job);
        rig.assert_whole(&films);
        rig.assert_holds(&wanted);
    };
    check(rig.volume().upkeep.replace(&DiskName::Index(1), &first));
    check(rig.volume().upkeep.remove(&DiskName::Index(rig.disks_of(films[0])[0])));
    check(rig.volume().upkeep.add(&[second], Role::Data).map(Option::unwrap));
    check(rig.volume().upkeep.recode(code("vector:n=5,k=3,d=3")));
    check(rig.volume().upkeep.recode(code("parity:n=5")));
    assert!(rig.waste() < 5 && rig.status().state == State::Healthy, "{}%", rig.waste());
}

#[test]
fn a_slow_defrag_does_not_rest_in_the_way_of_writers() {
    let (mut rig, directory, _) = Rig::with_films("parity:n=4", &[48 * MIB; 4]);
    rig.unmount();
    rig.options.rebuild_rate = Some(100_000);
    rig.mount();
    (0..24).filter(|it| it % 4 > 0).for_each(|it| rig.fs().names.unlink(directory, it.to_string().as_bytes()).unwrap());
    rig.shelve(rig.directory(directory, "new"), 12, MIB);
    let (job, waste) = (rig.volume().upkeep.defrag(Ino::ROOT), rig.waste());
    let (volume, mut naps) = (rig.volume().clone(), 0);
    let watch = move || {
        naps = if volume.catalog().mover.is_busy() { naps + 1 } else { 0 };
        assert!(naps < 20);
    };
    rig.machine.beside(watch, || rig.finish(job));
    assert!(rig.waste() < waste);
}

#[test]
fn cleaning_keeps_files_whole_until_a_full_volume_needs_the_last_of_the_room() {
    for spec in CODES {
        let sizes = vec![128 * MIB / code(spec).k() as u64; code(spec).n()];
        let (rig, directory, films) = Rig::with_films(spec, &sizes);
        (0..24).step_by(2).for_each(|number| rig.fs().names.unlink(directory, number.to_string().as_bytes()).unwrap());
        let kept = Vec::from_iter(films.into_iter().skip(1).step_by(2));
        rig.finish_chores();
        let (before, homes) = (rig.waste(), Vec::from_iter(kept.iter().map(|&film| rig.disks_of(film))));
        while rig.volume().catalog().mover.make_room(false).unwrap() {}
        rig.finish_chores();
        assert_eq!(Vec::from_iter(kept.iter().map(|&film| rig.disks_of(film))), homes, "{spec}");
        assert!(rig.waste() < before.max(12), "{spec}: {}% after {before}%", rig.waste());
        let bytes = rig.status().space.free_bytes * 97 / 100;
        rig.put("filler", bytes);
        rig.assert_survives(&[0]);
    }
}

#[test]
fn disks_of_mixed_sizes_all_take_whole_files_and_fill_together() {
    let rig = Rig::with_disks("parity:n=4", &[96, 96, 48, 48, 48, 48].map(|size| size * MIB));
    rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Layout(Some(Layout::Whole))]).unwrap();
    let films = rig.shelve(Ino::ROOT, 130, MIB);
    rig.lay_out();
    rig.assert_whole(&films);
    assert_eq!(BTreeSet::from_iter(films.iter().flat_map(|&film| rig.disks_of(film))).len(), 6);
    let fills = Vec::from_iter(rig.status().disks.iter().map(|disk| disk.used_bytes * 100 / disk.size_bytes));
    assert!(fills.iter().max().unwrap() - fills.iter().min().unwrap() < 25, "{fills:?}");
    rig.put("filler", rig.status().space.free_bytes * 95 / 100);
}

#[test]
fn a_giant_waits_a_few_tiny_files_are_copied_and_many_tiny_ones_are_packed() {
    let rig = Rig::new("parity:n=4");
    rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Layout(Some(Layout::Whole))]).unwrap();
    let giant = rig.shelve(Ino::ROOT, 1, 18 * MIB)[0];
    let few = rig.shelve(rig.directory(Ino::ROOT, "few"), 3, 500);
    rig.lay_out();
    assert!(!rig.is_packed(giant) && rig.status().waiting_bytes > Some(13 * MIB));
    assert!(rig.is_packed(few[0]) && rig.has_copies());
    let many = rig.shelve(rig.directory(Ino::ROOT, "many"), 1500, 2000);
    rig.lay_out();
    assert!(many.iter().filter(|&&file| rig.is_packed(file)).count() > 1400 && rig.waste() < 5);
}

#[test]
fn only_a_large_flat_directory_is_split_beside_seasons_also_by_a_recode() {
    let mut rig = Rig::with_disks("parity:n=4", &[64 * MIB; 4]);
    rig.volume().upkeep.set_rules(Ino::ROOT, &[Rule::Layout(Some(Layout::Whole))]).unwrap();
    let seasons = ["a", "b", "c", "d"].map(|name| rig.shelve(rig.directory(Ino::ROOT, name), 4, MIB / 2));
    let films = rig.shelve(rig.directory(Ino::ROOT, "films"), 12, MIB);
    let check = |rig: &Rig| {
        rig.assert_whole(&films);
        assert!(seasons.iter().all(|season| season.iter().all(|&it| rig.disks_of(it) == rig.disks_of(season[0]))));
    };
    rig.lay_out();
    check(&rig);
    let new = rig.new_disk(64 * MIB);
    rig.finish(rig.volume().upkeep.add(&[new], Role::Data).map(Option::unwrap));
    rig.finish(rig.volume().upkeep.recode(code("parity:n=5")));
    check(&rig);
}

#[test]
fn a_link_that_came_and_went_leaves_a_film_whole_and_a_defrag_keeps_to_its_path() {
    let (rig, directory, films) = Rig::with_films("parity:n=4", &[64 * MIB; 4]);
    let (film, other) =
        (rig.shelve(rig.directory(directory, "long"), 4, 4 * MIB)[0], rig.directory(Ino::ROOT, "other"));
    rig.finish(rig.volume().upkeep.defrag(other));
    assert!(!rig.is_packed(film));
    rig.lay_out();
    rig.fs().names.link(film, other, b"link").unwrap();
    rig.fs().names.unlink(other, b"link").unwrap();
    rig.finish(rig.volume().upkeep.defrag(film));
    rig.write_at(film, 0, 100);
    rig.wait(40 * SECOND, &CHORES);
    rig.assert_whole(&[&films[..], &[film]].concat());
}

#[test]
fn a_recode_that_keeps_files_whole_leaves_itself_the_room_to_finish() {
    let (rig, _, _) = Rig::with_films("mirror:n=3", &[48 * MIB; 4]);
    let job = rig.volume().upkeep.recode(code("parity:n=4"));
    rig.volume().upkeep.pause().unwrap();
    rig.put("filler", rig.status().space.free_bytes / 2);
    rig.volume().upkeep.resume().unwrap();
    assert_eq!(rig.finish(job).outcome, crate::status::Outcome::Done);
    rig.assert_survives(&[0]);
}
