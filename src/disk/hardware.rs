//! Which drives a directory is on, from what the kernel and udev already know. Nothing here wakes one.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use ::uuid::Uuid;
use nix::sys::stat::{major, minor};

use super::uuid;
use crate::status::Hardware;
use crate::text::{escape, unescape_path};

/// Of devices on devices, such as LVM on LUKS on RAID on a partition.
const LAYERS_MAX: usize = 8;
const TEXT_CHARS_MAX: usize = 200;

/// What a filesystem is stored on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Backing {
    pub uuid: Option<String>,
    pub drives: Vec<PhysicalDrive>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PhysicalDrive {
    /// Such as `/dev/sdb`.
    pub device: String,
    /// Its place in sysfs, which the namespaces of one NVMe drive share.
    pub unit: PathBuf,
    pub model: Option<String>,
    /// The drive's own.
    pub serial: Option<String>,
    /// What a USB bridge gives in its place, perhaps for several bays.
    pub bridge_serial: Option<String>,
    pub sectors: Option<String>,
}

impl Backing {
    pub fn summary(&self) -> Hardware {
        let drives = self.drives.iter().map(|drive| (&drive.device, &drive.model, &drive.serial));
        Hardware::of(drives, self.uuid.clone())
    }

    /// Whether the filesystem has been moved to other drives, as by `pvmove` or `btrfs replace`. A drive that has
    /// only vanished stays, since it is the one that the owner will look for.
    pub fn is_superseded_by(&self, now: &Backing) -> bool {
        let lacks = |backing: &Backing, drive: &PhysicalDrive| backing.drives.iter().all(|it| it.unit != drive.unit);
        let left = Vec::from_iter(self.drives.iter().filter(|drive| lacks(now, drive)));
        now.drives.iter().any(|drive| lacks(self, drive))
            || !now.drives.is_empty() && !left.is_empty() && left.iter().all(|drive| drive.unit.exists())
    }
}

/// Where sysfs and udev's database are.
struct DeviceDatabase<'a> {
    sys: &'a Path,
    udev: &'a Path,
}

/// `top` is an open directory of the filesystem on this block device.
pub fn of(top: &File, block_device: u64) -> Backing {
    let database = DeviceDatabase { sys: Path::new("/sys"), udev: Path::new("/run/udev/data") };
    let found = database.describe(&format!("{}:{}", major(block_device), minor(block_device)));
    let uuid = uuid::of(top).map(Uuid::from_bytes).filter(|uuid| !uuid.is_nil());
    Backing { uuid: uuid.map(|uuid| uuid.to_string()).or(found.uuid), ..found }
}

fn node_of(device: &Path) -> Option<PathBuf> {
    let name = device.canonicalize().ok()?.strip_prefix("/dev").ok()?.to_str()?.replace('/', "!");
    Path::new("/sys/class/block").join(name).canonicalize().ok()
}

/// Whether `link`, such as one in `/dev/disk/by-id`, leads to this drive or to something on it.
pub fn leads_to(link: &Path, device: &str) -> bool {
    let (node, drive) = (node_of(link), node_of(device.as_ref()));
    node.zip(drive).is_some_and(|(node, drive)| drives_under(node, LAYERS_MAX).contains(&drive))
}

/// How many the kernel has read from the drive and written to it, for any program.
pub fn sectors_moved(device: &str) -> Option<u64> {
    let counters = fs::read_to_string(node_of(device.as_ref())?.join("stat")).ok()?;
    let counter = |index| counters.split_whitespace().nth(index)?.parse::<u64>().ok();
    Some(counter(2)?.wrapping_add(counter(6)?))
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

/// Where the links in a folder of sysfs lead.
fn linked_from(folder: &Path) -> Vec<PathBuf> {
    let links = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut nodes = Vec::from_iter(links.filter_map(|entry| entry.path().canonicalize().ok()));
    nodes.sort();
    nodes
}

/// The drives under a device.
fn drives_under(node: PathBuf, layers: usize) -> Vec<PathBuf> {
    let whole = node.parent().filter(|_| node.join("partition").exists()).map_or(node.clone(), Path::to_owned);
    let mut lower = linked_from(&whole.join("slaves"));
    if fs::read(whole.join("dm/uuid")).is_ok_and(|uuid| uuid.starts_with(b"mpath-")) {
        // They are all paths to one drive.
        lower.truncate(1);
    }
    match lower.is_empty() || layers == 0 {
        // Its drives have been pulled from under it.
        true if ["dm", "md"].iter().any(|kind| whole.join(kind).exists()) => Vec::new(),
        true => vec![whole],
        false => lower.into_iter().flat_map(|node| drives_under(node, layers - 1)).collect(),
    }
}

impl DeviceDatabase<'_> {
    fn describe(&self, number: &str) -> Backing {
        let Ok(node) = self.sys.join("dev/block").join(number).canonicalize() else { return Backing::default() };
        let btrfs = self.btrfs_on(&node);
        let devices = btrfs.as_ref().map_or_else(|| vec![node.clone()], |it| linked_from(&it.join("devices")));
        let mut drives = Vec::from_iter(devices.into_iter().flat_map(|device| drives_under(device, LAYERS_MAX)));
        drives.sort_by(|one, other| one.file_name().cmp(&other.file_name()));
        drives.dedup();
        Backing {
            uuid: btrfs
                .and_then(|it| Some(it.file_name()?.to_str()?.into()))
                .or_else(|| self.udev(&node, "ID_FS_UUID")),
            drives: drives.iter().filter_map(|drive| self.describe_drive(drive)).collect(),
        }
    }

    fn describe_drive(&self, node: &Path) -> Option<PhysicalDrive> {
        let (udev, file) = (|key| self.udev(node, key), |name| tidy(&fs::read(node.join(name)).ok()?));
        // The unit serial number page of SCSI, which also serves SATA, starts with a header.
        let page = || tidy(fs::read(node.join("device/vpd_pg80")).ok()?.get(4..)?);
        let is_wwn = |serial: &String| udev("ID_WWN").is_some_and(|wwn| format!("0x{serial}").starts_with(&wwn));
        let short = || udev("ID_SERIAL_SHORT").filter(|serial| !is_wwn(serial));
        let is_on_usb = node.iter().any(|part| part.as_encoded_bytes().starts_with(b"usb"));
        let (serial, bridge_serial) = match udev("ID_BUS").as_deref() {
            // udev has asked the drive itself, through any bridge.
            Some("ata") => (short().or_else(page), None),
            bus if bus == Some("usb") || is_on_usb => (None, short().or_else(page)),
            // Here the short one is whichever identifier comes first, which on SAS is the WWN.
            Some("scsi") => (udev("ID_SCSI_SERIAL").or_else(page).or_else(short), None),
            _ => (udev("ID_SCSI_SERIAL").or_else(short).or_else(page), None),
        };
        Some(PhysicalDrive {
            device: format!("/dev/{}", node.file_name()?.to_str()?.replace('!', "/")),
            unit: node.join("device").canonicalize().unwrap_or_else(|_| node.into()),
            // The kernel cuts the model of a SATA drive to 16 letters.
            model: udev("ID_MODEL_ENC").or_else(|| file("device/model")).or_else(|| file("device/name")),
            serial: serial.or_else(|| file("device/serial")).or_else(|| file("serial")),
            bridge_serial,
            sectors: file("size"),
        })
    }

    fn udev(&self, node: &Path, key: &str) -> Option<String> {
        let number = fs::read_to_string(node.join("dev")).ok()?;
        udev_value(&fs::read_to_string(self.udev.join(format!("b{}", number.trim()))).ok()?, key)
    }

    /// The folder, named for its UUID, of the btrfs that this device is part of.
    fn btrfs_on(&self, node: &Path) -> Option<PathBuf> {
        let (filesystems, name) = (fs::read_dir(self.sys.join("fs/btrfs")).ok()?.flatten(), node.file_name()?);
        filesystems.map(|entry| entry.path()).find(|folder| folder.join("devices").join(name).exists())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Sysfs(tempfile::TempDir);

    impl Sysfs {
        fn new() -> Sysfs {
            Sysfs(tempfile::tempdir().unwrap())
        }

        fn path(&self, name: &str) -> PathBuf {
            fs::create_dir_all(self.0.path().join(name).parent().unwrap()).unwrap();
            self.0.path().join(name)
        }

        fn put(&self, name: &str, bytes: &[u8]) {
            fs::write(self.path(name), bytes).unwrap();
        }

        fn link(&self, name: &str, target: &str) {
            std::os::unix::fs::symlink(self.0.path().join(target), self.path(name)).unwrap();
        }

        fn describe(&self, number: &str) -> Backing {
            DeviceDatabase { sys: self.0.path(), udev: &self.0.path().join("udev") }.describe(number)
        }
    }

    #[test]
    fn drives_are_found_under_lvm_on_luks_on_a_partition() {
        let sys = Sysfs::new();
        sys.put("sdb/sdb2/partition", b"2\n");
        sys.put("sdb/dev", b"8:16\n");
        sys.put("sdb/device/model", b"WDC WD80EFAX-68K\n");
        sys.put("sdb/device/vpd_pg80", b"\0\x80\0\x0c    VAG12345");
        sys.put("nvme0n1/device/model", b"Odd\x1b[m  Name \n");
        sys.put("nvme0n1/device/serial", b" S4EV \n");
        sys.put("dm-1/dev", b"253:1\n");
        sys.link("dm-0/slaves/sdb2", "sdb/sdb2");
        sys.link("dm-1/slaves/dm-0", "dm-0");
        sys.link("dev/block/253:1", "dm-1");
        let describe = || {
            let found = sys.describe("253:1").summary();
            [found.device, found.model, found.serial, found.uuid].map(Option::unwrap_or_default)
        };
        assert_eq!(describe(), ["/dev/sdb", "WDC WD80EFAX-68K", "VAG12345", ""]);
        sys.put("udev/b8:16", b"S:disk/by-id/x\nE:ID_MODEL=y\nE:ID_MODEL_ENC=WDC\\x20WD80EFAX-68KNBN0\\x20\\x20\n");
        sys.put("udev/b253:1", b"E:ID_FS_UUID_ENC=no\nE:ID_FS_UUID=1234\n");
        sys.link("dm-1/slaves/nvme0n1", "nvme0n1");
        assert_eq!(
            describe(),
            ["/dev/nvme0n1, /dev/sdb", r"Odd\x1b[m Name, WDC WD80EFAX-68KNBN0", "S4EV, VAG12345", "1234"]
        );
    }

    #[test]
    fn every_stack_on_one_drive_leads_to_the_same_unit() {
        let sys = Sysfs::new();
        sys.put("nvme0/serial", b"S4EV");
        for name in ["nvme0n1/p1", "nvme0n1/p2", "nvme0n1/p3", "md0/md0p1"] {
            sys.put(&format!("{name}/partition"), b"1");
        }
        sys.link("nvme0n1/device", "nvme0");
        sys.link("nvme0n2/device", "nvme0");
        sys.link("luks/slaves/p2", "nvme0n1/p2");
        sys.link("lvm/slaves/luks", "luks");
        sys.link("md0/slaves/p3", "nvme0n1/p3");
        for (number, top) in ["nvme0n1/p1", "luks", "lvm", "md0/md0p1", "nvme0n2"].into_iter().enumerate() {
            sys.link(&format!("dev/block/9:{number}"), top);
            let units = Vec::from_iter(sys.describe(&format!("9:{number}")).drives.into_iter().map(|it| it.unit));
            assert_eq!(units, [sys.path("nvme0").canonicalize().unwrap()], "{top}");
        }
    }

    #[test]
    fn the_serial_number_is_never_a_wwn_or_a_bridges() {
        let wwn = "E:ID_BUS=scsi\nE:ID_SERIAL_SHORT=5000c500a1b2c3d4\nE:ID_WWN=0x5000c500a1b2c3d4\n";
        for (node, facts, page, wanted) in [
            ("sas/sda", &*format!("{wwn}E:ID_SCSI_SERIAL=ZA1234\n"), "", Some("ZA1234")),
            ("sas/sda", wwn, "ZA1234", Some("ZA1234")),
            ("sas/sda", wwn, "", None),
            ("usb2/sda", "E:ID_BUS=usb\nE:ID_SERIAL_SHORT=BRIDGE\n", "BRIDGE", None),
            ("usb2/sda", "", "BRIDGE", None),
            (
                "usb2/sda",
                "E:ID_BUS=ata\nE:ID_SERIAL_SHORT=WD-1\nE:ID_USB_SERIAL_SHORT=BRIDGE\n",
                "BRIDGE",
                Some("WD-1"),
            ),
        ] {
            let sys = Sysfs::new();
            sys.put(&format!("{node}/dev"), b"8:0");
            sys.put(&format!("{node}/device/vpd_pg80"), format!("\0\0\0\0{page}").as_bytes());
            sys.put("udev/b8:0", facts.as_bytes());
            sys.link("dev/block/8:0", node);
            assert_eq!(sys.describe("8:0").summary().serial.as_deref(), wanted, "{node} {facts}");
        }
    }

    #[test]
    fn a_move_to_another_drive_is_followed_and_a_pulled_drive_is_not_forgotten() {
        let sys = Sysfs::new();
        ["sda/size", "sdb/size", "dm-0/dm/uuid"].iter().for_each(|name| sys.put(name, b"1"));
        sys.link("dev/block/253:0", "dm-0");
        sys.link("dm-0/slaves/sda", "sda");
        let before = sys.describe("253:0");
        sys.link("dm-0/slaves/sdb", "sdb");
        let during = sys.describe("253:0");
        fs::remove_file(sys.path("dm-0/slaves/sda")).unwrap();
        let after = sys.describe("253:0");
        assert!(before.is_superseded_by(&during) && during.is_superseded_by(&after));
        fs::remove_dir_all(sys.path("sda")).unwrap();
        assert!(!during.is_superseded_by(&after));
        fs::remove_dir_all(sys.path("sdb")).unwrap();
        assert!(!after.is_superseded_by(&sys.describe("253:0")));
    }
}
