//! Laying each file of a `whole` directory on one disk.

mod survey;
mod assign;
mod pool;
mod pass;
mod automatic;

pub use automatic::{AutoLayout, mark_broken_files};
pub use pass::{Passes, Purpose};
