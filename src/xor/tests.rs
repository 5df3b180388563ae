//! Checks each kernel that this processor has against a loop over bytes.

use fastrand::Rng;

use super::kernel::{Kernel, STREAM_BYTES_MIN};
use super::quad;
use crate::code::{Code, Schedule, Step};

fn by_bytes(schedule: &Schedule, block_bytes: usize, columns: &mut [Vec<u8>]) {
    let (w, len) = (schedule.w, columns[0].len());
    let block_bytes = if w == 1 { len } else { block_bytes };
    for at in (0..len).filter(|at| at / block_bytes % w == 0) {
        let place = |slot: usize| (slot / w, at + slot % w * block_bytes);
        let mut slots = Vec::from_iter((0..schedule.first_term()).map(place).map(|(column, at)| columns[column][at]));
        slots.resize(slots.len() + schedule.terms, 0);
        for step in &schedule.steps {
            slots[step.slot] = step.inputs.iter().fold(0, |sum, &input| sum ^ slots[input]);
        }
        (0..schedule.first_term()).for_each(|slot| columns[place(slot).0][place(slot).1] = slots[slot]);
    }
}

/// Only aligned columns are streamed, so about half of them are, or all.
fn check(schedule: &Schedule, block_bytes: usize, len: usize, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let mut before = vec![vec![0; len]; schedule.sources + schedule.targets];
    before.iter_mut().for_each(|column| rng.fill(column));
    let mut wanted = before.clone();
    by_bytes(schedule, block_bytes, &mut wanted);
    for kernel in Kernel::available() {
        let mut rooms = vec![vec![0xa5; len + 192]; before.len()];
        let skip = rng.usize(..64) * (seed as usize % 2);
        let starts = Vec::from_iter(rooms.iter().map(|room| room.as_ptr().align_offset(64) + skip * rng.usize(..2)));
        let mut columns = Vec::from_iter(rooms.iter_mut().zip(&starts).map(|(room, &at)| &mut room[at..][..len]));
        columns.iter_mut().zip(&before).for_each(|(column, bytes)| column.copy_from_slice(bytes));
        let (sources, targets) = columns.split_at_mut(schedule.sources);
        kernel.run(schedule, block_bytes, &Vec::from_iter(sources.iter().map(|source| &**source)), targets);
        assert!(columns == wanted, "{}, seed {seed}", kernel.name);
        let mut margins = rooms.iter().zip(starts).flat_map(|(room, at)| room[..at].iter().chain(&room[at + len..]));
        assert!(margins.all(|&byte| byte == 0xa5), "{}, seed {seed}", kernel.name);
    }
}

#[test]
#[cfg(target_arch = "aarch64")]
fn neon_is_the_kernel_on_arm() {
    assert_eq!(super::kernel_name(), "neon");
}

#[test]
fn every_kernel_matches_bytewise_xor_at_any_length_and_alignment() {
    for seed in 0..600 {
        let mut rng = Rng::with_seed(seed);
        let (w, sources, targets) = ([1, 1, 2, 4, 8][rng.usize(..5)], rng.usize(..8), rng.usize(1..4));
        let mut schedule = Schedule { w, sources, targets, terms: rng.usize(..4), steps: Vec::new() };
        let mut known = Vec::from_iter(0..schedule.first_term());
        for _ in 0..seed % 9 {
            let slot = rng.usize(schedule.first_target()..schedule.first_term() + schedule.terms);
            known.retain(|&other| other != slot);
            let count = rng.usize(..7);
            schedule.steps.push(Step { slot, inputs: rng.choose_multiple(known.iter().copied(), count) });
            known.push(slot);
        }
        let (block_bytes, bands) = match seed {
            ..400 => (seed as usize + 1, rng.usize(..3)),
            400..580 => (rng.usize(1..10_000), rng.usize(1..3)),
            _ => (4096 + rng.usize(..2) * rng.usize(..200), STREAM_BYTES_MIN / 4096 / w),
        };
        check(&schedule, block_bytes, block_bytes * w * bands, seed);
    }
}

#[test]
fn the_one_pass_encoder_matches_its_steps_and_takes_no_other_schedule_for_its_own() {
    let code = Code::parse("bg:n=8,r=3").unwrap();
    for seed in 0..600 {
        let (mut rng, data) = (Rng::with_seed(seed), code.data_columns(seed as usize, 0));
        let mut schedule = Schedule::clone(&code.schedule(!data, data).unwrap());
        assert!(quad::left_out(&schedule).is_some(), "seed {seed}");
        if seed >= 100 {
            let step = &mut schedule.steps[rng.usize(..4)];
            step.slot = if rng.bool() { step.slot } else { rng.usize(4..8) };
            step.inputs[rng.usize(..3)] = rng.usize(..8);
            step.inputs.retain(|&input| input != step.slot);
        }
        check(&schedule, 1, if seed < 8 { STREAM_BYTES_MIN } else { 32 * rng.usize(..9) }, seed);
    }
}

#[test]
#[should_panic(expected = "unequal columns")]
fn a_short_source_is_caught_before_it_is_read() {
    super::run(&Schedule::sum_of(1), 64, &[&[0; 63]], &mut [&mut [0; 64]]);
}

#[test]
#[should_panic(expected = "ends within a band")]
fn part_of_a_band_is_caught_before_it_is_read() {
    let schedule = Schedule { w: 2, sources: 1, targets: 1, terms: 0, steps: vec![Step { slot: 2, inputs: vec![1] }] };
    super::run(&schedule, 64, &[&[0; 64]], &mut [&mut [0; 64]]);
}

#[test]
#[should_panic(expected = "sets a source")]
fn a_source_is_never_written() {
    let schedule = Schedule { steps: vec![Step { slot: 0, inputs: vec![1] }], ..Schedule::sum_of(1) };
    super::run(&schedule, 64, &[&[0; 64]], &mut [&mut [0; 64]]);
}
