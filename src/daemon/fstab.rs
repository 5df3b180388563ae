//! The mount points that this machine declares, whether or not anything is mounted on them.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::paths;
use crate::mountinfo::unescape;

/// Those of fstab and of the administrator's mount units. As for mount(8), `LIBMOUNT_FSTAB` names
/// another fstab.
pub fn mount_points() -> BTreeSet<PathBuf> {
    let fstab = std::env::var_os("LIBMOUNT_FSTAB").unwrap_or("/etc/fstab".into());
    let fstab = std::fs::read(fstab).unwrap_or_default();
    let mut points: BTreeSet<PathBuf> = fstab
        .split(|&byte| byte == b'\n')
        .filter(|line| !line.trim_ascii_start().starts_with(b"#"))
        .filter_map(|line| {
            let fields = line.split(u8::is_ascii_whitespace);
            fields.filter(|field| !field.is_empty()).nth(1).map(unescape)
        })
        .collect();
    for unit in paths::files_in("/etc/systemd/system", "mount") {
        let text = std::fs::read_to_string(unit).unwrap_or_default();
        let mut pairs = text.lines().filter_map(|line| line.split_once('='));
        let place = pairs.find(|(key, _)| key.trim() == "Where");
        points.extend(place.map(|(_, path)| path.trim().into()));
    }
    points
}
