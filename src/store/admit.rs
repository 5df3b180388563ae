//! Noticing disks that go, and taking in those that come.
//!
//! A disk is known by its label alone. One that returns is measured against the table before it
//! gets a seat, so no root ever reaches it without saying what it lacks.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use log::Level;

use super::examine::{self, Content, Found, examine};
use super::history::{self, Verdict};
use super::ring::{Entry, Seat};
use super::root::{Role, shorten};
use super::state::State;
use super::{Store, ones};
use crate::disk::label::Label;
use crate::disk::{Drive, Fault, Identity, Lane, Lock, names};
use crate::text::escape_path;

const WATCHED_MAX: usize = 1024;
/// A disk that stays this long has its earlier failures forgiven.
const SETTLED_AFTER: Duration = Duration::from_secs(600);

/// What can be seen of a directory without waking its disk.
type Glance = Option<(u64, Identity, Vec<OsString>)>;

/// A path where a member may turn up.
#[derive(Default)]
pub(super) struct Watch {
    path: PathBuf,
    /// The last attempt, which may still be hanging.
    drive: Option<Drive>,
    glance: Glance,
    /// The lineup for which it was found to be of no use.
    ignored_for: Option<(u64, u64)>,
    attempts: u32,
    last_attempt: Duration,
}

impl Watch {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn forget(&mut self) {
        (self.attempts, self.ignored_for) = (0, None);
    }
}

enum Welcome {
    Seated,
    Ignored(String),
    /// Worth another try later.
    NotYet(Option<String>),
}

impl State {
    /// The bay that is free for this disk, or why there is none.
    pub(super) fn find_bay(&self, seat: &Seat) -> Result<usize, String> {
        let name = escape_path(seat.drive.path());
        let Some(slot) = self.root.slot_of(seat.label.disk) else {
            return Err(format!("{name} was replaced or removed, and is ignored; empty it to use it again"));
        };
        match self.drive(slot) {
            Some(other) => Err(format!(
                "{name} is a second copy of disk {slot} ({}), and is ignored; leave one of them out",
                escape_path(other.path())
            )),
            None => Ok(slot),
        }
    }

    /// Lets a disk that was replaced be read for as long as its successor is being filled.
    pub(super) fn take_as_donor(&mut self, seat: &Seat) -> bool {
        let is_wanted = |slot: &usize| {
            self.root.members[slot].predecessors.contains(&seat.label.disk) && !super::has(self.donated(), *slot)
        };
        let Some(slot) = self.root.members.keys().copied().find(is_wanted) else { return false };
        self.bays[slot].donor = Some(seat.drive.clone());
        self.notices.remove(seat.drive.path());
        self.generation += 1;
        true
    }

    pub(super) fn attach(&mut self, slot: usize, seat: Seat) {
        let (path, identity) = (shorten(&escape_path(seat.drive.path())), seat.drive.site().identity);
        self.root.members.entry(slot).and_modify(|member| (member.path, member.identity) = (path, identity));
        self.notices.remove(seat.drive.path());
        let bay = &mut self.bays[slot];
        (bay.seat, bay.away_since, bay.probe) = (Some(seat), None, None);
        bay.lacks_root = false;
        self.generation += 1;
        self.root_changed = true;
    }

    /// Returns what to log, which may block and so must wait until the state is unlocked.
    fn note_departure(&mut self, slot: usize, now: Duration) -> Option<(Level, String)> {
        if self.bays[slot].away_since.is_some() {
            return None;
        }
        self.bays[slot].away_since = Some(now);
        let Some(fault) = self.bays[slot].seat.as_ref().and_then(|seat| seat.drive.fault()) else {
            return Some((Level::Warn, format!("{} is missing", self.name(slot))));
        };
        (self.left_at, self.bays[slot].has_left) = (Some(now), true);
        self.blame(slot, 0, (!fault.is_missing()).into());
        Some((Level::Error, format!("{} is set aside: {fault}", self.name(slot))))
    }

    /// What a disk without a root starts from, so that it never votes for an older one.
    pub(super) fn first_entry(&self, label: &Label) -> Entry {
        Entry { root: self.last_root.clone(), ..Entry::none(label.disk) }
    }
}

impl Store {
    pub fn watch_paths(&self, dirs: &[PathBuf]) {
        watch(&mut self.paths.lock(), dirs);
    }

    pub(super) fn ignore(&self, drive: &Drive, notice: String) {
        drive.release();
        let earlier = self.state.write().notices.insert(drive.path().into(), notice.clone());
        if earlier.as_ref() != Some(&notice) && !self.options.inspect {
            log::warn!("{notice}");
        }
    }

    /// Checks on every disk without waking it, and never waits for one.
    pub fn probe_disks(&self) {
        let (writable, now) = (!self.is_read_only(), self.host.uptime());
        let (mut state, mut news) = (self.state.write(), Vec::new());
        for slot in state.root.members.keys().copied().collect::<Vec<_>>() {
            state.drive(slot).inspect(|drive| drive.enforce_deadline());
            let Some(seat) = state.seat(slot).cloned() else {
                news.extend(state.note_departure(slot, now));
                continue;
            };
            if state.bays[slot].probe.as_ref().is_some_and(|probe| probe.peek().is_none()) {
                continue;
            }
            seat.drive.probe(writable);
            if writable && state.root.members[&slot].role != Role::Spare {
                state.top_up_ballast(slot, self.options.cache_bytes, now);
            }
            state.bays[slot].probe = Some(seat.drive.measure());
        }
        drop(state);
        for (level, text) in news.into_iter().filter(|_| !self.options.inspect) {
            log::log!(level, "{text}");
        }
    }

    /// Looks at each watched path that is not in use, and takes in any member found there.
    pub fn greet_disks(&self) {
        self.greet_all(&mut self.paths.lock());
    }

    /// The same, however recently they were tried.
    pub fn greet_disks_now(&self) {
        let mut watches = self.paths.lock();
        watches.iter_mut().for_each(Watch::forget);
        self.greet_all(&mut watches);
    }

    pub(super) fn greet_all(&self, watches: &mut [Watch]) {
        for watch in watches {
            let state = self.state();
            let seats = state.bays.iter().flat_map(|bay| &bay.seat).chain(&state.departing).map(|seat| &seat.drive);
            let mut here = seats.chain(state.bays.iter().flat_map(|bay| &bay.donor)).chain(&watch.drive);
            let is_held = here.any(|drive| drive.path() == watch.path && (drive.is_alive() || !drive.is_drained()));
            drop(state);
            if !is_held {
                self.greet(watch);
            }
        }
    }

    fn greet(&self, watch: &mut Watch) {
        let drive = watch.drive.insert(Drive::new(&self.host, &watch.path, &self.options)).clone();
        let listing = drive.submit(Lane::Background, |_, dir| Ok(dir.list(names::TOP)?));
        let glance = listing.wait().ok().cloned().map(|mut names| {
            names.sort();
            (drive.site().device, drive.site().identity, names)
        });
        let (now, lineup) = (self.host.uptime(), self.state().lineup());
        if glance != watch.glance || now > watch.last_attempt + SETTLED_AFTER {
            watch.attempts = 0;
        }
        if glance != watch.glance {
            (watch.glance, watch.ignored_for) = (glance, None);
        }
        // A disk that keeps failing is tried less and less often.
        let pause = Duration::from_secs(if watch.attempts == 0 { 0 } else { 1 << (watch.attempts / 2).min(6) });
        if watch.ignored_for == Some(lineup) || now < watch.last_attempt + pause {
            return drive.release();
        }
        (watch.attempts, watch.last_attempt) = (watch.attempts + 1, now);
        match examine([drive.clone()]).pop().map_or(Welcome::NotYet(None), |found| self.welcome(found)) {
            Welcome::Seated => {}
            Welcome::Ignored(notice) => {
                watch.ignored_for = Some(lineup);
                self.ignore(&drive, notice);
            }
            Welcome::NotYet(Some(notice)) => self.ignore(&drive, notice),
            Welcome::NotYet(None) => drive.release(),
        }
    }

    fn welcome(&self, found: Found) -> Welcome {
        let state = self.state();
        let (seat, is_wiped) = match &found.content {
            Ok(Content::Labelled { label, entry }) if label.volume == self.volume => {
                // A read-only mount may be out of date, so it cannot vouch for a disk without a root.
                let ours = state.last_root.clone().filter(|_| !self.is_read_only());
                let entry = Entry { root: entry.root.clone().or(ours), ..entry.clone() };
                (Seat::new(found.drive.clone(), *label, entry), false)
            }
            Ok(Content::Unlabelled { foreign: None, .. }) if !self.is_read_only() && state.check_writable().is_ok() => {
                let is_here = |slot: &usize| state.root.members[slot].was_last_in(&found.drive);
                let away = super::mask_of(state.root.members.keys().copied()) & !state.online();
                let Some(slot) = ones(away).find(is_here) else {
                    drop(state);
                    return self.turn_away(&found);
                };
                let label = Label::new(self.volume, state.root.members[&slot].disk);
                (Seat::new(found.drive.clone(), label, state.first_entry(&label)), true)
            }
            Err(fault) if !fault.is_missing() => return Welcome::NotYet(Some(found.excuse())),
            _ => {
                drop(state);
                return self.turn_away(&found);
            }
        };
        let slot = match state.find_bay(&seat) {
            Ok(slot) => slot,
            Err(notice) => {
                drop(state);
                return if self.state.write().take_as_donor(&seat) {
                    Welcome::Seated
                } else {
                    Welcome::Ignored(notice)
                };
            }
        };
        let ours: Vec<_> = ones(state.online()).map(|slot| state.root.members[&slot].disk).collect();
        let theirs = seat.entry().root.filter(|root| root.is_voter(seat.label.disk));
        let verdict = theirs.map(|theirs| history::compare((&state.root, &ours), (&theirs, &[seat.label.disk])));
        let name = found.name();
        match verdict {
            Some(Verdict::Second) => {
                return Welcome::Ignored(format!(
                    "{name} is newer than the mounted disks, and is ignored; unmount, and mount with all the disks"
                ));
            }
            Some(Verdict::Diverged) => {
                return Welcome::Ignored(format!(
                    "{name} has diverged: it was written without the mounted disks, and is ignored; copy out what you need from its group, then empty it and `blrcfs replace` it"
                ));
            }
            _ => {}
        }
        // A write that hung could still land, over whatever we wrote next.
        if state.bays[slot].seat.as_ref().is_some_and(|old| !old.drive.is_drained()) {
            return Welcome::NotYet(None);
        }
        drop(state);
        match self.take_in(slot, seat, is_wiped) {
            Ok(true) => {
                log::info!(
                    "disk {slot} ({name}) {}",
                    if is_wiped { "was wiped, and will be rebuilt" } else { "is back" }
                );
                Welcome::Seated
            }
            Ok(false) => Welcome::NotYet(None),
            Err(fault) => Welcome::NotYet(Some(format!("{name} cannot be used: {fault}"))),
        }
    }

    /// A member that failed at this path is now simply missing.
    fn turn_away(&self, found: &Found) -> Welcome {
        let was_here = |seat: &mut Seat| {
            seat.drive.path() == found.drive.path() && !seat.drive.is_alive() && seat.drive.is_drained()
        };
        for bay in self.state.write().bays.iter_mut().filter(|bay| bay.away_since.is_some()) {
            bay.seat.take_if(was_here);
        }
        Welcome::Ignored(found.excuse())
    }

    fn take_in(&self, slot: usize, seat: Seat, is_wiped: bool) -> Result<bool, Fault> {
        if examine::try_lock(&seat.drive)? != Lock::Taken {
            return Ok(false);
        }
        if !self.is_read_only() {
            let epoch = self.state().root.history.epoch;
            seat.furnish(epoch).wait().map_err(Fault::clone)?;
        }
        let shortfall = self.start_inventory(slot, &seat.drive).wait()?;
        seat.drive.measure().wait().map_err(Fault::clone)?;
        let mut state = self.state.write();
        if state.find_bay(&seat) != Ok(slot) {
            return Ok(false);
        }
        let news = state.note_departure(slot, self.host.uptime());
        state.record_shortfall(slot, &shortfall);
        if is_wiped {
            state.mark_blank(slot);
        }
        // Segments may have been freed while it was away, and others finished since the inventory.
        seat.drive.doubt();
        let lacks_root = state.root.is_voter(seat.label.disk) && seat.entry().root != state.last_root;
        state.attach(slot, seat);
        state.bays[slot].lacks_root = lacks_root;
        drop(state);
        news.inspect(|(level, text)| log::log!(*level, "{text}"));
        Ok(true)
    }
}

pub(super) fn watch(watches: &mut Vec<Watch>, dirs: &[PathBuf]) {
    for dir in dirs {
        if watches.len() < WATCHED_MAX && !watches.iter().any(|watch| watch.path == *dir) {
            watches.push(Watch { path: dir.clone(), ..Watch::default() });
        }
    }
}

/// Stops watching a path whose disk has left the volume.
pub(super) fn unwatch(watches: &mut Vec<Watch>, state: &mut State, shown_as: &str) {
    let is_it = |path: &PathBuf| shorten(&escape_path(path)) == shown_as;
    watches.retain(|watch| !is_it(&watch.path));
    state.notices.retain(|path, _| !is_it(path));
}
