//! EG: the checks of a random graph with t checks on each column and r + 1 columns in each check.
//!
//! No two checks share two columns, so the girth is above 4 and each column's t repair sets are
//! disjoint. Expansion is likely but not tested; the distance is computed like any other.

use crate::code::bits::{self, Word};
use crate::code::construct::{Built, length, require};
use crate::code::linear::LinearCode;

/// Swaps tried before giving up. Near the counting bound, graphs are rare or do not exist.
const SWAPS_MAX: usize = 400_000;

pub fn eg(n: usize, r: usize, t: usize, seed: usize) -> Built {
    length(n)?;
    require((1..=r).contains(&t), "t must be from 1 to r")?;
    require(r < n && (n * t).is_multiple_of(r + 1), "r + 1 must divide n * t, with r < n")?;
    let count = n * t / (r + 1);
    require(t * r < n && (r + 1) * (t - 1) < count, "n is too small for checks that share at most one column")?;
    let mut graph = Graph::regular(n, r + 1, count);
    if !graph.untangle(&mut fastrand::Rng::with_seed(seed as u64)) {
        return Err("the search found no graph of girth above 4 this dense".to_owned());
    }
    Ok(LinearCode::from_checks(n, graph.checks))
}

struct Graph {
    checks: Vec<Word>,
    /// The check and the column of each edge.
    edges: Vec<(usize, usize)>,
    /// How many checks hold each pair of columns.
    shared: Vec<[u8; bits::LENGTH_MAX]>,
    cycles: usize,
}

impl Graph {
    fn regular(n: usize, size: usize, count: usize) -> Graph {
        let mut graph = Graph {
            checks: vec![0; count],
            edges: (0..count * size).map(|edge| (edge / size, edge % n)).collect(),
            shared: vec![[0; bits::LENGTH_MAX]; n],
            cycles: 0,
        };
        for edge in 0..graph.edges.len() {
            graph.link(edge);
        }
        graph
    }

    /// Swaps the columns of random edges, which keeps every degree, until no 4-cycle is left.
    fn untangle(&mut self, rng: &mut fastrand::Rng) -> bool {
        let count = self.edges.len() as u32;
        for swaps in 0..SWAPS_MAX {
            let shuffling = swaps < 4 * self.edges.len();
            if !shuffling && self.cycles == 0 {
                break;
            }
            let (a, b) = (rng.u32(..count) as usize, rng.u32(..count) as usize);
            let doubles = |a: usize, b: usize| self.checks[self.edges[a].0] >> self.edges[b].1 & 1;
            if doubles(a, b) | doubles(b, a) != 0 {
                continue;
            }
            let before = self.cycles;
            self.swap(a, b);
            // A rare step uphill escapes a dead end.
            let allowed = before + usize::from(rng.u32(..1000) == 0);
            if !shuffling && self.cycles > allowed {
                self.swap(a, b);
            }
        }
        self.cycles == 0
    }

    fn swap(&mut self, a: usize, b: usize) {
        self.unlink(a);
        self.unlink(b);
        (self.edges[a].1, self.edges[b].1) = (self.edges[b].1, self.edges[a].1);
        self.link(a);
        self.link(b);
    }

    fn link(&mut self, edge: usize) {
        let (check, column) = self.edges[edge];
        for other in bits::ones(self.checks[check]) {
            let shared = &mut self.shared[column.min(other)][column.max(other)];
            self.cycles += usize::from(*shared);
            *shared += 1;
        }
        self.checks[check] |= bits::bit(column);
    }

    fn unlink(&mut self, edge: usize) {
        let (check, column) = self.edges[edge];
        self.checks[check] &= !bits::bit(column);
        for other in bits::ones(self.checks[check]) {
            let shared = &mut self.shared[column.min(other)][column.max(other)];
            *shared -= 1;
            self.cycles -= usize::from(*shared);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn graphs_are_regular_and_have_girth_above_four() {
        for (n, size, t) in [(12, 3, 2), (12, 4, 3), (28, 4, 3), (50, 5, 3), (128, 8, 4)] {
            for seed in 0..3 {
                let mut graph = Graph::regular(n, size, n * t / size);
                assert!(graph.untangle(&mut fastrand::Rng::with_seed(seed)), "{n}, seed {seed}");
                let checks = &graph.checks;
                assert!(bits::transpose(checks, n).iter().all(|&c| bits::weight(c) == t));
                for (index, &check) in checks.iter().enumerate() {
                    assert_eq!(bits::weight(check), size);
                    assert!(checks[..index].iter().all(|other| bits::weight(check & other) <= 1));
                }
            }
        }
    }
}
