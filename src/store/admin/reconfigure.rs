//! Changing the members and the code. A change is made in memory at one stroke, and is durable
//! with the next commit, which the caller makes before starting another.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::claim::{DISK_BYTES_MIN, claim, erase};
use crate::code::Code;
use crate::disk::label::Label;
use crate::disk::{Drive, Lane, Lock};
use crate::error::{Result, refuse};
use crate::store::format::code::shorten;
use crate::store::format::features::Features;
use crate::store::format::ring::RingEntry;
use crate::store::format::root::{Role, Root};
use crate::store::ids::{DISKS_MAX, DiskIndex, DiskSet, Element};
use crate::store::members::election::side_of;
use crate::store::members::examine::{self, Found, examine_given};
use crate::store::members::fork::{self, Verdict};
use crate::store::members::{Device, Membership};
use crate::store::monitor::WatchList;
use crate::store::segments::{Segment, Segments};
use crate::store::wiring::Store;
use crate::text::escape_path;

/// How a user names a member.
#[derive(Clone, Debug)]
pub enum DiskName {
    Index(usize),
    Path(PathBuf),
}

pub fn find_member(store: &Store, name: &DiskName) -> Result<DiskIndex> {
    let members = store.members();
    let (shown, found) = match name {
        DiskName::Index(index) => {
            (index.to_string(), DiskIndex::new(*index).filter(|&disk| members.all().contains(disk)))
        }
        DiskName::Path(path) => {
            let shown = shorten(&escape_path(&path.components().collect::<PathBuf>()));
            // A new disk may be mounted where one that is gone used to be.
            let named = members.records().iter().filter(|(_, member)| Path::new(&member.path) == Path::new(&shown));
            let named = named.map(|(disk, _)| *disk).min_by_key(|&disk| members.drive(disk).is_none());
            (shown, named.or_else(|| member_at(store, &members, path)))
        }
    };
    match found {
        Some(disk) => Ok(disk),
        None => refuse!("{shown} is not a disk of this volume; `blrcfs status` lists their indexes and paths"),
    }
}

/// The member that another spelling of a path leads to.
fn member_at(store: &Store, members: &Membership, path: &Path) -> Option<DiskIndex> {
    let drive = store.cx.drive_at(path);
    let is_opened = drive.submit(Lane::Background, |_, _| Ok(())).wait().is_ok();
    drive.release();
    let is_it = |&disk: &DiskIndex| {
        let member = &members.records()[&disk];
        members.drive(disk).map_or(member.was_last_in(&drive), |attached| examine::is_same_directory(attached, &drive))
            || member.was_last_at(&drive.site().real_path)
    };
    members.all().iter().find(is_it).filter(|_| is_opened)
}

/// Whether everything that can be read now could be without this disk, or any that is slow.
fn can_spare(members: &Membership, segments: &Segments, disk: DiskIndex) -> bool {
    let (online, others) = (members.online(), members.responsive().without(disk));
    // A disk that is away takes nothing with it. One that is here takes the place of its own replace source.
    let is_readable = |segment| match online.contains(disk) {
        true => !members.is_out_of_reach(segment),
        false => segment.is_readable_with(online),
    };
    segments.iter().all(|segment| !segment.matters() || segment.is_readable_with(others) || !is_readable(segment))
}

fn bytes_to_replace(segments: &Segments, disk: DiskIndex) -> u64 {
    segments.usage(disk).data_bytes + segments.catalog_bytes() + DISK_BYTES_MIN
}

pub fn add_disks(store: &Store, dirs: &[PathBuf], role: Role) -> Result<()> {
    let mut watched = store.discovery.watched();
    let had = store.members().all().len();
    if had + dirs.len() > DISKS_MAX {
        refuse!(
            "a volume has at most {DISKS_MAX} disks, spares included, and this would make {}; use fewer",
            had + dirs.len()
        );
    }
    let found = examine_given(&store.cx.host, dirs, &store.options())?;
    found.iter().filter(|_| role == Role::Ssd).for_each(|one| one.drive.note_ssd());
    let devices = claim(store, found, 0)?;
    watched.add(dirs);
    dirs.iter().for_each(|dir| store.cx.notices.withdraw(dir));
    store.cx.members.change(|members| {
        store.cx.jobs.change(|jobs| jobs.rebalance |= role == Role::Data && had > 0);
        members.add(devices, role, &store.cx.segments);
        if role == Role::Ssd {
            // The first snapshot would otherwise need a commit, and wake the disks.
            members.switch_on(Features::SNAPSHOTS);
        }
    });
    Ok(())
}

/// Puts the disk at `new` in the member's slot. If that is the member itself, found again or
/// wiped, it is simply attached. Returns what erases an SSD that has left, for use once that is durable.
pub fn replace_disk<'a>(store: &'a Store, disk: DiskIndex, new: &Path) -> Result<Option<impl FnOnce() + use<'a>>> {
    let mut watched = store.discovery.watched();
    store.members().responsive_device(disk).inspect(|device| _ = device.drive.probe(true).wait());
    let dirs = [new.to_path_buf()];
    let found = examine_given(&store.cx.host, &dirs, &store.options())?;
    let members = store.members();
    let Some(old) = members.records().get(&disk) else {
        refuse!("disk {disk} has just left the volume; `blrcfs status` lists those that are in it")
    };
    if found[0].label().is_some_and(|(label, _)| label.disk == old.disk) {
        return attach_again(store, &mut watched, disk, &found[0]).map(|()| None);
    }
    if let Some(path) = store.cx.notices.found_at(old.disk).filter(|_| members.drive(disk).is_none()) {
        refuse!("disk {disk} is not lost: it is in {path}; mount the volume with that directory");
    }
    check_replaceable(&members, &store.segments(), disk)?;
    let needed = if old.role.votes() { bytes_to_replace(&store.segments(), disk) } else { 0 };
    if old.role == Role::Ssd {
        found[0].drive.note_ssd();
    }
    let device = claim(store, found, needed)?.remove(0);
    watched.retire(&old.path);
    watched.add(&dirs);
    store.cx.notices.withdraw(new);
    if old.role != Role::Ssd {
        store.cx.members.change(|members| members.replace(disk, device, &store.cx.segments));
        return Ok(None);
    }
    store.cx.members.change(|members| members.replace_ssd(disk, device));
    store.cx.held.forget_disk(disk);
    Ok(members.device(disk).cloned().map(|old| move || erase(store, &old)))
}

/// A disk that lacks nothing goes on standing in for its successor, so it may be replaced while others are still
/// being filled. While one is away, though, the owner has more likely named the wrong disk.
fn check_replaceable(members: &Membership, segments: &Segments, disk: DiskIndex) -> Result<()> {
    let remedy = match members.is_any_voter_away() {
        _ if can_spare(members, segments, disk) => return Ok(()),
        false if members.is_whole(disk, segments) => return Ok(()),
        false => "let the rebuild finish first",
        true => "first reconnect or replace the disks that are away, and let them catch up",
    };
    refuse!("some data cannot be rebuilt without {}; {remedy}", members.name(disk))
}

fn attach_again(store: &Store, watched: &mut WatchList, disk: DiskIndex, found: &Found) -> Result<()> {
    let before = store.members();
    if before.drive(disk).is_none() {
        watched.add(&[found.drive.path().into()]);
        watched.discover_now();
    }
    if !store.members().drive(disk).is_some_and(|drive| examine::is_same_directory(drive, &found.drive)) {
        refuse!(
            "{} still holds {}; mount the new disk there, or give another empty directory",
            found.name(),
            before.name(disk)
        );
    }
    Ok(())
}

/// Lets a spare take over from a disk that has been away too long. Returns whether one did.
pub fn use_spare(store: &Store) -> bool {
    let mut watched = store.discovery.watched();
    let (rooms, now) = (store.rooms(), store.uptime());
    let (members, responsive) = (rooms.members(), rooms.responsive());
    let spares = members.with_role(Role::Spare) & responsive;
    if spares.is_empty() || rooms.check_writable().is_err() || members.is_changing_voters() {
        return false;
    }
    let spare_after = store.options().spare_after;
    let is_overdue =
        |&disk: &DiskIndex| members.slot(disk).away_since.is_some_and(|since| now >= since.saturating_add(spare_after));
    let pair = (members.with_role(Role::Data) - members.online()).iter().filter(is_overdue).find_map(|disk| {
        let segments = store.segments();
        // Data that only this disk could complete keeps its slot open.
        let needs_it = |segment: &Segment| {
            segment.live > 0 && segment.disks().contains(disk) && !segment.is_readable_with(responsive)
        };
        let fitting = spares.iter().filter(|&spare| rooms.on(spare).size >= bytes_to_replace(&segments, disk));
        Some((disk, fitting.min_by_key(|&spare| rooms.on(spare).size).filter(|_| !segments.iter().any(needs_it))?))
    });
    let Some((disk, spare)) = pair else { return false };
    watched.retire(&members.records()[&disk].path);
    store.cx.members.change(|members| members.replace_by_spare(disk, spare, &store.cx.segments));
    log::warn!("{} has been away too long; the spare {} takes its place", members.name(disk), members.name(spare));
    true
}

/// Marks a member as leaving, or as staying after all.
pub fn set_role(store: &Store, disk: DiskIndex, role: Role) {
    store.cx.members.change(|members| members.set_role(disk, role, &store.cx.segments));
}

/// As [`Membership::switch_on`].
pub fn switch_on(store: &Store, feature: Features) -> bool {
    store.cx.members.change(|members| members.switch_on(feature))
}

pub fn set_code(store: &Store, code: Code) {
    store.cx.members.change(|members| members.set_code(code, &store.cx.segments));
}

/// Drops a member that holds no data, unless its copy of the catalog is still needed. Returns
/// what erases the disk, for use once that is durable.
pub fn drop_member(store: &Store, disk: DiskIndex) -> Option<impl FnOnce() + '_> {
    let mut watched = store.discovery.watched();
    let (path, device) = store.cx.members.change(|members| {
        let (member, segments) = (members.records().get(&disk)?, store.segments());
        let holds_data = segments.iter().any(|segment| !segment.is_catalog() && segment.disks().contains(disk));
        if holds_data || member.role == Role::Data || !can_spare(members, &segments, disk) {
            return None;
        }
        drop(segments);
        let dropped = (member.path.clone(), members.device(disk).cloned());
        members.remove(disk, &store.cx.segments);
        store.cx.held.forget_disk(disk);
        Some(dropped)
    })?;
    if !store.members().records().values().any(|other| other.path == path) {
        watched.remove(&path);
    }
    Some(move || device.iter().for_each(|device| erase(store, device)))
}

/// Notes which disks have been filled, and lets go of those that they replaced.
pub fn finish_rebuilds(store: &Store) {
    store.cx.members.change(|members| members.finish_rebuilds(&store.cx.segments)).iter().for_each(Drive::release);
}

/// The members that are filled, while the disks that they replace are still here.
pub fn filled_successors(store: &Store) -> DiskSet {
    let members = store.members();
    (members.with_replace_source() & members.online()) - store.segments().lagging(DiskSet::ALL)
}

/// A root must be durable in which these are filled. It spares a directory that has been put to another use, or that
/// has changes of its own.
pub fn erase_predecessors(store: &Store, successors: DiskSet) {
    let members = store.members();
    let Some(root) = members.quorum().last_root() else { return };
    for (disk, drive) in successors.iter().filter_map(|disk| Some((disk, members.replace_source(disk)?))) {
        let is_locked = matches!(examine::try_lock(drive), Ok(Lock::Taken));
        let found = examine::examine([drive.clone()]).remove(0);
        let is_ours = |(label, entry): &(Label, &RingEntry)| {
            let is_earlier = |own: &Arc<Root>| {
                fork::compare(side_of(root, &members.records()[&disk].disk), side_of(own, &label.disk))
                    == Verdict::First
            };
            label.volume == root.volume
                && members.records()[&disk].predecessors.contains(&label.disk)
                && entry.root.as_ref().is_none_or(is_earlier)
        };
        let device = found
            .label()
            .filter(is_ours)
            .filter(|_| is_locked)
            .map(|(label, entry)| Device::new(drive.clone(), label, entry.clone()));
        if device.is_none_or(|device| device.erase().wait().is_err()) {
            log::warn!("{} was replaced, and could not be erased; wipe it before it leaves your hands", found.name());
        }
    }
}
