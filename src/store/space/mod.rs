//! How much room there is, and where new data goes. Each module uses only those above it.

mod geometry;
mod room;
mod rooms;
mod packing;

pub use geometry::{Geometry, WRITE_BYTES_MAX, reserve};
pub use packing::{Forecast, Loads, Packing};
pub use room::{Floor, capacity_when_new};
pub use rooms::Rooms;
