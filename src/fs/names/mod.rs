//! Directories and the names in them.

mod numbers;
mod changes;
mod lookup;

pub(super) use changes::create;
pub use changes::{Names, NewFile, Rename};
