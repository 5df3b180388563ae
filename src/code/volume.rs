//! A code as a volume uses it: at most 64 columns, with its answers cached.
//!
//! Analysis is lazy and has a work limit. Reaching the limit understates what the code survives
//! or makes a repair read more; it never gives a wrong schedule.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use super::bits::{self, COLUMNS_MAX, Word};
use super::construct::repetition;
use super::error::CodeError;
use super::field::Field;
use super::linear::LinearCode;
use super::repair::Repairs;
use super::schedule::{self, Schedule};
use super::search::{Distance, WORK_PER_CODE, WORK_PER_PATTERN};
use super::subspace::Subspace;
use super::{placement, spec};

/// Equally small repair sets kept for one column.
const CHOICES_MAX: usize = 128;
const CACHE_ENTRIES_MAX: usize = 1024;

/// Parity checks as they are stored and sent. Nothing has checked them.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Checks {
    /// Bit i is column i.
    Binary(Vec<u64>),
    /// Over the field that this polynomial defines: row after row, with a byte for each column.
    Vector { polynomial: u16, entries: Vec<u8> },
}

/// Cheap to clone. Two codes are equal when their codewords are, whatever their specs say.
#[derive(Clone)]
pub struct Code(Arc<Inner>);

struct Inner {
    spec: String,
    checks: Checks,
    matrices: LinearCode,
    distance: OnceLock<Distance>,
    repairs: OnceLock<Repairs>,
    groups: OnceLock<Vec<Word>>,
    margins: Cache<Word, Option<usize>>,
    rotations: Cache<Word, Arc<[Word]>>,
    schedules: Cache<(Word, Word), Option<Arc<Schedule>>>,
    repair_sets: Cache<(usize, Word), Arc<[Word]>>,
}

impl Code {
    /// Builds the code that `spec` names, if it can protect a volume.
    pub fn parse(spec: &str) -> Result<Code, CodeError> {
        let (spec, matrices) = spec::build(spec, COLUMNS_MAX)?;
        Ok(Code::new(spec, matrices))
    }

    /// Restores a code from stored values. The checks define it; `spec` is only its name.
    pub fn from_checks(spec: &str, n: usize, checks: &Checks) -> Result<Code, CodeError> {
        if !(1..=COLUMNS_MAX).contains(&n) {
            return Err(CodeError::Damaged("its length is not between 1 and 64"));
        }
        if spec.len() > spec::SPEC_BYTES_MAX || spec.chars().any(char::is_control) {
            return Err(CodeError::Damaged("its name is not one line of text"));
        }
        let matrices = LinearCode::with_checks(checks.span(n).map_err(CodeError::Damaged)?);
        if matrices.k() == 0 {
            return Err(CodeError::Damaged("its parity checks leave no space for data"));
        }
        Ok(Code::new(spec.to_owned(), matrices))
    }

    /// `n` copies, from 1 to 64.
    pub fn mirror(n: usize) -> Code {
        assert!((1..=COLUMNS_MAX).contains(&n), "a mirror of {n} columns");
        Code::new(format!("mirror:n={n}"), repetition(n))
    }

    fn new(spec: String, matrices: LinearCode) -> Code {
        Code(Arc::new(Inner {
            spec,
            checks: Checks::of(matrices.checks()),
            matrices,
            distance: OnceLock::new(),
            repairs: OnceLock::new(),
            groups: OnceLock::new(),
            margins: Cache::new(),
            rotations: Cache::new(),
            schedules: Cache::new(),
            repair_sets: Cache::new(),
        }))
    }

    pub fn spec(&self) -> &str {
        &self.0.spec
    }

    /// The n - k independent parity checks.
    pub fn checks(&self) -> &Checks {
        &self.0.checks
    }

    pub fn n(&self) -> usize {
        self.0.matrices.n()
    }

    pub fn k(&self) -> usize {
        self.0.matrices.k()
    }

    /// The rows of a band, which together hold one codeword.
    pub fn w(&self) -> usize {
        self.0.matrices.field().w()
    }

    /// Any `distance() - 1` columns can be lost.
    pub fn distance(&self) -> usize {
        self.lightest().at_least
    }

    /// The most columns read to repair a single loss.
    pub fn locality(&self) -> usize {
        self.repairs().locality()
    }

    pub fn decodes(&self, lost: u64) -> bool {
        self.0.matrices.decodes(self.columns(lost))
    }

    /// How many further losses are certain to be survived, or `None` if `lost` is too much.
    pub fn margin(&self, lost: u64) -> Option<usize> {
        let lost = self.columns(lost);
        if lost == 0 {
            return Some(self.distance() - 1);
        }
        self.0.margins.get(lost, || {
            self.0.matrices.decodes(lost).then(|| {
                let left = self.0.matrices.generators().erased_on(lost);
                let searched = Distance::of(&left, WORK_PER_PATTERN).at_least;
                searched.max(self.distance().saturating_sub(bits::weight(lost))) - 1
            })
        })
    }

    /// Sets of k columns that each determine the rest, with as few as possible from `avoid`. Taken in turn,
    /// they use the columns about equally.
    ///
    /// The choice is a heuristic, so store the result.
    pub fn rotations(&self, avoid: u64) -> Vec<u64> {
        let avoid = self.columns(avoid);
        let sets = self.0.rotations.get(avoid, || placement::fewest_rotations(&self.0.matrices, avoid).into());
        sets.iter().map(|&set| set as u64).collect()
    }

    /// One of those, counting round.
    pub fn data_columns(&self, rotation: usize, avoid: u64) -> u64 {
        let sets = self.rotations(avoid);
        sets[rotation % sets.len()]
    }

    /// Computes the columns `targets` from the columns `sources`, if those determine them.
    pub fn schedule(&self, targets: u64, sources: u64) -> Option<Arc<Schedule>> {
        let (targets, sources) = (self.columns(targets), self.columns(sources & !targets));
        let compile = || schedule::compile(self.0.matrices.checks(), targets, sources, self.groups()).map(Arc::new);
        self.0.schedules.get((targets, sources), compile)
    }

    /// Other columns within `usable` that determine `column`: as few as can be found, and among
    /// equally few, those with the fewest in `costly`.
    pub fn repair_set(&self, column: usize, usable: u64, costly: u64) -> Option<u64> {
        if column >= self.n() {
            return None;
        }
        let (unusable, costly) = (self.columns(!usable) & !bits::bit(column), self.columns(costly));
        let sets = self.0.repair_sets.get((column, unusable), || self.smallest_sets(column, unusable));
        // The list may lack the cheapest, when there are too many to keep.
        let greedy = (sets.len() >= CHOICES_MAX && costly != 0).then(|| self.cheap_set(column, unusable, costly));
        let cost = |&set: &Word| (bits::weight(set), bits::weight(set & costly));
        sets.iter().copied().chain(greedy.flatten()).min_by_key(cost).map(|set| set as u64)
    }

    fn smallest_sets(&self, column: usize, unusable: Word) -> Arc<[Word]> {
        let checks = self.0.matrices.checks().vanishing_on(unusable);
        let searched = Repairs::find(&checks, bits::bit(column), CHOICES_MAX, WORK_PER_PATTERN);
        let mut sets: Vec<Word> = searched.sets(column).collect();
        if !searched.is_exact() {
            // The longer search behind `locality` may know better, and repairs must honour it.
            sets.extend(self.repairs().sets(column).filter(|set| set & unusable == 0));
            let least = sets.iter().map(|&set| bits::weight(set)).min();
            sets.retain(|&set| Some(bits::weight(set)) == least);
        }
        // Of equal sets, the local group that `status` draws comes first.
        let least = sets.first().map(|&set| bits::weight(set));
        let groups = self.groups().iter().filter(|&group| group & bits::bit(column) != 0);
        let mut groups = groups.map(|group| group & !bits::bit(column));
        if let Some(group) = groups.find(|&set| set & unusable == 0 && Some(bits::weight(set)) == least) {
            sets.retain(|&set| set != group);
            sets.insert(0, group);
        }
        sets.into()
    }

    /// Does without as many of the `costly` columns as it can, and then without others.
    fn cheap_set(&self, column: usize, unusable: Word, costly: Word) -> Option<Word> {
        let others = bits::all(self.n()) & !bits::bit(column);
        let order = [column].into_iter().chain(bits::ones(others & costly)).chain(bits::ones(others & !costly));
        let (reduced, pivots) = self.0.matrices.checks().vanishing_on(unusable).reduced(order);
        (pivots.first() == Some(&column)).then(|| reduced.supports()[0] & others)
    }

    /// As [`LinearCode::repair_block`].
    pub fn repair_block(&self, column: usize, row: usize, sound: &[u64]) -> Option<Vec<u64>> {
        let blocks = self.0.matrices.repair_block(column, row, &Vec::from_iter(sound.iter().map(|&set| set.into())))?;
        Some(blocks.into_iter().map(|set| set as u64).collect())
    }

    /// Small sets of columns in which the rest give any one, and which together cover the code. They may overlap.
    pub fn local_groups(&self) -> Vec<u64> {
        self.repairs().local_groups(&self.0.matrices).into_iter().map(|group| group as u64).collect()
    }

    /// The columns of the lightest codeword found. Every decodable loss spares one of them.
    pub fn lightest_codeword(&self) -> u64 {
        self.lightest().witness as u64
    }

    pub(super) fn matrices(&self) -> &LinearCode {
        &self.0.matrices
    }

    fn columns(&self, mask: u64) -> Word {
        Word::from(mask) & bits::all(self.n())
    }

    fn lightest(&self) -> &Distance {
        self.0.distance.get_or_init(|| Distance::of(self.0.matrices.generators(), WORK_PER_CODE))
    }

    fn repairs(&self) -> &Repairs {
        let find = || Repairs::find(self.0.matrices.checks(), Word::MAX, CHOICES_MAX, WORK_PER_CODE);
        self.0.repairs.get_or_init(find)
    }

    fn groups(&self) -> &[Word] {
        self.0.groups.get_or_init(|| self.repairs().groups())
    }
}

impl Checks {
    fn of(checks: &Subspace) -> Checks {
        match checks.field() {
            Field::BINARY => Checks::Binary(checks.supports().into_iter().map(|row| row as u64).collect()),
            field => Checks::Vector { polynomial: field.polynomial(), entries: checks.rows().concat() },
        }
    }

    /// `n` must be from 1 to 64.
    fn span(&self, n: usize) -> Result<Subspace, &'static str> {
        match self {
            Checks::Binary(rows) if rows.len() > COLUMNS_MAX => Err("it has more than 64 parity checks"),
            Checks::Binary(rows) if rows.iter().any(|&row| Word::from(row) & !bits::all(n) != 0) => {
                Err("a parity check names a column past the last")
            }
            Checks::Binary(rows) => Ok(Subspace::binary(n, rows.iter().map(|&row| row.into()))),
            Checks::Vector { polynomial, entries } => {
                let field = Field::modulo(*polynomial).filter(|&field| field != Field::BINARY);
                let field = field.ok_or("its polynomial is not 0x7, 0x13 or 0x11d")?;
                if entries.len() > n * n || entries.len() % n != 0 {
                    return Err("its entries do not make whole parity checks");
                } else if entries.iter().any(|&entry| usize::from(entry) >= field.size()) {
                    return Err("an entry lies outside its field");
                }
                Ok(Subspace::of(field, n, entries.chunks(n).map(Vec::from)))
            }
        }
    }
}

impl PartialEq for Code {
    fn eq(&self, other: &Code) -> bool {
        self.0.matrices == other.0.matrices
    }
}

impl Eq for Code {}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({}, n={}, k={})", self.spec(), self.n(), self.k())
    }
}

/// Remembers a pure function. It empties when full, as a volume sees few patterns at a time.
struct Cache<K, V>(RwLock<HashMap<K, V>>);

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    fn new() -> Self {
        Cache(RwLock::new(HashMap::new()))
    }

    fn get(&self, key: K, compute: impl FnOnce() -> V) -> V {
        if let Some(value) = self.0.read().get(&key) {
            return value.clone();
        }
        let value = compute();
        let mut entries = self.0.write();
        if entries.len() >= CACHE_ENTRIES_MAX {
            entries.clear();
        }
        entries.insert(key, value.clone());
        value
    }
}

#[cfg(test)]
mod tests;
