//! The last step of a commit: getting a root acknowledged.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::store::format::root::Root;
use crate::store::io::SlowDisks;
use crate::store::members::{Device, Members};

/// Writes the root to these devices, and writes it again after any fails to take it or the voters
/// change. So a root that a disk was sent and does not have was either never acknowledged, or has a
/// successor that says it was. Telling a stale disk from a fork relies on that. Returns the last.
pub fn write(
    members: &Members,
    slow_disks: &SlowDisks,
    mut root: Root,
    mut devices: Vec<Device>,
    mut changes_files: bool,
) -> Result<Arc<Root>> {
    let voters = root.voter_ids();
    loop {
        members.change(|members| members.begin_root(&mut root, std::mem::take(&mut changes_files)));
        root.sent_to = devices.iter().map(|device| device.label.disk).collect();
        members.view().key().inspect(|key| root.sign(key));
        let sent = Arc::new(root.clone());
        let writes = Vec::from_iter(devices.iter().map(|device| device.write_root(sent.clone())));
        let reached = || {
            let answered = devices.iter().zip(&writes).filter(|(_, write)| write.has_succeeded());
            Vec::from_iter(answered.map(|(device, _)| device.clone()))
        };
        let is_quorum = |devices: &[Device]| {
            members.view().quorum().accepts(&Vec::from_iter(devices.iter().map(|device| device.label.disk)), &voters)
        };
        slow_disks.wait_for(&writes, || is_quorum(&reached()));
        devices = reached();
        if !is_quorum(&devices) {
            return Err(Error::TooFewDisks);
        } else if members.change(|members| members.acknowledge(&sent, &devices)) {
            return Ok(sent);
        }
        devices.retain(|device| voters.contains(&device.label.disk));
    }
}
