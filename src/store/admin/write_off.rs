//! Doing without the disks that are away, as a recovery does.
//!
//! They are *written off*: later mounts write without them, as if given `-o degraded`, until they return or
//! are replaced. If the others do not decode, that is not enough. The absent disks then also start to leave,
//! and the usual job moves what can be read off their segments, so the recovery itself moves no data.

use super::access::decodes;
use crate::code::Code;
use crate::store::members::write_off::{code_without, give_up};
use crate::store::wiring::Store;

/// What writing the absent disks off comes to.
#[derive(Clone, Debug, PartialEq)]
pub struct WriteOff {
    /// Their names.
    pub disks: Vec<String>,
    /// The others cannot decode, so these leave the volume with whatever only they could complete.
    pub are_leaving: bool,
    /// For when fewer disks are left than the code has columns.
    pub new_code: Option<Code>,
}

impl WriteOff {
    pub fn of(store: &Store) -> WriteOff {
        let (members, are_leaving) = (store.members(), !decodes(store));
        let mut disks = Vec::from_iter((members.voters() - members.online()).iter().map(|disk| members.name(disk)));
        for disk in members.without_their_source() {
            disks.push(format!("the old disk that disk {disk} replaces"));
        }
        if store.log.lineage.condition().lacks_ssd_log {
            disks.push("the changes that only SSDs had".into());
        }
        let new_code = code_without(&members, !members.online()).filter(|_| are_leaving);
        WriteOff { disks, are_leaving, new_code }
    }

    /// It is durable with the next commit.
    pub(super) fn apply(self, store: &Store) {
        store.cx.members.change(|members| {
            members.write_off_absent();
            if self.are_leaving {
                give_up(members, !members.online(), &store.cx.segments, &store.cx.jobs);
            }
        });
    }
}
