//! The owners of one mount's state, put together.

use std::sync::Arc;

use super::commit::{CatalogCache, Checkpointer, Journal, Lineage, PageMap};
use super::context::Context;
use super::format::root::Root;
use super::io::{Copier, Purger, Reader, Repairer, Rescanner, SlowDisks, Writer};
use super::jobs::Jobs;
use super::members::outage::Outage;
use super::members::sleep::Sleep;
use super::members::{Members, Notices};
use super::monitor::{Discovery, HealthCache, Prober};
use super::segments::SegmentTable;
use super::space::Allocator;
use crate::code::Code;
use crate::disk::Host;
use crate::options::Options;

/// The layers above ask through its methods, in `state.rs` and `maintenance.rs`. Only the catalog uses the log.
pub struct Store {
    pub log: Log,
    pub(super) context: Arc<Context>,
    pub(super) jobs: Arc<Jobs>,
    pub(super) segments: Arc<SegmentTable>,
    pub(super) members: Arc<Members>,
    pub(super) notices: Arc<Notices>,
    pub(super) sleep: Sleep,
    pub(super) allocator: Arc<Allocator>,
    pub(super) repairer: Repairer,
    pub(super) copier: Copier,
    pub(super) prober: Prober,
    pub(super) discovery: Discovery,
    pub(super) health: HealthCache,
}

/// Writes, reads, commits and frees data.
pub struct Log {
    pub segments: Arc<SegmentTable>,
    pub writer: Arc<Writer>,
    pub reader: Arc<Reader>,
    pub pages: Arc<PageMap>,
    pub journal: Arc<Journal>,
    pub lineage: Arc<Lineage>,
    pub checkpointer: Checkpointer,
    pub purger: Purger,
    pub rescanner: Arc<Rescanner>,
    pub slow_disks: Arc<SlowDisks>,
    pub outage: Outage,
}

impl Store {
    /// With no device attached, and no segment.
    pub(super) fn new(host: &Arc<dyn Host>, options: Options, notices: Notices, root: &Root, code: Code) -> Store {
        let notices = Arc::new(notices);
        let context = Arc::new(Context::new(host, options, root.volume));
        let jobs = Arc::new(Jobs::new(root.jobs.clone()));
        let segments = Arc::new(SegmentTable::new(root.next_segment));
        let members = Arc::new(Members::new(root, code));
        let allocator = Arc::new(Allocator::new(&context, &members, &segments, &jobs));
        let slow_disks = Arc::new(SlowDisks::new(&context, &members, &allocator));
        let writer = Arc::new(Writer::new(&context, &members, &segments, &allocator, &slow_disks));
        let reader = Arc::new(Reader::new(&context, &members));
        let rescanner = Arc::new(Rescanner::new(&members, &segments));
        let cache = CatalogCache::new(&context, &members, &segments, &reader, &notices);
        let pages = Arc::new(PageMap::new(&segments, &reader, cache, root));
        let journal = Arc::new(Journal::new(&members, &allocator, &slow_disks));
        let lineage = Arc::new(Lineage::new(&context, root));
        Store {
            sleep: Sleep::new(&context, &members),
            repairer: Repairer::new(&context, &members, &segments, &reader),
            copier: Copier::new(&context, &members, &segments, &reader),
            prober: Prober::new(&context, &members, &allocator, &slow_disks),
            discovery: Discovery::new(&context, &members, &segments, &jobs, &allocator, &rescanner, &notices),
            health: HealthCache::new(&allocator, &segments, &pages),
            log: Log {
                outage: Outage::new(&context, &members),
                purger: Purger::new(&context, &members, &segments),
                checkpointer: Checkpointer::new(&writer, &jobs, &pages, &journal, &lineage),
                segments: segments.clone(),
                writer,
                reader,
                pages,
                journal,
                lineage,
                rescanner,
                slow_disks,
            },
            context,
            jobs,
            segments,
            members,
            notices,
            allocator,
        }
    }
}
