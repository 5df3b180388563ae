//! The contents of files, through a real mount.

mod common;

use std::fs::{self, File};
use std::io::ErrorKind::StorageFull;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use common::{MIB, Run, Scratch, random_bytes, wait_for};
use memmap2::MmapMut;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, fallocate};
use nix::libc::{O_DIRECT, O_SYNC, O_TMPFILE};
use nix::sys::statvfs::statvfs;
use nix::unistd::{Whence, linkat, lseek};
use rustix::fs::copy_file_range;

fn open(path: &Path, flags: i32) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(flags != O_TMPFILE);
    options.custom_flags(flags).open(path).unwrap()
}

fn inodes_used(volume: &Scratch) -> u64 {
    let counts = statvfs(&volume.mnt).unwrap();
    counts.files() - counts.files_free()
}

fn bytes_used(volume: &Scratch) -> usize {
    volume.status()["space"]["used_bytes"].as_u64().unwrap() as usize
}

#[test]
fn seeking_finds_what_was_just_written() {
    let volume = Scratch::mounted(3);
    let file = open(&volume.mnt.join("sparse"), 0);
    let mib = MIB as i64;
    let data = |offset| lseek(&file, offset, Whence::SeekData);
    let hole = |offset| lseek(&file, offset, Whence::SeekHole);
    let put = |offset: i64| file.write_all_at(&[7; 8192], offset as u64).unwrap();

    put(mib);
    assert_eq!(data(0), Ok(mib));
    put(mib + 8192);
    assert_eq!(hole(mib), Ok(mib + 16384));
    put(3 * mib);
    assert_eq!(hole(3 * mib + 1), Ok(3 * mib + 8192));
    file.set_len(8 * MIB as u64).unwrap();
    assert_eq!(data(4 * mib), Err(Errno::ENXIO));
    put(5 * mib);
    assert_eq!(data(4 * mib), Ok(5 * mib));
    // Filling a whole hole joins the data on its two sides.
    file.write_all_at(&vec![1; 2 * MIB], 3 * MIB as u64).unwrap();
    assert_eq!(hole(3 * mib), Ok(5 * mib + 8192));
    assert_eq!((hole(0), hole(8 * mib)), (Ok(0), Err(Errno::ENXIO)));
}

#[test]
fn fallocate_punches_zeroes_and_extends() {
    let volume = Scratch::mounted(3);
    let mut wanted = random_bytes(1, 3 * MIB);
    let mut file = open(&volume.mnt.join("file"), 0);
    file.write_all(&wanted).unwrap();
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    let mib = MIB as i64;
    fallocate(&file, punch, 100, mib).unwrap();
    fallocate(&file, FallocateFlags::FALLOC_FL_ZERO_RANGE, 2 * mib, 2 * mib).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 5 * mib).unwrap();
    fallocate(&file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, 9 * mib).unwrap();
    let too_much = fallocate(&file, FallocateFlags::empty(), 0, 1 << 60);
    assert_eq!(too_much, Err(Errno::ENOSPC));
    drop(file);
    wanted[100..100 + MIB].fill(0);
    wanted.truncate(2 * MIB);
    wanted.resize(5 * MIB, 0);

    volume.remount(&[]);
    volume.expect("file", &wanted);
    let blocks = volume.mnt.join("file").metadata().unwrap().blocks();
    assert_eq!(blocks * 512, 9 * MIB as u64);
}

#[test]
fn every_change_to_contents_moves_the_modification_time() {
    let volume = Scratch::mounted(3);
    let [file, source] = ["file", "source"].map(|name| open(&volume.mnt.join(name), 0));
    source.write_all_at(b"source", 0).unwrap();
    let changes: [&dyn Fn(); 5] = [
        &|| file.write_all_at(b"written", 0).unwrap(),
        &|| file.set_len(7).unwrap(),
        &|| nix::unistd::truncate(&volume.mnt.join("file"), 3).unwrap(),
        &|| fallocate(&file, FallocateFlags::empty(), 0, 9).unwrap(),
        &|| assert_eq!(copy_file_range(&source, Some(&mut 0), &file, Some(&mut 0), 6), Ok(6)),
    ];
    for (index, change) in changes.iter().enumerate() {
        file.set_modified(UNIX_EPOCH).unwrap();
        change();
        assert!(file.metadata().unwrap().mtime() > 0, "change {index}");
    }
}

#[test]
fn a_sparse_archive_unpacks_with_another_tar() {
    let volume = Scratch::mounted(3);
    let file = open(&volume.mnt.join("image"), 0);
    file.write_all_at(&random_bytes(1, 1000), 0).unwrap();
    file.write_all_at(&random_bytes(2, 70_000), 4 * MIB as u64 + 77).unwrap();
    assert_eq!(
        (lseek(&file, 0, Whence::SeekHole), lseek(&file, 4096, Whence::SeekData)),
        (Ok(4096), Ok(4 * MIB as i64))
    );
    drop(file);
    for (packer, unpacker) in [("tar", "bsdtar"), ("bsdtar", "tar")] {
        let script = format!(
            "mkdir ~/{packer}; {packer} -cSf ~/all.tar image; {unpacker} -xf ~/all.tar -C ~/{packer}; cmp image ~/{packer}/image"
        );
        volume.shell(&script).exits(0);
        assert!(volume.home.join("all.tar").metadata().unwrap().len() < MIB as u64, "{packer} saw no hole");
    }
}

#[test]
fn the_handle_of_a_file_that_a_crash_took_opens_no_other() {
    let volume = Scratch::on_loops(2, 64);
    volume.start(&[], &[], 1);
    volume.loops.iter().for_each(|disk| disk.freeze(true));
    let lost = File::create(volume.mnt.join("lost")).unwrap().metadata().unwrap().ino();
    volume.signal(nix::sys::signal::Signal::SIGKILL);
    volume.loops.iter().for_each(|disk| disk.freeze(false));
    volume.wait();
    volume.mount(&[]);
    // A handle is the inode number, with a generation that never changes.
    assert!(File::create(volume.mnt.join("later")).unwrap().metadata().unwrap().ino() > lost);
}

#[test]
fn copies_share_their_data_and_then_part_ways() {
    let volume = Scratch::mounted(3);
    let mut bytes = random_bytes(2, 16 * MIB);
    volume.write("source", &bytes);
    let before = bytes_used(&volume);
    let [source, copy] = ["source", "copy"].map(|name| open(&volume.mnt.join(name), 0));
    let copied = copy_file_range(&source, None, &copy, None, 99 * MIB);
    assert_eq!(copied, Ok(bytes.len()));
    copy.write_all_at(b"changed", 5000).unwrap();
    copy.sync_all().unwrap();
    assert!(bytes_used(&volume) < before + 2 * MIB);
    drop((source, copy));

    volume.remount(&[]);
    volume.expect("source", &bytes);
    fs::remove_file(volume.mnt.join("source")).unwrap();
    volume.remount(&[]);
    bytes[5000..5007].copy_from_slice(b"changed");
    volume.expect("copy", &bytes);
}

#[test]
fn every_way_of_writing_reaches_the_disks() {
    let volume = Scratch::mounted(3);
    let bytes = random_bytes(3, 3 * MIB);
    let path = |name| volume.mnt.join(name);

    let mapped = open(&path("mapped"), 0);
    mapped.set_len(bytes.len() as u64).unwrap();
    #[allow(unsafe_code)]
    // SAFETY: nothing else knows of this file.
    let mut map = unsafe { MmapMut::map_mut(&mapped) }.unwrap();
    map.copy_from_slice(&bytes);
    map.flush().unwrap();
    drop(map);

    let appenders = [(); 2].map(|()| open(&path("appended"), nix::libc::O_APPEND));
    for (piece, mut file) in bytes.chunks(100_001).zip(appenders.iter().cycle()) {
        file.write_all(piece).unwrap();
    }
    drop(appenders);

    let direct = open(&path("direct"), O_DIRECT);
    direct.write_all_at(&bytes, 0).unwrap();
    let mut back = vec![0; bytes.len()];
    direct.read_exact_at(&mut back, 0).unwrap();
    assert!(back == bytes);

    // This alone makes the two before it durable.
    open(&path("synced"), O_SYNC).write_all(&bytes).unwrap();
    drop((mapped, direct));
    volume.crash();
    volume.mount(&[]);
    for name in ["mapped", "appended", "direct", "synced"] {
        volume.expect(name, &bytes);
    }
}

#[test]
fn times_that_were_set_after_a_write_last() {
    let volume = Scratch::mounted(3);
    let times = [UNIX_EPOCH - Duration::new(1 << 31, 123), UNIX_EPOCH + Duration::new(1 << 34, 999_999_999)];
    for (name, time) in ["early", "late"].into_iter().zip(times) {
        let mut file = open(&volume.mnt.join(name), 0);
        file.write_all(b"written first").unwrap();
        file.set_modified(time).unwrap();
    }
    volume.write("plain", b"x");
    nix::unistd::truncate(&volume.mnt.join("plain"), 1).unwrap();
    let stamps = || {
        ["early", "late", "plain"].map(|name| {
            let meta = volume.mnt.join(name).metadata().unwrap();
            let changed = (meta.ctime(), meta.ctime_nsec());
            (meta.modified().unwrap(), meta.created().unwrap(), changed)
        })
    };
    let before = stamps();
    assert_eq!([before[0].0, before[1].0], times);
    volume.remount(&[]);
    assert_eq!(stamps(), before);
}

#[test]
fn files_are_stamped_in_the_order_of_their_changes() {
    let volume = Scratch::mounted(3);
    let mut written = open(&volume.mnt.join("written"), 0);
    let stamp = |file: &File| file.metadata().unwrap().modified().unwrap();
    for round in 0..200 {
        let before = stamp(&written);
        let made = stamp(&open(&volume.mnt.join(round.to_string()), 0));
        written.write_all(b"x").unwrap();
        assert!([before, made, stamp(&written)].is_sorted(), "round {round}");
    }
    // With no blocks, `tar --sparse` would take these bytes for a hole.
    assert!(written.metadata().unwrap().blocks() > 0);
}

#[test]
fn nameless_files_last_while_open_and_are_freed_after_a_crash() {
    let volume = Scratch::mounted(3);
    let bytes = random_bytes(4, 2 * MIB);
    let [kept, unnamed] = [(); 2].map(|()| open(&volume.mnt, O_TMPFILE));
    let deleted = open(&volume.mnt.join("deleted"), O_DIRECT);
    fs::remove_file(volume.mnt.join("deleted")).unwrap();
    for file in [&kept, &unnamed, &deleted] {
        file.write_all_at(&bytes, 0).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
    }
    let mut back = vec![0; bytes.len()];
    deleted.read_exact_at(&mut back, 0).unwrap();
    assert!(back == bytes);
    let by_number = format!("/proc/self/fd/{}", kept.as_raw_fd());
    let (name, follow) = (volume.mnt.join("kept"), AtFlags::AT_SYMLINK_FOLLOW);
    linkat(AT_FDCWD, &*by_number, AT_FDCWD, &name, follow).unwrap();
    kept.sync_all().unwrap();
    assert_eq!(inodes_used(&volume), 4);

    volume.crash();
    drop((kept, unnamed, deleted));
    volume.mount(&[]);
    wait_for("the orphans to go", || inodes_used(&volume) == 2);
    volume.expect("kept", &bytes);
    fs::remove_file(name).unwrap();
    wait_for("the last file to go", || inodes_used(&volume) == 1);
}

#[test]
fn locks_exclude_each_other() {
    let volume = Scratch::mounted(3);
    let [first, second] = [(); 2].map(|()| open(&volume.mnt.join("lock"), 0));
    first.lock().unwrap();
    assert!(second.try_lock_shared().is_err());
    first.unlock().unwrap();
    second.try_lock().unwrap();
}

#[test]
fn a_full_volume_tells_the_writer_and_still_lets_files_go() {
    let volume = Scratch::on_loops(2, 256);
    volume.init(&[]);
    volume.mount(&[]);
    let piece = random_bytes(5, 4 * MIB);
    let path = |number: usize| volume.mnt.join(number.to_string());
    let store = |number| -> std::io::Result<()> {
        let mut file = File::create(path(number))?;
        file.write_all(&piece)?;
        Ok(nix::unistd::close(file)?)
    };
    let (stored, error) = (0..99).find_map(|n| Some((n, store(n).err()?))).unwrap();
    assert_eq!(error.raw_os_error(), Some(Errno::ENOSPC as i32));
    assert!(stored > 16, "only {stored} files fitted");

    // A writer that never closes its file is stopped too.
    let mut endless = File::create(volume.mnt.join("endless")).unwrap();
    let error = (0..1000).find_map(|_| endless.write_all(&piece).err());
    assert_eq!(error.map(|error| error.kind()), Some(StorageFull));
    drop(endless);
    let mut direct = open(&volume.mnt.join("direct"), O_DIRECT);
    assert_eq!(direct.write_all(&piece).unwrap_err().kind(), StorageFull);
    drop(direct);
    let (longer, mib) = (open(&path(0), 0), MIB as i64);
    let allocate = |offset| fallocate(&longer, FallocateFlags::empty(), offset, 4 * mib);
    assert_eq!([0, 4 * mib].map(allocate), [Ok(()), Err(Errno::ENOSPC)]);
    drop(longer);

    fs::rename(path(0), volume.mnt.join("renamed")).unwrap();
    open(&path(1), 0).set_modified(UNIX_EPOCH).unwrap();
    open(&path(1), 0).set_len(10).unwrap();
    (2..12).for_each(|number| fs::remove_file(path(number)).unwrap());
    (100..104).for_each(|number| store(number).unwrap());
    volume.remount(&[]);
    volume.expect("renamed", &piece);
    for number in (12..stored).chain(100..104) {
        volume.expect(number.to_string(), &piece);
    }
}

#[test]
fn only_lost_pages_fail_and_none_turns_to_zeros() {
    let volume = Scratch::mounted(3);
    let bytes = random_bytes(6, 16 * MIB);
    volume.write("file", &bytes);
    volume.unmount();
    for disk in &volume.disks {
        let shard = open(&common::shards(disk)[0], 0);
        shard.write_all_at(&[0x55; 8192], 2 * MIB as u64).unwrap();
    }
    volume.mount(&[]);

    let file = File::open(volume.mnt.join("file")).unwrap();
    let mut lost = Vec::new();
    for (offset, wanted) in (0..).step_by(4096).zip(bytes.chunks(4096)) {
        let mut page = [0; 4096];
        match file.read_exact_at(&mut page, offset) {
            Ok(()) => assert!(page == wanted, "wrong bytes at {offset}"),
            Err(error) if error.raw_os_error() == Some(Errno::EIO as i32) => lost.push(offset),
            Err(error) => panic!("{error} at {offset}"),
        }
    }
    assert!((1..=8).contains(&lost.len()), "lost pages: {lost:?}");
    let named = || volume.status()["damaged_files"][0].clone();
    wait_for("the file to be named", || named()["path"] == "/file");
    let ranges: Vec<[u64; 2]> = serde_json::from_value(named()["ranges"].clone()).unwrap();
    let is_listed = |&page: &u64| ranges.iter().any(|[a, b]| page < *b && *a < page + 4096);
    assert!(lost.iter().all(is_listed), "{lost:?} against {ranges:?}");
    drop(file);

    // The list follows renames and copies, and outlasts the daemon.
    let path = |name| volume.mnt.join(name);
    let expect_listed = |paths: &[&str]| {
        wait_for(&format!("{paths:?} to be listed"), || {
            let status = volume.status();
            let files = status["damaged_files"].as_array().unwrap().iter();
            files.map(|file| &file["path"]).eq(paths)
        });
    };
    fs::create_dir(path("dir")).unwrap();
    fs::rename(path("file"), path("dir/moved")).unwrap();
    expect_listed(&["/dir/moved"]);
    fs::copy(path("dir/moved"), path("copy")).unwrap();
    fs::hard_link(path("copy"), path("link")).unwrap();
    fs::remove_file(path("link")).unwrap();
    expect_listed(&["/copy", "/dir/moved"]);
    volume.remount(&[]);
    expect_listed(&["/copy", "/dir/moved"]);

    let file = open(&path("dir/moved"), 0);
    for page in lost {
        let wanted = &bytes[page as usize..][..4096];
        file.write_all_at(wanted, page).unwrap();
    }
    drop(file);
    expect_listed(&["/copy"]);
    fs::remove_file(path("copy")).unwrap();
    volume.wait_for_state("healthy");
    volume.remount(&[]);
    volume.expect("dir/moved", &bytes);
}
