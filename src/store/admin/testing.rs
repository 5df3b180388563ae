//! What tests need to know of, or do to, the store's inside.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::open::{Goal, Opened, open_for};
use crate::disk::Host;
use crate::error::Result;
use crate::options::Options;
use crate::store::format::block::PAYLOAD;
use crate::store::format::manifest::{PAGE, PageAt};
use crate::store::ids::{ColumnSet, DiskIndex, DiskSet};
use crate::store::segments::Scheme;
use crate::store::wiring::Store;

/// The store alone, as the root in force has it.
pub fn open(host: &Arc<dyn Host>, dirs: &[PathBuf], options: Options) -> Result<Opened> {
    Ok(open_for(host, dirs, options, Goal::default())?.expect("a root has a commit"))
}

/// Lists full segments that no disk has.
pub fn invent_segments(store: &Store, count: usize, rows: u32) {
    let rooms = store.rooms();
    let (code, mount) = (rooms.members().code().clone(), rooms.members().quorum().history().mount());
    let scheme =
        store.cx.segments.intern(Scheme { rotations: vec![ColumnSet::from_bits(code.data_columns(0, 0))], code });
    for _ in 0..count {
        let placement = rooms.next_placement().unwrap();
        let (segment, _keep_open) =
            store.cx.segments.open(mount, store.cx.jobs.get().scrub, Some(scheme.clone()), placement);
        store.cx.segments.extend(segment.number(), rows, DiskSet::EMPTY);
        store.cx.segments.count_live(segment.number(), i64::from(rows) * (segment.k() * PAYLOAD) as i64);
    }
}

/// The shard that holds each page of the catalog, and where in its payload.
pub fn page_places(store: &Store) -> Vec<(u64, String, usize)> {
    let place = |(page, at): (u64, PageAt)| {
        (page, store.cx.segments.pin(at.segment).unwrap().shard_name(DiskIndex::default()), at.offset as usize)
    };
    store.log.pages.select(|_| true).into_iter().map(place).collect()
}

/// The shard and the rows that hold each page of the catalog.
pub fn page_rows(store: &Store) -> Vec<(u64, String, Range<usize>)> {
    let rows = |(page, shard, start): (_, _, usize)| (page, shard, start / PAYLOAD..(start + PAGE).div_ceil(PAYLOAD));
    page_places(store).into_iter().map(rows).collect()
}
