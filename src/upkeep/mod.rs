//! Work that nobody waits for: rebuilding, draining, recoding, rebalancing, scrubbing, cleaning,
//! compressing, defragmenting, packing whole files.
//!
//! No job keeps a list of its own on disk. What is left to do follows from the members and the
//! segments, so a job resumes after a crash by looking again. Jobs take turns on one thread, the
//! most urgent first, and one that has to wait lets the next go ahead.
//!
//! Each module uses only those above it.

mod registry;
mod defrag_queue;
mod context;
mod job;
mod mover;
mod repair;
mod reshape;
mod encrypt;
mod rebuild;
mod scrub;
mod runner;
mod commands;

pub use runner::Upkeep;
