//! One simulated disk: its files, and which of their changes a power cut can still undo.
//!
//! It keeps only the promises that the seam names. Until a flush, each block, each length and each
//! name may fall back by itself. Blocks are shared between copies, so a copy is cheap.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use nix::errno::Errno;

use crate::disk::{BLOCK, names};

const SECTOR: usize = 512;
static ZEROS: [u8; BLOCK] = [0; BLOCK];

#[derive(Clone, Default)]
pub enum Block {
    #[default]
    Zero,
    Data(Arc<[u8]>),
    /// A bad sector, which the next write repairs.
    Unreadable,
}

impl Block {
    pub fn of(bytes: &[u8]) -> Block {
        match bytes == ZEROS {
            true => Block::Zero,
            false => Block::Data(bytes.into()),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Block::Data(bytes) => bytes,
            Block::Zero | Block::Unreadable => &ZEROS,
        }
    }

    /// Each sector from this block or from the other.
    fn torn(&self, other: &Block, rng: &mut Rng) -> Block {
        let mut bytes = self.bytes().to_vec();
        for (sector, other) in bytes.chunks_mut(SECTOR).zip(other.bytes().chunks(SECTOR)) {
            if rng.bool() {
                sector.copy_from_slice(other);
            }
        }
        Block::of(&bytes)
    }
}

#[derive(Clone, Default)]
pub struct Node {
    pub blocks: Vec<Block>,
    pub reserved_blocks: usize,
    pub is_linked: bool,
    pub handles: usize,
    flushed_blocks: usize,
    /// What each unflushed write replaced, oldest first.
    replaced: Vec<(usize, Block)>,
}

impl Node {
    pub fn flush(&mut self) {
        self.replaced.clear();
        self.flushed_blocks = self.blocks.len();
    }

    /// Drops or tears some of the unflushed writes.
    pub fn spoil(&mut self, rng: &mut Rng) {
        let dropped_in_eight = [0, 1, 4, 8][rng.usize(..4)];
        for (index, old) in self.replaced.drain(..).rev() {
            let Some(block) = self.blocks.get_mut(index) else {
                continue;
            };
            if rng.u8(..8) < dropped_in_eight {
                *block = match rng.u8(..4) {
                    0 => block.torn(&old, rng),
                    _ => old,
                };
            }
        }
    }

    fn cut_power(&mut self, rng: &mut Rng) {
        self.spoil(rng);
        let (most, least) = (self.blocks.len(), self.flushed_blocks);
        let least = least.min(most);
        let kept = [least, rng.usize(least..=most), most, most][rng.usize(..4)];
        self.blocks.truncate(kept);
        self.flush();
    }

    pub fn taken_blocks(&self) -> usize {
        self.blocks.len().max(self.reserved_blocks)
    }
}

/// What goes wrong with a disk's next write or flush.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    /// Reported done, and never made.
    LostWrite,
    /// Reported done, and made somewhere else on the disk.
    MisdirectedWrite,
    FailedWrite,
    /// Loses some of the writes before it. The flush after it succeeds.
    FailedFlush,
}

#[derive(Clone, Default)]
pub struct Disk {
    /// Stands for its device, its filesystem and its directory's birth time.
    pub serial: u64,
    pub size_bytes: u64,
    /// Taken by someone else.
    pub foreign_bytes: u64,
    /// Someone else takes each block as soon as it is free.
    pub is_hogged: bool,
    /// No file can grow, whatever room it reports.
    pub is_over_quota: bool,
    pub is_read_only: bool,
    /// Its flushes succeed, and make nothing durable. It empties its cache only when it has been left alone.
    pub lies_about_flushes: bool,
    pub last_request: Duration,
    pub corrupt_inodes: Vec<String>,
    /// It is not ours, so any change to it fails the test.
    pub is_forbidden: bool,
    pub mishap: Option<Mishap>,
    /// Handles from an earlier attachment are dead.
    pub attachment: u64,
    pub is_locked: bool,
    /// Counts changes that someone else made to the shard folder.
    pub tamperings: u64,
    pub read_bytes: u64,
    pub failed_reads: u64,
    /// How long each of those takes.
    pub time_to_fail: std::time::Duration,
    pub written_bytes: u64,
    /// Requests that would wake it.
    pub requests: u64,
    names: BTreeMap<String, u64>,
    flushed_names: BTreeMap<String, u64>,
    nodes: BTreeMap<u64, Node>,
    last_node: u64,
}

pub fn folder_of(name: &str) -> &str {
    name.split_once('/').map_or(names::TOP, |(folder, _)| folder)
}

impl Disk {
    pub fn new(serial: u64, size_bytes: u64) -> Disk {
        Disk { serial, size_bytes, ..Disk::default() }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.names.keys().map(String::as_str)
    }

    pub fn shards(&self) -> Vec<String> {
        let shards = self.names().filter(|name| folder_of(name) == names::SHARDS);
        shards.map(String::from).collect()
    }

    pub fn check(&self, name: &str) -> io::Result<&Disk> {
        if self.corrupt_inodes.iter().any(|corrupt| corrupt == name) { Err(Errno::EUCLEAN.into()) } else { Ok(self) }
    }

    pub fn find(&self, name: &str) -> io::Result<u64> {
        Ok(*self.names.get(name).ok_or(Errno::ENOENT)?)
    }

    pub fn node(&mut self, node: u64) -> &mut Node {
        self.nodes.get_mut(&node).expect("it is named or open")
    }

    pub fn file(&mut self, name: &str) -> &mut Node {
        self.node(self.find(name).expect(name))
    }

    pub fn used_bytes(&self) -> u64 {
        let nodes = self.nodes.values();
        let in_use = nodes.filter(|node| node.is_linked || node.handles > 0);
        in_use.map(|node| (node.taken_blocks() * BLOCK) as u64).sum()
    }

    pub fn free_bytes(&self) -> u64 {
        let used = self.used_bytes() + self.foreign_bytes;
        if self.is_hogged { 0 } else { self.size_bytes.saturating_sub(used) }
    }

    /// Someone else takes all but `left` bytes of the free space.
    pub fn fill(&mut self, left: u64) {
        self.foreign_bytes += self.free_bytes().saturating_sub(left);
    }

    pub fn create(&mut self, name: &str) -> io::Result<u64> {
        if folder_of(name) != names::TOP {
            self.find(folder_of(name))?;
        }
        self.last_node += 1;
        self.names.insert(name.into(), self.last_node);
        self.nodes.entry(self.last_node).or_default().is_linked = true;
        Ok(self.last_node)
    }

    pub fn remove(&mut self, name: &str) -> io::Result<()> {
        if self.names().any(|other| folder_of(other) == name) {
            return Err(Errno::ENOTEMPTY.into());
        }
        let node = self.names.remove(name).ok_or(Errno::ENOENT)?;
        self.node(node).is_linked = false;
        Ok(())
    }

    /// A power cut may leave neither name, but never both.
    pub fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        if folder_of(to) != names::TOP {
            self.find(folder_of(to))?;
        }
        let node = self.names.remove(from).ok_or(Errno::ENOENT)?;
        self.flushed_names.remove(from);
        self.names.insert(to.into(), node);
        Ok(())
    }

    /// How many blocks the file can reach before the disk is full.
    pub fn reach(&mut self, node: u64) -> usize {
        self.node(node).taken_blocks() + if self.is_over_quota { 0 } else { self.free_bytes() as usize / BLOCK }
    }

    /// Writes as much as there is room for.
    pub fn write(&mut self, node: u64, at: usize, bytes: &[u8], rng: &mut Rng) -> io::Result<()> {
        let mishap = self.mishap.take_if(|next| *next != Mishap::FailedFlush);
        let wanted = at + bytes.len() / BLOCK;
        let end = wanted.min(self.reach(node)).max(at);
        let blocks = bytes.chunks(BLOCK).map(Block::of).take(end - at);
        self.written_bytes += bytes.len() as u64;
        let file = self.node(node);
        if end > at.max(file.blocks.len()) {
            file.blocks.resize(end, Block::Zero);
        }
        match mishap {
            Some(Mishap::LostWrite) => {}
            Some(Mishap::MisdirectedWrite) => {
                let victim = rng.choice(self.names.values()).copied().unwrap_or(node);
                let old = &mut self.node(victim).blocks;
                let start = rng.usize(..=old.len());
                (old[start..].iter_mut().zip(blocks)).for_each(|(old, new)| *old = new);
            }
            _ => {
                for (index, block) in (at..).zip(blocks) {
                    let old = std::mem::replace(&mut file.blocks[index], block);
                    file.replaced.push((index, old));
                }
            }
        }
        if mishap == Some(Mishap::FailedWrite) {
            self.node(node).spoil(rng);
            return Err(Errno::EIO.into());
        }
        if end < wanted {
            return Err(Errno::ENOSPC.into());
        }
        Ok(())
    }

    pub fn flush_folder(&mut self, folder: &str) {
        let is_inside = |name: &str| folder_of(name) == folder;
        let names = &self.names;
        (self.flushed_names).retain(|name, node| !is_inside(name) || names.get(name) == Some(node));
        for (name, node) in names.iter().filter(|(name, _)| is_inside(name)) {
            if !self.flushed_names.contains_key(name) {
                self.flushed_names.insert(name.clone(), *node);
            }
        }
        let flushed: BTreeSet<u64> = self.flushed_names.values().copied().collect();
        (self.nodes).retain(|id, node| node.is_linked || node.handles > 0 || flushed.contains(id));
    }

    pub fn empty_cache(&mut self) {
        self.nodes.values_mut().for_each(Node::flush);
        [names::TOP, names::SHARDS].into_iter().for_each(|folder| self.flush_folder(folder));
    }

    /// Kills every handle, as the end of a process does. Unflushed changes stay unflushed.
    pub fn detach(&mut self) {
        self.attachment += 1;
        self.is_locked = false;
        self.nodes.values_mut().for_each(|node| node.handles = 0);
    }

    pub fn cut_power(&mut self, rng: &mut Rng) {
        self.detach();
        let (old, new) = (&self.flushed_names, &self.names);
        let all: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
        let survivor = |name: &String| {
            let version = if rng.bool() { old } else { new };
            Some((name.clone(), *version.get(name)?))
        };
        self.names = all.into_iter().filter_map(survivor).collect();
        if !self.names.contains_key(names::SHARDS) {
            self.names.retain(|name, _| folder_of(name) == names::TOP);
        }
        self.flushed_names = self.names.clone();
        let named: BTreeSet<u64> = self.names.values().copied().collect();
        self.nodes.retain(|id, _| named.contains(id));
        for node in self.nodes.values_mut() {
            node.is_linked = true;
            node.cut_power(rng);
        }
    }

    /// Someone else deletes the file, for good.
    pub fn delete(&mut self, name: &str) {
        self.remove(name).expect(name);
        self.flushed_names.remove(name);
        self.tamperings += 1;
    }

    /// Someone else deletes everything in the directory.
    pub fn wipe(&mut self) {
        let names: Vec<String> = self.names.keys().rev().cloned().collect();
        names.iter().for_each(|name| self.delete(name));
        self.flushed_names.clear();
    }

    /// Spoils one block of the file, in one of the ways that disks do.
    pub fn rot(&mut self, name: &str, index: usize, rng: &mut Rng) {
        let block = &mut self.file(name).blocks[index];
        let mut bytes = block.bytes().to_vec();
        bytes[rng.usize(..BLOCK)] ^= 1 << rng.u8(..8);
        *block = match rng.u8(..4) {
            0 => Block::Unreadable,
            1 => Block::Zero,
            _ => Block::of(&bytes),
        };
    }

    /// Spoils up to `count` blocks that hold something, anywhere on the disk.
    pub fn rot_anywhere(&mut self, count: usize, rng: &mut Rng) {
        let names: Vec<String> = self.names.keys().cloned().collect();
        for _ in 0..count {
            let Some(name) = rng.choice(&names) else {
                return;
            };
            let blocks = self.file(name).blocks.iter().enumerate();
            let written = blocks.filter(|(_, block)| matches!(block, Block::Data(_)));
            let written: Vec<usize> = written.map(|(index, _)| index).collect();
            if let Some(index) = rng.choice(written) {
                self.rot(name, index, rng);
            }
        }
    }
}
