//! How safe the data is. Nothing here touches a disk.

use std::sync::Arc;

use crate::locks::Mutex;
use crate::store::commit::PageMap;
use crate::store::context::Context;
use crate::store::ids::{DiskSet, MembershipEpoch};
use crate::store::members::StandIns;
use crate::store::segments::{Segment, Segments};
use crate::store::space::Rooms;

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

/// The version of the segments, the epoch, the disks with a replace source, and those whose source stands in for them.
type AsOf = (u64, MembershipEpoch, DiskSet, DiskSet);

/// Working it out takes a walk over every segment.
pub struct HealthCache {
    cx: Arc<Context>,
    pages: Arc<PageMap>,
    last: Mutex<Option<(AsOf, Health)>>,
}

impl HealthCache {
    pub fn new(cx: &Arc<Context>, pages: &Arc<PageMap>) -> HealthCache {
        HealthCache { cx: cx.clone(), pages: pages.clone(), last: Mutex::default() }
    }

    pub fn get(&self) -> Health {
        let (mut last, has_lost_pages) = (self.last.lock(), self.pages.lost_count() > 0);
        let (rooms, segments) = (self.cx.rooms(), self.cx.segments.read());
        let (members, stand_ins) = (rooms.members(), rooms.members().stand_ins());
        let as_of = (segments.version(), rooms.epoch(), members.with_replace_source(), stand_ins.disks());
        let health = match *last {
            Some((at, health)) if at == as_of => health,
            _ => last.insert((as_of, assess(&rooms, &segments, &stand_ins))).1,
        };
        Health { catalog_is_lost: health.catalog_is_lost || has_lost_pages, ..health }
    }
}

fn assess(rooms: &Rooms, segments: &Segments, stand_ins: &StandIns) -> Health {
    let (members, responsive) = (rooms.members(), rooms.responsive());
    let margin_of = |segment: &Segment| {
        let covered = stand_ins.covering(segment.number());
        segment.placement.margin(segment.lost(responsive) - (covered & responsive))
    };
    let rooted = (responsive & members.voters()).iter().filter(|&disk| !members.slot(disk).lacks_root).count();
    let tolerates = rooms.next_margin().unwrap_or(0).min(rooted.saturating_sub(1));
    let mut health = Health { tolerates, undecodable: None, catalog_is_lost: false, other_code_bytes: 0 };
    for segment in segments.iter().filter(|segment| segment.rows > 0 && segment.matters()) {
        let margin = margin_of(segment);
        health.tolerates = health.tolerates.min(margin.unwrap_or(0));
        if margin.is_none() && segment.live > 0 && members.is_out_of_reach(segment) {
            let mark = health.undecodable.unwrap_or(rooms.epoch().generation).wrapping_mul(31);
            let lost = segment.lost(rooms.epoch().online).bits();
            health.undecodable = Some(mark.wrapping_add(lost ^ segment.number().0.rotate_left(32)));
            health.catalog_is_lost |= segment.is_catalog();
        }
        let is_borrowed = members.is_copies(segment) && segment.placement.n() >= members.code().distance();
        if segment.code().is_some_and(|code| !members.is_current(code)) && !is_borrowed {
            health.other_code_bytes += segment.live;
        }
    }
    for segment in segments.vacated() {
        health.tolerates = health.tolerates.min(margin_of(segment).unwrap_or(0));
    }
    health
}
