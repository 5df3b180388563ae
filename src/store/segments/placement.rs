//! A code laid on disks.
//!
//! This is where columns become disks. The rest of the engine asks only about disks: whether it can
//! do without these, and which to read to rebuild that one.

use std::sync::Arc;

use crate::code::{Code, Schedule};
use crate::store::ids::{Column, ColumnSet, DiskIndex, DiskSet, Element};

#[derive(Debug, PartialEq)]
pub struct Placement {
    /// `None` for a plain copy on each disk.
    code: Option<Code>,
    by_column: Vec<DiskIndex>,
    disks: DiskSet,
}

impl Placement {
    /// `None` unless there is a different disk for each column.
    pub fn coded(code: &Code, by_column: Vec<DiskIndex>) -> Option<Placement> {
        let disks = DiskSet::from_iter(by_column.iter().copied());
        let is_whole = by_column.len() == code.n() && disks.len() == code.n();
        is_whole.then(|| Placement { code: Some(code.clone()), by_column, disks })
    }

    pub fn mirrored(disks: DiskSet) -> Placement {
        Placement { code: None, by_column: disks.iter().collect(), disks }
    }

    /// The same, with the shard of `from` on `to`.
    pub(super) fn moved(&self, from: DiskIndex, to: DiskIndex) -> Placement {
        let by_column = self.by_column.iter().map(|&disk| if disk == from { to } else { disk }).collect();
        Placement { code: self.code.clone(), by_column, disks: self.disks.without(from).with(to) }
    }

    pub fn code(&self) -> Option<&Code> {
        self.code.as_ref()
    }

    pub fn n(&self) -> usize {
        self.by_column.len()
    }

    pub fn k(&self) -> usize {
        self.code().map_or(1, Code::k)
    }

    /// The rows of a band. Stripes, and what a disk has of a shard, are whole bands.
    pub fn w(&self) -> usize {
        self.code().map_or(1, Code::w)
    }

    pub fn disks(&self) -> DiskSet {
        self.disks
    }

    pub fn columns(&self) -> impl Iterator<Item = (Column, DiskIndex)> {
        ColumnSet::ALL.iter().zip(self.by_column.iter().copied())
    }

    pub fn disk_of(&self, column: Column) -> DiskIndex {
        self.by_column[column.get()]
    }

    pub fn column_on(&self, disk: DiskIndex) -> Option<Column> {
        self.columns().find(|&(_, other)| other == disk).map(|(column, _)| column)
    }

    pub fn columns_on(&self, disks: DiskSet) -> ColumnSet {
        self.columns().filter(|&(_, disk)| disks.contains(disk)).map(|(column, _)| column).collect()
    }

    pub fn disks_of(&self, columns: ColumnSet) -> DiskSet {
        self.columns().filter(|&(column, _)| columns.contains(column)).map(|(_, disk)| disk).collect()
    }

    /// Further losses that it is certain to survive without these disks, if it survives that.
    pub fn margin(&self, lost: DiskSet) -> Option<usize> {
        match self.code() {
            Some(code) => code.margin(self.columns_on(lost).bits()),
            None => (self.disks - lost).len().checked_sub(1),
        }
    }

    pub fn survives(&self, lost: DiskSet) -> bool {
        self.margin(lost).is_some()
    }

    /// The fewest disks within `usable` whose shards determine that of `disk`, which is itself the best
    /// answer. Of equally few, those with the fewest in `costly`.
    pub fn repair_set(&self, disk: DiskIndex, usable: DiskSet, costly: DiskSet) -> Option<DiskSet> {
        let usable = usable & self.disks;
        match self.code() {
            _ if usable.contains(disk) => Some(DiskSet::of(disk)),
            Some(code) => {
                let [usable, costly] = [usable, costly].map(|disks| self.columns_on(disks).bits());
                let columns = code.repair_set(self.column_on(disk)?.get(), usable, costly)?;
                Some(self.disks_of(ColumnSet::from_bits(columns)))
            }
            None => (usable - costly).iter().chain(usable).next().map(DiskSet::of),
        }
    }

    /// Makes the shard of `disk` from those of other disks, which it takes [`Placement::in_order`].
    ///
    /// # Panics
    /// Unless they are a repair set.
    pub fn schedule(&self, disk: DiskIndex, sources: DiskSet) -> Arc<Schedule> {
        let [target, sources] = [DiskSet::of(disk), sources].map(|disks| self.columns_on(disks).bits());
        match self.code() {
            Some(code) => code.schedule(target, sources).expect("a repair set determines its disk"),
            None => Schedule::sum_of(1).into(),
        }
    }

    /// The disks, by column.
    pub fn in_order(&self, disks: DiskSet) -> impl Iterator<Item = DiskIndex> {
        self.by_column.iter().copied().filter(move |&disk| disks.contains(disk))
    }

    /// For each row of a band, the disks whose blocks XOR to that of `disk` in `row` of the band. They are
    /// among those that are `sound` in that row.
    pub fn repair_block(&self, disk: DiskIndex, row: usize, sound: &[DiskSet]) -> Option<Vec<DiskSet>> {
        let sound = Vec::from_iter(sound.iter().map(|&disks| self.columns_on(disks).bits()));
        let blocks = self.code()?.repair_block(self.column_on(disk)?.get(), row, &sound)?;
        Some(blocks.into_iter().map(|columns| self.disks_of(ColumnSet::from_bits(columns))).collect())
    }

    /// A small set of disks that it cannot survive losing. Any disks that decode include one.
    pub fn fatal_set(&self) -> DiskSet {
        self.code().map_or(self.disks, |code| self.disks_of(ColumnSet::from_bits(code.lightest_codeword())))
    }
}
