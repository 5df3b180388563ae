//! Finds every record of the catalog whose own page can still be read.
//!
//! A lost leaf takes its records with it, but a lost branch or header should take none. The pages
//! under a branch cannot be told from stale ones by their looks, since redb leaves freed pages as they
//! were. Its allocator can tell: a leaf that is in use, and that no tree reaches, is one of them.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeSet;

use super::tree::{
    Gaps, Missed, Node, Pages, Pointer, REGION_PAGES, Tree, Widths, all_keys, number, pages_of, read_all, walk,
};
use crate::catalog::records::{COUNTERS_KEY, TABLE_NAME};
use crate::error::{Error, Result};
use crate::ranges::length;
use crate::store::PAGE;

const ALLOCATOR: &[u8] = b"allocator_state";
/// The pages that the user's tables no longer reach, and that a later transaction will free.
pub const UNREACHABLE: &[u8] = b"data_pages_unreachable";

/// What redb's own tables say of one transaction.
struct AllocatorState {
    transaction: Option<u64>,
    /// The pages of the user's tables, and perhaps some of redb's own.
    in_use: RangeSet<u64>,
    /// With redb's own, and those that it has yet to free.
    allocated: RangeSet<u64>,
    regions: u64,
}

/// Which pages redb has allocated, and how many of them hold records.
pub struct PageUse {
    pub allocated: RangeSet<u64>,
    pub in_use: u64,
}

impl PageUse {
    /// `None` unless the header and all of the allocator's state are among these pages.
    pub fn read(file: &impl Pages) -> Result<Option<PageUse>> {
        let Some(root) = file.page(0)?.and_then(|header| roots(&header).1) else { return Ok(None) };
        let is_whole = |state: &AllocatorState| {
            state.transaction.is_some() && state.regions * REGION_PAGES >= file.page_count() - 1
        };
        let Some(state) = AllocatorState::read(file, root)?.filter(is_whole) else { return Ok(None) };
        let in_use = length(state.in_use.iter());
        Ok(Some(PageUse { allocated: state.allocated, in_use }))
    }
}

/// Shows `visit` every surviving leaf. Fails if some may have survived and cannot be found. If the header
/// is lost, the roots of the trees are looked for among the `recent` pages, which were written with it or since.
pub fn each_leaf(file: &impl Pages, recent: &[u64], mut visit: impl FnMut(&Node) -> Result<()>) -> Result<Gaps> {
    let (master, allocation) = match file.page(0)? {
        Some(header) => {
            let (master, system) = roots(&header);
            let system = system.map(|root| AllocatorState::read(file, root));
            (master, system.transpose()?.flatten())
        }
        None => search_for_roots(file, recent)?,
    };
    let mut visited = RangeSet::new();
    let table = master.map(|master| find_table(file, master, &mut visited)).transpose()?.flatten();
    let missed = match table {
        Some(table) => walk(file, table, &mut visited, &mut visit)?,
        None if allocation.is_some() => Missed { keys: Gaps::from_iter([all_keys()]), may_hide_leaves: true },
        None => walk_guess(file, search_for_table(file, recent)?, &mut visited, &mut visit)?,
    };
    let mut gaps = missed.keys;
    if !missed.may_hide_leaves {
        return Ok(gaps);
    }
    let mut unreached = allocation.ok_or(Error::Unreadable)?.in_use;
    visited.into_iter().for_each(|pages| unreached.remove(pages));
    let mut next = 0;
    for page in unreached.into_iter().flatten() {
        let node =
            if page < next { None } else { Node::read(file, Pointer { page, checksum: None }, Widths::default())? };
        let Some(node) = node else { continue };
        next = page + node.page_count();
        let mut keys = node.entries().map(|(key, _)| key);
        let (Some(first), is_sorted) = (keys.clone().next(), keys.clone().is_sorted()) else { continue };
        let span = first.to_vec()..[keys.next_back().unwrap_or(first), &[0]].concat();
        let lists_tables = first == TABLE_NAME.as_bytes() || first == ALLOCATOR;
        if is_sorted && !lists_tables && gaps.gaps(&span).next().is_none() {
            visit(&node)?;
            gaps.remove(span);
        }
    }
    Ok(gaps)
}

/// The roots of the user's table of tables, and of redb's own.
pub fn roots(header: &[u8; PAGE]) -> (Option<Pointer>, Option<Pointer>) {
    let slot = &header[64 + 128 * usize::from(header[9] & 1)..];
    (Pointer::parse(slot, 8, 16), Pointer::parse(slot, 40, 48))
}

/// The runs of pages in one of redb's lists of those to be freed.
pub fn listed_pages(list: &[u8]) -> impl Iterator<Item = Range<u64>> {
    let count = number::<2>(list, 0).unwrap_or(0) as usize;
    (0..count).filter_map(|index| number::<8>(list, 2 + 8 * index)).map(pages_of)
}

/// The pages that say which others are in use. Either they or the branches find every leaf, so the
/// two should never be lost together.
pub fn allocator_pages(file: &impl Pages) -> Result<RangeSet<u64>> {
    let mut pages = RangeSet::new();
    let Some(root) = file.page(0)?.and_then(|header| roots(&header).1) else { return Ok(pages) };
    for (_, definition) in read_all(file, Tree::variable(root), &mut pages)?.0 {
        Tree::parse(&definition).map(|table| walk(file, table, &mut pages, |_| Ok(()))).transpose()?;
    }
    Ok(pages)
}

fn find_table(file: &impl Pages, master: Pointer, visited: &mut RangeSet<u64>) -> Result<Option<Tree>> {
    let (tables, _) = read_all(file, Tree::variable(master), visited)?;
    Ok(tables.iter().find(|(name, _)| name == TABLE_NAME.as_bytes()).and_then(|(_, table)| Tree::parse(table)))
}

/// Both roots are written with the header, but those of earlier transactions may be among the
/// same pages. Fails rather than guess, which could bring back old data.
fn search_for_roots(file: &impl Pages, recent: &[u64]) -> Result<(Option<Pointer>, Option<AllocatorState>)> {
    let (mut masters, mut allocations) = (Vec::new(), Vec::new());
    for pointer in recent.iter().map(|&page| Pointer { page, checksum: None }) {
        let Some(node) = Node::read(file, pointer, Widths::default())? else { continue };
        match node.entries().next() {
            Some((ALLOCATOR, _)) => allocations.extend(AllocatorState::read(file, pointer)?),
            Some((name, _)) if name == TABLE_NAME.as_bytes() => masters.push(pointer),
            _ => {}
        }
    }
    allocations.retain(|allocation| allocation.transaction.is_some());
    let newest = allocations.into_iter().max_by_key(|allocation| allocation.transaction);
    match (&masters[..], newest) {
        (&[only], None) => Ok((Some(only), None)),
        // Neither says whether it is the newest, but they would not agree unless both were.
        (_, Some(newest)) => match masters.iter().find(|master| newest.in_use.contains(&master.page)) {
            None if !masters.is_empty() => Err(Error::Unreadable),
            found => Ok((found.copied(), Some(newest))),
        },
        _ => Err(Error::Unreadable),
    }
}

/// For when the table of tables and the allocator are both lost. Every commit writes the catalog's
/// root anew, and no other page points to it. Fails unless only one page can be that.
fn search_for_table(file: &impl Pages, recent: &[u64]) -> Result<Tree> {
    let (mut branches, mut leaves, mut children) = (Vec::new(), Vec::new(), BTreeSet::new());
    for pointer in recent.iter().map(|&page| Pointer { page, checksum: None }) {
        let Some(node) = Node::read(file, pointer, Widths::default())? else { continue };
        children.extend(node.children(&all_keys()).into_iter().map(|(child, _)| child.page));
        // A catalog of one leaf has the counters there, which tells it from redb's own tables.
        match node.entries().any(|(key, _)| key == COUNTERS_KEY) {
            true => leaves.push(pointer),
            false => branches.extend((!node.is_leaf()).then_some(pointer)),
        }
    }
    branches.retain(|root| !children.contains(&root.page));
    match (&branches[..], &leaves[..]) {
        (&[root], _) | ([], &[root]) => Ok(Tree::variable(root)),
        _ => Err(Error::Unreadable),
    }
}

/// The real root may be lost too, and this only one of its children. So any keys may be missing that sort
/// before or after those that it leads to.
fn walk_guess(
    file: &impl Pages,
    table: Tree,
    visited: &mut RangeSet<u64>,
    mut visit: impl FnMut(&Node) -> Result<()>,
) -> Result<Missed> {
    let all = all_keys();
    let (mut lowest, mut highest) = (all.end.clone(), all.start.clone());
    let mut missed = walk(file, table, visited, |leaf| {
        if let (Some((first, _)), Some((last, _))) = (leaf.entries().next(), leaf.entries().next_back()) {
            lowest = first.to_vec().min(std::mem::take(&mut lowest));
            highest = [last, &[0][..]].concat().max(std::mem::take(&mut highest));
        }
        visit(leaf)
    })?;
    missed.keys.extend([all.start..lowest, highest..all.end].into_iter().filter(|keys| !keys.is_empty()));
    Ok(missed)
}

impl AllocatorState {
    /// `None` if any that matters is lost.
    fn read(file: &impl Pages, system_root: Pointer) -> Result<Option<AllocatorState>> {
        let mut not_the_users = RangeSet::new();
        let (tables, lost_tables) = read_all(file, Tree::variable(system_root), &mut not_the_users)?;
        let mut read =
            |name: &[u8]| match tables.iter().find(|(key, _)| key == name).and_then(|(_, table)| Tree::parse(table)) {
                Some(table) => read_all(file, table, &mut not_the_users),
                None => Ok((Vec::new(), lost_tables.clone())),
            };
        let ((allocator, lost_state), (unreachable, lost_lists)) = (read(ALLOCATOR)?, read(UNREACHABLE)?);
        let (mut in_use, mut transaction, mut regions) = (RangeSet::new(), None, 0);
        for (key, value) in allocator {
            match key.first() {
                Some(3) => match number::<4>(&key, 1).and_then(|region| allocated(region, &value)) {
                    Some(pages) => {
                        in_use.extend(pages);
                        regions += 1;
                    }
                    None => return Ok(None),
                },
                Some(5) => transaction = number::<8>(&value, 0),
                _ => {}
            }
        }
        for pages in unreachable.iter().flat_map(|(_, list)| listed_pages(list)) {
            // A wrong entry hides the stale page that it should have named.
            if in_use.gaps(&pages).next().is_some() {
                return Ok(None);
            }
            not_the_users.insert(pages);
        }
        let allocated = in_use.clone();
        not_the_users.into_iter().for_each(|pages| in_use.remove(pages));
        // Regions are numbered from zero, and their keys sort first.
        let lacks_a_region = lost_state.iter().any(|keys| keys.start < vec![3])
            || file.page_count() > REGION_PAGES && !lost_state.is_empty();
        let is_whole = !lacks_a_region && lost_lists.is_empty() && !in_use.is_empty();
        Ok(is_whole.then_some(AllocatorState { transaction, in_use, allocated, regions }))
    }
}

/// The allocated pages of one region. Its buddy allocator has a bitmap for each size of run, with a
/// zero for each run that is free. A bitmap is a tree, whose last layer has a bit for each run.
fn allocated(region: u64, allocator: &[u8]) -> Option<RangeSet<u64>> {
    let (orders, first) = (usize::from(*allocator.first()?) + 1, 1 + region * REGION_PAGES);
    let count = number::<4>(allocator, 4).filter(|count| (1..=REGION_PAGES).contains(count) && orders <= 21)?;
    let mut pages = RangeSet::from_iter(Some(first..first + count));
    let mut start = 8 + 4 * orders;
    for order in 0..orders {
        let bitmap = allocator.get(start..)?;
        let height = number::<4>(bitmap, 0)? as usize;
        let last_layer = bitmap.get(if height > 1 { number::<4>(bitmap, 4 * (height - 1))? as usize } else { 8 }..)?;
        for run in 0..count >> order {
            if last_layer.get(4 + run as usize / 8)? >> (run % 8) & 1 == 0 {
                pages.remove(first + (run << order)..first + ((run + 1) << order));
            }
        }
        start = number::<4>(allocator, 8 + 4 * order)? as usize;
    }
    Some(pages)
}
