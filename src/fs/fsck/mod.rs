//! What the filesystem does after a salvage of the catalog, or a recovery.

mod snapshots;
mod rules;

mod check;

pub use check::FSCK;
