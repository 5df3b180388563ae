//! The mount points that this machine declares, whether or not anything is mounted on them.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::paths;
use crate::mountinfo::unescape;

/// Those of fstab and of the administrator's mount units. As for mount(8), `LIBMOUNT_FSTAB` names
/// another fstab.
pub fn mount_points() -> BTreeSet<PathBuf> {
    let fstab = std::env::var_os("LIBMOUNT_FSTAB").unwrap_or("/etc/fstab".into());
    let mut points = BTreeSet::from_iter(points_in(&std::fs::read(fstab).unwrap_or_default()));
    for unit in paths::files_in("/etc/systemd/system", "mount") {
        points.extend(point_of_unit(&std::fs::read_to_string(unit).unwrap_or_default()));
    }
    points
}

pub fn points_in(fstab: &[u8]) -> impl Iterator<Item = PathBuf> {
    let lines = fstab.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii_start().starts_with(b"#"));
    lines.filter_map(|line| line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).nth(1).map(unescape))
}

pub fn point_of_unit(text: &str) -> Option<PathBuf> {
    let mut pairs = text.lines().filter_map(|line| line.split_once('='));
    pairs.find(|(key, _)| key.trim() == "Where").map(|(_, path)| path.trim().into())
}
