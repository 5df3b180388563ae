//! Vector codes: local groups that are repaired by plain XOR, and a few more checks over GF(2^w).
//!
//! To survive f losses with n - k checks, a code can afford n - k - f + 1 groups that do not overlap,
//! and spends the other f - 1 checks on powers of a point x that each column is given. One group is
//! then a Reed-Solomon code. Where overlapping groups can be smaller, or a smaller field will do,
//! `overlap.rs` searches for the entries.

use super::overlap;
use crate::code::best;
use crate::code::bits::{self, COLUMNS_MAX, Word, binomial};
use crate::code::construct::{Built, require};
use crate::code::field::Field;
use crate::code::linear::LinearCode;
use crate::code::subspace::Subspace;

/// A code's distance is proved from its matrix, by ruling out each set of d - 1 lost disks.
const PATTERNS_MAX: f64 = 1e6;
/// Wider codes come from the formula alone.
const SEARCH_COLUMNS_MAX: usize = 24;

/// The code with the smallest locality, and then the smallest w, that is known for these sizes.
pub fn vector(n: usize, k: usize, d: usize) -> Built {
    design(n, k, d, k).map(|found| found.expect("no repair needs more than k columns"))
}

/// As [`vector`], or `None` if no code is known whose locality is at most `r_max`.
pub fn design(n: usize, k: usize, d: usize, r_max: usize) -> Result<Option<LinearCode>, String> {
    require((2..=COLUMNS_MAX).contains(&n), "n must be from 2 to 64")?;
    require((2..=n).contains(&d), "d must be from 2 to n")?;
    require(k >= 1, "k must be at least 1")?;
    let (losses, most) = (d - 1, n + 1 - d);
    require(k <= most, &format!("no code on {n} disks that survives {losses} lost can hold more than k = {most}"))?;
    let is_provable = binomial(n, losses) <= PATTERNS_MAX;
    require(is_provable, &format!("there are over a million ways to lose {losses} of {n} disks, too many to check"))?;

    // This is the Singleton-like bound, solved for r.
    for r in k.div_ceil(most - k + 1)..=r_max.min(k) {
        if let Some(code) = best::with_dimension(n, k, d, if r < k { r } else { n }) {
            return Ok(Some(code));
        }
        let find = |field| {
            let searched = || overlap::search(field, n, n - k, losses, r).filter(|checks| checks.dimension() == n - k);
            formula(field, n, k, losses, r).or_else(|| (n <= SEARCH_COLUMNS_MAX && r < k).then(searched)?)
        };
        if let Some(checks) = Field::ALL.into_iter().skip(1).find_map(find) {
            return Ok(Some(LinearCode::with_checks(checks)));
        }
    }
    Ok(None)
}

fn formula(field: Field, n: usize, k: usize, losses: usize, r: usize) -> Option<Subspace> {
    let groups = (n - k - losses + 1).min(n / 2);
    if n - k == losses {
        return reed_solomon(field, n, losses);
    } else if n.div_ceil(groups) > r + 1 && r < k {
        return None;
    }
    let edge = |group: usize| (group * n).div_ceil(groups);
    let groups = Vec::from_iter((0..groups).map(|group| bits::all(edge(group + 1)) ^ bits::all(edge(group))));
    // Of three losses, one is alone in its group or all share a group. So groups may share their points.
    let shared = Vec::from_iter(groups.iter().flat_map(|&group| 0..bits::weight(group)));
    let ways = [shared, Vec::from_iter(0..n)].into_iter().skip(usize::from(losses > 3));
    ways.into_iter().find_map(|points| with_powers(field, &groups, &points, n - k))
}

/// A check for each group, and then for x, x², ... until there are `count` independent ones.
fn with_powers(field: Field, groups: &[Word], points: &[usize], count: usize) -> Option<Subspace> {
    let (n, mut cheapest) = (points.len(), Vec::from_iter(field.elements()));
    cheapest.sort_by_key(|&x| field.cost(x) + field.cost(field.times(x, x)));
    let points: Vec<u8> = points.iter().map(|&point| cheapest.get(point).copied()).collect::<Option<_>>()?;
    let next = |row: &Vec<u8>| Some(row.iter().zip(&points).map(|(&power, &x)| field.times(power, x)).collect());
    let powers = std::iter::successors(Some(points.clone()), next).take(n);
    let all = Subspace::of(field, n, Subspace::binary(n, groups.iter().copied()).rows().iter().cloned().chain(powers));
    Some(Subspace::of(field, n, all.rows().get(..count)?.to_vec()))
}

/// Doubly extended: the last column appears only in the last check, so it needs no point. With three
/// checks, the last but one appears only in the second.
fn reed_solomon(field: Field, n: usize, checks: usize) -> Option<Subspace> {
    // A column outside the first check cannot be repaired by plain XOR, so there are no more than must be.
    let extra = n.saturating_sub(field.size()).max(1).min(if checks == 3 { 2 } else { 1 });
    let base = with_powers(field, &[bits::all(n - extra)], &Vec::from_iter(0..n - extra), checks)?;
    let extended = base.rows().iter().enumerate().map(|(index, row)| {
        row.iter().copied().chain((checks - extra..checks).map(|own| u8::from(own == index))).collect()
    });
    Some(Subspace::of(field, n, extended))
}
