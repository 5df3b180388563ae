//! A binary linear code of up to 128 columns, as a pair of matrices.
//!
//! The rows of each matrix are independent and orthogonal to those of the other. The generators
//! depend only on the set of codewords, so they decide equality.

use super::bits::{self, Span, Word};

#[derive(Clone, Debug)]
pub struct Linear {
    n: usize,
    checks: Vec<Word>,
    generators: Vec<Word>,
}

impl PartialEq for Linear {
    fn eq(&self, other: &Linear) -> bool {
        self.n == other.n && self.generators == other.generators
    }
}

impl Linear {
    /// Keeps the rows as given, less those that follow from earlier ones.
    pub fn from_checks(n: usize, rows: impl IntoIterator<Item = Word>) -> Linear {
        let mut span = Span::default();
        let checks: Vec<Word> = rows.into_iter().filter(|&row| span.insert(row)).collect();
        assert!(n <= bits::LENGTH_MAX && checks.iter().all(|row| row & !bits::all(n) == 0));
        Linear { n, generators: bits::orthogonal(&checks, n), checks }
    }

    pub fn from_generators(n: usize, rows: &[Word]) -> Linear {
        Linear::from_checks(n, bits::orthogonal(rows, n))
    }

    pub fn from_check_columns(columns: &[Word]) -> Linear {
        Linear::from_checks(columns.len(), bits::transpose(columns, bits::LENGTH_MAX))
    }

    pub fn from_generator_columns(columns: &[Word]) -> Linear {
        Linear::from_generators(columns.len(), &bits::transpose(columns, bits::LENGTH_MAX))
    }

    pub fn n(&self) -> usize {
        self.n
    }

    pub fn k(&self) -> usize {
        self.generators.len()
    }

    pub fn checks(&self) -> &[Word] {
        &self.checks
    }

    pub fn generators(&self) -> &[Word] {
        &self.generators
    }

    /// The columns in no parity check. The distance is 1 exactly when there are any.
    pub fn unprotected(&self) -> Word {
        self.checks.iter().fold(bits::all(self.n), |rest, row| rest & !row)
    }
}
