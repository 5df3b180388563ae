//! Linear algebra over GF(2^w). A word has one byte for each column, and its *support* is the set of
//! columns in which it is not zero.

use super::bits::{self, LENGTH_MAX, Word};
use super::field::Field;

/// The span of some independent rows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subspace {
    field: Field,
    n: usize,
    rows: Vec<Vec<u8>>,
}

pub fn support(word: &[u8]) -> Word {
    bits::word_of((0..word.len()).filter(|&column| word[column] != 0))
}

impl Subspace {
    /// Keeps the rows as given, less those that follow from earlier ones. Each has `n` elements of the field.
    pub fn of(field: Field, n: usize, rows: impl IntoIterator<Item = Vec<u8>>) -> Subspace {
        let mut space = Subspace { field, n, rows: Vec::new() };
        let mut reduced: Vec<(usize, Vec<u8>)> = Vec::new();
        for row in rows {
            let mut rest = row.clone();
            for (pivot, earlier) in &reduced {
                let factor = field.divide(rest[*pivot], earlier[*pivot]);
                field.add_multiple(&mut rest, factor, earlier);
            }
            if let Some(pivot) = rest.iter().position(|&entry| entry != 0) {
                reduced.push((pivot, rest));
                space.rows.push(row);
            }
        }
        space
    }

    /// As [`Subspace::of`], for rows of bits.
    pub fn binary(n: usize, rows: impl IntoIterator<Item = Word>) -> Subspace {
        let entries = |row: Word| {
            assert!(n <= LENGTH_MAX && row & !bits::all(n) == 0);
            (0..n).map(|column| (row >> column & 1) as u8).collect()
        };
        Subspace::of(Field::BINARY, n, rows.into_iter().map(entries))
    }

    pub fn field(&self) -> Field {
        self.field
    }

    pub fn n(&self) -> usize {
        self.n
    }

    pub fn rows(&self) -> &[Vec<u8>] {
        &self.rows
    }

    /// The support of each row. That of a binary row is the row itself.
    pub fn supports(&self) -> Vec<Word> {
        self.rows.iter().map(|row| support(row)).collect()
    }

    pub fn dimension(&self) -> usize {
        self.rows.len()
    }

    /// The same space after Gauss-Jordan elimination, and the pivots, which are tried in the given order.
    ///
    /// Row i has a one in the i-th pivot column, where every other row has zero. The remaining rows are zero
    /// in every column that was tried.
    pub fn reduced(&self, order: impl IntoIterator<Item = usize>) -> (Subspace, Vec<usize>) {
        let (field, mut rows) = (self.field, self.rows.clone());
        let mut pivots = Vec::new();
        for column in order {
            let done = pivots.len();
            let Some(found) = rows[done..].iter().position(|row| row[column] != 0) else { continue };
            rows.swap(done, done + found);
            let mut pivot = std::mem::take(&mut rows[done]);
            if let lead @ 2.. = pivot[column] {
                let inverse = field.divide(1, lead);
                pivot.iter_mut().for_each(|entry| *entry = field.times(inverse, *entry));
            }
            for row in rows.iter_mut().filter(|row| !row.is_empty()) {
                let factor = row[column];
                field.add_multiple(row, factor, &pivot);
            }
            rows[done] = pivot;
            pivots.push(column);
        }
        (Subspace { rows, ..*self }, pivots)
    }

    pub fn rank_on(&self, columns: Word) -> usize {
        self.reduced(self.among(columns)).1.len()
    }

    /// The words that are zero on `columns`.
    pub fn vanishing_on(&self, columns: Word) -> Subspace {
        let (mut space, pivots) = self.reduced(self.among(columns));
        space.rows.drain(..pivots.len());
        space
    }

    /// Every word with zeros written over `columns`, which must be too few to make any word zero.
    pub fn erased_on(&self, columns: Word) -> Subspace {
        let mut space = self.clone();
        space.rows.iter_mut().for_each(|row| self.among(columns).for_each(|column| row[column] = 0));
        space
    }

    /// The words orthogonal to all of these. Its rows depend only on the span of these.
    pub fn orthogonal(&self) -> Subspace {
        let (reduced, pivots) = self.reduced((0..self.n).rev());
        let word = |free: usize| {
            let mut word = vec![0; self.n];
            word[free] = 1;
            pivots.iter().zip(&reduced.rows).for_each(|(&pivot, row)| word[pivot] = row[free]);
            word
        };
        Subspace { rows: self.among(!bits::word_of(pivots.iter().copied())).map(word).collect(), ..*self }
    }

    fn among(&self, columns: Word) -> impl Iterator<Item = usize> + use<> {
        bits::ones(columns & bits::all(self.n))
    }
}
