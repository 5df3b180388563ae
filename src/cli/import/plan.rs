//! The order in which to move the files, and whether there is space at every step of it.

use std::cmp::Reverse;
use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use super::space::SpaceModel;
use super::tree::Tree;

/// A source is kept to until it has given this much, so that the files of a directory stay together.
const SOURCE_STREAK_BYTES_MAX: u64 = 1 << 30;
/// What the model may be out by on each disk, since the catalog grows in steps and commits leave gaps.
const ERROR_BYTES: u64 = 4 << 20;
const HARD_DISK_BYTES_A_SECOND: u64 = 120 << 20;
const HARD_DISK_FILES_A_SECOND: u64 = 200;

pub struct Plan {
    /// Those that do not fit come last.
    pub order: Vec<usize>,
    /// All the data, and that which finds no space.
    pub bytes: u64,
    pub bytes_over: u64,
    /// How many do not fit.
    pub items_over: usize,
    pub free_afterwards: u64,
    /// Whether the space at some step is less than the largest file, or might be.
    pub is_tight: bool,
    pub time: Duration,
}

struct Planner<'a> {
    tree: &'a Tree,
    space: SpaceModel,
    least_free: u64,
    is_taken: Vec<bool>,
    /// Those that are known to wait for space, since an item was last placed.
    blocked: HashSet<usize>,
    order: Vec<usize>,
}

impl Planner<'_> {
    /// Takes it, and then those that its source has to stay for. Returns false if it has to wait for space.
    fn take(&mut self, index: usize) -> bool {
        let mut next = self.order.len();
        let is_taken = self.take_in_turn(index);
        while let Some(ties) = self.order.get(next).map(|&placed| self.tree.ties(placed)) {
            ties.links.iter().chain(&ties.borrowers).for_each(|&later| _ = self.take_in_turn(later));
            next += 1;
        }
        is_taken
    }

    /// Takes it after all that have a better claim to one of its names, and all that it needs the copies of.
    fn take_in_turn(&mut self, index: usize) -> bool {
        // Hard links can make the claims go round in a circle.
        let (mut path, mut seen) = (vec![index], HashSet::from([index]));
        while let Some(&last) = path.last().filter(|_| !self.is_taken[index]) {
            let ties = self.tree.ties(last);
            let mut earlier = self.tree.items[last].after.iter().chain(&ties.lenders).chain(&ties.leads_to);
            match earlier.find(|&&earlier| !self.is_taken[earlier] && seen.insert(earlier)) {
                Some(&earlier) if !self.blocked.contains(&earlier) => path.push(earlier),
                None if self.place(last) => {
                    self.is_taken[last] = true;
                    path.pop();
                }
                _ => {
                    self.blocked.extend(path);
                    return false;
                }
            }
        }
        true
    }

    fn place(&mut self, index: usize) -> bool {
        let item = &self.tree.items[index];
        if item.bytes > self.space.free() {
            return false;
        }
        self.space.fill(item);
        self.space.gain(self.tree.filesystem_of(index).pool, item.frees);
        self.blocked = HashSet::new();
        self.least_free = self.least_free.min(self.space.free());
        self.order.push(index);
        true
    }

    /// Always takes from the disk that has the least space. Returns the items that did not fit.
    fn round(&mut self, items: Vec<usize>) -> Vec<usize> {
        let (mut queues, mut left) = (vec![VecDeque::new(); self.tree.sources.len()], Vec::new());
        items.into_iter().for_each(|index| queues[self.tree.items[index].names[0].source].push_back(index));
        let fullest = |queues: &[VecDeque<usize>], space: &SpaceModel| {
            let sources = (0..queues.len()).filter(|&source| !queues[source].is_empty());
            sources.min_by_key(|&source| space.on(self.tree.sources[source].filesystem.pool))
        };
        while let Some(source) = fullest(&queues, &self.space) {
            let (mut budget, mut misses) = ((self.space.free() / 16).clamp(1, SOURCE_STREAK_BYTES_MAX), 0);
            while let Some(index) = queues[source].pop_front_if(|_| budget > 0) {
                if self.take(index) {
                    let item = &self.tree.items[index];
                    (budget, misses) = (budget.saturating_sub(item.bytes.max(item.frees)), 0);
                    continue;
                }
                // Smaller files may make space for it.
                queues[source].push_back(index);
                misses += 1;
                if misses >= queues[source].len() {
                    left.extend(queues[source].drain(..));
                }
            }
        }
        left
    }
}

/// Of the items that are `left`. They keep their order while there is space to spare. Otherwise the largest go
/// as soon as they fit, since the space may shrink as the move goes on.
pub fn plan(tree: &Tree, space: SpaceModel, mut left: Vec<usize>) -> Plan {
    left.sort_unstable();
    let in_order = plan_from(tree, space.clone(), left.clone());
    if in_order.bytes_over == 0 && !in_order.is_tight {
        return in_order;
    }
    left.sort_by_key(|&index| Reverse(tree.items[index].bytes));
    let by_size = plan_from(tree, space, left);
    if by_size.bytes_over <= in_order.bytes_over { by_size } else { in_order }
}

fn plan_from(tree: &Tree, space: SpaceModel, mut left: Vec<usize>) -> Plan {
    let (k, count, mut is_taken) = (space.k as u64, left.len() as u64, vec![true; tree.items.len()]);
    left.iter().for_each(|&index| is_taken[index] = false);
    let sizes = left.iter().map(|&index| tree.items[index].bytes);
    let (bytes, largest) = (sizes.clone().sum::<u64>(), sizes.max().unwrap_or(0));
    // Those that have a copy already only free space.
    left.sort_by_key(|&index| tree.items[index].bytes > 0);
    let mut planner =
        Planner { tree, least_free: space.free(), space, is_taken, blocked: HashSet::new(), order: Vec::new() };
    loop {
        let before = planner.order.len();
        left = planner.round(left);
        if left.is_empty() || planner.order.len() == before {
            break;
        }
    }
    // One disk reads each file, and then all write it and read it back.
    let seconds = (bytes + 2 * bytes / k) / HARD_DISK_BYTES_A_SECOND + count / HARD_DISK_FILES_A_SECOND;
    left.retain(|&index| !planner.is_taken[index]);
    left.sort_unstable();
    Plan {
        bytes,
        bytes_over: left.iter().map(|&index| tree.items[index].bytes.max(1)).sum(),
        items_over: left.len(),
        is_tight: planner.least_free < largest + k * ERROR_BYTES,
        free_afterwards: planner.space.free(),
        order: [planner.order, left].concat(),
        time: Duration::from_secs(seconds.max(1)),
    }
}
