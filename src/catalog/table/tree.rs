//! Reads redb's trees without redb, which gives up at the first page that it cannot have.
//!
//! This knows redb's file format 3, as `docs/design.md` in its source describes it. Every pointer
//! carries the checksum of its page, so whatever is reached from a root is known to belong to it.

use std::ops::Range;

use rangemap::RangeSet;
use twox_hash::XxHash3_128;

use crate::catalog::records::Record;
use crate::error::Result;
use crate::store::PAGE;

const LEAF: u8 = 1;
const BRANCH: u8 = 2;
pub const REGION_PAGES: u64 = 1 << 20;
/// No node of ours comes near this.
const NODE_PAGES_MAX: u64 = 1 << 13;
/// Every key of the catalog sorts before this.
const AFTER_ALL_KEYS: [u8; 1] = [0xff];

pub type Keys = Range<Vec<u8>>;
/// The keys among which records may be missing.
pub type Gaps = RangeSet<Vec<u8>>;

pub fn all_keys() -> Keys {
    Vec::new()..AFTER_ALL_KEYS.into()
}

/// The file's pages.
pub trait Pages {
    fn page_count(&self) -> u64;
    /// `None` if the page is lost. An error ends the salvage.
    fn page(&self, number: u64) -> Result<Option<Box<[u8; PAGE]>>>;
}

pub fn number<const N: usize>(bytes: &[u8], at: usize) -> Option<u64> {
    let digits: &[u8; N] = bytes.get(at..)?.first_chunk()?;
    Some(digits.iter().rev().fold(0, |number, &digit| number << 8 | u64::from(digit)))
}

/// The pages of the file that one of redb's page numbers stands for. They follow the header.
pub fn pages_of(page_number: u64) -> Range<u64> {
    let (order, region) = (page_number >> 59, (page_number >> 20) % REGION_PAGES);
    let first = 1 + region * REGION_PAGES + ((page_number & (REGION_PAGES - 1) >> order) << order);
    first..first + (1 << order)
}

#[derive(Clone, Copy, Debug)]
pub struct Pointer {
    pub page: u64,
    /// `None` for a root that was found by searching.
    pub checksum: Option<u128>,
}

impl Pointer {
    /// From a page number and, elsewhere in the same bytes, a checksum.
    pub fn parse(bytes: &[u8], number_at: usize, checksum_at: usize) -> Option<Pointer> {
        let checksum = u128::from_le_bytes(*bytes.get(checksum_at..)?.first_chunk()?);
        Some(Pointer { page: pages_of(number::<8>(bytes, number_at)?).start, checksum: Some(checksum) })
    }
}

/// The lengths of a table's keys and values, where they are fixed.
#[derive(Clone, Copy, Default)]
pub struct Widths {
    key: Option<usize>,
    value: Option<usize>,
}

/// A table, as the value under its name describes it.
#[derive(Clone, Copy)]
pub struct Tree {
    /// `None` if it is empty.
    pub root: Option<Pointer>,
    pub widths: Widths,
}

impl Tree {
    /// One whose keys and values vary in length, as in the catalog and in a table of tables.
    pub fn variable(root: Pointer) -> Tree {
        Tree { root: Some(root), widths: Widths::default() }
    }

    pub fn parse(definition: &[u8]) -> Option<Tree> {
        let is_set = |at: usize| definition.get(at).map(|&flag| flag != 0);
        let width =
            |at: usize| Some(number::<4>(definition, at + 1).filter(|_| definition[at] != 0).map(|n| n as usize));
        is_set(51)?;
        let root = Pointer::parse(definition, 10, 18).filter(|_| definition[9] != 0);
        Some(Tree { root, widths: Widths { key: width(42)?, value: width(47)? } })
    }
}

pub struct Node {
    bytes: Vec<u8>,
    /// Of a leaf, where its keys lie and then its values. Of a branch, only its keys.
    fields: Vec<Range<usize>>,
}

impl Node {
    /// `None` if any of it is lost, or it is not the node that `pointer` expects.
    pub fn read(file: &impl Pages, pointer: Pointer, widths: Widths) -> Result<Option<Node>> {
        let (mut bytes, mut wanted) = (Vec::new(), PAGE);
        loop {
            while bytes.len() < wanted {
                let Some(page) = file.page(pointer.page + (bytes.len() / PAGE) as u64)? else { return Ok(None) };
                bytes.extend_from_slice(&*page);
            }
            match layout(&bytes, widths) {
                Some(Err(more)) if more <= NODE_PAGES_MAX as usize * PAGE => wanted = more,
                Some(Ok(fields)) => {
                    bytes.truncate(fields.last().map_or(0, |last| last.end));
                    let is_expected = pointer.checksum.is_none_or(|checksum| XxHash3_128::oneshot(&bytes) == checksum);
                    // A fuzzer could not forge the checksums.
                    return Ok((is_expected || cfg!(fuzzing)).then_some(Node { bytes, fields }));
                }
                _ => return Ok(None),
            }
        }
    }

    pub fn page_count(&self) -> u64 {
        self.bytes.len().div_ceil(PAGE) as u64
    }

    pub fn is_leaf(&self) -> bool {
        self.bytes[0] == LEAF
    }

    /// None for a branch.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + Clone {
        let (keys, values) = self.fields.split_at(if self.is_leaf() { self.fields.len() / 2 } else { 0 });
        keys.iter().zip(values).map(|(key, value)| (&self.bytes[key.clone()], &self.bytes[value.clone()]))
    }

    /// A child holds the keys after one of the branch's, up to and including the next.
    pub fn children(&self, keys: &Keys) -> Vec<(Pointer, Keys)> {
        let count = if self.is_leaf() { 0 } else { self.fields.len() + 1 };
        let bound = |index: usize| self.fields.get(index).map(|key| [&self.bytes[key.clone()], &[0]].concat());
        let child = |index: usize| {
            let start = index.checked_sub(1).and_then(bound).unwrap_or_else(|| keys.start.clone());
            let pointer = Pointer::parse(&self.bytes, 8 + 16 * count + 8 * index, 8 + 16 * index)?;
            Some((pointer, start..bound(index).unwrap_or_else(|| keys.end.clone())))
        };
        (0..count).filter_map(child).collect()
    }
}

/// Where a node's fields lie, or how many bytes it takes to tell. `None` if it is no node.
fn layout(bytes: &[u8], widths: Widths) -> Option<Result<Vec<Range<usize>>, usize>> {
    let count = number::<2>(bytes, 2).filter(|&count| count > 0)? as usize;
    let (mut ends_at, kinds) = match bytes[0] {
        LEAF => (4, vec![widths.key, widths.value]),
        BRANCH => (8 + 24 * (count + 1), vec![widths.key]),
        _ => return None,
    };
    // The ends of the fields that vary in length come before all the fields.
    let mut start = ends_at + 4 * count * kinds.iter().filter(|width| width.is_none()).count();
    if start > bytes.len() {
        return Some(Err(start));
    }
    let mut fields = Vec::new();
    for width in kinds.into_iter().flat_map(|width| std::iter::repeat_n(width, count)) {
        let end = match width {
            Some(width) => start.checked_add(width)?,
            None => {
                ends_at += 4;
                number::<4>(bytes, ends_at - 4).map(|end| end as usize).filter(|&end| end >= start)?
            }
        };
        fields.push(start..end);
        start = end;
    }
    Some(if start > bytes.len() { Err(start) } else { Ok(fields) })
}

/// What a walk could not reach.
#[derive(Default)]
pub struct Missed {
    pub keys: Gaps,
    /// False if only leaves are lost, so that nothing sound lies beneath them.
    pub may_hide_leaves: bool,
}

/// Shows `visit` each leaf that can be reached. `visited` gathers the pages, and none is read twice.
pub fn walk(
    file: &impl Pages,
    table: Tree,
    visited: &mut RangeSet<u64>,
    mut visit: impl FnMut(&Node) -> Result<()>,
) -> Result<Missed> {
    let (mut waiting, mut missed) = (Vec::from_iter(table.root.map(|root| (root, all_keys(), 0))), Missed::default());
    // All leaves lie at one depth.
    let (mut leaf_depth, mut least_lost_depth) = (u32::MAX, u32::MAX);
    while let Some((pointer, keys, depth)) = waiting.pop() {
        let node = if visited.contains(&pointer.page) { None } else { Node::read(file, pointer, table.widths)? };
        visited.insert(pointer.page..pointer.page + node.as_ref().map_or(1, Node::page_count));
        match node {
            Some(leaf) if leaf.is_leaf() => {
                leaf_depth = depth;
                visit(&leaf)?;
            }
            Some(branch) => {
                waiting.extend(branch.children(&keys).into_iter().rev().map(|(child, keys)| (child, keys, depth + 1)))
            }
            None => {
                least_lost_depth = least_lost_depth.min(depth);
                // redb's own tables have numbers for keys, which do not sort as their bytes do.
                missed.keys.insert(if keys.start < keys.end { keys } else { all_keys() });
            }
        }
    }
    missed.may_hide_leaves = least_lost_depth < leaf_depth;
    Ok(missed)
}

/// What is left of a small table's entries, and the keys among which others are lost.
pub fn read_all(file: &impl Pages, table: Tree, visited: &mut RangeSet<u64>) -> Result<(Vec<Record>, Gaps)> {
    let mut entries = Vec::new();
    let missed = walk(file, table, visited, |leaf| {
        entries.extend(leaf.entries().map(|(key, value)| (key.to_vec(), value.to_vec())));
        Ok(())
    })?;
    Ok((entries, missed.keys))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_leaf_is_missed_whatever_the_bytes_of_the_key_before_it() {
        for transaction in [1u128, 0xff] {
            let key = transaction.to_le_bytes();
            let leaf = [&[LEAF, 0, 1, 0][..], &key, &[7]].concat();
            let checksums = [XxHash3_128::oneshot(&leaf), 0].map(u128::to_le_bytes).concat();
            let children = [1, 2].map(u64::to_le_bytes).concat();
            let branch = [&[BRANCH, 0, 1, 0, 0, 0, 0, 0][..], &checksums, &children, &key].concat();
            let page = |node: &[u8]| std::sync::Arc::new(std::array::from_fn(|at| node.get(at).copied().unwrap_or(0)));
            let pages = [(1, page(&branch)), (2, page(&leaf))].into();
            let file = crate::store::PageChanges { len: 4 * PAGE as u64, pages_kept: 0, pages };
            let (root, widths) = (Some(Pointer { page: 1, checksum: None }), Widths { key: Some(16), value: Some(1) });
            let (entries, gaps) = read_all(&file, Tree { root, widths }, &mut RangeSet::new()).unwrap();
            assert_eq!(entries, [(key.to_vec(), vec![7])]);
            assert!(!gaps.is_empty(), "after transaction {transaction}");
        }
    }
}
