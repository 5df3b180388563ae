//! Spots the encoder of the (8,4) code, which the kernels run in one pass.

use crate::code::Plan;

/// Eight different columns. Each target is the XOR of all sources but the one of its own index.
pub struct Quad {
    pub targets: [usize; 4],
    pub sources: [usize; 4],
}

impl Quad {
    pub fn of(plan: &Plan) -> Option<Quad> {
        let steps: &[_; 4] = plan.steps.as_slice().try_into().ok()?;
        // What each step comes to, in columns as they were before the plan.
        let (mut sums, mut written) = ([0u64; 4], 0);
        for (index, step) in steps.iter().enumerate() {
            let earlier = steps[..index].iter().zip(sums).filter(|(other, _)| step.sources >> other.target & 1 == 1);
            sums[index] = earlier.fold(step.sources & !written, |sum, (_, other)| sum ^ other);
            written |= 1u64.checked_shl(step.target.try_into().ok()?)?;
        }
        let read = sums.iter().fold(0, |read, sum| read | sum);
        let left_out = sums.map(|sum| read & !sum);
        let fits = (read.count_ones(), written.count_ones(), read & written) == (4, 4, 0)
            && left_out.iter().all(|column| column.is_power_of_two())
            && left_out.iter().fold(0, |all, column| all | column) == read;
        fits.then(|| Quad {
            targets: steps.each_ref().map(|step| step.target),
            sources: left_out.map(|column| column.trailing_zeros() as usize),
        })
    }
}
