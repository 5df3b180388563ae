//! The Brouwer-Zimmermann search, for binary words.
//!
//! The basis is put in systematic form on several disjoint sets of columns. A word that is not a sum of at most w
//! rows of one form has more than w ones on that form's pivots, so each finished round raises a floor under all the
//! words not yet seen.

use super::collector::Collector;
use crate::code::bits::{self, Word, binomial};
use crate::code::subspace::Subspace;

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

pub fn light_words(space: &Subspace, work: u64, collector: &mut impl Collector) -> usize {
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
