//! Compiles an encode or a repair into a schedule of XORs.
//!
//! The parity checks are first solved for the targets, in the field. Each multiplication then becomes
//! its matrix of bits, and blocks that several sums have in common are added up once. What costs time
//! is loading and storing blocks, so that is what the choices here count.

mod steps;
mod equations;

pub use steps::{Schedule, Step};

use super::bits::{self, Word};
use super::field::Field;
use super::subspace::Subspace;
use equations::Equation;

/// `None` unless the sources determine the targets. `groups` are supports of checks worth using.
pub fn compile(checks: &Subspace, targets: Word, sources: Word, groups: &[Word]) -> Option<Schedule> {
    let usable = checks.vanishing_on(!(targets | sources));
    let ways = equations::solve(&usable, targets, groups)?.into_iter();
    ways.map(|equations| expand(checks, &equations, targets, sources)).min_by_key(Schedule::cost)
}

/// Turns each multiplication into its matrix of bits.
fn expand(checks: &Subspace, equations: &[Equation], targets: Word, sources: Word) -> Schedule {
    let is_rowwise = equations.iter().flat_map(|equation| &equation.terms).all(|&(factor, _)| factor == 1);
    let field = if is_rowwise { Field::BINARY } else { checks.field() };
    let (w, columns) = (field.w(), Vec::from_iter(bits::ones(sources).chain(bits::ones(targets))));
    let first_slot = |symbol: usize| match columns.iter().position(|&column| column == symbol) {
        Some(position) => position * w,
        None => (columns.len() + symbol - checks.n()) * w,
    };
    let step = |equation: &Equation, bit: usize| {
        let inputs = equation
            .terms
            .iter()
            .flat_map(|&(factor, symbol)| field.inputs_of(factor, bit).map(move |input| first_slot(symbol) + input));
        Step { slot: first_slot(equation.symbol) + bit, inputs: inputs.collect() }
    };
    let mut schedule = Schedule {
        w,
        sources: bits::weight(sources),
        targets: bits::weight(targets),
        terms: (equations.len() - bits::weight(targets)) * w,
        steps: equations.iter().flat_map(|equation| (0..w).map(move |bit| step(equation, bit))).collect(),
    };
    steps::share_terms(&mut schedule);
    steps::reuse_terms(&mut schedule);
    schedule
}
