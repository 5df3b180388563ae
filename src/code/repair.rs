//! Repair sets: the other columns of a parity check, which together give a column back.
//!
//! Every set reported is valid. Running out of work can only make a locality look too large.

use std::collections::BTreeSet;

use super::bits::{self, Word};
use super::field::Field;
use super::linear::LinearCode;
use super::search::{Collector, light_words};
use super::subspace::Subspace;

/// The lightest parity checks through each column of interest.
#[derive(Debug)]
pub struct Repairs {
    columns: Word,
    /// How many equally light checks to keep for one column.
    keep: usize,
    checks: Vec<BTreeSet<Word>>,
    weights: Vec<usize>,
    /// For each weight, the columns that would keep a check of it.
    wanting: Vec<Word>,
    heaviest: usize,
    floor: usize,
}

impl Repairs {
    /// Searches the span of the independent `checks`. Columns in no check are left out.
    pub fn find(checks: &Subspace, columns: Word, keep: usize, work: u64) -> Repairs {
        let rows = checks.supports();
        let columns = columns & bits::union(&rows);
        let mut repairs = Repairs {
            columns,
            keep,
            checks: vec![BTreeSet::new(); bits::LENGTH_MAX],
            weights: vec![bits::LENGTH_MAX + 1; bits::LENGTH_MAX],
            wanting: vec![columns; bits::LENGTH_MAX + 1],
            heaviest: 0,
            floor: 0,
        };
        // Constructions list their local checks, which a search cut short might not reach.
        rows.iter().for_each(|&row| repairs.collect(row));
        repairs.floor = light_words(checks, work, &mut repairs);
        repairs
    }

    /// The smallest repair sets found for `column`.
    pub fn sets(&self, column: usize) -> impl Iterator<Item = Word> {
        self.checks[column].iter().map(move |check| check & !bits::bit(column))
    }

    /// The most columns that any one repair has to read.
    pub fn locality(&self) -> usize {
        self.heaviest.saturating_sub(1)
    }

    /// Whether every column's sets are proved to be the smallest.
    pub fn is_exact(&self) -> bool {
        self.floor >= self.heaviest
    }

    /// A few lightest checks that cover every column, disjoint where that comes easily.
    pub fn groups(&self) -> Vec<Word> {
        let mut groups = Vec::new();
        let mut covered = 0;
        while let Some(column) = bits::ones(self.columns & !covered).next() {
            let freshest = self.checks[column].iter().min_by_key(|&c| bits::weight(c & covered));
            let group = *freshest.expect("every column of interest is in a check");
            groups.push(group);
            covered |= group;
        }
        groups
    }

    /// The same as people are shown them. A vector code without local repair is one group.
    pub fn local_groups(&self, code: &LinearCode) -> Vec<Word> {
        let groups = self.groups();
        let is_global = code.field() != Field::BINARY && groups.iter().all(|&group| bits::weight(group) > code.k());
        if is_global { vec![self.columns] } else { groups }
    }
}

impl Collector for Repairs {
    fn ceiling(&self) -> usize {
        // Ties matter only when more than one is kept.
        self.heaviest + usize::from(self.keep > 1)
    }

    fn collect(&mut self, check: Word) {
        let weight = bits::weight(check);
        let mut improved = false;
        for column in bits::ones(check & self.wanting[weight]) {
            let others = !bits::bit(column);
            if weight < self.weights[column] {
                self.weights[column] = weight;
                self.checks[column].clear();
                self.wanting[weight + 1..].iter_mut().for_each(|wanting| *wanting &= others);
                improved = true;
            }
            self.checks[column].insert(check);
            if self.checks[column].len() == self.keep {
                self.wanting[weight] &= others;
            }
        }
        if improved {
            self.heaviest = bits::ones(self.columns).map(|c| self.weights[c]).max().unwrap_or(0);
        }
    }
}
