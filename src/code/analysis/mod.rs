//! Everything that `codes show` reports, computed from the matrix.
//!
//! Each search has a work limit. A figure that reached it says so, and errs on the safe side: a
//! distance or an availability may be too low, a locality too high. A sampled share is an estimate.

mod bounds;
mod packing;
mod survival;

pub use bounds::Bound;
#[cfg(test)]
pub use bounds::cadambe_mazumdar;
pub use survival::{Share, shares};

use serde::Serialize;

use super::bits::{self, LENGTH_MAX, Word};
use super::error::CodeError;
use super::linear::LinearCode;
use super::repair::Repairs;
use super::search::{self, Distance, WORK_PER_CODE};
use super::spec;

/// Steps spent looking for disjoint sets, for each column.
const PACKING_WORK: u64 = 4_000_000;

#[derive(Debug, Serialize)]
pub struct Analysis {
    pub spec: String,
    pub n: usize,
    pub k: usize,
    /// The rows that a codeword spans.
    pub w: usize,
    pub d: usize,
    pub d_is_exact: bool,
    /// The weight of the lightest codeword found.
    pub d_at_most: usize,
    pub r: usize,
    pub r_is_exact: bool,
    /// Every column has this many disjoint repair sets of at most r columns.
    pub availability: usize,
    pub availability_is_exact: bool,
    pub symbols: Vec<Symbol>,
    pub local_groups: Vec<Vec<usize>>,
    pub survival: Vec<Share>,
    pub bounds: Vec<Bound>,
    /// Character `column * w + j` stands for sub-column j.
    pub parity_check: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Symbol {
    pub column: usize,
    pub locality: usize,
    pub smallest_repair_set: Vec<usize>,
    /// As many disjoint repair sets of at most r columns as were found.
    pub repair_sets: Vec<Vec<usize>>,
}

impl Analysis {
    /// Takes codes of up to 128 columns, which is more than a volume does.
    pub fn of_spec(spec: &str) -> Result<Analysis, CodeError> {
        let (spec, code) = spec::build(spec, LENGTH_MAX)?;
        Ok(Analysis::of(spec, &code))
    }

    /// `code` must hold data and have every column in some check.
    pub(super) fn of(spec: String, code: &LinearCode) -> Analysis {
        let (n, k, w) = (code.n(), code.k(), code.field().w());
        let distance = Distance::of(code.generators(), WORK_PER_CODE);
        let repairs = Repairs::find(code.checks(), Word::MAX, n, WORK_PER_CODE);
        let r = repairs.locality();
        let (mut light, complete) = search::words_up_to(code.checks(), r + 1, WORK_PER_CODE / 4);
        if !complete {
            // The construction's own checks are the likeliest to be disjoint.
            let own = code.checks().supports().into_iter();
            light.splice(..0, own.filter(|&check| bits::weight(check) <= r + 1));
        }

        let mut symbols = Vec::new();
        let mut proved = LENGTH_MAX;
        for column in 0..n {
            let through = light.iter().filter(|&check| check & bits::bit(column) != 0);
            let smallest = repairs.sets(column).next().expect("the column is in a check");
            let mut sets: Vec<Word> = through.map(|check| check ^ bits::bit(column)).collect();
            if !complete {
                sets.extend(repairs.sets(column));
            }
            let (disjoint, is_most) = packing::most_disjoint(&sets, PACKING_WORK);
            if is_most && complete && smallest != 0 {
                proved = proved.min(disjoint.len());
            }
            symbols.push(Symbol {
                column,
                locality: bits::weight(smallest),
                smallest_repair_set: list(smallest),
                repair_sets: disjoint.into_iter().map(list).collect(),
            });
        }
        // A column that is always zero needs no repair, so it does not limit the availability.
        let needy = symbols.iter().filter(|symbol| symbol.locality > 0);
        let availability = needy.map(|symbol| symbol.repair_sets.len()).min().unwrap_or(0);

        let full_groups = || {
            let checks = light.iter().copied();
            let groups: Vec<Word> = checks.filter(|&check| bits::weight(check) == r + 1).collect();
            packing::most_disjoint(&groups, 10 * PACKING_WORK).0.len()
        };
        let has_disjoint_groups = n.is_multiple_of(r + 1) && full_groups() == n / (r + 1);
        let digit = |row: &Word, column: usize| if row & bits::bit(column) == 0 { '0' } else { '1' };
        let row_text = |rows: &Vec<Word>| (0..n * w).map(|at| digit(&rows[at % w], at / w)).collect();
        Analysis {
            spec,
            n,
            k,
            w,
            d: distance.at_least,
            d_is_exact: distance.is_exact(),
            d_at_most: bits::weight(distance.witness),
            r,
            r_is_exact: repairs.is_exact(),
            availability,
            availability_is_exact: repairs.is_exact() && proved == availability,
            symbols,
            local_groups: repairs.local_groups(code).into_iter().map(list).collect(),
            survival: shares(code, distance.at_least),
            bounds: bounds::all(n, k, distance.at_least, r, w, has_disjoint_groups),
            parity_check: code.binary_checks().iter().map(row_text).collect(),
        }
    }
}

fn list(columns: Word) -> Vec<usize> {
    bits::ones(columns).collect()
}

#[cfg(test)]
mod tests;
