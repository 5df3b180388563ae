//! Directory entries, lookups and listings.
//!
//! An entry is stored twice: by name, and by a cookie that counts up within its directory. A
//! listing resumes after a cookie, so it needs no state and no deletion can disturb it.

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::records::{self, FIRST_COOKIE, PREFIX_BYTES, Tag, damaged};
use super::snapshots::hidden_entry;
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
        let ino = records::split_key(key, Tag::ByCookie).map_or(ino, |(directory, _)| directory.beside(ino));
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
    let link = value.map(|value| records::decode::<Link>(&value)).transpose()?;
    Ok(link.map(|link| Link { ino: directory.beside(link.ino), ..link }))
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
        // A snapshot would otherwise pass over every entry that was made since.
        let to = dir.ino.key_at(Tag::ByCookie, FIRST_COOKIE + dir.cookies_used);
        for (key, value) in tables.scan(&from, &to, limit - entries.len())? {
            entries.push(DirEntry::decode(&key, &value)?);
        }
    }
    Ok(entries)
}

impl Fs {
    /// Finds and holds an inode. NFS asks for `.` of any inode, and for `..`.
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Inode> {
        loop {
            let deletes_finished = self.lookups.deletes_finished();
            let inode = self.view(|view| {
                let ino = match name {
                    b"." => parent,
                    b".." => Inode::load_directory(view, parent)?.parent,
                    _ => match find(view, parent, name)? {
                        Some(link) => link.ino,
                        // In a snapshot that was deleted, it is the directory that is gone.
                        None if !parent.is_live() => Inode::load(view, parent).and(Err(Errno::ENOENT))?,
                        None => hidden_entry(view, parent, name)?.ok_or(Errno::ENOENT)?,
                    },
                };
                Inode::load(view, ino)
            })?;
            if self.hold_found(&inode, deletes_finished)? {
                return Ok(inode);
            } else if inode.links == 0 {
                return Err(Errno::ESTALE);
            }
            // It was deleted after the view was taken, and the name may be another's by now.
        }
    }

    /// Refuses a change to a name that is in a snapshot or leads to them.
    pub(super) fn check_live_name(&self, parent: Ino, name: &[u8]) -> Result<()> {
        parent.check_live()?;
        if !super::is_fleeting(parent, name) {
            return Ok(());
        }
        self.view(|view| match find(view, parent, name)? {
            None => hidden_entry(view, parent, name)?.map_or(Ok(()), Ino::check_live),
            Some(_) => Ok(()),
        })
    }

    /// Holds an inode from a view that was taken after this many deletes, unless it has been deleted.
    fn hold_found(&self, inode: &Inode, deletes_finished: u64) -> Result<bool> {
        if !inode.ino.is_live() {
            return Ok(inode.links > 0);
        } else if !self.lookups.try_hold(inode) {
            // Damage can put a file that has a name on the orphan list.
            let is_named = inode.links > 0 && self.attributes(inode.ino).is_ok_and(|now| now.links > 0);
            return Ok(is_named.then(|| self.lookups.hold(inode.ino)).is_some());
        } else if self.lookups.deletes_finished() == deletes_finished {
            return Ok(true);
        }
        // No delete can start while it is held, so if it is here now it will stay.
        match self.attributes(inode.ino).inspect_err(|_| self.forget(inode.ino, 1)) {
            Err(Errno::ESTALE) => Ok(false),
            found => found.map(|_| true),
        }
    }

    /// Up to `limit` entries after the cookie `after`, oldest first. From 0, they start with `.`
    /// and `..`.
    pub fn list(&self, directory: Ino, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        self.view(|view| {
            let directory = Inode::load_directory(view, directory)?;
            entries(view, &directory, after, limit)
        })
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
        let deletes_finished = self.lookups.deletes_finished();
        let listed = self.view(|view| -> Result<Vec<_>> {
            let with_inode = |entry: DirEntry| match entry.cookie < FIRST_COOKIE {
                true => Ok((Inode::new(entry.ino, entry.kind.bits(), 0, 0, Time::default()), entry)),
                false => Ok((Inode::load(view, entry.ino)?, entry)),
            };
            entries(view, &Inode::load_directory(view, directory)?, after, limit)?.into_iter().map(with_inode).collect()
        })?;
        let mut held = Vec::new();
        for (inode, entry) in listed {
            let is_dot = entry.cookie < FIRST_COOKIE;
            let release_all = |_: &Errno| held.iter().for_each(|&ino| self.forget(ino, 1));
            if !is_dot && !self.hold_found(&inode, deletes_finished).inspect_err(release_all)? {
                continue;
            }
            let held_now = (!is_dot).then_some(entry.ino);
            if !accept(&entry, &inode) {
                held_now.into_iter().for_each(|ino| self.forget(ino, 1));
                break;
            }
            held.extend(held_now);
        }
        Ok(())
    }
}
