//! Replacing a config file at one stroke, so that a crash leaves the old one or the new.

use std::fs::{self, File, Metadata};
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Access, XattrFlags};

use super::BYTES_MAX;
use crate::daemon::mounts::MountTable;
use crate::daemon::paths;

/// The kernel's limit on one attribute's value, and on the list of names.
const XATTR_BYTES_MAX: usize = 64 << 10;

/// A file as it was when read. Errors are clauses that call it "it".
pub struct ConfigFile {
    /// With symlinks followed, so that they stay.
    path: PathBuf,
    about: Metadata,
    pub bytes: Vec<u8>,
}

/// A file beside the config, which is deleted unless it has taken the config's place.
struct Draft(PathBuf);

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl ConfigFile {
    pub fn read(path: &Path, mountpoint: &Path) -> Result<ConfigFile> {
        ensure!(!paths::enters(path, mountpoint, &MountTable::read()?), "the volume hides it");
        // Opening a pipe would wait for a writer.
        let about = path.metadata().context("it cannot be read")?;
        ensure!(about.is_file(), "it is not a regular file");
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(BYTES_MAX as u64 + 1).read_to_end(&mut bytes));
        let path = read.and_then(|_| path.canonicalize()).context("it cannot be read")?;
        ensure!(bytes.len() <= BYTES_MAX, "it is too large");
        Ok(ConfigFile { path, about, bytes })
    }

    /// Takes every step of `replace` but the last.
    pub fn check_replaceable(&self) -> Result<()> {
        self.draft(&self.bytes).map(drop)
    }

    pub fn replace(&self, bytes: &[u8]) -> Result<()> {
        let draft = self.draft(bytes)?;
        let stamp = |about: &Metadata| (about.ino(), about.len(), about.ctime(), about.ctime_nsec());
        ensure!(self.path.metadata().is_ok_and(|now| stamp(&now) == stamp(&self.about)), "someone else is changing it");
        fs::rename(&draft.0, &self.path).context("it cannot be replaced")?;
        let folder = self.path.parent().unwrap_or(&self.path);
        File::open(folder).and_then(|folder| folder.sync_all()).context("its directory cannot be flushed")
    }

    fn draft(&self, bytes: &[u8]) -> Result<Draft> {
        // Root could write it anyway, but its owner has said not to.
        ensure!(!self.about.permissions().readonly(), "it is read-only");
        rustix::fs::access(&self.path, Access::WRITE_OK).context("it cannot be written")?;
        let table = MountTable::read()?;
        ensure!(table.all().iter().all(|mount| mount.point != self.path), "it is a mount point");
        ensure!(bytes.len() <= BYTES_MAX, "it would be too large");
        let path = self.path.with_file_name(format!(".blrcfs-{:016x}.new", fastrand::u64(..)));
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path);
        let (mut file, draft) = (file.context("no file can be made beside it")?, Draft(path));
        file.write_all(bytes).context("its copy cannot be written")?;
        fchown(&file, Some(self.about.uid()), Some(self.about.gid())).context("its owner cannot be kept")?;
        self.copy_attributes(&file).context("its extended attributes cannot be kept")?;
        file.set_permissions(self.about.permissions()).context("its mode cannot be kept")?;
        file.sync_all().context("its copy cannot be written")?;
        Ok(draft)
    }

    /// They hold its ACL and its security label.
    fn copy_attributes(&self, to: &File) -> rustix::io::Result<()> {
        // The directory may have given the new file an ACL that the old one lacks.
        let _ = rustix::fs::fremovexattr(to, "system.posix_acl_access");
        let (mut names, mut value) = (vec![0; XATTR_BYTES_MAX], vec![0; XATTR_BYTES_MAX]);
        // Some filesystems have none.
        let len = rustix::fs::listxattr(&self.path, &mut names[..]).unwrap_or(0);
        for name in names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let len = rustix::fs::getxattr(&self.path, name, &mut value[..])?;
            let copied = rustix::fs::fsetxattr(to, name, &value[..len], XattrFlags::empty());
            // A security module may insist on a label of its own.
            if !name.starts_with(b"security.") {
                copied?;
            }
        }
        Ok(())
    }
}
