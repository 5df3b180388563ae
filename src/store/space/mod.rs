//! How much room there is, and where new data goes. Each module uses only those above it.

mod room;

mod rooms;

mod packing;

pub mod ballast;

mod allocator;

pub use allocator::{Allocation, Allocator, WriteClass};
pub use ballast::Urgency;
pub use packing::{Forecast, Loads, Packing};
pub use room::{Floor, capacity_when_new, reserve};
pub use rooms::Rooms;
