//! What the filesystem does after a salvage of the catalog, or a recovery.

mod snapshots;
mod check;

pub use check::FSCK;
