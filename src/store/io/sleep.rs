//! Disks that may have spun down. Nothing here can tell, so a disk counts as asleep once it has been idle.

use std::sync::Arc;

use crate::disk::{Access, BLOCK, Buffer, Lane, names};
use crate::store::context::Context;
use crate::store::format::ring::ROOTS_BYTES;
use crate::store::ids::DiskSet;

pub struct Sleep {
    pub(in crate::store) cx: Arc<Context>,
}

impl Sleep {
    /// Of the disks that a commit writes to.
    pub fn asleep(&self) -> DiskSet {
        let members = self.cx.members.view();
        members.drives(members.voters()).filter(|(_, drive)| drive.may_be_asleep()).map(|(disk, _)| disk).collect()
    }

    /// Work that can wait is done only while this holds.
    pub fn are_all_awake(&self) -> bool {
        self.asleep().is_empty()
    }

    /// Starts those that are asleep spinning together, rather than each when its turn comes.
    pub fn wake(&self, disks: DiskSet) {
        let (asleep, members) = (disks & self.asleep(), self.cx.members.view());
        for (_, drive) in members.drives(asleep) {
            // A drive could answer for the same block as last time from its own cache.
            let offset = self.cx.host.random() % (ROOTS_BYTES / BLOCK) as u64 * BLOCK as u64;
            drive.submit(Lane::Ahead, move |_, dir| {
                Ok(dir.open(names::ROOTS, Access::Read)?.read_at(&mut Buffer::new(BLOCK)?, offset)?)
            });
        }
    }
}
