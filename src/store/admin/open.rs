//! Making a volume, putting one together from the directories given, and letting go of it.
//!
//! Every refusal comes before the first write.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::access::{begin_mount, decodes};
use super::reconfigure::add_disks;
use super::write_off::WriteOff;
use super::{claim, commits};
use crate::code::Code;
use crate::disk::label::VolumeId;
use crate::disk::{Drive, Host, Lane, Lock};
use crate::error::{Error, Result, refuse};
use crate::options::Options;
use crate::status::format_commit_time;
use crate::store::commit::{Condition, Replay, previous_record};
use crate::store::context::Context;
use crate::store::context::Phase;
use crate::store::format::code::CodeRecord;
use crate::store::format::features::Features;
use crate::store::format::history::History;
use crate::store::format::recovery::{Commit, RecoveryRecord};
use crate::store::format::root::{JobRecord, Role, Root};
use crate::store::ids::{MountEpoch, SegmentNumber};
use crate::store::members::election::{choose_root, choose_volume, highest_promise};
use crate::store::members::examine::{self, Found, examine, examine_given};
use crate::store::members::write_off::take_back;
use crate::store::members::{Device, Membership, Notices, unlock};
use crate::store::wiring::Store;
use crate::text::quote;

/// With more segments than this, disks that hold the newest root are scanned after mounting.
const PROMPT_SCAN_SEGMENTS_MAX: usize = 4096;

/// Which commit to open, and what for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Goal {
    /// Counted among those that the disks know of.
    pub commits_back: usize,
    /// It has been seen to lose no record by a salvage, so it is opened even if it is torn.
    pub takes_torn: bool,
    /// It is opened only to see what it has lost, so its notices are not logged.
    pub is_trial: bool,
    /// Checks every page of the catalog and, unless it only reads, does without the disks that are away.
    pub is_recovery: bool,
}

/// A store, and the journal records that extend its commit.
pub type Opened = (Store, Vec<Vec<u8>>);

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
    history.begin_mount(host.random(), MountEpoch(1), false);

    let root = Root {
        features: Features::RECOVERY | Features::needed_for(&code),
        volume: VolumeId([host.random(), host.random()]),
        history,
        members: BTreeMap::new(),
        outgoing: Vec::new(),
        sent_to: Vec::new(),
        code: CodeRecord::of(&code),
        manifest: None,
        next_segment: SegmentNumber(0),
        jobs: JobRecord { scrub_clock: host.seconds_now(), ..JobRecord::default() },
        lost_pages: BTreeMap::new(),
        recovery: RecoveryRecord::default(),
        encryption: None,
    };
    let store = Store::new(Context::new(host, options, Notices::new(true), &root, None, code), &root);
    add_disks(&store, dirs, Role::Data)?;
    Ok(store)
}

/// Undoes a `create` that could not be finished.
pub fn erase(store: &Store) {
    store.members().devices().for_each(|device| claim::erase(store, device));
}

/// The volume on these directories, and whether a daemon has it.
pub fn identify(host: &Arc<dyn Host>, dirs: &[PathBuf]) -> Result<(VolumeId, bool)> {
    let found = examine_given(host, dirs, &Options::default())?;
    let is_in_use = |one: &Found| matches!(examine::try_lock(&one.drive), Ok(Lock::InUse));
    let identified =
        choose_volume(&found).map(|volume| (volume, found.iter().any(|one| one.belongs_to(volume) && is_in_use(one))));
    found.iter().for_each(|one| one.drive.release());
    identified
}

/// `None` if the disks know of no commit so far back. One that is damaged gives [`Error::Unreadable`] or
/// [`Error::Corrupt`].
pub fn open_for(host: &Arc<dyn Host>, dirs: &[PathBuf], mut options: Options, goal: Goal) -> Result<Option<Opened>> {
    if options.salvage && !options.read_only {
        refuse!("`salvage` only reads; mount with `-o ro,salvage`");
    }
    options.read_only |= options.inspect;
    let (mut ours, mut others) = find_disks(host, dirs, &options)?;
    let (root, key) = unlock::elect(&mut ours, &mut others, options.key.as_ref())?;
    let promised = highest_promise(&ours, &root);
    let code = root.code.code().ok_or_else(|| Error::Corrupt("its code is not valid".into()))?;
    let notices = Notices::new(!options.inspect && !goal.is_trial);
    let store = Store::new(Context::new(host, options, notices, &root, key, code), &root);
    store.discovery.watched().add(dirs);
    for one in &others {
        store.cx.notices.note_disks_below(one);
        store.cx.notices.ignore(&one.drive, one.excuse());
    }
    let commits = commits::list(&root, &ours);
    attach_all(&store, ours);
    let journal = load(&store, &root, commits, goal)
        .and_then(|journal| journal.map(|journal| begin(&store, promised, goal).map(|()| journal)).transpose());
    if !matches!(journal, Ok(Some(_))) {
        release(&store);
    }
    Ok(journal?.map(|journal| (store, journal)))
}

/// Shows the members of a volume whose key is not at hand. Nothing vouches for its root.
pub fn open_locked(host: &Arc<dyn Host>, dirs: &[PathBuf]) -> Result<Store> {
    let options = Options { read_only: true, inspect: true, ..Options::default() };
    let (ours, others) = find_disks(host, dirs, &options)?;
    let root = choose_root(&ours)?;
    let code = root.code.code().ok_or_else(|| Error::Corrupt("its code is not valid".into()))?;
    let store = Store::new(Context::new(host, options, Notices::new(false), &root, None, code), &root);
    others.iter().for_each(|one| store.cx.notices.ignore(&one.drive, one.excuse()));
    store.cx.set_read_only(true);
    attach_all(&store, ours);
    store.prober.probe_and_measure();
    Ok(store)
}

/// Returns the journal records that extend the commit.
fn load(store: &Store, root: &Root, mut commits: Vec<Commit>, goal: Goal) -> Result<Option<Vec<Vec<u8>>>> {
    if let Some(remedy) = overlooked(store).filter(|_| goal.is_recovery) {
        refuse!("nothing was given up, since some disks are here but were not named; {remedy}");
    }
    // The ring of a volume of format 1 or 2 may have lost its earlier roots to mounts that were refused.
    if let [only] = commits[..]
        && let Some(manifest) = previous_record(&store.members(), &store.log.reader, &store.log.pages, only.manifest)
    {
        commits.push(Commit { mount: 0, sequence: only.sequence.saturating_sub(1), time: 0, manifest });
    }
    let Some(adopted @ [commit, ..]) = commits.get(goal.commits_back..) else { return Ok(None) };
    // Records follow only a root that changed files.
    let has_journal = goal.commits_back > 0 || root.history.carries_changes();
    let journal = match root.recovery.ssd_log.as_ref().filter(|_| goal.commits_back == 0) {
        Some(log) => store.log.ssds.replay(log),
        None => Some(if has_journal { store.log.journal.replay(commit) } else { Replay::default() }),
    };
    let (lacks_ssd_log, journal) = (journal.is_none(), journal.unwrap_or_default());
    let rollback = commits::rollback(&commits, goal.commits_back, journal.lost);
    check_decodable(store, goal)?;
    if lacks_ssd_log {
        do_without_ssds(store, root, goal)?;
    }
    store.log.checkpointer.load(root, commit.manifest, &store.log.reader)?;
    let bodies = store.log.journal.restore_segments(journal.records)?;
    if rollback.is_some() {
        root.lost_pages.keys().for_each(|&segment| store.log.pages.forget_lost_in(segment));
    }
    scan_first(store, rollback.is_some());
    check_decodable(store, goal)?;
    if journal.lost > 0 && !takes_damage(store, goal) {
        return Err(Error::Corrupt("a record of its journal is lost, with changes that had been synced".into()));
    }
    let is_torn = commits::is_torn(store, adopted);
    if is_torn && !goal.takes_torn && !takes_damage(store, goal) {
        return Err(Error::Unreadable);
    }
    let lacks_pages = is_torn || goal.is_recovery && commits::lacks_pages(store);
    store.log.lineage.adopt(adopted, Condition { rollback, is_torn, lacks_pages, lacks_ssd_log });
    Ok(Some(bodies))
}

/// Refuses unless the owner has asked for it.
fn do_without_ssds(store: &Store, root: &Root, goal: Goal) -> Result<()> {
    let (members, holders) = (store.members(), root.recovery.ssd_log.iter().flat_map(|log| &log.holders));
    let ssds = Vec::from_iter(holders.filter_map(|&id| Some(members.name(members.index_of(id)?)))).join(" or ");
    let state = format!("a whole volume, as it was at {}", format_commit_time(root.recovery.time));
    if !store.cx.options.discard_ssd && !takes_damage(store, goal) {
        refuse!(
            "the latest changes may be only on an SSD that is missing or has lost them: {ssds}. The hard disks have {state}. Reconnect the SSD, or mount once with `-o discard_ssd` to give up everything after that; with `ro` too, that only shows it"
        );
    }
    let notice = match store.cx.options.read_only {
        true => format!(
            "later changes may be only on an SSD that is missing or has lost them: {ssds}. Without it there is {state}"
        ),
        false => format!("what only the SSDs had is given up: the hard disks had {state}"),
    };
    // Any name that is no directory's.
    store.cx.notices.post(Path::new("discard_ssd"), notice);
    Ok(())
}

/// Starts to write, if the mount may.
fn begin(store: &Store, promised: MountEpoch, goal: Goal) -> Result<()> {
    let options = &store.cx.options;
    let staying = store.cx.members.change(|members| take_back(members, &store.cx.segments, &store.cx.jobs));
    if goal.is_recovery && !options.read_only {
        WriteOff::of(store).apply(store);
    }
    let members = store.members();
    store.cx.set_read_only(options.read_only || !options.degraded && !members.may_start_writing());
    if store.log.lineage.condition().lacks_ssd_log {
        store.cx.note_salvage();
    }
    if !store.is_read_only() {
        begin_mount(store, promised, options.degraded)?;
        staying.iter().for_each(|disk| log::info!("{} is back, and stays in the volume", members.name(disk)));
    } else if !members.may_start_writing() && !options.inspect {
        let remedy = overlooked(store).unwrap_or_else(|| {
            let or_else = if options.salvage { "" } else { ", or mount with `-o degraded` to write anyway" };
            format!("reconnect {}{or_else}", members.name_absent())
        });
        let notice = format!(
            "no more than half of the disks are here, so the volume is read-only and may be out of date; {remedy}"
        );
        store.cx.notices.post(Path::new(""), notice);
    }
    // Ahead of the first commit, or what one crash after another leaves could fill a small disk.
    if is_small(store) || options.inspect {
        store.log.rescanner.delete_all_strays();
    }
    store.prober.probe_and_measure();
    Ok(())
}

/// Whether this mount shows a volume that an ordinary one would refuse.
pub fn needs_recovery(store: &Store) -> bool {
    store.log.lineage.condition().rollback.is_some() || store.cx.options.salvage && !decodes(store)
}

/// The directories that belong to the volume, locked, and the others.
fn find_disks(host: &Arc<dyn Host>, dirs: &[PathBuf], options: &Options) -> Result<(Vec<Found>, Vec<Found>)> {
    let found = examine_given(host, dirs, options)?;
    let volume = choose_volume(&found)?;
    let (mut ours, mut others): (Vec<Found>, Vec<Found>) = found.into_iter().partition(|one| one.belongs_to(volume));
    if !options.inspect {
        // In one order, so that two mounts started together cannot each get half.
        ours.sort_by_key(|one| one.label().map(|(label, _)| label.disk));
        examine::lock(&**host, &Vec::from_iter(ours.iter().map(|one| &one.drive)))?;
        // A closing daemon may have written since the first look.
        ours = examine(ours.into_iter().map(|one| one.drive));
        others.extend(ours.extract_if(.., |one| !one.belongs_to(volume)));
    }
    Ok((ours, others))
}

/// Of two copies of one disk, the one with the newer root gets the slot, and then the one that is
/// where the disk was.
fn attach_all(store: &Store, found: Vec<Found>) {
    let device = |one: &Found| one.label().map(|(label, entry)| Device::new(one.drive.clone(), label, entry.clone()));
    let (mut devices, members) = (Vec::from_iter(found.iter().filter_map(device)), store.members());
    devices.sort_by_key(|device| {
        let member = members.records().values().find(|member| member.disk == device.label.disk);
        let is_original =
            member.map(|member| (member.was_last_in(&device.drive), member.was_last_at(device.drive.path())));
        std::cmp::Reverse((device.entry().root.map(|root| root.history.rank()), is_original))
    });
    for device in devices {
        let attach = |members: &mut Membership| match members.find_slot(&device) {
            Ok(disk) => {
                members.attach(disk, device.clone());
                None
            }
            Err(_) if members.attach_replace_source(&device) | members.attach_departing(&device) => None,
            Err(notice) => Some(notice),
        };
        if let Some(notice) = store.cx.members.change(attach) {
            store.cx.notices.ignore(&device.drive, notice);
        }
    }
}

fn takes_damage(store: &Store, goal: Goal) -> bool {
    store.cx.options.salvage || store.cx.options.inspect || goal.is_recovery
}

fn check_decodable(store: &Store, goal: Goal) -> Result<()> {
    if !decodes(store) && !takes_damage(store, goal) {
        if let Some(remedy) = overlooked(store) {
            refuse!("too few disks to decode the volume; {remedy}");
        }
        refuse!(
            "too few disks to decode the volume; missing: {}. Reconnect them, or mount with `-o ro,salvage` to read what is left. If they are gone for good, `blrcfs recover` makes that writable{}",
            store.members().name_absent(),
            String::from_iter(store.cx.notices.all().iter().map(|notice| format!("\n  {notice}")))
        );
    }
    Ok(())
}

/// What to do about absent disks that lie beneath the directories given.
fn overlooked(store: &Store) -> Option<String> {
    let members = store.members();
    let absent = (members.all() - members.online()).iter().map(|disk| members.records()[&disk].disk);
    let dirs = absent.filter_map(|disk| store.cx.notices.found_at(disk)).map(|dir| quote(&dir));
    dirs.reduce(|all, next| format!("{all} {next}"))
        .map(|dirs| format!("give these in place of the directories above them: {dirs}"))
}

fn is_small(store: &Store) -> bool {
    store.segments().iter().nth(PROMPT_SCAN_SEGMENTS_MAX).is_none()
}

/// Finds out what the disks lack, as far as that cannot be left until the volume is in use. Any disk
/// may have deleted shards of a commit that was gone back to.
fn scan_first(store: &Store, has_gone_back: bool) {
    store.log.rescanner.request_for_all();
    let members = store.members();
    let scans_all = is_small(store) || has_gone_back || store.cx.options.inspect;
    let is_current =
        |device: &Device| device.entry().root.is_some_and(|root| root.history == *members.quorum().history());
    let devices = members.online().iter().filter_map(|disk| Some((disk, members.device(disk)?)));
    let urgent = devices.filter(|(_, device)| scans_all || !is_current(device));
    let scans = urgent.map(|(disk, device)| (disk, device, store.log.rescanner.start_scan(disk, &device.drive)));
    for (disk, device, scan) in Vec::from_iter(scans) {
        match scan.wait() {
            Ok(shortfall) => _ = store.cx.segments.record_shortfall(disk, &shortfall),
            Err(fault) => device.drive.fail(fault),
        }
    }
    store.log.rescanner.check_sources();
}

/// Makes a mount that finds the disks locked wait for them.
pub fn announce_closing(store: &Store) {
    store.cx.enter(Phase::Closing);
    for drive in store.members().all_drives() {
        drive.submit_quietly(Lane::Read, |_, dir| {
            dir.announce_closing();
            Ok(())
        });
    }
}

/// Lets go of every disk.
pub fn release(store: &Store) {
    store.cx.members.change(Membership::note_release);
    store.prober.measure();
    store.log.reader.forget_read_ahead();
    store.log.pages.cache.release();
    store.members().all_drives().for_each(Drive::release);
}
