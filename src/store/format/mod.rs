//! The bytes on the disks, as `docs/format.md` gives them. Nothing here knows of a live volume.

pub mod block;
pub mod history;
pub mod journal;
pub mod manifest;
pub mod ring;
pub mod root;
pub mod shard;
