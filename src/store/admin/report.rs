//! What `status` says of the disks. Nothing here touches one.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::disk::BLOCK;
use crate::status::{DiskState, DiskStatus, Hardware};
use crate::store::format::root::{Member, Role};
use crate::store::ids::{DiskIndex, DiskSet, Element};
use crate::store::space::{Floor, Rooms};
use crate::store::wiring::Store;
use crate::text::escape_path;
use crate::units::format_bytes;

pub fn disk_statuses(store: &Store, rooms: &Rooms) -> Vec<DiskStatus> {
    rooms.members().records().iter().map(|(&disk, member)| disk_status(store, rooms, disk, member)).collect()
}

fn disk_status(store: &Store, rooms: &Rooms, disk: DiskIndex, member: &Member) -> DiskStatus {
    let table = if member.role == Role::Ssd { &store.cx.held } else { &store.cx.segments };
    let (members, room, segments) = (rooms.members(), rooms.on(disk), table.read());
    let (usage, catalog) = (segments.usage(disk), if member.role.votes() { segments.catalog_bytes() } else { 0 });
    drop(segments);
    let (slot, drive) = (members.slot(disk), members.drive(disk));
    let fault = slot.device.as_ref().and_then(|device| device.drive.fault());
    let is_slow = drive.is_some_and(|drive| drive.is_bypassed());
    let state = match &fault {
        Some(fault) if !fault.is_missing() => DiskState::Failed,
        _ if drive.is_none() => DiskState::Missing,
        _ if member.role == Role::Spare => DiskState::Spare,
        _ if is_slow => DiskState::Stale,
        _ if usage.lacking_bytes == 0 && !slot.lacks_root => DiskState::Online,
        _ if member.blank => DiskState::Rebuilding,
        _ => DiskState::Stale,
    };
    let found_at = store.cx.notices.found_at(member.disk).filter(|_| state == DiskState::Missing);
    let reason = match state {
        _ if let Some(path) = &found_at => Some(format!("it is in {path}, and the directory above was given instead")),
        DiskState::Missing | DiskState::Failed => {
            fault.map(|fault| fault.to_string()).or_else(|| store.cx.notices.about(Path::new(&member.path)))
        }
        _ if is_slow => Some("it is slow to answer, so writes bypass it".into()),
        DiskState::Stale if usage.lacking_bytes == 0 => Some("it lacks the last commit".into()),
        DiskState::Stale => Some(format!("it lacks {}", format_bytes(usage.lacking_bytes))),
        _ => None,
    };
    DiskStatus {
        index: disk.get(),
        path: drive.map_or(member.path.clone(), |drive| escape_path(drive.path())),
        hardware: Hardware::default(),
        smart: None,
        smart_warning: None,
        smart_error: None,
        drives: Vec::new(),
        state,
        spare: member.role == Role::Spare,
        ssd: member.role == Role::Ssd,
        leaving: member.role == Role::Leaving,
        replaces: members
            .whole_source(disk)
            .filter(|(it, _)| it.is_checked)
            .map(|(it, _)| escape_path(it.drive.path())),
        source_away: members.without_their_source().contains(disk),
        checksum_errors: member.checksum_errors,
        io_errors: member.io_errors,
        failing: member.is_failing(),
        crowded_out: room.is_crowded(),
        out_of_inodes: room.is_out_of_inodes(),
        slow: is_slow,
        reason,
        found_at,
        size_bytes: room.size,
        used_bytes: (usage.data_bytes + catalog).saturating_sub(usage.lacking_bytes),
        lacking_bytes: usage.lacking_bytes,
        idle_seconds: drive.filter(|_| !store.cx.options.inspect).map(|drive| drive.idle_for().as_secs()),
    }
}

/// Raw bytes that the code cannot use because too few other disks match them, and the remedy.
pub fn unusable(rooms: &Rooms) -> (u64, Option<String>) {
    let (code, capacity, payload) =
        (rooms.members().code(), rooms.capacity_when_whole(Floor::Growth), rooms.geometry.payload);
    let rooms = Vec::from_iter(rooms.members().with_role(Role::Data).iter().map(|disk| rooms.on(disk)));
    let sizes: Vec<u64> = rooms.iter().map(|room| room.capacity(Floor::Growth)).collect();
    let usable = capacity / (code.k() * payload) as u64 * BLOCK as u64;
    let (total, largest) = (sizes.iter().sum::<u64>(), sizes.iter().copied().max().unwrap_or(0));
    let unusable = sizes.iter().map(|size| size.saturating_sub(usable)).sum::<u64>();
    // Disks of one model still differ a little, and one that others have filled is not small.
    if unusable <= total / 100 || rooms.iter().any(|room| room.is_crowded()) {
        return (0, None);
    }
    let wanted = largest.saturating_mul(code.n() as u64).saturating_sub(total);
    let remedy = format!(
        "add or enlarge disks by {} in all, none of them beyond {}",
        format_bytes(wanted),
        format_bytes(rooms.iter().map(|room| room.size).max().unwrap_or(0))
    );
    (unusable, Some(remedy))
}

/// Whether a mount shows less than the disks may have.
pub fn is_salvaged(store: &Store) -> bool {
    store.cx.is_salvaged() && !store.cx.options.inspect
}

pub fn notices(store: &Store) -> Vec<String> {
    let (members, mut notices) = (store.members(), store.cx.notices.all());
    for (disk, source) in members.all().iter().filter_map(|disk| Some((disk, members.replace_source(disk)?))) {
        notices.push(format!(
            "{} is still read until disk {disk} is filled; keep it connected",
            escape_path(source.path())
        ));
    }
    for disk in members.without_their_source() {
        let source = members.slot(disk).replace_source.as_ref();
        let path = source.map_or(String::new(), |source| format!(" ({})", escape_path(source.drive.path())));
        notices
            .push(format!("the old disk{path} that disk {disk} is being filled from is away; reconnect it if you can"));
    }
    if store.log.pages.lost_count() > 0 {
        notices.push("part of the catalog is unreadable on every disk present, so some files may be out of reach; reconnect the disks that are away, or replace them to give that part up".into());
    }
    if store.log.pages.has_rescued() {
        notices.push(
            "only the catalog cache has some of the last changes; keep it until a writable mount has saved them again"
                .into(),
        );
    }
    let mut by_unit = BTreeMap::<PathBuf, Vec<String>>::new();
    for (_, drive) in members.drives(DiskSet::ALL) {
        let mut units = BTreeSet::from_iter(drive.backing().iter().flat_map(|it| &it.drives).map(|it| it.unit.clone()));
        units.extend(units.is_empty().then(|| drive.site().hardware.clone().into()));
        units.into_iter().for_each(|unit| by_unit.entry(unit).or_default().push(escape_path(drive.path())));
    }
    for paths in BTreeSet::from_iter(by_unit.values().filter(|paths| paths.len() > 1)) {
        notices.push(format!("{} are on the same device, so one failure would lose them together", paths.join(", ")));
    }
    notices
}
