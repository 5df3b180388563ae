//! The constructions that take only a few lines each.

use crate::code::bits::{self, Word};
use crate::code::construct::{Built, grouped, length, repetition, require, two_to};
use crate::code::linear::LinearCode;
use crate::code::poly;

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

/// Local groups whose global checks spell each column's place in its group.
pub fn bg(n: usize, r: usize) -> Built {
    require(r >= 1, "r must be at least 1")?;
    require(n.is_multiple_of(r + 1), "r + 1 must divide n")?;
    let places: Vec<Word> = (0..length(n)?).map(|column| (column % (r + 1)) as Word).collect();
    Ok(grouped(r + 1, &places))
}

/// Generator columns that gain one one at a time, in all their cyclic shifts. The ones are added in consecutive
/// places, because other orders give a lower distance.
pub fn rv(k: usize) -> Built {
    require(k >= 3, "k must be at least 3")?;
    length(k.saturating_mul(k - 1))?;
    let run = |ones: usize, shift: usize| bits::word_of((0..ones).map(|i| (shift + i) % k));
    let columns: Vec<Word> = (1..k).flat_map(|ones| (0..k).map(move |s| run(ones, s))).collect();
    Ok(LinearCode::from_generator_columns(&columns))
}

/// A shortened expurgated Hamming code, encoded again into groups of three.
pub fn se_hamming(n: usize) -> Built {
    require(n >= 9 && n.is_multiple_of(3), "n must be a multiple of 3 and at least 9")?;
    let outer_length = 2 * length(n)? / 3;
    let hamming = poly::root_of_unity((outer_length + 1).next_power_of_two() - 1);
    let outer = poly::multiply(0b11, hamming);
    let both = poly::multiply(outer, bits::bit(n / 3) | 1);
    let rows: Vec<Word> = (0..outer_length - poly::degree(outer)).map(|i| both << i).collect();
    Ok(LinearCode::from_generators(n, &rows))
}
