//! The table as it was at one moment, and the data that it refers to.

use std::ops::Range;

use super::heap::{Heap, Located};
use super::records::{Tables, corrupt};
use super::table::{Layered, Layers, Table, TableView};
use crate::error::{Error, Result};

/// It holds no lock, so it waits for no commit and no writer, and none waits for it.
///
/// It can *expire*, if a commit takes away something that it needs before it has got there. Its
/// reads then fail, and whoever made it starts again with a new one.
pub struct View<'a> {
    pub(super) table: &'a Table,
    pub(super) heap: &'a Heap,
    pub(super) base: TableView<'a>,
}

impl View<'_> {
    pub(super) fn is_expired(&self) -> bool {
        self.base.stored.is_expired()
    }

    /// Finds the data at these addresses, all of which must be referenced.
    pub fn locate(&self, addresses: Range<u64>) -> Result<Located> {
        if addresses.end > self.base.totals.counters.next_address {
            return Err(corrupt());
        }
        self.heap.locate(addresses)?.ok_or_else(|| {
            // Only a commit that began after this view can have freed data that it refers to.
            if self.table.versions().freezes != self.base.versions.freezes {
                self.base.stored.expire();
            }
            Error::Corrupt("a file refers to data that has no place".into())
        })
    }
}

impl Layered for View<'_> {
    fn layers(&self) -> impl Tables {
        Layers { memtables: [&self.base.active, &self.base.frozen], stored: &self.base.stored }
    }
}
