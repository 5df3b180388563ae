//! Binary linear codes: constructions, analysis and repair recipes. Nothing here touches a disk.
//!
//! A code is its parity checks. Every property is computed from them, never taken from a
//! construction's formula.

mod analysis;
mod best;
mod bits;
mod error;
mod families;
mod layout;
mod linear;
mod matrix;
mod modify;
pub mod planner;
mod poly;
mod repair;
mod search;
mod spec;
mod volume;

pub use analysis::Analysis;
pub use error::CodeError;
pub use families::FAMILIES;
pub use layout::{Plan, Step, usable_bytes};
pub use modify::MODIFICATIONS;
pub use volume::{COLUMNS_MAX, Code};
