//! The append-only coded log: segments, stripes, placement and commits.
//!
//! - A block is written once. Repair may write it again, whole and with the same bytes.
//! - No mount appends to another's segment, and a segment's id holds its mount's random id, so a
//!   block that passes its checksum is right, whichever disk it came from and however old.
//! - A disk gets a root only with a manifest that says what it lacks.
//! - A shard is deleted only after a root that no longer needs it is durable.
//!
//! Each piece of state has one owner, and [`Store`] wires the owners together. Those that touch a disk
//! reach the records through one shared `Context`. Each module uses only those above it.
//! Locks that nest do so from the members, to the page map, to the segments.

mod ids;
mod format;
mod jobs;
mod segments;
mod members;
mod space;
mod context;
mod allocator;
mod io;
mod commit;
mod monitor;
mod wiring;
mod state;
mod maintenance;
pub mod admin;

pub use commit::{Appended, Appending, Condition, PageChanges, Rollback, STAGED_PAGES};
pub use format::block::PAYLOAD;
pub use format::code::CodeRecord;
pub use format::features::Features;
pub use format::journal::Record as JournalRecord;
#[cfg(test)]
pub use format::manifest::ManifestRecord;
pub use format::manifest::PAGE;
pub use format::recovery::Issued;
#[cfg(any(test, fuzzing))]
pub use format::ring::RingEntry;
pub use format::root::Role;
#[cfg(test)]
pub use format::root::Root;
pub use ids::{DiskIndex, DiskSet, Element, MembershipEpoch, PerDisk, SegmentNumber};
pub use io::{Checked, Copied, Copying, Flush, Halt, Pace, PackedWriter, Part, Stripe, Urge, WriteStream};
pub use members::Membership;
pub use segments::{Place, Release, Segment, Segments, Span};
pub use space::{Floor, Forecast, Loads, Packing, Rooms, WRITE_BYTES_MAX, capacity_when_new, reserve};
pub use wiring::Store;
