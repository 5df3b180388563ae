//! Room for stores to mappings, with the test in the kernel's part.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::space::fill;
use super::*;
use crate::fs::{Allocate, Caching, Changes, Ino, PageCache, Privileges};
use crate::sim::machine::Machine;
use crate::sim::rig::{MIB, SECOND, code, noise};
use crate::volume::Chore;

const KEEP: Privileges = Privileges::Keep;
const PUNCH: Allocate = Allocate { punch: true, reserve: false, keep_size: true };
const RESERVE: Allocate = Allocate { punch: false, reserve: true, keep_size: false };

/// Opens a file of this size for reading and writing, on a machine with this much memory.
fn open(rig: &Rig, name: &str, size: u64, memory: u64) -> (Ino, Caching) {
    let ino = rig.file(name).unwrap();
    rig.fs().attributes.set(ino, &Changes { size: Some(size), ..Changes::default() }).unwrap();
    rig.fs().mappings.set_page_cache(PageCache { bytes_max: memory, maps_direct: true });
    (ino, rig.fs().mappings.open_mappable(ino, false).unwrap().1)
}

fn write_back(rig: &Rig, ino: Ino, bytes: &[u8]) {
    for (piece, at) in bytes.chunks(MIB as usize / 4).zip((0..).step_by(MIB as usize / 4)) {
        assert_eq!(rig.fs().writer.write_back(ino, at, piece), Ok(piece.len()), "at {at}");
    }
}

#[test]
fn pages_that_a_punch_leaves_in_the_cache_keep_their_room() {
    let (rig, wanted) = (Rig::new("parity:n=3"), noise(1, 8 * MIB));
    rig.put("mapped", 8 * MIB);
    let (ino, _) = open(&rig, "mapped", 8 * MIB, u64::MAX);
    rig.fs().mappings.admit_to_cache(ino, 0..8 * MIB).unwrap();
    (0..8 * MIB).step_by(8192).for_each(|at| rig.fs().writer.allocate(ino, (at + 8, 8192 - 16), PUNCH, KEEP).unwrap());
    fill(&rig, "filler");
    write_back(&rig, ino, &wanted);
    assert_eq!(rig.unreadable_blocks("mapped", &wanted), 0);
}

#[test]
fn faults_are_refused_in_time_after_more_has_been_cached_than_memory_holds() {
    let rig = Rig::new("parity:n=3");
    let (ino, _) = open(&rig, "mapped", 100 * MIB, 2 * MIB);
    rig.fs().mappings.admit_to_cache(ino, 0..100 * MIB).unwrap();
    let admitted =
        (0..100).map(|at| at * MIB).take_while(|&at| rig.fs().mappings.admit_to_cache(ino, at..at + MIB).is_ok());
    let stored: usize = admitted.map(|at| rig.fs().writer.write_back(ino, at, &noise(at, MIB)).unwrap() >> 20).sum();
    assert!((10..100).contains(&stored), "{stored}");
}

#[test]
fn nobody_takes_a_pledge_while_its_pages_are_being_written() {
    let mut rig = Rig::create(Machine::new(1, true), code("mirror:n=2"), &[32 * MIB; 2]);
    rig.mount();
    let (ino, _) = open(&rig, "mapped", 16 * MIB, u64::MAX);
    rig.fs().mappings.admit_to_cache(ino, 0..16 * MIB).unwrap();
    let (other, is_done) = (rig.file("other").unwrap(), AtomicBool::new(false));
    fill(&rig, "filler");
    let mut taken = 0;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                taken += MIB / 8 * u64::from(rig.fs().writer.allocate(other, (taken, MIB / 8), RESERVE, KEEP).is_ok());
            }
        });
        let written = Vec::from_iter((0..16).map(|at| rig.fs().writer.write_back(ino, at * MIB, &noise(at, MIB))));
        is_done.store(true, SeqCst);
        assert_eq!(written, [Ok(MIB as usize); 16]);
    });
    assert!(taken < MIB, "{taken}");
}

#[test]
fn a_write_and_a_reservation_may_use_the_pledge_of_their_own_pages() {
    let rig = Rig::new("parity:n=3");
    let (ino, _) = open(&rig, "mapped", 8 * MIB, u64::MAX);
    rig.fs().mappings.admit_to_cache(ino, 0..8 * MIB).unwrap();
    fill(&rig, "filler");
    assert_eq!(rig.try_write("mapped", 0, &noise(1, 2 * MIB)), Ok(2 * MIB as usize));
    assert_eq!(rig.fs().writer.allocate(ino, (0, 8 * MIB), RESERVE, KEEP), Ok(()));
    assert!(rig.fs().writer.allocate(ino, (8 * MIB, MIB), RESERVE, KEEP).is_err());
}

#[test]
fn a_page_that_was_read_before_a_direct_write_does_not_undo_it() {
    let rig = Rig::new("parity:n=3");
    rig.put("mapped", 4096);
    let (ino, caching) = open(&rig, "mapped", 4096, u64::MAX);
    assert_eq!(caching, Caching::Direct);
    rig.fs().mappings.admit_to_cache(ino, 0..4096).unwrap();
    assert_eq!(rig.fs().writer.write_uncached(ino, 100, &[1; 8], KEEP), Ok(8));
    write_back(&rig, ino, &[2; 4096]);
    assert_eq!(rig.unreadable_blocks("mapped", &[&[2; 100][..], &[1; 8], &[2; 3988]].concat()), 0);

    rig.fs().mappings.admit_to_cache(ino, 0..4096).unwrap();
    write_back(&rig, ino, &[3; 4096]);
    assert_eq!(rig.unreadable_blocks("mapped", &[3; 4096]), 0);
}

#[test]
fn a_file_that_was_opened_while_there_was_room_holds_up_no_snapshot() {
    let rig = Rig::with_disks("parity:n=3", &[32 * MIB; 3]);
    rig.put("image", 16 * MIB);
    assert_ne!(open(&rig, "image", 16 * MIB, 16 * MIB).1, Caching::Direct);
    let rest = rig.status().space.free_bytes - MIB;
    rig.fs().writer.allocate(rig.file("rest").unwrap(), (0, rest), RESERVE, KEEP).unwrap();
    rig.volume().snapshots.create(None).unwrap();
}

#[test]
fn what_was_pledged_is_kept_while_more_disks_are_away_than_one_segment_may_lack() {
    for (spec, disks) in [("mirror:n=2", 5), ("mirror:n=2", 6), ("parity:n=3", 6)] {
        let rig = Rig::with_disks(spec, &vec![24 * MIB; disks]);
        rig.pull(&[0, 1]);
        rig.wait(SECOND, &[Chore::Probe]);
        let (ino, _) = open(&rig, "mapped", 200 * MIB, u64::MAX);
        let admitted =
            (0..200).map(|at| at * MIB).take_while(|&at| rig.fs().mappings.admit_to_cache(ino, at..at + MIB).is_ok());
        let wanted = noise(1, admitted.count() as u64 * MIB);
        println!("{spec} on {disks}: {} bytes", wanted.len());
        write_back(&rig, ino, &wanted);
        assert!(wanted.len() as u64 > 20 * MIB && rig.unreadable_blocks("mapped", &wanted) == 0);
    }
}
