//! Writing, reading, repairing and deleting shards. None of it knows about files. Each module uses
//! only those above it.

mod outage;
mod sleep;
mod slow;
mod writer;
mod packed;
mod fetch;
mod ahead;
mod solution;
mod part;
mod gather;
mod suspects;
mod reader;
mod patch;
mod repair;
mod copy;
mod rescan;
mod purge;

pub use copy::{Copied, Copying};
pub use outage::Outage;
pub use packed::PackedWriter;
pub use part::Part;
pub use purge::Purger;
pub use reader::{Losses, Reader, Urge};
pub use repair::{Checked, Halt, Pace, Repairer};
pub use rescan::Rescanner;
pub use sleep::Sleep;
pub use slow::SlowDisks;
pub use writer::{Flush, Stripe, WriteStream, Writer};
