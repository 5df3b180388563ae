//! A linear code of up to 128 columns over GF(2^w), as a pair of matrices.
//!
//! On the disks it is a binary code whose codeword spans a *band* of w rows: bit j of a column's
//! element stands for its block in row j of the band, which is called its sub-column j. The papers'
//! codes are the case w = 1. A set of disks determines another in bits exactly when it does in the
//! field, so all that counts disks is worked out on the smaller matrices.

use super::bits::{self, LENGTH_MAX, Word};
use super::field::Field;
use super::subspace::Subspace;

#[derive(Clone, Debug)]
pub struct LinearCode {
    checks: Subspace,
    generators: Subspace,
}

/// The generators depend only on the set of codewords.
impl PartialEq for LinearCode {
    fn eq(&self, other: &LinearCode) -> bool {
        self.generators == other.generators
    }
}

impl LinearCode {
    pub fn with_checks(checks: Subspace) -> LinearCode {
        LinearCode { generators: checks.orthogonal(), checks }
    }

    /// A binary code. It keeps the rows as given, less those that follow from earlier ones.
    pub fn from_checks(n: usize, rows: impl IntoIterator<Item = Word>) -> LinearCode {
        LinearCode::with_checks(Subspace::binary(n, rows))
    }

    pub fn from_generators(n: usize, rows: &[Word]) -> LinearCode {
        LinearCode::with_checks(Subspace::binary(n, rows.iter().copied()).orthogonal())
    }

    pub fn from_check_columns(columns: &[Word]) -> LinearCode {
        LinearCode::from_checks(columns.len(), bits::transpose(columns, LENGTH_MAX))
    }

    pub fn from_generator_columns(columns: &[Word]) -> LinearCode {
        LinearCode::from_generators(columns.len(), &bits::transpose(columns, LENGTH_MAX))
    }

    pub fn field(&self) -> Field {
        self.checks.field()
    }

    pub fn n(&self) -> usize {
        self.checks.n()
    }

    pub fn k(&self) -> usize {
        self.generators.dimension()
    }

    pub fn checks(&self) -> &Subspace {
        &self.checks
    }

    pub fn generators(&self) -> &Subspace {
        &self.generators
    }

    /// The columns in no parity check. The distance is 1 exactly when there are any.
    pub fn unprotected(&self) -> Word {
        bits::all(self.n()) & !bits::union(&self.checks.supports())
    }

    /// Whether the other columns determine those in `lost`.
    pub fn decodes(&self, lost: Word) -> bool {
        self.checks.rank_on(lost) == bits::weight(lost)
    }

    /// The parity checks in bits. Each gives the columns that take part in each row of a band.
    pub fn binary_checks(&self) -> Vec<Vec<Word>> {
        let field = self.field();
        let expand = |check: &[u8], bit: usize| {
            let mut by_row = vec![0; field.w()];
            for (column, &entry) in check.iter().enumerate() {
                field.inputs_of(entry, bit).for_each(|row| by_row[row] |= bits::bit(column));
            }
            by_row
        };
        self.checks.rows().iter().flat_map(|check| (0..field.w()).map(move |bit| expand(check, bit))).collect()
    }

    /// Blocks of one band whose XOR is that of `column` in `row`, given the columns that are `sound`
    /// in each row. This finds a way whenever there is one, even if every disk has a bad block.
    pub fn repair_block(&self, column: usize, row: usize, sound: &[Word]) -> Option<Vec<Word>> {
        let mut checks = self.binary_checks();
        let unknown = |at: usize| bits::ones(bits::all(self.n()) & !sound[at]).map(move |other| (other, at));
        for (other, at) in (0..sound.len()).flat_map(unknown).filter(|&block| block != (column, row)) {
            let has_it = |check: &[Word]| check[at] & bits::bit(other) != 0;
            let Some(found) = checks.iter().position(|check| has_it(check)) else { continue };
            let pivot = checks.swap_remove(found);
            for check in checks.iter_mut().filter(|check| has_it(check)) {
                check.iter_mut().zip(&pivot).for_each(|(columns, other)| *columns ^= other);
            }
        }
        let mut check = checks.into_iter().find(|check| check[row] & bits::bit(column) != 0)?;
        check[row] ^= bits::bit(column);
        Some(check)
    }
}

#[cfg(test)]
pub(super) mod tests;
