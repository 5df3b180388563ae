//! Compares every answer with brute force, over every loss pattern of the small codes.

use super::*;
use crate::code::linear::tests::encoded;
use crate::code::{Requirements, usable_bytes};

const SMALL: &[&str] = &[
    "parity:n=2",
    "parity:n=5",
    "mirror:n=4",
    "hamming:m=3",
    "bg:n=8,r=3",
    "bg:n=9,r=2",
    "bg:n=12,r=3",
    "best:n=6,d=3",
    "best:n=11,d=5",
];

fn span(space: &Subspace) -> Vec<u64> {
    let rows = space.supports();
    let sum = |pick| bits::ones(pick).fold(0, |word, row| word ^ rows[row]) as u64;
    (1..bits::bit(rows.len())).map(sum).collect()
}

/// The named codes, and random ones with zero, repeated and unprotected columns.
fn small_codes() -> Vec<Code> {
    let random = (0..60).map(|seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let n = rng.usize(2..=9);
        let checks: Vec<u64> = (0..rng.usize(1..n)).map(|_| rng.u64(..1 << n)).collect();
        Code::from_checks(&format!("seed {seed}"), n, &Checks::Binary(checks)).unwrap()
    });
    SMALL.iter().map(|spec| Code::parse(spec).unwrap()).chain(random).collect()
}

#[test]
fn every_loss_pattern_matches_brute_force() {
    for code in small_codes() {
        let words = span(code.0.matrices.generators());
        let checks = span(code.0.matrices.checks());
        assert!(words.contains(&code.lightest_codeword()), "{code:?}");
        assert_eq!(code.lightest_codeword().count_ones() as usize, code.distance(), "{code:?}");
        for lost in 0..1u64 << code.n() {
            let least = words.iter().map(|word| (word & !lost).count_ones() as usize).min();
            assert_eq!(code.margin(lost), least.unwrap().checked_sub(1), "{code:?} {lost:b}");
            assert_eq!(code.decodes(lost), least != Some(0), "{code:?} {lost:b}");
            let costly = lost.wrapping_mul(0x9e37_79b9) >> 7;
            let cost = |set: u64| (set.count_ones(), (set & costly).count_ones());
            for column in bits::ones(lost.into()) {
                let through = checks.iter().filter(|&check| check & lost == 1 << column);
                let best = through.map(|check| cost(check & !lost)).min();
                let recipe = code.repair_set(column, !lost, costly);
                assert_eq!(recipe.map(cost), best, "{code:?} {lost:b} {column}");
                assert!(recipe.is_none_or(|s| s & lost == 0 && checks.contains(&(s | 1 << column))));
            }
        }
    }
}

#[test]
fn an_encoder_exists_for_exactly_the_sets_that_decode_and_reproduces_codewords() {
    for code in small_codes() {
        for data in 0..1u64 << code.n() {
            assert_eq!(code.schedule(!data, data).is_some(), code.decodes(!data), "{code:?} {data:b}");
            if code.decodes(!data) && data.count_ones() as usize == code.k() {
                encoded(&code, data, &mut fastrand::Rng::with_seed(data));
            }
        }
    }
}

#[test]
fn data_rotates_evenly_and_keeps_off_avoided_columns() {
    for spec in
        SMALL.iter().chain(&["bg:n=64,r=7", "hamming:m=6", "mirror:n=64", "vector:n=8,k=5,d=3", "vector:n=16,k=13,d=4"])
    {
        let code = Code::parse(spec).unwrap();
        let sets: Vec<u64> = (0..code.n()).map(|turn| code.data_columns(turn, 0)).collect();
        for (column, set) in sets.iter().enumerate() {
            assert!(set.count_ones() as usize == code.k() && code.decodes(!set), "{spec}");
            let uses = sets.iter().filter(|&set| set >> column & 1 == 1).count();
            assert!(uses.abs_diff(code.k()) <= 1, "{spec}: column {column} used {uses} times");
            assert_eq!(code.data_columns(column, 1 << column) & 1 << column, 0, "{spec}");
            assert!(code.decodes(!code.data_columns(column, u64::MAX)), "{spec}");
        }
    }
}

#[test]
fn eight_disks_get_two_groups_of_four() {
    let code = Requirements::default().choose(&[1; 8]).unwrap();
    assert_eq!((code.n(), code.k(), code.distance(), code.locality()), (8, 4, 4, 3));
    assert_eq!(code.local_groups(), [0x0f, 0xf0]);
    assert_eq!(Code::parse(code.spec()).unwrap(), code);
}

#[test]
fn stored_checks_round_trip_and_nonsense_is_refused() {
    let [wide, vector] = ["bg:n=64,r=3", "vector:n=24,k=20,d=4"].map(|spec| Code::parse(spec).unwrap());
    for code in [Code::mirror(1), Code::mirror(64), wide, vector] {
        let again = Code::from_checks(code.spec(), code.n(), code.checks()).unwrap();
        assert_eq!((&again, again.checks()), (&code, code.checks()));
        assert_eq!(again.margin(0), Some(code.distance() - 1));
    }
    for (n, checks) in [(0, &[][..]), (65, &[1]), (3, &[8]), (2, &[1, 2]), (9, &[3; 65])] {
        assert!(Code::from_checks("x", n, &Checks::Binary(checks.into())).is_err(), "{n} {checks:?}");
    }
    for (polynomial, entries) in
        [(3, &[1, 1][..]), (0xb, &[1, 1]), (7, &[1, 4]), (7, &[1]), (7, &[1; 6]), (7, &[1, 1, 1, 2])]
    {
        assert!(Code::from_checks("x", 2, &Checks::Vector { polynomial, entries: entries.into() }).is_err());
    }
    assert!(Code::from_checks("two\nlines", 2, &Checks::Binary(vec![3])).is_err());
}

#[test]
fn usable_space_counts_only_what_distinct_disks_can_match() {
    assert_eq!(usable_bytes(4, 3, &[10, 10, 5, 5, 5, 5]), 30);
    assert_eq!(usable_bytes(2, 1, &[100, 3, 4]), 7);
    assert_eq!(usable_bytes(3, 2, &[9, 9, 1]), 2);
    assert_eq!(usable_bytes(3, 2, &[9, 9]), 0);
    assert_eq!(usable_bytes(3, 2, &[u64::MAX; 3]), u64::MAX);
}
