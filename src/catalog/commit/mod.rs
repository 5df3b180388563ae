//! Making changes durable. Each module uses only those above it.

mod timer;
mod placer;
mod intent;
mod committer;

pub use committer::Committer;
