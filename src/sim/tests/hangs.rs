//! Real threads on disks that hang. What must not wait has to finish while they still do.
//!
//! No disk times out here unless a test says so, and the clock moves only where a test moves it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use super::is_data_shard;
use crate::catalog::{Evacuation, Need, OnLoss, Tables, Txn};
use crate::error::Error;
use crate::fs::{Ino, Kind, NewFile};
use crate::sim::machine::{Machine, Request, Verb};
use crate::sim::rig::{MIB, Rig, SECOND, code, noise};
use crate::status::{DiskState, State};
use crate::store::{DiskIndex, DiskSet, Element, admin};
use crate::volume::Chore;

/// Real time. It only turns a deadlock into a failure.
const PATIENCE: Duration = Duration::from_secs(120);
const FILM_BYTES: u64 = 3 * MIB;
const CROWD: usize = 2000;

/// Releases the disks when a test fails, so that its threads can end.
pub(super) struct Release<'a>(pub &'a Rig);

impl Drop for Release<'_> {
    fn drop(&mut self) {
        self.0.machine.unhang();
    }
}

#[track_caller]
pub(super) fn until(what: &str, mut has_happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !has_happened() {
        assert!(start.elapsed() < PATIENCE, "this never happened: {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

#[track_caller]
pub(super) fn finish<T>(what: &str, work: ScopedJoinHandle<T>) -> T {
    until(what, || work.is_finished());
    work.join().unwrap()
}

fn is_catalog_read(request: &Request) -> bool {
    request.verb == Verb::Read && request.name.ends_with("catalog")
}

impl Rig {
    /// Freshly mounted, so that nothing is cached.
    pub(super) fn with_threads(spec: &str, prepare: impl FnOnce(&Rig)) -> Rig {
        let mut rig = Rig::create(Machine::new(1, true), code(spec), &vec![64 * MIB; code(spec).n()]);
        rig.options.disk_timeout = Duration::from_secs(365 * 24 * 3600);
        rig.mount();
        assert_eq!(rig.try_write("film", 0, &noise(1, FILM_BYTES)), Ok(FILM_BYTES as usize));
        prepare(&rig);
        rig.unmount();
        rig.mount();
        while rig.volume().do_chore(Chore::Work).is_zero() {}
        rig
    }

    pub(super) fn until_hung(&self, requests: usize) {
        until("requests hang", || self.machine.world().hung_requests >= requests);
    }

    /// Moves the clock a little, unless a disk other than these is at work and would seem late.
    fn tick(&self, hung: &[usize]) {
        let members = self.volume().catalog().store.members();
        if members.drives(DiskSet::ALL).all(|(disk, drive)| hung.contains(&disk.get()) || drive.is_drained()) {
            self.pass(SECOND / 10);
        }
    }

    /// Lets this much time pass, and gives every waiter a chance to notice.
    pub(super) fn linger(&self, time: Duration, hung: &[usize]) {
        let end = self.machine.world().clock + time;
        until("time passes", || {
            self.tick(hung);
            self.machine.world().clock >= end
        });
        thread::sleep(Duration::from_millis(200));
    }

    pub(super) fn read_film(&self) {
        let (file, mut found) = (self.file("film").unwrap(), vec![0; FILM_BYTES as usize]);
        assert_eq!(self.fs().reader.read(file, 0, &mut found), Ok(found.len()));
        assert!(found == noise(1, FILM_BYTES));
        assert_eq!(self.fs().files.attributes(file).unwrap().size, FILM_BYTES);
    }

    fn until_healthy(&self) {
        until("the volume is healthy", || !self.round() && self.status().state == State::Healthy);
        self.finish_chores();
        self.assert_healthy();
    }

    /// Found in a copy, so that this volume's cache stays cold.
    fn middle_key(&self) -> Vec<u8> {
        let mut copy = self.copy_without(&[]);
        copy.mount();
        let mut records = copy.volume().catalog().view(|view| view.scan(&[], &[0xff], usize::MAX)).unwrap();
        records.swap_remove(records.len() / 2).0
    }

    /// A directory whose records take many pages.
    fn make_crowd(&self) {
        let new = |kind: Kind| NewFile { mode: kind.bits() | 0o755, ..NewFile::default() };
        let crowd = self.fs().names.create(Ino::ROOT, b"crowd", &new(Kind::Directory)).unwrap().ino;
        for index in 0..CROWD {
            self.fs().names.create(crowd, format!("{index:0100}").as_bytes(), &new(Kind::File)).unwrap();
        }
    }
}

fn work_goes_round_a_disk_that_hangs_at(verb: Verb) {
    let rig = Rig::with_threads("bg:n=8,r=3", |rig| {
        rig.put("old", 8 * MIB);
        // Long enough to lie on every disk.
        assert_eq!(rig.try_write("archive", 0, &noise(4, 16 * MIB)), Ok(16 * MIB as usize));
    });
    rig.machine.hang(move |request| (request.disk, request.verb) == (1, verb));
    thread::scope(|scope| {
        let _release = Release(&rig);
        let writer = scope.spawn(|| {
            rig.delete("old");
            rig.put("new", 12 * MIB);
            rig.volume()
                .catalog()
                .store
                .log
                .segments
                .release_kept(crate::store::Release::On(!crate::store::DiskSet::EMPTY));
            rig.volume().do_chore(Chore::Commit);
            (0..3).for_each(|round| rig.put("note", 100 + round));
            rig.put("newer", MIB);
        });
        let reader = scope.spawn(|| {
            rig.read_film();
            assert_eq!(rig.unreadable_blocks("archive", &noise(4, 16 * MIB)), 0);
        });
        until("a reader and a writer finish", || {
            rig.tick(&[1]);
            rig.status();
            writer.is_finished() && reader.is_finished()
        });
        assert!(rig.machine.world().hung_requests > 0, "nothing hung");
        let status = rig.status();
        let wanted = if verb == Verb::Read { (DiskState::Online, 3) } else { (DiskState::Stale, 2) };
        assert_eq!((status.disks[1].state, status.tolerates), wanted, "{status:#?}");
        assert_eq!((status.disks[1].io_errors, status.writable), (0, true));

        let check = scope.spawn(|| [[0, 2], [3, 7], [1, 4]].iter().for_each(|lost| rig.assert_survives(lost)));
        until("all that was synced is found after a power cut", || {
            rig.tick(&[1]);
            check.is_finished()
        });
    });
    rig.until_healthy();
    rig.assert_survives(&[0, 2, 3]);
    assert_eq!(rig.scrub().repaired_blocks, 0);
}

#[test]
fn work_goes_round_a_disk_that_hangs_at_a_read() {
    work_goes_round_a_disk_that_hangs_at(Verb::Read);
}

#[test]
fn work_goes_round_a_disk_that_hangs_at_a_create() {
    work_goes_round_a_disk_that_hangs_at(Verb::Create);
}

#[test]
fn work_goes_round_a_disk_that_hangs_at_a_write() {
    work_goes_round_a_disk_that_hangs_at(Verb::Write);
}

#[test]
fn work_goes_round_a_disk_that_hangs_at_a_flush() {
    work_goes_round_a_disk_that_hangs_at(Verb::Flush);
}

#[test]
fn work_goes_round_a_disk_that_hangs_at_a_remove() {
    work_goes_round_a_disk_that_hangs_at(Verb::Remove);
}

#[test]
fn every_step_of_a_commit_goes_round_a_hung_disk() {
    for file in ["journal", "catalog", "roots"] {
        let rig = Rig::with_threads("mirror:n=3", |_| ());
        rig.put("large", MIB);
        rig.machine
            .hang(move |request| request.disk == 1 && request.verb == Verb::Flush && request.name.ends_with(file));
        thread::scope(|scope| {
            let _release = Release(&rig);
            let writer = scope.spawn(|| {
                [100, MIB].into_iter().for_each(|bytes| rig.put("note", bytes));
                rig.volume().catalog().committer.commit_changes().unwrap();
                rig.put("note", 200);
            });
            until(file, || {
                rig.tick(&[1]);
                writer.is_finished()
            });
            assert_eq!((rig.state_of(1), rig.status().tolerates), (DiskState::Stale, 1), "{file}");
            rig.assert_survives_each(0..3);
        });
        rig.until_healthy();
        rig.assert_survives_each(0..3);
    }
}

#[test]
fn requests_that_wait_for_catalog_pages_hold_up_no_other() {
    let rig = Rig::with_threads("parity:n=3", Rig::make_crowd);
    let crowd = rig.file("crowd").unwrap();
    let others = || {
        assert_eq!(rig.try_write("log", 0, &noise(2, 5000)), Ok(5000));
        rig.read_film();
        rig.status();
    };
    others();
    rig.machine.hang(is_catalog_read);
    thread::scope(|scope| {
        let release = Release(&rig);
        let du = scope.spawn(|| rig.fs().files.list(crowd, 0, usize::MAX));
        rig.until_hung(1);
        let rm = scope.spawn(|| rig.fs().names.unlink(crowd, format!("{:0100}", CROWD / 2).as_bytes()));
        rig.until_hung(2);
        finish("the others finish", scope.spawn(others));
        assert!(!du.is_finished() && !rm.is_finished());
        drop(release);
        // The listing is of the moment when it began.
        assert_eq!(finish("the listing ends", du).map(|entries| entries.len()), Ok(CROWD + 2));
        assert_eq!(finish("the removal ends", rm), Ok(()));
    });
    assert_eq!(rig.fs().files.list(crowd, 0, usize::MAX).map(|entries| entries.len()), Ok(CROWD + 1));
    rig.fs().check();
}

#[test]
fn a_commit_that_waits_for_catalog_pages_holds_up_no_reader_or_writer() {
    let rig = Rig::with_threads("parity:n=3", Rig::make_crowd);
    rig.read_film();
    // A record that is put without being read leaves its page for the commit to read.
    let among_the_crowd = [rig.middle_key().as_slice(), b"!"].concat();
    let put = |txn: &mut Txn| {
        txn.put(&among_the_crowd, Vec::new());
        Ok::<_, Error>(())
    };
    rig.volume().catalog().change(Need::Nothing, put).unwrap();
    assert_eq!(rig.try_write("log", 0, &noise(2, 5000)), Ok(5000));
    rig.machine.hang(is_catalog_read);
    thread::scope(|scope| {
        let release = Release(&rig);
        let commit = scope.spawn(|| rig.volume().catalog().committer.commit());
        rig.until_hung(1);
        let others = scope.spawn(|| {
            rig.read_film();
            assert_eq!(rig.try_write("log", 0, &noise(3, 5000)), Ok(5000));
            rig.status()
        });
        finish("the others finish", others);
        assert!(!commit.is_finished());
        drop(release);
        assert_eq!(finish("the commit ends", commit), Ok(()));
    });
}

#[test]
fn a_writer_that_waits_for_memory_holds_up_no_reader() {
    let rig = Rig::with_threads("parity:n=3", |rig| rig.put("old", 100));
    rig.machine.hang(|request| request.verb == Verb::Flush && is_data_shard(request.name));
    thread::scope(|scope| {
        let release = Release(&rig);
        let writer = scope.spawn(|| rig.put("new", 20 * MIB));
        rig.until_hung(3);
        let others = scope.spawn(|| {
            rig.read_film();
            rig.delete("old");
            (rig.fs().usage().unwrap(), rig.status())
        });
        finish("the others finish", others);
        assert!(!writer.is_finished());
        drop(release);
    });
    rig.assert_healthy();
}

/// Hangs these disks for a while each, in turn, during a write. It must wait, and none may fall behind.
fn assert_is_waited_for(rig: &Rig, disks: &[usize], first_wait: Duration) {
    let hang = |disks: &[usize]| {
        let disks = disks.to_vec();
        rig.machine.hang(move |request| request.verb == Verb::Write && disks.contains(&request.disk));
    };
    hang(disks);
    thread::scope(|scope| {
        let _release = Release(rig);
        let writer = scope.spawn(|| rig.put("new", MIB));
        rig.until_hung(disks.len());
        for awake in 0..disks.len() {
            rig.linger(if awake == 0 { first_wait } else { 5 * SECOND }, &disks[awake..]);
            assert!(!writer.is_finished(), "it went round {:?}", &disks[awake..]);
            hang(&disks[awake + 1..]);
            let members = rig.volume().catalog().store.members();
            let drive = members.drives(DiskSet::ALL).find(|(disk, _)| disk.get() == disks[awake]).unwrap().1;
            until("the disk catches up", || !drive.has_writes_outstanding());
        }
    });
    assert!(disks.iter().all(|&disk| rig.state_of(disk) == DiskState::Online));
}

#[test]
fn disks_that_all_spin_up_are_not_slow() {
    assert_is_waited_for(&Rig::with_threads("bg:n=8,r=3", |_| ()), &[0, 1, 2, 3, 4, 5, 6, 7], 20 * SECOND);
}

#[test]
fn a_disk_that_has_been_idle_gets_time_to_spin_up() {
    let rig = Rig::with_threads("bg:n=8,r=3", |_| ());
    rig.linger(100 * SECOND, &[]);
    assert_is_waited_for(&rig, &[5], 50 * SECOND);
}

#[test]
fn disks_that_spin_up_one_after_another_raise_no_alarm() {
    let mut rig = Rig::with_threads("parity:n=4", |_| ());
    rig.unmount();
    rig.options.disk_timeout = 30 * SECOND;
    rig.mount();
    rig.linger(100 * SECOND, &[]);
    thread::scope(|scope| {
        let release = Release(&rig);
        rig.machine.hang(|_| true);
        let writer = scope.spawn(|| rig.put("new", MIB));
        rig.until_hung(4);
        for last in 0..4 {
            for _ in 0..4 {
                rig.linger(10 * SECOND, &[0, 1, 2, 3]);
                rig.volume().do_chore(Chore::Probe);
                rig.assert_healthy();
            }
            rig.machine.hang(move |request| request.disk > last);
            let members = rig.volume().catalog().store.members();
            let (_, drive) = members.drives(DiskSet::ALL).nth(last).unwrap();
            until("the disk catches up", || !drive.has_writes_outstanding());
        }
        drop(release);
        finish("the write", writer);
    });
    rig.assert_healthy();
}

#[test]
fn a_disk_that_the_code_cannot_do_without_is_waited_for() {
    let mut rig = Rig::with_threads("parity:n=3", |_| ());
    rig.unmount();
    rig.pull(&[0]);
    rig.mount();
    assert_is_waited_for(&rig, &[1], 20 * SECOND);
}

#[test]
fn a_disk_is_waited_for_if_another_is_full() {
    let rig = Rig::with_threads("parity:n=3", |_| ());
    rig.machine.disk(0).fill(0);
    rig.volume().catalog().store.probe_and_measure();
    assert!(rig.status().disks[0].crowded_out);
    rig.machine.hang(|request| request.disk == 1 && request.verb == Verb::Flush && request.name.ends_with("catalog"));
    thread::scope(|scope| {
        let release = Release(&rig);
        let commit = scope.spawn(|| rig.volume().catalog().committer.commit());
        rig.until_hung(1);
        rig.linger(20 * SECOND, &[1]);
        assert!(!commit.is_finished() && rig.state_of(1) == DiskState::Online);
        drop(release);
    });
    rig.put("new", MIB);
}

impl Rig {
    /// Makes the disk hang, and writes until that has gone round it.
    fn bypass(&self, disk: usize) {
        self.machine.hang(move |request| request.disk == disk && request.verb != Verb::Read);
        thread::scope(|scope| {
            let writer = scope.spawn(|| self.put("first", MIB));
            until("a write goes round the disk", || {
                self.tick(&[disk]);
                writer.is_finished()
            });
        });
        assert_eq!(self.state_of(disk), DiskState::Stale);
    }
}

#[test]
fn a_writer_that_needs_the_room_on_a_bypassed_disk_waits_for_it() {
    let rig = Rig::with_threads("parity:n=3", |rig| rig.put("old", 70 * MIB));
    rig.bypass(1);
    thread::scope(|scope| {
        let release = Release(&rig);
        let writer = scope.spawn(|| {
            rig.delete("old");
            while rig.fs().orphans.reap().unwrap() {}
            rig.put("new", 70 * MIB);
        });
        let mut requests = 0;
        until("the writer comes to rest", || {
            thread::sleep(Duration::from_millis(300));
            std::mem::replace(&mut requests, rig.machine.world().requests) == requests
        });
        drop(release);
        finish("the writer ends", writer);
    });
    rig.until_healthy();
    rig.assert_survives_each(0..3);
}

#[test]
fn a_disk_that_is_bypassed_as_it_is_replaced_still_votes() {
    let mut rig = Rig::with_threads("mirror:n=3", |_| ());
    let new = rig.new_disk(64 * MIB);
    rig.bypass(1);
    let store = &rig.volume().catalog().store;
    admin::replace_disk(store, DiskIndex::new(1).unwrap(), &new).unwrap();
    rig.pull(&[2]);
    rig.machine.unhang();
    rig.put("second", MIB);
    assert!(!store.members().is_changing_voters());
}

#[test]
fn readers_see_whole_writes_while_data_is_overwritten_committed_and_moved() {
    const BYTES: usize = 100_000;
    let rig = Rig::with_threads("parity:n=3", |rig| assert_eq!(rig.try_write("hot", 0, &[0; BYTES]), Ok(BYTES)));
    let (hot, is_over) = (rig.file("hot").unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        let read = || {
            let (mut found, mut newest) = (vec![0; BYTES], 0);
            while !is_over.load(SeqCst) {
                assert_eq!(rig.fs().reader.read(hot, 0, &mut found), Ok(BYTES));
                assert!(found[0] >= newest && found.iter().all(|&byte| byte == found[0]));
                newest = found[0];
                rig.read_film();
            }
        };
        let readers = [scope.spawn(read), scope.spawn(read)];
        let writer = scope.spawn(|| {
            for version in 1..=200 {
                assert_eq!(rig.try_write("hot", 0, &[version; BYTES]), Ok(BYTES));
                let catalog = rig.volume().catalog();
                catalog.mover.seal().and_then(|()| catalog.committer.free_dead_segments()).unwrap();
                if let Some(segment) = catalog.mover.sparsest(100) {
                    let mut evacuation = Evacuation::of(segment, OnLoss::Keep);
                    while catalog.mover.evacuate(&mut evacuation).unwrap() > 0 {}
                }
            }
        });
        let written = writer.join();
        is_over.store(true, SeqCst);
        written.unwrap();
        readers.into_iter().for_each(|reader| reader.join().unwrap());
    });
}

#[test]
fn a_read_waits_for_a_disk_that_may_be_spinning_up_and_goes_round_it_only_later() {
    let rig = Rig::with_threads("parity:n=4", |_| {});
    let film = rig.file("film").unwrap();
    rig.fs().defragmenter.whereabouts(film).unwrap();
    rig.pass(600 * SECOND);
    thread::scope(|scope| {
        let _release = Release(&rig);
        rig.machine.hang(|request| request.verb == Verb::Read && is_data_shard(request.name));
        let read = scope.spawn(|| rig.fs().reader.read(film, 0, &mut [0; 100]));
        rig.until_hung(1);
        rig.linger(57 * SECOND, &[0, 1, 2, 3]);
        assert_eq!(rig.status().state, State::Healthy);
        assert_eq!(rig.machine.world().hung_requests, 1);
        rig.linger(4 * SECOND, &[0, 1, 2, 3]);
        rig.until_hung(4);
        rig.machine.unhang();
        assert_eq!(finish("the read", read), Ok(100));
    });
}

/// A file that fills the volume. Each call of what is returned writes all of it again, in the seed's order.
fn overwriter(rig: &Rig) -> impl Fn(u64) + Sync {
    const PIECE: u64 = 256 << 10;
    let pieces = rig.status().space.free_bytes * 97 / 100 / PIECE;
    let overwrite = move |seed| {
        let mut order = Vec::from_iter(0..pieces);
        fastrand::Rng::with_seed(seed).shuffle(&mut order);
        for piece in order {
            assert_eq!(rig.try_write("database", piece * PIECE, &noise(piece, PIECE)), Ok(PIECE as usize));
        }
        rig.fs().sync().unwrap();
    };
    overwrite(0);
    overwrite
}

#[test]
fn a_writer_waits_for_the_room_that_a_scrub_has_pinned() {
    let rig = Rig::with_threads("parity:n=3", |_| {});
    let overwrite = overwriter(&rig);
    let (job, (resume, resumed)) = (rig.volume().upkeep.scrub(), crossbeam::channel::bounded::<()>(0));
    let (rest, rests) = crossbeam::channel::unbounded();
    let hold_up = move || _ = (rest.send(()), resumed.recv());
    thread::scope(|scope| {
        let scrub = scope.spawn(|| {
            let turns = || std::iter::repeat_with(|| rig.volume().do_chore(Chore::Work)).find(|wait| !wait.is_zero());
            rig.machine.beside(hold_up, turns)
        });
        rests.recv_timeout(PATIENCE).expect("the scrub rests in its turn");
        let (writer, start) = (scope.spawn(|| overwrite(1)), rig.machine.world().clock);
        until("the writer waits", || writer.is_finished() || rig.machine.world().clock > start + 10 * SECOND);
        drop(resume);
        finish("the writer", writer);
        finish("the scrub's turns", scrub);
    });
    assert_eq!(rig.finish(job).scrub.unwrap().unrecoverable_blocks, 0);
    rig.until_healthy();
}

#[test]
fn a_slow_job_lets_go_of_dead_shards_for_a_writer() {
    let mut rig = Rig::with_threads("parity:n=3", |_| {});
    rig.unmount();
    rig.options.scrub_rate = Some(1);
    rig.mount();
    rig.delete("film");
    rig.finish_chores();
    let overwrite = overwriter(&rig);
    let store = &rig.volume().catalog().store;
    // With the catalog done, its first turn takes file data.
    rig.volume().upkeep.scrub().unwrap();
    let catalog = Vec::from_iter(store.segments().iter().filter(|it| it.is_catalog()).map(|it| it.number()));
    catalog.into_iter().for_each(|number| store.mark_scrubbed(number, store.jobs().get().scrub));
    thread::scope(|scope| {
        let (start, turn) = (rig.machine.world().clock, scope.spawn(|| rig.volume().do_chore(Chore::Work)));
        until("the scrub rests", || rig.machine.world().clock > start + SECOND);
        let written = scope.spawn(|| (1..3).for_each(&overwrite)).join();
        let has_let_go = turn.is_finished();
        rig.volume().upkeep.cancel().unwrap();
        assert!(written.is_ok() && has_let_go);
    });
    rig.until_healthy();
}

#[test]
fn a_writer_cleans_for_itself_rather_than_wait_for_a_hung_disk() {
    for is_pinned in [false, true] {
        let rig = Rig::with_threads("parity:n=3", |_| {});
        let overwrite = overwriter(&rig);
        thread::scope(|scope| {
            let _release = Release(&rig);
            rig.machine.hang(|request| request.disk == 1);
            if is_pinned {
                let store = &rig.volume().catalog().store;
                let pinned = store.segments().iter().find(|it| !it.is_catalog() && it.live > 0).cloned();
                scope.spawn(|| store.repairer().check(&Vec::from_iter(pinned), &mut |_| Ok(())));
                rig.until_hung(1);
            }
            let (start, writer) = (rig.machine.world().clock, scope.spawn(|| (1..3).for_each(&overwrite)));
            until("the writer finishes", || {
                if rig.state_of(1) == DiskState::Online {
                    rig.tick(&[1]);
                }
                writer.is_finished()
            });
            assert!(rig.machine.world().clock < start + 100 * SECOND, "it waited for the pin as long as it could");
        });
        rig.until_healthy();
        rig.assert_survives_each(0..3);
    }
}
