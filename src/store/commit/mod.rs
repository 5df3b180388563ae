//! Making the catalog's pages and the store's own state durable. Each module uses only those above it.

mod cache;
mod parity;
mod pages;
mod compact;
mod segment_list;
mod manifest;
mod journal;
mod ssd;
mod roots;
mod lineage;
mod checkpoint;

pub use cache::CatalogCache;
pub use checkpoint::Checkpointer;
pub use journal::{Appending, Journal, Replay};
pub use lineage::{Condition, Lineage, Rollback};
pub use manifest::previous_record;
pub use pages::{PageChanges, PageMap, STAGED_PAGES};
pub use ssd::{Appended, SsdLog};
