//! The table of segments, and where bytes lie in them. Each module uses only those above it.

mod placement;
mod segment;
mod layout;
mod deletes;
mod table;

pub use deletes::{KEPT_FOR, Release, ShardFile, is_pinned};
pub use layout::{CELL_ROWS_MAX, Piece, Place, Span, StripeLayout, rotations, whole_bands};
pub use placement::Placement;
pub use segment::{KeepOpen, Scheme, Segment};
pub use table::{SegmentTable, Segments, Shortfall};
