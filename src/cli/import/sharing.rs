//! Data that files share, as reflinked copies do: who pays for it, who frees it, and where a copy can take it from.
//!
//! The files that have a piece of data move in turn. The first takes space for it, each later one shares it with
//! the copy of the one before, and the last frees it. A source stays until its neighbours in that chain have copies.
//! So a run that carries on after an interruption still finds the data in one file that has a copy.
//!
//! What a filesystem says here is only a hint. Bytes are compared before they are shared.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;

use fiemap::{Fiemap, FiemapExtent, FiemapExtentFlags as Flags, FiemapFlags};
use itertools::Itertools;
use rangemap::{RangeMap, RangeSet};

use super::filesystem::btrfs_references;
use super::tree::Tree;

/// Of one file. What lies beyond them is taken to be its own.
const EXTENTS_MAX: usize = 4_000_000;
/// It has no blocks of its own, or no data in them.
const NO_DATA_BLOCKS: Flags = Flags::UNKNOWN.union(Flags::NOT_ALIGNED).union(Flags::UNWRITTEN);
/// Each takes up to about 200 bytes of memory. Data beyond that is not shared, and is not counted on to free space.
const SHARES_MAX: usize = 10_000_000;
/// A compressed extent is given this many addresses of its own. Nothing says which part of it a file has, so only parts
/// of one length are taken to be the same.
const COMPRESSED_SHIFT: u32 = 36;
const COMPRESSED_BYTES_MAX: u64 = 128 << 10;
const COMPRESSED: u128 = 1 << 100;
const POOL_SHIFT: u32 = 101;

/// A part of a file that another may have too.
#[derive(Clone)]
struct Share {
    offset: u64,
    /// They are the same for the same data, in any source.
    addresses: Range<u128>,
    /// If not, only its own file can have it again.
    is_marked: bool,
}

impl Share {
    /// `pool` is the number of the first source in that pool.
    fn of(extent: &FiemapExtent, pool: usize, file_len: u64) -> Option<Share> {
        let mut address = u128::from(extent.fe_physical);
        if is_compressed(extent) {
            let part = u128::from(extent.fe_length.min(COMPRESSED_BYTES_MAX) * COMPRESSED_BYTES_MAX);
            address = COMPRESSED | address << COMPRESSED_SHIFT | part;
        }
        let start = (pool as u128) << POOL_SHIFT | address;
        let len = file_len.checked_sub(extent.fe_logical)?.min(extent.fe_length);
        let is_marked = extent.fe_flags.contains(Flags::SHARED);
        (len > 0).then_some(Share { offset: extent.fe_logical, addresses: start..start + u128::from(len), is_marked })
    }

    fn offset_of(&self, address: u128) -> u64 {
        self.offset + (address - self.addresses.start) as u64
    }

    fn lent_by(&self, item: usize) -> Lender {
        Lender { item, shift: i128::from(self.offset) - self.addresses.start as i128 }
    }
}

/// Those that hold data, by offset.
fn data_extents(file: &File) -> io::Result<Vec<FiemapExtent>> {
    let extents = Fiemap::with_flags(file, FiemapFlags::SYNC).take(EXTENTS_MAX);
    extents.filter_ok(|extent| extent.fe_length > 0 && !extent.fe_flags.intersects(NO_DATA_BLOCKS)).collect()
}

/// If so, it takes less on the disk than its length.
fn is_compressed(extent: &FiemapExtent) -> bool {
    extent.fe_flags.contains(Flags::ENCODED)
}

fn physical(address: u128) -> u64 {
    (if address & COMPRESSED == 0 { address } else { address >> COMPRESSED_SHIFT }) as u64
}

fn len(range: &Range<u128>) -> u64 {
    (range.end - range.start) as u64
}

fn clip(range: &Range<u128>, to: &Range<u128>) -> Range<u128> {
    range.start.max(to.start)..range.end.min(to.end)
}

#[derive(Default)]
pub struct Sharing {
    shares: HashMap<usize, Vec<Share>>,
    count: usize,
    /// Which copy has the data at each address.
    copies: RangeMap<u128, Lender>,
    /// What the volume is spared by sharing.
    pub saved_bytes: u64,
    /// For each source, what snapshots or files that are not moved have too.
    pub pinned_bytes: HashMap<usize, u64>,
    /// Whether some file frees less than it seems to, by an amount that its filesystem does not tell.
    pub has_compressed_files: bool,
}

impl Sharing {
    /// Notes the extents of an item, which is a file of this length.
    pub fn add(&mut self, tree: &mut Tree, index: usize, file: &File, file_len: u64) {
        let extents = data_extents(file).unwrap_or_default();
        self.has_compressed_files |= extents.iter().any(is_compressed);
        let pool = tree.filesystem_of(index).pool;
        let pool = tree.sources.iter().position(|source| source.filesystem.pool == pool).unwrap_or(0);
        let mut shares = Vec::from_iter(extents.iter().filter_map(|extent| Share::of(extent, pool, file_len)));
        // btrfs does not mark what a file shares only with itself.
        let distinct = RangeSet::from_iter(shares.iter().map(|share| share.addresses.clone()));
        if distinct.iter().map(len).sum::<u64>() == shares.iter().map(|share| len(&share.addresses)).sum::<u64>() {
            shares.retain(|share| share.is_marked);
        }
        if self.count + shares.len() > SHARES_MAX {
            tree.items[index].frees = 0;
        } else if !shares.is_empty() {
            self.count += shares.len();
            self.shares.insert(index, shares);
        }
    }

    /// Chains the items that share data, and corrects what each takes and frees.
    pub fn settle(&mut self, tree: &mut Tree) {
        let mut order = Vec::from_iter(self.shares.keys().copied());
        // One that has a copy already must lend to the others.
        order.sort_by_key(|&index| (tree.items[index].bytes > 0, index));
        let (mut last, mut repeated, mut stuck) = (RangeMap::new(), RangeSet::new(), RangeSet::new());
        for &index in &order {
            let (mut earlier, mut borrowed, mut all) = (Vec::new(), 0, 0);
            for Share { addresses, .. } in &self.shares[&index] {
                for (range, &holder) in last.overlapping(addresses) {
                    borrowed += len(&clip(range, addresses));
                    repeated.insert(clip(range, addresses));
                    earlier.extend(Some(holder).filter(|&holder| holder != index));
                }
                last.insert(addresses.clone(), index);
                stuck.extend(Some(addresses.clone()).filter(|_| tree.items[index].frees == 0));
                all += len(addresses);
            }
            for earlier in earlier.into_iter().sorted_unstable().dedup() {
                tree.chain_sharers(earlier, index);
            }
            let item = &mut tree.items[index];
            self.saved_bytes += borrowed.min(item.bytes);
            (item.bytes, item.frees) = (item.bytes.saturating_sub(borrowed), item.frees.saturating_sub(all));
        }
        let holders = Holders::of(self.shares.values().flatten());
        for index in order {
            let shares = &self.shares[&index];
            let is_tied = shares.iter().any(|share| repeated.overlaps(&share.addresses));
            let may_be_ours = is_tied || shares.iter().any(|share| holders.at(share.addresses.start) > 1);
            self.free_last(tree, index, (&last, &repeated, &stuck), Some(&holders).filter(|_| may_be_ours));
            if !is_tied {
                self.shares.remove(&index);
            }
        }
    }

    /// Credits the item with the data that it is the last to have, unless something outside the import has that too.
    fn free_last(
        &mut self,
        tree: &mut Tree,
        index: usize,
        (last, repeated, stuck): (&RangeMap<u128, usize>, &RangeSet<u128>, &RangeSet<u128>),
        holders: Option<&Holders>,
    ) {
        let source = tree.items[index].names[0].source;
        let is_btrfs = tree.sources[source].filesystem.is_btrfs();
        let btrfs = holders.filter(|_| is_btrfs).and_then(|it| Some((it, tree.sources[source].root.read().ok()?)));
        let mut counted = RangeSet::new();
        for share in &self.shares[&index] {
            counted.extend(stuck.overlapping(&share.addresses).cloned());
            let own = last.overlapping(&share.addresses).filter(|(_, holder)| **holder == index);
            let own = Vec::from_iter(own.flat_map(|(range, _)| {
                let range = clip(range, &share.addresses);
                Vec::from_iter(counted.gaps(&range))
            }));
            for range in own {
                let inside = repeated.overlapping(&range).map(|it| (clip(it, &range), true));
                for (part, is_repeated) in inside.chain(repeated.gaps(&range).map(|it| (it, false))) {
                    let asked = || {
                        let (holders, file) = btrfs.as_ref()?;
                        Some(btrfs_references(file, physical(part.start))? > holders.at(part.start))
                    };
                    // Elsewhere, data that two sources have is taken to be theirs alone.
                    match share.is_marked && asked().unwrap_or(!is_repeated) {
                        true => *self.pinned_bytes.entry(source).or_default() += len(&part),
                        false => tree.items[index].frees += len(&part),
                    }
                }
                counted.insert(range);
            }
        }
    }

    pub fn add_copy(&mut self, item: usize) {
        for share in self.shares.get(&item).into_iter().flatten() {
            self.copies.insert(share.addresses.clone(), share.lent_by(item));
        }
    }

    /// By offset in the item. It may borrow from an earlier part of itself.
    pub fn loans_for(&self, item: usize) -> RangeMap<u64, Lender> {
        let (mut loans, mut own) = (RangeMap::new(), RangeMap::new());
        for share in self.shares.get(&item).into_iter().flatten() {
            for (range, lender) in self.copies.overlapping(&share.addresses).chain(own.overlapping(&share.addresses)) {
                let Range { start, end } = clip(range, &share.addresses);
                let shift = lender.shift + start as i128 - i128::from(share.offset_of(start));
                loans.insert(share.offset_of(start)..share.offset_of(end), Lender { shift, ..*lender });
            }
            own.insert(share.addresses.clone(), share.lent_by(item));
        }
        loans
    }
}

/// How many shares have each address.
struct Holders {
    starts: Vec<u128>,
    ends: Vec<u128>,
}

impl Holders {
    fn of<'a>(shares: impl Iterator<Item = &'a Share>) -> Holders {
        let (mut starts, mut ends): (Vec<_>, Vec<_>) = shares.map(|it| (it.addresses.start, it.addresses.end)).unzip();
        starts.sort_unstable();
        ends.sort_unstable();
        Holders { starts, ends }
    }

    /// Any part of a compressed extent refers to all of it.
    fn at(&self, address: u128) -> usize {
        let span = if address & COMPRESSED == 0 { 0 } else { (1 << COMPRESSED_SHIFT) - 1 };
        let (first, last) = (address & !span, address | span);
        self.starts.partition_point(|&start| start <= last) - self.ends.partition_point(|&end| end <= first)
    }
}

/// The copy of an item, and what to add to a position to find the same data in it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Lender {
    pub item: usize,
    pub shift: i128,
}
