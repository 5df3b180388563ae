//! The simplex code, and Farrell's construction: deleting an anticode's columns from it.

use crate::code::bits::{self, Word};
use crate::code::construct::{Built, length, require, two_to};
use crate::code::linear::LinearCode;

fn farrell(m: usize, in_anticode: impl Fn(Word) -> bool) -> Built {
    // No anticode here takes more than half of the columns.
    length(two_to(m - 1))?;
    let mut columns: Vec<Word> = (1..bits::bit(m)).filter(|&c| !in_anticode(c)).collect();
    length(columns.len())?;
    columns.sort_by_key(|&column| bits::weight(column));
    Ok(LinearCode::from_generator_columns(&columns))
}

pub fn simplex(m: usize) -> Built {
    require(m >= 2, "m must be at least 2")?;
    farrell(m, |_| false)
}

pub fn ac1(m: usize, s: usize) -> Built {
    require(m >= 4, "m must be at least 4")?;
    require((2..=m).contains(&s), "s must be from 2 to m")?;
    farrell(m, |column| column >> s == 0 && bits::weight(column) == 2)
}

pub fn ac2(m: usize, t: usize) -> Built {
    require((3..m).contains(&t), "t must be at least 3 and less than m")?;
    farrell(m, |column| column >> t == 0 && (2..t).contains(&bits::weight(column)))
}

pub fn ac3(m: usize) -> Built {
    require(m >= 4, "m must be at least 4")?;
    farrell(m, |column| column <= bits::bit(m - 1))
}

/// The columns are the vectors outside a subspace of codimension 2, and each parity check is a
/// line of three of them. That is the simplex code less the subspace.
pub fn subspace(s: usize) -> Built {
    require(s >= 3, "s must be at least 3")?;
    farrell(s, |column| column >> (s - 2) == 0)
}
