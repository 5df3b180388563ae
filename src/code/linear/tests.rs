//! Vector codes on real bytes, and beside a plain count of the bits.

use crate::code::bits::{self, Word};
use crate::code::field::Field;
use crate::code::{Analysis, Checks, Code};

const BLOCK_BYTES: usize = 8;

pub fn vector(n: usize, k: usize, d: usize) -> Code {
    Code::parse(&format!("vector:n={n},k={k},d={d}")).unwrap()
}

/// Fills the columns `targets` from the columns `sources`, or returns false if they do not suffice.
pub fn compute(code: &Code, columns: &mut [Vec<u8>], targets: u64, sources: u64) -> bool {
    let Some(schedule) = code.schedule(targets, sources) else { return false };
    let (mut from, mut to) = (Vec::new(), Vec::new());
    for (index, column) in columns.iter_mut().enumerate() {
        match (targets >> index & 1, sources >> index & 1) {
            (1, _) => to.push(&mut column[..]),
            (_, 1) => from.push(&column[..]),
            _ => {}
        }
    }
    crate::xor::run(&schedule, BLOCK_BYTES, &from, &mut to);
    true
}

/// Two bands of random data in the columns `data`, and their parity. It must satisfy every check, bit by bit.
pub fn encoded(code: &Code, data: u64, rng: &mut fastrand::Rng) -> Vec<Vec<u8>> {
    let mut columns = vec![vec![0; 2 * code.w() * BLOCK_BYTES]; code.n()];
    columns.iter_mut().for_each(|column| rng.fill(column));
    assert!(compute(code, &mut columns, !data, data), "{code:?} {data:b}");
    for (check, band) in code.matrices().binary_checks().iter().flat_map(|check| [(check, 0), (check, code.w())]) {
        assert_eq!(sum(&columns, check, band), 0, "{code:?} {data:b}");
    }
    columns
}

/// The XOR of the blocks that these columns have in each row from `first_row`.
fn sum(columns: &[Vec<u8>], by_row: &[Word], first_row: usize) -> u64 {
    let blocks = (first_row..).zip(by_row).flat_map(|(row, &set)| bits::ones(set).map(move |column| (column, row)));
    blocks.fold(0, |sum, (column, row)| sum ^ u64::from_le_bytes(columns[column].as_chunks().0[row]))
}

fn subsets(n: usize, sizes: std::ops::RangeInclusive<usize>) -> impl Iterator<Item = u64> {
    (0..1u64 << n).filter(move |set| sizes.contains(&(set.count_ones() as usize)))
}

#[test]
fn every_code_up_to_16_disks_recovers_real_bytes_from_every_loss_that_it_promises_to_survive() {
    for (n, d) in (4..=16).flat_map(|n| (3..=n.min(5)).map(move |d| (n, d))) {
        for code in (1..=n + 1 - d).map(|k| vector(n, k, d)) {
            assert!(code.distance() >= d, "{code:?}");
            let mut rng = fastrand::Rng::with_seed(0);
            let rotations = Vec::from_iter((0..n).map(|turn| encoded(&code, code.data_columns(turn, 0), &mut rng)));
            for (lost, whole) in subsets(n, 1..=d - 1).zip(rotations.iter().cycle()) {
                let mut left = whole.clone();
                bits::ones(lost.into()).for_each(|column| left[column].fill(0xa5));
                for column in bits::ones(lost.into()) {
                    let sources = code.repair_set(column, !lost, 0).unwrap();
                    assert!(sources & lost == 0 && compute(&code, &mut left, 1 << column, sources));
                    assert!(lost != 1 << column || sources.count_ones() as usize <= code.locality(), "{code:?}");
                }
                assert!(left == *whole, "{code:?} without {lost:b}");
            }
        }
    }
}

#[test]
fn wide_codes_recover_real_bytes_from_random_losses() {
    for (n, k, d) in [(17, 15, 3), (18, 15, 4), (19, 16, 4), (22, 11, 12), (24, 16, 9), (24, 18, 5), (64, 59, 5)] {
        let code = vector(n, k, d);
        assert_eq!((code.k(), code.distance()), (k, d), "{code:?}");
        for seed in 0..4 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let whole = encoded(&code, code.data_columns(rng.usize(..n), 0), &mut rng);
            let (lost, mut left) = (bits::word_of(rng.choose_multiple(0..n, d - 1)), whole.clone());
            bits::ones(lost).for_each(|column| left[column].fill(0));
            assert!(compute(&code, &mut left, lost as u64, !lost as u64) && left == whole, "{code:?}, seed {seed}");
        }
    }
}

/// No code has a smaller locality than these.
#[test]
fn the_family_reaches_the_least_locality() {
    let wanted: [(usize, [usize; 2], [usize; 2]); 9] = [
        (6, [2, 1], [1, 1]),
        (7, [3, 2], [2, 1]),
        (8, [3, 2], [3, 1]),
        (9, [4, 2], [3, 2]),
        (10, [4, 3], [4, 2]),
        (12, [5, 3], [5, 3]),
        (13, [6, 4], [6, 4]),
        (16, [7, 5], [7, 5]),
        (24, [11, 7], [11, 7]),
    ];
    for (n, two, three) in wanted {
        for (d, localities) in [(3, two), (4, three)] {
            assert_eq!([n - d, n - d - 1].map(|k| vector(n, k, d).locality()), localities, "n = {n}, d = {d}");
        }
    }
    assert_eq!([(8, 4, 3), (8, 4, 4), (7, 4, 3), (5, 4, 2)].map(|(n, k, d)| vector(n, k, d).w()), [1; 4]);
}

#[test]
fn a_code_with_local_repair_rebuilds_one_disk_row_by_row_from_its_group() {
    for code in [vector(8, 5, 3), vector(9, 5, 4), vector(12, 9, 3), vector(16, 12, 4), vector(24, 19, 5)] {
        for column in 0..code.n() {
            let sources = code.repair_set(column, u64::MAX, 0).unwrap();
            assert!(code.local_groups().contains(&(sources | 1 << column)), "{code:?} {column}");
            assert_eq!(code.schedule(1 << column, sources).unwrap().w, 1, "{code:?} {column}");
        }
    }
}

#[test]
fn a_wide_repair_takes_no_more_costly_disks_than_it_must() {
    let code = vector(24, 20, 5);
    for data in (0..24).map(|rotation| code.data_columns(rotation, 0)) {
        let sources = code.repair_set(data.trailing_zeros() as usize, u64::MAX, !data).unwrap();
        assert_eq!((sources.count_ones(), (sources & !data).count_ones()), (20, 1));
    }
}

/// With zero, repeated and unprotected columns.
fn random_code(rng: &mut fastrand::Rng) -> Code {
    let (field, n) = (Field::ALL[rng.usize(1..4)], rng.usize(2..=8));
    let entries = (0..n * rng.usize(1..n)).map(|_| [0, 1, rng.usize(..field.size()) as u8][rng.usize(..3)]).collect();
    Code::from_checks("random", n, &Checks::Vector { polynomial: field.polynomial(), entries }).unwrap()
}

/// The rank of these disks' sub-columns in the binary checks.
fn rank_in_bits(code: &Code, disks: u64) -> usize {
    let pack = |check: &Vec<Word>| check.iter().fold(0, |word, row| word << 8 | row & Word::from(disks & 0xff));
    rank(code.matrices().binary_checks().iter().map(pack))
}

/// Shares no code with what it checks.
pub fn rank(rows: impl Iterator<Item = Word>) -> usize {
    let mut basis: Vec<Word> = Vec::new();
    for row in rows {
        let rest = basis.iter().fold(row, |rest, vector| rest.min(rest ^ vector));
        basis.extend((rest != 0).then_some(rest));
    }
    basis.len()
}

#[test]
fn what_is_worked_out_in_the_field_holds_in_bits() {
    for seed in 0..150 {
        let code = random_code(&mut fastrand::Rng::with_seed(seed));
        let (n, w, size) = (code.n(), code.w(), |set: u64| set.count_ones() as usize);
        let ranks = Vec::from_iter(subsets(n, 0..=n).map(|disks| rank_in_bits(&code, disks)));
        let (all, rank) = ((1 << n) - 1, |disks: u64| ranks[disks as usize]);
        let is_fatal = |lost: u64| rank(lost) < w * size(lost);
        assert!(rank(all) == (n - code.k()) * w && is_fatal(code.lightest_codeword()), "seed {seed}");
        for lost in subsets(n, 0..=n) {
            let fewest = subsets(n, 0..=n).filter(|more| is_fatal(lost | more)).map(size).min().unwrap();
            assert_eq!(code.margin(lost), fewest.checked_sub(1), "seed {seed}, {lost:b}");
            for column in bits::ones(lost.into()) {
                let rebuilds = |&set: &u64| set & lost == 0 && rank(all ^ set) == w + rank(all ^ set ^ 1 << column);
                let found = code.repair_set(column, !lost, 0);
                assert_eq!(found.map(size), subsets(n, 0..=n).filter(rebuilds).map(size).min(), "seed {seed}");
                assert!(found.is_none_or(|set| rebuilds(&set)), "seed {seed}, {lost:b}");
            }
        }
        if code.distance() > 1 {
            for share in Analysis::of(String::new(), code.matrices()).survival {
                let losses = || subsets(n, share.losses..=share.losses);
                let survived = losses().filter(|&lost| !is_fatal(lost)).count() as f64 / losses().count() as f64;
                assert!((share.share - survived).abs() < 1e-9, "seed {seed}");
            }
        }
    }
}

#[test]
fn a_block_is_repaired_from_what_is_sound_of_too_many_damaged_disks() {
    let (code, mut repaired) = (vector(8, 6, 3), 0);
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (columns, bad) = (encoded(&code, 0x3f, &mut rng), rng.choose_multiple(0..8usize, 4));
        let sound = Vec::from_iter(bad.iter().map(|column| 0xff ^ 1 << column));
        for (row, &column) in bad.iter().enumerate() {
            let Some(blocks) = code.repair_block(column, row, &sound) else { continue };
            assert!(blocks.iter().zip(&sound).all(|(used, sound)| used & !sound == 0), "seed {seed}");
            let found = sum(&columns, &Vec::from_iter(blocks.into_iter().map(Word::from)), 0);
            assert_eq!(found, sum(&columns, &[bits::bit(column)], row), "seed {seed}");
            repaired += 1;
        }
    }
    assert!(repaired > 750, "only {repaired} of 800 were repaired");
    assert_eq!(code.repair_block(0, 0, &[0xf8; 4]), None);
}
