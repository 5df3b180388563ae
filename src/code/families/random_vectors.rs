//! RV: generator columns that gain one one at a time, in all their cyclic shifts.
//!
//! The ones are added in consecutive places, because other orders give a lower distance.

use crate::code::bits::{self, Word};
use crate::code::construct::{Built, length, require};
use crate::code::linear::LinearCode;

pub fn rv(k: usize) -> Built {
    require(k >= 3, "k must be at least 3")?;
    length(k.saturating_mul(k - 1))?;
    let run = |ones: usize, shift: usize| bits::word_of((0..ones).map(|i| (shift + i) % k));
    let columns: Vec<Word> = (1..k).flat_map(|ones| (0..k).map(move |s| run(ones, s))).collect();
    Ok(LinearCode::from_generator_columns(&columns))
}
