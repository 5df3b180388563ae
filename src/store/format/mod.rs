//! The bytes on the disks, as `docs/format.md` gives them. Nothing here knows of a live volume. Each
//! module uses only those above it.

pub mod block;
pub mod shard;
pub mod batch;
pub mod history;
pub mod code;
pub mod features;
pub mod manifest;
pub mod encryption;
pub mod recovery;
pub mod root;
pub mod ring;
pub mod journal;
pub mod base;
