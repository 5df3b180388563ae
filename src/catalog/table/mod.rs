//! The ordered table: memtables on top of redb. Each module uses only those above it.

mod tree;
mod survivors;
mod backend;
mod bookkeeping;
mod memtable;
mod database;
mod layers;
mod delta;
mod changes;

pub use backend::CommittedFile;
pub use changes::{Batch, Frozen, Table, TableView, Totals};
pub use database::{Database, Stored};
pub use delta::Delta;
pub use layers::{Layered, Layers};
pub use memtable::Memtable;
pub use survivors::each_leaf;
pub use tree::{Gaps, Pages};
