//! What can be asked of any file, live or in a snapshot, and needs no state.

use std::ops::Range;

use nix::errno::Errno;

use super::access::Files;
use crate::catalog::Tables;
use crate::fs::records::paths::path;
use crate::fs::records::{DirEntry, Ino, Inode, Kind, Result, Tag, damaged, entries, keys, reservations, xattr};

impl Files {
    pub fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.view(|view| Inode::load(view, ino))
    }

    /// Up to `limit` entries after the cookie `after`, oldest first. From 0, they start with `.`
    /// and `..`.
    pub fn list(&self, directory: Ino, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        self.view(|view| {
            let directory = Inode::load_directory(view, directory)?;
            entries::list(view, &directory, after, limit)
        })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.view(|view| match view.get(&ino.key(Tag::Target, &[]))? {
            Some(value) => Ok(keys::decode::<&[u8]>(&value)?.to_vec()),
            None if Inode::load(view, ino)?.kind() == Kind::Symlink => Err(damaged("symbolic link")),
            None => Err(Errno::EINVAL),
        })
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        xattr::check_name(name)?;
        self.view(|view| xattr::get(view, &Inode::load(view, ino)?, name)?.ok_or(Errno::ENODATA))
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.view(|view| xattr::names(view, &Inode::load(view, ino)?))
    }

    /// The parts of any offsets that a write would need more room for.
    pub fn unprovided(&self, ino: Ino, mut left: Range<u64>) -> Result<Vec<Range<u64>>> {
        let mut parts = Vec::new();
        while !left.is_empty() {
            let (gaps, end) = self.view(|view| -> Result<_> {
                let file = Inode::load_file(view, ino)?;
                let end = reservations::batch_end(view, &file, &left)?;
                Ok((reservations::unprovided(view, &file, &(left.start..end))?, end))
            })?;
            parts.extend(gaps);
            left.start = end;
        }
        Ok(parts)
    }

    /// What to call a file in a message.
    pub fn describe(&self, ino: Ino) -> String {
        self.view(|view| path(view, ino, None)).ok().flatten().unwrap_or_else(|| format!("inode {}", ino.0))
    }
}
