//! A volume that has left its mount point, while something else keeps it and its daemon alive.
//!
//! Every command that meets one gives this account of it.

use super::control::Daemon;
use super::mounts::{self, MountTable};
use crate::text::{escape_path, quote};

/// Whether the volume has left `point` in its daemon's own namespace. In a container it is normal to
/// see it only at another path.
pub fn has_left(daemon: &Daemon, point: &str) -> bool {
    let is_there = |table: &MountTable| table.of_volume(&daemon.device).any(|mount| escape_path(&mount.point) == point);
    MountTable::of_process(daemon.pid).is_some_and(|table| !is_there(&table))
}

/// `None` if the volume is at `point`, the escaped path where its daemon mounted it.
pub fn explain(daemon: &Daemon, point: &str) -> Option<String> {
    let table = MountTable::read().ok()?;
    let places: Vec<String> = table.of_volume(&daemon.device).map(|mount| escape_path(&mount.point)).collect();
    if places.iter().any(|place| place == point) {
        return None;
    }
    let (cause, remedy) = match (places.first(), mounts::holder(&daemon.device)) {
        (Some(place), _) => (format!("it is still mounted at {place}"), format!("run `umount {}`", quote(place))),
        (None, Some((pid, place))) => {
            let place = escape_path(&place);
            (
                format!(
                    "process {pid} still has it at {place} in another mount namespace, as a container or sandbox does"
                ),
                format!("stop that process, or run `nsenter -t {pid} -m umount {}`", quote(&place)),
            )
        }
        (None, None) => {
            ("an open file or another mount namespace still holds it".into(), "stop the programs that used it".into())
        }
    };
    Some(format!(
        "the volume is not mounted at {point}, but {cause}, so its daemon (process {}) keeps the disks in use. To free them, {remedy}, or cut off whatever uses it with `blrcfs unmount --force {}`",
        daemon.pid,
        quote(point)
    ))
}
