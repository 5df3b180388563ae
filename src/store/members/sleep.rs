//! Disks that may have spun down. Nothing here can tell, so a disk counts as asleep once it has been idle.

use std::sync::Arc;

use super::membership::Members;
use crate::disk::{Access, BLOCK, Buffer, Lane, names};
use crate::store::context::Context;
use crate::store::format::ring::ROOTS_BYTES;
use crate::store::ids::DiskSet;

pub struct Sleep {
    context: Arc<Context>,
    members: Arc<Members>,
}

impl Sleep {
    pub fn new(context: &Arc<Context>, members: &Arc<Members>) -> Sleep {
        Sleep { context: context.clone(), members: members.clone() }
    }

    /// Of the disks that a commit writes to.
    pub fn asleep(&self) -> DiskSet {
        let members = self.members.view();
        members.drives(members.voters()).filter(|(_, drive)| drive.may_be_asleep()).map(|(disk, _)| disk).collect()
    }

    /// Work that can wait is done only while this holds.
    pub fn are_all_awake(&self) -> bool {
        self.asleep().is_empty()
    }

    /// Starts those that are asleep spinning together, rather than each when its turn comes.
    pub fn wake(&self, disks: DiskSet) {
        let (asleep, members) = (disks & self.asleep(), self.members.view());
        for (_, drive) in members.drives(asleep) {
            // A drive could answer for the same block as last time from its own cache.
            let offset = self.context.host.random() % (ROOTS_BYTES / BLOCK) as u64 * BLOCK as u64;
            drive.submit(Lane::Ahead, move |_, dir| {
                Ok(dir.open(names::ROOTS, Access::Read)?.read_at(&mut Buffer::new(BLOCK)?, offset)?)
            });
        }
    }
}
