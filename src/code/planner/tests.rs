use super::*;

const TB: u64 = 1_000_000_000_000;
const ASSUMED: Assumptions = Assumptions {
    failures_per_disk_year: 0.02,
    disk_bytes_per_second: 100_000_000,
    total_bytes_per_second: 400_000_000,
    replace_seconds: 0,
};

fn tolerating(losses: usize) -> Requirements {
    Requirements { tolerate: Some(losses), prefers_space: false }
}

#[test]
fn the_model_matches_the_closed_form_for_single_parity() {
    let (n, fail, repair) = (5.0, 0.02, 365.0);
    let expected = ((2.0 * n - 1.0) * fail + repair) / (n * (n - 1.0) * fail * fail);
    let years = ASSUMED.years_to_data_loss(5, &[1.0], 86_400.0);
    assert!((years / expected - 1.0).abs() < 1e-12, "{years} against {expected}");
}

#[test]
fn eight_disks_trade_space_for_rebuilds_against_raid() {
    let plan = compare(&[4 * TB; 8], Requirements::default(), ASSUMED).unwrap();
    let ours = plan.recommended.figures;
    assert_eq!((ours.usable_bytes, ours.tolerates, ours.rebuild_reads), (16 * TB, 3, 3));
    assert!((ours.survives_one_more - 56.0 / 70.0).abs() < 1e-12);
    assert_eq!(ours.rebuild_seconds, 40_000.0);
    let named = |name| plan.conventional.iter().find(|c| c.name == name).unwrap().figures;
    assert_eq!((named("RAID6").usable_bytes, named("RAID6").rebuild_seconds), (24 * TB, 60_000.0));
    assert!(named("raidz3").usable_bytes > ours.usable_bytes);
    assert!((named("2-way mirrors").survives_one_more - 24.0 / 28.0).abs() < 1e-12);
}

#[test]
fn unequal_disks_get_a_narrower_code_that_fills_them() {
    let plan = compare(&[8, 4, 4, 8, 4, 4].map(|size| size * TB), tolerating(1), ASSUMED).unwrap();
    assert_eq!(plan.recommended.spec, "parity:n=4");
    assert_eq!(plan.recommended.figures.usable_bytes, 24 * TB);
}

#[test]
fn every_choice_meets_the_request_and_can_be_built() {
    for (disks, losses) in [(2, 1), (3, 2), (9, 2), (13, 4), (17, 3), (20, 19), (40, 2)] {
        let plan = compare(&vec![TB; disks], tolerating(losses), ASSUMED).unwrap();
        assert_eq!(plan.recommended.spec, tolerating(losses).choose(&vec![TB; disks]).unwrap().spec());
        for choice in plan.choices {
            let code = Code::parse(&choice.spec).unwrap();
            assert!(code.n() <= disks && code.distance() > losses, "{choice:?}");
            assert!(choice.figures.years_to_data_loss.is_normal(), "{choice:?}");
        }
    }
}
