//! Which columns hold data, and how much of it disks hold.

use super::bits::{self, Word};
use super::linear::LinearCode;

/// `count` information sets, together using the columns about equally.
///
/// Parity takes independent columns of the checks greedily, dearest first. That leaves data the set of
/// least cost, so it uses a column in `avoid` only when the others lack the rank.
pub fn rotations(code: &LinearCode, avoid: Word, count: usize) -> Vec<Word> {
    /// Later passes choose each set again, knowing all the others.
    const PASSES: usize = 4;
    let n = code.n();
    let mut sets = vec![0; count];
    let mut uses = vec![0usize; n];
    for _ in 0..PASSES {
        for (rotation, set) in sets.iter_mut().enumerate() {
            bits::ones(*set).for_each(|column| uses[column] -= 1);
            let mut order: Vec<usize> = (0..n).map(|offset| (rotation * n / count + offset) % n).collect();
            order.sort_by_key(|&column| (avoid & bits::bit(column) != 0, uses[column]));
            *set = bits::all(n) & !bits::word_of(code.checks().reduced(order.into_iter().rev()).1);
            bits::ones(*set).for_each(|column| uses[column] += 1);
        }
    }
    sets
}

/// As few such sets as use the columns as evenly as n do, in an order in which each is like the last.
pub fn fewest_rotations(code: &LinearCode, avoid: Word) -> Vec<Word> {
    let (n, usable) = (code.n(), code.n() - bits::weight(avoid));
    let busiest =
        |sets: &[Word]| (0..n).map(|column| sets.iter().filter(|&set| set & bits::bit(column) != 0).count()).max();
    let count = (1..=usable).find(|count| (count * code.k()).is_multiple_of(usable)).unwrap_or(n);
    let [few, all] = [count, n].map(|count| rotations(code, avoid, count));
    let mut sets = if busiest(&few).map(|uses| uses * n) <= busiest(&all).map(|uses| uses * count) { few } else { all };
    for next in 1..sets.len() {
        let last = sets[next - 1];
        sets[next..].sort_by_key(|set| bits::weight(set ^ last));
    }
    sets
}

/// The most data that disks of these sizes hold when each segment takes `n` distinct disks.
pub fn usable_bytes(n: usize, k: usize, disk_bytes: &[u64]) -> u64 {
    if n == 0 || disk_bytes.len() < n {
        return 0;
    }
    let mut sizes = disk_bytes.to_vec();
    sizes.sort_unstable_by(|a, b| b.cmp(a));
    // The largest few disks give one column each at most; the rest must supply the others.
    let mut rest: u128 = sizes.iter().map(|&size| u128::from(size)).sum();
    let mut column_bytes = u128::MAX;
    for (largest, &size) in sizes[..n].iter().enumerate() {
        column_bytes = column_bytes.min(rest / (n - largest) as u128);
        rest -= u128::from(size);
    }
    u64::try_from(column_bytes.saturating_mul(k as u128)).unwrap_or(u64::MAX)
}
