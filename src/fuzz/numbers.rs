//! A mutation that libFuzzer lacks. Its own seldom turn a short number into a long one and leave the rest in step.

use fastrand::Rng;

use crate::disk::record;

/// How a target's inputs spell numbers.
#[derive(Clone, Copy, PartialEq)]
pub enum Numbers {
    Varints,
    Decimal,
}

impl Numbers {
    /// Swaps one number for a small one, one near a power of two, or another of the input's.
    pub fn change_one(self, input: &[u8], seed: u64) -> Vec<u8> {
        let mut rng = Rng::with_seed(seed);
        let mut pieces = Vec::from_iter(input.chunk_by(|last, next| match self {
            Numbers::Varints => last & 0x80 != 0,
            Numbers::Decimal => last.is_ascii_digit() && next.is_ascii_digit(),
        }));
        let is_number = |&at: &usize| self == Numbers::Varints || pieces[at][0].is_ascii_digit();
        let numbers = Vec::from_iter((0..pieces.len()).filter(is_number));
        let (Some(&at), Some(&other)) = (rng.choice(&numbers), rng.choice(&numbers)) else { return input.to_vec() };
        let number = match rng.u8(..4) {
            0 => rng.u64(..5),
            1 => rng.u64(..) >> rng.u32(..64),
            _ => (u64::MAX >> [0, 0, 1, 1, 2, 24, 32, 33, 42, 48, 58][rng.usize(..11)])
                .wrapping_add_signed(rng.i64(-2..2)),
        };
        let new = match self {
            _ if rng.u8(..8) == 0 => pieces[other].to_vec(),
            Numbers::Varints => record::to_bytes(&number),
            Numbers::Decimal => number.to_string().into(),
        };
        pieces[at] = &new;
        pieces.concat()
    }
}
