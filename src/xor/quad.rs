//! Spots the encoder of the (8,4) code, which the kernels run in one pass.

use crate::code::Schedule;

/// If each of four targets is the XOR of all but one of four sources, gives that one for each.
pub fn left_out(schedule: &Schedule) -> Option<[usize; 4]> {
    if (schedule.w, schedule.sources, schedule.targets, schedule.terms) != (1, 4, 4, 0) {
        return None;
    }
    // What each slot comes to, as a set of the slots as they were before.
    let mut sums: [u8; 8] = std::array::from_fn(|slot| 1 << slot);
    for step in &schedule.steps {
        *sums.get_mut(step.slot)? = step.inputs.iter().try_fold(0, |sum, &input| Some(sum ^ sums.get(input)?))?;
    }
    let missing: [u8; 4] = std::array::from_fn(|target| sums[4 + target] ^ 0xf);
    let fits = missing.iter().all(|slot| slot.is_power_of_two())
        && missing.iter().fold(0, |all, slot| all | slot) == 0xf
        && sums[..4] == [1, 2, 4, 8];
    fits.then(|| missing.map(|slot| slot.ilog2() as usize))
}
