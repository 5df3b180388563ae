//! The constructions.

use super::bits::{self, Word};
use super::linear::Linear;

pub fn repetition(n: usize) -> Linear {
    Linear::from_checks(n, (1..n).map(|column| 1 | bits::bit(column)))
}

pub fn build(name: &str, values: &[(&str, usize)]) -> Option<Linear> {
    let columns: Vec<Word> = match (name, values) {
        ("mirror", &[("n", n @ 2..=128)]) => return Some(repetition(n)),
        ("parity", &[("n", n @ 2..=128)]) | ("best", &[("d", 2), ("n", n @ 2..=128)]) => vec![1; n],
        ("hamming", &[("m", m @ 2..=7)]) => (1..bits::bit(m)).collect(),
        ("bg", &[("n", n @ 2..=128), ("r", r @ 1..=127)]) if n % (r + 1) == 0 => {
            let column =
                |i: usize| bits::bit(i / (r + 1)) | ((i % (r + 1)) as Word) << (n / (r + 1));
            (0..n).map(column).collect()
        }
        ("best", &[("d", d @ 3..=8), ("n", n @ 2..=64)]) => super::best::greedy_columns(n, d),
        _ => return None,
    };
    Some(Linear::from_check_columns(&columns))
}
