//! Which columns hold data, and how the others are computed from them.

use super::bits::{self, Word};
use super::linear::Linear;

/// XOR steps to run in order. A step may read the targets of earlier ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    pub steps: Vec<Step>,
}

/// Sets column `target` to the XOR of the columns in `sources`, or to zero if there are none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub target: usize,
    pub sources: u64,
}

/// One information set for each of n rotations, together using the columns about equally.
///
/// Taking independent columns greedily gives a basis of least cost, so a column in `avoid` is
/// used only when the others lack the rank.
pub fn rotations(code: &Linear, avoid: Word) -> Vec<Word> {
    /// Later passes choose each set again, knowing all the others.
    const PASSES: usize = 4;
    let n = code.n();
    let mut sets = vec![0; n];
    let mut uses = vec![0usize; n];
    for _ in 0..PASSES {
        for (rotation, set) in sets.iter_mut().enumerate() {
            bits::ones(*set).for_each(|column| uses[column] -= 1);
            let mut order: Vec<usize> = (0..n).map(|offset| (rotation + offset) % n).collect();
            order.sort_by_key(|&column| (avoid & bits::bit(column) != 0, uses[column]));
            *set = bits::word_of(bits::eliminate(&mut code.generators().to_vec(), order));
            bits::ones(*set).for_each(|column| uses[column] += 1);
        }
    }
    sets
}

/// Computes every column outside `data`, cheapest first. `light` offers checks worth using.
pub fn encoder(code: &Linear, data: Word, light: &[Word]) -> Option<Plan> {
    let mut unknown = bits::all(code.n()) & !data;
    let mut rows = code.checks().to_vec();
    if bits::eliminate(&mut rows, bits::ones(unknown)).len() < bits::weight(unknown) {
        return None;
    }
    // The sum of two rows computes one target from the other, cancelling the terms they share.
    let mut checks = [light, &rows].concat();
    for (index, first) in rows.iter().enumerate() {
        checks.extend(rows[..index].iter().map(|second| first ^ second));
    }
    checks.sort_by_key(|&check| (bits::weight(check), bits::weight(check & !data)));
    let mut steps = Vec::new();
    while let Some(check) = checks.iter().find(|&check| bits::weight(check & unknown) == 1) {
        steps.push(Step { target: (check & unknown).trailing_zeros() as usize, sources: (check & !unknown) as u64 });
        unknown &= !check;
    }
    Some(Plan { steps })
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
