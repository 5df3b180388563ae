//! The constructions, each built from its definition. `docs/codes.md` gives their sources.
//!
//! A builder gets any values up to `VALUE_MAX`. It checks its rules and its length before it
//! does work that depends on them, so a refusal is immediate.

mod overlap;
mod spread;
mod anticode;
mod basic;
mod cyclic;
mod expander;
mod partial_spread;
mod vector;

pub use vector::design;

use super::best;
use super::bits::LENGTH_MAX;
use super::construct::Built;

pub const VALUE_MAX: usize = 999_999_999;

pub struct Family {
    pub name: &'static str,
    /// Each key with its value in a small example, in the order that `build` takes them.
    pub keys: &'static [(&'static str, usize)],
    /// The value of the last key when it is left out, if it may be.
    pub last_default: Option<usize>,
    pub summary: &'static str,
    pub(super) build: fn(&[usize]) -> Built,
}

impl Family {
    pub fn example(&self) -> String {
        self.spec(&self.example_values())
    }

    pub(super) fn example_values(&self) -> Vec<usize> {
        self.keys.iter().map(|&(_, value)| value).collect()
    }

    /// The spec as it is stored and printed.
    pub(super) fn spec(&self, values: &[usize]) -> String {
        let shown = values.len() - usize::from(values.last() == self.last_default.as_ref());
        let pairs = self.keys.iter().zip(&values[..shown]).map(|((key, _), v)| format!("{key}={v}"));
        format!("{}:{}", self.name, pairs.collect::<Vec<_>>().join(","))
    }

    const fn last_defaults_to(mut self, value: usize) -> Family {
        self.last_default = Some(value);
        self
    }
}

macro_rules! family {
    ($name:literal, $build:path, [$($key:ident = $value:literal),+], $summary:literal) => {
        Family {
            name: $name,
            keys: &[$((stringify!($key), $value)),+],
            last_default: None,
            summary: $summary,
            build: |values| {
                let &[$($key),+] = values else { unreachable!("one value for each key") };
                $build($($key),+)
            },
        }
    };
}

#[rustfmt::skip]
pub const FAMILIES: &[Family] = &[
    family!("best", best::build, [n = 12, d = 4, r = 128], "The roomiest binary code known for n disks and distance d; add r= to limit locality").last_defaults_to(LENGTH_MAX),
    family!("vector", vector::vector, [n = 8, k = 5, d = 3], "Spans several rows of each disk, for up to RAID6's space: k of n disks hold data"),
    family!("parity", basic::parity, [n = 4], "One parity disk, like RAID5"),
    family!("mirror", basic::mirror, [n = 2], "n copies"),
    family!("hamming", basic::hamming, [m = 3], "Hamming code on 2^m - 1 disks"),
    family!("simplex", anticode::simplex, [m = 3], "Simplex code: 2^m - 1 disks, locality 2"),
    family!("bg", basic::bg, [n = 8, r = 3], "Bipartite graph: groups of r + 1, distance 4"),
    family!("eg", expander::eg, [n = 12, r = 2, t = 2, seed = 0], "Expander graph: t disjoint repair sets of size r; seed= picks the graph").last_defaults_to(0),
    family!("rv", basic::rv, [k = 4], "Random vectors: k(k - 1) disks, locality 2"),
    family!("cc1", cyclic::cc1, [m = 4, r = 4], "Cyclic: parity groups of r + 1"),
    family!("cc2", cyclic::cc2, [m = 4], "Cyclic: locality 2, distance 6"),
    family!("cc3", cyclic::cc3, [m = 6], "Cyclic: locality 2, distance 10"),
    family!("cc4", cyclic::cc4, [m = 3], "Cyclic: three repair sets of size 2, distance 4"),
    family!("cc5", cyclic::cc5, [m = 5], "Reversible cyclic: locality 2, distance 10"),
    family!("cc6", cyclic::cc6, [m = 6], "Cyclic: three repair sets of size 2, distance 12"),
    family!("cc7", cyclic::cc7, [m = 4, a = 2], "Cyclic: each local group is a simplex code"),
    family!("cc8", cyclic::cc8, [n = 21, z = 3], "Cyclic: each local group is a Hamming code"),
    family!("cc9", cyclic::cc9, [u = 3, v = 5], "Cyclic: v groups of u, distance 4"),
    family!("ac1", anticode::ac1, [m = 4, s = 3], "Anticode: simplex less the columns of weight 2, locality 2"),
    family!("ac2", anticode::ac2, [m = 5, t = 4], "Anticode: simplex less weights 2 to t - 1, locality 2"),
    family!("ac3", anticode::ac3, [m = 5], "Anticode: simplex less a smaller simplex, locality 3"),
    family!("subspace", anticode::subspace, [s = 4], "Subspace code: locality 2"),
    family!("ps1", partial_spread::ps1, [n = 16, r = 3, t = 2], "Groups of r + 1 with BCH checks, distance 2t + 2"),
    family!("ps2", partial_spread::ps2, [t = 2, s = 8, l = 6], "Partial spread: l groups of 2^t + 1, distance 6"),
    family!("ps3", partial_spread::ps3, [t = 1, s = 6, l = 9], "Partial spread: l somewhat larger groups, distance 6"),
    family!("ps4", partial_spread::ps4, [l = 6], "Partial spread: l groups of 3, distance 6"),
    family!("ps5", partial_spread::ps5, [s = 4, l = 4], "Partial spread: l groups of 4, distance 6"),
    family!("ps6", partial_spread::ps6, [s = 5, m = 4, r = 2], "Partial spread: s groups of r + 1, distance 6"),
    family!("gh1", partial_spread::gh1, [t = 1, s = 4], "Generalized Hamming: groups of 2^t + 1, distance 6"),
    family!("gh2", partial_spread::gh2, [t = 2, s = 8, removed = 12], "gh1 with whole groups removed"),
    family!("se-hamming", basic::se_hamming, [n = 21], "Shortened expurgated Hamming: locality 2, distance 6"),
];

#[cfg(test)]
mod tests;
