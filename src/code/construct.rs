//! What every construction of a code is made from.

use super::bits::{self, LENGTH_MAX, Word};
use super::linear::LinearCode;

/// A code, or the rule that its parameters broke.
pub type Built = Result<LinearCode, String>;

pub fn require(holds: bool, rule: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(rule.to_owned()) }
}

/// Passes a length on, if it is within the limit.
pub fn length(n: usize) -> Result<usize, String> {
    require(n <= LENGTH_MAX, "the code would be longer than the limit of 128 columns").map(|()| n)
}

/// 2^exponent, or at least a number far above every limit.
pub fn two_to(exponent: usize) -> usize {
    1 << exponent.min(30)
}

/// A parity check for each run of `size` columns, then the rows of the `global` columns.
pub fn grouped(size: usize, global: &[Word]) -> LinearCode {
    let n = global.len();
    LinearCode::from_checks(n, local_checks(n, size).chain(bits::transpose(global, LENGTH_MAX)))
}

pub fn local_checks(n: usize, size: usize) -> impl Iterator<Item = Word> {
    (0..n).step_by(size).map(move |start| bits::all(size) << start)
}

pub fn repetition(n: usize) -> LinearCode {
    LinearCode::from_checks(n, (1..n).map(|column| 1 | bits::bit(column)))
}
