//! Changing the members and the code. A change is made in memory at one stroke, and is durable
//! with the next commit, which the caller makes before starting another.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::admit::{Watch, unwatch, watch};
use super::examine::{self, Found, examine_given};
use super::ring::Seat;
use super::root::{CodeRecord, Member, PREDECESSORS_MAX, Role, shorten};
use super::state::State;
use super::{DISKS_MAX, Segment, Store, has, mask_of, ones};
use crate::code::Code;
use crate::disk::label::{DiskId, Label};
use crate::disk::{Drive, Lane};
use crate::error::{Result, refuse};
use crate::text::{escape_path, unescape_path};
use crate::units::format_bytes;

/// Below this, a disk's own files and reserve leave no room for data.
const DISK_BYTES_MIN: u64 = 4 << 20;

/// How a user names a member.
#[derive(Clone, Debug)]
pub enum DiskName {
    Index(usize),
    Path(PathBuf),
}

impl Member {
    pub(super) fn was_last_at(&self, path: &Path) -> bool {
        self.path == shorten(&escape_path(path))
    }

    /// Whether this is provably the directory that it was last seen in.
    pub(super) fn was_last_in(&self, drive: &Drive) -> bool {
        self.identity.proves_same(&drive.site().identity, self.was_last_at(drive.path()))
    }

    fn new(seat: &Seat, role: Role) -> Member {
        Member {
            disk: seat.label.disk,
            role,
            column: 0,
            path: String::new(),
            identity: seat.drive.site().identity,
            size: seat.drive.room().free,
            blank: role != Role::Spare,
            predecessors: Vec::new(),
            checksum_errors: 0,
            io_errors: 0,
            recent_errors: 0,
            erred: false,
        }
    }
}

impl State {
    /// Records that the disk has none of its shards.
    pub(super) fn mark_blank(&mut self, slot: usize) {
        self.update_where(|segment| segment.column_on(slot).is_some(), |segment| segment.set_rows_on(slot, 0));
        self.root.members.entry(slot).and_modify(|member| member.blank = member.role != Role::Spare);
    }

    /// Puts the catalog on today's voters, and gives the `fresh` ones a usual column.
    fn regroup(&mut self, fresh: u64) {
        let disks = self.catalog_disks();
        self.update_where(Segment::is_catalog, |segment| {
            segment.disks = disks.clone();
            segment.behind.retain(|(slot, _)| disks.contains(slot));
        });
        let mut columns: Vec<Vec<usize>> = vec![Vec::new(); self.code.n()];
        let (kept, homeless): (Vec<usize>, Vec<usize>) = ones(self.slots_with(Role::Data))
            .partition(|slot| !has(fresh, *slot) && self.root.members[slot].column < columns.len());
        kept.into_iter().for_each(|slot| columns[self.root.members[&slot].column].push(slot));
        for slot in homeless {
            let size = |slots: &&mut Vec<usize>| {
                (!slots.is_empty(), slots.iter().map(|slot| u128::from(self.root.members[slot].size)).sum::<u128>())
            };
            columns.iter_mut().min_by_key(size).into_iter().for_each(|slots| slots.push(slot));
        }
        while let Some(bare) = columns.iter().position(Vec::is_empty)
            && let Some(slot) = columns.iter_mut().find(|slots| slots.len() > 1).and_then(Vec::pop)
        {
            columns[bare].push(slot);
        }
        for (column, slot) in columns
            .into_iter()
            .enumerate()
            .flat_map(|(column, slots)| slots.into_iter().map(move |slot| (column, slot)))
        {
            self.root.members.entry(slot).and_modify(|member| member.column = column);
        }
        self.generation += 1;
        self.root_changed = true;
    }

    /// Whether everything that can be read now could be without this disk.
    fn can_spare(&self, slot: usize) -> bool {
        let online = self.online();
        let reads = |segment: &Segment, slots: u64| segment.margin(segment.lost(slots)).is_some();
        self.segments()
            .filter(|segment| segment.matters())
            .all(|segment| reads(segment, online & !(1 << slot)) || !reads(segment, online))
    }

    /// Gives the bay to another disk, which then lacks everything.
    fn hand_over(&mut self, slot: usize, seat: Seat) {
        let Some(old) = self.root.members.get(&slot).cloned() else { return };
        let predecessors = [old.disk].into_iter().chain(old.predecessors).take(PREDECESSORS_MAX).collect();
        let member = Member { column: old.column, predecessors, ..Member::new(&seat, old.role) };
        self.root.members.insert(slot, member);
        let leaving = self.seat(slot).cloned();
        self.bays[slot].donor = leaving.as_ref().map(|seat| seat.drive.clone()).or(self.bays[slot].donor.take());
        self.departing.extend(leaving);
        self.attach(slot, seat);
        self.mark_blank(slot);
    }

    /// The disks that a mount after a crash could need, with their paths where those are known: the
    /// members, and the disks that members still being filled have replaced.
    pub fn roster(&self) -> BTreeMap<DiskId, Option<PathBuf>> {
        let mut roster = BTreeMap::new();
        for member in self.last_root.iter().flat_map(|root| root.members.values()).chain(self.root.members.values()) {
            roster.insert(member.disk, Some(unescape_path(&member.path)));
            member.predecessors.iter().for_each(|disk| _ = roster.entry(*disk).or_default());
        }
        for (&slot, member) in &self.root.members {
            let drives =
                [(Some(&member.disk), self.drive(slot)), (member.predecessors.first(), self.bays[slot].donor.as_ref())];
            roster.extend(drives.into_iter().filter_map(|(disk, drive)| Some((*disk?, Some(drive?.path().into())))));
        }
        roster
    }

    pub fn name(&self, slot: usize) -> String {
        format!("disk {slot} ({})", self.root.members.get(&slot).map_or("", |member| &member.path))
    }
}

impl Store {
    pub fn find_member(&self, name: &DiskName) -> Result<usize> {
        let members = self.state().root.members.clone();
        let (shown, found) = match name {
            DiskName::Index(slot) => (slot.to_string(), members.contains_key(slot).then_some(*slot)),
            DiskName::Path(path) => {
                let shown = shorten(&escape_path(&path.components().collect::<PathBuf>()));
                let online = self.state().online();
                // A new disk may be mounted where one that is gone used to be.
                let named = members.iter().filter(|(_, member)| Path::new(&member.path) == Path::new(&shown));
                let named = named.map(|(slot, _)| *slot).min_by_key(|&slot| !has(online, slot));
                (shown, named.or_else(|| self.member_at(path)))
            }
        };
        match found {
            Some(slot) => Ok(slot),
            None => refuse!("{shown} is not a disk of this volume; `blrcfs status` lists their indexes and paths"),
        }
    }

    /// The member that another spelling of a path leads to.
    fn member_at(&self, path: &Path) -> Option<usize> {
        let drive = Drive::new(&self.host, path, &self.options);
        let opened = drive.submit(Lane::Background, |_, _| Ok(())).wait().is_ok();
        drive.release();
        let state = self.state();
        let is_it = |slot: usize, member: &Member| {
            state.drive(slot).map_or(member.was_last_in(&drive), |seated| examine::is_same_directory(seated, &drive))
                || member.was_last_at(&drive.site().real_path)
        };
        state.root.members.iter().find(|(slot, member)| opened && is_it(**slot, member)).map(|(slot, _)| *slot)
    }

    /// Checks, locks and labels new disks. If any is refused, none is touched.
    fn claim(&self, found: Vec<Found>, bytes_needed: u64) -> Result<Vec<Seat>> {
        let state = self.state();
        let in_use: Vec<Drive> = ones(state.online()).filter_map(|slot| state.drive(slot).cloned()).collect();
        let (volume, epoch) = (state.last_root.as_ref().map(|root| root.volume), state.root.history.epoch);
        let member = |one: &Found| Some((one.name(), state.root.slot_of(one.label()?.0.disk)?));
        if let Some((name, slot)) = found.iter().find_map(member) {
            refuse!("{name} already holds disk {slot} of this volume; use an empty directory");
        }
        drop(state);
        for one in &found {
            one.check_vacant(volume)?;
            in_use.iter().try_for_each(|drive| examine::check_apart(drive, &one.drive))?;
            examine::lock(&*self.host, &one.drive)?;
            let _ = one.drive.measure().wait();
            let (free, needed) = (one.drive.room().free, bytes_needed.max(DISK_BYTES_MIN));
            if one.drive.is_alive() && free < needed {
                refuse!(
                    "{} has {} free and needs {}; use a larger disk",
                    one.name(),
                    format_bytes(free),
                    format_bytes(needed)
                );
            }
        }
        // Another process may have taken one between the first look and the lock.
        let found = examine::examine(found.into_iter().map(|one| one.drive));
        found.iter().try_for_each(|one| one.check_vacant(volume))?;
        let seat = |one: &Found| {
            let label = Label::new(self.volume, DiskId(self.host.random()));
            Seat::new(one.drive.clone(), label, self.state().first_entry(&label))
        };
        let seats: Vec<Seat> = found.iter().map(seat).collect();
        let furnished: Vec<_> = seats.iter().map(|seat| (seat.furnish(epoch), seat.drive.measure())).collect();
        let faults: Vec<_> =
            furnished.iter().map(|(furnished, measured)| furnished.wait().and(measured.wait()).err()).collect();
        if let Some((one, fault)) = found.iter().zip(faults).find_map(|(one, fault)| Some((one, fault?))) {
            self.erase_seats(&seats);
            refuse!("{} cannot be written: {fault}; check the disk and the directory's permissions", one.name());
        }
        Ok(seats)
    }

    pub(super) fn erase_seats(&self, seats: &[Seat]) {
        for seat in seats {
            // A drive that failed has let go, but its directory may still take deletions.
            let again = Drive::new(&self.host, seat.drive.path(), &self.options);
            let opened = !seat.drive.is_alive()
                && seat.drive.is_drained()
                && again.submit(Lane::Write, |_, _| Ok(())).wait().is_ok();
            let drive = if opened && examine::is_same_directory(&again, &seat.drive) { &again } else { &seat.drive };
            let _ = Seat::new(drive.clone(), seat.label, seat.entry()).erase().wait();
            drive.release();
        }
    }

    pub fn add_disks(&self, dirs: &[PathBuf], role: Role) -> Result<()> {
        let mut watches = self.paths.lock();
        let taken = mask_of(self.state().root.members.keys().copied());
        if dirs.len() > taken.count_zeros() as usize {
            refuse!(
                "a volume has at most {DISKS_MAX} disks, spares included, and this would make {}; use fewer",
                dirs.len() + taken.count_ones() as usize
            );
        }
        let seats = self.claim(examine_given(&self.host, dirs, &self.options)?, 0)?;
        watch(&mut watches, dirs);
        let mut state = self.state.write();
        let slots = mask_of(ones(!taken).take(seats.len()));
        for (slot, seat) in ones(slots).zip(seats) {
            state.root.members.insert(slot, Member::new(&seat, role));
            state.attach(slot, seat);
        }
        state.root.agenda.rebalance |= role == Role::Data && taken != 0;
        state.regroup(slots);
        ones(slots).for_each(|slot| state.mark_blank(slot));
        Ok(())
    }

    /// Puts the disk at `new` in the member's place. If that is the member itself, found again or
    /// wiped, it is simply taken in.
    pub fn replace_disk(&self, slot: usize, new: &Path) -> Result<()> {
        let mut watches = self.paths.lock();
        let drive = self.state().drive(slot).cloned();
        drive.inspect(|drive| _ = drive.probe(true).wait());
        let dirs = [new.to_path_buf()];
        let found = examine_given(&self.host, &dirs, &self.options)?;
        let state = self.state();
        let (old, name) = (state.root.members[&slot].clone(), state.name(slot));
        if found[0].label().is_some_and(|(label, _)| label.disk == old.disk) {
            let is_it = |state: &State| {
                state.drive(slot).is_some_and(|drive| examine::is_same_directory(drive, &found[0].drive))
            };
            let was_away = state.drive(slot).is_none();
            drop(state);
            if was_away {
                watch(&mut watches, &dirs);
                watches.iter_mut().for_each(Watch::forget);
                self.greet_all(&mut watches);
            }
            if is_it(&self.state()) {
                return Ok(());
            }
            refuse!(
                "{} still holds {name}; mount the new disk there, or give another empty directory",
                found[0].name()
            );
        }
        if !state.can_spare(slot) {
            refuse!(
                "some data cannot be rebuilt without {name}; first reconnect or replace the disks that are away, and let them catch up"
            );
        }
        let needed =
            if old.role == Role::Spare { 0 } else { state.data_bytes(slot) + state.catalog_bytes + DISK_BYTES_MIN };
        drop(state);
        let seat = self.claim(found, needed)?.remove(0);
        watch(&mut watches, &dirs);
        let mut state = self.state.write();
        state.notices.retain(|path, _| shorten(&escape_path(path)) != old.path);
        state.hand_over(slot, seat);
        Ok(())
    }

    /// Lets a spare take over from a disk that has been away too long. Returns whether one did.
    pub fn use_spare(&self) -> bool {
        let _no_arrivals = self.paths.lock();
        let mut state = self.state.write();
        let (now, online) = (self.host.uptime(), state.online());
        let spares = state.slots_with(Role::Spare) & online;
        if spares == 0 || state.check_writable().is_err() || state.last_voters != state.root.voter_ids() {
            return false;
        }
        let is_overdue = |slot: &usize| {
            state.away_since(*slot).is_some_and(|since| now >= since.saturating_add(self.options.spare_after))
        };
        let pair = ones(state.slots_with(Role::Data) & !online).filter(is_overdue).find_map(|slot| {
            // Data that only this disk could complete keeps its place open.
            let is_needed = state.segments().any(|segment| {
                segment.live > 0 && segment.column_on(slot).is_some() && segment.margin(segment.lost(online)).is_none()
            });
            let needed = state.data_bytes(slot) + state.catalog_bytes + DISK_BYTES_MIN;
            let fitting = ones(spares).filter(|&spare| !is_needed && state.room(spare).free >= needed);
            Some((slot, fitting.min_by_key(|&spare| state.room(spare).free)?))
        });
        let Some((slot, spare)) = pair else { return false };
        let names = (state.name(slot), state.name(spare));
        let Some(seat) = state.bays[spare].seat.take() else { return false };
        state.root.members.remove(&spare);
        state.hand_over(slot, seat);
        drop(state);
        log::warn!("{} has been away too long; the spare {} takes its place", names.0, names.1);
        true
    }

    /// Marks a member as leaving, or as staying after all.
    pub fn set_role(&self, slot: usize, role: Role) {
        let mut state = self.state.write();
        state.root.members.entry(slot).and_modify(|member| member.role = role);
        state.regroup(0);
    }

    /// Drops a member that holds no data, unless its copy of the catalog is still needed. Returns
    /// what erases the disk, for use once that is durable.
    pub fn drop_member(&self, slot: usize) -> Option<impl FnOnce() + '_> {
        let mut watches = self.paths.lock();
        let mut state = self.state.write();
        let holds_data = state.segments().any(|segment| !segment.is_catalog() && segment.column_on(slot).is_some());
        if holds_data || state.root.members.get(&slot)?.role == Role::Data || !state.can_spare(slot) {
            return None;
        }
        let seat = state.seat(slot).cloned();
        let member = state.root.members.remove(&slot)?;
        if !state.root.members.values().any(|other| other.path == member.path) {
            unwatch(&mut watches, &mut state, &member.path);
        }
        state.retiring.retain(|shard| shard.slot != slot);
        state.departing.extend(seat.clone());
        state.regroup(0);
        state.bays[slot] = Default::default();
        Some(move || self.erase_seats(seat.as_slice()))
    }

    pub fn set_code(&self, code: Code) {
        let mut state = self.state.write();
        let fresh = if code.n() == state.code.n() { 0 } else { u64::MAX };
        state.root.code = CodeRecord::of(&code);
        state.code = code;
        state.regroup(fresh);
    }

    /// Notes which disks have been filled, and lets go of those that they replaced.
    pub fn finish_rebuilds(&self) {
        let mut state = self.state.write();
        let mut donors = Vec::new();
        for slot in ones(state.online()) {
            if state.lacking_bytes(slot) == 0 && state.last_voters == state.root.voter_ids() {
                donors.extend(state.bays[slot].donor.take());
                let Some(member) = state.root.members.get_mut(&slot) else { continue };
                let was_blank =
                    std::mem::take(&mut member.blank) | !std::mem::take(&mut member.predecessors).is_empty();
                state.root_changed |= was_blank;
            }
        }
        drop(state);
        donors.iter().for_each(Drive::release);
    }
}
