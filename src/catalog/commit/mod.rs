//! Making changes durable. Each module uses only those above it.

mod idle;
mod timer;
mod placer;
mod committer;

pub use committer::Committer;
