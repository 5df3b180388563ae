//! The control channel: one request to a connection, and its replies, each a line of JSON.
//!
//! The daemon listens on the abstract socket `blrcfs/VOLUME/DEVICE/RANDOM`, which clients find in
//! `/proc/net/unix`. That needs no writable directory, leaves nothing behind after a crash, and
//! never touches the mount. Anyone can bind such a name, so the random part keeps it from being
//! taken first, and each side checks the other's user id.

mod client;
mod server;
mod wire;

pub use client::{Daemon, Report};
pub use server::{Mounted, Server};
pub use wire::{Disk, Reply, Request};
#[cfg(any(test, fuzzing))]
pub use {client::sockets_in, wire::Line};

const PREFIX: &str = "blrcfs/";
