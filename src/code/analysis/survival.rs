//! The share of losses of each size that a code survives.
//!
//! A loss is survived when its columns of the parity checks are independent. Small sizes are
//! counted, and larger ones estimated from a sample with a fixed seed.

use serde::Serialize;
use smallvec::SmallVec;

use crate::code::bits::{self, Word, binomial};
use crate::code::field::Field;
use crate::code::linear::LinearCode;
use crate::code::search::{self, WORK_PER_CODE};

/// The most loss patterns that are counted one by one.
const PATTERNS_MAX: f64 = 5e6;
const SAMPLES: u32 = 20_000;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Share {
    pub losses: usize,
    pub share: f64,
    pub is_exact: bool,
}

/// One share for each size from 1 to n - k. No more are ever survived. `d` must not be overstated.
pub fn shares(code: &LinearCode, d: usize) -> Vec<Share> {
    let (n, checks) = (code.n(), code.checks());
    if code.field() == Field::BINARY {
        return shares_of(code, &bits::transpose(&checks.supports(), n), d);
    }
    let column = |at: usize| (code.field(), checks.rows().iter().map(|row| row[at]).collect());
    shares_of(code, &Vec::<FieldColumn>::from_iter((0..n).map(column)), d)
}

/// A column of the parity checks.
trait CheckColumn: Clone {
    fn is_zero(&self) -> bool;
    /// The same value for all columns that differ by a multiple of `pivot`, which is not zero.
    fn modulo(&self, pivot: &Self) -> Self;
}

impl CheckColumn for Word {
    fn is_zero(&self) -> bool {
        *self == 0
    }

    fn modulo(&self, pivot: &Word) -> Word {
        *self.min(&(self ^ pivot))
    }
}

type FieldColumn = (Field, SmallVec<[u8; 16]>);

impl CheckColumn for FieldColumn {
    fn is_zero(&self) -> bool {
        self.1.iter().all(|&entry| entry == 0)
    }

    fn modulo(&self, (field, pivot): &FieldColumn) -> FieldColumn {
        let mut entries = SmallVec::from_slice(&self.1);
        if let Some(lead) = pivot.iter().position(|&entry| entry != 0).filter(|&lead| self.1[lead] != 0) {
            field.add_multiple(&mut entries, field.divide(self.1[lead], pivot[lead]), pivot);
        }
        (*field, entries)
    }
}

fn shares_of(code: &LinearCode, columns: &[impl CheckColumn], d: usize) -> Vec<Share> {
    let (n, most) = (code.n(), code.n() - code.k());
    let affordable = |&size: &usize| (1..=size).map(|s| binomial(n, s)).sum::<f64>() <= PATTERNS_MAX;
    let mut counts = vec![0; (d..=most).take_while(affordable).last().unwrap_or(0)];
    count_independent(columns, &mut counts);

    let mut sampled = None;
    let share = |losses: usize| {
        let patterns = binomial(n, losses);
        let exact = match counts.get(losses - 1) {
            _ if losses < d => Some(1.0),
            Some(&count) => Some(count as f64 / patterns.round()),
            // A loss of d columns is fatal only if it is exactly the support of a codeword.
            None if losses == d => {
                let (words, complete) = search::words_up_to(code.generators(), d, WORK_PER_CODE / 4);
                complete.then(|| 1.0 - words.len() as f64 / patterns)
            }
            None => None,
        };
        let share = exact.unwrap_or_else(|| sampled.get_or_insert_with(|| sample(columns))[losses]);
        Share { losses, share, is_exact: exact.is_some() }
    };
    let mut shares: Vec<Share> = (1..=most).map(share).collect();
    // A sample can miss rare fatal patterns that a count at a smaller size has already shown.
    for size in 1..shares.len() {
        shares[size].share = shares[size].share.min(shares[size - 1].share);
    }
    shares
}

/// Adds the number of independent sets of i + 1 `columns` to `counts[i]`.
fn count_independent(columns: &[impl CheckColumn], counts: &mut [u64]) {
    let Some((count, deeper)) = counts.split_first_mut() else {
        return;
    };
    let mut rest = Vec::new();
    for (index, pivot) in columns.iter().enumerate().filter(|(_, column)| !column.is_zero()) {
        *count += 1;
        if !deeper.is_empty() {
            rest.clear();
            rest.extend(columns[index + 1..].iter().map(|column| column.modulo(pivot)));
            count_independent(&rest, deeper);
        }
    }
}

/// Loses columns in random orders until data is lost, which samples every size at once.
fn sample<C: CheckColumn>(columns: &[C]) -> Vec<f64> {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut order = columns.to_vec();
    let mut survived = vec![0; columns.len() + 1];
    for _ in 0..SAMPLES {
        rng.shuffle(&mut order);
        let mut lost: Vec<C> = Vec::new();
        for column in &order {
            match lost.iter().fold(column.clone(), |rest, pivot| rest.modulo(pivot)) {
                rest if rest.is_zero() => break,
                rest => lost.push(rest),
            }
        }
        survived[..=lost.len()].iter_mut().for_each(|count| *count += 1);
    }
    survived.into_iter().map(|count: u32| f64::from(count) / f64::from(SAMPLES)).collect()
}
