//! Arithmetic in GF(2^w). An element is a byte whose bit j is the coefficient of x^j.
//!
//! Only matrices are multiplied here. File data never is: multiplying by an element is a w × w
//! matrix of bits, which says which of w blocks to XOR.

use std::sync::OnceLock;

use super::poly;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Field {
    polynomial: u16,
}

impl Field {
    pub const BINARY: Field = Field { polynomial: 0x3 };
    /// Smallest first. Each w divides every cell of a full stripe.
    pub const ALL: [Field; 4] =
        [Field::BINARY, Field { polynomial: 0x7 }, Field { polynomial: 0x13 }, Field { polynomial: 0x11d }];

    pub fn modulo(polynomial: u16) -> Option<Field> {
        Field::ALL.into_iter().find(|field| field.polynomial == polynomial)
    }

    pub fn polynomial(self) -> u16 {
        self.polynomial
    }

    pub fn w(self) -> usize {
        self.polynomial.ilog2() as usize
    }

    pub fn size(self) -> usize {
        1 << self.w()
    }

    pub fn elements(self) -> impl Iterator<Item = u8> {
        (0..self.size()).map(|element| element as u8)
    }

    /// The products of `factor` with every element.
    fn multiples(self, factor: u8) -> &'static [u8; 256] {
        static TABLES: [OnceLock<Vec<[u8; 256]>>; 4] = [const { OnceLock::new() }; 4];
        // A column of the table beyond the field's last element is never read.
        let product = |a: u8, b: usize| poly::multiply_mod(a.into(), b as u128, self.polynomial.into()) as u8;
        let table = || self.elements().map(|a| std::array::from_fn(|b| product(a, b))).collect();
        &TABLES[self.w().ilog2() as usize].get_or_init(table)[usize::from(factor)]
    }

    pub fn times(self, a: u8, b: u8) -> u8 {
        self.multiples(a)[usize::from(b)]
    }

    /// `divisor` must not be zero.
    pub fn divide(self, a: u8, divisor: u8) -> u8 {
        // The inverse is divisor^(2^w - 2), and that exponent is w - 1 ones and a zero.
        let step = |(quotient, power): (u8, u8), _| {
            let square = self.times(power, power);
            (self.times(quotient, square), square)
        };
        (1..self.w()).fold((a, divisor), step).0
    }

    pub fn add_multiple(self, row: &mut [u8], factor: u8, other: &[u8]) {
        let pairs = row.iter_mut().zip(other);
        match factor {
            0 => {}
            1 => pairs.for_each(|(entry, other)| *entry ^= other),
            _ => {
                let multiples = self.multiples(factor);
                pairs.for_each(|(entry, &other)| *entry ^= multiples[usize::from(other)]);
            }
        }
    }

    /// The bits of any b whose XOR is this bit of `factor` × b.
    pub fn inputs_of(self, factor: u8, bit: usize) -> impl Iterator<Item = usize> {
        (0..self.w()).filter(move |input| self.times(factor, 1 << input) >> bit & 1 == 1)
    }

    /// The blocks that are read to multiply by `factor`.
    pub fn cost(self, factor: u8) -> usize {
        (0..self.w()).map(|bit| self.inputs_of(factor, bit).count()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_is_a_field_in_which_x_reaches_every_element() {
        for field in Field::ALL {
            let x = if field == Field::BINARY { 1 } else { 2 };
            let mut powers = Vec::from_iter(std::iter::successors(Some(1), |&a| Some(field.times(a, x))).take(256));
            for (i, j) in (0..128).flat_map(|i| (0..128).map(move |j| (i, j))) {
                assert_eq!(field.times(powers[i], powers[j]), powers[i + j]);
                assert_eq!(field.divide(powers[i + j], powers[j]), powers[i]);
            }
            powers.sort_unstable();
            powers.dedup();
            assert_eq!(powers, Vec::from_iter(field.elements().skip(1)));
        }
        assert_eq!(Field::ALL.map(|field| field.times(1 << (field.w() - 1), 2))[1..], [0x3, 0x3, 0x1d]);
    }
}
