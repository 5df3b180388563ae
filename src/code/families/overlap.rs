//! Searches for a vector code whose local groups are given.
//!
//! Each group beyond the n - k - f + 1 that the formula has takes the place of one check over the
//! field. That works only if few columns lie in exactly the same groups, so some must lie in two or
//! three. The search lays out the groups first. It then gives each column in turn the cheapest entries
//! that leave any f columns independent. Its seed and its limits are fixed, so a spec always gives the
//! same code.

use itertools::Itertools;

use crate::code::bits::{self, Word};
use crate::code::field::Field;
use crate::code::subspace::Subspace;

const ATTEMPTS: u64 = 24;
/// The entries that are tried for one column.
const CANDIDATES_MAX: usize = 64;

/// `checks` parity checks that survive any `losses`, of which some cover the columns with at most r + 1 each.
pub fn search(field: Field, n: usize, checks: usize, losses: usize, r: usize) -> Option<Subspace> {
    if losses > 4 {
        return None;
    }
    for extra in 0..losses {
        let (groups, globals) = (checks + 1 + extra - losses, losses - 1 - extra);
        if groups * (r + 1) < n {
            continue;
        }
        // With t extra groups, any f columns must have rank t + 1 in the groups' checks alone.
        let alike_max = (losses - 1).checked_div(extra).unwrap_or(n);
        for seed in 0..ATTEMPTS {
            let mut rng = fastrand::Rng::with_seed(seed);
            let Some(layout) = lay_out(n, groups, r + 1, alike_max, seed % 2 == 1, &mut rng) else { continue };
            if let Some(found) = fill(field, &layout, groups, globals, losses, &mut rng) {
                return Some(found);
            }
        }
    }
    None
}

/// The set of groups of each column: as few as may be, in the emptiest groups. At most `alike_max`
/// columns get the same set.
fn lay_out(
    n: usize,
    groups: usize,
    size: usize,
    alike_max: usize,
    skips_pairs: bool,
    rng: &mut fastrand::Rng,
) -> Option<Vec<Word>> {
    let (mut room, mut layout) = (vec![size; groups], Vec::new());
    while layout.len() < n {
        let mut open = Vec::from_iter((0..groups).filter(|&group| room[group] > 0));
        rng.shuffle(&mut open);
        open.sort_by_key(|&group| std::cmp::Reverse(room[group]));
        let is_free = |set: &Word| layout.iter().filter(|&other| other == set).count() < alike_max;
        let sizes = [1, 2, 3].into_iter().filter(|&count| count != 2 || !skips_pairs);
        let set = sizes.flat_map(|count| open.iter().copied().combinations(count)).map(bits::word_of).find(is_free)?;
        bits::ones(set).for_each(|group| room[group] -= 1);
        layout.push(set);
    }
    layout.sort_by_key(|set| (set.trailing_zeros(), *set));
    // A group of one would hold only zeros.
    room.iter().all(|&left| left + 2 <= size).then_some(layout)
}

fn fill(
    field: Field,
    layout: &[Word],
    groups: usize,
    globals: usize,
    losses: usize,
    rng: &mut fastrand::Rng,
) -> Option<Subspace> {
    let (height, choices) = (groups + globals, field.size().pow(globals as u32));
    let mut columns: Vec<u8> = Vec::new();
    for (done, set) in layout.iter().enumerate() {
        let mut picks = match choices <= 1 << 12 {
            true => rng.choose_multiple(0..choices, CANDIDATES_MAX),
            false => Vec::from_iter((0..CANDIDATES_MAX).map(|_| rng.usize(..choices))),
        };
        rng.shuffle(&mut picks);
        let column = |pick: usize| {
            let global = (0..globals).map(move |row| (pick >> (row * field.w()) & (field.size() - 1)) as u8);
            Vec::from_iter((0..groups).map(|group| (set >> group & 1) as u8).chain(global))
        };
        let candidates = Vec::from_iter(picks.into_iter().map(column));
        let mut barred = vec![false; candidates.len()];
        bar_sums(field, height, &[&columns[..], &candidates.concat()].concat(), done, losses - 1, &mut barred);
        let allowed = candidates.iter().zip(barred).filter(|(_, is_barred)| !is_barred).map(|(column, _)| column);
        columns.extend(allowed.min_by_key(|column| column.iter().map(|&entry| field.cost(entry)).sum::<usize>())?);
    }
    let row = |index: usize| columns.iter().skip(index).step_by(height).copied().collect();
    Some(Subspace::of(field, layout.len(), (0..height).map(row)))
}

/// `vectors` holds `count` columns and then the candidates. Bars those that `more` of the columns span.
fn bar_sums(field: Field, height: usize, vectors: &[u8], count: usize, more: usize, barred: &mut [bool]) {
    for (candidate, is_barred) in vectors[count * height..].chunks(height).zip(barred.iter_mut()) {
        *is_barred |= candidate.iter().all(|&entry| entry == 0);
    }
    let mut rest = Vec::new();
    for (index, pivot) in vectors.chunks(height).take(if more == 0 { 0 } else { count }).enumerate() {
        let Some(lead) = pivot.iter().position(|&entry| entry != 0) else { continue };
        let (inverse, later) = (field.divide(1, pivot[lead]), if more == 1 { 0 } else { count - index - 1 });
        rest.clear();
        rest.extend(&vectors[(count - later) * height..]);
        rest.chunks_mut(height)
            .for_each(|vector| field.add_multiple(vector, field.times(inverse, vector[lead]), pivot));
        bar_sums(field, height, &rest, later, more - 1, barred);
    }
}
