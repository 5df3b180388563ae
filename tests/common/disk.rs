//! A real disk: ext4 on a loop device, which the test makes and removes itself.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Run, mount_points, require_root, wait_for};

pub struct LoopDisk {
    pub path: PathBuf,
    pub image: PathBuf,
    pub device: String,
}

impl LoopDisk {
    /// Mounts a new, sparse disk on the empty directory `path`.
    pub fn new(path: &Path, mib: usize) -> LoopDisk {
        require_root();
        let image = path.with_extension("img");
        std::fs::File::create_new(&image)
            .and_then(|file| file.set_len((mib as u64) << 20))
            .unwrap();
        let attach = ["--find", "--show", "--direct-io=on"];
        let device = Command::new("losetup")
            .args(attach)
            .arg(&image)
            .exits(0)
            .out;
        let disk = LoopDisk {
            path: path.to_owned(),
            image,
            device: device.trim().to_owned(),
        };
        let format = [
            "-q",
            "-b4096",
            "-m0",
            "-Enodiscard,lazy_journal_init=1",
            &disk.device,
        ];
        Command::new("mkfs.ext4").args(format).exits(0);
        disk.plug();
        disk
    }

    pub fn is_plugged(&self) -> bool {
        mount_points().contains(&self.path)
    }

    pub fn plug(&self) {
        Command::new("mount")
            .args(["-o", "noatime,noinit_itable", &self.device])
            .arg(&self.path)
            .exits(0);
    }

    /// Leaves an empty mount point. Fails if something keeps the disk open.
    pub fn unplug(&self) {
        wait_for("the disk to be let go", || {
            Command::new("umount").arg(&self.path).run().code == 0
        });
    }

    /// Makes writes hang, or lets them go on.
    pub fn freeze(&self, frozen: bool) {
        // On an empty mount point this would freeze the machine's own filesystem.
        assert!(self.is_plugged());
        Command::new("fsfreeze")
            .arg(if frozen { "-f" } else { "-u" })
            .arg(&self.path)
            .exits(0);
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
