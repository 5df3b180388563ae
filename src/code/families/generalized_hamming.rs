//! GH1 and GH2: a local group for each column of a Hamming code over GF(4^t).

use super::partial_spread::circle;
use crate::code::bits::{self, Word};
use crate::code::construct::{Built, grouped, length, require, two_to};
use crate::code::poly;

pub fn gh1(t: usize, s: usize) -> Built {
    gh2(t, s, 0)
}

/// Shortening on whole groups leaves out their columns of the parity checks.
pub fn gh2(t: usize, s: usize, removed: usize) -> Built {
    require(t >= 1, "t must be at least 1")?;
    let size = length(two_to(t) + 1)?;
    let width = 2 * t;
    require(s.is_multiple_of(width) && s >= 2 * width, "s must be a multiple of 2t, at least 4t")?;
    let all_groups = usize::try_from(bits::all(s) / bits::all(width)).unwrap_or(usize::MAX);
    require(removed < all_groups, &format!("removed must be below the {all_groups} groups"))?;
    let groups = all_groups - removed;
    length(groups.saturating_mul(size))?;

    // A Hamming column is a tuple of field elements whose leading one is 1.
    let leading = (0..s).step_by(width);
    let tuples = leading.flat_map(|place| bits::bit(place)..bits::bit(place + 1));
    let modulus = poly::root_of_unity(size);
    let scale = |tuple: Word, factor: Word| {
        (0..s).step_by(width).fold(0, |scaled, place| {
            scaled | poly::multiply_mod(tuple >> place & bits::all(width), factor, modulus) << place
        })
    };
    let factors = circle(t);
    let block = |tuple| factors.iter().map(move |&factor| scale(tuple, factor));
    Ok(grouped(size, &tuples.take(groups).flat_map(block).collect::<Vec<_>>()))
}
