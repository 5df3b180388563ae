//! Single parity, repetition and Hamming codes.

use super::{Built, length, require, two_to};
use crate::code::bits::{self, Word};
use crate::code::linear::Linear;

pub fn parity(n: usize) -> Built {
    require(n >= 2, "n must be at least 2")?;
    Ok(Linear::from_checks(length(n)?, [bits::all(n)]))
}

pub fn mirror(n: usize) -> Built {
    require(n >= 2, "n must be at least 2, since one copy protects nothing")?;
    Ok(repetition(length(n)?))
}

pub fn repetition(n: usize) -> Linear {
    Linear::from_checks(n, (1..n).map(|column| 1 | bits::bit(column)))
}

pub fn hamming(m: usize) -> Built {
    require(m >= 2, "m must be at least 2")?;
    let n = length(two_to(m) - 1)?;
    Ok(Linear::from_check_columns(&(1..=n as Word).collect::<Vec<_>>()))
}
