//! Noticing disks that go and come, and how safe that leaves the data.

mod discovery;
mod health;
mod probe;

pub use discovery::{Discovery, WatchList};
pub use health::{Health, HealthCache};
pub use probe::Prober;
