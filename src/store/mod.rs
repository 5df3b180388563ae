//! The append-only coded log: segments, stripes, placement and commits.
//!
//! - A block is written once. Repair may write it again, whole and with the same bytes.
//! - No mount appends to another's segment, and a segment's id holds its mount's random id, so a
//!   block that passes its checksum is right, whichever disk it came from and however old.
//! - A segment's `rows` count only what has been flushed, and its `behind` list says which disks
//!   lack some of them. A disk gets a root only with a manifest that says what it lacks.
//! - A shard is deleted only after a root that no longer needs it is durable. The one exception
//!   is [`Store::discard_early`].
//!
//! `state` is the innermost lock, and is never held while waiting for a disk.

mod access;
mod admit;
mod assemble;
mod ballast;
pub mod block;
mod checkpoint;
mod elect;
mod examine;
mod gather;
mod health;
mod history;
mod inventory;
mod journal;
mod manifest;
mod members;
mod outage;
mod pages;
mod read;
mod repair;
mod ring;
mod root;
mod segment;
mod space;
mod state;
mod stream;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

pub use ballast::Urgency;
pub use journal::JOURNAL_RECORD_BYTES_MAX;
pub use members::DiskName;
pub use pages::{PAGE, PageChanges, STAGED_PAGES};
pub use read::Span;
pub use repair::{Copied, Copying, Halt};
#[cfg(test)]
pub use ring::Entry;
pub use root::{Agenda, CodeRecord, Member, Role};
pub use segment::{Place, Segment};
pub use space::{Floor, capacity_when_new};
pub use state::State;
pub use stream::{Flush, Stream, Stripe};

use crate::disk::Host;
use crate::disk::label::VolumeId;
use crate::options::Options;

/// The most disks in a volume, spares included.
pub const DISKS_MAX: usize = 64;

pub struct Store {
    pub host: Arc<dyn Host>,
    /// As the mount was given them. [`Store::is_read_only`] says whether it writes now.
    pub options: Options,
    access: access::Access,
    pub volume: VolumeId,
    state: RwLock<State>,
    /// Held for a whole checkpoint or journal write.
    log: Mutex<checkpoint::Log>,
    pages: RwLock<manifest::PageMap>,
    ahead: Mutex<read::ReadAhead>,
    /// Rows where readers met damage, by segment, column and chunk.
    suspects: Mutex<BTreeMap<(u64, usize, u32), Range<u32>>>,
    /// Held while a disk is being taken in.
    paths: Mutex<Vec<admit::Watch>>,
    purging: Mutex<()>,
    health: Mutex<Option<health::Known>>,
    /// Bytes that upkeep has read, by disk.
    upkeep_reads: [AtomicU64; DISKS_MAX],
    /// The uptime in milliseconds, plus one, when an application last used the disks.
    last_used: AtomicU64,
}

impl Store {
    pub fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    pub fn note_use(&self) {
        self.last_used.store(self.host.uptime().as_millis() as u64 + 1, Relaxed);
    }

    pub fn was_used_within(&self, time: Duration) -> bool {
        let last = self.last_used.load(Relaxed);
        last != 0 && self.host.uptime() < Duration::from_millis(last) + time
    }

    pub fn upkeep_reads(&self) -> [u64; DISKS_MAX] {
        std::array::from_fn(|slot| self.upkeep_reads[slot].load(Relaxed))
    }

    /// Lists full segments that no disk has.
    #[cfg(test)]
    pub fn invent_segments(&self, count: usize, rows: u32) {
        let mut state = self.state.write();
        let (code, disks) = (state.code.clone(), state.choose_disks());
        let scheme = state.intern(&code, vec![code.data_columns(0, 0)]);
        for _ in 0..count {
            let (segment, _) = state.open_segment(Some(scheme.clone()), disks.as_slice().into());
            state.update(segment.id.number, |segment| {
                segment.extend(rows, 0);
                segment.live = segment.payload_bytes();
            });
        }
    }

    /// The shard and the rows that hold each page of the catalog.
    #[cfg(test)]
    pub fn page_rows(&self) -> Vec<(u64, String, Range<usize>)> {
        let (map, state) = (self.pages.read(), self.state());
        let rows = |(&page, at): (&u64, &manifest::PageAt)| {
            let bytes = at.offset as usize..at.offset as usize + PAGE;
            let shard = state.segment(at.segment).unwrap().shard_name(0);
            (page, shard, bytes.start / block::PAYLOAD..bytes.end.div_ceil(block::PAYLOAD))
        };
        map.pages.iter().map(rows).collect()
    }

    pub fn change_agenda<T>(&self, change: impl FnOnce(&mut Agenda) -> T) -> T {
        let mut state = self.state.write();
        state.root_changed = true;
        change(&mut state.root.agenda)
    }
}

/// The positions of the set bits, lowest first.
pub fn ones(mask: u64) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(mask), |rest| Some(rest & rest.wrapping_sub(1)))
        .take_while(|&rest| rest != 0)
        .map(|rest| rest.trailing_zeros() as usize)
}

pub fn mask_of(positions: impl IntoIterator<Item = usize>) -> u64 {
    positions.into_iter().fold(0, |mask, position| mask | 1 << position)
}

fn has(mask: u64, position: usize) -> bool {
    mask >> position & 1 == 1
}
