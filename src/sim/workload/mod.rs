//! Random file operations, each made on the engine and on the model.

mod layout;
mod mappings;
mod reservations;
mod room;
mod rules;
mod snapshots;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use nix::errno::Errno;
use rangemap::RangeSet;

use super::machine::Machine;
use super::model::{Name, Node, Timeline, Tree};
use crate::fs::{Allocate, Changes, Fs, Ino, Kind, NewFile, Privileges, Rename, Result, SetXattr};

const INODES_MAX: usize = 40;
const KEEP: Privileges = Privileges::Keep;

/// The errors that the faults so far excuse.
#[derive(Clone, Copy, Debug, Default)]
pub struct Excuses {
    pub reads: bool,
    pub writes: bool,
}

pub struct Workload {
    pub timeline: Timeline,
    pub excuses: Excuses,
    pub operations: u64,
    pub refusals_for_room: u64,
    pub rewrites: u64,
    pub snapshots: u64,
    pub makes_snapshots: bool,
    pub reservations: u64,
    pub provided_writes: u64,
    pub makes_reservations: bool,
    pub write_backs: u64,
    pub makes_mappings: bool,
    pub own_stream_writes: u64,
    pub makes_rules: bool,
    pub rules: u64,
    pub refusals_for_limits: u64,
    pub compressed_writes: u64,
    machine: Machine,
    rng: Rng,
    /// Past this much data, files are deleted rather than written.
    bytes_max: usize,
    write_bytes_max: usize,
    /// A file that was deleted while open.
    orphan: Option<(Ino, Arc<Node>)>,
    /// The ranges that were written or reserved, and have since been neither given back nor shared.
    provided: BTreeMap<Ino, RangeSet<usize>>,
    mapped: BTreeMap<Ino, mappings::Pages>,
    /// What is under compression, or may not have heard yet that it no longer is.
    compressible: BTreeSet<Ino>,
    /// The operation that has just failed had a rule of its own.
    is_refusal_judged: bool,
}

impl Workload {
    pub fn new(machine: &Machine, fs: &Fs, bytes_max: usize, write_bytes_max: usize) -> Workload {
        Workload {
            timeline: Timeline::new(Tree::read(fs).expect("a new volume reads")),
            excuses: Excuses::default(),
            operations: 0,
            refusals_for_room: 0,
            rewrites: 0,
            snapshots: 0,
            makes_snapshots: false,
            reservations: 0,
            provided_writes: 0,
            makes_reservations: false,
            write_backs: 0,
            makes_mappings: false,
            own_stream_writes: 0,
            makes_rules: false,
            rules: 0,
            refusals_for_limits: 0,
            compressed_writes: 0,
            compressible: BTreeSet::new(),
            machine: machine.clone(),
            rng: machine.world().rng.fork(),
            bytes_max,
            write_bytes_max,
            orphan: None,
            provided: BTreeMap::new(),
            mapped: BTreeMap::new(),
            is_refusal_judged: false,
        }
    }

    /// Goes on from what a new mount holds.
    pub fn restart(&mut self, found: Tree) {
        self.timeline.restart(found);
        self.orphan = None;
        self.provided.clear();
        self.mapped.clear();
        self.compressible = self.timeline.now().0.keys().copied().filter(|_| self.makes_rules).collect();
    }

    pub fn step(&mut self, fs: &Fs) {
        self.operations += 1;
        let tree = self.timeline.now();
        let is_crowded = tree.bytes() > self.bytes_max || tree.0.len() > INODES_MAX;
        let file = self.rng.choice(tree.all(Kind::File));
        let outcome = match (self.rng.u8(..if self.makes_snapshots { 48 } else { 44 }), file) {
            _ if self.makes_rules && self.rng.u8(..8) == 0 => self.use_rules(fs),
            (44.., _) => self.use_snapshots(fs),
            (4..10, Some(file)) if self.makes_reservations && !is_crowded => self.use_reservations(fs, file),
            (10..18, Some(file)) if self.makes_mappings => self.use_mappings(fs, file),
            (..20 | 40..42, _) if is_crowded => self.unlink(fs),
            (_, None) | (0..4, _) => self.create(fs),
            (4..20, Some(file)) => self.write(fs, file),
            (20..22, Some(file)) => self.truncate(fs, file),
            (22, Some(file)) => self.punch(fs, file),
            (23..25, Some(file)) => self.copy(fs, file),
            (25, Some(file)) => self.link(fs, file),
            (26..28, Some(file)) => self.describe(fs, file),
            (28, _) => self.unlink(fs),
            (29..31, _) => self.rename(fs),
            (31..35, Some(file)) => return self.read(fs, file),
            (40, _) => self.append_in_turns(fs),
            (41, Some(file)) => self.scatter(fs, file),
            (42..44, Some(file)) => self.race_with_rewrite(fs, file),
            (35..40, _) => {
                self.sync(fs);
                return;
            }
        };
        match outcome {
            Err(Errno::ENOSPC) => self.judge_full(fs),
            Err(Errno::EDQUOT) => {
                assert!(std::mem::take(&mut self.is_refusal_judged), "EDQUOT for a change that takes no room")
            }
            Err(errno) => self.judge(errno, self.excuses.writes),
            Ok(()) => {}
        }
    }

    /// Returns whether everything is now promised to be durable.
    pub fn sync(&mut self, fs: &Fs) -> bool {
        log::debug!("sync");
        let synced = fs.sync();
        let is_promised = synced.is_ok() && self.machine.is_up();
        if is_promised {
            self.timeline.promise();
        }
        if let Err(errno) = synced {
            self.judge(errno, self.excuses.writes);
        }
        is_promised
    }

    pub fn check_everything(&self, fs: &Fs) {
        match Tree::read(fs) {
            Ok(found) => self.timeline.check(&found),
            Err(errno) => self.judge(errno, self.excuses.reads),
        }
    }

    fn judge(&self, errno: Errno, is_excused: bool) {
        log::debug!("failed: {errno}");
        let is_excused = is_excused || !self.machine.is_up();
        let is_expected = matches!(errno, Errno::EIO | Errno::ENOSPC);
        assert!(is_excused && is_expected, "an operation failed: {errno}");
    }

    fn bytes(&mut self, most: usize) -> Vec<u8> {
        let most = [100, 5000, most / 4, most][self.rng.usize(..4)].clamp(1, most);
        let mut bytes = vec![0; self.rng.usize(1..=most)];
        self.rng.fill(&mut bytes);
        if self.makes_rules {
            let noisy = [0, 0, self.rng.usize(..=bytes.len()), bytes.len()][self.rng.usize(..4)];
            bytes[noisy..].iter_mut().for_each(|byte| *byte %= 4);
        }
        bytes
    }

    fn size_of(&self, file: Ino) -> usize {
        self.timeline.now().0[&file].bytes.len()
    }

    fn new_entry(&mut self) -> (Ino, Name) {
        let parent = self.rng.choice(self.timeline.now().all(Kind::Directory));
        let padding = "n".repeat([0, 0, 0, 230][self.rng.usize(..4)]);
        let name = format!("{}{padding}", self.operations);
        (parent.unwrap_or(Ino::ROOT), name.into())
    }

    /// Directories count only when empty, so that any entry can be removed or moved anywhere.
    fn leaf(&mut self) -> Option<(Ino, Name, Ino)> {
        let tree = self.timeline.now();
        let leaves = tree.entries().filter(|(.., ino)| tree.0[ino].entries.is_empty());
        let (parent, name, ino) = self.rng.choice(leaves.collect::<Vec<_>>())?;
        Some((parent, name.clone(), ino))
    }

    fn create(&mut self, fs: &Fs) -> Result<()> {
        let (parent, name) = self.new_entry();
        let (kind, target) = match self.rng.u8(..8) {
            0 => (Kind::Directory, Vec::new()),
            2 if self.makes_rules => (Kind::Directory, Vec::new()),
            1 => (Kind::Symlink, name.clone()),
            _ => (Kind::File, Vec::new()),
        };
        log::debug!("create a {kind:?} in {parent:?}");
        let mode = kind.bits() | 0o777;
        let new = NewFile { mode, target: &target, ..NewFile::default() };
        let ino = fs.names.create(parent, &name, &new)?.ino;
        fs.orphans.forget(ino, 1);
        let node = Node { mode, bytes: target, ..Node::default() };
        let tree = self.timeline.step();
        assert!(tree.0.insert(ino, node.into()).is_none(), "{ino:?} twice");
        tree.edit(parent).entries.insert(name, ino);
        if self.compressible.contains(&parent) {
            self.compressible.insert(ino);
        }
        Ok(())
    }

    fn write(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let (size, bytes) = (self.size_of(file), self.bytes(self.write_bytes_max));
        let offset = [size, self.rng.usize(..size + 9000)][self.rng.usize(..2)];
        self.write_at(fs, file, offset, &bytes)
    }

    fn write_at(&mut self, fs: &Fs, file: Ino, offset: usize, bytes: &[u8]) -> Result<()> {
        log::debug!("write {} bytes at {offset} of {file:?}", bytes.len());
        let range = offset..offset + bytes.len();
        let write = || fs.writer.write_cached(file, offset as u64, bytes, KEEP);
        let unprovided = self.unprovided(file, &range);
        assert_eq!(self.claiming(fs, unprovided, write)?, bytes.len());
        self.provided_writes += u64::from(unprovided == 0);
        self.compressed_writes += u64::from(fs.files.attributes(file).is_ok_and(|it| it.saved_bytes() > 0));
        self.cache_written(file, &range);
        self.note_written(file, range);
        self.timeline.step().edit(file).write(offset, bytes);
        self.own_stream_writes += u64::from(fs.writer.has_own_stream(file));
        Ok(())
    }

    fn truncate(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let size = self.rng.usize(..self.size_of(file) + 9000);
        log::debug!("truncate {file:?} to {size}");
        self.unprovide(file, size..usize::MAX);
        let changes = Changes { size: Some(size as u64), ..Changes::default() };
        self.freeing(fs, || fs.attributes.set(file, &changes))?;
        self.drop_cached(file, &(size..usize::MAX));
        self.timeline.step().edit(file).bytes.resize(size, 0);
        Ok(())
    }

    /// A part of the file that is not empty unless the file is.
    fn part_of(&mut self, size: usize) -> Range<usize> {
        let start = self.rng.usize(..size.max(1));
        let end = start + self.rng.usize(1..=self.write_bytes_max);
        start..end.min(size)
    }

    fn punch(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let hole = self.part_of(self.size_of(file));
        log::debug!("punch {hole:?} of {file:?}");
        self.unprovide(file, hole.start..hole.end.max(hole.start + 1));
        let how = Allocate { punch: true, reserve: false, keep_size: true };
        let range = (hole.start as u64, hole.len().max(1) as u64);
        self.freeing(fs, || fs.writer.allocate(file, range, how, KEEP))?;
        self.drop_cached(file, &hole);
        self.timeline.step().edit(file).bytes[hole].fill(0);
        Ok(())
    }

    fn copy(&mut self, fs: &Fs, source: Ino) -> Result<()> {
        let target = self.rng.choice(self.timeline.now().all(Kind::File));
        let part = self.part_of(self.size_of(source));
        let Some(target) = target.filter(|&target| target != source && !part.is_empty()) else {
            return Ok(());
        };
        let to = self.rng.usize(..=self.size_of(target));
        log::debug!("copy {part:?} of {source:?} to {to} of {target:?}");
        self.unprovide(source, part.clone());
        self.share(fs, (source, part.start), (target, to), part.len())?;
        let source = self.timeline.now().0[&source].clone();
        (self.timeline.step().edit(target)).write(to, &source.bytes[part]);
        Ok(())
    }

    /// A copy takes no room, but for its records and for stores to what is mapped of the source.
    fn share(&mut self, fs: &Fs, (source, from): (Ino, usize), (target, to): (Ino, usize), len: usize) -> Result<()> {
        self.unprovide(target, to..to + len);
        let copy = || fs.writer.copy_range((source, from as u64), (target, to as u64), len as u64, KEEP);
        let count = match self.mapped.contains_key(&source) {
            true => self.claiming(fs, len as u64, copy)?,
            false => self.limited(fs, len as u64, |_| copy())?,
        };
        assert_eq!(count as usize, len);
        self.drop_cached(target, &(to..to + len));
        Ok(())
    }

    fn link(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        let (parent, name) = self.new_entry();
        log::debug!("link {file:?} into {parent:?}");
        self.limited(fs, self.full_size(fs, file), |_| fs.names.link(file, parent, &name))?;
        fs.orphans.forget(file, 1);
        self.timeline.step().edit(parent).entries.insert(name, file);
        self.note_rules();
        Ok(())
    }

    fn describe(&mut self, fs: &Fs, file: Ino) -> Result<()> {
        log::debug!("change the attributes of {file:?}");
        let uid = self.rng.u32(..1000);
        let changes = Changes { uid: Some(uid), ..Changes::default() };
        self.freeing(fs, || fs.attributes.set(file, &changes))?;
        self.timeline.step().edit(file).uid = uid;
        let (name, value) = (format!("user.{}", uid % 2).into_bytes(), self.bytes(3000));
        fs.attributes.set_xattr(file, &name, &value, SetXattr::default())?;
        self.timeline.step().edit(file).xattrs.insert(name, value);
        Ok(())
    }

    fn unlink(&mut self, fs: &Fs) -> Result<()> {
        let Some((parent, name, ino)) = self.leaf() else {
            return Ok(());
        };
        log::debug!("unlink {ino:?} from {parent:?}");
        self.close_orphan(fs);
        let kind = self.timeline.now().0[&ino].kind();
        let is_open = kind == Kind::File && self.rng.u8(..4) == 0;
        if is_open {
            assert_eq!(fs.names.lookup(parent, &name)?.ino, ino);
        }
        let removed = self.freeing(fs, || match kind {
            Kind::Directory => fs.names.remove_directory(parent, &name),
            _ => fs.names.unlink(parent, &name),
        });
        let orphan = removed.map(|()| self.timeline.step().unlink(parent, &name));
        match &orphan {
            Ok(Some(node)) if is_open => self.orphan = Some((ino, node.clone())),
            _ if is_open => fs.orphans.forget(ino, 1),
            _ => {}
        }
        orphan.map(drop)
    }

    pub fn close_orphan(&mut self, fs: &Fs) {
        if let Some((ino, node)) = self.orphan.take() {
            self.compare(fs, ino, &node);
            fs.orphans.forget(ino, 1);
        }
    }

    /// Deletes everything.
    pub fn clear(&mut self, fs: &Fs) {
        std::mem::take(&mut self.mapped).into_keys().for_each(|file| fs.mappings.release_mappable(file));
        while let Some(name) = self.timeline.now().1.keys().next().cloned() {
            self.delete_snapshot(fs, &name).expect("deleting needs no room");
        }
        while self.leaf().is_some() {
            self.unlink(fs).expect("deleting needs no room");
        }
        self.close_orphan(fs);
        self.clear_rules(fs);
    }

    fn rename(&mut self, fs: &Fs) -> Result<()> {
        let (Some((from, old_name, ino)), Some(other)) = (self.leaf(), self.leaf()) else {
            return Ok(());
        };
        let is_file = |ino| self.timeline.now().0[&ino].kind() == Kind::File;
        let replaces = is_file(ino) && is_file(other.2) && ino != other.2 && self.rng.bool();
        let (to, new_name) = match replaces {
            true => (other.0, other.1),
            false => self.new_entry(),
        };
        if to == ino {
            return Ok(());
        }
        log::debug!("rename {ino:?} from {from:?} to {to:?}, replacing: {replaces}");
        let rename = || fs.names.rename((from, &old_name), (to, &new_name), Rename::Replace);
        self.limited(fs, self.full_size(fs, ino), |it| it.freeing(fs, rename))?;
        let tree = self.timeline.step();
        tree.unlink(to, &new_name);
        tree.edit(from).entries.remove(&old_name);
        tree.edit(to).entries.insert(new_name, ino);
        self.note_rules();
        Ok(())
    }

    fn read(&mut self, fs: &Fs, file: Ino) {
        let node = self.timeline.now().0[&file].clone();
        self.compare(fs, file, &node);
    }

    /// Reads a part in order and in steps, so that reading ahead comes into play.
    fn compare(&mut self, fs: &Fs, file: Ino, node: &Node) {
        let start = self.rng.usize(..=node.bytes.len());
        let mut found = vec![0xee; self.rng.usize(4096..100_000)];
        log::debug!("read {file:?} from {start}");
        let steps = node.bytes[start..].chunks(found.len()).take(6);
        for (wanted, offset) in steps.zip((start..).step_by(found.len())) {
            match fs.reader.read(file, offset as u64, &mut found) {
                Ok(count) => assert!(found[..count] == *wanted, "{file:?} is wrong at {offset}"),
                Err(errno) => self.judge(errno, self.excuses.reads),
            }
        }
    }
}
