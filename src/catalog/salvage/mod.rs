//! Carrying on after a page of the catalog is lost on every disk.
//!
//! redb can neither read nor write round such a page. So the records that survive are copied to a
//! new table, the filesystem repairs what the missing ones have broken, and the heap is counted
//! again. One commit makes all of that durable. Nobody sees the new table before it is repaired,
//! since a missing extent would read as zeros.
//!
//! A disk that is away may still have the page. Changes that would need it are then refused, and a
//! commit that needs it all the same waits for the disk.

mod damaged;
mod recount;
mod salvager;

pub use salvager::{Fsck, FsckReport, Salvager};
