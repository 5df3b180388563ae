//! The `smart_type` setting: what `smartctl -d` is given for each drive.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::daemon::paths::full_path;
use crate::disk::hardware;
use crate::volume::Candidate;

const TYPE_BYTES_MAX: usize = 64;

/// By a disk's directory or one above it, or by a link in `/dev/disk`. The type of every drive is that of `/`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DeviceTypes(BTreeMap<PathBuf, String>);

impl DeviceTypes {
    /// Takes `TYPE` or `PATH=TYPE`.
    pub fn add(&mut self, entry: &str) -> Result<()> {
        let (path, kind) = entry.rsplit_once('=').unwrap_or(("/", entry));
        let (path, kind) = (full_path(path.trim())?, kind.to_lowercase().replace(", ", ","));
        let kind = kind.trim().trim_start_matches("-d ");
        ensure!(
            !path.starts_with("/dev") || path.starts_with("/dev/disk"),
            "{path:?} may be another drive after the next boot; name the disk's directory, or a link in /dev/disk/by-id"
        );
        ensure!(
            kind.len() <= TYPE_BYTES_MAX
                && kind.starts_with(|it: char| it.is_ascii_alphanumeric())
                && kind.chars().all(|it| it.is_ascii_alphanumeric() || ",+/-_".contains(it)),
            "{entry:?} gives no device type; write one that `smartctl -d` takes, as in \"sat\" or \"/mnt/disk3=sat\""
        );
        self.0.insert(path, kind.into());
        Ok(())
    }

    /// A link to the drive itself wins, and then the longest path.
    pub fn of(&self, drive: &Candidate) -> Option<&str> {
        let is_link = |path: &Path| path.starts_with("/dev/disk") && hardware::leads_to(path, &drive.device);
        let holds_disk = |path: &Path| drive.disks.iter().any(|(_, dir)| dir.starts_with(path));
        let entry = self.0.iter().find(|(path, _)| is_link(path));
        entry.or_else(|| self.0.iter().rfind(|(path, _)| holds_disk(path))).map(|(_, kind)| kind.as_str())
    }
}

#[test]
fn the_nearest_path_decides_and_a_kernel_name_is_refused() {
    let mut types = DeviceTypes::default();
    let of = |types: &DeviceTypes, dir: &str| {
        let disks = vec![(crate::disk::label::DiskId(1), dir.into())];
        types.of(&Candidate { disks, ..Candidate::default() }).map(String::from)
    };
    types.add("/mnt/a=b/ = USBjmicron, 1").unwrap();
    assert_eq!([of(&types, "/mnt/a=b/blrcfs"), of(&types, "/mnt/a=b2")], [Some("usbjmicron,1".into()), None]);
    types.add("sat").unwrap();
    assert_eq!([of(&types, "/mnt/a=b"), of(&types, "/z")].map(Option::unwrap), ["usbjmicron,1", "sat"]);
    for (bad, remedy) in
        [("/dev/sdb=sat", "by-id"), ("/mnt/a", "smartctl -d"), ("--scan", "smartctl -d"), ("a=sat", "/")]
    {
        assert!(types.add(bad).unwrap_err().to_string().contains(remedy), "{bad}");
    }
}
