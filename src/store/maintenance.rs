//! What upkeep and the volume's chores ask of the store.

use super::commit::CatalogCache;
use super::context::Phase;
use super::ids::{DiskIndex, DiskSet, SegmentNumber};
use super::io::{Checked, Copying, Halt, Pace, Repairer};
use super::monitor::WatchList;
use super::segments::Segment;
use super::wiring::Store;
use crate::error::Result;
use crate::options::Options;

impl Store {
    /// Follows a mount's first commit, after which what the last mount left can go.
    pub fn note_mounted(&self) {
        self.log.purger.purge_some();
        self.cx.enter(Phase::Serving);
    }

    pub fn reconfigure(&self, options: &Options) {
        self.cx.reconfigure(options);
    }

    /// Checks on every disk, without waking it or waiting for it.
    pub fn probe(&self) {
        self.prober.probe();
    }

    /// The same, and waits until their free space is known.
    pub fn probe_and_measure(&self) {
        self.prober.probe_and_measure();
    }

    /// The paths where a disk that is away may turn up.
    pub fn watched(&self) -> WatchList<'_> {
        self.discovery.watched()
    }

    /// If `save` fails, looks for disks that have come back and tries again.
    pub fn with_all_disks(&self, save: impl Fn() -> Result<()>) -> Result<()> {
        save().or_else(|_| {
            self.log.outage.outlast(|| {
                self.probe();
                self.watched().discover_now();
                save()
            })
        })
    }

    pub fn forget_read_ahead(&self) {
        self.log.reader.forget_read_ahead();
    }

    pub fn catalog_cache(&self) -> &CatalogCache {
        &self.log.pages.cache
    }

    /// Compares the shards of each disk that needs it with the records. Returns whether any had lost some.
    pub fn rescan(&self) -> bool {
        self.log.rescanner.rescan()
    }

    pub fn is_rescan_due(&self) -> bool {
        self.log.rescanner.is_due()
    }

    pub fn request_rescans(&self) {
        self.log.rescanner.request_for_all();
    }

    /// Checks and repairs shards.
    pub fn repairer(&self) -> &Repairer {
        &self.repairer
    }

    /// Reads every copy of the held data, and mends what it can.
    pub fn check_held(&self) -> Vec<Checked> {
        let segments = Vec::from_iter(self.cx.held.read().iter().filter(|segment| segment.live > 0).cloned());
        self.repairer.check(&segments, &mut |_| Ok(()))
    }

    /// As [`Copying::start`].
    pub fn copy_shard(
        &self,
        segment: &Segment,
        from: DiskIndex,
        to: DiskIndex,
        pace: Pace,
    ) -> Result<Option<Copying<'_>>, Halt> {
        Copying::start(&self.log.reader, segment, from, to, pace)
    }

    pub fn mark_scrubbed(&self, number: SegmentNumber, scrub: u32) {
        self.cx.segments.mark_scrubbed(number, scrub);
    }

    /// Counts afresh which disks have errors. With `forgive`, those that had none since the last time start clean.
    pub fn review_errors(&self, forgive: bool) {
        self.cx.members.review_errors(forgive);
    }

    /// The catalog's pages that no disk could give.
    pub fn lost_pages(&self) -> u64 {
        self.log.pages.lost_count()
    }

    /// Has the next commit try those again.
    pub fn retry_lost_pages(&self) {
        self.log.pages.retry_lost();
    }

    /// For a segment that has been read whole.
    pub fn forget_lost_pages_in(&self, number: SegmentNumber) {
        self.log.pages.forget_lost_in(number);
    }

    /// Has the next commit move what is live out of a segment of the catalog.
    pub fn evacuate_pages(&self, number: SegmentNumber) {
        self.log.pages.evacuate(number);
    }

    /// Whether these disks have dead data that an earlier commit still needs.
    pub fn keeps_data_on(&self, disks: DiskSet) -> bool {
        self.cx.segments.keeps_data_on(disks)
    }

    /// Counts the times that a writer has needed the space of pinned shards.
    pub fn pin_recalls(&self) -> u64 {
        self.log.purger.pin_recalls()
    }

    pub fn has_dead_shards(&self, number: SegmentNumber) -> bool {
        self.cx.segments.has_dead_shards(number)
    }

    /// All that upkeep has read from the disk.
    pub fn background_bytes(&self, disk: DiskIndex) -> u64 {
        self.log.reader.background_bytes(disk)
    }
}
