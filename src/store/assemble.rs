//! Making a volume, and putting one together from the directories given.
//!
//! Every refusal comes before the first write.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::access::Access;
use super::elect::{choose_root, choose_volume};
use super::examine::{self, Found, examine, examine_given};
use super::history::History;
use super::ring::Seat;
use super::root::{Agenda, CodeRecord, Role, Root};
use super::state::State;
use super::{DISKS_MAX, Store, ones};
use crate::code::Code;
use crate::disk::label::VolumeId;
use crate::disk::{Drive, Host, Lane, Lock};
use crate::error::{Error, Result, refuse};
use crate::options::Options;

/// With more segments than this, disks that hold the newest root are checked after mounting.
const PROMPT_INVENTORY_SEGMENTS_MAX: usize = 4096;

impl Store {
    fn new(host: &Arc<dyn Host>, options: Options, root: Root, code: Code) -> Store {
        Store {
            host: host.clone(),
            options,
            access: Access::default(),
            volume: root.volume,
            state: RwLock::new(State::new(root, code)),
            log: Mutex::default(),
            pages: RwLock::default(),
            ahead: Mutex::default(),
            suspects: Mutex::default(),
            paths: Mutex::default(),
            purging: Mutex::default(),
            health: Mutex::default(),
            upkeep_reads: std::array::from_fn(|_| 0.into()),
            last_used: 0.into(),
        }
    }

    /// Labels the directories. They are a volume once the first checkpoint is done.
    pub fn create(host: &Arc<dyn Host>, dirs: &[PathBuf], code: Code, options: Options) -> Result<Store> {
        if dirs.len() < code.n() {
            refuse!(
                "the code {} needs {} disks and {} were given; give more directories, or choose a shorter code with `blrcfs plan`",
                code.spec(),
                code.n(),
                dirs.len()
            );
        }
        let mut history = History::default();
        history.begin_mount(host.random(), 1, false);
        let since_1970 = host.now().duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
        let root = Root {
            volume: VolumeId([host.random(), host.random()]),
            history,
            members: BTreeMap::new(),
            outgoing: Vec::new(),
            sent_to: Vec::new(),
            code: CodeRecord::of(&code),
            manifest: None,
            next_segment: 0,
            agenda: Agenda { scrub_clock: since_1970.as_secs(), ..Agenda::default() },
            lost_pages: BTreeMap::new(),
        };
        let store = Store::new(host, options, root, code);
        store.add_disks(dirs, Role::Data)?;
        let mut state = store.state.write();
        state.last_voters = state.root.voter_ids();
        state.root.members.values_mut().for_each(|member| member.blank = false);
        drop(state);
        Ok(store)
    }

    /// Undoes a `create` that could not be finished.
    pub fn erase(&self) {
        let seats: Vec<Seat> = self.state().bays.iter().filter_map(|bay| bay.seat.clone()).collect();
        self.erase_seats(&seats);
    }

    /// The volume on these directories, and whether a daemon has it.
    pub fn identify(host: &Arc<dyn Host>, dirs: &[PathBuf]) -> Result<(VolumeId, bool)> {
        let found = examine_given(host, dirs, &Options::default())?;
        let volume = choose_volume(&found);
        let is_ours = |one: &&Found| one.label().is_some_and(|(label, _)| Ok(label.volume) == volume);
        let in_use = found.iter().filter(is_ours).any(|one| matches!(examine::try_lock(&one.drive), Ok(Lock::InUse)));
        found.iter().for_each(|one| one.drive.release());
        Ok((volume?, in_use))
    }

    /// Returns the store, and the journal records that extend its root.
    pub fn open(host: &Arc<dyn Host>, dirs: &[PathBuf], mut options: Options) -> Result<(Store, Vec<Vec<u8>>)> {
        if options.salvage && !options.read_only {
            refuse!("`salvage` only reads; mount with `-o ro,salvage`");
        }
        let found = examine_given(host, dirs, &options)?;
        let volume = choose_volume(&found)?;
        let is_ours = |one: &Found| one.label().is_some_and(|(label, _)| label.volume == volume);
        let (mut ours, mut others): (Vec<Found>, Vec<Found>) = found.into_iter().partition(is_ours);
        if !options.inspect {
            // In one order, so that two mounts started together cannot each get half.
            ours.sort_by_key(|one| one.label().map(|(label, _)| label.disk));
            ours.iter().try_for_each(|one| examine::lock(&**host, &one.drive))?;
            // A closing daemon may have written since the first look.
            let (again, gone): (Vec<_>, Vec<_>) =
                examine(ours.into_iter().map(|one| one.drive)).into_iter().partition(is_ours);
            ours = again;
            others.extend(gone);
        }
        let root = Arc::unwrap_or_clone(choose_root(&ours)?);
        let code = root.code.code().ok_or_else(|| Error::Corrupt("its code is not valid".into()))?;
        let promised = ours.iter().filter_map(Found::label).map(|(_, entry)| entry.promised).max().unwrap_or(0);
        options.read_only |= options.inspect;
        let mut store = Store::new(host, options, root, code);
        store.watch_paths(dirs);
        for one in &others {
            store.ignore(&one.drive, one.excuse());
        }
        store.seat_all(ours);
        let journal = store.read_journal();
        store.check_decodable()?;
        match store.load_manifest() {
            Ok(chain) => store.log.lock().chain = chain,
            Err(Error::Unreadable) => {
                refuse!("no disk present has a whole, current catalog; reconnect {}", store.absent())
            }
            Err(error) => return Err(error),
        }
        store.take_first_inventory();
        store.check_decodable()?;
        if store.options.read_only || !store.options.degraded && !store.state().has_majority() {
            store.access = Access::opened_read_only(journal.len());
        }
        if !store.is_read_only() {
            store.begin_mount(promised, store.options.degraded)?;
        } else if !store.state().has_majority() && !store.options.inspect {
            let notice = format!(
                "no more than half of the disks are here, so the volume is read-only and may be out of date; reconnect {}{}",
                store.absent(),
                if store.options.salvage { "" } else { ", or mount with `-o degraded` to write anyway" }
            );
            log::warn!("{notice}");
            store.state.write().notices.insert(PathBuf::new(), notice);
        }
        store.settle_in();
        Ok((store, journal))
    }

    /// Of two copies of one disk, the one with the newer root gets the seat, and then the one
    /// that is where the disk was.
    fn seat_all(&self, mut found: Vec<Found>) {
        let members = self.state().root.members.clone();
        found.sort_by_key(|one| {
            let member =
                members.values().find(|member| one.label().is_some_and(|(label, _)| label.disk == member.disk));
            let is_original =
                member.map(|member| (member.was_last_in(&one.drive), member.was_last_at(one.drive.path())));
            std::cmp::Reverse((
                one.label().map(|(_, entry)| entry.root.as_ref().map(|root| root.history.rank())),
                is_original,
            ))
        });
        for one in found {
            let Some((label, entry)) = one.label() else { continue };
            let seat = Seat::new(one.drive.clone(), label, entry.clone());
            let mut state = self.state.write();
            match state.find_bay(&seat) {
                Ok(slot) => state.attach(slot, seat),
                Err(notice) => {
                    let is_donor = state.take_as_donor(&seat);
                    if state.root.slot_of(label.disk).is_none() && state.last_voters.contains(&label.disk) {
                        state.departing.push(seat);
                    } else if !is_donor {
                        drop(state);
                        self.ignore(&one.drive, notice);
                    }
                }
            }
        }
    }

    /// Names the members that are away.
    pub(super) fn absent(&self) -> String {
        let state = self.state();
        let away = ones(state.root.voters() & !state.online());
        let names: Vec<String> = away.map(|slot| format!("disk {slot} ({})", state.root.members[&slot].path)).collect();
        if names.is_empty() { "the disks that were replaced last".into() } else { names.join(", ") }
    }

    pub(super) fn decodes(&self) -> bool {
        let state = self.state();
        let away = !state.online();
        let is_lost = |segment: &super::Segment| segment.live > 0 && segment.margin(segment.columns_on(away)).is_none();
        state.code.decodes(state.columns_away()) && !state.segments().any(is_lost)
    }

    fn check_decodable(&self) -> Result<()> {
        let notices: Vec<String> = self.state().notices.values().map(|notice| format!("\n  {notice}")).collect();
        if !self.decodes() && !self.options.salvage && !self.options.inspect {
            refuse!(
                "too few disks to decode the volume; missing: {}. Reconnect them, or mount with `-o ro,salvage` to read what is left{}",
                self.absent(),
                notices.concat()
            );
        }
        Ok(())
    }

    fn take_first_inventory(&self) {
        let state = self.state();
        let is_small = state.segments().nth(PROMPT_INVENTORY_SEGMENTS_MAX).is_none();
        let seats: Vec<_> = ones(state.online()).filter_map(|slot| Some((slot, state.seat(slot)?.clone()))).collect();
        let history = state.root.history.clone();
        drop(state);
        seats.iter().for_each(|(_, seat)| seat.drive.doubt());
        let is_current = |seat: &Seat| seat.entry().root.is_some_and(|root| root.history == history);
        let urgent = seats.iter().filter(|(_, seat)| is_small || self.options.inspect || !is_current(seat));
        let inventories: Vec<_> =
            urgent.map(|(slot, seat)| (slot, seat, self.start_inventory(*slot, &seat.drive))).collect();
        for (slot, seat, inventory) in inventories {
            match inventory.wait() {
                Ok(shortfall) => drop(self.state.write().record_shortfall(*slot, &shortfall)),
                Err(fault) => seat.drive.fail(fault),
            }
        }
    }

    /// Has every disk promise `epoch`. Those that cannot are set aside, and the text says why.
    pub(super) fn announce(&self, epoch: u64) -> String {
        let state = self.state();
        let seats: Vec<Seat> =
            (0..DISKS_MAX).filter_map(|slot| state.seat(slot)).chain(&state.departing).cloned().collect();
        drop(state);
        let promises: Vec<_> = seats.iter().map(|seat| seat.furnish(epoch)).collect();
        let refusals = promises.iter().filter_map(|promise| Some((promise.drive(), promise.wait().err()?)));
        let refusals: Vec<String> =
            refusals.map(|(drive, fault)| format!("{}: {fault}", crate::text::escape_path(drive.path()))).collect();
        refusals.join("; ")
    }

    /// Gets the disks to promise an epoch above any that was announced before.
    pub(super) fn begin_mount(&self, promised: u64, degraded: bool) -> Result<()> {
        let epoch = promised.max(self.state().root.history.epoch) + 1;
        let refusals = self.announce(epoch);
        let mut state = self.state.write();
        state.forced = !state.has_majority();
        if state.forced && !degraded || state.check_writable().is_err() {
            refuse!("too few disks can be written ({refusals}); fix them, or mount with `-o ro`");
        }
        let forced = state.forced;
        state.root.history.begin_mount(self.host.random(), epoch, forced);
        state.root_changed = true;
        Ok(())
    }

    pub(super) fn drives(&self) -> Vec<Drive> {
        let state = self.state();
        let seats = state.bays.iter().flat_map(|bay| &bay.seat).chain(&state.departing).map(|seat| &seat.drive);
        seats.chain(state.bays.iter().flat_map(|bay| &bay.donor)).cloned().collect()
    }

    /// Starts watching the disks, sets their ballast aside and measures what is left.
    pub fn settle_in(&self) {
        self.measure_now();
        self.probe_disks();
        self.measure_now();
    }

    fn measure_now(&self) {
        let measured: Vec<_> = self.drives().iter().map(Drive::measure).collect();
        measured.iter().for_each(|measured| _ = measured.wait());
    }

    /// Makes a mount that finds the disks locked wait for them.
    pub fn announce_closing(&self) {
        for drive in self.drives() {
            drive.submit(Lane::Read, |_, dir| {
                dir.announce_closing();
                Ok(())
            });
        }
    }

    /// Lets go of every disk.
    pub fn release(&self) {
        self.state.write().is_released = true;
        self.measure_now();
        self.forget_read_ahead();
        self.drives().iter().for_each(Drive::release);
    }
}
