//! Finds the light words of a subspace over a field that is too large to list every sum of rows.
//!
//! In systematic form, a word with t nonzero pivots is a sum of those t rows. Unless a lighter word
//! lies within it, it is the only such sum, up to a factor, that is zero on some t - 1 of the other
//! columns. So the search picks rows and then columns, and never coefficients. Once it has tried
//! every t rows, all words that it has not seen are heavier than t.

use super::collector::Collector;
use crate::code::bits::{self, Word};
use crate::code::field::Field;
use crate::code::subspace::Subspace;

/// What one step costs beyond its multiplications, in the words of a binary search.
const STEP_WORK: u64 = 8;

/// It finds only the words whose support contains no other.
pub fn light_words(space: &Subspace, work: u64, collector: &mut impl Collector) -> usize {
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
