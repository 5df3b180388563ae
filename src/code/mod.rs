//! Binary linear codes: constructions, analysis and repair recipes. Nothing here knows of disks.
//!
//! A code is its parity checks. Every property is computed from them, never taken from a
//! construction's formula.

mod best;
mod bits;
mod error;
mod families;
mod layout;
mod linear;
mod repair;
mod search;
mod spec;
mod volume;

pub use error::CodeError;
pub use layout::{Plan, Step, usable_bytes};
pub use volume::{COLUMNS_MAX, Code};
