//! Checks each kernel that this processor has against a loop over bytes.

use super::kernel::{Kernel, STREAM_BYTES_MIN};
use super::quad::Quad;
use crate::code::{Code, Plan, Step};

fn random_columns(rng: &mut fastrand::Rng, count: usize, len: usize) -> Vec<Vec<u8>> {
    let column = |_| {
        let mut bytes = vec![0; len];
        rng.fill(&mut bytes);
        bytes
    };
    (0..count).map(column).collect()
}

#[test]
fn every_kernel_matches_bytewise_xor_at_any_length_and_alignment() {
    for kernel in Kernel::available() {
        for seed in 0..400 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (count, skip) = (rng.usize(1..=12), rng.usize(..64));
            let len = match seed {
                ..300 => seed as usize,
                300..380 => rng.usize(..20_000),
                _ => STREAM_BYTES_MIN + rng.usize(..2000),
            };
            let mut columns = random_columns(&mut rng, count, len + 192);
            // Only aligned columns are streamed, so half of them are.
            let start = |column: &Vec<u8>| column.as_ptr().align_offset(64) + skip * rng.usize(..2);
            let starts: Vec<usize> = columns.iter().map(start).collect();
            let step = |_| {
                let target = rng.usize(..count);
                Step { target, sources: rng.u64(..1 << count) & !(1 << target) }
            };
            let plan = Plan { steps: (0..seed % 6).map(step).collect() };
            let mut wanted = columns.clone();
            for step in &plan.steps {
                let picked = || (0..count).filter(|column| step.sources >> column & 1 == 1);
                let sources: Vec<&[u8]> = picked().map(|c| &wanted[c][starts[c]..][..len]).collect();
                let sum: Vec<u8> = (0..len).map(|i| sources.iter().fold(0, |x, s| x ^ s[i])).collect();
                let mut room = vec![0xa5; len + 64];
                let start = room.as_ptr().align_offset(64);
                let combined = &mut room[start..][..len];
                kernel.combine(combined, &sources);
                assert!(combined == sum, "{}, seed {seed}", kernel.name);
                wanted[step.target][starts[step.target]..][..len].copy_from_slice(&sum);
            }
            let mut views: Vec<_> = columns.iter_mut().zip(&starts).map(|(c, &start)| &mut c[start..][..len]).collect();
            kernel.run(&plan, &mut views);
            assert!(columns == wanted, "{}, seed {seed}", kernel.name);
        }
    }
}

#[test]
fn the_one_pass_encoder_matches_its_steps_and_takes_no_other_plan_for_its_own() {
    let code = Code::default_for(8, None).unwrap();
    for seed in 0..600 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut steps = code.encoder(code.data_columns(seed as usize, 0)).unwrap().steps.to_vec();
        assert!(Quad::of(&Plan { steps: steps.clone() }).is_some(), "seed {seed}");
        if seed >= 100 {
            let step = &mut steps[rng.usize(..4)];
            step.target = if rng.bool() { step.target } else { rng.usize(..8) };
            step.sources = (step.sources ^ 1 << rng.u32(..8) ^ 1 << rng.u32(..8)) & !(1 << step.target);
        }
        let (len, skip) = (if seed < 8 { STREAM_BYTES_MIN } else { 32 * rng.usize(..9) }, seed as usize % 2);
        let before = random_columns(&mut rng, 8, len);
        let mut wanted = before.clone();
        for step in &steps {
            let picked = || (0..8).filter(|column| step.sources >> column & 1 == 1);
            wanted[step.target] = (0..len).map(|i| picked().fold(0, |x, column| x ^ wanted[column][i])).collect();
        }
        for kernel in Kernel::available() {
            let mut room = vec![0; 8 * len + 128];
            let start = room.as_ptr().align_offset(64) + skip;
            let mut rest = &mut room[start..];
            let mut views = Vec::from_iter((0..8).map(|_| rest.split_off_mut(..len).unwrap()));
            views.iter_mut().zip(&before).for_each(|(view, column)| view.copy_from_slice(column));
            kernel.run(&Plan { steps: steps.clone() }, &mut views);
            assert!(views == wanted, "{}, seed {seed}", kernel.name);
        }
    }
}

#[test]
#[should_panic(expected = "unequal columns")]
fn a_short_source_is_caught_before_it_is_read() {
    super::combine(&mut [0; 64], &[&[0; 63]]);
}

#[test]
#[should_panic(expected = "unequal columns")]
fn a_short_column_is_caught_before_it_is_read() {
    let plan = Plan { steps: vec![Step { target: 0, sources: 2 }] };
    super::run(&plan, &mut [&mut [0; 64], &mut [0; 63]]);
}
