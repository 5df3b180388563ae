//! Codes that need only XOR: constructions, analysis and schedules. Nothing here touches a disk.
//!
//! A code is its parity checks. Every property is computed from them, never taken from a
//! construction's formula.

mod analysis;
mod best;
mod bits;
mod choice;
mod error;
mod families;
mod field;
mod layout;
mod linear;
mod matrix;
mod modify;
pub mod planner;
mod poly;
mod repair;
mod schedule;
mod search;
mod spec;
mod subspace;
mod supports;
mod vector;
mod volume;

pub use analysis::Analysis;
pub use choice::Request;
pub use error::CodeError;
pub use families::FAMILIES;
pub use layout::usable_bytes;
pub use modify::MODIFICATIONS;
pub use schedule::Schedule;
#[cfg(test)]
pub use schedule::Step;
pub use volume::{COLUMNS_MAX, Checks, Code};
