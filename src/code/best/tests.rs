use super::*;
use crate::code::bits::LENGTH_MAX;
use crate::code::choice::best_binary;
use crate::code::repair::Repairs;
use crate::code::search::{Distance, WORK_PER_CODE};
use crate::code::{Code, Requirements};

#[test]
fn the_table_states_each_codes_true_parameters() {
    for known in KNOWN.iter() {
        let code = known.code();
        let distance = Distance::of(code.generators(), WORK_PER_CODE);
        let repairs = Repairs::find(code.checks(), Word::MAX, 1, WORK_PER_CODE);
        assert!(distance.is_exact() && repairs.is_exact(), "[{}, {}]", known.n, known.k);
        let computed = (code.k(), distance.at_least, repairs.locality());
        assert_eq!(computed, (known.k, known.d, known.r), "n = {}", known.n);
    }
}

/// The longest binary linear code of odd distance d, for each number of checks from d - 1 up.
/// An even distance takes one more column and one more check.
#[test]
fn defaults_have_the_largest_dimension_possible() {
    let longest: [(usize, &[usize]); 3] =
        [(3, &[3, 7, 15, 31, 63]), (5, &[5, 6, 8, 11, 17, 23, 33]), (7, &[7, 8, 9, 11, 15, 23])];
    for (d, lengths) in longest {
        for n in d..=lengths[lengths.len() - 1] {
            let k = n - (d - 1) - lengths.iter().filter(|&&length| length < n).count();
            for (n, d) in [(n, d), (n + 1, d + 1)] {
                let code = best_binary(n, d, None).unwrap();
                assert!(code.n() == n && code.k() == k && code.distance() >= d, "{code:?}");
                assert_eq!(Code::parse(code.spec()).unwrap(), code);
            }
        }
    }
}

#[test]
fn every_request_up_to_64_disks_is_met() {
    for n in 2..=COLUMNS_MAX {
        let mut k_before = n;
        for d in 2..=n {
            let code = build(n, d, LENGTH_MAX).unwrap();
            let distance = Distance::of(code.generators(), WORK_PER_CODE).at_least;
            assert!(code.n() == n && distance >= d && code.k() <= k_before, "n = {n}, d = {d}");
            k_before = code.k();
        }
    }
}

#[test]
fn a_limit_on_locality_is_kept() {
    for (n, d) in [3, 7, 8, 13, 24, 31].into_iter().flat_map(|n| (2..=n.min(8)).map(move |d| (n, d))) {
        for r in 1..=6 {
            let code = best_binary(n, d, Some(r)).unwrap();
            assert!(code.n() == n && code.distance() >= d && code.locality() <= r, "{code:?}");
        }
    }
    assert_eq!(best_binary(16, 4, Some(3)).unwrap().spec(), "bg:n=16,r=3");
    assert_eq!(best_binary(12, 2, Some(3)).unwrap().k(), 9);
}

#[test]
fn ties_go_to_distance_and_then_locality() {
    for (disks, wanted) in [(2, (1, 2, 1)), (5, (4, 2, 4)), (6, (3, 3, 2)), (16, (11, 4, 7)), (17, (12, 3, 6))] {
        let code = best_binary(disks, Requirements::default().losses(disks).unwrap() + 1, None).unwrap();
        assert_eq!((code.k(), code.distance(), code.locality()), wanted, "{code:?}");
    }
}
