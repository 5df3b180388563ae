//! The best code known for a length and a distance, from the table in `known.txt`.
//!
//! The table has a code for every length up to 64 and distance from 3 to 6. For the rest, one
//! of its codes is shortened, punctured or padded. Its stated parameters only guide the choice:
//! tests recompute them, and so does every `Code`.

use std::cmp::Reverse;
use std::sync::LazyLock;

use super::bits::{self, COLUMNS_MAX, Word};
use super::construct::{Built, repetition, require};
use super::linear::LinearCode;
use super::modify;

struct Known {
    n: usize,
    k: usize,
    d: usize,
    r: usize,
    /// The parity checks, or the generators if those are fewer.
    rows: Vec<Word>,
}

static KNOWN: LazyLock<Vec<Known>> = LazyLock::new(|| {
    let lines = include_str!("known.txt").lines().filter(|line| !line.starts_with('#'));
    lines.map(|line| Known::parse(line).expect("the table is well formed")).collect()
});

impl Known {
    fn parse(line: &str) -> Option<Known> {
        let mut fields = line.split(' ');
        let mut number = || fields.next()?.parse().ok();
        let (n, k, d, r) = (number()?, number()?, number()?, number()?);
        let rows = fields.map(|row| Word::from_str_radix(row, 16).ok()).collect::<Option<_>>()?;
        Some(Known { n, k, d, r, rows })
    }

    fn code(&self) -> LinearCode {
        if self.k < self.n - self.k {
            LinearCode::from_generators(self.n, &self.rows)
        } else {
            LinearCode::from_checks(self.n, self.rows.iter().copied())
        }
    }

    /// Spends spare distance on puncturing first, since that keeps the dimension.
    fn fit(&self, n: usize, d: usize, r: usize) -> Option<Fit<'_>> {
        let excess = self.n.saturating_sub(n);
        let spare = self.d.checked_sub(d)?;
        // Puncturing can raise the locality, up to k.
        let punctured = if r >= self.k { excess.min(spare) } else { 0 };
        let shortened = excess - punctured;
        let k = self.k.checked_sub(shortened).filter(|&k| k > 0)?;
        let locality = if punctured == 0 { self.r.min(k) } else { k };
        (locality <= r).then_some(Fit { known: self, shortened, k, d: self.d - punctured, locality })
    }
}

/// A way to bring a known code to another length, and what that guarantees.
struct Fit<'a> {
    known: &'a Known,
    shortened: usize,
    k: usize,
    d: usize,
    locality: usize,
}

impl Fit<'_> {
    fn build(&self, n: usize) -> Built {
        let mut code = self.known.code();
        for _ in 0..self.shortened {
            code = modify::shorten(&code)?;
        }
        while code.n() > n {
            code = modify::puncture(&code)?;
        }
        let generators = code.generators().supports();
        let is_whole = bits::union(&generators) == bits::all(n);
        Ok(if is_whole { code } else { of_useful_columns(&generators, code.n(), n) })
    }
}

/// The most space for `n` columns, a distance of at least `d` and a locality of at most `r`.
pub fn build(n: usize, d: usize, r: usize) -> Built {
    require((2..=COLUMNS_MAX).contains(&n), "n must be from 2 to 64")?;
    require((2..=n).contains(&d), "d must be from 2 to n")?;
    require(r >= 1, "r must be at least 1")?;
    let fits = KNOWN.iter().filter_map(|known| known.fit(n, d, r));
    let best = fits.max_by_key(|fit| (fit.k, fit.d, Reverse(fit.locality), fit.known.n == n));
    let groups = n.div_ceil(r + 1).min(n / 2);
    // With an odd n and r = 1, one group has three columns and needs two checks.
    let odd_one = r == 1 && n % 2 == 1;
    if d == 2 && best.as_ref().is_none_or(|fit| fit.k < n - groups - usize::from(odd_one)) {
        let group = |index| bits::all((index + 1) * n / groups) ^ bits::all(index * n / groups);
        let extra = odd_one.then(|| 0b11 << (n - 2));
        return Ok(LinearCode::from_checks(n, (0..groups).map(group).chain(extra)));
    }
    best.filter(|fit| fit.k > 1).map_or_else(|| Ok(repetition(n)), |fit| fit.build(n))
}

/// As `build`, with a dimension of exactly `k`, or `None` if no binary code is known to reach that.
pub fn with_dimension(n: usize, k: usize, d: usize, r: usize) -> Option<LinearCode> {
    let code = build(n, d, r).ok().filter(|code| code.k() >= k)?;
    Some(if code.k() == k { code } else { of_useful_columns(&code.generators().supports()[..k], code.n(), n) })
}

/// A code of length `n` from generators that are `width` long. A column that is always zero is dropped,
/// since a copy of another serves better.
fn of_useful_columns(generators: &[Word], width: usize, n: usize) -> LinearCode {
    let useful = bits::transpose(generators, width).into_iter().filter(|&column| column != 0);
    LinearCode::from_generator_columns(&useful.cycle().take(n).collect::<Vec<_>>())
}

#[cfg(test)]
mod tests;
