//! A real disk: a filesystem on a loop device, which the test makes and removes itself.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Run, mount_points, require_root, wait_for};

pub struct LoopDisk {
    pub path: PathBuf,
    pub image: PathBuf,
    pub device: String,
    filesystem: &'static str,
}

impl LoopDisk {
    /// Mounts a new, sparse disk on the empty directory `path`.
    pub fn new(path: &Path, mib: usize, filesystem: &'static str) -> LoopDisk {
        require_root();
        let image = path.with_extension("img");
        std::fs::File::create_new(&image).and_then(|file| file.set_len((mib as u64) << 20)).unwrap();
        let attach = ["--find", "--show", "--direct-io=on"];
        let device = Command::new("losetup").args(attach).arg(&image).exits(0).out;
        let disk = LoopDisk { path: path.to_owned(), image, device: device.trim().to_owned(), filesystem };
        disk.format();
        disk.plug();
        disk
    }

    /// Makes a new, empty filesystem on the unplugged device.
    pub fn format(&self) {
        let flags: &[&str] = match self.filesystem {
            "ext4" => &["-F", "-b4096", "-m0", "-Enodiscard,lazy_journal_init=1"],
            _ => &["-f", "-K"],
        };
        let mut mkfs = Command::new(format!("mkfs.{}", self.filesystem));
        mkfs.arg("-q").args(flags).arg(&self.device).exits(0);
    }

    pub fn is_plugged(&self) -> bool {
        mount_points().contains(&self.path)
    }

    pub fn plug(&self) {
        let options = match self.filesystem {
            "ext4" => "noatime,noinit_itable,errors=remount-ro",
            _ => "noatime",
        };
        Command::new("mount").args(["-o", options, &self.device]).arg(&self.path).exits(0);
    }

    /// Leaves an empty mount point. Fails if something keeps the disk open.
    pub fn unplug(&self) {
        wait_for("the disk to be let go", || Command::new("umount").arg(&self.path).run().code == 0);
    }

    /// Fails all further I/O, and loses what has not reached the device.
    pub fn kill(&self) {
        // On an empty mount point this would stop the machine's own filesystem.
        assert!(self.is_plugged());
        Command::new("xfs_io").args(["-x", "-c", "shutdown"]).arg(&self.path).exits(0);
    }

    /// Destroys the device under the filesystem. Cached writes succeed, and their flush fails.
    pub fn lose_the_medium(&self) {
        std::fs::File::create(&self.image).unwrap();
        Command::new("losetup").args(["-c", &self.device]).exits(0);
    }

    /// Has ext4 meet an error, upon which it refuses all writes.
    pub fn turn_read_only(&self) {
        let name = self.device.trim_start_matches("/dev/");
        assert!(self.is_plugged());
        std::fs::write(format!("/sys/fs/ext4/{name}/trigger_fs_error"), "a test").unwrap();
    }

    /// What the device has read and written since it was made, in bytes.
    pub fn traffic(&self) -> (usize, usize) {
        let name = self.device.trim_start_matches("/dev/");
        let stat = std::fs::read_to_string(format!("/sys/block/{name}/stat")).unwrap();
        let sectors = |field| stat.split_whitespace().nth(field).unwrap().parse::<usize>().unwrap();
        (sectors(2) * 512, sectors(6) * 512)
    }

    /// Takes every free block, as another program might.
    pub fn stuff(&self) {
        assert!(self.is_plugged());
        let mut hog = std::fs::File::options().append(true).create(true).open(self.path.join("hog")).unwrap();
        for step in [1 << 20, 4096] {
            while std::io::Write::write_all(&mut hog, &vec![0; step]).is_ok() {}
        }
        let _ = hog.sync_all();
    }

    /// Makes writes hang, or lets them go on.
    pub fn freeze(&self, frozen: bool) {
        // On an empty mount point this would freeze the machine's own filesystem.
        assert!(self.is_plugged());
        Command::new("fsfreeze").arg(if frozen { "-f" } else { "-u" }).arg(&self.path).exits(0);
    }
}

impl Drop for LoopDisk {
    fn drop(&mut self) {
        if self.is_plugged() {
            let _ = Command::new("umount").arg("-l").arg(&self.path).output();
        }
        let _ = Command::new("losetup").args(["-d", &self.device]).output();
    }
}
