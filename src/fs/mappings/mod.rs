//! Files that may be mapped for writing, and the free space that their stores will need.

mod ranges;
mod direct;
mod pledges;

pub use pledges::{Caching, Mappings, PageCache, Shortfall, Stores, block_bytes};
