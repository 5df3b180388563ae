//! Hostile records on the disks, under checksums that pass and ones that do not.
//!
//! Each is put on every disk of a small volume, which is then mounted and used. Any error will do
//! as an answer; a panic, a huge allocation or endless I/O will not.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fastrand::Rng;

use super::allocations::largest_during;
use super::seeds::setting;
use super::*;
use crate::catalog::{Catalog, Need, Tables};
use crate::disk::label::Label;
use crate::disk::{BLOCK, record};
use crate::fs::{Ino, Origin, Privileges};
use crate::sim::rig::{MIB, SECOND, code};
use crate::store::PAYLOAD;
use crate::store::RingEntry;
use crate::store::admin;
use crate::volume::{Chore, DiskName};

const QUICK_CASES: u64 = 200;
const ALLOCATION_BYTES_MAX: usize = 32 << 20;
const DISKS: std::ops::Range<usize> = 0..4;

/// Records are mostly variable-length integers, so most changes swap one of those for another.
fn mutate(bytes: &[u8], rng: &mut Rng) -> Vec<u8> {
    let numbers = bytes.split_inclusive(|byte| byte & 0x80 == 0);
    let mut numbers = Vec::from_iter(numbers.map(<[u8]>::to_vec));
    numbers.push(Vec::new());
    for _ in 0..rng.usize(1..3) {
        let (at, other) = (rng.usize(..numbers.len()), rng.usize(..numbers.len()));
        let edge = u64::MAX >> [0, 1, 2, 32, 33, 42, 48, 58][rng.usize(..8)];
        numbers[at] = match rng.u8(..12) {
            0 => Vec::new(),
            1 => vec![rng.u8(..)],
            2 => numbers[other].clone(),
            3..6 => vec![rng.u8(..5)],
            6..8 => record::to_bytes(&(rng.u64(..) >> rng.u32(..64))),
            _ => record::to_bytes(&(edge - rng.u64(..2))),
        };
    }
    numbers.concat()
}

/// A sealed record with another body, and usually a checksum to match.
fn reseal(sealed: &[u8], rng: &mut Rng, change: impl FnOnce(&[u8], &mut Rng) -> Vec<u8>) -> Vec<u8> {
    let len = u32::from_le_bytes(sealed[12..16].try_into().unwrap()) as usize;
    let body = change(&sealed[16..16 + len], rng);
    let mut bytes = [&sealed[..12], &(body.len() as u32).to_le_bytes(), &body].concat();
    bytes.extend(crc_fast::crc32_iscsi(&bytes).to_le_bytes());
    match rng.u8(..10) {
        0 => mutate(&bytes, rng),
        _ => bytes,
    }
}

fn load(rig: &Rig, disk: usize, name: &str) -> Vec<u8> {
    let mut disk = rig.machine.disk(disk);
    let blocks = Vec::from_iter(disk.file(name).blocks.iter().map(Block::bytes));
    blocks.concat()
}

fn save(rig: &Rig, disk: usize, name: &str, first_block: usize, bytes: &[u8]) {
    let mut disk = rig.machine.disk(disk);
    let blocks = disk.file(name).blocks[first_block..].iter_mut();
    for (block, bytes) in blocks.zip(bytes.chunks(BLOCK)) {
        *block = Block::of(&[bytes, &[0; BLOCK][bytes.len()..]].concat());
    }
}

fn newest_entry(rig: &Rig, disk: usize) -> RingEntry {
    let roots = load(rig, disk, names::ROOTS);
    RingEntry::newest(&Label::decode(&roots).unwrap(), &roots).unwrap().0
}

/// Has shared data, a stale disk, a job under way, and changes that are only in the journal.
fn specimen(new_code: &str) -> Rig {
    let rig = Rig::with_disks("parity:n=3", &[8 * MIB; 4]);
    rig.put("large", 270_000);
    let (large, copy) = (rig.file("large").unwrap(), rig.file("copy").unwrap());
    (rig.fs().writer.copy_range((large, 10), (copy, 0), 9000, Privileges::Keep)).unwrap();
    rig.pull(&[1]);
    rig.put("missed", 20_000);
    rig.plug(&[1]);
    rig.wait(5 * SECOND, &[Chore::Probe, Chore::Discover, Chore::Commit]);
    rig.volume().upkeep.recode(code(new_code)).unwrap();
    rig.put("large", 270_000);
    rig.delete("missed");
    rig.put("small", 5);
    rig
}

fn exercise(rig: &mut Rig) {
    if rig.try_mount().is_err() {
        return;
    }
    let mut buffer = vec![0; 300_000];
    for entry in rig.fs().files.list(Ino::ROOT, 0, 100).unwrap_or_default() {
        let _ = rig.fs().reader.read(entry.ino, 0, &mut buffer);
        let _ = rig.fs().writer.write(entry.ino, 5, b"new", Origin::Call(Privileges::Keep));
    }
    let _ = rig.fs().names.unlink(Ino::ROOT, b"copy");
    let _ = rig.try_write("new", 0, b"new");
    let _ = rig.volume().upkeep.scrub();
    for _ in 0..30 {
        rig.status();
        rig.pass(SECOND);
        if !rig.round() {
            break;
        }
    }
    let _ = rig.volume().upkeep.remove(&DiskName::Index(0));
    let _ = rig.try_unmount();
}

fn fuzz(spoil: impl Fn(&Rig, &Rng)) {
    let (specimens, first) =
        (["parity:n=4", "vector:n=4,k=2,d=3"].map(specimen), setting("SIM_FIRST_SEED").unwrap_or(0));
    let fails = |&seed: &u64| {
        let specimen = &specimens[seed as usize % specimens.len()];
        specimen.machine.world().rng.seed(seed);
        let mut rig = specimen.copy_without(&[]);
        spoil(&rig, &Rng::with_seed(seed));
        let largest = catch_unwind(AssertUnwindSafe(|| largest_during(|| exercise(&mut rig))));
        let fails = !largest.is_ok_and(|bytes| bytes <= ALLOCATION_BYTES_MAX);
        fails.then(|| eprintln!("seed {seed} failed")).is_some()
    };
    let seeds = first..first + setting("SIM_CASES").unwrap_or(QUICK_CASES);
    let failed = Vec::from_iter(seeds.filter(fails));
    assert_eq!(failed, [0; 0], "these seeds panicked or took too much memory");
}

#[test]
fn hostile_labels_do_no_harm() {
    fuzz(|rig, rng| {
        for disk in DISKS.skip(rng.clone().usize(DISKS)) {
            let label = reseal(&load(rig, disk, names::LABEL), &mut rng.clone(), mutate);
            save(rig, disk, names::LABEL, 0, &label);
        }
    });
}

#[test]
fn hostile_roots_do_no_harm() {
    fuzz(|rig, rng| {
        for disk in DISKS {
            let mut entry = newest_entry(rig, disk);
            entry.serial += 4;
            let sealed = reseal(&entry.encode(), &mut rng.clone(), mutate);
            save(rig, disk, names::ROOTS, 9, &sealed);
        }
    });
}

#[test]
fn hostile_journal_records_do_no_harm() {
    fuzz(|rig, rng| {
        let change = |body: &[u8], rng: &mut Rng| {
            let (stamp, changes): ([u64; 3], Vec<u8>) = postcard::from_bytes(body).unwrap();
            record::to_bytes(&(stamp, mutate(&changes, rng)))
        };
        let sealed = reseal(&load(rig, 0, names::JOURNAL), &mut rng.clone(), change);
        DISKS.for_each(|disk| save(rig, disk, names::JOURNAL, 0, &sealed));
    });
}

#[test]
fn hostile_manifests_do_no_harm() {
    fuzz(|rig, rng| {
        let position = newest_entry(rig, 0).root.unwrap().manifest.unwrap();
        let (number, mount) = (position.segment.number, position.segment.mount);
        let name = format!("shards/{:010x}-{mount:016x}.catalog", number.0);
        let mut blocks = load(rig, 0, &name);
        let old = Vec::from_iter(blocks.chunks(BLOCK).map(|block| &block[..PAYLOAD])).concat();
        let (before, rest) = old.split_at(position.offset as usize);
        let record = mutate(&rest[..position.len as usize], &mut rng.clone());
        let new = [before, &record, &[0; 4 * PAYLOAD]].concat();
        for (block, new) in blocks.chunks_mut(BLOCK).zip(new.chunks(PAYLOAD)) {
            // The checksum is linear, so it can be corrected without knowing its salt.
            let (payload, sum) = block.split_at_mut(PAYLOAD);
            let change = crc_fast::crc32_iscsi(payload) ^ crc_fast::crc32_iscsi(new);
            (sum.iter_mut().zip(change.to_le_bytes())).for_each(|(byte, change)| *byte ^= change);
            payload.copy_from_slice(new);
        }
        for disk in DISKS {
            save(rig, disk, &name, 0, &blocks);
            let mut entry = newest_entry(rig, disk);
            let root = Arc::make_mut(entry.root.as_mut().unwrap());
            root.manifest.as_mut().unwrap().len = record.len() as u32;
            entry.serial += 4;
            save(rig, disk, names::ROOTS, 9, &entry.encode());
        }
    });
}

#[test]
fn hostile_catalog_records_do_no_harm() {
    fuzz(|rig, rng| {
        let (store, journal) = admin::open(&rig.machine.host(), &rig.dirs, rig.options.clone()).unwrap();
        let (catalog, rng) = (Catalog::open(store.into(), &journal, crate::fs::FSCK).unwrap(), &mut rng.clone());
        catalog.committer.commit().unwrap();
        let records = catalog.view(|view| view.scan(&[], &[0xff], usize::MAX)).unwrap();
        let (key, value) = rng.choice(records).unwrap();
        let spoilt = catalog.change(Need::Nothing, |txn| {
            match rng.u8(..8) {
                0 => txn.delete(&key),
                1 => txn.put(&mutate(&key, rng), value.clone()),
                2 => txn.put(b"D", [vec![1], mutate(&[2, 5, 99, 200, 1, 250, 1], rng)].concat()),
                _ => txn.put(&key, mutate(&value, rng)),
            }
            Ok(())
        });
        spoilt.and_then(|()| catalog.committer.commit()).unwrap();
        admin::release(&catalog.store);
    });
}
