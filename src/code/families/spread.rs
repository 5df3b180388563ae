//! Partial spreads: t-dimensional subspaces of GF(2)^m that meet only in zero.
//!
//! Split off t coordinates and read the other m - t as a field. The graphs of multiplication by
//! each field element meet neither one another nor the field, which is then split in turn. This
//! is a full spread when t divides m. Otherwise it has Beutelspacher's size, and no larger spread
//! would fit in 128 columns.

use crate::code::bits::{self, LENGTH_MAX, Word};
use crate::code::construct::two_to;
use crate::code::poly;

/// How many members the spread has, or at least a number far above every limit.
pub fn size(m: usize, t: usize) -> usize {
    match m {
        _ if m < t => 0,
        _ if m < 2 * t => 1,
        _ if m - t >= 30 => two_to(m - t),
        _ => two_to(m - t) + size(m - t, t),
    }
}

/// Bases of the members, or in a large spread, of enough members to choose among.
fn members(mut m: usize, t: usize) -> Vec<Vec<Word>> {
    let mut members = Vec::new();
    while m >= 2 * t {
        m -= t;
        let modulus = poly::irreducible(m);
        // The first level alone offers plenty; later ones only need to reach new dimensions.
        let count = if members.len() < LENGTH_MAX { two_to(m).min(LENGTH_MAX) } else { 1 };
        for factor in 0..count as Word {
            let products = poly::shifts(factor, modulus).take(t).enumerate();
            members.push(products.map(|(i, product)| bits::bit(m + i) | product).collect());
        }
    }
    members.push((m - t..m).map(bits::bit).collect());
    members
}

/// Copies `pattern`, a list of t-bit vectors, into each of `count` members, and joins the copies.
///
/// Members that reach new dimensions come first, so that the checks are independent if they can.
pub fn blocks(m: usize, t: usize, count: usize, pattern: &[Word]) -> Vec<Word> {
    let copy = |basis: Vec<Word>| -> Vec<Word> {
        pattern.iter().map(|&vector| bits::ones(vector).fold(0, |sum, i| sum ^ basis[i])).collect()
    };
    let mut unused: Vec<Vec<Word>> = members(m, t).into_iter().map(copy).collect();
    let mut reached = Vec::new();
    let mut columns = Vec::new();
    for _ in 0..count {
        // A group's own parity check absorbs any constant, so only differences add rank.
        let with = |block: &[Word]| extended(&reached, block.iter().map(|column| column ^ block[0]));
        let best = (0..unused.len()).rev().max_by_key(|&index| with(&unused[index]).len());
        let block = unused.remove(best.expect("the caller checked the spread's size"));
        reached = with(&block);
        columns.extend(block);
    }
    columns
}

/// A basis of the span of `basis` and `words`. In both bases, each vector is zero at the highest one of all before it.
fn extended(basis: &[Word], words: impl Iterator<Item = Word>) -> Vec<Word> {
    let mut basis = basis.to_vec();
    for word in words {
        let rest = basis.iter().fold(word, |rest, vector| rest.min(rest ^ vector));
        if rest != 0 {
            basis.push(rest);
        }
    }
    basis
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_meet_only_in_zero_whether_or_not_t_divides_m() {
        for (m, t, count) in [(4, 2, 5), (5, 2, 9), (6, 3, 9), (7, 3, 17), (9, 4, 33), (7, 2, 41)] {
            assert_eq!((size(m, t), members(m, t).len()), (count, count));
        }
        for (m, t) in (2..=6).flat_map(|t| (t..=20).map(move |m| (m, t))) {
            let members = members(m, t);
            for (index, first) in members.iter().enumerate() {
                assert!(first.iter().all(|vector| vector >> m == 0));
                for second in &members[..index] {
                    assert_eq!(extended(&[], first.iter().chain(second).copied()).len(), 2 * t);
                }
            }
        }
    }
}
