//! How safe the data is, and how each disk stands. Nothing here touches a disk.

use std::collections::BTreeMap;
use std::path::Path;

use super::block::PAYLOAD;
use super::root::Role;
use super::state::State;
use super::{Segment, Store, mask_of, ones};
use crate::disk::{BLOCK, Drive};
use crate::status::{DiskState, DiskStatus};
use crate::text::escape_path;
use crate::units::format_bytes;

/// A disk with this many errors since it last came clean through a scrub is called failing.
const FAILING_ERRORS: u64 = 20;

#[derive(Clone, Copy, Debug)]
pub struct Health {
    /// Further losses that every segment, and the next one, is certain to survive.
    pub tolerates: usize,
    /// Set if some segment cannot be decoded, to a number that changes when that does.
    pub undecodable: Option<u64>,
    pub catalog_is_lost: bool,
    /// File data that is stored with another code than the volume's.
    pub other_code_bytes: u64,
}

/// A verdict, with the version, lineup and donors that it is true of.
pub(super) type Known = ((u64, (u64, u64), u64), Health);

impl Segment {
    /// The columns that are away or incomplete.
    pub fn lost(&self, online: u64) -> u64 {
        self.columns_on(!online | self.slots_behind(u32::MAX))
    }
}

impl State {
    pub(super) fn is_failing(&self, slot: usize) -> bool {
        self.root.members.get(&slot).is_some_and(|member| member.recent_errors >= FAILING_ERRORS)
    }

    /// The members whose predecessor can still be read.
    pub(super) fn donated(&self) -> u64 {
        mask_of(
            self.root
                .members
                .keys()
                .copied()
                .filter(|&slot| self.bays[slot].donor.as_ref().is_some_and(Drive::is_alive)),
        )
    }

    /// Whether the records say that some of its rows cannot be had from the disks present.
    pub fn is_out_of_reach(&self, segment: &Segment) -> bool {
        segment.margin(segment.lost(self.online()) & !segment.columns_on(self.donated())).is_none()
    }

    fn health(&self) -> Health {
        let online = self.online();
        let unrooted = ones(online).filter(|&slot| self.bays[slot].lacks_root).count();
        let rooted = ((online & self.root.voters()).count_ones() as usize).saturating_sub(unrooted);
        let tolerates = self.code.margin(self.columns_away()).unwrap_or(0).min(rooted.saturating_sub(1));
        let catalog_is_lost = !self.root.lost_pages.is_empty();
        let mut health = Health { tolerates, undecodable: None, catalog_is_lost, other_code_bytes: 0 };
        for segment in self.segments().filter(|segment| segment.rows > 0 && segment.matters()) {
            let lost = segment.lost(online);
            let margin = segment.margin(lost);
            health.tolerates = health.tolerates.min(margin.unwrap_or(0));
            if margin.is_none() && segment.live > 0 && self.is_out_of_reach(segment) {
                let mark = health.undecodable.unwrap_or(self.generation).wrapping_mul(31);
                health.undecodable = Some(mark.wrapping_add(lost ^ segment.id.number.rotate_left(32)));
                health.catalog_is_lost |= segment.is_catalog();
            }
            if segment.code().is_some_and(|code| !self.is_current(code)) {
                health.other_code_bytes += segment.live;
            }
        }
        for (_, segment) in &self.vacated {
            health.tolerates = health.tolerates.min(segment.margin(segment.lost(online)).unwrap_or(0));
        }
        health
    }

    /// Two specs can name one matrix.
    pub fn is_current(&self, code: &crate::code::Code) -> bool {
        (code.n(), code.checks()) == (self.code.n(), self.code.checks())
    }

    pub fn disk_statuses(&self) -> Vec<DiskStatus> {
        let status = |(&slot, member): (&usize, &super::Member)| {
            let (room, lacking_bytes) = (self.room(slot), self.lacking_bytes(slot));
            let fault = self.bays[slot].seat.as_ref().and_then(|seat| seat.drive.fault());
            let state = match &fault {
                Some(fault) if !fault.is_missing() => DiskState::Failed,
                _ if self.drive(slot).is_none() => DiskState::Missing,
                _ if member.role == Role::Spare => DiskState::Spare,
                _ if lacking_bytes == 0 && !self.bays[slot].lacks_root => DiskState::Online,
                _ if member.blank => DiskState::Rebuilding,
                _ => DiskState::Stale,
            };
            let reason = match state {
                DiskState::Missing | DiskState::Failed => {
                    fault.map(|fault| fault.to_string()).or_else(|| self.notices.get(Path::new(&member.path)).cloned())
                }
                DiskState::Stale if lacking_bytes == 0 => Some("it lacks the last commit".into()),
                DiskState::Stale => Some(format!("it lacks {}", format_bytes(lacking_bytes))),
                _ => None,
            };
            let catalog = if member.role == Role::Spare { 0 } else { self.catalog_bytes };
            DiskStatus {
                index: slot,
                path: self.drive(slot).map_or(member.path.clone(), |drive| escape_path(drive.path())),
                state,
                spare: member.role == Role::Spare,
                leaving: member.role == Role::Leaving,
                checksum_errors: member.checksum_errors,
                io_errors: member.io_errors,
                failing: self.is_failing(slot),
                crowded_out: room.is_choked(),
                out_of_inodes: room.is_out_of_inodes(),
                reason,
                size_bytes: room.size,
                used_bytes: (self.data_bytes(slot) + catalog).saturating_sub(lacking_bytes),
                lacking_bytes,
            }
        };
        self.root.members.iter().map(status).collect()
    }

    /// The disks of each local group, going by their usual columns.
    pub fn local_groups(&self) -> Vec<Vec<usize>> {
        let disks = |group: u64| {
            ones(self.slots_with(Role::Data)).filter(|slot| super::has(group, self.root.members[slot].column)).collect()
        };
        self.code.local_groups().into_iter().map(disks).collect()
    }

    /// Raw bytes that the code cannot use because too few other disks match them, and the remedy.
    pub fn unusable(&self) -> (u64, Option<String>) {
        let rooms: Vec<_> = ones(self.slots_with(Role::Data)).map(|slot| self.room(slot)).collect();
        let sizes: Vec<u64> = rooms.iter().map(|room| room.capacity()).collect();
        let column = self.capacity() / (self.code.k() * PAYLOAD) as u64 * BLOCK as u64;
        let (total, largest) = (sizes.iter().sum::<u64>(), sizes.iter().copied().max().unwrap_or(0));
        let unusable = sizes.iter().map(|size| size.saturating_sub(column)).sum::<u64>();
        // Disks of one model still differ a little, and one that others have filled is not small.
        if unusable <= total / 100 || rooms.iter().any(|room| room.is_choked()) {
            return (0, None);
        }
        let wanted = largest.saturating_mul(self.code.n() as u64).saturating_sub(total);
        let remedy = format!(
            "add or enlarge disks by {} in all, none of them beyond {}",
            format_bytes(wanted),
            format_bytes(rooms.iter().map(|room| room.size).max().unwrap_or(0))
        );
        (unusable, Some(remedy))
    }

    pub fn notices(&self) -> Vec<String> {
        let mut notices: Vec<String> = self.notices.values().cloned().collect();
        for (slot, donor) in ones(self.donated()).filter_map(|slot| Some((slot, self.bays[slot].donor.as_ref()?))) {
            notices.push(format!(
                "{} is still read until disk {slot} is filled; keep it connected",
                escape_path(donor.path())
            ));
        }
        if !self.root.lost_pages.is_empty() {
            notices.push("part of the catalog is unreadable on every disk present, so some files may be out of reach; reconnect the disks that are away, or replace them to give that part up".into());
        }
        let mut by_hardware = BTreeMap::<&str, Vec<String>>::new();
        for drive in ones(self.online()).filter_map(|slot| self.drive(slot)) {
            by_hardware.entry(&drive.site().hardware).or_default().push(escape_path(drive.path()));
        }
        let shared = by_hardware.values().filter(|paths| paths.len() > 1);
        notices.extend(shared.map(|paths| {
            format!("{} are on the same device, so one failure would lose them together", paths.join(", "))
        }));
        notices
    }

    /// The disks that are online and lack something.
    pub fn lagging(&self) -> u64 {
        mask_of(ones(self.online()).filter(|&slot| self.lacking_bytes(slot) > 0))
    }
}

impl Store {
    pub fn health(&self) -> Health {
        let mut known = self.health.lock();
        let state = self.state();
        let moment = (state.version(), state.lineup(), state.donated());
        match *known {
            Some((at, health)) if at == moment => health,
            _ => known.insert((moment, state.health())).1,
        }
    }

    /// Starts counting afresh which disks have errors, forgiving those that had none since the
    /// last time if `forgive` is set.
    pub fn review_errors(&self, forgive: bool) {
        let mut state = self.state.write();
        let online = state.online();
        for (_, member) in state.root.members.iter_mut().filter(|(slot, _)| super::has(online, **slot)) {
            if !std::mem::take(&mut member.erred) && forgive {
                member.recent_errors = 0;
            }
        }
        state.root_changed = true;
    }
}
