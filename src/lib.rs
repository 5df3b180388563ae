//! blrcfs stripes files over disks with binary locally repairable codes.
//!
//! The supported interface is the `blrcfs` command. Each module uses only those listed above it.
#![allow(dead_code, unused_imports)]

mod error;
mod options;
mod status;
mod text;
mod units;

mod code;

mod xor;

#[rustfmt::skip]
mod disk;

#[rustfmt::skip]
mod store;

#[rustfmt::skip]
mod catalog;

mod fs;

#[rustfmt::skip]
mod upkeep;

#[rustfmt::skip]
mod volume;

#[cfg(test)]
mod sim;

mod fuse;

mod daemon;

mod cli;

/// Runs the `blrcfs` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    cli::run()
}

/// What `benches/` times. It is no part of the supported interface.
#[doc(hidden)]
pub mod bench {
    pub use crate::code::Code;
    pub use crate::xor::{combine, kernel_name, run};
}
