//! Which disks hold the data of the next packed segment, and how long it is.
//!
//! Each disk has a *load*: the rows of data that must lie on it and on no other. A segment takes data from k
//! disks that determine the rest, and a disk that runs out is padded. Always serving the heaviest loads
//! first makes them end together, provided that none is more than a k-th of the sum. So files on all n
//! disks can be packed with almost no padding, although only k are served at a time.

use std::cmp::Reverse;

use super::rooms::Rooms;
use crate::code::Code;
use crate::store::ids::{DiskIndex, DiskSet, PerDisk};
use crate::store::segments::Placement;

/// A forecast serves at most this part of the heaviest load before it chooses again.
const STEP_SHARE: u64 = 8;

/// The disks of a packed segment, and those of them that hold plain data.
pub struct Packing {
    pub placement: Placement,
    pub data: DiskSet,
}

/// In rows.
#[derive(Clone, Default)]
pub struct Loads(Vec<(DiskIndex, u64)>);

#[derive(Default)]
pub struct Forecast {
    /// Of all the segments together.
    pub rows: u64,
    /// The bytes that are left on each disk when padding begins.
    pub excess: PerDisk<u64>,
}

impl Loads {
    pub fn of_bytes(bytes: impl IntoIterator<Item = (DiskIndex, u64)>, payload: usize) -> Loads {
        Loads(bytes.into_iter().map(|(disk, bytes)| (disk, bytes.div_ceil(payload as u64))).collect()).in_order()
    }

    fn in_order(mut self) -> Loads {
        self.0.retain(|&(_, rows)| rows > 0);
        self.0.sort_by_key(|&(disk, rows)| (Reverse(rows), disk));
        self
    }

    /// The heaviest first.
    pub fn disks(&self) -> Vec<DiskIndex> {
        self.0.iter().map(|&(disk, _)| disk).collect()
    }

    fn on(&self, disks: DiskSet) -> impl Iterator<Item = u64> {
        self.0.iter().filter(move |(disk, _)| disks.contains(*disk)).map(|&(_, rows)| rows)
    }

    fn after(&self, disks: DiskSet, served: u64) -> Loads {
        let left =
            |&(disk, rows): &(DiskIndex, u64)| (disk, rows.saturating_sub(served * u64::from(disks.contains(disk))));
        Loads(self.0.iter().map(left).collect()).in_order()
    }
}

impl Rooms {
    /// Puts data on as many of these disks as the code allows, the earlier ones first. `None` unless a new
    /// segment would get all its shards.
    pub fn packing_for(&self, wanted: &[DiskIndex]) -> Option<Packing> {
        let (code, set) = (self.members().code(), DiskSet::from_iter(wanted.iter().copied()));
        let mut best: Option<Packing> = None;
        // With more disks than columns, each that is sure of a place takes it from one with more room.
        for sure in (code.k()..=code.n()).take_while(|_| self.is_full_width()) {
            let placement = self.placement_with(wanted.iter().copied().take(sure).collect())?;
            let mut parity = DiskSet::EMPTY;
            for disk in (placement.disks() - set).iter().chain(wanted.iter().rev().copied()) {
                let more = (parity | DiskSet::of(disk)) & placement.disks();
                if more.len() <= code.n() - code.k() && code.decodes(placement.columns_on(more).bits()) {
                    parity = more;
                }
            }
            let (data, is_all) = (placement.disks() - parity, set.is_subset(placement.disks()));
            if best.as_ref().is_none_or(|best| (best.data & set).len() < (data & set).len()) {
                best = Some(Packing { placement, data });
            }
            if is_all || data.is_subset(set) {
                break;
            }
        }
        best
    }

    /// Plain copies, for data that is to lie on this disk and has no company. They take a few disks that the code cannot
    /// lose together, so they survive whatever it does.
    pub fn copies_on(&self, disk: DiskIndex) -> Option<Packing> {
        let data = DiskSet::of(disk);
        let coded = self.placement_with(data).filter(|it| self.is_full_width() && it.disks().contains(disk))?;
        let mut fullest_first = Vec::from_iter(coded.disks() - data);
        fullest_first.sort_by_key(|&other| self.on(other).headroom());
        let spare = |disks: DiskSet, other: &DiskIndex| {
            if coded.survives(disks.without(*other)) { disks } else { disks.without(*other) }
        };
        let choices = [coded.disks(), coded.fatal_set() | data].map(|disks| fullest_first.iter().fold(disks, spare));
        let disks = choices.into_iter().min_by_key(|disks| disks.len())?;
        Some(Packing { placement: Placement::coded(&Code::mirror(disks.len()), disks.iter().collect())?, data })
    }

    /// The same for the heaviest load, with its rows.
    pub fn next_copies(&self, loads: &Loads) -> Option<(Packing, u32)> {
        let (disk, rows) = *loads.0.first()?;
        let packing = self.copies_on(disk)?;
        let rows = rows.min(self.shard_rows(packing.placement.disks()).into());
        Some((packing, rows as u32))
    }

    /// The next step of a forecast.
    fn short_step(&self, loads: &Loads) -> Option<(Packing, u64)> {
        let packing = self.packing_for(&loads.disks())?;
        let rows = loads.on(packing.data).min()?.min(loads.on(packing.data).max()?.div_ceil(STEP_SHARE));
        Some((packing, rows.next_multiple_of(self.members().code().w() as u64)))
    }

    /// `None` if some of the loads cannot be packed.
    pub fn forecast(&self, loads: &Loads) -> Option<Forecast> {
        let (mut loads, mut forecast, mut is_padded) = (loads.clone(), Forecast::default(), false);
        while !loads.0.is_empty() {
            let (Packing { data, .. }, rows) = self.short_step(&loads)?;
            if loads.on(data).count() < data.len() && !std::mem::replace(&mut is_padded, true) {
                loads.0.iter().for_each(|&(disk, rows)| forecast.excess[disk] = rows * self.geometry.payload as u64);
            }
            (loads, forecast.rows) = (loads.after(data, rows), forecast.rows + rows);
        }
        Some(forecast)
    }

    /// The longest next segment after which the loads still fit in `rows_left` in all.
    pub fn next_packing(&self, loads: &Loads, rows_left: u64) -> Option<(Packing, u32)> {
        let ((packing, short), w) = (self.short_step(loads)?, self.members().code().w() as u64);
        let shard = u64::from(self.shard_rows(packing.placement.disks())) / w * w;
        let (heaviest, lightest) = (loads.on(packing.data).max()?, loads.on(packing.data).min()?);
        let lengths = [heaviest, lightest, lightest / 2, lightest / 4].map(|rows| rows.next_multiple_of(w).min(shard));
        let fits = |&rows: &u64| {
            self.forecast(&loads.after(packing.data, rows)).is_some_and(|rest| rows + rest.rows <= rows_left)
        };
        let rows = lengths.into_iter().take_while(|&rows| rows > short).find(fits).unwrap_or(short.min(shard));
        Some((packing, rows as u32))
    }
}
