//! What every layer above may ask of the store. Nothing here waits for a disk.

use std::sync::Arc;
use std::time::Duration;

use super::commit::Lineage;
use super::ids::{MembershipEpoch, SegmentNumber};
use super::io::Sleep;
use super::jobs::Jobs;
use super::members::Membership;
use super::monitor::Health;
use super::segments::{Segment, SegmentTable, Segments};
use super::space::{Geometry, Rooms};
use super::wiring::Store;
use crate::disk::Host;
use crate::disk::label::VolumeId;
use crate::error::Result;
use crate::locks::ReadGuard;
use crate::options::Options;

impl Store {
    /// The clock, and chance.
    pub fn host(&self) -> &Arc<dyn Host> {
        &self.cx.host
    }

    pub fn uptime(&self) -> Duration {
        self.cx.host.uptime()
    }

    pub fn volume(&self) -> VolumeId {
        self.cx.volume
    }

    /// As the mount was given them.
    pub fn mount_options(&self) -> &Options {
        &self.cx.options
    }

    /// As they are now. A reload can change them, so ask anew for each decision.
    pub fn options(&self) -> Arc<Options> {
        self.cx.current_options()
    }

    pub fn is_read_only(&self) -> bool {
        self.cx.is_read_only()
    }

    /// Fails while too few disks are here to write.
    pub fn check_writable(&self) -> Result<()> {
        self.cx.check_writable()
    }

    pub fn members(&self) -> Arc<Membership> {
        self.cx.members.view()
    }

    /// It changes whenever a disk comes or goes.
    pub fn epoch(&self) -> MembershipEpoch {
        self.cx.members.epoch()
    }

    pub fn segments(&self) -> ReadGuard<'_, Segments> {
        self.cx.segments.read()
    }

    /// Its shards are not deleted while the result lives.
    pub fn pin(&self, number: SegmentNumber) -> Option<Segment> {
        self.cx.table_of(number).pin(number)
    }

    /// The live file data on the SSDs.
    pub fn held_bytes(&self) -> u64 {
        self.cx.held.read().data_live()
    }

    /// The table that has this segment, if any does.
    pub fn table_of(&self, number: SegmentNumber) -> &SegmentTable {
        self.cx.table_of(number)
    }

    /// The free space of every disk, at this moment.
    pub fn rooms(&self) -> Rooms {
        self.cx.rooms()
    }

    pub fn geometry(&self) -> Geometry {
        self.cx.geometry()
    }

    pub fn health(&self) -> Health {
        self.health.get()
    }

    /// Which disks may have spun down.
    pub fn sleep(&self) -> &Sleep {
        &self.sleep
    }

    /// The jobs that the root records.
    pub fn jobs(&self) -> &Jobs {
        &self.cx.jobs
    }

    /// The commit that was opened, and the numbers that later ones have given out.
    pub fn lineage(&self) -> &Lineage {
        &self.log.lineage
    }

    /// Says that an application is using the disks, so that upkeep gives way.
    pub fn note_use(&self) {
        self.cx.note_use();
    }

    pub fn was_used_within(&self, time: Duration) -> bool {
        self.cx.was_used_within(time)
    }
}
