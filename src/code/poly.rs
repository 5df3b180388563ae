//! Polynomials over GF(2), and the fields they define. Bit i is the coefficient of x^i.

use super::bits::{self, Word};

/// `poly` must not be zero.
pub fn degree(poly: Word) -> usize {
    poly.ilog2() as usize
}

/// The product, whose degree must be below 128.
pub fn multiply(a: Word, b: Word) -> Word {
    bits::ones(a).fold(0, |product, power| product ^ (b << power))
}

/// The quotient and the remainder.
fn divide(mut poly: Word, divisor: Word) -> (Word, Word) {
    let mut quotient = 0;
    while poly != 0 && degree(poly) >= degree(divisor) {
        let shift = degree(poly) - degree(divisor);
        quotient |= bits::bit(shift);
        poly ^= divisor << shift;
    }
    (quotient, poly)
}

fn gcd(a: Word, b: Word) -> Word {
    if b == 0 { a } else { gcd(b, divide(a, b).1) }
}

/// `start`, `start * x`, `start * x^2` and so on, modulo a polynomial of higher degree.
pub fn shifts(start: Word, modulus: Word) -> impl Iterator<Item = Word> {
    std::iter::successors(Some(start), move |poly| Some((poly << 1).min((poly << 1) ^ modulus)))
}

pub fn multiply_mod(a: Word, b: Word, modulus: Word) -> Word {
    let terms = shifts(a, modulus).take(degree(modulus)).enumerate();
    terms.filter(|(power, _)| b & bits::bit(*power) != 0).fold(0, |sum, (_, term)| sum ^ term)
}

/// The least irreducible polynomial of a degree from 2 to 127.
pub fn irreducible(degree: usize) -> Word {
    const X: Word = 0b10;
    // x^(2^i) - x is the product of the irreducible polynomials whose degrees divide i.
    let has_no_factor = |&poly: &Word| {
        let squares = std::iter::successors(Some(X), |&p| Some(multiply_mod(p, p, poly)));
        squares.skip(1).take(degree / 2).all(|square| gcd(poly, square ^ X) == 1)
    };
    (bits::bit(degree) + 1..).step_by(2).find(has_no_factor).expect("every degree has one")
}

/// The minimal polynomial of a primitive n-th root of unity, for odd n from 3 to 127.
/// Modulo it, x is that root.
pub fn root_of_unity(n: usize) -> Word {
    let mut poly = bits::bit(n) | 1;
    for order in (1..n).filter(|&order| n.is_multiple_of(order)) {
        poly = divide(poly, gcd(poly, bits::bit(order) | 1)).0;
    }
    // The sum over a cyclotomic coset is 0 or 1 modulo each irreducible factor, and some coset
    // tells any two factors apart.
    for leader in 1..n {
        let coset = std::iter::successors(Some(leader), |power| Some(power * 2 % n)).take(n);
        let factor = gcd(poly, bits::word_of(coset));
        if factor != 1 {
            poly = factor;
        }
    }
    poly
}

/// The n powers of the root of `root_of_unity(n)`.
pub fn powers_of_root(n: usize) -> Vec<Word> {
    shifts(1, root_of_unity(n)).take(n).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn roots_have_the_right_order_and_a_minimal_polynomial() {
        for n in (3..128).step_by(2) {
            let poly = root_of_unity(n);
            assert_eq!(shifts(1, poly).skip(1).position(|power| power == 1), Some(n - 1));
            let order_of_two = (1..n).find(|&m| bits::bit(m) % n as Word == 1);
            assert_eq!(Some(degree(poly)), order_of_two, "n = {n}");
        }
    }

    #[test]
    fn irreducible_polynomials_are_the_known_ones() {
        assert_eq!([2, 3, 4, 8, 127].map(irreducible), [0b111, 0b1011, 0x13, 0x11b, 1 << 127 | 3]);
    }
}
