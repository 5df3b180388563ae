//! Keeping the shard files on each disk in step with the table of segments.

use std::collections::BTreeSet;

use super::segment::{Segment, number_in_name};
use super::state::{Retiring, State};
use super::{Store, mask_of, ones};
use crate::disk::{BLOCK, Drive, Fault, Lane, Pending, names};

/// Files handled by one request, so that each stays well within the disk's deadline.
const FILES_AT_ONCE: usize = 256;
/// Deleting is slow, and commits queue behind it.
const DELETIONS_AT_ONCE: usize = 16;

/// Segments of which a disk has fewer rows than the table says, with the rows that it has.
pub(super) type Shortfall = Vec<(u64, u32)>;

/// An inventory under way.
pub(super) struct Inventory(Vec<Pending<Shortfall>>);

impl Inventory {
    pub fn wait(&self) -> Result<Shortfall, Fault> {
        self.0.iter().try_fold(Vec::new(), |mut all, part| {
            all.extend(part.wait().map_err(Fault::clone)?);
            Ok(all)
        })
    }
}

impl State {
    pub(super) fn record_shortfall(&mut self, slot: usize, shortfall: &Shortfall) -> u64 {
        let mut count = 0;
        for &(number, rows) in shortfall {
            if self
                .segment(number)
                .is_some_and(|segment| segment.column_on(slot).is_some() && segment.rows_on(slot) > rows)
            {
                self.update(number, |segment| segment.set_rows_on(slot, rows));
                count += 1;
            }
        }
        count
    }

    fn wants(&self, slot: usize, number: u64, name: &str) -> bool {
        let held = self.segment(number).and_then(|segment| Some(segment.shard_name(segment.column_on(slot)?)));
        held.as_deref() == Some(name) || self.incoming.contains(&(slot, number))
    }
}

impl Store {
    /// Measures the shards that `drive` should hold. They have no holes, so lengths tell all that
    /// an old clone of a disk lacks.
    pub(super) fn start_inventory(&self, slot: usize, drive: &Drive) -> Inventory {
        let state = self.state();
        let owed = state.segments().filter_map(|segment| {
            let (column, rows) = (segment.column_on(slot)?, segment.rows_on(slot));
            (rows > 0).then_some((segment.id, segment.is_catalog(), column, rows))
        });
        let owed: Vec<_> = owed.collect();
        drop(state);
        let measure = |shards: &[_]| {
            let shards = shards.to_vec();
            drive.submit(Lane::Background, move |_, dir| {
                let (mut shortfall, mut faults) = (Vec::new(), Vec::new());
                for &(id, is_catalog, column, rows) in &shards {
                    let length =
                        match dir.length(&super::segment::shard_name(id, is_catalog, column)).map_err(Fault::from) {
                            Ok(length) => length,
                            Err(fault) => {
                                faults.extend(Some(fault).filter(|fault| !fault.is_missing() && !fault.is_corrupt()));
                                0
                            }
                        };
                    if length / (BLOCK as u64) < u64::from(rows) {
                        shortfall.push((id.number, (length / BLOCK as u64) as u32));
                    }
                }
                // One bad sector costs a few inodes, and must not cost the whole disk.
                match faults.first() {
                    Some(fault) if faults.len() == shards.len() || dir.list(names::TOP).is_err() => Err(fault.clone()),
                    _ => Ok(shortfall),
                }
            })
        };
        Inventory(owed.chunks(FILES_AT_ONCE).map(measure).collect())
    }

    pub fn has_doubts(&self) -> bool {
        let state = self.state();
        ones(state.online()).filter_map(|slot| state.drive(slot)).any(Drive::is_doubted)
    }

    pub fn doubt_disks(&self) {
        let state = self.state();
        ones(state.online()).filter_map(|slot| state.drive(slot)).for_each(Drive::doubt);
    }

    /// Takes stock of each disk whose files are in doubt. Returns whether any had lost some.
    pub fn take_stock(&self) -> bool {
        let state = self.state();
        let drives = ones(state.online()).filter_map(|slot| Some((slot, state.drive(slot)?.clone())));
        let doubted: Vec<_> = drives.filter(|(_, drive)| drive.take_doubt()).collect();
        drop(state);
        let mut any_lost = false;
        let inventories: Vec<_> = doubted.iter().map(|(slot, drive)| self.start_inventory(*slot, drive)).collect();
        for ((slot, drive), inventory) in doubted.iter().zip(inventories) {
            drive.forget_readers(None);
            match inventory.wait() {
                Ok(shortfall) => {
                    let mut state = self.state.write();
                    let count =
                        if state.is_seated(*slot, drive) { state.record_shortfall(*slot, &shortfall) } else { 0 };
                    state.blame(*slot, 0, count);
                    drop(state);
                    if count > 0 {
                        any_lost = true;
                        log::warn!(
                            "{} has lost all or part of {count} shard files",
                            crate::text::escape_path(drive.path())
                        );
                    }
                }
                Err(fault) => drive.fail(fault),
            }
            if !self.is_read_only() {
                self.retire_strays(*slot, drive);
            }
        }
        any_lost
    }

    /// Finds shards that no segment owns: those of a mount that crashed before its commit, and
    /// those freed while the disk was away.
    fn retire_strays(&self, slot: usize, drive: &Drive) {
        let listing = drive.submit(Lane::Background, |_, dir| Ok(dir.list(names::SHARDS)?));
        let Ok(listing) = listing.wait() else { return };
        let mut state = self.state.write();
        let queued: BTreeSet<&str> =
            state.retiring.iter().filter(|shard| shard.slot == slot).map(|shard| shard.name.as_str()).collect();
        let stray = |name: &str| {
            let (segment, name) = (number_in_name(name)?, format!("{}/{name}", names::SHARDS));
            let is_stray = !state.wants(slot, segment, &name) && !queued.contains(name.as_str());
            // The last acknowledged root may still need a shard that was freed since.
            let after = state.next_draft();
            is_stray.then(|| Retiring { slot, segment, name, data_bytes: 0, pin: Default::default(), after })
        };
        let strays: Vec<_> = listing.iter().filter_map(|name| stray(name.to_str()?)).collect();
        state.retiring.extend(strays);
    }

    /// Deletes some of the shards that no root needs. Returns whether there were any.
    pub fn purge(&self) -> bool {
        let state = self.state();
        if self.is_read_only() || state.retiring.is_empty() && state.empty.is_empty() {
            return false;
        }
        drop(state);
        let _one_at_a_time = self.purging.lock();
        let mut state = self.state.write();
        // A segment that no flush ever reached is of no use to any root, and its files may be
        // what keeps a full disk from taking the next one.
        let is_void =
            |number: &u64| state.is_unused(*number) && state.segment(*number).is_some_and(|segment| segment.rows == 0);
        for number in state.empty.iter().copied().filter(is_void).collect::<Vec<_>>() {
            state.drop_segment(number, 0);
        }
        let (acknowledged, mut counts) = (state.acknowledged, [0; super::DISKS_MAX]);
        let is_due = |shard: &mut Retiring| {
            let due =
                shard.after <= acknowledged && shard.pin.strong_count() <= 1 && counts[shard.slot] < DELETIONS_AT_ONCE;
            counts[shard.slot] += usize::from(due);
            due
        };
        let due: Vec<Retiring> = state.retiring.extract_if(.., is_due).collect();
        // Queued under the lock, so that a copy which later makes the same name comes after.
        for shard in due.iter().filter(|shard| !state.wants(shard.slot, shard.segment, &shard.name)) {
            let (Some(drive), name) = (state.drive(shard.slot), shard.name.clone()) else { continue };
            drive.must(move |drive, dir| {
                drive.forget_readers(Some(&name));
                dir.remove(&name).map_err(Fault::from).or_else(|fault| {
                    if fault.is_missing() || fault.is_full() || fault.is_corrupt() { Ok(()) } else { Err(fault) }
                })
            });
        }
        let slots = mask_of(due.iter().map(|shard| shard.slot));
        let measured: Vec<_> = ones(slots).filter_map(|slot| Some(state.drive(slot)?.measure())).collect();
        drop(state);
        measured.iter().for_each(|measured| _ = measured.wait());
        let mut state = self.state.write();
        for shard in &due {
            let bay = &mut state.bays[shard.slot];
            bay.data_bytes = bay.data_bytes.saturating_sub(shard.data_bytes);
        }
        !due.is_empty()
    }

    /// Deletes the shards of empty segments, other than those `needed`, without waiting for a root
    /// that does without them. Does nothing unless they would make room for `bytes` of file data.
    ///
    /// This is for disks so full that no root can be written. A crash before the next one brings back
    /// what these segments held, as unreadable, so they must have held only what was deleted.
    pub fn discard_early(&self, needed: &BTreeSet<u64>, bytes: u64) -> bool {
        let mut state = self.state.write();
        let dead: Vec<u64> =
            state.empty.difference(needed).copied().filter(|&number| state.is_unused(number)).collect();
        // A commit that failed late has taken such segments out of the table already.
        let is_dropped = |shard: &Retiring| {
            shard.data_bytes > 0 && state.segment(shard.segment).is_none() && !needed.contains(&shard.segment)
        };
        let dropped = Vec::from_iter((0..state.retiring.len()).filter(|&index| is_dropped(&state.retiring[index])));
        let dropped_bytes: u64 = dropped.iter().map(|&index| state.retiring[index].data_bytes).sum();
        let gain: u64 = dead.iter().filter_map(|&number| state.segment(number)).map(Segment::payload_bytes).sum();
        if gain + dropped_bytes / state.code.n() as u64 * state.code.k() as u64 <= bytes {
            return false;
        }
        dropped.into_iter().for_each(|index| state.retiring[index].after = 0);
        dead.into_iter().for_each(|number| state.drop_segment(number, 0));
        drop(state);
        while self.purge() {}
        self.measure();
        true
    }

    /// Measures every disk anew. Some filesystems show freed space only after a flush.
    pub fn measure(&self) {
        let state = self.state();
        let drives: Vec<Drive> = ones(state.root.voters()).filter_map(|slot| state.drive(slot).cloned()).collect();
        drop(state);
        let measure = |drive: &Drive| {
            drive.must(|_, dir| Ok(dir.sync(names::SHARDS)?));
            drive.measure()
        };
        drives.iter().map(measure).collect::<Vec<_>>().iter().for_each(|measured| _ = measured.wait());
    }
}
