//! Replacing a config file at one stroke, so that a crash leaves the old one or the new.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::Access;
use tempfile::NamedTempFile;
use xattr::FileExt;

use super::read::BYTES_MAX;
use crate::daemon::mounts::MountTable;
use crate::daemon::paths;
use crate::text;

/// A file as it was when read. Errors are clauses that call it "it".
pub struct ConfigFile {
    /// With symlinks followed, so that they stay.
    path: PathBuf,
    about: Metadata,
    pub bytes: Vec<u8>,
}

impl ConfigFile {
    pub fn read(path: &Path, mountpoint: &Path) -> Result<ConfigFile> {
        ensure!(!paths::enters(path, mountpoint, &MountTable::read()?), "the volume hides it");
        // Opening a pipe would wait for a writer.
        let about = path.metadata().context("it cannot be read")?;
        ensure!(about.is_file(), "it is not a regular file");
        let bytes = text::read_bytes(path, BYTES_MAX)?;
        let path = path.canonicalize().context("it cannot be read")?;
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
        draft.persist(&self.path).map_err(io::Error::from).context("it cannot be replaced")?;
        File::open(self.folder()).and_then(|folder| folder.sync_all()).context("its directory cannot be flushed")
    }

    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// A file beside the config, which is deleted unless it takes the config's place.
    fn draft(&self, bytes: &[u8]) -> Result<NamedTempFile> {
        // Root could write it anyway, but its owner has said not to.
        ensure!(!self.about.permissions().readonly(), "it is read-only");
        rustix::fs::access(&self.path, Access::WRITE_OK).context("it cannot be written")?;
        let table = MountTable::read()?;
        ensure!(table.all().iter().all(|mount| mount.point != self.path), "it is a mount point");
        ensure!(bytes.len() <= BYTES_MAX, "it would be too large");
        let file = NamedTempFile::with_prefix_in(".blrcfs-", self.folder());
        let mut file = file.context("no file can be made beside it")?;
        file.write_all(bytes).context("its copy cannot be written")?;
        fchown(&file, Some(self.about.uid()), Some(self.about.gid())).context("its owner cannot be kept")?;
        self.copy_attributes(file.as_file()).context("its extended attributes cannot be kept")?;
        file.as_file().set_permissions(self.about.permissions()).context("its mode cannot be kept")?;
        file.as_file().sync_all().context("its copy cannot be written")?;
        Ok(file)
    }

    /// They hold its ACL and its security label.
    fn copy_attributes(&self, to: &File) -> io::Result<()> {
        // The directory may have given the new file an ACL that the old one lacks.
        let _ = to.remove_xattr("system.posix_acl_access");
        // Some filesystems have none.
        for name in xattr::list(&self.path).into_iter().flatten() {
            let copied = to.set_xattr(&name, &xattr::get(&self.path, &name)?.unwrap_or_default());
            // A security module may insist on a label of its own.
            if !name.as_encoded_bytes().starts_with(b"security.") {
                copied?;
            }
        }
        Ok(())
    }
}
