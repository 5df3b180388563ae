//! PS1 to PS6, GH1 and GH2: disjoint local groups with global checks on top.
//!
//! From PS2 on, each group's global columns lie in their own member of a partial spread, and no
//! two or four of them sum to zero. Every codeword has even weight, so the distance is at least 6.

use super::spread;
use crate::code::bits::{self, LENGTH_MAX, Word};
use crate::code::construct::{Built, grouped, length, local_checks, require, two_to};
use crate::code::linear::LinearCode;
use crate::code::poly;

pub fn ps1(n: usize, r: usize, t: usize) -> Built {
    require(r >= 1 && n >= 4 && n.is_multiple_of(r + 1), "r + 1 must divide n, with r >= 1, n >= 4")?;
    require(t >= 1 && 2 * t + 2 <= n, "t must be at least 1, with 2t + 2 <= n")?;
    let order = length(n)?.next_power_of_two() - 1;
    let powers = poly::powers_of_root(order);
    let global = (1..2 * t).step_by(2).flat_map(|exponent| {
        // The field's zero comes last, and only when n is a power of two.
        let columns: Vec<Word> = (0..n.min(order)).map(|i| powers[i * exponent % order]).collect();
        bits::transpose(&columns, LENGTH_MAX)
    });
    Ok(LinearCode::from_checks(n, local_checks(n, r + 1).chain(global)))
}

pub fn ps2(t: usize, s: usize, l: usize) -> Built {
    require(t >= 1, "t must be at least 1")?;
    let size = length(two_to(t) + 1)?;
    check_groups(l, size, s, 2 * t, ["l", "s"])?;
    Ok(grouped(size, &spread::blocks(s, 2 * t, l, &circle(t))))
}

pub fn ps3(t: usize, s: usize, l: usize) -> Built {
    require(t >= 1, "t must be at least 1")?;
    let size = length(two_to(t) + two_to(t.div_ceil(2)))?;
    check_groups(l, size, s, 2 * t + 1, ["l", "s"])?;
    Ok(grouped(size, &spread::blocks(s, 2 * t + 1, l, &extended_cubic(t, size))))
}

pub fn ps4(l: usize) -> Built {
    require(l >= 3, "l must be at least 3")?;
    length(l.saturating_mul(3))?;
    require(l != 10 && l != 42, "l cannot be (2^(2m+1) - 2) / 3, which is 10 or 42")?;
    let s = (4..).find(|&s| spread::size(s, 2) >= l).expect("spreads grow without limit");
    ps2(1, s, l)
}

pub fn ps5(s: usize, l: usize) -> Built {
    require(s + 1 < l.saturating_mul(3), "l must be more than (s + 1) / 3")?;
    check_groups(l, 4, s, 2, ["l", "s"])?;
    let mut global = spread::blocks(s, 2, l, &[0, 1, 2, 3]);
    global.iter_mut().step_by(4).for_each(|first| *first |= bits::bit(s));
    Ok(grouped(4, &global))
}

pub fn ps6(s: usize, m: usize, r: usize) -> Built {
    require(r >= 2, "r must be at least 2")?;
    let t = (2 * length(r + 1)?).div_ceil(3);
    check_groups(s, r + 1, m, t, ["s", "m"])?;
    let pairs = (0..t / 2).map(|pair| 0b11 << (2 * pair));
    let pattern: Vec<Word> = (0..t).map(bits::bit).chain(pairs).take(r + 1).collect();
    Ok(grouped(r + 1, &spread::blocks(m, t, s, &pattern)))
}

/// A local group for each column of a Hamming code over GF(4^t).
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

/// Checks that `count` groups of `size` fit a t-spread of GF(2)^m and leave room for data.
/// `keys` are what the family calls `count` and `m`.
fn check_groups(count: usize, size: usize, m: usize, t: usize, keys: [&str; 2]) -> Result<(), String> {
    let [count_key, m_key] = keys;
    length(count.saturating_mul(size))?;
    let r = size - 1;
    require(m < r * count, &format!("{m_key} must be less than {r} * {count_key}"))?;
    let members = spread::size(m, t);
    let rule = format!("{count_key} cannot exceed {members}, the size of a {t}-spread when {m_key} = {m}");
    require(count <= members, &rule)
}

/// 2^t + 1 vectors of 2t bits, zero first, with no two or four summing to zero: the roots of
/// unity of that order, each plus one. The others are the checks of a code of distance 5.
fn circle(t: usize) -> Vec<Word> {
    poly::powers_of_root(two_to(t) + 1).iter().map(|root| root ^ 1).collect()
}

/// `size` such vectors of 2t + 1 bits: the curve (x, x^3), and the rest found by backtracking.
fn extended_cubic(t: usize, size: usize) -> Vec<Word> {
    if t <= 2 {
        // So few are needed that a basis is enough.
        return [0].into_iter().chain((0..=2 * t).map(bits::bit)).collect();
    }
    let powers = poly::powers_of_root(two_to(t) - 1);
    let order = powers.len();
    let mut points = vec![0];
    points.extend((0..order).map(|i| powers[i] << t | powers[3 * i % order]));
    let candidates: Vec<Word> = (bits::bit(2 * t)..bits::bit(2 * t + 1)).collect();
    let found = extend(&mut points, &candidates, size);
    assert!(found, "the tests cover every t that fits");
    points
}

/// No candidate may be a sum of three points.
fn extend(points: &mut Vec<Word>, candidates: &[Word], size: usize) -> bool {
    if points.len() == size {
        return true;
    }
    let sums: std::collections::HashSet<Word> = points.iter().flat_map(|a| points.iter().map(move |b| a ^ b)).collect();
    for (index, &next) in candidates.iter().enumerate() {
        let later = candidates[index + 1..].iter().copied();
        let rest: Vec<Word> = later.filter(|other| !sums.contains(&(next ^ other))).collect();
        points.push(next);
        if points.len() + rest.len() >= size && extend(points, &rest, size) {
            return true;
        }
        points.pop();
    }
    false
}
