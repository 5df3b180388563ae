//! Starting to write, at the mount or later, and stopping.
//!
//! A mount that has never written is held to the rules of a fresh one before it starts. One that
//! has written keeps its locks and its epoch while it is read-only, so it only has to carry on.

use std::path::Path;

use crate::disk::{Drive, Lane, Pending};
use crate::error::{Result, refuse};
use crate::store::format::features::Features;
use crate::store::ids::MountEpoch;
use crate::store::members::election::{choose_root, highest_promise};
use crate::store::members::examine::examine;
use crate::store::monitor::WatchList;
use crate::store::segments::Segment;
use crate::store::wiring::Store;
use crate::text::escape_path;

/// Waits for the requests, and says why each that failed did.
fn refusals(requests: &[Pending<()>]) -> Vec<String> {
    let refusal =
        |request: &Pending<()>| Some(format!("{}: {}", escape_path(request.drive().path()), request.wait().err()?));
    requests.iter().filter_map(refusal).collect()
}

/// Has every disk promise `epoch`. Those that cannot are set aside, and the text says why.
fn announce(store: &Store, epoch: MountEpoch) -> String {
    let members = store.members();
    let devices = members.devices().filter(|device| device.drive.is_alive());
    refusals(&Vec::from_iter(devices.map(|device| device.initialize(epoch)))).join("; ")
}

/// Gets the disks to promise an epoch above any that was announced before.
pub(super) fn begin_mount(store: &Store, promised: MountEpoch, degraded: bool) -> Result<()> {
    let epoch = MountEpoch(promised.max(store.members().quorum().history().epoch).0 + 1);
    let refusals = announce(store, epoch);
    let is_forced = !store.members().has_majority();
    store.cx.members.change(|members| members.set_forced(is_forced));
    if !degraded && !store.members().may_start_writing() || store.check_writable().is_err() {
        refuse!("too few disks can be written ({refusals}); fix them, or mount with `-o ro`");
    }
    if !store.members().features().contains(Features::RECOVERY) {
        log::info!("the volume moves to format 3");
    }
    store.cx.members.change(|members| members.begin_mount(store.cx.host.random(), epoch));
    Ok(())
}

/// Whether the disks that are here could hold a new segment, and all the live ones that a recovery has not
/// given up.
pub(super) fn decodes(store: &Store) -> bool {
    let rooms = store.rooms();
    let awaited = !(rooms.epoch().online | rooms.members().given_up());
    // Until the catalog has replayed the journal, what that adds to a segment is not counted as live.
    let has_data =
        |segment: &Segment| segment.live > 0 || segment.is_open() && segment.rows > 0 && !segment.is_catalog();
    let is_lost = |segment: &Segment| has_data(segment) && !segment.placement.survives(awaited);
    rooms.next_margin().is_some() && !store.segments().iter().any(is_lost)
}

/// Returns once no write is under way, and no file on the disks is open for writing. The caller
/// has committed everything.
pub fn forbid_writes(store: &Store) {
    store.cx.set_read_only(true);
    let closed = Vec::from_iter(store.members().all_drives().map(Drive::close_records));
    closed.iter().for_each(|closed| _ = closed.wait());
}

/// A refusal leaves the volume readable. `degraded` lets a minority write.
pub fn allow_writes(store: &Store, degraded: bool) -> Result<()> {
    if store.cx.options.inspect {
        refuse!(
            "the volume was mounted with `inspect`, so the disks may have changed since; unmount it and mount it again"
        );
    } else if store.cx.is_salvaged() {
        refuse!(
            "this mount shows only what could be salvaged, and writing would give up the rest; unmount, and mount with all the disks, or run `blrcfs recover` on them"
        );
    }
    let mut watched = store.discovery.watched();
    watched.discover_now();
    let outcome = prepare_to_write(store, &watched, degraded);
    if outcome.is_ok() {
        store.cx.notices.withdraw(Path::new(""));
        store.cx.set_read_only(false);
        // Shards may have come or gone while nothing was written.
        store.log.rescanner.request_for_all();
    }
    // Now a wiped disk can be attached, or one that refused the write can be read again.
    watched.discover_now();
    store.prober.probe_and_measure();
    outcome
}

fn prepare_to_write(store: &Store, watched: &WatchList, degraded: bool) -> Result<()> {
    check_filesystems(store)?;
    let members = store.members();
    if members.quorum().has_own_epoch() {
        announce(store, members.quorum().history().epoch);
        if store.check_writable().is_err() {
            refuse!("too few disks can be written; reconnect or fix {}", members.name_absent());
        }
        return Ok(());
    } else if !decodes(store) {
        refuse!("too few disks to decode the volume; reconnect {}", members.name_absent());
    } else if !degraded && !members.may_start_writing() {
        refuse!(
            "no more than half of the disks are here; reconnect {}, or remount with `-o remount,rw,degraded` to write anyway",
            members.name_absent()
        );
    }
    // Disks that came after the mount may know of changes that it does not show.
    let mut found = examine(watched.paths().map(|path| store.cx.drive_at(path)));
    found.iter().for_each(|one| one.drive.release());
    found.retain(|one| one.belongs_to(store.cx.volume));
    let root = choose_root(&found)?;
    if root.history != *members.quorum().history() || store.log.journal.has_more_than_replayed() {
        refuse!("the disks now hold other changes than this mount shows; unmount, and mount with all the disks");
    }
    begin_mount(store, highest_promise(&found, &root), degraded)
}

/// Trying to write would set read-only disks aside, and reads would fail until they were back.
fn check_filesystems(store: &Store) -> Result<()> {
    let members = store.members();
    let probe = |(_, drive): (_, &Drive)| drive.submit(Lane::Write, |drive, dir| drive.check_directory(dir, true));
    let probes = Vec::from_iter(members.drives(members.voters()).map(probe));
    let refusals = refusals(&probes);
    if refusals.len() * 2 > probes.len() {
        refuse!("too few disks can be written ({}); fix them first", refusals.join("; "));
    }
    Ok(())
}
