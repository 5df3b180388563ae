//! blrcfs stripes files over disks with binary locally repairable codes.
//!
//! The supported interface is the `blrcfs` command. Each module uses only those listed above it.

mod error;
mod locks;
mod crypto;
mod mountinfo;
mod options;
mod ranges;
mod schedule;
mod status;
mod text;
mod units;

mod rules;
mod code;
mod xor;
mod disk;
#[deny(clippy::disallowed_types)]
mod store;
#[deny(clippy::disallowed_types)]
mod catalog;
#[deny(clippy::disallowed_types)]
mod fs;
#[deny(clippy::disallowed_types)]
mod upkeep;
#[deny(clippy::disallowed_types)]
mod volume;

#[cfg(test)]
mod sim;
mod fuse;
mod daemon;
mod cli;

#[cfg(any(test, fuzzing))]
pub mod fuzz;

/// Runs the `blrcfs` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    cli::run()
}

/// What `benches/` times. It is no part of the supported interface.
#[doc(hidden)]
pub mod bench {
    pub use crate::code::{Code, Schedule};
    pub use crate::xor::{kernel_name, run};
}
