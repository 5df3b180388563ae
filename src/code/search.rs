//! Finds the light words of a subspace, with a proof that none lighter was missed.
//!
//! This is the Brouwer-Zimmermann method. The basis is put in systematic form on several disjoint
//! sets of columns. A word that is not a sum of at most w rows of one form has more than w ones
//! on that form's pivots, so each finished round raises a floor under all the words not yet seen.
//! Work is counted in words, never in time, so that results are the same on every machine.

use std::collections::BTreeSet;

use super::bits::{self, Word};
use super::field::Field;
use super::subspace::{Subspace, support};
use super::supports;

/// Words searched for one property of a whole code.
pub const WORK_PER_CODE: u64 = 200_000_000;
/// Words searched for one pattern of losses, while a request may be waiting.
pub const WORK_PER_PATTERN: u64 = 1_000_000;

/// Independent rows, whose span can be searched. Only the supports of words matter, and a binary word is
/// its own.
pub trait Basis {
    fn supports(&self) -> Vec<Word>;
    /// As [`search`].
    fn search(&self, work: u64, collector: &mut impl Collector) -> usize;
}

impl Basis for [Word] {
    fn supports(&self) -> Vec<Word> {
        self.to_vec()
    }

    fn search(&self, work: u64, collector: &mut impl Collector) -> usize {
        search(self, work, collector)
    }
}

impl Basis for Subspace {
    fn supports(&self) -> Vec<Word> {
        self.rows().iter().map(|row| support(row)).collect()
    }

    fn search(&self, work: u64, collector: &mut impl Collector) -> usize {
        match self.field() {
            Field::BINARY => search(&self.supports(), work, collector),
            _ => supports::search(self, work, collector),
        }
    }
}

/// Receives the words of a search. A word may arrive more than once.
pub trait Collector {
    /// Words of this weight or more are of no interest. It must never rise.
    fn ceiling(&self) -> usize;
    fn collect(&mut self, word: Word);
}

struct Form {
    rows: Vec<Word>,
    /// How many rows have no pivot among this form's own columns.
    deficit: usize,
    /// All sums of up to this many rows have been seen.
    depth: usize,
}

impl Form {
    fn floor(&self) -> usize {
        (self.depth + 1).saturating_sub(self.deficit)
    }
}

fn systematic_forms(basis: &[Word]) -> Vec<Form> {
    let mut unused = basis.iter().fold(0, |support, row| support | row);
    let mut forms = Vec::new();
    while unused != 0 {
        let mut rows = basis.to_vec();
        // A scattered order finds more full-rank sets in structured codes than the natural one.
        let scattered = (0..bits::LENGTH_MAX).map(|index| index * 37 % bits::LENGTH_MAX);
        let own = scattered.filter(|&column| unused & bits::bit(column) != 0);
        let pivots = bits::eliminate(&mut rows, own.chain(bits::ones(!unused)));
        let own = bits::word_of(pivots) & unused;
        forms.push(Form { rows, deficit: basis.len() - bits::weight(own), depth: 0 });
        unused &= !own;
    }
    forms
}

/// The number of ways to choose `k` of `n`, approximate above 2^53.
pub fn binomial(n: usize, k: usize) -> f64 {
    if k > n {
        return 0.0;
    }
    (0..k.min(n - k)).fold(1.0, |ways, i| ways * (n - i) as f64 / (i + 1) as f64)
}

/// Feeds `collector` the words spanned by the independent rows of `basis`, until all below its
/// ceiling have been seen or the next round would take the total past `work` words.
///
/// Returns a weight below which every word of interest has been seen.
pub fn search(basis: &[Word], work: u64, collector: &mut impl Collector) -> usize {
    let rank = basis.len();
    let mut forms = systematic_forms(basis);
    let step = if basis.iter().all(|&row| bits::weight(row).is_multiple_of(2)) { 2 } else { 1 };
    let mut work = work as f64;
    loop {
        if forms.first().is_none_or(|form| form.depth == rank) {
            return usize::MAX;
        }
        let floor = forms.iter().map(Form::floor).sum::<usize>().next_multiple_of(step);
        if floor >= collector.ceiling() {
            return floor;
        }
        let next_depth = |form: &Form| form.deficit.max(form.depth + 1);
        let cost =
            |form: &Form| -> f64 { (form.depth + 1..=next_depth(form)).map(|depth| binomial(rank, depth)).sum() };
        let cheapest = forms.iter_mut().min_by(|a, b| cost(a).total_cmp(&cost(b)));
        let form = cheapest.expect("there is a first form");
        // The first round is free: it gives every column a word, however small the allowance.
        if form.depth > 0 || form.deficit > 0 {
            work -= cost(form);
            if work < 0.0 {
                return floor;
            }
        }
        for depth in form.depth + 1..=next_depth(form) {
            sums(&form.rows, depth, 0, collector);
            form.depth = depth;
        }
    }
}

fn sums(rows: &[Word], count: usize, partial: Word, collector: &mut impl Collector) {
    if count == 1 {
        let ceiling = collector.ceiling();
        for row in rows {
            if bits::weight(partial ^ row) < ceiling {
                collector.collect(partial ^ row);
            }
        }
        return;
    }
    for first in 0..=rows.len() - count {
        sums(&rows[first + 1..], count - 1, partial ^ rows[first], collector);
    }
}

/// What a search proved about the least weight of a nonzero word.
#[derive(Clone, Copy, Debug)]
pub struct Distance {
    /// No nonzero word is lighter.
    pub at_least: usize,
    /// The lightest word found.
    pub witness: Word,
}

impl Distance {
    /// `basis` must not be empty.
    pub fn of(basis: &(impl Basis + ?Sized), work: u64) -> Distance {
        let mut lightest = Lightest(basis.supports()[0]);
        let floor = basis.search(work, &mut lightest);
        Distance { at_least: floor.min(bits::weight(lightest.0)), witness: lightest.0 }
    }

    pub fn is_exact(&self) -> bool {
        self.at_least == bits::weight(self.witness)
    }
}

struct Lightest(Word);

impl Collector for Lightest {
    fn ceiling(&self) -> usize {
        bits::weight(self.0)
    }

    fn collect(&mut self, word: Word) {
        if bits::weight(word) < self.ceiling() {
            self.0 = word;
        }
    }
}

/// The nonzero words of at most `weight`, lightest first, and whether that is all of them.
pub fn words_up_to(basis: &Subspace, weight: usize, work: u64) -> (Vec<Word>, bool) {
    let mut light = Light { weight, words: BTreeSet::new() };
    let floor = basis.search(work, &mut light);
    let complete = floor > weight && !light.is_full();
    let mut words: Vec<Word> = light.words.into_iter().collect();
    words.sort_by_key(|&word| bits::weight(word));
    (words, complete)
}

struct Light {
    weight: usize,
    words: BTreeSet<Word>,
}

impl Light {
    fn is_full(&self) -> bool {
        self.words.len() >= 100_000
    }
}

impl Collector for Light {
    fn ceiling(&self) -> usize {
        if self.is_full() { 0 } else { self.weight + 1 }
    }

    fn collect(&mut self, word: Word) {
        self.words.insert(word);
    }
}
