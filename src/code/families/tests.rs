//! Reproduces the published tables, with the corrections listed in `docs/codes.md`.

use super::*;
use crate::code::bits::{self, Word};
use crate::code::construct::{grouped, local_checks};
use crate::code::linear::LinearCode;
use crate::code::linear::tests::{compute, encoded};
use crate::code::repair::Repairs;
use crate::code::search::{Distance, WORK_PER_CODE};
use crate::code::{Analysis, Code, matrix, spec};

/// n, k, d and r, each proved exact.
fn parameters(spec: &str) -> [usize; 4] {
    let (_, code) = spec::build(spec, LENGTH_MAX).unwrap();
    let distance = Distance::of(code.generators(), WORK_PER_CODE);
    let repairs = Repairs::find(code.checks(), Word::MAX, 1, WORK_PER_CODE);
    assert!(distance.is_exact() && repairs.is_exact(), "{spec}");
    [code.n(), code.k(), distance.at_least, repairs.locality()]
}

fn bound(code: &Analysis, name: &str) -> Option<usize> {
    code.bounds.iter().find(|bound| bound.name == name).unwrap().value
}

#[test]
fn anticode_table_1_is_optimal() {
    #[rustfmt::skip]
    let table = [
        ("ac1:m=5,s=3", [28, 5, 14, 2]), ("ac1:m=5,s=4", [25, 5, 12, 2]), ("ac1:m=5,s=5", [21, 5, 10, 2]),
        ("ac1:m=6,s=3", [60, 6, 30, 2]), ("ac1:m=6,s=4", [57, 6, 28, 2]), ("ac1:m=6,s=5", [53, 6, 26, 2]),
        ("ac2:m=5,t=4", [21, 5, 10, 2]), ("ac2:m=6,t=5", [38, 6, 18, 2]),
        ("ac3:m=6", [31, 6, 15, 3]), ("ac3:m=7", [63, 7, 31, 3]),
        ("subspace:s=5", [24, 5, 12, 2]), ("subspace:s=6", [48, 6, 24, 2]),
    ];
    for (spec, wanted) in table {
        assert_eq!(parameters(spec), wanted, "{spec}");
        let code = Analysis::of_spec(spec).unwrap();
        assert_eq!(bound(&code, "cm"), Some(code.k), "{spec}");
        assert_eq!(bound(&code, "griesmer") == Some(code.n), !spec.ends_with("s=4"), "{spec}");
    }
}

#[test]
fn the_subspace_code_is_the_one_whose_checks_are_lines() {
    let mut points: Vec<Word> = (8..32).collect();
    points.sort_by_key(|&point| bits::weight(point));
    let place = |point| points.iter().position(|&p| p == point).unwrap();
    let lines = (8..16).flat_map(|a| (16..24).map(move |b| [a, b, a ^ b]));
    let checks = lines.map(|line| bits::word_of(line.map(place)));
    assert_eq!(anticode::subspace(5).unwrap(), LinearCode::from_checks(24, checks));
}

#[test]
fn partial_spread_table_1_holds_at_every_length_that_fits() {
    let table = [(2, 4, 5), (3, 6, 9), (4, 8, 17), (5, 8, 17), (5, 9, 33), (6, 10, 33), (7, 12, 65), (8, 12, 65)];
    for (r, m, l) in table {
        for s in m / r + 1..=l.min(LENGTH_MAX / (r + 1)) {
            let spec = format!("ps6:s={s},m={m},r={r}");
            let [n, k, d, locality] = parameters(&spec);
            // Two members of a 4-spread span only 8 of the 9 dimensions.
            let dependent = usize::from((s, m) == (2, 9));
            assert_eq!((n, k), ((r + 1) * s, r * s - m + dependent), "{spec}");
            assert!(d >= 6 && locality <= r, "{spec}");
        }
        assert!(partial_spread::ps6(l + 1, m, r).is_err());
    }
}

#[test]
fn partial_spread_corollaries_give_the_gap_to_the_bound() {
    let claims = [(4, 2, 4..=5, 0), (4, 2, 3..=3, 1), (5, 2, 4..=9, 1), (6, 3, 3..=9, 1)];
    for (m, r, groups, gap) in claims {
        for s in groups {
            let [n, k, d, _] = parameters(&format!("ps6:s={s},m={m},r={r}"));
            // The corollaries use the designed locality, which the true one can undercut.
            let limit = crate::code::analysis::cadambe_mazumdar(n, d, r);
            assert_eq!((d, limit), (6, k + gap), "s = {s}, m = {m}");
        }
    }
}

#[test]
fn partial_spread_examples_reach_distance_6_once_corrected() {
    let first = "000011011101011\n011011101011000\n011101011000110\n101000011011101";
    let second = "101100000101011100100010101101010010\n001010110101001001000000100111100111\n\
                  001000101011010100100101000010011110\n011100100010101101010010010100001001\n\
                  010101110010001010110101001001010000\n000001010111001000101011010100100101";
    let distance = |size: usize, groups: usize, rows: &[Word]| {
        let code = grouped(size, &bits::transpose(rows, LENGTH_MAX)[..size * groups]);
        assert_eq!(code.k(), (size - 1) * groups - rows.len());
        Distance::of(code.generators(), WORK_PER_CODE).at_least
    };
    let first = matrix::parse(first).unwrap().checks().supports();
    assert!((3..=5).all(|groups| distance(3, groups, &first) == 6));
    // As printed, the last local check reaches one column too far.
    let misprinted = local_checks(12, 3).chain([0b1111 << 11]).chain(first);
    assert_eq!(Distance::of(LinearCode::from_checks(15, misprinted).generators(), 1000).at_least, 5);

    let mut second = matrix::parse(second).unwrap().checks().supports();
    assert!((5..=9).all(|groups| distance(4, groups, &second) == 4));
    second[1] |= bits::bit(19);
    assert!((3..=9).all(|groups| distance(4, groups, &second) == 6));
}

#[test]
fn survey_table_1_as_corrected() {
    #[rustfmt::skip]
    let table = [
        ("cc1:m=4,r=2", [15, 10, 2, 2], 1), ("cc1:m=6,r=8", [63, 56, 2, 8], 1),
        ("cc2:m=6", [63, 36, 6, 2], 1), ("cc3:m=6", [63, 30, 10, 2], 1), ("cc4:m=6", [63, 27, 4, 2], 3),
        ("cc5:m=5", [33, 12, 10, 2], 1), ("cc6:m=6", [63, 21, 12, 2], 3), ("cc7:m=4,a=2", [15, 6, 6, 2], 1),
        ("cc8:n=21,z=3", [21, 12, 3, 3], 1), ("cc8:n=45,z=4", [45, 33, 3, 7], 1),
        ("cc9:u=3,v=5", [15, 8, 4, 2], 1), ("cc9:u=8,v=3", [24, 17, 4, 5], 1),
        ("rv:k=3", [6, 3, 3, 2], 2), ("rv:k=5", [20, 5, 8, 2], 6), ("bg:n=15,r=4", [15, 9, 4, 4], 1),
        ("ac1:m=4,s=3", [12, 4, 6, 2], 4), ("ac2:m=6,t=5", [38, 6, 18, 2], 6), ("ac3:m=5", [15, 5, 7, 3], 4),
        ("ps1:n=32,r=3,t=2", [32, 14, 6, 3], 1), ("ps2:t=3,s=12,l=9", [81, 60, 6, 8], 1),
        ("ps3:t=1,s=7,l=17", [68, 44, 6, 3], 1), ("ps3:t=3,s=14,l=8", [96, 74, 6, 11], 1),
        ("ps4:l=11", [33, 16, 6, 2], 1), ("ps5:s=5,l=9", [36, 21, 6, 3], 1),
        ("ps6:s=5,m=4,r=2", [15, 6, 6, 2], 1), ("gh1:t=2,s=8", [85, 60, 6, 4], 1),
        ("gh2:t=2,s=8,removed=1", [80, 56, 6, 4], 1), ("se-hamming:n=45", [45, 24, 6, 2], 1),
        ("hamming:m=4+expurgate", [15, 10, 4, 6], 1),
    ];
    for (spec, wanted, availability) in table {
        let code = Analysis::of_spec(spec).unwrap();
        assert!(code.d_is_exact && code.r_is_exact && code.availability_is_exact, "{spec}");
        let computed = [code.n, code.k, code.d, code.r];
        assert_eq!((computed, code.availability), (wanted, availability), "{spec}");
    }
    let graph = Analysis::of_spec("eg:n=28,r=3,t=3").unwrap();
    assert!(graph.k >= 7 && graph.d >= 4 && graph.r <= 3 && graph.availability >= 3);
}

#[test]
fn the_optimal_constructions_meet_their_bounds() {
    let gap = |spec: &str, name| {
        let code = Analysis::of_spec(spec).unwrap();
        bound(&code, name).unwrap() - code.k
    };
    for l in [4, 5, 6, 9, 11, 21, 22] {
        assert_eq!(gap(&format!("ps4:l={l}"), "l_space"), 0, "l = {l}");
    }
    assert_eq!(["ps2:t=2,s=8,l=6", "ps2:t=2,s=8,l=17"].map(|spec| gap(spec, "l_space")), [2, 0]);
    let hammings = ["gh1:t=1,s=4", "gh1:t=1,s=6", "gh1:t=2,s=8"];
    assert_eq!(hammings.map(|spec| gap(spec, "explicit")), [1, 0, 0]);
    assert_eq!(gap("bg:n=8,r=3", "l_space_refined"), 0);
    assert_eq!(gap("simplex:m=4", "plotkin"), 0);
}

#[test]
fn the_largest_inner_codes_keep_distance_6() {
    for spec in [
        "ps2:t=4,s=16,l=5",
        "ps2:t=5,s=20,l=3",
        "ps2:t=6,s=12,l=1",
        "ps3:t=2,s=10,l=6",
        "ps3:t=4,s=18,l=4",
        "ps3:t=5,s=22,l=3",
        "ps3:t=6,s=13,l=1",
        "ps6:s=42,m=70,r=2",
        "gh2:t=3,s=12,removed=55",
        "se-hamming:n=126",
        "ps4:l=41",
    ] {
        let (_, code) = spec::build(spec, LENGTH_MAX).unwrap();
        assert!(Distance::of(code.generators(), WORK_PER_CODE).at_least >= 6, "{spec}");
    }
}

#[test]
fn modifications_give_the_textbook_codes() {
    for (spec, wanted) in [
        ("hamming:m=3+extend", [8, 4, 4, 3]),
        ("hamming:m=4+shorten", [14, 10, 3, 6]),
        ("hamming:m=3+expurgate", [7, 3, 4, 2]),
        ("simplex:m=4+augment", [15, 5, 7, 3]),
        ("simplex:m=4+lengthen", [16, 5, 8, 3]),
        ("simplex:m=3+puncture", [6, 3, 3, 2]),
        ("hamming:m=7+extend", [128, 120, 4, 63]),
        ("hamming:m=3+extend+puncture", [7, 4, 3, 3]),
    ] {
        assert_eq!(parameters(spec), wanted, "{spec}");
    }
}

#[test]
fn each_familys_example_recovers_real_bytes_after_the_losses_it_promises() {
    for family in FAMILIES {
        let code = Code::parse(&family.example()).unwrap();
        for seed in 0..8 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let columns = encoded(&code, code.data_columns(seed as usize, 0), &mut rng);
            let lost = bits::word_of(rng.choose_multiple(0..code.n(), code.distance() - 1));
            for column in bits::ones(lost) {
                let (sources, mut rebuilt) = (code.repair_set(column, !lost as u64, 0).unwrap(), columns.clone());
                rebuilt[column].fill(0);
                assert!(sources & lost as u64 == 0 && compute(&code, &mut rebuilt, 1 << column, sources));
                assert_eq!(rebuilt, columns, "{code:?}, seed {seed}");
                let alone = code.repair_set(column, u64::MAX, 0).unwrap();
                assert!(alone.count_ones() as usize <= code.locality(), "{code:?}");
            }
        }
    }
}
