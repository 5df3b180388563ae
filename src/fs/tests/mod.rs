//! The filesystem on a real catalog. Each test ends with [`Fs::check`].

mod data;
mod fuzz;
mod names;
mod rules;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use nix::errno::Errno;

use super::records::keys::{self, INODES, ORPHANS, RESERVERS, split_key};
use super::records::{Extent, InodeCounters, Reserver, Tag, Time, entries, extent_map, reservation, xattr};
use super::*;
use crate::catalog::{Catalog, Need, Tables, Txn, View};
use crate::code::Code;
use crate::disk::real_host;
use crate::disk::record::encode;
use crate::options::Options;
use crate::store::admin;

const ROOT: Ino = Ino::ROOT;
const KEEP: Privileges = Privileges::Keep;

struct Rig {
    fs: Fs,
    _home: tempfile::TempDir,
}

impl Drop for Rig {
    fn drop(&mut self) {
        admin::release(&self.files.catalog.store);
    }
}

impl Deref for Rig {
    type Target = Fs;

    fn deref(&self) -> &Fs {
        &self.fs
    }
}

fn new(kind: Kind) -> NewFile<'static> {
    NewFile { mode: kind.bits() | 0o755, target: b"target", ..NewFile::default() }
}

impl Rig {
    fn new() -> Rig {
        let home = tempfile::tempdir().unwrap();
        let dirs = ["a", "b"].map(|name| home.path().join(name));
        (dirs.iter()).for_each(|dir| std::fs::create_dir(dir).unwrap());
        let store = admin::create(&real_host(), &dirs, Code::mirror(2), Options::default());
        let catalog = Arc::new(Catalog::open(Arc::new(store.unwrap()), &[], crate::fs::FSCK).unwrap());
        Fs::format(&catalog, 0, 0).unwrap();
        catalog.committer.commit().unwrap();
        Rig { fs: Fs::open(catalog).unwrap(), _home: home }
    }

    /// Makes a file that nothing holds.
    fn make(&self, parent: Ino, name: &str, kind: Kind) -> Ino {
        let inode = self.names.create(parent, name.as_bytes(), &new(kind)).unwrap();
        self.orphans.forget(inode.ino, 1);
        inode.ino
    }

    fn resize(&self, ino: Ino, size: u64) -> Result<Inode> {
        let changes = Changes { size: Some(size), ..Changes::default() };
        self.attributes.set(ino, &changes)
    }

    fn contents(&self, ino: Ino) -> Vec<u8> {
        let mut bytes = vec![0xee; self.files.attributes(ino).unwrap().size as usize + 1];
        let length = self.reader.read(ino, 0, &mut bytes).unwrap();
        bytes.truncate(length);
        bytes
    }

    fn extents(&self, ino: Ino) -> Vec<Extent> {
        let file = self.files.attributes(ino).unwrap();
        self.files.catalog.view(|view| extent_map::overlapping(view, &file, &(0..u64::MAX), usize::MAX)).unwrap()
    }

    fn names(&self, directory: Ino) -> Vec<String> {
        let entries = self.files.list(directory, 2, usize::MAX).unwrap().into_iter();
        Vec::from_iter(entries.map(|entry| String::from_utf8(entry.name).unwrap()))
    }

    fn inodes(&self) -> u64 {
        self.usage().unwrap().inodes
    }
}

impl Fs {
    /// Checks that every count and hint agrees with the records, and that none is left over.
    #[track_caller]
    pub fn check(&self) {
        self.files.catalog.view(|view| (self.check_records(view), rules::check(view)));
    }

    /// A file's data and reservations together, and what its frames save, by its extents and not by its counts.
    pub fn measure(&self, ino: Ino) -> Result<[u64; 2]> {
        self.files.catalog.view(|view| {
            let (file, all) = (Inode::load(view, ino)?, 0..u64::MAX);
            let extents = extent_map::overlapping(view, &file, &all, usize::MAX)?;
            let mut offsets = rangemap::RangeSet::from_iter(reservation::overlapping(view, &file, &all, usize::MAX)?);
            offsets.extend(extents.iter().map(|extent| extent.offset..extent.end()));
            Ok([crate::ranges::length(offsets), extents.iter().map(Extent::saved_bytes).sum()])
        })
    }

    fn check_records(&self, view: &View) {
        let mut counted = BTreeMap::new();
        let mut names = BTreeMap::from([(ROOT, 1)]);
        let mut by_name = 0;
        let mut reached = 0;
        for (key, value) in view.scan(INODES[0], INODES[1], usize::MAX).unwrap() {
            if let Some((ino, _)) = split_key(&key, Tag::Inode) {
                let mut inode = Inode::decode(ino, &value).unwrap();
                (inode.stored_bytes, inode.entries, reached) = (0, 0, 0);
                (inode.xattrs, inode.xattr_bytes) = (0, 0);
                inode.links = u32::from(inode.is_directory() && inode.links > 0);
                counted.insert(ino, inode);
                continue;
            }
            let mut last = counted.last_entry().unwrap();
            let inode = last.get_mut();
            assert_eq!(key[1..9], inode.ino.0.to_be_bytes(), "a stray record");
            if split_key(&key, Tag::Extent).is_some() {
                let extent = Extent::decode(&key, &value).unwrap();
                assert!(reached <= extent.offset && extent.end() <= inode.size);
                reached = extent.end();
                inode.stored_bytes += extent.length;
            } else if split_key(&key, Tag::Reservation).is_some() {
                let reserved = reservation::decode(&key, &value).unwrap();
                inode.reserved_bytes += reserved.end - reserved.start;
            } else if split_key(&key, Tag::Xattr).is_some() {
                inode.xattrs += 1;
                inode.xattr_bytes += keys::decode::<&[u8]>(&value).unwrap().len() as u32;
            } else if split_key(&key, Tag::ByName).is_some() {
                by_name += 1;
            } else if split_key(&key, Tag::ByCookie).is_some() {
                let entry = DirEntry::decode(&key, &value).unwrap();
                let link = entries::find(view, inode.ino, &entry.name);
                let link = link.unwrap().unwrap();
                assert_eq!((link.ino, link.cookie), (entry.ino, entry.cookie));
                let child = Inode::load(view, entry.ino).unwrap();
                assert_eq!(child.kind(), entry.kind);
                if child.is_directory() {
                    assert_eq!((child.parent, child.cookie), (inode.ino, entry.cookie));
                    inode.links += 1;
                }
                inode.entries += 1;
                *names.entry(entry.ino).or_default() += 1;
            }
        }
        assert_eq!(by_name + 1, names.values().sum::<u32>());
        assert_eq!(counted.len() as u64, InodeCounters::load(view).unwrap().inodes);
        let reservers = counted.values().filter(|inode| inode.reserved_bytes > 0);
        let reservers = reservers.map(|inode| (inode.ino.reserver_key(), encode(&Reserver::of(inode))));
        assert_eq!(view.scan(RESERVERS[0], RESERVERS[1], usize::MAX).unwrap(), Vec::from_iter(reservers));
        assert_eq!(
            self.files.catalog.account.space().reserved,
            counted.values().map(|inode| inode.reserved_bytes).sum::<u64>()
        );
        let mut orphans = Vec::new();
        for (ino, mut inode) in counted {
            inode.links += names.get(&ino).unwrap_or(&0);
            assert_eq!(inode, Inode::load(view, ino).unwrap());
            orphans.extend((inode.links == 0).then(|| ino.orphan_key()));
        }
        let listed = view.scan(ORPHANS[0], ORPHANS[1], usize::MAX).unwrap();
        assert_eq!(Vec::from_iter(listed.into_iter().map(|e| e.0)), orphans);
    }
}
