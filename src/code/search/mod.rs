//! Finds the light words of a subspace, with a proof that none lighter was missed.
//!
//! Only the supports of words matter. Work is counted in words, never in time, so that results are the
//! same on every machine.

mod collector;
mod binary;
mod vector;

pub use collector::Collector;

use std::collections::BTreeSet;

use super::bits::{self, Word};
use super::field::Field;
use super::subspace::Subspace;

/// Words searched for one property of a whole code.
pub const WORK_PER_CODE: u64 = 200_000_000;
/// Words searched for one pattern of losses, while a request may be waiting.
pub const WORK_PER_PATTERN: u64 = 1_000_000;

/// Feeds `collector` the words of `space`, until all below its ceiling have been seen or the next round would take
/// the total past `work` words.
///
/// Returns a weight below which every word of interest has been seen.
pub fn light_words(space: &Subspace, work: u64, collector: &mut impl Collector) -> usize {
    match space.field() {
        Field::BINARY => binary::light_words(space, work, collector),
        _ => vector::light_words(space, work, collector),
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
