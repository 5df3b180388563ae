//! Finds the light words of a subspace, with a proof that none lighter was missed.
//!
//! Only the supports of words matter. Work is counted in words, never in time, so that results are the
//! same on every machine.

use std::collections::BTreeSet;

use super::bits::{self, Word, binomial};
use super::field::Field;
use super::subspace::Subspace;

/// Words searched for one property of a whole code.
pub const WORK_PER_CODE: u64 = 200_000_000;
/// Words searched for one pattern of losses, while a request may be waiting.
pub const WORK_PER_PATTERN: u64 = 1_000_000;

/// Receives the words of a search. A word may arrive more than once.
pub trait Collector {
    /// Words of this weight or more are of no interest. It must never rise.
    fn ceiling(&self) -> usize;
    fn collect(&mut self, word: Word);
}

/// Feeds `collector` the words of `space`, until all below its ceiling have been seen or the next round would take
/// the total past `work` words.
///
/// Returns a weight below which every word of interest has been seen.
pub fn light_words(space: &Subspace, work: u64, collector: &mut impl Collector) -> usize {
    match space.field() {
        Field::BINARY => binary_words(space, work, collector),
        _ => vector_words(space, work, collector),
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
    pub fn of(basis: &Subspace, work: u64) -> Distance {
        let mut lightest = Lightest(basis.supports()[0]);
        let floor = light_words(basis, work, &mut lightest);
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
    let floor = light_words(basis, work, &mut light);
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

fn systematic_forms(space: &Subspace) -> Vec<Form> {
    let mut unused = bits::union(&space.supports());
    let mut forms = Vec::new();
    while unused != 0 {
        // A scattered order finds more full-rank sets in structured codes than the natural one.
        let scattered = (0..bits::LENGTH_MAX).map(|index| index * 37 % bits::LENGTH_MAX);
        let own = scattered.filter(|&column| unused & bits::bit(column) != 0);
        let (reduced, pivots) = space.reduced(own.chain(bits::ones(bits::all(space.n()) & !unused)));
        let own = bits::word_of(pivots) & unused;
        forms.push(Form { rows: reduced.supports(), deficit: space.dimension() - bits::weight(own), depth: 0 });
        unused &= !own;
    }
    forms
}

/// The Brouwer-Zimmermann search, for binary words.
///
/// The basis is put in systematic form on several disjoint sets of columns. A word that is not a sum of at most w
/// rows of one form has more than w ones on that form's pivots, so each finished round raises a floor under all the
/// words not yet seen.
fn binary_words(space: &Subspace, work: u64, collector: &mut impl Collector) -> usize {
    let rank = space.dimension();
    let mut forms = systematic_forms(space);
    let step = if space.supports().iter().all(|&row| bits::weight(row).is_multiple_of(2)) { 2 } else { 1 };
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

/// What one step costs beyond its multiplications, in the words of a binary search.
const STEP_WORK: u64 = 8;

/// Finds the light words of a subspace over a field that is too large to list every sum of rows.
///
/// In systematic form, a word with t nonzero pivots is a sum of those t rows. Unless a lighter word
/// lies within it, it is the only such sum, up to a factor, that is zero on some t - 1 of the other
/// columns. So the search picks rows and then columns, and never coefficients. Once it has tried
/// every t rows, all words that it has not seen are heavier than t.
///
/// It finds only the words whose support contains no other.
fn vector_words(space: &Subspace, work: u64, collector: &mut impl Collector) -> usize {
    let (reduced, pivots) = space.reduced(0..space.n());
    let others = Vec::from_iter(bits::ones(bits::all(space.n()) & !bits::word_of(pivots.iter().copied())));
    let rows = reduced.rows().iter().map(|row| others.iter().map(|&column| row[column]).collect()).collect();
    let (field, columns, free) = (space.field(), others.clone(), others.len());
    let mut search =
        SupportSearch { field, rows, pivots, columns, free, picked: Vec::new(), stack: Vec::new(), work, collector };
    for count in 1..=space.dimension() {
        if count >= search.collector.ceiling() || search.pick_rows(0, count).is_none() {
            return count;
        }
    }
    usize::MAX
}

/// Its methods return `None` once the work has run out.
struct SupportSearch<'a, C> {
    field: Field,
    /// Without their pivot columns.
    rows: Vec<Vec<u8>>,
    pivots: Vec<usize>,
    /// The `free` columns that are no pivots, then the pivots of the rows `picked`.
    columns: Vec<usize>,
    free: usize,
    picked: Vec<usize>,
    /// A basis for each level of the descent, with an entry for each of `columns`.
    stack: Vec<u8>,
    work: u64,
    collector: &'a mut C,
}

impl<C: Collector> SupportSearch<'_, C> {
    fn pick_rows(&mut self, from: usize, more: usize) -> Option<()> {
        if more == 0 {
            self.stack.clear();
            for &row in &self.picked {
                self.stack.extend(&self.rows[row]);
                self.stack.extend(self.picked.iter().map(|&other| u8::from(other == row)));
            }
            return self.pick_zeros(0, 0, self.picked.len());
        }
        for row in from..=self.rows.len() - more {
            self.picked.push(row);
            self.columns.push(self.pivots[row]);
            self.pick_rows(row + 1, more - 1)?;
            self.picked.pop();
            self.columns.pop();
        }
        Some(())
    }

    /// Searches the span of the rows from `base` to the top of the stack. The words of interest have
    /// `weight` nonzero entries among the pivots and the columns before `from`.
    fn pick_zeros(&mut self, base: usize, from: usize, mut weight: usize) -> Option<()> {
        let (width, top) = (self.columns.len(), self.stack.len());
        if top - base == width {
            let nonzero = self.columns.iter().zip(&self.stack[base..]).filter(|(_, entry)| **entry != 0);
            let support: Word = bits::word_of(nonzero.map(|(&column, _)| column));
            if bits::weight(support) < self.collector.ceiling() {
                self.collector.collect(support);
            }
            return Some(());
        }
        let zeros_needed = (top - base) / width - 1;
        for column in from..(self.free + 1).saturating_sub(zeros_needed) {
            if weight >= self.collector.ceiling() {
                break;
            }
            let Some(pivot) = (base..top).step_by(width).find(|row| self.stack[row + column] != 0) else { continue };
            self.work = self.work.checked_sub(STEP_WORK + (top - base) as u64 / 2)?;
            let inverse = self.field.divide(1, self.stack[pivot + column]);
            for row in (base..top).step_by(width).filter(|&row| row != pivot) {
                let (end, factor) = (self.stack.len(), self.field.times(inverse, self.stack[row + column]));
                self.stack.extend_from_within(row..row + width);
                let (earlier, copy) = self.stack.split_at_mut(end);
                self.field.add_multiple(copy, factor, &earlier[pivot..pivot + width]);
            }
            self.pick_zeros(top, column + 1, weight)?;
            self.stack.truncate(top);
            weight += 1;
        }
        Some(())
    }
}
