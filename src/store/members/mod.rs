//! The disks of the volume: which they are, which are here, and whose word counts. Each module uses
//! only those above it.

mod reserve;
pub mod device;
pub mod examine;
pub mod fork;
pub mod election;
pub mod unlock;
mod quorum;
mod columns;
mod slot;
mod membership;
pub mod write_off;
mod notices;

pub use device::Device;
pub use membership::{Members, Membership};
pub use notices::Notices;
pub use reserve::Stock;
pub use slot::StandIns;
