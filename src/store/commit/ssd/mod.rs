//! The log on the SSDs. Each module uses only those above it.

mod ring;
mod bases;
mod replay;
mod log;

pub use log::{Appended, SsdLog};
