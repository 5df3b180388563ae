//! Making changes durable. Each module uses only those above it.

mod timer;
mod hold;
mod placer;
mod drain;
mod intent;
mod holder;
mod committer;
mod ssds;

pub use committer::Committer;
pub use hold::Suspension;
