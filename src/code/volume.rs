//! A code as a volume uses it: at most 64 columns, with its answers cached.
//!
//! Analysis is lazy and has a work limit. Reaching the limit understates what the code survives
//! or makes a repair read more; it never gives a wrong recipe.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use super::bits::{self, Word};
use super::layout::{self, Plan};
use super::linear::Linear;
use super::repair::Repairs;
use super::search::{Distance, WORK_PER_CODE};
use super::{CodeError, best, spec};

/// The most columns that a volume's code may have.
pub const COLUMNS_MAX: usize = 64;

/// Words searched for one pattern of losses, while a request may be waiting.
const WORK_PER_PATTERN: u64 = 1_000_000;
/// Equally small repair sets kept for one column.
const CHOICES_MAX: usize = 128;
const CACHE_ENTRIES_MAX: usize = 1024;

/// Cheap to clone. Two codes are equal when their codewords are, whatever their specs say.
#[derive(Clone)]
pub struct Code(Arc<Inner>);

struct Inner {
    spec: String,
    checks: Vec<u64>,
    linear: Linear,
    distance: OnceLock<Distance>,
    repairs: OnceLock<Repairs>,
    margins: Cache<Word, Option<usize>>,
    rotations: Cache<Word, Arc<[Word]>>,
    encoders: Cache<Word, Option<Plan>>,
    recipes: Cache<(usize, Word), Arc<[Word]>>,
}

impl Code {
    /// Builds the code that `spec` names, if it can protect a volume.
    pub fn parse(spec: &str) -> Result<Code, CodeError> {
        let (spec, linear) = spec::build(spec, COLUMNS_MAX)?;
        Ok(Code::new(spec, linear))
    }

    /// The code over all `disks` that survives `tolerate` losses with the most space, then the
    /// highest distance, then the smallest locality.
    pub fn default_for(disks: usize, tolerate: Option<usize>) -> Result<Code, CodeError> {
        best::code(disks, best::losses_to_survive(disks, tolerate)? + 1, None)
    }

    /// Restores a code from stored values. The checks define it; `spec` is only its name.
    pub fn from_checks(spec: &str, n: usize, checks: &[u64]) -> Result<Code, CodeError> {
        if !(1..=COLUMNS_MAX).contains(&n) {
            return Err(CodeError::Damaged("its length is not between 1 and 64"));
        }
        if checks.len() > COLUMNS_MAX {
            return Err(CodeError::Damaged("it has more than 64 parity checks"));
        }
        if checks.iter().any(|&row| Word::from(row) & !bits::all(n) != 0) {
            return Err(CodeError::Damaged("a parity check names a column past the last"));
        }
        if spec.len() > spec::SPEC_BYTES_MAX || spec.chars().any(char::is_control) {
            return Err(CodeError::Damaged("its name is not one line of text"));
        }
        let linear = Linear::from_checks(n, checks.iter().map(|&row| Word::from(row)));
        if linear.k() == 0 {
            return Err(CodeError::Damaged("its parity checks leave no room for data"));
        }
        Ok(Code::new(spec.to_owned(), linear))
    }

    /// `n` copies, from 1 to 64.
    #[cfg(test)]
    pub fn mirror(n: usize) -> Code {
        assert!((1..=COLUMNS_MAX).contains(&n), "a mirror of {n} columns");
        Code::new(format!("mirror:n={n}"), super::families::repetition(n))
    }

    fn new(spec: String, linear: Linear) -> Code {
        Code(Arc::new(Inner {
            spec,
            checks: linear.checks().iter().map(|&row| row as u64).collect(),
            linear,
            distance: OnceLock::new(),
            repairs: OnceLock::new(),
            margins: Cache::new(),
            rotations: Cache::new(),
            encoders: Cache::new(),
            recipes: Cache::new(),
        }))
    }

    pub fn spec(&self) -> &str {
        &self.0.spec
    }

    /// The n - k independent parity checks. Bit i is column i.
    pub fn checks(&self) -> &[u64] {
        &self.0.checks
    }

    pub fn n(&self) -> usize {
        self.0.linear.n()
    }

    pub fn k(&self) -> usize {
        self.0.linear.k()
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
        self.0.linear.decodes(self.columns(lost))
    }

    /// How many further losses are certain to be survived, or `None` if `lost` is too much.
    pub fn margin(&self, lost: u64) -> Option<usize> {
        let lost = self.columns(lost);
        if lost == 0 {
            return Some(self.distance() - 1);
        }
        self.0.margins.get(lost, || {
            self.0.linear.decodes(lost).then(|| {
                let left: Vec<Word> = self.0.linear.generators().iter().map(|g| g & !lost).collect();
                let searched = Distance::of(&left, WORK_PER_PATTERN).at_least;
                searched.max(self.distance().saturating_sub(bits::weight(lost))) - 1
            })
        })
    }

    /// k columns that determine the rest, with as few as possible from `avoid`. Any n
    /// consecutive rotations use the columns about equally.
    ///
    /// The choice is a heuristic, so store the result rather than the rotation.
    pub fn data_columns(&self, rotation: usize, avoid: u64) -> u64 {
        let avoid = self.columns(avoid);
        let sets = self.0.rotations.get(avoid, || layout::rotations(&self.0.linear, avoid).into());
        sets[rotation % sets.len()] as u64
    }

    /// Computes every column outside `data`, or is `None` if `data` does not determine them.
    pub fn encoder(&self, data: u64) -> Option<Plan> {
        let data = self.columns(data);
        self.0.encoders.get(data, || layout::encoder(&self.0.linear, data, &self.repairs().groups()))
    }

    /// Other columns within `usable` whose XOR is `column`: as few as can be found, and among
    /// equally few, those with the fewest in `costly`.
    pub fn recipe(&self, column: usize, usable: u64, costly: u64) -> Option<u64> {
        if column >= self.n() {
            return None;
        }
        let unusable = self.columns(!usable) & !bits::bit(column);
        let sets = self.0.recipes.get((column, unusable), || self.repair_sets(column, unusable));
        sets.iter().map(|&set| set as u64).min_by_key(|set| (set & costly).count_ones())
    }

    fn repair_sets(&self, column: usize, unusable: Word) -> Arc<[Word]> {
        let checks = bits::vanishing_on(self.0.linear.checks(), unusable);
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
        let groups = self.repairs().groups().into_iter().filter(|group| group & bits::bit(column) != 0);
        let mut groups = groups.map(|group| group & !bits::bit(column));
        if let Some(group) = groups.find(|&set| set & unusable == 0 && Some(bits::weight(set)) == least) {
            sets.retain(|&set| set != group);
            sets.insert(0, group);
        }
        sets.into()
    }

    /// Small sets of columns that XOR to zero and together cover the code. They may overlap.
    pub fn local_groups(&self) -> Vec<u64> {
        self.repairs().groups().into_iter().map(|group| group as u64).collect()
    }

    /// The columns of the lightest codeword found. Every decodable loss spares one of them.
    pub fn lightest_codeword(&self) -> u64 {
        self.lightest().witness as u64
    }

    pub(super) fn linear(&self) -> &Linear {
        &self.0.linear
    }

    fn columns(&self, mask: u64) -> Word {
        Word::from(mask) & bits::all(self.n())
    }

    fn lightest(&self) -> &Distance {
        self.0.distance.get_or_init(|| Distance::of(self.0.linear.generators(), WORK_PER_CODE))
    }

    fn repairs(&self) -> &Repairs {
        let find = || Repairs::find(self.0.linear.checks(), Word::MAX, CHOICES_MAX, WORK_PER_CODE);
        self.0.repairs.get_or_init(find)
    }
}

impl PartialEq for Code {
    fn eq(&self, other: &Code) -> bool {
        self.0.linear == other.0.linear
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
