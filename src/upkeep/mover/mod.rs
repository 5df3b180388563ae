//! Moving live data. Policies choose what to move, and `moves.rs` moves it. Each module uses only those above it.

mod moves;
mod skips;
mod whole;
mod defrag;
mod idle;

pub use defrag::Defrag;
pub use idle::IdleMover;
pub use moves::evacuate;
pub use whole::{Passes, mark_broken_files};
