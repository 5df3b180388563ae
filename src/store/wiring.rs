//! The owners of one mount's state, put together.

use std::sync::Arc;

use super::commit::{Checkpointer, Journal, Lineage, PageMap, SsdLog};
use super::context::Context;
use super::format::root::Root;
use super::io::{Outage, Purger, Reader, Repairer, Rescanner, Sleep, SlowDisks, Writer};
use super::monitor::{Discovery, HealthCache, Prober};
use super::segments::SegmentTable;

/// The layers above ask through its methods, in `state.rs` and `maintenance.rs`. Only the catalog uses the log.
pub struct Store {
    pub log: Log,
    pub(super) cx: Arc<Context>,
    pub(super) sleep: Sleep,
    pub(super) repairer: Repairer,
    pub(super) prober: Prober,
    pub(super) discovery: Discovery,
    pub(super) health: HealthCache,
}

/// Writes, reads, commits and frees data.
pub struct Log {
    pub segments: Arc<SegmentTable>,
    /// Those on SSDs.
    pub held: Arc<SegmentTable>,
    pub writer: Arc<Writer>,
    pub reader: Arc<Reader>,
    pub pages: Arc<PageMap>,
    pub journal: Arc<Journal>,
    pub ssds: Arc<SsdLog>,
    pub lineage: Arc<Lineage>,
    pub checkpointer: Checkpointer,
    pub purger: Purger,
    pub rescanner: Arc<Rescanner>,
    pub slow_disks: Arc<SlowDisks>,
    pub outage: Outage,
}

impl Store {
    /// With no device attached, and no segment.
    pub(super) fn new(cx: Context, root: &Root) -> Store {
        let cx = Arc::new(cx);
        let slow_disks = Arc::new(SlowDisks::new(&cx));
        let writer = Arc::new(Writer { cx: cx.clone(), slow_disks: slow_disks.clone() });
        let reader = Arc::new(Reader::new(&cx));
        let rescanner = Arc::new(Rescanner::new(&cx));
        let pages = Arc::new(PageMap::new(&cx, &reader, root));
        let journal = Arc::new(Journal::new(&cx, &slow_disks));
        let ssds = Arc::new(SsdLog::new(&cx));
        let lineage = Arc::new(Lineage::new(&cx, root));
        Store {
            sleep: Sleep { cx: cx.clone() },
            repairer: Repairer { cx: cx.clone(), reader: reader.clone() },
            prober: Prober::new(&cx, &slow_disks),
            discovery: Discovery::new(&cx, &rescanner),
            health: HealthCache::new(&cx, &pages),
            log: Log {
                outage: Outage { cx: cx.clone() },
                purger: Purger::new(&cx, &cx.segments),
                checkpointer: Checkpointer::new(&writer, &pages, &journal, &ssds, &lineage),
                segments: cx.segments.clone(),
                held: cx.held.clone(),
                ssds,
                writer,
                reader,
                pages,
                journal,
                lineage,
                rescanner,
                slow_disks,
            },
            cx,
        }
    }
}
