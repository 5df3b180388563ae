//! Linear algebra over GF(2). A vector is a `u128` in which bit i is column i.

/// A set of columns, or equally a binary vector.
pub type Word = u128;

/// The longest code that can be built and analysed.
pub const LENGTH_MAX: usize = Word::BITS as usize;

/// The most columns that a volume's code may have.
pub const COLUMNS_MAX: usize = 64;

pub fn bit(column: usize) -> Word {
    1 << column
}

/// Columns `0..n`.
pub fn all(n: usize) -> Word {
    if n >= LENGTH_MAX { Word::MAX } else { bit(n) - 1 }
}

pub fn weight(word: Word) -> usize {
    word.count_ones() as usize
}

/// The columns in `word`, in ascending order.
pub fn ones(mut word: Word) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let column = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(column)
    })
}

pub fn word_of(columns: impl IntoIterator<Item = usize>) -> Word {
    columns.into_iter().fold(0, |word, column| word | bit(column))
}

/// The columns in any of the words.
pub fn union(words: &[Word]) -> Word {
    words.iter().fold(0, |union, word| union | word)
}

/// The number of ways to choose `k` of `n`, approximate above 2^53.
pub fn binomial(n: usize, k: usize) -> f64 {
    if k > n {
        return 0.0;
    }
    (0..k.min(n - k)).fold(1.0, |ways, i| ways * (n - i) as f64 / (i + 1) as f64)
}

/// Swaps rows and columns of a matrix that is `width` wide and at most 128 tall.
pub fn transpose(rows: &[Word], width: usize) -> Vec<Word> {
    let mut columns = vec![0; width];
    for (index, &row) in rows.iter().enumerate() {
        for column in ones(row) {
            columns[column] |= bit(index);
        }
    }
    columns
}

/// Gauss-Jordan elimination, trying pivots in the given order.
///
/// Afterwards row i is the only row with a one in the i-th returned column, and the remaining
/// rows are zero in every column that was tried.
pub fn eliminate(rows: &mut [Word], order: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut pivots = Vec::new();
    for column in order {
        let done = pivots.len();
        let Some(found) = rows[done..].iter().position(|row| row & bit(column) != 0) else {
            continue;
        };
        rows.swap(done, done + found);
        let pivot = rows[done];
        for row in rows.iter_mut().filter(|row| **row & bit(column) != 0) {
            *row ^= pivot;
        }
        rows[done] = pivot;
        pivots.push(column);
    }
    pivots
}

/// A basis of the vectors orthogonal to every row. It depends only on the span of the rows.
pub fn orthogonal(rows: &[Word], n: usize) -> Vec<Word> {
    let mut rows = rows.to_vec();
    let pivots = eliminate(&mut rows, (0..n).rev());
    ones(all(n) & !word_of(pivots.iter().copied()))
        .map(|free| {
            let touched = pivots.iter().zip(&rows).filter(|(_, row)| *row & bit(free) != 0);
            bit(free) | word_of(touched.map(|(&pivot, _)| pivot))
        })
        .collect()
}

/// A subspace that grows one vector at a time.
#[derive(Clone, Debug, Default)]
pub struct Span {
    /// Each vector is zero at the lowest one of every vector before it.
    basis: Vec<Word>,
}

impl Span {
    pub fn of(words: impl IntoIterator<Item = Word>) -> Span {
        let mut span = Span::default();
        for word in words {
            span.insert(word);
        }
        span
    }

    /// The same value for all words of one coset, and zero for the subspace itself.
    pub fn reduce(&self, mut word: Word) -> Word {
        for &vector in &self.basis {
            let lowest_one = vector & vector.wrapping_neg();
            if word & lowest_one != 0 {
                word ^= vector;
            }
        }
        word
    }

    pub fn contains(&self, word: Word) -> bool {
        self.reduce(word) == 0
    }

    /// Returns whether the subspace grew.
    pub fn insert(&mut self, word: Word) -> bool {
        let rest = self.reduce(word);
        if rest != 0 {
            self.basis.push(rest);
        }
        rest != 0
    }

    pub fn rank(&self) -> usize {
        self.basis.len()
    }
}
