//! Pages of the catalog that are lost on every disk.

use std::collections::BTreeSet;

use fastrand::Rng;
use nix::errno::Errno;

use super::*;
use crate::fs::{Allocate, Ino, Kind, NewFile, Origin, Privileges, SetXattr};
use crate::sim::disk::Block;
use crate::sim::model::Tree;
use crate::sim::rig::{MIB, SECOND, noise};
use crate::status::State;
use crate::store::admin;
use crate::volume::Chore;

const KEEP: Privileges = Privileges::Keep;

/// An unmounted volume with every kind of record, over several commits, and what it holds.
fn assorted(files: u64, disk_bytes: u64) -> (Rig, Tree) {
    let (mut rig, mut rng) = (Rig::with_disks("mirror:n=2", &[disk_bytes; 2]), Rng::with_seed(1));
    let (fs, mut folder, mut last) = (rig.fs(), Ino::ROOT, None);
    let make = |parent, name: String, kind: Kind| {
        let new = NewFile { mode: kind.bits() | 0o755, uid: 7, target: b"target", ..NewFile::default() };
        fs.names
            .create(parent, name.as_bytes(), &new)
            .map(|inode| (inode.ino, fs.orphans.forget(inode.ino, 1)).0)
            .unwrap()
    };
    for number in 0..files {
        if number % 25 == 0 {
            folder = make([Ino::ROOT, folder][rng.usize(..2)], format!("folder {number}"), Kind::Directory);
            make(folder, "link".into(), Kind::Symlink);
        }
        let file = make(folder, format!("{number:040}"), Kind::File);
        // A few have so many extents and holes that those fill pages of their own.
        for piece in 0..if number % 50 == 7 { 250 } else { 1 } {
            fs.writer.write(file, 100 * piece, &noise(number + piece, rng.u64(1..80)), Origin::Call(KEEP)).unwrap();
        }
        match (number % 10, last.replace(file)) {
            (1, _) => fs
                .attributes
                .set_xattr(file, b"user.note", &noise(number, rng.u64(..6000)), SetXattr::default())
                .unwrap(),
            (2, _) => drop(
                fs.names
                    .link(file, Ino::ROOT, format!("other {number}").as_bytes())
                    .map(|_| fs.orphans.forget(file, 1)),
            ),
            (3, _) => {
                fs.writer.allocate(file, (0, 500), Allocate { reserve: true, ..Allocate::default() }, KEEP).unwrap()
            }
            (8, Some(source)) => drop(fs.writer.copy_range((source, 0), (file, 0), 9000, KEEP).unwrap()),
            _ => {}
        }
        if number % (files / 3) == 0 {
            rig.wait(4 * SECOND, &[Chore::Commit]);
        }
    }
    let tree = rig.tree();
    unmount_later(&mut rig);
    (rig, tree)
}

/// So that no page is among those of the last commits, whose loss a mount would go back for.
pub(super) fn unmount_later(rig: &mut Rig) {
    for _ in 0..2 {
        rig.volume().catalog().mover.seal().unwrap();
        rig.pass(60 * SECOND);
        rig.volume().catalog().committer.commit().unwrap();
    }
    rig.unmount();
}

/// For each page, a block that holds part of it and no part of the manifest.
pub(super) fn blocks_of_pages(rig: &Rig) -> Vec<(u64, String, usize)> {
    let options = crate::options::Options { read_only: true, ..rig.options.clone() };
    let (store, _) = admin::open(&rig.machine.host(), &rig.dirs, options).unwrap();
    admin::release(&store);
    admin::testing::page_rows(&store).into_iter().map(|(page, shard, rows)| (page, shard, rows.start)).collect()
}

/// Also without the parity of its batch, which would give it back.
pub(super) fn without_block(rig: &Rig, disks: usize, shard: &str, row: usize) -> Rig {
    let copy = rig.copy_without(&[]);
    let is_footer = |block: &Block| block.bytes().starts_with(b"BLRCFS-B");
    let parity = row + copy.machine.disk(0).file(shard).blocks[row..].iter().position(is_footer).unwrap() + 1;
    (0..disks).for_each(|disk| assert_eq!(copy.flip(disk, shard, |at| at == row || at == parity), 2));
    copy
}

/// Every inode that has a name, with one of its paths.
fn paths(rig: &Rig) -> Vec<(Ino, String)> {
    let mut found = vec![(Ino::ROOT, String::new())];
    for index in 0.. {
        let Some((ino, path)) = found.get(index).cloned() else { break };
        for entry in rig.fs().files.list(ino, 2, usize::MAX).unwrap_or_default() {
            found.push((entry.ino, format!("{path}/{}", String::from_utf8_lossy(&entry.name))));
        }
    }
    found
}

/// No byte may be wrong, and whatever differs must be named. Returns how many inodes differ, apart
/// from unreadable data, since one record may have placed that of any number of files.
#[track_caller]
fn assert_losses_are_named(rig: &Rig, wanted: &Tree) -> usize {
    let (fs, status, paths) = (rig.fs(), rig.status(), paths(rig));
    fs.check();
    let named = status.catalog_loss.iter().flat_map(|loss| &loss.files).map(|file| file.path.trim_end_matches('/'));
    let named = BTreeSet::from_iter(named.chain(status.damaged_files.iter().map(|file| file.path.as_str())));
    let mut differing = 0;
    for (&ino, node) in &wanted.0 {
        let mut names = paths.iter().filter(|(found, _)| *found == ino).peekable();
        if names.peek().is_none() {
            // Its directory differs, and answers for it.
            differing += 1;
            continue;
        }
        let inode = fs.files.attributes(ino).unwrap();
        let mut is_same = (inode.mode, inode.uid) == (node.mode, node.uid)
            && fs.files.xattr_names(ino).unwrap() == Vec::from_iter(node.xattrs.keys().cloned());
        let mut fails = false;
        if inode.kind() == Kind::File {
            for (bytes, offset) in node.bytes.chunks(50).zip((0..).step_by(50)) {
                let mut found = [0xee; 50];
                match fs.reader.read(ino, offset, &mut found) {
                    // A file may have lost its size, but then only a hole or after an error.
                    Ok(count) => {
                        let is_cut_fairly = fails || bytes[count.min(bytes.len())..].iter().all(|&byte| byte == 0);
                        assert!(bytes.starts_with(&found[..count]) && is_cut_fairly, "{ino:?} is wrong at {offset}");
                    }
                    Err(Errno::EIO) => fails = true,
                    Err(errno) => panic!("{errno} in {ino:?}"),
                }
            }
            is_same &= inode.size == node.bytes.len() as u64;
        } else if inode.kind() == Kind::Directory {
            is_same &= node
                .entries
                .iter()
                .all(|(name, child)| fs.names.lookup(ino, name).is_ok_and(|found| found.ino == *child));
        } else {
            is_same &= fs.files.read_link(ino).as_ref() == Ok(&node.bytes);
        }
        assert!(
            is_same && !fails || names.any(|(_, path)| named.contains(path.as_str())),
            "{ino:?} differs unannounced"
        );
        differing += usize::from(!is_same);
    }
    differing
}

fn delete_everything(rig: &Rig) {
    rig.fs().orphans.forget_all();
    for (directory, _) in paths(rig).into_iter().rev() {
        for entry in rig.fs().files.list(directory, 2, usize::MAX).unwrap_or_default() {
            match entry.kind {
                Kind::Directory => rig.fs().names.remove_directory(directory, &entry.name).unwrap(),
                _ => rig.fs().names.unlink(directory, &entry.name).unwrap(),
            }
        }
    }
}

#[test]
fn any_one_block_of_the_catalog_that_is_beyond_repair_costs_only_what_it_held_and_that_is_named() {
    let (rig, tree) = assorted(150, 16 * MIB);
    let (mut costly, mut harmless) = (0, 0);
    for (page, shard, row) in blocks_of_pages(&rig) {
        println!("page {page}, in row {row} of {shard}");
        let mut copy = without_block(&rig, 2, &shard, row);
        copy.mount();
        copy.put("new", 300_000);
        copy.scrub();
        copy.cut_power();
        copy.mount();
        let differing = assert_losses_are_named(&copy, &tree);
        assert!(differing < 80, "{differing} of {} inodes differ", tree.0.len());
        *(if differing > 0 { &mut costly } else { &mut harmless }) += 1;

        delete_everything(&copy);
        assert_eq!(copy.scrub().unrecoverable_blocks, 0);
        copy.assert_healthy();
        copy.finish_chores();
        assert_eq!(copy.data_shards(0), [""; 0], "space has leaked");
    }
    assert!(costly > 10 && harmless > 10, "{costly} losses were costly, and {harmless} harmless");
}

#[test]
fn when_all_that_the_last_commit_wrote_is_lost_nothing_is_given_up_and_the_one_before_can_be_read() {
    let (mut rig, tree) = assorted(150, 16 * MIB);
    rig.mount();
    rig.wait(4 * SECOND, &[Chore::Commit]);
    rig.put("last", 300_000);
    rig.cut_power();
    let blocks = blocks_of_pages(&rig);
    let (_, shard, header_row) = &blocks[0];
    let rows = blocks.iter().filter(|(_, name, row)| name == shard && row >= header_row).map(|(.., row)| *row);
    let rows = BTreeSet::from_iter(rows);
    (0..2).for_each(|disk| _ = rig.flip(disk, shard, |row| rows.contains(&row)));
    assert_refused(rig.try_mount(), "ro,salvage");
    (rig.options.read_only, rig.options.salvage) = (true, true);
    rig.forbid_changes();
    rig.mount();
    rig.assert_holds(&tree);
    assert!(rig.status().rollback.is_some() && rig.status().catalog_loss.is_none());
}

#[test]
fn a_catalog_larger_than_the_cache_is_salvaged_whenever_the_power_goes() {
    let (rig, tree) = assorted(3000, 64 * MIB);
    let blocks = blocks_of_pages(&rig);
    let (_, shard, row) = &blocks[blocks.len() / 2];
    let salvage = |rig: &mut Rig| {
        let _ = Tree::read(rig.fs());
        let _ = rig.volume().upkeep.scrub();
        rig.finish_chores();
    };
    at_every_cut(&without_block(&rig, 2, shard, *row), 150, salvage, |rig| {
        rig.mount();
        rig.scrub();
        assert!(rig.status().catalog_loss.is_some());
        assert!(assert_losses_are_named(rig, &tree) < 80);
    });
}

#[test]
fn changes_that_were_synced_outlast_the_loss_of_any_page_under_them() {
    let (mut rig, _) = assorted(30, 16 * MIB);
    rig.mount();
    rig.put("first", 300_000);
    let (file, bytes) = (rig.file("journalled").unwrap(), noise(1, 5000));
    rig.try_write("journalled", 0, &bytes).unwrap();
    rig.fs().sync().unwrap();
    rig.cut_power();
    let mut salvages = 0;
    for (page, shard, row) in blocks_of_pages(&rig) {
        let with_parity = rig.copy_without(&[]);
        (0..2).for_each(|disk| _ = with_parity.flip(disk, &shard, |at| at == row));
        for (mut copy, has_parity) in [(with_parity, true), (without_block(&rig, 2, &shard, row), false)] {
            // Where the last commit took older records with it, the choice is the owner's.
            if let Err(refusal) = copy.try_mount() {
                assert!(!has_parity, "without page {page}: {refusal}");
                assert_refused(Err::<(), _>(refusal), "blrcfs recover");
                continue;
            }
            copy.scrub();
            let mut found = vec![0; bytes.len()];
            assert_eq!(copy.fs().reader.read(file, 0, &mut found), Ok(bytes.len()), "without page {page}");
            assert!(found == bytes, "without page {page}");
            copy.fs().check();
            salvages += usize::from(copy.status().catalog_loss.is_some());
        }
    }
    assert!(salvages > 5, "{salvages} salvages");
}

#[test]
fn a_page_is_not_given_up_while_a_disk_that_has_it_is_away() {
    let mut rig = Rig::new("mirror:n=3");
    (0..2000).for_each(|file| _ = rig.file(&format!("{file:0100}")).unwrap());
    let tree = rig.tree();
    unmount_later(&mut rig);
    let shards = rig.machine.disk(0).shards();
    let mut rig = without_block(&rig, 2, &shards[shards.len() / 2], 10);
    rig.pull(&[2]);
    rig.mount();
    assert!(rig.scrub_degraded().unrecoverable_blocks > 0);
    rig.cut_power();
    rig.mount();
    assert_eq!(rig.status().state, State::Failed);
    rig.assert_notice("catalog is unreadable");
    rig.plug(&[2]);
    rig.finish_chores();
    rig.assert_healthy();
    assert_eq!(rig.status().catalog_loss, None);
    rig.assert_holds(&tree);
    rig.assert_survives(&[2]);
}

#[test]
fn a_fault_in_front_of_all_the_disks_gives_nothing_up() {
    let (unmounted, _) = assorted(3000, 64 * MIB);
    for (is_unplugged, degraded) in [(true, false), (true, true), (false, false)] {
        let [mut rig, mut spared] = [(); 2].map(|()| unmounted.copy_without(&[]));
        rig.options.degraded = degraded;
        rig.mount();
        spared.mount();
        // A commit that fails for lack of room leaves the top of the table in memory.
        super::full::keep_reserve_files(&rig, 0);
        for disk in 0..2 {
            rig.machine.disk(disk).is_over_quota = true;
        }
        rig.delete("other 2");
        rig.wait(4 * SECOND, &[Chore::Commit]);
        assert_eq!(rig.fs().sync(), Err(Errno::ENOSPC));
        spared.delete("other 2");
        for rig in [&rig, &spared] {
            let file = rig.fs().names.lookup(Ino::ROOT, b"other 1502").unwrap().ino;
            let punch = Allocate { punch: true, keep_size: true, ..Allocate::default() };
            rig.fs().writer.allocate(file, (0, 100), punch, KEEP).unwrap();
            rig.fs().orphans.forget(file, 1);
        }

        let (mut hidden, pulled) = (Vec::new(), if is_unplugged { &[0, 1][..] } else { &[] });
        rig.volume().catalog().store.forget_read_ahead();
        rig.pull(pulled);
        for number in pulled.len()..2 {
            let mut disk = rig.machine.disk(number);
            for shard in disk.shards() {
                hidden.push((number, shard.clone(), disk.file(&shard).blocks.clone()));
                disk.file(&shard).blocks.fill(Block::Unreadable);
            }
        }
        assert_eq!(rig.fs().sync(), Err(Errno::EIO));
        rig.plug(pulled);
        hidden.into_iter().for_each(|(disk, shard, blocks)| rig.machine.disk(disk).file(&shard).blocks = blocks);
        (0..2).for_each(|disk| rig.machine.disk(disk).is_over_quota = false);
        rig.finish_chores();
        assert_eq!(rig.status().catalog_loss, None, "unplugged: {is_unplugged}, degraded: {degraded}");
        rig.assert_holds(&spared.tree());
    }
}

#[test]
fn what_a_read_only_mount_has_salvaged_is_never_made_permanent() {
    let (rig, tree) = assorted(150, 16 * MIB);
    let (_, shard, header_row) = &blocks_of_pages(&rig)[0];
    let mut rig = without_block(&rig, 1, shard, *header_row);
    rig.pull(&[1]);
    rig.options.read_only = true;
    rig.mount();
    assert!(rig.status().catalog_loss.is_some());
    rig.plug(&[1]);
    assert_refused(rig.volume().allow_writes(true), "only what could be salvaged");
    rig.unmount();
    rig.options.read_only = false;
    rig.mount();
    assert_eq!(rig.status().catalog_loss, None);
    rig.assert_holds(&tree);
}
