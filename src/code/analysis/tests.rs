use super::*;
use crate::code::bits::binomial;
use crate::code::linear::tests::rank;

fn random_code(seed: u64, n: usize, checks: usize) -> LinearCode {
    let mut rng = fastrand::Rng::with_seed(seed);
    LinearCode::from_checks(n, (0..checks).map(|_| rng.u128(..) & bits::all(n)))
}

fn most_disjoint(sets: &[Word], used: Word) -> usize {
    let free = sets.iter().enumerate().filter(|(_, set)| *set & used == 0);
    free.map(|(index, set)| 1 + most_disjoint(&sets[index + 1..], used | set)).max().unwrap_or(0)
}

#[test]
fn random_codes_match_brute_force_and_break_no_bound() {
    for seed in 0..300 {
        let n = 4 + seed as usize % 9;
        let code = random_code(seed, n, 2 + seed as usize / 9 % (n - 2));
        if code.unprotected() != 0 {
            continue;
        }
        let analysis = Analysis::of(format!("seed {seed}"), &code);
        let (rows, generators) = (code.checks().supports(), code.generators().supports());
        let is_check = |word: &Word| generators.iter().all(|g| bits::weight(g & word).is_multiple_of(2));
        let checks: Vec<Word> = (1..bits::bit(n)).filter(is_check).collect();
        for symbol in analysis.symbols.iter().filter(|symbol| symbol.locality > 0) {
            let own = bits::bit(symbol.column);
            let mut sets: Vec<Word> = checks.iter().filter(|&c| c & own != 0).map(|c| c ^ own).collect();
            sets.retain(|&set| bits::weight(set) <= analysis.r);
            assert_eq!(sets.iter().map(|&set| bits::weight(set)).min(), Some(symbol.locality));
            assert_eq!(most_disjoint(&sets, 0), symbol.repair_sets.len(), "seed {seed}");
        }
        for size in &analysis.survival {
            let losses = (0..bits::bit(n)).filter(|&lost| bits::weight(lost) == size.losses);
            let share = losses.filter(|&lost| rank(rows.iter().map(|row| row & lost)) == size.losses).count() as f64
                / binomial(n, size.losses);
            assert!(size.is_exact && (size.share - share).abs() < 1e-9, "seed {seed}");
        }
        for bound in &analysis.bounds {
            let holds = |value| match bound.limits {
                "d <=" => analysis.d <= value,
                "k <=" => analysis.k <= value,
                _ => analysis.n >= value,
            };
            assert!(bound.value.is_none_or(holds), "seed {seed}: {bound:?}");
        }
    }
}

#[test]
fn sampled_shares_are_labelled_and_close() {
    // Columns of the [63,57] Hamming code are independent with a chance known in closed form.
    let mut expected = 1.0;
    let survival = Analysis::of_spec("hamming:m=6").unwrap().survival;
    for (chosen, size) in (0..).zip(&survival) {
        expected *= f64::from(64 - (1 << chosen)) / f64::from(63 - chosen);
        assert!((size.share - expected).abs() < if size.is_exact { 1e-12 } else { 0.015 });
    }
    assert!(survival[2].is_exact && !survival[5].is_exact);
}

#[test]
fn a_search_cut_short_gives_a_bound_and_says_so() {
    let code = random_code(1, 48, 24);
    let (hasty, full) = (Distance::of(code.generators(), 0), Distance::of(code.generators(), WORK_PER_CODE));
    assert!(full.is_exact() && !hasty.is_exact() && hasty.at_least < full.at_least);
    let [hasty, full] = [0, WORK_PER_CODE].map(|work| Repairs::find(code.checks(), Word::MAX, 1, work));
    assert!(full.is_exact() && !hasty.is_exact() && hasty.locality() >= full.locality());
}
