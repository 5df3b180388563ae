//! Watching paths for members that are away, and attaching those that turn up.
//!
//! A disk is known by its label alone. One that returns is measured against the table of segments
//! before it is attached, so no root ever reaches it without saying what it lacks.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::disk::label::Label;
use crate::disk::{Drive, Fault, Identity, Lane, Lock, names};
use crate::locks::{JobGuard, JobLock};
use crate::store::context::Context;
use crate::store::format::code::shorten;
use crate::store::format::ring::RingEntry;
use crate::store::ids::{DiskIndex, MembershipEpoch};
use crate::store::io::Rescanner;
use crate::store::members::election::side_of;
use crate::store::members::examine::{self, Content, Found, examine};
use crate::store::members::fork::{self, Verdict};
use crate::store::members::write_off::take_back;
use crate::store::members::{Device, Membership};
use crate::text::escape_path;

const WATCHED_MAX: usize = 1024;
/// A disk that stays this long has its earlier failures forgiven.
const STABLE_AFTER: Duration = Duration::from_secs(600);

/// What can be seen of a directory without waking its disk.
type Glance = Option<(u64, Identity, Vec<OsString>)>;

/// A path where a member may turn up.
#[derive(Default)]
struct Watch {
    path: PathBuf,
    /// Its disk has been replaced, so it is no news if it is empty.
    is_retired: bool,
    /// The last attempt, which may still be hanging.
    drive: Option<Drive>,
    /// The last drive here that timed out on a read. It knows which blocks to avoid.
    timed_out: Option<Drive>,
    glance: Glance,
    /// The epoch in which it was found to be of no use.
    ignored_in: Option<MembershipEpoch>,
    attempts: u32,
    last_attempt: Duration,
}

impl Watch {
    fn is_shown_as(&self, shown: &str) -> bool {
        shorten(&escape_path(&self.path)) == shown
    }

    fn is_vacated(&self) -> bool {
        self.is_retired && self.glance.as_ref().is_none_or(|(.., names)| names.iter().all(|name| name == "lost+found"))
    }
}

enum Arrival {
    Attached,
    Ignored(String),
    /// Worth another try later.
    NotYet(Option<String>),
}

pub struct Discovery {
    cx: Arc<Context>,
    rescanner: Arc<Rescanner>,
    watches: JobLock<Vec<Watch>>,
}

/// The watched paths. While this lives, nobody else attaches a device.
pub struct WatchList<'a> {
    discovery: &'a Discovery,
    watches: JobGuard<'a, Vec<Watch>>,
}

impl WatchList<'_> {
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.watches.iter().map(|watch| watch.path.as_path())
    }

    pub fn add(&mut self, dirs: &[PathBuf]) {
        for dir in dirs {
            if let Some(watch) = self.watches.iter_mut().find(|watch| watch.path == *dir) {
                watch.is_retired = false;
            } else if self.watches.len() < WATCHED_MAX {
                self.watches.push(Watch { path: dir.clone(), ..Watch::default() });
            }
        }
    }

    /// Stops watching a path, as a root records it, whose disk has left the volume.
    pub fn remove(&mut self, shown_as: &str) {
        self.watches.retain(|watch| !watch.is_shown_as(shown_as));
        self.discovery.cx.notices.withdraw_shown_as(shown_as);
    }

    /// Goes on watching such a path, since a disk that has been replaced can help to fill its successor.
    pub fn retire(&mut self, shown_as: &str) {
        self.watches.iter_mut().filter(|watch| watch.is_shown_as(shown_as)).for_each(|watch| watch.is_retired = true);
        self.discovery.cx.notices.withdraw_shown_as(shown_as);
    }

    /// Looks at each path that is not in use, and attaches any member found there.
    pub fn discover(&mut self) {
        for watch in self.watches.iter_mut() {
            let holds_path = |drive: &Drive| drive.path() == watch.path && (drive.is_alive() || !drive.is_drained());
            if !self.discovery.cx.members.view().all_drives().chain(&watch.drive).any(holds_path) {
                self.discovery.look_at(watch);
            }
        }
    }

    /// The same, however recently they were tried.
    pub fn discover_now(&mut self) {
        self.watches.iter_mut().for_each(|watch| (watch.attempts, watch.ignored_in) = (0, None));
        self.discover();
    }
}

impl Discovery {
    pub fn new(cx: &Arc<Context>, rescanner: &Arc<Rescanner>) -> Discovery {
        Discovery { cx: cx.clone(), rescanner: rescanner.clone(), watches: JobLock::default() }
    }

    pub fn watched(&self) -> WatchList<'_> {
        WatchList { discovery: self, watches: self.watches.take() }
    }

    fn look_at(&self, watch: &mut Watch) {
        let members = self.cx.members.view();
        let has_timed_out = |it: &&Drive| it.path() == watch.path && it.shard_reader().timed_out_reading().is_some();
        let timed_out = watch.drive.iter().chain(&watch.timed_out).chain(members.all_drives()).find(has_timed_out);
        watch.timed_out = timed_out.cloned();
        let drive = watch.drive.insert(self.cx.drive_at(&watch.path)).clone();
        watch.timed_out.iter().for_each(|earlier| drive.shard_reader().inherit(earlier.shard_reader()));
        let listing = drive.submit(Lane::Background, |_, dir| Ok(dir.list(names::TOP)?));
        let glance = listing.wait().ok().cloned().map(|mut names| {
            names.sort();
            (drive.site().device, drive.site().identity, names)
        });
        let (now, epoch) = (self.cx.host.uptime(), self.cx.members.epoch());
        if glance != watch.glance || now > watch.last_attempt + STABLE_AFTER {
            watch.attempts = 0;
        }
        if glance != watch.glance {
            (watch.glance, watch.ignored_in) = (glance, None);
        }
        // A disk that keeps failing is tried less and less often.
        let pause = Duration::from_secs(if watch.attempts == 0 { 0 } else { 1 << (watch.attempts / 2).min(6) });
        if watch.ignored_in == Some(epoch) || now < watch.last_attempt + pause {
            return drive.release();
        }
        (watch.attempts, watch.last_attempt) = (watch.attempts + 1, now);
        match examine([drive.clone()]).pop().map_or(Arrival::NotYet(None), |found| self.consider(&found)) {
            Arrival::Attached => {
                watch.timed_out = None;
                self.cx.notices.withdraw(drive.path());
            }
            Arrival::Ignored(_) | Arrival::NotYet(Some(_)) if watch.is_vacated() => {
                watch.ignored_in = Some(epoch);
                self.cx.notices.withdraw(drive.path());
                drive.release();
            }
            Arrival::Ignored(notice) => {
                watch.ignored_in = Some(epoch);
                self.cx.notices.ignore(&drive, notice);
            }
            Arrival::NotYet(Some(notice)) => self.cx.notices.ignore(&drive, notice),
            Arrival::NotYet(None) => drive.release(),
        }
    }

    /// The member that this is, and whether it has been wiped.
    fn recognize(&self, members: &Membership, found: &Found) -> Option<(Device, bool)> {
        let is_writing = !self.cx.is_read_only();
        match found.content.as_ref().ok()? {
            Content::Labelled { label, entry, .. } if label.volume == self.cx.volume => {
                // A read-only mount may be out of date, so it cannot vouch for a disk without a root.
                let ours = members.quorum().last_root().filter(|_| is_writing);
                let entry = RingEntry { root: entry.root.as_ref().or(ours).cloned(), ..entry.clone() };
                Some((Device::new(found.drive.clone(), *label, entry), false))
            }
            Content::Unlabelled { foreign: None, .. } if is_writing && self.cx.check_writable().is_ok() => {
                let mut away = (members.all() - members.online()).iter().map(|disk| &members.records()[&disk]);
                let label = Label::new(self.cx.volume, away.find(|member| member.was_last_in(&found.drive))?.disk);
                Some((Device::new(found.drive.clone(), label, members.first_entry(&label)), true))
            }
            _ => None,
        }
    }

    fn consider(&self, found: &Found) -> Arrival {
        self.cx.notices.note_disks_below(found);
        if found.content.as_ref().is_err_and(|fault| !fault.is_missing()) {
            return Arrival::NotYet(Some(found.excuse()));
        }
        let (members, name) = (self.cx.members.view(), found.name());
        let Some((device, is_wiped)) = self.recognize(&members, found) else {
            self.cx.members.change(|members| members.forget_failure_at(found.drive.path()));
            return Arrival::Ignored(found.excuse());
        };
        let disk = match members.find_slot(&device) {
            Ok(disk) => disk,
            Err(_) if self.cx.members.change(|members| members.attach_replace_source(&device)) => {
                return Arrival::Attached;
            }
            Err(notice) => return Arrival::Ignored(notice),
        };
        let (id, ours) = (device.label.disk, members.ids(members.online()));
        let theirs = device.entry().root.filter(|root| root.is_voter(id));
        match theirs.map(|theirs| fork::compare(members.quorum().side(&ours), side_of(&theirs, &id))) {
            Some(Verdict::Second) => {
                return Arrival::Ignored(format!(
                    "{name} is newer than the mounted disks, and is ignored; unmount, and mount with all the disks"
                ));
            }
            Some(Verdict::Diverged) => {
                return Arrival::Ignored(format!(
                    "{name} has diverged: it was written without the mounted disks, and is ignored; copy out what you need from its group, then empty it and `blrcfs replace` it"
                ));
            }
            Some(Verdict::First) | None => {}
        }
        // A write that hung could still land, over whatever we wrote next.
        if members.slot(disk).device.as_ref().is_some_and(|old| !old.drive.is_drained()) {
            return Arrival::NotYet(None);
        }
        match self.attach(disk, device, is_wiped) {
            Ok(true) => {
                log::info!(
                    "disk {disk} ({name}) {}",
                    if is_wiped { "was wiped, and will be rebuilt" } else { "is back" }
                );
                Arrival::Attached
            }
            Ok(false) => Arrival::NotYet(Some(format!("{name} is still held by another blrcfs process"))),
            Err(fault) => Arrival::NotYet(Some(format!("{name} cannot be used: {fault}"))),
        }
    }

    /// Returns false if another process has the disk.
    fn attach(&self, disk: DiskIndex, device: Device, is_wiped: bool) -> Result<bool, Fault> {
        if examine::try_lock(&device.drive)? != Lock::Taken {
            return Ok(false);
        }
        if self.cx.members.view().ssds().contains(disk) {
            device.drive.note_ssd();
        }
        if !self.cx.is_read_only() {
            device.initialize(self.cx.members.view().quorum().history().epoch).wait().map_err(Fault::clone)?;
        }
        let shortfall = self.rescanner.start_scan(disk, &device.drive).wait()?;
        device.drive.measure().wait().map_err(Fault::clone)?;
        // Segments may have been freed while it was away, and others finished since the scan.
        device.drive.request_rescan();
        let (news, staying) = self.cx.members.change(|members| {
            let news = members.note_departure(disk, self.cx.host.uptime());
            self.cx.segments.record_shortfall(disk, &shortfall);
            if is_wiped {
                members.mark_blank(disk, &self.cx.segments);
                self.cx.held.mark_blank(disk);
            }
            members.attach(disk, device);
            members.rejoin(disk);
            (news, take_back(members, &self.cx.segments, &self.cx.jobs))
        });
        for disk in staying {
            log::warn!("{} is back, so it no longer leaves the volume", self.cx.members.view().name(disk));
        }
        news.inspect(|(level, text)| log::log!(*level, "{text}"));
        Ok(true)
    }
}
