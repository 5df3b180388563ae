//! Codes that need only XOR: constructions, analysis and schedules. Nothing here touches a disk.
//!
//! A code is its parity checks. Every property is computed from them, never taken from a
//! construction's formula.
//!
//! Each module uses only those above it.

mod bits;
mod error;
mod poly;
mod field;
mod subspace;
mod linear;
mod schedule;
mod search;
mod construct;
mod matrix;
mod placement;
mod repair;
mod modify;
mod best;
mod families;
mod spec;
mod analysis;
mod volume;
mod choice;
pub mod planner;

pub use analysis::Analysis;
pub use bits::COLUMNS_MAX;
pub use choice::Requirements;
pub use families::FAMILIES;
pub use modify::MODIFICATIONS;
pub use placement::usable_bytes;
pub use schedule::Schedule;
#[cfg(test)]
pub use schedule::Step;
pub use volume::{Checks, Code};
