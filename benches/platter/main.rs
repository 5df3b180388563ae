//! A hard disk for a loop device to sit on: one file, served over FUSE from memory, whose answers
//! come as late as a drive's would. `scripts/benchmark.sh --suites harddisk` runs on these.
//!
//! ```text
//! touch disk && platter --gib 32 disk &
//! losetup --find --show --direct-io=on disk
//! setfattr -n user.delay -v off disk    # answer at once, until it is `on` again
//! ```
//!
//! Without direct I/O the loop device sends one request at a time, and nothing is reordered.
//! `head` has the mechanics and `drive` the firmware's rules. Neither reads a clock.
//!
//! The model imitates no particular drive, and was not checked against one. It has no zones (every
//! track is as fast as the next), shingling, spin-up, bad sectors, vibration or limit on the bus.
//! Its cache is never lost, so it says nothing about crashes. The arm's whole stroke spans the
//! size given, however small. A discard zeroes its range and takes as long as writing it. The loop
//! driver turns a forced write into a write and a flush, and holds later requests back during a
//! flush, much as SATA does.

mod content;
mod drive;
mod head;
mod server;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use anyhow::Context;
use clap::{Parser, value_parser};

/// Serves a modelled hard disk until it is unmounted.
#[derive(Parser)]
struct Options {
    /// The disk's size. Only what is written takes memory.
    #[arg(long, value_parser = value_parser!(u64).range(1..=1 << 16))]
    gib: u64,
    /// How many times slower than a real disk to be, so that a few cores keep up with many disks.
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u32).range(1..=100))]
    slowdown: u32,
    /// An ordinary file to mount it on.
    file: PathBuf,
}

fn main() -> anyhow::Result<()> {
    let Options { gib, slowdown, file } = Options::parse();
    anyhow::ensure!(file.is_file(), "{} must be an ordinary file", file.display());
    server::serve(&file, gib << 30, slowdown).with_context(|| format!("cannot serve {}", file.display()))
}
