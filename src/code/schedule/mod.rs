//! Compiles an encode or a repair into a schedule of XORs.
//!
//! The parity checks are first solved for the targets, in the field. Each multiplication then becomes
//! its matrix of bits, and blocks that several sums have in common are added up once. What costs time
//! is loading and storing blocks, so that is what the choices here count.

mod equations;
mod terms;

use super::bits::{self, Word};
use super::field::Field;
use super::subspace::Subspace;
use equations::Equation;

/// Computes the target columns from the source columns, one band at a time.
///
/// *Slots* number the blocks of a band: w for each source, w for each target, and then the terms,
/// which are partial sums. Sources and targets each count in the order of their columns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// 1 if each row needs only the same row of the sources, whatever the code's w is.
    pub w: usize,
    pub sources: usize,
    pub targets: usize,
    pub terms: usize,
    pub steps: Vec<Step>,
}

/// Sets a slot to the XOR of others, which are sources or were set before, or to zero if there are none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub slot: usize,
    pub inputs: Vec<usize>,
}

impl Schedule {
    /// One target, which is the plain XOR of the sources.
    pub fn sum_of(sources: usize) -> Schedule {
        let step = Step { slot: sources, inputs: (0..sources).collect() };
        Schedule { w: 1, sources, targets: 1, terms: 0, steps: vec![step] }
    }

    /// `None` unless the sources determine the targets. `groups` are supports of checks worth using.
    pub(super) fn compile(checks: &Subspace, targets: Word, sources: Word, groups: &[Word]) -> Option<Schedule> {
        let usable = checks.vanishing_on(!(targets | sources));
        let ways = equations::solve(&usable, targets, groups)?.into_iter();
        ways.map(|equations| Schedule::of(checks, &equations, targets, sources)).min_by_key(Schedule::cost)
    }

    fn of(checks: &Subspace, equations: &[Equation], targets: Word, sources: Word) -> Schedule {
        let is_rowwise = equations.iter().flat_map(|equation| &equation.terms).all(|&(factor, _)| factor == 1);
        let field = if is_rowwise { Field::BINARY } else { checks.field() };
        let (w, columns) = (field.w(), Vec::from_iter(bits::ones(sources).chain(bits::ones(targets))));
        let first_slot = |symbol: usize| match columns.iter().position(|&column| column == symbol) {
            Some(position) => position * w,
            None => (columns.len() + symbol - checks.n()) * w,
        };
        let step = |equation: &Equation, bit: usize| {
            let inputs = equation.terms.iter().flat_map(|&(factor, symbol)| {
                field.inputs_of(factor, bit).map(move |input| first_slot(symbol) + input)
            });
            Step { slot: first_slot(equation.symbol) + bit, inputs: inputs.collect() }
        };
        let mut schedule = Schedule {
            w,
            sources: bits::weight(sources),
            targets: bits::weight(targets),
            terms: (equations.len() - bits::weight(targets)) * w,
            steps: equations.iter().flat_map(|equation| (0..w).map(move |bit| step(equation, bit))).collect(),
        };
        terms::share(&mut schedule);
        terms::reuse(&mut schedule);
        schedule
    }

    /// The slots of the sources come before this.
    pub fn first_target(&self) -> usize {
        self.sources * self.w
    }

    pub fn first_term(&self) -> usize {
        (self.sources + self.targets) * self.w
    }

    /// Blocks loaded and stored for each band.
    pub fn cost(&self) -> usize {
        self.steps.iter().map(|step| step.inputs.len() + 1).sum()
    }

    fn new_term(&mut self) -> usize {
        self.terms += 1;
        self.first_term() + self.terms - 1
    }
}
