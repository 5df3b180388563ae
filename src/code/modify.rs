//! The six classical ways to derive one code from another. All act on the last column.

use super::bits::{self, Span, Word};
use super::families::{Built, length, require};
use super::linear::Linear;

pub struct Modification {
    pub name: &'static str,
    pub summary: &'static str,
    pub(super) apply: fn(&Linear) -> Built,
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

fn with(rows: &[Word], row: Word) -> Vec<Word> {
    [rows, &[row]].concat()
}

fn without_last_column(code: &Linear, rows: &[Word]) -> Result<Vec<Word>, String> {
    require(code.n() >= 2, "no column would be left")?;
    Ok(rows.iter().map(|row| row & bits::all(code.n() - 1)).collect())
}

fn extend(code: &Linear) -> Built {
    let n = length(code.n() + 1)?;
    Ok(Linear::from_checks(n, with(code.checks(), bits::all(n))))
}

pub fn puncture(code: &Linear) -> Built {
    let rows = without_last_column(code, code.generators())?;
    Ok(Linear::from_generators(code.n() - 1, &rows))
}

pub fn shorten(code: &Linear) -> Built {
    let rows = without_last_column(code, code.checks())?;
    Ok(Linear::from_checks(code.n() - 1, rows))
}

fn lengthen(code: &Linear) -> Built {
    let n = length(code.n() + 1)?;
    Ok(Linear::from_generators(n, &with(code.generators(), bits::all(n))))
}

fn expurgate(code: &Linear) -> Built {
    let has_odd = code.generators().iter().any(|&row| bits::weight(row) % 2 == 1);
    require(has_odd, "every codeword already has even weight")?;
    Ok(Linear::from_checks(code.n(), with(code.checks(), bits::all(code.n()))))
}

fn augment(code: &Linear) -> Built {
    let ones = bits::all(code.n());
    let is_new = !Span::of(code.generators().iter().copied()).contains(ones);
    require(is_new, "the all-ones word is already a codeword")?;
    Ok(Linear::from_generators(code.n(), &with(code.generators(), ones)))
}
