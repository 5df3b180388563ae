use super::*;

const MIB: u64 = 1 << 20;

fn chosen(disk_bytes: &[u64], tolerate: Option<usize>, prefers_space: bool) -> [usize; 5] {
    let code = Requirements { tolerate, prefers_space }.choose(disk_bytes).unwrap();
    assert_eq!(Code::parse(code.spec()).unwrap(), code);
    [code.n(), code.k(), code.distance() - 1, code.locality(), code.w()]
}

#[test]
fn each_request_gets_the_code_that_the_manual_lists() {
    // Data disks and the disks that a rebuild reads: with local repair, and with the most space.
    for (n, losses, local, roomiest) in [
        (4, 1, [3, 3], [3, 3]),
        (4, 2, [2, 2], [2, 2]),
        (5, 2, [3, 3], [3, 3]),
        (6, 2, [3, 2], [4, 4]),
        (8, 2, [5, 3], [6, 6]),
        (8, 3, [4, 3], [5, 5]),
        (12, 2, [9, 5], [10, 10]),
        (16, 3, [12, 7], [13, 13]),
        (24, 4, [19, 11], [20, 20]),
    ] {
        for (prefers_space, [k, r]) in [(false, local), (true, roomiest)] {
            assert_eq!(chosen(&vec![MIB; n], Some(losses), prefers_space)[..4], [n, k, losses, r]);
        }
    }
    assert_eq!(chosen(&[MIB; 8], None, false), [8, 4, 3, 3, 1]);
    assert_eq!(chosen(&[MIB; 12], None, false), [12, 9, 2, 5, 4]);
    assert_eq!(chosen(&[MIB; 8], None, true), [8, 6, 2, 6, 4]);
}

#[test]
fn a_default_is_never_weaker_than_the_binary_code_and_leaves_it_only_for_space() {
    for n in 2..=32 {
        let binary = best_binary(n, Requirements::default().losses(n).unwrap() + 1, None).unwrap();
        let [_, k, losses, r, w] = chosen(&vec![MIB; n], None, false);
        assert!(losses + 1 >= binary.distance() && r <= binary.locality(), "{n} disks");
        assert!(k >= binary.k() && (k > binary.k()) == (w > 1), "{n} disks");
    }
}

#[test]
fn unequal_disks_get_a_narrower_code_that_survives_as_much() {
    let sizes = [2304, 1792, 1536, 1024, 1024, 512].map(|size| size * MIB);
    assert_eq!(chosen(&sizes, None, false), [4, 2, 2, 2, 2]);
    assert_eq!(chosen(&[8, 8, 4, 4, 4, 4, 4, 4].map(|size| size << 30), None, false), [6, 3, 3, 3, 2]);
    assert_eq!(chosen(&[10, 10, 10, 10, 10, 10, 10, 11].map(|size| size << 30), None, false), [8, 4, 3, 3, 1]);
}

#[test]
fn a_request_that_no_code_can_meet_is_refused() {
    for (disks, tolerate) in [(0, None), (1, None), (65, None), (4, Some(0)), (4, Some(usize::MAX))] {
        assert!(Requirements { tolerate, prefers_space: true }.choose(&vec![MIB; disks]).is_err());
    }
}
