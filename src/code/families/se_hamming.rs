//! SE-Hamming: a shortened expurgated Hamming code, encoded again into groups of three.

use crate::code::bits::{self, Word};
use crate::code::construct::{Built, length, require};
use crate::code::linear::LinearCode;
use crate::code::poly;

pub fn se_hamming(n: usize) -> Built {
    require(n >= 9 && n.is_multiple_of(3), "n must be a multiple of 3 and at least 9")?;
    let outer_length = 2 * length(n)? / 3;
    let hamming = poly::root_of_unity((outer_length + 1).next_power_of_two() - 1);
    let outer = poly::multiply(0b11, hamming);
    let both = poly::multiply(outer, bits::bit(n / 3) | 1);
    let rows: Vec<Word> = (0..outer_length - poly::degree(outer)).map(|i| both << i).collect();
    Ok(LinearCode::from_generators(n, &rows))
}
