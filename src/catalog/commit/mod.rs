//! Making changes durable. Each module uses only those above it.

mod lull;

mod placer;

mod committer;

pub use committer::Committer;
