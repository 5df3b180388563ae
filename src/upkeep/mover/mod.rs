//! Moving live data. Policies choose what to move, and one loop moves it. Each module uses only those above it.

mod moves;
mod idle;
mod skips;
mod clean;
mod compress;

mod whole;
mod defrag;

pub use clean::Cleaner;
pub use compress::AutoCompress;
pub use defrag::{AutoDefrag, Defrag};
pub use idle::IdleMover;
pub use moves::evacuate;
pub use whole::{AutoLayout, Passes, Purpose, mark_broken_files};
