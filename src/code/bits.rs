//! Sets of columns, and vectors over GF(2). Both are a `u128` in which bit i is column i.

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
