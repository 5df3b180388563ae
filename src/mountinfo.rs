//! The kernel's mount table. Reading it enters no filesystem, so it works when one is stuck.

use std::ffi::OsString;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

pub const OURS: &str = "/proc/self/mountinfo";

pub struct Line {
    pub id: String,
    /// `major:minor`.
    pub device: String,
    /// The directory of the filesystem that it shows, which for a bind mount need not be the top.
    pub root: PathBuf,
    pub point: PathBuf,
    /// Of this one mount.
    pub mount_options: String,
    pub kind: String,
    pub source: PathBuf,
    /// Of the filesystem, as opposed to this one mount of it.
    pub options: String,
}

impl Line {
    pub fn device_number(&self) -> Option<u64> {
        let (major, minor) = self.device.split_once(':')?;
        Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?))
    }

    pub fn has_option(&self, name: &str) -> bool {
        self.options.split(',').any(|option| option == name)
    }

    pub fn has_mount_option(&self, name: &str) -> bool {
        self.mount_options.split(',').any(|option| option == name)
    }
}

/// The mount through which a file was opened.
pub fn mount_of(file: &impl AsRawFd) -> Option<Line> {
    let about = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
    let id = about.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim();
    parse(&std::fs::read(OURS).ok()?).find(|mount| mount.id == id)
}

/// A mount comes after any that it hides.
pub fn parse(table: &[u8]) -> impl Iterator<Item = Line> {
    table.split(|&byte| byte == b'\n').filter_map(|line| {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());
        let dash = fields.iter().position(|field| *field == b"-")?;
        Some(Line {
            id: text(0)?,
            device: text(2)?,
            root: unescape(fields.get(3)?),
            point: unescape(fields.get(4)?),
            mount_options: text(5)?,
            kind: text(dash + 1)?,
            source: unescape(fields.get(dash + 2)?),
            options: text(dash + 3)?,
        })
    })
}

/// Undoes the `\040` escapes of the mount table and of fstab.
pub fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        field = match field {
            [] => return OsString::from_vec(bytes).into(),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a & 7) << 6 | (b & 7) << 3 | c & 7);
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
        };
    }
}
