//! The largest family of disjoint sets, by branch and bound.

use crate::code::bits::{self, LENGTH_MAX, Word};

/// Disjoint members of `sets`, and whether no larger family exists. `work` counts columns visited.
pub fn most_disjoint(sets: &[Word], work: u64) -> (Vec<Word>, bool) {
    if sets.contains(&0) {
        return (vec![0], true);
    }
    // First fit guarantees an answer, however soon the search has to stop.
    let mut used = 0;
    let mut best = sets.to_vec();
    best.retain(|set| {
        let fits = set & used == 0;
        used |= if fits { *set } else { 0 };
        fits
    });
    let mut packer = Packer { chosen: Vec::new(), best, work };
    packer.extend(sets);
    (packer.best, packer.work > 0)
}

struct Packer {
    chosen: Vec<Word>,
    best: Vec<Word>,
    work: u64,
}

impl Packer {
    /// `sets` are those that miss everything chosen so far.
    fn extend(&mut self, sets: &[Word]) {
        if self.chosen.len() > self.best.len() {
            self.best = self.chosen.clone();
        }
        let Some(smallest) = sets.iter().map(|&set| bits::weight(set)).min() else {
            return;
        };
        let free = bits::union(sets);
        let possible = self.chosen.len() + sets.len().min(bits::weight(free) / smallest);
        if possible <= self.best.len() {
            return;
        }
        let mut uses = [0u64; LENGTH_MAX];
        sets.iter().flat_map(|&set| bits::ones(set)).for_each(|column| uses[column] += 1);
        self.spend(LENGTH_MAX as u64 + uses.iter().sum::<u64>());

        // At most one chosen set holds the rarest column: try each, and then none.
        let rarest = bits::bit(bits::ones(free).min_by_key(|&column| uses[column]).unwrap_or(0));
        let holders = sets.iter().copied().filter(|set| set & rarest != 0).map(Some);
        for choice in holders.chain([None]) {
            if possible <= self.best.len() || !self.spend(sets.len() as u64) {
                return;
            }
            let taken = choice.unwrap_or(rarest);
            let rest: Vec<Word> = sets.iter().copied().filter(|set| set & taken == 0).collect();
            let depth = self.chosen.len();
            self.chosen.extend(choice);
            self.extend(&rest);
            self.chosen.truncate(depth);
        }
    }

    fn spend(&mut self, steps: u64) -> bool {
        self.work = self.work.saturating_sub(steps);
        self.work > 0
    }
}
