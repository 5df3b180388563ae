//! The six classical ways to derive one binary code from another. All act on the last column.

use super::bits::{self, Word};
use super::construct::{Built, length, require};
use super::linear::LinearCode;
use super::subspace::Subspace;

pub struct Modification {
    pub name: &'static str,
    pub summary: &'static str,
    pub(super) apply: fn(&LinearCode) -> Built,
}

#[rustfmt::skip]
pub const MODIFICATIONS: &[Modification] = &[
    Modification { name: "extend", apply: extend, summary: "Add a column that is the XOR of all the others" },
    Modification { name: "puncture", apply: puncture, summary: "Drop the last column; the distance may fall by one" },
    Modification { name: "shorten", apply: shorten, summary: "Drop the last column and one column's worth of data" },
    Modification { name: "lengthen", apply: lengthen, summary: "Add a column and one column's worth of data" },
    Modification { name: "expurgate", apply: expurgate, summary: "Keep only the codewords of even weight" },
    Modification { name: "augment", apply: augment, summary: "Add the all-ones codeword" },
];

fn with(space: &Subspace, row: Word) -> Vec<Word> {
    [space.supports(), vec![row]].concat()
}

fn without_last_column(space: &Subspace) -> Result<Vec<Word>, String> {
    require(space.n() >= 2, "no column would be left")?;
    Ok(space.supports().iter().map(|row| row & bits::all(space.n() - 1)).collect())
}

fn extend(code: &LinearCode) -> Built {
    let n = length(code.n() + 1)?;
    Ok(LinearCode::from_checks(n, with(code.checks(), bits::all(n))))
}

pub fn puncture(code: &LinearCode) -> Built {
    let rows = without_last_column(code.generators())?;
    Ok(LinearCode::from_generators(code.n() - 1, &rows))
}

pub fn shorten(code: &LinearCode) -> Built {
    let rows = without_last_column(code.checks())?;
    Ok(LinearCode::from_checks(code.n() - 1, rows))
}

fn lengthen(code: &LinearCode) -> Built {
    let n = length(code.n() + 1)?;
    Ok(LinearCode::from_generators(n, &with(code.generators(), bits::all(n))))
}

fn expurgate(code: &LinearCode) -> Built {
    let has_odd = code.generators().supports().iter().any(|&row| bits::weight(row) % 2 == 1);
    require(has_odd, "every codeword already has even weight")?;
    Ok(LinearCode::from_checks(code.n(), with(code.checks(), bits::all(code.n()))))
}

fn augment(code: &LinearCode) -> Built {
    let augmented = LinearCode::from_generators(code.n(), &with(code.generators(), bits::all(code.n())));
    require(augmented.k() > code.k(), "the all-ones word is already a codeword")?;
    Ok(augmented)
}
