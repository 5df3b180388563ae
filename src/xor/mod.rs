//! XOR of equally long buffers, with the widest vectors that this processor has.

mod kernel;
mod quad;

use crate::code::Schedule;
use kernel::Kernel;

/// Computes the targets from the sources. All are runs of whole bands, of `schedule.w` blocks that each
/// have `block_bytes`. If w is 1 they may have any length.
///
/// # Panics
/// If they are too few or too many, differ in length or end within a band, or if the schedule names a
/// slot that it has not got, sets a source or reads the slot that it sets.
pub fn run(schedule: &Schedule, block_bytes: usize, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
    Kernel::best().run(schedule, block_bytes, sources, targets);
}

/// The instruction set in use.
pub fn kernel_name() -> &'static str {
    Kernel::best().name
}

#[cfg(test)]
mod tests;
