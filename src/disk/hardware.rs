//! Which drive a directory is on, from what the kernel and udev already know. Nothing here wakes it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use nix::sys::stat::{major, minor};

use super::uuid;
use crate::status::Hardware;
use crate::text::{escape, unescape_path};

/// Of devices on devices, such as LVM on LUKS on RAID on a partition.
const LAYERS_MAX: usize = 8;
const TEXT_CHARS_MAX: usize = 200;

/// Where sysfs and udev's database are.
struct Places<'a> {
    sys: &'a Path,
    udev: &'a Path,
}

/// `top` is an open directory of the filesystem on this block device.
pub fn of(top: &File, block_device: u64) -> Hardware {
    let places = Places { sys: Path::new("/sys"), udev: Path::new("/run/udev/data") };
    let found = places.describe(&format!("{}:{}", major(block_device), minor(block_device)));
    Hardware {
        uuid: uuid::of(top).filter(|bytes| *bytes != [0; 16]).map(|bytes| format_uuid(&bytes)).or(found.uuid),
        ..found
    }
}

fn format_uuid(bytes: &[u8; 16]) -> String {
    let hex = |part: &[u8]| String::from_iter(part.iter().map(|byte| format!("{byte:02x}")));
    [&bytes[..4], &bytes[4..6], &bytes[6..8], &bytes[8..10], &bytes[10..]].map(hex).join("-")
}

/// One line of plain text, or `None` if it is blank.
pub fn tidy(bytes: &[u8]) -> Option<String> {
    let words = bytes.split(|&byte| byte == 0 || byte.is_ascii_whitespace()).filter(|word| !word.is_empty());
    let text = String::from_iter(Vec::from_iter(words.map(escape)).join(" ").chars().take(TEXT_CHARS_MAX));
    Some(text).filter(|text| !text.is_empty())
}

/// From a device's file in udev's database.
pub fn udev_value(facts: &str, key: &str) -> Option<String> {
    let value = facts.lines().find_map(|line| line.strip_prefix("E:")?.strip_prefix(key)?.strip_prefix('='))?;
    tidy(unescape_path(value).as_os_str().as_encoded_bytes())
}

/// The drives under a device.
fn drives_under(node: PathBuf, layers: usize) -> Vec<PathBuf> {
    let whole = node.parent().filter(|_| node.join("partition").exists()).map_or(node.clone(), Path::to_owned);
    let lower = fs::read_dir(whole.join("slaves")).into_iter().flatten().flatten();
    let lower = Vec::from_iter(lower.filter_map(|entry| entry.path().canonicalize().ok()));
    match lower.is_empty() || layers == 0 {
        true => vec![whole],
        false => lower.into_iter().flat_map(|node| drives_under(node, layers - 1)).collect(),
    }
}

impl Places<'_> {
    /// A filesystem that spans several drives gets them all, with commas between.
    fn describe(&self, number: &str) -> Hardware {
        let Ok(node) = self.sys.join("dev/block").join(number).canonicalize() else { return Hardware::default() };
        let mut drives = drives_under(node.clone(), LAYERS_MAX);
        drives.sort();
        drives.dedup();
        let all = |of: &dyn Fn(&Path) -> Option<String>| {
            let values = Vec::from_iter(drives.iter().filter_map(|drive| of(drive)));
            tidy(values.join(", ").as_bytes()).map(|_| values.join(", ").chars().take(TEXT_CHARS_MAX).collect())
        };
        let file = |drive: &Path, name: &str| tidy(&fs::read(drive.join(name)).ok()?);
        // The unit serial number page of SCSI, which also serves SATA, starts with a header.
        let page = |drive: &Path| tidy(fs::read(drive.join("device/vpd_pg80")).ok()?.get(4..)?);
        Hardware {
            device: all(&|drive| Some(format!("/dev/{}", drive.file_name()?.to_str()?.replace('!', "/")))),
            // The kernel cuts the model of a SATA drive to 16 letters.
            model: all(&|it| {
                self.udev(it, "ID_MODEL_ENC").or_else(|| file(it, "device/model")).or_else(|| file(it, "device/name"))
            }),
            serial: all(&|it| {
                let known = self.udev(it, "ID_SERIAL_SHORT").or_else(|| page(it));
                known.or_else(|| file(it, "device/serial")).or_else(|| file(it, "serial"))
            }),
            uuid: self.btrfs_uuid(&node).or_else(|| self.udev(&node, "ID_FS_UUID")),
        }
    }

    fn udev(&self, node: &Path, key: &str) -> Option<String> {
        let number = fs::read_to_string(node.join("dev")).ok()?;
        udev_value(&fs::read_to_string(self.udev.join(format!("b{}", number.trim()))).ok()?, key)
    }

    fn btrfs_uuid(&self, node: &Path) -> Option<String> {
        let (mut filesystems, name) = (fs::read_dir(self.sys.join("fs/btrfs")).ok()?.flatten(), node.file_name()?);
        filesystems.find(|entry| entry.path().join("devices").join(name).exists())?.file_name().into_string().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drives_are_found_under_lvm_on_luks_on_a_partition() {
        let home = tempfile::tempdir().unwrap();
        let put = |path: &str, bytes: &[u8]| {
            fs::create_dir_all(home.path().join(path).parent().unwrap()).unwrap();
            fs::write(home.path().join(path), bytes).unwrap();
        };
        let link = |path: &str, target: &str| {
            fs::create_dir_all(home.path().join(path).parent().unwrap()).unwrap();
            std::os::unix::fs::symlink(home.path().join(target), home.path().join(path)).unwrap();
        };
        put("sdb/sdb2/partition", b"2\n");
        put("sdb/dev", b"8:16\n");
        put("sdb/device/model", b"WDC WD80EFAX-68K\n");
        put("sdb/device/vpd_pg80", b"\0\x80\0\x0c    VAG12345");
        put("nvme0n1/device/model", b"Odd\x1b[m  Name \n");
        put("nvme0n1/device/serial", b" S4EV \n");
        put("dm-1/dev", b"253:1\n");
        link("dm-0/slaves/sdb2", "sdb/sdb2");
        link("dm-1/slaves/dm-0", "dm-0");
        link("dev/block/253:1", "dm-1");
        let describe = || {
            let found = Places { sys: home.path(), udev: &home.path().join("udev") }.describe("253:1");
            [found.device, found.model, found.serial, found.uuid].map(Option::unwrap_or_default)
        };
        assert_eq!(describe(), ["/dev/sdb", "WDC WD80EFAX-68K", "VAG12345", ""]);
        put("udev/b8:16", b"S:disk/by-id/x\nE:ID_MODEL=y\nE:ID_MODEL_ENC=WDC\\x20WD80EFAX-68KNBN0\\x20\\x20\n");
        put("udev/b253:1", b"E:ID_FS_UUID_ENC=no\nE:ID_FS_UUID=1234\n");
        link("dm-1/slaves/nvme0n1", "nvme0n1");
        assert_eq!(
            describe(),
            ["/dev/nvme0n1, /dev/sdb", r"Odd\x1b[m Name, WDC WD80EFAX-68KNBN0", "S4EV, VAG12345", "1234"]
        );
    }
}
