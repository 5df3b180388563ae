//! CC1 to CC9: cyclic codes, given by their zeros or by a generator polynomial.

use crate::code::bits::{self, LENGTH_MAX, Word};
use crate::code::construct::{Built, length, require, two_to};
use crate::code::linear::LinearCode;
use crate::code::poly;

/// The words that vanish at the chosen powers of a primitive n-th root of unity. Over GF(2), a
/// zero j brings its whole cyclotomic coset j, 2j, 4j, ... with it.
fn with_zeros(n: usize, is_zero: impl Fn(usize) -> bool) -> Built {
    let powers = poly::powers_of_root(length(n)?);
    let rows = (0..n).filter(|&j| is_zero(j)).flat_map(|j| {
        let columns: Vec<Word> = (0..n).map(|i| powers[i * j % n]).collect();
        bits::transpose(&columns, LENGTH_MAX)
    });
    Ok(LinearCode::from_checks(n, rows))
}

/// The zeros that make each local group a simplex code of length 2^a - 1.
fn simplex_zero(j: usize, a: usize) -> bool {
    !(j % (two_to(a) - 1)).is_power_of_two()
}

pub fn cc1(m: usize, r: usize) -> Built {
    require(m >= 2, "m must be at least 2")?;
    let n = length(two_to(m) - 1)?;
    require(r >= 1 && n.is_multiple_of(r + 1), "r + 1 must divide 2^m - 1, and r cannot be 0")?;
    with_zeros(n, |j| j % (r + 1) == 0)
}

pub fn cc2(m: usize) -> Built {
    require(m >= 4 && m.is_multiple_of(2), "m must be even and at least 4")?;
    with_zeros(two_to(m) - 1, |j| j % 3 == 0 || j == 1)
}

pub fn cc3(m: usize) -> Built {
    require(m >= 4 && m.is_multiple_of(2), "m must be even and at least 4")?;
    let n = two_to(m) - 1;
    with_zeros(n, |j| j % 3 == 0 || j == 1 || j == n - 1)
}

pub fn cc4(m: usize) -> Built {
    require(m >= 3 && m.is_multiple_of(3), "m must be a positive multiple of 3")?;
    with_zeros(two_to(m) - 1, |j| simplex_zero(j, 3))
}

pub fn cc5(m: usize) -> Built {
    require(m >= 5 && m % 2 == 1, "m must be odd and at least 5")?;
    with_zeros(two_to(m) + 1, |j| j % 3 == 0 || j == 1)
}

pub fn cc6(m: usize) -> Built {
    require(m >= 6 && m.is_multiple_of(3), "m must be a multiple of 3 and at least 6")?;
    cc7(m, 3)
}

pub fn cc7(m: usize, a: usize) -> Built {
    require((2..m).contains(&a) && m.is_multiple_of(a), "a must divide m, with 2 <= a < m")?;
    with_zeros(two_to(m) - 1, |j| simplex_zero(j, a) || j == 1)
}

pub fn cc8(n: usize, z: usize) -> Built {
    require(z >= 2, "z must be at least 2")?;
    require(n % 2 == 1 && n.is_multiple_of(two_to(z) - 1), "n must be an odd multiple of 2^z - 1")?;
    with_zeros(n, |j| !simplex_zero(j, z))
}

pub fn cc9(u: usize, v: usize) -> Built {
    require(u >= 2 && v >= 2, "u and v must be at least 2")?;
    let n = length(u.saturating_mul(v))?;
    let coprime = (2..=u).all(|factor| !u.is_multiple_of(factor) || !v.is_multiple_of(factor));
    require(coprime, "u and v must have no common factor")?;
    require(u % 2 == 1 || u.is_power_of_two(), "u must be odd or a power of two")?;
    // When u is a power of two, (x + 1)^(u/2) is x^(u/2) + 1.
    let global = if u % 2 == 1 { poly::root_of_unity(u) } else { bits::bit(u / 2) | 1 };
    let generator = poly::multiply(bits::bit(v) | 1, global);
    Ok(LinearCode::from_check_columns(&poly::shifts(1, generator).take(n).collect::<Vec<_>>()))
}
