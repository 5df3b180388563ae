//! Choosing a disk for each file that is to be packed, and the files that must wait for company.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::fs::Ino;
use crate::store::{DiskIndex, DiskSet, Floor, Forecast, Loads, PerDisk, Role, Rooms};

const TRIMS_MAX: usize = 200;
/// Directories are kept together unless splitting them packs this much more, in percent.
const SPLIT_GAIN_PERCENT: u64 = 25;

/// How firmly the files of a directory keep to one disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bond {
    /// The directory is on several already.
    Loose,
    /// They part if little could be packed otherwise.
    Weak,
    /// They part only for lack of room.
    Firm,
}

#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub directory: Ino,
    /// What has to move, and all that the file stores.
    pub bytes: u64,
    pub file_bytes: u64,
    /// Where the rest of the file is, and the rest of its directory.
    pub disk: Option<DiskIndex>,
    pub home: Option<DiskIndex>,
    pub bond: Bond,
    /// It is whole and must stay so, whatever padding that takes.
    pub is_displaced: bool,
}

#[derive(Default)]
pub struct Assignment {
    /// For each candidate.
    pub disks: Vec<Option<DiskIndex>>,
    pub bytes: u64,
    pub padding: u64,
    pub rows: u64,
}

pub struct Chooser<'a> {
    rooms: &'a Rooms,
    candidates: &'a [Candidate],
    /// The bytes of the candidates in each.
    directories: BTreeMap<Ino, u64>,
    padding_percent: u64,
    /// The order in which to start on empty disks.
    disks: Vec<DiskIndex>,
    room: PerDisk<u64>,
    /// In thousandths: the part of all new segments that a disk is in, if the disks fill together.
    shares: PerDisk<u64>,
}

impl<'a> Chooser<'a> {
    /// `packed` gives the whole files that each disk has already, in any unit.
    pub fn new(rooms: &'a Rooms, candidates: &'a [Candidate], packed: &PerDisk<u64>, padding_percent: u64) -> Self {
        let (code, usable) = (rooms.members().code(), rooms.members().with_role(Role::Data) & rooms.responsive());
        let level = (rooms.writable_bytes(Floor::Mover) / code.k() as u64).max(1);
        let (mut room, mut shares) = (PerDisk::default(), PerDisk::default());
        for disk in usable {
            let free = rooms.on(disk).above(Floor::Writer);
            // A disk that is in every segment gets back from the old places as much as the new ones take.
            let is_in_all = usable.len() == code.n();
            room[disk] = if is_in_all { u64::MAX } else { free };
            shares[disk] = if is_in_all { 1000 } else { (free / level.div_ceil(1000)).clamp(1, 1000) };
        }
        let mut disks = Vec::from_iter(usable);
        disks.sort_by_key(|&disk| (packed[disk] * 1000 / shares[disk], Reverse(shares[disk])));
        let mut directories = BTreeMap::new();
        candidates.iter().for_each(|file| *directories.entry(file.directory).or_default() += file.bytes);
        Chooser { rooms, candidates, directories, padding_percent, disks, room, shares }
    }

    /// Splits as few directories as will do, the largest first.
    pub fn choose(&self) -> Assignment {
        let (total, k) = (self.candidates.iter().map(|file| file.bytes).sum::<u64>(), self.rooms.members().code().k());
        let (apart, is_forced) = (self.trimmed(0), self.candidates.iter().any(|file| file.is_displaced));
        let will_do = |it: &Assignment| {
            let is_too_padded = it.padding * 100 > it.bytes * self.padding_percent && apart.padding < it.padding;
            apart.bytes * 100 <= it.bytes * (100 + SPLIT_GAIN_PERCENT) && !(is_forced && is_too_padded)
        };
        let limits = [u64::MAX, total / k as u64, total / self.disks.len().max(1) as u64];
        limits.into_iter().map(|limit| self.trimmed(limit)).find(will_do).unwrap_or(apart)
    }

    /// A change to a large file is worth its padding even if nothing else is packed.
    fn pays_its_way(&self, file: &Candidate) -> bool {
        let code = self.rooms.members().code();
        let taken = (file.bytes + (code.w() * self.rooms.geometry.payload) as u64).saturating_mul(code.k() as u64);
        file.is_displaced || taken - file.bytes <= file.file_bytes / 100 * self.padding_percent
    }

    /// Leaves files out until the rest need little enough padding. A weak bond holds only a directory of up
    /// to `split_above` bytes together.
    fn trimmed(&self, split_above: u64) -> Assignment {
        let mut is_in = vec![true; self.candidates.len()];
        for round in 0..=TRIMS_MAX {
            let (disks, loads) = self.assign(&is_in, split_above);
            let loads =
                Loads::of_bytes(self.disks.iter().map(|&disk| (disk, loads[disk])), self.rooms.geometry.payload);
            let Some(forecast) = self.rooms.forecast(&loads) else { break };
            let chosen = || self.candidates.iter().zip(&disks).filter_map(|(file, disk)| disk.and(Some(file)));
            let (bytes, made_whole) = chosen().fold((0, 0), |sums, it| (sums.0 + it.bytes, sums.1 + it.file_bytes));
            let padding =
                forecast.rows * (self.rooms.members().code().k() * self.rooms.geometry.payload) as u64 - bytes;
            if padding <= made_whole / 100 * self.padding_percent || chosen().all(|file| self.pays_its_way(file)) {
                return Assignment { disks, bytes, padding, rows: forecast.rows };
            }
            match self.surplus(&disks, &forecast).filter(|_| round + 1 < TRIMS_MAX) {
                Some(surplus) => surplus.into_iter().for_each(|index| is_in[index] = false),
                None if chosen().any(|file| file.is_displaced) && round + 1 < TRIMS_MAX => {
                    return Assignment { disks, bytes, padding, rows: forecast.rows };
                }
                None => is_in = self.candidates.iter().map(|file| self.pays_its_way(file)).collect(),
            }
        }
        Assignment { disks: vec![None; self.candidates.len()], ..Assignment::default() }
    }

    /// Files to leave out, from the disk that has the most left when the others run out.
    fn surplus(&self, disks: &[Option<DiskIndex>], forecast: &Forecast) -> Option<Vec<usize>> {
        let optional = |disk| {
            let indexes = (0..disks.len()).rev();
            indexes.filter(move |&index| disks[index] == Some(disk) && !self.pays_its_way(&self.candidates[index]))
        };
        let padded = self.disks.iter().copied().filter(|&disk| forecast.excess[disk] > 0);
        let disk = padded.filter(|&disk| optional(disk).next().is_some()).max_by_key(|&disk| forecast.excess[disk])?;
        let (mut excess, bytes) = (forecast.excess[disk], |index: &usize| self.candidates[*index].bytes);
        let fits = |index: &usize| excess.checked_sub(bytes(index)).inspect(|&left| excess = left).is_some();
        let small = Vec::from_iter(optional(disk).filter(fits));
        if small.is_empty() { optional(disk).min_by_key(bytes).map(|index| vec![index]) } else { Some(small) }
    }

    fn assign(&self, is_in: &[bool], split_above: u64) -> (Vec<Option<DiskIndex>>, PerDisk<u64>) {
        let (files, mut loads) = (self.candidates, PerDisk::<u64>::default());
        let (mut disks, mut groups, mut loose) = (vec![None; files.len()], BTreeMap::<_, Vec<_>>::new(), Vec::new());
        let mut give = |loads: &mut PerDisk<u64>, index: usize, disk: Option<DiskIndex>| {
            disks[index] = disk.filter(|&disk| self.fits(loads, disk, files[index].bytes));
            disks[index].inspect(|&disk| loads[disk] += files[index].bytes);
        };
        for (index, file) in files.iter().enumerate().filter(|(index, _)| is_in[*index]) {
            match file.disk {
                Some(_) => give(&mut loads, index, file.disk),
                None if file.bond == Bond::Loose
                    || file.bond == Bond::Weak && self.directories[&file.directory] > split_above =>
                {
                    loose.push(index)
                }
                None => groups.entry(file.directory).or_default().push(index),
            }
        }
        let sum = |group: &[usize]| group.iter().map(|&index| files[index].bytes).sum::<u64>();
        let mut groups = Vec::from_iter(groups.into_values());
        groups.sort_by_cached_key(|group| (files[group[0]].home.is_none(), Reverse(sum(group))));
        for group in groups {
            let home = files[group[0]].home.filter(|&home| self.fits(&loads, home, sum(&group)));
            match home.or_else(|| self.lightest(&loads, sum(&group))) {
                None => loose.extend(group),
                disk => group.into_iter().for_each(|index| give(&mut loads, index, disk)),
            }
        }
        // Large files go first, which evens the loads out. Small ones follow in runs, so neighbours stay together.
        let even = (loads.values().sum::<u64>() + sum(&loose)) / self.disks.len().max(1) as u64;
        let is_large = |index: usize| files[index].bytes > even / 8;
        loose.sort_by_key(|&index| Reverse(if is_large(index) { files[index].bytes } else { 0 }));
        let (all_shares, mut last) = (self.shares.values().sum::<u64>().max(1), None);
        for index in loose {
            let is_light = |&disk: &DiskIndex| {
                let limit = even * self.disks.len() as u64 / all_shares * self.shares[disk];
                !is_large(index) && loads[disk] < limit && self.fits(&loads, disk, files[index].bytes)
            };
            last = last.filter(is_light).or_else(|| self.lightest(&loads, files[index].bytes));
            give(&mut loads, index, last);
        }
        (disks, loads)
    }

    fn fits(&self, loads: &PerDisk<u64>, disk: DiskIndex, bytes: u64) -> bool {
        loads[disk].saturating_add(bytes) <= self.room[disk]
    }

    /// The best disk for `bytes` more. The first few must be able to hold data side by side.
    fn lightest(&self, loads: &PerDisk<u64>, bytes: u64) -> Option<DiskIndex> {
        let roomy = || self.disks.iter().copied().filter(|&disk| self.fits(loads, disk, bytes));
        let loaded = Vec::from_iter(self.disks.iter().copied().filter(|&disk| loads[disk] > 0));
        let mut preferred = DiskSet::EMPTY;
        if loaded.len() < self.rooms.members().code().k() {
            let order = Vec::from_iter(loaded.into_iter().chain(roomy().filter(|&disk| loads[disk] == 0)));
            preferred = self.rooms.packing_for(&order).map_or(preferred, |packing| packing.data);
        }
        let fresh = roomy().find(|&disk| loads[disk] == 0 && preferred.contains(disk));
        fresh.or_else(|| {
            roomy().min_by_key(|&disk| u128::from(loads[disk] + bytes) * 1000 / u128::from(self.shares[disk]))
        })
    }
}
