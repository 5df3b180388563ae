//! XOR of equally long buffers, with the widest vectors that this processor has.

mod kernel;
mod quad;

use crate::code::Plan;
use kernel::Kernel;

/// Runs the steps of `plan` in order.
///
/// # Panics
/// If the columns that it names are missing or differ in length, or a step reads its own target.
pub fn run(plan: &Plan, columns: &mut [&mut [u8]]) {
    Kernel::best().run(plan, columns);
}

/// Sets `target` to the XOR of `sources`, or to zeros if there are none.
///
/// # Panics
/// If the lengths differ.
pub fn combine(target: &mut [u8], sources: &[&[u8]]) {
    Kernel::best().combine(target, sources);
}

/// The instruction set in use.
pub fn kernel_name() -> &'static str {
    Kernel::best().name
}

#[cfg(test)]
mod tests;
