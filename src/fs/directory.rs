//! Directory entries, lookups and listings.
//!
//! An entry is stored twice: by name, and by a cookie that counts up within its directory. A
//! listing resumes after a cookie, so it needs no state and no deletion can disturb it.

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::records::{self, FIRST_COOKIE, PREFIX_BYTES, Tag, damaged};
use super::{Fs, Ino, Inode, Kind, Result, Time};
use crate::catalog::{Tables, Txn};

pub const NAME_BYTES_MAX: usize = 255;

/// What a name refers to.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Link {
    pub ino: Ino,
    pub cookie: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
    /// Where the listing goes on after this entry.
    pub cookie: u64,
}

impl DirEntry {
    pub(super) fn save(&self, txn: &mut Txn, directory: Ino) {
        let (ino, cookie, name) = (self.ino, self.cookie, self.name.as_slice());
        txn.put(&directory.key(Tag::ByName, name), records::encode(&Link { ino, cookie }));
        txn.put(&directory.key_at(Tag::ByCookie, cookie), records::encode(&(ino, self.kind as u8, name)));
    }

    pub(super) fn decode(key: &[u8], value: &[u8]) -> Result<DirEntry> {
        let cookie = records::number_after(key, PREFIX_BYTES)?;
        let (ino, kind, name): (Ino, u8, &[u8]) = records::decode(value)?;
        match (Kind::of(u32::from(kind) << 12), check_name(name)) {
            (Some(kind), Ok(())) => Ok(DirEntry { name: name.to_vec(), ino, kind, cookie }),
            _ => Err(damaged("directory entry")),
        }
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    match name {
        b"" => Err(Errno::ENOENT),
        b"." | b".." => Err(Errno::EINVAL),
        _ if name.len() > NAME_BYTES_MAX => Err(Errno::ENAMETOOLONG),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Errno::EINVAL),
        _ => Ok(()),
    }
}

pub fn find(tables: &impl Tables, directory: Ino, name: &[u8]) -> Result<Option<Link>> {
    check_name(name)?;
    let value = tables.get(&directory.key(Tag::ByName, name))?;
    value.map(|value| records::decode(&value)).transpose()
}

/// These change the entries at once. The caller saves the inodes.
impl Inode {
    /// Loads a directory that can take new entries.
    pub(super) fn load_parent(tables: &impl Tables, ino: Ino) -> Result<Inode> {
        let parent = Inode::load_directory(tables, ino)?;
        (parent.links > 0).then_some(parent).ok_or(Errno::ENOENT)
    }

    pub(super) fn new_cookie(&mut self) -> u64 {
        self.cookies_used += 1;
        FIRST_COOKIE + self.cookies_used - 1
    }

    pub(super) fn attach(
        &mut self,
        txn: &mut Txn,
        (name, cookie): (&[u8], u64),
        child: &mut Inode,
        now: Time,
    ) -> Result<()> {
        self.check_may_append()?;
        child.check_may_alter()?;
        if child.is_directory() {
            self.links = self.links.checked_add(1).ok_or(Errno::EMLINK)?;
        }
        DirEntry { name: name.into(), ino: child.ino, kind: child.kind(), cookie }.save(txn, self.ino);
        self.entries += 1;
        (child.parent, child.cookie) = (self.ino, cookie);
        (self.modified, self.changed, child.changed) = (now, now, now);
        Ok(())
    }

    pub(super) fn detach(
        &mut self,
        txn: &mut Txn,
        (name, cookie): (&[u8], u64),
        child: &mut Inode,
        now: Time,
    ) -> Result<()> {
        self.check_may_alter()?;
        child.check_may_alter()?;
        if child.is_directory() {
            self.links = self.links.saturating_sub(1);
        }
        txn.delete(&self.ino.key(Tag::ByName, name));
        txn.delete(&self.ino.key_at(Tag::ByCookie, cookie));
        self.entries = self.entries.saturating_sub(1);
        (self.modified, self.changed, child.changed) = (now, now, now);
        Ok(())
    }
}

fn entries(tables: &impl Tables, dir: &Inode, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
    let dots = [(1, ".", dir.ino), (2, "..", dir.parent)].into_iter();
    let dots = dots.filter(|(cookie, ..)| *cookie > after).take(limit);
    let mut entries = Vec::from_iter(dots.map(|(cookie, name, ino)| DirEntry {
        name: name.into(),
        ino,
        kind: Kind::Directory,
        cookie,
    }));
    if dir.entries > 0 && after < FIRST_COOKIE + dir.cookies_used - 1 {
        let from = dir.ino.key_at(Tag::ByCookie, after + 1);
        let to = dir.ino.key_after(Tag::ByCookie);
        for (key, value) in tables.scan(&from, &to, limit - entries.len())? {
            entries.push(DirEntry::decode(&key, &value)?);
        }
    }
    Ok(entries)
}

impl Fs {
    /// Finds and holds an inode. NFS asks for `.` of any inode, and for `..`.
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Inode> {
        let view = self.catalog.view();
        let ino = match name {
            b"." => parent,
            b".." => Inode::load_directory(&view, parent)?.parent,
            _ => find(&view, parent, name)?.ok_or(Errno::ENOENT)?.ino,
        };
        let inode = Inode::load(&view, ino)?;
        // Still under the view, so that no unlink can slip in and free it.
        self.holds.lock().hold_found(&inode)?;
        Ok(inode)
    }

    /// Up to `limit` entries after the cookie `after`, oldest first. From 0, they start with `.`
    /// and `..`.
    pub fn list(&self, directory: Ino, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        let view = self.catalog.view();
        let directory = Inode::load_directory(&view, directory)?;
        entries(&view, &directory, after, limit)
    }

    /// As [`Fs::list`], but offers each entry with its inode until `accept` declines one. Those
    /// accepted are held, except for `.` and `..`, whose inodes have only a number and a kind.
    pub fn list_and_hold(
        &self,
        directory: Ino,
        after: u64,
        limit: usize,
        mut accept: impl FnMut(&DirEntry, &Inode) -> bool,
    ) -> Result<()> {
        let view = self.catalog.view();
        let directory = Inode::load_directory(&view, directory)?;
        let mut accepted = Vec::new();
        for entry in entries(&view, &directory, after, limit)? {
            let is_dot = entry.cookie < FIRST_COOKIE;
            let inode = match is_dot {
                true => Inode::new(entry.ino, entry.kind.bits(), 0, 0, Time::default()),
                false => Inode::load(&view, entry.ino)?,
            };
            if !accept(&entry, &inode) {
                break;
            }
            accepted.extend((!is_dot).then_some(entry.ino));
        }
        let mut holds = self.holds.lock();
        accepted.into_iter().for_each(|ino| holds.hold(ino));
        Ok(())
    }
}
