//! Solves parity checks for some of their columns, in the field.

use crate::code::bits::{self, Word};
use crate::code::field::Field;
use crate::code::subspace::{Subspace, support};

/// Symbols are the columns, and after them any sums that are computed on the way.
pub struct Equation {
    pub symbol: usize,
    /// Factors, and symbols that are known by then.
    pub terms: Vec<(u8, usize)>,
}

/// A few ways to compute the targets from the other columns, or `None` if there is none.
pub fn solve(checks: &Subspace, targets: Word, groups: &[Word]) -> Option<Vec<Vec<Equation>>> {
    let local = groups.iter().filter_map(|group| checks.vanishing_on(!group).rows().first().cloned());
    let local = Vec::from_iter(local);
    let direct = substitute(checks, targets, &local)?;
    let by_syndromes = (checks.field() != Field::BINARY).then(|| by_syndromes(checks, targets)).flatten();
    Some([direct].into_iter().chain(by_syndromes).collect())
}

/// Takes the lightest check that has just one unknown, again and again.
fn substitute(checks: &Subspace, targets: Word, light: &[Vec<u8>]) -> Option<Vec<Equation>> {
    let (field, (reduced, pivots)) = (checks.field(), checks.reduced(bits::ones(targets)));
    if pivots.len() < bits::weight(targets) {
        return None;
    }
    let rows = &reduced.rows()[..pivots.len()];
    let mut candidates = [light, checks.rows(), rows].concat();
    // The sum of two rows computes one target from the other, cancelling the terms they share.
    for (index, first) in rows.iter().enumerate() {
        candidates.extend(rows[..index].iter().map(|second| first.iter().zip(second).map(|(a, b)| a ^ b).collect()));
    }
    let mut candidates = Vec::from_iter(candidates.into_iter().map(|check| (support(&check), check)));
    let costs = Vec::from_iter(field.elements().map(|factor| field.cost(factor)));
    let (mut unknown, mut equations) = (targets, Vec::new());
    loop {
        candidates.retain(|(support, _)| support & unknown != 0);
        let ready = candidates.iter().filter(|(support, _)| bits::weight(support & unknown) == 1);
        let solved = ready.map(|(support, check)| solved_for(field, check, (support & unknown).ilog2() as usize));
        let cost = |equation: &Equation| {
            let reused = equation.terms.iter().filter(|(_, symbol)| targets & bits::bit(*symbol) != 0).count();
            (equation.terms.iter().map(|&(factor, _)| costs[usize::from(factor)]).sum::<usize>(), reused)
        };
        let Some(cheapest) = solved.min_by_key(cost) else { return Some(equations) };
        unknown &= !bits::bit(cheapest.symbol);
        equations.push(cheapest);
    }
}

fn solved_for(field: Field, check: &[u8], symbol: usize) -> Equation {
    let others = bits::ones(support(check) & !bits::bit(symbol));
    Equation { symbol, terms: others.map(|other| (field.divide(check[other], check[symbol]), other)).collect() }
}

/// First sums the known part of each check as it was written, where the factors are cheap. What is left
/// is a system with only as many knowns as unknowns.
fn by_syndromes(checks: &Subspace, targets: Word) -> Option<Vec<Equation>> {
    let (field, n, count) = (checks.field(), checks.n(), bits::weight(targets));
    let unknown_part = |check: &Vec<u8>| Vec::from_iter((0..n).map(|at| check[at] * (targets >> at & 1) as u8));
    let useful = Subspace::of(field, n, checks.rows().iter().map(unknown_part));
    let (mut syndromes, mut small) = (Vec::new(), Vec::new());
    for (symbol, part) in (n..).zip(useful.rows()) {
        let check = checks.rows().iter().find(|check| unknown_part(check) == *part)?;
        let terms = bits::ones(support(check) & !targets).map(|column| (check[column], column)).collect();
        syndromes.push(Equation { symbol, terms });
        small.push(part.iter().copied().chain((n..n + count).map(|other| u8::from(other == symbol))).collect());
    }
    syndromes.extend(substitute(&Subspace::of(field, n + count, small), targets, &[])?);
    Some(syndromes)
}
