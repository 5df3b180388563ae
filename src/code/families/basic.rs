//! Single parity, repetition and Hamming codes.

use crate::code::bits::{self, Word};
use crate::code::construct::{Built, length, repetition, require, two_to};
use crate::code::linear::LinearCode;

pub fn parity(n: usize) -> Built {
    require(n >= 2, "n must be at least 2")?;
    Ok(LinearCode::from_checks(length(n)?, [bits::all(n)]))
}

pub fn mirror(n: usize) -> Built {
    require(n >= 2, "n must be at least 2, since one copy protects nothing")?;
    Ok(repetition(length(n)?))
}

pub fn hamming(m: usize) -> Built {
    require(m >= 2, "m must be at least 2")?;
    let n = length(two_to(m) - 1)?;
    Ok(LinearCode::from_check_columns(&(1..=n as Word).collect::<Vec<_>>()))
}
